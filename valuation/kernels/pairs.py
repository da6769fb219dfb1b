"""Sums over very many pairs of lives. A pair costs a few products for each time and actuarial scenario.

Given the first life, a pair's chance is slope × y + rest, so the pairs that share it need little more than their y.
The loop takes a span of times at once, so that the survival of all its lives stays in the processor's cache.
Actuarial scenarios are the last axis, padded to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS
from valuation.kernels.compiler import compiled_when_needed, entry_point
from valuation.kernels.padding import aligned
from valuation.kernels.registers import WIDTH, load, read, splat, store, sum_of_lanes, write
from valuation.kernels.tiles import INNER

assert WIDTH == GROUPS  # a lane is a group here
SPAN, PAIRS_AT_ONCE = 16, 32
SLOPE, REST, PRODUCT = range(3)
MANY_POLICIES = 16  # to a pair, from which a matrix product values them faster than the loop does
COLUMNS_AT_ONCE = 64  # whose prices for any group fit the first-level cache
_inlined = register_jitable(**INNER, forceinline=True, fastmath={"contract", "reassoc"})


class Chances(NamedTuple):
    """Each pair's chance is status[0] x + status[1] y + status[2] x y, with x from `first` and y from `second`."""

    first: Floats  # [life, time, actuarial]
    second: Floats
    pairs: Array  # [pair, first or second]
    status: tuple[float, float, float]


