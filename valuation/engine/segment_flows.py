"""Expected cash flows by segment. To a contraction, a segment is only a label on what it has projected."""

from collections.abc import Callable

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import sum_by_group
from valuation.engine.cells import Cell
from valuation.engine.streams import Projected
from valuation.kernels.arrays import Outputs, SegmentSums, SurvivalWeights
from valuation.kernels.by_segment import FEW_GROUPS, add_pairs_to_segments, segment_buffer
from valuation.kernels.cash_flows import DEFLATED, FOR_ERROR, FOR_VALUE, UNDISCOUNTED, Due, kinds_in, when_paid
from valuation.kernels.kinds import ALL_FLOWS, ALL_KINDS, CHARGES, CHARGES_BY_SEGMENT, DUE_AT_START, TIMED_FLOWS
from valuation.kernels.padding import pad
from valuation.kernels.pairs import Chances
from valuation.kernels.parts import sets_of_equals
from valuation.model import Model
from valuation.portfolio.book import Book


def _flows_by_kind() -> Array:
    """Each one's position among `SEGMENT_SUMS`, or −1."""
    found = np.full(ALL_KINDS, -1)
    found[list(CHARGES)] = CHARGES_BY_SEGMENT
    for flow, kinds in ALL_FLOWS.items():
        for kind in kinds:
            found[kind] = TIMED_FLOWS.index((flow, kind in DUE_AT_START))
    return found


FLOW_OF_KIND = _flows_by_kind()


def _most_groups(model: Model) -> int:
    """Cash flows that neither the market nor mortality can move have no error, and need only one."""
    follow_market = model.products.are_itemised or any(each.by_scenario or each.splitter for each in model.projectors)
    are_certain = model.actuarial == 1 and not (follow_market or model.survival_follows_market)
    return 1 if are_certain or model.financial == 1 else FEW_GROUPS


def floats_of_segments(model: Model) -> int:
    """About what a task's sums hold, since a book seldom has more than four flows, or three charges."""
    return (
        (4 + 3 * model.products.are_itemised)
        * len(model.segments)
        * (model.timeline.steps + 1)
        * (1 + _most_groups(model))
    )


class SegmentFlows:
    """The sums of one block. Memory that no flow touches is never taken."""

    def __init__(self, model: Model, book: Book, groups: int) -> None:
        self.segments = model.segments_of(book)
        self.flows = FLOW_OF_KIND[: model.kinds]
        self.groups = min(groups, _most_groups(model))
        shape = self.flows.max() + 1, len(model.segments), model.timeline.steps + 1, 1 + self.groups
        self.totals = np.zeros(shape)
        self._so_far = segment_buffer()
        self._kinds_paid: dict[int, Array] = {}  # by contract

    def in_order(self, cell: Cell) -> Cell:
        """A segment's policies are summed together."""
        return cell.rows(np.argsort(self.segments[cell.positions], kind="stable"))

    def project(self, cell: Cell, expected: SurvivalWeights, project: Callable[..., Outputs]) -> Outputs:
        """Sums by segment take time for each kind of payment, so it takes those that the contract has made so far.

        A cell that turns out to make another is projected again for that one.
        """
        sets = [*expected.by_scenario, *expected.by_group]
        alive = np.array([sets[FOR_VALUE], sets[FOR_ERROR]])
        chances = pad(np.stack([alive[:, :-1], alive[:, :-1] - alive[:, 1:], alive[:, 1:]], axis=1))

        def summing(kinds: Array) -> Outputs:
            flows = np.where(np.isin(np.arange(len(self.flows)), kinds), self.flows, -1)
            return project(
                by_segment=SegmentSums(self.segments[cell.positions], flows, chances, self.totals, self._so_far)
            )

        known = self._kinds_paid.get(cell.contract, np.zeros(0, np.int64))
        outputs = summing(known)
        if len(new := np.setdiff1d(kinds_in(outputs.paid), known)):
            summing(new)
            self._kinds_paid[cell.contract] = np.union1d(known, new)
        return outputs

    def add_batch(self, batch: Projected, chances: Chances, mean_levels: Floats) -> None:
        """Of certain payments. `mean_levels` is undiscounted and then deflated."""
        starts, times, paid = batch.by_segment
        pairs = chances.pairs[np.searchsorted(batch.by_pair.starts, starts, "right") - 1]
        lives = chances.first, chances.second, pairs, chances.status
        segments = self.segments[batch.leg.cell.positions[starts]]
        kinds = batch.kinds[self.flows[batch.kinds] >= 0]
        is_charge = np.isin(kinds, CHARGES)
        for side, chosen in ((UNDISCOUNTED, kinds[~is_charge]), (DEFLATED, kinds[is_charge])):
            if len(chosen):
                add_pairs_to_segments(
                    self.totals, segments, lives, (paid, times, chosen, self.flows), mean_levels[side]
                )

    def add_one_by_one(self, cell: Cell, cash_of: Callable[[Cell], Floats]) -> None:
        """Where no kernel sums them by segment, each segment's policies give their own `BookSums.cash`."""
        segments = self.segments[cell.positions]
        for alike in sets_of_equals([segments]):
            both = cash_of(cell.rows(alike))
            is_charge = np.isin(np.arange(both.shape[2]), CHARGES)[:, None, None]
            cash = np.where(is_charge, both[:, DEFLATED], both[:, UNDISCOUNTED])
            for kind in np.flatnonzero((self.flows >= 0) & cash[FOR_VALUE].any(axis=(1, 2))):
                for_value, for_error = cash[FOR_VALUE, kind], cash[FOR_ERROR, kind]
                total = self.totals[self.flows[kind], segments[alike[0]], : len(for_value)]
                total[:, 0] += for_value.sum(axis=1)
                total[:, 1:] += sum_by_group(for_error, self.groups)

    def add_steps(self, paid: Floats) -> None:
        """From [segment, kind, step, for the value or its error, group]."""
        _, kinds, steps, _, _ = paid.shape
        for kind in np.flatnonzero(self.flows[:kinds] >= 0):
            totals = self.totals[self.flows[kind], :, : steps + 1][:, when_paid(kind)]
            totals[..., 0] += paid[:, kind, :, 0].sum(axis=-1)
            totals[..., 1:] += paid[:, kind, :, 1]

    @property
    def sums(self) -> Due:
        """By position among `SEGMENT_SUMS`, each as [segment, time, the value and then each group]."""
        return Due({flow: totals for flow, totals in enumerate(self.totals) if totals[..., 0].any()})
