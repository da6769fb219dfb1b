"""The small state that summarises a book at a year's end.

Values scale with the book's *unit*: the deflated sum of its contracts' sizes and states. The state is what
is left: the main directions in which their shares and any Heston volatilities vary, the interest rate, the mortality
index and the share alive.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.random_numbers import BLOCK, blocks_of
from valuation.methods.iteration.slices import FIXED, JointPaths, YearlySums
from valuation.model import Model

COMPONENTS = 3
STATE_NAMES = [*(f"mix{k + 1}" for k in range(COMPONENTS)), "rate", "index", "alive"]
RATE, INDEX, ALIVE = -3, -2, -1  # in raw and in scaled states alike


class Slice(NamedTuple):
    """One year on a block of paths. `raw` is [state, path], and the rest are by path."""

    unit: Floats
    deflator: Floats
    slope: Floats
    late_slope: Floats
    curvature: Floats
    central_index: Floats  # the index with none of mortality's own shocks
    central_alive: Floats
    central_intensity: Floats
    alive_slope: Floats  # in the year's shock
    pool: Floats  # lives at the year's start, over their expected number on this trend
    intensity: Floats  # the year's expected deaths, over those with no shocks
    elasticity: Floats  # of those deaths, in the year's shock
    one_life: Floats  # its part of the share alive
    pool_deviation: Floats  # of the year's deaths, in lives
    raw: Floats

    @classmethod
    def of_rows(cls, rows: Floats) -> "Slice":
        fixed = len(cls._fields) - 1
        return cls._make([*rows[:fixed], rows[fixed:]])


def slice_rows(model: Model, sum_rows: int) -> int:
    variances, *_ = model.source.own_variables(model.timeline).get("fund_variance", [0])
    return len(Slice._fields) - 1 + sum_rows - FIXED + variances + 3


def share(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)


def _pool(model: Model, sums: YearlySums, rows: range) -> tuple[Floats, Floats, Floats]:
    """Survivors [year + 1, path] of a pool of equal lives as lumpy as the book, their mean, and their q."""
    opening = (sums.base_alive + sums.base_deaths)[:, 0]
    dying = np.clip(share(sums.base_deaths[:, 0], opening), 0, 1)
    lives = max(round(float(share(opening[0] ** 2, sums.squares[0, 0]))), 1)
    blocks = blocks_of(rows)
    alive = np.full((len(dying) + 1, len(blocks), BLOCK), min(lives, 10**15))
    for position, block in enumerate(blocks):
        stream = model.draws.stream("pool on joint paths", block)
        for year, q in enumerate(dying):
            alive[year + 1, position] = alive[year, position] - stream.binomial(alive[year, position], q)
    found = alive.reshape(len(alive), -1)[:, rows.start % BLOCK :][:, : len(rows)].astype(float)
    return found, found[0, 0] * np.cumprod(np.append(1, 1 - dying))[:, None], dying[:, None]


def mortality_index(model: Model, shocks: Floats) -> Floats:
    """Mortality's level at each year's end, in standard yearly shocks."""
    per_year = model.timeline.steps_per_year
    index = shocks[0].reshape(-1, per_year, shocks.shape[2]).sum(axis=1) / np.sqrt(per_year)
    persistence = next((basis.law.persistence for basis in model.bases if basis.is_random), None)
    if persistence is None:
        return np.zeros_like(index)
    for year in range(1, len(index)):
        index[year] += persistence * index[year - 1]
    return index


def _over_expected(found: Floats, expected: Floats) -> Floats:
    return np.where(expected > 0, share(found, expected), 1.0)


def make_slices(paths: JointPaths, totals: Floats) -> Floats:
    """From the whole book's sums to the rows of each year's `Slice`: [year, row, path]."""
    model, timeline, deflator = paths.model, paths.model.timeline, paths.market["deflator"].values
    sums = YearlySums(*totals[:, :FIXED].swapaxes(0, 1))
    ends = np.minimum((np.arange(timeline.years) + 1) * timeline.steps_per_year, timeline.steps)
    parts = np.abs(totals[:, FIXED:])
    total = parts.sum(axis=1)
    trend = _over_expected(sums.alive, sums.base_alive)
    central = _over_expected(sums.central_alive, sums.base_alive)

    # The pool's own luck, at each year's start and end.
    opening = closing = np.ones_like(trend)
    one_life = deviation = np.zeros_like(trend)
    if model.samples_deaths:
        alive, expected, dying = _pool(model, sums, paths.rows)
        opening = share(alive[:-1], expected[:-1])
        closing = _over_expected(alive[1:], expected[1:])
        one_life = share(trend, expected[1:])
        deviation = np.sqrt(alive[:-1] * dying * (1 - dying))

    index = mortality_index(model, paths.shocks)
    central_index = (
        np.zeros_like(index) if paths.central_shocks is None else mortality_index(model, paths.central_shocks)
    )
    rate = np.log(deflator[ends - 1] / deflator[ends])
    fixed = Slice(
        unit=total * deflator[ends],
        deflator=deflator[ends],
        slope=sums.slope * opening,
        late_slope=sums.late_slope * opening,
        curvature=sums.curvature * opening,
        central_index=central_index,
        central_alive=central * closing - 1,
        central_intensity=share(np.maximum(sums.central_deaths, 0), sums.base_deaths),
        alive_slope=-share(sums.dying, sums.base_alive) * closing,
        pool=opening,
        intensity=share(np.maximum(sums.deaths, 0), sums.base_deaths),
        elasticity=share(sums.dying, np.maximum(sums.deaths, sums.base_deaths / 2)),
        one_life=one_life,
        pool_deviation=deviation,
        raw=np.stack([rate, index, trend * closing - 1], axis=1),
    )
    mix = [share(parts, total[:, None])]
    if "fund_variance" in paths.market:
        mix.append(np.sqrt(paths.market["fund_variance"].values[:, ends]).swapaxes(0, 1))
    return np.concatenate([np.stack(fixed[:-1], axis=1), *mix, fixed.raw], axis=1)


def state_moments(slices: Floats) -> Floats:
    """Sums of products of 1 and the raw states: [year, 1 + state, 1 + state]. Blocks add up."""
    raw = np.insert(slices[:, len(Slice._fields) - 1 :], 0, 1.0, axis=1)
    return raw @ raw.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Scaling:
    """From raw states to those of `STATE_NAMES`, with mean 0 and variance 1, or 0 if they do not vary."""

    mean: Floats
    matrix: Floats

    @classmethod
    def of_moments(cls, moments: Floats) -> "Scaling":
        mean = moments[0, 1:] / moments[0, 0]
        second = moments[1:, 1:] / moments[0, 0]
        covariance = second - np.outer(mean, mean)
        matrix = np.zeros((len(mean), len(STATE_NAMES)))
        strengths, directions = np.linalg.eigh(covariance[:RATE, :RATE])
        for k, position in enumerate(np.argsort(-strengths)[:COMPONENTS]):
            if strengths[position] > max(1e-5 * strengths[-1], 1e-12):
                direction = directions[:, position]
                sign = np.sign(direction @ np.arange(1, len(direction) + 1) ** 2)  # the same on any machine
                matrix[:RATE, k] = direction * sign / np.sqrt(strengths[position])
        for k in (RATE, INDEX, ALIVE):
            if covariance[k, k] > 1e-10 * second[k, k] + 1e-24:
                matrix[k, k] = covariance[k, k] ** -0.5
        return cls(mean, matrix)

    def __call__(self, raw: Floats) -> Floats:
        """[path, state]"""
        return (raw.T - self.mean) @ self.matrix
