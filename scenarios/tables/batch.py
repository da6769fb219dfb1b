"""Rows of a table, read as numbers, dates or words, with every fault traced to its row and column."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import Findings, InputError, counted, listed, printable, quoted
from scenarios.base.settings import Array, Floats
from scenarios.tables.cells import Cells
from scenarios.tables.dates import order_of, parse_date
from scenarios.tables.headers import Record, aside_kind, filled_width, fits
from scenarios.tables.numbers import decimal_mark, parse_numbers

MARK_NAMES = {".": "point", ",": "comma"}


class Conventions(NamedTuple):
    """What a file's rows have shown so far, and later ones must keep to."""

    decimal: str | None
    date_order: str | None
    currencies: frozenset[str]


@dataclass
class Origin:
    """The file that rows come from, and the conventions that it has shown so far."""

    label: str
    header: list[str]
    findings: Findings
    decimal: str | None = None
    date_order: str | None = None
    comma_separated: bool = False
    takes_missing: bool = False  # its settings have that key
    currencies: set[str] = field(default_factory=set)
    encoding: str | None = None  # of a text file
    counts_from_1904: bool = False  # a workbook's serial dates

    @property
    def described(self) -> str:
        return f"{self.label} ({self.encoding})" if self.encoding else self.label

    @property
    def conventions(self) -> Conventions:
        return Conventions(self.decimal, self.date_order, frozenset(self.currencies))

    def afresh(self, findings: Findings, conventions: Conventions | None) -> "Origin":
        """For rows that are read apart from the others."""
        decimal, date_order, currencies = conventions or self.conventions
        return replace(self, findings=findings, decimal=decimal, date_order=date_order, currencies=set(currencies))

    def fitting(self, records: Iterable[Record]) -> Iterator[Record]:
        """The rows of text that fit the header. Each of the others is a fault."""
        remedy = "Give every column a cell, even an empty one, and quote cells that hold the separator."
        for row, cells in records:
            if fits(cells, self.header) or aside_kind([cell.strip() for cell in cells]):
                yield row, cells
                continue
            sizes = f"it has {counted(len(cells), 'cell')}, but the header has {filled_width(self.header)}"
            self.findings.add_to_group((self.label, "width"), f"{self.label}, row {row}: {sizes}", remedy)


