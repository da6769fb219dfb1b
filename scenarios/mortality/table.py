"""Life tables: aggregate, select and ultimate, or by year, with or without future improvement."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import calendar_year
from scenarios.mortality.grid import DeathRates
from scenarios.mortality.improvement import Improvement, Scale
from scenarios.mortality.life_table import LifeTableFile, ReadTable, read_life_table
from scenarios.mortality.model import ULTIMATE, Cohort, Context, Law, MortalityModel
from scenarios.mortality.soa import read_soa
from scenarios.mortality.soa_tables import soa_life_table

ABRUPT = 0.25  # a table whose last q is below this has many lives left at its end


@dataclass(frozen=True, eq=False)
class TableLaw(Law):
    scale: float
    rates: DeathRates
    improvement: Floats | None = None  # the factor on q, by [age, step]
    by_nearest_birthday: bool = False
    today: float = np.nan  # as a year and its fraction, for a table by year
    correction: int = 0  # years, to the year of birth or the entry age that a cohort's steps imply

    @property
    def select_years(self) -> int:
        return self.rates.select.figures.shape[1] if self.rates.select else 0

    @property
    def follows_calendar(self) -> bool:
        return self.improvement is not None or self.rates.ultimate.axis is not None

    @property
    def table_end(self) -> float:
        return self.rates.ultimate.last_age + (0.5 if self.by_nearest_birthday else 1)

    @property
    def ends_abruptly(self) -> bool:
        return bool(np.nanmin(self.rates.ultimate.figures[-1]) < ABRUPT)

    def _table_ages(self, steps_lived: Array | int) -> Array:
        half_year = self.steps_per_year / 2 if self.by_nearest_birthday else 0
        return ((np.asarray(steps_lived) + half_year) // self.steps_per_year).astype(int)

    def _birth_years(self, age: Array | int) -> Array:
        """The day's end stands for the day, so 31 December belongs to the year that it ends."""
        return np.asarray(np.ceil(self.today - age / self.steps_per_year - 1e-9) - 1).astype(int)

    @property
    def _goes_by_entry_age(self) -> bool:
        return bool(self.rates.select) and self.rates.select_rows == "entry_age"

    def rounding_errors(self, age: Array, duration: Array, birth_year: Floats, entry_age: Floats) -> Array | None:
        if self.rates.ultimate.axis == "birth_year":
            return birth_year - self._birth_years(age)
        if not self._goes_by_entry_age:
            return None
        errors = np.floor(entry_age + 0.5 * self.by_nearest_birthday) - self._table_ages(age - duration)
        return np.where(duration < self.select_years * self.steps_per_year, errors, 0)

    def corrected(self, years: int) -> Law:
        is_needed = self.rates.ultimate.axis == "birth_year" or self._goes_by_entry_age
        return replace(self, correction=years) if is_needed else self

    def _ultimate(self, cohort: Cohort, ages: Array) -> Floats:
        grid = self.rates.ultimate
        if grid.axis is None:
            return grid.at(ages, 0, beyond=1.0)
        if grid.axis == "calendar_year":
            years = calendar_year(self.today, cohort.steps_from_today(len(ages)), self.steps_per_year)
        else:
            years = np.full(len(ages), self._birth_years(cohort.age + cohort.since) + self.correction)
        columns = np.clip(years, grid.first_position, grid.last_position) - grid.first_position
        return np.where(years < grid.first_position, np.nan, grid.at(ages, columns, beyond=1.0))

    def _with_select(self, q: Floats, cohort: Cohort, ages: Array) -> Floats:
        """Lives who are older than the select table have ultimate rates."""
        assert self.rates.select
        policy_years = self.policy_years(cohort, len(q))
        within = policy_years < self.select_years
        if self.rates.select_rows == "entry_age":
            ages = np.full(len(q), self._table_ages(cohort.age + cohort.wait - cohort.duration) + self.correction)
        select = self.rates.select.at(ages[within], policy_years[within], beyond=q[within])
        q[within] = np.where(np.isnan(select) & (q[within] == 1), 1.0, select)
        return q

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        """The force is constant within a year of age: −log(1 − q)."""
        ages = self._table_ages(np.maximum(cohort.age + np.arange(steps), 0))
        q = self._ultimate(cohort, ages)
        if self.rates.select and cohort.duration != ULTIMATE:
            q = self._with_select(q, cohort, ages)
        if self.improvement is not None:
            improved = q * self.improvement[np.minimum(ages, LAST_AGE), cohort.steps_from_today(steps)]
            q = np.where(q == 1, q, np.minimum(improved, 1))
        certain = q == 1
        return np.where(certain, np.inf, -np.log1p(-np.where(certain, 0, q)) * self.scale / self.steps_per_year)


