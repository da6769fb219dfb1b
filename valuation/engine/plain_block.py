"""A block in which each cohort's amounts meet its survival, with the market drawn first."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.market.source import Measure
from scenarios.sampling.groups import sum_by_group
from valuation.engine.block import Block, CohortCells, by_cohort, death_keys, policy_sums
from valuation.engine.cells import Cell
from valuation.engine.certain import CertainAmounts
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.sums import BlockSums, BookSums
from valuation.engine.world import World
from valuation.chances import sampled_deaths
from valuation.chances.survival import Mortalities, Survival
from valuation.chances.weights import BlockWeights, Weights
from valuation.model import Model
from valuation.kernels.arrays import Outputs, Paths, SurvivalWeights
from valuation.kernels.cash_flows import add_cash_flows
from valuation.kernels.padding import zeros
from valuation.kernels.projector import NO_WEIGHTS, CertainOutputs, Detail

_NO_ROWS = np.zeros((0, 0))
_NO_SETS = np.zeros((0, 0, 0))


def markets_and_mortality(model: Model, scenarios: xr.Dataset, rows: range) -> tuple[xr.Dataset, Mortalities]:
    """A block of markets, and mortality given each of them."""
    market = scenarios.isel(financial=slice(rows.start, rows.stop))
    own_shocks = market["mortality_shock"].values if "mortality_shock" in market else None
    return market, model.mortalities(own_shocks, market["market_shock"].values if model.is_correlated else None)


def posts_segments(model: Model, world: World) -> bool:
    """Only the gross base run has cash flows by segment."""
    return bool(model.segments) and world.name == Measure.PRICING.value and not (model.stressed or model.is_net)


class _BookTotals:
    """The book's present values and cash flows, as cohorts are added. Level 0 is the run's own mortality."""

    def __init__(self, block: "PlainBlock", paths: Paths, mean: Weights, weights: BlockWeights) -> None:
        model = block.model
        self.weights, self.groups, self.factors = weights, block.groups, block.mortality_factors
        self.paid_by: Detail = "scenario" if weights.scenario_sets else "group"
        self.present_values = np.zeros((1 + len(self.factors), weights.scenarios, model.actuarial))
        self.cash = np.zeros((2, 2, model.kinds, model.timeline.steps + 1, self.groups))
        controls = np.ones((len(weights.sets), weights.scenarios)) if weights.factors is None else weights.factors
        self.certain = CertainAmounts(paths, model.actuarial, controls, model.kinds)
        # Certain amounts meet the control variates only at the end.
        for_error = mean.for_value if weights.is_paired and mean.for_error is None else mean.for_error
        self._without_controls = BlockWeights([Weights(mean.for_value, for_error)], block.size)
        self.segments = SegmentFlows(model, block.book, block.groups) if posts_segments(model, block.world) else None

    def in_order(self, cell: Cell) -> Cell:
        return self.segments.in_order(cell) if self.segments and cell.projector.by_scenario else cell

    def project(self, cell: Cell, expected: SurvivalWeights, project: Callable[..., Outputs]) -> Outputs:
        return (
            self.segments.project(cell, expected, project)
            if self.segments and cell.projector.by_scenario
            else project()
        )

    def add_projected(self, survival: Survival, expected: SurvivalWeights, outputs: Sequence[Outputs]) -> None:
        amount = reduce(add, (out.amount for out in outputs))
        for level, scaled in enumerate(survival.at_levels(self.factors)):
            self.present_values[level] += scaled.present_value(amount)
        self.add_cash(expected, reduce(add, (out.paid for out in outputs)))

    def add_cash(self, expected: SurvivalWeights, paid: Floats) -> None:
        sets = [*expected.by_scenario, *expected.by_group]
        for cash, alive in zip(self.cash, sets, strict=False):
            add_cash_flows(cash, paid, alive)

    def add_certain(self, survival: Survival, expected: SurvivalWeights, outputs: CertainOutputs) -> None:
        for level, scaled in enumerate(survival.at_levels(self.factors)):
            self.certain.add_amounts(level, outputs.totals, scaled.alive)
        self.add_certain_cash(survival, expected, outputs.paid)

    def add_certain_cash(self, survival: Survival, expected: SurvivalWeights, paid: Floats) -> None:
        """`paid` is [step, kind]."""
        if self.weights.scenario_sets:
            expected = survival.weighted(self._without_controls)
        self.certain.add_payments(paid, expected.by_group)

    def sums(self, rows: int) -> BookSums:
        if len(self.weights.sets) == 1:  # which stands for the error's too
            self.cash[1] = self.cash[0]
        self.certain.add_cash(self.cash)
        for level, matrix in enumerate(self.present_values):
            matrix += self.certain.present_value(level)
        rescaled = self.present_values[1:, :rows] if self.factors else None
        return BookSums(self.present_values[0, :rows], self.cash, rescaled, self.certain.by_time())


@dataclass(frozen=True, eq=False)
class PlainBlock(Block):
    mortality_factors: Sequence[float] = ()  # each gives present values of its own, from the same amounts
    first_markets: Array | None = None  # by policy: where among the rows its bundle starts, if it has one

    @property
    def size(self) -> int:
        """The scenarios that each policy meets."""
        return len(self.rows) if self.first_markets is None else self.model.financial

    def _cohorts(self) -> Iterator[CohortCells]:
        for cohort in by_cohort(self.model, self.book):
            if self.first_markets is not None:
                cohort = cohort._replace(cells=[cell.in_bundles(self.first_markets) for cell in cohort.cells])
            yield cohort

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        model = self.model
        market, mortalities = markets_and_mortality(model, self.scenarios, self.rows)
        paths = model.kernel_paths(market)._replace(scenarios=self.size)
        controls = market["control_weight"].values if "control_weight" in market else None

        def in_block(weights: Sequence[Weights]) -> BlockWeights:
            return BlockWeights(weights, self.size, by_scenario=model.is_correlated, controls=controls)

        book = _BookTotals(self, paths, mean, in_block([mean])) if mean else None
        weights = in_block(for_policies)
        values = np.zeros((len(self.book), len(weights.sets), self.groups))
        project = self._with_sampled_deaths if model.samples_deaths else self._with_expected_deaths
        project(paths, mortalities, weights, book, values)
        policies = policy_sums(values, for_policies)
        if not book:
            return BlockSums(None, policies)
        return BlockSums(book.sums(self.size), policies, book.segments.sums if book.segments else None)

    def _with_expected_deaths(
        self, paths: Paths, mortalities: Mortalities, weights: BlockWeights, book: _BookTotals | None, values: Floats
    ) -> None:
        certain = book.certain if book else CertainAmounts(paths, 0, np.zeros((0, weights.scenarios)), 0)
        # Only the sets for errors need their sums by group.
        sets_for_values = weights.order[::2] if weights.is_paired else weights.order[:0]
        paid_by = book.paid_by if book else None
        for cohort in self._cohorts():
            survival = cohort.survival(mortalities)
            expected = applied = survival.weighted(weights)
            if book and not weights.sets:
                expected = survival.weighted(book.weights)
            projected = []
            for cell in map(book.in_order, cohort.cells) if book else cohort.cells:
                outputs: Outputs | CertainOutputs
                if cell.projector.by_scenario or self.model.is_correlated:
                    project = partial(
                        cell.projector, cell.policies, paths, cohort.steps, paid_by=paid_by, weights=applied
                    )
                    outputs = book.project(cell, expected, project) if book else project()
                    projected.append(outputs)
                else:
                    outputs = certain.project(cell, applied, cohort.steps, sets_for_values)
                    if book:
                        book.add_certain(survival, expected, outputs)
                values[cell.positions] += sum_by_group(outputs.values, self.groups)[:, weights.order]
            if book and projected:
                book.add_projected(survival, expected, projected)

    def _with_sampled_deaths(
        self, paths: Paths, mortalities: Mortalities, weights: BlockWeights, book: _BookTotals | None, values: Floats
    ) -> None:
        model = self.model
        keys = death_keys(self.model, self.world, self.book)
        if_all_survive = zeros(weights.scenarios)
        change = zeros(model.actuarial if book else 0, weights.scenarios)
        paid_by = book.paid_by if book else None
        for cohort in self._cohorts():
            survival = cohort.survival(mortalities)
            bounds = survival.bounds(model.actuarial, self.size)
            paid = None
            expected = survival.weighted(book.weights) if book else NO_WEIGHTS
            for cell in cohort.cells:
                is_certain = not (cell.projector.by_scenario or model.is_correlated)
                if book and is_certain:
                    book.add_certain_cash(survival, expected, cell.projector.total_paid(cell.policies, cohort.steps).T)
                detail = None if is_certain else paid_by
                for batch in cell.batches():
                    project = partial(batch.projector, batch.policies, paths, cohort.steps, paid_by=detail, trace=True)
                    out = book.project(batch, expected, project) if book else project()
                    by_scenario = _less_deaths(
                        batch, keys[batch.positions], out.trace, survival, bounds, (if_all_survive, change), weights
                    )
                    values[batch.positions] = sum_by_group(by_scenario, self.groups)
                    if detail:
                        paid = out.paid if paid is None else paid + out.paid
                    del out  # so that the next trace takes its memory, and no new pages
            if book and paid is not None:
                book.add_cash(expected, paid)
        if book:
            book.present_values[0] += (if_all_survive + change).T


def _less_deaths(
    batch: Cell,
    keys: Array,
    trace: Floats,
    survival: Survival,
    bounds: Floats,
    book: tuple[Floats, Floats],
    weights: BlockWeights,
) -> Floats:
    """Starts from everyone surviving, and takes off what each death removes.

    It adds to the `book`'s value if all survive [financial], and to the change in that [actuarial, financial]. It gives
    the policies' values [policy, set, financial].
    """
    if_all_survive, change = book
    sampled_deaths.to_tails(trace)
    if_all_survive += trace[:, 0].sum(axis=0)
    values = zeros(len(trace), len(weights.sets), weights.scenarios)
    if weights.sets:
        values[:] = trace[:, :1] * weights.totals_by_scenario
    sampled_deaths.remove_deaths(
        keys,
        batch.policies.lives,
        batch.policies.steps,
        trace,
        bounds,
        survival.own,
        _NO_ROWS if survival.market is None else survival.market,
        survival.is_additive,
        change,
        weights.in_full if weights.sets else _NO_SETS,
        values,
    )
    return values
