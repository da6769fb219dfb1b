"""The loops that all contracts share. `compiler` binds a copy of this module to each contract's rule.

A policy's *amount* at time t is what multiplies the probability of being alive at t:

    amount[t] = D[t] (start[t] + end[t − 1] − death[t − 1]) + D[t + 1] death[t]

where D is the deflator, and start, end and death are the step's payments per life, after lapses.
The present value is then Σ amount[t] × survival[t], whatever the mortality scenario.
"""

from typing import Any

import numpy as np

from scenarios.settings import Floats
from valuation.contracts.contract import Clock, Flows
from valuation.projection.arrays import (
    ADVANCE,
    ARREARS,
    DEATH,
    DEATH_COST,
    EXPENSE,
    FEE,
    HELD,
    KINDS,
    LIVING_COST,
    MATURITY,
    PREMIUM,
    RIDER_FEE,
    SURRENDER,
    WITHDRAWAL,
    Outputs,
    Paths,
    Policies,
)
from valuation.projection.registers import WIDTH, fill, load, read, splat, store, write

TILE = 256  # scenarios in the innermost loop
ROW = TILE + 8  # rows that lie 4 KiB apart would make loads wait for unrelated stores
BATCH = 48  # policies that share a pass over time: their state stays in the second-level cache
IN_FORCE, CARRIED, LEVEL, OWN_STATE = (row * ROW for row in range(4))  # rows of a policy's state
AMOUNT, GROWTH, SCRATCH = (row * ROW for row in range(KINDS, KINDS + 3))  # rows after those of each kind

# Bound by the compiler.
rule_start: Any = None
rule_step: Any = None
TERMS: Any = None  # NaN for each parameter that is not compiled in
STATE_SIZE = 0
ITEMISED = False
LEAVING = False  # amounts are what a surrender from outside the contract changes, and `paid` what it pays
PAYMENTS = AMOUNTS = True  # which outputs this copy fills


def _pay(paid: Floats, position: int, share: float, payment: float) -> float:
    if PAYMENTS:
        store(paid, position, 1, (load(paid, position, 1, (0.0,))[0] + share * payment,))
    return share * payment


def _settle(
    flows: Flows, terms: Any, last: bool, prices: float, in_force: float, paid: Floats, at: int, stride: int
) -> tuple[float, float, float, float]:
    """Record one step's flows. Gives the payments at its start, on death and at its end, and who stays.

    Those who leave are recorded under SURRENDER, in the last step too: the caller moves them.
    """
    rate = 1.0 if last else min(terms.lapse * flows.lapse_factor, 1.0)
    staying = in_force if last else in_force * (1 - rate)
    if LEAVING:
        lapsed = in_force * rate * (flows.maturity if last else flows.surrender)
        exposed = _pay(paid, at + SURRENDER * stride, in_force * (1 - rate), flows.surrender)
        return 0.0, 0.0, in_force * (flows.arrears + flows.withdrawal - flows.death) + lapsed + exposed, staying
    _pay(paid, at + FEE * stride, in_force, flows.fee)
    _pay(paid, at + RIDER_FEE * stride, in_force, flows.rider_fee)
    _pay(paid, at + DEATH_COST * stride, in_force, flows.death_cost)
    _pay(paid, at + LIVING_COST * stride, in_force, flows.living_cost)
    start = _pay(paid, at + EXPENSE * stride, in_force, terms.expense * prices)
    start += _pay(paid, at + ADVANCE * stride, in_force, flows.advance)
    start += _pay(paid, at + PREMIUM * stride, in_force, -flows.premium)
    death = _pay(paid, at + DEATH * stride, in_force, flows.death)
    end = _pay(paid, at + SURRENDER * stride, in_force * rate, flows.maturity if last else flows.surrender)
    end += _pay(paid, at + ARREARS * stride, in_force, flows.arrears)
    end += _pay(paid, at + WITHDRAWAL * stride, in_force, flows.withdrawal)
    return start, death, end, staying


def resolve(terms: Floats, given: Floats, standard: Floats, year: int) -> None:
    for k in range(len(terms)):
        terms[k] = standard[min(year, len(standard) - 1), k] if np.isnan(given[k]) else given[k]


