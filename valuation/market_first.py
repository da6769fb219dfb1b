"""A block of policies in a block of markets, with mortality drawn given each market."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.cube import Block, Pair, Run, Sums, policy_sums, weight_sets
from valuation.model import Model
from valuation.projection import deaths
from valuation.projection.arrays import KINDS, Outputs, Paths
from valuation.projection.certain import CertainAmounts
from valuation.projection.projector import cash_flows, fold, pad, padded, zeros
from valuation.projection.registers import WIDTH
from valuation.projection.survival import Mortalities, Survival, Weights

_NO_ROWS, _NO_SETS = np.zeros((0, 0)), np.zeros((0, 0, 0))


def market_first(model: Model, scenarios: xr.Dataset, rows: range) -> tuple[xr.Dataset, Mortalities]:
    """A block of markets, and mortality given each of them."""
    market = scenarios.isel(financial=slice(rows.start, rows.stop))
    own = model.dependence.unexplained * market["mortality_shock"].values if "mortality_shock" in market else None
    if own is not None and model.shift:
        own[0] += model.dependence.unexplained * model.shift.prices[0] * model.timeline.length**0.5
    explained = market["market_shock"].values if model.is_correlated else None
    return market, Mortalities(model.bases, own, explained, model.shift.mortality if model.shift else 1.0)


class _BookSums:
    """The book's present values and cash flows, as cohorts are added. Level 0 is the run's own mortality."""

    def __init__(self, model: Model, paths: Paths, weights: Weights, groups: int, factors: Sequence[float]) -> None:
        self.weights, self.groups, self.factors = weights, groups, factors
        self.present_values = np.zeros((1 + len(factors), weights.width, model.actuarial))
        self.cash = np.zeros((2, 2, KINDS, model.timeline.steps + 1, groups))
        self.paid_lanes = weights.width if weights.fine else WIDTH
        by_scenario = np.ones((len(weights.sets), weights.width)) if weights.factors is None else weights.factors
        self.certain = CertainAmounts(paths, model.actuarial, by_scenario)

    def _levels(self, survival: Survival) -> Iterator[tuple[int, Survival]]:
        return enumerate([survival, *(survival.scaled(factor) for factor in self.factors)])

    def add_amounts(self, survival: Survival, outputs: Sequence[Outputs]) -> None:
        amount = sum((out.amount for out in outputs[1:]), outputs[0].amount)
        for level, each in self._levels(survival):
            self.present_values[level] += each.present_value(amount)

    def add_cash(self, expected: tuple[Floats, Floats], paid: Floats) -> None:
        flows = [cash_flows(paid, alive, self.groups) for alive in (*expected[0], *expected[1])]
        self.cash[..., : paid.shape[2] + 1, :] += flows

    def add_certain(self, survival: Survival, by_lane: Floats, total: Floats, paid: Floats) -> None:
        for level, each in self._levels(survival):
            self.certain.add_amounts(level, total, each.alive)
        self.certain.add_payments(paid, by_lane)

    def into(self, sums: Sums, rows: int) -> None:
        self.certain.add_cash(self.cash)
        for level, matrix in enumerate(self.present_values):
            matrix += self.certain.present_value(level)
        sums.present_value, sums.cash = self.present_values[0, :rows], self.cash
        sums.rescaled = self.present_values[1:, :rows] if self.factors else None


class MarketFirst(Block):
    mortality_factors: Sequence[float] = ()  # each gives present values of its own, from the same amounts

    def _weights(self, pairs: Sequence[Pair], market: xr.Dataset) -> Weights:
        """Control variates weigh a figure and its error differently, so with them no set stands for both."""
        has_controls = "control_weight" in market and bool(pairs)
        sets = [rows for pair in pairs for rows in pair] if has_controls else weight_sets(pairs)
        factors = np.tile(pad(market["control_weight"].values), (len(pairs), 1)) if has_controls else None
        return Weights(sets, padded(len(self.rows)), self.model.is_correlated, factors, len(sets) > len(pairs))

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        model, (market, mortalities) = self.model, market_first(self.model, self.scenarios, self.rows)
        paths, weights = model.kernel_paths(market), self._weights(pairs, market)
        book = mean and _BookSums(model, paths, self._weights([mean], market), self.groups, self.mortality_factors)
        values = np.zeros((len(self.book), len(weights.sets), self.groups))
        if model.samples_deaths:
            self._project_sampled(paths, mortalities, weights, book, values)
        else:
            self._project_expected(paths, mortalities, weights, book, values, len(pairs) == 1 and pairs[0] is mean)
        sums = policy_sums(values, pairs)
        if book:
            book.into(sums, len(self.rows))
        return sums

    def _project_expected(
        self,
        paths: Paths,
        mortalities: Mortalities,
        weights: Weights,
        book: _BookSums | None,
        values: Floats,
        is_shared: bool,
    ) -> None:
        """With `is_shared`, the policies' weights are those of the book's expectation."""
        certain = book.certain if book else CertainAmounts(paths, 0, np.zeros((0, weights.width)))
        summed = weights.order[::2] if weights.is_paired else weights.order[:0]  # only errors need groups
        plain = book and Weights(book.weights.sets, weights.width, False)
        for _, survival, runs in self.cohorts(mortalities):
            steps, outputs = len(survival.own), []
            applied = survival.weighted(weights) if weights.sets else (_NO_SETS, _NO_SETS)
            expected = applied if is_shared or not book else survival.weighted(book.weights)
            for run in runs:
                if run.projector.contract.follows_market() or self.model.is_correlated:
                    lanes = book.paid_lanes if book else 0
                    outputs.append(
                        run.projector(run.policies, paths, steps, paid_lanes=lanes, fine=applied[0], coarse=applied[1])
                    )
                    by_lane = outputs[-1].values
                else:
                    by_lane, total, paid = certain.values(run.projector, run.policies, *applied, steps, summed)
                    if book and plain:
                        book.add_certain(
                            survival, (survival.weighted(plain) if book.weights.fine else expected)[1], total, paid
                        )
                values[run.positions] = fold(by_lane, self.groups)[:, weights.order]
            if book and outputs:
                book.add_amounts(survival, outputs)
                book.add_cash(expected, sum((out.paid for out in outputs[1:]), outputs[0].paid))

    def _project_sampled(
        self, paths: Paths, mortalities: Mortalities, weights: Weights, book: _BookSums | None, values: Floats
    ) -> None:
        by_scenario = zeros(self.model.actuarial * bool(book), weights.width)
        for _, survival, runs in self.cohorts(mortalities):
            steps, bounds, paid = len(survival.own), survival.bounds(self.model.actuarial, len(self.rows)), None
            for run in (batch for whole in runs for batch in whole.batches()):
                out = run.projector(run.policies, paths, steps, paid_lanes=book.paid_lanes if book else 0, trace=True)
                values[run.positions] = self._remove_deaths(run, out.trace, survival, bounds, by_scenario, weights)
                paid = out.paid if paid is None else paid + out.paid
                del out  # so that the next trace takes its memory, and no new pages
            if book and paid is not None:
                book.add_cash(survival.weighted(book.weights), paid)
        if book:
            book.present_values[0] += by_scenario.T

    def _remove_deaths(
        self, run: Run, tails: Floats, survival: Survival, bounds: Floats, present_value: Floats, weights: Weights
    ) -> Floats:
        """Start from everyone surviving, and take off what each death removes. Gives the policies' values."""
        deaths.to_tails(tails)
        present_value += tails[:, 0].sum(axis=0)
        values = zeros(len(tails), len(weights.sets), weights.width)
        if weights.sets:
            values[:] = tails[:, :1] * weights.by_scenario
        deaths.remove_deaths(
            self.keys[run.positions],
            run.policies.lives,
            run.policies.steps,
            tails,
            bounds,
            survival.own,
            _NO_ROWS if survival.market is None else survival.market,
            survival.is_additive,
            present_value,
            weights.in_full if weights.sets else _NO_SETS,
            values,
        )
        return fold(values, self.groups)
