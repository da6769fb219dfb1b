"""Expected payments by segment. Their cost does not grow with the number of segments, but their memory does.

So they keep only a few groups of scenarios for their errors.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

from scenarios.base.settings import Array, Floats
from valuation.kernel_cache import cached
from valuation.kernels.arrays import SegmentSums
from valuation.kernels.kinds import (
    COSTED_KINDS,
    FEE,
    ON_DYING,
    RECIPIENTS,
    RULES_DUE_AT_START,
    SURRENDER_CHARGE,
    TO_LIVING,
)
from valuation.kernels.registers import WIDTH, load, read, splat, store, sum_of_lanes, write
from valuation.kernels.tiles import DEFLATOR, FRAME, INNER, ROW, SPAN

FEW_GROUPS = 8
_called = register_jitable(**INNER)
_inlined = register_jitable(**INNER, forceinline=True)


def segment_buffer() -> Floats:
    return np.zeros((SPAN, COSTED_KINDS, 3, WIDTH))


@_called
def start_segment_sums(by_segment: SegmentSums) -> None:
    for at in range(0, by_segment.so_far.size, WIDTH):
        write(by_segment.so_far, at, splat(0.0))


@_inlined
def _payments(work: Floats, step: int, kind: int, lane: int) -> Any:
    """In a span's step. Charges are deflated."""
    paid = read(work, step * FRAME + kind * ROW + lane)
    if not FEE <= kind <= SURRENDER_CHARGE:
        return paid
    time = step if kind in RULES_DUE_AT_START else step + 1
    return paid * read(work, time * FRAME + DEFLATOR + lane)


@_called
def add_to_segment(
    by_segment: SegmentSums, work: Floats, segment: int, step: int, steps: int, first: int, lanes: int
) -> None:
    """Gives the segment all that the batch's payments in this span have gained since the last call."""
    _, _, all_steps, width = by_segment.chances.shape
    _, segments, times, columns = by_segment.totals.shape
    for kind in range(len(by_segment.flows)):
        flow = by_segment.flows[kind]
        recipient = RECIPIENTS[kind]
        for k in range(steps if flow >= 0 else 0):
            at = (k * COSTED_KINDS + kind) * 3 * WIDTH
            of_value = (recipient * all_steps + step + k) * width
            of_error = of_value + 3 * all_steps * width
            value = error = splat(0.0)
            if width == WIDTH:
                for lane in range(0, lanes, WIDTH):
                    value = value + _payments(work, k, kind, lane)
                value, error = value * read(by_segment.chances, of_value), value * read(by_segment.chances, of_error)
            else:
                for lane in range(0, lanes, WIDTH):
                    paid = _payments(work, k, kind, lane)
                    value = value + paid * read(by_segment.chances, of_value + first + lane)
                    error = error + paid * read(by_segment.chances, of_error + first + lane)
            gain = sum_of_lanes(value - read(by_segment.so_far, at))
            if not gain:
                continue
            write(by_segment.so_far, at + 2 * WIDTH, error - read(by_segment.so_far, at + WIDTH))
            write(by_segment.so_far, at, value)
            write(by_segment.so_far, at + WIDTH, error)
            place = ((flow * segments + segment) * times + step + k + (recipient != TO_LIVING)) * columns
            _add(by_segment.totals, place, gain)
            for group in range(FEW_GROUPS):
                one, two, three, four = load(
                    by_segment.so_far, at + 2 * WIDTH + group, FEW_GROUPS, (0.0, 0.0, 0.0, 0.0)
                )
                _add(by_segment.totals, place + 1 + (group & (columns - 2)), one + two + three + four)


@_inlined
def _add(totals: Floats, at: int, amount: float) -> None:
    store(totals, at, 1, (load(totals, at, 1, (0.0,))[0] + amount,))


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"contract", "reassoc"})
def _priced(found: Floats, x: Floats, y: Floats, status: tuple[float, ...], prices: Floats, earlier: int) -> None:
    """Sets [time, the value and then each group]: the prices, times the chance at that time or an `earlier` one."""
    of_x, of_y, of_both = status
    groups = found.shape[1] - 1
    by_column = np.empty(prices.shape[2])
    for time in range(earlier, len(found)):
        value = 0.0
        first = x[time - earlier]
        second = y[time - earlier]
        for column in range(len(by_column)):
            chance = of_x * first[column] + (of_y + of_both * first[column]) * second[column]
            value += chance * prices[0, time, column]
            by_column[column] = chance * prices[1, time, column]
        found[time, 0] = value
        for group in range(groups):
            total = 0.0
            for column in range(group, len(by_column), groups):
                total += by_column[column]
            found[time, 1 + group] = total


@cached(fastmath={"contract"})
def add_pairs_to_segments(
    totals: Floats,
    segments: Array,
    lives: tuple[Floats, Floats, Array, tuple[float, ...]],
    payments: tuple[Floats, Array, Array, Array],
    prices: Floats,
) -> None:
    """For payments that ignore the market, in ledgers that are sorted by pair.

    `lives` is as `pairs.Chances`. `payments` has paid[ledger, kind, step], each ledger's times, and [kind, its flow or
    recipient]. `prices` is [for the value or its error, time, actuarial].
    """
    x, y, pairs, status = lives
    paid, times, kinds, flows = payments
    now, before = np.zeros((2, times.max(), totals.shape[3]))
    pays_on_death = (RECIPIENTS[kinds] == ON_DYING).any()
    reach = 0
    for ledger in range(len(paid)):
        first, second = pairs[ledger]
        if not ledger or first != pairs[ledger - 1, 0] or second != pairs[ledger - 1, 1] or times[ledger] > reach:
            reach = times[ledger]
            for later in range(ledger, len(paid)):
                if first != pairs[later, 0] or second != pairs[later, 1]:
                    break
                reach = max(reach, times[later])
            _priced(now[:reach], x[first], y[second], status, prices, 0)
            if pays_on_death:
                _priced(before[:reach], x[first], y[second], status, prices, 1)
        for kind in kinds:
            recipient = RECIPIENTS[kind]
            total = totals[flows[kind], segments[ledger]]
            for step in range(times[ledger] - 1):
                amount = paid[ledger, kind, step]
                time = step + (recipient != TO_LIVING)
                for column in range(total.shape[1] if amount else 0):
                    chance = now[time, column]
                    total[time, column] += amount * (before[time, column] - chance if recipient == ON_DYING else chance)
