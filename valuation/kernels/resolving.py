"""Finds a policy's parameters for a step, inside the kernels."""

import numpy as np
from numba.extending import register_jitable

from scenarios.base.settings import Floats
from valuation.contracts.dates import ELAPSED, INSTANT, MATURES_AFTER_ANNIVERSARY
from valuation.contracts.shared_terms import EACH_STEP
from valuation.kernels.due_dates import dated_premiums, months_of_step
from valuation.kernels.terms import NEVER, OWN_FIGURE, SPAN_OF_YEARS, Policies
from valuation.kernels.tiles import INNER

_called = register_jitable(**INNER)
_inlined = register_jitable(**INNER, forceinline=True)


@_inlined
def time_keys(policies: Policies, policy: int, step: int) -> tuple[int, int, int]:
    """The policy year, and the attained age and calendar year as positions in `Shared.offsets`."""
    shared = policies.shared
    duration = policies.duration[policy]
    per_year = shared.steps_per_year
    since_entry = max(duration + step, 0)
    age = max(policies.age[policy] - duration + since_entry, 0) // per_year if shared.by_age else 0
    years_on = int(shared.today + (step + 0.5) / per_year) - int(shared.today)
    return since_entry // per_year + 1, age, years_on + SPAN_OF_YEARS if shared.by_calendar else 0


@_inlined
def place_in_table(policies: Policies, policy: int, table: int, keys: tuple[int, int, int]) -> int:
    offsets = policies.shared.offsets
    band = offsets[table, 0, keys[0]] + offsets[table, 1, keys[1]] + offsets[table, 2, keys[2]]
    return int(policies.table_starts[policy, table] + band)


@_inlined
def _in_table(policies: Policies, policy: int, table: int, keys: tuple[int, int, int]) -> float:
    return (
        policies.shared.figures[place_in_table(policies, policy, table, keys)] * policies.table_factors[policy, table]
    )


@_called
def _figure_at(terms: Floats, policies: Policies, policy: int, parameter: int, keys: tuple[int, int, int]) -> float:
    """At a time next to that of `terms`. A table need not reach so far, and then their own figure stands."""
    shared = policies.shared
    if not np.isnan(policies.given[policy, parameter]):
        return policies.given[policy, parameter]
    found = shared.standard[min(keys[0], len(shared.standard)) - 1, parameter]
    for table in range(len(shared.tabled)):
        if shared.tabled[table] == parameter and policies.table_starts[policy, table] != OWN_FIGURE:
            found = _in_table(policies, policy, table, keys)
    return terms[parameter] if np.isnan(found) else found


@_called
def resolve_step_before(terms: Floats, policies: Policies, policy: int) -> None:
    """From those of the first step, to those of the step that ends today."""
    keys = time_keys(policies, policy, -1)
    for parameter in range(len(terms)):
        terms[parameter] = _figure_at(terms, policies, policy, parameter, keys)


@_called
def _average_over_instalments(terms: Floats, policies: Policies, policy: int, step: int) -> None:
    """Each instalment has the premium and the commission of its own policy year, which may not be the step's."""
    places = policies.shared.premium_places
    step_year, age, calendar = time_keys(policies, policy, step)
    opens, closes = months_of_step(policies, policy, step)
    due = premium = commission = ceded_commission = 0.0
    for year in range(max(step_year - 1, 1), step_year + 2):
        share = dated_premiums(
            terms[places.frequency], policies, policy, max(opens, 12.0 * (year - 1)), min(closes, 12.0 * year)
        )
        if share == 0:
            continue
        keys = (year, age, calendar)
        amount = share * _figure_at(terms, policies, policy, places.premium, keys) if places.premium >= 0 else share
        if places.growth >= 0 and year != step_year:  # the rule has applied the rises up to the step's own year
            rise = 1 + _figure_at(terms, policies, policy, places.growth, (min(year, step_year), age, calendar))
            amount = amount * rise if year > step_year else amount / max(rise, INSTANT)
        due += share
        premium += amount
        commission += amount * _figure_at(terms, policies, policy, places.commission, keys)
        ceded_commission += amount * _figure_at(terms, policies, policy, places.ceded_commission, keys)
    if due and places.premium >= 0:
        terms[places.premium] = premium / due
    if premium:
        terms[places.commission] = commission / premium
        terms[places.ceded_commission] = ceded_commission / premium


@_inlined
def _follow_premium_dates(terms: Floats, policies: Policies, policy: int, step: int) -> int:
    """Only the steps beside an anniversary can have instalments of another policy year. Gives the next such step."""
    per_year = policies.shared.steps_per_year
    duration = policies.duration[policy]
    is_on_a_step = abs(policies.dates[policy, ELAPSED] * per_year / 12 - duration) < INSTANT
    if is_on_a_step and not policies.dates[policy, MATURES_AFTER_ANNIVERSARY]:
        return NEVER
    last_step = policies.term[policy] - 1
    in_policy_year = (duration + step) % per_year
    if in_policy_year == 0 or in_policy_year == per_year - 1 or step >= last_step:
        _average_over_instalments(terms, policies, policy, step)
        return step + 1
    return min(step + per_year - 1 - in_policy_year, last_step)


@_inlined
def resolve(terms: Floats, policies: Policies, policy: int, step: int) -> int:
    """Sets the policy's parameters, as `Policies.parameter_at` gives them. Gives the next step that may have others."""
    shared = policies.shared
    duration = policies.duration[policy]
    per_year = shared.steps_per_year
    keys = time_keys(policies, policy, step)
    policy_year, age, calendar = keys
    row = min(policy_year, len(shared.standard)) - 1
    for k in range(len(terms)):
        own = policies.given[policy, k]
        terms[k] = shared.standard[row, k] if np.isnan(own) else own
    for table in range(len(shared.tabled)):
        if policies.table_starts[policy, table] != OWN_FIGURE:
            terms[shared.tabled[table]] = _in_table(policies, policy, table, keys)

    change = policy_year * per_year - duration if policy_year < shared.last_policy_year else NEVER
    if shared.by_age:
        change = min(change, (age + 1) * per_year - policies.age[policy])
    if shared.by_calendar:
        next_year = calendar - SPAN_OF_YEARS + int(shared.today) + 1
        change = min(change, max(int(np.ceil((next_year - shared.today) * per_year - 0.5 - 1e-6)), step + 1))
    if step < -duration:
        return min(change, -duration)
    if shared.premium_places.frequency >= 0 and terms[shared.premium_places.frequency] != EACH_STEP:
        change = min(change, _follow_premium_dates(terms, policies, policy, step))
    return change


@_called
def resolve_again(terms: Floats, policies: Policies, policy: int, step: int) -> int:
    """The same as a call, for the loop over scenarios, which it would only make longer to compile."""
    return resolve(terms, policies, policy, step)
