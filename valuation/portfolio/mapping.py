"""Turns the rows of a user's file into columns under our names."""

from collections.abc import Callable, Collection, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scenarios.base.faults import Findings, InputError, listed, nearest, printable, quoted, suggestion
from scenarios.base.settings import Floats
from scenarios.tables.batch import Batch, Conventions, lookup
from scenarios.tables.cells import Cells
from scenarios.tables.filters import matching
from scenarios.tables.headers import column_key
from scenarios.tables.pieces import Piece
from scenarios.tables.recoding import joined, translated
from scenarios.tables.table import Table
from scenarios.tables.unused import ask_if_it_bears, currencies_in, distinct_texts
from valuation.contracts.parameters import Parameter
from valuation.portfolio.lookalikes import ENDINGS, TIME_IN_FORCE, bearings_of, other_unit
from valuation.portfolio.rows import Rows
from valuation.portfolio.settings import PolicyFile
from valuation.portfolio.vocabulary import BASES, Vocabulary, Words

JOINED = ("policy", *BASES)  # from several columns, with "_" between their cells


def _finder(ours: str, words: Words) -> Callable[[str], int | None]:
    """A basis may be joined from several cells, so what stands between its words does not count."""
    find = lookup(words)
    if ours not in BASES:
        return find
    spellings = [column_key(word) for word in words]
    loose = {column_key(word): code for word, code in words.items() if spellings.count(column_key(word)) == 1}
    return lambda text: loose.get(column_key(text)) if find(text) is None else find(text)


class Resembled(NamedTuple):
    """A filter's choice that some cell is nearly, but not quite."""

    choice: Any


