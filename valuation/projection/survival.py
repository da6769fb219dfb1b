"""A cohort's survival over a block of scenarios, and its two products: with amounts, and with weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.mortality.bases import Basis
from scenarios.mortality.model import Cohort
from scenarios.sampling.gaussian import running_total
from valuation.projection import entangled
from valuation.projection.projector import pad, zeros
from valuation.projection.registers import WIDTH


class Weights:
    """Sets of weights on (financial, actuarial) pairs, for one block of financial scenarios.

    A set has one row for all the block's scenarios, a row for each lane, or a row for each scenario.
    """

    def __init__(
        self,
        sets: list[Floats],
        width: int,
        follow_market: bool,
        factors: Floats | None = None,
        is_paired: bool = False,
    ) -> None:
        """`factors` [set, scenario] multiply each set's rows. If paired, every second set is for the errors alone."""
        self.width, self.factors, self.is_paired = width, factors, is_paired
        self.sets = [rows if len(rows) == 1 else pad(rows.T).T for rows in sets]
        self.fine = [k for k, rows in enumerate(self.sets) if follow_market or factors is not None or len(rows) > WIDTH]
        self.coarse = [k for k in range(len(sets)) if k not in self.fine]
        self.order = np.argsort(self.fine + self.coarse)  # from the kernel's order to that of `sets`

    @cached_property
    def in_full(self) -> Floats:
        """[set, actuarial, financial]"""
        found = zeros(len(self.sets), self.sets[0].shape[1], self.width)
        for full, rows in zip(found, self.sets, strict=True):
            full[:] = np.tile(rows.T, self.width // len(rows))
        return found if self.factors is None else found * self.factors[:, None]

    @cached_property
    def by_scenario(self) -> Floats:
        """[set, financial]: the sums over actuarial scenarios."""
        found = np.array([np.tile(total[:, 0], self.width // len(total)) for total in self.totals])
        return found if self.factors is None else found * self.factors

    @cached_property
    def totals(self) -> list[Floats]:
        return [rows.sum(axis=1, keepdims=True) for rows in self.sets]


@dataclass(frozen=True, eq=False)
class Survival:
    """Each step's hazard is `own` [step, actuarial], plus or times `market` [step, financial]."""

    own: Floats  # has one column if mortality is not random
    market: Floats | None
    is_additive: bool

    @cached_property
    def alive(self) -> Floats:
        """[time, actuarial], but for the market's part."""
        return entangled.survivors(np.ascontiguousarray(self.own))

    @cached_property
    def _market_factor(self) -> Floats | float:
        return 1.0 if self.market is None else np.exp(-running_total(self.market))

    @cached_property
    def _entangled(self) -> tuple[Floats, Floats, Array] | None:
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
        if self._entangled:
            return entangled.present_value(*self._entangled, amount).T
        return (amount if self.market is None else amount * self._market_factor).T @ self.alive

    def weighted(self, weights: Weights) -> tuple[Floats, Floats]:
        """Σ weight × survival over actuarial scenarios, as the kernel's fine and coarse weights."""
        times = len(self.own) + 1
        fine, coarse = zeros(len(weights.fine), times, weights.width), zeros(len(weights.coarse), times, WIDTH)
        if self._entangled:
            entangled.weighted(*self._entangled, weights.in_full, fine)
            return fine, coarse
        sets = weights.sets if self.own.shape[1] > 1 else weights.totals
        for out, k in zip([*fine, *coarse], weights.fine + weights.coarse, strict=True):
            if len(sets[k]) == out.shape[1]:
                np.matmul(self.alive, sets[k].T, out=out)
            else:
                out.reshape(times, -1, len(sets[k]))[:] = (self.alive @ sets[k].T)[:, None]
        if self.market is not None:
            fine *= self._market_factor
        if weights.factors is not None:
            fine *= weights.factors[:, None]
        return fine, coarse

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
        self._indices: dict[int, list[Floats]] = {}

    def _deviations(self, cohort: Cohort, steps: int) -> list[Floats]:
        law = self.bases[cohort.basis].law
        if cohort.basis not in self._indices:
            self._indices[cohort.basis] = [law.index(shocks) for shocks in self._shocks if shocks is not None]
        return [law.deviation(cohort, steps, index) for index in self._indices[cohort.basis]]

    def response(self, cohort: Cohort, steps: int) -> Floats:
        """What the shocks add to each step's hazard or, if they multiply it, to its logarithm."""
        deviation = self._deviations(cohort, steps)[0]
        return deviation if self.bases[cohort.basis].law.is_additive else np.log(deviation)

    def __call__(self, cohort: Cohort, steps: int) -> Survival:
        basis = self.bases[cohort.basis]
        law, baseline = basis.law, basis.law.closed_baseline(cohort, steps)[:, None] * self.scale
        if not basis.is_random:
            return Survival(baseline, None, False)
        own, *market = self._deviations(cohort, steps)
        return Survival(
            baseline + own if law.is_additive else baseline * own, market[0] if market else None, law.is_additive
        )
