"""A table in a CSV, Excel or Parquet file: finds its header, and gives its rows in batches."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, counted, listed, nearest, quoted
from scenarios.tables.batch import Batch, Origin
from scenarios.tables.cells import Cells, as_text, flags
from scenarios.tables.dates import date_order
from scenarios.tables.dialect import Dialect, RecordDialect
from scenarios.tables.text import HEAD, Record, TextFile
from scenarios.tables.workbook import is_workbook, sheet_names, sheet_records

ROWS_AT_ONCE = 1 << 16
_TOTAL = r"(?i)^((grand |sub-? ?)?totals?|sum|summe|gesamt(summe)?|totaal|totale|somme|suma)( \(.*\))?:?$"
_UNIT = re.compile(r"[(\[]\s*(in )?(%|[€$£¥]|eur|usd|gbp|chf|years?|yrs)\s*[)\]]$")


def column_key(name: object) -> str:
    """A column's name without case, spacing, punctuation or a unit that changes nothing but percent."""
    text = unicodedata.normalize("NFKC", as_text(name)).casefold()
    return "".join(c for c in _UNIT.sub("", text) if c.isalnum())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror or error}). Check the file.") from None
    except pa.ArrowException as error:
        raise InputError(f"{path}: it cannot be read as Parquet ({error}). Write it again.") from None


def is_parquet(path: Path) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def aside_kind(cells: Sequence[str]) -> str | None:
    """What a row is, if it is plainly not data."""
    filled = [cell for cell in cells if cell]
    if not filled or all(not cell.strip("-=_+`") for cell in filled):
        return "blank"
    if re.match(_TOTAL, filled[0]) and not any(re.fullmatch(r"[^\W\d]+", cell) for cell in filled[1:]):
        return "totals"
    is_prose = re.search(r"[^\W\d]{2}.* .* |^#\s|^\(\d+ rows", cells[0])
    could_be_data = len(re.findall(r"[,;|\t]| [0-9]", cells[0])) > 2  # a whole row, pasted into one cell
    return "note" if len(filled) == 1 and is_prose and not could_be_data else None


