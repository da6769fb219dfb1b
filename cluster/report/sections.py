"""What the report says, section by section. A section that has nothing to show is left out."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from cluster.queries.by_year import run_off_of
from cluster.report import charts, states
from cluster.report.accounts import items_table, units_table
from cluster.report.charts import Drawing
from cluster.report.figures import shown
from cluster.report.pools import is_fund, outlook_table, pool_outlooks
from cluster.report.position import stored_position
from cluster.report.quotes import repriced_by_fund, repriced_table
from cluster.report.solvency import stressed_ratios
from cluster.storage.groups import scenarios_group
from cluster.storage.results import reserves_of
from cluster.storage.store import Store
from scenarios.base.faults import counted
from scenarios.base.settings import Floats
from valuation.engine.market_first import PRICING
from valuation.estimates.sample import CELLS_AT_ONCE
from valuation.methods.description import (
    Bars,
    Chart,
    Measured,
    Measures,
    Panel,
    Sentence,
    Table,
    in_words,
    labelled_rows,
    line,
)

FAN_SCENARIOS = 4096
SAMPLE = 1 << 19
SEGMENTS_SHOWN = 40
MEANINGS = {
    Measures.LIABILITY: "A liability is benefits plus expenses less premiums, so a negative one is an asset.",
    Measures.CAPITAL: "Where one figure stands for a standard formula, it is the basic SCR or, with no assets, the "
    "life and health modules combined.",
    Measures.PROFIT: "Where one figure stands for a profit test, it is the value in force less the cost of capital.",
}


Part = str | Sentence | Table | Drawing  # a paragraph, a table or a chart


class Section(NamedTuple):
    title: str
    parts: Sequence[Part]


def _drawn(part: Table | Sentence | Chart | Bars) -> Part:
    if isinstance(part, Bars):
        return charts.bars(*part, True)
    return charts.described(part) if isinstance(part, Chart) else part


class Sections:
    """Those that follow the first page."""

    def __init__(self, store: Store, result: xr.Dataset) -> None:
        self.store = store
        self.result = result
        self.model = result.attrs["model"]
        self.position = stored_position(store, result)
        self.names = self.position.names

    def __iter__(self) -> Iterator[Section]:
        yield from (self.valuations(), *self.details(), *self.contracts(), *self.segments(), *self.stresses())
        yield from (self.cash_flows(), *self.run_off(), *self.accounts(), *self.states(), *self.pools())
        yield from (*self.distribution(), *self.scenarios(), *self.quotes(), *self.convergence())

    def details(self) -> Iterator[Section]:
        """Each method describes its own."""
        for name, description in self.position.descriptions.items():
            if parts := [part for part in description.in_report if not isinstance(part, Table) or part.rows]:
                yield Section(f"{description.title}: {name}", list(map(_drawn, parts)))

    def valuations(self) -> Section:
        rows = []
        for name in self.names:
            keys = self.position.methods[name]
            principle = ", ".join(str(x) if k == "type" else f"{k} {x}" for k, x in keys.get("principle", {}).items())
            method = f"{keys['method']}: {principle}".rstrip(": ").replace("_", " ")
            method += f" of {keys['of']} less {keys['minus']}" if "minus" in keys else ""
            rows.append(
                [name, self.position.measures(name).value, method + ", net of reinsurance" * bool(keys.get("net"))]
            )
        note = " ".join(text for kind, text in MEANINGS.items() if self.position.of_kind(kind))
        return Section("The valuations", [Table(["valuation", "gives", "method"], rows, 3), note])

    def _across(self, data: xr.Dataset, prefix: str, dimension: str, heading: str) -> Iterator[Table]:
        """Its labels go down, and the valuations across, with a table for each kind of value and one for margins."""
        labels = data[dimension].values.tolist()
        for kind, values in self.position.columns(data, f"{prefix}value", f"{prefix}standard_error"):
            yield Table(
                [f"{kind} by {heading}", *values], labelled_rows(labels, *values.values())
            ).without_rows_of_zeros()
        for _, margins in self.position.columns(data, f"{prefix}risk_margin"):
            rows = labelled_rows(labels, *margins.values())
            yield Table([f"margins by {heading}", *margins], rows).without_rows_of_zeros()

    def accounts(self) -> Iterator[Section]:
        if tables := list(filter(None, (units_table(self.result), items_table(self.result)))):
            note = "Charges are negative. Each item is already a part of the best estimate."
            yield Section("Accounts and their charges", [*tables, note])

    def states(self) -> Iterator[Section]:
        result = self.result
        if "state_name" in result.dims:
            note = "Values go by the state that each policy is in today, which keeps claims in payment apart."
            values = self._across(result, "state_", "state_name", "state today")
            yield Section(
                "By state", [note, *values, states.flows_by_state(result), _drawn(states.lives_by_state(result))]
            )
        if outputs := states.own_outputs(result):
            yield Section("Own outputs", [outputs])

    def pools(self) -> Iterator[Section]:
        for name, pool in pool_outlooks(self.result):
            note = (
                "In the real world, where funds earn their drift or, without one, the short rate. The fans hold the "
                "middle 50% and 90%."
            )
            if is_fund(pool):
                note += " The reserve, and the assets in the funding ratio, are over the accounts."
                fans = charts.fund_outlook(pool)
                yield Section(f"With-profit fund: {name}", [note, fans, outlook_table(pool)])
            else:
                note += " A year's funding ratio comes before its increase or cut, and its level after."
                yield Section(f"Pool: {name}", [note, charts.outlook(pool), outlook_table(pool)])

    def contracts(self) -> Iterator[Section]:
        labels = self.result["contract_name"].values.tolist()
        columns = self.position.columns(self.result, "contract_value", "contract_standard_error")
        values = dict(columns).get(Measures.LIABILITY)
        if not values or len(labels) < 2:
            return
        first = next(iter(values))
        panels = {f"Value of {first}": values[first]}
        margins = dict(self.position.columns(self.result, "contract_risk_margin")).get(Measures.LIABILITY, {})
        if name := next((name for name, margin in margins.items() if margin.values.any()), None):
            panels[f"Margin of {name}"] = margins[name]
        tables = self._across(self.result, "contract_", "contract_name", "contract")
        yield Section("By contract", [charts.bars(labels, panels), *tables])

    def segments(self) -> Iterator[Section]:
        if "segment" not in self.result.dims:
            return
        sizes = np.nansum(np.abs(self.result["segment_value"].values), axis=0)
        largest = self.result.isel(segment=np.sort(np.argsort(-sizes, kind="stable")[:SEGMENTS_SHOWN]))
        parts: list[Part] = [*self._across(largest, "segment_", "segment", "segment")]
        if len(sizes) > SEGMENTS_SHOWN:
            parts.append(f"These are the {SEGMENTS_SHOWN} largest of {len(sizes):,}. The workbook has them all.")
        yield Section("By segment", parts)

    def cash_flows(self) -> Section:
        result = self.result
        flows = result["flow"].values.tolist()
        chart = charts.run_off(result["yearly_cash_flow"].assign_coords(flow=flows))
        paid = np.flatnonzero(result["flow_value"].values)
        rows = labelled_rows([in_words(flows[k]) for k in paid], line(result.isel(flow=paid), "flow_value"))
        return Section(
            "Cash flow run-off",
            [
                "The chart shows the expected payments of each year, undiscounted. Premiums are negative.",
                chart,
                Table(["flow", "value today"], rows),
            ],
        )

    def run_off(self) -> Iterator[Section]:
        if (own := run_off_of(self.store)) is None:
            return
        values = {"best estimate": line(own, "later_best_estimate")}
        values |= {f"reserve {name}": line(x, "reserve") for name, x in reserves_of(self.store, self.result).items()}
        years, lives = own["year"].values, line(own, "lives_in_force")
        labelled = [each._replace(label=label) for label, each in values.items()]
        panels = [
            Panel("Liabilities", "year", years, labelled, is_money=True),
            Panel("Lives in force", "year", years, [lives]),
        ]
        rows = labelled_rows(years.tolist(), line(own, "sum_in_force"), *values.values())
        rows = [row for year, row in zip(years, rows, strict=True) if year <= 5 or year % 5 == 0]
        note = "For the policies that are expected to be in force, in money of each year, on mortality with no shocks."
        yield Section(
            "Run-off of the book", [note, _drawn(Chart(panels)), Table(["year", "sum in force", *values], rows)]
        )

    @cached_property
    def _matrix(self) -> dict[str, Floats]:
        """Of the present values: the means of rows and of columns, and a sample of the cells."""
        if "present_value" not in self.result:  # since policies met different scenarios
            return {}
        matrix = self.result["present_value"].variable
        size = max(CELLS_AT_ONCE // matrix.shape[1], 1)
        stride = matrix.size // SAMPLE | 1
        rows = []
        columns = np.zeros(matrix.shape[1])
        cells = []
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
        if "stress" not in self.result.dims:
            return
        labels = self.result["stress"].values.tolist()
        parts: list[Part] = ["Each stress is valued on the base run's random numbers."]
        for kind, changes in self.position.columns(self.result, "stress_value_change"):
            if len(parts) == 1 and len(labels) > 1:
                first = next(iter(changes))
                parts.append(charts.bars(labels, {f"Change in {first}": changes[first]}))
            parts.append(Table([f"change in {kind}", *changes], labelled_rows(labels, *changes.values())))
        if "stress_scr_ratio" in self.result:
            parts += stressed_ratios(self.result)
        yield Section("Stresses", parts)

    def scenarios(self) -> Iterator[Section]:
        if self.model["market_is_random"]:
            market = self.store.open(scenarios_group(PRICING), consolidated=True).isel(financial=slice(FAN_SCENARIOS))
            funds = zip(market["fund"].values.tolist(), market["fund_level"].values, strict=True)
            series = {"Deflator": market["deflator"].values} | {f"Fund {name}": level for name, level in funds}
            if "price_index" in market:
                series["Price index"] = market["price_index"].values
            note = "The median, and the middle 50% and 90%, under the pricing measure."
            yield Section("Scenarios", [note, charts.fans(market["time"].values, series)])
            if self.result.sizes["martingale"]:
                note = "Each mean over its price on today's curves. Bands should mostly hold 1."
                yield Section("Martingale tests", [note, charts.martingales(self.result)])

    def quotes(self) -> Iterator[Section]:
        if "repriced_price" in self.result and (by_title := dict(repriced_by_fund(self.result))):
            note = "Each dash is a quoted volatility. The dot is what that option's price on the run's paths implies."
            tables = (repriced_table(title, quotes) for title, quotes in by_title.items())
            yield Section("Quotes, priced again", [note, charts.repriced(by_title), *tables])

    def convergence(self) -> Iterator[Section]:
        means = {name: values for name, values in self._matrix.items() if name != "both" and len(values) >= 64}
        if not means:
            return
        note = (
            "The mean present value as scenarios are added, with its 95% band. That is before the correction by known "
            "values or control variates, so the reported best estimate may have a far smaller error."
        )
        parts: list[Part] = [note, charts.convergence(means)]
        figures = zip(self.names, self.result["bias"].values, self.result["value"].values, strict=True)
        rows = [
            [name, shown(Measured(bias, abs(bias))).text]
            for name, bias, value in figures
            if abs(bias) > 1e-12 * abs(value)
        ]
        if rows:
            scenarios = counted(self.model["actuarial"], "actuarial scenario")
            parts.append(Table(["valuation", f"estimated bias, from {scenarios}"], rows))
        yield Section("Convergence", parts)
