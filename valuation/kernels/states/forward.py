"""One step of the lives in all states, and what it pays.

The cells hold true chances on the basis with no shocks. Payments are given back for each life that survives on that
basis, so that random mortality multiplies them as it does any other's. A state's force is thus its own, plus the
basis's random departure. What is paid after a death is given for each life that has died on the basis.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from scenarios.base.settings import Floats
from valuation.kernels import kinds
from valuation.kernels.kinds import BENEFITS_IN, COSTS_IN, LIVES_IN, ON_DYING, PREMIUMS_IN, TO_SURVIVORS
from valuation.kernels.registers import load, store
from valuation.kernels.settlement import Charges, Ledger, cede, pay, to_survivors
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
    LAPSE_CLAIMS,
    LAPSE_FACTOR,
    LAPSING,
    LEVEL_GROWTH,
    MATURITY,
    MOVING,
    OF_A_MOVE,
    OWN_FORCE,
    OWN_SURVIVAL,
    PAID_ON_ENTRY,
    PAID_ON_LAPSE,
    PREMIUM,
    STAYING,
    SURRENDER,
    Work,
)
from valuation.kernels.tiles import INNER

_inlined = register_jitable(**INNER, forceinline=True, fastmath={"contract", "reassoc"})


class Factors(NamedTuple):
    """On the sheet's amounts in one step, with the costs of each life. What a part does not count has 0."""

    premium: float
    commission: float
    expense: float
    advance: float
    death: float  # and on entry
    arrears: float
    surrender: float
    maturity: float
    expense_of_life: float
    claim_expense: float
    nil_claim_expense: float
    others: float


Step = tuple[Work, Layout, Factors, Charges, Ledger]


class Basis(NamedTuple):
    """The policy's own mortality in one step, as in `Layout.basis`."""

    survival: float
    hazard: float
    spared: float
    random_fall: float


class Shares(NamedTuple):
    """What turns a true chance into one for each life of the leg, at the step's start and end."""

    start: float
    on_death: float
    end: float


class Cells(NamedTuple):
    """Those of one state, with the sums of what they hold."""

    state: int
    first: int
    slots: int
    lives_at: int  # these two are offsets in `Work.lives`
    levels_at: int
    lives: float
    levels: float


@_inlined
def at(array: Floats, offset: int) -> float:
    return float(load(array, offset, 1, (0.0,))[0])


@_inlined
def put(array: Floats, offset: int, value: float) -> None:
    store(array, offset, 1, (value,))


@_inlined
def cells_of(work: Work, layout: Layout, state: int, side: int) -> Cells:
    """`side` is the half of `Work.lives` that holds this step."""
    first, slots = layout.first_cells[state], layout.slots[state]
    lives_at = 2 * side * work.lives.shape[2] + first
    levels_at = lives_at + work.lives.shape[2]
    lives = levels = 0.0
    for slot in range(slots):
        lives += at(work.lives, lives_at + slot)
        levels += at(work.lives, levels_at + slot)
    return Cells(state, first, slots, lives_at, levels_at, lives, levels)


@_inlined
def _total(work: Work, cells: Cells, row: int, weights_at: int, their_sum: float) -> float:
    row_at = row * work.sheet.shape[1] + cells.first
    if not work.varies[np.uintp(cells.state), np.uintp(row)]:
        return at(work.sheet, row_at) * their_sum
    total = 0.0
    for slot in range(cells.slots):
        total += at(work.sheet, row_at + slot) * at(work.lives, weights_at + slot)
    return total


@_inlined
def by_lives(work: Work, cells: Cells, row: int) -> float:
    return _total(work, cells, row, cells.lives_at, cells.lives)


@_inlined
def _by_levels(work: Work, cells: Cells, row: int) -> float:
    return _total(work, cells, row, cells.levels_at, cells.levels)


