"""Hull-White rates and lognormal funds, exact at the steps, and their tie to mortality.

With x the Hull-White deviation of the short rate, the deflator is P(0, t) exp(−∫x − Var ∫x / 2), and a
deflated fund is exp(σW − σ²t / 2). Every logarithm is a fixed part plus a linear response to the shocks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Self

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.settings import Floats, NonNegative, Number, Settings
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from scenarios.market.source import Backdrop, Measure, ScenarioSource, moved_volatility
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.dependence import RATES, Dependence
from scenarios.sampling.gaussian import MODES, integral_moment, running_total, step_integrals
from scenarios.sampling.random_numbers import Draws
from scenarios.sampling.sobol import with_sobol_bridge

ContinuousRate = Annotated[Number, Field(ge=-1, le=5)]


class Fund(Settings):
    volatility: Annotated[NonNegative, Field(le=5)]
    drift: ContinuousRate | None = None  # in the real world; default: the short rate


class HullWhite(Settings):
    mean_reversion: Annotated[NonNegative, Field(le=10)]
    volatility: Annotated[NonNegative, Field(le=1)]


@dataclass(frozen=True)
class Lognormal(ScenarioSource):
    title: ClassVar[str] = "our own rates and funds"

    hull_white: HullWhite | None
    funds: dict[str, Fund]

    @property
    def fund_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.funds))

    @property
    def drivers(self) -> tuple[str, ...]:
        """Sorted, so that the run file's order changes nothing."""
        return (RATES, *self.fund_names) if self.hull_white else self.fund_names

    @property
    def has_drifts(self) -> bool:
        return any(fund.drift is not None for fund in self.funds.values())

    def is_random(self, funds_matter: bool) -> bool:
        if self.hull_white and self.hull_white.volatility:
            return True
        return funds_matter and any(fund.volatility for fund in self.funds.values())

    def economy(self, backdrop: Backdrop) -> "Economy":
        assert backdrop.curve
        return Economy(self, backdrop.curve, backdrop.dependence, backdrop.timeline)

    def paths(self, backdrop: Backdrop, draws: Draws, scenarios: range, measure: Measure) -> xr.Dataset:
        return self.economy(backdrop).paths(draws, scenarios, measure)

    def with_volatilities(self, changes: Mapping[str, float]) -> Self:
        rates = self.hull_white
        if changes.get(RATES):
            if not rates:
                raise ValueError("volatility.rates: rates are not random. Add market.hull_white, or remove this.")
            rates = rates.model_copy(update={"volatility": moved_volatility(RATES, rates.volatility, changes[RATES])})
        funds = {
            name: fund.model_copy(update={"volatility": moved_volatility(name, fund.volatility, changes[name])})
            for name, fund in self.funds.items()
        }
        return replace(self, hull_white=rates, funds=funds)


