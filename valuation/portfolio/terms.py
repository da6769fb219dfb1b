"""The parameters of one contract's policies, in a batch of rows."""

from collections.abc import Mapping

import numpy as np

from scenarios.assumptions.table import AssumptionTable
from scenarios.base import limits
from scenarios.base.faults import printable
from scenarios.base.settings import Array, Floats
from scenarios.tables.headers import column_key
from valuation.contracts import Contract
from valuation.portfolio.ages import Timing
from valuation.portfolio.lookups import Found, Lookups
from valuation.portfolio.products import combination_figure, factor_figure
from valuation.portfolio.rows import Rows


def settle_figures(rows: Rows, is_its: Array, contract: Contract, figures: Mapping[str, Floats]) -> None:
    """Checks its policies' cells, and puts the defaults in `figures`."""
    kinds = contract.parameters()
    header = rows.batch.origin.header
    of_tables = {column_key(name) for table in contract.tables().values() for name in table.policy_columns}
    used = (name for name in rows.places if name in kinds or column_key(name) in of_tables)
    used_columns = {header[rows.places[name]] for name in used}
    for name, values in figures.items():
        if name in kinds:
            if name in rows.places and not kinds[name].words:
                rows.check(name, kinds[name], is_its)
            values[is_its] = rows[name][is_its]
        elif name in rows.places and header[rows.places[name]] not in used_columns:
            what = f"{{}} would not be used, since a contract of type {contract.type} has no {name}"
            remedy = "Empty the cell, move it to a column that the contract has, or correct the contract."
            rows.ask((name,), is_its & (np.abs(values) > 0), what, remedy, f"portfolio.{name}")


def opening_terms(contract: Contract, figures: Mapping[str, Floats], chosen: Array, years: Array) -> dict[str, Floats]:
    """Each parameter of the chosen rows, so many whole years after entry: their own figure, or else the contract's.

    One that a table gives is NaN.
    """
    terms = {}
    for name in contract.parameters():
        by_year = contract.figures(name)
        terms[name] = by_year.take(years, mode="clip") if len(by_year) > 1 else np.broadcast_to(by_year, len(chosen))
        if name in figures:
            own = figures[name][chosen]
            terms[name] = np.where(np.isnan(own), terms[name], own)
    return terms


def table_figures(tables: Mapping[str, Mapping[str, AssumptionTable]]) -> list[str]:
    """The figures that the book needs for these tables, which are by contract and parameter."""
    names = []
    for of_contract in tables.values():
        for name, table in of_contract.items():
            names += [combination_figure(name), factor_figure(name)] if table.times else [combination_figure(name)]
    return list(dict.fromkeys(names))


def look_up_terms(
    lookups: Lookups,
    contract: Contract,
    tables: Mapping[str, AssumptionTable],
    chosen: Array,
    terms: dict[str, Floats],
    figures: Mapping[str, Floats],
) -> None:
    """Fills in `terms` for the policies that have no figure of their own, and their `table_figures`."""
    level = [name for name in terms if contract.sets(name) and not contract.runs_with_time(name)]
    entry = -lookups.when.duration[chosen]

    def needs(name: str) -> set[str]:
        return set(map(lookups.vocabulary.ours, contract.tables()[name].policy_columns))

    # One table may go by another's figure, and the clawback decides what some others must cover.
    for name in sorted(tables, key=lambda name: (name != "clawback", bool(needs(name) & tables.keys()))):
        start = np.maximum(entry, 0)
        if name == "expense_inflation":  # expenses inflate from today
            start = np.zeros_like(entry)
        if name in ("commission", contract.premium_parameter):  # the first year's commission may be clawed back
            start = np.where(terms["clawback"] > 0, entry, start)
        lacks_own = np.isnan(terms[name])
        rows = chosen[lacks_own]
        table = tables[name]
        if not len(rows):
            continue
        known = {other: terms[other][lacks_own] for other in needs(name).intersection(level)}
        found = lookups.find(table, printable(name), rows, known, start[lacks_own])
        figures[combination_figure(name)][rows] = found.combinations
        if table.times:
            figures[factor_figure(name)][rows] = found.factors
            _check_products(lookups.rows, rows, contract, name, table, found)
        terms[name] = terms[name].copy()
        terms[name][lacks_own] = found.opening


def _check_products(
    rows: Rows, chosen: Array, contract: Contract, name: str, table: AssumptionTable, found: Found
) -> None:
    kind = contract.parameters()[name]
    by_combination = table.every_figure.reshape(len(table.figures), -1)
    extremes = [
        extreme.reduce(by_combination, axis=1)[found.combinations] * found.factors for extreme in (np.fmin, np.fmax)
    ]
    what = f"its {printable(str(table.times))} times the figure in {table.label} gives"
    is_wrong = kind.excludes(np.array(extremes)).any(axis=0)
    rows.refuse(
        (), rows.among(chosen[is_wrong]), f"{what} an impossible {name}", f"It must be {kind.range}. Check scale."
    )
    is_odd = (np.abs(extremes) > kind.usual).any(axis=0)
    rows.doubt((), rows.among(chosen[is_odd]), f"{what} an unlikely {name}", "Check scale.", f"portfolio.{name}")


def check_terms(rows: Rows, label: str, contract: Contract, terms: Mapping[str, Floats], chosen: Array) -> None:
    for is_wrong, what, remedy in contract.policy_faults(terms):
        rows.refuse((), rows.among(chosen[is_wrong]), what, remedy)
    for is_odd, what, remedy in contract.doubts(terms):
        rows.ask((), rows.among(chosen[is_odd]), what, remedy, f"contracts.{label}")


def run_on(rows: Rows, when: Timing, chosen: Array, extra_steps: Floats | float, per_year: int) -> None:
    """Lengthens `when.steps`, for policies that run on after their term."""
    if not np.any(extra_steps):
        return
    when.steps[chosen] += np.nan_to_num(extra_steps).astype(np.int64)
    too_late = (when.steps > 0) & (np.maximum(when.age, 0) + when.steps > limits.LAST_AGE * per_year)
    what = f"with its renewals the policy runs past age {limits.LAST_AGE}"
    rows.refuse((), too_late, what, "Give it a term, or fewer renewals.")
    when.steps[too_late] = 0
