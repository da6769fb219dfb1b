"""`lifecube export`: a result's figures as tables, in Excel, CSV or Parquet. Policies are read a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import xarray as xr

from cluster.queries.by_year import tables_by_year
from cluster.queries.stored_run import coordinates_of
from cluster.storage.book_store import CHUNK
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.store import Store
from cluster.storage.workbooks import new_workbook
from cluster.storage.writing import cell_text, refuse_existing, replacing
from scenarios.base.faults import InputError, quoted, suggestion
from scenarios.base.variables import FIGURES

EXCEL_TEXT = 32_767
_FIGURES = [name for pair in FIGURES.items() for name in pair]
_UNDER_STRESS = [
    f"stress_{x}" for name, error in FIGURES.items() for x in (name, error, f"{name}_change", f"{name}_change_error")
]
POOL_FANS = ("funding_ratio", "pension_level", "credited_rate", "profit_reserve")
FUND_VALUES = (
    "pool_market_value",
    "pool_guaranteed_value",
    "pool_discretionary_value",
    "pool_shareholder_value",
    "pool_leakage",
    "pool_guarantee_cost",
)
Pieces = Iterable[pd.DataFrame]


def _frame(result: xr.Dataset, names: Iterable[str], *dimensions: str, prefix: str = "") -> pd.DataFrame:
    """A row for each point of the dimensions, with the figures' names less their prefix."""
    labels = {
        name: result[name].values.astype(object if result[name].dtype.kind in "OTU" else result[name].dtype)
        for name in dimensions
    }
    figures = xr.Dataset({name.removeprefix(prefix): result[name].variable for name in names}, labels)
    return figures.to_dataframe(dimensions).reset_index()