class Table:
    """The rows below the header, which is the first row that holds the most of the names `wanted`.

    Blank rows, totals, notes and repeats of the header are passed over, and counted in `aside`.
    """

    def __init__(
        self, path: Path, wanted: Iterable[str], dialect: Dialect | None = None, findings: Findings | None = None
    ) -> None:
        self.path, self.dialect = path, dialect or Dialect()
        self.aside: Counter[str] = Counter()
        self._wanted = {column_key(name) for name in wanted}
        records = dialect if isinstance(dialect, RecordDialect) else RecordDialect()
        self._missing = records.missing
        order = date_order(records.date_format) if records.date_format else None
        self.origin = Origin(str(path), [], findings or Findings(), self.dialect.decimal, order)
        self._header_row = self._first_row = 0
        self._stated_rows: int | None = None
        self.origin.takes_missing = dialect is records
        self._batches: Callable[[], Iterator[Batch]]
        with reading(path):
            if is_parquet(path):
                self.dialect.refuse(path, "Parquet", "sheet", "separator", "encoding")
                self._open_parquet()
            elif is_workbook(path):
                self.dialect.refuse(path, "a workbook", "separator", "encoding")
                self._open_sheet()
            else:
                self.dialect.refuse(path, "text", "sheet")
                self._open_text()
        if len(self.header) > limits.COLUMNS:
            raise InputError(f"{path}: it has more than the limit of {limits.COLUMNS:,} columns. Remove some.")
        self.keys = [column_key(name) for name in self.header]

    @property
    def header(self) -> list[str]:
        return self.origin.header

    @property
    def label(self) -> str:
        return self.origin.label

    def _score(self, cells: Sequence[Any]) -> float:
        """Names found, with the number of filled cells to break a tie."""
        found = len(self._wanted.intersection(map(column_key, cells[: limits.COLUMNS])))
        return found + min(sum(cell not in ("", None) for cell in cells), 999) / 1000 * (found < 2)

    def _find_header(self, records: Iterator[Record]) -> int:
        head = list(islice(records, HEAD))
        scores = [self._score(cells) for _, cells in head]
        best = max(scores, default=0)
        # Of two rows that are both plainly headers the first counts, or the data between them would be lost.
        row, cells = next(
            (r for r, score in zip(head, scores, strict=True) if score >= min(best, max(3, best - 2))), (0, [])
        )
        self._first_row = next((row for row, cells in head if sum(map(bool, map(as_text, cells))) > 2), row)
        self.origin.header = [as_text(cell) for cell in cells]
        if not any(self.header):
            raise InputError(f"{self.label}: it is empty. Give it a row of column names, and rows below.")
        return row

    def read_header_as_data(self) -> None:
        """For a file that turns out to have no header. Its columns go by their numbers."""
        self._header_row = min(self._header_row, self._first_row) - 1
        self.origin.header = [str(k + 1) if name else "" for k, name in enumerate(self.header)]

    def _open_text(self) -> None:
        text = TextFile(self.path, self.dialect, self._score)
        self.origin.comma_separated = text.separator in ", "
        self._header_row = self._find_header(text.records())

        def batches() -> Iterator[Batch]:
            for part in text.body(self._header_row, len(self.header)):
                if isinstance(part, tuple):
                    first, columns = part
                    yield Batch(self.origin, first + np.arange(len(columns[0])), [Cells(c) for c in columns])
                else:
                    yield from self._gather(self._fitting(part))

        self._batches = batches

    def _open_sheet(self) -> None:
        def fit(name: str) -> int:
            return max(
                (int(self._score(cells)) for _, cells in islice(sheet_records(self.path, name), HEAD)), default=0
            )

        names = [self.dialect.sheet] if self.dialect.sheet else sheet_names(self.path)
        if len(names) > 1:
            fits = {name: fit(name) for name in names}
            names = [name for name in names if fits[name] >= min(2, max(fits.values()))]
        if len(names) != 1:
            raise InputError(f"{self.path}: several sheets could hold the table ({listed(names)}). Set sheet to one.")
        self.origin.label += f", sheet {quoted(names[0])[1:-1]}"
        self._header_row = self._find_header(sheet_records(self.path, names[0]))
        self._batches = lambda: self._gather(islice(sheet_records(self.path, names[0]), self._header_row, None))

    def _open_parquet(self) -> None:
        import pyarrow.dataset  # slow to import

        files = pyarrow.dataset.dataset(self.path, format="parquet", partitioning="hive")
        if not files.files:
            raise InputError(f"{self.path}: the folder holds no Parquet file. Check the path.")
        if len(files.files) > 1:  # the first file's schema alone would drop the columns that it lacks
            schemas = [files.schema, *(part.physical_schema for part in files.get_fragments())]
            schema = pa.unify_schemas(schemas, promote_options="permissive")
            files = pyarrow.dataset.dataset(self.path, schema, format="parquet", partitioning="hive")
        self.origin.header, self._stated_rows = files.schema.names, files.count_rows()

        def batches() -> Iterator[Batch]:
            first = 1
            for part in files.to_batches(batch_size=ROWS_AT_ONCE, batch_readahead=0, fragment_readahead=0):
                yield Batch(self.origin, first + np.arange(len(part)), [Cells.of_arrow(c) for c in part.columns])
                first += len(part)

        self._batches = batches

    def _fitting(self, records: Iterator[Record]) -> Iterator[Record]:
        """The records that have a cell for each column. In any other, cells may have shifted."""
        width = 1 + max(k for k, name in enumerate(self.header) if name)
        for row, cells in records:
            short, long = len(cells) < width, any(map(str.strip, cells[len(self.header) :]))
            if not (short or long) or aside_kind([cell.strip() for cell in cells]):
                yield row, cells
                continue
            text = f"{self.label}, row {row}: it has {counted(len(cells), 'cell')}, but the header has {width}"
            remedy = "Give every column a cell, even an empty one, and quote cells that hold the separator."
            self.origin.findings.group((self.label, "width"), [row], lambda _, text=text: text, remedy)  # type: ignore[misc]

    def _gather(self, records: Iterator[Record]) -> Iterator[Batch]:
        while part := list(islice(records, ROWS_AT_ONCE)):
            yield batch_of(self.origin, part)

    def _without_asides(self, batch: Batch) -> Batch:
        lead = batch.cells[0]
        if lead.all_typed:
            suspect = lead.empty.copy()
        else:
            pattern = f"{_TOTAL}|^[-=_+`]*$|^[#(]| .* "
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
        if self._stated_rows is not None or self.path.stat().st_size <= 2 * rows:
            return (self._stated_rows or 0) > rows
        with reading(self.path), self.path.open("rb") as file:
            blocks = iter(lambda: file.read(1 << 24), b"")
            return any(lines > rows + HEAD for lines in accumulate(block.count(b"\n") for block in blocks))

    def batches(self) -> Iterator[Batch]:
        with reading(self.path):
            for batch in self._batches():
                if self._missing:
                    batch = replace(batch, cells=[cells.without(self._missing) for cells in batch.cells])
                if len(batch := self._without_asides(batch)):
                    yield batch

    def whole(self, most: int = limits.SMALL_FILE_ROWS) -> Batch:
        """All rows at once, for a file of assumptions."""
        parts, size = [], 0
        for batch in self.batches():
            parts.append(batch)
            if (size := size + len(batch)) > most:
                raise InputError(f"{self.label}: it has more than the limit of {most:,} rows. Check the file.")
        self.origin.findings.refuse_faults()
        if not parts:
            raise InputError(f"{self.label}: there are no rows below the header. Add some.")
        columns = [Cells.joined(column) for column in zip(*(part.cells for part in parts), strict=True)]
        return Batch(self.origin, np.concatenate([part.rows for part in parts]), columns)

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

    def need(self, *names: str, remedy: str = "Add it.", exact: bool = False) -> int:
        column = self.find(*names, exact=exact)
        if column is None:
            close = nearest(names[0], self.header, 0.7)
            hint = f"Is {quoted(close)} meant?" if close else f"It has: {listed(filter(None, self.header))}."
            raise InputError(f"{self.label}: there is no column {quoted(names[0])}. {hint} {remedy}")
        return column


