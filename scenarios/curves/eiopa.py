"""EIOPA's monthly risk-free rates: the workbook of curves, its calibration vectors, and both as CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.base.faults import Findings, InputError, quoted, suggestion
from scenarios.curves.eiopa_shocks import (
    NEW_RULES_FROM,
    SHOCKS,
    ShockedSheet,
    relative_shocks,
    shocked_rates,
    shocked_sheet,
)
from scenarios.curves.quotes import read_quotes
from scenarios.tables.batch import Batch, Origin, batch_of
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.filters import matching
from scenarios.tables.headers import ENOUGH_NAMES, HEAD, Record, aside_kind, column_key
from scenarios.tables.numbers import is_number
from scenarios.tables.records import all_records, opening
from scenarios.tables.unused import distinct_texts, hold_amounts
from scenarios.tables.workbook import UNSAVED, is_workbook, sheet_names, typed_records

BASE, ADJUSTED = "RFR_spot_no_VA", "RFR_spot_with_VA"
DEFAULT_SHEETS = (BASE, "SW_Qb_no_VA")
NOT_CURVES = ("va", "shocks", "mainmenu", "readmeproductionnotes")
PARAMETERS = ("couponfreq", "llp", "convergence", "ufr", "alpha", "cra", "va")


@dataclass(frozen=True)
class Published:
    """One country's figures. The batches have two columns: a term or a name, and a number."""

    points: Batch  # spot rates, or the calibration vector
    parameters: Batch
    is_vector: bool
    date: str | None  # ISO, where the file gives it
    column: int  # the country's, in the file
    notes: tuple[str, ...] = ()  # on how the figures were found

    @property
    def has_adjustment(self) -> bool:
        """By its parameters, or else by the name of its sheet or file."""
        stated = self.parameters.cells[1].taken(np.flatnonzero(matching(self.parameters.cells[0], ["va"])[0]))
        if hold_amounts(distinct_texts(stated)):
            return True
        name = Path(self.points.origin.label).name.rpartition(", sheet ")[2]
        return bool(re.search(r"(?i)(?<!no)(?<!without)[_ -]va(?![a-z])", name))


class CountriesInRows(Exception):
    """The file is not laid out as EIOPA's are, but names a country in each row."""

    def __init__(self, headings: list[str]) -> None:
        self.column = headings[-1]


def _has_numbers(cells: Sequence[Any]) -> bool:
    return any(is_number(as_text(cell)) for cell in cells)


def _cell(cells: Sequence[Any], column: int) -> Any:
    return cells[column] if 0 <= column < len(cells) else None


def _sheet(path: Path, dialect: Dialect) -> Dialect:
    with opening(path):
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
    for position, (_, cells) in enumerate(records):
        found = [k for k, cell in enumerate(cells) if isinstance(cell, str) and column_key(cell) in wanted]
        if len(found) > 1:
            raise InputError(f"{origin.label}: {len(found)} columns are named {quoted(country)}. Remove all but one.")
        if found and wanted[0]:
            if any(column_key(_cell(later, found[0])) == wanted[0] for _, later in records[position + 1 :]):
                above = (
                    as_text(_cell(earlier, found[0])) for _, earlier in records[:position] if not _has_numbers(earlier)
                )
                raise CountriesInRows([*filter(None, above)] or ["country"])
            return position, found[0]
    if any("country" in map(column_key, cells) for _, cells in records[:HEAD]):
        raise CountriesInRows(["country"])  # whose filter then lists those that it has
    if any(UNSAVED in cells for _, cells in records[:HEAD]):
        raise InputError(
            f"{origin.label}: its formulas have no saved values. Use EIOPA's whole workbook, with the sheets {BASE} "
            f"and {SHOCKS}, or open this one in a spreadsheet and save it."
        )
    rows = [[c for c in cells if isinstance(c, str) and re.fullmatch(r"[A-Za-z _]+", c)] for _, cells in records[:HEAD]]
    names = [name.removesuffix("_Values") for name in max(rows, key=len, default=[]) if "_Maturities" not in name]
    raise InputError(f"{origin.label}: there is no country {quoted(country)}. {suggestion(country, names)}")


