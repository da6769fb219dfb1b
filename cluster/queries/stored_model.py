"""A run's model again, from what `keep_assumptions` stored."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cluster.inputs.plugins import Plugin, own_kinds
from cluster.inputs.run_file import RunFile
from cluster.storage import format_1
from cluster.storage.rates_store import read_rates
from cluster.storage.store import FORMAT_KEY, Store
from scenarios.base.faults import InputError, listed
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from valuation.accounts.reserves.one_state import reserves_for_rule
from valuation.accounts.years.run_off import RunOff
from valuation.contracts import CONTRACTS
from valuation.contracts.links import Calendar
from valuation.levels.fund.sharing import RULES
from valuation.model import Model, Nesting, Reserves, general_projectors
from valuation.portfolio.products import Products

_KEPT: tuple[str, ...] = (
    "seed",
    "valuation_date",
    "grid",
    "portfolio",
    "market",
    "correlation",
    "mortality",
    "contracts",
    "pools",
)
_KEPT += ("reserves", "run_off")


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
    rules = (pool["sharing"] for pool in given.get("pools", {}).values() if "type" in pool.get("sharing", {}))
    if lacking := {each["type"] for each in (*given["contracts"].values(), *rules)} - {*CONTRACTS, *RULES, *kinds}:
        raise InputError(
            f"{store.location}: the type {listed(sorted(lacking))} is defined in {listed(known.values())}. "
            f"Name that file: as --plugin, or as plugins=[...] in Python.{copy}"
        )
    return kinds


def _curve(kept: list[list[float]] | None) -> Curve | None:
    return Curve(np.array(kept[0]), np.array(kept[1])) if kept else None


def stored_model(store: Store, result: xr.Dataset, plugins: Sequence[Path]) -> Model:
    kept, text = result.attrs["model"], result.attrs["run_file"]
    given = {key: table for key, table in tomllib.loads(text).items() if key in _KEPT}
    kinds = _own_contracts(store, given, kept, plugins)
    is_format_1 = result.attrs[FORMAT_KEY] == 1
    if is_format_1:
        kinds = {name: format_1.with_declarations(kind) for name, kind in kinds.items()}

    def validated(copies: Mapping[str, Path]) -> RunFile:
        context = {"is_stored": True, "fetch": copies.get, "kinds": kinds}
        return RunFile.model_validate(given | {"valuations": {"": {"method": "best_estimate"}}}, context=context)

    settings = validated({})
    bases, tables, holdings, of_reserves = (
        format_1.rates_of(store, result, validated) if is_format_1 else read_rates(store)
    )
    figures = tuple(store.read("book/policy_figures").attrs["columns"])
    calendar = Calendar.of(settings.valuation_date, kept.get("past_prices", [1.0]))
    products = Products(settings.contracts, settings.market.source.fund_names, figures, tables, calendar)
    reserves = {name: x.resolved(name, products.names, of_reserves[name]) for name, x in settings.reserves.items()}
    readers = (RunOff(by_step=True),) * settings.has_run_off
    return Model(
        seed=settings.seed,
        timeline=Timeline(settings.grid.steps_per_year, result.sizes["time"] - 1),
        financial=kept["financial"],
        actuarial=kept["actuarial"],
        source=settings.market.source,
        curve=_curve(kept.get("curve")),
        break_even=_curve(kept.get("break_even")),
        dependence=settings.dependence,
        bases=bases,
        products=products,
        projectors=general_projectors(products),
        used=(frozenset(),) * len(products.contracts),
        market_is_random=kept["market_is_random"],
        samples_deaths=settings.portfolio.deaths == "sampled",
        pools={
            name: settings.pools[name] for name in (result["pool"].values.tolist() if "pool" in result.dims else ())
        },
        fund_holdings=holdings,
        reserves=Reserves(reserves, reserves_for_rule, kept.get("scenarios_for_reserves", 0), readers),
        nesting=Nesting(),
        is_quasi=settings.is_quasi,
        has_controls=settings.grid.control_variates and kept["market_is_random"],
        uses_known_values=kept.get("uses_known_values", False),
    )
