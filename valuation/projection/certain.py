"""Contracts that ignore the market, under mortality that does too: summed over cohorts first, and discounted once.

A cohort then costs time × actuarial scenarios, not time × actuarial × financial.
"""

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.projection.arrays import AT_START, DEATH, KINDS, Paths, Policies
from valuation.projection.projector import Projector, chance_of, deflated_weights, fold
from valuation.projection.registers import WIDTH


class CertainAmounts:
    """The sums of one block of scenarios. `factors` [set, scenario] are on the sets of weights that cash flows take."""

    def __init__(self, paths: Paths, actuarial: int, factors: Floats) -> None:
        self.paths, times = paths, len(paths.deflator)
        self._folded = fold(paths.deflator)
        self._counts = fold(factors * (np.arange(factors.shape[1]) < paths.scenarios))
        self._deflators = fold(factors[:, None] * paths.deflator)
        self._due: dict[int, Floats] = {}  # [time, actuarial]: expected payments, for each level of mortality
        self._paid = np.zeros((len(factors), KINDS, times - 1, WIDTH))
        self._shape = times + 1, actuarial

    def values(
        self, projector: Projector, policies: Policies, fine: Floats, coarse: Floats, steps: int, summed: Array
    ) -> tuple[Floats, Floats, Floats]:
        """As `Projector.once` gives them, under these weights. The sets in `summed` have all in their first lane."""
        weights = deflated_weights(fine, coarse, self.paths.deflator[: steps + 1], self._folded[: steps + 1])
        totals = weights[:, :, summed].sum(axis=3)
        weights[:, :, summed] = 0
        weights[:, :, summed, 0] = totals
        return projector.once(policies, self.paths, weights)

    def add_amounts(self, level: int, total: Floats, alive: Floats) -> None:
        if level not in self._due:
            self._due[level] = np.zeros(self._shape)
        self._due[level][: len(alive)] += total[0, :, None] * alive
        self._due[level][1 : len(alive) + 1] += total[1, :, None] * alive

    def add_payments(self, paid: Floats, alive: Floats) -> None:
        """`paid` is [step, kind], and `alive` [set, time, lane]."""
        for kind in np.flatnonzero(paid.any(axis=0)):
            for total, chance in zip(self._paid, alive, strict=True):
                total[kind, : len(paid)] += paid[:, kind, None] * chance_of(kind, chance)

    def present_value(self, level: int) -> Floats | float:
        return self.paths.deflator.T @ self._due[level][:-1] if level in self._due else 0.0

    def add_cash(self, cash: Floats) -> None:
        """To `Sums.cash`. One set of weights stands for both."""
        for kind in np.flatnonzero(self._paid.any(axis=(0, 2, 3))):
            when = np.s_[:-1] if kind in AT_START else np.s_[1:]
            deflators = self._deflators[:, :-1] if kind < DEATH else self._deflators[:, 1:]
            for deflated, factor in enumerate((self._counts[:, None], deflators)):
                cash[:, deflated, kind, when] += fold(self._paid[:, kind] * factor, cash.shape[-1])
