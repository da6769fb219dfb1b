"""Rates by age, as a file gives them and as a life table uses them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from scenarios.base.faults import counted
from scenarios.base.settings import Array, Floats

Axis = Literal["duration", "calendar_year", "birth_year"]
RowAge = Literal["attained_age", "entry_age"]


@dataclass(frozen=True, eq=False)
class Grid:
    """Figures by age and, if `axis` names one, by that too. NaN where the table has none."""

    first_age: int
    figures: Floats  # [age, position on the axis]
    axis: Axis | None = None
    first_position: int = 0

    @property
    def last_age(self) -> int:
        return self.first_age + len(self.figures) - 1

    @property
    def last_position(self) -> int:
        return self.first_position + self.figures.shape[1] - 1

    @cached_property
    def last_ages(self) -> Array:
        """Of each column."""
        return self.last_age - np.argmax(~np.isnan(self.figures[::-1]), axis=0)

    @property
    def described(self) -> str:
        ages = f"ages {self.first_age} to {self.last_age}"
        if self.axis is None:
            return ages
        return f"{ages}, {self.axis.replace('_', ' ')}s {self.first_position} to {self.last_position}"

    def with_figures(self, figures: Floats) -> "Grid":
        """Without the ages at either end that then have none."""
        filled = np.flatnonzero(~np.isnan(figures).all(axis=1))
        kept = figures[filled[0] : filled[-1] + 1]
        return Grid(self.first_age + int(filled[0]), kept, self.axis, self.first_position)

    def at(self, ages: Array, columns: Array | int, beyond: Floats | float) -> Floats:
        """The figure for each age, in its column: NaN before the first age, and `beyond` after that column's last."""
        rows = ages - self.first_age
        inside = self.figures.take(rows * self.figures.shape[1] + columns, mode="clip")
        return np.where(ages > self.last_ages[columns], beyond, np.where(rows < 0, np.nan, inside))


@dataclass(frozen=True, eq=False)
class DeathRates:
    """One life table's yearly probabilities of death."""

    ultimate: Grid  # by attained age, and perhaps by calendar year or year of birth
    select: Grid | None = None  # by duration
    select_rows: RowAge = "entry_age"

    @classmethod
    def of_grid(cls, grid: Grid, rows: RowAge | None) -> "DeathRates":
        """The last duration continues, so its column is the ultimate table."""
        if grid.axis != "duration":
            return cls(grid)
        select_years = grid.figures.shape[1] - 1
        years_older = select_years if rows == "entry_age" else 0
        last_column = grid.figures[:, -1:]
        ultimate = Grid(grid.first_age + years_older, last_column).with_figures(last_column)
        if not select_years:
            return cls(ultimate)
        return cls(ultimate, grid.with_figures(grid.figures[:, :-1]), rows or "entry_age")

    @property
    def described(self) -> str:
        if self.select is None:
            return self.ultimate.described
        years = self.select.figures.shape[1]
        rows = self.select_rows.replace("_", " ")
        select = f"select for {counted(years, 'year')} at {rows}s {self.select.first_age} to "
        return f"{select}{self.select.last_age}, then {self.ultimate.described}"


def falls_like_lives(figures: Floats) -> bool:
    """Whether each column falls from 1 or more, as numbers alive do and probabilities of death do not."""
    columns = (column[~np.isnan(column)] for column in figures.T)
    return all(lives[0] >= 1 and lives[-1] < lives[0] and np.all(np.diff(lives) <= 0) for lives in columns)


def deaths_among(lives: Grid) -> Grid:
    """q(x) = 1 − l(x + 1) / l(x). The last age has no q, so a table that stops early is seen to."""
    now, next_year = lives.figures[:-1], lives.figures[1:]
    survivors = np.divide(next_year, now, out=np.zeros_like(now), where=now != 0)
    return lives.with_figures(1 - survivors)
