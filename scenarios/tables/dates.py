"""Dates in ISO, day-first, month-first and Excel serial form. Day and month are never guessed."""

import datetime
import re
from collections.abc import Iterable

import numpy as np

from scenarios.base.faults import quoted

DAY_FIRST, MONTH_FIRST, ISO, EXCEL = ORDERS = ("day-first", "month-first", "iso", "excel")
EPOCH = datetime.date(1970, 1, 1)
_EXCEL_EPOCH = (datetime.date(1899, 12, 30) - EPOCH).days  # right from March 1900 on
_EXCEL_EPOCH_1904 = (datetime.date(1904, 1, 1) - EPOCH).days
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_TIME = r"(?:[T ]+\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?\s*(?:[AP]M|Z|UTC|[-+]\d{2}(?::?\d{2})?)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.](\d{{1,2}})[-/.](\d{{1,2}})|(\d{{2}})(\d{{2}})){_TIME}")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}){_TIME}")
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<name>[A-Za-z]{3,9})\.?"
_NAMED = [
    re.compile(rf"(?:[A-Za-z]+day,? |[A-Za-z]{{3}}, )?{one}[-/ ]?{two},?[-/ ]?(?P<year>\d{{4}}){_TIME}")
    for one, two in ((_DAY, _NAME), (_NAME, _DAY))
]
_SERIAL = re.compile(r"(\d{1,6})(?:[.,]\d+)?")


def date_order(pattern: str) -> str:
    """Which of `ORDERS` a `date_format` means. It may be their name, or a pattern such as %d/%m/%Y."""
    name = re.sub("[_ ]", "-", pattern.lower())
    if name in ORDERS:
        return name
    letters = re.sub(r"(.)\1+", r"\1", re.sub("[^a-z]", "", name))
    known = {"dmy": DAY_FIRST, "dayfirst": DAY_FIRST, "mdy": MONTH_FIRST, "monthfirst": MONTH_FIRST, "ymd": ISO}
    if letters not in known:
        raise ValueError(f'{quoted(pattern)} is unknown. Use one of: {", ".join(ORDERS)}, or "%d/%m/%Y" or the like.')
    return known[letters]


def _days(year: int, month: int, day: int) -> float:
    try:
        return (datetime.date(year, month, day) - EPOCH).days
    except ValueError:
        return np.nan


def parse_date(text: str, order: str | None, counts_from_1904: bool = False) -> float:
    """Days since 1970, or NaN. With no `order`, a date that depends on it is NaN too."""
    if found := _YEAR_FIRST.fullmatch(text):
        return _days(*(int(part) for part in found.groups() if part))
    if found := _YEAR_LAST.fullmatch(text):
        one, two, year = map(int, found.groups())
        if order == MONTH_FIRST:
            return _days(year, one, two)
        return _days(year, two, one) if order == DAY_FIRST or one == two else np.nan
    for pattern in _NAMED:
        if found := pattern.fullmatch(text):
            months = [k for k, name in enumerate(_MONTHS, 1) if name.startswith(found["name"].lower())]
            return _days(int(found["year"]), months[0], int(found["day"])) if months else np.nan
    if found := _SERIAL.fullmatch(text):
        serial = int(found[1])
        could_be_year = 1850 <= serial <= 2200 and order != EXCEL
        if 61 <= serial <= 110_000 and not could_be_year:
            return serial + (_EXCEL_EPOCH_1904 if counts_from_1904 else _EXCEL_EPOCH)
    return np.nan


def order_of(texts: Iterable[str]) -> tuple[str | None, str | None]:
    """The order that most of these dates insist on. Failing any, a date that reads both ways, if one does."""
    votes = {DAY_FIRST: 0, MONTH_FIRST: 0}
    doubtful = None
    for text in filter(_YEAR_LAST.fullmatch, texts):
        readings = {order: day for order in votes if not np.isnan(day := parse_date(text, order))}
        if len(readings) == 1:
            votes[next(iter(readings))] += 1
        elif len(set(readings.values())) == 2:
            doubtful = doubtful or text
    return (max(votes, key=lambda order: votes[order]), None) if any(votes.values()) else (None, doubtful)


def months_between(start: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
    """Calendar months from one day number to another, and NaN if either is.

    It is whole on the start's day of each month, or on the last day of a month that is too short for that.
    Odd days are a share of the month between two such days.
    """
    is_lacking = np.isnan(start + end)
    if is_lacking.all():
        return np.full(is_lacking.shape, np.nan)
    first, last = (np.nan_to_num(days).astype("datetime64[D]") for days in np.broadcast_arrays(start, end))
    first_month, last_month = first.astype("datetime64[M]"), last.astype("datetime64[M]")

    def its_day_in(month: np.ndarray) -> np.ndarray:
        return np.minimum(month + (first - first_month), (month + 1).astype("datetime64[D]") - 1)

    month = last_month - (its_day_in(last_month) > last).astype(int)
    odd_days = (last - its_day_in(month)) / (its_day_in(month + 1) - its_day_in(month))
    return np.where(is_lacking, np.nan, (month - first_month).astype(float) + odd_days)
