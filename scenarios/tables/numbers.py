"""Numbers as people write them: either decimal mark, grouped thousands, percent and currency signs."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scenarios.base.settings import Floats
from scenarios.tables.cells import Cells, flags

OTHER_MARK = {".": ",", ",": "."}
SYMBOLS = {"€": "EUR", "£": "GBP", "$": "USD", "US$": "USD", "¥": "JPY", "₹": "INR", "Fr.": "CHF"}
_ISO_CODES = "EUR|USD|GBP|CHF|JPY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|INR|CNY|HKD|SGD|ZAR|BRL"
CURRENCIES = frozenset(_ISO_CODES.split("|"))
_CODES = _ISO_CODES + "|kr\\.?|zł|R\\$"
_CURRENCY = "|".join([*map(re.escape, SYMBOLS), _CODES])
_SPACES = " \u00a0\u202f\u2009'’"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−–])?\s*(?P<before>{_CURRENCY})?\s*(?P<inner>[-−(])?"
    rf"(?P<digits>[0-9.,](?:[0-9.,{_SPACES}]*[0-9.,])?)(?P<power>[eE][-+]?[0-9]+)?"
    rf"\s*(?P<after>%|{_CURRENCY})?(?P<minus>-)?(?P<close>\))?"
)


def _plain(mark: str) -> str:
    """A pattern for digits with this decimal mark, and thousands grouped by the other mark or by spaces."""
    point = re.escape(mark)
    other = re.escape(OTHER_MARK[mark])
    grouped = f"[1-9][0-9]{{0,2}}({other}[0-9]{{3}})+|[1-9][0-9]{{0,2}}([{_SPACES}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    return f"(([0-9]+|{grouped}{lakhs})({point}[0-9]*)?|{point}[0-9]+)"


_PLAIN = {mark: re.compile(_plain(mark)) for mark in OTHER_MARK}


def parse_number(text: str, mark: str) -> tuple[float, str]:
    """The number that `text` spells, or NaN, and its unit: "%", a currency or ""."""
    found = _DRESSED.fullmatch(text)
    if not found or not _PLAIN[mark].fullmatch(found["digits"]):
        return np.nan, ""
    signs = [sign for sign in found.group("open", "sign", "inner", "minus") if sign]
    if len(signs) > 1 or ("(" in signs) != bool(found["close"]) or (found["before"] and found["after"]):
        return np.nan, ""
    unit = found["before"] or found["after"] or ""
    digits = re.sub(f"[^0-9{mark}]", "", found["digits"]).replace(",", ".")
    power = int((found["power"] or "e0")[1:6])
    if unit == "%":
        power -= 2
    value = float(f"{digits}e{power}")
    return (-value if signs and signs != ["+"] else value), SYMBOLS.get(unit, unit)


def is_number(text: str) -> bool:
    """With either decimal mark."""
    return any(np.isfinite(parse_number(text, mark)[0]) for mark in OTHER_MARK)


def _written(cells: Cells) -> Any:
    """The cells that the file stores as text."""
    return cells.text if cells.typed is None else cells.text.filter(pa.array(np.isnan(cells.typed)))


def decimal_mark(columns: Sequence[Cells]) -> tuple[str | None, list[tuple[int, str]]]:
    """The mark that most cells insist on. Failing any, the cells that read both ways, as (column, text)."""
    texts = {position: _written(cells) for position, cells in enumerate(columns) if not cells.all_typed}
    doubtful: list[tuple[int, str]] = []
    for sample in (1000, None):
        votes = dict.fromkeys(OTHER_MARK, 0)
        doubtful.clear()
        for position, text in texts.items():
            part = text[:sample]
            marked = part.filter(pc.or_(pc.match_substring(part, "."), pc.match_substring(part, ",")))
            for cell in marked.unique()[:100_000].to_pylist():
                readable = [mark for mark in OTHER_MARK if not np.isnan(parse_number(cell, mark)[0])]
                if len(readable) == 1:
                    votes[readable[0]] += 1
                elif readable and re.search(r"[0-9][.,][0-9]", cell):
                    doubtful.append((position, cell))
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark]), []
    return None, doubtful


def _cast(text: Any, wanted: Any) -> Floats:
    return np.array(pc.if_else(wanted, text, None).cast(pa.float64()).to_numpy(zero_copy_only=False))


def _parse_text(cells: Cells, mark: str, units: set[str]) -> Floats:
    text = cells.text
    if mark == ".":
        try:
            return _cast(text, pa.array(~cells.empty))
        except pa.ArrowInvalid:
            pass
    simple = pc.and_(
        pc.match_substring_regex(text, f"^-?{_plain(mark)}$"), pc.invert(pc.match_substring_regex(text, f"[{_SPACES}]"))
    )
    values = _cast(pc.replace_substring(pc.replace_substring(text, OTHER_MARK[mark], ""), ",", "."), simple)
    rest = ~flags(simple) & ~cells.empty
    if cells.typed is not None:
        rest &= np.isnan(cells.typed)
    if rest.any():
        distinct, which = cells.taken(np.flatnonzero(rest)).distinct()
        numbers, found = zip(*(parse_number(cell, mark) for cell in distinct), strict=True)
        values[rest] = np.array(numbers)[which]
        units.update(found)
    return values


def parse_numbers(cells: Cells, mark: str) -> tuple[Floats, set[str]]:
    """A column's numbers, with NaN where a cell is empty or is no number, and the units met."""
    units: set[str] = set()
    values = cells.typed if cells.all_typed and cells.typed is not None else _parse_text(cells, mark, units)
    if cells.typed is not None:
        values = np.where(np.isnan(cells.typed), values, cells.typed)
    return np.where(np.isfinite(values), values, np.nan), units - {""}
