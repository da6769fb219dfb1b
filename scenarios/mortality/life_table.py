"""Life tables as statistical offices and actuaries publish them, in CSV, Excel or Parquet."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Floats, Positive
from scenarios.mortality import labels
from scenarios.mortality.age_columns import Column, ColumnFinder, paired
from scenarios.mortality.age_rows import AgeFile, AgeRows, ReadGrid
from scenarios.mortality.grid import Axis, DeathRates, Grid, RowAge, deaths_among, falls_like_lives

FUNCTION_NAMES = {"q": "probabilities of death", "l": "numbers alive", "m": "central death rates"}
Per = Annotated[Positive, Field(ge=1, le=1e6)]


class LifeTableFile(AgeFile):
    column: str | None = Field(
        default=None,
        description="This column of the life table serves every life of the basis. It may also be a label that the "
        "columns of both sexes share.",
        examples=["2022"],
    )
    across: Axis | Literal["age"] | None = Field(
        default=None,
        description="The header of the life table holds this. Durations from 0 and from 1 both start with the first "
        "policy year.",
        examples=["duration"],
    )
    rows: RowAge | None = Field(
        default=None,
        description="In a table by duration, the rows go by this age. It is needed unless the column's name says so.",
        examples=["entry_age"],
    )
    per: Per | None = Field(
        default=None,
        description="The life table's rates are for so many lives. It is needed unless the column's name says so.",
        examples=[1000],
    )
    holds: Literal["q", "l", "m"] | None = Field(
        default=None,
        description="The column holds q, l or m, where its name does not say. A central rate m is taken as the "
        "year's constant force.",
        examples=["l"],
    )
    table: int | str | None = Field(
        default=None,
        description="This chooses one table in a file of the Society of Actuaries, by its number or by words of its "
        "description.",
        examples=["healthy annuitant"],
    )


@dataclass(frozen=True)
class ReadTable:
    """A life table, with what its file says of it."""

    rates: DeathRates
    source: list[str]  # where it was read, in words
    age_basis: str | None = None
    doubt: str | None = None  # a sign that it is not what it is taken for
    sex_left_out: str | None = None  # the file has rates for it, but these are the other's


def in_units(read: ReadGrid, column: Column, per: float | None) -> tuple[Floats, float]:
    """The figures as plain rates, and what they were divided by. A column's name may say that."""
    place = f"{read.batch.origin.label}, column {quoted(column.name)}"
    stated = labels.unit_in(column.name)
    if re.search(r"\d ?%", column.name):
        stated = None
        if per is None:
            raise InputError(f"{place}: its % may or may not be its unit. Set per = 100 if it is, or else per = 1.")
    if per and stated and per != stated:
        raise InputError(f"{place}: its name says that rates are per {stated:,}, but per is {per:g}. Remove per.")
    unit = per or stated or 1
    already = 100 if "%" in column.name else 1  # as in any table
    return read.grid.figures / (unit / already), unit


def _function(source: LifeTableFile, rows: AgeRows, column: Column, grid: Grid) -> str:
    """Which function of a life table the figures are."""
    place = f"{rows.label}, column {quoted(column.name)}"
    if source.holds:
        return source.holds
    if column.function == labels.OTHER:
        raise InputError(f"{place}: by its name it holds neither q, l nor m. Choose another, or say which with holds.")
    if column.function:
        return column.function
    if falls_like_lives(grid.figures):
        return "l"
    title = " ".join(rows.table.titles)
    if re.search(r"(?i)death rates \(|central|\bm ?\(?x\b|\bdeaths \(|exposure|expectanc", title) and not re.search(
        r"(?i)probabilit|\bq ?\(?x\b", title
    ):
        raise InputError(
            f"{place}: by its title, {quoted(title)}, it may not hold probabilities of death. "
            'Set holds = "m" for central death rates, or holds = "q".'
        )
    return "q"


