"""The loops that all contracts share. `compiler` binds a copy of this module to each contract's rule.

A policy's *amount* at time t is what multiplies the probability of being alive at t:

    amount[t] = D[t] (start[t] + end[t − 1] − death[t − 1]) + D[t + 1] death[t]

where D is the deflator, and start, end and death are the step's payments per life, after lapses.
The present value is then Σ amount[t] × survival[t], whatever the mortality scenario.
"""

import math
from typing import Any

from scenarios.base.faults import InputError
from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import NO_RESERVE, Clock, Reserve
from valuation.contracts.dates import MATURES_AFTER_ANNIVERSARY, OPENS_WITH_ANNIVERSARY
from valuation.contracts.rates import CurveView, zero_rate
from valuation.kernels.arrays import HELD, Buffers, Outputs, Paths, Pricing, SegmentSums
from valuation.kernels.by_segment import add_to_segment, start_segment_sums
from valuation.kernels.due_dates import brings_anniversary, payment_due, premium_due
from valuation.kernels.kinds import PER_LIFE
from valuation.kernels.noted import FIGURES, PAID_UP, SURRENDER_VALUE
from valuation.kernels.registers import WIDTH, each_lane, fill, load, read, splat, store, write
from valuation.kernels.resolving import resolve, resolve_again, resolve_step_before
from valuation.kernels.settlement import (
    Charges,
    all_charges,
    amount,
    at_prices,
    giving_up,
    lapse_in_mass,
    pay,
    plain_charges,
    record_by_kind,
    record_per_life,
    settle,
    settle_extra_lapses,
)
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import (
    AMOUNT,
    CARRIED,
    DEFLATOR,
    FRAME,
    GROWTH,
    IN_FORCE,
    LINKED_PRICES,
    OWN_STATE,
    PRICE_INDEX,
    ROW,
    SPAN,
    TILE,
    add_state,
    collect,
    copy_noted,
    copy_prices,
    copy_rows,
    own_growth,
    record,
    weigh,
)

NO_MIX = -9

# Bound by the compiler.
rule_start: Any = None
rule_step: Any = None
rule_anniversary: Any = None  # its `on_anniversary`, or else `unchanged`
rule_surrender: Any = None  # its `on_surrender`, or else `steady_surrender_value`
TAKES_OPENING_ANNIVERSARY = True  # without `on_anniversary`, that one acts at the first step's end
NO_SURRENDER_RULE = ""  # what to tell its author
TERMS: Any = None  # NaN for each parameter that is not compiled in
SHARED: Any = None  # the same for those of every contract, which come first
KINDS = RECORDED = 0  # how many kinds of payment the rule may make, and a bit for each that is recorded
HAS_COSTS = True  # without them, only expense, expense_inflation and lapse are read
TIMES_ITS_PREMIUMS = True  # the rule reads `clock.premium_due`
READS_MORTALITY = READS_RESERVE = HAS_OUTPUTS = False
OUTPUT_KINDS: Any = None  # in which the rule's own outputs are recorded
READS_PRICES = False  # the rule or the expenses follow the price index
in_scenario: Any = None  # `on_curve` for a rule that reads rates, and else `as_it_is`
OUTSIDE_SURRENDERS = False  # see `settle`
PAYMENTS = AMOUNTS = True  # which outputs this copy fills
COUNTS_START = COUNTS_END = True  # see `Shared`
PAYS_EXTRA_LAPSES = False
BY_SEGMENT = False  # its payments by segment too
RECORDS_PER_LIFE = False  # see `record_per_life`
BY_KIND = False  # those records are the figures of `noted`
ACCOUNT_PLACE = PAID_UP_PLACE = 0  # in the state, counted from 1; 0 for a rule that has none
LAPSES_IN_MASS = False  # today
ASKS_TO_GIVE_UP = False  # either of those two
ON_SURRENDER: Any = None  # as `TERMS`; for `steady_surrender_value`, with no fee or growth per step

PRICES, NEXT_TERMS = range(2)  # what a policy carries from one span of steps to the next


