"""The price of the book's mean-variance hedge, plus π of what it leaves: Dhaene et al., Definition 15.

With Y the instruments' payoffs and M = E YYᵀ, the hedge is θ = M⁻¹ E[Y PV]. So if ω allocates π over the
residual, the value is linear in PV, with the weights ω + Y M⁻¹ (prices − Σ ω Y) / scenarios.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr

from scenarios.base.faults import InputError, printable
from scenarios.base.settings import Array, Floats
from scenarios.base.variables import dataset
from scenarios.market.economy import Measure
from valuation.claims.hedgers import refuse_arbitrage
from valuation.cube import Pair
from valuation.estimates.quantiles import density_at
from valuation.instruments import AnyInstrument, Cash
from valuation.market_first import market_first
from valuation.methods.best_estimate import mean_in
from valuation.methods.method import (
    PROBABILITIES,
    Estimate,
    Method,
    Operator,
    Reading,
    Recipe,
    Sample,
    tail_warnings,
    with_jackknife_errors,
)
from valuation.model import Model, World
from valuation.principles import AnyPrinciple, Principle, equal_weights

MOST_PAIRS = 1 << 23  # of scenarios: a principle needs the whole residual at once


@dataclass(frozen=True)
class _Fit:
    """The hedge on a set of scenarios. Arrays are [financial, actuarial], or broadcast to it."""

    claim: Floats
    payoffs: list[Floats]
    prices: Floats

    def part(self, rows: Array, columns: Array) -> "_Fit":
        claim, *payoffs = (x[rows][:, columns] if x.shape[1] > 1 else x[rows] for x in (self.claim, *self.payoffs))
        return _Fit(claim, payoffs, self.prices)

    def moments(self, x: Floats) -> Floats:
        """E[Y x]"""
        by_row = x.mean(axis=1, keepdims=True)
        return np.array([np.mean(y * (x if y.shape[1] > 1 else by_row)) for y in self.payoffs])

    @cached_property
    def second_moments(self) -> Floats:
        return np.array([self.moments(y) for y in self.payoffs])

    def solve(self, moments: Floats) -> Floats:
        sizes = np.sqrt(np.diag(self.second_moments)) + 1e-150
        return (
            np.linalg.pinv(self.second_moments / np.outer(sizes, sizes), 1e-13, hermitian=True)
            @ (moments / sizes)
            / sizes
        )

    def pays(self, holdings: Floats) -> Floats:
        return sum((units * y for units, y in zip(holdings, self.payoffs, strict=True)), np.zeros((1, 1)))

    @cached_property
    def hedge(self) -> Floats:
        first = self.solve(self.moments(self.claim))
        return first + self.solve(self.moments(self.claim - self.pays(first)))  # wins back the digits that M loses

    @cached_property
    def residual(self) -> Floats:
        return self.claim - self.pays(self.hedge)

    def value(self, principle: Principle) -> float:
        flat = self.residual.ravel()
        return float(self.hedge @ self.prices + principle.value(flat, equal_weights(flat)))

    def repricing(self, omega: Floats) -> Floats:
        """The holdings whose payoff, added to these weights, makes them price every instrument."""
        return self.solve(self.prices - self.moments(omega))

    def figures(self) -> dict[str, Floats]:
        variance = self.claim.var()
        return {
            "hedge": self.hedge,
            "hedge_price": self.hedge @ self.prices,
            "variance_removed": 1 - self.residual.var() / variance
            if variance > (1e-13 * self.claim.mean()) ** 2
            else np.array(0.0),
        }


def _residual_quantiles(fit: _Fit, hedges: Floats, groups: int, model: Model) -> dict[str, Floats]:
    """With errors by a jackknife that is made linear, since a quantile would jump from one replica to the next.

    Replica g leaves out group g of the rows, and of the columns if rows share them. `hedges` has its holdings.
    """
    ordered = np.sort(fit.residual, axis=None)
    quantiles = np.quantile(ordered, PROBABILITIES)
    if groups == 1:
        return with_jackknife_errors({"residual": quantiles}, [])
    rows, columns = (np.arange(size) % groups != np.arange(groups)[:, None] for size in fit.residual.shape)
    columns |= not model.shares_columns
    moves = []
    for probability, quantile in zip(PROBABILITIES, quantiles, strict=True):
        share_below = (
            np.sum(rows @ (fit.residual <= quantile).astype(float) * columns, axis=1)
            / rows.sum(axis=1)
            / columns.sum(axis=1)
        )
        margin = min(probability, 1 - probability) / 2
        low, high = ordered[(np.array([probability - margin, probability + margin]) * len(ordered)).astype(int)]
        near = (low <= fit.residual) & (fit.residual <= high)
        payoffs_there = [np.broadcast_to(payoff, near.shape)[near].mean() for payoff in fit.payoffs]
        density = density_at(ordered, probability, independent_draws(model))
        moves.append(-share_below / density - hedges @ payoffs_there)
    return with_jackknife_errors({"residual": quantiles}, [{"residual": replica} for replica in np.transpose(moves)])


def _pseudo_weights(fit: _Fit, influence: Floats, groups: int, shared: bool) -> Floats:
    """Weights that share each scenario's influence on π among policies as they share its residual.

    Each group's weights price the instruments exactly, so what the hedge removes adds nothing to an error.
    """
    rows, columns = (np.arange(size) for size in influence.shape)
    centre = np.unravel_index(np.argmin(np.abs(fit.residual)), influence.shape)
    run = fit.residual - fit.residual[centre]
    weights = np.divide(influence - influence[centre], run, out=np.ones_like(run), where=np.abs(run) > 1e-6 * run.std())
    for group in range(groups):
        members = (columns % groups == group) | (not shared)
        own, part = weights[group::groups], fit.part(rows % groups == group, columns >= 0)
        own *= members / members.mean()
        own += part.pays(part.repricing(own))
    return weights


class Hedged(Operator):
    principle: AnyPrinciple
    instruments: tuple[AnyInstrument, ...]

    def _fit(self, sample: Sample) -> _Fit:
        model, rows = sample.model, range(sample.shape[0])
        market, mortalities = market_first(model, sample.scenarios, rows)
        payoffs = [instrument.payoff(model, market, mortalities) for instrument in self.instruments]
        fit = _Fit(sample.read(rows), payoffs, np.array([instrument.cost(model) for instrument in self.instruments]))
        try:
            refuse_arbitrage(fit.second_moments, fit.prices)
        except ValueError as error:
            labels = "; ".join(
                f"{k}: {printable(instrument.label)}" for k, instrument in enumerate(self.instruments, 1)
            )
            raise InputError(f"the instruments of a hedge_based valuation ({labels}): {error}") from None
        return fit

    def estimate(self, sample: Sample) -> Estimate:
        fit, (rows, columns) = self._fit(sample), (np.arange(size) for size in sample.shape)
        flat = fit.residual.ravel()
        omega = (self.principle.allocation(flat, equal_weights(flat)) * flat.size).reshape(sample.shape)
        tilt = fit.pays(fit.repricing(omega))
        weights = omega + tilt
        loading = self.principle.influence(flat, independent_draws(sample.model)).reshape(sample.shape)
        influence = loading + tilt * fit.residual
        pseudo = (
            _pseudo_weights(fit, loading, sample.groups, sample.model.shares_columns) if sample.groups > 1 else weights
        )
        replicas = [
            fit.part(
                rows % sample.groups != group, (columns % sample.groups != group) | (not sample.model.shares_columns)
            ).figures()
            for group in range(sample.groups if sample.groups > 1 else 0)
        ]

        value = fit.value(self.principle)
        halves = [[axis % 2 == half for half in range(min(len(axis), 2))] for axis in (rows, columns)]
        bias = np.mean([fit.part(some, more).value(self.principle) for some in halves[0] for more in halves[1]]) - value
        pair = weights / len(columns), pseudo / len(columns)
        return Estimate(
            value, influence.mean(axis=1), influence.mean(axis=0), bias, pair, self._details(fit, replicas, sample)
        )

    def _details(self, fit: _Fit, replicas: list[dict[str, Floats]], sample: Sample) -> xr.Dataset:
        found = with_jackknife_errors(fit.figures(), replicas)
        hedges = np.array([replica["hedge"] for replica in replicas])
        found |= _residual_quantiles(fit, hedges, sample.groups, sample.model)
        labels = np.array([instrument.label for instrument in self.instruments], object)
        return dataset(instrument=labels, probability=PROBABILITIES, instrument_price=fit.prices, **found)

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        return estimate.state[0][rows.start : rows.stop], estimate.state[1][rows.start : rows.stop]


def independent_draws(model: Model) -> int:
    """The matrix's entries are not independent: its tail rests on as few draws as its shorter random side."""
    return min([model.financial] * model.market_is_random + [model.actuarial] * model.shares_columns, default=1)


