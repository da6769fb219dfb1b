"""The loop over policies with states. `compiler` binds a copy of it to each contract's rule, with `loops`."""

from typing import Any

from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Clock
from valuation.kernels.arrays import Pricing
from valuation.kernels.loops import (
    HAS_OUTPUTS,
    OUTPUT_KINDS,
    RECORDS_PER_LIFE,
    SHARED,
    TERMS,
    _clock,
    _due_and_charges,
    _opening_state,
    rule_start,
    rule_step,
)
from valuation.kernels.registers import fill, load, store
from valuation.kernels.resolving import resolve_again, time_keys
from valuation.kernels.settlement import expense_level
from valuation.kernels.states.backward import (
    add_at_risk,
    add_year,
    keep_lives,
    note_lives,
    note_values,
    step_back,
    wait,
)
from valuation.kernels.states.forward import Basis, Factors, Shares, by_lives, cells_of, lapse_in_mass, note, take_step
from valuation.kernels.states.layout import ALIVE, SURVIVAL
from valuation.kernels.states.sheet import (
    FIRST_OUTPUT,
    Work,
    at_slot,
    finish_state,
    mark_changes,
    tabulate,
    write_flows,
)
from valuation.kernels.terms import Policies

IS_TABULATED = False  # bound by the compiler: the run file fills the sheet, and the rule gives the factors on it
EVERY_KIND = -1  # as a ledger's bits
FEWEST_ALIVE = 1e-290


