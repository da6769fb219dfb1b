"""`lifecube workbook`: a cover that says what was valued and how, and then the figures by segment and by year."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from cluster.queries.by_year import tables_by_year
from cluster.queries.comparison import flattened
from cluster.queries.export import NEEDS, TABLES
from cluster.report.page import facts
from cluster.report.solvency import filled_templates
from cluster.storage.location import Location
from cluster.storage.results import details_of, open_result
from cluster.storage.store import Store
from cluster.storage.workbooks import new_workbook
from cluster.storage.writing import refuse_existing, replacing
from scenarios.base.faults import InputError

ERRORS = "Each error is one standard error of the simulation, and says nothing of the assumptions."
YEARLY = "Expected and undiscounted, with premiums negative. An error here is an upper bound."
AS_EXPORTED = {
    "values": ("Values", "Benefits plus expenses minus premiums."),
    "contracts": ("By contract", ""),
    "segments": ("By segment", ""),
    "states": ("By state", "By the state that each policy is in today."),
    "pension_cost": ("Pension cost", "In the next year, by the projected unit credit method."),
    "units": ("Units", "The best estimate, as the units that policies hold and the rest."),
    "items": ("Items", "Charges are negative. Each item is already a part of the best estimate."),
    "segment_charges": ("Charges by segment", "Today's values."),
    "fund_values": ("With-profit funds", "The market value is the sum of the next three values and the leakage."),
    "reinsurance": ("Reinsurance", ""),
    "new_business": ("New business", ""),
    "durations": ("Durations", "In years."),
    "stresses": ("Stresses", ""),
    "segment_stresses": ("Stresses by segment", ""),
}
BY_YEAR = {
    "run_off": ("In force", "At the end of each year, from today."),
    "reserves": ("Reserves", "At the end of each year, from today."),
    "profit": ("Profit", "After tax. The sources add up to the profit."),
    "ledger": ("IFRS 17 ledger", "In the twelve months from each year's end, from today."),
}
DETAILS = {(): "Details", ("module",): "Modules", ("year",): "Run-off", ("segment",): "Details by segment"}
DETAILS |= {("module", "segment"): "Modules by segment", ("risk",): "Capital by risk", ("source",): "Capital by source"}


class Sheet(NamedTuple):
    name: str
    note: str
    frame: pd.DataFrame
    labels: int  # columns


def _cover(result: xr.Dataset) -> Iterator[tuple[str, list[tuple[str, Any]]]]:
    run = result.attrs
    versions = f"lifecube {run['versions']['lifecube']}, source {run['versions']['lifecube_source']}"
    yield "The run", [*facts(run, result.sizes).items(), ("Version", versions)]
    warnings = [("warning", text) for text in run["warnings"]] + [
        ("accepted", text) for text in run.get("accepted", ())
    ]
    yield "Warnings", warnings or [("none", "")]
    totals = (
        (contract, name, total) for contract, each in run["control_totals"].items() for name, total in each.items()
    )
    yield (
        "Control totals",
        [(f"{contract}: {name.replace('_', ' ')}", total) for contract, name, total in totals if total],
    )
    yield "Inputs, with their SHA-256", list(run["input_hashes"].items())
    yield "What was read", [text.partition(": ")[::2] for text in run.get("sources", ())]
    yield (
        "Assumptions, as the run file gives them",
        [(key, str(value)) for key, value in flattened(tomllib.loads(run["run_file"]))],
    )


def _as_exported(result: xr.Dataset) -> Iterator[Sheet]:
    for table, (name, note) in AS_EXPORTED.items():
        if NEEDS.get(table, "value") in result.variables:
            frame = pd.concat(TABLES[table](result)).dropna(axis=1, how="all")
            figures = [k for k, title in enumerate(frame.columns) if title.endswith(("value", "estimate", "duration"))]
            if figures and not frame.empty:  # some valuation is split so far
                yield Sheet(name, f"{note} {ERRORS}".lstrip(), frame, figures[0])


def _yearly(result: xr.Dataset, name: str, variable: str) -> Sheet:
    """A column for each flow that is paid."""
    labels = {each: result[each].values.tolist() for each in result[variable].dims}
    yearly, errors = (
        xr.DataArray(result[each].values, labels).rename(projection_year="year")
        for each in (variable, f"{variable}_error")
    )
    columns = {
        flow: yearly.sel(flow=flow, drop=True) for flow in yearly["flow"].values.tolist() if yearly.sel(flow=flow).any()
    }
    frame = xr.Dataset(columns | {"total": yearly.sum("flow"), "total_error": errors.sum("flow")}).to_dataframe()
    return Sheet(name, YEARLY, frame[frame.any(axis=1)].reset_index(), yearly.ndim - 1)


def _by_year(store: Store, result: xr.Dataset) -> Iterator[Sheet]:
    tables = tables_by_year(store, result)
    for table, (name, note) in BY_YEAR.items():
        for key, title in ((table, name), (f"segment_{table}", f"{name} by segment")):
            if key in tables:
                frame = pd.concat(tables[key]())
                frame = frame.drop(columns=[x for x in frame if x.endswith("_error") and not frame[x].any()])
                yield Sheet(title, f"{note} {ERRORS}", frame, list(frame).index("year") + 1)


def _details(groups: dict[str, xr.Dataset]) -> Iterator[Sheet]:
    """Those of all valuations that go by the same dimensions share a sheet."""
    for dimensions, title in DETAILS.items():
        frames = []
        for name, group in groups.items():
            figures = [str(key) for key, each in group.items() if each.dims == dimensions and key not in dimensions]
            has_own_sheet = dimensions == ("year",) and ("profit" in group or "coverage_units" in group)
            if has_own_sheet or not (figures := sorted(figures)):
                continue
            if not dimensions:
                rows = [
                    (x, group[x].attrs["description"], group[x].item(), float(group.get(f"{x}_error", 0)))
                    for x in figures
                    if not x.endswith("_error")
                ]
                frame = pd.DataFrame(rows, columns=["figure", "meaning", "amount", "error"])
            else:
                labels = {each: group[each].values.tolist() for each in dimensions}
                frame = (
                    xr.Dataset({x: group[x].variable for x in figures}, labels).to_dataframe(dimensions).reset_index()
                )
            frames.append(frame.assign(valuation=name)[["valuation", *frame.columns]])
        if frames:
            frame = pd.concat(frames).rename(columns=lambda title: title.replace("_by_segment", ""))
            yield Sheet(title, ERRORS, frame, 1 + (len(dimensions) or 2))


def write_workbook(location: Location, out: Path, overwrite: bool) -> None:
    if out.suffix.lower() != ".xlsx":
        raise InputError(f"{out}: end --out with .xlsx.")
    refuse_existing(out, overwrite)
    result = open_result(location)
    tables = [*_as_exported(result), _yearly(result, "By year", "yearly_cash_flow")]
    if "segment" in result.dims:
        tables.append(_yearly(result, "By segment and year", "segment_yearly_cash_flow"))
    groups = {name: group.load() for name, group in details_of(Store(location), result).items()}
    tables += [*_by_year(Store(location), result), *_details(groups)]
    tables += [Sheet(code, f"{title} {ERRORS}", frame, 3) for code, title, frame in filled_templates(groups)]
    with replacing(out) as partial, new_workbook(partial) as sheets:
        sheets.lists("Cover", f"Valuation {location.name}", _cover(result))
        for name, note, frame, labels in tables:
            sheets.table(name, [frame.rename(columns=lambda title: title.replace("_", " "))], note, labels)
