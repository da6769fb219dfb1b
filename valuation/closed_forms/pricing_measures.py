"""A market with no risk-free asset, and its pricing measures within an entropy bound.

A measure is a common drift r of all assets and a price v of mortality's own risk. Its prices of risk are
Υ = (Σ⁻¹(μ − r), v), and the bound is |Υ| ≤ U: an ellipse in (r, v).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.base.settings import Floats


@dataclass(frozen=True, eq=False)
class AmbiguousMarket:
    drifts: Floats  # of the assets, in the real world
    loadings: Floats  # Σ: of the assets and then of mortality's noise, on independent Brownian motions
    mortality_shift: float = 0.0  # on the real-world force

    @classmethod
    def of(cls, drifts: Floats, volatilities: Floats, correlation: Floats) -> "AmbiguousMarket":
        """The last volatility, row and column are those of mortality's noise."""
        if (
            correlation.shape != (len(drifts) + 1,) * 2
            or np.linalg.eigvalsh(correlation)[0] < 1e-10
            or volatilities[:-1].min() <= 0
        ):
            raise ValueError(
                "the assets and mortality's noise need a positive definite correlation, and assets a volatility."
            )
        return cls(drifts, volatilities[:, None] * np.linalg.cholesky(correlation))

    @cached_property
    def _prices(self) -> tuple[Floats, Floats]:
        """The assets' prices of risk are the first less r times the second."""
        inverse = np.linalg.inv(self.loadings[:-1, :-1])
        return inverse @ self.drifts, inverse.sum(axis=1)

    @cached_property
    def central_rate(self) -> float:
        return float(self._prices[0] @ self._prices[1] / (self._prices[1] @ self._prices[1]))

    @property
    def least_bound(self) -> float:
        return float(np.linalg.norm(self._prices[0] - self.central_rate * self._prices[1]))

    def radii(self, bound: float) -> tuple[float, float]:
        """Half the ellipse's width in r, and in v."""
        if bound < self.least_bound - 1e-9:
            raise ValueError(
                f"no pricing measure lies within a bound of {bound:g}. The smallest that admits one is "
                f"{self.least_bound:.6f}."
            )
        room = np.sqrt(max(bound**2 - self.least_bound**2, 0))
        return room / float(np.linalg.norm(self._prices[1])), room

    def force_shift(self, rate: Floats, price: Floats) -> Floats:
        """What a measure adds to the force of mortality: −σ · Υ, by Girsanov's theorem."""
        noise = self.loadings[-1]
        return (
            self.mortality_shift
            - noise[:-1] @ self._prices[0]
            + rate * (noise[:-1] @ self._prices[1])
            - noise[-1] * price
        )

    def moved(self, prices: Floats) -> "AmbiguousMarket":
        """The market under another real-world measure, whose prices of risk against this one are given."""
        change = -self.loadings @ prices
        return AmbiguousMarket(self.drifts + change[:-1], self.loadings, self.mortality_shift + change[-1])

    def extreme(
        self, value: Callable[[Floats, Floats], Floats], bound: float, sign: float = 1
    ) -> tuple[float, float, float]:
        """The largest value(r, v) within the bound, or with a sign of −1 the least, and its r and v.

        A polar grid is searched and then narrowed, since the value may have several local extremes.
        """
        widths = self.radii(bound)
        radius, angle = (0.5, 0.0)
        radial = 0.5
        angular = np.pi
        for size in (12, *[3] * 14):
            steps = np.linspace(-1, 1, 2 * size + 1)
            radii, angles = (
                x.ravel() for x in np.meshgrid(np.clip(radius + radial * steps, 0, 1), angle + angular * steps)
            )
            rates = self.central_rate + widths[0] * radii * np.cos(angles)
            prices = widths[1] * radii * np.sin(angles)
            values = value(rates, prices)
            best = np.argmax(sign * values)
            radius = radii[best]
            angle = angles[best]
            radial = radial / size
            angular = angular / size
        return float(values[best]), float(rates[best]), float(prices[best])
