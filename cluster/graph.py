"""The Dask graph of a run: simulate, project, estimate, allocate. Sums combine in trees of fixed order."""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, getitem
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from cluster import tasks
from cluster.book_store import Partition
from cluster.plan import Plan
from cluster.tasks import Job
from scenarios.settings import Floats
from scenarios.variables import FIGURES
from valuation.allocation import Shares
from valuation.cube import Sums
from valuation.methods.method import Estimate
from valuation.model import Model, World

FAN_IN = 4
POLICY_VARIABLES = ["cohort", *(f"policy_{name}" for pair in FIGURES.items() for name in pair)]


@dataclass(frozen=True)
class Outcome:
    """The small results that come back to the client. None stands for a sum of nothing."""

    martingale: Floats | None
    cash: Floats | None
    policy_sums: Floats
    by_contract: Shares | None
    by_cohort: Shares | None
    estimates: list[Estimate]


def _total(*parts: Any) -> Any:
    return reduce(add, parts)


def _policies_of(sums: Sums) -> Sums:
    return Sums(policy_total=sums.policy_total, policy_groups=sums.policy_groups)


def _outcome(*parts: Any) -> Outcome:
    estimates = [Estimate(e.value, e.by_financial, e.by_actuarial, e.bias, None, e.details) for e in parts[5:]]
    return Outcome(*parts[:5], estimates)  # type: ignore[call-arg]


def scenario_blocks(model: Model, plan: Plan, world: World) -> list[range]:
    slots = model.nesting.slots if world.actuarial_first else 1
    return [range(rows.start * slots, rows.stop * slots) for rows in plan.financial_blocks[world]]


class Graph:
    def __init__(self, job: Job, plan: Plan, partitions: Sequence[Partition]) -> None:
        self.plan, self._token, self._counts = plan, uuid.uuid4().hex, Counter[str]()
        key = f"job-{self._token}"
        self.tasks: dict[Any, Any] = {key: DataNode(key, job)}
        self._job = TaskRef(key)
        self._blocks = [positions for blocks in plan.policy_blocks for positions in blocks]
        self._martingale: list[TaskRef] = []
        self._cash: list[TaskRef] = []
        self._estimates: list[TaskRef] = []
        by_world = [self._value(job, world) for world in plan.readings]

        finished = {
            positions: self._add("finish_policies", tasks.finish_policies, self._job, positions, *sums)
            for positions, *sums in zip(self._blocks, *by_world, strict=True)
        }
        figures, by_contract, by_cohort = (
            {p: self._add("pick", getitem, task, k) for p, task in finished.items()} for k in range(3)
        )
        written = [
            self._add(
                "write_policies",
                tasks.write_policies,
                self._job,
                partition,
                tuple(POLICY_VARIABLES),
                *(figures[p] for p in blocks),
            )
            for partition, blocks in zip(partitions, plan.policy_blocks, strict=True)
        ]
        shares = [self._tree(list(parts.values()), Shares.merged) for parts in (by_contract, by_cohort)]
        totals = [self._tree(parts) for parts in (self._martingale, self._cash, written)]
        self.result = self._add("outcome", _outcome, *totals, *shares, *self._estimates).key

    def _add(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = (f"{name}-{self._token}", self._counts[name])
        self._counts[name] += 1
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def _tree(self, parts: list[TaskRef], combine: Callable[..., Any] = _total) -> TaskRef | None:
        while len(parts) > 1:
            parts = [
                self._add("sum", combine, *parts[first : first + FAN_IN]) for first in range(0, len(parts), FAN_IN)
            ]
        return parts[0] if parts else None

    def _value(self, job: Job, world: World) -> list[TaskRef | None]:
        """Adds one world's tasks, and gives each policy block's sums in it."""
        simulated = []
        if not job.model.market.scenarios:  # outside ones are in the store already
            simulated = [
                self._add("simulate_market", tasks.simulate_market, self._job, world, rows)
                for rows in scenario_blocks(job.model, self.plan, world)
            ]
        mortality = self._add("simulate_mortality", tasks.simulate_mortality, self._job, world)
        scenarios = self._add("open_scenarios", tasks.open_scenarios, self._job, world, mortality, *simulated)
        readings, row_blocks = self.plan.readings[world], self.plan.financial_blocks[world]
        in_one_pass = len(readings) == 1

        projected, written = [], []
        for rows in row_blocks:
            projected.append(
                [
                    self._add("project", tasks.project, self._job, world, scenarios, rows, p, in_one_pass)
                    for p in self._blocks
                ]
            )
            values = self._tree([self._add("pick", getattr, task, "present_value") for task in projected[-1]])
            written.append(
                self._add(
                    "write_present_value", tasks.write_present_value, self._job, world, rows, values or np.float64(0)
                )
            )
        if world == World():
            self._martingale = simulated
            self._cash = [self._add("pick", getattr, task, "cash") for row in projected for task in row]

        sample = self._add("open_sample", tasks.open_sample, self._job, world, scenarios, *written)
        estimates = [self._add("estimate", tasks.estimate, sample, DataNode(None, reading)) for reading in readings]
        self._estimates += estimates
        if in_one_pass:
            allocated = [[self._add("pick", _policies_of, task) for task in row] for row in projected]
        else:
            allocated = []
            for rows in row_blocks:
                pairs = [
                    self._add("weigh", tasks.weigh, sample, DataNode(None, r), e, rows)
                    for r, e in zip(readings, estimates, strict=True)
                ]
                allocated.append(
                    [
                        self._add("allocate", tasks.allocate, self._job, world, scenarios, rows, p, *pairs)
                        for p in self._blocks
                    ]
                )
        return [self._tree(list(column)) for column in zip(*allocated, strict=True)]