def _due_and_charges(
    shared: Any, policies: Policies, policy: int, step: int, length: float, prices: float
) -> tuple[float, Charges]:
    """The share of a year's premium that is due in the step, and the step's charges."""
    if not HAS_COSTS:
        return length, plain_charges(shared, prices)
    due = premium_due(shared, policies, policy, step)
    premium_factor = 1.0 if TIMES_ITS_PREMIUMS else due * policies.shared.steps_per_year
    return due, all_charges(shared, policies, policy, step, prices, premium_factor)


def _death_rate(policies: Policies, policy: int, step: int) -> float:
    if not READS_MORTALITY:
        return math.nan
    central, cohort = policies.shared.central, policies.cohort[policy]
    if step + 1 >= central.shape[1] or not central[cohort, step]:
        return 1.0
    return float(1 - (central[cohort, step + 1] / central[cohort, step]) ** policies.shared.steps_per_year)


def _reserve(policies: Policies, policy: int, step: int) -> Reserve:
    if not READS_RESERVE or not len(policies.shared.reserves):
        return NO_RESERVE
    return Reserve(*load(policies.shared.reserves, 2 * (policies.reserves_at[policy] + step), 1, (0.0, 0.0, 0.0, 0.0)))


def _note(flows: Any, charges: Charges, last: bool, clock: Clock, before: Any, ledger: Any) -> None:
    """`before` is the rule's state at the step's start."""
    state = (0.0, *before, 0.0)
    record_by_kind(flows, charges, last, clock.premium_due, state[ACCOUNT_PLACE], ledger)
    if PAID_UP_PLACE:
        store(ledger[0], ledger[1] + PAID_UP * ledger[2], ledger[2], (state[PAID_UP_PLACE], state[PAID_UP_PLACE + 1]))


def _cost_of_giving_up(surrender_value: float, charges: Charges, ledger: Any) -> float:
    if BY_KIND:
        kept = 1 - charges.ceded * charges.is_net
        store(ledger[0], ledger[1] + SURRENDER_VALUE * ledger[2], 1, (kept * surrender_value,))
    return giving_up(surrender_value, charges, ledger)


def _record_outputs(flows: Any, in_force: float, ledger: Any) -> None:
    if HAS_OUTPUTS:
        for output in range(len(OUTPUT_KINDS)):
            pay(ledger, OUTPUT_KINDS[output], in_force, flows.outputs[output])


def _clock(policies: Policies, policy: int, step: int, ends: tuple[bool, bool], steps_left: int, due: float) -> Clock:
    """`ends` says whether the step ends a year, and whether its end is the nearest to a policy anniversary."""
    length = 1 / policies.shared.steps_per_year
    duration = policies.duration[policy]
    ends_policy_year = brings_anniversary(policies, policy, step, ends[1])
    before_maturity = ends_policy_year and (steps_left > 0 or policies.dates[policy, MATURES_AFTER_ANNIVERSARY] > 0)
    if not TAKES_OPENING_ANNIVERSARY and step == 0 and policies.dates[policy, OPENS_WITH_ANNIVERSARY]:
        ends_policy_year = before_maturity = True
    return Clock(
        step=step - max(-duration, 0),
        length=length,
        ends_year=ends[0],
        ends_policy_year=ends_policy_year,
        steps_left=steps_left,
        premium_due=due,
        age=(policies.age[policy] + step) / policies.shared.steps_per_year,
        months_in_force=(duration + step) * 12 * length,
        for_partner=policies.shared.for_partner,
        payment_due=payment_due(policies, policy, step),
        anniversary_before_maturity=before_maturity,
        term=(duration + policies.term[policy]) * length,
        death_rate=_death_rate(policies, policy, step),
        reserve=_reserve(policies, policy, step),
        in_state=0,
        months_in_state=0.0,
        curve=math.nan,
        short_rate=math.nan,
        price_index=math.nan,
        inflation=math.nan,
    )


def _opening_state(policies: Policies, policy: int, figures: Floats) -> Any:
    """`figures` are the policy's terms in its first step."""
    state = rule_start(fill(TERMS, figures))
    if TAKES_OPENING_ANNIVERSARY and policies.dates[policy, OPENS_WITH_ANNIVERSARY]:
        resolve_step_before(figures, policies, policy)
        state = rule_anniversary(fill(TERMS, figures), state)
        resolve_again(figures, policies, policy, 0)
    return state


