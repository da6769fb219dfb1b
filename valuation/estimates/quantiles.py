"""Quantiles of simulated outcomes, with errors that are honest and steady.

The share of outcomes below a point has a known variance. So a quantile's error is that share's, times the slope of
the quantile function. A jackknife would read that slope off the few gaps beside the quantile, and be wild. Here it
is read off many, on the scale of normal scores, where the tails that we meet are nearly straight.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from scenarios.base.settings import Array, Floats

SLOPE_WIDTH = 6  # for weighted outcomes, in standard errors of the quantile
WINDOW, WINDOW_GROWTH = 48, 0.6  # gaps that are read, as this number times a power of the outcomes in the tail


class Quantile(NamedTuple):
    value: float
    weights: Floats  # on the outcomes, in their own order; they add up to 1
    influence: Floats  # of each outcome: the error is that of their mean


def _density(score: Floats | float) -> Floats:
    return np.exp(-np.square(score) / 2) / np.sqrt(2 * np.pi)


def _scores(ranks: Array, size: int) -> Floats:
    """Blom's expected normal order statistics, for ranks from 0."""
    return ndtri((ranks + 0.625) / (size + 0.25))


def steepness(ordered: Floats, probability: float, draws: int) -> float:
    """The slope of the quantile against its normal score. `draws` of the sorted outcomes are independent."""
    if draws < 2:
        return 0.0
    ranks = ((np.arange(draws) + 0.5) * len(ordered) / draws).astype(int)
    scores = _scores(ranks, len(ordered))
    slopes = np.diff(ordered[ranks]) / np.diff(scores)
    middles = (scores[1:] + scores[:-1]) / 2
    nearest = np.argsort(np.abs(np.arange(1, draws) / draws - probability), kind="stable")
    in_tail = draws * min(probability, 1 - probability)
    window = int(max(min(WINDOW * in_tail**WINDOW_GROWTH, draws / 2), 8))
    near = nearest[: window // 4]
    far = nearest[window // 4 : window]
    slope = slopes[near].mean()
    if len(near) > 2 * in_tail and len(far) and slopes[far].any():
        # The window is cut off by the sample's end, so the trend of the slopes is carried out to the quantile.
        reach = (middles[near].mean() - ndtri(probability)) / (middles[far].mean() - middles[near].mean())
        slope *= np.clip(slope / slopes[far].mean(), 1 / 3, 3) ** np.clip(reach, 0, 1)
    # A guarantee can bend the tail within the window. So the closest gaps set bounds, and a tighter one below.
    closest = nearest[: min(max(int(2 * in_tail), 6), len(near))]
    own = slopes[closest].mean()
    noise = 1 / np.sqrt(len(closest))
    return float(np.clip(slope, own * np.exp(-noise / 2), own * np.exp(2 * noise)))


def density_at(ordered: Floats, probability: float, draws: int) -> float:
    """The outcomes' probability density at their quantile. It is infinite where they do not vary."""
    slope = steepness(ordered, probability, draws)
    return float(_density(ndtri(probability))) / slope if slope else np.inf


def _steady_order(outcomes: Floats) -> Array:
    """Single deaths give many equal outcomes. Rounding must not shuffle those, or a stress would meet other ranks."""
    grain = 1e-10 * np.abs(outcomes).max() or 1.0
    return np.argsort(np.round(outcomes / grain), kind="stable")


class Ranking:
    """Independent outcomes, sorted once for all their quantiles."""

    def __init__(self, outcomes: Floats) -> None:
        self.size = len(outcomes)
        self._order = _steady_order(outcomes)
        self._ordered = np.sort(outcomes)
        self._edges = ndtri(np.arange(self.size + 1) / self.size)  # the scores between one outcome and the next

    def _unsorted(self, by_rank: Floats) -> Floats:
        found = np.empty(self.size)
        found[self._order] = by_rank
        return found

    def _standardised(self, probability: float, width: float) -> tuple[Floats, float]:
        """The edges, in units of `width` standard errors of the quantile's score, and that unit."""
        score = ndtri(probability)
        unit = float(width * np.sqrt(probability * (1 - probability) / self.size) / _density(score))
        return (self._edges - score) / unit, unit

    def weights(self, probability: float, width: float = 1.0) -> Floats:
        """A bell around the quantile, so that no figure jumps when two outcomes change places."""
        return self._unsorted(np.diff(ndtr(self._standardised(probability, width)[0])))

    def quantile(self, probability: float) -> Quantile:
        edges, unit = self._standardised(probability, 1.0)
        by_rank = np.diff(ndtr(edges))
        # An outcome raises the quantile through each gap below it, by the weight per unit of probability there.
        weight_density = _density(edges[1:-1]) / unit / _density(self._edges[1:-1])
        gaps = steepness(self._ordered, probability, self.size) * np.diff(_scores(np.arange(self.size), self.size))
        influence = np.append(0.0, np.cumsum(weight_density * gaps))
        return Quantile(
            float(by_rank @ self._ordered), self._unsorted(by_rank), self._unsorted(influence - influence.mean())
        )


class WeightedRanking:
    """As `Ranking`, for outcomes whose weights average 1."""

    def __init__(self, outcomes: Floats, weights: Floats) -> None:
        self.size = len(outcomes)
        self._order = _steady_order(outcomes)
        self._ordered = np.sort(outcomes)
        self._own = weights[self._order]
        self._reached = np.append(0.0, np.cumsum(self._own) / self.size).clip(max=1)
        self._edges = np.append(ndtri(self._reached[:-1]), np.inf)  # the scores between one outcome and the next
        self._ranks = np.empty_like(self._order)
        self._ranks[self._order] = np.arange(self.size)

    def _surprises(self, probability: float) -> Floats:
        """What each outcome adds to the error of the probability above the quantile."""
        return self._own * (probability - (self._reached[:-1] < probability))

    def _bell(self, probability: float, width: float) -> Floats:
        score = ndtri(probability)
        unit = width * error_of_mean(self._surprises(probability)) / _density(score)
        return np.diff(ndtr((self._edges - score) / unit))

    def weights(self, probability: float, width: float = 1.0) -> Floats:
        return self._bell(probability, width)[self._ranks]

    def quantile(self, probability: float) -> Quantile:
        by_rank = self._bell(probability, 1.0)
        near = self._bell(probability, SLOPE_WIDTH)
        scores = ndtri(((self._reached[:-1] + self._reached[1:]) / 2).clip(1e-300, 1 - 1e-16))
        scores -= near @ scores
        slope = (near * scores) @ (self._ordered - near @ self._ordered) / (near @ scores**2)
        # Outcomes within the bell count partly below it. Else one that a stress moved across would loom large.
        below = 1 - np.cumsum(by_rank) + by_rank / 2
        influence = slope / _density(ndtri(probability)) * self._own * (probability - below)
        return Quantile(float(by_rank @ self._ordered), by_rank[self._ranks], influence[self._ranks])


def error_of_mean(influence: Floats) -> Floats:
    """Of independent draws in the last axis."""
    return influence.std(axis=-1, ddof=1) / np.sqrt(influence.shape[-1])
