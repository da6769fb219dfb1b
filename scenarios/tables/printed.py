"""A small table as it is printed: under a header of several rows, with merged cells, perhaps in sections."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from scenarios.base.faults import InputError, listed, quoted
from scenarios.tables.batch import Batch, Origin, batch_of
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.headers import HEAD, NameCounter, Record, aside_kind, column_key, filled_width
from scenarios.tables.numbers import is_number
from scenarios.tables.records import all_records, is_parquet, opening
from scenarios.tables.table import Table

SECTION = "section"  # a column that we add, for tables that stand under headings
Labels = tuple[str, ...]  # of one column, from the top


@dataclass(frozen=True)
class Stub:
    """The column that a table's rows go by, such as its ages."""

    is_name: Callable[[str], bool]
    is_entry: Callable[[str], bool]
    missing: str  # the fault if there is none; {} stands for the columns that are there


@dataclass(frozen=True)
class PrintedTable:
    batch: Batch  # its header joins each column's labels
    labels: list[Labels]  # with a merged cell's text in each column that it spans
    names: list[Labels]  # only the text that stands in the column itself
    titles: list[str]

    def named(self, is_name: Callable[[str], bool]) -> list[int]:
        """The columns that have such a name. "Year" over 2023, 2024, … is the name of none of them."""
        return [
            column
            for column, names in enumerate(self.names)
            if any(map(is_name, [*names, self.batch.origin.header[column]])) and not (names and is_number(names[-1]))
        ]

    def need(self, name: str, remedy: str) -> int:
        header = self.batch.origin.header
        found = self.named(lambda text: text == name) or self.named(lambda text: column_key(text) == column_key(name))
        if len(found) != 1:
            how_many = f"{len(found)} columns are named" if found else "there is no column"
            raise InputError(
                f"{self.batch.origin.label}: {how_many} {quoted(name)}. It has: {listed(filter(None, header))}. "
                f"{remedy}"
            )
        return found[0]


def _cell(cells: Sequence[Any], column: int) -> str:
    return as_text(cells[column]) if column < len(cells) else ""


def _line(cells: Sequence[Any]) -> str:
    return " ".join(filter(None, map(as_text, cells)))


def _has_fraction(cells: Sequence[Any]) -> bool:
    return any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", as_text(cell)) for cell in cells)


def _find_body(rows: Sequence[Sequence[Any]], stub: Stub) -> tuple[int, int] | None:
    """The position of the first row of data, and the stub's column."""
    columns: list[int] = []
    for position, cells in enumerate(rows[:HEAD]):
        for column in columns:
            # A row with rates is data even if its stub is mistyped, which is then a fault.
            if filled_width(cells) > 1 and (stub.is_entry(_cell(cells, column)) or _has_fraction(cells)):
                return position, column
        texts = [as_text(cell) for cell in cells]
        columns = [column for column, text in enumerate(texts) if stub.is_name(text)] or columns
        if not columns and len(texts) > 2 and not texts[0] and all(text.isdecimal() for text in texts[1:3]):
            columns = [0]  # the empty corner of a grid
    return None


def _spread(texts: Sequence[str]) -> list[str]:
    """A merged cell keeps its text at its start, and leaves the rest of its span empty."""
    spread = list(texts)
    for column in range(1, len(spread)):
        spread[column] = spread[column] or spread[column - 1]
    return spread


def _split_heading(
    rows: Sequence[Sequence[Any]], stub: Stub, column: int, width: int
) -> tuple[list[str], list[Labels], list[Labels]]:
    """From the rows above some data to their titles, and each column's labels and names.

    The header has the row that names the stub, those below it, and those just above that tell columns apart.
    """
    texts = [[_cell(cells, k) for k in range(width)] for cells in rows]
    filled = [position for position, row in enumerate(texts) if aside_kind(row) != "blank"]
    naming = max((position for position in filled if stub.is_name(texts[position][column])), default=filled[-1])
    header = [naming] + [position for position in filled if position > naming and any(texts[position][column + 1 :])]
    for position in reversed(range(naming)):
        if position not in filled:
            break
        if len(set(_spread(texts[position])[column + 1 :])) > 1:
            header.insert(0, position)
    titles = [_line(rows[position]) for position in filled if position not in header]
    own = [texts[position] for position in header]
    is_used = [any(cells) for cells in zip(*own, strict=True)]
    spread = [*map(_spread, own[:-1]), own[-1]]
    labels = [tuple(filter(None, cells)) if is_used[k] else () for k, cells in enumerate(zip(*spread, strict=True))]
    return titles, labels, [tuple(filter(None, cells)) for cells in zip(*own, strict=True)]