def _policies(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    described = coordinates_of(result)
    for first in range(0, result.sizes["policy"], CHUNK):
        part = result.isel(policy=slice(first, first + CHUNK))
        frame = _frame(part, [*described, *(f"policy_{name}" for name in _FIGURES)], "policy", "valuation")
        yield frame.rename(columns={f"policy_{name}": name for name in _FIGURES}).astype(
            {name: "str" for name in described if result[name].dtype.kind in "OT"}
        )


def _over(result: xr.Dataset, *dimensions: str) -> list[str]:
    return [str(name) for name, variable in result.items() if variable.dims == dimensions and (name,) != dimensions]


def _stresses(result: xr.Dataset) -> Pieces:
    names = _over(result, "stress", "valuation")
    return [_frame(result, names, "stress", "valuation", prefix="stress_").dropna(subset="value")]


def _with_errors(*names: str) -> list[str]:
    return [each for name in names for each in (name, f"{name}_error")]


def _of_segments(result: xr.Dataset, *names: str) -> list[str]:
    return [f"segment_{name}" for name in names if f"segment_{name}" in result]


def _by_segment(result: xr.Dataset, names: list[str], *dimensions: str) -> Iterator[pd.DataFrame]:
    """Each row starts with its segment's columns."""
    described = coordinates_of(result, "segment_value")
    figures = result[names].load()
    at_once = max(CHUNK * result.sizes["segment"] // figures[names[0]].size, 1)
    for first in range(0, result.sizes["segment"], at_once):
        part = figures.assign(result[described]).isel(segment=slice(first, first + at_once))
        frame = _frame(part, [*described, *names], "segment", *dimensions)
        yield (
            frame.dropna(subset=names[0])
            .rename(columns={name: name.removeprefix("segment_") for name in names})
            .astype({name: "str" for name in described if result[name].dtype.kind in "OT"})
        )


def _policy_stresses(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    names = _with_errors("policy_stress_value_change")
    for first in range(0, result.sizes["policy"], CHUNK):
        part = result.isel(policy=slice(first, first + CHUNK))
        yield _frame(part, names, "policy", "stress", "valuation", prefix="policy_stress_").dropna()


def _pension_cost(result: xr.Dataset) -> Pieces:
    names = (name for name in ("service_cost", "interest_cost", "contributions") if name in result)
    rows = [(name, float(result[name]), float(result[f"{name}_error"])) for name in names]
    return [pd.DataFrame(rows, columns=["figure", "value", "standard_error"])]


TABLES: dict[str, Callable[[xr.Dataset], Pieces]] = {
    "values": lambda result: [_frame(result, [*_FIGURES, "bias"], "valuation")],
    "contracts": lambda result: [
        _frame(result, (f"contract_{name}" for name in _FIGURES), "contract_name", "valuation", prefix="contract_")
    ],
    "cash_flows": lambda result: [_frame(result, ["cash_flow", "cash_flow_error"], "time", "flow")],
    "stresses": _stresses,
    "reinsurance": lambda result: [
        _frame(result, ["gross_to_net_value", "gross_to_net_value_error"], "gross_to_net", prefix="gross_to_net_")
    ],
    "new_business": lambda result: [
        _frame(result, (part + name for part in ("in_force_", "new_business_") for name in _FIGURES), "valuation")
    ],
    "states": lambda result: [
        _frame(result, (f"state_{name}" for name in _FIGURES), "state_name", "valuation", prefix="state_")
    ],
    "state_lives": lambda result: [_frame(result, _with_errors("state_lives"), "time", "state_name", prefix="state_")],
    "state_cash_flows": lambda result: [
        _frame(result, _with_errors("state_cash_flow"), "time", "state_name", "state_flow", prefix="state_")
    ],
    "pension_cost": _pension_cost,
    "outputs": lambda result: [_frame(result, _with_errors("output_flow"), "time", "output_name", prefix="output_")],
    "pool_quantiles": lambda result: [
        _frame(result, _with_errors(*(x for x in POOL_FANS if x in result)), "pool", "year", "probability")
    ],
    "fund_values": lambda result: [_frame(result, _with_errors(*FUND_VALUES), "pool", prefix="pool_").dropna()],
    "items": lambda result: [_frame(result, _with_errors("item_value"), "item", prefix="item_")],
    "units": lambda result: [
        _frame(
            result,
            ["contract_unit_value", *_with_errors("contract_non_unit_value")],
            "contract_name",
            "valuation",
            prefix="contract_",
        )
    ],
    "segment_charges": lambda result: _by_segment(result, _with_errors("segment_charge_value"), "charge"),
    "pool_cuts": lambda result: [_frame(result, _with_errors("chance_of_cut", "chance_of_cut_so_far"), "pool", "year")],
    "quotes": lambda result: [_frame(result, _over(result, "quote"), "quote", prefix="quote_")],
    "durations": lambda result: [_frame(result, _with_errors("effective_duration"), "valuation")],
    "segments": lambda result: _by_segment(
        result,
        _of_segments(result, *_FIGURES, *_with_errors("effective_duration", "non_unit_value"), "unit_value"),
        "valuation",
    ),
    "segment_cash_flows": lambda result: _by_segment(result, _with_errors("segment_cash_flow"), "time", "flow"),
    "segment_stresses": lambda result: _by_segment(result, _of_segments(result, *_UNDER_STRESS), "stress", "valuation"),
    "policies": _policies,
    "policy_stresses": _policy_stresses,
}
# The variable without which a result has no such table.
NEEDS = {"stresses": "stress", "reinsurance": "gross_to_net", "new_business": "new_business_value"}
NEEDS |= {"durations": "effective_duration", "segment_stresses": "segment_stress_value"}
NEEDS |= {
    "segments": "segment_value",
    "segment_cash_flows": "segment_value",
    "policy_stresses": "policy_stress_value_change",
}
NEEDS |= {"quotes": "repriced_price", "pension_cost": "service_cost", "outputs": "output_flow"}
NEEDS |= dict.fromkeys(("states", "state_lives", "state_cash_flows"), "state_lives")
NEEDS |= {"fund_values": "pool_market_value", "items": "item_value"}
NEEDS |= {"units": "unit_value", "segment_charges": "segment_charge_value"}
NEEDS |= dict.fromkeys(("pool_quantiles", "pool_cuts"), "funding_ratio")


def _write_csv(pieces: Pieces, path: Path) -> None:
    with path.open("w", encoding="utf-8-sig", newline="") as file:  # without the mark, Excel guesses another encoding
        for position, piece in enumerate(pieces):
            texts = {name: piece[name].map(cell_text) for name in piece if piece[name].dtype.kind == "O"}
            piece.assign(**texts).rename(columns=cell_text).to_csv(file, index=False, header=not position)


def _write_parquet(pieces: Pieces, path: Path) -> None:
    tables = (pa.Table.from_pandas(piece, preserve_index=False) for piece in pieces)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _check_suffix(out: Path) -> None:
    if out.suffix.lower() not in (".xlsx", ".csv", ".parquet"):
        raise InputError(f"{out}: end --out with .xlsx, .csv or .parquet.")


def check_table_place(out: Path, overwrite: bool) -> None:
    _check_suffix(out)
    refuse_existing(out, overwrite)


def write_tables(tables: Mapping[str, Pieces], out: Path) -> None:
    """Only a workbook holds more than one."""
    with replacing(out) as unfinished:
        if out.suffix.lower() == ".xlsx":
            with new_workbook(unfinished) as sheets:
                for name, pieces in tables.items():
                    sheets.table(name, pieces)
        else:
            (pieces,) = tables.values()
            (_write_csv if out.suffix.lower() == ".csv" else _write_parquet)(pieces, unfinished)


def export(location: Location, out: Path, table: str | None, overwrite: bool) -> list[Path]:
    """Gives the files. A workbook holds all the tables. Otherwise each has a file, with its name added to `out`."""
    _check_suffix(out)
    result = open_result(location)
    known: dict[str, Callable[[], Pieces]] = {
        name: partial(pieces, result) for name, pieces in TABLES.items() if NEEDS.get(name, "value") in result.variables
    }
    known.update(tables_by_year(Store(location), result))
    if table not in (None, *known):
        raise InputError(f"--table: this result has no table {quoted(table)}. {suggestion(table, known)}")
    names = [table] if table else list(known)
    is_one_file = table or out.suffix.lower() == ".xlsx"
    files = {out: names} if is_one_file else {out.with_stem(f"{out.stem}_{name}"): [name] for name in names}
    for file in files:
        refuse_existing(file, overwrite)
    for file, held in files.items():
        write_tables({name: known[name]() for name in held}, file)
    return list(files)
