"""Hull-White rates and lognormal funds, exact at the steps, and their tie to mortality.

With x the Hull-White deviation of the short rate, the deflator is P(0, t) exp(−∫x − Var ∫x / 2), and a
deflated fund is exp(σW − σ²t / 2). Every logarithm is a fixed part plus a linear response to the shocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from scenarios.market.settings import Market
from scenarios.sampling.dependence import MORTALITY, RATES, Dependence
from scenarios.sampling.gaussian import MODES, integral_moment, running_total, step_integrals
from scenarios.sampling.random_numbers import Draws
from scenarios.sampling.sobol import with_sobol_bridge


class Measure(Enum):
    """A joint law of the market and mortality. All coincide when no fund has a drift."""

    PRICING = "pricing"  # funds earn the short rate; mortality has its real-world law given the market
    NEUTRAL = "neutral"  # funds earn the short rate; mortality has its real-world law outright
    REAL = "real"  # funds earn their drift


def mortality_shocks(draws: Draws, timeline: Timeline, scenarios: range, factor: str = MORTALITY) -> Floats:
    """Standard normals [mode, step, scenario], to the end of the last year."""
    steps = timeline.to_year_end().steps
    return np.stack([draws.normals(f"{factor}:{mode}", steps, scenarios) for mode in range(MODES)])


@dataclass(frozen=True)
class Economy:
    market: Market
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