def _is_data(cells: Sequence[Any], stub: Stub, column: int) -> bool:
    texts = [as_text(cell) for cell in cells]
    if stub.is_entry(_cell(cells, column)):
        return True
    if stub.is_name(_cell(cells, column)) or aside_kind(texts):
        return False
    return sum(map(bool, texts)) > 1 and any(map(is_number, texts))


def _sections(
    origin: Origin, records: list[Record], stub: Stub, column: int, table: tuple[list[str], list[Labels]]
) -> tuple[list[Record], list[str]]:
    """The rows of data, and the heading of each. A section starts where the stub starts again after some text."""
    titles, labels = table
    body: list[Record] = []
    headings: list[str] = []
    heading = titles[-1:]
    seen = set[str]()
    between: list[Record] = []
    for is_data, group in groupby(records, lambda record: _is_data(record[1], stub, column)):
        rows = list(group)
        if not is_data:
            between = rows
            continue
        lines = [line for _, cells in between if (line := _line(cells))]
        if named := [row for row, cells in between if stub.is_name(_cell(cells, column))]:
            lines, repeated, _ = _split_heading([cells for _, cells in between], stub, column, len(labels))
            if repeated != labels:
                raise InputError(
                    f"{origin.label}, row {named[0]}: this header differs from the first. Give each table its own file."
                )
        if lines and _cell(rows[0][1], column) in seen:
            if len(set(headings)) == 1 and len(lines) > 1:  # the first section's heading has as many lines
                headings = [" / ".join(titles[-len(lines) :])] * len(headings)
            heading = lines
            seen = set()
        seen.update(_cell(cells, column) for _, cells in rows)
        body += rows
        headings += [" / ".join(heading)] * len(rows)
    return body, headings


def read_printed(path: Path, dialect: Dialect, stub: Stub, count_names: NameCounter) -> PrintedTable:
    with opening(path):
        if is_parquet(path):
            batch = Table(path, (), dialect).whole()
            labels: list[Labels] = [(name,) for name in batch.origin.header]
            return PrintedTable(batch, labels, labels, [])
    origin, records = all_records(path, dialect, count_names)
    rows = [cells for _, cells in records]
    if not any(map(_line, rows)):
        raise InputError(f"{origin.label}: it is empty. Give it a row of column names, and rows below.")
    if not (found := _find_body(rows, stub)):
        if any(stub.is_name(as_text(cell)) for cells in rows[:HEAD] for cell in cells):
            raise InputError(f"{origin.label}: there are no rows below the header. Add some.")
        fullest = max(rows[:HEAD], key=lambda cells: sum(bool(as_text(cell)) for cell in cells), default=[])
        raise InputError(f"{origin.label}: {stub.missing.replace('{}', listed(filter(None, map(as_text, fullest))))}")
    start, column = found
    width = max(map(len, rows[: start + 1]))
    titles, labels, names = _split_heading(rows[:start], stub, column, width)
    body, headings = _sections(origin, records[start:], stub, column, (titles, labels))
    origin.header = [" ".join(parts) for parts in labels]
    if origin.encoding:
        last_row = next((cells for cells in reversed(rows[:start]) if filled_width(cells) > 1), rows[start - 1])
        header = origin.header[: max(len(last_row), filled_width(origin.header))]
        list(replace(origin, header=header).fitting(body))
        origin.findings.refuse_faults()
    batch = batch_of(origin, body)
    if len(set(headings)) > 1:
        origin.header.append(SECTION)
        batch = replace(batch, cells=[*batch.cells, Cells.of_values(headings)])
        labels = [*labels, (SECTION,)]
        names = [*names, (SECTION,)]
    return PrintedTable(batch, labels, names, titles)