def unchanged(terms: Any, state: Any) -> Any:
    return state


def _idle(clock: Clock, steps_later: int) -> Clock:
    """With no premium, no anniversary and no maturity."""
    years_later = steps_later * clock.length
    return Clock(
        step=clock.step + steps_later,
        length=clock.length,
        ends_year=False,
        ends_policy_year=False,
        steps_left=clock.steps_left + 2 - steps_later,
        premium_due=0.0,
        age=clock.age + years_later,
        months_in_force=clock.months_in_force + 12 * years_later,
        for_partner=clock.for_partner,
        payment_due=0.0,
        anniversary_before_maturity=False,
        term=clock.term,
        death_rate=clock.death_rate,
        reserve=clock.reserve,
        in_state=0,
        months_in_state=0.0,
        curve=clock.curve,
        short_rate=clock.short_rate,
        price_index=clock.price_index,
        inflation=clock.inflation,
    )


def steady_surrender_value(terms: Any, state: Any, clock: Clock) -> float:
    """For a rule with no `on_surrender`, whose step gives a surrender value only at its end.

    If that stands still through two steps with no premium, return or fee, then it is the value at their start too.
    """
    later_state, first = rule_step(terms, state, _idle(clock, 0), 1.0)
    _, second = rule_step(terms, later_state, _idle(clock, 1), 1.0)
    if abs(second.surrender - first.surrender) > 1e-12 * abs(first.surrender):
        raise InputError(NO_SURRENDER_RULE)
    return first.surrender


def project_once(
    policies: Policies, figures: Floats, paid: Floats, ledgers: Array, amounts: Floats, pricing: Pricing
) -> bool:
    """Project policies that ignore the market. Gives whether any of them pays on death.

    Sets amounts[policy, :, t], due at t to the living and at t + 1 for a death since t, or with a `pricing` only
    their value. Adds to paid[ledger, kind, step], in each policy's ledger. `figures` is a buffer for one policy's
    terms. It goes through runs of steps in which those stay the same.
    """
    per_year = policies.shared.steps_per_year
    times = paid.shape[2] + 1
    is_priced = len(pricing.values) > 0
    pays_on_death = False
    length = 1 / per_year
    state = rule_start(fill(TERMS, figures))
    for policy in range(len(policies.lives)):
        steps = policies.steps[policy]
        term = policies.term[policy]
        duration = policies.duration[policy]
        entry = max(-duration, 0)
        row = (pricing.rows[policy] if is_priced else policy) * 2 * times
        value = 0.0
        opening = ledgers[policy] * paid.shape[1] * paid.shape[2]
        in_force = policies.lives[policy]
        prices = length
        end = 0.0
        first = 0
        left_in_year = per_year  # these two count steps
        in_policy_year = max(duration, 0) % per_year
        while first < steps:
            stop = min(resolve(figures, policies, policy, first), steps)
            terms = fill(TERMS, figures)
            shared = fill(SHARED, figures)
            if first == entry:
                state = _opening_state(policies, policy, figures)
            for step in range(first, stop):
                left_in_year -= 1
                carried = end
                start = death = 0.0
                if first >= entry:
                    in_policy_year += 1
                    last = step + 1 == steps
                    due, charges = _due_and_charges(shared, policies, policy, step, length, prices)
                    ends = (left_in_year == 0, in_policy_year == per_year)
                    clock = _clock(policies, policy, step, ends, term - step - 1, due)
                    ledger = (paid, opening + step, paid.shape[2], RECORDED)
                    at_once = 0.0
                    if ASKS_TO_GIVE_UP and shared.mass_lapse > 0:
                        surrender_value = rule_surrender(fill(ON_SURRENDER, figures), state, clock)
                        at_once = _cost_of_giving_up(surrender_value, charges, ledger)
                    elif BY_KIND:
                        _cost_of_giving_up(0.0, charges, ledger)
                    if LAPSES_IN_MASS:
                        at_once, in_force = lapse_in_mass(at_once, shared.mass_lapse * (step == 0), in_force, ledger)
                        carried += at_once * COUNTS_START
                    before = state
                    state, flows = rule_step(terms, before, clock, 1.0)
                    if BY_KIND:
                        _note(flows, charges, last, clock, before, ledger)
                    elif RECORDS_PER_LIFE:
                        record_per_life(flows, charges, last, shared, at_once, ledger)
                    elif PAYS_EXTRA_LAPSES:
                        end, in_force = settle_extra_lapses(flows, charges, clock.ends_year, last, in_force, ledger)
                    else:
                        _record_outputs(flows, in_force, ledger)
                        start, death, end, in_force = settle(flows, charges, last, in_force, ledger, OUTSIDE_SURRENDERS)
                        start, death, end = start * COUNTS_START, death * COUNTS_END, end * COUNTS_END
                if is_priced:
                    if_alive, on_death = load(pricing.prices, row + step, times, (0.0, 0.0))
                    value += (carried + start) * if_alive + death * on_death
                elif not BY_KIND:
                    store(amounts, row + step, times, (carried + start, death))
                pays_on_death |= death != 0
                if left_in_year == 0:
                    prices = prices * (1 + shared.expense_inflation)
                    left_in_year = per_year
                if in_policy_year == per_year:
                    in_policy_year = 0
            first = stop
        if is_priced:
            pricing.values[policy] = value + end * load(pricing.prices, row + steps, 1, (0.0,))[0]
            continue
        for time in range(times if BY_KIND else steps, times):
            store(amounts, row + time, times, (end, 0.0))
            end = 0.0
    return pays_on_death


