"""A run's model again, from what `keep_assumptions` stored."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cluster.inputs.plugins import Plugin, own_kinds
from cluster.inputs.run_file import RunFile
from cluster.queries.first_tables import as_first_read
from cluster.storage.scratch import scratch_folder
from cluster.storage.store import Store
from scenarios.base.faults import Findings, InputError, listed
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.mortality.bases import load_bases
from scenarios.mortality.model import Context
from valuation.contracts import CONTRACTS
from valuation.contracts.links import Calendar
from valuation.model import Model, Nesting, general_projectors
from valuation.portfolio.products import Products
from valuation.portfolio.tables import read_tables

_KEPT = ("seed", "valuation_date", "grid", "portfolio", "market", "correlation", "mortality", "contracts", "pools")


def _own_contracts(store: Store, given: dict[str, Any], kept: dict[str, Any], files: Sequence[Path]) -> dict[str, Any]:
    """A store may come from anywhere, so the code that it names is run only from files that the caller gives."""
    plugins = [Plugin.read(Path(file)) for file in files]
    known = kept["plugins"]
    copy = " `lifecube plugins` writes out the result's own copy." if kept.get("plugin_files") else ""
    if strangers := [plugin.label for plugin in plugins if plugin.digest not in known]:
        raise InputError(
            f"{strangers[0]}: this is not a file that {store.location} was run with. Give that version.{copy}"
        )
    kinds = own_kinds(plugins)
    if lacking := {each["type"] for each in given["contracts"].values()} - {*CONTRACTS, *kinds}:
        raise InputError(
            f"{store.location}: the type {listed(sorted(lacking))} is defined in {listed(known.values())}. "
            f"Name that file: as --plugin, or as plugins=[...] in Python.{copy}"
        )
    return kinds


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


def stored_model(store: Store, result: xr.Dataset, plugins: Sequence[Path]) -> Model:
    kept, text = result.attrs["model"], result.attrs["run_file"]
    given = {key: table for key, table in tomllib.loads(text).items() if key in _KEPT}
    kinds = _own_contracts(store, given, kept, plugins)
    with scratch_folder() as folder:
        copies: dict[str, Path] = {}
        for group in ("mortality_files", "assumption_files"):
            copies |= _restore_files(store, group, kept.get(group, []), Path(folder))
        context = {"fetch": lambda source: copies.get(source, Path(folder)), "kinds": kinds}
        settings = RunFile.model_validate(given | {"valuations": {"": {"method": "best_estimate"}}}, context=context)
        per_year = settings.grid.steps_per_year
        findings = Findings()
        models = settings.mortality if "sources" in result.attrs else as_first_read(settings.mortality)
        reading = Context(per_year, settings.valuation_date, findings)
        bases = load_bases(models, reading)
        tables = read_tables(settings.contracts, reading)
        findings.refuse_faults()
    figures = tuple(store.read("book/policy_figures").attrs["columns"])
    calendar = Calendar.of(settings.valuation_date, kept.get("past_prices", [1.0]))
    products = Products(settings.contracts, settings.market.source.fund_names, figures, tables, calendar)
    return Model(
        seed=settings.seed,
        timeline=Timeline(per_year, result.sizes["time"] - 1),
        financial=kept["financial"],
        actuarial=kept["actuarial"],
        source=settings.market.source,
        curve=Curve(np.array(kept["curve"][0]), np.array(kept["curve"][1])) if kept.get("curve") else None,
        dependence=settings.dependence,
        bases=bases,
        products=products,
        projectors=general_projectors(products),
        used=(),
        market_is_random=kept["market_is_random"],
        samples_deaths=settings.portfolio.deaths == "sampled",
        pools={
            name: settings.pools[name] for name in (result["pool"].values.tolist() if "pool" in result.dims else ())
        },
        nesting=Nesting(),
        is_quasi=settings.is_quasi,
        has_controls=settings.grid.control_variates and kept["market_is_random"],
    )
