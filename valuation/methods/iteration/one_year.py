"""The spread of next year's value, given the market's move.

It is slope ε + curvature (ε² − 1) / 2 in mortality's shock ε, plus random deaths. Those are taken as a Poisson
number of equal jumps with the right variance and skewness, which a pool of equal lives nearly is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from scenarios.base.settings import Floats
from valuation.methods.iteration.states import share

_ANGLES = np.linspace(0, np.pi / 2, 25)  # their sine is the deaths' part of the standard deviation
_LOG_MEANS = np.linspace(np.log(1e-5), np.log(64), 240)  # of the Poisson count; beyond, it is nearly normal


class Surprise(NamedTuple):
    slope: Floats
    late_slope: Floats
    curvature: Floats
    deaths: Floats  # their standard deviation
    skewness: Floats  # of the deaths' part
    elasticity: Floats  # of the deaths' variance, in the shock

    @property
    def variance(self) -> Floats:
        return self.slope**2 + self.late_slope**2 + self.curvature**2 / 2 + self.deaths**2

    def capital(self, level: float) -> Floats:
        """The quantile less the mean. The mild skewness that the shock adds enters by Cornish and Fisher."""
        spread = np.sqrt(self.variance)
        z = ndtri(level)
        third = 3 * self.slope * (self.slope * self.curvature + self.deaths**2 * self.elasticity)
        part = np.minimum(share(self.deaths, spread), 1)
        standard = z + (z**2 - 1) / 6 * self.skewness * part**3
        if self.deaths.any():
            from scipy.ndimage import map_coordinates  # slow to import

            log_mean = np.broadcast_to(-2 * np.log(np.maximum(np.abs(self.skewness), 1e-9)), part.shape)
            sides = np.broadcast_to(self.skewness > 0, part.shape)
            places = [sides, np.arcsin(part) / _ANGLES[1], (log_mean - _LOG_MEANS[0]) / (_LOG_MEANS[1] - _LOG_MEANS[0])]
            lumpy = map_coordinates(_quantiles(level), places, order=1, mode="nearest")
            standard = np.where(log_mean < _LOG_MEANS[-1], lumpy, standard)
        return spread * standard + (z**2 - 1) / 6 * share(third, self.variance)


@cache
def _quantiles(level: float) -> Floats:
    """Of cos(angle) × a normal ± sin(angle) × a standardised Poisson count: [sign, angle, mean], by bisection."""
    found = np.empty((2, len(_ANGLES), len(_LOG_MEANS)))
    for position, mean in enumerate(np.exp(_LOG_MEANS)):
        counts = np.arange(int(mean + 8 * np.sqrt(mean)) + 6)
        chances = np.exp(counts * np.log(mean) - mean - gammaln(counts + 1))
        jumps = np.multiply.outer(np.outer([-1, 1], np.sin(_ANGLES)), (counts - mean) / np.sqrt(mean))
        low = jumps.min(axis=-1) - 10
        high = jumps.max(axis=-1) + 10
        for _ in range(28):
            middle = (low + high) / 2
            reached = ndtr((middle[..., None] - jumps) / np.cos(_ANGLES)[:, None]) @ chances >= level
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        found[..., position] = high
    return found
