"""The position: what the report's first page says, and the terminal when a run ends."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cluster.graph.run_off import reserves_today
from cluster.report.pools import pool_headlines, underfunded
from cluster.report.states import pension_cost
from cluster.storage.results import details_of, reserves_of
from cluster.storage.store import Store
from valuation.catalogue import METHODS
from valuation.methods.description import (
    Cell,
    Description,
    Line,
    Measured,
    Measures,
    Sentence,
    Table,
    labelled_rows,
    line,
    measured,
)
from valuation.methods.method import Method

DURATION = "duration"  # the stress that gives effective durations


@dataclass(frozen=True, eq=False)
class Position:
    figures: xr.Dataset
    methods: Mapping[str, Mapping[str, Any]]  # each valuation's keys
    details: Mapping[str, xr.Dataset]  # of the valuations that have any
    reserves: Mapping[str, float]  # today's

    @cached_property
    def names(self) -> list[str]:
        return list(self.figures["valuation"].values.tolist())

    def _method(self, name: str) -> type[Method]:
        return METHODS.get(self.methods[name]["method"], Method)

    @cached_property
    def descriptions(self) -> dict[str, Description]:
        return {
            name: self._method(name).describe(name, self.details[name]) for name in self.names if name in self.details
        }

    def measures(self, name: str) -> Measures:
        """A difference is of the kind that its two valuations share."""
        keys = self.methods[name]
        if keys["method"] != "difference":
            return self._method(name).measures
        first, second = self.measures(keys["of"]), self.measures(keys["minus"])
        return first if first == second else Measures.OTHER

    def of_kind(self, kind: Measures) -> list[str]:
        return [name for name in self.names if self.measures(name) == kind]

    def columns(self, data: xr.Dataset, variable: str, error: str = "") -> Iterator[tuple[Measures, dict[str, Line]]]:
        """For each kind of value, this variable under each of its valuations that has it."""
        for kind in Measures:
            found = {
                name: line(data.isel(valuation=self.names.index(name)), variable, error) for name in self.of_kind(kind)
            }
            if found := {name: each for name, each in found.items() if np.isfinite(each.values).any()}:
                yield kind, found

    def _values(self, kind: Measures, names: list[str]) -> Table:
        """The book in force stands apart from new business, and a margin is shown where a method has one."""
        figures = self.figures.isel(valuation=[self.names.index(name) for name in names])
        columns = {"value": line(figures, "value", "standard_error"), "of which margin": line(figures, "risk_margin")}
        if "new_business_value" in figures:
            for title, prefix in (("in force", "in_force_"), ("new business", "new_business_")):
                columns[title] = line(figures, f"{prefix}value", f"{prefix}standard_error")
        rows = labelled_rows(names, *columns.values())
        for position, row in enumerate(rows):
            assert isinstance(row[2], Measured)
            row[2] = "" if row[2].says_nothing else row[2]
            row.append(measured(figures, "effective_duration", position) if "effective_duration" in figures else "")
        return Table([kind.value, *columns, DURATION], rows)

    def _by_kind(self, kind: Measures) -> Iterator[Table | Sentence]:
        """Capital and profit have tables of their own methods, which say more than the bare value."""
        headlines = {name: self.descriptions[name].headline for name in self.of_kind(kind) if name in self.descriptions}
        bare = [name for name in self.of_kind(kind) if kind == Measures.LIABILITY or not headlines.get(name)]
        if bare:
            yield self._values(kind, bare)
        for name, headline in headlines.items():
            if name not in self._with_balance_sheet:
                yield from headline

    @property
    def _with_balance_sheet(self) -> list[str]:
        return [name for name, details in self.details.items() if "own_funds" in details]

    def _reinsurance(self) -> Iterator[Sentence]:
        if "gross_to_net" in self.figures.dims:
            parts = [measured(self.figures, "gross_to_net_value", k) for k in range(3)]
            yield Sentence("The best estimate is {} gross of reinsurance, {} ceded and {} net.", parts)

    def parts(self) -> Iterator[Table | Sentence]:
        """A balance sheet comes first, with its capital. Liabilities, other capital and profit follow."""
        for name in self._with_balance_sheet:
            yield from self.descriptions[name].headline
        yield from self._by_kind(Measures.LIABILITY)
        yield from self._reinsurance()
        if self.reserves:
            yield Table(
                ["reserves", "today"], labelled_rows(list(self.reserves), Line(np.array([*self.reserves.values()])))
            )
        for kind in (Measures.CAPITAL, Measures.PROFIT, Measures.OTHER):
            yield from self._by_kind(kind)
        yield from pool_headlines(self.figures)
        if cost := pension_cost(self.figures):
            yield cost

    def stresses(self) -> Table | None:
        """Stresses go down and valuations across. A Solvency II position shows its ratio, and others their change."""
        figures = self.figures
        if "stress" not in figures.dims:
            return None
        columns: dict[str, list[Cell]] = {}
        labels = figures["stress"].values.tolist()
        for k, name in enumerate(self.names):
            size = abs(float(figures["value"][k]))
            if "scr_ratio" in self.details.get(name, ()) and "stress_scr_ratio" in figures:
                ratios = (measured(figures, "stress_scr_ratio", row, k) for row in range(len(labels)))
                columns[f"SCR ratio of {name}"] = [ratio.in_percent() for ratio in ratios]
            else:
                changes = (measured(figures, "stress_value_change", row, k) for row in range(len(labels)))
                columns[f"change in {name}"] = [change._replace(size=size) for change in changes]
        rows = [[label, *cells] for label, *cells in zip(labels, *columns.values(), strict=True)]
        has_durations = "effective_duration" in figures
        return Table(["stress", *columns], [row for row in rows if not (has_durations and row[0] == DURATION)])

    def attention(self) -> Iterator[str]:
        """Findings in the figures, as opposed to warnings about the run."""
        for description in self.descriptions.values():
            yield from description.attention
        yield from underfunded(self.figures)
        if "stress_scr_ratio" in self.figures:
            for row, column in np.argwhere(self.figures["stress_scr_ratio"].values < 1):
                stress, ratio = self.figures["stress"].values[row], self.figures["stress_scr_ratio"].values[row, column]
                yield f"Under the stress {stress}, the SCR ratio of {self.names[column]} is {ratio:.1%}."


def stored_position(store: Store, result: xr.Dataset) -> Position:
    details = {name: group.load() for name, group in details_of(store, result).items()}
    reserves = reserves_today(reserves_of(store, result))
    return Position(result, result.attrs["resolved_run_file"]["valuations"], details, reserves)
