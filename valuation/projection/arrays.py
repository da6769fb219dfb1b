"""What the compiled loops take and fill. Scenarios are the last axis, padded to whole vectors."""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats

PREMIUM, EXPENSE, ADVANCE, DEATH, ARREARS, WITHDRAWAL, MATURITY, SURRENDER = range(8)
FEE, RIDER_FEE, DEATH_COST, LIVING_COST = range(8, 12)  # parts of payments, which add nothing to a value
KINDS = 12
AT_START, ON_DEATH = (PREMIUM, EXPENSE, ADVANCE, FEE, RIDER_FEE), (DEATH, DEATH_COST)  # the rest go to survivors
HELD, REBALANCED = -1, -2  # policies with a mix of funds of their own


class Policies(NamedTuple):
    """Policies of one contract. Durations are in steps, and parameters as the rule sees them."""

    given: Floats  # [policy, parameter]; NaN where the contract's value applies
    standard: Floats  # [policy year, parameter]; the last year repeats
    lives: Floats
    steps: Array
    duration: Array
    mix: Array  # the row of `Paths.growth`, or HELD or REBALANCED
    holdings: Floats  # [policy, fund]: the shares of a mix of the policy's own
    kept: Floats  # [policy, fund]: the part of a holding that its fund's fee leaves each step

    def first_year(self) -> Floats:
        """[policy, parameter]: each policy's own figure, or else its contract's for the first policy year."""
        return np.where(np.isnan(self.given), self.standard[0], self.given)

    def rows(self, chosen: slice | Array) -> "Policies":
        return Policies(self.given[chosen], self.standard, *(column[chosen] for column in self[2:]))


class Paths(NamedTuple):
    """A block of market scenarios."""

    deflator: Floats  # [time, scenario]
    growth: Floats  # [mix, step, scenario]; the funds themselves come first
    level: Floats  # [fund, time, scenario], from 1
    scenarios: int  # before padding
    steps_per_year: int


class SurvivalWeights(NamedTuple):
    """Sets of weights on a policy's amounts: its survival, times a valuation's weights, summed over mortality."""

    by_scenario: Floats  # [set, time, scenario]
    by_group: Floats  # [set, time, group], for sets that are the same in all of a group's scenarios


class Outputs(NamedTuple):
    """Sums that a projection adds to. One with no rows is not wanted.

    An axis of groups is a vector long while a kernel runs. `Projector` gives it back summed by group.
    """

    paid: Floats  # [undiscounted or deflated, kind, step, scenario or group]: per life alive or dying
    amount: Floats  # [time, scenario], over all policies
    scenario_weights: Floats  # these two are inputs: see `SurvivalWeights`
    group_weights: Floats
    values: Floats  # [policy, set, group]: Σ amount × weight, with the sets by scenario first
    trace: Floats  # [policy, time, scenario]: each policy's own amounts
    states: Floats  # [year, part, scenario]: the state of those in force, at their year's end
    history: Floats  # [time, part, scenario]: of a single policy, those in force and then their state