@_inlined
def sum_at_risk(sheet: Floats, cell: int, factors: Factors) -> float:
    return float(max(sheet[DEATH, cell] * factors.death - sheet[SURRENDER, cell] * factors.surrender, 0.0))


@_inlined
def claim_costs(factors: Factors, lives: float, claims: float) -> float:
    return factors.nil_claim_expense * (lives - claims) + factors.claim_expense * claims


@_inlined
def _on_death(work: Work, cells: Cells, factors: Factors, charges: Charges) -> tuple[float, float, float]:
    """If all died: their benefits, the costs of their claims, and the sum at risk that is ceded."""
    at_risk = 0.0
    for slot in range(cells.slots if charges.ceded_at_risk else 0):
        at_risk += sum_at_risk(work.sheet, cells.first + slot, factors) * at(work.lives, cells.levels_at + slot)
    costs = claim_costs(factors, cells.lives, by_lives(work, cells, DEATH_CLAIMS))
    return factors.death * _by_levels(work, cells, DEATH), costs, charges.ceded_at_risk * at_risk


@_inlined
def note(ledger: Ledger, kind: int, amount: float) -> None:
    """In a kind that adds nothing to the value."""
    paid, first, stride, _ = ledger
    put(paid, first + kind * stride, at(paid, first + kind * stride) + amount)


@_inlined
def _pay_at_start(given: Step, cells: Cells, share: float, at_risk: float) -> float:
    work, layout, factors, charges, ledger = given
    living = 0.0 if layout.follows_death[cells.state] else cells.lives
    premium = factors.premium * by_lives(work, cells, PREMIUM)
    advance = factors.advance * _by_levels(work, cells, ADVANCE)
    expense = factors.expense * by_lives(work, cells, EXPENSE)
    expense += (factors.expense_of_life + factors.others * charges.initial_expense) * living
    commission = charges.commission * premium + factors.commission * by_lives(work, cells, COMMISSION)
    commission += factors.others * charges.initial_commission * living

    paid = pay(ledger, kinds.PREMIUM, share, -premium) + pay(ledger, kinds.ADVANCE, share, advance)
    paid += pay(ledger, kinds.EXPENSE, share, expense) + pay(ledger, kinds.COMMISSION, share, commission)
    if charges.ceded or at_risk:
        passed_on = charges.ceded * premium + charges.risk_premium * at_risk
        returned = -charges.ceded_commission * passed_on
        paid += cede(ledger, charges, kinds.CEDED_PREMIUM, kinds.PREMIUM, share, passed_on)
        paid += cede(ledger, charges, kinds.CEDED_COMMISSION, kinds.COMMISSION, share, returned)
        paid += cede(ledger, charges, kinds.CEDED_ADVANCE, kinds.ADVANCE, share, -charges.ceded * advance)
    own = layout.kinds[cells.state]
    note(ledger, own + LIVES_IN, share * factors.others * cells.lives)
    note(ledger, own + PREMIUMS_IN, -share * premium)
    note(ledger, own + BENEFITS_IN, share * advance)
    note(ledger, own + COSTS_IN, share * (expense + commission))
    return paid


@_inlined
def _pay_on_death(given: Step, state: int, share: float, on_death: tuple[float, float, float]) -> float:
    _, layout, _, charges, ledger = given
    benefits, costs, at_risk = on_death
    paid = pay(ledger, kinds.DEATH, share, benefits) + pay(ledger, kinds.DEATH_EXPENSE, share, costs)
    note(ledger, layout.kinds[state] + BENEFITS_IN + ON_DYING, share * benefits)
    note(ledger, layout.kinds[state] + COSTS_IN + ON_DYING, share * costs)
    return paid + cede(ledger, charges, kinds.CEDED_DEATH, kinds.DEATH, share, -charges.ceded * benefits - at_risk)


