"""Tables from the Society of Actuaries' collection, as XTbML or as the CSV that it exports."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Floats
from scenarios.tables.batch import Origin
from scenarios.tables.cells import as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.numbers import parse_number
from scenarios.tables.table import all_records, batch_of, column_key, is_parquet, reading
from scenarios.tables.text import Record, encoding_of
from scenarios.tables.workbook import is_workbook

LARGEST = 1 << 26  # bytes; the collection's largest file is far smaller
AGAIN = "Download the table again."


@dataclass(frozen=True)
class Grid:
    """Rates by age and, if `second` names an axis, by that too. NaN where the table has none."""

    first_age: int
    rates: Floats  # [age, position on the second axis]
    second: str | None = None  # "duration" or "year"
    first_column: int = 0


@dataclass(frozen=True)
class SoaFile:
    content: str  # as the file classifies itself
    grids: list[Grid]

    @property
    def is_improvement(self) -> bool:
        return "projection" in self.content.lower() or "improvement" in self.content.lower()


def _whole(text: object, place: str) -> int:
    number = parse_number(as_text(text).replace(",", "."), ".")[0]
    if not (0 <= number < 10_000 and number % 1 == 0):
        raise InputError(f"{place}: {quoted(as_text(text))} is not a whole age, duration or year. {AGAIN}")
    return int(number)


def _grid(place: str, axes: Sequence[Sequence[Any]], scaling: object, cells: list[tuple[int, int, float]]) -> Grid:
    """`axes` holds each axis's name, least and greatest value, and `cells` each rate with its two positions."""
    names = [column_key(axis[0]) for axis in axes]
    if not names or "age" not in names[0] or names[1:] not in ([], ["duration"], ["year"]):
        raise InputError(f"{place}: its axes are {quoted(', '.join(names))}. Use a table by age, and duration or year.")
    if not re.fullmatch("0*([.,]0*)?", as_text(scaling)):
        raise InputError(f"{place}: its scaling factor is {quoted(scaling)}. Save the unscaled rates as a plain table.")
    spans = [range(_whole(low, place), _whole(high, place) + 1) for _, low, high in axes]
    ages, columns = spans[0], spans[1] if len(spans) > 1 else range(1)
    rates = np.full((len(ages), len(columns)), np.nan)
    seen = set()
    for age, column, rate in cells:
        if age not in ages or column not in columns or (age, column) in seen:
            raise InputError(
                f"{place}: a rate at age {age} is repeated, or lies outside the table's own range. {AGAIN}"
            )
        seen.add((age, column))
        rates[age - ages.start, column - columns.start] = rate
    if not rates.size or (blank := np.isnan(rates).all(axis=1)).any():
        age = ages[int(np.argmax(blank))] if rates.size else ages.start
        raise InputError(f"{place}: there is no rate for age {age}. Use a complete table by single years of age.")
    return Grid(ages.start, rates, names[1] if len(names) > 1 else None, columns.start)


def _rate(node: Any, place: str) -> float:
    text = (node.text or "").strip()
    if text and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text):
        raise InputError(f"{place}: {quoted(text)} is not a number. {AGAIN}")
    return float(text or "nan")


def _read_xml(path: Path, text: str) -> SoaFile:
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise InputError(f"{path}: this is not plain, well-formed XML ({error}). {AGAIN}") from None
    grids = []
    for number, table in enumerate(root.iterfind(".//{*}Table"), 1):
        place = f"{path}, table {number}"
        axes = [
            [axis.findtext("{*}" + tag, "") for tag in ("AxisName", "MinScaleValue", "MaxScaleValue")]
            for axis in table.iterfind(".//{*}AxisDef")
        ]
        cells = []
        for axis in table.iterfind("{*}Values/{*}Axis"):
            for node in axis.iterfind(".//{*}Y"):
                inner = _whole(node.get("t"), place)
                age, column = (_whole(axis.get("t"), place), inner) if len(axes) > 1 else (inner, 0)
                cells.append((age, column, _rate(node, f"{place}, age {age}")))
        grids.append(_grid(place, axes, table.findtext(".//{*}ScalingFactor"), cells))
    if not grids:
        raise InputError(f"{path}: this XML holds no XTbML table. {AGAIN}")
    return SoaFile(root.findtext(".//{*}ContentType", ""), grids)


def _csv_grid(origin: Origin, number: int, facts: dict[str, list[str]], header: list[str], body: list[Record]) -> Grid:
    place = f"{origin.label}, table {number}"
    described = [
        facts.get(f"rowcolumnifapplicable{name}", []) for name in ("axisname", "minscalevalue", "maxscalevalue")
    ]
    axes = list(zip(*described, strict=False))
    if wide := [row for row, cells in body if any(map(as_text, cells[len(header) :]))]:
        raise InputError(f"{origin.label}, row {wide[0]}: it has more cells than its table has columns. {AGAIN}")
    origin.header = header
    batch = batch_of(origin, body)
    numbers = batch.numbers(k for k in range(1, len(header)) if k == 1 or header[k][0].isdigit())
    origin.findings.refuse_faults()
    ages = [_whole(cells[0], f"{origin.label}, row {row}") for row, cells in body]
    cells = [
        (age, _whole(header[column], place) if len(axes) > 1 else 0, rate)
        for column, rates in numbers.items()
        for age, rate in zip(ages, rates, strict=True)
    ]
    return _grid(place, axes, "".join(facts.get("scalingfactor", [])), cells)


def _read_csv(origin: Origin, records: list[Record]) -> SoaFile:
    facts: dict[str, list[str]] = {}
    sections: list[tuple[dict[str, list[str]], list[str], list[Record]]] = []
    body: list[Record] | None = None
    for row, cells in records:
        filled = [text for text in map(as_text, cells) if text]
        if not filled:
            continue
        if column_key(filled[0]) == "rowcolumn":
            body = []
            sections.append((dict(facts), filled, body))
        elif body is None or column_key(filled[0]) == "table":
            body, facts[column_key(filled[0])] = None, filled[1:]
        else:
            body.append((row, cells))
    grids = [_csv_grid(origin, number, *section) for number, section in enumerate(sections, 1)]
    return SoaFile(" ".join(facts.get("contenttype", [])), grids)


def read_soa(path: Path, dialect: Dialect) -> SoaFile | None:
    """The file's tables, or None if it is not in either of the collection's formats."""
    with reading(path):
        if is_parquet(path) or path.stat().st_size > LARGEST:
            return None
        if not is_workbook(path):
            text = path.read_text(dialect.encoding or encoding_of(path), "replace").lstrip("\ufeff \t\n")
            if text.startswith("<"):
                dialect.refuse(path, "XML", "sheet", "separator", "decimal")
                return _read_xml(path, text)
            if "row\\column" not in text.lower():
                return None
    origin, records = all_records(path, dialect, lambda cells: len(cells) > 1 and column_key(cells[0]) == "rowcolumn")
    if not any(cells and column_key(cells[0]) == "rowcolumn" for _, cells in records):
        return None
    return _read_csv(origin, records)
