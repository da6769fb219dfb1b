"""Files of economic scenarios: long or wide tables, and zarr stores. None is held whole."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, listed, quoted, suggestion
from scenarios.base.settings import Array, Floats
from scenarios.market.spool import Spool, blocks_of
from scenarios.tables.batch import Batch, batch_of
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.dates import parse_date
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.filters import Choices, matching
from scenarios.tables.headers import ENOUGH_NAMES, NameCounter, column_key, counting
from scenarios.tables.numbers import is_number, parse_number
from scenarios.tables.table import Table
from scenarios.tables.unused import Bearing, review_unused

_SCENARIO_WORDS = ("scenario", "path", "trial", "simulation", "sim", "financial", "scen")
SCENARIO_NAMES = tuple(word + ending for ending in ("", "_number", "_no", "_nr", "_id") for word in _SCENARIO_WORDS)
TIME_NAMES = ("years", "year", "time", "t", "date", "months", "month", "step", "timestep", "period")
MOST_CELLS = 500_000_000
MOST_COMPARED = 12  # of a row's cells, to tell whether they are times
WEIGHTS = Bearing(
    "^(scenario|path)?(weights?|probability|prob)$",
    lambda texts: len(texts) > 1,
    "each scenario's weight",
    "Give scenarios that are equally likely.",
)


@dataclass(frozen=True)
class Series:
    """One variable of a file, as it stands there."""

    place: str
    spool: Spool  # NaN for an empty cell
    rows: Array  # of the spool, by scenario
    times: Floats | None  # None if the file does not say
    unit: str  # of the times: "date" (days since 1970), "year", "month", or "" if the file does not say
    scenarios: Array | None = None  # their names, if they have any
    encoding: str | None = None  # of a text file
    first_column: int = 0  # of the spool

    @property
    def length(self) -> int:
        """In times."""
        return self.spool.width - self.first_column

    def values(self, scenarios: range) -> Floats:
        """[time, scenario]. A set of one is a certain market, and stands for any scenario."""
        rows = self.rows[scenarios.start : scenarios.stop] if len(self.rows) > 1 else self.rows.repeat(len(scenarios))
        return self.spool.take(rows, slice(self.first_column, None)).T

    @property
    def opening(self) -> Floats:
        """Each scenario's first figure."""
        first = slice(self.first_column, self.first_column + 1)
        blocks = blocks_of(len(self.rows), self.length)
        return np.concatenate([self.spool.take(self.rows[each.start : each.stop], first)[:, 0] for each in blocks])

    def blocks(self) -> Iterator[tuple[range, Floats]]:
        return ((scenarios, self.values(scenarios)) for scenarios in blocks_of(len(self.rows), self.length))


class ScenarioDialect(RecordDialect):
    scenario: str | None = Field(
        default=None,
        description="This column names the scenario. Usual names such as `path` and `trial` need no key.",
        examples=["Trial"],
    )
    time: str | None = Field(
        default=None,
        description="This column holds the time. Usual names such as `year` and `date` need no key.",
        examples=["Month"],
    )
    filter: dict[str, Choices] = Field(
        default_factory=dict, description="Only the rows with these values are read.", examples=[{"Economy": "EUR"}]
    )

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