class MappedFile:
    """One file of policies, with its settings checked against its header."""

    def __init__(self, source: PolicyFile, vocabulary: Vocabulary, run_file: str, findings: Findings) -> None:
        self.source, self.vocabulary, self.findings = source, vocabulary, findings
        self.left_out = 0
        self.choices_met: set[tuple[int, Any]] = set()  # those of a filter that some row holds, with its column
        self._place = f"{run_file}, portfolio"
        theirs = [name for names in source.columns.values() for name in names]
        self.table = Table(source.file, [*vocabulary.names, *theirs, *source.filter], source, findings)
        own = Findings()
        self.sources = self._match(own)
        self.defaults = self._settings(own)
        self.filters = []
        for key, keep in (("filter", True), ("exclude", False)):
            for name, choices in getattr(source, key).items():
                with own.collecting():
                    column = self.table.need(name, remedy=f"Correct portfolio.{key}.")
                    self.filters.append((column, keep, choices))
        own.refuse_faults()

    def _mapped(self, findings: Findings) -> dict[str, list[int]]:
        found = {}
        for key in ("columns", "defaults", "values"):
            for ours in getattr(self.source, key):
                if ours not in self.vocabulary.names:
                    hint = suggestion(ours, self.vocabulary.names)
                    findings.fault(
                        f"{self._place}.{key}.{printable(ours)}: no contract in this run has such a column. {hint}"
                    )
        for ours, names in self.source.columns.items():
            with findings.collecting():
                remedy = f"Correct portfolio.columns.{printable(ours)}."
                found[ours] = [self.table.need(name, remedy=remedy, exact=True) for name in names]
                if len(names) > 1 and ours not in JOINED and not self.vocabulary.is_number(ours):
                    raise InputError(
                        f"{self._place}.columns.{printable(ours)}: only numbers can be added up, and only "
                        "identifiers and bases joined. Name one column."
                    )
        return found

    def _match(self, findings: Findings) -> dict[str, list[int]]:
        """The columns that feed each of ours: those that are mapped, else one of the same name.

        A column that only says which table or basis applies is not *taken*: it may feed another, and is kept.
        """
        table = self.table
        found = self._mapped(findings)
        labels = set(self.vocabulary.free_keys)
        labels.update(ours for ours in JOINED if len(found.get(ours, ())) > 1)

        def feeding(names: Collection[str]) -> set[int]:
            return {column for ours in names for column in found.get(ours, ())}

        taken = feeding(found.keys() - labels)
        ignored = set(map(column_key, self.source.ignore))
        for name in self.source.ignore:
            with findings.collecting():
                taken.add(table.need(name, remedy="Remove it from portfolio.ignore."))
        for ours in self.vocabulary.names:
            with findings.collecting():
                if ours not in self.source.columns and (ours in labels or column_key(ours) not in ignored):
                    column = table.find(ours)
                    if column is not None and (ours in labels or column not in taken):
                        found[ours] = [column]
        taken |= feeding(found.keys() - labels)

        self.extra: dict[str, int] = {}  # the columns that are kept in the result
        for k, name in enumerate(table.header):
            if name and k not in taken:
                self.extra[name if name not in self.extra else f"{name} {k + 1}"] = k
        filtered = {column_key(name) for name in (*self.source.filter, *self.source.exclude)}
        self.unused = [
            table.header[k] for k in self.extra.values() if k not in feeding(labels) and table.keys[k] not in filtered
        ]
        self._review_columns(found, findings)
        return found

    def _review_columns(self, found: Mapping[str, list[int]], findings: Findings) -> None:
        table = self.table
        present = {*found, *self.source.columns, *self.source.defaults}
        for needed in (["policy"], ["contract"], ["age", "entry_age", "birth_date"]):
            if not present.intersection(needed):
                close = nearest(needed[0], self.unused) or "their name"
                default = ', or defaults = { contract = "..." }' if needed == ["contract"] else ""
                findings.fault(
                    f"{table.label}: there is no column {' or '.join(needed)}. It has: "
                    f"{listed(filter(None, table.header))}. "
                    f"Add one, or set columns = {{ {needed[0]} = {quoted(close)} }}{default} in [portfolio]."
                )
        self.present = present
        for ours, columns in found.items():
            for name in (table.header[column] for column in columns):
                if question := other_unit(name, ours, self.vocabulary):
                    self.findings.ask(f"{table.label}, column {printable(name)}: {question}", f"portfolio.{ours}")

    def review_cells(self, rows: Rows) -> dict[str, set[str]]:
        """Asks about the unused columns that bear on the value. Gives the currencies in each column that has any."""
        currencies = {}
        for name, column in self.extra.items():
            header = self.table.header[column]
            texts = distinct_texts(rows.extra[name])
            if header in self.unused:
                bearings = [*bearings_of(header, self.vocabulary, self.present), *ENDINGS]
                ask_if_it_bears(self.findings, self.table.label, header, texts, bearings)
                rows.times_in_force += [each.remedy_for(header) for each in TIME_IN_FORCE if each.fits(header, texts)]
            if found := currencies_in(header, texts):
                currencies[header] = found
        return currencies

    def _settings(self, findings: Findings) -> dict[str, float | Floats]:
        """Checks the values that the run file puts in cells, and gives the defaults."""
        defaults = {}
        entries = [("defaults", ours, ours, value) for ours, value in self.source.defaults.items()]
        for ours, table in self.source.values.items():
            entries += [("values", f"{ours}.{code}", ours, value) for code, value in table.items() if value != ""]
            if ours in self.vocabulary.names and ours not in {*self.sources, *self.source.columns}:
                findings.fault(f"{self._place}.values.{ours}: no column feeds {ours}. Name one in portfolio.columns.")
        for key, place, ours, value in entries:
            try:
                if ours in self.vocabulary.names:
                    self.vocabulary.check_value(ours, value)
                    if key == "defaults":
                        defaults[ours] = self.vocabulary.default(ours, value)
            except ValueError as error:
                findings.fault(f"{self._place}.{key}.{printable(place)}: {error}")
        return defaults

    def afresh(self, findings: Findings, conventions: Conventions | None) -> "MappedFile":
        """For rows that are read apart from the others."""
        file = copy(self)
        file.table = self.table.afresh(findings, conventions)
        file.findings = findings
        file.left_out = 0
        file.choices_met = set()
        return file

    def opening_conventions(self) -> Conventions:
        """Those that its first batch shows."""
        file = self.afresh(Findings(), None)
        with file.findings.collecting():
            for rows in file.rows():
                return rows.batch.origin.conventions
        return self.table.origin.conventions

    def _kept(self, batch: Batch) -> Batch:
        keep = np.ones(len(batch), bool)
        for column, is_wanted, choices in self.filters:
            matches, held = matching(batch.cells[column], choices)
            self.choices_met.update((column, choice) for choice in held)
            if absent := set(choices) - held:
                others = distinct_texts(batch.cells[column].taken(np.flatnonzero(~matches)))
                self.choices_met.update((column, Resembled(each)) for each in absent if nearest(each, others))
            keep &= matches == is_wanted
        self.left_out += int(np.sum(~keep))
        return batch.where(keep)

    def _cells(self, batch: Batch, ours: str, columns: list[int]) -> Cells:
        cells = joined([batch.cells[column] for column in columns])
        named = {word: figure for kind in self.vocabulary.kinds(ours).values() for word, figure in kind.named}
        for table in filter(None, (self.source.values.get(ours), named)):
            cells = translated(cells, table, partial(_finder, ours))
        return cells

    def rows(self, piece: Piece | None = None) -> Iterator[Rows]:
        feeds = []  # each of ours, with the columns that are joined in its cells
        for ours, columns in self.sources.items():
            feeds += [(ours, columns)] if ours in JOINED else [(ours, [column]) for column in columns]
        header = [" and ".join(self.table.header[column] for column in columns) for _, columns in feeds]
        origin = replace(self.table.origin, header=header)
        for batch in self.table.batches(piece):
            if len(batch := self._kept(batch)):
                cells = [self._cells(batch, ours, columns) for ours, columns in feeds]
                rows = self._parsed(Batch(origin, batch.rows, cells), [ours for ours, _ in feeds])
                rows.extra = {name: batch.cells[k] for name, k in self.extra.items()}
                rows.text_defaults = self.source.defaults
                yield rows
                self.table.origin.decimal, self.table.origin.date_order = origin.decimal, origin.date_order

    def review_filters(self, met: Collection[tuple[int, Any]]) -> None:
        """A choice may well be absent on some nights. But one that is misspelt would keep or drop the wrong rows."""
        for column, is_wanted, choices in self.filters:
            if absent := [choice for choice in choices if (column, choice) not in met]:
                is_misspelt = any((column, Resembled(choice)) in met for choice in absent)
                say = self.findings.ask if is_misspelt else self.findings.warn
                say(
                    f"{self.table.label}, column {printable(self.table.header[column])}: no row holds "
                    f"{listed(absent)}. Check the spelling in the portfolio's {'filter' if is_wanted else 'exclude'}.",
                    "portfolio.filter",
                )

    def _parsed(self, batch: Batch, names: list[str]) -> Rows:
        """`names` has ours for each of the batch's columns. Those with the same are added up."""
        vocabulary = self.vocabulary
        rows = Rows(batch, {ours: names.index(ours) for ours in names}, self.defaults)

        def keep(column: int, values: Floats) -> None:
            rows.faulty |= np.isnan(values) & ~batch.cells[column].empty
            before = rows.values.setdefault(names[column], values)
            if before is not values:
                rows.values[names[column]] = np.where(np.isnan(before), values, before + np.nan_to_num(values))

        parsed = batch.numbers(column for column, ours in enumerate(names) if vocabulary.is_number(ours))
        parsed |= batch.dates(column for column, ours in enumerate(names) if vocabulary.is_date(ours))
        for column, ours in enumerate(names):
            if column in parsed:
                keep(column, parsed[column])
            elif ours in vocabulary.words and not vocabulary.kinds(ours):
                keep(column, _codes(batch, column, ours, vocabulary.words[ours]))
        for column, ours in enumerate(names):
            if column not in parsed and (kinds := vocabulary.kinds(ours)):
                keep(column, _by_own_contract(batch, column, ours, kinds, rows["contract"]))
        return rows


def _codes(batch: Batch, column: int, ours: str, known: Words) -> Floats:
    def remedy(text: str) -> str:
        return f"{suggestion(text, known)} Map other codes in portfolio.values.{ours}."

    codes = batch.codes(column, _finder(ours, known), f"{{}} is not a known {ours}", remedy)
    return np.where(codes < 0, np.nan, codes)


def _by_own_contract(batch: Batch, column: int, ours: str, kinds: Mapping[int, Parameter], contracts: Floats) -> Floats:
    """A parameter that is a word to some contract. Each cell is read as its policy's own contract declares it."""
    if len({tuple(kind.words) for kind in kinds.values()}) == 1:
        return _codes(batch, column, ours, next(iter(kinds.values())).words)
    found = np.where(
        batch.cells[column].empty, np.nan, 1.0
    )  # any figure will do for the warning that a cell is not used
    for code, kind in kinds.items():
        if (is_own := contracts == code).any():
            own = batch.where(is_own)
            found[is_own] = _codes(own, column, ours, kind.words) if kind.words else own.numbers([column])[column]
    return found
