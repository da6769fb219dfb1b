"""Improvement scales: q(x, y) = q(x, base year) × Π (1 − rate(x, z)) over the years z after it, up to y."""

import datetime
from typing import Annotated

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats, InputFile, Whole
from scenarios.mortality.life_table import AGE_NAMES, by_age
from scenarios.mortality.soa import Grid, read_soa
from scenarios.tables.dialect import Dialect
from scenarios.tables.table import Table

RATE_NAMES = ("improvement", "rate")


class Improvement(Dialect):
    file: InputFile
    base_year: Annotated[Whole, Field(ge=1800, le=2300)]  # the year of the table's own rates

    def _grid(self) -> Grid:
        soa = read_soa(self.file, self)
        if soa is None:
            table = Table(self.file, AGE_NAMES + RATE_NAMES, self)
            _, first_age, (rates,) = by_age(table, [table.need(*RATE_NAMES)])
            return Grid(first_age, rates[:, None])
        if (soa.content and not soa.is_improvement) or len(soa.grids) > 1 or soa.grids[0].second == "duration":
            raise InputError(f"{self.file}: this is not an improvement scale. Use a projection scale's file.")
        return soa.grids[0]

    def factors(self, valuation_date: datetime.date | None, steps_per_year: int) -> Floats:
        """The factor on q by [age, step]. A step belongs to the calendar year of its middle.

        The scale's first and last ages stand for those outside it, and its last year for all later ones.
        """
        if valuation_date is None:
            raise InputError(
                f"{self.file}: an improvement scale needs today's date. Add valuation_date to the run file."
            )
        grid = self._grid()
        if not np.all(np.abs(grid.rates) < 0.5):
            raise InputError(f"{self.file}: a rate is missing, or is 50% or more. Write an improvement of 1% as 0.01.")
        elapsed = valuation_date.timetuple().tm_yday / datetime.date(valuation_date.year, 12, 31).timetuple().tm_yday
        middles = (np.arange(LAST_AGE * steps_per_year) + 0.5) / steps_per_year
        years = (valuation_date.year + elapsed + middles).astype(int)
        first = min(self.base_year, years[0])
        if grid.second and first + 1 < grid.first_column:
            raise InputError(
                f"{self.file}: the scale starts in {grid.first_column}, but {first + 1} is needed. Check base_year."
            )
        rows = np.clip(np.arange(LAST_AGE + 1) - grid.first_age, 0, len(grid.rates) - 1)
        span = np.arange(first, max(years[-1], self.base_year) + 1)
        columns = np.clip(span - grid.first_column, 0, grid.rates.shape[1] - 1)
        logs = np.cumsum(np.log1p(-grid.rates[np.ix_(rows, columns)]), axis=1)
        return np.exp(logs[:, years - first] - logs[:, [self.base_year - first]])
