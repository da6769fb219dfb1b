"""A table with one row of header, in a CSV, Excel or Parquet file. Gives its rows in batches."""

from collections import Counter
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from itertools import accumulate, islice

import numpy as np
import pyarrow.compute as pc

from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, listed, nearest, quoted
from scenarios.base.files import Readable, size_of
from scenarios.tables.batch import Batch, Conventions, Origin, batch_of
from scenarios.tables.cells import Cells, as_text, flags
from scenarios.tables.dates import date_order
from scenarios.tables.dialect import Dialect, RecordDialect
from scenarios.tables.headers import (
    HEAD,
    TOTAL,
    NameCounter,
    Record,
    aside_kind,
    column_key,
    counting,
    filled_width,
    header_position,
)
from scenarios.tables.parquet import ROWS_AT_ONCE, ParquetFiles
from scenarios.tables.pieces import Piece
from scenarios.tables.records import RecordFile, is_parquet, opening


class Table:
    """The rows below the header, which is the row that holds the names `wanted`.

    Blank rows, totals, notes and repeats of the header are passed over, and counted in `aside`.
    """

    def __init__(
        self,
        path: Readable,
        wanted: Iterable[str] | NameCounter,
        dialect: Dialect | None = None,
        findings: Findings | None = None,
    ) -> None:
        self.path = path
        self.titles: list[str] = []  # the lines above its header
        self.aside: Counter[str] = Counter()
        self.header_row = self._first_row = 0
        self._file: ParquetFiles | RecordFile
        dialect = dialect or Dialect()
        findings = findings or Findings()
        with opening(path):
            if is_parquet(path):
                dialect.refuse(path, "Parquet", "sheet", "separator", "encoding")
                self._file = ParquetFiles(path)
                self.origin = Origin(str(path), list(self._file.names), findings, dialect.decimal)
            else:
                self._open_records(wanted, dialect, findings)
        if len(self.header) > limits.COLUMNS:
            raise InputError(f"{path}: it has more than the limit of {limits.COLUMNS:,} columns. Remove some.")
        self.keys = [column_key(name) for name in self.header]
        self._missing: tuple[str, ...] = ()
        if isinstance(dialect, RecordDialect):
            self._missing = dialect.missing
            self.origin.takes_missing = True
            self.origin.date_order = date_order(dialect.date_format) if dialect.date_format else None

    @property
    def header(self) -> list[str]:
        return self.origin.header

    @property
    def label(self) -> str:
        return self.origin.label

    def _open_records(self, wanted: Iterable[str] | NameCounter, dialect: Dialect, findings: Findings) -> None:
        count_names = wanted if callable(wanted) else counting(wanted)
        file = self._file = RecordFile(self.path, dialect, count_names, findings)
        self.origin = file.origin
        if head := list(islice(file.records(), HEAD)):
            position = header_position([cells for _, cells in head], count_names, is_text=bool(file.text))
            self.header_row, names = head[position]
            self.origin.header = [as_text(name) for name in names]
            self.titles = [" ".join(map(as_text, cells)) for _, cells in head[:position]]
            if not file.text:  # a sheet's row ends with its last filled cell, so a column may have no heading at all
                widths = [filled_width(cells) for _, cells in head[position + 1 :] if filled_width(cells) > 1]
                self.origin.header += [""] * (min(widths, default=0) - len(names))
        if not any(self.header):
            raise InputError(f"{self.label}: it is empty. Give it a row of column names, and rows below.")
        full_rows = (row for row, cells in head if sum(bool(as_text(cell)) for cell in cells) > 2)
        self._first_row = next(full_rows, self.header_row)

    def read_header_as_data(self) -> None:
        """For a file that turns out to have no header. Its columns go by their numbers."""
        self.header_row = min(self.header_row, self._first_row) - 1
        self.origin.header = [str(k + 1) if name else "" for k, name in enumerate(self.header)]

    @property
    def is_workbook(self) -> bool:
        return isinstance(self._file, RecordFile) and not self._file.text

    def pieces(self) -> list[Piece]:
        """None for a file that must be read whole."""
        with opening(self.path):
            if isinstance(self._file, ParquetFiles):
                return self._file.pieces()
            return self._file.text.pieces() if self._file.text else []

    def count_rows(self, piece: Piece) -> int | None:
        """In a piece of text. See `TextFile.count_rows`."""
        assert isinstance(self._file, RecordFile) and self._file.text
        with opening(self.path):
            return self._file.text.count_rows(piece)

    def afresh(self, findings: Findings, conventions: Conventions | None) -> "Table":
        """For rows that are read apart from the others."""
        table = copy(self)
        table.origin = self.origin.afresh(findings, conventions)
        table.aside = Counter()
        return table

    def _batches(self, piece: Piece | None) -> Iterator[Batch]:
        file = self._file
        if isinstance(file, ParquetFiles):
            for first, columns in file.body(piece):
                yield Batch(self.origin, first + np.arange(len(columns[0])), [Cells.of_arrow(c) for c in columns])
        elif file.text:
            for part in file.text.body(self.header_row, len(self.header), piece):
                if isinstance(part, tuple):
                    first, columns = part
                    yield Batch(self.origin, first + np.arange(len(columns[0])), [Cells(c) for c in columns])
                else:
                    yield from self._gather(self.origin.fitting(part))
        else:
            yield from self._gather(islice(file.records(), self.header_row, None))

    def _gather(self, records: Iterator[Record]) -> Iterator[Batch]:
        while part := list(islice(records, ROWS_AT_ONCE)):
            yield batch_of(self.origin, part)

    def _without_asides(self, batch: Batch) -> Batch:
        lead = batch.cells[0]
        if lead.all_typed:
            suspect = lead.empty.copy()
        else:
            pattern = f"{TOTAL}|^[-=_+`]*$|^[#(]| .* "
            suspect = flags(pc.or_(pc.match_substring_regex(lead.text, pattern), pc.equal(lead.text, self.header[0])))
        rows = np.flatnonzero(suspect)
        keep = np.ones(len(batch), bool)
        texts = [cells.text.take(rows).to_pylist() for cells in batch.cells] if len(rows) else []
        for row, *cells in zip(rows, *texts, strict=True):
            if kind := "repeated header" if cells == self.header else aside_kind(cells):
                keep[row] = False
                self.aside[kind] += 1
        return batch.where(keep)

    def exceeds(self, rows: int) -> bool:
        """Whether there are more rows than this, found without parsing any."""
        if isinstance(self._file, ParquetFiles):
            return self._file.rows > rows
        if size_of(self.path) <= len(self.header) * rows:  # a row has a separator or line end for each cell
            return False
        with opening(self.path), self.path.open("rb") as file:
            blocks = iter(lambda: file.read(1 << 24), b"")
            return any(lines > rows + HEAD for lines in accumulate(block.count(b"\n") for block in blocks))

    def batches(self, piece: Piece | None = None) -> Iterator[Batch]:
        with opening(self.path):
            for batch in self._batches(piece):
                if self._missing:
                    batch = replace(batch, cells=[cells.without(self._missing) for cells in batch.cells])
                if len(batch := self._without_asides(batch)):
                    yield batch

    def up_to(self, most: int) -> Iterator[Batch]:
        """The batches of a file that needs some rows, and no more than these. Any faults are raised at its end."""
        size = 0
        for batch in self.batches():
            if (size := size + len(batch)) > most:
                raise InputError(f"{self.label}: it has more than the limit of {most:,} rows. Check the file.")
            yield batch
        self.origin.findings.refuse_faults()
        if not size:
            raise InputError(f"{self.label}: there are no rows below the header. Add some.")

    def whole(self, most: int = limits.SMALL_FILE_ROWS) -> Batch:
        """All rows at once, for a file of assumptions."""
        return Batch.joined(list(self.up_to(most)))

    def find(self, *names: str, exact: bool = False) -> int | None:
        """The position of the column that has the first of these names, if there is one."""
        for name in names:
            found = [k for k, key in enumerate(self.keys) if key == column_key(name) and key]
            if exact:  # the user wrote this name, so its spelling may choose
                found = [k for k in found if self.header[k] == name] or found
            if len(found) > 1:
                raise InputError(f"{self.label}: {len(found)} columns are named {quoted(name)}. Rename all but one.")
            if found:
                return found[0]
        return None

    def unnamed(self, batch: Batch) -> list[int]:
        """The columns that have cells but no name."""
        return [k for k, name in enumerate(self.header) if not name and not batch.cells[k].empty.all()]

    def need(self, *names: str, remedy: str = "Add it.", exact: bool = False) -> int:
        column = self.find(*names, exact=exact)
        if column is None:
            close = nearest(names[0], self.header, 0.7)
            hint = f"Is {quoted(close)} meant?" if close else f"It has: {listed(filter(None, self.header))}."
            raise InputError(f"{self.label}: there is no column {quoted(names[0])}. {hint} {remedy}")
        return column
