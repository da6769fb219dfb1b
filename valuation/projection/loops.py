"""The loops that all contracts share. `compiler` binds a copy of this module to each contract's rule.

A policy's *amount* at time t is what multiplies the probability of being alive at t:

    amount[t] = D[t] (start[t] + end[t − 1] − death[t − 1]) + D[t + 1] death[t]

where D is the deflator, and start, end and death are the step's payments per life, after lapses.
The present value is then Σ amount[t] × survival[t], whatever the mortality scenario.
"""

from typing import Any

import numpy as np

from scenarios.base.settings import Floats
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
from valuation.projection.registers import WIDTH, each_lane, fill, load, read, store, write
from valuation.projection.tiles import (
    AMOUNT,
    BATCH,
    CARRIED,
    DEFLATOR,
    FRAME,
    GROWTH,
    IN_FORCE,
    OWN_STATE,
    ROW,
    SPAN,
    TILE,
    add_state,
    aligned,
    collect,
    copy_rows,
    own_growth,
    record,
    resolve,
    weigh,
)

NO_MIX = -9

# Bound by the compiler.
rule_start: Any = None
rule_step: Any = None
TERMS: Any = None  # NaN for each parameter that is not compiled in
STATE_SIZE = 0
ITEMISED = False
OUTSIDE_SURRENDERS = False  # amounts are what a surrender from outside the contract changes, and `paid` what it pays
PAYMENTS = AMOUNTS = True  # which outputs this copy fills


def _pay(paid: Floats, position: int, share: float, payment: float) -> float:
    if PAYMENTS:
        store(paid, position, 1, (load(paid, position, 1, (0.0,))[0] + share * payment,))
    return share * payment


def _settle(
    flows: Flows, terms: Any, last: bool, prices: float, in_force: float, paid: Floats, at: int, stride: int
) -> tuple[float, float, float, float]:
    """Record one step's flows. Gives the payments at its start, on death and at its end, and who stays."""
    rate = 1.0 if last else min(terms.lapse * flows.lapse_factor, 1.0)
    staying = in_force if last else in_force - in_force * rate
    if OUTSIDE_SURRENDERS:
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
    if last:
        end = _pay(paid, at + MATURITY * stride, in_force, flows.maturity)
    else:
        end = _pay(paid, at + SURRENDER * stride, in_force * rate, flows.surrender)
    end += _pay(paid, at + ARREARS * stride, in_force, flows.arrears)
    end += _pay(paid, at + WITHDRAWAL * stride, in_force, flows.withdrawal)
    return start, death, end, staying


def project_once(policies: Policies, per_year: int, paid: Floats, amounts: Floats) -> bool:
    """Project policies that ignore the market. Gives whether any of them pays on death.

    Sets amounts[policy, :, t], due at t to the living and at t + 1 for a death since t. Adds to paid[step, kind].
    """
    figures, times, covered = np.empty(policies.given.shape[1]), amounts.shape[2], False
    for policy in range(len(policies.lives)):
        year, within = divmod(policies.duration[policy], per_year)
        resolve(figures, policies.given[policy], policies.standard, year)
        terms = fill(TERMS, figures)
        state, in_force, prices, left = rule_start(terms), policies.lives[policy], 1 / per_year, per_year
        end = 0.0
        for step in range(policies.steps[policy]):
            within, left, last = within + 1, left - 1, step + 1 == policies.steps[policy]
            state, flows = rule_step(
                terms,
                state,
                Clock(step, 1 / per_year, left == 0, within == per_year, policies.steps[policy] - step - 1),
                1.0,
            )
            carried = end
            start, death, end, in_force = _settle(flows, terms, last, prices, in_force, paid, step * KINDS, 1)
            store(amounts, policy * 2 * times + step, times, (carried + start, death))
            covered |= death != 0
            if left == 0:
                prices, left = prices * (1 + terms.expense_inflation), per_year
            if within == per_year:
                year, within = year + 1, 0
                if year < len(policies.standard):
                    resolve(figures, policies.given[policy], policies.standard, year)
                    terms = fill(TERMS, figures)
        for time in range(policies.steps[policy], times):
            store(amounts, policy * 2 * times + time, times, (end, 0.0))
            end = 0.0
    return covered


def _advance(lane: int, terms: Any, clock: Clock, last: bool, prices: float, state: Floats, work: Floats) -> None:
    """One step of one policy in one scenario."""
    growth = load(work, GROWTH + lane, 1, (0.0,))[0]
    own, flows = rule_step(terms, load(state, OWN_STATE + lane, ROW, rule_start(terms)), clock, growth)
    in_force, carried = load(state, IN_FORCE + lane, ROW, (0.0, 0.0))
    store(state, OWN_STATE + lane, ROW, own)
    start, death, end, in_force = _settle(flows, terms, last, prices, in_force, work, lane, ROW)
    store(state, IN_FORCE + lane, 1, (in_force,))
    if AMOUNTS:
        now, then = load(work, DEFLATOR + lane, FRAME, (0.0, 0.0))
        store(work, AMOUNT + lane, 1, (_amount(now, start, then, death, carried),))
        store(state, CARRIED + lane, 1, (then * (end - death),))


def _amount(now: float, start: float, then: float, death: float, carried: float) -> float:
    return now * start + then * death + carried


