"""Checks every row of a file of policies, or of a piece of one, and turns it into numbers."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from scenarios.base import limits
from scenarios.base.faults import Findings
from scenarios.base.settings import Array, Floats
from scenarios.mortality.model import ULTIMATE
from scenarios.tables.batch import Conventions
from scenarios.tables.cells import Cells
from scenarios.tables.pieces import Piece
from scenarios.tables.sexes import sex_letters
from valuation.contracts.annuity import Annuity
from valuation.contracts.states import InStates
from valuation.portfolio import pensions
from valuation.portfolio.ages import Timing, timing
from valuation.portfolio.book import Book, cohort_keys
from valuation.portfolio.costs import check_costs, check_new_business
from valuation.portfolio.gaps import Gaps, ask_for_time_in_force, ask_of_rows
from valuation.portfolio.identifiers import hashes, identifiers
from valuation.portfolio.investments import investments
from valuation.portfolio.lives import CohortFinder
from valuation.portfolio.lookups import Lookups
from valuation.portfolio.mapping import MappedFile
from valuation.portfolio.own_columns import Kind, Typed, typed
from valuation.portfolio.partners import PARTNER_FIGURES, Partners, add_partners
from valuation.portfolio.products import MONTHS_TO_PAYMENTS, POLICY_MONTHS, YEARS_IN_FORCE, Products
from valuation.portfolio.reserve_bases import ReserveFinder
from valuation.portfolio.rows import Rows
from valuation.portfolio.segments import SEGMENT, SegmentFinder
from valuation.portfolio.settings import Portfolio
from valuation.portfolio.states import check_states
from valuation.portfolio.summary import BookSummary, ContractTotals
from valuation.portfolio.tally import Tally
from valuation.portfolio.terms import (
    check_terms,
    look_up_terms,
    opening_terms,
    run_on,
    settle_figures,
    table_figures,
)
from valuation.portfolio.vocabulary import NUMBERS, Vocabulary


class CheckedPolicies(NamedTuple):
    """Consecutive policies, in the user's order. Identifiers and sexes are Arrow strings."""

    identifiers: Any
    book: Book
    sexes: Any
    extra: dict[str, Typed]  # the user's columns that the valuation does not use


@dataclass(frozen=True)
class OpenBook:
    """All that is settled before a row is read."""

    portfolio: Portfolio
    products: Products
    vocabulary: Vocabulary
    cohorts: CohortFinder
    files: list[MappedFile]
    extra_columns: list[str]
    per_year: int
    today: datetime.date | None
    may_name_partners: bool
    lists_all: bool  # see `Lookups`
    reserves: Sequence[ReserveFinder]

    def new_tally(self, findings: Findings) -> Tally:
        contracts = {name: ContractTotals() for name in self.products.names}
        summary = BookSummary(contracts=contracts, extra_columns=self.extra_columns)
        return Tally(findings, summary, SegmentFinder(self.portfolio.segments))


class Extract(NamedTuple):
    """One of a book's files, or a piece of it with the conventions of the rows above."""

    file: int
    piece: Piece | None = None
    conventions: Conventions | None = None

    def from_row(self, first: int) -> "Extract":
        return self._replace(piece=self.piece._replace(first_row=first)) if self.piece else self


