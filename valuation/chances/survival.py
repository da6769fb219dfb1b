"""A cohort's survival over a block of scenarios, and its two products: with amounts, and with weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.mortality.bases import Basis
from scenarios.mortality.model import Cohort
from scenarios.sampling.gaussian import running_total
from scenarios.sampling.groups import GROUPS
from valuation.chances import market_dependent
from valuation.chances.sampled_deaths import cumulative_bounds
from valuation.chances.weights import BlockWeights
from valuation.kernels.arrays import SurvivalWeights
from valuation.kernels.padding import pad, zeros
from valuation.kernels.terms import NEVER
from valuation.portfolio.book import cohort_of


class Life(NamedTuple):
    """One of a cohort, who can die only in the steps from `start` up to `stop`."""

    key: int
    start: int = 0
    stop: int = NEVER

    @property
    def cohort(self) -> Cohort:
        return cohort_of(self.key)

    def exposed(self, hazard: Floats, steps: int, beyond: float, spared: float = 0.0) -> Floats:
        """From the cohort's hazards up to the last age, to its own in so many steps."""
        if len(hazard) == steps and self.start == 0 and self.stop >= steps:
            return hazard
        found = np.concatenate([hazard, np.full((steps - len(hazard), *hazard.shape[1:]), beyond)])
        found[: self.start] = found[self.stop :] = spared
        return found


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

    @property
    def is_factorised(self) -> bool:
        return self.market is None or self.is_additive

    def hazard_terms(self) -> list[tuple[Floats, Floats]]:
        """Own and market parts, whose products add up to the hazard. One column stands for all."""
        if self.market is None:
            return [(self.own, np.ones((len(self.own), 1)))]
        if self.is_additive:
            return [(self.own, np.ones((len(self.own), 1))), (np.ones((len(self.own), 1)), self.market)]
        return [(self.own, self.market)]

    def stacked_hazards(self) -> tuple[Floats, Floats]:
        """The same as [term, step, actuarial] and [term, step, financial]."""
        own, market = (np.array(np.broadcast_arrays(*parts)) for parts in zip(*self.hazard_terms(), strict=True))
        return own, market

    def cumulative_hazard(self, actuarial: int) -> Floats:
        """[time, actuarial], but for the market's part."""
        return np.broadcast_to(running_total(self.own), (len(self.own) + 1, actuarial)).copy()

    @cached_property
    def _unfactorised(self) -> tuple[Floats, Floats, Array] | None:
        """Where hazards multiply, survival is no product of two parts. This marks the steps like the one before."""
        if self.is_factorised:
            return None
        own, market = self.stacked_hazards()
        same = [np.all(hazard[:, 1:] == hazard[:, :-1], axis=(0, 2)) for hazard in (own, market)]
        return own, market, np.append(False, same[0] & same[1])

    def and_also(self, other: "Survival") -> "Survival":
        """That of both lives. Given the scenarios they are independent, so their hazards add."""
        if not (self.is_factorised and other.is_factorised):
            return _UnfactorisedPair(self.own + other.own, None, False, (self, other))
        markets = [each.market for each in (self, other) if each.market is not None]
        return Survival(self.own + other.own, np.sum(markets, axis=0) if markets else None, True)

    def scaled(self, factor: float) -> "Survival":
        """With the force of mortality multiplied."""
        market = self.market * factor if self.is_additive and self.market is not None else self.market
        return Survival(self.own * factor, market, self.is_additive)

    def at_levels(self, factors: Sequence[float]) -> list["Survival"]:
        """Itself, and then with each of these factors on the force."""
        return [self, *map(self.scaled, factors)]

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
        least, greatest = (np.ascontiguousarray(hazard) for hazard in (hazards[0], hazards[-1]))
        return cumulative_bounds(least, greatest, actuarial)


