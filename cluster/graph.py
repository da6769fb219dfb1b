"""The Dask graph of a run: simulate, project, estimate, allocate. Sums combine in trees of fixed order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import getitem
from typing import Any

import numpy as np
from dask.task_spec import DataNode, TaskRef

from cluster import tasks
from cluster.book_store import Partition
from cluster.iteration_graph import add_iteration, add_slices
from cluster.plan import Plan
from cluster.task_graph import TaskGraph
from cluster.tasks import Job
from scenarios.settings import Floats
from scenarios.variables import FIGURES
from valuation.allocation import Shares
from valuation.cube import Sums
from valuation.methods.method import Estimate, Standalone
from valuation.methods.time_consistent import YearlyLoadings
from valuation.model import Model, World
from valuation.robust.shifts import Ambiguity

POLICY_VARIABLES = ["cohort", *(f"policy_{name}" for pair in FIGURES.items() for name in pair)]


@dataclass(frozen=True)
class Outcome:
    """The small results that come back to the client. None stands for a sum of nothing."""

    martingale: Floats | None
    cash: Floats | None
    exact_cash: Floats | None
    policy_sums: Floats
    by_contract: Shares | None
    by_cohort: Shares | None
    estimates: list[Estimate]


def _policies_of(sums: Sums) -> Sums:
    return Sums(policy_total=sums.policy_total, policy_groups=sums.policy_groups)


def _outcome(*parts: Any) -> Outcome:
    estimates = [replace(estimate, state=None) for estimate in parts[6:]]
    return Outcome(*parts[:6], estimates)  # type: ignore[call-arg]


def scenario_blocks(model: Model, plan: Plan, world: World) -> list[range]:
    slots = model.nesting.slots if world.actuarial_first else 1
    return [range(rows.start * slots, rows.stop * slots) for rows in plan.financial_blocks[world]]


class Graph(TaskGraph):
    def __init__(self, job: Job, plan: Plan, partitions: Sequence[Partition]) -> None:
        super().__init__()
        self.plan, self._job = plan, self.data("job", job)
        self._blocks = [positions for blocks in plan.policy_blocks for positions in blocks]
        self._martingale: list[TaskRef] = []
        self._cash: dict[bool, list[TaskRef]] = {False: [], True: []}  # simulated and exact
        self._estimates: list[TaskRef] = []
        by_world = [self._value(job, world) for world in plan.readings]
        self.model, self.best_estimate = self.add(getattr, self._job, "model"), self._estimates[0]
        apart = [r.operator.stages(self, job.model) for r in plan.standalone if isinstance(r.operator, Standalone)]
        self._estimates += apart

        finished = {
            positions: self.add(tasks.finish_policies, self._job, positions, *sums, *apart)
            for positions, *sums in zip(self._blocks, *by_world, strict=True)
        }
        figures, by_contract, by_cohort = (
            {p: self.add(getitem, task, k) for p, task in finished.items()} for k in range(3)
        )
        written = [
            self.add(
                tasks.write_policies,
                self._job,
                partition,
                tuple(POLICY_VARIABLES),
                *(figures[p] for p in blocks),
            )
            for partition, blocks in zip(partitions, plan.policy_blocks, strict=True)
        ]
        shares = [self.tree(list(parts.values()), Shares.merged) for parts in (by_contract, by_cohort)]
        totals = [self.tree(parts) for parts in (self._martingale, self._cash[False], self._cash[True], written)]
        self.result = self.add(_outcome, *totals, *shares, *self._estimates).key

    def over_book(self, function: Callable[..., Any], *arguments: Any) -> TaskRef | None:
        return self.tree([self.add(tasks.on_policies, self._job, p, function, *arguments) for p in self._blocks])

    def _worst_job(self, job: Job, world: World, ambiguity: Ambiguity, scenarios: TaskRef) -> TaskRef:
        """The job with the worst prices of untraded risks, from trials on common random numbers."""
        has_trend, totals = job.model.has_random_trend, []
        for shift in ambiguity.trials(has_trend):
            trial = self.add(tasks.with_shift, self._job, self.data("shift", shift))
            blocks = product(self.plan.financial_blocks[world], self._blocks)
            totals.append(self.tree([self.add(tasks.try_shift, trial, world, scenarios, *b) for b in blocks]) or 0.0)
        return self.add(tasks.with_shift, self._job, self.add(ambiguity.worst_shift, has_trend, *totals))

    def _value(self, job: Job, world: World) -> list[TaskRef | None]:
        """Adds one world's tasks, and gives each policy block's sums in it."""
        simulated = []
        if not (job.model.market.scenarios or world.is_exact):  # outside ones are in the store already
            simulated = [
                self.add(tasks.simulate_market, self._job, world, rows)
                for rows in scenario_blocks(job.model, self.plan, world)
            ]
        mortality = self.add(tasks.simulate_mortality, self._job, world)
        scenarios = self.add(tasks.open_scenarios, self._job, world, mortality, *simulated)
        readings, row_blocks = self.plan.readings[world], self.plan.financial_blocks[world]
        in_one_pass = len(readings) == 1
        valued = self._worst_job(job, world, world.ambiguity, scenarios) if world.ambiguity else self._job

        projected, written = [], []
        for rows in row_blocks:
            projected.append(
                [self.add(tasks.project, valued, world, scenarios, rows, p, in_one_pass) for p in self._blocks]
            )
            values = self.tree([self.add(getattr, task, "present_value") for task in projected[-1]])
            written.append(self.add(tasks.write_present_value, self._job, world, rows, values or np.float64(0)))
        if world == World():
            self._martingale = simulated
        if world == World() or world.is_exact:
            self._cash[world.is_exact] = [self.add(getattr, task, "cash") for row in projected for task in row]

        sample = self.add(tasks.open_sample, valued, world, scenarios, *written)
        estimates, slices = [], None
        for reading in readings:
            if isinstance(reading.operator, YearlyLoadings):
                slices = slices or add_slices(self, self._job, job.model, scenarios, row_blocks, self._blocks)
                estimates.append(add_iteration(self, reading.operator, job.model, slices, sample, row_blocks))
            else:
                estimates.append(self.add(tasks.estimate, sample, DataNode(None, reading)))
        self._estimates += estimates
        if in_one_pass:
            allocated = [[self.add(_policies_of, task) for task in row] for row in projected]
        else:
            allocated = []
            for rows in row_blocks:
                pairs = [
                    self.add(tasks.weigh, sample, DataNode(None, r), e, rows)
                    for r, e in zip(readings, estimates, strict=True)
                ]
                allocated.append(
                    [self.add(tasks.allocate, self._job, world, scenarios, rows, p, *pairs) for p in self._blocks]
                )
        return [self.tree(list(column)) for column in zip(*allocated, strict=True)]
