"""A basis whose `scale` is a table. Each combination of the table's keys is a *rating*, with a law of its own."""

from dataclasses import dataclass

import numpy as np

from scenarios.assumptions.keys import Moment
from scenarios.assumptions.reading import read_assumptions
from scenarios.assumptions.settings import AssumptionFile
from scenarios.assumptions.table import AssumptionTable
from scenarios.base import limits
from scenarios.base.faults import InputError
from scenarios.base.settings import Floats
from scenarios.base.timeline import calendar_year
from scenarios.mortality.model import LARGEST_SCALE, ULTIMATE, Cohort, Context, ScaledLaw
from scenarios.tables.batch import Batch

UNLIKELY = 10  # such a factor is more often a percentage


@dataclass(frozen=True, eq=False)
class RatedLaw(ScaledLaw):
    table: AssumptionTable
    rating: int

    @property
    def select_years(self) -> int:
        """Until the table's last band of policy years, lives of different durations are apart."""
        policy_years = self.table.time_keys[0].bounds
        return max(self.law.select_years, int(min(policy_years.max(initial=1), limits.LAST_AGE + 1)) - 1)

    @property
    def follows_calendar(self) -> bool:
        return self.law.follows_calendar or len(self.table.time_keys[2].bounds) > 0

    def factors(self, cohort: Cohort, steps: int) -> Floats:
        per_year = self.steps_per_year
        years = np.full(steps, self.select_years) if cohort.duration == ULTIMATE else self.policy_years(cohort, steps)
        calendar = calendar_year(self.table.today, cohort.steps_from_today(steps), per_year)
        return self.table.at(self.rating, Moment(years + 1, self.whole_ages(cohort, steps), calendar))


def ratings_of(table: AssumptionTable) -> list[int]:
    """Those that some row covers."""
    return np.flatnonzero(~np.isnan(table.figures).all(axis=(1, 2, 3))).tolist()


def read_scale(source: AssumptionFile, context: Context) -> AssumptionTable:
    def read_factors(batch: Batch, columns: list[int]) -> dict[int, Floats]:
        found = {column: source.scale * values for column, values in batch.numbers(columns).items()}
        hint = "Write 85% as 0.85 or 85%, or set scale = 0.01 in the table."
        for column, factors in found.items():
            is_wrong = (factors < 0) | (factors > LARGEST_SCALE)
            batch.complain(column, is_wrong, "{} is not a possible factor on mortality", hint)
            is_odd = ~is_wrong & (factors > UNLIKELY)
            batch.doubt(column, is_odd, "{} is an unlikely factor on mortality", hint, "mortality.scale")
        return found

    table, described = read_assumptions(source, read_factors, context.today, context.findings)
    if len(ratings_of(table)) > limits.RATINGS:
        raise InputError(f"{table.label}: it has more than {limits.RATINGS:,} kinds of life. Use wider bands.")
    context.findings.sources.append(f"mortality's scale: {described}")
    return table
