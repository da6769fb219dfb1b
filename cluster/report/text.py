"""Tables and figures as plain text, in which users' words stay words."""

import math
from collections.abc import Iterable, Sequence

from cluster.report.figures import Shown, sentence_text, shown, within
from scenarios.base.faults import printable
from valuation.methods.description import Sentence, Table

SIGN = "+-"
WIDTH = 80


def table(header: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> str:
    """The first columns, which are of words, to the left, and the figures to the right."""
    columns = []
    for k, column in enumerate(zip(header, *rows, strict=True)):
        cells = [printable(cell) for cell in column]
        width = max(map(len, cells))
        columns.append([cell.ljust(width) if k < words else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def with_error(value: float, error: float, size: float = 0.0) -> tuple[str, str]:
    """Both to the error's second digit at least; an exact figure to eight digits of itself, or of `size`."""
    size = size or abs(value)
    last_digit = error * 0.1 if error > 1e-9 * size else size * 1e-7
    decimals = min(max(-math.floor(math.log10(last_digit)), 0), 10) if last_digit else 0
    return f"{value:z,.{decimals}f}", f"{error:,.{decimals}f}" if error else "0"


def _column(heading: str, cells: list[Shown], *, is_words: bool) -> list[str]:
    """The heading, and then each cell. Figures stand under each other, and so do their errors."""
    texts = [printable(text) for text in (heading, *(cell.text for cell in cells))]
    errors = ["", *(f" {SIGN} {cell.error}" if cell.error else "" for cell in cells)]
    if is_words:
        return texts
    width, error_width = max(map(len, texts[1:])), max(map(len, errors))
    return [(text.rjust(width) + error).ljust(width + error_width) for text, error in zip(texts, errors, strict=True)]


def _table_text(part: Table) -> str:
    columns = [
        _column(heading, [shown(row[k]) for row in part.rows], is_words=k < part.words)
        for k, heading in enumerate(part.header)
    ]
    header, *rows = zip(*columns, strict=True)
    return table(header, rows, part.words)


def part_text(part: Table | Sentence) -> str:
    """A figure that has a standard error is followed by it."""
    if isinstance(part, Sentence):
        return sentence_text(part, SIGN)
    return "\n\n".join(map(_table_text, within(part, WIDTH)))


def parts_text(parts: Iterable[Table | Sentence]) -> str:
    """A blank line comes before each table."""
    texts = ((isinstance(part, Table), part_text(part)) for part in parts)
    return "\n".join("\n" * is_table + text for is_table, text in texts if text)
