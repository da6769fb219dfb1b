"""What a stress changes, policy by policy: for segments, for the policies themselves, and where it is adverse."""

from dataclasses import dataclass

import numpy as np
from dask.task_spec import TaskRef

from cluster.graph.branches import StressBranch
from cluster.graph.policies import POLICY_CHANGES, BlockFigures, Sources, lay_out_sources
from cluster.graph.tasks import Job
from cluster.storage.book_store import Partition
from valuation.estimates.allocation import ValueShares
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import Formula, estimators_of, multiples_of
from valuation.stresses.stress import Stress


@dataclass(frozen=True, eq=False)
class Changes:
    """Those that are wanted of one stress."""

    stress: Stress
    position: int  # among the stresses
    formulas: list[Formula | None]  # by valuation; None for one that it leaves out

    @property
    def estimators(self) -> list[Estimator]:
        return estimators_of(filter(None, self.formulas))


def finish_changes(
    base: Job, job: Job, wanted: Changes, positions: range, before: Sources, after: Sources
) -> BlockFigures:
    book = job.book[positions]
    estimators = wanted.estimators
    changes = after.shares(job.model, book, estimators) - before.shares(base.model, book, estimators)
    if wanted.stress.only_where_adverse:
        changes = changes.positive_part()
    variables = {}
    if wanted.stress.by_policy:
        shares = [changes.combined(multiples_of(formula), estimators) for formula in wanted.formulas]
        figures = np.array([[each.value, each.standard_error] for each in shares]).swapaxes(0, 1)
        variables = dict(zip(POLICY_CHANGES, figures, strict=True))
    return BlockFigures(changes.labels, variables, {"segment": changes.summed_by(job.model.segments_of(book))})


def write_changes(base: Job, wanted: Changes, partition: Partition, *blocks: BlockFigures) -> None:
    """They are NaN for a stress that does not keep them."""
    rows = partition.rows
    is_kept = [wanted.stress.by_policy and formula is not None for formula in wanted.formulas]
    for name in POLICY_CHANGES:
        values = np.where(is_kept, 0.0, np.nan)[:, None].repeat(len(rows), axis=1)
        for block in blocks:
            values[:, block.rows - rows.start] = block.variables[name]
        base.store.array(name)[wanted.position, :, rows.start : rows.stop] = values


def sum_changes(wanted: Changes, written: object, *blocks: BlockFigures) -> ValueShares:
    return ValueShares.merged(
        [ValueShares.none(len(wanted.estimators)), *(block.by_label["segment"] for block in blocks)]
    )


def lay_out_changes(branch: StressBranch, wanted: Changes, *, with_policies: bool) -> TaskRef | None:
    """Gives their `ValueShares` by segment. `with_policies` says that the result holds changes by policy."""
    base = branch.base
    shared = branch.data(wanted)
    parts = []
    for partition, blocks in branch.plan.partitions.items():
        finished = []
        written = None
        if branch.stressed.needs_policies:
            before = base.once(lay_out_sources)
            after = branch.once(lay_out_sources)
            given = base.shared_job, branch.shared_job, shared
            finished = [
                branch.add(finish_changes, *given, each, before[each], after[each], keep=True) for each in blocks
            ]
        if with_policies:
            kept = finished if wanted.stress.by_policy else []
            written = branch.add(write_changes, base.shared_job, shared, partition, *kept, keep=True)
        if finished or written:
            parts.append(branch.graph.add(sum_changes, shared, written, *finished, keep=True, supersedes=finished))
    return branch.total(parts)
