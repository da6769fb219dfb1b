"""Prices of untraded risks, and the search for the worst of them.

A price θ gives a risk's Brownian driver the drift θ, at an entropy of θ² / 2 a year, so the bound is |θ| ≤ U.
A random mortality model has such a driver. A force with relative white noise σ becomes 1 + σθ times itself.
"""

from itertools import combinations
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats, NonNegative, Settings
from valuation.lsmc import design

RISKS = ("mortality_trend", "mortality", "lapse")


class Shift(NamedTuple):
    prices: tuple[float, ...] = (0.0, 0.0, 0.0)  # by risk
    mortality: float = 1.0  # factors on the two forces
    lapse: float = 1.0


class Ambiguity(Settings):
    bound: Annotated[NonNegative, Field(le=10)]
    mortality_volatility: NonNegative = 0.0
    lapse_volatility: NonNegative = 0.0

    def _axes(self, has_trend: bool) -> Floats:
        return np.eye(len(RISKS))[[has_trend, self.mortality_volatility > 0, self.lapse_volatility > 0]]

    def _shift(self, direction: Floats) -> Shift:
        prices = self.bound * direction
        return Shift(tuple(prices), 1 + self.mortality_volatility * prices[1], 1 + self.lapse_volatility * prices[2])

    def _directions(self, has_trend: bool) -> Floats:
        """Just enough points of the unit ball to fix a quadratic."""
        axes = self._axes(has_trend)
        return np.array([0 * axes[0], *axes, *-axes, *((a + b) / np.sqrt(2) for a, b in combinations(axes, 2))])

    def trials(self, has_trend: bool) -> list[Shift]:
        return [self._shift(direction) for direction in self._directions(has_trend)]

    def worst_shift(self, has_trend: bool, *values: float) -> Shift:
        """The maximum over the ball of the quadratic through the trials' values. It is then valued in full."""
        axes = self._axes(has_trend)
        coefficients = np.linalg.solve(design(self._directions(has_trend) @ axes.T, 2), np.array(values) - values[0])
        offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * len(axes)), axis=-1).reshape(-1, len(axes))
        offsets, best = offsets[np.argsort(np.abs(offsets).sum(axis=1), kind="stable")], np.zeros(len(axes))
        for reach in 0.25 ** np.arange(12):
            points = best + reach * offsets
            points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
            best = points[np.argmax(design(points, 2) @ coefficients)]
        return self._shift(best @ axes)
