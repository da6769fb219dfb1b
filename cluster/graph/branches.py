"""The tasks that value the book under one set of assumptions. This is the `Stages` that methods lay theirs out on."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from dask.task_spec import TaskRef

from cluster.graph import tasks
from cluster.graph.arrays import Arrays, StoredArray
from cluster.graph.moved_markets import can_move, on_own_curve
from cluster.graph.plan import Contracts, Plan
from cluster.graph.task_graph import TaskGraph
from cluster.graph.tasks import FirstPass, Job
from cluster.storage.book_store import StoredBook
from cluster.storage.groups import NET_GROUP
from cluster.storage.store import Store
from scenarios.base.settings import Floats
from scenarios.market.source import LoadedPaths
from valuation.engine.block import Wanted
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Turn, lay_out_flows, pool_inputs, price_pools, value_pools
from valuation.engine.routing import Route, contracts_on
from valuation.engine.stages import Laid, WithOwnModel
from valuation.engine.views import OWN, View
from valuation.engine.world import World
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import BEST_ESTIMATE, PRICING_MEAN, Formula
from valuation.model import Model
from valuation.portfolio.summary import BookSummary
from valuation.stresses.stress import Stress
from valuation.stresses.stressed import Stressed

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _once(lay_out: _Method) -> _Method:
    """Its tasks are laid out when they are first asked for."""

    @wraps(lay_out)
    def remembered(branch: "Branch", *arguments: Hashable) -> Any:
        return branch.once(lay_out, *arguments)

    return cast(_Method, remembered)


@dataclass(eq=False)
class Tree:
    """What all the branches of a run share."""

    graph: TaskGraph
    summary: BookSummary
    matrices: dict[World, str]  # each world's array of present values
    draws_market: bool  # or else that is written beforehand
    scratch: Callable[[str], Store]
    with_own_store: list["Branch"] = field(default_factory=list)

    @property
    def base_run(self) -> "Branch":
        return self.with_own_store[0]

    def job(self, model: Model, book: StoredBook) -> Job:
        """For the next branch that has a store of its own."""
        return Job(model, self.scratch(str(len(self.with_own_store))), book)


class Branch:
    suffix = ""  # of its tasks' names

    def __init__(self, tree: Tree, job: Job, plan: Plan, origin: "Branch | None" = None, view: View = OWN) -> None:
        """It is this `view` of its `origin`, which without one is itself."""
        self.tree, self.graph, self.job, self.plan = tree, tree.graph, job, plan
        self.origin, self.view = origin or self, view
        self.model = job.model
        self.shared_job = self.graph.data("job", job)
        self._laid_out: dict[Hashable, Any] = {}
        self._shocked: dict[str, Branch] = {}  # by the stresses that methods ask for
        if origin and not view.curve:
            self.arrays: Arrays = origin.arrays
            self.folder = f"{NET_GROUP}/"
        else:
            self.arrays = Arrays(job.store, job.model)
            self.folder = ""
            tree.with_own_store.append(self)

    @property
    def markets(self) -> "Branch":
        """The one whose scenarios it reads."""
        return self if self.view.curve or self.origin is self else self.origin.markets

    def moved(self, paths: LoadedPaths) -> LoadedPaths:
        """Outside scenarios, on its own curves."""
        return paths.shifted(self.view.log_discounts(self.model), np.zeros_like) if self.view.curve else paths

    def stressed_by(self, stressed: Stressed) -> "StressBranch":
        job = self.tree.job(stressed.model, self.job.book)
        return StressBranch(self, job, stressed, self.tree.base_run.plan.for_stress(stressed))

    # What any method may use.

    @cached_property
    def shared_model(self) -> TaskRef:
        return self.add(tasks.model_of, self.shared_job)

    @_once
    def in_view(self, view: View) -> "Branch":
        if view == OWN:
            return self
        model = view.applied(self.model)
        return self._twin(self.tree.job(model, self.job.book) if view.curve else replace(self.job, model=model), view)

    def _twin(self, job: Job, view: View) -> "Branch":
        return Branch(self.tree, job, self.plan.views[view], self, view)

    def data(self, value: Any) -> TaskRef:
        return self.graph.data(type(value).__name__.lower(), value)

    def add(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> TaskRef:
        return self.graph.add(function, *arguments, name=function.__name__ + self.suffix, keep=keep)

    def total(self, parts: Sequence[TaskRef], *, keep: bool = False) -> TaskRef | None:
        return self.graph.total(parts, keep=keep)

    def by_block(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> dict[range, TaskRef]:
        name = function.__name__ + self.suffix
        return {
            block: self.graph.add(tasks.on_policies, self.shared_job, block, function, *arguments, name=name, keep=keep)
            for block in self.plan.policy_blocks
        }

    def over_book(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> TaskRef | None:
        return self.total(list(self.by_block(function, *arguments, keep=keep).values()), keep=keep)

    def once(self, lay_out: Callable[..., Laid], *arguments: Hashable) -> Laid:
        key = lay_out, *arguments
        if key not in self._laid_out:
            self._laid_out[key] = lay_out(self, *arguments)
        return self._laid_out[key]

    def array(self, name: str, shape: Sequence[int], chunks: Sequence[int]) -> StoredArray:
        return self.arrays.declare(self.folder + name, shape, chunks)

    def row_blocks(self, world: World) -> list[range]:
        return self.plan.row_blocks[world]

    @_once
    def scenarios(self, world: World) -> TaskRef:
        if self.markets is not self:
            return self.markets.scenarios(world)
        self.arrays.declare_scenarios(world, self.market_blocks(world))
        mortality = self.add(tasks.simulate_mortality, self.shared_job, world, keep=True)
        return self.add(tasks.open_scenarios, self.shared_job, world, mortality, *self.simulated(world))

    @_once
    def sample(self, world: World) -> TaskRef:
        given = self.job_in(world), world, self.scenarios(world), self._matrix(world)
        return self.add(tasks.open_sample, *given, self.totals(world))

    @_once
    def cash(self, world: World) -> TaskRef:
        return self.graph.light(tasks.cash_of, self.totals(world))

    def member_flows(self, world: World) -> TaskRef:
        return cast(TaskRef, self.once(lay_out_flows, world))

    @_once
    def estimate(self, estimator: Estimator) -> TaskRef:
        return estimator.stages(self)

    def under(self, stress: Stress) -> "Branch":
        """On top of any stress that it is valued under."""
        shocked = self.origin._shocked
        if repr(stress) not in shocked:
            best = Formula.without_margin(BEST_ESTIMATE)
            formulas = {repr(view): best.in_view(view) for view in (OWN, *self.origin.plan.views)}
            stressed = Stressed.of(stress, self.origin.model, self.tree.summary, formulas)
            shocked[repr(stress)] = self.origin.stressed_by(stressed)
        return shocked[repr(stress)].in_view(self.view)

    @_once
    def best_estimates(self, only_written: bool) -> TaskRef:
        if not (self.model.segments or only_written):
            return self.add(tasks.whole_book, self.estimate(PRICING_MEAN))
        figure = self.plan.worlds[PRICING].estimators.index(PRICING_MEAN)
        parts = [
            self.add(tasks.share_segments, self.shared_job, positions, sums, figure, only_written, keep=True)
            for positions, sums in self.policy_sums(PRICING).items()
        ]
        return self.add(tasks.every_segment, self.shared_model, self.total(parts, keep=True))

    # The market.

    def market_blocks(self, world: World) -> list[range]:
        return [markets for rows in self.row_blocks(world) for markets in world.market_blocks(self.model, rows)]

    @_once
    def simulated(self, world: World) -> list[TaskRef]:
        """Each block gives its sums for the martingale tests."""
        if not (self.tree.draws_market and world.market_shapes(self.model)):
            return []
        blocks = self.market_blocks(world)
        return [self.add(tasks.simulate_market, self.shared_job, world, block, keep=True) for block in blocks]

    # The first pass over the book.

    @_once
    def model_in(self, world: World) -> TaskRef:
        return world.own_model(self) if isinstance(world, WithOwnModel) else self.shared_model

    @_once
    def job_in(self, world: World) -> TaskRef:
        if not isinstance(world, WithOwnModel):
            return self.shared_job
        return self.add(tasks.with_model, self.shared_job, self.model_in(world))

    def _by_segment(self, world: World) -> bool:
        """Only the base run's own cash flows are kept by segment."""
        return bool(self.model.segments) and world == PRICING and self is self.tree.base_run

    def _first_pass(self, world: World, contracts: Contracts) -> FirstPass:
        planned = self.plan.worlds[world]
        wanted = Wanted(
            book=True,
            segments=self._by_segment(world),
            mortality_factors=planned.mortality_factors,
            discount_factors=self._discount_factors,
        )
        return FirstPass(contracts, planned.is_one_pass, wanted)

    @cached_property
    def _discount_factors(self) -> Floats | None:
        stresses = self.plan.rediscounting
        return np.array([each.discount_factors for each in stresses]) if stresses else None

    @_once
    def projected(self, world: World, rows: range, contracts: Contracts) -> list[TaskRef]:
        """By block of policies."""
        wanted = self._first_pass(world, contracts)
        blocks = self.plan.policy_blocks
        keep = len(blocks) > 1 and not wanted.with_policies
        given = self.job_in(world), world, self.scenarios(world), rows
        return [self.add(tasks.project, *given, positions, wanted, keep=keep) for positions in blocks]

    @_once
    def first_pass_policies(self, world: World) -> list[TaskRef | None]:
        """Each block's sums by policy, over all scenarios, in a world that needs no second pass."""
        totals: dict[range, TaskRef | None] = dict.fromkeys(self.plan.policy_blocks)
        for of_round in self.plan.rounds(world):
            passes = [self.projected(world, rows, each) for rows in of_round for each in self.plan.contract_sets]
            for block, *of_block in zip(totals, *passes, strict=True):
                parts = [totals[block], *(self.graph.light(tasks.policy_sums, task) for task in of_block)]
                total = self.total(list(filter(None, parts)))
                totals[block] = self._for_next_round(total, world, "policies", block, of_round[-1].stop)
        return list(totals.values())

    def _for_next_round(self, sums: TaskRef | None, world: World, *label: object) -> TaskRef | None:
        """A tolerance may ask for more scenarios. Sums over these ones then still hold, unless the model moves."""
        if not sums or world not in self.plan.round_ends or isinstance(world, WithOwnModel):
            return sums
        branch = self.graph.lasting_name(self.shared_job.key)
        return self.graph.labelled(sums, branch, world.name, *label)

    @_once
    def summed(self, world: World, rows: range, contracts: Contracts) -> TaskRef | None:
        """These contracts' present values and cash flows, in a block of scenarios."""
        parts = self.projected(world, rows, contracts)
        if self._first_pass(world, contracts).with_policies:
            # Each waits for its policies' other scenarios. Dask then goes block by block, and nothing piles up.
            pairs = zip(parts, self.first_pass_policies(world), strict=True)
            parts = [self.add(tasks.book_sums, part, policies, keep=len(parts) > 1) for part, policies in pairs]
        total = self.graph.total(parts, name=f"add_present_values{self.suffix}", keep=True)
        return self._for_next_round(total, world, "book", rows, sorted(contracts) if contracts else None)

    @_once
    def policy_sums(self, world: World) -> dict[range, TaskRef | None]:
        """By block of policies: from the first pass if it had the weights, or else from a second."""
        planned = self.plan.worlds[world]
        blocks = self.plan.policy_blocks
        if planned.is_one_pass:
            return dict(zip(blocks, self.first_pass_policies(world), strict=True))
        passes: list[Sequence[TaskRef | None]] = []
        for rows in self.row_blocks(world):
            given = self.job_in(world), world, self.scenarios(world), rows
            passes.append([self.add(tasks.allocate, *given, each, *self._weights(world, rows)) for each in blocks])
        if self.model.pools:
            passes.append(self._shares_of_pools(world))
        return {positions: self.total(of_block) for positions, *of_block in zip(blocks, *passes, strict=True)}

    @_once
    def _weights(self, world: World, rows: range) -> list[TaskRef]:
        estimators = self.plan.worlds[world].estimators
        return [self.add(each.weights, self.sample(world), self.estimate(each), rows) for each in estimators]

    @_once
    def _shares_of_pools(self, world: World) -> list[TaskRef | None]:
        """By block of policies."""
        wanted = Wanted(segments=self._by_segment(world))
        given = self.job_in(world), world, self.scenarios(world)
        by_turn = []
        for turn in Turn.every(self.model, len(self.plan.worlds[world].estimators)):
            by_rows = [
                self.add(price_pools, *pool_inputs(self, world, rows), wanted, turn, *self._weights(world, rows))
                for rows in self.row_blocks(world)
            ]
            prices = self.total(by_rows)
            by_turn.append([self.add(tasks.allocate_pools, *given, x, wanted, prices) for x in self.plan.policy_blocks])
        return [self.total(of_block) for of_block in zip(*by_turn, strict=True)]

    @_once
    def segment_flows(self) -> TaskRef | None:
        """The `SegmentFlows.sums` of the whole book."""
        in_first_pass = [
            self.summed(PRICING, rows, contracts)
            for rows in self.row_blocks(PRICING)
            for contracts in self.plan.contract_sets
        ]
        of_pools = self._shares_of_pools(PRICING) if self.model.pools else []
        return self.total([self.add(tasks.segment_sums, sums) for sums in (*in_first_pass, *of_pools) if sums])

    @_once
    def pooled(self, world: World, rows: range) -> TaskRef | None:
        """The same for the pools, which no such sum has."""
        return self.add(value_pools, *pool_inputs(self, world, rows), keep=True) if self.model.pools else None

    @_once
    def _matrix(self, world: World) -> StoredArray:
        rows = world.rows(self.model)
        columns = self.model.actuarial
        return self.array(self.tree.matrices[world], (rows, columns), (len(self.row_blocks(world)[0]), columns))

    @_once
    def totals(self, world: World) -> TaskRef | None:
        """Its `BookTotals`, once all blocks of its matrix are written."""
        found = []
        for rows in self.row_blocks(world):
            by_contracts = [self.summed(world, rows, contracts) for contracts in self.plan.contract_sets]
            parts = filter(None, [*by_contracts, self.pooled(world, rows)])
            found.append(
                self.add(tasks.write_present_value, self.shared_job, self._matrix(world), rows, *parts, keep=True)
            )
        return self.total(found)


