"""What each life shock would cost if it struck at the start of each year, by one backward recursion for each shock.

A shock changes who dies and who leaves, but not what a policy pays for each life. So with w the step's lapse rate,

    V[t] = start + q death + (1 − q) (if alive + w leaving + (1 − w) V[t + 1]),

with each payment at today's price, gives the value from every later time at once.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from scenarios.base.settings import Array, Floats
from valuation.kernels.compiler import compiled_when_needed
from valuation.kernels.kinds import COST_INFLATION, LAPSE_FACTOR, LAPSE_RATE, PER_LIFE
from valuation.kernels.padding import zeros
from valuation.kernels.registers import WIDTH, each_lane, load, store
from valuation.kernels.tiles import INNER

SHOCKS = ("mortality", "longevity", "catastrophe", "expense", "lapse_up", "lapse_down", "lapse_mass")
FIGURES = (*SHOCKS, "value")  # the last is that with no shock
ONLY_WHERE_ADVERSE = np.array([name not in ("expense", "value") for name in FIGURES])
_STEP = (0.0,) * PER_LIFE
# Unshocked; with more deaths, fewer, a catastrophe, more lapses and fewer; expenses, the same inflated, and commission.
_VALUES = (0.0,) * 9
_inlined = register_jitable(**INNER, forceinline=True, fastmath={"contract"})


class Moves(NamedTuple):
    """The shocks that do not act on mortality."""

    lapse_up: float  # these three are relative
    lapse_down: float
    expense: float
    lapse_down_limit: float  # the largest fall of a yearly rate
    expense_inflation: float  # added
    expenses_left_behind: float  # the share of their expenses that those who leave in a mass lapse do not take along


class Insured(NamedTuple):
    """Policies that pay while both of two lives are alive. A life that cannot die stands for none."""

    counts: Floats  # negative for a term that is taken off
    steps: Array
    lives: Array  # [policy, first or second, row in `survival` or start or stop], as `Life`
    survival: Floats  # [cohort, step, unshocked or under each of the first three shocks]: of that step
    steps_per_year: int


@_inlined
def _survival_of(insured: Insured, policy: int, life: int, step: int) -> Any:
    cohort, start, stop = insured.lives[policy, life, 0], insured.lives[policy, life, 1], insured.lives[policy, life, 2]
    if not start <= step < stop:
        return 1.0, 1.0, 1.0, 1.0
    return load(insured.survival, (cohort * insured.survival.shape[1] + step) * 4, 1, (0.0, 0.0, 0.0, 0.0))


@_inlined
def _survival(insured: Insured, policy: int, step: int) -> Any:
    x = _survival_of(insured, policy, 0, step)
    y = _survival_of(insured, policy, 1, step)
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@_inlined
def _shocked_lapses(rate: float, moves: Moves, per_year: int) -> tuple[float, float, float]:
    """A step's rate as it is, raised and lowered."""
    yearly = 1 - (1 - rate) ** per_year
    raised = min(yearly * (1 + moves.lapse_up), 1.0)
    lowered = yearly - min(yearly * moves.lapse_down, moves.lapse_down_limit)
    return rate, 1 - (1 - raised) ** (1 / per_year), 1 - (1 - lowered) ** (1 / per_year)


@_inlined
def _earlier(later: float, paid: tuple[float, float, float, float], survival: float, lapse: float) -> float:
    start, death, if_alive, leaving = paid
    return start + death + survival * (if_alive - death + lapse * leaving + (1 - lapse) * later)


@_inlined
def _step_back(lane: int, per_life: Floats, place: Any, prices: Floats, step: int, terms: Any, values: Floats) -> None:
    at, to_next_figure, to_next_lane = place
    survival, rates, last, faster = terms
    start, start_cost, death, death_claim, if_alive, leaving, leaving_claim, _, factor, _, commission, _, _ = load(
        per_life, at + lane * to_next_lane, to_next_figure, _STEP
    )
    now, then = load(prices, step * prices.shape[1] + lane, prices.shape[1], (0.0, 0.0))
    paid = now * (start + start_cost), then * (death + death_claim), then * if_alive, then * (leaving + leaving_claim)
    expenses = now * start_cost, then * death_claim, 0.0, then * leaving_claim
    lapse = min(rates[0] * factor + last, 1.0)
    more = min(rates[1] * factor + last, 1.0)
    fewer = min(rates[2] * factor + last, 1.0)
    later = load(values, lane, values.shape[1], _VALUES)
    earlier = (
        _earlier(later[0], paid, survival[0], lapse),
        _earlier(later[1], paid, survival[1], lapse),
        _earlier(later[2], paid, survival[2], lapse),
        _earlier(later[3], paid, survival[3], lapse),
        _earlier(later[4], paid, survival[0], more),
        _earlier(later[5], paid, survival[0], fewer),
        _earlier(later[6], expenses, survival[0], lapse),
        _earlier(later[7] * faster, expenses, survival[0], lapse),
        _earlier(later[8], (now * commission, 0.0, 0.0, 0.0), survival[0], lapse),
    )
    store(values, lane, values.shape[1], earlier)