@dataclass(frozen=True)
class Batch:
    """Some rows of a table. Columns go by their position in the header."""

    origin: Origin
    rows: Array  # as a spreadsheet numbers them
    cells: Sequence[Cells]

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def joined(cls, parts: Sequence["Batch"]) -> "Batch":
        columns = [Cells.joined(column) for column in zip(*(part.cells for part in parts), strict=True)]
        return cls(parts[0].origin, np.concatenate([part.rows for part in parts]), columns)

    def where(self, keep: Array) -> "Batch":
        return self if keep.all() else self.taken(np.flatnonzero(keep))

    def taken(self, order: Array) -> "Batch":
        return replace(self, rows=self.rows[order], cells=[cells.taken(order) for cells in self.cells])

    @staticmethod
    def repeats(values: Floats) -> Array:
        """The rows whose value an earlier row has too."""
        repeated = ~np.isnan(values)
        repeated[np.unique(values, return_index=True)[1]] = False
        return repeated

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.origin.label}, row {self.rows[row]}"
        return where if column is None else f"{where}, column {printable(self.origin.header[column])}"

    def complain(self, column: int | None, mask: Array, what: str, remedy: str) -> None:
        """Record a fault in the rows of `mask`. A {} in `what` stands for the cell."""
        key = (self.origin.label, column, what, remedy)
        describe = self._describing(column, what)
        self.origin.findings.group(key, np.flatnonzero(mask), describe, remedy)

    def doubt(self, column: int | None, mask: Array, what: str, remedy: str, accept_as: str | None = None) -> None:
        """The same for a warning."""
        key = (self.origin.label, column, what, remedy)
        describe = self._describing(column, what)
        self.origin.findings.warn_group(key, np.flatnonzero(mask), describe, remedy, accept_as)

    def ask(self, column: int | None, mask: Array, what: str, remedy: str, accept_as: str | None) -> None:
        """The same for a question."""
        key = (self.origin.label, column, what, remedy)
        describe = self._describing(column, what)
        self.origin.findings.ask_group(key, np.flatnonzero(mask), describe, remedy, accept_as)

    def _describing(self, column: int | None, what: str) -> Callable[[int], str]:
        def describe(row: int) -> str:
            cell = "" if column is None else quoted(self.cells[column][row])
            return f"{self.place(row, column)}: {what.replace('{}', cell, 1)}"

        return describe

    def require(self, *columns: int) -> None:
        for column in columns:
            self.complain(column, self.cells[column].empty, "the cell is empty", "Fill it in.")

    def _first(self, column: int, text: str) -> str:
        return self.place(self.cells[column].text.index(text).as_py(), column)

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """The file's, which these columns settle if none has yet."""
        origin = self.origin
        if origin.decimal is None:
            origin.decimal, doubtful = decimal_mark([self.cells[column] for column in columns])
            for position, text in doubtful:
                if "," in text or not origin.comma_separated:  # comma-separated files use a point
                    raise InputError(
                        f"{self._first(columns[position], text)}: {quoted(text)} could have a decimal mark or "
                        'a thousands mark, and no other number tells. Set decimal = "." or decimal = ",".'
                    )
            if doubtful:
                origin.decimal = "."
        return origin.decimal or "."

    def numbers(self, columns: Iterable[int]) -> dict[int, Floats]:
        """These columns as numbers, with NaN for an empty or faulty cell. They share one decimal mark."""
        wanted = list(dict.fromkeys(columns))
        mark = self.decimal_mark(wanted)
        otherwise = ", or list the text under missing if it means none" if self.origin.takes_missing else ""
        found = {}
        for column in wanted:
            cells = self.cells[column]
            values, units = parse_numbers(cells, mark)
            self.complain(
                column,
                np.isnan(values) & ~cells.empty,
                "{} is not a number",
                f"Write a number with a decimal {MARK_NAMES[mark]}{otherwise}.",
            )
            if "%" in self.origin.header[column]:
                texts, which = cells.distinct()
                values = np.where(np.array(["%" in text for text in texts], bool)[which], values, values / 100)
            self.origin.currencies |= units - {"%"}
            found[column] = values
        if len(self.origin.currencies) > 1:
            raise InputError(
                f"{self.origin.label}: amounts are in more than one currency "
                f"({listed(sorted(self.origin.currencies))}). Convert them to one."
            )
        return found

    def dates(self, columns: Iterable[int]) -> dict[int, Floats]:
        """These columns as days since 1970, with NaN for an empty or faulty cell. They share one order."""
        distinct = {column: self.cells[column].distinct() for column in columns}
        origin = self.origin
        if origin.date_order is None:
            origin.date_order, doubtful = order_of(text for texts, _ in distinct.values() for text in texts)
            for column, (texts, _) in distinct.items():
                if doubtful in texts:
                    raise InputError(
                        f"{self._first(column, str(doubtful))}: in {quoted(doubtful)} day and month cannot be told "
                        'apart, and no other date tells. Set date_format = "day-first" or "month-first".'
                    )
        found = {}
        for column, (texts, which) in distinct.items():
            days = [parse_date(text, origin.date_order, origin.counts_from_1904) for text in texts]
            found[column] = np.array(days, float)[which]
            self.complain(
                column,
                np.isnan(found[column]) & ~self.cells[column].empty,
                "{} is not a date" + (f" in the file's order ({origin.date_order})" if origin.date_order else ""),
                "Give the day, the month and a year of four digits, as in 2021-12-31.",
            )
        return found

    def codes(self, column: int, known: Callable[[str], int | None], what: str, remedy: Callable[[str], str]) -> Array:
        """The code of each cell's word, with −1 for an empty cell and −2 for a faulty one."""
        texts, which = self.cells[column].distinct()
        table = [-1 if not text else -2 if (code := known(text)) is None else code for text in texts]
        codes = np.array(table, dtype=np.int64)[which]
        if -2 in table:
            self.complain(column, codes == -2, what, remedy(texts[table.index(-2)]))
        return codes


def batch_of(origin: Origin, records: Sequence[Record]) -> Batch:
    """Records as a batch with a column for each name in the header."""
    columns = [[cells[k] if k < len(cells) else None for _, cells in records] for k in range(len(origin.header))]
    return Batch(origin, np.array([row for row, _ in records], int), [Cells.of_values(c) for c in columns])


def lookup(words: Mapping[str, int]) -> Callable[[str], int | None]:
    """Finds a word as written, or else in any case if only one word then fits."""
    folded: dict[str, set[int]] = {}
    for word, code in words.items():
        folded.setdefault(word.casefold(), set()).add(code)
    loose = {word: codes.pop() for word, codes in folded.items() if len(codes) == 1}
    return lambda text: words.get(text, loose.get(text.casefold()))
