"""The tasks that value the book under one set of assumptions: simulate, project and estimate."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

from dask.task_spec import DataNode, TaskRef

from cluster import tasks
from cluster.iteration_graph import add_iteration, add_slices
from cluster.plan import Plan
from cluster.task_graph import TaskGraph
from cluster.tasks import Job, Part
from valuation.methods.method import Reading, Standalone
from valuation.methods.time_consistent import YearlyLoadings
from valuation.model import World
from valuation.robust.shifts import Ambiguity
from valuation.stresses import Stressed


class Branch:
    """Each of its results is laid out once, when it is first asked for."""

    suffix = ""  # of its tasks' names

    def __init__(self, graph: TaskGraph, job: Job, plan: Plan) -> None:
        self.graph, self.job, self.plan = graph, job, plan
        self.shared = graph.data("job", job)
        self._known: dict[tuple[Any, ...], Any] = {}

    def _once(self, build: Callable[..., Any], *arguments: Any) -> Any:
        if (key := (build.__name__, *arguments)) not in self._known:
            self._known[key] = build(*arguments)
        return self._known[key]

    @cached_property
    def model(self) -> TaskRef:
        return self.graph.add(getattr, self.shared, "model", name="model")

    def add(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> TaskRef:
        return self.graph.add(function, *arguments, name=function.__name__.strip("_") + self.suffix, **options)

    def over_book(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> TaskRef | None:
        name = function.__name__ + self.suffix
        parts = [
            self.graph.add(tasks.on_policies, self.shared, positions, function, *arguments, name=name, keep=keep)
            for positions in self.plan.all_policy_blocks
        ]
        return self.graph.tree(f"add_{name}", parts, keep=keep)

    def simulated(self, world: World) -> list[TaskRef]:
        """The blocks of its market, each of which gives its sums for the martingale tests."""
        return self._once(self._simulate, world)

    def _simulate(self, world: World) -> list[TaskRef]:
        if self.job.model.market.scenarios or world.is_exact:  # outside ones are in the store already
            return []
        blocks = self.plan.scenario_blocks(self.job.model, world)
        return [self.add(tasks.simulate_market, self.shared, world, rows, keep=True) for rows in blocks]

    def scenarios(self, world: World) -> TaskRef:
        return self._once(self._open_scenarios, world)

    def _open_scenarios(self, world: World) -> TaskRef:
        mortality = self.add(tasks.simulate_mortality, self.shared, world, keep=True)
        return self.add(tasks.open_scenarios, self.shared, world, mortality, *self.simulated(world))

    def valued(self, world: World) -> TaskRef:
        """The job, with the worst prices of untraded risks if the world has them."""
        return self._once(self._worst_job, world, world.ambiguity) if world.ambiguity else self.shared

    def _worst_job(self, world: World, ambiguity: Ambiguity) -> TaskRef:
        """From trials on common random numbers."""
        has_trend, totals = self.job.model.has_random_trend, []
        for shift in ambiguity.trials(has_trend):
            trial = self.add(tasks.with_shift, self.shared, self.graph.data("shift", shift))
            parts = [
                self.add(tasks.try_shift, trial, world, self.scenarios(world), *block, keep=True)
                for block in product(self.plan.financial_blocks[world], self.plan.all_policy_blocks)
            ]
            totals.append(self.graph.tree("add_trials", parts, keep=True) or 0.0)
        return self.add(tasks.with_shift, self.shared, self.add(ambiguity.worst_shift, has_trend, *totals))

    def projected(self, world: World, rows: range, segment: frozenset[int] | None) -> list[TaskRef]:
        """By block of policies."""
        return self._once(self._project, world, rows, segment)

    def _part(self, world: World, segment: frozenset[int] | None) -> Part:
        return Part(segment, world in self.plan.in_one_pass, self.plan.mortality_factors(world))

    def _project(self, world: World, rows: range, segment: frozenset[int] | None) -> list[TaskRef]:
        part, blocks = self._part(world, segment), self.plan.all_policy_blocks
        given = self.valued(world), world, self.scenarios(world), rows
        return [
            self.add(tasks.project, *given, p, part, keep=len(blocks) > 1 and not part.with_policies) for p in blocks
        ]

    def first_pass_policies(self, world: World) -> list[TaskRef | None]:
        """Each block's sums by policy, over all scenarios, in a world that needs no second pass."""
        return self._once(self._add_policy_sums, world)

    def _add_policy_sums(self, world: World) -> list[TaskRef | None]:
        passes = (
            self.projected(world, *each) for each in product(self.plan.financial_blocks[world], self.plan.segments)
        )
        by_block = ([self.add(tasks.policy_sums, task) for task in column] for column in zip(*passes, strict=True))
        return [self.graph.tree("add_policy_sums", parts) for parts in by_block]

    def summed(self, world: World, rows: range, segment: frozenset[int] | None) -> TaskRef | None:
        """A segment's present values and cash flows, in a block of scenarios."""
        return self._once(self._sum, world, rows, segment)

    def _sum(self, world: World, rows: range, segment: frozenset[int] | None) -> TaskRef | None:
        parts = self.projected(world, rows, segment)
        if self._part(world, segment).with_policies:
            # Each waits for its policies' other scenarios. Dask then goes block by block, and nothing piles up.
            pairs = zip(parts, self.first_pass_policies(world), strict=True)
            parts = [self.add(tasks.book_sums, *pair, keep=len(parts) > 1) for pair in pairs]
        return self.graph.tree(f"add_present_values{self.suffix}", parts, keep=True)

    def written(self, world: World) -> list[TaskRef]:
        """The blocks of its matrix of present values, each of which gives its cash flows."""
        return self._once(self._write, world)

    def _write(self, world: World) -> list[TaskRef]:
        found = []
        for rows in self.plan.financial_blocks[world]:
            sums = filter(None, (self.summed(world, rows, segment) for segment in self.plan.segments))
            found.append(self.add(tasks.write_present_value, self.shared, world, rows, *sums, keep=True))
        return found

    def sample(self, world: World) -> TaskRef:
        return self._once(self._open_sample, world)

    def _open_sample(self, world: World) -> TaskRef:
        return self.add(tasks.open_sample, self.valued(world), world, self.scenarios(world), *self.written(world))

    @property
    def best_estimate(self) -> TaskRef:
        return self.estimate(self.plan.readings[World()][0])

    def estimate(self, reading: Reading) -> TaskRef:
        return self._once(self._estimate, reading)

    def _estimate(self, reading: Reading) -> TaskRef:
        (world, operator), model = reading, self.job.model
        if isinstance(operator, Standalone):
            return operator.stages(self, model)
        if isinstance(operator, YearlyLoadings):
            slices, row_blocks = self._once(self._slices), self.plan.financial_blocks[world]
            return add_iteration(self.graph, operator, model, slices, self.sample(world), row_blocks)
        return self.add(tasks.estimate, self.sample(world), DataNode(None, reading))

    def _slices(self) -> TaskRef:
        blocks = self.plan.financial_blocks[World()], self.plan.all_policy_blocks
        return add_slices(self.graph, self.shared, self.job.model, self.scenarios(World()), *blocks)


class StressBranch(Branch):
    """Takes from the base run whatever the stress leaves as it is."""

    suffix = "_stressed"

    def __init__(self, base: Branch, job: Job, stressed: Stressed) -> None:
        super().__init__(base.graph, job, base.plan)
        self.base, self.stressed = base, stressed

    def scenarios(self, world: World) -> TaskRef:
        return super().scenarios(world) if self.stressed.redraws_market else self.base.scenarios(world)

    def _part(self, world: World, segment: frozenset[int] | None) -> Part:
        return Part(segment)

    def _sum(self, world: World, rows: range, segment: frozenset[int] | None) -> TaskRef | None:
        touched = self.stressed.contracts if segment is None else self.stressed.contracts & segment
        if not touched and not world.ambiguity:
            return self.base.summed(world, rows, segment)
        if self.stressed.only_scales_mortality and (factors := self.plan.mortality_factors(world)):
            position = factors.index(1 + self.stressed.stress.mortality)
            return (sums := self.base.summed(world, rows, segment)) and self.add(tasks.rescaled, sums, position)
        return super()._sum(world, rows, segment)
