"""The *sheet* holds what one step pays in each cell, and the chances of leaving it. Here it is filled in."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from scenarios.base.faults import InputError
from scenarios.base.settings import Array, Floats
from valuation.kernels.kinds import OUTPUTS
from valuation.kernels.resolving import place_in_table, time_keys
from valuation.kernels.states.layout import EVERY_STATE, KEYS, NONE, Layout
from valuation.kernels.terms import OWN_FIGURE, Policies
from valuation.kernels.tiles import INNER

# Its rows. Benefits are for each unit of level, and the rest for each life.
PREMIUM, EXPENSE, COMMISSION, ADVANCE, DEATH, ARREARS, SURRENDER, MATURITY = range(8)
OWN_FORCE, DEATH_SCALE, LAPSE, LAPSE_FACTOR, LEVEL_GROWTH, MOVING = range(8, 14)  # the last is to any living state
# These follow from the above. A claim is a life that is paid more than nothing.
OWN_SURVIVAL, STAYING, LAPSING, PAID_ON_LAPSE, LAPSE_CLAIMS, DEATH_CLAIMS = range(14, 20)
FIRST_OUTPUT = 20
FIRST_MOVE = FIRST_OUTPUT + len(OUTPUTS)
# Each state to move to has these rows. Those who move either keep their level, or have one fixed.
CHANCE, KEEPING_LEVEL, FIXED_LEVEL, PAID_ON_ENTRY, ENTRY_CLAIMS, OF_A_MOVE = range(6)

OF_PREMIUM, OF_EXPENSE, OF_PAYMENT, OF_DEATH, OF_ENTRY, OF_MATURITY, OF_SURRENDER, OF_LAPSE = range(8)  # as `KEYS`
OF_DEATH_RATE, OF_DEATH_SCALE, OF_LAST_AGE, OF_MOVES = range(8, len(KEYS) + 1)
CERTAIN = 1e30  # in place of an infinite force
IMPOSSIBLE_MOVE = (
    "A contract's rule gives a move that cannot be. It must lead to one of its states, and not from death to life. "
    "Its chances must be at least 0, and add up to at most 1."
)

_called = register_jitable(**INNER)
_inlined = register_jitable(**INNER, forceinline=True)


class Work(NamedTuple):
    """What a kernel works in, for one policy at a time."""

    figures: Floats  # its parameters
    marks: Floats  # by parameter: what the sheet was last filled from
    sheet: Floats  # [row, cell]
    varies: Array  # [state, row]: between its slots
    has_move: Array  # [state, state]
    is_stale: Array  # by state: it must be filled again
    is_refilled: Array
    has_ended: Array  # by state: the step reaches its last age
    lives: Floats  # [this step or the next, lives or their levels, cell]
    arriving: Floats  # [state, lives or their levels]

    @classmethod
    def of(cls, policies: Policies) -> "Work":
        layout = policies.shared.states
        states, cells = len(layout.slots), layout.first_cells[-1]
        rows = FIRST_MOVE + OF_A_MOVE * states
        figures, marks = np.ones((2, policies.given.shape[1]))
        is_stale, is_refilled, has_ended = np.zeros((3, states), bool)
        varies, has_move = np.zeros((states, rows), bool), np.zeros((states, states), bool)
        lives, arriving = np.zeros((2, 2, cells)), np.zeros((states, 2))
        sheet = np.zeros((rows, cells))
        return cls(figures, marks, sheet, varies, has_move, is_stale, is_refilled, has_ended, lives, arriving)


@_inlined
def at_slot(figures: Floats, policies: Policies, policy: int, keys: tuple[int, int, int], slot: int) -> None:
    """Sets the parameters whose tables go by the time in a state."""
    shared = policies.shared
    offsets = shared.states.band_offsets
    for table in range(len(offsets)):
        if offsets[table, -1] and policies.table_starts[policy, table] != OWN_FIGURE:
            place = place_in_table(policies, policy, table, keys) + offsets[table, slot]
            figures[shared.tabled[table]] = shared.figures[place] * policies.table_factors[policy, table]


@_inlined
def _clear_moves(sheet: Floats, cell: int) -> None:
    sheet[MOVING, cell] = 0.0
    for row in range(FIRST_MOVE, len(sheet)):
        sheet[row, cell] = 0.0


@_inlined
def _add_move(sheet: Floats, cell: int, to: int, chance: float, benefit: float, level: float, on_death: bool) -> None:
    first = FIRST_MOVE + OF_A_MOVE * to
    sheet[first + CHANCE, cell] += chance
    if np.isnan(level):
        sheet[first + KEEPING_LEVEL, cell] += chance
    else:
        sheet[first + FIXED_LEVEL, cell] += chance * level
    if on_death:
        sheet[DEATH, cell] += chance * benefit
        return
    sheet[MOVING, cell] += chance
    sheet[first + PAID_ON_ENTRY, cell] += chance * benefit
    sheet[first + ENTRY_CLAIMS, cell] += chance * (benefit != 0)


@_inlined
def _derive(sheet: Floats, cell: int) -> None:
    not_moving = max(1 - sheet[MOVING, cell], 0.0)
    lapsing = not_moving * min(sheet[LAPSE, cell] * sheet[LAPSE_FACTOR, cell], 1.0)
    sheet[OWN_SURVIVAL, cell] = math.exp(-sheet[OWN_FORCE, cell]) if sheet[OWN_FORCE, cell] else 1.0
    sheet[STAYING, cell] = not_moving - lapsing
    sheet[LAPSING, cell] = lapsing
    sheet[PAID_ON_LAPSE, cell] = lapsing * sheet[SURRENDER, cell]
    sheet[LAPSE_CLAIMS, cell] = lapsing * (sheet[SURRENDER, cell] != 0)
    sheet[DEATH_CLAIMS, cell] = sheet[DEATH, cell] != 0


@_called
def finish_state(sheet: Floats, varies: Array, has_move: Array, first: int, slots: int) -> None:
    """Once its cells are filled. The flags are its own."""
    for row in range(len(sheet)):
        differs = False
        for cell in range(first + 1, first + slots):
            differs |= sheet[row, cell] != sheet[row, first]
        varies[row] = differs
    for to in range(len(has_move)):
        row = FIRST_MOVE + OF_A_MOVE * to + CHANCE
        has_move[to] = varies[row] or sheet[row, first] != 0


@_inlined
def write_flows(sheet: Floats, layout: Layout, state: int, cell: int, paid: Any, lapse: float, per_year: int) -> None:
    """From a rule's `StateFlows`."""
    sheet[PREMIUM, cell], sheet[EXPENSE, cell], sheet[COMMISSION, cell] = paid.premium, paid.expense, paid.commission
    sheet[ADVANCE, cell], sheet[ARREARS, cell] = paid.advance, paid.arrears
    sheet[DEATH, cell], sheet[SURRENDER, cell], sheet[MATURITY, cell] = paid.death, paid.surrender, paid.maturity
    sheet[LAPSE, cell], sheet[LEVEL_GROWTH, cell] = lapse, paid.level_growth
    sheet[LAPSE_FACTOR, cell] = 0.0 if layout.follows_death[state] else paid.lapse_factor
    is_on_basis = np.isnan(paid.death_rate)
    force = 0.0 if is_on_basis else -math.log1p(-min(paid.death_rate, 1.0)) / per_year
    sheet[OWN_FORCE, cell] = force * paid.death_scale * layout.death_force
    sheet[DEATH_SCALE, cell] = paid.death_scale if is_on_basis else 0.0
    for output in range(len(paid.outputs)):
        sheet[FIRST_OUTPUT + output, cell] = paid.outputs[output]

    _clear_moves(sheet, cell)
    of_deaths = 0.0
    for each in paid.moves:
        if not each.chance:
            continue
        if not (0 <= each.to < len(layout.slots) and each.chance > 0):
            raise InputError(IMPOSSIBLE_MOVE)
        if layout.follows_death[state] and not layout.follows_death[each.to]:
            raise InputError(IMPOSSIBLE_MOVE)
        on_death = layout.follows_death[each.to] and not layout.follows_death[state]
        of_deaths += each.chance * on_death
        _add_move(sheet, cell, each.to, each.chance, each.benefit, each.level, on_death)
    if max(sheet[MOVING, cell], of_deaths) > 1 + 1e-12:
        raise InputError(IMPOSSIBLE_MOVE)
    _derive(sheet, cell)


