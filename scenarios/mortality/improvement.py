"""Improvement scales: q(x, y) = q(x, base year) × Π (1 − rate(x, z)) over the years z after it, up to y."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError, quoted
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats, Whole
from scenarios.mortality.age_columns import ColumnFinder, paired
from scenarios.mortality.age_rows import AgeFile, AgeRows
from scenarios.mortality.grid import Grid
from scenarios.mortality.life_table import Per, in_units
from scenarios.mortality.soa import FIRST_YEAR, SoaFile, read_soa
from scenarios.mortality.soa_tables import is_improvement, refuse_keys, source_of

RATE_NAMES = ("improvement", "rate", "improvement rate")


@dataclass(frozen=True, eq=False)
class Scale:
    factors: Floats  # on q, by [age, step]
    source: list[str]


def improvement_factors(grid: Grid, base_year: int, years: Array) -> Floats:
    """The factor on q by [age, step], where `years` has each step's calendar year.

    The scale's first and last ages stand for those outside it, and its last year for all later ones.
    """
    first = min(base_year, years[0])
    span = np.arange(first, max(years[-1], base_year) + 1)
    rows = np.clip(np.arange(LAST_AGE + 1) - grid.first_age, 0, len(grid.figures) - 1)
    columns = np.clip(span - grid.first_position, 0, grid.figures.shape[1] - 1)
    logs = np.cumsum(np.log1p(-grid.figures[np.ix_(rows, columns)]), axis=1)
    return np.exp(logs[:, years - first] - logs[:, [base_year - first]])


class Improvement(AgeFile):
    base_year: Annotated[Whole, Field(ge=1800, le=2300)] = Field(
        description="The life table's own rates are those of this year.", examples=[2012]
    )
    column: str | None = Field(
        default=None, description="This column holds the rates of improvement.", examples=["Male"]
    )
    across: Literal["calendar_year"] | None = Field(
        default=None,
        description="Set this if calendar years stand in the header, and the file does not show it.",
        examples=["calendar_year"],
    )
    per: Per | None = Field(
        default=None,
        description="The rates are divided by this number. Use 100 for percentages that have no % sign.",
        examples=[100],
    )
    holds: Literal["improvement", "change"] | None = Field(
        default=None,
        description="An `improvement` is positive where mortality falls, and a `change` is negative there. It is "
        "needed if most rates are negative.",
        examples=["change"],
    )

    def scales(self, years: Array) -> dict[str | None, Scale]:
        """For each of "M" and "F", or for everyone under None."""
        soa = read_soa(self.file, self)
        grids = {None: self._published(soa)} if soa else self._plain()
        says_changes = bool(soa and re.search("negative reflecting", soa.comments))
        found = {}
        for sex, (grid, source) in grids.items():
            holds = self.holds or ("change" if says_changes else None)
            self._check(grid, holds, min(self.base_year, years[0]) + 1)
            if holds == "change":
                grid = grid.with_figures(-grid.figures)
                source = [*source, "as changes, negative where mortality falls"]
            described = [*source, grid.described, f"from {self.base_year}"]
            found[sex] = Scale(improvement_factors(grid, self.base_year, years), described)
        return found

    def _check(self, grid: Grid, holds: str | None, first_needed: int) -> None:
        if not np.all(np.abs(grid.figures) < 0.5):
            raise InputError(
                f"{self.file}: a rate is missing, or is 50% or more. "
                "Write an improvement of 1% as 0.01, or set per = 100."
            )
        if holds is None and np.sum(grid.figures < 0) > np.sum(grid.figures > 0):
            raise InputError(
                f'{self.file}: most of its rates are negative. Set holds = "change" if that means that mortality '
                "falls, "
                'or holds = "improvement" if it rises.'
            )
        if grid.axis and first_needed < grid.first_position:
            raise InputError(
                f"{self.file}: the scale starts in {grid.first_position}, but {first_needed} is needed. "
                "Check base_year."
            )

    def _plain(self) -> dict[str | None, tuple[Grid, list[str]]]:
        rows = AgeRows(self, (*RATE_NAMES, self.column or "rate"))
        finder = ColumnFinder(rows, ())
        across = self.across or ("calendar_year" if not self.column and finder.is_grid_of_years() else None)
        if rows.axis and (across or rows.axis != "calendar_year"):
            raise InputError(f"{rows.label}: a scale goes by age and calendar year alone. Filter on its {rows.axis}.")
        chosen = finder.across(across, self.column) if across else finder.single(self.column, RATE_NAMES)
        found = {}
        for sex, (batch, columns) in paired(rows, chosen).items():
            read = rows.grid(batch, columns, across)
            starts_or_ends = np.isnan(read.grid.figures) & ~np.isnan(read.grid.figures).all(axis=1, keepdims=True)
            read.complain(starts_or_ends & (read.rows >= 0), "the cell is empty", "Fill it in.")
            batch.origin.findings.refuse_faults()
            rates, _ = in_units(read, finder.by_position[min(columns)], self.per)
            found[sex] = read.grid.with_figures(rates), rows.described(list(columns), sex)
        return found

    def _published(self, soa: SoaFile) -> tuple[Grid, list[str]]:
        refuse_keys(self, "column", "across", "per")
        if (soa.content and not is_improvement(soa)) or len(soa.tables) > 1:
            raise InputError(f"{self.file}: this is not an improvement scale. Use a projection scale's file.")
        if "Trend Factors" in soa.name:
            raise InputError(
                f"{self.file}: {quoted(soa.name)} are exponents of a trend that fades, not yearly rates. "
                'Work out the rates of each year, and give them as a table with across = "calendar_year".'
            )
        grid = soa.tables[0].grid()
        if grid.axis == "duration" or (grid.axis and grid.first_position < FIRST_YEAR):
            raise InputError(
                f"{self.file}: its years count from {grid.first_position}, and are not calendar years. "
                "Save it as a plain grid with calendar years across."
            )
        return grid, source_of(soa)
