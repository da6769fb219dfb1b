"""The tasks that value the book under one set of assumptions. This is the `Stages` that methods lay theirs out on."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from dask.task_spec import TaskRef

from cluster.graph import tasks
from cluster.graph.arrays import Arrays, StoredArray
from cluster.graph.plan import Contracts, Plan
from cluster.graph.task_graph import TaskGraph
from cluster.graph.tasks import FirstPass, Job
from cluster.storage.groups import NET_GROUP
from scenarios.base.settings import Floats
from valuation.engine.market_first import PRICING
from valuation.engine.pools import pool_inputs, price_pools, value_pools
from valuation.engine.segment_pass import lay_out_segment_pass
from valuation.engine.stages import Laid
from valuation.engine.world import World
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import PRICING_MEAN
from valuation.stresses.stress import Stress
from valuation.stresses.stressed import Stressed

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _once(lay_out: _Method) -> _Method:
    """Its tasks are laid out when they are first asked for."""

    @wraps(lay_out)
    def remembered(branch: "Branch", *arguments: Hashable) -> Any:
        return branch.once(lay_out, *arguments)

    return cast(_Method, remembered)


class Branch:
    suffix = ""  # of its tasks' names

    def __init__(
        self, graph: TaskGraph, job: Job, plan: Plan, matrices: dict[World, str], *, draws_market: bool
    ) -> None:
        """`matrices` names each world's array of present values. A market that is not drawn is written beforehand."""
        self.graph, self.job, self.plan = graph, job, plan
        self.matrices, self.draws_market = matrices, draws_market
        self.model = job.model
        self.shared_job = graph.data("job", job)
        self.arrays = Arrays(job.store, job.model)
        self.markets = self  # the branch whose scenarios it reads
        self.folder = ""  # of its arrays
        self.shocked: Callable[[Stress], Branch] | None = None  # gives the branch for a method's own stress
        self._laid_out: dict[Hashable, Any] = {}

    # What any method may use.

    @cached_property
    def shared_model(self) -> TaskRef:
        return self.add(tasks.model_of, self.shared_job)

    @cached_property
    def net(self) -> "Branch":
        twin = self._twin(replace(self.job, model=replace(self.model, is_net=True)))
        twin.markets = self.markets
        twin.arrays = self.arrays
        twin.folder = f"{NET_GROUP}/"
        twin.shocked = self.shocked
        return twin

    def _twin(self, job: Job) -> "Branch":
        assert self.plan.net
        return Branch(self.graph, job, self.plan.net, self.matrices, draws_market=False)

    def data(self, value: Any) -> TaskRef:
        return self.graph.data(type(value).__name__.lower(), value)

    def add(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> TaskRef:
        return self.graph.add(function, *arguments, name=function.__name__ + self.suffix, keep=keep)

    def total(self, parts: Sequence[TaskRef], *, keep: bool = False) -> TaskRef | None:
        return self.graph.total(parts, keep=keep)

    def over_book(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> TaskRef | None:
        name = function.__name__ + self.suffix
        parts = [
            self.graph.add(tasks.on_policies, self.shared_job, positions, function, *arguments, name=name, keep=keep)
            for positions in self.plan.policy_blocks
        ]
        return self.total(parts, keep=keep)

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
        return self.add(tasks.open_sample, *given, *self._written(world))

    @_once
    def cash(self, world: World) -> TaskRef | None:
        return self.total(self._written(world))

    @_once
    def estimate(self, estimator: Estimator) -> TaskRef:
        return estimator.stages(self)

    def under(self, stress: Stress) -> "Branch":
        assert self.shocked
        return self.shocked(stress).net if self.model.is_net else self.shocked(stress)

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
        if not (self.draws_market and world.market_shapes(self.model)):
            return []
        blocks = self.market_blocks(world)
        return [self.add(tasks.simulate_market, self.shared_job, world, block, keep=True) for block in blocks]

    # The first pass over the book.

    @_once
    def job_in(self, world: World) -> TaskRef:
        model = world.own_model(self)
        return self.shared_job if model is None else self.add(tasks.with_model, self.shared_job, model)

    def _first_pass(self, world: World, contracts: Contracts) -> FirstPass:
        planned = self.plan.worlds[world]
        return FirstPass(contracts, planned.is_one_pass, planned.mortality_factors, self._discount_factors)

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
        if not (sums and world in self.plan.round_ends and self.job_in(world) is self.shared_job):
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
        passes = []
        pool_prices = []
        for rows in self.row_blocks(world):
            sample = self.sample(world)
            weights = [self.add(each.weights, sample, self.estimate(each), rows) for each in planned.estimators]
            given = self.job_in(world), world, self.scenarios(world), rows
            passes.append([self.add(tasks.allocate, *given, positions, *weights) for positions in blocks])
            if self.model.pools:
                pool_prices.append(self.add(price_pools, *pool_inputs(self, world, rows), *weights))
        if prices := self.total(pool_prices):
            passes.append([self.add(tasks.allocate_pools, *given[:-1], positions, prices) for positions in blocks])
        return {positions: self.total(of_block) for positions, *of_block in zip(blocks, *passes, strict=True)}

    @_once
    def segment_flows(self) -> TaskRef | None:
        """The `SegmentFlows.sums` of the whole book."""
        in_first_pass = (
            self.summed(PRICING, rows, contracts)
            for rows in self.row_blocks(PRICING)
            for contracts in self.plan.contract_sets
        )
        posted = [self.add(tasks.segment_sums, sums) for sums in in_first_pass if sums]
        return self.total([*posted, *filter(None, [self.once(lay_out_segment_pass, True)])])

    @_once
    def pooled(self, world: World, rows: range) -> TaskRef | None:
        """The same for the pools, which no such sum has."""
        return self.add(value_pools, *pool_inputs(self, world, rows), keep=True) if self.model.pools else None

    @_once
    def _matrix(self, world: World) -> StoredArray:
        rows = world.rows(self.model)
        columns = self.model.actuarial
        return self.array(self.matrices[world], (rows, columns), (len(self.row_blocks(world)[0]), columns))

    @_once
    def _written(self, world: World) -> list[TaskRef]:
        """The blocks of its matrix, each of which gives its cash flows."""
        found = []
        for rows in self.row_blocks(world):
            by_contracts = [self.summed(world, rows, contracts) for contracts in self.plan.contract_sets]
            parts = filter(None, [*by_contracts, self.pooled(world, rows)])
            found.append(
                self.add(tasks.write_present_value, self.shared_job, self._matrix(world), rows, *parts, keep=True)
            )
        return found


class StressBranch(Branch):
    """Takes from its `base` whatever the stress leaves as it is. That is the base run, or another stress."""

    suffix = "_stressed"

    def __init__(self, base: Branch, job: Job, stressed: Stressed, plan: Plan) -> None:
        super().__init__(base.graph, job, plan, base.matrices, draws_market=base.draws_market)
        self.base, self.stressed = base, stressed
        self.markets = self if stressed.redraws_market else base

    def _twin(self, job: Job) -> Branch:
        assert self.plan.net
        return StressBranch(self.base.net, job, self.stressed, self.plan.net)

    def _first_pass(self, world: World, contracts: Contracts) -> FirstPass:
        return FirstPass(contracts, self.plan.worlds[world].is_one_pass)

    def _leaves(self, world: World, contracts: Contracts) -> bool:
        touched = self.stressed.contracts if contracts is None else self.stressed.contracts & contracts
        has_own_model = self.job_in(world) is not self.shared_job  # which any change in the book may move
        return not (touched or has_own_model)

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

    def pooled(self, world: World, rows: range) -> TaskRef | None:
        is_touched = not self.stressed.contracts.isdisjoint(self.model.pooled_contracts)
        if is_touched or self.job_in(world) is not self.shared_job:
            return super().pooled(world, rows)
        return self.base.pooled(world, rows)