class StressBranch(Branch):
    """Takes from its `base` whatever the stress leaves as it is. That is the base run, or another stress."""

    suffix = "_stressed"

    def __init__(
        self, base: Branch, job: Job, stressed: Stressed, plan: Plan, origin: Branch | None = None, view: View = OWN
    ) -> None:
        super().__init__(base.tree, job, plan, origin, view)
        self.base, self.stressed = base, stressed

    @property
    def markets(self) -> Branch:
        return super().markets if self.stressed.redraws_market else self.base.markets

    def scenarios(self, world: World) -> TaskRef:
        if self.markets is self and not self.stressed.changes_draws and can_move(self.model, world):
            return self._on_own_curve(world)
        return super().scenarios(world)

    @_once
    def _on_own_curve(self, world: World) -> TaskRef:
        return self.add(on_own_curve, self.shared_model, self.base.markets.shared_model, self.base.scenarios(world))

    def moved(self, paths: LoadedPaths) -> LoadedPaths:
        stress = self.stressed.stress
        return self.base.moved(paths).shifted(stress.log_discounts(self.base.origin.model.curve), stress.log_prices)

    def _twin(self, job: Job, view: View) -> Branch:
        return StressBranch(self.base.in_view(view), job, self.stressed, self.plan.views[view], self, view)

    def _first_pass(self, world: World, contracts: Contracts) -> FirstPass:
        return FirstPass(contracts, self.plan.worlds[world].is_one_pass, Wanted(book=True))

    def _leaves(self, world: World, contracts: Contracts) -> bool:
        touched = self.stressed.contracts if contracts is None else self.stressed.contracts & contracts
        return not (touched or isinstance(world, WithOwnModel))  # whose model any change in the book may move

    def _only_discounts_again(self, world: World, contracts: Contracts) -> bool:
        in_set = self.stressed.contracts if contracts is None else contracts
        return world == PRICING and in_set <= self.stressed.rediscounted

    def projected(self, world: World, rows: range, contracts: Contracts) -> list[TaskRef]:
        if self._leaves(world, contracts) and self.base.plan.worlds[world].is_one_pass:
            return self.base.projected(world, rows, contracts)
        return super().projected(world, rows, contracts)

    def summed(self, world: World, rows: range, contracts: Contracts) -> TaskRef | None:
        if self._leaves(world, contracts):
            return self.base.summed(world, rows, contracts)
        if self._only_discounts_again(world, contracts):
            sums = self.base.summed(world, rows, contracts)
            position = self.plan.rediscounting.index(self.stressed)
            return self.add(tasks.rediscounted, sums, position) if sums else None
        factors = self.plan.worlds[world].mortality_factors
        if self.stressed.only_scales_mortality and factors:
            sums = self.base.summed(world, rows, contracts)
            position = factors.index(1 + self.stressed.stress.mortality)
            return self.add(tasks.rescaled, sums, position) if sums else None
        return super().summed(world, rows, contracts)

    def member_flows(self, world: World) -> TaskRef:
        if self.stressed.leaves_members and not isinstance(world, WithOwnModel):
            return self.base.member_flows(world)
        return super().member_flows(world)

    def pooled(self, world: World, rows: range) -> TaskRef | None:
        is_touched = not self.stressed.contracts.isdisjoint(contracts_on(self.model, Route.IN_POOL))
        if is_touched or isinstance(world, WithOwnModel):
            return super().pooled(world, rows)
        return self.base.pooled(world, rows)