@_inlined
def _pay_at_end(given: Step, state: int, share: float, kind: int, benefits: float, costs: float) -> float:
    _, layout, _, charges, ledger = given
    paid = 0.0
    if benefits:
        paid += to_survivors(ledger, charges, kind, share, benefits)
        note(ledger, layout.kinds[state] + BENEFITS_IN + TO_SURVIVORS, share * benefits)
    if costs:
        paid += pay(ledger, kinds.LEAVING_EXPENSE, share, costs)
        note(ledger, layout.kinds[state] + COSTS_IN + TO_SURVIVORS, share * costs)
    return paid


@_inlined
def survival_on_basis(basis: Basis, scale: float) -> float:
    """With this factor on its force. Nobody outlives the basis."""
    if scale == 1 or not basis.survival:
        return basis.survival
    return basis.spared * math.exp(-scale * basis.hazard) if scale else basis.spared


@_inlined
def _survivors(work: Work, cells: Cells, basis: Basis) -> Cells:
    """It takes the deaths out of the cells."""
    survival_at = OWN_SURVIVAL * work.sheet.shape[1] + cells.first
    on_basis = survival_on_basis(basis, work.sheet[DEATH_SCALE, cells.first])
    if work.varies[cells.state, DEATH_SCALE]:
        for slot in range(cells.slots):
            if slot and work.sheet[DEATH_SCALE, cells.first + slot] != work.sheet[DEATH_SCALE, cells.first + slot - 1]:
                on_basis = survival_on_basis(basis, work.sheet[DEATH_SCALE, cells.first + slot])
            put(work.lives, cells.lives_at + slot, on_basis * at(work.lives, cells.lives_at + slot))
            put(work.lives, cells.levels_at + slot, on_basis * at(work.lives, cells.levels_at + slot))
        on_basis = 1.0
    lives = levels = 0.0
    for slot in range(cells.slots):
        survival = on_basis * at(work.sheet, survival_at + slot)
        surviving = survival * at(work.lives, cells.lives_at + slot)
        their_levels = survival * at(work.lives, cells.levels_at + slot)
        put(work.lives, cells.lives_at + slot, surviving)
        put(work.lives, cells.levels_at + slot, their_levels)
        lives += surviving
        levels += their_levels
    return Cells(*cells[:5], lives, levels)


@_inlined
def _revived(work: Work, cells: Cells, basis: Basis) -> float:
    """The lives that a negative force would bring back, were the basis to fall as far as it well may."""
    found = 0.0
    for slot in range(cells.slots if basis.random_fall else 0):
        own, scale = work.sheet[OWN_FORCE, cells.first + slot], work.sheet[DEATH_SCALE, cells.first + slot]
        below_0 = max(min(basis.random_fall, basis.hazard) - own - scale * basis.hazard, 0.0)
        found += below_0 * at(work.lives, cells.lives_at + slot)
    return found


@_inlined
def _arrive(work: Work, cells: Cells, to: int, sign: float) -> None:
    rows = FIRST_MOVE + OF_A_MOVE * to
    levels = _by_levels(work, cells, rows + KEEPING_LEVEL) + by_lives(work, cells, rows + FIXED_LEVEL)
    work.arriving[to, 0] += sign * by_lives(work, cells, rows + CHANCE)
    work.arriving[to, 1] += sign * levels


@_inlined
def _arrive_after_death(work: Work, layout: Layout, cells: Cells, sign: float) -> None:
    for to in range(len(layout.slots)):
        if layout.follows_death[to] and work.has_move[cells.state, to]:
            _arrive(work, cells, to, sign)


