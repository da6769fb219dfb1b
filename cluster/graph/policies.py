"""The second pass, which shares every valuation among the policies, and the writing of their figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from cluster.graph.branches import Branch
from cluster.graph.tasks import Job
from cluster.inputs.checks import Inputs
from cluster.storage.book_store import Partition, policy_chunk, policy_coordinates
from cluster.storage.store import Store
from scenarios.base.settings import Array
from scenarios.base.variables import FIGURES
from scenarios.sampling.groups import GROUPS
from valuation.engine.routing import bundled_contracts
from valuation.engine.sums import BlockSums
from valuation.engine.views import OWN
from valuation.engine.world import World
from valuation.estimates.allocation import (
    PolicyTotals,
    ValueShares,
    in_groups,
    merged_by_label,
    share_by_function,
    shares_by_weights,
)
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.estimator import Estimator, in_view, without_view
from valuation.estimates.formula import Formula
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, KEY, ROW, Book

POLICY_FIGURES = [f"policy_{name}" for pair in FIGURES.items() for name in pair]
POLICY_CHANGES = ("policy_stress_value_change", "policy_stress_value_change_error")


@dataclass(frozen=True, eq=False)
class Allocation:
    """What is to be shared out."""

    formulas: list[Formula]
    estimators: list[Estimator]
    cohorts: Array  # their keys, in order


@dataclass(frozen=True)
class Weighted:
    """The estimators whose weights one pass over the book applies."""

    world: World
    estimators: tuple[Estimator, ...]


@dataclass(frozen=True)
class BlockFigures:
    rows: Array  # of its policies, in the user's order
    variables: dict[str, Array]  # with those policies in the last axis
    by_label: dict[str, ValueShares]


def create_policy_arrays(store: Store, inputs: Inputs) -> None:
    policies = inputs.summary.rows
    valuations = len(inputs.formulas)
    chunk = policy_chunk(policies)
    coordinates = policy_coordinates(inputs.summary.extra_columns)
    store.create("cohort", [policies], [chunk], np.int32)
    if inputs.model.takes_new_business:
        store.create("is_new_business", [policies], [chunk], bool)
        coordinates += " is_new_business"
    if inputs.model.bundles:
        store.create("policy_first_scenario", [policies], [chunk], np.int32)
    for name in POLICY_FIGURES:
        store.create(name, [valuations, policies], [valuations, chunk], coordinates=coordinates)
    if inputs.model.keeps_policy_noise:
        store.create("policy_segment", [policies], [chunk], np.int32)
        store.create("policy_noise", [valuations, GROUPS, policies], [valuations, GROUPS, chunk], np.float32)
    if any(each.stress.by_policy for each in inputs.stresses.values()):
        for name in POLICY_CHANGES:
            store.create(
                name, [len(inputs.stresses), valuations, policies], [1, valuations, chunk], coordinates=coordinates
            )


class Sources(NamedTuple):
    """What a block's shares follow from."""

    sums: Mapping[Weighted, BlockSums]
    estimates: Mapping[Estimator, Estimate]  # those that need no matrix

    def shares(self, model: Model, book: Book, estimators: Sequence[Estimator]) -> ValueShares:
        found: dict[Estimator, ValueShare] = {}
        for weighted, of_pass in self.sums.items():
            assert of_pass.policies
            by_estimator = shares_by_weights(of_pass.policies, weighted.world.rows(model))
            found.update(zip(weighted.estimators, by_estimator, strict=True))
        for each in set(estimators) - found.keys():
            _, view = without_view(each)
            found[each] = share_by_function(self.estimates.get(each), view.applied(model), book)
        return ValueShares.of(book.codes[:, ROW], [found[each] for each in estimators])


