"""The Dask graph of a run: its branches, the allocation to policies, and the small results that come back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask.task_spec import DataNode, TaskRef

from cluster import tasks
from cluster.branch import Branch, StressBranch
from cluster.plan import Plan
from cluster.storage.book_store import Partition
from cluster.task_graph import TaskGraph
from cluster.tasks import Job, PolicyTotals
from scenarios.base.settings import Floats
from valuation.cube import Sums
from valuation.methods.method import Estimate
from valuation.model import World


@dataclass(frozen=True)
class Outcome:
    """None stands for a sum of nothing."""

    martingale: Floats | None
    cash: Floats | None
    exact_cash: Floats | None
    policies: PolicyTotals
    estimates: list[Estimate]  # the base run's, and then each stress's, in the order of their jobs' readings


def _gather(
    martingale: Floats | None, cash: Sums, exact: Sums | None, policies: PolicyTotals, *rest: Estimate
) -> Outcome:
    return Outcome(martingale, cash.cash, exact.cash if exact else None, policies, list(rest))


def _report(estimate: Estimate) -> Estimate:
    return replace(estimate, state=None)


def _policy_sums(base: Branch, world: World) -> list[TaskRef | None]:
    """Each policy block's sums in a world: from the first pass if it had the weights, or else from a second."""
    plan, graph = base.plan, base.graph
    if world in plan.in_one_pass:
        return base.first_pass_policies(world)
    allocated = []
    for rows in plan.financial_blocks[world]:
        pairs = [
            graph.add(tasks.weigh, base.sample(world), DataNode(None, reading), base.estimate(reading), rows)
            for reading in plan.readings[world]
        ]
        given = base.valued(world), world, base.scenarios(world), rows
        allocated.append([graph.add(tasks.allocate, *given, p, *pairs) for p in plan.all_policy_blocks])
    return [graph.tree("add_policy_sums", column) for column in zip(*allocated, strict=True)]


def _allocation(base: Branch, partitions: Sequence[Partition]) -> TaskRef | None:
    plan, graph = base.plan, base.graph
    by_world = [_policy_sums(base, world) for world in plan.readings]
    apart = [base.estimate(reading) for reading in plan.standalone]
    finished = {
        positions: graph.add(tasks.finish_policies, base.shared, positions, *sums, *apart, keep=True)
        for positions, *sums in zip(plan.all_policy_blocks, *by_world, strict=True)
    }
    written = []
    for partition, blocks in zip(partitions, plan.policy_blocks, strict=True):
        parts = [finished[positions] for positions in blocks]
        written.append(graph.add(tasks.write_policies, base.shared, partition, *parts, keep=True, supersedes=parts))
    return graph.tree("add_policy_totals", written)


def build_graph(jobs: Sequence[Job], plan: Plan, partitions: Sequence[Partition]) -> tuple[TaskGraph, TaskRef]:
    """`jobs` are the base run's and each stress's. Gives the graph, and the task that ends it with an `Outcome`."""
    graph, exact = TaskGraph(), World(is_exact=True)
    base = Branch(graph, jobs[0], plan)
    branches = [base, *(StressBranch(base, *pair) for pair in zip(jobs[1:], plan.stresses, strict=True))]
    totals = [
        graph.tree("add_martingale_sums", base.simulated(World())),
        graph.tree("add_cash_flows", base.written(World())),
        graph.tree("add_cash_flows", base.written(exact) if exact in plan.readings else []),
        _allocation(base, partitions),
    ]
    estimates = [graph.add(_report, branch.estimate(reading)) for branch in branches for reading in branch.job.readings]
    return graph, graph.add(_gather, *totals, *estimates)
