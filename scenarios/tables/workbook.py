"""Excel workbooks: the values that their cells show."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from scenarios.base.faults import InputError, quoted, suggestion
from scenarios.base.files import Readable
from scenarios.tables.cells import Formatted
from scenarios.tables.headers import Record

UNSAVED = "#formula with no saved value"


def is_workbook(path: Readable) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: this is an old .xls or a protected workbook. Save it as a plain .xlsx.")
    return start == b"PK\x03\x04"


@contextmanager
def _opened(path: Readable, *, values: bool, whole: bool = False) -> Iterator[Any]:
    import openpyxl  # slow to import, and most runs have no workbook

    try:
        with path.open("rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and drawings that we do not read
                book = openpyxl.load_workbook(file, read_only=not whole, data_only=values)
            with closing(book):
                yield book
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path}: this is not a readable workbook ({error}). Save it again as .xlsx.") from None


def sheet_names(path: Readable) -> list[str]:
    """The visible sheets."""
    with _opened(path, values=True) as book:
        return [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]


def counts_from_1904(path: Readable) -> bool:
    """Whether its serial dates do, as those of Excel for the Mac long did."""
    with _opened(path, values=True) as book:
        return bool(book.epoch.year == 1904)


def _sheet(path: Readable, book: Any, name: str) -> Any:
    titles = {title.strip().casefold(): title for title in book.sheetnames}
    if name.strip().casefold() not in titles:
        raise InputError(f"{path}: there is no sheet {quoted(name)}. {suggestion(name, book.sheetnames)}")
    return book[titles[name.strip().casefold()]]


def _rows(path: Readable, book: Any, name: str) -> Iterator[Any]:
    sheet = _sheet(path, book, name)
    sheet.reset_dimensions()  # some programs record too small a range
    return iter(sheet.iter_rows())


def _shown(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        pattern = cell.number_format
        if "%" in pattern and "%" in re.sub(r'"[^"]*"|\\.', "", pattern):
            return Formatted(value, f"{value * 100:.12g}%")
        if len(pattern) > 1 and not pattern.strip("0") and value == int(value):
            return Formatted(value, f"{int(value):0{len(pattern)}d}")
    return value


def typed_records(path: Readable, name: str) -> list[Record]:
    """A sheet's rows, with only what was typed in. A formula is an empty cell, since its saved value may be stale."""
    with _opened(path, values=False) as book:
        rows = enumerate(_rows(path, book, name), 1)
        return [(number, [None if cell.data_type == "f" else _shown(cell) for cell in cells]) for number, cells in rows]


def sheet_records(path: Readable, name: str) -> Iterator[Record]:
    """A sheet's rows. An error, or a formula that was never calculated, is text and not an empty cell."""
    with ExitStack() as stack:
        formulas = _rows(path, stack.enter_context(_opened(path, values=False)), name)
        saved = None  # the same rows with formulas' values, opened at the first formula
        for number, cells in enumerate(formulas, 1):
            if saved is None and any(cell.data_type == "f" for cell in cells):
                saved = _rows(path, stack.enter_context(_opened(path, values=True)), name)
                for _ in range(number - 1):
                    next(saved)
            if saved is None:
                yield number, [_shown(cell) for cell in cells]
                continue
            yield (
                number,
                [
                    UNSAVED
                    if cell.data_type == "f" and result.value is None and result.data_type == "n"
                    else _shown(result)
                    for cell, result in zip(cells, next(saved), strict=True)
                ],
            )


def spread_records(path: Readable, name: str) -> Iterator[Record]:
    """The same, with a merged cell in every row that it spans. A number, unlike a title, fills its columns too."""
    rows = dict(sheet_records(path, name))
    with _opened(path, values=True, whole=True) as book:
        spans = [merged.bounds for merged in _sheet(path, book, name).merged_cells.ranges]
    for left, top, right, bottom in spans:
        value = next(iter(rows.get(top, [])[left - 1 :]), None)
        right = right if isinstance(value, int | float) else left
        for number in rows.keys() & range(top, bottom + 1):
            rows[number] += [None] * (right - len(rows[number]))
            rows[number][left - 1 : right] = [value] * (right - left + 1)
    return iter(rows.items())
