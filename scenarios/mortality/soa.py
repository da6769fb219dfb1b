"""The two formats of the Society of Actuaries' collection: XTbML, and the CSV that its site exports."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from scenarios.base.faults import InputError, quoted
from scenarios.mortality.grid import Grid
from scenarios.tables.batch import Origin, batch_of
from scenarios.tables.cells import as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.headers import ENOUGH_NAMES, HEAD, Record, column_key
from scenarios.tables.numbers import parse_number
from scenarios.tables.records import all_records, is_parquet, opening
from scenarios.tables.text import encoding_of
from scenarios.tables.workbook import is_workbook, sheet_names, sheet_records

LARGEST = 1 << 26  # bytes; the collection's largest file is far smaller
AGAIN = "Download the table again."
FIRST_YEAR = 1700  # an axis that starts here or later holds years, whatever it is called
_AXIS_FACTS = ("AxisName", "MinScaleValue", "MaxScaleValue", "Increment")


class AxisFacts(NamedTuple):
    name: str
    first: str
    last: str
    increment: str = "1"


class Cell(NamedTuple):
    age: int
    position: int | None  # on the second axis, unless the file leaves it out
    rate: float


@dataclass(frozen=True)
class SoaTable:
    place: str
    description: str
    axes: list[AxisFacts]
    scaling: str
    cells: list[Cell]

    def grid(self) -> Grid:
        """Years are taken as calendar years. Raises `InputError` if the table is not by single years of age."""
        place = self.place
        if not re.fullmatch("0*([.,]0*)?", self.scaling):
            raise InputError(
                f"{place}: its scaling factor is {quoted(self.scaling)}. Save the unscaled rates as a plain table."
            )
        spans = [range(_whole(axis.first, place), _whole(axis.last, place) + 1) for axis in self.axes]
        names = [column_key(axis.name) for axis in self.axes]
        by_year = len(spans) == 2 and (spans[1].start >= FIRST_YEAR or names == ["age", "year"])
        by_duration = len(names) == 2 and re.fullmatch("dur?ation", names[1])  # one table misspells it
        if not (by_year or (names and "age" in names[0] and (len(names) == 1 or by_duration))):
            raise InputError(
                f"{place}: its axes are {quoted(', '.join(names))}. Use a table by age, and duration or year."
            )
        if (increment := as_text(self.axes[0].increment)) not in ("", "0", "1"):
            raise InputError(f"{place}: it has a rate for every {increment} years of age. Use a table by single years.")
        positions = spans[1] if len(spans) == 2 else range(1)
        filled = [cell for cell in self.cells if not np.isnan(cell.rate)]
        ages = self._ages(spans[0], {cell.age for cell in filled})
        rates = np.full((len(ages), len(positions)), np.nan)
        for age, position, rate in filled:
            position = positions.start if position is None or len(positions) == 1 else position
            if position not in positions or not np.isnan(rates[age - ages.start, position - positions.start]):
                raise InputError(
                    f"{place}: a rate at age {age} is repeated, or lies outside the table's own range. {AGAIN}"
                )
            rates[age - ages.start, position - positions.start] = rate
        return Grid(
            ages.start, rates, "calendar_year" if by_year else "duration" if by_duration else None, positions.start
        )

    def _ages(self, of_axis: range, with_rates: set[int]) -> range:
        """Some tables misstate their axis. Then the ages in their description must be those that have rates."""
        stated = re.search(
            r"(?:Minimum[A-Za-z ]* Age:?|Ages) (\d+)(?:\W+Maximum[A-Za-z ]* Age:? |-)(\d+)", self.description
        )
        for ages in (of_axis, range(int(stated[1]), int(stated[2]) + 1) if stated else of_axis):
            if with_rates and with_rates == set(ages):
                return ages
        absent = set(of_axis) - with_rates
        extra = with_rates - set(of_axis)
        fault = f"a rate for age {min(extra)}" if extra else f"no rate for age {min(absent, default=of_axis.start)}"
        raise InputError(
            f"{self.place}: there is {fault}, though it says that its ages are {of_axis.start} to {of_axis.stop - 1}. "
            "Download it again, or check its rates and save them as a plain table."
        )


@dataclass(frozen=True)
class SoaFile:
    source: str  # the file and its encoding
    identity: str
    name: str
    content: str  # as the file classifies itself
    comments: str
    tables: list[SoaTable]


def _whole(text: object, place: str) -> int:
    number = parse_number(as_text(text).replace(",", "."), ".")[0]
    if not (0 <= number < 10_000 and number % 1 == 0):
        raise InputError(f"{place}: {quoted(as_text(text))} is not a whole age, duration or year. {AGAIN}")
    return int(number)


def _rate(node: Any, place: str) -> float:
    text = (node.text or "").strip()
    if text and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text):
        raise InputError(f"{place}: {quoted(text)} is not a number. {AGAIN}")
    return float(text or "nan")


def _xml_table(table: Any, place: str) -> SoaTable:
    axes = [
        AxisFacts(*(axis.findtext("{*}" + tag, "") for tag in _AXIS_FACTS)) for axis in table.iterfind(".//{*}AxisDef")
    ]
    cells = []
    for axis in table.iterfind("{*}Values/{*}Axis"):
        for node in axis.iterfind(".//{*}Y"):
            inner = _whole(node.get("t"), place)
            age, position = (inner, None) if axis.get("t") is None else (_whole(axis.get("t"), place), inner)
            cells.append(Cell(age, position, _rate(node, f"{place}, age {age}")))
    description, scaling = (table.findtext(".//{*}" + tag, "").strip() for tag in ("TableDescription", "ScalingFactor"))
    return SoaTable(place, description, axes, scaling, cells)


def _read_xml(path: Path, text: str, encoding: str) -> SoaFile:
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise InputError(f"{path}: this is not plain, well-formed XML ({error}). {AGAIN}") from None
    tables = [_xml_table(table, f"{path}, table {k}") for k, table in enumerate(root.iterfind(".//{*}Table"), 1)]
    if not tables:
        raise InputError(f"{path}: this XML holds no XTbML table. {AGAIN}")
    identity, name, content, comments = (
        root.findtext(".//{*}" + tag, "").strip() for tag in ("TableIdentity", "TableName", "ContentType", "Comments")
    )
    return SoaFile(f"{path} ({encoding})", identity, name, content, comments, tables)


def _csv_table(
    origin: Origin, number: int, facts: dict[str, list[str]], header: list[str], body: list[Record]
) -> SoaTable:
    place = f"{origin.label}, table {number}"
    names, firsts, lasts, increments = (facts.get(f"rowcolumnifapplicable{tag.lower()}", []) for tag in _AXIS_FACTS)
    axes = [AxisFacts(*axis) for axis in zip(names, firsts, lasts, [*increments, "1", "1"], strict=False)]
    if wide := [row for row, cells in body if any(map(as_text, cells[len(header) :]))]:
        raise InputError(f"{origin.label}, row {wide[0]}: it has more cells than its table has columns. {AGAIN}")
    origin.header = header
    numbers = batch_of(origin, body).numbers(k for k in range(1, len(header)) if k == 1 or header[k][0].isdigit())
    origin.findings.refuse_faults()
    ages = [_whole(cells[0], f"{origin.label}, row {row}") for row, cells in body]
    cells = [
        Cell(age, _whole(header[column], place) if len(axes) > 1 else None, rate)
        for column, rates in numbers.items()
        for age, rate in zip(ages, rates, strict=True)
    ]
    description, scaling = (" ".join(facts.get(name, [])) for name in ("tabledescription", "scalingfactor"))
    return SoaTable(place, description, axes, scaling, cells)


def _starts_table(cells: Any) -> bool:
    return len(cells) > 1 and column_key(cells[0]) == "rowcolumn"


def _read_csv(origin: Origin, records: list[Record]) -> SoaFile:
    facts: dict[str, list[str]] = {}
    sections: list[tuple[dict[str, list[str]], list[str], list[Record]]] = []
    body: list[Record] | None = None
    for row, cells in records:
        filled = [text for text in map(as_text, cells) if text]
        if not filled:
            continue
        if _starts_table(filled):
            body = []
            sections.append((dict(facts), filled, body))
        elif body is None or column_key(filled[0]) == "table":
            body = None
            facts[column_key(filled[0])] = filled[1:]
        else:
            body.append((row, cells))
    tables = [_csv_table(origin, number, *section) for number, section in enumerate(sections, 1)]
    identity, name, content, comments = (
        " ".join(facts.get(key, [])) for key in ("tableidentity", "tablename", "contenttype", "comments")
    )
    return SoaFile(origin.described, identity, name, content, comments, tables)


def read_soa(path: Path, dialect: Dialect) -> SoaFile | None:
    """The file's tables, or None if it is not in either of the collection's formats."""
    with opening(path):
        if is_parquet(path) or path.stat().st_size > LARGEST:
            return None
        if is_workbook(path):
            sheet = dialect.sheet or sheet_names(path)[0]
            if not any(_starts_table(cells) for _, cells in islice(sheet_records(path, sheet), HEAD)):
                return None
            dialect = dialect.model_copy(update={"sheet": sheet})
        else:
            encoding = dialect.encoding or encoding_of(path)
            text = path.read_text(encoding, "replace").lstrip("\ufeff \t\n")
            if text.startswith("<"):
                dialect.refuse(path, "XML", "sheet", "separator", "decimal")
                return _read_xml(path, text, encoding)
            if "row\\column" not in text.lower():
                return None
    origin, records = all_records(path, dialect, lambda cells: ENOUGH_NAMES * _starts_table(cells))
    return _read_csv(origin, records) if any(_starts_table(cells) for _, cells in records) else None
