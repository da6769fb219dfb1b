"""A world's matrix of present values, and the ways of reading it that estimators share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.sampling.controls import residuals
from scenarios.sampling.groups import GROUPS, ROUNDING
from valuation.engine.world import World
from valuation.model import Model

CELLS_AT_ONCE = 1 << 21


class LeftOut(NamedTuple):
    """For each row, with its own group of actuarial scenarios left out."""

    probabilities: Floats  # [row, actuarial]
    factor: Floats  # [row, 1]: the jackknife's, on the move that leaving it out makes


@dataclass(frozen=True, eq=False)
class Sample:
    """A world's scenarios, and the book's present values in them. Both are read only where needed."""

    model: Model
    world: World
    scenarios: xr.Dataset
    present_value: Any  # [financial, actuarial], sliced like an array
    correction: Floats | None = None  # as in `BookSums`

    @property
    def rows(self) -> int:
        return self.world.rows(self.model)

    @property
    def columns(self) -> int:
        return self.model.actuarial

    @cached_property
    def groups(self) -> int:
        return self.world.groups(self.model)

    def read(self, rows: range) -> Floats:
        return np.asarray(self.present_value[rows.start : rows.stop])

    def blocks(self) -> Iterator[tuple[range, Floats]]:
        """The whole matrix, in pieces that fit in memory."""
        size = max(CELLS_AT_ONCE // self.columns // GROUPS, 1) * GROUPS
        for first in range(0, self.rows, size):
            rows = range(first, min(first + size, self.rows))
            yield rows, self.read(rows)

    @cached_property
    def row_weights(self) -> Floats:
        """Those of control variates, in any mean over markets. They average 1."""
        if "control_weight" in self.scenarios:
            return self.scenarios["control_weight"].values[0]
        return np.ones(self.rows)

    def weighted(self, rows: range, values: Floats) -> Floats:
        return values * self.row_weights[rows.start : rows.stop, None]

    def independent(self, by_financial: Floats) -> Floats:
        """Independent influences from those of rows: less what controls explain, and by group if quasi-random."""
        if len(by_financial) != self.rows:
            return by_financial
        if "control" in self.scenarios:
            by_financial = residuals(by_financial, self.scenarios["control"].values)
        if self.world.draws(self.model).is_quasi:
            return by_financial.reshape(-1, GROUPS).mean(axis=0)
        return by_financial

    def corrected(self, value: float, by_financial: Floats) -> tuple[float, Floats]:
        """A figure that moves one for one with the mean, and its influences, which are then by group."""
        if self.correction is None:
            return value, by_financial
        groups = min(self.rows, GROUPS)
        sums = np.bincount(np.arange(self.rows) % GROUPS, by_financial) + self.correction[:groups]
        deviations = sums - self.group_counts[:groups] * sums.sum() / self.rows
        if np.abs(deviations).max() < ROUNDING * np.abs(by_financial).sum() / groups:
            deviations[:] = 0.0
        return value + float(self.correction.sum()) / self.rows, deviations * groups / self.rows

    @cached_property
    def group_sums(self) -> Floats:
        """The weighted sums of each group's rows: [group, actuarial]."""
        sums = np.zeros((GROUPS, self.columns))
        for rows, values in self.blocks():
            weighted = self.weighted(rows, values)
            sums += [weighted[group::GROUPS].sum(axis=0) for group in range(GROUPS)]
        return sums

    @property
    def group_counts(self) -> Array:
        return np.bincount(np.arange(self.rows) % GROUPS, minlength=GROUPS)

    def without_group(self, rows: range) -> LeftOut:
        if not self.model.shares_columns:
            return LeftOut(np.full((1, self.columns), 1 / self.columns), np.zeros((1, 1)))
        is_kept = np.arange(self.columns) % self.groups != (np.array(rows) % self.groups)[:, None]
        kept = is_kept.sum(axis=1, keepdims=True)
        return LeftOut(is_kept / kept, kept / (self.columns - kept))