def project_once(policies: Policies, per_year: int, paid: Floats, amounts: Floats) -> None:
    """Project policies that ignore the market: amount[t] is D[t] and D[t + 1] times amounts[policy, :, t].

    `paid` is [step, kind].
    """
    figures = np.empty(policies.given.shape[1])
    for policy in range(len(policies.lives)):
        year, within = divmod(policies.duration[policy], per_year)
        resolve(figures, policies.given[policy], policies.standard, year)
        terms = fill(TERMS, figures)
        state, in_force, prices, left = rule_start(terms), policies.lives[policy], 1 / per_year, per_year
        for step in range(policies.steps[policy]):
            within, left, last = within + 1, left - 1, step + 1 == policies.steps[policy]
            state, flows = rule_step(
                terms,
                state,
                Clock(step, 1 / per_year, left == 0, within == per_year, policies.steps[policy] - step - 1),
                1.0,
            )
            surrendered = paid[step, SURRENDER]
            if last:
                paid[step, SURRENDER] = 0.0
            start, death, end, in_force = _settle(flows, terms, last, prices, in_force, paid, step * KINDS, 1)
            if last:
                paid[step, MATURITY] += paid[step, SURRENDER]
                paid[step, SURRENDER] = surrendered
            amounts[policy, 0, step] += start
            amounts[policy, 0, step + 1] = end - death
            amounts[policy, 1, step] = death
            if left == 0:
                prices, left = prices * (1 + terms.expense_inflation), per_year
            if within == per_year:
                year, within = year + 1, 0
                if year < len(policies.standard):
                    resolve(figures, policies.given[policy], policies.standard, year)
                    terms = fill(TERMS, figures)


def _advance(
    terms: Any,
    clock: Clock,
    last: bool,
    prices: float,
    growth: Floats,
    now: Floats,
    then: Floats,
    state: Floats,
    work: Floats,
) -> None:
    """One step of one policy in a tile of scenarios. Fixed offsets let LLVM see that rows never overlap."""
    like = rule_start(terms)
    for lane in range(len(growth)):
        own, flows = rule_step(terms, load(state, OWN_STATE + lane, ROW, like), clock, growth[lane])
        store(state, OWN_STATE + lane, ROW, own)
        start, death, end, state[IN_FORCE + lane] = _settle(
            flows, terms, last, prices, state[IN_FORCE + lane], work, lane, ROW
        )
        if AMOUNTS:
            work[AMOUNT + lane] = now[lane] * start + then[lane] * death + state[CARRIED + lane]
            state[CARRIED + lane] = then[lane] * (end - death)


def _add(total: Floats, offset: int, value: Any) -> None:
    write(total, offset, read(total, offset) + value)


def _folded(row: Floats, offset: int, lanes: int) -> Any:
    total = read(row, offset)
    for lane in range(WIDTH, lanes, WIDTH):
        total = total + read(row, offset + lane)
    return total


def add_tile(total: Floats, first: int, row: Floats, offset: int, lanes: int) -> None:
    """Add a tile that starts at scenario `first` to `total`, folding it if that is one vector long."""
    if len(total) == WIDTH:
        _add(total, 0, _folded(row, offset, lanes))
    else:
        for lane in range(0, lanes, WIDTH):
            _add(total, first + lane, read(row, offset + lane))


def add_state(totals: Floats, first: int, state: Floats, lanes: int) -> None:
    for part in range(STATE_SIZE):
        for lane in range(0, lanes, WIDTH):
            _add(totals[part], first + lane, read(state, IN_FORCE + lane) * read(state, OWN_STATE + part * ROW + lane))


def own_growth(
    growth: Floats, state: Floats, holdings: Floats, kept: Floats, held: bool, source: Floats, step: int, first: int
) -> None:
    """The return on a policy's own mix of funds. A mix that is held is followed by its level."""
    for lane in range(0, len(growth), WIDTH):
        write(growth, lane, splat(1e-300))
    for fund in range(len(holdings)):
        if holdings[fund] > 0:
            share = splat(holdings[fund] * kept[fund] ** (step + 1 if held else 1))
            for lane in range(0, len(growth), WIDTH):
                _add(growth, lane, share * read(source[fund, step + held], first + lane))
    if held:
        for lane in range(0, len(growth), WIDTH):
            level = read(growth, lane)
            write(growth, lane, level / read(state, LEVEL + lane))
            write(state, LEVEL + lane, level)


def _weigh(row: Floats, offset: int, lanes: int, policy: int, time: int, first: int, out: Outputs) -> None:
    """Apply the weights at one time to a tile of one policy's amounts."""
    position = policy * out.values.shape[1] * WIDTH  # flat offsets: here a view costs as much as the arithmetic
    for k in range(len(out.fine)):
        at = (k * out.fine.shape[1] + time) * out.fine.shape[2] + first
        total = read(out.values, position)
        for lane in range(0, lanes, WIDTH):
            total = total + read(row, offset + lane) * read(out.fine, at + lane)
        write(out.values, position, total)
        position += WIDTH
    folded = _folded(row, offset, lanes)
    for k in range(len(out.coarse)):
        _add(out.values, position, folded * read(out.coarse, (k * out.coarse.shape[1] + time) * WIDTH))
        position += WIDTH
    if len(out.trace):
        add_tile(out.trace[policy, time], first, row, offset, lanes)


