"""Life tables as release 0.1.0 read them, for the results that it stored. Those have no attribute `sources`.

It took the first column that looked like a rate, and the Society of Actuaries' tables at face value. Its figures
stand as they were signed, right or wrong, so the cube must add up to them. The files passed its checks then.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from scenarios.base.limits import LAST_AGE
from scenarios.mortality.age_rows import AgeFile
from scenarios.mortality.grid import DeathRates, Grid, deaths_among, falls_like_lives
from scenarios.mortality.improvement import improvement_factors
from scenarios.mortality.lee_carter import LeeCarter, LeeCarterLaw
from scenarios.mortality.model import Context, Law, MortalityModel
from scenarios.mortality.soa import read_soa
from scenarios.mortality.table import LifeTable, TableLaw, calendar_years
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.table import Table

RATES = ("q", "qx", "l", "lx")
SEXES = {"M": ("male", "males", "men", "m"), "F": ("female", "females", "women", "f")}
BY_SEX = {
    sex: [name for word in words for rate in ("", *RATES) for name in (rate + word, word + rate)]
    for sex, words in SEXES.items()
}


def _open(source: AgeFile, *names: str) -> Table:
    return Table(source.file, ("age", "x", *names), source)


def _column(table: Table, column: int) -> Grid:
    rows = table.whole()
    age = table.need("age", "x")
    cells = [Cells(pc.utf8_rtrim(rows.cells[age].text, "+"), rows.cells[age].typed), rows.cells[column]]
    origin = replace(rows.origin, header=[table.header[age], table.header[column]])
    ages, figures = Batch(origin, rows.rows, cells).numbers([0, 1]).values()
    filled = ~np.isnan(figures)
    by_age = figures[filled][np.argsort(ages[filled]), None]
    return Grid(int(ages[filled].min()), by_age)


def _probabilities(table: Table, column: int) -> DeathRates:
    grid = _column(table, column)
    name = table.keys[column]
    named_alive = re.fullmatch("lx?(male|female|m|f)?s?|(male|female|m|f)s?lx?", name)
    if named_alive or (falls_like_lives(grid.figures) and not re.search("^q|qx?$", name)):
        grid = deaths_among(Grid(grid.first_age, np.vstack([grid.figures, [0.0]])))
    return DeathRates(grid)


class _FirstLifeTable(LifeTable):
    def _rates(self) -> dict[str | None, DeathRates]:
        if soa := read_soa(self.file, self):
            *select, ultimate = (table.grid() for table in soa.tables)
            return {None: DeathRates(ultimate, select[0] if select else None)}
        table = _open(self, *RATES, *BY_SEX["M"], *BY_SEX["F"], self.column or "q")
        if (column := table.find(*([self.column] if self.column else RATES))) is not None:
            return {None: _probabilities(table, column)}
        columns = {sex: table.find(*names) for sex, names in BY_SEX.items()}
        return {sex: _probabilities(table, column) for sex, column in columns.items() if column is not None}

    def laws(self, context: Context) -> dict[str | None, Law]:
        per_year = context.steps_per_year
        factors = None
        if scale := self.improvement:
            if soa := read_soa(scale.file, scale):
                grid = soa.tables[0].grid()
            else:
                table = _open(scale, "improvement", "rate")
                grid = _column(table, table.need("improvement", "rate"))
            years = calendar_years(context.today(str(scale.file)), per_year, LAST_AGE * per_year)
            factors = improvement_factors(grid, scale.base_year, years)
        return {sex: TableLaw(per_year, self.factor, rates, factors) for sex, rates in self._rates().items()}


class _FirstLeeCarter(LeeCarter):
    def laws(self, context: Context) -> dict[str | None, Law]:
        table = _open(self, "alpha", "beta")
        ages = np.arange(LAST_AGE + 1)
        alpha, beta = (_column(table, table.need(name)).at(ages, 0, beyond=np.nan) for name in ("alpha", "beta"))
        return {
            None: LeeCarterLaw(
                context.steps_per_year, self.factor, alpha, beta, self.kappa, self.drift, self.volatility
            )
        }


def as_first_read(models: Mapping[str, MortalityModel]) -> dict[str, MortalityModel]:
    kinds: dict[type, type[MortalityModel]] = {LifeTable: _FirstLifeTable, LeeCarter: _FirstLeeCarter}
    return {
        name: kinds[type(model)].model_construct(**dict(model)) if type(model) in kinds else model
        for name, model in models.items()
    }
