"""The second pass, which shares every valuation among the policies, and the writing of their figures."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from cluster.graph.branches import Branch
from cluster.graph.tasks import Job
from cluster.storage.book_store import Partition, policy_chunk, policy_coordinates
from cluster.storage.store import Store
from scenarios.base.settings import Array
from scenarios.base.variables import FIGURES
from valuation.cube.sums import BlockSums
from valuation.cube.world import World
from valuation.decrements.weights import Weights
from valuation.estimates.allocation import PolicyTotals, Shares, merged_by_label, share_by_function, shares_by_weights
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Estimator, OnMatrix
from valuation.estimates.formula import Formula
from valuation.portfolio.book import CONTRACT, ROW
from valuation.portfolio.summary import BookSummary

POLICY_FIGURES = [f"policy_{name}" for pair in FIGURES.items() for name in pair]


@dataclass(frozen=True, eq=False)
class Allocation:
    """What is to be shared out."""

    formulas: list[Formula]
    estimators: list[Estimator]
    cohorts: Array  # their keys, in order


@dataclass(frozen=True)
class BlockFigures:
    rows: Array  # of its policies, in the user's order
    variables: dict[str, Array]  # with those policies in the last axis
    by_label: dict[str, Shares]


def create_policy_arrays(store: Store, valuations: int, summary: BookSummary) -> None:
    policies, chunk = summary.rows, policy_chunk(summary.rows)
    store.create("cohort", [policies], [chunk], np.int32)
    for name in POLICY_FIGURES:
        coordinates = policy_coordinates(summary.extra_columns)
        store.create(name, [valuations, policies], [valuations, chunk], coordinates=coordinates)


def allocate(
    job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, *weights: Weights
) -> BlockSums:
    return BlockSums(policies=world.block(job.model, scenarios, rows, job.book[positions]).second_pass(weights))


def finish_policies(
    job: Job,
    allocation: Allocation,
    positions: range,
    sums: Mapping[World, BlockSums],
    estimates: Mapping[Estimator, Estimate],
) -> BlockFigures:
    """`estimates` are those that need no matrix."""
    book, model = job.book[positions], job.model
    found = {estimator: share_by_function(estimate, model, book) for estimator, estimate in estimates.items()}
    for world, in_world in sums.items():
        assert in_world.policies
        estimators = [each for each in allocation.estimators if isinstance(each, OnMatrix) and each.world == world]
        found.update(zip(estimators, shares_by_weights(in_world.policies, world.rows(model)), strict=True))
    shares = Shares.of(book.codes[:, ROW], [found[estimator] for estimator in allocation.estimators])

    figures = shares.figures(allocation.formulas, allocation.estimators)
    cohorts = np.searchsorted(allocation.cohorts, book.cohort_keys())
    variables = {f"policy_{name}": values for name, values in figures.items()} | {"cohort": cohorts}
    by_label = {"contract": shares.summed_by(book.codes[:, CONTRACT]), "cohort": shares.summed_by(cohorts)}
    return BlockFigures(shares.labels, variables, by_label)


def write_policies(job: Job, allocation: Allocation, partition: Partition, *blocks: BlockFigures) -> PolicyTotals:
    """Puts a partition's figures back in the user's order. A policy that is not in force is in no block."""
    rows = partition.rows

    def write(name: str, values: Array) -> Array:
        for block in blocks:
            values[..., block.rows - rows.start] = block.variables[name]
        job.store.write_chunks(name, values, policy_chunk(rows.stop), rows.start, axis=values.ndim - 1)
        return values

    write("cohort", np.full(len(rows), -1, np.int32))
    for name in POLICY_FIGURES:
        values = write(name, np.zeros((len(allocation.formulas), len(rows))))
        if name == "policy_value":
            total, size = values.sum(axis=1), np.abs(values).sum(axis=1)
    return PolicyTotals(total, size, merged_by_label([block.by_label for block in blocks]))


def _sums_by_block(base: Branch, world: World) -> list[TaskRef | None]:
    """From the first pass if it had the weights, or else from a second."""
    planned = base.plan.worlds[world]
    if planned.is_one_pass:
        return base.first_pass_policies(world)
    passes = []
    for rows in planned.row_blocks:
        weights = [base.add(each.weights, base.sample(world), base.estimate(each), rows) for each in planned.estimators]
        given = base.job_in(world), world, base.scenarios(world), rows
        passes.append([base.add(allocate, *given, positions, *weights) for positions in base.plan.policy_blocks])
    return [base.total(of_block) for of_block in zip(*passes, strict=True)]


def lay_out_policies(base: Branch, allocation: Allocation) -> TaskRef | None:
    """Gives the book's `PolicyTotals`."""
    plan, graph, shared = base.plan, base.graph, base.data(allocation)
    sums = {world: dict(zip(plan.policy_blocks, _sums_by_block(base, world), strict=True)) for world in plan.worlds}
    estimates = graph.collected({estimator: base.estimate(estimator) for estimator in plan.other_estimators})
    written = []
    for partition, blocks in plan.partitions.items():
        finished = []
        for positions in blocks:
            by_world = graph.collected({world: sums[world][positions] for world in plan.worlds})
            finished.append(
                base.add(finish_policies, base.shared_job, shared, positions, by_world, estimates, keep=True)
            )
        written.append(
            graph.add(write_policies, base.shared_job, shared, partition, *finished, keep=True, supersedes=finished)
        )
    return base.total(written)
