"""From what policies pay per life to what they are expected to pay."""

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.groups import sum_by_group
from valuation.projection.arrays import AT_START, KINDS, ON_DEATH, SURRENDER


def when_paid(kind: int | np.integer) -> slice:
    """The times at which each step's payment of this kind falls."""
    return np.s_[:-1] if kind in AT_START else np.s_[1:]


def chance_of(kind: int | np.integer, alive: Floats, surrendered: Floats | None = None) -> Floats:
    """For each step, that of getting a payment of this kind.

    `surrendered` is the chance of an outside surrender in the step before, which `alive` is net of.
    """
    if kind in AT_START:
        return alive[:-1]
    survived = alive[1:] if surrendered is None else alive[1:] + surrendered[1:]
    return alive[:-1] - survived if kind in ON_DEATH else survived


def cash_flows(
    paid: Floats, alive: Floats, groups: int, surrendered: Floats | None = None, paid_on_surrender: Floats | None = None
) -> Floats:
    """[undiscounted or deflated, kind, time, group], from `Outputs.paid`. The last two are for outside surrenders."""
    found = np.zeros((2, KINDS, len(alive), groups))
    for kind in np.flatnonzero(paid[0].any(axis=(1, 2))):
        found[:, kind, when_paid(kind)] = sum_by_group(paid[:, kind] * chance_of(kind, alive, surrendered), groups)
    if surrendered is not None and paid_on_surrender is not None:
        found[:, SURRENDER, 1:] += sum_by_group(paid_on_surrender[:, SURRENDER] * surrendered[1:], groups)
    return found
