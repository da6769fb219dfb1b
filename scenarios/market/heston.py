"""Heston's deflated fund: dS / S = √v dW, and dv = mean_reversion (long_variance − v) dt + volatility √v dZ."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtr

from scenarios.base.settings import Array, Floats, NonNegative, Number, Positive, Settings

LEAST_STEPS_PER_YEAR = 12  # a longer step is taken in parts
_SWITCH = 1.5  # the variance over the squared mean from which the next variance may be 0


def parts_of_step(steps_per_year: int) -> int:
    return math.ceil(LEAST_STEPS_PER_YEAR / steps_per_year)


class Heston(Settings):
    variance: Annotated[NonNegative, Field(le=4)] = Field(
        description="This is the fund's variance today.", examples=[0.03]
    )
    mean_reversion: Annotated[Number, Field(ge=0.001, le=20)] = Field(
        description="The variance returns to its long-run level at this yearly speed.", examples=[1.2]
    )
    long_variance: Annotated[Positive, Field(le=4)] = Field(
        description="This is the variance's long-run level.", examples=[0.05]
    )
    volatility: Annotated[Number, Field(ge=0.001, le=3)] = Field(
        description="This is the volatility of the variance.", examples=[0.55]
    )
    correlation: Annotated[Number, Field(ge=-1, le=1)] = Field(
        description="This is the correlation of the fund with its variance.", examples=[-0.7]
    )

    def moments(self, variance: Floats | float, time: Floats | float) -> tuple[Floats, Floats]:
        """The mean and the variance of v, so long after it had this level."""
        kept = np.exp(-self.mean_reversion * np.asarray(time))
        spread = self.volatility**2 * (1 - kept) / self.mean_reversion
        mean = self.long_variance + (variance - self.long_variance) * kept
        return mean, spread * (variance * kept + self.long_variance * (1 - kept) / 2)

    def _next_variance(self, variance: Floats, length: float, shock: Floats, tilt: float) -> tuple[Floats, Floats]:
        """Andersen's quadratic-exponential draw, and log E exp(tilt × it)."""
        mean, spread = self.moments(variance, length)
        ratio = spread / mean**2
        inverse = 2 / np.minimum(ratio, _SWITCH)
        shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        scale = mean / (1 + shift)
        drawn = scale * (np.sqrt(shift) + shock) ** 2
        log_mean = tilt * shift * scale / (1 - 2 * tilt * scale) - np.log1p(-2 * tilt * scale) / 2
        if len(low := np.flatnonzero(ratio > _SWITCH)):
            above_zero = 2 / (ratio[low] + 1)
            rate = above_zero / mean[low]
            drawn[low] = np.log(np.maximum(above_zero / ndtr(-shock[low]), 1)) / rate
            log_mean[low] = np.log1p(above_zero * tilt / (rate - tilt))
        return drawn, log_mean

    def paths(self, own: Floats, independent: Floats, length: float) -> tuple[Floats, Floats]:
        """The logarithm and the variance by [time, scenario], from the fund's shocks and others [step, scenario].

        Andersen's correction keeps the mean of the fund at exactly 1.
        """
        rho = self.correlation
        rest = np.sqrt(1 - self.correlation**2)
        of_variance = rho * own + rest * independent
        of_the_rest = rest * own - rho * independent
        with_variance = length / 2 * (self.mean_reversion * rho / self.volatility - 0.5) + rho / self.volatility
        unexplained = length / 2 * rest**2
        logs, variances = np.zeros((2, len(own) + 1, own.shape[1]))
        variances[0] = self.variance
        for step, now in enumerate(variances[:-1]):
            then, log_mean = self._next_variance(now, length, of_variance[step], with_variance + unexplained / 2)
            noise = np.sqrt(unexplained * (now + then)) * of_the_rest[step]
            logs[step + 1] = logs[step] + with_variance * then - log_mean - unexplained * now / 2 + noise
            variances[step + 1] = then
        return logs, variances

    def log_transform(self, frequency: Array, time: float) -> Array:
        """log E S^(1/2 + i frequency), in the form of Albrecher et al., which has no jumps."""
        size = frequency**2 + 0.25
        noise = self.volatility**2
        pull = self.mean_reversion - self.correlation * self.volatility * (0.5 + 1j * frequency)
        root = np.sqrt(pull**2 + noise * size)
        level = -size / (pull + root)
        decay = np.exp(-root * time)
        ratio = noise * level / (pull + root)
        integral = level * time - 2 / noise * np.log((1 - ratio * decay) / (1 - ratio))
        today = level * (1 - decay) / (1 - ratio * decay)
        return np.asarray(self.mean_reversion * self.long_variance * integral + self.variance * today)
