"""Actuarial premium principles π, on discrete distributions along the last axis. A larger claim is worse."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo
from scipy.special import betainc, logsumexp, ndtr, ndtri

from scenarios.base.settings import (
    Array,
    Confidence,
    Floats,
    NonNegative,
    Settings,
    WrittenAs,
    any_of,
    from_plugins,
    one_of,
)

_NEIGHBOURHOOD = 2048  # beyond this many draws, more would only narrow the outcomes that share VaR
_TIE = 1e-12  # probabilities that differ by less are equal, whatever their sums' rounding


def _mean(x: Floats, p: Floats) -> Floats:
    return np.asarray(np.vecdot(p, x))[..., None]


def _centred(x: Floats, p: Floats) -> tuple[Floats, Floats]:
    """Deviations from the mean, and their variance."""
    deviation = x - _mean(x, p)
    deviation -= _mean(deviation, p)
    return deviation, _mean(deviation**2, p)


def _is_random(x: Floats, variance: Floats, p: Floats) -> Array:
    """Whether outcomes differ by more than their rounding."""
    return variance > (1e-13 * _mean(np.abs(x), p)) ** 2


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)


def _ranked(x: Floats, p: Floats) -> tuple[Array, Floats, Floats]:
    """The order that sorts `x`, its sorted values, and the distribution function from 0 before them to 1."""
    order = np.argsort(x, axis=-1)
    sorted_p = np.take_along_axis(np.broadcast_to(p, x.shape), order, -1) if np.ptp(p) else p
    cumulative = np.cumsum(np.insert(sorted_p, 0, 0.0, axis=-1), axis=-1)
    return order, np.take_along_axis(x, order, -1), cumulative / cumulative[..., -1:]


def _unsorted(order: Array, values: Floats) -> Floats:
    found = np.empty(order.shape)
    np.put_along_axis(found, order, values, -1)
    return found


def _beta_distribution(a: float, b: float, u: Floats, draws: int) -> Floats:
    """Tabulated, since `u` may be a large array. Exact at multiples of 1 / draws."""
    grid = np.linspace(0, 1, draws * max(4096 // draws, 1) + 1)
    return np.interp(u, grid, betainc(a, b, grid))


def equal_weights(x: Floats) -> Floats:
    return np.full(x.shape[-1], 1 / x.shape[-1])


class Principle(Settings):
    """To add a principle, subclass this and define `value`. Arguments have already been checked."""

    tail: ClassVar[bool] = False  # it rests on the outcomes beyond `level`

    def value(self, x: Floats, p: Floats) -> Floats:
        """π of outcomes `x` with probabilities `p`, which broadcast against them and add up to 1."""
        raise NotImplementedError

    def _sensitivity(self, x: Floats, p: Floats) -> Floats:
        return np.broadcast_to(p, x.shape)

    def allocation(self, x: Floats, p: Floats) -> Floats:
        """Weights w that add up to 1, with Σ w x = π(x). A part y of the claim is allocated Σ w y.

        This is Euler's allocation, or Aumann and Shapley's where π is not homogeneous. What a principle's
        own weights leave over is shared by covariance, which is the whole rule for the moment principles.
        """
        weights = self._sensitivity(x, p)
        deviation, variance = _centred(x, p)
        rest = self.value(deviation, p)[..., None] - _mean(deviation, weights)
        return np.where(_is_random(x, variance, p), weights + _ratio(rest, variance) * p * deviation, p)

    def replica_allocation(self, x: Floats, replica: Floats, p: Floats) -> Floats:
        """`allocation` in a jackknife's replica of equally likely outcomes `x`, with its own outcomes and `p`."""
        return self.allocation(replica, p)

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        """What each of n equally likely outcomes adds to π, times n. Its spread gives π's standard error.

        `draws` says how many of the outcomes are independent, if not all.
        """
        groups = min(x.shape[-1], 32)
        group = np.arange(x.shape[-1]) % groups
        left_out = np.stack([self.value(x, (group != g) / np.sum(group != g)) for g in range(groups)], axis=-1)
        pseudo = (left_out.mean(axis=-1, keepdims=True) - left_out) * np.sqrt((groups - 1) * (len(group) - 1))
        return pseudo[..., group]


class Expectation(Principle):
    """E X"""

    type: str = "expectation"

    def value(self, x: Floats, p: Floats) -> Floats:
        return _mean(x, p)[..., 0]

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        return x - x.mean(axis=-1, keepdims=True)


