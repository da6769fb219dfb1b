"""What every mortality model offers."""

import datetime
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, ValidationInfo

from scenarios.assumptions.settings import AssumptionFile
from scenarios.base.faults import Findings, InputError
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats, NonNegative, Settings, WrittenAs, problem, refusal

ULTIMATE = -1  # the duration of a cohort whose mortality no longer depends on it
LARGEST_SCALE = 1000


class Cohort(NamedTuple):
    """Lives that share their survival. All but the first are in steps."""

    basis: int
    age: int  # today
    duration: int  # today, or at entry
    wait: int = 0  # until new business enters; nobody dies before
    since: int = 0  # its age and its first step are so long before today

    def steps_from_today(self, steps: int) -> Array:
        """For rates that go by the calendar. Past steps have today's."""
        return np.maximum(np.arange(steps) - self.since, 0)


@dataclass(frozen=True)
class Context:
    steps_per_year: int
    valuation_date: datetime.date | None
    findings: Findings
    reach: float = 0.0  # the years for which the book needs rates of interest, once it is read

    def today(self, needed_by: str) -> float:
        """The end of the valuation date, as a year and its fraction."""
        date = self.valuation_date
        if date is None:
            raise InputError(f"{needed_by} needs today's date. Add valuation_date to the run file.")
        return date.year + date.timetuple().tm_yday / datetime.date(date.year, 12, 31).timetuple().tm_yday


@dataclass(frozen=True, eq=False)
class Law:
    """A model with its files read. A step's *hazard* is the force of mortality integrated over it.

    A random hazard is the baseline plus or times a deviation, which comes from shocks through an index
    that is linear in them. So the parts due to the market and to mortality itself can be found apart.
    """

    steps_per_year: int
    _: KW_ONLY
    source: str = ""  # what was read from its files, in words
    published: "Law | None" = None  # the same before any scale or improvement
    sex_left_out: str | None = None  # its file has other rates for this sex

    is_additive = False  # the deviation is added; otherwise it multiplies
    is_yearly = True  # only the yearly sums of the shocks matter

    @property
    def select_years(self) -> int:
        return 0

    @property
    def follows_calendar(self) -> bool:
        """Whether a life of one age has other rates at another date."""
        return False

    @property
    def persistence(self) -> float:
        """What a shock to the force has become a year later."""
        return 1.0

    @property
    def table_end(self) -> float:
        """The age from which it has no rates, and everyone dies at once."""
        return LAST_AGE

    @property
    def ends_abruptly(self) -> bool:
        """Whether many are left at that age, who die only because the table stops."""
        return False

    def rounding_errors(self, age: Array, duration: Array, birth_year: Floats, entry_age: Floats) -> Array | None:
        """How far each life's true year of birth or entry age is above that of its age and duration in steps.

        None if its rates go by neither.
        """
        return None

    def corrected(self, years: int) -> "Law":
        """For lives with this rounding error."""
        return self

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        """Each step's hazard with no shocks. NaN where the model has no rate."""
        raise NotImplementedError

    def index(self, shocks: Floats) -> Floats:
        """What all cohorts' deviations need from shocks [mode, step, scenario]."""
        raise NotImplementedError

    def deviation(self, cohort: Cohort, steps: int, index: Floats) -> Floats:
        """[step, scenario]"""
        raise NotImplementedError

    def whole_ages(self, cohort: Cohort, steps: int) -> Array:
        """The age reached at each step's start."""
        return np.maximum(cohort.age + np.arange(steps), 0) // self.steps_per_year

    def policy_years(self, cohort: Cohort, steps: int) -> Array:
        """Those completed at each step's start."""
        return np.maximum(cohort.duration - cohort.wait + np.arange(steps), 0) // self.steps_per_year

    def closed_baseline(self, cohort: Cohort, steps: int) -> Floats:
        """The baseline from entry, with whoever is left dying in the step that reaches the last age."""
        hazard = self.baseline(cohort, steps)
        hazard[: cohort.wait] = 0.0
        hazard[LAST_AGE * self.steps_per_year - cohort.age - 1 :] = np.inf
        return hazard

    def life_expectancy(self, age: int) -> float:
        """The complete one, on ultimate rates with no shocks. NaN if a rate is lacking."""
        steps = (LAST_AGE - age) * self.steps_per_year
        hazard = self.closed_baseline(Cohort(0, age * self.steps_per_year, ULTIMATE), steps)
        alive = np.exp(-np.cumsum(np.append(0.0, hazard[:-1])))
        part_lived = np.divide(-np.expm1(-hazard), hazard, out=np.ones(steps), where=hazard != 0)
        return float(alive @ part_lived) / self.steps_per_year


