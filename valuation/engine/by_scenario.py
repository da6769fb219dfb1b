"""The contraction for payments by scenario. A cohort's sum of them meets its survival in a matrix product."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.groups import sum_by_group
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import Cell, CohortCells, by_cohort
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.sums import BlockSums, BookSums, PolicySums
from valuation.kernels.arrays import Outputs, SurvivalWeights
from valuation.kernels.cash_flows import FOR_ERROR, FOR_VALUE, add_cash_flows
from valuation.kernels.projector import Detail


def cohorts_of(block: Block) -> Iterator[CohortCells]:
    for cohort in by_cohort(block.model, block.book):
        if block.first_markets is not None:
            cohort = cohort._replace(cells=[cell.in_bundles(block.first_markets) for cell in cohort.cells])
        yield cohort


class CashFlows:
    """The expected ones of the book and of its segments, as cells are projected."""

    def __init__(self, block: Block, wanted: Wanted) -> None:
        model = block.model
        self.block = block
        self.weights = block.laid_out([block.mean])
        self.paid_by: Detail = "scenario" if self.weights.scenario_sets else "group"
        self._cash = np.zeros((len(self.weights.sets), 2, model.kinds, model.timeline.steps + 1, block.groups))
        self._segments = SegmentFlows(model, block.book, block.groups) if wanted.segments else None

    def in_order(self, cell: Cell) -> Cell:
        """That in which it must be projected."""
        return self._segments.in_order(cell) if self._segments else cell

    def project(self, cell: Cell, steps: int, expected: SurvivalWeights, **outputs: Any) -> Outputs:
        """Gives its payments, for `add`, and any other outputs. `expected` is its survival, with our `weights`."""
        project = partial(cell.projector, cell.policies, self.block.paths, steps, paid_by=self.paid_by, **outputs)
        if self._segments and cell.projector.by_scenario:
            return self._segments.project(cell, expected, project)
        if self._segments:
            self._segments.add_one_by_one(cell, partial(self._cash_alone, steps, expected))
        return project()

    def _cash_alone(self, steps: int, expected: SurvivalWeights, cell: Cell) -> Floats:
        cash = np.zeros((*self._cash.shape[:3], steps + 1, self.block.groups))
        _add_to(cash, expected, cell.projector(cell.policies, self.block.paths, steps, paid_by=self.paid_by).paid)
        return cash

    def add(self, expected: SurvivalWeights, paid: Sequence[Floats]) -> None:
        _add_to(self._cash, expected, reduce(add, paid))

    def sums(self, present_values: Floats) -> BlockSums:
        """With the book's, as [factor on mortality, financial, actuarial]. The first is the model's own."""
        own, rescaled = present_values[0, : self.block.size], present_values[1:, : self.block.size]
        cash = self._cash[[FOR_VALUE, FOR_ERROR]]
        book = BookSums(own, cash, rescaled if len(rescaled) else None)
        return BlockSums(book, segments=self._segments.sums if self._segments else None)


def _add_to(cash: Floats, expected: SurvivalWeights, paid: Floats) -> None:
    for of_set, alive in zip(cash, [*expected.by_scenario, *expected.by_group], strict=True):
        add_cash_flows(of_set, paid, alive)


def value_by_scenario(block: Block, wanted: Wanted) -> BlockSums:
    weights = block.laid_out(wanted.policies)
    values = np.zeros((len(block.book), len(weights.sets), block.groups))
    flows = CashFlows(block, wanted) if wanted.book else None
    matrices = 1 + len(wanted.mortality_factors) if flows else 0
    present_values = np.zeros((matrices, weights.scenarios, block.model.actuarial))

    for cohort in cohorts_of(block):
        survival = cohort.survival(block.mortalities)
        applied = survival.weighted(weights)
        if flows:
            expected = applied if weights.sets else survival.weighted(flows.weights)
            cells = [flows.in_order(cell) for cell in cohort.cells]
            outputs = [flows.project(cell, cohort.steps, expected, weights=applied) for cell in cells]
            flows.add(expected, [out.paid for out in outputs])
            amount = reduce(add, (out.amount for out in outputs))
            for matrix, scaled in zip(present_values, survival.at_levels(wanted.mortality_factors), strict=True):
                matrix += scaled.present_value(amount)
        else:
            cells = cohort.cells
            outputs = [cell.projector(cell.policies, block.paths, cohort.steps, weights=applied) for cell in cells]
        for cell, out in zip(cells, outputs, strict=True):
            values[cell.positions] += sum_by_group(out.values, block.groups)[:, weights.order]

    found = BlockSums(policies=PolicySums.of_sets(values, len(wanted.policies)))
    return found + flows.sums(present_values) if flows else found
