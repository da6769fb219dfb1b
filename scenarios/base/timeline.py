"""The steps of a projection."""

from dataclasses import dataclass

import numpy as np

from scenarios.base.settings import Floats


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
