"""Sums what policies are expected to pay and to hold in each step, by their labels.

Payments come as the figures of `noted`, and leave at today's prices. A lane of the sums is a group of scenarios.
The figures are of a few policies at a time. So that Python has little to do between calls, the other arguments stay
those of the whole stream, and `rows` says which policies the figures belong to.
"""

from typing import Any, NamedTuple

from numba import njit
from numba.extending import register_jitable

from scenarios.base.settings import Array, Floats
from valuation.kernels import noted
from valuation.kernels.compiler import compiled_when_needed
from valuation.kernels.registers import WIDTH, each_lane, each_step, load, store
from valuation.kernels.tiles import INNER

# The sums of a step. The first six are priced at its start, and the others at its end.
PREMIUM, EXPENSE, COMMISSION, INITIAL_COST, ADVANCE, UNITS = range(6)
DEATH, IF_ALIVE, MATURITY, SURRENDER, CLAIM_COST, SURRENDER_COST, INVESTMENT, COVER = range(6, 14)
AT_START, FLOWS = 6, 14
# What a reserve holds at a time, and what its basis makes of the next step. See `kernels.reserves`.
RESERVE, FLOOR, MORTALITY, ALLOWED, LAPSES = range(5)
HELD = 5
_NOTED, _FLOWS, _HELD = (0.0,) * noted.ALWAYS, (0.0,) * FLOWS, (0.0,) * HELD

inlined = register_jitable(**INNER, forceinline=True, fastmath={"contract"})
turn = njit(**INNER, forceinline=True, fastmath={"contract"})  # the body of `each_lane` or `each_step`


class Lives(NamedTuple):
    """Two for each policy, which must both be alive. One that cannot die stands for none."""

    rows: Array  # [policy, first or second, row in `survival` or start or stop], as `Life`
    survival: Floats  # [cohort, step]: of that step


class Running(NamedTuple):
    """Some policies, on one leg."""

    counts: Floats  # negative for a term that is taken off
    entry: Array  # these two are steps
    steps: Array


class Kinds(NamedTuple):
    """What a contract's figures mean."""

    has_units: bool  # its account is its reserve
    returns_account: bool  # what survivors get, up to the account, is their own money
    has_fixed_maturity: bool  # which then counts as cover


@inlined
def at(array: Floats, offset: int) -> float:
    return float(load(array, offset, 1, (0.0,))[0])


@inlined
def noted_at(figures: Floats, offset: int, stride: int) -> noted.Noted:
    return noted.Noted(*load(figures, offset, stride, _NOTED))


@turn
def _note_survival(step: int, survival: Floats, table: Floats, first: Any, second: Any) -> None:
    one, other = at(table, first[0] + step), at(table, second[0] + step)
    one = one if (first[1] <= step) & (step < first[2]) else 1.0
    other = other if (second[1] <= step) & (step < second[2]) else 1.0
    store(survival, step, 1, (one * other,))


@inlined
def fill_survival(survival: Floats, lives: Lives, policy: int, steps: int) -> None:
    rows, width = lives.rows, lives.survival.shape[1]
    first = rows[policy, 0, 0] * width, rows[policy, 0, 1], rows[policy, 0, 2]
    second = rows[policy, 1, 0] * width, rows[policy, 1, 1], rows[policy, 1, 2]
    each_step(_note_survival, steps, (survival, lives.survival, first, second))


@inlined
def strides_of(figures: Floats) -> tuple[int, int, int, int]:
    """To the next policy, step, figure and lane."""
    return figures.strides[0] // 8, figures.strides[1] // 8, figures.strides[2] // 8, int(figures.shape[3] > 1)


@inlined
def _add_step(paid: noted.Noted, now: float, then: float, terms: Any, sums: Floats, target: int) -> None:
    """`now` and `then` are the prices at the step's start and end, times the lives in force at its start."""
    survival, last, maturity, with_units, returning = terms
    to_next_flow = sums.shape[2] * sums.shape[3]
    dying, surviving = then * (1 - survival), then * survival
    maturing, lapsing = surviving * last, surviving * paid.leavers * (1 - last)
    in_any_case = paid.death if abs(paid.death) < abs(paid.leaving) else paid.leaving
    withdrawn = returning * (paid.account if abs(paid.account) < abs(paid.if_alive) else paid.if_alive)
    was = load(sums, target, to_next_flow, _FLOWS)
    added = (
        was[PREMIUM] + now * paid.premium,
        was[EXPENSE] + now * paid.expense,
        was[COMMISSION] + now * paid.commission,
        was[INITIAL_COST] + now * paid.initial_cost,
        was[ADVANCE] + now * paid.advance,
        was[UNITS] + now * paid.account * with_units,
        was[DEATH] + dying * paid.death,
        was[IF_ALIVE] + surviving * paid.if_alive,
        was[MATURITY] + maturing * paid.leaving,
        was[SURRENDER] + lapsing * paid.leaving,
        was[CLAIM_COST] + dying * paid.death_cost + maturing * paid.leaving_cost,
        was[SURRENDER_COST] + lapsing * paid.leaving_cost,
        was[INVESTMENT] + (dying + maturing + lapsing) * in_any_case + surviving * withdrawn,
        was[COVER] + then * (paid.cover if abs(paid.cover) > abs(maturity) else maturity),
    )
    store(sums, target, to_next_flow, added)