@_inlined
def _key(figures: Floats, places: Array, state: int, key: int, default: float = 0.0) -> float:
    return default if places[state, key] == NONE else float(figures[places[state, key]])


@_inlined
def _write_keys(work: Work, layout: Layout, state: int, cell: int) -> None:
    """From the keys of a state of `multi_state`."""
    sheet, figures, places = work.sheet, work.figures, layout.places
    sheet[PREMIUM, cell] = _key(figures, places, state, OF_PREMIUM)
    sheet[EXPENSE, cell] = _key(figures, places, state, OF_EXPENSE)
    sheet[ARREARS, cell] = _key(figures, places, state, OF_PAYMENT)
    sheet[DEATH, cell] = _key(figures, places, state, OF_DEATH)
    sheet[MATURITY, cell] = _key(figures, places, state, OF_MATURITY)
    sheet[SURRENDER, cell] = _key(figures, places, state, OF_SURRENDER)
    sheet[LAPSE, cell] = _key(figures, places, state, OF_LAPSE)
    can_be_given_up = max(places[state, OF_LAPSE], places[state, OF_PREMIUM], places[state, OF_SURRENDER]) != NONE
    sheet[LAPSE_FACTOR, cell] = can_be_given_up
    sheet[LEVEL_GROWTH, cell] = 1.0
    sheet[OWN_FORCE, cell] = _key(figures, places, state, OF_DEATH_RATE) * layout.death_force
    is_on_basis = places[state, OF_DEATH_RATE] == NONE
    sheet[DEATH_SCALE, cell] = _key(figures, places, state, OF_DEATH_SCALE, 1.0) * is_on_basis

    _clear_moves(sheet, cell)
    states = len(places)
    forces = 0.0
    for to in range(states):
        forces += min(_key(figures, places, state, OF_MOVES + to), CERTAIN)
    moving = -math.expm1(-forces)
    for to in range(states if forces else 0):
        chance = moving * min(_key(figures, places, state, OF_MOVES + to), CERTAIN) / forces
        _add_move(sheet, cell, to, chance, _key(figures, places, to, OF_ENTRY), np.nan, False)
    on_death, then = layout.successors[state, 0], layout.successors[state, 1]
    if work.has_ended[state]:
        _add_move(sheet, cell, then, 1 - moving, _key(figures, places, then, OF_ENTRY), np.nan, False)
    if on_death != NONE:
        _add_move(sheet, cell, on_death, 1.0, 0.0, np.nan, True)
    _derive(sheet, cell)


