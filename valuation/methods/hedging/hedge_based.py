"""The price of the book's mean-variance hedge, plus π of what it leaves: Dhaene et al., Definition 15.

With Y the instruments' payoffs and M = E YYᵀ, the hedge is θ = M⁻¹ E[Y PV]. So if ω allocates π over the
residual, the value is linear in PV, with the weights ω + Y M⁻¹ (prices − Σ ω Y) / scenarios.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.faults import InputError, printable
from scenarios.base.settings import Array
from scenarios.base.variables import dataset
from scenarios.market.source import Measure
from valuation.chances.weights import Weights
from valuation.claims.hedgers import refuse_arbitrage
from valuation.engine.block import mortality_in
from valuation.engine.market_first import MarketFirst
from valuation.estimates.estimate import PROBABILITIES, Estimate
from valuation.estimates.estimator import OnMatrix
from valuation.estimates.formula import BEST_ESTIMATE, Formula
from valuation.estimates.sample import Sample
from valuation.methods.description import (
    Description,
    Measured,
    Sentence,
    Table,
    chart_of_quantiles,
    measured,
)
from valuation.methods.hedging.errors import figures_with_errors, independent_draws, weights_for_errors
from valuation.methods.hedging.fit import Fit
from valuation.methods.hedging.instruments import AnyInstrument, Cash, Instrument
from valuation.methods.method import Method, tail_warnings
from valuation.model import Model
from valuation.principles import AnyPrinciple, Principle, equal_weights

MOST_PAIRS = 1 << 23  # of scenarios: a principle needs the whole residual at once
SCENARIOS_PER_INSTRUMENT = 20


def _halves(size: int) -> list[Array]:
    return [np.arange(size) % 2 == half for half in range(min(size, 2))]


@dataclass(frozen=True)
class Hedged(OnMatrix):
    principle: Principle
    instruments: tuple[Instrument, ...]

    def _fit(self, sample: Sample) -> Fit:
        model = sample.model
        rows = range(sample.rows)
        market = sample.scenarios.isel(financial=slice(rows.start, rows.stop))
        mortalities = mortality_in(model, market)
        payoffs = [instrument.payoff(model, market, mortalities) for instrument in self.instruments]
        prices = np.array([instrument.cost(model) for instrument in self.instruments])
        fit = Fit(sample.read(rows), payoffs, prices)
        try:
            refuse_arbitrage(fit.second_moments, fit.prices)
        except ValueError as error:
            labels = "; ".join(f"{k}: {printable(each.label)}" for k, each in enumerate(self.instruments, 1))
            raise InputError(f"the instruments of a hedge_based valuation ({labels}): {error}") from None
        return fit

    def reduce(self, sample: Sample) -> Estimate:
        fit = self._fit(sample)
        value = fit.value(self.principle)
        outcomes = fit.residual.ravel()
        shape = fit.residual.shape
        allocation = (self.principle.allocation(outcomes, equal_weights(outcomes)) * outcomes.size).reshape(shape)
        repricing = fit.repricing(allocation)
        weights = allocation + repricing

        on_principle = self.principle.influence(outcomes, independent_draws(sample.model)).reshape(shape)
        influence = on_principle + repricing * fit.residual
        for_errors = weights_for_errors(fit, on_principle, sample) if sample.groups > 1 else weights
        quarters = (fit.part(rows, columns) for rows in _halves(sample.rows) for columns in _halves(sample.columns))
        details = dataset(
            instrument=np.array([instrument.label for instrument in self.instruments], object),
            probability=PROBABILITIES,
            instrument_price=fit.prices,
            **figures_with_errors(fit, sample),
        )
        return Estimate(
            value,
            by_financial=influence.mean(axis=1),
            by_actuarial=influence.mean(axis=0),
            bias=float(np.mean([quarter.value(self.principle) for quarter in quarters])) - value,
            details=details,
            weights=Weights(weights / sample.columns, for_errors / sample.columns),
        )

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Weights:
        assert estimate.weights and estimate.weights.for_error is not None
        block = slice(rows.start, rows.stop)
        return Weights(estimate.weights.for_value[block], estimate.weights.for_error[block])


def _check_instruments(instruments: list[Instrument], model: Model) -> None:
    labels = [instrument.label for instrument in instruments]
    for instrument in instruments:
        try:
            instrument.cost(model)
            if getattr(instrument, "price", None) and model.stressed & instrument.moves_with:
                raise ValueError("its price is given, and is not known under this stress.")
            if labels.count(instrument.label) > 1:
                raise ValueError("it is listed twice. Remove one.")
        except ValueError as error:
            raise ValueError(f"instrument {printable(instrument.label)}: {error}") from None
    least = SCENARIOS_PER_INSTRUMENT * len(instruments)
    if model.market_is_random and model.financial < least:
        raise ValueError(f"{len(instruments)} instruments would fit noise. Raise grid.financial to {least} or more.")


class HedgeBased(Method):
    fits_by_group: ClassVar[bool] = True
    most_pairs: ClassVar[int] = MOST_PAIRS

    principle: AnyPrinciple = Field(
        description="This principle values what the hedge leaves.",
        examples=[{"type": "standard_deviation", "beta": 0.5}],
    )
    instruments: tuple[AnyInstrument, ...] = Field(
        description="The hedge may hold these instruments, and cash. A name alone stands for that fund.",
        examples=[["equity", {"type": "zero_coupon_bond", "maturity": 10}]],
    )

    def formula(self, model: Model) -> Formula:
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
        _check_instruments(instruments, model)
        hedged = Hedged(MarketFirst.under(Measure.REAL, model), self.principle, tuple(instruments))
        warnings = tail_warnings(self.principle, independent_draws(model), "grid.financial and grid.actuarial")
        return Formula(value={hedged: 1.0}, best_estimate=BEST_ESTIMATE, warnings=warnings)

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        rows: list[list[str | Measured]] = []
        for position, label in enumerate(details["instrument"].values):
            price = float(details["instrument_price"][position])
            rows.append([label, measured(details, "hedge", position), f"{price:.6f}"])
        totals = measured(details, "hedge_price"), measured(details, "variance_removed").in_percent()
        return Description(
            "Hedge",
            headline=[
                Table([f"hedge of {name}", "units", "unit price"], rows),
                Sentence("That hedge costs {}, and removes {} of the variance.", totals),
            ],
            in_report=[
                chart_of_quantiles(details, "residual", "What the hedge leaves"),
            ],
        )