def calendar_years(today: float, steps_per_year: int, steps: int) -> Array:
    """Of each step."""
    return calendar_year(today, np.arange(steps), steps_per_year)


class LifeTable(MortalityModel, LifeTableFile):
    age_basis: Literal["last", "nearest"] = Field(
        default="last",
        description="The table goes by age last birthday, by default, or by age nearest birthday. The run asks if "
        "the table itself names the other.",
        examples=["nearest"],
    )
    improvement: Improvement | None = Field(
        default=None,
        description="This scale improves the table's rates in each later calendar year.",
        examples=[{"file": "scale.xml", "base_year": 2012}],
    )

    def laws(self, context: Context) -> dict[str | None, Law]:
        soa = read_soa(self.file, self)
        tables: dict[str | None, ReadTable] = {None: soa_life_table(self, soa)} if soa else read_life_table(self)
        scales = self._scales(context)
        if None in tables and None in scales:
            return {None: self._law(context, tables[None], scales[None])}
        laws: dict[str | None, Law] = {
            sex: self._law(context, tables.get(sex) or tables[None], scales.get(sex) or scales[None])
            for sex in "MF"
            if all(sex in by_sex or None in by_sex for by_sex in (tables, scales))
        }
        if not laws:
            raise InputError(f"{self.file}: its improvement scale is for the other sex. Use one for the same.")
        return laws

    def _scales(self, context: Context) -> Mapping[str | None, Scale | None]:
        if not self.improvement:
            return {None: None}
        today = context.today(f"{self.improvement.file}: an improvement scale")
        per_year = context.steps_per_year
        return self.improvement.scales(calendar_years(today, per_year, LAST_AGE * per_year))

    def _law(self, context: Context, table: ReadTable, scale: Scale | None) -> Law:
        is_nearest = self.age_basis == "nearest"
        published = TableLaw(context.steps_per_year, 1.0, table.rates, None, is_nearest, self._today(context, table))
        law = replace(published, scale=self.factor, improvement=scale.factors if scale else None)
        self._ask(context, table)
        source = ", ".join([*table.source, table.rates.described, f"by age {self.age_basis} birthday"])
        if scale:
            source += "; improved by " + ", ".join(scale.source)
        is_adjusted = scale or self.factor != 1
        return replace(
            law, source=source, sex_left_out=table.sex_left_out, published=published if is_adjusted else None
        )

    def _today(self, context: Context, table: ReadTable) -> float:
        """Only a table by year needs it."""
        grid = table.rates.ultimate
        if grid.axis is None:
            return np.nan
        if self.improvement:
            raise InputError(f"{self.file}: a table by {grid.axis} has its own improvement. Remove improvement.")
        today = context.today(f"{self.file}: a table by {grid.axis}")
        year = calendar_years(today, context.steps_per_year, 1)[0]
        if grid.axis == "calendar_year" and year < grid.first_position:
            raise InputError(
                f"{self.file}: it starts in {grid.first_position}, but {year} is needed. Check valuation_date."
            )
        if grid.axis == "calendar_year" and year > grid.last_position:
            context.findings.ask(
                f"{self.file}: it ends in {grid.last_position}, so that year's rates would serve throughout. "
                "Use a projection.",
                "mortality.file",
            )
        return today

    def _ask(self, context: Context, table: ReadTable) -> None:
        if table.doubt:
            context.findings.ask(f"{self.file}: {table.doubt}", "mortality.file")
        if table.age_basis not in (None, self.age_basis):
            remedy = "Move it by a year." if table.age_basis == "next" else f'Set age_basis = "{table.age_basis}".'
            context.findings.ask(
                f"{self.file}: the table is by age {table.age_basis} birthday, but is read by age {self.age_basis} "
                f"birthday. {remedy}",
                "mortality.age_basis",
            )
