"""What each life shock would cost if it struck at the start of each year, for lives in states.

It is the recursion of `run_off`, for every cell. A cell's value is so much for each life, plus so much for each unit
of their level.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from scenarios.base.settings import Floats
from valuation.kernels.settlement import Charges
from valuation.kernels.states.forward import Basis, Factors, giving_up, sum_at_risk, survival_on_basis
from valuation.kernels.states.layout import Layout
from valuation.kernels.states.sheet import (
    ADVANCE,
    ARREARS,
    CHANCE,
    COMMISSION,
    DEATH,
    DEATH_CLAIMS,
    DEATH_SCALE,
    ENTRY_CLAIMS,
    EXPENSE,
    FIRST_MOVE,
    FIXED_LEVEL,
    KEEPING_LEVEL,
    LAPSE,
    LAPSE_FACTOR,
    LEVEL_GROWTH,
    MATURITY,
    MOVING,
    OF_A_MOVE,
    OWN_SURVIVAL,
    PAID_ON_ENTRY,
    PREMIUM,
    SURRENDER,
    Work,
)
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import INNER

# The recursions. The last three value only expenses, the same with more inflation, and commission.
AS_IT_IS, MORE_DEATHS, FEWER_DEATHS, CATASTROPHE, MORE_LAPSES, FEWER_LAPSES, MORE_CLAIMS, FIRST_YEARS_CLAIMS = range(8)
EXPENSES, INFLATED, COMMISSIONS, RECURSIONS = range(8, 12)
LIVES, LEVELS, GIVEN_UP = 0, 1, 2
Sheeted = tuple[Work, Layout, Factors]  # a step whose sheet is filled

_called = register_jitable(**INNER)
_inlined = register_jitable(**INNER, forceinline=True)


class Shocks(NamedTuple):
    """As `LifeShocks` names them."""

    mortality: float
    longevity: float
    catastrophe: float
    lapse_up: float
    lapse_down: float
    lapse_down_limit: float
    expense: float
    expense_inflation: float
    expenses_left_behind: float
    disability: float
    disability_in_first_year: float
    recovery: float
    is_health: bool


class RunOff(NamedTuple):
    shocks: Shocks
    prices: Floats  # by time
    losses: Floats  # [policy, one of `FIGURES` and then disability, year]
    at_risk: Floats  # [policy, on death or by the state that is entered]: what that would cost today
    running: Floats  # [step, the level of expenses and then the rule's figures]
    in_force: Floats  # [year, lives or levels, cell]
    values: Floats  # [recursion, for each life or unit of level, cell], at today's prices
    entered: Floats  # [for each life or unit of level, state]: one recursion's value of its first slot, a step later
    survival: Floats  # [each of the first four recursions, cell]
    lapse: Floats  # [as it is, raised or lowered, cell]
    moves: Floats  # [as it is, shocked, or shocked in the first year, state to move to, cell]: factors on the chance
    recursions: int = RECURSIONS  # the first so many
    # For reserves, by [policy, step, …, cell], if they have any policies.
    lives_by_step: Floats = np.zeros((0, 0, 2, 0))  # as `in_force`
    values_by_step: Floats = np.zeros((0, 0, 3, 0))  # the first of `values`, and what a unit of level surrenders for

    @classmethod
    def of(cls, policies: Policies, shocks: Shocks, prices: Floats, figures: int, running: int) -> "RunOff":
        layout = policies.shared.states
        states, cells, steps = len(layout.slots), layout.first_cells[-1], int(policies.steps.max())
        years = -(-steps // policies.shared.steps_per_year)
        return cls(
            shocks,
            prices,
            losses=np.zeros((len(policies.lives), figures, years)),
            at_risk=np.zeros((len(policies.lives), 1 + states)),
            running=np.zeros((steps, 1 + running)),
            in_force=np.zeros((years, 2, cells)),
            values=np.zeros((RECURSIONS, 2, cells)),
            entered=np.zeros((2, states)),
            survival=np.full((4, cells), np.nan),
            lapse=np.zeros((3, cells)),
            moves=np.ones((3, states, cells)),
        )


class Worth(NamedTuple):
    """Of the sheet's amounts to one recursion, before discounting."""

    premium: float
    commission: float
    expense: float
    of_life: float
    claim: float
    nil_claim: float
    clawback: float
    benefits: float  # the share that is kept
    risk_premium: float
    recovered: float  # of the sum at risk