class StandardDeviation(Principle):
    """E X + beta sd X"""

    type: str = "standard_deviation"
    beta: NonNegative = Field(description="The value is the mean plus so many standard deviations.", examples=[0.5])

    def value(self, x: Floats, p: Floats) -> Floats:
        return (_mean(x, p) + self.beta * np.sqrt(_centred(x, p)[1]))[..., 0]

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        deviation, variance = _centred(x, equal_weights(x))
        return deviation + self.beta * _ratio(deviation**2 - variance, 2 * np.sqrt(variance))


class Variance(Principle):
    """E X + alpha Var X / 2"""

    type: str = "variance"
    alpha: NonNegative = Field(
        description="The value is the mean plus half of this number times the variance.", examples=[1e-06]
    )

    def value(self, x: Floats, p: Floats) -> Floats:
        return (_mean(x, p) + self.alpha / 2 * _centred(x, p)[1])[..., 0]

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        deviation, variance = _centred(x, equal_weights(x))
        return deviation + self.alpha / 2 * (deviation**2 - variance)


class Exponential(Principle):
    """log E exp(alpha X) / alpha"""

    type: str = "exponential"
    alpha: NonNegative = Field(
        description="This is the risk aversion: the value is log E exp(alpha X) / alpha.", examples=[1e-06]
    )

    def value(self, x: Floats, p: Floats) -> Floats:
        mean = _mean(x, p)
        if not self.alpha:
            return mean[..., 0]
        exponent = np.where(p > 0, self.alpha * (x - mean), 0.0)
        if exponent.max(initial=0) < 100:  # keeps its digits when alpha is tiny
            return (mean + np.log1p(_mean(np.expm1(exponent), p)) / self.alpha)[..., 0]
        return mean[..., 0] + logsumexp(exponent, b=p, axis=-1) / self.alpha

    def _tilted(self, x: Floats, p: Floats, strength: float) -> Floats:
        below = np.minimum(x - np.where(p > 0, x, -np.inf).max(axis=-1, keepdims=True), 0)
        weights = p * np.exp(strength * self.alpha * below)
        return weights / weights.sum(axis=-1, keepdims=True)

    def _sensitivity(self, x: Floats, p: Floats) -> Floats:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        return np.sum(
            [w / 2 * self._tilted(x, p, (node + 1) / 2) for node, w in zip(nodes, weights, strict=True)], axis=0
        )

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        if self.alpha * np.ptp(x, axis=-1).max() < 1e-6:
            return Expectation().influence(x)
        return (self._tilted(x, equal_weights(x), 1.0) * x.shape[-1] - 1) / self.alpha


class _Distortion(Principle):
    """The mean under a distorted distribution function."""

    def _distorted(self, u: Floats) -> Floats:
        raise NotImplementedError

    def value(self, x: Floats, p: Floats) -> Floats:
        _, ordered, cumulative = _ranked(x, p)
        return np.sum(ordered * np.diff(self._distorted(cumulative)), axis=-1)

    def _sensitivity(self, x: Floats, p: Floats) -> Floats:
        order, _, cumulative = _ranked(x, p)
        return _unsorted(order, np.diff(self._distorted(cumulative)))

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        """Each gap between neighbouring outcomes counts for the draws above it, at the distortion's slope."""
        order, ordered, cumulative = _ranked(x, equal_weights(x))
        half = 0.5 / x.shape[-1]
        slope = (self._distorted(cumulative[1:-1] + half) - self._distorted(cumulative[1:-1] - half)) / (2 * half)
        total = np.cumsum(np.insert(np.diff(ordered) * slope, 0, 0.0, axis=-1), axis=-1)
        return _unsorted(order, total - total.mean(axis=-1, keepdims=True))


class ExpectedShortfall(_Distortion):
    """The mean of the worst 1 − level"""

    tail: ClassVar[bool] = True
    type: str = "expected_shortfall"
    level: Annotated[NonNegative, Field(lt=1)] = Field(
        description="The value is the mean of the outcomes beyond this confidence level.", examples=[0.99]
    )

    def _distorted(self, u: Floats) -> Floats:
        return np.maximum(u - self.level, 0) / (1 - self.level)