def _read_sheet(path: Path, country: str, dialect: Dialect) -> Published:
    def count_names(cells: Sequence[Any]) -> int:
        return ENOUGH_NAMES * any(column_key(cell).startswith(column_key(country)) for cell in cells if len(cells) > 1)

    origin, records = all_records(path, dialect, count_names)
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
        name = _cell(cells, label)
        figure = _cell(cells, column)
        if column_key(name) in PARAMETERS:
            parameters.append((row, [column_key(name), figure]))
        elif stamp := re.match(r"[A-Z]+_(\d\d?)_(\d\d?)_(\d{4})_", as_text(figure)):
            date = f"{stamp[3]}-{int(stamp[2]):02d}-{int(stamp[1]):02d}"
        elif as_text(figure) or as_text(_cell(cells, term)):
            points.append((row, [_cell(cells, term), figure]))
    origin.header = [as_text(_cell(header, term)) or "term", as_text(header[column])]
    if not points:
        raise InputError(f"{origin.label}: there are no figures for {quoted(country)}. Choose another country.")
    return Published(batch_of(origin, points), batch_of(origin, parameters), is_vector, date, column)


def _shocked(path: Path, country: str, dialect: Dialect, sheet: ShockedSheet, findings: Findings) -> Published:
    base = _read_sheet(path, country, dialect.model_copy(update={"sheet": BASE}))
    terms, rates = read_quotes(base.points, 0, 1)
    adjustments = np.zeros(len(terms))
    if sheet.has_adjustment:
        adjusted = _read_sheet(path, country, dialect.model_copy(update={"sheet": ADJUSTED}))
        adjusted_terms, adjusted_rates = read_quotes(adjusted.points, 0, 1)
        if not np.array_equal(terms, adjusted_terms):
            raise InputError(f"{path}: {BASE} and {ADJUSTED} have other terms. Download the workbook again.")
        adjustments = adjusted_rates - rates
    shocked = shocked_rates(rates, adjustments, relative_shocks(path, sheet.direction, terms), sheet.direction)

    label = f"{path}, sheet {dialect.sheet}"
    typed = {row: _cell(cells, base.column) for row, cells in typed_records(path, dialect.sheet or "")}
    pairs = zip(map(typed.get, base.points.rows), shocked, strict=True)
    if any(isinstance(theirs, float) and abs(theirs - ours) > 2e-5 for theirs, ours in pairs):
        findings.ask(
            f"{label}: its rates are typed in, and are not those of {BASE} and {SHOCKS}, which are used. "
            "To use its own, save them as a plain file.",
            "market.curve",
        )
    if base.date and base.date >= NEW_RULES_FROM:
        findings.ask(
            f"{label}: it is worked out by the rules that held before {NEW_RULES_FROM}. Check it against the sheet.",
            "market.curve",
        )
    points = Batch(
        replace(base.points.origin, label=label),
        base.points.rows,
        [base.points.cells[0], Cells.of_values(shocked.tolist())],
    )
    return replace(
        base,
        points=points,
        notes=(f"worked out from {ADJUSTED + ', ' if sheet.has_adjustment else ''}{BASE} and {SHOCKS}",),
    )


def read_eiopa(path: Path, country: str, dialect: Dialect, findings: Findings) -> Published:
    dialect = _sheet(path, dialect)
    shocked = shocked_sheet(dialect.sheet or "")
    with opening(path):
        if shocked and is_workbook(path) and {BASE, SHOCKS} <= set(sheet_names(path)):
            return _shocked(path, country, dialect, shocked, findings)
    return _read_sheet(path, country, dialect)


def basic_sheet(path: Path, sheet: str | None) -> str | None:
    """The sheet of the same spot rates as this one, but without the volatility adjustment."""
    if not sheet or "spotwithva" not in column_key(sheet):
        return None
    wanted = column_key(sheet).replace("withva", "nova")
    return next((name for name in sheet_names(path) if column_key(name) == wanted), None)
