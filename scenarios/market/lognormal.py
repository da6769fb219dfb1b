"""Hull-White rates, our own funds and a price index, and their tie to mortality.

With x the Hull-White deviation of the short rate, the deflator is P(0, t) exp(−∫x − Var ∫x / 2), and a
deflated fund is exp(σW − σ²t / 2). Every logarithm but a Heston fund's is a fixed part plus a linear response to the
shocks, and so is exact at the steps.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from scenarios.base.faults import quoted
from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from scenarios.market.funds import Fund, fitted_volatilities, forward_variances
from scenarios.market.heston import parts_of_step
from scenarios.market.hull_white import HullWhite
from scenarios.market.inflation import Inflation
from scenarios.market.source import CERTAIN_RATES, Backdrop, Conflict, Measure, Needs, ScenarioSource, moved_volatility
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.dependence import INFLATION, RATES, REAL_RATES, Dependence
from scenarios.sampling.gaussian import MODES, running_total
from scenarios.sampling.random_numbers import Draws
from scenarios.sampling.sobol import with_sobol_bridge

TILTS = {"deflator": "deflator_tilt", "fund_level": "fund_tilt", "price_index": "price_tilt"}


def _variance_driver(fund: str) -> str:
    """For the part of a Heston variance that is independent of its fund."""
    return f"own variance of {fund}"


class Logarithms(NamedTuple):
    """Each has [time, scenario] as its last axes."""

    deflator: Floats
    funds: Floats
    prices: Floats | None
    variances: Floats | None = None  # of Heston funds; these are no logarithms

    def __sub__(self, other: "Logarithms") -> "Logarithms":
        prices = None if self.prices is None or other.prices is None else self.prices - other.prices
        return Logarithms(self.deflator - other.deflator, self.funds - other.funds, prices)


@dataclass(frozen=True)
class Lognormal(ScenarioSource):
    title: ClassVar[str] = "our own rates and funds"

    hull_white: HullWhite | None
    funds: dict[str, Fund]
    inflation: Inflation | None = None

    @property
    def fund_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.funds))

    @property
    def drivers(self) -> tuple[str, ...]:
        """Sorted, so that the run file's order changes nothing."""
        rates = (RATES,) if self.hull_white else ()
        prices = self.inflation.drivers if self.inflation else ()
        funds = (name for name in self.fund_names if not self.funds[name].bond)
        return (*rates, *funds, *prices, *map(_variance_driver, self.heston_funds))

    @property
    def heston_funds(self) -> tuple[str, ...]:
        return tuple(name for name in self.fund_names if self.funds[name].heston)

    @property
    def bond_terms(self) -> dict[str, float]:
        return {name: fund.bond.term for name, fund in self.funds.items() if fund.bond}

    @property
    def is_gaussian(self) -> bool:
        return not self.heston_funds

    def conflicts(self, needs: Needs) -> list[Conflict]:
        text = "the bond would mature within a step. Raise it, or grid.steps_per_year."
        short = (name for name, term in self.bond_terms.items() if term * needs.steps_per_year < 1 - 1e-9)
        return [(("market", "funds", name, "bond", "term"), text) for name in short]

    def check(self, backdrop: Backdrop) -> None:
        economy = self.economy(backdrop)
        for name, fund in self.funds.items():
            if fund.heston and fund.drift is not None and backdrop.dependence.couples_mortality:
                raise ValueError(
                    f"the Heston fund {quoted(name)} cannot have a drift where mortality is correlated with the "
                    "market. "
                    "Remove one of the two."
                )
            try:
                economy.volatilities(name)
            except ValueError as error:
                raise ValueError(f"the volatility of the fund {quoted(name)}: {error}") from None

    @property
    def has_price_index(self) -> bool:
        return self.inflation is not None

    @property
    def rate_model(self) -> HullWhite | None:
        return self.hull_white or CERTAIN_RATES

    def own_variables(self, timeline: Timeline) -> dict[str, list[int]]:
        found = {"rate_deviation": [timeline.steps + 1]} if self.hull_white else {}
        return found | ({"fund_variance": [len(self.heston_funds), timeline.steps + 1]} if self.heston_funds else {})

    @property
    def has_drifts(self) -> bool:
        return any(fund.drift is not None for fund in self.funds.values())

    def is_random(self, funds_matter: bool, scenarios: int) -> bool:
        if self.hull_white and self.hull_white.volatility:
            return True
        has_random_funds = any(any(fund.volatilities) for fund in self.funds.values())
        return (funds_matter and has_random_funds) or bool(self.inflation and self.inflation.is_random)

    def economy(self, backdrop: Backdrop) -> "Economy":
        assert backdrop.curve
        return Economy(self, backdrop.curve, backdrop.dependence, backdrop.timeline, backdrop.break_even)

    def paths(self, backdrop: Backdrop, draws: Draws, scenarios: range, measure: Measure) -> xr.Dataset:
        return self.economy(backdrop).paths(draws, scenarios, measure)

    def with_volatilities(self, changes: Mapping[str, float]) -> Self:
        def moved(name: str, settings: Any, lacking: str = "") -> Any:
            if name not in changes or not changes[name]:
                return settings
            if not settings:
                raise ValueError(
                    f"volatility.{name}: {name.replace('_', ' ')} are not random. Add {lacking}, or remove this."
                )
            return settings.model_copy(
                update={"volatility": moved_volatility(name, settings.volatility, changes[name])}
            )

        inflation = self.inflation
        if inflation:
            real_rates = moved(REAL_RATES, inflation.real_rates, "market.inflation.real_rates")
            inflation = moved(INFLATION, inflation.model_copy(update={"real_rates": real_rates}))
        funds = {
            name: fund.with_volatility(name, changes[name]) if changes[name] else fund
            for name, fund in self.funds.items()
        }
        return replace(
            self, hull_white=moved(RATES, self.hull_white, "market.hull_white"), funds=funds, inflation=inflation
        )


