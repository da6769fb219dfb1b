"""What falls due in a step, by a policy's true dates. Its age and term are rounded to a step, but these are not."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from valuation.contracts.dates import (
    A_DAY,
    ELAPSED,
    ENDS_WITH_ANNIVERSARY,
    IN_ARREARS,
    INSTANT,
    MATURES,
    PAYMENT_FREQUENCY,
    PAYMENTS_FROM,
    PREMIUMS_END,
)
from valuation.contracts.shared_terms import EACH_STEP
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import INNER

_inlined = register_jitable(**INNER, forceinline=True)


@_inlined
def instalments(frequency: float, opens: float, closes: float) -> float:
    """The years' worth that fall due from `opens` up to `closes`, which is left out. One is due at month 0."""
    count = np.ceil(closes * frequency / 12 - INSTANT) - np.ceil(opens * frequency / 12 - INSTANT)
    return max(count, 0.0) / frequency


@_inlined
def months_of_step(policies: Policies, policy: int, step: int) -> tuple[float, float]:
    """From the issue date to its start and to its end. The last step ends at maturity."""
    length = 12 / policies.shared.steps_per_year
    opens = policies.dates[policy, ELAPSED] + step * length
    return opens, policies.dates[policy, MATURES] if step + 1 == policies.term[policy] else opens + length


@_inlined
def dated_premiums(frequency: float, policies: Policies, policy: int, opens: float, closes: float) -> float:
    """The years' worth between these months from the issue date."""
    return instalments(frequency, max(opens, 0.0), min(closes, policies.dates[policy, PREMIUMS_END]))


@_inlined
def premium_due(shared: Any, policies: Policies, policy: int, step: int) -> float:
    """As a share of a year's."""
    if shared.premium_frequency != EACH_STEP:
        opens, closes = months_of_step(policies, policy, step)
        return dated_premiums(shared.premium_frequency, policies, policy, opens, closes)
    return 1 / policies.shared.steps_per_year if policies.duration[policy] + step < shared.premium_term else 0.0


@_inlined
def first_year_premiums(shared: Any, policies: Policies, policy: int, step: int) -> float:
    """The share of them that is paid before this step."""
    per_year = policies.shared.steps_per_year
    if shared.premium_frequency != EACH_STEP:
        opens, _ = months_of_step(policies, policy, step)
        return dated_premiums(shared.premium_frequency, policies, policy, 0.0, min(opens, 12.0))
    return min(policies.duration[policy] + step, per_year, shared.premium_term) * (1 / per_year)


@_inlined
def payment_due(policies: Policies, policy: int, step: int) -> float:
    """The share of a year's annuity. A partner's has the same dates, but need not wait for the deferral's end."""
    frequency = policies.dates[policy, PAYMENT_FREQUENCY]
    if frequency == EACH_STEP:
        return 1 / policies.shared.steps_per_year
    first = policies.dates[policy, ELAPSED] + policies.dates[policy, PAYMENTS_FROM]
    opens, closes = months_of_step(policies, policy, step)
    opens = opens - first if policies.shared.for_partner else max(opens - first, 0.0)
    closes -= first
    if not policies.dates[policy, IN_ARREARS]:
        return instalments(frequency, opens, closes)
    # In arrears, one at the step's end counts and one at its start does not. Nor does a last day cost a whole period.
    if step + 1 == policies.term[policy]:
        closes += A_DAY
    return instalments(frequency, -closes, -opens)


@_inlined
def brings_anniversary(policies: Policies, policy: int, step: int, is_nearest: bool) -> bool:
    """Whether the step's end does. `is_nearest` says whether it is the nearest to one, which may lie past maturity."""
    if step + 1 == policies.term[policy]:
        return bool(policies.dates[policy, ENDS_WITH_ANNIVERSARY] > 0)
    return is_nearest