def _in_market(clock: Clock, curve: Any, short_rate: float, price_index: float, inflation: float) -> Clock:
    """numba's named tuples have no `_replace`. These four are a clock's last fields."""
    market = (curve, short_rate, price_index, inflation)
    return Clock(*clock[:-4], *market)


def on_curve(clock: Clock, view: CurveView, lane: int) -> Clock:
    """From the view of a tile's first scenario."""
    own = CurveView(view.curves, view.time, view.scenario + lane, view.central, view.cohort, view.steps_per_year)
    on_own_curve = _in_market(clock, own, math.nan, clock.price_index, clock.inflation)
    return _in_market(clock, own, zero_rate(on_own_curve, 0.0, True), clock.price_index, clock.inflation)


def as_it_is(clock: Clock, view: CurveView, lane: int) -> Clock:
    return clock


def _advance(
    lane: int, given: Any, plain: Clock, view: CurveView, last: bool, charges: Charges, state: Floats, work: Floats
) -> None:
    """One step of one policy in one scenario. `given` holds the terms: its own, the shared and those `ON_SURRENDER`."""
    terms, shared, on_surrender = given
    growth = load(work, GROWTH + lane, 1, (0.0,))[0]
    clock: Clock = in_scenario(plain, view, lane)
    if READS_PRICES:
        opening, closing = load(work, PRICE_INDEX + lane, FRAME, (0.0, 0.0))
        clock = _in_market(clock, clock.curve, clock.short_rate, opening, closing / opening)
        charges = at_prices(charges, load(work, LINKED_PRICES + lane, 1, (0.0,))[0])
    before = load(state, OWN_STATE + lane, ROW, rule_start(terms))
    ledger = (work, lane, ROW, RECORDED if PAYMENTS else 0)
    own, flows = rule_step(terms, before, clock, growth)
    (in_force,) = load(state, IN_FORCE + lane, 1, (0.0,))
    at_once = 0.0
    store(state, OWN_STATE + lane, ROW, own)
    if ASKS_TO_GIVE_UP and shared.mass_lapse > 0:
        at_once = _cost_of_giving_up(rule_surrender(on_surrender, before, clock), charges, ledger)
    elif BY_KIND:
        _cost_of_giving_up(0.0, charges, ledger)
    if BY_KIND:
        _note(flows, charges, last, clock, before, ledger)
        return
    if RECORDS_PER_LIFE:
        record_per_life(flows, charges, last, shared, at_once, ledger)
        return
    if LAPSES_IN_MASS:
        at_once, in_force = lapse_in_mass(at_once, shared.mass_lapse * (view.time == 1), in_force, ledger)
    _record_outputs(flows, in_force, ledger)
    start, death, end, in_force = settle(flows, charges, last, in_force, ledger, OUTSIDE_SURRENDERS)
    if LAPSES_IN_MASS:
        start += at_once
    store(state, IN_FORCE + lane, 1, (in_force,))
    if AMOUNTS:
        (carried,) = load(state, CARRIED + lane, 1, (0.0,))
        now, then = load(work, DEFLATOR + lane, FRAME, (0.0, 0.0))
        store(work, AMOUNT + lane, 1, (amount(now, start, then, death, carried),))
        store(state, CARRIED + lane, 1, (then * (end - death),))


