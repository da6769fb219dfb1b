"""A reserve's basis once its files are read, and what each policy needs on it: its mortality, rate and zillmer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.assumptions.table import AssumptionTable
from scenarios.base.faults import printable, quoted
from scenarios.base.settings import Array, Floats
from scenarios.mortality.bases import Basis
from valuation.contracts.parameters import Parameter
from valuation.portfolio.book import BASIS, DURATION, SELECT, Book, select_codes
from valuation.portfolio.gaps import ask_for_time_in_force
from valuation.portfolio.lives import CohortFinder
from valuation.portfolio.lookups import Lookups
from valuation.portfolio.partners import PARTNER_FIGURES

KINDS = {"rate": Parameter(low=-0.1, high=0.5, usual=0.12), "zillmer": Parameter(high=0.2, usual=0.06)}
MEMBER_BASIS, PARTNER_BASIS = "basis", "partner's basis"


@dataclass(frozen=True, eq=False)
class ReserveBasis:
    name: str
    is_net_premium: bool
    contracts: frozenset[int]  # by position: those that it is for
    mortality: tuple[Basis, ...]
    terms: Mapping[str, float | None]  # those of `KINDS`; None where each policy has its own, from a table
    floor: str
    cap: float | None = None
    margins: Mapping[str, Any] = field(default_factory=dict)  # as a stress's keys

    def figure(self, what: str) -> str:
        """Its name among a book's."""
        return f"{what} in the reserve {self.name}"

    def figures(self, *, with_partners: bool) -> list[str]:
        by_table = (key for key, figure in self.terms.items() if figure is None)
        return list(map(self.figure, [MEMBER_BASIS, *[PARTNER_BASIS] * with_partners, *by_table]))

    def term(self, key: str, book: Book, figures: tuple[str, ...]) -> Floats:
        """By policy."""
        level = self.terms[key]
        return book.figures[:, figures.index(self.figure(key))] if level is None else np.full(len(book), level)

    def _codes(self, what: str, book: Book, figures: tuple[str, ...]) -> tuple[Array, Array]:
        select_steps = np.array([each.law.select_years * each.law.steps_per_year for each in self.mortality])
        basis = np.nan_to_num(book.figures[:, figures.index(self.figure(what))]).astype(np.int64)
        return basis, select_codes(book.codes[:, DURATION], select_steps[basis])

    def on_its_mortality(self, book: Book, figures: tuple[str, ...]) -> Book:
        """The same policies, in this basis's cohorts."""
        found = Book(book.codes.copy(), book.figures)
        found.codes[:, BASIS], found.codes[:, SELECT] = self._codes(MEMBER_BASIS, book, figures)
        if PARTNER_FIGURES[0] not in figures:
            return found
        found = Book(found.codes, book.figures.copy())
        basis, _, select = map(figures.index, PARTNER_FIGURES)
        found.figures[:, basis], found.figures[:, select] = self._codes(PARTNER_BASIS, book, figures)
        return found


@dataclass(frozen=True, eq=False)
class ReserveFinder:
    """Finds a batch of rows on one basis."""

    basis: ReserveBasis
    tables: Mapping[str, AssumptionTable]  # by its key
    named_bases: list[str]  # those that the policies' column may name
    policy_columns: list[str]  # that its tables go by

    @cached_property
    def _cohorts(self) -> CohortFinder:
        mortality, of = self.basis.mortality, f" of the reserve {quoted(self.basis.name)}"
        return CohortFinder(mortality, mortality[0].law.steps_per_year, self.named_bases, of)

    def _of_its_policies(self, lookups: Lookups, contracts: Array) -> Lookups:
        steps = np.where(np.isin(contracts, list(self.basis.contracts)), lookups.when.steps, 0)
        when = lookups.when._replace(steps=steps)
        return Lookups(lookups.rows, when, lookups.vocabulary, lookups.per_year, lists_all=lookups.lists_all)

    def _mortality(self, lookups: Lookups, from_entry: Array, prefix: str = "") -> Array:
        """A net premium needs rates from the day of entry."""
        when = lookups.when
        basis, select = self._cohorts.choose(lookups, prefix)
        past = np.where(from_entry & (when.steps > 0), np.clip(when.duration, 0, when.age), 0)
        needed = when._replace(age=when.age - past, steps=when.steps + past)
        has_select = np.array([each.law.select_years > 0 for each in self.basis.mortality])[basis]
        select = np.where((past > 0) & has_select, 0, select)
        self._cohorts.check_rates(lookups.rows, needed, basis, select, "the partner of " if prefix else "")
        return basis

    def _in_table(self, key: str, lookups: Lookups) -> Floats:
        rows, table, kind = lookups.rows, self.tables[key], KINDS[key]
        purpose = f"the {key} of the reserve {quoted(self.basis.name)}"
        chosen = np.flatnonzero(lookups.when.steps > 0)
        found = np.zeros(len(rows))
        found[chosen] = lookups.find(table, purpose, chosen, {}, np.maximum(-lookups.when.duration[chosen], 0)).opening
        if table.times:
            what = f"its {printable(table.times)} is not likely as {purpose}"
            rows.refuse((), kind.excludes(found), what, f"It must be {kind.range}.{kind.hint}")
        return found

    def figures(self, members: Lookups, partners: Lookups | None, contracts: Array, pays: Array) -> dict[str, Floats]:
        """`pays` marks the policies that have a premium and no account."""
        lookups = self._of_its_policies(members, contracts)
        from_entry = pays & self.basis.is_net_premium
        why = f"the net premium of the reserve {quoted(self.basis.name)} is set at entry"
        ask_for_time_in_force(lookups.rows, lookups.when, from_entry, why)
        found = {MEMBER_BASIS: self._mortality(lookups, from_entry), PARTNER_BASIS: np.zeros(len(contracts))}
        if partners:
            found[PARTNER_BASIS] = self._mortality(self._of_its_policies(partners, contracts), from_entry, "partner_")
        found |= {key: self._in_table(key, lookups) for key in self.tables}
        return {self.basis.figure(what): values for what, values in found.items()}
