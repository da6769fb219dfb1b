"""The loops that all contracts share. `compiler` binds a copy of this module to each contract's rule.

A policy's *amount* at time t is what multiplies the probability of being alive at t:

    amount[t] = D[t] (start[t] + end[t − 1] − death[t − 1]) + D[t + 1] death[t]

where D is the deflator, and start, end and death are the step's payments per life, after lapses.
The present value is then Σ amount[t] × survival[t], whatever the mortality scenario.
"""

from typing import Any

import numpy as np

from scenarios.base.settings import Floats
from valuation.contracts.contract import Clock
from valuation.projection.arrays import HELD, Outputs, Paths
from valuation.projection.registers import WIDTH, each_lane, fill, load, read, splat, store, write
from valuation.projection.settlement import Charges, _charges, _premium_due, _settle
from valuation.projection.terms import Policies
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
    resolve_again,
    weigh,
)

NO_MIX = -9

# Bound by the compiler.
rule_start: Any = None
rule_step: Any = None
TERMS: Any = None  # NaN for each parameter that is not compiled in
SHARED: Any = None  # the same for those of every contract, which come first
STATE_SIZE = 0
KINDS = 0  # of payment, that the rule may make
PAYMENTS = AMOUNTS = True  # which outputs this copy fills

PRICES, NEXT_TERMS = range(2)  # what a policy carries from one span of steps to the next


def _project_policy(policies: Policies, policy: int, figures: Floats, paid: Floats, amounts: Floats) -> bool:
    """It goes through spells of steps in which the policy's terms stay the same."""
    per_year, times = policies.shared.steps_per_year, amounts.shape[2]
    steps, term, duration = policies.steps[policy], policies.term[policy], policies.duration[policy]
    length, entry, row = 1 / per_year, max(-duration, 0), policy * 2 * times
    state, in_force, prices = rule_start(fill(TERMS, figures)), policies.lives[policy], length
    first, left, within, end, pays_on_death = 0, per_year, max(duration, 0) % per_year, 0.0, False
    while first < steps:
        stop = min(resolve(figures, policies, policy, first), steps)
        terms, shared = fill(TERMS, figures), fill(SHARED, figures)
        if first == entry:
            state = rule_start(terms)
        for step in range(first, stop):
            left, carried = left - 1, end
            start = death = 0.0
            if first >= entry:
                within, due = within + 1, _premium_due(shared, duration + step, length)
                clock = Clock(step - entry, length, left == 0, within == per_year, term - step - 1, due)
                state, flows = rule_step(terms, state, clock, 1.0)
                charges = _charges(shared, policies, policy, duration + step, prices, due)
                ledger = paid, step * paid.shape[1], 1, True
                start, death, end, in_force = _settle(flows, charges, step + 1 == steps, in_force, ledger)
            store(amounts, row + step, times, (carried + start, death))
            pays_on_death |= death != 0
            if left == 0:
                prices, left = prices * (1 + shared.expense_inflation), per_year
            if within == per_year:
                within = 0
        first = stop
    for time in range(steps, times):
        store(amounts, row + time, times, (end, 0.0))
        end = 0.0
    return pays_on_death


def project_each(policies: Policies, figures: Floats, paid: Floats, amounts: Floats) -> bool:
    pays_on_death = False
    for policy in range(len(policies.lives)):
        pays_on_death |= _project_policy(policies, policy, figures, paid, amounts)
    return pays_on_death


def project_once(policies: Policies, paid: Floats, amounts: Floats) -> bool:
    """Project policies that ignore the market. Gives whether any of them pays on death.

    Sets amounts[policy, :, t], due at t to the living and at t + 1 for a death since t. Adds to paid[step, kind].
    """
    return project_each(policies, np.ones(policies.given.shape[1]), paid, amounts)


def _advance(lane: int, terms: Any, clock: Clock, last: bool, charges: Charges, state: Floats, work: Floats) -> None:
    """One step of one policy in one scenario."""
    growth = load(work, GROWTH + lane, 1, (0.0,))[0]
    own, flows = rule_step(terms, load(state, OWN_STATE + lane, ROW, rule_start(terms)), clock, growth)
    (in_force,) = load(state, IN_FORCE + lane, 1, (0.0,))
    store(state, OWN_STATE + lane, ROW, own)
    start, death, end, in_force = _settle(flows, charges, last, in_force, (work, lane, ROW, PAYMENTS))
    store(state, IN_FORCE + lane, 1, (in_force,))
    if AMOUNTS:
        (carried,) = load(state, CARRIED + lane, 1, (0.0,))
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
    """One policy's steps up to `stop`. `own` holds its state, its current terms, and its PRICES and NEXT_TERMS."""
    state, figures, running = own
    terms, shared = fill(TERMS, figures), fill(SHARED, figures)
    steps, term, duration = policies.steps[policy], policies.term[policy], policies.duration[policy]
    length, entry = 1 / per_year, max(-duration, 0)
    within, left = (duration + step) % per_year, per_year - step % per_year
    for now in range(step, stop):
        if now == running[NEXT_TERMS]:
            running[NEXT_TERMS] = resolve_again(figures, policies, policy, now)
            terms, shared = fill(TERMS, figures), fill(SHARED, figures)
        within, left, last, row = within + 1, left - 1, now + 1 == steps, work[now - step]
        due = _premium_due(shared, duration + now, length)
        charges = _charges(shared, policies, policy, duration + now, running[PRICES], due)
        if now < entry:
            for lane in range(0, lanes, WIDTH):
                write(row, AMOUNT + lane, splat(0.0))
        elif last:
            clock = Clock(now - entry, length, left == 0, within == per_year, term - now - 1, due)
            each_lane(_advance, lanes, (terms, clock, True, charges, state, row))
        else:  # with max, the compiler can drop what a rule does only in its last step
            clock = Clock(now - entry, length, left == 0, within == per_year, max(term - now - 1, 1), due)
            each_lane(_advance, lanes, (terms, clock, False, charges, state, row))
        if len(out.states) and (left == 0 or last):
            add_state(out.states[now // per_year], first, state, lanes)
        if len(out.history):
            record(out.history[now + 1], first, state, lanes)
        if left == 0:
            running[PRICES], left = running[PRICES] * (1 + shared.expense_inflation), per_year
        if within == per_year:
            within = 0


def project_tile(policies: Policies, begin: int, end: int, paths: Paths, first: int, out: Outputs, room: Any) -> None:
    states, figures, running, shares, chosen, counts, work, weights, funds = room
    per_year, lanes, horizon = paths.steps_per_year, min(TILE, paths.deflator.shape[1] - first), 0
    for slot in range(end - begin):
        policy = begin + slot
        horizon = max(horizon, policies.steps[policy])
        entry = max(-policies.duration[policy], 0)
        change = resolve_again(figures[slot], policies, policy, entry)
        running[slot, PRICES], running[slot, NEXT_TERMS] = 1 / per_year, 0 if entry else change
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
                (state, figures[slot], running[slot]),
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
                collect(work[k], lanes, step + k, first, KINDS, out.paid, out.amount)


def project_scenarios(policies: Policies, paths: Paths, out: Outputs) -> None:
    """Project policies that follow the market, in every scenario of a block."""
    size, funds = policies.holdings.shape
    slots, batches = min(size, BATCH), -(-size // BATCH)
    room = (
        aligned(slots, OWN_STATE + STATE_SIZE * ROW),
        np.zeros((slots, policies.given.shape[1])),
        np.zeros((slots, 2)),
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
