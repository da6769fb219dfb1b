"""How a method describes its own details. The command line and the report each draw these parts in their way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats


class Measured(NamedTuple):
    value: float
    standard_error: float
    size: float = 0.0  # of its neighbours, which sets the digits of an exact figure


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str | Measured]]
    words: int = 1  # columns of text, before those of figures


class Sentence(NamedTuple):
    text: str  # with {} for each figure
    figures: Sequence[Measured] = ()


class Line(NamedTuple):
    values: Floats
    standard_errors: Floats | None = None
    label: str = ""


class Panel(NamedTuple):
    title: str
    x_label: str
    x: Floats
    lines: Sequence[Line]
    is_money: bool = False
    x_is_share: bool = False


class Chart(NamedTuple):
    panels: Sequence[Panel]


class Description(NamedTuple):
    title: str
    in_report: Sequence[Table | Sentence | Chart]
    printed: Sequence[Table | Sentence] = ()  # when a run ends


def line(details: xr.Dataset, name: str, error: str = "") -> Line:
    """A variable with its error, which is 0 if it has none."""
    values = details[name].values
    error = error or f"{name}_error"
    errors = details[error].values if error in details else np.zeros_like(values)
    return Line(values, errors)


def measured(details: xr.Dataset, name: str, *position: int) -> Measured:
    values, errors, _ = line(details, name)
    assert errors is not None
    return Measured(float(values[position]), float(errors[position]))


def labelled_rows(labels: Sequence[object], *columns: Line) -> list[list[str | Measured]]:
    size = max(float(np.nanmax(np.abs(column.values), initial=0)) for column in columns)
    rows = []
    for position, label in enumerate(labels):
        row: list[str | Measured] = [f"{label:g}" if isinstance(label, float) else str(label)]
        for values, errors, _ in columns:
            row.append(Measured(float(values[position]), 0.0 if errors is None else float(errors[position]), size))
        rows.append(row)
    return rows


def table_along(details: xr.Dataset, dimension: str, heading: str, *names: str) -> Table:
    rows = labelled_rows(details[dimension].values.tolist(), *(line(details, name) for name in names))
    return Table([heading, *(name.removesuffix(f"_by_{dimension}").replace("_", " ") for name in names)], rows)


def table_of_scalars(details: xr.Dataset) -> Table:
    rows: list[list[str | Measured]] = []
    for name in map(str, details):
        if not details[name].dims and not name.endswith("_error"):
            rows.append([name.replace("_", " "), details[name].attrs.get("description", ""), measured(details, name)])
    return Table(["figure", "meaning", "amount"], rows, words=2)


def chart_of_quantiles(details: xr.Dataset, name: str, title: str) -> Chart:
    x_label = "real-world probability of this or less"
    probabilities = details["probability"].values
    return Chart([Panel(title, x_label, probabilities, [line(details, name)], is_money=True, x_is_share=True)])
