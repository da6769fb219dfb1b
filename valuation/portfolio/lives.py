"""Which mortality basis and cohort each policy belongs to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scenarios.base.faults import quoted
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array
from scenarios.mortality.bases import BY_SEX, CORRECTIONS, DEFAULT, Basis
from scenarios.mortality.model import ULTIMATE, Cohort
from scenarios.mortality.ratings import RatedLaw, ratings_of
from scenarios.tables.sexes import SEXES
from valuation.portfolio.ages import AGES, Timing
from valuation.portfolio.book import cohort_keys, cohort_of, select_codes
from valuation.portfolio.lookups import Lookups
from valuation.portfolio.rows import Rows

FAIR_CHANCE = 0.25  # of being alive


class _Span(NamedTuple):
    """In steps, of a cohort or of each of some lives."""

    covered: Any  # by its basis's rates
    likely: Any  # with a fair chance of being alive


class CohortFinder:
    def __init__(self, bases: tuple[Basis, ...], steps_per_year: int, named: Sequence[str] = (), of: str = "") -> None:
        """Those of a reserve need the names that the column basis was read by, and say what they are `of`."""
        self.bases, self.per_year, self._of = bases, steps_per_year, of
        self.names = list(dict.fromkeys(basis.name for basis in bases))
        self._named = named or self.names
        self._has_bases_by_sex = any(name in self.names for name in BY_SEX.values())
        self._spans: dict[int, _Span] = {}  # by cohort
        self._select_steps = np.array([basis.law.select_years for basis in bases]) * steps_per_year
        self._uncorrected = sum(not basis.correction for basis in bases)
        self._first: dict[tuple[str, str | None], int] = {}  # of the bases that differ only in their rating
        for position, basis in enumerate(bases):
            self._first.setdefault((basis.name, basis.sex), position)

    def _position(self, name: str, sex: str | None) -> int:
        return self._first.get((name, sex), self._first.get((name, None), -1))

    def _unnamed(self, sex: str | None) -> str:
        """The basis of a policy that names none. It is empty where that depends on a sex which is not given."""
        if sex is None:
            return "" if self._has_bases_by_sex else DEFAULT
        return BY_SEX[sex] if BY_SEX[sex] in self.names else DEFAULT

    def choose(self, lookups: Lookups, prefix: str = "") -> tuple[Array, Array]:
        """Each life's basis, by the column basis or else by sex, and its `select_codes`. A partner's have a prefix."""
        rows, timing = lookups.rows, lookups.when
        # The table is [name, sex]. An empty cell has the code −1, and so reads the last row or column.
        sexes = [*BY_SEX, None]
        table = [[self._position(name, sex) for sex in sexes] for name in self._named]
        table.append([self._position(self._unnamed(sex), sex) for sex in sexes])
        named, sex = (np.nan_to_num(rows[name], nan=-1).astype(int) for name in ("basis", "sex"))
        basis = np.array(table)[named, sex]
        lacking = (timing.steps > 0) & (basis < 0)
        if self._has_bases_by_sex or any(entry.sex for entry in self.bases):
            remedy = f'Give M or F in a column {prefix}sex, or map one with columns = {{ {prefix}sex = "their name" }}.'
            rows.refuse(("sex",), lacking & (sex < 0), "mortality depends on sex, but the row gives none", remedy)
        rows.refuse(
            ("basis", "sex"),
            lacking,
            f"no mortality basis{self._of} fits this {prefix.rstrip('_') or 'policy'}",
            "Complete [mortality], or add a basis for it.",
        )
        basis = self._corrected(np.maximum(self._rated(basis, lookups), 0), lookups)
        return basis, select_codes(timing.duration, self._select_steps[basis])

    def _rated(self, basis: Array, lookups: Lookups) -> Array:
        found = basis.copy()
        when = lookups.when
        for first in self._first.values():
            law = self.bases[first].law
            if isinstance(law, RatedLaw) and len(chosen := np.flatnonzero((basis == first) & (when.steps > 0))):
                start = np.maximum(-when.duration[chosen], 0)
                combinations = lookups.find(law.table, "mortality's scale", chosen, {}, start).combinations
                ratings = ratings_of(law.table)
                found[chosen] += np.minimum(np.searchsorted(ratings, combinations), len(ratings) - 1)
        return found

    def _corrected(self, basis: Array, lookups: Lookups) -> Array:
        """A year of birth and an entry age are whole, so a life has its own whichever way its age was rounded."""
        if self._uncorrected == len(self.bases):
            return basis
        when = lookups.when
        birth_year = when.birth_years()
        entry_age = lookups.numbers("entry_age", np.arange(len(basis)), {})
        found = basis.copy()
        for position in np.unique(basis).tolist():
            chosen = np.flatnonzero((basis == position) & (when.steps > 0))
            lives = when.age[chosen], when.duration[chosen], birth_year[chosen], entry_age[chosen]
            if (errors := self.bases[position].law.rounding_errors(*lives)) is not None:
                found[chosen] += self._uncorrected * (np.sign(errors).astype(int) % len(CORRECTIONS))
        return found

    @cached_property
    def has_deaths(self) -> bool:
        newborn = Cohort(0, 0, ULTIMATE)
        return any(self.bases[k].law.baseline(newborn, LAST_AGE * self.per_year).any() for k in self._first.values())

    def _span(self, key: int) -> _Span:
        if key not in self._spans:
            cohort = cohort_of(key)
            steps = LAST_AGE * self.per_year - max(cohort.age, 0)
            hazard = self.bases[cohort.basis].law.closed_baseline(cohort, steps)
            is_unlikely = ~(np.cumsum(hazard) < -np.log(FAIR_CHANCE))
            self._spans[key] = _Span(
                *(int(np.argmax(np.append(ends, True))) for ends in (np.isnan(hazard), is_unlikely))
            )
        return self._spans[key]

    def _spans_of(self, age: Array, steps: Array, basis: Array, select: Array) -> _Span:
        which, keys = pd.factorize(np.where(steps > 0, cohort_keys(basis, age, select), -1))
        spans = np.array([self._span(key) if key >= 0 else (0, 0) for key in keys.tolist()])
        return _Span(*spans.T.take(which, axis=1))

    def reach(self, when: Timing, basis: Array, select: Array) -> int:
        """The most steps that any of these lives is both insured for and fairly likely to live."""
        return int(np.minimum(when.steps, self._spans_of(when.age, when.steps, basis, select).likely).max())

    def check_rates(self, rows: Rows, when: Timing, basis: Array, select: Array, whose: str = "") -> None:
        """Refuse lives that need a rate which their basis lacks. `whose` is for a partner's messages."""
        age = when.age
        steps = np.where(rows.faulty, 0, np.minimum(when.steps, LAST_AGE * self.per_year - np.maximum(age, 0)))
        covered = self._spans_of(age, steps, basis, select).covered
        firsts = np.array(list(self._first.values()))
        family = firsts[np.searchsorted(firsts, basis % self._uncorrected, "right") - 1]
        for k in firsts:
            entry = replace(self.bases[k], rating="")
            name = quoted(entry.label) + self._of
            mine = (family == k) & (steps > 0)
            if (short := mine & (steps > covered)).any():
                first = (age + covered)[short][0] // self.per_year
                remedy = "Extend its file to every age and entry age that policies have, or give the policy a term."
                rows.refuse(
                    AGES, short, f"the mortality basis {name} has no rate for {whose}this policy at age {first}", remedy
                )
            self._ask(rows, entry, mine, age, steps, whose)

    def _ask(self, rows: Rows, basis: Basis, has_basis: Array, age: Array, steps: Array, whose: str) -> None:
        name = quoted(basis.label) + self._of
        end = basis.law.table_end
        remedy = "Extend the table, or correct the age."
        is_older = has_basis & (age >= end * self.per_year)
        what = f"{whose}policy {{}} is older than the table of the basis {name}, which stops at age {end:g}"
        what += ", so it would die at once"
        rows.ask(("policy",), is_older, what, remedy, "mortality.table_end")
        if basis.law.ends_abruptly:
            runs_past = has_basis & ~is_older & (age + steps > end * self.per_year)
            what = (
                f"{whose}policy {{}} runs past age {end:g}, where the table of the basis {name} stops and everyone dies"
            )
            rows.ask(("policy",), runs_past, what, "Extend the table.", "mortality.table_end")
        if sex := basis.law.sex_left_out:
            what = f"{whose}policy {{}} is {BY_SEX[sex]}, but the basis {name} reads the other sex's column"
            remedy = f"Remove column, or set another under [mortality.{BY_SEX[sex]}]."
            rows.ask(("policy",), has_basis & (rows["sex"] == SEXES[sex]), what, remedy, "mortality.column")