def _take_steps(
    policies: Policies, policy: int, step: int, stop: int, own: Any, work: Floats, tile: Any, out: Outputs
) -> None:
    """One policy's steps up to `stop`. `own` holds its state, its current terms, and its PRICES and NEXT_TERMS.

    `tile` holds the later curves, the tile's first scenario and its lanes.
    """
    state, figures, running = own
    curves, first, lanes = tile
    terms = fill(TERMS, figures)
    shared = fill(SHARED, figures)
    on_surrender = fill(ON_SURRENDER, figures)
    steps = policies.steps[policy]
    term = policies.term[policy]
    duration = policies.duration[policy]
    per_year = policies.shared.steps_per_year
    entry = max(-duration, 0)
    length = 1 / per_year
    in_policy_year = (duration + step) % per_year
    left_in_year = per_year - step % per_year
    for now in range(step, stop):
        if now == running[NEXT_TERMS]:
            running[NEXT_TERMS] = resolve_again(figures, policies, policy, now)
            terms = fill(TERMS, figures)
            shared = fill(SHARED, figures)
            on_surrender = fill(ON_SURRENDER, figures)
        in_policy_year += 1
        left_in_year -= 1
        ends = (left_in_year == 0, in_policy_year == per_year)
        last = now + 1 == steps
        row = work[now - step]
        due, charges = _due_and_charges(shared, policies, policy, now, length, running[PRICES])
        view = CurveView(
            curves,
            now + 1,
            first + policies.first_market[policy],
            policies.shared.central,
            policies.cohort[policy],
            per_year,
        )
        if now < entry:
            for lane in range(0, lanes, WIDTH):
                write(row, AMOUNT + lane, splat(0.0))
        elif last:
            clock = _clock(policies, policy, now, ends, term - now - 1, due)
            each_lane(_advance, lanes, ((terms, shared, on_surrender), clock, view, True, charges, state, row))
        else:  # with max, the compiler can drop what a rule does only in its last step
            clock = _clock(policies, policy, now, ends, max(term - now - 1, 1), due)
            each_lane(_advance, lanes, ((terms, shared, on_surrender), clock, view, False, charges, state, row))
        if RECORDS_PER_LIFE:
            size = FIGURES if BY_KIND else PER_LIFE
            copy_noted(out.trace, policy, now * size, row, size * (now >= entry), first, lanes)
        if len(out.states) and (left_in_year == 0 or last):
            own_years = policy * (len(out.states) // len(policies.lives)) if RECORDS_PER_LIFE else 0
            add_state(out.states[own_years + now // per_year], first, state, lanes)
        if len(out.history):
            record(out.history[now + 1], first, state, lanes)
        if left_in_year == 0:
            running[PRICES] = running[PRICES] * (1 + shared.expense_inflation)
            left_in_year = per_year
        if in_policy_year == per_year:
            in_policy_year = 0


def _start_batch(
    policies: Policies, begin: int, end: int, paths: Paths, first: int, lanes: int, buffers: Buffers
) -> int:
    """Gives each policy a slot, with its terms and state at entry. Gives the steps of the longest."""
    horizon = 0
    for slot in range(end - begin):
        policy = begin + slot
        horizon = max(horizon, policies.steps[policy])
        entry = max(-policies.duration[policy], 0)
        change = resolve_again(buffers.figures[slot], policies, policy, entry)
        buffers.running[slot, PRICES] = 1 / paths.steps_per_year
        buffers.running[slot, NEXT_TERMS] = 0 if entry else change
        buffers.counts[slot] = 0
        for fund in range(buffers.shares.shape[1]):
            buffers.shares[slot, fund] = policies.holdings[policy, fund] * policies.kept[policy, fund]
            buffers.chosen[slot, buffers.counts[slot]] = fund
            buffers.counts[slot] += buffers.shares[slot, fund] > 0
        own = _opening_state(policies, policy, buffers.figures[slot])
        for lane in range(lanes):
            lives = policies.lives[policy] if first + lane < paths.scenarios else 0.0
            store(buffers.states[slot], lane, ROW, (lives, 0.0, 1.0, *own))
    return horizon


def _add_last_segment(by_segment: SegmentSums, begin: int, policy: int, end: int, work: Floats, tile: Any) -> None:
    """Once the policies of a segment have all been paid."""
    if policy > begin and (policy == end or by_segment.segments[policy] != by_segment.segments[policy - 1]):
        add_to_segment(by_segment, work, by_segment.segments[policy - 1], *tile)


def project_scenarios(policies: Policies, paths: Paths, out: Outputs, buffers: Buffers) -> None:
    """Project policies that follow the market: a batch of them in a tile of scenarios, a span of steps at a time.

    It is one function, since numba makes machine code again for all that each function calls.
    """
    scenarios = -(-paths.scenarios // WIDTH) * WIDTH
    work = buffers.work
    tiles = -(-scenarios // TILE)
    batches = len(buffers.edges) - 1
    for turn in range(tiles * batches):
        first = turn // batches * TILE
        batch = turn % batches
        lanes = min(TILE, scenarios - first)
        begin = buffers.edges[batch]
        end = buffers.edges[batch + 1]
        market = first + policies.first_market[begin]  # the tile's place in the paths, as `first` is in the outputs
        horizon = _start_batch(policies, begin, end, paths, first, lanes, buffers)
        if len(out.history):
            record(out.history[0], first, buffers.states[0], lanes)
        for step in range(0, horizon, SPAN):
            copy_rows(work[0], DEFLATOR, FRAME, paths.deflator, step, SPAN + 1, market, lanes)
            if READS_PRICES:
                copy_prices(work[0], paths, step, market, lanes)
            for which in range(len(buffers.weights)):
                copy_rows(buffers.weights[which], 0, ROW, out.scenario_weights[which], step, SPAN + 1, first, lanes)
            if BY_SEGMENT:
                start_segment_sums(out.by_segment)
            loaded = in_funds = NO_MIX  # whose returns `work` holds, and which kind of own mix `buffers.funds` serves
            for slot in range(end - begin):
                policy = begin + slot
                state = buffers.states[slot]
                stop = min(step + SPAN, policies.steps[policy])
                mix = policies.mix[policy]
                if BY_SEGMENT:
                    _add_last_segment(
                        out.by_segment, begin, policy, end, work, (step, min(SPAN, horizon - step), first, lanes)
                    )
                if step >= stop:
                    continue
                if mix < 0:
                    source = paths.level if mix == HELD else paths.growth
                    for fund in range(len(buffers.funds) * (mix != in_funds)):
                        copy_rows(buffers.funds[fund], 0, ROW, source[fund], step + (mix == HELD), SPAN, market, lanes)
                    own_mix = buffers.chosen[slot, : buffers.counts[slot]], buffers.shares[slot], policies.kept[policy]
                    own_growth(work, stop - step, lanes, state, own_mix, mix == HELD, buffers.funds)
                    in_funds = mix
                elif mix != loaded:
                    copy_rows(work[0], GROWTH, FRAME, paths.growth[mix], step, SPAN, market, lanes)
                loaded = mix
                own = (state, buffers.figures[slot], buffers.running[slot])
                _take_steps(policies, policy, step, stop, own, work, (paths.curves, first, lanes), out)
                if AMOUNTS:
                    has_ended = stop == policies.steps[policy]
                    for lane in range(0, lanes * has_ended, WIDTH):
                        write(work, (stop - step) * FRAME + AMOUNT + lane, read(state, CARRIED + lane))
                    weigh(work, stop - step + has_ended, lanes, policy, step, first, buffers.weights, out)
            if BY_SEGMENT:
                _add_last_segment(
                    out.by_segment, begin, end, end, work, (step, min(SPAN, horizon - step), first, lanes)
                )
            for k in range(min(SPAN, horizon - step) if PAYMENTS else 0):
                collect(work[k], lanes, step + k, first, KINDS, out.paid, out.amount)