class Prices(NamedTuple):
    """What 1 at each time, in each actuarial scenario, adds to some figures, and to their sums by group.

    The figures are in the order of their sets: first those of `own_group`, and then those of `any_group`.
    """

    totals: Floats  # [figure, time, actuarial]
    own_group: Floats  # [set, time, actuarial], where an actuarial scenario counts only in its own group
    any_group: Floats  # [set, time, actuarial, group], with no padding
    ratios: Floats = np.zeros((0, 0, GROUPS))  # [figure, time, group]: see `with_ratios`

    def with_ratios(self) -> "Prices":
        """Within a group, the first figure's totals may be in proportion to its set. Then one product serves both."""
        if not len(self.own_group):
            return self
        totals, own = (each[0].reshape(each.shape[1], -1, GROUPS) for each in (self.totals, self.own_group))
        ratios = totals[:, :1] / np.where(own[:, :1], own[:, :1], np.inf)
        if not np.allclose(ratios * own, totals, rtol=1e-14, atol=0):
            return self
        return self._replace(ratios=ratios.reshape(1, -1, GROUPS))

    def __add__(self, other: "Prices") -> "Prices":  # type: ignore[override]
        return Prices(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


NO_PRICES = Prices(np.zeros((0, 0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0, 0, 0)))


class Payments(NamedTuple):
    """Of policies that are sorted by pair. They go to the living, or else to those who died in the step before."""

    are_on_death: bool
    starts: Array  # each pair's first policy, and then their number
    times: Array  # that each pair needs
    amounts: Floats  # [policy, 0 for the living or 1 on death, time or step]
    paid: Floats  # [pair, kind, step]
    kinds: Array  # those to add up
    delays: Array  # of each: 0 at the step's start, and 1 at its end


class _Buffers(NamedTuple):
    """For some pairs that share their first life."""

    rows: Floats  # [SLOPE, REST or PRODUCT, actuarial], at one time
    seconds: Array  # by pair: the offset of its y at that time
    paid: Floats  # by pair, of one kind
    rest: Floats  # by group
    chance: Floats  # [pair, actuarial]
    by_group: Floats  # [pair × time of the span, set × group]: the price of 1
    totals: Floats  # [pair × time of the span, figure]
    by_pair: Floats  # [pair, time, column of values]: the last two for all pairs and times, if policies are left out


@_inlined
def _offset(array: Floats, row: int, time: int) -> int:
    return (row * array.shape[1] + time) * array.shape[2]


@_inlined
def _take_lives(buffers: _Buffers, chances: Chances, first: int, pairs: int, time: int, sign: float) -> None:
    x_at = _offset(chances.first, chances.pairs[first, 0], time)
    width = buffers.rows.shape[1]
    of_x, of_y, of_both = chances.status
    for a in range(0, width, WIDTH):
        x = read(chances.first, x_at + a)
        write(buffers.rows, SLOPE * width + a, splat(sign * of_y) + splat(sign * of_both) * x)
        write(buffers.rows, REST * width + a, splat(sign * of_x) * x)
    for k in range(pairs):
        buffers.seconds[k] = _offset(chances.second, chances.pairs[first + k, 1], time)


@_inlined
def _add_due(due: Floats, buffers: _Buffers, y: Floats, payments: Payments, first: int, pairs: int, time: int) -> None:
    width = buffers.rows.shape[1]
    _, kinds, steps = payments.paid.shape
    for position in range(len(payments.kinds)):
        kind = payments.kinds[position]
        step = time - payments.delays[position]
        if not 0 <= step < steps:
            continue
        total = 0.0
        for k in range(pairs):
            paid = load(payments.paid, ((first + k) * kinds + kind) * steps + step, 1, (0.0,))
            store(buffers.paid, k, 1, paid)
            total += paid[0]
        for a in range(0, width, WIDTH):
            with_y = splat(0.0)
            at = _offset(due, kind, time) + a
            for k in range(pairs):
                with_y = with_y + splat(load(buffers.paid, k, 1, (0.0,))[0]) * read(y, buffers.seconds[k] + a)
            write(due, at, read(due, at) + read(buffers.rows, SLOPE * width + a) * with_y)
            write(due, at, read(due, at) + read(buffers.rows, REST * width + a) * splat(total))


@_inlined
def _take_prices(buffers: _Buffers, prices: Floats, at: int) -> None:
    """Sets the PRODUCT of the slope and these prices, and `rest`, which is the same for the rest, by own group."""
    total = splat(0.0)
    width = buffers.rows.shape[1]
    for a in range(0, width, WIDTH):
        write(buffers.rows, PRODUCT * width + a, read(buffers.rows, SLOPE * width + a) * read(prices, at + a))
        total = total + read(buffers.rows, REST * width + a) * read(prices, at + a)
    write(buffers.rest, 0, total)


@_inlined
def _by_own_group(buffers: _Buffers, y: Floats, k: int) -> Any:
    total = read(buffers.rest, 0)
    width = buffers.rows.shape[1]
    second = buffers.seconds[k]
    for a in range(0, width, WIDTH):
        total = total + read(y, second + a) * read(buffers.rows, PRODUCT * width + a)
    return total


@_inlined
def _add_prices(buffers: _Buffers, y: Floats, pairs: int, prices: Prices, time: int, in_span: int) -> None:
    figures = len(prices.totals)
    for figure in range(len(prices.ratios), figures):
        _take_prices(buffers, prices.totals, _offset(prices.totals, figure, time))
        for k in range(pairs):
            buffers.totals[k * SPAN + in_span, figure] += sum_of_lanes(_by_own_group(buffers, y, k))
    for each in range(len(prices.own_group)):
        _take_prices(buffers, prices.own_group, _offset(prices.own_group, each, time))
        for k in range(pairs):
            at = ((k * SPAN + in_span) * figures + each) * GROUPS
            priced = _by_own_group(buffers, y, k)
            write(buffers.by_group, at, read(buffers.by_group, at) + priced)
            if each < len(prices.ratios):
                ratios = read(prices.ratios, _offset(prices.ratios, each, time))
                buffers.totals[k * SPAN + in_span, each] += sum_of_lanes(priced * ratios)


@_inlined
def _add_prices_in_any_group(buffers: _Buffers, y: Floats, pairs: int, prices: Prices, time: int, in_span: int) -> None:
    sets, times, columns, _ = prices.any_group.shape
    width = buffers.rows.shape[1]
    for k in range(pairs if sets else 0):
        for a in range(0, width, WIDTH):
            with_y = read(buffers.rows, SLOPE * width + a) * read(y, buffers.seconds[k] + a)
            write(buffers.chance, k * width + a, with_y + read(buffers.rows, REST * width + a))
    for each in range(sets):
        first = (each * times + time) * columns * GROUPS
        for start in range(0, columns, COLUMNS_AT_ONCE):
            for k in range(pairs):
                at = (k * SPAN + in_span) * buffers.by_group.shape[1] + (len(prices.own_group) + each) * GROUPS
                total = read(buffers.by_group, at)
                for a in range(start, min(start + COLUMNS_AT_ONCE, columns)):
                    (chance,) = load(buffers.chance, k * width + a, 1, (0.0,))
                    total = total + splat(chance) * read(prices.any_group, first + a * GROUPS)
                write(buffers.by_group, at, total)


@_inlined
def _clear(buffers: _Buffers, rows: int) -> None:
    for row in range(rows):
        for figure in range(buffers.totals.shape[1]):
            buffers.totals[row, figure] = 0.0
            write(buffers.by_group, row * buffers.by_group.shape[1] + figure * GROUPS, splat(0.0))


@_inlined
def _add_policy(values: Floats, policy: int, amounts: Floats, at: int, times: int, buffers: _Buffers, row: int) -> None:
    """Its amounts at so many times from the offset `at`, each times its price from that row."""
    figures = buffers.totals.shape[1]
    for figure in range(figures):
        place = policy * values.shape[1] + figure * GROUPS
        total = 0.0
        by_group = read(values, place)
        for k in range(times):
            (amount,) = load(amounts, at + k, 1, (0.0,))
            total += amount * load(buffers.totals, (row + k) * figures + figure, 1, (0.0,))[0]
            by_group = by_group + splat(amount) * read(buffers.by_group, ((row + k) * figures + figure) * GROUPS)
        write(values, place, by_group)
        values[policy, figures * GROUPS + figure] += total


@_inlined
def _keep_prices(buffers: _Buffers, pair: int, start: int, times: int, row: int) -> None:
    figures = buffers.totals.shape[1]
    for k in range(times):
        at = _offset(buffers.by_pair, pair, start + k)
        for figure in range(figures):
            write(
                buffers.by_pair, at + figure * GROUPS, read(buffers.by_group, ((row + k) * figures + figure) * GROUPS)
            )
            buffers.by_pair[pair, start + k, figures * GROUPS + figure] = buffers.totals[row + k, figure]


@compiled_when_needed
def _loop(chances: Chances, payments: Payments, prices: Prices, due: Floats, values: Floats, buffers: _Buffers) -> None:
    y = chances.second
    delay = int(payments.are_on_death)
    for start in range(delay, payments.paid.shape[2] + 1, SPAN):
        last = 0
        while last < len(chances.pairs):
            first, stop = last, start
            while last < min(first + PAIRS_AT_ONCE, len(chances.pairs)):
                if chances.pairs[last, 0] != chances.pairs[first, 0]:
                    break
                last, stop = last + 1, max(stop, min(start + SPAN, payments.times[last]))
            _clear(buffers, (last - first) * SPAN if stop > start else 0)
            for time in range(start, stop):
                for earlier in range(delay + 1):  # the chance of a death is the earlier one less today's
                    _take_lives(
                        buffers, chances, first, last - first, time - earlier, 1.0 if earlier == delay else -1.0
                    )
                    _add_prices(buffers, y, last - first, prices, time, time - start)  # first, as it reads y in order
                    _add_due(due, buffers, y, payments, first, last - first, time)
                    _add_prices_in_any_group(buffers, y, last - first, prices, time, time - start)
            for pair in range(first, last if len(prices.totals) and stop > start else first):
                if len(buffers.by_pair):
                    _keep_prices(buffers, pair, start, stop - start, (pair - first) * SPAN)
                    continue
                for policy in range(payments.starts[pair], payments.starts[pair + 1]):
                    at = _offset(payments.amounts, policy, delay) + start - delay
                    _add_policy(values, policy, payments.amounts, at, stop - start, buffers, (pair - first) * SPAN)


def add_pairs(chances: Chances, payments: Payments, prices: Prices, due: Floats, values: Floats) -> None:
    """Adds the expected payments to due[kind, time, actuarial], and their prices to values[policy, column].

    The columns are the groups of each set, and then the figures' totals, both in the order of `Prices`.
    """
    figures = len(prices.totals)
    rows = PAIRS_AT_ONCE * SPAN
    width = chances.first.shape[2]
    pairs = len(chances.pairs)
    by_product = figures and len(values) >= MANY_POLICIES * pairs
    buffers = _Buffers(
        rows=aligned(3, width),
        seconds=np.zeros(PAIRS_AT_ONCE, np.int64),
        paid=np.zeros(PAIRS_AT_ONCE),
        rest=np.zeros(GROUPS),
        chance=aligned(PAIRS_AT_ONCE, width),
        by_group=aligned(rows, figures * GROUPS),
        totals=aligned(rows, figures),
        by_pair=np.zeros((pairs if by_product else 0, payments.paid.shape[2] + 1, figures * (GROUPS + 1))),
    )
    _loop(chances, payments, prices, due, values, buffers)

    delay = int(payments.are_on_death)
    used = np.flatnonzero(buffers.by_pair.any(axis=(0, 1)))  # with few scenarios, most groups are empty
    if len(used) == values.shape[1]:
        used = slice(None)  # type: ignore[assignment]
    for pair, priced in enumerate(buffers.by_pair):
        policies = slice(payments.starts[pair], payments.starts[pair + 1])
        times = payments.times[pair]
        values[policies, used] += payments.amounts[policies, delay, : times - delay] @ priced[delay:times, used]


@entry_point
def _mark_kinds_paid(paid: Floats, is_paid: Array) -> None:
    for pair in range(len(paid)):
        for kind in range(len(is_paid)):
            found = is_paid[kind]
            for step in range(0 if found else paid.shape[2]):
                found |= paid[pair, kind, step] != 0
            is_paid[kind] = found


def kinds_paid(paid: Floats) -> Array:
    """Those that `Payments.paid` has any of."""
    is_paid = np.zeros(paid.shape[1], bool)
    _mark_kinds_paid(paid, is_paid)
    return np.flatnonzero(is_paid)