@_inlined
def _take_deaths(
    given: Step, cells: Cells, basis: Basis, shares: Shares, if_all_died: tuple[float, float, float]
) -> tuple[Cells, float, float]:
    """Gives the survivors, what is paid on the basis's deaths, and what on the others. Those may be negative."""
    work, layout, factors, charges, ledger = given
    _arrive_after_death(work, layout, cells, 1.0)
    survivors = _survivors(work, cells, basis)
    _arrive_after_death(work, layout, survivors, -1.0)
    benefits, costs, at_risk = if_all_died
    if not (benefits or costs):
        return survivors, 0.0, 0.0
    on_basis = _pay_on_death(given, cells.state, shares.on_death, if_all_died)
    varies = work.varies[cells.state, DEATH_SCALE] or work.varies[cells.state, OWN_FORCE]
    if not varies and work.sheet[DEATH_SCALE, cells.first] == 1:
        return survivors, on_basis, 0.0
    benefits_left, costs_left, at_risk_left = _on_death(work, survivors, factors, charges)
    other_benefits, other_costs = basis.survival * benefits - benefits_left, basis.survival * costs - costs_left
    others = _pay_at_end(given, cells.state, shares.end, kinds.OTHER_DEATH, other_benefits, other_costs)
    recovered = at_risk_left - basis.survival * at_risk
    others += cede(ledger, charges, kinds.CEDED_TO_SURVIVORS, kinds.OTHER_DEATH, shares.end, recovered)
    return survivors, on_basis, others


@_inlined
def _take_moves(given: Step, cells: Cells, share: float) -> float:
    """What is paid on entry counts in the state that is entered."""
    work, layout, factors, _, _ = given
    paid = 0.0
    for to in range(len(layout.slots)):
        if work.has_move[cells.state, to] and layout.follows_death[to] == layout.follows_death[cells.state]:
            _arrive(work, cells, to, 1.0)
            rows = FIRST_MOVE + OF_A_MOVE * to
            benefits = factors.death * _by_levels(work, cells, rows + PAID_ON_ENTRY)
            costs = factors.claim_expense * by_lives(work, cells, rows + ENTRY_CLAIMS)
            paid += _pay_at_end(given, to, share, kinds.ENTRY, benefits, costs)
    return paid


@_inlined
def _take_lapses(given: Step, cells: Cells, share: float) -> float:
    work, layout, factors, charges, ledger = given
    lapsing = by_lives(work, cells, LAPSING)
    if not lapsing:
        return 0.0
    benefits = factors.surrender * _by_levels(work, cells, PAID_ON_LAPSE)
    costs = claim_costs(factors, lapsing, by_lives(work, cells, LAPSE_CLAIMS))
    paid = _pay_at_end(given, cells.state, share, kinds.SURRENDER, benefits, costs)
    if charges.clawback:
        clawback = pay(ledger, kinds.CLAWBACK, share, -factors.others * charges.clawback * lapsing)
        note(ledger, layout.kinds[cells.state] + COSTS_IN + TO_SURVIVORS, clawback)
        paid += clawback
    return paid


@_inlined
def _move_on(work: Work, cells: Cells, to_other_side: int, stride: int) -> None:
    """Those who stay are a step longer in their state."""
    width = work.sheet.shape[1]
    staying_at, growth_at = STAYING * width + cells.first, LEVEL_GROWTH * width + cells.first
    lives_at, levels_at = cells.lives_at + to_other_side, cells.levels_at + to_other_side
    if cells.slots == 1:
        put(work.lives, lives_at, cells.lives * at(work.sheet, staying_at))
        put(work.lives, levels_at, cells.levels * at(work.sheet, staying_at) * at(work.sheet, growth_at))
        return
    for slot in range(cells.slots):
        staying = at(work.sheet, staying_at + slot)
        put(work.lives, lives_at + stride + slot, staying * at(work.lives, cells.lives_at + slot))
    for slot in range(cells.slots):
        staying = at(work.sheet, staying_at + slot) * at(work.sheet, growth_at + slot)
        put(work.lives, levels_at + stride + slot, staying * at(work.lives, cells.levels_at + slot))
    for first in (lives_at, levels_at):
        for slot in range(stride):
            put(work.lives, first + slot, 0.0)
        last = first + cells.slots - 1
        for spare in range(last + 1, last + 1 + stride):
            put(work.lives, last, at(work.lives, last) + at(work.lives, spare))


