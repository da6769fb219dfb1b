"""Hull and White's short rate: today's curve, plus a deviation x with dx = −mean_reversion x dt + volatility dW."""

from typing import Annotated

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats, NonNegative, Number, Settings
from scenarios.base.timeline import Timeline
from scenarios.sampling.gaussian import accumulation, integral_moment, running_total, step_integrals

ContinuousRate = Annotated[Number, Field(ge=-1, le=5)]


class HullWhite(Settings):
    mean_reversion: Annotated[NonNegative, Field(le=10)] = Field(
        description="The short rate returns to its mean at this yearly speed.", examples=[0.05]
    )
    volatility: Annotated[NonNegative, Field(le=1)] = Field(
        description="This is the yearly standard deviation of the short rate's shocks.", examples=[0.008]
    )

    def integral(self, shocks: Floats, length: float) -> Floats:
        """∫x as [time, scenario], from its driver's shocks [mode, step, scenario]."""
        return self.volatility * running_total(step_integrals(-self.mean_reversion, length, shocks))

    def deviation(self, shocks: Floats, length: float) -> Floats:
        """x itself."""
        driver = np.sqrt(length) * running_total(shocks[0])
        return self.volatility * driver - self.mean_reversion * self.integral(shocks, length)

    def spread(self, times: Floats) -> Floats:
        """The standard deviation of x."""
        return self.volatility * np.sqrt(accumulation(-2 * self.mean_reversion, times))

    def integral_variance(self, timeline: Timeline) -> Floats:
        return self.volatility**2 * integral_moment(-self.mean_reversion, timeline, 2)

    def integral_covariance(self, timeline: Timeline) -> Floats:
        """With its own driver."""
        return self.volatility * integral_moment(-self.mean_reversion, timeline, 1)

    def duration(self, terms: Floats) -> Floats:
        """What a bond's logarithm loses for each unit of x."""
        return accumulation(-self.mean_reversion, terms)

    def convexity(self, times: Floats, terms: Floats) -> Floats:
        """A later bond's price is today's forward price times exp(−convexity − duration × x)."""
        duration = self.duration(terms)
        return duration * ((self.volatility * self.duration(times)) ** 2 + duration * self.spread(times) ** 2) / 2

    def rolling_bond(self, term: float, shocks: Floats, length: float) -> Floats:
        """The random part of the logarithm of a deflated fund that buys a bond of this term at each step."""
        deviation = self.deviation(shocks, length)
        bought, sold = self.duration(np.array([term, term - length]))
        return running_total(bought * deviation[:-1] - sold * deviation[1:]) - self.integral(shocks, length)

    def rolling_bond_variance(self, term: float, length: float) -> float:
        """What each step adds to that."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        return float((self.volatility * self.duration(term - length * (nodes + 1) / 2)) ** 2 @ weights * length / 2)