def finish_policies(job: Job, allocation: Allocation, positions: range, sources: Sources) -> BlockFigures:
    book = job.book[positions]
    model = job.model
    shares = sources.shares(model, book, allocation.estimators)
    figures = shares.figures(allocation.formulas, allocation.estimators)
    cohorts = np.searchsorted(allocation.cohorts, book.cohort_keys())
    variables = {f"policy_{name}": values for name, values in figures.items()} | {"cohort": cohorts}
    by_label = {"contract": shares.summed_by(book.codes[:, CONTRACT]), "cohort": shares.summed_by(cohorts)}
    if model.takes_new_business:
        variables["is_new_business"] = model.products.is_new_business(book.figures)
        by_label["business"] = shares.summed_by(variables["is_new_business"].astype(int))
    if model.bundles:
        is_bundled = np.isin(book.codes[:, CONTRACT], bundled_contracts(model))
        first = model.bundles.first_scenarios(book.codes[:, KEY])
        variables["policy_first_scenario"] = np.where(is_bundled, first, -1)
    if model.products.state_names:
        by_label["state"] = shares.summed_by(model.opening_states(book))
    if model.segments:
        by_label["segment"] = shares.summed_by(model.segments_of(book))
    if model.keeps_policy_noise:
        variables["policy_segment"] = model.segments_of(book)
        variables["policy_noise"] = np.array(
            [in_groups(shares.combined(each.value, allocation.estimators).noise).T for each in allocation.formulas]
        )
    return BlockFigures(shares.labels, variables, by_label)


def write_policies(job: Job, allocation: Allocation, partition: Partition, *blocks: BlockFigures) -> PolicyTotals:
    """Puts a partition's figures back in the user's order. A policy that is not in force is in no block."""
    rows = partition.rows
    places = [block.rows - rows.start for block in blocks]

    def write(name: str, values: Array) -> Array:
        for position in np.ndindex(values.shape[:-1]):  # one row at a time stays in the processor's cache
            row = values[position]
            for block, its_places in zip(blocks, places, strict=True):
                row[its_places] = block.variables[name][position]
        job.store.array(name)[..., rows.start : rows.stop] = values
        return values

    write("cohort", np.full(len(rows), -1, np.int32))
    if job.model.takes_new_business:
        write("is_new_business", np.zeros(len(rows), bool))
    if job.model.bundles:
        write("policy_first_scenario", np.full(len(rows), -1, np.int32))
    if job.model.keeps_policy_noise:
        write("policy_segment", np.zeros(len(rows), np.int32))
        write("policy_noise", np.zeros((len(allocation.formulas), GROUPS, len(rows)), np.float32))
    for name in POLICY_FIGURES:
        values = write(name, np.zeros((len(allocation.formulas), len(rows))))
        if name == "policy_value":
            total = values.sum(axis=1)
            size = np.abs(values).sum(axis=1)
        if name == "policy_standard_error":
            largest_error = values.max(axis=1, initial=0.0)
    return PolicyTotals(total, size, largest_error, merged_by_label([block.by_label for block in blocks]))


def lay_out_sources(branch: Branch) -> dict[range, TaskRef]:
    """Gives each block's `Sources`."""
    plan, graph = branch.plan, branch.graph
    sums = {}
    others = []
    for view in (OWN, *plan.views):
        twin = branch.in_view(view)
        others += [in_view(each, view) for each in twin.plan.other_estimators]
        for world, planned in twin.plan.worlds.items():
            if planned.estimators:
                weighted = Weighted(world, tuple(in_view(each, view) for each in planned.estimators))
                sums[weighted] = twin.policy_sums(world)
    estimates = graph.collected({each: branch.estimate(each) for each in others if each.has_policy_shares})
    return {
        positions: graph.light(Sources, graph.collected({key: of[positions] for key, of in sums.items()}), estimates)
        for positions in plan.policy_blocks
    }


def lay_out_policies(base: Branch, allocation: Allocation) -> TaskRef | None:
    """Gives the book's `PolicyTotals`."""
    shared = base.data(allocation)
    sources = base.once(lay_out_sources)
    written = []
    for partition, blocks in base.plan.partitions.items():
        finished = [
            base.add(finish_policies, base.shared_job, shared, each, sources[each], keep=True) for each in blocks
        ]
        written.append(
            base.graph.add(
                write_policies, base.shared_job, shared, partition, *finished, keep=True, supersedes=finished
            )
        )
    return base.total(written)