def collect(
    work: Floats, last: bool, step: int, first: int, now: Floats, then: Floats, paid: Floats, amount: Floats
) -> None:
    """Move one step's payments, summed over a batch of policies, to the outputs."""
    for lane in range(0, len(now), WIDTH):
        start = read(work, PREMIUM * ROW + lane) + read(work, EXPENSE * ROW + lane) + read(work, ADVANCE * ROW + lane)
        end = (
            read(work, SURRENDER * ROW + lane) + read(work, ARREARS * ROW + lane) + read(work, WITHDRAWAL * ROW + lane)
        )
        death = read(work, DEATH * ROW + lane)
        _add(amount[step], first + lane, read(now, lane) * start + read(then, lane) * death)
        _add(amount[step + 1], first + lane, read(then, lane) * (end - death))
    for kind in range(KINDS if ITEMISED else FEE):
        if kind != MATURITY:
            target, deflator = MATURITY if last and kind == SURRENDER else kind, now if kind < DEATH else then
            add_tile(paid[0, target, step], first, work, kind * ROW, len(now))
            for lane in range(0, len(now), WIDTH):
                write(work, GROWTH + lane, read(work, kind * ROW + lane) * read(deflator, lane))
                write(work, kind * ROW + lane, splat(0.0))
            add_tile(paid[1, target, step], first, work, GROWTH, len(now))


def aligned(rows: int, length: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(rows * length + 8)
    skip = -(np.intp(room.ctypes.data) // 8) % 8
    return room[skip : skip + rows * length].reshape(rows, length)


def project_tile(policies: Policies, begin: int, end: int, paths: Paths, first: int, out: Outputs, room: Any) -> None:
    states, figures, prices, works = room
    per_year, stop = paths.steps_per_year, min(first + TILE, paths.deflator.shape[1])
    lanes, horizon = stop - first, 0
    for slot in range(end - begin):
        policy = begin + slot
        horizon = max(horizon, policies.steps[policy])
        resolve(figures[slot], policies.given[policy], policies.standard, policies.duration[policy] // per_year)
        prices[slot] = 1 / per_year
        own = rule_start(fill(TERMS, figures[slot]))
        for lane in range(lanes):
            lives = policies.lives[policy] if first + lane < paths.scenarios else 0.0
            store(states[slot], lane, ROW, (lives, 0.0, 1.0, *own))

    for step in range(horizon):
        now, then = paths.deflator[step, first:stop], paths.deflator[step + 1, first:stop]
        ends_year, some_end = (step + 1) % per_year == 0, False
        for slot in range(end - begin):
            policy = begin + slot
            if step >= policies.steps[policy]:
                continue
            last, mix = step + 1 == policies.steps[policy], policies.mix[policy]
            state, work, terms = states[slot], works[int(last)], fill(TERMS, figures[slot])
            some_end |= last
            if mix < 0:
                growth, source = work[GROWTH : GROWTH + lanes], paths.level if mix == HELD else paths.growth
                own_growth(
                    growth, state, policies.holdings[policy], policies.kept[policy], mix == HELD, source, step, first
                )
            else:
                growth = paths.growth[mix, step, first:stop]
            year, within = divmod(policies.duration[policy] + step + 1, per_year)
            clock = Clock(step, 1 / per_year, ends_year, within == 0, policies.steps[policy] - step - 1)
            _advance(terms, clock, last, prices[slot], growth, now, then, state, work)
            if len(out.states) and (ends_year or last):
                add_state(out.states[step // per_year], first, state, lanes)
            if ends_year:
                prices[slot] *= 1 + terms.expense_inflation
            if within == 0 and year < len(policies.standard):
                resolve(figures[slot], policies.given[policy], policies.standard, year)
            if AMOUNTS:
                _weigh(work, AMOUNT, lanes, policy, step, first, out)
                if last:
                    _weigh(state, CARRIED, lanes, policy, step + 1, first, out)
        if PAYMENTS:
            for ending in range(1 + some_end):
                collect(works[ending], ending == 1, step, first, now, then, out.paid, out.amount)


def project_scenarios(policies: Policies, paths: Paths, out: Outputs) -> None:
    """Project policies that follow the market, in every scenario of a block."""
    states = aligned(BATCH, OWN_STATE + STATE_SIZE * ROW)
    room = states, np.zeros((BATCH, policies.given.shape[1])), np.zeros(BATCH), aligned(2, SCRATCH)
    size = len(policies.lives)
    batches = -(-size // BATCH)
    for first in range(0, paths.deflator.shape[1], TILE):
        for batch in range(batches):
            project_tile(policies, size * batch // batches, size * (batch + 1) // batches, paths, first, out, room)
