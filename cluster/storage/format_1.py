"""The migration from format 1. It is done as a result is opened, and leaves the store as it is.

Format 1 kept no rates, but only copies of the files. Its figures stand as they were signed, right or wrong, so its cube
must add up to them. The files are therefore read as they were then, and its plugins are taken as they were then.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from inspect import get_annotations
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
import xarray as xr

from cluster.storage.rates_store import Rates
from cluster.storage.scratch import scratch_folder
from cluster.storage.store import Store
from scenarios.base.faults import Findings
from scenarios.base.limits import LAST_AGE
from scenarios.base.variables import dataset
from scenarios.mortality.age_rows import AgeFile
from scenarios.mortality.bases import load_bases
from scenarios.mortality.grid import DeathRates, Grid, deaths_among, falls_like_lives
from scenarios.mortality.improvement import improvement_factors
from scenarios.mortality.lee_carter import LeeCarter, LeeCarterLaw
from scenarios.mortality.model import Context, Law, MortalityModel
from scenarios.mortality.soa import read_soa
from scenarios.mortality.table import LifeTable, TableLaw, calendar_years
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.table import Table
from valuation.contracts.contract import Contract
from valuation.contracts.parameters import Parameter
from valuation.contracts.reach import names_read_by
from valuation.contracts.shared_terms import COSTS, Reinsurance
from valuation.portfolio.tables import read_tables

RATES = ("q", "qx", "l", "lx")
SEXES = {"M": ("male", "males", "men", "m"), "F": ("female", "females", "women", "f")}
BY_SEX = {
    sex: [name for word in words for rate in ("", *RATES) for name in (rate + word, word + rate)]
    for sex, words in SEXES.items()
}


# Life tables, as commit 24f7279 read them. It took the first column that looked like a rate, and the Society of
# Actuaries' tables at face value. Its results have no attribute `sources`.


def _open(source: AgeFile, *names: str) -> Table:
    return Table(source.file, ("age", "x", *names), source)


def _column(table: Table, column: int) -> Grid:
    rows = table.whole()
    age = table.need("age", "x")
    cells = [Cells(pc.utf8_rtrim(rows.cells[age].text, "+"), rows.cells[age].typed), rows.cells[column]]
    origin = replace(rows.origin, header=[table.header[age], table.header[column]])
    ages, figures = Batch(origin, rows.rows, cells).numbers([0, 1]).values()
    filled = ~np.isnan(figures)
    by_age = figures[filled][np.argsort(ages[filled]), None]
    return Grid(int(ages[filled].min()), by_age)


def _probabilities(table: Table, column: int) -> DeathRates:
    grid = _column(table, column)
    name = table.keys[column]
    named_alive = re.fullmatch("lx?(male|female|m|f)?s?|(male|female|m|f)s?lx?", name)
    if named_alive or (falls_like_lives(grid.figures) and not re.search("^q|qx?$", name)):
        grid = deaths_among(Grid(grid.first_age, np.vstack([grid.figures, [0.0]])))
    return DeathRates(grid)


class _FirstLifeTable(LifeTable):
    def _rates(self) -> dict[str | None, DeathRates]:
        if soa := read_soa(self.file, self):
            *select, ultimate = (table.grid() for table in soa.tables)
            return {None: DeathRates(ultimate, select[0] if select else None)}
        table = _open(self, *RATES, *BY_SEX["M"], *BY_SEX["F"], self.column or "q")
        if (column := table.find(*([self.column] if self.column else RATES))) is not None:
            return {None: _probabilities(table, column)}
        columns = {sex: table.find(*names) for sex, names in BY_SEX.items()}
        return {sex: _probabilities(table, column) for sex, column in columns.items() if column is not None}

    def laws(self, context: Context) -> dict[str | None, Law]:
        per_year = context.steps_per_year
        factors = None
        if scale := self.improvement:
            if soa := read_soa(scale.file, scale):
                grid = soa.tables[0].grid()
            else:
                table = _open(scale, "improvement", "rate")
                grid = _column(table, table.need("improvement", "rate"))
            years = calendar_years(context.today(str(scale.file)), per_year, LAST_AGE * per_year)
            factors = improvement_factors(grid, scale.base_year, years)
        return {sex: TableLaw(per_year, self.factor, rates, factors) for sex, rates in self._rates().items()}


class _FirstLeeCarter(LeeCarter):
    def laws(self, context: Context) -> dict[str | None, Law]:
        table = _open(self, "alpha", "beta")
        ages = np.arange(LAST_AGE + 1)
        alpha, beta = (_column(table, table.need(name)).at(ages, 0, beyond=np.nan) for name in ("alpha", "beta"))
        return {
            None: LeeCarterLaw(
                context.steps_per_year, self.factor, alpha, beta, self.kappa, self.drift, self.volatility
            )
        }


def _as_first_read(models: Mapping[str, MortalityModel]) -> dict[str, MortalityModel]:
    kinds: dict[type, type[MortalityModel]] = {LifeTable: _FirstLifeTable, LeeCarter: _FirstLeeCarter}
    return {
        name: kinds[type(model)].model_construct(**dict(model)) if type(model) in kinds else model
        for name, model in models.items()
    }


# The rest holds for release 0.1.0 too.


def _restore_files(store: Store, group: str, kept: list[Any], folder: Path) -> dict[str, Path]:
    """Gives where each now lies, by its name in the run file."""
    copies: dict[str, Path] = {}
    for number, (source, parts) in enumerate(kept):
        # Only the last part of each name counts, so that no store can write outside the folder.
        root, *below = (Path(part).name.replace("..", "_") for part in parts)
        file = copies.setdefault(source, folder / f"{group}_{number}" / root).joinpath(*below)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(store.read(f"{group}/file_{number}")[...].tobytes())
    return copies


def rates_of(store: Store, result: xr.Dataset, validated: Callable[[dict[str, Path]], Any]) -> Rates:
    """`validated` gives the run file's settings, once it knows where each of its files lies."""
    with scratch_folder() as folder:
        copies: dict[str, Path] = {}
        for group in ("mortality_files", "assumption_files"):
            copies |= _restore_files(store, group, result.attrs["model"].get(group, []), Path(folder))
        settings = validated(copies)
        reading = Context(settings.grid.steps_per_year, settings.valuation_date, Findings())
        models = settings.mortality if "sources" in result.attrs else _as_first_read(settings.mortality)
        found = Rates(load_bases(models, reading), read_tables(settings.contracts, reading), {}, {})
    reading.findings.refuse_faults()
    return found


