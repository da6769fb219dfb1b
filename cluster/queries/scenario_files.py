"""`lifecube scenarios`: a run's market scenarios, in the forms that a run can read as outside ones."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from cluster.inputs.checks import load_market, read_inputs
from cluster.inputs.loading import LoadedRunFile
from cluster.storage.store import quiet_about_consolidation
from cluster.storage.writing import cell_text, refuse_existing, replacing, toml_text
from scenarios.base.faults import Findings, InputError
from scenarios.base.timeline import Timeline
from scenarios.market.source import Backdrop, Measure
from scenarios.sampling.random_numbers import BLOCK, Draws
from scenarios.tables.headers import column_key

SUFFIXES = (".csv", ".parquet", ".zarr")


def _blocks(run_file: LoadedRunFile, years: int | None, findings: Findings) -> Iterator[xr.Dataset]:
    settings, grid, source = run_file.settings, run_file.settings.grid, run_file.settings.market.source
    with findings.answered():
        curve, prices, loaded = load_market(settings, findings)
    timeline = (
        Timeline(grid.steps_per_year, years * grid.steps_per_year) if years else read_inputs(run_file).model.timeline
    )
    if loaded and loaded.steps < timeline.steps:
        raise InputError(f"{loaded.place}: the scenarios end before {years} years. Lower --years.")
    backdrop = Backdrop(curve, settings.dependence, timeline, prices.break_even)
    try:
        source.check(backdrop)
    except ValueError as error:
        raise InputError(f"{run_file.path}, market: {error}") from None
    draws = Draws(settings.seed, is_quasi=settings.is_quasi)
    for first in range(0, grid.financial, BLOCK):
        scenarios = range(first, min(first + BLOCK, grid.financial))
        if loaded:
            paths = loaded.paths(timeline, scenarios, curve)
        else:
            paths = source.paths(backdrop, draws, scenarios, Measure.PRICING)
        series = {"deflator": paths["deflator"], **dict(zip(source.fund_names, paths["fund_level"], strict=True))}
        if source.has_price_index:
            series["price_index"] = paths["price_index"]
        variables = {name: (("scenario", "years"), values.values.T) for name, values in series.items()}
        yield xr.Dataset(variables, {"scenario": np.array(scenarios) + 1, "years": timeline.times})


def _table(block: xr.Dataset, wide: bool) -> pa.Table:
    names = [cell_text(str(name)) for name in block]
    if not wide:
        frame = block.to_dataframe(["scenario", "years"]).reset_index()
        return pa.Table.from_pandas(frame, preserve_index=False).rename_columns(["scenario", "years", *names])
    values = np.concatenate([series.values for series in block.values()])
    labels = {"variable": np.repeat(names, block.sizes["scenario"]), "scenario": np.tile(block["scenario"], len(names))}
    return pa.table(labels | {f"{time:.6g}": values[:, k] for k, time in enumerate(block["years"].values)})


def _write(blocks: Iterable[xr.Dataset], path: Path, suffix: str, wide: bool) -> None:
    writer = None
    for position, block in enumerate(blocks):
        if suffix == ".zarr":
            with quiet_about_consolidation():
                block.to_zarr(path, append_dim="scenario" if position else None)
            continue
        table = _table(block, wide)
        writer = writer or (pyarrow.csv.CSVWriter if suffix == ".csv" else pyarrow.parquet.ParquetWriter)(
            str(path), table.schema
        )
        writer.write_table(table)
    if writer:
        writer.close()


def export_scenarios(
    run_file: LoadedRunFile, out: Path, years: int | None, wide: bool, overwrite: bool, findings: Findings
) -> str:
    """Gives the settings that read the file back."""
    suffix = out.suffix.lower()
    funds = run_file.settings.market.source.fund_names
    if suffix not in SUFFIXES or (wide and suffix == ".zarr"):
        raise InputError(f"{out}: end --out with .csv or .parquet, or with .zarr unless --wide is set.")
    own = ["deflator", "price_index"] if run_file.settings.market.source.has_price_index else ["deflator"]
    keys = [column_key(name) for name in ("scenario", "years", *own, *funds)]
    if len(set(keys)) < len(keys) or any("/" in fund for fund in funds):
        raise InputError(
            f"{run_file.path}, market.funds: a fund's name cannot serve as a column of its own. Rename it."
        )
    refuse_existing(out, overwrite)
    with replacing(out) as partial:
        _write(_blocks(run_file, years, findings), partial, suffix, wide)
    columns = ", ".join(
        f"{toml_text(fund)} = {toml_text(fund if suffix == '.zarr' else cell_text(fund))}" for fund in funds
    )
    named = "".join(f'{name} = "{name}"\n' for name in own)
    return (
        f"[market.scenarios]\nfile = {toml_text(out.name)}\nsteps_per_year = {run_file.settings.grid.steps_per_year}\n"
        f"{named}funds = {{ {columns} }}\n"
    )