def _take_steps(
    policies: Policies,
    policy: int,
    step: int,
    stop: int,
    per_year: int,
    own: Any,
    work: Floats,
    first: int,
    lanes: int,
    out: Outputs,
) -> None:
    """One policy's steps up to `stop`. `own` holds its state, its current terms and its index of expenses."""
    state, figures, prices = own
    terms, steps = fill(TERMS, figures), policies.steps[policy]
    (year, within), left = divmod(policies.duration[policy] + step, per_year), per_year - step % per_year
    for now in range(step, stop):
        within, left, last = within + 1, left - 1, now + 1 == steps
        clock = Clock(now, 1 / per_year, left == 0, within == per_year, steps - now - 1)
        if last:
            each_lane(_advance, lanes, (terms, clock, True, prices[0], state, work[now - step]))
        else:
            each_lane(_advance, lanes, (terms, clock, False, prices[0], state, work[now - step]))
        if len(out.states) and (left == 0 or last):
            add_state(out.states[now // per_year], first, state, lanes)
        if len(out.history):
            record(out.history[now + 1], first, state, lanes)
        if left == 0:
            prices[0], left = prices[0] * (1 + terms.expense_inflation), per_year
        if within == per_year:
            year, within = year + 1, 0
            if year < len(policies.standard):
                resolve(figures, policies.given[policy], policies.standard, year)
                terms = fill(TERMS, figures)


def project_tile(policies: Policies, begin: int, end: int, paths: Paths, first: int, out: Outputs, room: Any) -> None:
    states, figures, prices, shares, chosen, counts, work, weights, funds = room
    per_year, lanes, horizon = paths.steps_per_year, min(TILE, paths.deflator.shape[1] - first), 0
    for slot in range(end - begin):
        policy = begin + slot
        horizon = max(horizon, policies.steps[policy])
        resolve(figures[slot], policies.given[policy], policies.standard, policies.duration[policy] // per_year)
        prices[slot, 0] = 1 / per_year
        counts[slot] = 0
        for fund in range(shares.shape[1]):
            shares[slot, fund] = policies.holdings[policy, fund] * policies.kept[policy, fund]
            chosen[slot, counts[slot]] = fund
            counts[slot] += shares[slot, fund] > 0
        own = rule_start(fill(TERMS, figures[slot]))
        for lane in range(lanes):
            lives = policies.lives[policy] if first + lane < paths.scenarios else 0.0
            store(states[slot], lane, ROW, (lives, 0.0, 1.0, *own))
        if len(out.history):
            record(out.history[0], first, states[slot], lanes)

    for step in range(0, horizon, SPAN):
        copy_rows(work[0], DEFLATOR, FRAME, paths.deflator, step, SPAN + 1, first, lanes)
        for which in range(len(weights)):
            copy_rows(weights[which], 0, ROW, out.scenario_weights[which], step, SPAN + 1, first, lanes)
        loaded = in_funds = NO_MIX  # whose returns `work` holds, and which kind of own mix `funds` serves
        for slot in range(end - begin):
            policy = begin + slot
            stop, mix, state = min(step + SPAN, policies.steps[policy]), policies.mix[policy], states[slot]
            if step >= stop:
                continue
            if mix < 0:
                source = paths.level if mix == HELD else paths.growth
                for fund in range(len(funds) * (mix != in_funds)):
                    copy_rows(funds[fund], 0, ROW, source[fund], step + (mix == HELD), SPAN, first, lanes)
                own_mix = chosen[slot, : counts[slot]], shares[slot], policies.kept[policy]
                own_growth(work, stop - step, lanes, state, own_mix, mix == HELD, funds)
                in_funds = mix
            elif mix != loaded:
                copy_rows(work[0], GROWTH, FRAME, paths.growth[mix], step, SPAN, first, lanes)
            loaded = mix
            _take_steps(
                policies,
                policy,
                step,
                stop,
                per_year,
                (state, figures[slot], prices[slot]),
                work,
                first,
                lanes,
                out,
            )
            if AMOUNTS:
                ends = stop == policies.steps[policy]
                for lane in range(0, lanes * ends, WIDTH):
                    write(work, (stop - step) * FRAME + AMOUNT + lane, read(state, CARRIED + lane))
                weigh(work, stop - step + ends, lanes, policy, step, first, weights, out)
        if PAYMENTS:
            for k in range(min(SPAN, horizon - step)):
                collect(work[k], lanes, step + k, first, KINDS if ITEMISED else FEE, out.paid, out.amount)


def project_scenarios(policies: Policies, paths: Paths, out: Outputs) -> None:
    """Project policies that follow the market, in every scenario of a block."""
    size, funds = policies.holdings.shape
    slots, batches = min(size, BATCH), -(-size // BATCH)
    room = (
        aligned(slots, OWN_STATE + STATE_SIZE * ROW),
        np.zeros((slots, policies.given.shape[1])),
        np.zeros((slots, 1)),
        np.zeros((slots, funds)),
        np.zeros((slots, funds), np.intp),
        np.zeros(slots, np.intp),
        aligned(SPAN + 1, FRAME),
        aligned(len(out.scenario_weights), (SPAN + 1) * ROW),
        aligned(funds, SPAN * ROW),
    )
    for first in range(0, paths.deflator.shape[1], TILE):
        for batch in range(batches):
            project_tile(policies, size * batch // batches, size * (batch + 1) // batches, paths, first, out, room)
