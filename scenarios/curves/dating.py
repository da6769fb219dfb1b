"""Whether a curve is that of the valuation date."""

import datetime
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from scenarios.base.faults import Findings
from scenarios.tables.batch import Batch
from scenarios.tables.dates import DAY_FIRST, EPOCH, MONTH_FIRST, parse_date
from scenarios.tables.headers import column_key
from scenarios.tables.numbers import is_number

MOST_DAYS = 6  # the last trading day may be some days before a month's end
_OF_THE_CURVE = "date|period|^asof|^asat|datum"
_OF_THE_FILE = "download|creat|publi|updat|extract|releas"
_DATE_IN_TEXT = re.compile(
    r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|\d\d?[ -][A-Za-z]+[ -]\d{4}|[A-Za-z]+ \d\d?, \d{4}"
)


def dates_in_rows(rows: Batch) -> Iterator[str]:
    """Those that stand in every row of some column."""
    for name, cells in zip(rows.origin.header, rows.cells, strict=True):
        text, *others = cells.distinct()[0]
        key = column_key(name)
        if not (others or re.search(_OF_THE_FILE, key)) and (re.search(_OF_THE_CURVE, key) or not is_number(text)):
            yield text


def dates_in_headings(headings: Iterable[str]) -> list[str]:
    lines = (line for line in headings if not re.search(_OF_THE_FILE, column_key(line)))
    return [text for line in lines for text in _DATE_IN_TEXT.findall(line)]


def dates_in_name(file: Path) -> list[str]:
    """Or months."""
    found = re.findall(r"(?<!\d)(20\d\d)[-_]?(0[1-9]|1[0-2])(?:[-_]?(\d\d))?(?!\d)", file.name)
    return ["-".join(filter(None, parts)) for parts in found]


def _is_near(text: str, today: datetime.date) -> bool | None:
    """In either order of day and month. None if it is no date."""
    if re.fullmatch(r"\d{4}-\d\d", text):
        return text in (f"{today:%Y-%m}", f"{today - datetime.timedelta(MOST_DAYS):%Y-%m}")
    apart = np.abs([parse_date(text, order) - (today - EPOCH).days for order in (DAY_FIRST, MONTH_FIRST)])
    return None if np.isnan(apart).all() else bool(np.nanmin(apart) <= MOST_DAYS)


def ask_of_date(
    file: Path, stated: list[str], today: datetime.date, findings: Findings, headings: Iterable[str] = ()
) -> None:
    """`stated` may be dates of the curve. Where none is, its headings or else its file's name may have one."""
    for texts in (stated, dates_in_headings(headings), dates_in_name(file)):
        if dates := {text: is_near for text in texts if (is_near := _is_near(text, today)) is not None}:
            if not any(dates.values()):
                text = f"the curve is of {next(iter(dates))}, but valuation_date is {today}. Use that month's curve."
                findings.ask(f"{file}: {text}", "valuation_date")
            return
