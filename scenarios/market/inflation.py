"""A price index, by Jarrow and Yildirim's model.

The index grows at the nominal less the real short rate, and has a volatility σ of its own. With y the deviation of the
real rate, the deflated index is today's real discount factor times exp(σW − ∫y), scaled to a mean of 1.
"""

import datetime
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.faults import Findings
from scenarios.base.settings import Floats, NonNegative, Positive, Settings, problem, refusal
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.curves.curve_file import CurveFile
from scenarios.market.hull_white import ContinuousRate, HullWhite
from scenarios.sampling.dependence import INFLATION, REAL_RATES
from scenarios.sampling.gaussian import running_total

LONGEST_LAG = 24  # months
MONTHS_KEPT = LONGEST_LAG + 12  # an increase looks back a year from its lag
LARGEST_MONTHLY_MOVE = 0.1


class Prices(NamedTuple):
    """What is known of the index today."""

    break_even: Curve | None = None  # its discount factors are 1 over the index's forward levels
    past: tuple[float, ...] = (1.0,)  # the level so many months ago, over today's
    months_given: int = 0  # of the past; the rest is assumed


class Inflation(Settings):
    rate: ContinuousRate | None = Field(
        default=None, description="This is a flat, continuous break-even rate, in place of a curve.", examples=[0.02]
    )
    curve: CurveFile | None = Field(
        default=None,
        description="This curve holds the rates of zero-coupon inflation swaps.",
        examples=[{"file": "swaps.csv"}],
    )
    volatility: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.0, description="This is the volatility of the price index.", examples=[0.01]
    )
    real_rates: HullWhite | None = Field(
        default=None,
        description="This makes real rates random. Without it, random nominal rates move the index one for one.",
        examples=[{"mean_reversion": 0.1, "volatility": 0.006}],
    )
    history: tuple[Positive, ...] = Field(
        default=(),
        description="This is the index in each past month, oldest first, up to the valuation date's. Increases with "
        "a lag or a month of their own need it.",
        examples=[[128.4, 128.9, 129.1]],
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rate is not None and self.curve:
            raise refusal(problem(("rate",), "there is a curve too. Keep one of the two."))
        if self.curve and (self.curve.holds == "par" or self.curve.country):
            text = "this takes zero-coupon swap rates. Remove holds and country, and name the rates under columns."
            raise refusal(problem(("curve",), text))
        if np.any(np.abs(np.diff(np.log(self.history))) > LARGEST_MONTHLY_MOVE):
            text = "it moves by over 10% in a month. Give levels of the index on one base, not rates, oldest first."
            raise refusal(problem(("history",), text))
        return self

    @property
    def has_break_even(self) -> bool:
        return self.rate is not None or self.curve is not None

    @property
    def drivers(self) -> tuple[str, ...]:
        return (INFLATION, REAL_RATES) if self.real_rates else (INFLATION,)

    @property
    def is_random(self) -> bool:
        return bool(self.volatility or (self.real_rates and self.real_rates.volatility))

    def load(self, valuation_date: datetime.date | None, findings: Findings) -> Prices:
        """Before its history, prices are taken to have risen at the first year's break-even."""
        break_even = None if self.rate is None else Curve.flat(self.rate)
        if self.curve:
            break_even = self.curve.load(valuation_date, findings, "inflation")
        past = [level / self.history[-1] for level in reversed(self.history)] or [1.0]
        months_given = len(past) - 1
        while break_even and len(past) <= MONTHS_KEPT:
            past.append(past[-1] * float(break_even.discount(np.array(1.0))) ** (1 / 12))
        return Prices(break_even, tuple(past), months_given)

    def response(self, shocks: Floats, length: float) -> Floats:
        """The random part of the log deflated index, from the shocks [driver, mode, step, scenario] of `drivers`."""
        own = self.volatility * np.sqrt(length) * running_total(shocks[0, 0])
        return own - self.real_rates.integral(shocks[1], length) if self.real_rates else own

    def variance(self, timeline: Timeline, correlation: float) -> Floats:
        """Of that response, with this correlation between its two drivers."""
        variance = self.volatility**2 * timeline.times
        if self.real_rates:
            variance += self.real_rates.integral_variance(timeline)
            variance -= 2 * correlation * self.volatility * self.real_rates.integral_covariance(timeline)
        return variance
