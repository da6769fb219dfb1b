"""What a row of a contract with states must say of where its policy is today."""

from collections.abc import Mapping

import numpy as np

from scenarios.assumptions.table import AssumptionTable
from scenarios.base.settings import Array, Floats
from valuation.contracts.parameters import ABSENT
from valuation.contracts.states import InStates
from valuation.kernels.states.layout import last_bands
from valuation.portfolio.rows import Rows


def check_states(
    rows: Rows, contract: InStates, tables: Mapping[str, AssumptionTable], terms: Mapping[str, Floats], chosen: Array
) -> None:
    is_select = np.array([contract.select_months(name, last_bands(tables)) > 0 for name in contract.all_states])
    states = np.nan_to_num(terms["state"]).astype(int)
    rows.ask(
        ("months_in_state", "state"),
        rows.among(chosen[is_select[states] & (terms["months_in_state"] == ABSENT)]),
        "it has no months_in_state, but the rates or amounts of its state go by that",
        "Give them. If it has just moved there, write 0.",
        None,
    )
    if contract.sets("state"):
        return
    rows.ask(
        ("state",),
        rows.among(chosen[np.isnan(rows["state"][chosen]) & (terms["months_in_state"] > 0) & ~is_select[0]]),
        "it has months_in_state but no state, and so would be in the first",
        "Give its state.",
        "portfolio.state",
    )
