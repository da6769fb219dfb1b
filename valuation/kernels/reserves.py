"""The backward recursions of reserves, on the figures of `noted`. With q and w those of the reserve's basis,

    V[t] = start + v (q death + (1 − q) (if alive + w leaving + (1 − w) V[t + 1])).

What they fill is [each policy's times, `HELD`]: for its count, and for its chance of being alive on the run's own
mortality, but before any lapses.
"""

from typing import NamedTuple

from scenarios.base.settings import Array, Floats
from valuation.kernels import noted
from valuation.kernels.compiler import compiled_when_needed
from valuation.kernels.registers import load, store
from valuation.kernels.years import (
    ALLOWED,
    FLOOR,
    HELD,
    LAPSES,
    MORTALITY,
    RESERVE,
    Lives,
    Running,
    at,
    fill_survival,
    inlined,
    noted_at,
    strides_of,
)

ON_DEATH, TO_SURVIVORS, OF_PREMIUMS = range(3)
_HELD = (0.0,) * HELD


class Terms(NamedTuple):
    """Of a basis, for some policies."""

    discount: Floats  # by policy, for a step
    levels: Floats  # by time: what multiplies the payments
    net_premiums: Floats  # by policy, yearly. There are none on a gross premium basis.
    cap: float  # on those, as a share of the policy's own premium


@compiled_when_needed
def add_entry_values(
    figures: Floats, running: Running, lives: Lives, discount: Floats, found: Floats, work: Floats
) -> None:
    """To found[policy, figure], with deaths and interest alone: those of its benefits, and of a premium of 1 a year."""
    survival = work[0]
    to_next_policy, to_next_step, to_next_figure, _ = strides_of(figures)
    for policy in range(len(found)):
        steps, v = running.steps[policy], discount[policy]
        fill_survival(survival, lives, policy, steps)
        first = policy * to_next_policy
        on_death = of_premiums = 0.0
        to_survivors = at(figures, first + (steps - 1) * to_next_step + noted.LEAVING * to_next_figure)
        for step in range(steps - 1, -1, -1):
            offset, p = first + step * to_next_step, at(survival, step)
            advance, if_alive = load(figures, offset + noted.ADVANCE * to_next_figure, 4 * to_next_figure, (0.0, 0.0))
            on_death = v * (1 - p) * at(figures, offset + noted.DEATH * to_next_figure) + v * p * on_death
            to_survivors = advance + v * p * if_alive + v * p * to_survivors
            of_premiums = at(figures, offset + noted.LEVEL_PREMIUM * to_next_figure) + v * p * of_premiums
        found[policy, ON_DEATH] += running.counts[policy] * on_death
        found[policy, TO_SURVIVORS] += running.counts[policy] * to_survivors
        found[policy, OF_PREMIUMS] += running.counts[policy] * of_premiums


@inlined
def _fill_alive(alive: Floats, survival: Floats, count: float, steps: int) -> None:
    for step in range(steps):
        store(alive, step, 1, (count,))
        count *= at(survival, step)