@dataclass(frozen=True, eq=False)
class _UnfactorisedPair(Survival):
    lives: tuple[Survival, Survival]

    @property
    def is_factorised(self) -> bool:
        return False

    def hazard_terms(self) -> list[tuple[Floats, Floats]]:
        return [term for life in self.lives for term in life.hazard_terms()]

    def scaled(self, factor: float) -> Survival:
        first, second = (life.scaled(factor) for life in self.lives)
        return first.and_also(second)


class Mortalities:
    """Gives each cohort's `Survival`, from shocks [mode, step, scenario] that all bases share, or with none."""

    def __init__(
        self, bases: tuple[Basis, ...], own_shocks: Floats | None, market_shocks: Floats | None, scale: float = 1.0
    ) -> None:
        self.bases, self.scale = bases, scale
        self._shocks = own_shocks, None if market_shocks is None else pad(market_shocks)
        self._indices: dict[tuple[str, str | None], list[Floats]] = {}  # a basis's ratings share theirs

    def _deviations(self, cohort: Cohort, steps: int) -> list[Floats]:
        basis = self.bases[cohort.basis]
        law = basis.law
        key = (basis.name, basis.sex)
        if key not in self._indices:
            self._indices[key] = [law.index(shocks) for shocks in self._shocks if shocks is not None]
        found = [law.deviation(cohort, steps, index) for index in self._indices[key]]
        if cohort.wait and law.is_additive:
            has_entered = np.arange(steps)[:, None] >= cohort.wait
            return [np.where(has_entered, deviation, 0.0) for deviation in found]
        return found

    def _reach(self, life: Life, steps: int) -> int:
        """So many of the steps lie before the last age."""
        cohort = life.cohort
        return min(steps, LAST_AGE * self.bases[cohort.basis].law.steps_per_year - cohort.age)

    def response(self, life: Life, steps: int) -> Floats:
        """What the shocks add to each step's hazard or, if they multiply it, to its logarithm."""
        deviation = self._deviations(life.cohort, self._reach(life, steps))[0]
        is_additive = self.bases[life.cohort.basis].law.is_additive
        return life.exposed(deviation if is_additive else np.log(deviation), steps, 0.0)

    def of_life(self, life: Life, steps: int) -> Survival:
        """For any number of steps."""
        found = self(life.cohort, self._reach(life, steps))
        neutral = 0.0 if found.is_additive else 1.0
        market = None if found.market is None else life.exposed(found.market, steps, neutral, neutral)
        return Survival(life.exposed(found.own, steps, np.inf), market, found.is_additive)

    def fill_alive(self, alive: Floats, life: Life, factors: Sequence[float]) -> None:
        """As `of_life`'s `at_levels`, into [level, time, actuarial], for mortality that ignores the market."""
        steps = alive.shape[1] - 1
        if life == Life(life.key):  # who is dead at the last age
            steps = self._reach(life, steps)
        for of_level, survival in zip(alive, self.of_life(life, steps).at_levels(factors), strict=True):
            market_dependent.fill_survivors(of_level, np.ascontiguousarray(survival.own))
        alive[:, steps + 1 :] = 0.0

    def of_lives(self, lives: Sequence[Life], steps: int) -> Survival:
        """That all are alive."""
        return reduce(Survival.and_also, (self.of_life(life, steps) for life in lives))

    def __call__(self, cohort: Cohort, steps: int) -> Survival:
        """Rates may be lacking beyond what the cohort's policies need, and count as 0."""
        basis = self.bases[cohort.basis]
        law = basis.law
        baseline = basis.law.closed_baseline(cohort, steps)[:, None] * self.scale
        baseline[np.isnan(baseline)] = 0.0
        if not basis.is_random or self._shocks[0] is None:
            return Survival(baseline, None, False)
        own, *from_market = self._deviations(cohort, steps)
        hazard = baseline + own if law.is_additive else baseline * own
        return Survival(hazard, from_market[0] if from_market else None, law.is_additive)