def _probabilities(source: LifeTableFile, read: ReadGrid, column: Column, function: str) -> tuple[Grid, str]:
    """With how they were found, in words."""
    grid = read.grid
    how = f"as {FUNCTION_NAMES[function]}"
    if function == "l":
        if source.per or len(grid.figures) < 2:
            need = "have no unit. Remove per" if source.per else "need two ages at least. Add some"
            raise InputError(f"{read.batch.origin.label}, column {quoted(column.name)}: numbers alive {need}.")
        rises = np.diff(grid.figures, axis=0, prepend=np.inf) > 0
        read.complain(rises, "{} is more than the age before", "Numbers alive must fall.")
        read.complain(grid.figures < 0, "{} is negative", "Give the number alive.")
        read.batch.origin.findings.refuse_faults()
        return deaths_among(grid), how
    rates, unit = in_units(read, column, source.per)
    if function == "m":
        read.complain(rates < 0, "{} is negative", "Give the central death rate.")
        rates = -np.expm1(-rates)  # exact, as the force is constant within a year of age
    else:
        remedy = "Give the probability of death, from 0 to 1. For rates per thousand, set per = 1000."
        read.complain((rates < 0) | (rates > 1), "{} is not a probability", remedy)
    read.batch.origin.findings.refuse_faults()
    return grid.with_figures(rates), how if unit == 1 else f"{how} per {unit:,.0f}"


def _row_age(source: LifeTableFile, rows: AgeRows, grid: Grid, function: str) -> RowAge | None:
    if grid.axis != "duration":
        if source.rows:
            raise InputError(f'{rows.label}: only a table by duration has rows. Remove it, or set across = "duration".')
        return None
    if function == "l":
        raise InputError(f"{rows.label}: a select table must hold rates, not numbers alive. Give its q.")
    if grid.first_position > 1:
        raise InputError(f"{rows.label}: its first duration is {grid.first_position}. Start with 0 or 1.")
    named = rows.row_age_of(rows.age_columns[0]) if rows.age_columns else None
    if not (source.rows or named):
        raise InputError(f'{rows.label}: say which age its rows go by. Set rows = "attained_age" or "entry_age".')
    if source.rows and named and source.rows != named:
        name = quoted(rows.header[rows.age_columns[0]])
        raise InputError(f'{rows.label}: its rows go by {name}, but rows is "{source.rows}". Correct rows.')
    return source.rows or named


def _doubt(rows: AgeRows, how: str, grid: Grid) -> str | None:
    stated = labels.unit_in(" ".join(re.sub(r"[\d.,]+ ?%", "", title) for title in rows.table.titles))
    if stated and stated <= 1000 and how == f"as {FUNCTION_NAMES['q']}":
        return f"its title speaks of rates per {stated:,}. Set per = {stated} if these are."
    if grid.first_age <= 50 <= grid.last_age and (q := grid.figures[50 - grid.first_age, -1]) > 0.1:
        return f"q at age 50 is {q:g}. If it is in percent or per thousand, set per."
    return None


def read_life_table(source: LifeTableFile) -> dict[str | None, ReadTable]:
    """The table for each of "M" and "F", or for everyone under None."""
    if source.table is not None:
        raise InputError(f"{source.file}: table is for files of the Society of Actuaries. Use sheet, filter or column.")
    names = ("q", "qx", "qy", "l", "lx", "ly", source.column or "q")
    rows = AgeRows(source, names, rows=source.rows, ages_across=source.across == "age")
    across = None if source.across == "age" else source.across
    if across and rows.axis:
        raise InputError(f"{rows.label}: rates go by {rows.axis} or by {across}, not both. Filter on the first.")
    finder = ColumnFinder(rows, [source.holds] if source.holds else ["q", "l"])
    chosen = finder.across(source.across, source.column) if source.across else finder.single(source.column)
    age_basis = rows.stated_age_basis()
    found = {}
    for sex, (batch, columns) in paired(rows, chosen).items():
        read = rows.grid(batch, columns, across)
        column = finder.by_position[min(columns)]
        function = _function(source, rows, column, read.grid)
        row_age = _row_age(source, rows, read.grid, function)
        grid, how = _probabilities(source, read, column, function)
        described = [*rows.described(list(columns), sex), how]
        rates = DeathRates.of_grid(grid, row_age)
        found[sex] = ReadTable(rates, described, age_basis, _doubt(rows, how, grid), finder.sex_left_out(chosen))
    return found
