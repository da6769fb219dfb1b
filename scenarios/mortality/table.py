"""Life tables: aggregate, or select and ultimate, with or without future improvement."""

from dataclasses import dataclass

import numpy as np

from scenarios.base.faults import InputError
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats, InputFile
from scenarios.mortality.improvement import Improvement
from scenarios.mortality.life_table import ALL_NAMES, NAMES_BY_SEX, has_sexes, read_life_table
from scenarios.mortality.model import ULTIMATE, Cohort, Context, Law, MortalityModel, on_all_ages
from scenarios.mortality.soa import Grid, SoaFile, read_soa
from scenarios.tables.dialect import Dialect
from scenarios.tables.table import Table


@dataclass(frozen=True, eq=False)
class TableLaw(Law):
    scale: float
    ultimate: Grid
    select: Grid | None
    improvement: Floats | None  # [age, step]

    @property
    def select_years(self) -> int:
        return self.select.rates.shape[1] if self.select else 0

    @property
    def abrupt_end(self) -> int:
        return self.ultimate.first_age + len(self.ultimate.rates) if self.ultimate.rates[-1, 0] < 0.25 else LAST_AGE

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        """The force is constant within a year of age: −log(1 − q)."""
        ages = self.whole_ages(cohort, steps)
        q = on_all_ages(self.ultimate.first_age, self.ultimate.rates[:, 0], 1.0)[ages]
        if self.select and cohort.duration != ULTIMATE:
            row = (cohort.age - cohort.duration) // self.steps_per_year - self.select.first_age
            years = (cohort.duration + np.arange(steps)) // self.steps_per_year
            within = years < self.select_years
            if row < len(self.select.rates):  # those who entered later have ultimate rates
                rates = self.select.rates[row, years[within]] if row >= 0 else np.nan
                q[within] = np.where(np.isnan(rates) & (q[within] == 1), 1.0, rates)
        if self.improvement is not None:
            q = np.where(q == 1, q, np.minimum(q * self.improvement[ages, np.arange(steps)], 1))
        certain = q == 1
        return np.where(certain, np.inf, -np.log1p(-np.where(certain, 0, q)) * self.scale / self.steps_per_year)


class LifeTable(MortalityModel, Dialect):
    file: InputFile
    column: str | None = None  # of a plain table
    improvement: Improvement | None = None

    def laws(self, context: Context) -> dict[str | None, Law]:
        per_year = context.steps_per_year
        factors = self.improvement.factors(context.valuation_date, per_year) if self.improvement else None
        if soa := read_soa(self.file, self):
            return {None: TableLaw(per_year, self.scale, *self._published(soa), factors)}
        table = Table(self.file, (*ALL_NAMES, self.column or "q"), self)
        sexes: list[str | None] = [None]
        if self.column is None and has_sexes(table):
            sexes = [sex for sex, names in NAMES_BY_SEX.items() if table.find(*names) is not None]
        grids = {sex: read_life_table(table, self.column, sex) for sex in sexes}
        for grid in grids.values():
            if (
                grid.first_age <= 50 < grid.first_age + len(grid.rates) - 1
                and (q := grid.rates[50 - grid.first_age, 0]) > 0.1
            ):
                context.findings.warn(
                    f"{self.file}: q at age 50 is {q:g}. Check that it is not in percent or per thousand."
                )
        return {sex: TableLaw(per_year, self.scale, grid, None, factors) for sex, grid in grids.items()}

    def _published(self, soa: SoaFile) -> tuple[Grid, Grid | None]:
        if self.column:
            raise InputError(f"{self.file}: a table from the Society of Actuaries has no named columns. Remove column.")
        if soa.is_improvement:
            raise InputError(
                f"{self.file}: this is an improvement scale, not a life table. Give it as improvement.file."
            )
        axes = [grid.second for grid in soa.grids]
        if axes not in ([None], ["duration", None]) or any(
            word in soa.content.lower() for word in ("lapse", "termination", "claim")
        ):
            raise InputError(
                f"{self.file}: this is neither an aggregate nor a select and ultimate life table. Use one that is."
            )
        for grid in soa.grids:
            if (wrong := np.argwhere((grid.rates < 0) | (grid.rates > 1))).size:
                raise InputError(
                    f"{self.file}, age {grid.first_age + wrong[0, 0]}: {grid.rates[tuple(wrong[0])]:g} is not a "
                    "probability. Use a table of probabilities of death."
                )
        return soa.grids[-1], soa.grids[0] if len(axes) > 1 else None
