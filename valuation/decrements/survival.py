"""A cohort's survival over a block of scenarios, and its two products: with amounts, and with weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.mortality.bases import Basis
from scenarios.mortality.model import Cohort
from scenarios.sampling.gaussian import running_total
from scenarios.sampling.groups import GROUPS
from valuation.decrements import market_dependent
from valuation.decrements.weights import BlockWeights
from valuation.projection.arrays import SurvivalWeights
from valuation.projection.padding import pad, zeros


@dataclass(frozen=True, eq=False)
class Survival:
    """Each step's hazard is `own` [step, actuarial], plus or times `market` [step, financial]."""

    own: Floats  # has one column if mortality is not random
    market: Floats | None
    is_additive: bool

    @cached_property
    def alive(self) -> Floats:
        """[time, actuarial], but for the market's part."""
        return market_dependent.survivors(np.ascontiguousarray(self.own))

    @cached_property
    def _market_factor(self) -> Floats | float:
        return 1.0 if self.market is None else np.exp(-running_total(self.market))

    @cached_property
    def _unfactorised(self) -> tuple[Floats, Floats, Array] | None:
        """Where hazards multiply, survival is no product of two parts. This marks the steps like the one before."""
        if self.market is None or self.is_additive:
            return None
        same = [np.all(hazard[1:] == hazard[:-1], axis=1) for hazard in (self.own, self.market)]
        return self.own, self.market, np.append(False, same[0] & same[1])

    def scaled(self, factor: float) -> "Survival":
        """With the force of mortality multiplied."""
        market = self.market * factor if self.is_additive and self.market is not None else self.market
        return Survival(self.own * factor, market, self.is_additive)

    def present_value(self, amount: Floats) -> Floats:
        """Σ amount[time, f] × survival over time, as [financial, actuarial]."""
        if self._unfactorised:
            return market_dependent.present_value(*self._unfactorised, amount).T
        return (amount if self.market is None else amount * self._market_factor).T @ self.alive

    def weighted(self, weights: BlockWeights) -> SurvivalWeights:
        """Σ weight × survival over the actuarial scenarios."""
        times = len(self.own) + 1
        by_scenario = zeros(len(weights.scenario_sets), times, weights.scenarios)
        by_group = zeros(len(weights.group_sets), times, GROUPS)
        if not weights.sets:
            return SurvivalWeights(by_scenario, by_group)
        if self._unfactorised:
            market_dependent.weighted(*self._unfactorised, weights.in_full, by_scenario)
            return SurvivalWeights(by_scenario, by_group)
        is_random = self.own.shape[1] > 1
        sets = weights.sets if is_random else weights.totals
        for out, position in zip([*by_scenario, *by_group], weights.scenario_sets + weights.group_sets, strict=True):
            rows = sets[position]
            if len(rows) == out.shape[1]:
                np.matmul(self.alive, rows.T, out=out)
            else:  # the rows repeat
                out.reshape(times, -1, len(rows))[:] = (self.alive @ rows.T)[:, None]
        if self.market is not None:
            by_scenario *= self._market_factor
        if weights.factors is not None:
            by_scenario *= weights.factors[:, None]
        return SurvivalWeights(by_scenario, by_group)

    def bounds(self, actuarial: int, scenarios: int) -> Floats:
        """The least and greatest cumulative hazard over financial scenarios: [actuarial, bound, time]."""
        hazards = [self.own]
        if self.market is not None:
            combine = np.add if self.is_additive else np.multiply
            hazards = [
                combine(self.own, edge(self.market[:, :scenarios], axis=1, keepdims=True)) for edge in (np.min, np.max)
            ]
        found = np.zeros((actuarial, 2, len(self.own) + 1))
        # One hazard fills both bounds. This is four times as fast as `running_total` and a transpose.
        for bound, hazard in enumerate(hazards):
            found[:, bound:, 1:] = np.cumsum(np.ascontiguousarray(hazard.T), axis=1)[:, None]
        return np.maximum.accumulate(found, axis=2) if self.is_additive else found  # only a sum can be negative


class Mortalities:
    """Gives each cohort's `Survival`, from shocks [mode, step, scenario] that all bases share."""

    def __init__(
        self, bases: tuple[Basis, ...], own_shocks: Floats | None, market_shocks: Floats | None, scale: float = 1.0
    ) -> None:
        self.bases, self.scale = bases, scale
        self._shocks = own_shocks, None if market_shocks is None else pad(market_shocks)
        self._indices: dict[tuple[str, str | None], list[Floats]] = {}  # a basis's ratings share theirs

    def _deviations(self, cohort: Cohort, steps: int) -> list[Floats]:
        basis = self.bases[cohort.basis]
        law, key = basis.law, (basis.name, basis.sex)
        if key not in self._indices:
            self._indices[key] = [law.index(shocks) for shocks in self._shocks if shocks is not None]
        found = [law.deviation(cohort, steps, index) for index in self._indices[key]]
        if cohort.wait and law.is_additive:
            has_entered = np.arange(steps)[:, None] >= cohort.wait
            return [np.where(has_entered, deviation, 0.0) for deviation in found]
        return found

    def response(self, cohort: Cohort, steps: int) -> Floats:
        """What the shocks add to each step's hazard or, if they multiply it, to its logarithm."""
        deviation = self._deviations(cohort, steps)[0]
        return deviation if self.bases[cohort.basis].law.is_additive else np.log(deviation)

    def __call__(self, cohort: Cohort, steps: int) -> Survival:
        basis = self.bases[cohort.basis]
        law, baseline = basis.law, basis.law.closed_baseline(cohort, steps)[:, None] * self.scale
        if not basis.is_random:
            return Survival(baseline, None, False)
        own, *from_market = self._deviations(cohort, steps)
        hazard = baseline + own if law.is_additive else baseline * own
        return Survival(hazard, from_market[0] if from_market else None, law.is_additive)
