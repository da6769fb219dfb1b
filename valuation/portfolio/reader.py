"""Opens a book's files, gathers what their rows show, and checks the book as a whole."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from scenarios.assumptions.keys import DATES
from scenarios.base import limits
from scenarios.base.faults import Findings, InputError
from scenarios.base.settings import Array
from scenarios.mortality.bases import BY_SEX, DEFAULT, Basis
from scenarios.tables.unused import ask_if_several_currencies
from valuation.contracts.annuity import Annuity
from valuation.portfolio.book import KEY, cohort_of
from valuation.portfolio.checking import CheckedPolicies, Extract, OpenBook, Reading
from valuation.portfolio.identifiers import repeated_hashes, report_duplicates
from valuation.portfolio.investments import fund_figures
from valuation.portfolio.lives import CohortFinder
from valuation.portfolio.mapping import MappedFile
from valuation.portfolio.partners import PARTNER_AGES, PARTNER_FIGURES
from valuation.portfolio.products import MONTHS_TO_PAYMENTS, POLICY_MONTHS, YEARS_IN_FORCE, Products
from valuation.portfolio.reserve_bases import ReserveFinder
from valuation.portfolio.segments import SEGMENT
from valuation.portfolio.settings import Portfolio
from valuation.portfolio.tally import Tally
from valuation.portfolio.terms import (
    table_figures,
)
from valuation.portfolio.vocabulary import BASES, Vocabulary


def _figures(
    portfolio: Portfolio, products: Products, columns: set[str], reserves: Sequence[ReserveFinder]
) -> tuple[str, ...]:
    """Those that each policy holds, in a book with these columns."""
    by_fund = fund_figures(columns, products.funds)
    present = set(columns)
    if by_fund:
        present.add("account")
    annuities = [contract for contract in products.contracts.values() if isinstance(contract, Annuity)]
    decide_deferral = ("retirement_date", "retirement_age", "payment_frequency")
    if any(name in present or contract.sets(name) for contract in annuities for name in decide_deferral):
        present.add("deferral")
    own = [name for name in products.parameter_names if name in present]
    dates = (YEARS_IN_FORCE, POLICY_MONTHS, *([MONTHS_TO_PAYMENTS] if annuities else []))
    products = replace(products, figures=("count", *own, *by_fund, *table_figures(products.tables), *dates))
    partners = PARTNER_FIGURES if any(map(products.has_legs, products.names)) else ()
    on_reserves = (name for each in reserves for name in each.basis.figures(with_partners=bool(partners)))
    return *products.figures, *partners, *on_reserves, *([SEGMENT] if portfolio.segments else [])


class BookReader:
    """Faults go to `findings`."""

    def __init__(
        self,
        portfolio: Portfolio,
        products: Products,
        bases: tuple[Basis, ...],
        steps_per_year: int,
        today: datetime.date | None,
        run_file: str,
        findings: Findings,
        table_keys: Iterable[str],
        reserves: Sequence[ReserveFinder] = (),
        *,
        lists_all: bool = False,
    ) -> None:
        """`table_keys` are the columns that mortality needs. See `Lookups` for `lists_all`."""
        self.run_file, self.findings = run_file, findings
        cohorts = CohortFinder(bases, steps_per_year)
        sources = (source for contract in products.contracts.values() for source in contract.tables().values())
        table_keys = [*table_keys, *(name for source in sources for name in source.policy_columns)]
        table_keys += [*portfolio.segments, *(name for each in reserves for name in each.policy_columns)]
        vocabulary = Vocabulary.of(products, cohorts.names, table_keys)
        files = self._open(portfolio, vocabulary, today)
        findings.sources += [f"policies: {file.table.origin.described}" for file in files]
        present = {name for file in files for name in (*file.sources, *file.defaults)}
        self.book = OpenBook(
            portfolio=portfolio,
            products=replace(products, figures=_figures(portfolio, products, present, reserves)),
            vocabulary=vocabulary,
            cohorts=cohorts,
            files=files,
            extra_columns=list(dict.fromkeys(name for file in files for name in file.extra)),
            per_year=steps_per_year,
            today=today,
            may_name_partners=not present.isdisjoint(PARTNER_AGES),
            lists_all=lists_all,
            reserves=reserves,
        )
        self.tally = self.book.new_tally(findings)
        self.summary = self.tally.summary
        self.summary.unused_columns = list(dict.fromkeys(name for file in files for name in file.unused))

    def _open(self, portfolio: Portfolio, vocabulary: Vocabulary, today: datetime.date | None) -> list[MappedFile]:
        files = []
        for source in portfolio.files:
            with self.findings.collecting():
                file = MappedFile(source, vocabulary, self.run_file, self.findings)
                dated = [name for name in DATES if name in file.sources and vocabulary.is_date(name)]
                if dated and today is None:
                    raise InputError(
                        f"{file.table.label}: the column {dated[0]} needs today's date. "
                        f"Add valuation_date to {self.run_file}, or list the column under ignore."
                    )
                if file.table.exceeds(limits.ROWS):
                    raise InputError(
                        f"{file.table.label}: it has more than the limit of {limits.ROWS:,} rows. Split the run."
                    )
                files.append(file)
        return files

    def read(self, keep: Callable[[CheckedPolicies], None] | None = None) -> None:
        """All of it, in this process. `keep` is given the policies, sound or not."""
        extracts = [Extract(position) for position in range(len(self.book.files))]
        keys = list[Array]()
        for extract in extracts:
            reading = Reading(self.book, extract)
            for part in reading.parts():
                keys.append(part.book.codes[:, KEY].copy())
                if keep:
                    keep(part)
            self.absorb(reading.tally)
        if keys and len(suspects := repeated_hashes(keys)):
            self.report_duplicates(suspects, extracts)
        self.review()

    def absorb(self, tally: Tally) -> Array:
        """That of the next extract. Gives the book's number of each of its segments."""
        segments = self.tally.absorb(tally)
        if self.summary.rows > limits.ROWS:
            self.findings.fault(
                f"{self.run_file}: the book has more than the limit of {limits.ROWS:,} rows. Split the run."
            )
        return segments

    def report_duplicates(self, suspects: Array, extracts: Iterable[Extract]) -> None:
        """`suspects` are the hashes that repeat, in order, and the extracts hold them all."""
        again = (rows for extract in extracts for rows in Reading(self.book, extract).rows())
        report_duplicates(again, suspects, self.findings)

    def review(self) -> None:
        """Once every extract is absorbed."""
        for position, file in enumerate(self.book.files):
            file.review_filters({(column, choice) for of, column, choice in self.tally.choices_met if of == position})
        if columns := list(self.tally.currencies):
            currencies = set().union(*self.tally.currencies.values())
            several = [column for column in columns if len(self.tally.currencies[column]) > 1]
            ask_if_several_currencies(
                self.findings, self.book.files[0].table.label, (several or columns)[0], currencies
            )
        if not self.findings.faults:
            with self.findings.collecting():
                self.tally.segments.refuse_too_many(self.book.files[0].table.label)
                self.summary.segments = self.tally.segments.segments()
            self._review_use()

    def _review_use(self) -> None:
        summary, label = self.summary, self.book.files[0].table.label
        if not summary.rows:
            if summary.left_out["by the filter"]:
                self.findings.fault(f"{label}: the filter leaves no policy. Check it.")
            else:
                self.findings.fault(f"{label}: there are no policies below the header. Add some.")
        elif not summary.projected:
            text = "no policy is in force, so every value would be 0. Check the terms and dates."
            self.findings.ask(f"{label}: {text}", "portfolio.file")
        used = {self.book.cohorts.bases[cohort_of(key).basis].name for key in summary.cohorts}
        used |= {self.book.cohorts.bases[basis].name for basis in self.tally.partner_bases}
        can_be_named = any(name in BASES for file in self.book.files for name in (*file.sources, *file.defaults))
        for name in sorted(set(self.book.cohorts.names) - used - {DEFAULT}):
            place = f"{self.run_file}, mortality.{name}"
            if not can_be_named and name not in BY_SEX.values():
                self.findings.fault(
                    f"{place}: no policy can choose this basis. Add a column basis, or call it male or female."
                )
            elif summary.projected:
                self.findings.warn(f"{place}: no policy in force uses this basis. Check the columns basis and sex.")