class Reading:
    """Of one extract. Its parts are of use only while its tally has no faults, and number rows and segments from 0."""

    def __init__(self, book: OpenBook, extract: Extract) -> None:
        self.book, self.extract = book, extract
        self.tally = book.new_tally(book.files[extract.file].findings.blank())
        self.summary = self.tally.summary
        self._file = book.files[extract.file].afresh(self.tally.findings, extract.conventions)
        self.is_cut_short = True  # by a fault after which no more of the file can be read

    @property
    def conventions(self) -> Conventions:
        return self._file.table.origin.conventions

    def rows(self) -> Iterator[Rows]:
        """Unchecked."""
        with self.tally.findings.collecting():
            yield from self._file.rows(self.extract.piece)

    def parts(self) -> Iterator[CheckedPolicies]:
        file = self._file
        with self.tally.findings.collecting():
            for rows in file.rows(self.extract.piece):
                for column, currencies in file.review_cells(rows).items():
                    self.tally.currencies[column] |= currencies
                names = identifiers(rows)
                yield CheckedPolicies(names, self._policies(rows, hashes(names)), *self._labels(rows))
            self.is_cut_short = False
        self.summary.left_out.update({"by the filter": file.left_out})
        self.summary.left_out.update({f"as {kind}": n for kind, n in file.table.aside.items() if kind != "blank"})
        self.tally.choices_met = {(self.extract.file, *choice) for choice in file.choices_met}

    def _labels(self, rows: Rows) -> tuple[Any, dict[str, Typed]]:
        """A file that lacks a column of another's has it empty."""
        extra = {}
        for name in self.book.extra_columns:
            cells = rows.extra.get(name) or Cells(pa.repeat("", len(rows)))
            is_text = Kind.TEXT in self.tally.kinds[name]
            extra[name] = Typed(cells.text, Kind.TEXT) if is_text else typed(rows, name, cells)
            self.tally.note(name, extra[name])
        return sex_letters(rows["sex"]).text, extra

    def _policies(self, rows: Rows, keys: Array) -> Book:
        rows.batch.require(rows.places["policy"])
        for name in NUMBERS.keys() & rows.values.keys():
            rows.check(name, NUMBERS[name])
        rows.refuse(
            ("contract",),
            np.isnan(rows["contract"]),
            "there is no contract",
            'Name one, or set defaults = { contract = "..." }.',
        )
        contract = np.nan_to_num(rows["contract"]).astype(np.int64)
        count = self.book.portfolio.counted(keys, np.nan_to_num(rows["count"], nan=1.0))
        if self.book.portfolio.deaths == "sampled":
            remedy = f'Give a whole number up to {limits.SAMPLED_LIVES:,}, or set deaths = "expected".'
            rows.refuse(
                ("count",),
                (count % 1 > 0) | (count > limits.SAMPLED_LIVES),
                "so many lives cannot die one by one",
                remedy,
            )
        when = timing(rows, self.book.today, self.book.per_year, self.book.portfolio.new_business)
        self.summary.worthless.update(
            {
                "ended": int(when.ended.sum()),
                "not yet in force": 0 if self.book.portfolio.new_business else int(when.not_started.sum()),
                "with a count of 0": int(np.sum((when.steps > 0) & (count == 0))),
            }
        )
        when = when._replace(steps=np.where(count > 0, when.steps, 0))
        ask_of_rows(rows, when)
        lookups = Lookups(rows, when, self.book.vocabulary, self.book.per_year, lists_all=self.book.lists_all)
        mix, figures = investments(rows, contract, when.steps > 0, self.book.products)
        figures |= {"count": count, YEARS_IN_FORCE: when.exact.in_force}
        partners = Partners.none(len(rows))
        for_life, pays = np.zeros((2, len(rows)), bool)
        figures |= self._by_contract(lookups, contract, count, mix, partners, for_life, pays)
        figures[POLICY_MONTHS] = when.months_projected()
        basis, select = self.book.cohorts.choose(lookups)
        ask_for_time_in_force(rows, when, select != ULTIMATE, "its mortality goes by that")
        self._note_reach(when, basis, select)
        needed = np.where(for_life, limits.LAST_AGE * self.book.per_year, when.steps)
        self.book.cohorts.check_rates(rows, when._replace(steps=needed), basis, select)
        of_partners = self._of_partners(lookups, partners)
        figures |= self._partner_figures(of_partners, partners)
        for reserve in self.book.reserves:
            figures |= reserve.figures(lookups, of_partners, contract, pays)
        if self.book.portfolio.segments:
            figures[SEGMENT] = self.tally.segments.numbers(lookups)
        row = self.summary.rows + np.arange(len(rows))
        book = Book(
            np.stack([basis, when.age, select, contract, when.steps, keys, when.duration, mix, row], axis=1),
            np.stack([figures[name] for name in self.book.products.figures], axis=1),
        )
        self.summary.rows += len(rows)
        self.summary.horizon = max(self.summary.horizon, int(when.steps.max()))
        self.summary.cohorts.update(pd.unique(cohort_keys(basis, when.age, select)[when.steps > 0]).tolist())
        return book

    def _note_reach(self, when: Timing, basis: Array, select: Array) -> None:
        self.summary.reach = max(self.summary.reach, self.book.cohorts.reach(when, basis, select))

    def _of_partners(self, members: Lookups, partners: Partners) -> Lookups | None:
        if not partners.has_one.any():
            return None
        rows, when = partners.as_members(members.rows, members.when)
        return Lookups(rows, when, self.book.vocabulary, self.book.per_year, lists_all=self.book.lists_all)

    def _partner_figures(self, lookups: Lookups | None, partners: Partners) -> dict[str, Floats]:
        if not lookups:
            return dict.fromkeys(PARTNER_FIGURES, np.full(len(partners.has_one), np.nan))
        rows, when = lookups.rows, lookups.when
        basis, select = self.book.cohorts.choose(lookups, "partner_")
        self.book.cohorts.check_rates(rows, when, basis, select, "the partner of ")
        self._note_reach(when, basis, select)
        self.tally.partner_bases.update(np.unique(basis[partners.has_one]).tolist())
        return dict(zip(PARTNER_FIGURES, np.where(partners.has_one, [basis, when.age, select], np.nan), strict=True))

    def _ask(self, gaps: Gaps) -> None:
        gaps.ask_for_amounts()
        gaps.ask_for_term()
        gaps.ask_for_time_in_force()
        gaps.ask_of_opening_anniversary()
        if self.book.cohorts.has_deaths:
            gaps.ask_what_death_pays()

    def _by_contract(
        self,
        lookups: Lookups,
        codes: Array,
        count: Floats,
        mix: Array,
        partners: Partners,
        for_life: Array,
        pays: Array,
    ) -> dict[str, Floats]:
        """Gives each policy's own parameters: its cell, else NaN if its contract sets one, else the default.

        It gives its place in each table too, fills in the partners, who needs rates `for_life` and who `pays`
        premiums, and keeps the control totals. It lengthens `when.steps` for policies that run on after their term or
        their first life.
        """
        rows, when, products = lookups.rows, lookups.when, self.book.products
        own = {name: rows.given(name).copy() for name in products.figures if name in products.parameter_names}
        own[MONTHS_TO_PAYMENTS] = np.zeros(len(rows))
        in_tables = {name: np.full(len(rows), np.nan) for name in table_figures(products.tables)}
        for code in np.flatnonzero(np.bincount(codes)):
            label = products.names[code]
            contract = products.contracts[label]
            totals = self.summary.contracts[label]
            is_its = (codes == code) & ~np.isnan(rows["contract"])
            settle_figures(rows, is_its, contract, own)
            chosen = np.flatnonzero(is_its & (when.steps > 0))
            terms = opening_terms(contract, own, chosen, when.duration[chosen] // self.book.per_year)
            tables = products.tables.get(label, {})
            by_time = {name: table for name, table in tables.items() if table.runs_with_time}
            level = {name: table for name, table in tables.items() if name not in by_time}
            look_up_terms(lookups, contract, level, chosen, terms, in_tables)
            if isinstance(contract, Annuity):
                from_issue = pensions.settle_pensions(lookups, terms, chosen, own)
                depends = rows.among(chosen[from_issue & (terms["payment_frequency"] < when.per_year)])
                ask_for_time_in_force(rows, when, depends, "its payment dates count from entry")
            if contract.price_links:
                pensions.note_increases(lookups, contract, terms, chosen, products.calendar, totals)
            if isinstance(contract, InStates):
                check_states(rows, contract, tables, terms, chosen)
                totals.with_legs += len(chosen) * products.has_legs(label)
            elif products.has_legs(label) or (contract.leg_parameters and self.book.may_name_partners):
                totals.with_legs += add_partners(partners, rows, when, contract, terms, chosen)
            run_on(rows, when, chosen, contract.extra_steps(terms, self.book.per_year), self.book.per_year)
            look_up_terms(lookups, contract, by_time, chosen, terms, in_tables)  # which must cover any renewals
            if contract.premium_parameter:
                terms["premium"] = terms[contract.premium_parameter]
                pays_later = contract.runs_with_time(contract.premium_parameter)
                pays[chosen] = ((terms["premium"] > 0) | pays_later) & (not contract.has_own_fund)
            check_terms(rows, label, contract, terms, chosen)
            self._ask(Gaps(rows, when, label, contract, terms, chosen))
            if products.has_costs(label):
                check_costs(rows, contract, terms, chosen)
            if self.book.portfolio.new_business:
                check_new_business(rows, contract, terms, chosen, when.not_started, mix)
            totals.add(contract, terms, count[chosen], when.steps[chosen])
            links_expenses = "expense_link" in products.costs[label] and terms["expense_link"].any()
            totals.follows_prices |= bool(len(chosen) and (links_expenses or products.reads_prices(label)))
            for_life[chosen] = contract.buys_life_annuity(terms)
            totals.buys_life_annuities |= bool(for_life[chosen].any())
            totals.new_business += int(when.not_started[chosen].sum())
            if contract.has_own_fund:
                totals.funds.update(products.funds_in(mix[chosen]))
        return own | in_tables