@dataclass(frozen=True)
class Economy:
    """The model on one curve and timeline."""

    market: Lognormal
    curve: Curve
    dependence: Dependence
    timeline: Timeline

    def shocks(self, draws: Draws, scenarios: range) -> Floats:
        """Correlated normals [driver, mode, step, scenario]."""
        drivers, steps = self.market.drivers, self.timeline.to_year_end().steps
        shocks = np.zeros((len(drivers), MODES, steps, len(scenarios)))
        for k, name in enumerate(drivers):
            for mode in range(MODES if name == RATES or self.dependence.couples_mortality else 1):
                normals = draws.normals(f"{name}:{mode}", steps, scenarios)
                if draws.is_quasi and not mode:
                    normals = with_sobol_bridge(normals, draws.key("sobol"), k, len(drivers), scenarios)
                for driver in np.flatnonzero(self.dependence.factor[:-1, k]):
                    shocks[driver, mode] += self.dependence.factor[driver, k] * normals
        return shocks

    def _response(self, shocks: Floats) -> tuple[Floats, Floats]:
        """The random parts of the log deflator [time, scenario] and of each log deflated fund."""
        _, _, steps, size = shocks.shape
        length, rates = self.timeline.length, self.market.hull_white
        deflator = np.zeros((steps + 1, size))
        if rates:
            deflator = -rates.volatility * running_total(step_integrals(-rates.mean_reversion, length, shocks[0]))
        funds = np.empty((len(self.market.funds), steps + 1, size))
        for k, name in enumerate(self.market.fund_names):
            increments = shocks[self.market.drivers.index(name), 0]
            funds[k] = self.market.funds[name].volatility * np.sqrt(length) * running_total(increments)
        return deflator, funds

    def _logs(self, shocks: Floats, measure: Measure) -> tuple[Floats, Floats]:
        timeline, rates = self.timeline.to_year_end(), self.market.hull_white
        deflator, funds = self._response(shocks)
        deflator += np.log(self.curve.discount(timeline.times))[:, None]
        if rates:
            deflator -= rates.volatility**2 / 2 * integral_moment(-rates.mean_reversion, timeline, 2)[:, None]
        for level, name in zip(funds, self.market.fund_names, strict=True):
            fund, times = self.market.funds[name], timeline.times[:, None]
            level -= fund.volatility**2 / 2 * times
            level += fund.drift * times if measure == Measure.REAL and fund.drift is not None else -deflator
        return deflator, funds

    def _paths(self, deflator: Floats, funds: Floats) -> dict[str, Floats]:
        end = self.timeline.steps + 1
        return {"deflator": np.exp(deflator[:end]), "fund_level": np.exp(funds[:, :end])}

    def _explained(self, shocks: Floats) -> Floats:
        weights = self.dependence.explaining
        return sum(
            (weight * driver for weight, driver in zip(weights, shocks, strict=True)), np.zeros(shocks.shape[1:])
        )

    def paths(self, draws: Draws, scenarios: range, measure: Measure = Measure.PRICING) -> xr.Dataset:
        """The market, drawn first. Under correlation, also the mean of mortality's shocks given it."""
        shocks = self.shocks(draws, scenarios)
        return self._with_mortality(shocks, *self._logs(shocks, measure), 0 if measure == Measure.PRICING else None)

    def switching_paths(self, shocks: Floats, steps: int) -> xr.Dataset:
        """As `paths`, but in the real world for the first steps, and under the pricing measure after them."""
        (deflator, priced), (_, real) = (self._logs(shocks, measure) for measure in (Measure.PRICING, Measure.REAL))
        return self._with_mortality(
            shocks, deflator, priced + (real - priced)[:, np.minimum(np.arange(len(deflator)), steps)], steps
        )

    def _with_mortality(self, shocks: Floats, deflator: Floats, funds: Floats, priced_from: int | None) -> xr.Dataset:
        found, length = self._paths(deflator, funds), self.timeline.length
        if self.dependence.couples_mortality:
            shocks = shocks.copy()
            for name, fund in self.market.funds.items():
                if priced_from is not None and fund.drift is not None and fund.volatility:
                    # Girsanov: on this path, the real-world driver moved less by the price of risk.
                    excess = (fund.drift * length + np.diff(deflator, axis=0)) / fund.volatility / length**0.5
                    shocks[self.market.drivers.index(name), 0, priced_from:] -= excess[priced_from:]
            found["market_shock"] = self._explained(shocks)
        return dataset(**found)

    def forward_variance(self, name: str) -> Floats:
        """At each time, the variance of the logarithm of a fund, which an option to that time is priced on."""
        volatility, rates, times = self.market.funds[name].volatility, self.market.hull_white, self.timeline.times
        variance = volatility**2 * times
        if rates:
            correlation = self.dependence.matrix[0, self.market.drivers.index(name)]
            covariance, own = (integral_moment(-rates.mean_reversion, self.timeline, power) for power in (1, 2))
            variance += rates.volatility * (2 * correlation * volatility * covariance + rates.volatility * own)
        return variance

    def _tilt(self, revealed: Floats) -> tuple[Floats, Floats]:
        deflator, funds = self._response(np.multiply.outer(self.dependence.with_mortality, revealed))
        return deflator, funds - deflator

    def inner_paths(self, draws: Draws, scenarios: range, reveal: Callable[[Floats], Floats]) -> xr.Dataset:
        """Markets with mortality's part taken out. Times `tilts`, they are markets given a mortality path.

        This is exact for Gaussian drivers: swap the mortality drawn with a path for the one that is given.
        `reveal` keeps what a mortality path shows of its shocks.
        """
        shocks = self.shocks(draws, scenarios)
        own = mortality_shocks(draws, self.timeline, scenarios, "mortality with the market")
        drawn = self._tilt(reveal(self._explained(shocks) + self.dependence.unexplained * own))
        deflator, funds = self._logs(shocks, Measure.NEUTRAL)
        return dataset(**self._paths(deflator - drawn[0], funds - drawn[1]))

    def tilts(self, revealed: Floats) -> xr.Dataset:
        paths = self._paths(*self._tilt(revealed))
        return dataset(deflator_tilt=paths["deflator"], fund_tilt=paths["fund_level"])