@inlined
def _terms_of_step(step: int, survival: Floats, own: Any) -> Any:
    entry, steps, maturity, has_units, returning = own
    with_units = 1.0 if has_units & ((step > entry) | (entry == 0)) else 0.0
    return at(survival, step), 1.0 if step + 1 == steps else 0.0, maturity, with_units, returning


@turn
def _add_certain_step(
    since_entry: int,
    figures: Floats,
    places: Any,
    prices: Floats,
    own: Any,
    survival: Floats,
    in_force: Floats,
    sums: Floats,
) -> None:
    offset, to_next_figure, target = places
    step = own[0] + since_entry
    now, then = load(prices, step, 1, (0.0, 0.0))
    paid, lives = noted_at(figures, offset + step, to_next_figure), at(in_force, step)
    _add_step(paid, now * lives, then * lives, _terms_of_step(step, survival, own), sums, target + step)


@inlined
def _add_lane(
    lane: int, paid: noted.Noted, prices: Floats, places: Any, terms: Any, in_force: Floats, sums: Floats
) -> None:
    first_lane, price_at, target = places
    now, then = load(prices, price_at + lane, prices.shape[1], (0.0, 0.0))
    lives = at(in_force, first_lane + lane)
    _add_step(paid, now * lives, then * lives, terms, sums, target + lane)
    store(in_force, first_lane + lane, 1, (lives * terms[0] * (1 - paid.leavers),))


@turn
def _add_own_lane(lane: int, figures: Floats, offset: int, stride: int, given: Any) -> None:
    _add_lane(lane, noted_at(figures, offset + lane, stride), *given)


@turn
def _add_same_lane(lane: int, figures: Floats, offset: int, stride: int, given: Any) -> None:
    """With the same payments in each lane."""
    _add_lane(lane, noted_at(figures, offset, stride), *given)


@compiled_when_needed
def add_flows(
    figures: Floats,
    rows: Array,
    running: Running,
    lives_of: Lives,
    kinds: Kinds,
    prices: Floats,
    labels: Array,
    sums: Floats,
    work: Floats,
) -> None:
    """To sums[label, flow, step, lane], at prices[time, scenario]. `work` has rows as long as either axis."""
    survival, in_force = work[0], work[1]
    to_next_policy, to_next_step, to_next_figure, to_next_lane = strides_of(figures)
    lanes, width = prices.shape[1], sums.shape[3]
    for row, policy in enumerate(rows):
        entry, steps, lives = running.entry[policy], running.steps[policy], running.counts[policy]
        fill_survival(survival, lives_of, policy, steps)
        opening, target = row * to_next_policy, labels[policy] * FLOWS * sums.shape[2] * width
        at_maturity = opening + (steps - 1) * to_next_step + noted.LEAVING * to_next_figure
        maturity = at(figures, at_maturity) if kinds.has_fixed_maturity and entry < steps else 0.0
        own = entry, steps, maturity, kinds.has_units, 1.0 * kinds.returns_account
        if lanes == 1:
            for step in range(entry, steps):
                store(in_force, step, 1, (lives,))
                lives *= at(survival, step) * (1 - at(figures, opening + noted.LEAVERS * to_next_figure + step))
            places = opening, to_next_figure, target
            each_step(_add_certain_step, steps - entry, (figures, places, prices, own, survival, in_force, sums))
            continue
        for lane in range(lanes):
            store(in_force, lane, 1, (lives,))
        for step in range(entry, steps):
            offset, terms = opening + step * to_next_step, _terms_of_step(step, survival, own)
            for first in range(0, lanes, WIDTH):
                given = prices, (first, step * lanes + first, target + step * width), terms, in_force, sums
                if to_next_lane:
                    each_lane(_add_own_lane, WIDTH, (figures, offset + first, to_next_figure, given))
                else:
                    each_lane(_add_same_lane, WIDTH, (figures, offset, to_next_figure, given))


