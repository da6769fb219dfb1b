"""Tells a table's header from the titles above it, and its data from totals and notes."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from scenarios.base import limits
from scenarios.tables.cells import as_text
from scenarios.tables.numbers import is_number

Record = tuple[int, list[Any]]  # the row as a spreadsheet numbers it, and its cells
NameCounter = Callable[[Sequence[Any]], int]  # how many of the names that a reader looks for are in a row
HEAD = 200  # rows in which a header is looked for
ENOUGH_NAMES = 2  # one alone may be chance
TOTAL = r"(?i)^((grand |sub-? ?)?totals?|sum|summe|gesamt(summe)?|totaal|totale|somme|suma)( \(.*\))?:?$"
_UNIT = re.compile(r"[(\[]\s*(in )?(%|[€$£¥]|eur|usd|gbp|chf|years?|yrs)\s*[)\]]$")
_NO_LETTER_OR_DIGIT = re.compile(r"[\W_]+")


def column_key(name: object) -> str:
    """A column's name without case, spacing, punctuation or a unit that changes nothing but percent."""
    text = unicodedata.normalize("NFKC", as_text(name)).casefold()
    return _NO_LETTER_OR_DIGIT.sub("", _UNIT.sub("", text))


def counting(names: Iterable[str]) -> NameCounter:
    keys = {column_key(name) for name in names}
    return lambda cells: len(keys.intersection(map(column_key, cells[: limits.COLUMNS])))


def aside_kind(cells: Sequence[str]) -> str | None:
    """What a row is, if it is plainly not data."""
    filled = [cell for cell in cells if cell]
    if not filled or all(not cell.strip("-=_+`") for cell in filled):
        return "blank"
    if re.match(TOTAL, filled[0]) and not any(re.fullmatch(r"[^\W\d]+", cell) for cell in filled[1:]):
        return "totals"
    is_prose = re.search(r"[^\W\d]{2}.* .* |^#\s|^\(\d+ rows", cells[0])
    could_be_data = len(re.findall(r"[,;|\t]| [0-9]", cells[0])) > 2  # a whole row, pasted into one cell
    return "note" if len(filled) == 1 and is_prose and not could_be_data else None


def filled_width(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that is filled."""
    return next((k + 1 for k in reversed(range(len(cells))) if as_text(cells[k])), 0)


def fits(cells: Sequence[Any], header: Sequence[Any]) -> bool:
    """Whether a row of text has a cell for each column, and nothing beyond. In any other, cells may have shifted."""
    return len(cells) >= filled_width(header) and filled_width(cells) <= len(header)


def fits_the_rows_below(rows: Sequence[Sequence[Any]]) -> list[bool]:
    """For each row of text, whether it would fit most of the data under it as their header."""
    sizes = [(len(cells), filled_width(cells)) for cells in rows]
    found = []
    for position, (length, width) in enumerate(sizes):
        data = [size for size in sizes[position + 1 :] if size[1] > 1]
        fitting = sum(cells >= width and filled <= length for cells, filled in data)
        found.append(width > 0 and length > 1 and 2 * fitting > len(data))
    return found


def _holds_numbers(rows: Sequence[Sequence[Any]]) -> bool:
    return any(filled_width(cells) > 1 and any(is_number(as_text(cell)) for cell in cells) for cells in rows)


def _cells_filled(cells: Sequence[Any]) -> int:
    """The empty corner of a grid counts too."""
    filled = [bool(as_text(cell)) for cell in cells]
    return sum(filled) + (len(filled) > 2 and not filled[0] and all(filled[1:]))


def header_position(rows: Sequence[Sequence[Any]], count_names: NameCounter, *, is_text: bool) -> int:
    """The first row with about the most names or, where no row has enough, with the most cells."""
    names = [count_names(cells) for cells in rows]
    named = [k for k, count in enumerate(names) if count >= ENOUGH_NAMES]
    candidates = named or list(range(len(rows)))
    is_fitting = fits_the_rows_below(rows) if is_text else [True] * len(rows)
    fitting = [k for k in candidates if is_fitting[k]] or candidates
    if not named:
        return max(fitting, key=lambda k: (names[k], _cells_filled(rows[k])))
    # A row of names that does not fit the data is a legend, unless it has data of its own.
    candidates = [k for k in named if k in fitting or _holds_numbers(rows[k + 1 : fitting[0]])]
    # Of two rows that are both plainly headers the first counts, or the data between them would be lost.
    most = max(names[k] for k in candidates)
    plenty = min(most, max(3, most - 2))
    return next(k for k in candidates if names[k] >= plenty)
