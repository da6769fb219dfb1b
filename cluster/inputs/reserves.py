"""Reads what the reserves' bases name, and says what they need of the rest of the run."""

from collections.abc import Iterator, Mapping

import numpy as np

from cluster.inputs.run_file import RunFile
from scenarios.base.faults import printable
from scenarios.market.source import Conflict
from scenarios.mortality.bases import Basis, load_bases
from scenarios.mortality.model import Context
from scenarios.sampling.groups import GROUPS
from valuation.accounts.reserves.basis import model_on
from valuation.accounts.reserves.one_state import reserves_for_rule
from valuation.accounts.reserves.settings import holds_account
from valuation.accounts.years.run_off import RunOff, why_not_by_year
from valuation.accounts.years.steps import Reader
from valuation.model import Model, Reserves
from valuation.portfolio.reserve_bases import KINDS, ReserveBasis, ReserveFinder
from valuation.portfolio.summary import BookSummary
from valuation.portfolio.tables import read_table

CELLS_OF_ACCOUNTS = 1e9  # for one basis's later non-unit reserves, unless each policy's fewest scenarios take more


def read_reserves(settings: RunFile, own: tuple[Basis, ...], context: Context) -> list[ReserveFinder]:
    found = []
    sources = context.findings.sources
    named_bases = list(dict.fromkeys(basis.name for basis in own))
    for name, reserve in settings.reserves.items():
        before, tables = len(sources), {}
        mortality = load_bases(reserve.mortality, context) if reserve.mortality else own
        for key, source in reserve.tables().items():
            with context.findings.collecting():
                tables[key] = read_table(source, key, KINDS[key], f"reserves.{name}.{key}", context)
        sources[before:] = [f"reserve {printable(name)}, {text}" for text in sources[before:]]
        columns = [column for source in reserve.tables().values() for column in source.policy_columns]
        columns += [column for model in (reserve.mortality or {}).values() for column in model.policy_columns]
        basis = reserve.resolved(name, list(settings.contracts), mortality)
        found.append(ReserveFinder(basis, tables, named_bases, columns))
    return found


def reserves_of(settings: RunFile, bases: Mapping[str, ReserveBasis], summary: BookSummary) -> Reserves:
    accounts = (summary.contracts[name] for name, each in settings.contracts.items() if holds_account(each))
    cells = sum(totals.steps for totals in accounts) * summary.horizon / settings.grid.steps_per_year
    scenarios = GROUPS * 2 ** int(np.log2(max(CELLS_OF_ACCOUNTS / max(cells, 1) / GROUPS, 1)))
    readers = [method for method in settings.valuations.values() if isinstance(method, Reader)]
    run_off = RunOff() if settings.has_run_off else None
    return Reserves(
        bases, reserves_for_rule, scenarios, tuple(dict.fromkeys(filter(None, [run_off, *readers]))), run_off
    )


def conflicts_of_reserves(settings: RunFile, model: Model, summary: BookSummary) -> Iterator[Conflict]:
    if settings.has_run_off and (why := why_not_by_year(model)):
        yield ("run_off" if settings.run_off else "reserves",), why
    for name, basis in model.reserves.bases.items():
        try:
            model_on(basis, model)
        except ValueError as error:
            yield ("reserves", name, "margins"), str(error)
        totals = (each for k, each in enumerate(summary.contracts.values()) if k in basis.contracts)
        if not model.break_even and any(each.follows_prices for each in totals):
            text = "on its basis prices follow the break-even, and outside scenarios have none."
            yield ("reserves", name), f"{text} List the contracts that ignore prices under contracts."