@_inlined
def _mature(given: Step, state: int, side: int, share: float) -> float:
    """Both those who have stayed, and those who have just arrived."""
    work, layout, factors, _, _ = given
    first = layout.first_cells[state]
    lives = benefits = claims = 0.0
    for cell in range(first, first + layout.slots[state]):
        not_moving = max(1 - work.sheet[MOVING, cell], 0.0)
        maturing = not_moving * work.lives[side, 0, cell] + (work.arriving[state, 0] if cell == first else 0.0)
        levels = not_moving * work.lives[side, 1, cell] + (work.arriving[state, 1] if cell == first else 0.0)
        lives += maturing
        benefits += factors.maturity * work.sheet[MATURITY, cell] * levels
        claims += maturing * (work.sheet[MATURITY, cell] != 0)
    costs = claim_costs(factors, claims if layout.follows_death[state] else lives, claims)
    return _pay_at_end(given, state, share, kinds.MATURITY, benefits, costs)


@_inlined
def giving_up(sheet: Floats, cell: int, factors: Factors, charges: Charges) -> tuple[float, float]:
    """What a surrender at the step's start costs for each life, and for each unit of level."""
    claims = 1.0 * (sheet[SURRENDER, cell] != 0)
    kept = 1 - charges.ceded * charges.is_net
    of_life = claim_costs(factors, 1.0, claims) - factors.others * charges.clawback_at_start
    return of_life, kept * factors.surrender * sheet[SURRENDER, cell]


@_inlined
def lapse_in_mass(given: Step, state: int, cell: int, leaving: float, share: float) -> float:
    """From the one cell that a policy is in today. It is recorded as any other payment in advance."""
    work, layout, factors, charges, ledger = given
    if not work.sheet[LAPSE_FACTOR, cell]:
        return 0.0
    of_life, of_level = giving_up(work.sheet, cell, factors, charges)
    paid = pay(ledger, kinds.ADVANCE, share * leaving * work.lives[0, 0, cell], of_life + of_level)
    note(ledger, layout.kinds[state] + BENEFITS_IN, paid)
    work.lives[0, 0, cell] *= 1 - leaving
    work.lives[0, 1, cell] *= 1 - leaving
    return paid


@_inlined
def take_step(
    given: Step,
    side: int,
    last: bool,
    basis: Basis,
    of_living: Shares,
    of_dead: Shares,
) -> tuple[float, float, float, float]:
    """Gives the payments at its start, on death and at its end, and the lives that `_revived` counts."""
    work, layout, factors, charges, _ = given
    states = len(layout.slots)
    start = death = end = revived = 0.0
    for state in range(states):
        work.arriving[state, 0] = work.arriving[state, 1] = 0.0
    for state in range(states):
        cells = cells_of(work, layout, state, side)
        is_living = not layout.follows_death[state]
        shares = of_living if is_living else of_dead
        if_all_died = _on_death(work, cells, factors, charges) if is_living else (0.0, 0.0, 0.0)
        start += _pay_at_start(given, cells, shares.start, if_all_died[2])
        if is_living:
            revived += _revived(work, cells, basis)
            cells, on_basis, others = _take_deaths(given, cells, basis, shares, if_all_died)
            death += on_basis
            end += others
        payments = factors.arrears * _by_levels(work, cells, ARREARS)
        end += _pay_at_end(given, state, shares.end, kinds.ARREARS, payments, 0.0)
        end += _take_moves(given, cells, shares.end)
        if not last:
            end += _take_lapses(given, cells, shares.end)
            _move_on(work, cells, (1 - 2 * side) * 2 * work.lives.shape[2], layout.slots_in_step)
    for state in range(states):
        if last:
            end += _mature(given, state, side, of_dead.end if layout.follows_death[state] else of_living.end)
        else:
            work.lives[1 - side, 0, layout.first_cells[state]] += work.arriving[state, 0]
            work.lives[1 - side, 1, layout.first_cells[state]] += work.arriving[state, 1]
    return start, death, end, revived