@_inlined
def _count_in_force(in_force: Floats, per_life: Floats, place: Any, insured: Insured, policy: int) -> None:
    """Sets in_force[year, lane]. Its last row is for working in."""
    first, to_next_step, to_next_figure, to_next_lane = place
    staying = len(in_force) - 1
    alive = insured.counts[policy]
    lanes = in_force.shape[1] if to_next_lane else 1
    for lane in range(lanes):
        in_force[staying, lane] = 1.0
    for year in range(-(-insured.steps[policy] // insured.steps_per_year)):
        for lane in range(in_force.shape[1]):
            in_force[year, lane] = alive * in_force[staying, lane * to_next_lane]
        for step in range(
            year * insured.steps_per_year, min((year + 1) * insured.steps_per_year, insured.steps[policy])
        ):
            at = first + step * to_next_step
            alive *= _survival(insured, policy, step)[0]
            rate = load(per_life, at + LAPSE_RATE * to_next_figure, 1, (0.0,))[0]
            for lane in range(lanes if rate else 0):
                in_force[staying, lane] *= 1 - min(
                    rate * load(per_life, at + LAPSE_FACTOR * to_next_figure + lane, 1, (0.0,))[0], 1.0
                )


@_inlined
def _add_year(
    losses: Floats,
    at: int,
    values: Floats,
    in_force: Floats,
    per_life: Floats,
    place: Any,
    prices: Floats,
    moves: Moves,
) -> None:
    """Adds each shock's cost at the start of a year, and lets the next catastrophe start a year earlier."""
    _, _, years, columns = losses.shape
    first, to_next_figure, to_next_lane = place
    for lane in range(values.shape[1]):
        base, more_deaths, fewer_deaths, catastrophe, more_lapses, fewer_lapses, expenses, inflated, commission = load(
            values, lane, values.shape[1], _VALUES
        )
        giving_up, share = load(per_life, first + lane * to_next_lane, to_next_figure, _STEP)[-2:]
        costs = (
            more_deaths - base,
            fewer_deaths - base,
            catastrophe - base,
            inflated * (1 + moves.expense) - expenses + commission * moves.expense,
            more_lapses - base,
            fewer_lapses - base,
            share * (prices[lane] * giving_up - base + moves.expenses_left_behind * expenses),
            base,
        )
        for shock in range(len(costs)):
            position = at + shock * years * columns + lane % columns
            store(losses, position, 1, (load(losses, position, 1, (0.0,))[0] + in_force[lane] * costs[shock],))
        values[3, lane] = base


@compiled_when_needed
def _loop(
    per_life: Floats,
    insured: Insured,
    prices: Floats,
    moves: Moves,
    rows: Array,
    losses: Floats,
    first_column: int,
    buffer: tuple[Floats, Floats],
) -> None:
    values, in_force = buffer
    per_year = insured.steps_per_year
    lanes = prices.shape[1]
    to_next_policy = per_life.strides[0] // 8
    to_next_step = per_life.strides[1] // 8
    to_next_figure = per_life.strides[2] // 8
    to_next_lane = int(per_life.shape[3] > 1)
    rates = (0.0, 0.0, 0.0)
    for policy in range(len(rows)):
        first = policy * to_next_policy
        steps = insured.steps[policy]
        _count_in_force(in_force, per_life, (first, to_next_step, to_next_figure, to_next_lane), insured, policy)
        for lane in range(lanes):
            store(values, lane, lanes, _VALUES)
        year, within = divmod(steps - 1, per_year)
        for step in range(steps - 1, -1, -1):
            at = first + step * to_next_step
            figures = load(per_life, at, to_next_figure, _STEP)
            if figures[LAPSE_RATE] != rates[0]:
                rates = _shocked_lapses(figures[LAPSE_RATE], moves, per_year)
            faster = 1 + moves.expense_inflation / (1 + figures[COST_INFLATION]) if within == per_year - 1 else 1.0
            terms = _survival(insured, policy, step), rates, 1.0 if step + 1 == steps else 0.0, faster
            if lanes == 1:
                _step_back(0, per_life, (at, to_next_figure, 0), prices, step, terms, values)
            elif to_next_lane:
                each_lane(_step_back_in_own, lanes, (per_life, at, to_next_figure, prices, step, terms, values))
            else:
                each_lane(_step_back_in_all, lanes, (per_life, at, to_next_figure, prices, step, terms, values))
            if within == 0:
                position = (rows[policy] * len(FIGURES) * losses.shape[2] + year) * losses.shape[3] + first_column
                place = at, to_next_figure, to_next_lane
                _add_year(losses, position, values, in_force[year], per_life, place, prices[step], moves)
                year -= 1
                within = per_year
            within -= 1


@njit(**INNER, forceinline=True)
def _step_back_in_own(
    lane: int, per_life: Floats, at: int, stride: int, prices: Floats, step: int, terms: Any, values: Floats
) -> None:
    _step_back(lane, per_life, (at, stride, 1), prices, step, terms, values)


@njit(**INNER, forceinline=True)
def _step_back_in_all(
    lane: int, per_life: Floats, at: int, stride: int, prices: Floats, step: int, terms: Any, values: Floats
) -> None:
    """With the same payments in each."""
    _step_back(lane, per_life, (at, stride, 0), prices, step, terms, values)


def add_losses(
    per_life: Floats, insured: Insured, prices: Floats, moves: Moves, rows: Array, losses: Floats, first_column: int = 0
) -> None:
    """Adds to losses[row, figure, year, group or scenario] what each shock costs, and the value, at today's prices.

    `per_life` is from `Projector.per_life`. `prices` is [time, scenario], with one scenario or whole vectors of them.
    """
    lanes = prices.shape[1]
    assert lanes == 1 or not lanes % WIDTH
    buffer = zeros(len(_VALUES), lanes), np.zeros((losses.shape[2] + 1, lanes))
    _loop(per_life, insured, prices, moves, rows, losses, first_column, buffer)
