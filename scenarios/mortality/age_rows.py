"""The rows of a plain table by age: which of them count, and the age, sex and year or duration of each."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError, listed, printable, quoted
from scenarios.base.settings import Array, Floats, InputFile, Settings
from scenarios.mortality.grid import Axis, Grid, RowAge
from scenarios.mortality.labels import BOTH, age_basis_in, age_span, is_age_name, sex_in, sex_of_cell, without_sex
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.filters import Choices, filter_text, filtered, refuse_repeats, several_tables, telling_apart
from scenarios.tables.headers import column_key
from scenarios.tables.printed import SECTION, PrintedTable, Stub, read_printed

SEX_NAMES = ("sex", "gender", "sexe", "geschlecht", "geslacht")
NO_FIGURE = ("-", "–", "—", ".", "..", "...", "…", "n/a", "N/A", "NA")  # allowed where an empty cell is
OLDEST = 200


class AgeColumns(Settings):
    """Your names for these columns."""

    age: str | None = Field(default=None, description="This column of yours holds the age.", examples=["Alter"])
    sex: str | None = Field(default=None, description="This column of yours holds the sex.", examples=["Gender"])
    duration: str | None = Field(
        default=None, description="This column of yours holds the select duration.", examples=["Select year"]
    )
    calendar_year: str | None = Field(
        default=None, description="This column of yours holds the calendar year.", examples=["Year"]
    )
    birth_year: str | None = Field(
        default=None, description="This column of yours holds the year of birth.", examples=["Cohort"]
    )


class AgeFile(Dialect):
    """A file of figures by age."""

    file: InputFile = Field(description="This file holds the figures by age.", examples=["table.csv"])
    columns: AgeColumns = Field(
        default=AgeColumns(),
        description="This gives your names for the columns that the figures go by.",
        examples=[{"calendar_year": "Year"}],
    )
    filter: dict[str, Choices] = Field(
        default_factory=dict,
        description="Only the rows with these values are read. Headings between tables count as the column `section`.",
        examples=[{"Year": 2022}],
    )


@dataclass(frozen=True, eq=False)
class ReadGrid:
    """A grid that knows the cell which each figure came from."""

    grid: Grid
    batch: Batch
    rows: Array  # these two are shaped like the grid, with −1 where it has no cell
    columns: Array

    def complain(self, wrong: Array, what: str, remedy: str) -> None:
        for column in np.unique(self.columns[wrong]):
            mask = np.zeros(len(self.batch), bool)
            mask[self.rows[wrong & (self.columns == column)]] = True
            self.batch.complain(int(column), mask, what, remedy)


def _named(name: str | None, usual: Iterable[str]) -> Any:
    keys = {column_key(each) for each in ([name] if name else usual)}
    return lambda text: column_key(text) in keys


def _open(source: AgeFile, names: Iterable[str], ages_across: bool) -> PrintedTable:
    own = source.columns
    if ages_across:
        years = _named(own.calendar_year or own.birth_year, ("year", "calendar_year", "birth_year", *source.filter))
        stub = Stub(years, str.isdecimal, "with ages across, it needs a column of years. It has: {}. Set columns.")
    else:
        remedy = 'Name it, as in columns = { age = "their name" }.'
        stub = Stub(
            _named(own.age, ()) if own.age else is_age_name,
            lambda text: age_span(text) is not None,
            f"there is no column {quoted(own.age or 'age')}. It has: {{}}. {remedy}",
        )
    is_known = _named(None, (*names, *SEX_NAMES, *source.filter))

    def count_names(cells: Sequence[Any]) -> int:
        texts = [as_text(cell) for cell in cells]
        if not any(map(stub.is_name, texts)):
            return 0
        return 1 + any(is_known(text) or sex_in(text) or text.isdecimal() for text in texts)

    table = read_printed(source.file, source, stub, count_names)
    if not (table.named(stub.is_name) or table.labels[0] == ()):
        raise InputError(f"{table.batch.origin.label}: {stub.missing.replace('{}', listed(table.batch.origin.header))}")
    return table


class AgeRows:
    """`names` are those of figures that the caller looks for, which help to find the header."""

    def __init__(
        self, source: AgeFile, names: Iterable[str], *, rows: RowAge | None = None, ages_across: bool = False
    ) -> None:
        self.source = source
        self.table = _open(source, names, ages_across)
        self.batch, self.label = self.table.batch, self.table.batch.origin.label
        self.header = self.batch.origin.header
        self.age_columns = [] if ages_across else self._age_columns(rows)
        self._keys = set(self.table.named(is_age_name)) | set(self.age_columns)  # columns that hold no figures
        self._headings = self._sexes_of_headings()
        filters = {self._key_column(name, "Correct filter."): choices for name, choices in source.filter.items()}
        self.axis, self.axis_column = self._axis(filters)
        self.sex_column = self._sex_column()
        self.batch = filtered(self.batch, filters)
        if self.sex_column in filters and len(filters[self.sex_column]) == 1:
            self.sex_column = None  # the user has chosen this table, for whoever has the basis

    @property
    def figure_columns(self) -> list[int]:
        others = (column for column in range(len(self.table.labels)) if column not in self._keys)
        return [column for column in others if self.table.labels[column] or self.has_fractions(column)]

    def stated_age_basis(self) -> str | None:
        """In its titles, in the name of its ages, or in a column of its own."""
        own = [k for k, name in enumerate(self.header) if column_key(name) in ("agebasis", "agedefinition")]
        in_cells = [f"age {text}" for k in own for text in self.batch.cells[k].distinct()[0]]
        return age_basis_in(" ".join([*self.table.titles, *(self.header[k] for k in self.age_columns), *in_cells]))

    def has_fractions(self, column: int) -> bool:
        """As rates do, and labels do not."""
        return any(re.match(r"-?\d*[.,]\d*[1-9]", text) for text in self.batch.cells[column].distinct()[0])

    def described(self, columns: Sequence[int], sex: str | None) -> list[str]:
        """Where these figures were read, for the user to check."""
        names = [quoted(self.header[column]) for column in columns]
        shown = f"columns {names[0]} to {names[-1]}" if len(names) > 2 else f"column {' and '.join(names)}"
        parts = [self.batch.origin.described, shown, *filter_text(self.source.filter)]
        if sex and self.sex_column is not None:
            parts.append(f"rows with {printable(self.header[self.sex_column])} {sex}")
        return parts

    def _fill_down(self, column: int) -> None:
        cells = list(self.batch.cells)
        cells[column] = cells[column].filled_down()
        self.batch = replace(self.batch, cells=cells)

    def _as_key(self, column: int) -> int:
        self._keys.add(column)
        self._fill_down(column)
        return column

    def _key_column(self, name: str, remedy: str) -> int:
        return self._as_key(self.table.need(name, remedy))

    def _age_columns(self, rows: RowAge | None) -> list[int]:
        """Tables that stand side by side each have their own. A select table may give two kinds of age."""
        if self.source.columns.age:
            return self.table.named(_named(self.source.columns.age, ())) or [0]
        found = self.table.named(is_age_name) or [0]
        kinds = {column: self.row_age_of(column) for column in found}
        if rows in kinds.values():
            return [column for column in found if kinds[column] == rows]
        if len(found) > 1 and found[1] == found[0] + 1 and self._differ(*found[:2]):
            raise InputError(
                f"{self.label}: both {quoted(self.header[found[0]])} and {quoted(self.header[found[1]])} could be the "
                'age. Name one, as in columns = { age = "their name" }.'
            )
        return [column for column in found if column == found[0] or not kinds[column]]

    def _differ(self, one: int, other: int) -> bool:
        return not self.batch.cells[one].text.equals(self.batch.cells[other].text)

    def row_age_of(self, column: int) -> RowAge | None:
        """The kind of age, if the column's name tells."""
        name = self.header[column].casefold()
        if re.search(r"attained|x ?\+ ?\d", name):
            return "attained_age"
        return "entry_age" if re.search(r"issue|entry|\[x\]", name) else None

    def _sexes_of_headings(self) -> int | None:
        """Sections headed "2021, males" and "2021, females" are one table. Their sexes get a column of their own."""
        if self.table.names[-1] != (SECTION,):
            return None
        self._keys.add(len(self.header) - 1)
        headings, which = self.batch.cells[-1].distinct()
        sexes = [next(filter(None, map(sex_in, reversed(heading.split(" / ")))), None) for heading in headings]
        if None in sexes or len(set(sexes)) == 1:
            return None
        rest = Cells.of_values([without_sex(heading) for heading in headings]).taken(which)
        self.batch = replace(self.batch, cells=[*self.batch.cells[:-1], rest, Cells.of_values(sexes).taken(which)])
        self.header.append("sex")
        self.table.names.append(("sex",))
        return len(self.header) - 1

    def _axis(self, filters: Mapping[int, Any]) -> tuple[Axis | None, int | None]:
        """The duration or year that rows go by, beside the age."""
        found: list[tuple[Axis, int]] = []
        for axis in get_args(Axis):
            if name := getattr(self.source.columns, axis):
                found.append((axis, self._key_column(name, f"Correct columns.{axis}.")))
                continue
            for column in set(self.table.named(_named(axis, ()))) - set(filters):
                if len(self.batch.cells[self._as_key(column)].distinct()[0]) > 1:
                    found.append((axis, column))
        if len(found) > 1:
            raise InputError(f"{self.label}: rates go by {found[0][0]} or by {found[1][0]}, not both. Filter on one.")
        if found and self.age_columns:
            self._fill_down(self.age_columns[0])
        return found[0] if found else (None, None)

    def _sex_column(self) -> int | None:
        if self.source.columns.sex:
            return self._key_column(self.source.columns.sex, "Correct columns.sex.")
        if self._headings is not None:
            return self._headings
        named = self.table.named(_named(None, SEX_NAMES))
        for column, cells in enumerate(self.batch.cells):
            sexes = {sex_of_cell(text) for text in cells.distinct()[0] if text}
            if column in named or ({"M", "F"} <= sexes and None not in sexes):
                return self._as_key(column)
        return None

    def by_sex(self) -> dict[str | None, Batch]:
        """The rows for each of "M" and "F", or all of them under None. Rows for both sexes together give way."""
        if self.sex_column is None:
            return {None: self.batch}
        texts, which = self.batch.cells[self.sex_column].distinct()
        sexes = [sex_of_cell(text) for text in texts]
        if len(texts) == 1 and sexes[0] in (None, BOTH):
            return {None: self.batch}
        name = printable(self.header[self.sex_column])
        remedy = f"Write M or F, or give [mortality.male] and [mortality.female] each a filter on {name}."
        of_rows = np.array(sexes, object)[which]
        self.batch.complain(self.sex_column, of_rows == None, "{} is not a known sex", remedy)  # noqa: E711
        self.batch.origin.findings.refuse_faults()
        return {sex: self.batch.where(of_rows == sex) for sex in "MF" if sex in sexes} or {None: self.batch}

    def _ages(self, batch: Batch, column: int, needed: Array) -> Floats:
        texts, which = batch.cells[column].distinct()
        ages, years = np.array([age_span(text) or (np.nan, 1) for text in texts], float)[which].T
        batch.complain(column, needed & batch.cells[column].empty, "the cell is empty", "Fill it in.")
        wrong = ~batch.cells[column].empty & ~(ages <= OLDEST)
        batch.complain(column, wrong, "{} is not a whole age", "Give one row a year.")
        batch.complain(column, years != 1, "{} is a group of ages", "Use a table by single years of age.")
        return ages

    def _positions(self, batch: Batch) -> Floats:
        """On the axis that rows go by. The last may be open, as in 25+."""
        if self.axis_column is None:
            return np.zeros(len(batch))
        texts, which = batch.cells[self.axis_column].distinct()
        whole = [re.fullmatch(r"(\d{1,4})(\.0+)? ?\+?", text) for text in texts]
        positions = np.array([float(found[1]) if found else np.nan for found in whole])[which]
        remedy = "Write the duration or year as one, or leave the row out with filter."
        batch.complain(self.axis_column, np.isnan(positions), "{} is not a whole number", remedy)
        return positions

    def _refuse_repeats(self, batch: Batch, column: int, keys: list[Floats]) -> None:
        labels = [cells if k in self.age_columns else cells.filled_down() for k, cells in enumerate(batch.cells)]
        batch = replace(batch, cells=labels)
        rates = filter(self.has_fractions, range(len(labels)))
        if not (apart := telling_apart(batch, keys, [*self.age_columns, *rates])):
            return refuse_repeats(batch, column, keys, "age" if self.age_columns else "the year")
        fault = several_tables(batch, apart)
        if len(apart) == 1 and all(text.isdecimal() for text in labels[apart[0]].distinct()[0]):
            is_year = len(labels[apart[0]][0]) == 4
            axis = "calendar_year" if is_year else "duration"
            fault += f" Or read them as one, with columns = {{ {axis} = {quoted(self.header[apart[0]])} }}"
            fault += ", or birth_year in its place." if is_year else "."
        raise InputError(f"{fault} Each basis, such as [mortality.female], may choose its own.")

    def grid(self, batch: Batch, columns: Mapping[int, int], across: Axis | None = None) -> ReadGrid:
        """The figures of these rows and columns. `columns` gives each one's place across: an age, a year or 0."""
        cells = [each.without(NO_FIGURE) if k in columns else each for k, each in enumerate(batch.cells)]
        batch = replace(batch, cells=cells)
        has_figure = np.any([~cells[column].empty for column in columns], axis=0)
        if not has_figure.any():
            raise InputError(f"{self.label}, column {printable(self.header[min(columns)])}: it is empty. Fill it in.")
        numbers = batch.numbers(columns)
        positions = self._positions(batch)
        if self.age_columns:
            stub = max((k for k in self.age_columns if k < min(columns)), default=self.age_columns[0])
            row_ages = self._ages(batch, stub, has_figure)
        else:
            stub = self.axis_column or 0
            row_ages = np.zeros(len(batch))
        batch.origin.findings.refuse_faults()
        counts = ~np.isnan(row_ages)
        self._refuse_repeats(batch.where(counts), stub, [row_ages[counts], positions[counts]])

        # One entry for each cell: its row and column in the file, and its age and position in the grid.
        rows = np.tile(np.flatnonzero(counts), len(columns))
        sources, places = (np.repeat(list(each), counts.sum()) for each in (columns, columns.values()))
        ages = row_ages[rows].astype(int) if self.age_columns else places
        seconds = places if across else positions[rows].astype(int)
        axis = across or self.axis
        self._refuse_gaps(ages, "age")
        self._refuse_gaps(seconds, str(axis).replace("_", " "))
        at = ages - ages.min(), seconds - seconds.min()
        shape = at[0].max() + 1, at[1].max() + 1
        figures = np.full(shape, np.nan)
        row_of = np.full(shape, -1)
        column_of = np.full(shape, -1)
        figures[at] = np.concatenate([numbers[column][counts] for column in columns])
        row_of[at], column_of[at] = rows, sources
        read = ReadGrid(Grid(int(ages.min()), figures, axis, int(seconds.min())), batch, row_of, column_of)
        self._refuse_holes(read)
        return read

    def _refuse_gaps(self, values: Array, what: str) -> None:
        distinct = np.unique(values)
        if (gaps := np.flatnonzero(np.diff(distinct) > 1)).size:
            absent = distinct[gaps[0]] + 1
            raise InputError(f"{self.label}: there is no rate for {what} {absent}. Give one for each single year.")

    def _refuse_holes(self, read: ReadGrid) -> None:
        """A column may start late or end early, but has no empty cell between."""
        grid = read.grid
        filled = ~np.isnan(read.grid.figures)
        inside = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
        holes = (inside | ~filled.any(axis=0)) & ~filled
        if (absent := np.argwhere(holes & (read.rows < 0))).size:
            age, position = absent[0] + (grid.first_age, grid.first_position)
            raise InputError(f"{self.label}: there is no row for age {age} and {grid.axis} {position}. Add it.")
        read.complain(holes, "the cell is empty", "Fill it in.")
        read.batch.origin.findings.refuse_faults()