@_inlined
def _worth(recursion: int, factors: Factors, charges: Charges) -> Worth:
    up_front = factors.others * charges.initial_commission
    if recursion == COMMISSIONS:
        on_premium = factors.premium * charges.commission
        return Worth(on_premium, factors.commission, 0.0, up_front, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    claim, nil_claim = factors.claim_expense, factors.nil_claim_expense
    if recursion >= EXPENSES:
        return Worth(0.0, 0.0, factors.expense, factors.expense_of_life, claim, nil_claim, 0.0, 0.0, 0.0, 0.0)
    ceded, at_risk = charges.ceded * charges.is_net, charges.ceded_at_risk * charges.is_net
    passed_on = 1 - charges.ceded_commission
    return Worth(
        premium=factors.premium * (charges.commission - 1 + ceded * passed_on),
        commission=factors.commission,
        expense=factors.expense,
        of_life=factors.expense_of_life + factors.others * charges.initial_expense + up_front,
        claim=claim,
        nil_claim=nil_claim,
        clawback=factors.others * charges.clawback,
        benefits=1 - ceded,
        risk_premium=at_risk * charges.risk_premium * passed_on,
        recovered=at_risk,
    )


@_inlined
def _in_step(yearly: float, per_year: int) -> float:
    """From a yearly probability to that of being spared in a step."""
    return float((1 - min(yearly, 1.0)) ** (1 / per_year))


@_inlined
def _shock_deaths(run_off: RunOff, work: Work, layout: Layout, state: int, basis: Basis, per_year: int) -> None:
    shocks, found = run_off.shocks, run_off.survival
    first = layout.first_cells[state]
    on_basis = survival_on_basis(basis, work.sheet[DEATH_SCALE, first])
    for cell in range(first, first + layout.slots[state]):
        if work.varies[state, DEATH_SCALE]:
            on_basis = survival_on_basis(basis, work.sheet[DEATH_SCALE, cell])
        survival = 1.0 if layout.follows_death[state] else on_basis * work.sheet[OWN_SURVIVAL, cell]
        if survival == found[AS_IT_IS, cell]:
            continue
        if cell > first and survival == found[AS_IT_IS, cell - 1]:
            for recursion in range(4):
                found[recursion, cell] = found[recursion, cell - 1]
            continue
        q = 1 - survival**per_year
        found[AS_IT_IS, cell] = survival
        found[MORE_DEATHS, cell] = _in_step(q * (1 + shocks.mortality), per_year)
        found[FEWER_DEATHS, cell] = _in_step(q * (1 - shocks.longevity), per_year) if survival else 0.0
        found[CATASTROPHE, cell] = _in_step(q + shocks.catastrophe * (not layout.follows_death[state]), per_year)


@_inlined
def _shocked_move(shocks: Shocks, yearly: float, worsening: int, in_first_year: bool) -> float:
    if worsening > 0:
        return min(yearly * (1 + (shocks.disability_in_first_year if in_first_year else shocks.disability)), 1 - 1e-16)
    if worsening < 0 and shocks.is_health and yearly >= 0.5:  # Article 156(d): persistency rises instead
        return max(1 - (1 - yearly) * (1 + shocks.recovery), 0.0)
    return yearly * (1 - shocks.recovery) if worsening < 0 else yearly


@_called
def _shock_rates(run_off: RunOff, sheet: Floats, layout: Layout, state: int, per_year: int) -> None:
    """Those of lapse, and of the moves. A shock acts on each move's yearly probability. What is certain stays so."""
    shocks = run_off.shocks
    for cell in range(layout.first_cells[state], layout.first_cells[state] + layout.slots[state]):
        yearly = 1 - (1 - sheet[LAPSE, cell]) ** per_year
        raised = 1 - _in_step(yearly * (1 + shocks.lapse_up), per_year) if yearly else 0.0
        fall = min(yearly * shocks.lapse_down, shocks.lapse_down_limit)
        lowered = 1 - _in_step(yearly - fall, per_year) if yearly else 0.0
        for row, rate in enumerate((sheet[LAPSE, cell], raised, lowered)):
            run_off.lapse[row, cell] = min(rate * sheet[LAPSE_FACTOR, cell], 1.0)

        moving = sheet[MOVING, cell]
        is_shocked = 0 < moving < 1 - 1e-15 and not layout.follows_death[state]
        force_for_chance = -math.log1p(-moving) / moving if is_shocked else 0.0
        for row in (1, 2):
            forces = 0.0
            for to in range(len(layout.slots)):
                chance = sheet[FIRST_MOVE + OF_A_MOVE * to + CHANCE, cell]
                run_off.moves[row, to, cell] = 1.0
                if is_shocked and chance and not layout.follows_death[to]:
                    yearly = -math.expm1(-per_year * chance * force_for_chance)
                    worsening = layout.severity[to] - layout.severity[state]
                    force = -math.log1p(-_shocked_move(shocks, min(yearly, 1 - 1e-16), worsening, row == 2)) / per_year
                    run_off.moves[row, to, cell] = force / chance
                    forces += force
            for to in range(len(layout.slots) if forces else 0):
                if not layout.follows_death[to]:
                    run_off.moves[row, to, cell] *= -math.expm1(-forces) / forces


@_inlined
def _claim(worth: Worth, is_paid: float) -> float:
    return worth.nil_claim + is_paid * (worth.claim - worth.nil_claim)


@_inlined
def _set_maturities(run_off: RunOff, given: Sheeted, recursion: int, worth: Worth, price: float) -> None:
    work, layout, factors = given
    for state in range(len(layout.slots)):
        for cell in range(layout.first_cells[state], layout.first_cells[state] + layout.slots[state]):
            benefit = work.sheet[MATURITY, cell]
            costs = _claim(worth, benefit != 0) if benefit or not layout.follows_death[state] else 0.0
            run_off.values[recursion, LIVES, cell] = price * costs
            run_off.values[recursion, LEVELS, cell] = price * worth.benefits * factors.maturity * benefit


@_inlined
def _step_back_in(
    run_off: RunOff, given: Sheeted, state: int, recursion: int, worth: Worth, when: tuple[float, float, bool]
) -> None:
    """In place. A slot needs only later ones, which are still those of the next step."""
    work, layout, factors = given
    now, then, last = when
    sheet, values = work.sheet, run_off.values
    first, stop = layout.first_cells[state], layout.first_cells[state] + layout.slots[state]
    deaths = recursion if recursion <= CATASTROPHE else AS_IT_IS
    lapses = recursion - MORE_LAPSES + 1 if MORE_LAPSES <= recursion <= FEWER_LAPSES else 0
    moves = recursion - MORE_CLAIMS + 1 if MORE_CLAIMS <= recursion <= FIRST_YEARS_CLAIMS else 0
    is_living = not layout.follows_death[state]
    for cell in range(first, stop):
        at_risk = sum_at_risk(sheet, cell, factors) if worth.recovered else 0.0
        dying = then * _claim(worth, sheet[DEATH_CLAIMS, cell])
        levels_dying = then * (worth.benefits * factors.death * sheet[DEATH, cell] - worth.recovered * at_risk)
        surviving = 0.0
        levels_surviving = then * worth.benefits * factors.arrears * sheet[ARREARS, cell]
        not_moving = 1.0
        for to in range(len(layout.slots)):
            if not work.has_move[state, to]:
                continue
            rows = FIRST_MOVE + OF_A_MOVE * to
            of_life = sheet[rows + CHANCE, cell] * run_off.entered[LIVES, to]
            of_life += sheet[rows + FIXED_LEVEL, cell] * run_off.entered[LEVELS, to]
            of_level = sheet[rows + KEEPING_LEVEL, cell] * run_off.entered[LEVELS, to]
            if is_living and layout.follows_death[to]:
                dying += of_life
                levels_dying += of_level
                continue
            factor = run_off.moves[moves, to, cell]
            on_entry = worth.benefits * factors.death * sheet[rows + PAID_ON_ENTRY, cell]
            surviving += factor * (of_life + then * worth.claim * sheet[rows + ENTRY_CLAIMS, cell])
            levels_surviving += factor * (of_level + then * on_entry)
            not_moving -= factor * sheet[rows + CHANCE, cell]

        lapsing = 0.0 if last else not_moving * run_off.lapse[lapses, cell]
        later = cell if last else min(cell + layout.slots_in_step, stop - 1)
        growth = 1.0 if last else sheet[LEVEL_GROWTH, cell]
        surviving += lapsing * then * (_claim(worth, sheet[SURRENDER, cell] != 0) - worth.clawback)
        surviving += (not_moving - lapsing) * values[recursion, LIVES, later]
        levels_surviving += lapsing * then * worth.benefits * factors.surrender * sheet[SURRENDER, cell]
        levels_surviving += (not_moving - lapsing) * growth * values[recursion, LEVELS, later]

        at_start = worth.premium * sheet[PREMIUM, cell] + worth.commission * sheet[COMMISSION, cell]
        at_start += worth.expense * sheet[EXPENSE, cell] + worth.of_life * is_living
        levels_at_start = worth.benefits * factors.advance * sheet[ADVANCE, cell] + worth.risk_premium * at_risk
        survival = run_off.survival[deaths, cell]
        values[recursion, LIVES, cell] = now * at_start + dying + survival * (surviving - dying)
        values[recursion, LEVELS, cell] = (
            now * levels_at_start + levels_dying + survival * (levels_surviving - levels_dying)
        )


@_called
def step_back(
    run_off: RunOff,
    given: Sheeted,
    charges: Charges,
    basis: Basis,
    when: tuple[float, float, bool],
    faster: float,
    per_year: int,
) -> None:
    """`when` has the prices at its start and end, and whether it is the last. Later expenses are `faster` inflated."""
    work, layout, factors = given
    for state in range(len(layout.slots)):
        _shock_deaths(run_off, work, layout, state, basis, per_year)
        if work.is_refilled[state]:
            _shock_rates(run_off, work.sheet, layout, state, per_year)
    for cell in range(run_off.values.shape[2] if faster != 1 else 0):
        run_off.values[INFLATED, LIVES, cell] *= faster
    for recursion in range(run_off.recursions):
        worth = _worth(recursion, factors, charges)
        if when[2]:
            _set_maturities(run_off, given, recursion, worth, when[1])
        for state in range(len(layout.slots)):
            run_off.entered[LIVES, state] = run_off.values[recursion, LIVES, layout.first_cells[state]]
            run_off.entered[LEVELS, state] = run_off.values[recursion, LEVELS, layout.first_cells[state]]
        for state in range(len(layout.slots)):
            _step_back_in(run_off, given, state, recursion, worth, when)


@_inlined
def keep_lives(run_off: RunOff, year: int, lives: Floats) -> None:
    for part in (LIVES, LEVELS):
        for cell in range(lives.shape[1]):
            run_off.in_force[year, part, cell] = lives[part, cell]


@_called
def note_lives(run_off: RunOff, policy: int, step: int, lives: Floats) -> None:
    for part in range(2 if len(run_off.lives_by_step) else 0):
        for cell in range(lives.shape[1]):
            run_off.lives_by_step[policy, step, part, cell] = lives[part, cell]


@_called
def note_values(run_off: RunOff, given: Sheeted, charges: Charges, policy: int, step: int, price: float) -> None:
    work, layout, factors = given
    for state in range(len(layout.slots) if len(run_off.values_by_step) else 0):
        for cell in range(layout.first_cells[state], layout.first_cells[state] + layout.slots[state]):
            run_off.values_by_step[policy, step, LIVES, cell] = run_off.values[AS_IT_IS, LIVES, cell]
            run_off.values_by_step[policy, step, LEVELS, cell] = run_off.values[AS_IT_IS, LEVELS, cell]
            run_off.values_by_step[policy, step, GIVEN_UP, cell] = (
                price * giving_up(work.sheet, cell, factors, charges)[1]
            )


@_inlined
def wait(run_off: RunOff, year: int, cell: int, lives: float, faster: float) -> None:
    """For a year at whose start new business has not entered."""
    run_off.in_force[year] = 0.0
    run_off.in_force[year, LIVES, cell] = run_off.in_force[year, LEVELS, cell] = lives
    run_off.values[INFLATED, LIVES, cell] *= faster


@_inlined
def _in_cell(run_off: RunOff, recursion: int, year: int, cell: int) -> float:
    of_lives = run_off.in_force[year, LIVES, cell] * run_off.values[recursion, LIVES, cell]
    return float(of_lives + run_off.in_force[year, LEVELS, cell] * run_off.values[recursion, LEVELS, cell])


@_called
def add_year(
    run_off: RunOff, given: Sheeted, charges: Charges, policy: int, year: int, mass: tuple[float, float]
) -> None:
    """Adds each shock's cost at its start. `mass` has the share that a mass lapse takes, and the price then."""
    work, layout, factors = given
    shocks = run_off.shocks
    leaving, price = mass
    for state in range(len(layout.slots)):
        for cell in range(layout.first_cells[state], layout.first_cells[state] + layout.slots[state]):
            value = _in_cell(run_off, AS_IT_IS, year, cell)
            expenses = _in_cell(run_off, EXPENSES, year, cell)
            more_expenses = (1 + shocks.expense) * _in_cell(run_off, INFLATED, year, cell) - expenses
            of_life, of_level = giving_up(work.sheet, cell, factors, charges)
            given_up = of_life * run_off.in_force[year, LIVES, cell] + of_level * run_off.in_force[year, LEVELS, cell]
            in_mass = leaving * (price * given_up - value + shocks.expenses_left_behind * expenses)
            costs = (
                _in_cell(run_off, MORE_DEATHS, year, cell) - value,
                _in_cell(run_off, FEWER_DEATHS, year, cell) - value,
                _in_cell(run_off, CATASTROPHE, year, cell) - value,
                more_expenses + shocks.expense * _in_cell(run_off, COMMISSIONS, year, cell),
                _in_cell(run_off, MORE_LAPSES, year, cell) - value,
                _in_cell(run_off, FEWER_LAPSES, year, cell) - value,
                in_mass if work.sheet[LAPSE_FACTOR, cell] else 0.0,
                value,
                _in_cell(run_off, FIRST_YEARS_CLAIMS, year, cell) - value,
            )
            for figure in range(len(costs)):
                run_off.losses[policy, figure, year] += costs[figure]
            for part in (LIVES, LEVELS):  # the next of these two shocks starts a year earlier
                run_off.values[CATASTROPHE, part, cell] = run_off.values[AS_IT_IS, part, cell]
                run_off.values[FIRST_YEARS_CLAIMS, part, cell] = run_off.values[MORE_CLAIMS, part, cell]


@_called
def add_at_risk(
    run_off: RunOff, given: Sheeted, charges: Charges, policy: int, today: tuple[int, int], price: float
) -> None:
    """Article 251: what death or disability would cost today, beyond the best estimate. `today` is a state and cell."""
    work, layout, factors = given
    state, cell = today
    sheet, lives = work.sheet, run_off.in_force[0, LIVES, cell]
    worth = _worth(AS_IT_IS, factors, charges)
    value = _in_cell(run_off, AS_IT_IS, 0, cell)
    on_death = price * worth.benefits * factors.death * sheet[DEATH, cell]
    on_death -= price * worth.recovered * sum_at_risk(sheet, cell, factors)
    for to in range(len(layout.slots)):
        rows, first = FIRST_MOVE + OF_A_MOVE * to, layout.first_cells[to]
        chance = sheet[rows + CHANCE, cell]
        levels = sheet[rows + KEEPING_LEVEL, cell] + sheet[rows + FIXED_LEVEL, cell]
        later = chance * run_off.values[AS_IT_IS, LIVES, first] + levels * run_off.values[AS_IT_IS, LEVELS, first]
        if layout.follows_death[to]:
            on_death += later
        elif chance and layout.severity[to] > layout.severity[state]:
            on_entry = price * worth.benefits * factors.death * sheet[rows + PAID_ON_ENTRY, cell]
            run_off.at_risk[policy, 1 + to] = lives * (on_entry + later) / chance - value
    if not layout.follows_death[state]:
        run_off.at_risk[policy, 0] = lives * on_death - value
