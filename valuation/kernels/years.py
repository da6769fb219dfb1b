"""Sums what policies are expected to pay and to hold in each step, by their labels.

Payments come as the figures of `noted`, and leave at today's prices. A lane of the sums is a group of scenarios.
"""

from typing import Any, NamedTuple

from numba import njit
from numba.extending import register_jitable

from scenarios.base.settings import Array, Floats
from valuation.kernels import noted
from valuation.kernels.compiler import compiled_when_needed
from valuation.kernels.registers import WIDTH, each_lane, load, store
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


@inlined
def fill_survival(survival: Floats, lives: Lives, policy: int, steps: int) -> None:
    for step in range(steps):
        store(survival, step, 1, (1.0,))
    for life in range(2):
        row = lives.rows[policy, life, 0] * lives.survival.shape[1]
        for step in range(lives.rows[policy, life, 1], min(lives.rows[policy, life, 2], steps)):
            store(survival, step, 1, (at(survival, step) * at(lives.survival, row + step),))


@inlined
def strides_of(figures: Floats) -> tuple[int, int, int, int]:
    """To the next policy, step, figure and lane."""
    return figures.strides[0] // 8, figures.strides[1] // 8, figures.strides[2] // 8, int(figures.shape[3] > 1)


@inlined
def _add_step(
    lane: int, figures: Floats, source: Any, prices: Floats, terms: Any, sums: Floats, staying: Floats
) -> None:
    offset, to_next_figure, to_next_lane = source
    first_lane, to_next_time, price_at, target, width, survival, last, maturity, with_units, returning = terms
    paid = noted_at(figures, offset + lane * to_next_lane, to_next_figure)
    in_force = at(staying, first_lane + lane)
    now, then = load(prices, price_at + lane, to_next_time, (0.0, 0.0))
    now, then = now * in_force, then * in_force
    dying, surviving = then * (1 - survival), then * survival
    maturing, lapsing = surviving * last, surviving * paid.leavers * (1 - last)
    in_any_case = paid.death if abs(paid.death) < abs(paid.leaving) else paid.leaving
    withdrawn = returning * (paid.account if abs(paid.account) < abs(paid.if_alive) else paid.if_alive)
    was = load(sums, target + lane, width, _FLOWS)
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
    store(sums, target + lane, width, added)
    store(staying, first_lane + lane, 1, (in_force * survival * (1 - paid.leavers),))


@njit(**INNER, forceinline=True)
def _add_own_step(
    lane: int, figures: Floats, offset: int, stride: int, prices: Floats, terms: Any, sums: Floats, staying: Floats
) -> None:
    _add_step(lane, figures, (offset, stride, 1), prices, terms, sums, staying)


@njit(**INNER, forceinline=True)
def _add_same_step(
    lane: int, figures: Floats, offset: int, stride: int, prices: Floats, terms: Any, sums: Floats, staying: Floats
) -> None:
    """With the same payments in each lane."""
    _add_step(lane, figures, (offset, stride, 0), prices, terms, sums, staying)


@compiled_when_needed
def add_flows(
    figures: Floats,
    running: Running,
    lives: Lives,
    kinds: Kinds,
    prices: Floats,
    labels: Array,
    sums: Floats,
    work: Floats,
) -> None:
    """To sums[label, step, flow, lane], at prices[time, scenario]. `work` has two rows, as long as either axis."""
    survival, staying = work[0], work[1]
    to_next_policy, to_next_step, to_next_figure, to_next_lane = strides_of(figures)
    lanes, width = prices.shape[1], sums.shape[3]
    for policy in range(len(labels)):
        entry, steps = running.entry[policy], running.steps[policy]
        fill_survival(survival, lives, policy, steps)
        for lane in range(lanes):
            store(staying, lane, 1, (running.counts[policy],))
        at_maturity = policy * to_next_policy + (steps - 1) * to_next_step + noted.LEAVING * to_next_figure
        maturity = at(figures, at_maturity) if kinds.has_fixed_maturity and entry < steps else 0.0
        for step in range(entry, steps):
            offset = policy * to_next_policy + step * to_next_step
            target = (labels[policy] * sums.shape[1] + step) * FLOWS * width
            with_units = 1.0 if kinds.has_units and (step > entry or not entry) else 0.0
            alike = (
                at(survival, step),
                1.0 if step + 1 == steps else 0.0,
                maturity,
                with_units,
                1.0 * kinds.returns_account,
            )
            if lanes == 1:
                _add_step(0, figures, (offset, 1, 0), prices, (0, 1, step, target, 1, *alike), sums, staying)
            for first in range(0, lanes if lanes > 1 else 0, WIDTH):
                terms = first, lanes, step * lanes + first, target, width, *alike
                if to_next_lane:
                    each_lane(
                        _add_own_step, WIDTH, (figures, offset + first, to_next_figure, prices, terms, sums, staying)
                    )
                else:
                    each_lane(_add_same_step, WIDTH, (figures, offset, to_next_figure, prices, terms, sums, staying))


@compiled_when_needed
def add_staying(
    figures: Floats, running: Running, prices: Floats, starts: Array, ends: Array, found: Floats, work: Floats
) -> None:
    """Adds the share of each policy that has not lapsed to found[its start + time, lane], at these prices.

    It goes on to the policy's own end, which may lie beyond this leg's.
    """
    staying = work[1]
    to_next_policy, to_next_step, to_next_figure, _ = strides_of(figures)
    lanes, width = prices.shape[1], found.shape[1]
    for policy in range(len(starts)):
        for lane in range(lanes):
            store(staying, lane, 1, (1.0,))
        share = 1.0
        for time in range(running.entry[policy], ends[policy] + 1):
            offset = policy * to_next_policy + time * to_next_step + noted.LEAVERS * to_next_figure
            may_lapse = time + 1 < running.steps[policy]
            target = (starts[policy] + time) * width
            if lanes == 1:
                store(found, target, 1, (share,))
                share -= share * at(figures, offset) if may_lapse else 0.0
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
def _add_held_step(
    held: Floats, source: int, shares: tuple[float, float], sums: Floats, target: int, width: int
) -> None:
    reserve, excess, mortality, allowed, lapses = load(held, source, 1, _HELD)
    later_reserve, later_excess = load(held, source + HELD, 1, (0.0, 0.0))
    now, then = shares
    was = load(sums, target, width, _HELD)
    added = (
        was[RESERVE] + now * reserve,
        was[FLOOR] + now * (excess - later_excess),
        was[MORTALITY] + now * mortality,
        was[ALLOWED] + now * allowed,
        was[LAPSES] + now * lapses + (now - then) * later_reserve,
    )
    store(sums, target, width, added)


@compiled_when_needed
def add_held(held: Floats, running: Running, starts: Array, staying: Floats, labels: Array, sums: Floats) -> None:
    """To sums[label, time, `HELD`, lane]. There, `FLOOR` is what the step releases, and `LAPSES` has their reserves."""
    width = staying.shape[1]
    for policy in range(len(starts)):
        for time in range(running.entry[policy], running.steps[policy]):
            row, target = starts[policy] + time, (labels[policy] * sums.shape[1] + time) * HELD * width
            if width == 1:
                _add_held_step(held, row * HELD, load(staying, row, 1, (0.0, 0.0)), sums, target, 1)
            for lane in range(width if width > 1 else 0):
                shares = load(staying, row * width + lane, width, (0.0, 0.0))
                _add_held_step(held, row * HELD, shares, sums, target + lane, width)
