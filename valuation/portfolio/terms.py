"""The parameters of one contract's policies, in a batch of rows."""

from collections.abc import Mapping

import numpy as np

from scenarios.base import limits
from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract
from valuation.portfolio.ages import Timing
from valuation.portfolio.rows import Rows


def settle_figures(rows: Rows, is_its: Array, contract: Contract, figures: Mapping[str, Floats]) -> None:
    """Checks its policies' cells, and puts the defaults in `figures`."""
    kinds, header = contract.parameters(), rows.batch.origin.header
    used_columns = {header[rows.places[name]] for name in kinds if name in rows.places}
    for name, values in figures.items():
        if name in kinds:
            if name in rows.places and not kinds[name].words:
                rows.check(name, kinds[name], is_its)
            values[is_its] = rows[name][is_its]
        elif name in rows.places and header[rows.places[name]] not in used_columns:
            what = f"{{}} is not used, since a contract of type {contract.type} has no {name}"
            rows.doubt((name,), is_its & (np.abs(values) > 0), what, "Empty the cell, or correct the contract.")


def first_year_terms(contract: Contract, figures: Mapping[str, Floats], chosen: Array) -> dict[str, Floats]:
    """Each parameter of the chosen rows: their own figure, or else the contract's."""
    terms = {}
    for name in contract.parameters():
        standard = contract.figures(name)[0]
        terms[name] = np.broadcast_to(standard, len(chosen))
        if name in figures:
            own = figures[name][chosen]
            terms[name] = np.where(np.isnan(own), standard, own)
    return terms


def doubt_terms(rows: Rows, contract: Contract, terms: Mapping[str, Floats], chosen: Array) -> None:
    for is_odd, what, remedy in contract.doubts(terms):
        mask = np.zeros(len(rows), bool)
        mask[chosen[is_odd]] = True
        rows.doubt((), mask, what, remedy)


def run_on(rows: Rows, when: Timing, chosen: Array, extra_steps: Floats | float, per_year: int) -> None:
    """Lengthens `when.steps`, for policies that run on after their term."""
    if not np.any(extra_steps):
        return
    when.steps[chosen] += np.nan_to_num(extra_steps).astype(np.int64)
    too_late = (when.steps > 0) & (when.age + when.steps > limits.LAST_AGE * per_year)
    what = f"with its renewals the policy runs past age {limits.LAST_AGE}"
    rows.refuse((), too_late, what, "Give it a term, or fewer renewals.")
    when.steps[too_late] = 0