class HedgeBased(Method):
    fits_by_group: ClassVar[bool] = True
    most_pairs: ClassVar[int] = MOST_PAIRS

    principle: AnyPrinciple
    instruments: tuple[AnyInstrument, ...]

    def recipe(self, model: Model) -> Recipe:
        if model.financial * model.actuarial > MOST_PAIRS:
            raise ValueError(
                f"a hedge takes at most {MOST_PAIRS:,} pairs of scenarios. Lower grid.financial or grid.actuarial."
            )
        if model.has_controls or model.is_quasi:
            key = "control_variates" if model.has_controls else "sampling"
            raise ValueError(
                f"a hedge is a control variate already, and its errors need plain scenarios. Remove grid.{key}."
            )
        instruments = [Cash(type="cash"), *(entry for entry in self.instruments if not isinstance(entry, Cash))]
        labels = [instrument.label for instrument in instruments]
        for instrument, label in zip(instruments, labels, strict=True):
            try:
                instrument.cost(model)
                if getattr(instrument, "price", None) and model.stressed & instrument.moves_with:
                    raise ValueError("its price is given, and is not known under this stress.")
                if labels.count(label) > 1:
                    raise ValueError("it is listed twice. Remove one.")
            except ValueError as error:
                raise ValueError(f"instrument {printable(label)}: {error}") from None
        warnings = tail_warnings(self.principle, independent_draws(model), "grid.financial and grid.actuarial")
        if model.market_is_random and model.financial < 20 * len(instruments):
            raise ValueError(
                f"{len(instruments)} instruments would fit noise. Raise grid.financial to {20 * len(instruments)} "
                "or more."
            )
        reading = Reading(model.world(Measure.REAL), Hedged(principle=self.principle, instruments=tuple(instruments)))
        return Recipe(mean_in(World()), {reading: 1.0}, warnings)
