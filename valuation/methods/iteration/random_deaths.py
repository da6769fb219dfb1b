"""What one year's random deaths do to the book's value, given the market so far.

A death releases the policy's *reserve*: the conditional expectation of its later amounts. Each policy's is
regressed on the market's state, leaving each path out of its own fit. Lives are independent, so their
cumulants add.
"""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.gaussian import running_total
from valuation.engine.cells import Cell, by_cohort
from valuation.estimates.lsmc import design, inverse
from valuation.methods.iteration.slices import JointPaths, sizes
from valuation.methods.iteration.states import INDEX, Scaling, Slice, share
from valuation.portfolio.book import Book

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
    times = np.arange(len(cumulative))
    starts = np.arange(0, len(baseline), per_year)[:, None]
    dead = -np.expm1(-np.maximum(cumulative - cumulative[starts], 0))
    later = np.exp(-np.maximum(cumulative - cumulative[starts + per_year], 0))
    within = share(dead, np.take_along_axis(dead, starts + per_year, 1))
    return np.where(times > starts + per_year, later, within), np.exp(-cumulative)


def cumulant_sums(paths: JointPaths, book: Book, bases: list[tuple[Floats, Floats]]) -> Floats:
    """[year, sum, path], over all paths. Blocks of policies add up."""
    per_year = paths.model.timeline.steps_per_year
    size = len(paths.rows)
    found = np.zeros((len(bases), 5, size))
    for members in by_cohort(paths.model, book):
        steps = members.steps
        weights, alive = _releases(paths.baseline(members), per_year)
        at_once = max(CELLS_AT_ONCE // (size * steps), 1)
        for batch in (batch for cell in members.cells for batch in cell.batches(at_once)):
            amounts = batch.projector(batch.policies, paths.kernel_paths, steps, trace=True).trace[..., :size]
            released = weights[:, : steps + 1] @ amounts
            for year in range(len(weights)):
                start = year * per_year
                end = (year + 1) * per_year
                # A policy that ends within the year is exposed to only some of its deaths.
                dying = alive[start] - alive[np.clip(batch.policies.steps, start, end)]
                exposed = share(dying, alive[start] - alive[end])
                reserve = released[:, year] * share(1 / batch.policies.lives, exposed)[:, None]
                found[year] += _cumulants(batch, reserve, _fitted(reserve, *bases[year]), alive[start], dying)
    return found


def _fitted(reserve: Floats, basis: Floats, root: Floats) -> Floats:
    """[policy, path], with each path left out of its own fit."""
    leverage = np.minimum(np.einsum("nk,nk->n", basis, basis), 0.5)
    with_own = (reserve @ share(basis, root[:, None])) @ basis.T * root
    return (with_own - leverage * reserve) / (1 - leverage)


def _cumulants(batch: Cell, reserve: Floats, fitted: Floats, alive: Floats, dying: Floats) -> Floats:
    """[sum, path], in the order in which `deaths_rows` names them."""
    q = share(dying, alive)
    variance = batch.policies.lives * alive * q * (1 - q)  # of the number of deaths
    square = fitted * fitted
    return np.array(
        [
            variance @ (fitted * reserve),
            variance @ square,
            (variance * (1 - 2 * q)) @ (square * fitted),
            (variance * sizes(batch)) @ fitted,
            np.full(reserve.shape[1], variance @ sizes(batch) ** 2),
        ]
    )


def deaths_rows(sums: Floats) -> Floats:
    """From the whole book's sums to the rows of each year's `Deaths`."""
    product, second, third, with_size, size = sums.swapaxes(0, 1)
    spread = np.sqrt(second)
    return np.stack(
        Deaths(share(product, spread), -share(third, spread**3), share(with_size, spread * np.sqrt(size))), axis=1
    )