@dataclass(frozen=True)
class Economy:
    """The model on one curve and timeline."""

    market: Lognormal
    curve: Curve
    dependence: Dependence
    timeline: Timeline
    break_even: Curve | None = None

    def shocks(self, draws: Draws, scenarios: range) -> Floats:
        """Correlated normals [driver, mode, step, scenario]. After the drivers come any that split Heston's steps."""
        drivers = self.market.drivers
        steps = self.timeline.to_year_end().steps
        shocks = np.zeros((len(drivers), MODES, steps, len(scenarios)))
        inflation = self.market.inflation
        all_need_modes = self.dependence.couples_mortality or bool(inflation and inflation.real_rates)
        for k, name in enumerate(drivers):
            for mode in range(MODES if name == RATES or all_need_modes else 1):
                normals = draws.normals(f"{name}:{mode}", steps, scenarios)
                if draws.is_quasi and not mode:
                    normals = with_sobol_bridge(normals, draws.key("sobol"), k, len(drivers), scenarios)
                for driver in np.flatnonzero(self.dependence.factor[:-1, k]):
                    shocks[driver, mode] += self.dependence.factor[driver, k] * normals
        parts = parts_of_step(self.timeline.steps_per_year)
        within = [
            [draws.normals(f"{name}: part {part}:{mode}", steps, scenarios) for mode in range(MODES)]
            for name in self.market.heston_funds
            for part in range(parts if parts > 1 else 0)
        ]
        return np.concatenate([shocks, within]) if within else shocks

    @property
    def _rates(self) -> HullWhite:
        return self.market.hull_white or CERTAIN_RATES

    def _with_rates(self, name: str) -> float:
        return self.dependence.between(RATES, name) if self.market.hull_white else 0.0

    def _of(self, shocks: Floats, driver: str) -> Floats:
        return shocks[self.market.drivers.index(driver)]

    def volatilities(self, name: str) -> Floats:
        """A lognormal fund's own, by step. Any other fund's are 0."""
        given = self.market.funds[name].volatility
        timeline = self.timeline.to_year_end()
        if isinstance(given, dict):
            return fitted_volatilities(given, self._rates, self._with_rates(name), timeline)
        return np.full(timeline.steps, given or 0.0)

    def _fund_response(self, name: str, shocks: Floats) -> Floats | float:
        bond, length = self.market.funds[name].bond, self.timeline.length
        if bond:
            return self._rates.rolling_bond(bond.term, shocks[0], length) if self.market.hull_white else 0.0
        return np.sqrt(length) * running_total(self.volatilities(name)[:, None] * self._of(shocks, name)[0])

    def _fund_variance(self, name: str) -> Floats:
        """That of its response, by time."""
        bond = self.market.funds[name].bond
        by_step = self.volatilities(name) ** 2 * self.timeline.length
        return running_total(
            by_step + (self._rates.rolling_bond_variance(bond.term, self.timeline.length) if bond else 0)
        )

    def rough_variances(self) -> Floats:
        """[fund or index, time]: about those of their logarithms, with no regard to correlations."""
        timeline = self.timeline.to_year_end()
        found = [
            fund.heston.long_variance * timeline.times if fund.heston else self._fund_variance(name)
            for name, fund in sorted(self.market.funds.items())
        ]
        if self.market.inflation and self.break_even:
            found.append(self.market.inflation.variance(timeline, 0.0))
        with_rates = np.reshape(found, (-1, timeline.steps + 1)) + self._rates.integral_variance(timeline)
        return with_rates[:, : self.timeline.steps + 1]

    def _heston(self, name: str, shocks: Floats) -> tuple[Floats, Floats]:
        """Its deflated logarithm and its variance. A step's parts are a Brownian bridge to the step's own shocks."""
        heston = self.market.funds[name].heston
        parts = parts_of_step(self.timeline.steps_per_year)
        assert heston
        both = np.array([self._of(shocks, driver)[0] for driver in (name, _variance_driver(name))])
        if parts > 1:
            first = len(self.market.drivers) + parts * self.market.heston_funds.index(name)
            noise = shocks[first : first + parts]
            by_part = both / np.sqrt(parts) + noise - noise.mean(axis=0)
            both = by_part.transpose(1, 2, 0, 3).reshape(2, -1, shocks.shape[-1])
        logs, variances = heston.paths(both[0], both[1], self.timeline.length / parts)
        return logs[::parts], variances[::parts]

    def _response(self, shocks: Floats) -> Logarithms:
        """The random parts of the deflator, and of the deflated funds and index."""
        _, _, steps, size = shocks.shape
        length, rates, inflation = self.timeline.length, self.market.hull_white, self.market.inflation
        deflator = -rates.integral(shocks[0], length) if rates else np.zeros((steps + 1, size))
        funds = np.empty((len(self.market.funds), steps + 1, size))
        for k, name in enumerate(self.market.fund_names):
            funds[k] = self._fund_response(name, shocks)
        index = None
        if inflation:
            index = inflation.response(np.array([self._of(shocks, driver) for driver in inflation.drivers]), length)
        return Logarithms(deflator, funds, index)

    def _logs(self, shocks: Floats, measure: Measure) -> Logarithms:
        timeline = self.timeline.to_year_end()
        rates = self.market.hull_white
        deflator, funds, index, _ = self._response(shocks)
        variances = []
        deflator += np.log(self.curve.discount(timeline.times))[:, None]
        if rates:
            deflator -= rates.integral_variance(timeline)[:, None] / 2
        for level, name in zip(funds, self.market.fund_names, strict=True):
            fund = self.market.funds[name]
            times = timeline.times[:, None]
            level -= self._fund_variance(name)[:, None] / 2
            if fund.heston:
                level[:], variance = self._heston(name, shocks)
                variances.append(variance)
            level += fund.drift * times if measure == Measure.REAL and fund.drift is not None else -deflator
        if index is not None:
            index += self._index_trend(timeline)[:, None] - deflator
        return Logarithms(deflator, funds, index, np.array(variances) if variances else None)

    def _index_trend(self, timeline: Timeline) -> Floats:
        """The fixed part of the log deflated index."""
        inflation = self.market.inflation
        assert inflation and self.break_even
        correlation = self.dependence.between(INFLATION, REAL_RATES) if inflation.real_rates else 0.0
        real_discount = self.curve.discount(timeline.times) / self.break_even.discount(timeline.times)
        return np.log(real_discount) - inflation.variance(timeline, correlation) / 2

    def _paths(self, logs: Logarithms) -> dict[str, Floats]:
        named = zip(("deflator", "fund_level", "price_index"), logs[:3], strict=True)
        return {name: np.exp(values[..., : self.timeline.steps + 1, :]) for name, values in named if values is not None}

    def _explained(self, shocks: Floats) -> Floats:
        weights = self.dependence.explaining
        return sum(
            (weight * driver for weight, driver in zip(weights, shocks[: len(weights)], strict=True)),
            np.zeros(shocks.shape[1:]),
        )

    def paths(self, draws: Draws, scenarios: range, measure: Measure = Measure.PRICING) -> xr.Dataset:
        """The market, drawn first. Under correlation, also the mean of mortality's shocks given it."""
        shocks = self.shocks(draws, scenarios)
        return self._with_mortality(shocks, self._logs(shocks, measure), 0 if measure == Measure.PRICING else None)

    def switching_paths(self, shocks: Floats, steps: int) -> xr.Dataset:
        """As `paths`, but in the real world for the first steps, and under the pricing measure after them."""
        priced, real = (self._logs(shocks, measure) for measure in (Measure.PRICING, Measure.REAL))
        excess = (real.funds - priced.funds)[:, np.minimum(np.arange(len(priced.deflator)), steps)]
        return self._with_mortality(shocks, priced._replace(funds=priced.funds + excess), steps)

    def _with_mortality(self, shocks: Floats, logs: Logarithms, priced_from: int | None) -> xr.Dataset:
        found = self._paths(logs)
        length = self.timeline.length
        if rates := self.market.hull_white:
            found["rate_deviation"] = rates.deviation(shocks[0], length)[: self.timeline.steps + 1]
        if logs.variances is not None:
            found["fund_variance"] = logs.variances[:, : self.timeline.steps + 1]
        if self.dependence.couples_mortality:
            shocks = shocks.copy()
            for name, fund in self.market.funds.items():
                if priced_from is not None and fund.drift is not None:
                    # Girsanov: on this path, the real-world driver moved less by the price of risk.
                    spread = self.volatilities(name)[:, None] * length**0.5
                    excess = (fund.drift * length + np.diff(logs.deflator, axis=0)) / np.where(spread, spread, np.inf)
                    shocks[self.market.drivers.index(name), 0, priced_from:] -= excess[priced_from:]
            found["market_shock"] = self._explained(shocks)
        return dataset(**found)

    def forward_variance(self, name: str) -> Floats | None:
        """At each time, the variance that an option on a lognormal fund is priced on. None for any other fund."""
        if self.market.funds[name].volatility is None:
            return None
        return forward_variances(
            self.volatilities(name), self._rates, self._with_rates(name), self.timeline.steps_per_year
        )

    def _tilt(self, revealed: Floats) -> Logarithms:
        deflator, funds, index, _ = self._response(np.multiply.outer(self.dependence.with_mortality, revealed))
        return Logarithms(deflator, funds - deflator, None if index is None else index - deflator)

    def inner_paths(self, draws: Draws, scenarios: range, reveal: Callable[[Floats], Floats]) -> xr.Dataset:
        """Markets with mortality's part taken out. Times `tilts`, they are markets given a mortality path.

        This is exact for Gaussian drivers: swap the mortality drawn with a path for the one that is given.
        `reveal` keeps what a mortality path shows of its shocks.
        """
        shocks = self.shocks(draws, scenarios)
        own = mortality_shocks(draws, self.timeline, scenarios, "mortality with the market")
        drawn = self._tilt(reveal(self._explained(shocks) + self.dependence.unexplained * own))
        return dataset(**self._paths(self._logs(shocks, Measure.NEUTRAL) - drawn))

    def tilts(self, revealed: Floats) -> xr.Dataset:
        return dataset(**{TILTS[name]: values for name, values in self._paths(self._tilt(revealed)).items()})
