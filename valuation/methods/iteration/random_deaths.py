"""What one year's random deaths do to the book's value, given the market so far.

A death releases the policy's *reserve*: the conditional expectation of its later amounts. Each policy's is
regressed on the market's state, leaving each path out of its own fit. Policies are independent, so their
cumulants add. A policy on two lives has a reserve for each term of each leg, and one death may release several.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline
from scenarios.sampling.gaussian import running_total
from valuation.chances.survival import Mortalities
from valuation.engine.cells import LegCell, by_pair
from valuation.estimates.lsmc import design, inverse
from valuation.methods.iteration.slices import JointPaths, sizes
from valuation.methods.iteration.states import INDEX, Scaling, Slice, share
from valuation.model import Model
from valuation.portfolio.book import Book

CELLS_AT_ONCE = 1 << 22
MarketBases = list[tuple[Floats, Floats]]  # each year's `market_basis`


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


def _releases(cumulative: Floats, per_year: int) -> Floats:
    """Weights [year, time] on a life's amounts, for what its death in a year releases."""
    times = np.arange(len(cumulative))
    starts = np.arange(0, len(cumulative) - 1, per_year)[:, None]
    dead = -np.expm1(-np.maximum(cumulative - cumulative[starts], 0))
    later = np.exp(-np.maximum(cumulative - cumulative[starts + per_year], 0))
    within = share(dead, np.take_along_axis(dead, starts + per_year, 1))
    return np.where(times > starts + per_year, later, within)


class _Term(NamedTuple):
    """Of a leg. It pays while the member's and the partner's draws are above these cumulative hazards."""

    leg: int
    multiple: float
    hazards: Floats  # [member or partner, time]


def _terms(model: Model, legs: list[LegCell], steps: int) -> Iterator[_Term]:
    central = Mortalities(model.bases, None, None)
    for position, leg in enumerate(legs):
        of_lives = [running_total(np.minimum(central.of_life(life, steps).own[:, 0], 700)) for life in leg.pair]
        for multiple, which in leg.status.terms():
            hazards = np.zeros((2, steps + 1))
            for life in which:
                hazards[int(leg.are_partners[life])] += of_lives[life]
            yield _Term(position, multiple, hazards)


def _moments(opening: Floats, closing: Floats) -> tuple[Floats, Floats]:
    """Of the terms' unexpected deaths in a year: [policy, term, term], and [policy, term, term, term].

    The arguments are cumulative hazards [policy, term, draw]. Terms all survive if each draw is above the largest.
    """
    terms = opening.shape[1]
    surviving = np.exp(np.sum(opening - closing, axis=2))
    # A term's unexpected deaths are those expected to survive, less those that do.
    signs = np.concatenate(
        [surviving[:, :, None] * np.eye(terms), np.broadcast_to(-np.eye(terms), (len(opening), terms, terms))], axis=2
    )
    hazards = np.concatenate([opening, closing], axis=1)
    of_two = np.maximum(hazards[:, :, None], hazards[:, None])
    of_three = np.maximum(of_two[:, :, :, None], hazards[:, None, None])
    second = signs @ np.exp(-of_two.sum(axis=3)) @ signs.swapaxes(1, 2)
    third = np.exp(-of_three.sum(axis=4))
    for _ in range(3):
        third = np.einsum("pijk,pti->pjkt", third, signs)
    return second, third


