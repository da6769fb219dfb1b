"""What one year's random deaths do to the book's value, given the market so far.

A death releases the policy's *reserve*: the conditional expectation of its later amounts. Each policy's is
regressed on the market's state, leaving each path out of its own fit. Lives are independent, so their
cumulants add.
"""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.gaussian import running_total
from valuation.iteration.slices import PathBlock, sizes
from valuation.iteration.states import INDEX, Scaling, Slice, share
from valuation.lsmc import design, inverse

CELLS_AT_ONCE = 1 << 22


class Deaths(NamedTuple):
    """One year, by path, with the lives expected on the trend with no shocks."""

    deviation: Floats  # noisy, but unbiased to first order: the slice's regression smooths it
    skewness: Floats
    agreement: Floats  # the correlation of what deaths release with the size that they remove


def market_basis(year: Slice, scaling: Scaling, degree: int) -> tuple[Floats, Floats]:
    """Orthonormal columns that span the market's part of the basis, and the root of the unit that weights them."""
    root = np.sqrt(year.unit)
    x = design(scaling(year.raw)[:, :INDEX], degree) * root[:, None]
    strengths, directions = np.linalg.eigh(inverse(x.T @ x)[0])
    kept = strengths > 1e-14 * strengths[-1]
    return x @ (directions[:, kept] * np.sqrt(strengths[kept])), root


def _releases(baseline: Floats, per_year: int) -> tuple[Floats, Floats]:
    """Weights [year, time] on a life's amounts for what its death in a year releases, and its survival by time."""
    cumulative = running_total(np.minimum(baseline, 700))
    times, starts = np.arange(len(cumulative)), np.arange(0, len(baseline), per_year)[:, None]
    dead = -np.expm1(-np.maximum(cumulative - cumulative[starts], 0))
    later = np.exp(-np.maximum(cumulative - cumulative[starts + per_year], 0))
    within = share(dead, np.take_along_axis(dead, starts + per_year, 1))
    return np.where(times > starts + per_year, later, within), np.exp(-cumulative)


def cumulant_sums(block: PathBlock, bases: list[tuple[Floats, Floats]]) -> Floats:
    """[year, sum, path]. The block must hold all paths. Blocks of policies add up."""
    per_year, size, (paths, _) = block.model.timeline.steps_per_year, len(block.rows), block.market
    found = np.zeros((len(bases), 5, size))
    for _, steps, baseline, runs in block.by_cohort():
        weights, alive = _releases(baseline, per_year)
        starts = np.arange(len(weights)) * per_year
        for run in (batch for whole in runs for batch in whole.batches(max(CELLS_AT_ONCE // (size * steps), 1))):
            lives = run.policies.lives
            released = weights[:, : steps + 1] @ run.projector(run.policies, paths, steps, trace=True).trace[..., :size]
            for year, start in enumerate(starts):
                # A policy that ends within the year is exposed to only some of its deaths.
                dying = alive[start] - alive[np.clip(run.policies.steps, start, start + per_year)]
                exposed, q = share(dying, alive[start] - alive[start + per_year]), share(dying, alive[start])
                reserve = released[:, year] * share(1 / lives, exposed)[:, None]
                x, root = bases[year]
                leverage = np.minimum(np.einsum("nk,nk->n", x, x), 0.5)
                fit = ((reserve @ share(x, root[:, None])) @ x.T * root - leverage * reserve) / (1 - leverage)
                second = lives * alive[start] * q * (1 - q)
                found[year, 0] += second @ (fit * reserve)
                found[year, 1] += second @ (square := fit * fit)
                found[year, 2] += (second * (1 - 2 * q)) @ (square * fit)
                found[year, 3] += (second * sizes(run)) @ fit
                found[year, 4] += second @ sizes(run) ** 2
    return found


def deaths_rows(sums: Floats) -> Floats:
    """From the whole book's sums to the rows of each year's `Deaths`."""
    product, second, third, with_size, size = sums.swapaxes(0, 1)
    spread = np.sqrt(second)
    return np.stack(
        Deaths(share(product, spread), -share(third, spread**3), share(with_size, spread * np.sqrt(size))), axis=1
    )
