"""The backward recursions of reserves, on the figures of `noted`. With q and w those of the reserve's basis,

    V[t] = start + v (q death + (1 − q) (if alive + w leaving + (1 − w) V[t + 1])).

What they fill is [`HELD`, each policy's times]: for its count, and for its chance of being alive on the run's own
mortality, but before any lapses.
"""

from typing import Any, NamedTuple

from scenarios.base.settings import Array, Floats
from valuation.kernels import noted
from valuation.kernels.compiler import compiled_when_needed
from valuation.kernels.registers import each_step, load, store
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
    turn,
)

ON_DEATH, TO_SURVIVORS, OF_PREMIUMS = range(3)
_HELD = (0.0,) * HELD
_SURVIVAL, _OWN_SURVIVAL, _ALIVE, _VALUE, _CARRIED = range(5)  # the rows of `work`
WORKING_ROWS = 5


class FromEntry(NamedTuple):
    """By policy, in a projection from its entry whose amounts need only be in proportion to its own."""

    values: Floats  # as `add_entry_values` gives them
    first_death: Floats  # these three are benefits
    death_today: Floats
    maturity: Floats
    assured_at_maturity: Floats  # its own, as it stood at entry
    zillmer: Floats


class Terms(NamedTuple):
    """Of a basis, for some policies."""

    discount: Floats  # by policy, for a step
    levels: Floats  # by time: what multiplies the payments
    is_gross: bool
    entered: FromEntry  # empty, unless they have net premiums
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
def _net_premium(entered: FromEntry, policy: int, death_today: float, maturity: float) -> float:
    """Yearly. Today's amounts may have risen or fallen since entry, so the projection from there is scaled to them."""
    if not len(entered.values) or entered.values[policy, OF_PREMIUMS] <= 0:
        return 0.0
    on_death = death_today / entered.death_today[policy] if entered.death_today[policy] else 1.0
    at_maturity = maturity / entered.maturity[policy] if entered.maturity[policy] else 1.0
    benefits = on_death * entered.values[policy, ON_DEATH] + at_maturity * entered.values[policy, TO_SURVIVORS]
    if entered.zillmer[policy]:
        assured = max(on_death * entered.first_death[policy], entered.assured_at_maturity[policy])
        benefits += entered.zillmer[policy] * assured
    return float(benefits / entered.values[policy, OF_PREMIUMS])


class _Provided(NamedTuple):
    """What a basis provides in one step, for a life in force at its start."""

    advance: float
    allowed: float  # the premium that it takes credit for, less the costs at the start
    claim_costs: float
    on_death: float
    on_survival: float
    lapsing: float  # the chance of it
    on_lapse: float


@inlined
def _provided(step: int, figures: Floats, own: Any, levels: Floats, p: float) -> _Provided:
    opening, to_next_figure, steps, is_gross, net_premium, cap = own
    paid = noted_at(figures, opening + step, to_next_figure)
    now, then = load(levels, step, 1, (0.0, 0.0))
    last = 1.0 if step + 1 == steps else 0.0
    gross = now * (paid.premium - paid.expense - paid.commission - paid.initial_cost)
    net = net_premium * paid.level_premium
    net = cap * paid.premium if (cap != 0) & (cap * paid.premium < net) else net
    claim_costs = then * ((1 - p) * paid.death_cost + p * last * paid.leaving_cost)
    return _Provided(
        now * paid.advance,
        gross if is_gross else net,
        claim_costs if is_gross else 0.0,
        then * paid.death,
        then * (paid.if_alive + last * paid.leaving),
        p * paid.leavers * (1 - last) if is_gross else 0.0,
        then * (paid.leaving + paid.leaving_cost) if is_gross else 0.0,
    )


@turn
def _note_step(since: int, entry: int, figures: Floats, own: Any, levels: Floats, v: float, work: Floats) -> None:
    """V[t] = `_VALUE`[t] + `_CARRIED`[t] V[t + 1]"""
    step, row = entry + since, work.shape[1]
    p = at(work, _SURVIVAL * row + step)
    x = _provided(step, figures, own, levels, p)
    at_end = (1 - p) * x.on_death + p * x.on_survival + x.claim_costs + x.lapsing * x.on_lapse
    store(work, _VALUE * row + step, row, (x.advance - x.allowed + v * at_end, v * (p - x.lapsing)))