def _ask_rule(work: Work, policies: Policies, policy: int, step: int, own: Any, clock: Clock) -> Any:
    """Fills the sheet, and gives the rule's next figures."""
    layout = policies.shared.states
    keys = time_keys(policies, policy, step)
    later = own
    for state in range(len(layout.slots)):
        first = layout.first_cells[state]
        for slot in range(layout.slots[state]):
            at_slot(work.figures, policies, policy, keys, slot)
            in_state = (state, float(slot // layout.slots_in_month))
            after, paid = rule_step(fill(TERMS, work.figures), own, Clock(*clock[:-6], *in_state, *clock[-4:]), 1.0)
            lapse = fill(SHARED, work.figures).lapse
            write_flows(work.sheet, layout, state, first + slot, paid, lapse, policies.shared.steps_per_year)
            if first + slot == 0:
                later = after
        finish_state(work.sheet, work.varies[state], work.has_move[state], first, layout.slots[state])
        work.is_refilled[state] = True
    return later


def _resolve(work: Work, policies: Policies, policy: int, step: int) -> int:
    change = resolve_again(work.figures, policies, policy, step)
    if IS_TABULATED:
        mark_changes(work, policies, policy, step)
    return change


def _prepare(work: Work, policies: Policies, policy: int, step: int, own: Any, prices: float) -> Any:
    """Fills the sheet for a step. Gives the rule's next figures, and the step's factors and charges."""
    per_year = policies.shared.steps_per_year
    shared = fill(SHARED, work.figures)
    due, charges = _due_and_charges(shared, policies, policy, step, 1 / per_year, prices)
    ends = ((step + 1) % per_year == 0, (policies.duration[policy] + step + 1) % per_year == 0)
    clock = _clock(policies, policy, step, ends, policies.term[policy] - step - 1, due)
    if IS_TABULATED:
        tabulate(work, policies, policy, step)
        later, on = rule_step(fill(TERMS, work.figures), own, clock, 1.0)
        premium, death, arrears, surrender, maturity = on.premium, on.death, on.arrears, on.surrender, on.maturity
        expense = expense_level(shared, policies, policy, step, prices)
    else:
        later = _ask_rule(work, policies, policy, step, own, clock)
        premium, death, arrears, surrender, maturity = charges.premium_factor, 1.0, 1.0, 1.0, 1.0
        expense = charges.expense_factor
    benefits, premiums, expenses, others = policies.shared.states.counted
    factors = Factors(
        premium=premiums * premium,
        commission=premiums,
        expense=expenses * expense,
        advance=benefits,
        death=benefits * death,
        arrears=benefits * arrears,
        surrender=benefits * surrender,
        maturity=benefits * maturity,
        expense_of_life=expenses * (charges.expense - charges.initial_expense),
        claim_expense=expenses * charges.claim_expense,
        nil_claim_expense=expenses * charges.nil_claim_expense,
        others=others,
    )
    return later, factors, charges


def _basis(policies: Policies, policy: int, step: int) -> tuple[float, Basis]:
    """With the chance of being alive at the step's start."""
    table = policies.shared.states.basis
    at = (policies.cohort[policy] * table.shape[1] + step) * table.shape[2]
    return load(table, at + ALIVE, 1, (0.0,))[0], Basis(*load(table, at + SURVIVAL, 1, (0.0, 0.0, 0.0, 0.0)))


def _for_each_life(alive: float, is_after_death: bool, has_died: bool) -> tuple[float, float]:
    """The factors on living states and on the others, in the leg that is projected.

    While the basis has no deaths, what a state's own deaths bring is paid in the leg of the living.
    """
    if has_died:
        return 0.0, 1.0 if is_after_death else 0.0
    if is_after_death:
        return 0.0, 1 / (1 - alive) if alive < 1 else 0.0
    return 1 / alive if alive > FEWEST_ALIVE else 0.0, 1.0 if alive == 1 else 0.0


def _enter(work: Work, policies: Policies, policy: int) -> tuple[int, int]:
    """Puts its lives in their cell. Gives the state and that cell."""
    layout = policies.shared.states
    state = int(work.figures[layout.state_place])
    slot = min(max(work.figures[layout.months_place], 0.0) * layout.slots_in_month + 1e-9, layout.slots[state] - 1)
    cell = layout.first_cells[state] + int(slot)
    work.lives[:] = 0.0
    work.lives[0, 0, cell] = work.lives[0, 1, cell] = policies.lives[policy]
    return state, cell


def _note_outputs(work: Work, policies: Policies, side: int, ledger: Any, of_living: float, of_dead: float) -> None:
    if HAS_OUTPUTS:
        layout = policies.shared.states
        for state in range(len(layout.slots)):
            cells = cells_of(work, layout, state, side)
            share = layout.counted.others * (of_dead if layout.follows_death[state] else of_living)
            for output in range(len(OUTPUT_KINDS)):
                note(ledger, OUTPUT_KINDS[output], share * by_lives(work, cells, FIRST_OUTPUT + output))


def _in_force(work: Work, policies: Policies, side: int, of_living: float, of_dead: float) -> float:
    layout = policies.shared.states
    found = 0.0
    for state in range(len(layout.slots)):
        found += cells_of(work, layout, state, side).lives * (of_dead if layout.follows_death[state] else of_living)
    return found


def _run_off(work: Work, policies: Policies, policy: int, own: Any, today: tuple[int, int], run_off: Any) -> None:
    """Once the policy has been projected. Until new business enters, its values stand still, but for inflation."""
    shared, steps = policies.shared, policies.steps[policy]
    per_year = shared.steps_per_year
    entry = max(-policies.duration[policy], 0)
    work.is_stale[:] = True
    for step in range(steps - 1 if run_off.recursions else -1, entry - 1, -1):
        _resolve(work, policies, policy, step)
        terms = fill(SHARED, work.figures)
        prices = run_off.running[step, 0]
        own = load(run_off.running, step * run_off.running.shape[1] + 1, 1, own)
        _, factors, charges = _prepare(work, policies, policy, step, own, prices)
        given = work, shared.states, factors
        now, then = run_off.prices[step] * shared.counts_start, run_off.prices[step + 1] * shared.counts_end
        faster = 1 + run_off.shocks.expense_inflation / (1 + terms.expense_inflation)
        when = now, then, step + 1 == steps
        basis = _basis(policies, policy, step)[1]
        step_back(run_off, given, charges, basis, when, faster if (step + 1) % per_year == 0 else 1.0, per_year)
        note_values(run_off, given, charges, policy, step, run_off.prices[step] * shared.counts_end)
        if step == 0:
            add_at_risk(run_off, given, charges, policy, today, run_off.prices[0] * shared.counts_end)
        if step % per_year == 0:
            mass = terms.mass_lapse, run_off.prices[step] * shared.counts_end
            add_year(run_off, given, charges, policy, step // per_year, mass)
        if step == entry:
            for year in range((entry - 1) // per_year, -1, -1):
                wait(run_off, year, today[1], policies.lives[policy], faster if (year + 1) * per_year <= entry else 1.0)
                add_year(run_off, given, charges, policy, year, (0.0, 0.0))


def project_states(
    policies: Policies,
    work: Work,
    paid: Floats,
    ledgers: Array,
    amounts: Floats,
    pricing: Pricing,
    in_force: Floats,
    run_off: Any,
) -> tuple[bool, float]:
    """As `project_once`. It sets any in_force[policy, time] too, for each life of the leg.

    Gives whether some policy pays on death, and the largest share of a policy that `take_step` counts as revived.
    """
    shared = policies.shared
    layout, per_year = shared.states, shared.steps_per_year
    times = paid.shape[2] + 1
    is_priced = len(pricing.values) > 0
    pays_on_death = False
    most_revived = 0.0
    own = rule_start(fill(TERMS, work.figures))
    for policy in range(len(policies.lives)):
        steps = policies.steps[policy]
        entry = max(-policies.duration[policy], 0)
        row = (pricing.rows[policy] if is_priced else policy) * 2 * times
        opening = ledgers[policy] * paid.shape[1] * paid.shape[2]
        prices = 1 / per_year
        value = end = revived = 0.0
        change = state = cell = 0
        work.is_stale[:] = True
        for step in range(steps):
            if step == change:
                change = _resolve(work, policies, policy, step)
            if step == entry:
                own = _opening_state(policies, policy, work.figures)
                change = _resolve(work, policies, policy, step)
                state, cell = _enter(work, policies, policy)
            carried = end
            start = death = 0.0
            if step >= entry:
                side = (step - entry) & 1
                if RECORDS_PER_LIFE:
                    store(run_off.running, step * run_off.running.shape[1], 1, (prices, *own))
                    note_lives(run_off, policy, step, work.lives[side])
                    if step % per_year == 0:
                        keep_lives(run_off, step // per_year, work.lives[side])
                own, factors, charges = _prepare(work, policies, policy, step, own, prices)
                ledger = (paid, opening + step, paid.shape[2], EVERY_KIND)
                given = work, layout, factors, charges, ledger
                alive, basis = _basis(policies, policy, step)
                leg = shared.for_partner, layout.follows_death[state]
                living_now, dead_now = _for_each_life(alive, *leg)
                living_then, dead_then = _for_each_life(alive * basis.survival, *leg)
                at_start, at_end = 1.0 * shared.counts_start, 1.0 * shared.counts_end
                if step == 0 and layout.lapses_in_mass:
                    leaving = fill(SHARED, work.figures).mass_lapse
                    carried += lapse_in_mass(given, state, cell, leaving, (living_now + dead_now * leg[1]) * at_start)
                if len(in_force):
                    in_force[policy, step] = _in_force(work, policies, side, living_now, dead_now * leg[0])
                _note_outputs(work, policies, side, ledger, living_now * at_start, dead_now * at_start)
                of_living = Shares(living_now * at_start, living_now * at_end, living_then * at_end)
                of_dead = Shares(dead_now * at_start, 0.0, dead_then * at_end)
                start, death, end, more = take_step(given, side, step + 1 == steps, basis, of_living, of_dead)
                revived += more
            if is_priced:
                if_alive, on_death = load(pricing.prices, row + step, times, (0.0, 0.0))
                value += (carried + start) * if_alive + death * on_death
            else:
                store(amounts, row + step, times, (carried + start, death))
            pays_on_death |= death != 0
            if (step + 1) % per_year == 0:
                prices *= 1 + fill(SHARED, work.figures).expense_inflation
        if revived:
            most_revived = max(most_revived, revived / policies.lives[policy])
        if RECORDS_PER_LIFE:
            _run_off(work, policies, policy, own, (state, cell), run_off)
        if is_priced:
            pricing.values[policy] = value + end * load(pricing.prices, row + steps, 1, (0.0,))[0]
            continue
        for time in range(steps, times):
            store(amounts, row + time, times, (end, 0.0))
            end = 0.0
    return pays_on_death, most_revived
