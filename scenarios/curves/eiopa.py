"""EIOPA's monthly risk-free rates: the workbook of curves, its calibration vectors, and both as CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scenarios.base.faults import InputError, quoted, suggestion
from scenarios.tables.batch import Batch, Origin
from scenarios.tables.cells import as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.table import all_records, aside_kind, batch_of, column_key, reading
from scenarios.tables.text import HEAD, Record
from scenarios.tables.workbook import is_workbook, sheet_names

DEFAULT_SHEETS = ("RFR_spot_no_VA", "SW_Qb_no_VA")
NOT_CURVES = ("va", "shocks", "mainmenu", "readmeproductionnotes")
PARAMETERS = ("couponfreq", "llp", "convergence", "ufr", "alpha", "cra", "va")


@dataclass(frozen=True)
class Published:
    """One country's figures. The batches have two columns: a term or a name, and a number."""

    points: Batch  # spot rates, or the calibration vector
    parameters: Batch
    is_vector: bool
    date: str | None  # ISO, where the file gives it


def _cell(cells: Sequence[Any], column: int) -> Any:
    return cells[column] if 0 <= column < len(cells) else None


def _sheet(path: Path, dialect: Dialect) -> Dialect:
    with reading(path):
        if not is_workbook(path):
            return dialect
    if dialect.sheet is None:
        names = sheet_names(path)
        default = next((name for name in DEFAULT_SHEETS if name in names), None)
        return dialect.model_copy(update={"sheet": default or (names[0] if len(names) == 1 else DEFAULT_SHEETS[0])})
    if column_key(dialect.sheet) in NOT_CURVES:
        raise InputError(
            f"{path}: the sheet {quoted(dialect.sheet)} holds no curve. Use RFR_spot_no_VA, RFR_spot_with_VA or "
            "one of their shocked forms, such as Spot_NO_VA_shock_UP."
        )
    return dialect


def _find(origin: Origin, records: list[Record], country: str) -> tuple[int, int]:
    """The position of the header among the records, and of the country's figures in it."""
    wanted = (column_key(country), column_key(country) + "values")
    for position, (_, cells) in enumerate(records[:HEAD]):
        found = [k for k, cell in enumerate(cells) if column_key(cell) in wanted]
        if len(found) > 1:
            raise InputError(f"{origin.label}: {len(found)} columns are named {quoted(country)}. Remove all but one.")
        if found and wanted[0]:
            return position, found[0]
    rows = [[c for c in cells if isinstance(c, str) and re.fullmatch(r"[A-Za-z _]+", c)] for _, cells in records[:HEAD]]
    names = [name.removesuffix("_Values") for name in max(rows, key=len, default=[]) if "_Maturities" not in name]
    raise InputError(f"{origin.label}: there is no country {quoted(country)}. {suggestion(country, names)}")


def read_eiopa(path: Path, country: str, dialect: Dialect) -> Published:
    def score(cells: Sequence[Any]) -> float:
        return len(cells) / 1000 + any(column_key(cell).startswith(column_key(country)) for cell in cells)

    origin, records = all_records(path, _sheet(path, dialect), score)
    position, column = _find(origin, records, country)
    header = records[position][1]
    body = [record for record in records[position + 1 :] if not aside_kind(list(map(as_text, record[1])))]
    is_vector = "SW_Qb" in origin.label or column_key(header[column]).endswith("values")
    labels = [k for k, cell in enumerate(header) if column_key(cell) in ("mainmenu", "country", "term", "maturity")]
    label = labels[0] if labels else 0
    term = column - 1 if is_vector else label

    points: list[Record] = []
    parameters: list[Record] = []
    date = None
    for row, cells in body:
        name, figure = _cell(cells, label), _cell(cells, column)
        if column_key(name) in PARAMETERS:
            parameters.append((row, [column_key(name), figure]))
        elif stamp := re.match(r"[A-Z]+_(\d\d?)_(\d\d?)_(\d{4})_", as_text(figure)):
            date = f"{stamp[3]}-{int(stamp[2]):02d}-{int(stamp[1]):02d}"
        elif as_text(figure) or as_text(_cell(cells, term)):
            points.append((row, [_cell(cells, term), figure]))
    origin.header = [as_text(_cell(header, term)) or "term", as_text(header[column])]
    if not points:
        raise InputError(f"{origin.label}: there are no figures for {quoted(country)}. Choose another country.")
    return Published(batch_of(origin, points), batch_of(origin, parameters), is_vector, date)