class Wang(_Distortion):
    """The mean under the distribution function Φ(Φ⁻¹(F) − shift)"""

    type: str = "wang"
    shift: NonNegative = Field(
        description="The value is the mean after the normal scores of the distribution are moved by this much.",
        examples=[0.25],
    )

    def _distorted(self, u: Floats) -> Floats:
        return ndtr(ndtri(u) - self.shift)


class _Quantile(_Distortion):
    """Harrell and Davis's average of the outcomes near a quantile, for the weights and errors of VaR."""

    level: Confidence
    draws: int

    def _distorted(self, u: Floats) -> Floats:
        return _beta_distribution((self.draws + 1) * self.level, (self.draws + 1) * (1 - self.level), u, self.draws)


class CostOfCapital(Principle):
    """E X + rate (VaR X − E X), where VaR is the least x with P(X ≤ x) ≥ level"""

    tail: ClassVar[bool] = True
    type: str = "cost_of_capital"
    rate: Annotated[NonNegative, Field(le=10)] = Field(
        description="The value is the mean plus this rate times the excess of the value at risk over the mean.",
        examples=[0.06],
    )
    level: Confidence = Field(description="The value at risk has this confidence level.", examples=[0.995])

    def value(self, x: Floats, p: Floats) -> Floats:
        mean = _mean(x, p)
        return (mean + self.rate * (self._value_at_risk(x, p) - mean))[..., 0]

    def _value_at_risk(self, x: Floats, p: Floats) -> Floats:
        if np.ptp(p):
            _, ordered, cumulative = _ranked(x, p)
        else:  # the order need not be known, and sorting alone is several times as fast
            ordered, cumulative = np.sort(x), np.linspace(0, 1, x.shape[-1] + 1)
        reached = (cumulative[..., 1:] >= self.level - _TIE) & (cumulative[..., 1:] > 0)
        position = np.broadcast_to(np.argmax(reached, axis=-1), x.shape[:-1])
        return np.take_along_axis(ordered, position[..., None], -1)

    def _sensitivity(self, x: Floats, p: Floats) -> Floats:
        return (1 - self.rate) * p + self.rate * _Quantile(
            level=self.level, draws=min(x.shape[-1], _NEIGHBOURHOOD)
        )._sensitivity(x, p)

    def replica_allocation(self, x: Floats, replica: Floats, p: Floats) -> Floats:
        """A replica's VaR would jump by whole gaps between outcomes, so it is moved by their influence instead."""
        equal = equal_weights(x)
        moved = _mean(replica - x, self.allocation(x, equal)) + _mean(self.influence(x), p)
        weights = self.allocation(replica, p)
        rest = self.value(x, equal)[..., None] + moved - _mean(replica, weights)
        deviation, variance = _centred(replica, p)
        return weights + np.where(_is_random(replica, variance, p), _ratio(rest, variance) * p * deviation, 0.0)

    def influence(self, x: Floats, draws: int | None = None) -> Floats:
        """The quantile's part is a step at it, sized to the spread of the order statistic (Maritz and Jarrett)."""
        p = equal_weights(x)
        size = x.shape[-1]
        order, ordered, cumulative = _ranked(x, p)
        draws = draws or size
        rank = max(int(np.ceil(draws * self.level - 1e-9)), 1)
        ranks = _beta_distribution(rank, draws - rank + 1, cumulative, draws)
        spread = np.sqrt(_centred(ordered, np.diff(ranks))[1])
        beyond = (np.arange(size) >= min(np.ceil(size * self.level - 1e-9), size - 1)).astype(float)
        step = _unsorted(order, _ratio(beyond - beyond.mean(), beyond.std()) * spread * np.sqrt(draws))
        return (1 - self.rate) * Expectation().influence(x) + self.rate * step


PRINCIPLES: dict[str, type[Principle]] = {
    "expectation": Expectation,
    "standard_deviation": StandardDeviation,
    "variance": Variance,
    "cost_of_capital": CostOfCapital,
    "expected_shortfall": ExpectedShortfall,
    "exponential": Exponential,
    "wang": Wang,
}


def _principle(given: Any, info: ValidationInfo) -> Principle:
    return given if isinstance(given, Principle) else one_of(PRINCIPLES, "type", given, info, Principle)


AnyPrinciple = Annotated[
    Principle,
    PlainValidator(_principle),
    WrittenAs(lambda: any_of("Principle", "type", PRINCIPLES, from_plugins("type", PRINCIPLES))),
]