def batch_of(origin: Origin, records: Sequence[Record]) -> Batch:
    """Records as a batch with a column for each name in the header."""
    columns = [[cells[k] if k < len(cells) else None for _, cells in records] for k in range(len(origin.header))]
    return Batch(origin, np.array([row for row, _ in records], int), [Cells.of_values(c) for c in columns])


def all_records(path: Path, dialect: Dialect, score: Callable[[Sequence[Any]], float]) -> tuple[Origin, list[Record]]:
    """Every row of a small file that has no single header, and an origin whose header is yet to be set."""
    origin = Origin(str(path), [], Findings(), dialect.decimal)
    with reading(path):
        if is_workbook(path):
            dialect.refuse(path, "a workbook", "separator", "encoding")
            sheet = dialect.sheet or sheet_names(path)[0]
            origin.label += f", sheet {quoted(sheet)[1:-1]}"
            records = sheet_records(path, sheet)
        else:
            dialect.refuse(path, "text", "sheet")
            text = TextFile(path, dialect, score)
            origin.comma_separated = text.separator in ", "
            records = text.records()
        found = list(islice(records, limits.SMALL_FILE_ROWS + 1))
    if len(found) > limits.SMALL_FILE_ROWS:
        raise InputError(f"{path}: it has more than the limit of {limits.SMALL_FILE_ROWS:,} rows. Check the file.")
    return origin, found
