"""Prophet's model point files and tables. A mark starts each row: ! or !2 for the header, and * for data.

Any other line is a setting, such as VARIABLE_TYPES, a second header after &, or a comment.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from scenarios.base.faults import InputError, counted
from scenarios.tables.headers import Record

DATA = "*"
_HEADER = re.compile(r'\s*"?!\d*"?\s*?([,;\t|])')
_DATA = re.compile(r'^ *"?\*"? *[,;\t|]', re.M)
_NUMLINES = re.compile(r'(?i)\s*"?NUMLINES"?[\s,;|]+(\d+)')
_NO_COMMENT = ("", "&", "##END##")


def without_free_text(line: str) -> str:
    """A comment may hold a stray quotation mark, which must not swallow the rows below it."""
    return line if _DATA.match(line) or _HEADER.match(line) else line.replace('"', "")


class Marks(NamedTuple):
    separator: str
    header_row: int
    stated_rows: int | None

    @classmethod
    def of(cls, head: Sequence[str]) -> "Marks | None":
        """From a file's first lines. None if it has no such marks."""
        for row, line in enumerate(head, 1):
            if header := _HEADER.match(line):
                stated = [int(found[1]) for each in head[:row] if (found := _NUMLINES.match(each))]
                if stated or any(map(_DATA.match, head[row:])):
                    return cls(header[1], row, stated[-1] if stated else None)
        return None

    def unmarked(self, records: Iterable[Record]) -> Iterator[Record]:
        """Every row keeps its number. A comment below the header becomes a note, which is counted."""
        for row, cells in records:
            mark = cells[0].strip() if cells else ""
            if row >= self.header_row and (mark == DATA or re.fullmatch(r"!\d*", mark)):
                yield row, cells[1:]
            else:
                yield row, [] if row < self.header_row or mark.upper() in _NO_COMMENT else ["# a comment"]

    def check_rows(self, label: str, blocks: Iterable[str]) -> None:
        """`blocks` are the whole file, in whole lines."""
        if self.stated_rows is None:
            return
        found = sum(len(_DATA.findall(block)) for block in blocks)
        if found != self.stated_rows:
            raise InputError(
                f"{label}: its NUMLINES says {self.stated_rows:,}, but it has {counted(found, 'row')} of data. "
                "If it was cut short, export it again. If rows were changed on purpose, correct NUMLINES."
            )
