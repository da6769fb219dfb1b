"""What a link multiplies payments by, in a block of scenarios."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline
from valuation.contracts.links import Calendar, PriceIndex


def price_index(calendar: Calendar, market: xr.Dataset, timeline: Timeline) -> PriceIndex:
    values = market["price_index"].values if "price_index" in market else np.zeros((0, 0))
    return PriceIndex(values, timeline.steps + 1, timeline.steps_per_year, calendar.past_prices)


class Levels(NamedTuple):
    values: Floats  # [period, financial, actuarial]; an axis has length 1 where nothing depends on it
    periods: Array  # by time

    @classmethod
    def at_each_time(cls, values: Floats) -> "Levels":
        """From [time, financial]."""
        return cls(values[..., None], np.arange(len(values)))

    @property
    def by_time(self) -> Floats:
        is_by_time = np.array_equal(self.periods, np.arange(len(self.values)))
        return self.values if is_by_time else self.values[self.periods]
