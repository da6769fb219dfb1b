"""A bridge's figures for the whole book, as text and in the report."""

from collections.abc import Iterator, Sequence

import pandas as pd

from cluster.log import log
from cluster.report import charts
from cluster.report.sections import Part, Section
from cluster.report.text import part_text
from valuation.methods.description import Line, Table, labelled_rows


def _by_valuation(bridge: pd.DataFrame) -> Iterator[tuple[str, list[str], Line]]:
    for name, rows in bridge.groupby("valuation", sort=False):
        steps = [step.replace("_", " ") for step in rows["step"]]
        yield str(name), steps, Line(rows["change"].to_numpy(), rows["standard_error"].to_numpy())


def _table(name: str, steps: list[str], changes: Line) -> Table:
    return Table([f"bridge of {name}", "change"], labelled_rows(steps, changes))


def say_bridge(bridge: pd.DataFrame) -> None:
    text = "\n\n".join(part_text(_table(*each)) for each in _by_valuation(bridge))
    log("bridge", f"\n{text}\n", steps=bridge.to_dict("records"))


def bridge_section(bridge: pd.DataFrame, warnings: Sequence[str]) -> Section:
    parts: list[Part] = ["Each step is valued after those above it.", *(f"Note: {x}" for x in warnings)]
    for name, steps, changes in _by_valuation(bridge):
        parts += [charts.waterfall(name, steps, changes), _table(name, steps, changes)]
    return Section("Bridge from the last valuation", parts)
