"""What the report says, section by section. A section that has nothing to show is left out."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from markupsafe import Markup

from cluster.queries.by_year import run_off_of
from cluster.report import charts, states
from cluster.report.accounts import items_table, units_table
from cluster.report.pools import fund_table, is_fund, outlook_table, pool_outlooks
from cluster.report.quotes import repriced_by_fund, repriced_table
from cluster.report.solvency import stressed_ratios
from cluster.report.text import with_error
from cluster.storage.groups import scenarios_group, valuation_group
from cluster.storage.results import reserves_of
from cluster.storage.store import Store
from scenarios.base.faults import counted
from scenarios.base.settings import Floats
from valuation.catalogue import METHODS
from valuation.engine.market_first import PRICING
from valuation.estimates.sample import CELLS_AT_ONCE
from valuation.methods.description import Chart, Line, Measured, Panel, Sentence, Table, labelled_rows, line
from valuation.methods.method import Method

FAN_SCENARIOS = 4096
SAMPLE = 1 << 19
SEGMENTS_SHOWN = 40


class Section(NamedTuple):
    title: str
    parts: Sequence[str | Table | Markup]  # paragraphs, tables and charts


def cell_text(cell: str | Measured) -> str:
    """A figure comes with the half-width of its 95% interval."""
    if not isinstance(cell, Measured):
        return cell
    if not np.isfinite(cell.value):
        return ""
    shown, half = with_error(cell.value, charts.Z * cell.standard_error, cell.size)
    return f"{shown} ± {half}" if half.strip("0.") else shown


def _drawn(part: Table | Sentence | Chart) -> str | Table | Markup:
    if isinstance(part, Sentence):
        return part.text.format(*map(cell_text, part.figures))
    return charts.described(part) if isinstance(part, Chart) else part


class Sections:
    def __init__(self, store: Store, result: xr.Dataset) -> None:
        self.store = store
        self.result = result
        self.model = result.attrs["model"]
        self.names = result["valuation"].values.tolist()
        self.methods = result.attrs["resolved_run_file"]["valuations"]

    def __iter__(self) -> Iterator[Section]:
        yield from (self.values(), *self.new_business(), *self.reinsurance(), *self.contracts(), *self.segments())
        yield from (self.cash_flows(), *self.run_off())
        yield from (*self.accounts(), *self.states(), *self.pools(), *self.distribution(), *self.stresses())
        yield from (*self.details(), *self.scenarios(), *self.quotes(), *self.convergence())

    def details(self) -> Iterator[Section]:
        """Each method describes its own."""
        for name in self.names:
            if not (self.store.location / valuation_group(name)).exists():
                continue
            method = METHODS.get(self.methods[name]["method"], Method)
            description = method.describe(name, self.store.open(valuation_group(name), consolidated=True))
            parts = [part for part in description.in_report if not isinstance(part, Table) or part.rows]
            if parts:
                yield Section(f"{description.title}: {name}", list(map(_drawn, parts)))

    def _figures(self, data: xr.Dataset, prefix: str = "") -> list[Line]:
        value = line(data, f"{prefix}value", f"{prefix}standard_error")
        return [value, line(data, f"{prefix}best_estimate"), line(data, f"{prefix}risk_margin")]

    def values(self) -> Section:
        rows = labelled_rows(self.names, *self._figures(self.result))
        for name, row in zip(self.names, rows, strict=True):
            method = self.methods[name]
            principle = ", ".join(str(x) if k == "type" else f"{k} {x}" for k, x in method.get("principle", {}).items())
            described = f"{method['method']}: {principle}".rstrip(": ").replace("_", " ")
            row.insert(1, f"{described}, net of reinsurance" if method.get("net") else described)
        note = (
            "A value is benefits plus expenses minus premiums. Each ± is half of a 95% interval for simulation noise, "
            "and says nothing of the assumptions."
        )
        return Section(
            "Values", [Table(["valuation", "method", "value", "best estimate", "risk margin"], rows, 2), note]
        )

    def new_business(self) -> Iterator[Section]:
        if "new_business_value" in self.result:
            in_force, new = (self._figures(self.result, prefix)[0] for prefix in ("in_force_", "new_business_"))
            rows = [row for row in labelled_rows(self.names, in_force, new) if cell_text(row[1])]
            note = "New business enters after the valuation date. Every other figure in this report includes it."
            yield Section("In force and new business", [note, Table(["valuation", "in force", "new business"], rows)])

    def reinsurance(self) -> Iterator[Section]:
        if "gross_to_net" in self.result.dims:
            rows = labelled_rows(self.result["gross_to_net"].values.tolist(), line(self.result, "gross_to_net_value"))
            note = "Ceded is what reinsurers pay less what they get, with no allowance for their default."
            yield Section("Reinsurance", [Table(["", "best estimate"], rows), note])

    def accounts(self) -> Iterator[Section]:
        if tables := list(filter(None, (units_table(self.result), items_table(self.result)))):
            note = "Charges are negative. Each item is already a part of the best estimate."
            yield Section("Accounts and their charges", [*tables, note])

    def states(self) -> Iterator[Section]:
        result = self.result
        if "state_name" in result.dims:
            note = "The first table goes by where policies are today, and so keeps claims in payment apart."
            parts = states.by_opening_state(result), states.flows_by_state(result), states.lives_by_state(result)
            yield Section("By state", [note, *(_drawn(part) for part in parts if part)])
        if cost := states.pension_cost(result):
            note = "By the projected unit credit method. The values above are for past service alone."
            yield Section("Active members", [note, cost])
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
                yield Section(f"With-profit fund: {name}", [fund_table(pool), note, fans, outlook_table(pool)])
            else:
                note += " A year's funding ratio comes before its increase or cut, and its level after."
                yield Section(f"Pool: {name}", [note, charts.outlook(pool), outlook_table(pool)])

    def contracts(self) -> Iterator[Section]:
        labels = self.result["contract_name"].values.tolist()
        split = {name: self._figures(self.result.isel(valuation=k), "contract_") for k, name in enumerate(self.names)}
        split = {name: columns for name, columns in split.items() if np.isfinite([x.values for x in columns]).all()}
        if not split:
            return
        with_margin = (name for name, (_, _, margin) in split.items() if margin.values.any())
        shown = next(with_margin, next(iter(split)))
        _, best, margin = split[shown]
        panels = {"Best estimate": best} | ({f"Margin of {shown}": margin} if margin.values.any() else {})
        rows = [[name, *row] for name, columns in split.items() for row in labelled_rows(labels, *columns)]
        table = Table(["valuation", "contract", "value", "best estimate", "risk margin"], rows, words=2)
        yield Section("By contract", [charts.bars(labels, panels), table])

    def segments(self) -> Iterator[Section]:
        if "segment" not in self.result.dims:
            return
        sizes = np.nansum(np.abs(self.result["segment_value"].values), axis=0)
        shown = self.result.isel(segment=np.sort(np.argsort(-sizes, kind="stable")[:SEGMENTS_SHOWN]))
        labels = shown["segment"].values.tolist()
        rows = []
        for k, name in enumerate(self.names):
            columns = self._figures(shown.isel(valuation=k), "segment_")
            rows += [[name, *row] for row in labelled_rows(labels, *columns) if cell_text(row[1])]
        parts: list[str | Table] = [Table(["valuation", "segment", "value", "best estimate", "risk margin"], rows, 2)]
        if len(labels) < len(sizes):
            parts.append(f"These are the {len(labels)} largest of {len(sizes):,}. The workbook has them all.")
        yield Section("By segment", parts)

    def cash_flows(self) -> Section:
        result = self.result
        flows = result["flow"].values.tolist()
        chart = charts.run_off(result["yearly_cash_flow"].assign_coords(flow=flows))
        paid = np.flatnonzero(result["flow_value"].values)
        rows = labelled_rows(np.array(flows)[paid].tolist(), line(result.isel(flow=paid), "flow_value"))
        return Section(
            "Cash flow run-off",
            [
                "Expected, and undiscounted. A payment counts in the year of its step.",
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
        if "stress" in self.result.dims:
            labels = self.result["stress"].values.tolist()
            rows = []
            for k, name in enumerate(self.names):
                one = self.result.isel(valuation=k)
                columns = line(one, "stress_value", "stress_standard_error"), line(one, "stress_value_change")
                rows += [[name, *row] for row in labelled_rows(labels, *columns) if cell_text(row[1])]
            first = self.result.isel(valuation=self.names.index(rows[0][0]))
            chart = charts.bars(labels, {f"Change in {rows[0][0]}": line(first, "stress_value_change")})
            table = Table(["valuation", "stress", "value", "change"], rows, 2)
            ratios = [stressed_ratios(self.result)] if "stress_scr_ratio" in self.result else []
            yield Section("Stresses", ["Each is valued on the base run's random numbers.", chart, table, *ratios])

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
        parts: list[str | Table] = [note, charts.convergence(means)]
        figures = zip(self.names, self.result["bias"].values, self.result["value"].values, strict=True)
        rows = [
            [name, with_error(bias, abs(bias), abs(value))[0]]
            for name, bias, value in figures
            if abs(bias) > 1e-12 * abs(value)
        ]
        if rows:
            scenarios = counted(self.model["actuarial"], "actuarial scenario")
            parts.append(Table(["valuation", f"estimated bias, from {scenarios}"], rows))
        yield Section("Convergence", parts)