@compiled_when_needed
def add_values(
    figures: Floats,
    running: Running,
    on_basis: Lives,
    own: Lives,
    terms: Terms,
    starts: Array,
    held: Floats,
    work: Floats,
) -> None:
    """Adds the prospective value under `RESERVE`, and the surrender value under `FLOOR`. The others are of the step:

    - `MORTALITY`: the strain of the basis's deaths, less that of the run's own
    - `ALLOWED`: the premium that the basis takes credit for, less the costs that it provides for
    - `LAPSES`: what it expects lapses to cost, beyond their reserves
    """
    survival, own_survival, alive = work[0], work[1], work[2]
    to_next_policy, to_next_step, to_next_figure = figures.shape[1] * noted.FIGURES, noted.FIGURES, 1
    is_gross = 0.0 if len(terms.net_premiums) else 1.0
    for policy in range(len(starts)):
        steps, v = running.steps[policy], terms.discount[policy]
        net_premium = 0.0 if is_gross else terms.net_premiums[policy]
        fill_survival(survival, on_basis, policy, steps)
        fill_survival(own_survival, own, policy, steps)
        _fill_alive(alive, own_survival, running.counts[policy], steps)
        value = 0.0
        for step in range(steps - 1, running.entry[policy] - 1, -1):
            offset = policy * to_next_policy + step * to_next_step
            paid = noted_at(figures, offset, to_next_figure)
            surrender_value = at(figures, offset + noted.SURRENDER_VALUE * to_next_figure)
            now, then = load(terms.levels, step, 1, (0.0, 0.0))
            p, last = at(survival, step), 1.0 if step + 1 == steps else 0.0
            if is_gross:
                allowed = now * (paid.premium - paid.expense - paid.commission - paid.initial_cost)
                claim_costs = then * ((1 - p) * paid.death_cost + p * last * paid.leaving_cost)
                lapsing, on_lapse = p * paid.leavers * (1 - last), then * (paid.leaving + paid.leaving_cost)
            else:
                allowed = net_premium * paid.level_premium
                allowed = min(allowed, terms.cap * paid.premium) if terms.cap else allowed
                claim_costs = lapsing = on_lapse = 0.0
            on_death, on_survival = then * paid.death, then * (paid.if_alive + last * paid.leaving)
            at_end = (1 - p) * on_death + p * on_survival + claim_costs + lapsing * on_lapse

            weight, target = at(alive, step), (starts[policy] + step) * HELD
            was = load(held, target, 1, _HELD)
            earlier = now * paid.advance - allowed + v * at_end + v * (p - lapsing) * value
            added = (
                was[RESERVE] + weight * earlier,
                was[FLOOR] + weight * now * surrender_value,
                was[MORTALITY] + weight * (at(own_survival, step) - p) * (on_death - on_survival - value),
                was[ALLOWED] + weight * (allowed - claim_costs),
                was[LAPSES] + weight * lapsing * (on_lapse - value),
            )
            store(held, target, 1, added)
            value = earlier


@compiled_when_needed
def apply_floors(held: Floats, running: Running, starts: Array, least: float, at_surrender_value: bool) -> None:
    """`FLOOR` then holds what the reserve exceeds the value by. Nothing is held for new business until it enters."""
    for policy in range(len(starts)):
        entry = running.entry[policy]
        for time in range(entry, running.steps[policy]):
            target = (starts[policy] + time) * HELD
            value, surrender_value = load(held, target, 1, (0.0, 0.0))
            reserve = max(value, max(surrender_value, 0.0) if at_surrender_value else least)
            reserve = 0.0 if entry and time == entry else reserve
            store(held, target, 1, (reserve, reserve - value))


@compiled_when_needed
def fill_non_unit_reserves(
    figures: Floats, steps: Array, first: int, survival: Floats, v: float, at_surrender_value: bool, found: Floats
) -> None:
    """found[policy, scenario], for each life at the step `first`. No later reserve is below the account either.

    So none of the later steps makes a loss. `survival` is [policy, step].
    """
    to_next_policy, to_next_step, to_next_figure, _ = strides_of(figures)
    lanes = found.shape[1]
    for policy in range(len(steps)):
        for lane in range(lanes):
            store(found, policy * lanes + lane, 1, (0.0,))
        for step in range(steps[policy] - 1, first - 1, -1):
            offset, p = policy * to_next_policy + step * to_next_step, survival[policy, step]
            for lane in range(lanes):
                paid, later = noted_at(figures, offset + lane, to_next_figure), at(found, policy * lanes + lane)
                on_leaving = paid.leaving + paid.leaving_cost
                if_surviving = paid.if_alive + paid.leavers * on_leaving + (1 - paid.leavers) * later
                value = paid.expense + paid.commission + paid.initial_cost + paid.advance - paid.premium
                value += v * ((1 - p) * (paid.death + paid.death_cost) + p * if_surviving)
                least = (
                    at(figures, offset + lane + noted.SURRENDER_VALUE * to_next_figure) if at_surrender_value else 0.0
                )
                value = max(value, max(paid.account, least))
                store(found, policy * lanes + lane, 1, (value - paid.account if step == first else value,))