class _Rows:
    """Those of a table that its filter keeps."""

    def __init__(self, table: Table, filters: Mapping[str, Sequence[Any]]) -> None:
        self.table = table
        self.filters = {table.need(name, remedy="Correct filter."): choices for name, choices in filters.items()}

    def __iter__(self) -> Iterator[Batch]:
        is_empty = True
        for batch in self.table.up_to(MOST_CELLS // len(self.table.header)):
            for column, choices in self.filters.items():
                batch = batch.where(matching(batch.cells[column], choices)[0])
            if len(batch):
                is_empty = False
                yield batch
        if is_empty:
            raise InputError(f"{self.table.label}: the filter leaves no row. Check it.")


def _names(batch: Batch, scenario: int | None) -> Cells:
    """A file with no column of scenarios has just one."""
    return Cells.of_values(["1"] * len(batch)) if scenario is None else batch.cells[scenario]


def _scenarios_and_times(rows: _Rows, scenario: int | None, time: int) -> tuple[Array, dict[str, float], str]:
    """Of a long file: the scenarios in order, each time by its text, and the times' unit."""
    names = set[str]()
    seen = set[str]()
    firsts = []
    table = rows.table
    for batch in rows:
        batch.require(*(column for column in (scenario, time) if column is not None))
        names.update(_names(batch, scenario).distinct()[0])
        texts, which = batch.cells[time].distinct()
        is_new = np.array([text not in seen for text in texts])
        firsts.append(batch.taken(np.unique(which, return_index=True)[1][is_new]))
        seen.update(texts)
    each_time = Batch.joined(firsts)
    stamps, unit = _times(each_time, time, table.header[time])
    table.origin.findings.refuse_faults()
    return _in_order(list(names)), dict(zip(each_time.cells[time].text.to_pylist(), stamps, strict=True)), unit


def _positions(cells: Cells, known: Mapping[str, int]) -> Array:
    texts, which = cells.distinct()
    return np.array([known[text] for text in texts])[which]


def _read_long(kept: _Rows, scenario: int | None, time: int, wanted: Sequence[str | None]) -> list[Series]:
    table = kept.table
    others = [name for k, name in enumerate(table.header) if name and k not in (scenario, time, *kept.filters)]
    if None in wanted and len(others) != 1:
        raise InputError(f"{table.label}: say which column is meant. Set column to one of: {listed(others)}.")
    columns = [table.need(name or others[0], remedy="Correct the run file.") for name in wanted]
    ordered, stamps, unit = _scenarios_and_times(kept, scenario, time)
    times, ranks = np.unique(list(stamps.values()), return_inverse=True)
    if len(ordered) * len(times) > MOST_CELLS:
        raise InputError(
            f"{table.label}: it names {len(ordered):,} scenarios and {len(times):,} times, far more than it has rows "
            "for. Give every scenario a row for every time."
        )
    of_scenario = {name: k for k, name in enumerate(ordered)}
    of_time = dict(zip(stamps, ranks.tolist(), strict=True))
    spools = {k: Spool.empty(len(ordered), len(times)) for k in columns}
    is_filled = np.zeros((len(ordered), len(times)), bool)
    remedy = "Keep one row. Name the column of scenarios with scenario, and choose among several sets with filter."
    for batch in kept:
        which = _positions(_names(batch, scenario), of_scenario)
        when = _positions(batch.cells[time], of_time)
        is_repeat = is_filled[which, when] | batch.repeats((which * len(times) + when).astype(float))
        batch.complain(time, is_repeat, "the scenario has {} twice", remedy)
        is_filled[which, when] = True
        for k, numbers in batch.numbers(columns).items():
            spools[k].put(which, when, numbers)
    if not is_filled.all():
        short = int(np.argmin(is_filled.sum(axis=1)))
        raise InputError(
            f"{table.label}: scenario {quoted(ordered[short])} has {is_filled[short].sum():,} of the {len(times):,} "
            "times. Give every scenario a row for every time."
        )
    rows = np.arange(len(ordered))
    return [Series(f"{table.label}, column {table.header[k]}", spools[k], rows, times, unit, ordered) for k in columns]


def _ranks(names: Sequence[str], ordered: Array) -> list[int]:
    position = {name: k for k, name in enumerate(names)}
    return [position[name] for name in ordered]


def _counts(figures: Floats) -> bool:
    """Whether these rise evenly from 0, or from one step: times or identifiers rather than data."""
    steps = np.diff(figures)
    even = len(figures) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02)
    return bool(even and (figures[0] == 0 or np.isclose(figures[0], steps[0], rtol=0.02)))


def _spooled(rows: _Rows, columns: Sequence[int], kept: set[int]) -> tuple[Spool, dict[int, Cells]]:
    """These columns' numbers, and the cells of a few."""
    spool = Spool(len(columns))
    parts = []
    for batch in rows:
        spool.append(np.stack(list(batch.numbers(columns).values()), axis=1))
        parts.append({k: Cells(batch.cells[k].text) for k in kept})
    return spool, {k: Cells.joined([part[k] for part in parts]) for k in kept}


def _is_time(text: str) -> bool:
    return is_number(text) or any(np.isfinite(parse_date(text, order)) for order in ("day-first", "month-first"))


def _figures(texts: Sequence[str]) -> Floats:
    return np.array([parse_number(text.replace(",", "."), ".")[0] for text in texts])


def _counting_headings(names: Sequence[str], variables: Sequence[str]) -> NameCounter:
    """A wide file's header is known by its times. A variable's name beside figures labels a row of data."""
    count_names, count_variables = counting(names), counting(variables)

    def count(cells: Sequence[Any]) -> int:
        numbers = [text for text in map(as_text, cells[:MOST_COMPARED]) if is_number(text)]
        if not numbers:
            return count_names(cells) + count_variables(cells)
        return count_names(cells) + ENOUGH_NAMES * (len(numbers) > 2 and _counts(_figures(numbers)))

    return count


def _rows_of_variable(label: str, labels: Mapping[int, Cells], size: int, name: str | None) -> Array:
    if name is None:
        if any(1 < len(cells.distinct()[0]) < size for cells in labels.values()):
            raise InputError(f"{label}: it holds several variables. Set column to the label of one.")
        return np.arange(size)
    for cells in labels.values():
        texts, which = cells.distinct()
        if name in texts:
            return np.flatnonzero(which == texts.index(name))
    known = [text for cells in labels.values() for text in cells.distinct()[0]]
    hint = suggestion(name, known) if known else "The file holds one variable: remove column."
    raise InputError(f"{label}: no row is labelled {quoted(name)}. {hint}")