@dataclass(frozen=True, eq=False)
class ScaledLaw(Law):
    """Another law, with its force multiplied. Death that is certain stays so."""

    law: Law

    is_additive = property(lambda self: self.law.is_additive)
    is_yearly = property(lambda self: self.law.is_yearly)
    select_years = property(lambda self: self.law.select_years)
    follows_calendar = property(lambda self: self.law.follows_calendar)
    persistence = property(lambda self: self.law.persistence)
    table_end = property(lambda self: self.law.table_end)
    ends_abruptly = property(lambda self: self.law.ends_abruptly)

    def factors(self, cohort: Cohort, steps: int) -> Floats:
        raise NotImplementedError

    def rounding_errors(self, age: Array, duration: Array, birth_year: Floats, entry_age: Floats) -> Array | None:
        return self.law.rounding_errors(age, duration, birth_year, entry_age)

    def corrected(self, years: int) -> Law:
        law = self.law.corrected(years)
        return self if law is self.law else replace(self, law=law)

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        hazard = self.law.baseline(cohort, steps)
        return np.multiply(hazard, self.factors(cohort, steps), out=hazard, where=hazard != np.inf)

    def index(self, shocks: Floats) -> Floats:
        return self.law.index(shocks)

    def deviation(self, cohort: Cohort, steps: int, index: Floats) -> Floats:
        deviation = self.law.deviation(cohort, steps, index)
        return deviation * np.nan_to_num(self.factors(cohort, steps))[:, None] if self.is_additive else deviation


@dataclass(frozen=True, eq=False)
class StressedLaw(ScaledLaw):
    factor: float

    def factors(self, cohort: Cohort, steps: int) -> Floats:
        return np.full(steps, self.factor)


def with_other_q(hazard: Floats, steps_per_year: int, factor: float = 1.0, added: Floats | float = 0.0) -> Floats:
    """Each step's hazard, once its yearly q is multiplied and raised. No q passes 1, and a q of 1 stays."""
    q = np.minimum(-np.expm1(-hazard * steps_per_year) * factor + added, 1.0)
    with np.errstate(divide="ignore"):
        return np.where(hazard == np.inf, np.inf, -np.log1p(-q) / steps_per_year)


@dataclass(frozen=True, eq=False)
class CatastrophicLaw(ScaledLaw):
    """Another law, with more deaths for twelve months."""

    added: float  # to q

    def factors(self, cohort: Cohort, steps: int) -> Floats:
        return np.ones(steps)

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        hazard = self.law.baseline(cohort, steps)
        per_year = self.steps_per_year
        return np.append(with_other_q(hazard[:per_year], per_year, added=self.added), hazard[per_year:])


def _number_or_table(given: Any, info: ValidationInfo) -> float | AssumptionFile:
    if not isinstance(given, dict):
        return _FACTOR.validate_python(given)
    table = AssumptionFile.model_validate(given, context=info.context)
    if table.times:
        text = "lives with a factor each could not share their survival. List that column under by, with its bands."
        raise refusal(problem(("times",), text))
    return table


Factor = Annotated[NonNegative, Field(le=LARGEST_SCALE)]
_FACTOR: TypeAdapter[float] = TypeAdapter(Factor)


class MortalityModel(Settings):
    model: str = Field(
        description="This chooses the mortality model, and so which of the other keys apply.", examples=["table"]
    )
    scale: Annotated[Factor | AssumptionFile, PlainValidator(_number_or_table), WrittenAs(Factor | AssumptionFile)] = (
        Field(default=1.0, description="The force of mortality is multiplied by this number or table.", examples=[0.75])
    )

    @property
    def factor(self) -> float:
        """The scale that `laws` applies. A table is applied to them afterwards."""
        return 1.0 if isinstance(self.scale, AssumptionFile) else self.scale

    @property
    def policy_columns(self) -> list[str]:
        """Those that its scale goes by."""
        return self.scale.policy_columns if isinstance(self.scale, AssumptionFile) else []

    @property
    def is_random(self) -> bool:
        return False

    def later(self, years: float) -> Self:
        """What it expects of itself at a later valuation date."""
        return self

    def laws(self, context: Context) -> dict[str | None, Law]:
        """The law for everyone, under the key None, or one for each of "M" and "F"."""
        raise NotImplementedError
