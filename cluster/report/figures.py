"""How figures and tables are cut down for people to read, on a terminal or in the report."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scenarios.base.faults import printable
from valuation.methods.description import Cell, Measured, Sentence, Table, is_blank

EXACT_DIGITS = 6
CENTS = -2  # as a place
GAP = 2  # characters between columns


class Shown(NamedTuple):
    text: str
    error: str = ""

    def joined(self, sign: str) -> str:
        return f"{self.text} {sign} {self.error}" if self.error else self.text


def _to_digit(figure: float, place: int) -> str:
    """`place` is the power of ten of its last digit."""
    return f"{round(figure, -place):z,.{max(-place, 0)}f}"


def _exact(value: float, size: float, is_percent: bool) -> str:
    if is_percent:
        return _to_digit(value, -2).rstrip("0").rstrip(".")
    place = math.floor(math.log10(size)) - EXACT_DIGITS + 1 if size else 0
    place = CENTS if place == -1 else min(max(place, -10), 0)
    return _to_digit(value, place) if value else "0"


def shown(cell: Cell) -> Shown:
    """A figure ends at its error's second digit. An exact one has six digits, or whole units if those are more."""
    if not isinstance(cell, Measured):
        return Shown(cell)
    if not math.isfinite(cell.value):
        return Shown("")
    scale, unit = (100, "%") if cell.is_percent else (1, "")
    value, error, size = scale * cell.value, scale * cell.standard_error, scale * max(cell.size, abs(cell.value))
    if not error > 1e-9 * size:
        return Shown(_exact(value, size, cell.is_percent) + unit)
    place = max(math.floor(math.log10(error)) - 1, -10)
    return Shown(_to_digit(value, place) + unit, _to_digit(error, place) + unit)


def sentence_text(sentence: Sentence, sign: str) -> str:
    return sentence.text.format(*(printable(shown(each).joined(sign)) for each in sentence.figures))


def trimmed(table: Table) -> Table:
    """Without the rows that have no figure, and the columns that have only zeros. One column of figures stays."""
    figures = range(table.words, len(table.header))
    rows = [row for row in table.rows if not figures or any(shown(row[k]).text for k in figures)]
    telling = [k for k in figures if not all(is_blank(row[k]) for row in rows)]
    return table._replace(rows=rows).columns([*range(table.words), *(telling or figures[:1])])


def within(table: Table, width: int, longest_heading: int = 40) -> Iterator[Table]:
    """Trimmed, and in as many parts as it takes for each to fit so many characters. Each has the columns of words."""
    table = trimmed(table)
    if not table.rows:
        return
    headings = (min(len(heading), longest_heading) for heading in table.header)  # a page breaks a longer one
    widths = [GAP + max(_width(table, k), heading) for k, heading in enumerate(headings)]
    words = list(range(table.words))
    part = list(words)
    for column in range(table.words, len(widths)):
        if part != words and sum(widths[k] for k in (*part, column)) > width + GAP:
            yield table.columns(part)
            part = list(words)
        part.append(column)
    yield table.columns(part)


def _width(table: Table, column: int) -> int:
    cells = [shown(row[column]) for row in table.rows]
    errors = max(len(cell.error) for cell in cells)
    figures = max(len(cell.text) for cell in cells) + (errors + len(" +- ") if errors else 0)
    return min(figures, 40)
