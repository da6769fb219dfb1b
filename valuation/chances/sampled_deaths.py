"""Sampled deaths. A life dies when its cumulative hazard passes an exponential draw of its own.

A policy's draws come in rising order, keyed by seed, identifier and actuarial scenario, and stop at the
first life that outlasts the policy. A death then removes the policy's later amounts: one row of financial
scenarios, with no loop over time.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from scenarios.base.settings import Array, Floats
from valuation.kernel_cache import cached
from valuation.kernels.pairs import Chances

_called = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@_called
def _mixed(state: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator of Steele, Lea and Flood."""
    z = state + _GOLDEN * np.uint64(counter + 1)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@_called
def _uniform(stream: np.uint64, counter: int) -> float:
    return ((_mixed(stream, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@_called
def _gap(stream: np.uint64, dead: int, lives: int) -> float:
    """From one of `lives` sorted exponential draws to the next."""
    return -np.log(_uniform(stream, dead)) / (lives - dead)


@cached()
def share_alive(keys: Array, lives: Floats, cumulative: Floats) -> Floats:
    """[policy, time, actuarial], from the cumulative hazard [time, actuarial]."""
    times, scenarios = cumulative.shape
    found = np.zeros((len(keys), times, scenarios))
    for policy in range(len(keys)):
        count = int(lives[policy])
        for a in range(scenarios):
            stream = _mixed(keys[policy], a)
            dead = 0
            draw = _gap(stream, 0, count)
            for time in range(times):
                while dead < count and cumulative[time, a] > draw:
                    dead += 1
                    draw += _gap(stream, dead, count)
                found[policy, time, a] = 1 - dead / count
    return found


@_called
def _combine(out: Floats, before: Floats, scale: float, shift: float, row: Floats) -> None:
    for f in range(len(out)):
        out[f] = before[f] + scale * row[f] + shift


@_called
def _add(total: Floats, scale: float, row: Floats) -> None:
    for f in range(len(total)):
        total[f] += scale * row[f]


@_called
def _add_product(total: Floats, left: Floats, right: Floats) -> None:
    for f in range(len(total)):
        total[f] += left[f] * right[f]


@_called
def _where_dead(lost: Floats, cumulative: Floats, draw: float, tail: Floats) -> None:
    for f in range(len(lost)):
        lost[f] = tail[f] if cumulative[f] > draw else lost[f]


@cached()
def cumulative_bounds(least: Floats, greatest: Floats, actuarial: int) -> Floats:
    """From hazards [step, actuarial or 1] to [actuarial, bound, time]. A negative hazard brings nobody back."""
    found = np.empty((actuarial, 2, len(least) + 1))
    for a in range(actuarial):
        column = min(a, least.shape[1] - 1)
        low = 0.0
        high = 0.0
        found[a, :, 0] = 0.0
        for step in range(len(least)):
            low = low + least[step, column]
            high = high + greatest[step, column]
            found[a, 0, step + 1], found[a, 1, step + 1] = max(low, found[a, 0, step]), max(high, found[a, 1, step])
    return found


@cached()
def to_tails(trace: Floats) -> None:
    """Replace each amount by the sum of it and all later ones."""
    for policy in range(len(trace)):
        for time in range(trace.shape[1] - 2, -1, -1):
            _add(trace[policy, time], 1.0, trace[policy, time + 1])


@cached()
def remove_deaths(
    keys: Array,
    lives: Floats,
    steps: Array,
    tails: Floats,
    bounds: Floats,
    own: Floats,
    market: Floats,
    is_additive: bool,
    present_value: Floats,
    weights: Floats,
    values: Floats,
) -> None:
    """Take what deaths remove off present_value[a, f] and values[policy, k, f], whichever has rows.

    bounds[a, :, time] holds the least and the greatest cumulative hazard over the financial scenarios.
    They are equal unless mortality depends on the market, and only then are `own` and `market` used.
    """
    times, width = tails.shape[1:]
    change = np.empty(width)
    lost = np.empty(width)
    cumulative = np.zeros((times, width))
    for a in range(len(bounds)):
        low = bounds[a, 0]
        high = bounds[a, 1]
        built = 0
        for policy in range(len(keys)):
            stream = _mixed(keys[policy], a)
            count = int(lives[policy])
            end = steps[policy] + 1
            dead = 0
            draw = _gap(stream, 0, count)
            if draw >= high[end - 1]:
                continue
            change[:] = 0.0
            first = last = 0  # the death falls at these times in the earliest and the latest scenario
            while dead < count and draw < high[end - 1]:
                while high[first] <= draw:
                    first += 1
                while last < end and low[last] <= draw:
                    last += 1
                if first == last:
                    before = dead
                    while dead < count and draw < low[last]:
                        dead += 1
                        draw += _gap(stream, dead, count)
                    _add(change, (before - dead) / count, tails[policy, last])
                    continue
                while built < last - 1:
                    scale, shift = (1.0, own[built, a]) if is_additive else (own[built, a], 0.0)
                    _combine(cumulative[built + 1], cumulative[built], scale, shift, market[built])
                    built += 1
                lost[:] = 0.0
                if last < end:
                    _add(lost, 1.0, tails[policy, last])
                for time in range(last - 1, first - 1, -1):
                    _where_dead(lost, cumulative[time], draw, tails[policy, time])
                _add(change, -1 / count, lost)
                dead += 1
                draw += _gap(stream, dead, count)
            if len(present_value):
                _add(present_value[a], 1.0, change)
            for k in range(len(weights)):
                _add_product(values[policy, k], change, weights[k, a])


@_called
def _time_of_death(alive: Floats, draw: float) -> int:
    """The first at which this falling survival is below the draw's."""
    low = 0
    high = len(alive)
    least = np.exp(-draw)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if alive[middle] < least or alive[middle] == 0 else (middle + 1, high)
    return low


@cached()
def share_in_status(
    keys: Array, lives: Floats, probability: Floats, chances: Chances, are_partners: tuple[bool, bool], columns: int
) -> Floats:
    """[policy, time, actuarial], over the probability of a partner. Each policy has its own row of `chances.pairs`.

    Members have the draws of `share_alive`. Each has one more for a partner's death, and one for having a partner.
    """
    times = min(chances.first.shape[1], chances.second.shape[1])
    width = chances.first.shape[2]
    found = np.zeros((len(keys), times, width))
    for policy in range(len(keys)):
        count = int(lives[policy])
        changes = found[policy]
        first = chances.first[chances.pairs[policy, 0]]
        second = chances.second[chances.pairs[policy, 1]]
        for a in range(columns):
            stream = _mixed(keys[policy], a)
            member = 0.0
            of_partners = _mixed(~keys[policy], a)
            for life in range(count):
                member += _gap(stream, life, count)
                if _uniform(of_partners, 2 * life) > probability[policy]:
                    continue
                partner = -np.log(_uniform(of_partners, 2 * life + 1))
                one = _time_of_death(first[:, a], partner if are_partners[0] else member)
                other = _time_of_death(second[:, a], partner if are_partners[1] else member)
                for multiple, death in zip(chances.status, (one, other, min(one, other))):  # noqa: B905
                    changes[0, a] += multiple
                    if death < times:
                        changes[death, a] -= multiple
        for time in range(1, times):
            _add(changes[time], 1.0, changes[time - 1])
        changes /= count * probability[policy]
    return found


class Couples(NamedTuple):
    """Policies that share their two lives and their status. Each has the draws of `share_in_status`."""

    keys: Array
    counts: Floats
    probability: Floats  # of a partner
    status: tuple[float, float, float]
    are_partners: tuple[bool, bool]


@_called
def _accumulate(cumulative: Floats, hazards: tuple[Floats, Floats], a: int) -> None:
    """Sets cumulative[time, financial] in one actuarial scenario. A negative hazard brings nobody back."""
    own, market = hazards
    total = np.zeros(cumulative.shape[1])
    for step in range(len(cumulative) - 1):
        for term in range(len(own)):
            _add(total, own[term, step, min(a, own.shape[2] - 1)], market[term, step])
        for f in range(len(total)):
            cumulative[step + 1, f] = max(cumulative[step, f], total[f])


@_called
def _times_of_death(found: Array, cumulative: Floats, draw: float) -> None:
    """In each financial scenario. A cumulative hazard with one column stands for all."""
    for f in range(cumulative.shape[1]):
        found[f] = np.searchsorted(cumulative[:, f], draw, "right")
    found[cumulative.shape[1] :] = found[0]


@cached()
def add_couples(
    couples: Couples,
    tails: Floats,
    first: tuple[Floats, Floats],
    second: tuple[Floats, Floats],
    actuarial: int,
    present_value: Floats,
    weights: Floats,
    values: Floats,
) -> None:
    """Adds their values to present_value[a, f] and values[policy, k, f], whichever has rows.

    `first` and `second` are the two lives' `stacked_hazards`.
    """
    times, width = tails.shape[1:]
    of_first, of_second = np.zeros((times, first[1].shape[2])), np.zeros((times, second[1].shape[2]))
    one, other = np.zeros(width, np.int64), np.zeros(width, np.int64)
    value = np.empty(width)
    for a in range(actuarial):
        _accumulate(of_first, first, a)
        _accumulate(of_second, second, a)
        for policy in range(len(tails)):
            count = int(couples.counts[policy])
            stream = _mixed(couples.keys[policy], a)
            of_partners = _mixed(~couples.keys[policy], a)
            member = 0.0
            value[:] = 0.0
            for life in range(count):
                member += _gap(stream, life, count)
                if _uniform(of_partners, 2 * life) > couples.probability[policy]:
                    continue
                partner = -np.log(_uniform(of_partners, 2 * life + 1))
                _times_of_death(one, of_first, partner if couples.are_partners[0] else member)
                _times_of_death(other, of_second, partner if couples.are_partners[1] else member)
                for f in range(width):
                    for multiple, death in zip(couples.status, (one[f], other[f], min(one[f], other[f]))):  # noqa: B905
                        value[f] += multiple * (tails[policy, 0, f] - (tails[policy, death, f] if death < times else 0))
            value /= count * couples.probability[policy]
            if len(present_value):
                _add(present_value[a], 1.0, value)
            for k in range(len(weights)):
                _add_product(values[policy, k], value, weights[k, a])