def _add_policies(
    found: Floats, paths: JointPaths, legs: list[LegCell], terms: list[_Term], bases: MarketBases
) -> None:
    """They have the same legs, on the same lives."""
    per_year = paths.model.timeline.steps_per_year
    size = len(paths.rows)
    steps = terms[0].hazards.shape[1] - 1
    counts = legs[0].counts
    amounts = [leg.cell.projector(leg.cell.policies, paths.kernel_paths, leg.steps, trace=True).trace for leg in legs]
    released = [
        _releases(term.hazards.sum(axis=0), per_year)[:, : legs[term.leg].steps + 1] @ amounts[term.leg][..., :size]
        for term in terms
    ]

    def hazards_at(term: _Term, times: Array) -> Floats:
        """[policy, draw]. A third draw says whether there is a partner."""
        return np.column_stack([*term.hazards[:, times], -np.log(legs[term.leg].probability)])

    for year, start in enumerate(range(0, steps, per_year)):
        end = start + per_year
        # A leg that ends within the year is exposed to only some of its deaths.
        ends = [np.clip(legs[term.leg].cell.policies.steps, start, end) for term in terms]
        opening = np.stack([hazards_at(term, np.full(len(counts), start)) for term in terms], axis=1)
        closing = np.stack([hazards_at(term, times) for term, times in zip(terms, ends, strict=True)], axis=1)
        reserves = np.empty((len(counts), len(terms), size))
        for position, term in enumerate(terms):
            dying = -np.expm1(term.hazards[:, start].sum() - term.hazards.sum(axis=0))
            exposed = share(dying[ends[position]], dying[end])
            for_each_life = share(term.multiple / legs[term.leg].cell.policies.lives, exposed)
            reserves[:, position] = released[position][:, year] * for_each_life[:, None]
        fitted = _fitted(reserves.reshape(-1, size), *bases[year]).reshape(reserves.shape)
        found[year] += _cumulants(counts, sizes(legs[0].cell), reserves, fitted, *_moments(opening, closing))


def cumulant_sums(paths: JointPaths, book: Book, bases: MarketBases) -> Floats:
    """[year, sum, path], over all paths. Blocks of policies add up."""
    model = paths.model
    found = np.zeros((len(bases), 5, len(paths.rows)))
    for legs in by_pair(model, book):
        steps = Timeline(model.timeline.steps_per_year, max(leg.steps for leg in legs)).to_year_end().steps
        terms = list(_terms(model, legs, steps))
        at_once = max(CELLS_AT_ONCE // (len(paths.rows) * steps * len(legs)), 1)
        for batch in zip(*(leg.batches(at_once) for leg in legs), strict=True):
            _add_policies(found, paths, list(batch), terms, bases)
    return found


def _fitted(reserve: Floats, basis: Floats, root: Floats) -> Floats:
    """[policy, path], with each path left out of its own fit."""
    leverage = np.minimum(np.einsum("nk,nk->n", basis, basis), 0.5)
    with_own = (reserve @ share(basis, root[:, None])) @ basis.T * root
    return (with_own - leverage * reserve) / (1 - leverage)


def _cumulants(counts: Floats, size: Floats, reserves: Floats, fitted: Floats, second: Floats, third: Floats) -> Floats:
    """[sum, path], in the order in which `deaths_rows` names them. A policy's size goes with its first term."""
    terms = second.shape[1]
    covariances = (counts[:, None, None] * second) @ fitted  # of each term's deaths with what all release
    with_square = (counts[:, None, None] * third.reshape(-1, terms * terms, terms)) @ fitted
    return np.array(
        [
            np.einsum("ptn,ptn->n", covariances, reserves),
            np.einsum("ptn,ptn->n", covariances, fitted),
            np.einsum("pstn,psn,ptn->n", with_square.reshape(len(counts), terms, terms, -1), fitted, fitted),
            size @ covariances[:, 0],
            np.full(fitted.shape[2], counts * second[:, 0, 0] @ size**2),
        ]
    )


def deaths_rows(sums: Floats) -> Floats:
    """From the whole book's sums to the rows of each year's `Deaths`."""
    product, second, third, with_size, size = sums.swapaxes(0, 1)
    spread = np.sqrt(np.maximum(second, 0))
    return np.stack(
        Deaths(share(product, spread), -share(third, spread**3), share(with_size, spread * np.sqrt(size.clip(min=0)))),
        axis=1,
    )
