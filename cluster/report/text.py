"""Tables and figures as plain text, in which users' words stay words."""

import math
from collections.abc import Iterable, Sequence

from scenarios.base.faults import printable
from valuation.methods.description import Measured, Sentence, Table


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column to the left, and the figures to the right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    first_width, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = []
    for first, *figures in cells:
        aligned = (figure.rjust(width) for figure, width in zip(figures, widths, strict=True))
        lines.append("  ".join([first.ljust(first_width), *aligned]).rstrip())
    return "\n".join(lines)


def with_error(value: float, error: float, size: float = 0.0) -> tuple[str, str]:
    """Both to the error's second digit at least; an exact figure to eight digits of itself, or of `size`."""
    size = size or abs(value)
    last_digit = error * 0.1 if error > 1e-9 * size else size * 1e-7
    decimals = min(max(-math.floor(math.log10(last_digit)), 0), 10) if last_digit else 0
    return f"{value:z,.{decimals}f}", f"{error:,.{decimals}f}" if error else "0"


def part_text(part: Table | Sentence) -> str:
    """Of a method's description. In a table, each measured figure gets a second column for its error."""
    if isinstance(part, Sentence):
        return part.text.format(*(" +- ".join(with_error(*figure)) for figure in part.figures))
    header = []
    for position, heading in enumerate(part.header):
        is_measured = any(isinstance(row[position], Measured) for row in part.rows)
        header += [heading, "standard error"] if is_measured else [heading]
    rows = []
    for row in part.rows:
        cells: list[str] = []
        for cell in row:
            cells += with_error(*cell) if isinstance(cell, Measured) else [cell]
        rows.append(cells)
    return table(header, rows)
