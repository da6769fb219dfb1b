"""What every source of market scenarios offers. To add one, subclass this and give it a key in `Market`."""

import datetime
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
import xarray as xr

from scenarios.base.faults import Findings, quoted
from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.hull_white import HullWhite
from scenarios.market.later_curves import LaterCurves
from scenarios.sampling.dependence import Dependence
from scenarios.sampling.random_numbers import Draws

CERTAIN_RATES = HullWhite.model_construct(mean_reversion=0.0, volatility=0.0)
ByTime = Callable[[Floats], Floats]  # of years from today
Conflict = tuple[tuple[str, ...], str]  # a place in the run file, and what is wrong there


class Measure(Enum):
    """A joint law of the market and mortality. All coincide when no fund has a drift."""

    PRICING = "pricing"  # funds earn the short rate; mortality has its real-world law given the market
    NEUTRAL = "neutral"  # funds earn the short rate; mortality has its real-world law outright
    REAL = "real"  # funds earn their drift


@dataclass(frozen=True)
class Needs:
    """What a run asks of its source."""

    steps_per_year: int
    scenarios: int
    most_scenarios: int | None  # the cap that the user has set on a tolerance
    has_tolerance: bool
    has_random_deaths: bool
    today: datetime.date | None


class Backdrop(NamedTuple):
    """What paths are drawn against."""

    curve: Curve | None
    dependence: Dependence
    timeline: Timeline
    break_even: Curve | None = None


class LoadedPaths(Protocol):
    """Scenarios that were read, and so are not drawn by the workers."""

    @property
    def place(self) -> str: ...

    @property
    def steps(self) -> int: ...

    def shifted(self, log_discounts: ByTime, log_prices: ByTime) -> Self: ...

    def paths(self, timeline: Timeline, scenarios: range, curve: Curve | None) -> xr.Dataset: ...


class Decrements(Protocol):
    """Deaths and surrenders that come with a market, on top of the policies' own."""

    @property
    def are_random_given_market(self) -> bool: ...

    @property
    def follows_market(self) -> bool:
        """Whether their law depends on the market, so that each market has actuarial scenarios of its own."""

    @property
    def has_surrenders(self) -> bool: ...

    def chances(
        self, market: xr.Dataset, timeline: Timeline, draws: Draws, first: int, actuarial: int
    ) -> Iterator[tuple[Floats, Floats]]:
        """At each time from 0, as [financial, actuarial]: that of being in force, and of a surrender just before."""


class ScenarioSource:
    """The defaults suit a source that draws a deflator and funds under the pricing measure, and offers no more."""

    title: ClassVar[str]  # in messages

    @property
    def fund_names(self) -> tuple[str, ...]:
        raise NotImplementedError

    def paths(self, backdrop: Backdrop, draws: Draws, scenarios: range, measure: Measure) -> xr.Dataset:
        """`deflator`, `fund_level`, and any `price_index` and `own_variables`. No scenario may depend on another."""
        raise NotImplementedError

    def load(self, needs: Needs, findings: Findings) -> LoadedPaths | None:
        """In place of `paths`, for a source that reads its scenarios."""
        return None

    def own_variables(self, timeline: Timeline) -> dict[str, list[int]]:
        """Those that its paths hold too, each with its sizes but the last, which is `financial`."""
        return {}

    def on_other_curve(self, market: xr.Dataset, times: Floats, log_discounts: ByTime) -> xr.Dataset:
        """A block of its paths, with this added to today's log discount factors. Deflated, the funds stay the same."""
        factors = xr.Variable("time", np.exp(log_discounts(times)))
        return market.assign(deflator=market["deflator"] * factors, fund_level=market["fund_level"] / factors)

    def conflicts(self, needs: Needs) -> list[Conflict]:
        return []

    def check(self, backdrop: Backdrop) -> None:
        """Raises `ValueError`, with a remedy, if it cannot draw against this."""

    @property
    def bond_terms(self) -> dict[str, float]:
        """Of the funds whose value today moves with the curve."""
        return {}

    @property
    def has_later_curves(self) -> bool:
        return self.rate_model is not None

    def later_curves(self, market: xr.Dataset, backdrop: Backdrop) -> LaterCurves:
        """For a block of its paths."""
        assert self.rate_model and backdrop.curve
        deviation = (
            market["rate_deviation"].values if "rate_deviation" in market else np.zeros(market["deflator"].shape)
        )
        return LaterCurves.of_model(self.rate_model, backdrop.curve, backdrop.timeline.times, deviation)

    def is_random(self, funds_matter: bool, scenarios: int) -> bool:
        return True

    @property
    def needs_curve(self) -> bool:
        return True

    @property
    def drivers(self) -> tuple[str, ...] | None:
        """Its Brownian motions. Only with those can there be correlations, Sobol points and control variates."""
        return None

    @property
    def has_drifts(self) -> bool:
        """Whether it has a real world that differs from its pricing measure."""
        return False

    @property
    def has_price_index(self) -> bool:
        return False

    @property
    def rate_model(self) -> HullWhite | None:
        """The model that gives each scenario's later curves, from its `rate_deviation`. None if they are not known."""
        return None

    @property
    def decrements(self) -> Decrements | None:
        return None

    def with_volatilities(self, changes: Mapping[str, float]) -> Self:
        """With these added, by driver. Raises `ValueError`, with a remedy, if that cannot be."""
        raise ValueError(
            f"volatility: there is none to change in {self.title}. "
            "Value the other market in a run of its own, and compare the two."
        )

    def with_forces(self, mortality: float, lapse: float) -> Self:
        """With its `decrements` multiplied by these."""
        return self


def moved_volatility(name: str, volatility: float, change: float) -> float:
    if volatility + change < 0:
        raise ValueError(f"volatility: that of {quoted(name)} is {volatility:g}, so it cannot fall so far.")
    return volatility + change
