"""What the compiled loops take and fill. Scenarios are the last axis, padded to whole vectors."""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.market.later_curves import LaterCurves

HELD, REBALANCED = -1, -2  # policies with a mix of funds of their own


class Paths(NamedTuple):
    """A block of market scenarios."""

    deflator: Floats  # [time, scenario]
    growth: Floats  # [mix, step, scenario]; the funds themselves come first
    level: Floats  # [fund, time, scenario], from 1
    price_index: Floats  # [time, scenario], from 1; it has no times if the market has none
    scenarios: int  # that each policy meets, before padding
    steps_per_year: int
    curves: LaterCurves = LaterCurves.none()  # if some contract reads rates


class Pricing(NamedTuple):
    """For policies that are projected once, where an amount has just one price. They then need not be held."""

    prices: Floats  # [row, to the living at t or on a death since t, time], with the chance
    rows: Array  # by policy
    values: Floats  # by policy, which the kernel sets


NO_PRICING = Pricing(np.zeros((0, 0, 0)), np.zeros(0, np.int64), np.zeros(0))


class SurvivalWeights(NamedTuple):
    """Sets of weights on a policy's amounts: its survival, times a valuation's weights, summed over mortality."""

    by_scenario: Floats  # [set, time, scenario]
    by_group: Floats  # [set, time, group], for sets that are the same in all of a group's scenarios


class SegmentSums(NamedTuple):
    """Where the loop over scenarios adds its policies' payments."""

    segments: Array  # by policy
    flows: Array  # by kind of payment; −1 for one that is not summed
    chances: Floats  # [for the value or its error, recipient, step, scenario or group]
    totals: Floats  # [flow, segment, time, the value and then each group]
    so_far: Floats  # [step of the span, kind, 2 or a spare third, lane]: a batch's sums so far

    @classmethod
    def none(cls) -> "SegmentSums":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), *[np.zeros((0, 0, 0, 0))] * 3)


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
    states: Floats  # [year, part, scenario]: the state of those in force, at their year's end; or by policy and year
    history: Floats  # [time, part, scenario]: of a single policy, those in force and then their state
    by_segment: SegmentSums = SegmentSums.none()


class Buffers(NamedTuple):
    """What the loop over scenarios works in. A *slot* holds one policy of the current batch."""

    edges: Array  # where each batch starts, and the last one ends
    states: Floats  # [slot, row × lane]
    figures: Floats  # [slot, parameter]: its current terms
    running: Floats  # [slot]: its level of expenses, and the step at which its terms may change
    shares: Floats  # [slot, fund]: these three are for a mix of its own
    chosen: Array
    counts: Array
    work: Floats  # [step of the span, row × lane]
    weights: Floats  # [set, step × lane]
    funds: Floats  # [fund, step × lane]
