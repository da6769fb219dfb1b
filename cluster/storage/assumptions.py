"""What a result keeps of its model, so that any policy can be projected again when the input files are gone.

That is the run file's text and the files of mortality. The market is in the store already, as scenarios.
"""

import tempfile
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import BaseModel

from cluster.inputs import Inputs
from cluster.plugins import Plugin, own_kinds
from cluster.run_file import RunFile
from cluster.storage.first_tables import as_first_read
from cluster.storage.store import Store
from scenarios.base.faults import Findings, InputError, listed
from scenarios.base.timeline import Timeline
from scenarios.mortality.bases import load_bases
from scenarios.mortality.model import Context
from valuation.contracts import CONTRACTS
from valuation.methods.best_estimate import mean_in
from valuation.model import Model, Nesting, World
from valuation.portfolio.book import Products
from valuation.projection.projector import Projector

_KEPT = ("seed", "valuation_date", "grid", "portfolio", "market", "correlation", "mortality", "contracts")


def _paths(settings: BaseModel) -> Iterator[Path]:
    for _, value in settings:
        yield from _paths(value) if isinstance(value, BaseModel) else [value] * isinstance(value, Path)


def keep_assumptions(store: Store, inputs: Inputs) -> dict[str, Any]:
    """Stores the files, and gives the attribute `model`."""
    run_file, model = inputs.run_file, inputs.model
    files: list[Any] = []
    wanted = {path for basis in run_file.settings.mortality.values() for path in _paths(basis)}
    for given, path in run_file.located.items():
        for file in sorted(filter(Path.is_file, [path, *path.rglob("*")])) if path in wanted else ():
            name = f"file_{len(files)}"
            content = xr.Variable(
                f"{name}_byte", np.frombuffer(file.read_bytes(), np.uint8), {"units": "", "description": given}
            )
            store.write(xr.Dataset({name: content}), "mortality_files")
            files.append([given, file.relative_to(path.parent).parts])
    return {
        "financial": model.financial,
        "actuarial": model.actuarial,
        "market_is_random": model.market_is_random,
        "mortality_files": files,
        "plugins": {plugin.digest: run_file.downloads.named(plugin.label) for plugin in run_file.plugins},
        "priced": [name for name, recipe in inputs.recipes.items() if recipe.best_estimate == mean_in(World())],
    }


def _own_contracts(store: Store, given: dict[str, Any], known: dict[str, str], files: Sequence[Path]) -> dict[str, Any]:
    """A store may come from anywhere, so the code that it names is run only from files that the caller gives."""
    plugins = [Plugin.read(Path(file)) for file in files]
    if strangers := [plugin.label for plugin in plugins if plugin.digest not in known]:
        raise InputError(f"{strangers[0]}: this is not a file that {store.location} was run with. Give that version.")
    kinds = own_kinds(plugins)
    if lacking := {each["type"] for each in given["contracts"].values()} - {*CONTRACTS, *kinds}:
        raise InputError(
            f"{store.location}: the type {listed(sorted(lacking))} is defined in {listed(known.values())}. "
            "Name that file: as --plugin, or as plugins=[...] in Python."
        )
    return kinds


def stored_model(store: Store, result: xr.Dataset, plugins: Sequence[Path]) -> Model:
    kept, text = result.attrs["model"], result.attrs["run_file"]
    given = {key: table for key, table in tomllib.loads(text).items() if key in _KEPT}
    kinds = _own_contracts(store, given, kept["plugins"], plugins)
    with tempfile.TemporaryDirectory() as name:
        folder, copies = Path(name), dict[str, Path]()
        for k, (source, parts) in enumerate(kept["mortality_files"]):
            # Only the last part of each name counts, so that no store can write outside the folder.
            root, *below = (Path(part).name.replace("..", "_") for part in parts)
            file = copies.setdefault(source, folder / str(k) / root).joinpath(*below)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(store.read(f"mortality_files/file_{k}")[...].tobytes())
        context = {"fetch": lambda source: copies.get(source, folder), "kinds": kinds}
        settings = RunFile.model_validate(given | {"valuations": {"": {"method": "best_estimate"}}}, context=context)
        per_year = settings.grid.steps_per_year
        models = settings.mortality if "sources" in result.attrs else as_first_read(settings.mortality)
        bases = load_bases(models, Context(per_year, settings.valuation_date, findings := Findings()))
        findings.refuse_faults()
    figures = tuple(store.read("book/policy_figures").attrs["columns"])
    return Model(
        seed=settings.seed,
        timeline=Timeline(per_year, result.sizes["time"] - 1),
        financial=kept["financial"],
        actuarial=kept["actuarial"],
        market=settings.market,
        curve=None,
        dependence=settings.dependence,
        bases=bases,
        products=Products(settings.contracts, settings.market.fund_names, figures),
        projectors=tuple(Projector(type(contract)) for contract in settings.contracts.values()),
        used=(),
        market_is_random=kept["market_is_random"],
        samples_deaths=settings.portfolio.deaths == "sampled",
        nesting=Nesting(1, 1, 1),
        is_quasi=settings.is_quasi,
        has_controls=settings.grid.control_variates and kept["market_is_random"],
    )