def _scenario_names(table: Table, labels: Mapping[int, Cells], scenario: int | None, rows: Array) -> list[str] | None:
    """From the column of scenarios, or else from the one label that differs between these rows."""
    varying = [k for k, cells in labels.items() if len(cells.taken(rows).distinct()[0]) > 1]
    if scenario is None and not varying:
        return None
    names = labels[varying[-1] if scenario is None else scenario].taken(rows).text.to_pylist()
    if len(set(names)) < len(names):
        raise InputError(
            f"{table.label}: a scenario has two rows for one variable. Keep one. Name the column of scenarios with "
            "scenario, and choose among several sets with filter."
        )
    return list(names)


def _read_wide(kept: _Rows, scenario: int | None, wanted: Sequence[str | None]) -> list[Series]:
    table = kept.table
    header = table.header
    columns = [k for k, name in enumerate(header) if _is_time(name)]
    if len(columns) < 2:
        raise InputError(
            f"{table.label}: it is neither long (with columns for scenario and time) nor wide (with a column "
            f"for each time). It has: {listed(header)}. Name the two columns with scenario and time."
        )
    times: Floats | None
    if is_number(header[columns[0]]):
        times, unit = _figures([header[k] for k in columns]), ""
    else:
        times, unit = _times(batch_of(table.origin, [(1, [header[k]]) for k in columns]), 0, "date")
    has_named_labels = scenario is not None or (columns[0] > 0 and not set(wanted).intersection(header))
    if unit != "date" and not _counts(times) and not has_named_labels:
        table.read_header_as_data()
        times = None
    spool, cells = _spooled(kept, columns, kept={*range(columns[0] + 1), scenario or 0})
    labels = {k: cells[k] for k in range(columns[0]) if k != scenario}

    found = []
    for name in wanted:
        chosen = _rows_of_variable(table.label, labels, spool.rows, name)
        leading = np.sort(spool.take(chosen, slice(1))[:, 0])
        is_numbered = times is None and _counts(leading) and leading[1] - leading[0] == 1
        own = columns[0] if is_numbered else scenario
        ordered = None
        if names := _scenario_names(table, labels if own is None else cells, own, chosen):
            ordered = _in_order(names)
            chosen = chosen[_ranks(names, ordered)]
        place = table.label + (f", {name}" if name else "")
        found.append(Series(place, spool, chosen, times, unit, ordered, first_column=int(is_numbered)))
    return found


def _read_zarr(path: Path, dialect: ScenarioDialect, wanted: Sequence[str | None]) -> list[Series]:
    dialect.refuse(path, "zarr", "sheet", "separator", "decimal", "encoding", "date_format")
    if dialect.filter:
        raise InputError(f"{path}: the file is zarr, which has no rows to filter. Remove that setting.")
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
        variable = store[name].variable.transpose(*scenario, *time)
        times, unit = None, ""
        if time[0] in store.coords:
            stamps = store[time[0]]
            is_date = stamps.dtype.kind == "M"
            times = (stamps.values.astype("datetime64[D]") if is_date else stamps.values).astype(float)
            unit = "date" if is_date else _unit(stamps.attrs.get("units", str(time[0])))
        spool = Spool(variable.shape[1])
        for block in blocks_of(*variable.shape):
            spool.append(variable[block.start : block.stop].values)
        found.append(Series(f"{path}, {name}", spool, np.arange(spool.rows), times, unit))
    return found


def read_series(path: Path, dialect: ScenarioDialect, wanted: Sequence[str | None], findings: Findings) -> list[Series]:
    """The variables that `wanted` names. None stands for a file's only variable."""
    if (path / "zarr.json").exists() or (path / ".zgroup").exists():
        return _read_zarr(path, dialect, wanted)
    scenario_names, time_names = dialect.names()
    names = [*scenario_names, *time_names, *dialect.filter]
    table = Table(path, _counting_headings(names, list(filter(None, wanted))), dialect)
    kept = _Rows(table, dialect.filter)
    scenario = table.need(dialect.scenario) if dialect.scenario else table.find(*scenario_names)
    time = table.need(dialect.time) if dialect.time else table.find(*time_names)
    if time is not None and (scenario is not None or sum(map(_is_time, table.header)) < 2):
        found = _read_long(kept, scenario, time, wanted)
    else:
        found = _read_wide(kept, scenario, wanted)
    first_rows = next(iter(kept))
    used = [column for column, name in enumerate(table.header) if name in wanted or _is_time(name)]
    review_unused(first_rows, used, [WEIGHTS], findings)
    if len(found[0].rows) > limits.FINANCIAL:
        raise InputError(f"{path}: it has more than the limit of {limits.FINANCIAL:,} scenarios. Use fewer.")
    return [replace(series, encoding=table.origin.encoding) for series in found]
