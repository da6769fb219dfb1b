"""Reads a table of assumptions, with its figures in one column or across several."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from scenarios.assumptions.keys import DATES, MEASURES, TIME_KEYS, Bands, Key, Words, is_one_of
from scenarios.assumptions.settings import AssumptionFile
from scenarios.assumptions.table import AssumptionTable
from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, counted, listed, nearest, printable, quoted
from scenarios.base.settings import Array, Floats
from scenarios.tables.batch import Batch, lookup
from scenarios.tables.cells import Cells
from scenarios.tables.filters import filter_text, filtered, repeats
from scenarios.tables.headers import column_key
from scenarios.tables.numbers import is_number
from scenarios.tables.sexes import SEXES, sex_letters
from scenarios.tables.table import Table

NAMES = ("policy", "contract", "basis", "fund")  # text, even where they look like numbers
NUMBERS = (*TIME_KEYS, *MEASURES)
MOST_COMPARED = 200  # words of a key, for their spelling
CODE_NAMES = "code$|(type|class|group|category|id|no|number)$"
MEASURE_NAMES = (
    "^from|from$|^min|lower|^age|(entry|issue|partner|retirement)age|year|month|term$|duration|deferral|amount|^sum"
    "|assured|insured|benefit$|premium$|payment$|pension$|account$|guarantee$|salary|income|value$|size|bmi|score|rate$"
)
OTHER_UNIT = re.compile(r"(?i)‰|\b(per ?(1[,. ]?000|100|thousand|mille|cent|month)|pct|bps?|basis points|monthly)\b")
YEAR_HEADING = re.compile(r"[^\W\d][^\d<>]*(\d+) ?\+?")  # such as "Year 6+"

# Reads some columns of a batch as figures, by column, and complains of those that are not possible.
FigureReader = Callable[[Batch, list[int]], dict[int, Floats]]


class _Column(NamedTuple):
    """A key, and each row's position on it."""

    key: Key
    positions: Array


def _words(name: str, cells: Cells) -> _Column:
    key = Words(name, tuple(cells.distinct()[0]))
    return _Column(key, key.positions(cells))


def _bands(name: str, values: Floats, *, may_be_codes: bool = False) -> _Column:
    key = Bands(name, np.unique(values[~np.isnan(values)]), may_be_codes)
    return _Column(key, key.positions(values))


def _digits(word: str) -> list[str]:
    return re.findall(r"\d+", word)


def _holds_bounds(cells: Cells) -> bool:
    """A number with a leading zero is a code."""
    return all(is_number(text.rstrip("+ ")) and not re.match(r"0\d", text) for text in cells.distinct()[0])


def _lower_bounds(batch: Batch, column: int) -> Floats:
    """The last may be written 60+."""
    cells = list(batch.cells)
    cells[column] = Cells(pc.utf8_rtrim(cells[column].text, "+ "), cells[column].typed)
    is_figure = np.array([is_number(text) for text in cells[column].text.to_pylist()])
    batch.complain(column, ~is_figure, "{} is not a number", "Write the lower bound of each band, as 18 for 18-34.")
    batch.origin.findings.refuse_faults()
    return replace(batch, cells=cells).numbers([column])[column]


def _check_times(batch: Batch, column: int, name: str, bounds: Floats, first_year: int) -> None:
    batch.complain(column, bounds % 1 > 0, f"{{}} is not a whole {name}", "Round it.")
    if name == "calendar_year":
        batch.complain(column, (bounds > 0) & (bounds < 1000), "{} is not a calendar year", "Write all four digits.")
    if name == "policy_year":
        what = f"the first policy year is {first_year}, not {{}}"
        remedy = "If the table counts from 0, set first_policy_year = 0 for it."
        if (bounds == first_year).any() or not first_year:
            batch.complain(column, bounds < first_year, what, remedy)
        else:
            batch.ask(column, bounds < 1, what, remedy, "tables.policy_year")


def _is_a_measure(name: str, batch: Batch, column: int, bounds: Floats) -> bool:
    """Whether its numbers are plainly on a scale, where one between two others falls in a band."""
    names = column_key(name), column_key(batch.origin.header[column])
    if any(re.search(CODE_NAMES, key) for key in names):
        return False
    is_open_ended = any(text.endswith("+") for text in batch.cells[column].distinct()[0])
    return is_open_ended or bool(np.any(bounds % 1)) or any(re.search(MEASURE_NAMES, key) for key in names)