@_inlined
def mark_changes(work: Work, policies: Policies, policy: int, step: int) -> None:
    """For `multi_state`, once the figures are resolved: marks the states whose keys have moved."""
    layout = policies.shared.states
    keys = time_keys(policies, policy, step)
    for table in range(len(layout.band_offsets)):
        if layout.band_offsets[table, -1] and policies.table_starts[policy, table] != OWN_FIGURE:
            # Its place stands for the figures of all its months, until `at_slot` sets one of those.
            work.figures[policies.shared.tabled[table]] = place_in_table(policies, policy, table, keys)
    for parameter in range(layout.state_place + 1, len(work.figures)):
        if work.marks[parameter] != work.figures[parameter]:
            work.marks[parameter] = work.figures[parameter]
            for state in range(len(layout.slots)):
                work.is_stale[state] |= layout.owners[parameter] == state or layout.owners[parameter] == EVERY_STATE


@_inlined
def tabulate(work: Work, policies: Policies, policy: int, step: int) -> None:
    """For `multi_state`: fills in those states again that have changed."""
    layout = policies.shared.states
    per_year = policies.shared.steps_per_year
    for state in range(len(layout.slots)):
        if layout.places[state, OF_LAST_AGE] != NONE:
            last_age = work.figures[layout.places[state, OF_LAST_AGE]]
            has_ended = policies.age[policy] + step + 1 > last_age * per_year - 0.5
            work.is_stale[state] |= has_ended != work.has_ended[state]
            work.has_ended[state] = has_ended
        work.is_refilled[state] = work.is_stale[state]
        if not work.is_stale[state]:
            continue
        work.is_stale[state] = False
        keys = time_keys(policies, policy, step)
        first, slots = layout.first_cells[state], layout.slots[state]
        for slot in range(slots):
            if layout.opens_band[first + slot]:
                at_slot(work.figures, policies, policy, keys, slot)
                _write_keys(work, layout, state, first + slot)
            else:
                for row in range(len(work.sheet)):
                    work.sheet[row, first + slot] = work.sheet[row, first + slot - 1]
        finish_state(work.sheet, work.varies[state], work.has_move[state], first, slots)
