"""Policies as numbers, ready to project."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from scenarios.base.settings import Array, Floats
from scenarios.mortality.model import ULTIMATE, Cohort

# Ages and durations are in steps. `select` is from `select_codes`, `key` is a hash of the identifier, and `row` the
# place in the user's order. A policy with no steps is not projected.
CODES = ("basis", "age", "select", "contract", "steps", "key", "duration", "mix", "row")
BASIS, AGE, SELECT, CONTRACT, STEPS, KEY, DURATION, MIX, ROW = range(len(CODES))
_BITS = 20  # of each part of a cohort's key
_PART = (1 << _BITS) - 1
NOT_PROJECTED = np.iinfo(np.int64).max  # in place of a cohort's key


@dataclass(frozen=True)
class Book:
    codes: Array  # [policy, code]
    figures: Floats  # [policy, figure]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | Array) -> "Book":
        if isinstance(rows, slice):
            return Book(self.codes[rows], self.figures[rows])
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Book(self.codes.take(positions, axis=0), self.figures.take(positions, axis=0))  # faster than an index

    def put(self, positions: Array, part: "Book") -> None:
        """Whole rows at a time, which is twice as fast as an index."""
        for target, source in ((self.codes, part.codes), (self.figures, part.figures)):
            row = np.dtype((np.void, target.shape[1] * target.itemsize))
            target.view(row).put(positions, np.ascontiguousarray(source).view(row))

    @classmethod
    def joined(cls, parts: Sequence["Book"]) -> "Book":
        return cls(np.concatenate([part.codes for part in parts]), np.concatenate([part.figures for part in parts]))

    def sort_keys(self) -> Array:
        """[3, policy], for `projection_order`."""
        contract, steps, key = (self.codes[:, column] for column in (CONTRACT, STEPS, KEY))
        cohorts = np.where(steps > 0, self.cohort_keys(), NOT_PROJECTED)
        return np.stack([cohorts, contract << _BITS | steps, key])

    def cohort_keys(self) -> Array:
        """One integer for each cohort, in the cohorts' order."""
        return cohort_keys(*(self.codes[:, column] for column in (BASIS, AGE, SELECT)))


def projection_order(cohorts: Array, terms: Array, keys: Array) -> Array:
    """By cohort and contract, in an order that ignores the file's. Those that are not projected come last.

    It is a lexsort of the three, in a fraction of its time.
    """
    cohort_ranks, _ = pd.factorize(cohorts, sort=True)
    cells, distinct = pd.factorize(cohort_ranks << 2 * _BITS | terms, sort=True)
    cells = cells.astype(np.min_scalar_type(len(distinct)))  # NumPy sorts short integers by counting
    by_key = np.argsort(keys)
    if not np.diff(keys[by_key]).all():  # two processors may put equal hashes in different orders
        by_key = np.argsort(keys, kind="stable")
    return by_key[np.argsort(cells[by_key], kind="stable")]


def cohort_keys(basis: Array, age: Array, select: Array) -> Array:
    age_at_start = age + np.maximum(ULTIMATE - select, 0)  # today's may be negative
    return basis << 2 * _BITS | age_at_start << _BITS | (select - ULTIMATE) & _PART


def select_codes(duration: Array, select_steps: Array) -> Array:
    """The duration within a select period, and ULTIMATE after it. New business is below that by its wait."""
    return np.where(duration < 0, ULTIMATE + duration, np.where(duration < select_steps, duration, ULTIMATE))


def cohort_of(key: int) -> Cohort:
    basis = key >> 2 * _BITS
    age = key >> _BITS & _PART
    select = key & _PART
    if select <= _PART // 2:
        return Cohort(basis, age, select + ULTIMATE)
    wait = _PART + 1 - select
    return Cohort(basis, age - wait, 0, wait)


def stretches(values: Array) -> Iterator[slice]:
    """The stretches of equal neighbours."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return (slice(*edge) for edge in zip(edges, edges[1:], strict=False) if len(values))  # noqa: RUF007