def _key_column(name: str, batch: Batch, column: int, source: AssumptionFile) -> _Column:
    cells = batch.cells[column]
    if is_one_of(name, ("sex",)):
        codes = batch.codes(column, lookup(SEXES), "{} is not a sex", lambda _: "Write M or F.")
        return _words(name, sex_letters(codes))
    if is_one_of(name, DATES):
        return _bands(name, batch.dates([column])[column])
    if is_one_of(name, NAMES) or not (is_one_of(name, NUMBERS) or _holds_bounds(cells)):
        return _words(name, cells)
    bounds = _lower_bounds(batch, column)
    for time_key in TIME_KEYS:
        if column_key(name) == column_key(time_key):
            _check_times(batch, column, time_key, bounds, source.first_policy_year)
            return _bands(time_key, bounds + (1 - source.first_policy_year) * (time_key == "policy_year"))
    has_bands = name in source.bands or is_one_of(name, NUMBERS) or _is_a_measure(name, batch, column, bounds)
    return _bands(name, bounds, may_be_codes=not has_bands)


class _Reading:
    def __init__(self, source: AssumptionFile, findings: Findings) -> None:
        self.source, self.findings = source, findings
        wanted = [*source.by.values(), *source.filter, *filter(None, [source.column])]
        assert source.file
        self.file = Table(source.file, wanted, source, findings)
        self.key_columns = [self._key_place(name) for name in source.by.values()]
        self.filters = {self.file.need(name, remedy="Correct filter."): kept for name, kept in source.filter.items()}
        self.batch = self._rows()

    def _key_place(self, name: str) -> int:
        """The corner of a grid with one key down is often left empty."""
        is_corner = self.source.across and len(self.source.by) == 1 and not self.file.header[0]
        if is_corner and self.file.find(name, exact=True) is None:
            return 0
        return self.file.need(name, remedy="Correct by.", exact=True)

    def _rows(self) -> Batch:
        """A key that is merged over several rows is saved in the first alone."""
        batch = self.file.whole()
        labels = {*self.key_columns, *self.filters}
        cells = [each.filled_down() if column in labels else each for column, each in enumerate(batch.cells)]
        batch = filtered(replace(batch, cells=cells), self.filters)
        batch.require(*self.key_columns)
        self.findings.refuse_faults()
        return batch

    def figure_columns(self) -> list[int]:
        source, header = self.source, self.file.header
        if source.column:
            return [self.file.need(source.column, remedy="Correct column.", exact=True)]
        others = [column for column in range(len(header)) if column not in {*self.key_columns, *self.filters}]
        others = [column for column in others if not self.batch.cells[column].empty.all()]
        of_numbers = [column for column in others if any(map(is_number, self.batch.cells[column].distinct()[0]))]
        if of_numbers:  # any column with no number, even in its name, holds remarks
            others = [column for column in others if column in of_numbers or re.search(r"\d", header[column])]
        if not source.across:
            others = [column for column in others if header[column]] or others
        if not others or (len(others) > 1 and not source.across):
            choices = listed(header[column] for column in others) or "none"
            raise InputError(f"{self.file.label}: say which column holds the figures, as column. It has: {choices}.")
        return others

    def _across(self, name: str, columns: list[int]) -> _Column:
        """The header is read as a column would be."""
        texts = [self.file.header[column] for column in columns]
        if is_one_of(name, NUMBERS):
            texts = [year[1] if (year := YEAR_HEADING.fullmatch(text)) else text for text in texts]
        origin = replace(self.batch.origin, header=[f"headings ({name})"])
        heading = Batch(origin, np.full(len(texts), self.file.header_row), [Cells.of_values(texts)])
        heading.require(0)
        self.findings.refuse_faults()
        found = _key_column(name, heading, 0, self.source)
        heading.complain(0, repeats(found.positions), "{} appears twice", "Remove one of the columns.")
        return found

    def long_form(self, read_figures: FigureReader) -> tuple[list[_Column], Floats]:
        """With a row for each figure. Across, an empty cell is a figure of NaN, and covers no policy."""
        batch = self.batch
        columns = self.figure_columns()
        figures = read_figures(batch, columns)
        keys = [
            _key_column(name, batch, column, self.source)
            for name, column in zip(self.source.by, self.key_columns, strict=True)
        ]
        self.findings.refuse_faults()
        self._refuse_repeats(keys)
        if not self.source.across:
            batch.require(*columns)
            self._doubt_spellings(keys)
            return keys, figures[columns[0]]
        across = self._across(self.source.across, columns)
        keys = [_Column(key, np.repeat(positions, len(columns))) for key, positions in keys]
        keys.append(_Column(across.key, np.tile(across.positions, len(batch))))
        return keys, np.column_stack([figures[column] for column in columns]).ravel()

    def _refuse_repeats(self, keys: list[_Column]) -> None:
        batch = self.batch

        def describe(row: int) -> str:
            cells = [f"{self.file.header[column]} {quoted(batch.cells[column][row])}" for column in self.key_columns]
            return f"{batch.place(row)}: {printable(', '.join(cells)) or 'a row with no key'} appears twice"

        repeated = repeats(np.zeros(len(batch)), *(column.positions for column in keys))
        remedy = "Keep one. If another column tells them apart, add it to by, or choose with filter."
        self.findings.group((self.file.label, "twice"), np.flatnonzero(repeated), describe, remedy)

    def _doubt_spellings(self, keys: list[_Column]) -> None:
        """A mistyped word would leave its row out in silence, as the band below would continue."""
        if not any(isinstance(key, Bands) for key, _ in keys):
            return
        for column, (key, positions) in zip(self.key_columns, keys, strict=True):
            if isinstance(key, Words) and len(key) < MOST_COMPARED:
                for position in np.flatnonzero(np.bincount(positions) == 1):
                    word = key.words[position - 1]
                    others = [other for other in key.words if other != word and _digits(other) == _digits(word)]
                    if close := nearest(word, others, 0.84):
                        what = f"{{}} stands in one row alone, and looks like {quoted(close)}"
                        self.batch.ask(column, positions == position, what, "Check it.", "tables.spelling")

    def ask_of_unit(self) -> None:
        """A heading or a column may state one, which only `scale` can apply."""
        headings = [self.file.header[column] for column in self.figure_columns()]
        if self.source.scale == 0.01 and any("%" in heading for heading in headings):
            text = "its column is read as percentages already. Remove scale."
            self.findings.ask(f"{self.file.label}: {text}", "tables.scale")
        if "scale" in self.source.model_fields_set:
            return
        column = self.file.find("unit")
        cells = [] if column is None or column in self.key_columns else self.batch.cells[column].distinct()[0]
        for text in (*headings, *cells):
            if "%" not in text and OTHER_UNIT.search(text.replace("_", " ")):
                remedy = "Set the scale that makes them so, such as 0.001 for a rate per thousand, or else scale = 1."
                what = f"{quoted(text)} states a unit, but figures are read as plain and yearly."
                self.findings.ask(f"{self.file.label}: {what} {remedy}", None)
                return

    def described(self, keys: list[Key], figures: Floats) -> str:
        source = self.source
        by = [f"{key.name} ({counted(len(key) - 1, 'band' if isinstance(key, Bands) else 'word')})" for key in keys]
        size = f"{np.nanmin(figures):.6g} to {np.nanmax(figures):.6g}"
        parts = [self.batch.origin.described, *filter_text(source.filter), f"by {' and '.join(by)}", size]
        return printable(", ".join(parts) + (f" times {source.times}" if source.times else ""))


def read_assumptions(
    source: AssumptionFile, read_figures: FigureReader, today: Callable[[str], float], findings: Findings
) -> tuple[AssumptionTable, str]:
    """Gives what was read too, in words. `read_figures` applies the scale. Raises `InputError` with its faults."""
    if not source.file:
        assert source.times
        return AssumptionTable.of_column(
            source.times, source.scale
        ), f"{source.scale:g} times {printable(source.times)}"
    reading = _Reading(source, findings.apart())
    columns, figures = reading.long_form(read_figures)
    reading.findings.refuse_faults()
    reading.ask_of_unit()
    label = reading.file.label
    keys = [column.key for column in columns]
    if math.prod(map(len, keys)) > limits.TABLE_CELLS:
        raise InputError(f"{label}: its keys make more than {limits.TABLE_CELLS:,} combinations. Use wider bands.")
    by_calendar = any(key.name == "calendar_year" for key in keys)
    now = today(f"{label}: a table by calendar_year") if by_calendar else 0.0
    table = AssumptionTable.of_rows(label, keys, [column.positions for column in columns], figures, source.times, now)
    return table, reading.described(keys, figures)
