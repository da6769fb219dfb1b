"""Mortality with no shocks, as the tables that the recursions read."""

from functools import lru_cache

import numpy as np
import pandas as pd

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.mortality.bases import Basis
from scenarios.mortality.model import Cohort
from valuation.engine.cells import LegCell
from valuation.engine.per_life import terms_of_status
from valuation.kernels.parts import ranks_of_rows
from valuation.kernels.years import Lives
from valuation.portfolio.book import cohort_of

COHORTS_KEPT = 4096


class Survivals:
    def __init__(self, bases: tuple[Basis, ...]) -> None:
        self.bases = bases
        self._of_cohort = lru_cache(COHORTS_KEPT)(self._for_life)

    def _for_life(self, cohort: Cohort) -> Floats:
        """That of each step. Rates may be lacking beyond what its policies need."""
        law = self.bases[cohort.basis].law
        return np.exp(-np.nan_to_num(law.closed_baseline(cohort, LAST_AGE * law.steps_per_year - cohort.age)))

    def _table(self, cohorts: list[Cohort], steps: int) -> Floats:
        found = np.zeros((len(cohorts), steps))
        for row, cohort in zip(found, cohorts, strict=True):
            survival = self._of_cohort(cohort)[:steps]
            row[: len(survival)] = survival
        return found

    def of(self, lives: Array, steps: int) -> Lives:
        """From a leg's `lives`."""
        rows = np.array(lives)
        numbers, keys = pd.factorize(rows[:, :, 0].ravel())
        rows[:, :, 0] = numbers.reshape(-1, 2)
        return Lives(rows, self._table(list(map(cohort_of, keys.tolist())), steps))

    def from_entry(self, lives: Array, duration: Array, steps: int) -> Lives:
        """The same lives from the day on which they entered, so many steps ago."""
        numbers, keys = pd.factorize(lives[:, :, 0].ravel())
        basis, age = np.array([cohort_of(key)[:2] for key in keys.tolist()])[numbers].T
        since = duration.repeat(2)
        age = np.maximum(age - since, 0)
        since = since * np.array([each.law.follows_calendar for each in self.bases])[basis]
        ranks = ranks_of_rows([basis, age, since])
        one_of_each = np.empty(ranks.max() + 1, np.int64)
        one_of_each[ranks] = np.arange(len(ranks))
        distinct = np.stack([basis[one_of_each], age[one_of_each], since[one_of_each]], axis=1).tolist()
        rows = np.array(lives)
        rows[:, :, 0] = ranks.reshape(-1, 2)
        return Lives(rows, self._table([Cohort(k, x, 0, 0, t) for k, x, t in distinct], steps))

    def chance(self, leg: LegCell) -> Floats:
        """Of its status: [policy, time]."""
        steps = np.arange(leg.steps)
        found = np.zeros((len(leg.lives), leg.steps + 1))
        for multiple, lives in terms_of_status(leg):
            rows, survival = self.of(lives, leg.steps)
            is_exposed = (rows[:, :, [1]] <= steps) & (steps < rows[:, :, [2]])
            of_both = np.where(is_exposed, survival[rows[:, :, 0]], 1.0).prod(axis=1)
            found += multiple * np.pad(np.cumprod(of_both, axis=1), [(0, 0), (1, 0)], constant_values=1.0)
        return found


def in_terms(leg: LegCell, lives: Lives) -> list[tuple[float, Lives]]:
    """As `terms_of_status`, for its lives in a table."""
    return [(multiple, lives._replace(rows=rows)) for multiple, rows in terms_of_status(leg._replace(lives=lives.rows))]