def with_declarations(kind: Any) -> Any:
    """A plugin's contract declared neither `own_costs` nor `times_its_premiums`. They went by what its rule read."""
    if not issubclass(kind, Contract):
        return kind
    read = names_read_by(kind.start, kind.step)
    its_keys = {key for each in kind.__mro__[: kind.__mro__.index(Contract)] for key in get_annotations(each)}

    def is_its_own(key: str) -> bool:
        field = kind.model_fields[key]
        is_a_figure = field.annotation in (float, int, bool) or any(isinstance(x, Parameter) for x in field.metadata)
        if field.annotation is Reinsurance:
            return any(name.startswith("reinsurance_") for name in read)
        return key in read or not is_a_figure

    declarations = {
        "own_costs": tuple(filter(is_its_own, its_keys.intersection(COSTS))),
        "times_its_premiums": "premium_due" in names_read_by(kind.step),
    }
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__, **declarations})


def with_yearly_flows(result: xr.Dataset) -> xr.Dataset:
    """It stored none. Its report took each flow as wholly in advance or in arrears, and so does this."""
    in_advance = ("premium", "expense", "annuity", "commission", "ceded_premium", "ceded_commission")
    times = result["time"].values
    years = np.arange(1, int(np.ceil(times[-1])) + 1)
    own_years = [np.floor(times) + 1 if flow in in_advance else np.ceil(times) for flow in result["flow"].values]
    is_in_year = np.clip(own_years, 1, years[-1])[..., None] == years
    yearly = {
        name.replace("cash_flow", "yearly_cash_flow"): np.einsum("...ft,fty->...fy", result[name].values, is_in_year)
        for name in ("cash_flow", "cash_flow_error", "segment_cash_flow", "segment_cash_flow_error")
        if name in result
    }
    return result.assign(dataset(projection_year=years, **yearly).variables)
