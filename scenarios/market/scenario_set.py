"""Files of economic scenarios: long or wide tables, and zarr stores."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from scenarios.base import limits
from scenarios.base.faults import InputError, listed, quoted, suggestion
from scenarios.base.settings import Array, Floats
from scenarios.tables.batch import Batch, batch_of
from scenarios.tables.dates import parse_date
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.headers import column_key
from scenarios.tables.numbers import is_number, parse_number
from scenarios.tables.table import Table

SCENARIO_NAMES = ("scenario", "path", "trial", "simulation", "sim", "financial")
TIME_NAMES = ("years", "year", "time", "t", "date", "months", "month", "step", "timestep", "period")
MOST_CELLS = 500_000_000


@dataclass(frozen=True)
class Series:
    """One variable of a file, as it stands there."""

    place: str
    values: Floats  # [time, scenario]; NaN for an empty cell
    times: Floats | None  # None if the file does not say
    unit: str  # of the times: "date" (days since 1970), "year", "month", or "" if the file does not say
    scenarios: Array | None = None  # their names, if they have any
    encoding: str | None = None  # of a text file


class ScenarioDialect(RecordDialect):
    scenario: str | None = None  # the column that names the scenario
    time: str | None = None

    def names(self) -> tuple[Sequence[str], Sequence[str]]:
        return [self.scenario] if self.scenario else SCENARIO_NAMES, [self.time] if self.time else TIME_NAMES


def _unit(name: str) -> str:
    return key if (key := column_key(name).removesuffix("s")) in ("year", "month") else ""


def _times(batch: Batch, column: int, name: str) -> tuple[Floats, str]:
    batch.require(column)
    if is_number(batch.cells[column][0]) and "date" not in column_key(name):
        return batch.numbers([column])[column], _unit(name)
    return batch.dates([column])[column], "date"


def _in_order(names: Sequence[str]) -> Array:
    """Scenario names in their natural order, so that the order of rows changes nothing."""
    return np.array(sorted(names, key=lambda name: (len(name), name)), object)


def _read_long(table: Table, scenario: int, time: int, wanted: Sequence[str | None]) -> list[Series]:
    others = [name for k, name in enumerate(table.header) if name and k not in (scenario, time)]
    if None in wanted and len(others) != 1:
        raise InputError(f"{table.label}: say which column is meant. Set column to one of: {listed(others)}.")
    columns = [table.need(name or others[0], remedy="Correct the run file.") for name in wanted]
    batch = table.whole(MOST_CELLS // len(table.header))
    batch.require(scenario)
    numbers = batch.numbers(columns)
    stamps, unit = _times(batch, time, table.header[time])
    names, which = batch.cells[scenario].distinct()
    ordered = _in_order(names)
    which = np.argsort(_ranks(names, ordered))[which]
    times, when = np.unique(stamps, return_inverse=True)
    batch.origin.findings.refuse_faults()
    batch.complain(
        time, batch.repeats((which * len(times) + when).astype(float)), "the scenario has {} twice", "Keep one row."
    )
    batch.origin.findings.refuse_faults()
    if len(batch) != len(times) * len(names):
        short = int(np.argmin(np.bincount(which)))
        raise InputError(
            f"{table.label}: scenario {quoted(ordered[short])} has {np.sum(which == short):,} of the {len(times):,} "
            "times. Give every scenario a row for every time."
        )
    order = np.lexsort((which, when))
    return [
        Series(
            f"{table.label}, column {table.header[k]}", numbers[k][order].reshape(len(times), -1), times, unit, ordered
        )
        for k in columns
    ]


def _ranks(names: Sequence[str], ordered: Array) -> list[int]:
    position = {name: k for k, name in enumerate(names)}
    return [position[name] for name in ordered]


def _counts(figures: Floats) -> bool:
    """Whether these rise evenly from 0, or from one step: times or identifiers rather than data."""
    steps = np.diff(figures)
    even = len(figures) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02)
    return bool(even and (figures[0] == 0 or np.isclose(figures[0], steps[0], rtol=0.02)))


def _read_wide(table: Table, scenario: int | None, wanted: Sequence[str | None]) -> list[Series]:
    header = table.header
    is_time = [
        is_number(name) or any(np.isfinite(parse_date(name, order)) for order in ("day-first", "month-first"))
        for name in header
    ]
    columns = [k for k, found in enumerate(is_time) if found]
    if len(columns) < 2:
        raise InputError(
            f"{table.label}: it is neither long (with columns for scenario and time) nor wide (with a column "
            f"for each time). It has: {listed(header)}. Name the two columns with scenario and time."
        )
    times: Floats | None
    first_row = np.array([parse_number(header[k].replace(",", "."), ".")[0] for k in columns])
    if is_number(header[columns[0]]):
        times, unit = first_row, ""
    else:
        times, unit = _times(batch_of(table.origin, [(1, [header[k]]) for k in columns]), 0, "date")
    labels = [k for k in range(columns[0]) if k != scenario]
    if columns[0] == 0 and unit != "date" and not _counts(first_row):
        table.read_header_as_data()
        times = None
    batch = table.whole(MOST_CELLS // len(header))
    numbers = batch.numbers(columns)
    batch.origin.findings.refuse_faults()
    values = np.array([numbers[k] for k in columns])
    if times is None and _counts(values[0]) and values[0, 1] - values[0, 0] == 1:
        values, scenario = values[1:], 0

    found = []
    for name in wanted:
        rows = np.ones(len(batch), bool)
        if name is not None:
            texts = [(k, *batch.cells[k].distinct()) for k in labels]
            matches = [which == distinct.index(name) for _, distinct, which in texts if name in distinct]
            if not matches:
                known = [text for _, distinct, _ in texts for text in distinct]
                hint = suggestion(name, known) if known else "The file holds one variable: remove column."
                raise InputError(f"{table.label}: no row is labelled {quoted(name)}. {hint}")
            rows = matches[0]
        elif any(1 < len(batch.cells[k].distinct()[0]) < len(batch) for k in labels):
            raise InputError(f"{table.label}: it holds several variables. Set column to the label of one.")
        chosen, ordered = np.flatnonzero(rows), None
        if scenario is not None:
            names = [batch.cells[scenario][row] for row in chosen.tolist()]
            if len(set(names)) < len(names):
                raise InputError(f"{table.label}: a scenario has two rows for one variable. Keep one.")
            ordered = _in_order(names)
            chosen = chosen[_ranks(names, ordered)]
        found.append(Series(table.label + (f", {name}" if name else ""), values[:, chosen], times, unit, ordered))
    return found


def _read_zarr(path: Path, dialect: ScenarioDialect, wanted: Sequence[str | None]) -> list[Series]:
    dialect.refuse(path, "zarr", "sheet", "separator", "decimal", "encoding", "date_format")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that is not consolidated
            store = xr.open_zarr(path, chunks=None, decode_timedelta=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: xarray cannot open it ({error}). Write it again with to_zarr.") from None
    found = []
    for name in wanted:
        name = name or (str(next(iter(store))) if len(store) == 1 else "")
        if name not in store:
            raise InputError(f"{path}: there is no variable {quoted(name)}. {suggestion(name, map(str, store))}")
        scenario, time = (
            [d for d in store[name].dims if column_key(d) in map(column_key, names)] for names in dialect.names()
        )
        if not (len(scenario) == len(time) == store[name].ndim - 1 == 1) or store[name].dtype.kind not in "fiu":
            raise InputError(
                f"{path}, {name}: it must be numbers over two dimensions. Name them with scenario and time."
            )
        variable = store[name].transpose(*time, *scenario)
        times, unit = None, ""
        if time[0] in store.coords:
            stamps = store[time[0]]
            is_date = stamps.dtype.kind == "M"
            times = (stamps.values.astype("datetime64[D]") if is_date else stamps.values).astype(float)
            unit = "date" if is_date else _unit(stamps.attrs.get("units", str(time[0])))
        found.append(Series(f"{path}, {name}", variable.values.astype(float), times, unit))
    return found


def read_series(path: Path, dialect: ScenarioDialect, wanted: Sequence[str | None]) -> list[Series]:
    """The variables that `wanted` names. None stands for a file's only variable."""
    if (path / "zarr.json").exists() or (path / ".zgroup").exists():
        return _read_zarr(path, dialect, wanted)
    scenario_names, time_names = dialect.names()
    table = Table(path, [*scenario_names, *time_names, *filter(None, wanted)], dialect)
    scenario = table.need(dialect.scenario) if dialect.scenario else table.find(*scenario_names)
    time = table.need(dialect.time) if dialect.time else table.find(*time_names)
    if scenario is not None and time is not None:
        found = _read_long(table, scenario, time, wanted)
    else:
        found = _read_wide(table, scenario, wanted)
    if found[0].values.shape[1] > limits.FINANCIAL:
        raise InputError(f"{path}: it has more than the limit of {limits.FINANCIAL:,} scenarios. Use fewer.")
    return [replace(series, encoding=table.origin.encoding) for series in found]
