"""How a method describes its own details. The command line and the report each draw these parts in their way."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats


class Measures(StrEnum):
    """What a valuation's value is. Figures of different kinds never share a column."""

    LIABILITY = "liabilities"
    CAPITAL = "capital"
    PROFIT = "profit"
    OTHER = "differences"


class Measured(NamedTuple):
    value: float
    standard_error: float
    size: float = 0.0  # of its neighbours, which sets the digits of an exact figure
    is_percent: bool = False  # it is a share, and is shown as a percentage

    def in_percent(self) -> "Measured":
        return self._replace(size=0.0, is_percent=True)

    @property
    def says_nothing(self) -> bool:
        return not np.isfinite(self.value) or not (self.value or self.standard_error)


Cell = str | Measured


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    words: int = 1  # columns of text, before those of figures

    def columns(self, chosen: Sequence[int]) -> "Table":
        return self._replace(
            header=[self.header[k] for k in chosen], rows=[[row[k] for k in chosen] for row in self.rows]
        )

    def without_rows_of_zeros(self) -> "Table":
        return self._replace(rows=[row for row in self.rows if not all(map(is_blank, row[self.words :]))])


def is_blank(cell: Cell) -> bool:
    return cell.says_nothing if isinstance(cell, Measured) else not cell


class Sentence(NamedTuple):
    text: str  # with {} for each figure, and for each name that a user chose
    figures: Sequence[Cell] = ()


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


class Bars(NamedTuple):
    labels: Sequence[str]
    panels: dict[str, Line]  # one or two, by title, on the same scale


class Description(NamedTuple):
    title: str
    in_report: Sequence[Table | Sentence | Chart | Bars]
    headline: Sequence[Table | Sentence] = ()  # for the report's first page, and the terminal when a run ends
    attention: Sequence[str] = ()  # what whoever signs must not miss


def in_words(name: str) -> str:
    """A variable's or a module's name, as a label."""
    return " ".join(word.upper() if word in ("scr", "mcr", "ii") else word for word in name.split("_"))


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


def labelled_rows(labels: Sequence[object], *columns: Line) -> list[list[Cell]]:
    size = max(float(np.nanmax(np.abs(column.values), initial=0)) for column in columns)
    rows = []
    for position, label in enumerate(labels):
        row: list[Cell] = [f"{label:g}" if isinstance(label, float) else str(label)]
        for values, errors, _ in columns:
            row.append(Measured(float(values[position]), 0.0 if errors is None else float(errors[position]), size))
        rows.append(row)
    return rows


def table_along(details: xr.Dataset, dimension: str, heading: str, *names: str) -> Table:
    rows = labelled_rows(details[dimension].values.tolist(), *(line(details, name) for name in names))
    return Table([heading, *(in_words(name.removesuffix(f"_by_{dimension}")) for name in names)], rows)


def table_of_scalars(details: xr.Dataset, *names: str) -> Table:
    """Those with these names that it has, or else all."""
    scalars = [str(name) for name in details if not details[name].dims and not str(name).endswith("_error")]
    rows: list[list[Cell]] = []
    for name in [name for name in names if name in scalars] if names else scalars:
        rows.append([in_words(name), details[name].attrs.get("description", ""), measured(details, name)])
    return Table(["figure", "meaning", "amount"], rows, words=2)


def chart_of_quantiles(details: xr.Dataset, name: str, title: str) -> Chart:
    x_label = "real-world probability of this or less"
    probabilities = details["probability"].values
    return Chart([Panel(title, x_label, probabilities, [line(details, name)], is_money=True, x_is_share=True)])
