"""Where a contract's states lie in the arrays of its kernel.

A *slot* is a time in a state, and the last one of a state holds all later times. A *cell* is a slot of some state.
Slots are so short that both a step and a month are a whole number of them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scenarios.assumptions.table import AssumptionTable
from scenarios.base.settings import Array, Floats
from valuation.contracts.multi_state import MultiState, StateTerms, parameter_name
from valuation.contracts.states import InStates
from valuation.kernels.kinds import BY_STATE

# The keys of a state of `multi_state`, as columns of `Layout.places`. Its moves follow.
KEYS = (
    "premium",
    "expense",
    "payment",
    "death_benefit",
    "entry_benefit",
    "maturity_benefit",
    "surrender_value",
    "lapse",
    "death_rate",
    "death_scale",
    "until_age",
)
NONE, EVERY_STATE = -1, -2
# The columns of `Layout.basis`. The hazard and its fall leave out any catastrophe, which has a column of its own.
ALIVE, SURVIVAL, HAZARD, SPARED_BY_CATASTROPHE, RANDOM_FALL = range(5)


class Counted(NamedTuple):
    """Each is 1 for what a part of the payments holds, and otherwise 0."""

    benefits: float = 1.0
    premiums: float = 1.0  # with their commission
    expenses: float = 1.0  # that recur
    others: float = 1.0  # initial costs, clawback, the lives themselves and a rule's outputs


class Layout(NamedTuple):
    first_cells: Array  # by state. Each has a step's worth of spare cells after its slots.
    slots: Array
    slots_in_step: int
    slots_in_month: int
    follows_death: Array
    severity: Array  # by state: 0 for one that is no disability
    kinds: Array  # by state: its place in `BY_STATE`
    state_place: int  # these two are parameters
    months_place: int
    band_offsets: Array  # [table, slot]: from its figure for the first month
    opens_band: Array  # by cell: whether some table has other figures there than in the cell before
    # These three are for `multi_state`.
    places: Array  # [state, one of `KEYS` or a state to move to]: the parameter, or NONE
    successors: Array  # [state, on death or at its last age]
    owners: Array  # by parameter: the state that it describes
    basis: Floats = np.zeros((0, 0, 5))  # [cohort, time, column], with no shocks
    death_force: float = 1.0  # a stress's factor
    counted: Counted = Counted()
    lapses_in_mass: bool = False


def _of_multi_state(contract: MultiState) -> tuple[Array, Array, Array]:
    names = list(contract.parameters())
    states = contract.all_states
    keys = (*KEYS, *(f"to.{state}" for state in states))

    def position(among: Sequence[str], name: str | None) -> int:
        return among.index(name) if name in among else NONE

    def successors(state: StateTerms) -> list[int]:
        return [position(states, state.on_death), position(states, state.then)]

    places = np.array([[position(names, parameter_name(state, key)) for key in keys] for state in states])
    owners = np.full(len(names), NONE)
    for state, column in zip(*np.nonzero(places != NONE), strict=True):
        owners[places[state, column]] = EVERY_STATE if keys[column] == "entry_benefit" else state
    return places, np.array([successors(each) for each in contract.states.values()]), owners


def last_bands(tables: Mapping[str, AssumptionTable]) -> dict[str, float]:
    """By parameter: the months in a state from which its table stays the same."""
    return {name: each.months_in_state.bounds[-1] for name, each in tables.items() if each.months_in_state is not None}


def layout_of(
    contract: InStates, tables: Mapping[str, AssumptionTable], steps_per_year: int, states_of_run: Sequence[str]
) -> Layout:
    """`tables` are those that run with time, in the order of `Shared.tabled`."""
    states = contract.all_states
    names = list(contract.parameters())
    slots_in_year = math.lcm(12, steps_per_year)
    in_month, in_step = slots_in_year // 12, slots_in_year // steps_per_year
    slots = np.array([contract.select_months(state, last_bands(tables)) * in_month + 1 for state in states])

    months = np.arange(slots.max()) // in_month
    band_offsets = np.zeros((len(tables), len(months)), np.int64)
    for offsets, table in zip(band_offsets, tables.values(), strict=True):
        if table.months_in_state is not None:
            offsets[:] = (table.months_in_state.positions(months.astype(float)) - 1) * table.figures[0].size
    opens_band = np.append(True, np.diff(band_offsets).any(axis=0))

    no_keys = np.zeros((0, 0), np.int64), np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
    places, successors, owners = _of_multi_state(contract) if isinstance(contract, MultiState) else no_keys
    disabled = contract.disabled or ()
    return Layout(
        first_cells=np.append(0, np.cumsum(slots + in_step)),
        slots=slots,
        slots_in_step=in_step,
        slots_in_month=in_month,
        follows_death=np.isin(states, contract.states_after_death),
        severity=np.array([disabled.index(state) + 1 if state in disabled else 0 for state in states]),
        kinds=np.array([BY_STATE[states_of_run.index(state)] for state in states]),
        state_place=names.index("state"),
        months_place=names.index("months_in_state"),
        band_offsets=band_offsets,
        opens_band=np.concatenate([np.pad(opens_band[:size], (0, in_step)) for size in slots]),
        places=places,
        successors=successors,
        owners=owners,
    )
