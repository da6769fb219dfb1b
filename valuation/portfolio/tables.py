"""Reads the tables that the contracts' parameters name."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from scenarios.assumptions.reading import read_assumptions
from scenarios.assumptions.settings import AssumptionFile
from scenarios.assumptions.table import AssumptionTable
from scenarios.base.faults import printable, suggestion
from scenarios.base.settings import Floats
from scenarios.mortality.model import Context
from scenarios.tables.batch import Batch, lookup
from valuation.contracts import Contract
from valuation.contracts.parameters import Parameter
from valuation.portfolio.rows import check_figures


def _read_figures(
    source: AssumptionFile, name: str, kind: Parameter, accept_as: str, batch: Batch, columns: list[int]
) -> dict[int, Floats]:
    """With `times`, only each policy's product can be checked."""
    found = {}
    if kind.words:
        for column in columns:
            codes = batch.codes(
                column, lookup(kind.words), f"{{}} is not a known {name}", partial(suggestion, known=kind.words)
            )
            found[column] = np.where(codes < 0, np.nan, codes)
        return found
    for column, numbers in batch.numbers(columns).items():
        found[column] = source.scale * numbers
        if not source.times:
            check_figures(batch, column, found[column], name, kind, accept_as)
    return found


def read_table(source: AssumptionFile, name: str, kind: Parameter, place: str, context: Context) -> AssumptionTable:
    """`place` is its key in the run file."""
    read_figures = partial(_read_figures, source, name, kind, place)
    table, described = read_assumptions(source, read_figures, context.today, context.findings)
    context.findings.sources.append(f"{printable(name)}: {described}")
    return table


def read_tables(contracts: Mapping[str, Contract], context: Context) -> dict[str, dict[str, AssumptionTable]]:
    """By contract and parameter. A faulty one is left out, and its faults go to the context's findings."""
    known: dict[tuple[str, str, Parameter], AssumptionTable | None] = {}  # contracts often share one
    found: dict[str, dict[str, AssumptionTable]] = {label: {} for label in contracts}
    for label, contract in contracts.items():
        for name, source in contract.tables().items():
            kind = contract.parameters()[name]
            if (key := (repr(source), name, kind)) not in known:
                known[key] = None
                with context.findings.collecting():
                    known[key] = read_table(source, name, kind, f"contracts.{label}.{name}", context)
            if table := known[key]:
                with context.findings.collecting():
                    follows_state = source.goes_by_time_in_state and contract.follows_time_in_state(name)
                    found[label][name] = table.following_time_in_state() if follows_state else table
    return found
