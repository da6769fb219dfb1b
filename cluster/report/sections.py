"""What the report says, section by section. A section that has nothing to show is left out."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from markupsafe import Markup

from cluster.commands.printing import with_error
from cluster.report import charts
from cluster.results import group_of_valuation
from cluster.storage.store import Store
from cluster.tasks import group_of
from scenarios.base.faults import counted
from scenarios.base.settings import Floats
from valuation.methods.method import CELLS_AT_ONCE
from valuation.model import World

FAN_SCENARIOS, SAMPLE = 4096, 1 << 19


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1  # columns of text, before those of figures


class Section(NamedTuple):
    title: str
    parts: Sequence[str | Table | Markup]  # paragraphs, tables and charts


def figure(value: float, error: float, size: float = 0.0) -> str:
    """With the half-width of its 95% interval."""
    if not np.isfinite(value):
        return ""
    shown, half = with_error(float(value), charts.Z * float(error), size)
    return f"{shown} ± {half}" if half.strip("0.") else shown


def _pairs(data: xr.Dataset, name: str, error: str = "") -> tuple[Floats, Floats]:
    return data[name].values, data[error or f"{name}_error"].values


def _labelled(labels: Iterable[object], *columns: tuple[Floats, Floats]) -> list[list[str]]:
    size = max(float(np.nanmax(np.abs(values), initial=0)) for values, _ in columns)
    return [
        [
            f"{label:g}" if isinstance(label, float) else str(label),
            *(figure(x[k], error[k], size) for x, error in columns),
        ]
        for k, label in enumerate(labels)
    ]


class Sections:
    def __init__(self, store: Store, result: xr.Dataset) -> None:
        self.store, self.result, self.model = store, result, result.attrs["model"]
        self.names = result["valuation"].values.tolist()
        self.methods = result.attrs["resolved_run_file"]["valuations"]

    def __iter__(self) -> Iterator[Section]:
        yield from (self.values(), *self.contracts(), self.cash_flows(), *self.distribution(), *self.stresses())
        for name in self.names:
            if (self.store.location / group_of_valuation(name)).exists():
                yield from _details(name, self.store.open(group_of_valuation(name), consolidated=True))
        yield from (*self.scenarios(), *self.convergence())

    def _figures(self, data: xr.Dataset, prefix: str = "") -> list[tuple[Floats, Floats]]:
        value = _pairs(data, f"{prefix}value", f"{prefix}standard_error")
        return [value, _pairs(data, f"{prefix}best_estimate"), _pairs(data, f"{prefix}risk_margin")]

    def values(self) -> Section:
        rows = _labelled(self.names, *self._figures(self.result))
        for row in rows:
            method = self.methods[row[0]]
            principle = ", ".join(str(x) if k == "type" else f"{k} {x}" for k, x in method.get("principle", {}).items())
            row.insert(1, f"{method['method']}: {principle}".rstrip(": ").replace("_", " "))
        note = (
            "A value is benefits plus expenses minus premiums. Each ± is half of a 95% interval for simulation noise, "
            "and says nothing of the assumptions."
        )
        return Section(
            "Values", [Table(["valuation", "method", "value", "best estimate", "risk margin"], rows, 2), note]
        )

    def contracts(self) -> Iterator[Section]:
        labels = self.result["contract_name"].values.tolist()
        split = {name: self._figures(self.result.isel(valuation=k), "contract_") for k, name in enumerate(self.names)}
        if split := {name: columns for name, columns in split.items() if np.isfinite(columns[1][0]).all()}:
            shown = next((name for name, columns in split.items() if columns[2][0].any()), next(iter(split)))
            _, best, margin = split[shown]
            panels = {"Best estimate": best} | ({f"Margin of {shown}": margin} if margin[0].any() else {})
            rows = [[name, *row] for name, columns in split.items() for row in _labelled(labels, *columns)]
            table = Table(["valuation", "contract", "value", "best estimate", "risk margin"], rows, 2)
            yield Section("By contract", [charts.bars(labels, panels), table])

    def cash_flows(self) -> Section:
        """A payment on an anniversary belongs to the year that it opens if it is in advance, and else to the last."""
        result, times = self.result, self.result["time"].values
        flows, years = result["flow"].values.tolist(), np.arange(1, int(np.ceil(times[-1])) + 1)
        yearly = [
            np.bincount(
                np.clip(
                    np.floor(times) if flow in ("premium", "expense", "annuity") else np.ceil(times) - 1,
                    0,
                    len(years) - 1,
                ).astype(int),
                paid,
            )
            for flow, paid in zip(flows, result["cash_flow"].values, strict=True)
        ]
        chart = charts.run_off(xr.DataArray(yearly, {"flow": flows, "year": years}))
        paid = np.flatnonzero(result["flow_value"].values)
        rows = _labelled(np.array(flows)[paid], _pairs(result.isel(flow=paid), "flow_value"))
        return Section(
            "Cash flow run-off",
            [
                "Expected, and undiscounted. An annuity on an anniversary counts in the year that starts there.",
                chart,
                Table(["flow", "value today"], rows),
            ],
        )

    @cached_property
    def _matrix(self) -> dict[str, Floats]:
        """Of the present values: the means of rows and of columns, and a sample of the cells."""
        matrix = self.result["present_value"].variable
        size, stride = max(CELLS_AT_ONCE // matrix.shape[1], 1), matrix.size // SAMPLE | 1
        rows, columns, cells = [], np.zeros(matrix.shape[1]), []
        for first in range(0, matrix.shape[0], size):
            block = matrix[first : first + size].values
            rows.append(block.mean(axis=1))
            columns += block.sum(axis=0) / matrix.shape[0]
            cells.append(block.ravel()[::stride])
        found = {"both": np.concatenate(cells), "financial": np.concatenate(rows), "actuarial": columns}
        return {name: values for name, values in found.items() if np.ptp(values) > 1e-9 * np.abs(values).max()}

    def distribution(self) -> Iterator[Section]:
        titles = {"both": "In each pair of scenarios", "financial": "Given the market", "actuarial": "Given mortality"}
        samples = {titles[name]: x for name, x in self._matrix.items() if name != "both" or len(self._matrix) != 2}
        if samples:
            note = "The book's deflated present value, under the pricing measure. The line is the mean."
            yield Section("Distribution of the present value", [note, charts.distributions(samples)])

    def stresses(self) -> Iterator[Section]:
        if "stress" in self.result.dims:
            labels, rows = self.result["stress"].values.tolist(), []
            for k, name in enumerate(self.names):
                one = self.result.isel(valuation=k)
                columns = _pairs(one, "stress_value", "stress_standard_error"), _pairs(one, "stress_value_change")
                rows += [[name, *row] for row in _labelled(labels, *columns) if row[1]]
            first = self.result.isel(valuation=self.names.index(rows[0][0]))
            chart = charts.bars(labels, {f"Change in {rows[0][0]}": _pairs(first, "stress_value_change")})
            table = Table(["valuation", "stress", "value", "change"], rows, 2)
            yield Section("Stresses", ["Each is valued on the base run's random numbers.", chart, table])

    def scenarios(self) -> Iterator[Section]:
        if self.model["market_is_random"]:
            market = self.store.open(group_of(World()), consolidated=True).isel(financial=slice(FAN_SCENARIOS))
            funds = zip(market["fund"].values.tolist(), market["fund_level"].values, strict=True)
            series = {"Deflator": market["deflator"].values} | {f"Fund {name}": level for name, level in funds}
            note = "The median, and the middle 50% and 90%, under the pricing measure."
            yield Section("Scenarios", [note, charts.fans(market["time"].values, series)])
            if self.result.sizes["martingale"]:
                note = "The mean deflator over the curve, and each deflated fund's mean. Bands should mostly hold 1."
                yield Section("Martingale tests", [note, charts.martingales(self.result)])

    def convergence(self) -> Iterator[Section]:
        if means := {name: x for name, x in self._matrix.items() if name != "both" and len(x) >= 64}:
            note = "The mean present value as scenarios are added, with its 95% band, before any control variates."
            bias = [
                [name, with_error(x, abs(x), abs(value))[0]]
                for name, x, value in zip(
                    self.names, self.result["bias"].values, self.result["value"].values, strict=True
                )
                if abs(x) > 1e-12 * abs(value)
            ]
            table = Table(
                ["valuation", f"estimated bias, from {counted(self.model['actuarial'], 'actuarial scenario')}"], bias
            )
            yield Section("Convergence", [note, charts.convergence(means), *[table] * bool(bias)])


def _scalars(details: xr.Dataset) -> Table:
    rows = [
        [
            name.replace("_", " "),
            str(x.attrs["description"]),
            figure(x.item(), float(details.get(f"{name}_error", 0.0))),
        ]
        for name, x in ((str(key), each) for key, each in details.items())
        if not x.dims and not name.endswith("_error")
    ]
    return Table(["figure", "meaning", "amount"], rows, 2)


def _along(details: xr.Dataset, dimension: str, title: str, *names: str) -> Table:
    columns = [(details[x].values, details.get(f"{x}_error", 0 * details[x]).values) for x in names]
    return Table([title, *(name.replace("_", " ") for name in names)], _labelled(details[dimension].values, *columns))


def _details(name: str, details: xr.Dataset) -> Iterator[Section]:
    scalars = [table] if (table := _scalars(details)).rows else []
    if "scr_by_risk" in details:
        parts: list[str | Table] = [
            charts.quantiles(details, "net_assets", "Assets less best estimate, at the horizon"),
            *(_along(details, each, each, f"scr_by_{each}") for each in ("risk", "source")),
            "The liability at the horizon by regression, against nested simulation:",
            _along(details, "checked_quantile", "quantile", "proxy", "nested"),
        ]
        yield Section(f"Capital: {name}", [*scalars, *parts])
    elif "hedge" in details:
        holdings = _along(details, "instrument", "instrument", "hedge", "instrument_price")
        yield Section(
            f"Hedge: {name}", [*scalars, holdings, charts.quantiles(details, "residual", "What the hedge leaves")]
        )
    elif "r_squared" in details:
        note = "One regression a year. An R² below 0 means that the fit does worse than a constant."
        yield Section(f"Regression diagnostics: {name}", [note, charts.regressions(details)])
    elif "price_of_risk" in details:
        yield Section(f"Worst measure: {name}", [*scalars, _along(details, "untraded_risk", "risk", "price_of_risk")])
    elif scalars:
        yield Section(f"{'Capital' if 'scr' in details else 'Closed form'}: {name}", scalars)