@inlined
def _one_step_back(own: float, carried: float, later: float) -> float:
    return own + carried * later


@turn
def _add_step(
    since: int, entry: int, figures: Floats, own: Any, levels: Floats, work: Floats, held: Floats, place: int
) -> None:
    step, row = entry + since, work.shape[1]
    p, own_p, weight, value = load(work, step, row, (0.0, 0.0, 0.0, 0.0))
    later = at(work, _VALUE * row + step + 1)
    x = _provided(step, figures, own, levels, p)
    surrender_value = at(levels, step) * at(figures, own[0] + noted.SURRENDER_VALUE * own[1] + step)
    was = load(held, place + step, held.shape[1], _HELD)
    added = (
        was[RESERVE] + weight * value,
        was[FLOOR] + weight * surrender_value,
        was[MORTALITY] + weight * (own_p - p) * (x.on_death - x.on_survival - later),
        was[ALLOWED] + weight * (x.allowed - x.claim_costs),
        was[LAPSES] + weight * x.lapsing * (x.on_lapse - later),
    )
    store(held, place + step, held.shape[1], added)


@compiled_when_needed
def add_values(
    figures: Floats,
    first: int,
    running: Running,
    on_basis: Lives,
    own: Lives,
    terms: Terms,
    starts: Array,
    origin: int,
    held: Floats,
    work: Floats,
) -> None:
    """For the policies from the `first`, whose `figures` these are. `held` begins at the `origin` of their `starts`.

    Adds the prospective value under `RESERVE`, and the surrender value under `FLOOR`. The others are of the step:

    - `MORTALITY`: the strain of the basis's deaths, less that of the run's own
    - `ALLOWED`: the premium that the basis takes credit for, less the costs that it provides for
    - `LAPSES`: what it expects lapses to cost, beyond their reserves
    """
    own_survival, alive, values, carried = work[_OWN_SURVIVAL], work[_ALIVE], work[_VALUE], work[_CARRIED]
    to_next_policy, _, to_next_figure, _ = strides_of(figures)
    for row in range(len(figures)):
        policy, opening = first + row, row * to_next_policy
        entry, steps = running.entry[policy], running.steps[policy]
        death_today = at(figures, opening + noted.DEATH * to_next_figure + entry)
        maturity = at(figures, opening + noted.LEAVING * to_next_figure + steps - 1)
        net_premium = _net_premium(terms.entered, policy, death_today, maturity)
        its = opening, to_next_figure, steps, terms.is_gross, net_premium, terms.cap
        fill_survival(work[_SURVIVAL], on_basis, policy, steps)
        fill_survival(own_survival, own, policy, steps)
        each_step(_note_step, steps - entry, (entry, figures, its, terms.levels, terms.discount[policy], work))

        # Lives go forward and values backward. In one loop, neither waits for the other.
        lives, value = running.counts[policy], 0.0
        store(values, steps, 1, (0.0,))
        for step in range(steps):
            store(alive, step, 1, (lives,))
            lives *= at(own_survival, step)
            earlier = steps - 1 - step
            if earlier >= entry:
                value = _one_step_back(at(values, earlier), at(carried, earlier), value)
                store(values, earlier, 1, (value,))
        place = starts[policy] - origin
        each_step(_add_step, steps - entry, (entry, figures, its, terms.levels, work, held, place))


@turn
def _apply_floor(time: int, held: Floats, start: int, least: float, at_surrender_value: bool) -> None:
    value, surrender_value = load(held, start + time, held.shape[1], (0.0, 0.0))
    floor = (surrender_value if surrender_value > 0 else 0.0) if at_surrender_value else least
    reserve = floor if floor > value else value
    store(held, start + time, held.shape[1], (reserve, reserve - value))


@compiled_when_needed
def apply_floors(
    held: Floats, first: int, stop: int, running: Running, starts: Array, least: float, at_surrender_value: bool
) -> None:
    """`FLOOR` then holds what the reserve exceeds the value by. Nothing is held for new business until it enters."""
    for policy in range(first, stop):
        entry, steps = running.entry[policy], running.steps[policy]
        start = starts[policy] - starts[first] + entry
        if 0 < entry < steps:
            held[RESERVE, start], held[FLOOR, start] = 0.0, -held[RESERVE, start]
            entry, start = entry + 1, start + 1
        each_step(_apply_floor, steps - entry, (held, start, least, at_surrender_value))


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