@compiled_when_needed
def add_staying(
    figures: Floats,
    rows: Array,
    running: Running,
    prices: Floats,
    starts: Array,
    ends: Array,
    found: Floats,
    work: Floats,
) -> None:
    """Adds the share of each policy that has not lapsed to found[its start + time, lane], at these prices.

    It goes on to the policy's own end, which may lie beyond this leg's.
    """
    staying = work[1]
    to_next_policy, to_next_step, to_next_figure, _ = strides_of(figures)
    lanes, width = prices.shape[1], found.shape[1]
    for row, policy in enumerate(rows):
        for lane in range(lanes):
            store(staying, lane, 1, (1.0,))
        share = 1.0
        for time in range(running.entry[policy], ends[policy] + 1):
            offset = row * to_next_policy + time * to_next_step + noted.LEAVERS * to_next_figure
            may_lapse = time + 1 < running.steps[policy]
            target = (starts[policy] + time) * width
            if lanes == 1:
                store(found, target, 1, (share,))
                share *= 1 - at(figures, offset) if may_lapse else 1.0
                continue
            for lane in range(lanes):
                share = at(staying, lane)
                place = target + (lane & (width - 1))
                store(found, place, 1, (at(found, place) + share * at(prices, time * lanes + lane),))
                if may_lapse:
                    store(staying, lane, 1, (share - share * at(figures, offset + lane),))


@compiled_when_needed
def add_lives(
    running: Running, lives: Lives, starts: Array, staying: Floats, labels: Array, sums: Floats, work: Floats
) -> None:
    """To sums[label, time, lane]."""
    survival, width = work[0], staying.shape[1]
    for policy in range(len(starts)):
        fill_survival(survival, lives, policy, running.steps[policy])
        alive = running.counts[policy]
        for time in range(running.entry[policy], running.steps[policy]):
            source, target = (starts[policy] + time) * width, (labels[policy] * sums.shape[1] + time) * width
            for lane in range(width):
                store(sums, target + lane, 1, (at(sums, target + lane) + alive * at(staying, source + lane),))
            alive *= at(survival, time)


@inlined
def _add_held_step(held: Floats, source: int, shares: tuple[float, float], sums: Floats, target: int) -> None:
    reserve, excess, mortality, allowed, lapses = load(held, source, held.shape[1], _HELD)
    later_reserve, later_excess = load(held, source + 1, held.shape[1], (0.0, 0.0))
    now, then = shares
    to_next = sums.shape[2] * sums.shape[3]
    was = load(sums, target, to_next, _HELD)
    added = (
        was[RESERVE] + now * reserve,
        was[FLOOR] + now * (excess - later_excess),
        was[MORTALITY] + now * mortality,
        was[ALLOWED] + now * allowed,
        was[LAPSES] + now * lapses + (now - then) * later_reserve,
    )
    store(sums, target, to_next, added)


@turn
def _add_certain_held(
    step: int, held: Floats, source: int, staying: Floats, row: int, sums: Floats, target: int
) -> None:
    _add_held_step(held, source + step, load(staying, row + step, 1, (0.0, 0.0)), sums, target + step)


@compiled_when_needed
def add_held(
    held: Floats,
    first: int,
    stop: int,
    running: Running,
    starts: Array,
    staying: Floats,
    labels: Array,
    sums: Floats,
    today: Floats,
) -> None:
    """To sums[label, `HELD`, time, lane]. There, `FLOOR` is what the step releases, and `LAPSES` has their reserves.

    `held` is of the policies from `first` to `stop`. It also notes the reserve that each has `today`.
    """
    width, origin = staying.shape[1], starts[first]
    for policy in range(first, stop):
        today[policy] = held[RESERVE, starts[policy] - origin]
        entry, steps = running.entry[policy], running.steps[policy]
        row, target = starts[policy] + entry, (labels[policy] * HELD * sums.shape[2] + entry) * width
        if width == 1:
            each_step(_add_certain_held, steps - entry, (held, row - origin, staying, row, sums, target))
            continue
        for step in range(steps - entry):
            for lane in range(width):
                shares = load(staying, (row + step) * width + lane, width, (0.0, 0.0))
                _add_held_step(held, row + step - origin, shares, sums, target + step * width + lane)
