"""The steps of a projection."""

from dataclasses import dataclass

import numpy as np

from scenarios.base.settings import Array, Floats


@dataclass(frozen=True)
class Timeline:
    steps_per_year: int
    steps: int

    @property
    def length(self) -> float:
        """Of one step, in years."""
        return 1 / self.steps_per_year

    @property
    def times(self) -> Floats:
        return np.arange(self.steps + 1) / self.steps_per_year

    @property
    def years(self) -> int:
        """Counting a part of one as a whole."""
        return -(-self.steps // self.steps_per_year)

    def to_year_end(self) -> "Timeline":
        return Timeline(self.steps_per_year, self.years * self.steps_per_year)


def calendar_year(today: float, step: Array | int, steps_per_year: int) -> Array:
    """A step belongs to the calendar year of its middle. `today` is a year and its fraction."""
    return np.floor(today + (np.asarray(step) + 0.5) / steps_per_year).astype(int)
