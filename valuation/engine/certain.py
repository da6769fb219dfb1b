"""Contracts that ignore the market, under mortality that does too: summed over cohorts first, and discounted once.

A cohort then costs time × actuarial scenarios, not time × actuarial × financial.
"""

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.engine.cells import Cell
from valuation.engine.sums import Means
from valuation.kernels.arrays import Paths, SurvivalWeights
from valuation.kernels.cash_flows import chance_of, when_paid
from valuation.kernels.kinds import DUE_AT_START
from valuation.kernels.padding import pad
from valuation.kernels.projector import CertainOutputs, deflated_weights


class CertainAmounts:
    """The sums of one block of scenarios. `controls` [set, scenario] multiply the sets of weights of cash flows."""

    def __init__(self, paths: Paths, actuarial: int, controls: Floats, kinds: int) -> None:
        paths = paths._replace(deflator=paths.deflator[:, : controls.shape[1]])  # with bundles, there are more
        self.paths = paths
        self._controls = controls
        times = len(paths.deflator)
        is_scenario = np.arange(controls.shape[1]) < paths.scenarios  # and not padding
        self._deflator_by_group = sum_by_group(paths.deflator)
        self._weighted_counts = sum_by_group(controls * is_scenario)
        self._weighted_deflators = sum_by_group(controls[:, None] * paths.deflator)
        self._groups = min(paths.scenarios, GROUPS)  # that have a scenario
        self._due: dict[int, Floats] = {}  # [time, actuarial]: expected payments, for each level of mortality
        self._paid = np.zeros((len(controls), kinds, times - 1, self._groups))
        self._shape = times + 1, actuarial

    def project(self, cell: Cell, weights: SurvivalWeights, steps: int, summed_sets: Array) -> CertainOutputs:
        """The values of `summed_sets` all stand in the first group, which spares the work of the others."""
        deflated = deflated_weights(weights, self.paths.deflator[: steps + 1], self._deflator_by_group[: steps + 1])
        totals = deflated[:, :, summed_sets].sum(axis=3)
        deflated[:, :, summed_sets] = 0
        deflated[:, :, summed_sets, 0] = totals
        return cell.projector.once(cell.policies, self.paths, deflated)

    def add_amounts(self, level: int, totals: Floats, alive: Floats) -> None:
        if level not in self._due:
            self._due[level] = np.zeros(self._shape)
        self._due[level][: len(alive)] += totals[0, :, None] * alive
        self._due[level][1 : len(alive) + 1] += totals[1, :, None] * alive

    def add_payments(self, paid: Floats, alive_by_set: Floats) -> None:
        """`paid` is [step, kind], and the survival [set, time, group]."""
        for total, alive in zip(self._paid, alive_by_set[..., : self._groups], strict=True):
            for kind in np.flatnonzero(paid.any(axis=0)):
                total[kind, : len(paid)] += paid[:, kind, None] * chance_of(kind, alive)

    def present_value(self, level: int) -> Floats | float:
        return self.paths.deflator.T @ self._due[level][:-1] if level in self._due else 0.0

    def by_time(self) -> Means | None:
        if not self._due:
            return None
        scenarios = slice(self.paths.scenarios)
        return Means.by_time(self.paths.deflator[:, scenarios], self._due[0][:-1], self._controls[0, scenarios])

    def add_cash(self, cash: Floats) -> None:
        """To `BookSums.cash`. One set of weights stands for both."""
        groups = cash.shape[-1]
        for kind in np.flatnonzero(self._paid.any(axis=(0, 2, 3))):
            deflators = self._weighted_deflators[:, :-1] if kind in DUE_AT_START else self._weighted_deflators[:, 1:]
            paid = pad(self._paid[:, kind])[..., :GROUPS]
            when = when_paid(kind)
            cash[:, 0, kind, when] += sum_by_group(paid * self._weighted_counts[:, None], groups)
            cash[:, 1, kind, when] += sum_by_group(paid * deflators, groups)
