"""A table of assumptions in memory: a small array, into which each policy holds one index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scenarios.assumptions.keys import TIME_IN_STATE, TIME_KEYS, Bands, Key, Moment, is_one_of
from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Floats


@dataclass(frozen=True, eq=False)
class AssumptionTable:
    """A *combination* is a position on each of the `keys`. A time key that the table lacks has no bounds."""

    label: str
    keys: tuple[Key, ...]  # those that are columns of the policy file
    time_keys: tuple[Bands, ...]  # all three, in the order of `Moment`
    figures: Floats  # [combination, policy year, attained age, calendar year], by band; NaN where no row covers it
    times: str | None  # the column of the policy file that multiplies the figure
    today: float  # as a year and its fraction; 0 unless it goes by calendar year
    is_listed: Array  # by combination: whether it has rows for its very codes, and not just for lower ones
    months_in_state: Bands | None = None  # for a contract with states. `figures` are then those of the first month.
    by_time_in_state: Floats | None = None  # as `figures`, with the band of those months as its second axis

    @classmethod
    def of_rows(
        cls,
        label: str,
        keys: Sequence[Key],
        positions: Sequence[Array],
        figures: Floats,
        times: str | None,
        today: float,
    ) -> "AssumptionTable":
        """From each row's position on each key, and its figure."""
        rows = np.full([len(key) for key in keys], -1)
        rows[tuple(positions)] = np.arange(len(figures))
        chosen_rows = _with_bands_continued(rows, keys)
        grid = np.append(figures, np.nan)[chosen_rows]
        is_listed = chosen_rows >= 0
        for axis, key in enumerate(keys):
            if isinstance(key, Bands) and key.may_be_codes:
                is_listed &= positions[axis][chosen_rows] == np.indices(rows.shape, sparse=True)[axis]

        named = {key.name: key for key in keys if isinstance(key, Bands)}
        time_keys = tuple(named.get(name, Bands(name, np.zeros(0))) for name in TIME_KEYS)
        own_keys = tuple(key for key in keys if key.name not in TIME_KEYS)
        order = [keys.index(key) for key in (*own_keys, *time_keys) if key in keys]
        by_combination = grid.transpose(order).reshape(-1, *map(len, time_keys))
        ever_listed = np.asarray(is_listed.transpose(order).reshape(len(by_combination), -1).any(axis=1))
        return cls(label, own_keys, time_keys, by_combination, times, today, ever_listed)

    @classmethod
    def of_column(cls, times: str, scale: float) -> "AssumptionTable":
        """With no keys, and one figure."""
        no_times = tuple(Bands(name, np.zeros(0)) for name in TIME_KEYS)
        return cls(f"times = {quoted(times)}", (), no_times, np.full((1, 1, 1, 1), scale), times, 0.0, np.ones(1, bool))

    def following_time_in_state(self) -> "AssumptionTable":
        """With that key running with time, and no longer a column. A policy is covered only if all its months are."""
        axis, months = next((k, key) for k, key in enumerate(self.keys) if is_one_of(key.name, (TIME_IN_STATE,)))
        if not isinstance(months, Bands) or months.bounds[0] != 0 or np.any(months.bounds % 1):
            raise InputError(
                f"{self.label}: {TIME_IN_STATE} are whole months, and 0 in the step after a move. "
                "Give the lower bound of each band, from 0."
            )
        sizes = [len(key) for key in self.keys]
        times = self.figures.shape[1:]
        by_key = np.moveaxis(self.figures.reshape(*sizes, *times), axis, len(sizes) - 1)
        by_band = by_key.reshape(-1, len(months), *times)[:, 1:]
        return replace(
            self,
            keys=tuple(key for key in self.keys if key is not months),
            figures=np.where(np.isnan(by_band).any(axis=1), np.nan, by_band[:, 0]),
            is_listed=self.is_listed.reshape(sizes).any(axis=axis).ravel(),
            months_in_state=months,
            by_time_in_state=by_band,
        )

    @property
    def every_figure(self) -> Floats:
        """[combination, band of months in a state, policy year, attained age, calendar year]"""
        return self.figures[:, None] if self.by_time_in_state is None else self.by_time_in_state

    @property
    def runs_with_time(self) -> bool:
        return self.every_figure[0].size > 1

    @cached_property
    def has_gaps(self) -> Array:
        """For each combination, whether a policy that it covers at one time may lack a row later."""
        is_covered = was_covered = ~np.isnan(self.figures)
        for axis in (1, 2, 3):
            was_covered = np.logical_or.accumulate(was_covered, axis=axis)
        return np.asarray((was_covered & ~is_covered).any(axis=(1, 2, 3)))

    def combinations(self, positions: Sequence[Array], policies: int) -> Array:
        if not self.keys:
            return np.zeros(policies, np.int64)
        return np.asarray(np.ravel_multi_index(tuple(positions), [len(key) for key in self.keys]))

    def described(self, combination: int) -> str:
        positions = np.unravel_index(combination, [len(key) for key in self.keys])
        return ", ".join(key.label(int(position)) for key, position in zip(self.keys, positions, strict=True))

    def at(self, combinations: Array | int, moment: Moment) -> Floats:
        place = combinations + np.zeros_like(moment.policy_year)
        for key, value in zip(self.time_keys, moment, strict=True):
            if len(key.bounds):
                place = place * len(key) + np.searchsorted(key.bounds, value, "right")
        return self.figures.take(place)


def _with_bands_continued(rows: Array, keys: Sequence[Key]) -> Array:
    """Fills each band that has no row, marked −1, from the band below.

    Words are matched first, and then each number among the rows that the numbers before it have left.
    """
    banded = [axis for axis, key in enumerate(keys) if isinstance(key, Bands)]
    for place, axis in reversed(list(enumerate(banded))):
        has_rows = (rows >= 0).any(axis=tuple(banded[place + 1 :]), keepdims=True)
        own = np.arange(rows.shape[axis]).reshape([-1 if other == axis else 1 for other in range(rows.ndim)])
        last_with_rows = np.maximum.accumulate(np.where(has_rows, own, 0), axis=axis)
        rows = np.take_along_axis(rows, last_with_rows, axis)
    return rows
