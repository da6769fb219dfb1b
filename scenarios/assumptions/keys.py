"""The keys of a table. Each gives a policy a position, where 0 stands for any value that the table lacks."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import calendar_year
from scenarios.tables.cells import Cells
from scenarios.tables.dates import EPOCH
from scenarios.tables.headers import column_key

DATES = ("birth_date", "issue_date", "maturity_date", "partner_birth_date", "retirement_date")
MEASURES = ("age", "entry_age", "term", "policy_term", "months_in_force", "count")  # every policy has these


class Moment(NamedTuple):
    """The keys that run with time."""

    policy_year: Array  # 1 for the first
    attained_age: Array  # the whole age at the step's start
    calendar_year: Array  # of the step's middle

    @classmethod
    def of(cls, age: Array | int, duration: Array | int, step: Array | int, per_year: int, today: float) -> "Moment":
        """From today's age and duration, in steps. Until it enters, a policy stands as it will at entry."""
        since_entry = np.maximum(duration + step, 0)
        entry_age = np.maximum(age - duration, -since_entry)
        return cls(
            since_entry // per_year + 1, (entry_age + since_entry) // per_year, calendar_year(today, step, per_year)
        )


TIME_KEYS = Moment._fields
TIME_IN_STATE = "months_in_state"  # runs with time too, but only for a contract with states


def is_one_of(name: str, names: tuple[str, ...]) -> bool:
    return column_key(name) in map(column_key, names)


@dataclass(frozen=True, eq=False)
class Words:
    """Text, which must match exactly."""

    name: str
    words: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.words) + 1

    def positions(self, cells: Cells) -> Array:
        texts, which = cells.distinct()
        return np.asarray(pd.Index(self.words).get_indexer(texts)[which] + 1)

    def label(self, position: int) -> str:
        return f"{self.name} {self.words[position - 1]}"


@dataclass(frozen=True, eq=False)
class Bands:
    """Numbers or dates, each the lower bound of its band. The last band continues."""

    name: str
    bounds: Floats
    may_be_codes: bool = False  # then a policy must have one of these very numbers

    def __len__(self) -> int:
        return len(self.bounds) + 1

    def positions(self, values: Floats) -> Array:
        return np.where(np.isnan(values), 0, np.searchsorted(self.bounds, values, side="right"))

    def text(self, value: float) -> str:
        if is_one_of(self.name, DATES):
            return str(EPOCH + datetime.timedelta(value))
        return f"{value:.10g}"

    def label(self, position: int) -> str:
        return f"{self.name} from {self.text(self.bounds[position - 1])}"


Key = Words | Bands
