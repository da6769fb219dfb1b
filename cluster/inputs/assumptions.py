"""What a result keeps of its model, so that any policy can be projected again when the input files are gone.

That is the run file's text, the resolved rates and any plugins. The paths are in the store already, and today's curves
are kept where a projection needs them. Copies of the files behind the rates are kept too, but only for people to read.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import BaseModel

from cluster.inputs.checks import Inputs
from cluster.inputs.loading import LoadedRunFile
from cluster.storage.groups import PLUGINS_GROUP
from cluster.storage.rates_store import Rates, write_rates
from cluster.storage.store import Store
from scenarios.curves.curve import Curve
from valuation.engine.views import NET
from valuation.estimates.formula import BEST_ESTIMATE, Multiples, multiples_in


def _paths(settings: BaseModel | dict[str, Any]) -> Iterator[Path]:
    for _, value in settings.items() if isinstance(settings, dict) else settings:
        if isinstance(value, BaseModel | dict):
            yield from _paths(value)
        elif isinstance(value, Path):
            yield value


def _keep(store: Store, group: str, number: int, content: bytes, description: str) -> None:
    name = f"file_{number}"
    attributes = {"units": "", "description": description}
    store.write(xr.Dataset({name: xr.Variable(f"{name}_byte", np.frombuffer(content, np.uint8), attributes)}), group)


def _keep_plugins(store: Store, run_file: LoadedRunFile) -> list[str]:
    """Gives each one's digest."""
    for number, plugin in enumerate(run_file.plugins):
        _keep(store, PLUGINS_GROUP, number, plugin.source, run_file.downloads.named(plugin.label))
    return [plugin.digest for plugin in run_file.plugins]


def _keep_files(store: Store, run_file: LoadedRunFile, tables: Iterable[BaseModel], group: str) -> list[Any]:
    """Gives each one's name in the run file, and its path from there: the name may be a folder's."""
    kept: list[Any] = []
    wanted = {path for table in tables for path in _paths(table)}
    for given, path in run_file.located.items():
        if path not in wanted:
            continue
        for file in sorted(filter(Path.is_file, [path, *path.rglob("*")])):
            _keep(store, group, len(kept), file.read_bytes(), given)
            kept.append([given, file.relative_to(path.parent).parts])
    return kept


def _as_lists(curve: Curve | None) -> list[list[float]] | None:
    return [curve.terms.tolist(), curve.log_discounts.tolist()] if curve else None


def keep_assumptions(store: Store, run_file: LoadedRunFile, inputs: Inputs) -> dict[str, Any]:
    """Stores the files, and gives the attribute `model`."""
    settings, model = run_file.settings, inputs.model
    of_reserves = {name: basis.mortality for name, basis in model.reserves.bases.items()}
    write_rates(store, Rates(model.bases, model.products.tables, model.fund_holdings, of_reserves))

    needs_curve = model.reads_rates or model.uses_known_values or model.fund_holdings or settings.has_run_off

    def valuations_with(best_estimate: Multiples) -> list[str]:
        return [name for name, formula in inputs.formulas.items() if formula.best_estimate == best_estimate]

    return {
        "financial": model.markets,
        "scenarios_per_policy": model.financial,
        "actuarial": model.actuarial,
        "market_is_random": model.market_is_random,
        "uses_known_values": model.uses_known_values,
        "curve": _as_lists(model.curve) if needs_curve else None,
        "break_even": _as_lists(model.break_even) if model.uses_known_values or of_reserves else None,
        "scenarios_for_reserves": model.reserves.scenarios,
        "past_prices": model.products.calendar.past_prices,
        "mortality_files": _keep_files(store, run_file, settings.mortality.values(), "mortality_files"),
        "assumption_files": _keep_files(
            store, run_file, [*settings.contracts.values(), *settings.reserves.values()], "assumption_files"
        ),
        "plugins": {plugin.digest: run_file.downloads.named(plugin.label) for plugin in run_file.plugins},
        "plugin_files": _keep_plugins(store, run_file),
        "priced": valuations_with(BEST_ESTIMATE),
        "priced_net": valuations_with(multiples_in(BEST_ESTIMATE, NET)),
    }
