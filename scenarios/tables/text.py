"""Delimited text: its encoding, its separator and its records."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import IO, Any

import chardet
import numpy as np
import pyarrow as pa
import pyarrow.csv

from scenarios.base import limits
from scenarios.base.faults import InputError
from scenarios.base.files import Readable, size_of
from scenarios.tables import prophet
from scenarios.tables.dialect import Dialect
from scenarios.tables.headers import ENOUGH_NAMES, HEAD, NameCounter, Record, fits_the_rows_below
from scenarios.tables.pieces import Piece, piece_size

SPACES = " "  # as a separator: any run of them
BLOCK = 1 << 23  # characters parsed at once
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")  # or as stated
_CAN_BE_CUT = ("ascii", "utf-8", "cp125", "iso8859")  # their line ends and quotation marks are single bytes


def encoding_of(path: Readable) -> str:
    """chardet gets the first block that is not plain ASCII, since a large book's first accent may be anywhere.

    Without the list of encodings, it takes a lone £ or € for a letter of another alphabet.
    """
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(BLOCK) + file.readline(), b"")  # whole lines, so that no character is cut
        sample = next((block for block in blocks if b"\0" in block or not block.isascii()), b"plain")
    found = chardet.detect(sample, max_bytes=len(sample), include_encodings=ENCODINGS, compat_names=False)
    return found["encoding"] or "utf-8"


def _rating(separator: str, lines: Sequence[str], count_names: NameCounter) -> tuple[int, ...]:
    """How well a separator gives a header that fits the rows below it. Each entry breaks a tie in those before."""
    rows = [line.strip("\n").split(None if separator == SPACES else separator) for line in lines]
    # A decimal comma can pass for a separator, but then the true one is left inside the cells.
    others = set(",;|" if separator == SPACES else ";\t|") - {separator}
    clean_rows = sum(len(cells) > 1 and not others.intersection("".join(cells)) for cells in rows)
    ratings = []
    for cells, is_fitting in zip(rows, fits_the_rows_below(rows), strict=True):
        names = count_names([cell.strip().strip('"') for cell in cells])
        is_named = names >= ENOUGH_NAMES
        ratings.append((is_named and is_fitting, names if is_named else 0, is_fitting, clean_rows, names, len(cells)))
    return max(ratings, default=())


class TextFile:
    """A delimited file. Unless its separator is stated, that is the usual one which suits its first rows best."""

    def __init__(self, path: Readable, dialect: Dialect, count_names: NameCounter) -> None:
        self.path = path
        self._absolute = path.absolute()  # a worker has another working folder
        self.encoding = dialect.encoding or encoding_of(path)
        with path.open(encoding=self.encoding, errors="replace") as file:
            if "\0" in file.read(4096):
                raise InputError(
                    f"{path}: this is not a text file, as it holds NUL bytes. Save it as CSV, .xlsx or Parquet."
                )
        with self._open() as file:
            head = list(islice(self._lines(file), HEAD))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
        candidates = dialect.separator or (declared and declared[1]) or ",;\t|" + SPACES
        unquoted = [re.sub('"[^"]*"', lambda cell: re.sub("[,;\t| ]", "", cell[0]), line) for line in head]
        self._marks = prophet.Marks.of(head)
        if not self._marks:
            self.separator = max(candidates, key=lambda separator: _rating(separator, unquoted, count_names))
            return
        self.separator = dialect.separator or self._marks.separator
        with self._open() as file:
            blocks = iter(lambda: self._read(file.read, BLOCK) + self._read(file.readline, limits.LINE_LENGTH), "")
            self._marks.check_rows(str(path), blocks)

    def _bytes(self, piece: Piece) -> bytes:
        with self._absolute.open("rb") as file:
            file.seek(piece.start)
            return file.read(piece.stop - piece.start)

    def _open(self, piece: Piece | None = None) -> IO[str]:
        if piece:
            return io.TextIOWrapper(io.BytesIO(self._bytes(piece)), self.encoding)
        return self._absolute.open(encoding=self.encoding)

    def pieces(self) -> list[Piece]:
        """Of whole lines, and none if it cannot be cut."""
        if not codecs.lookup(self.encoding).name.startswith(_CAN_BE_CUT):
            return []
        total = size_of(self._absolute)
        cuts = [0]
        with self._absolute.open("rb") as file:
            while cuts[-1] < total:
                file.seek(cuts[-1] + piece_size(total, BLOCK))
                if len(file.readline(limits.LINE_LENGTH)) == limits.LINE_LENGTH:
                    return []
                cuts.append(min(file.tell(), total))
        return [Piece(start, stop) for start, stop in pairwise(cuts)]

    def count_rows(self, piece: Piece) -> int | None:
        """None if a quotation mark is open at the end of a line, since lines may then not be rows."""
        data = self._bytes(piece)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b'"' in data:
            quotes, ends = (np.flatnonzero(np.frombuffer(data, np.uint8) == ord(mark)) for mark in '"\n')
            if np.any(np.searchsorted(quotes, ends) % 2):
                return None
        return data.count(b"\n") + (not data.endswith(b"\n"))

    def _read(self, read: Callable[[int], str], size: int) -> str:
        try:
            return read(size)
        except UnicodeError:
            raise InputError(
                f"{self.path}: the text is not valid {self.encoding}. Save it as UTF-8, or set its encoding."
            ) from None

    def _lines(self, file: IO[str]) -> Iterator[str]:
        while line := self._read(file.readline, limits.LINE_LENGTH + 1):
            if len(line) > limits.LINE_LENGTH:
                raise InputError(
                    f"{self.path}: a line is longer than the limit of {limits.LINE_LENGTH:,} characters. "
                    "Check that this is the right file."
                )
            yield line.lstrip("\ufeff").replace("\x1a", "")  # \x1a ends a file in DOS

    def _records(self, lines: Iterator[str], row: int) -> Iterator[Record]:
        if not self._marks:
            return self._parsed(lines, row)
        return self._marks.unmarked(self._parsed(map(prophet.without_free_text, lines), row))

    def _parsed(self, lines: Iterator[str], row: int) -> Iterator[Record]:
        if self.separator == SPACES:
            lines = (line.replace("\t", " ").strip() for line in lines)
        elif self.separator != "\t":  # padding after a closing quote would count as a stray quote
            padding = re.compile(f'(?<=")[ \t]+(?={re.escape(self.separator)}|$)')
            lines = (padding.sub("", line) if '"' in line else line for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        lines_read = 0
        try:
            for cells in reader:
                yield row, cells
                row = row + 1
                lines_read = reader.line_num
        except csv.Error as error:
            # An open quotation mark makes a long cell too, but one that runs over many lines.
            if "field limit" in str(error) and reader.line_num == lines_read + 1:
                fault = f"a cell is longer than the limit of {csv.field_size_limit():,} characters. Shorten it."
            else:
                fault = (
                    "a quotation mark is not closed where its cell ends. "
                    'Close it, and write "" for a quotation mark inside a cell.'
                )
            raise InputError(f"{self.path}, row {row}: {fault}") from None

    def records(self) -> Iterator[Record]:
        with self._open() as file:
            yield from self._records(self._lines(file), 1)

    def body(
        self, header_row: int, width: int, piece: Piece | None = None
    ) -> Iterator[tuple[int, list[Any]] | Iterator[Record]]:
        """The rows below the header: as (first row, Arrow columns) while they are regular, then as records."""
        with self._open(piece) as file:
            lines = self._lines(file)
            row = (piece and piece.first_row) or 1
            for _ in islice(self._records(lines, row), max(header_row + 1 - row, 0)):
                row += 1
            while block := self._read(file.read, BLOCK):
                block += next(lines, "")
                if columns := self._regular(block, width):
                    yield row, columns
                    row += len(columns[0])
                elif '"' not in block:
                    yield self._records(self._lines(io.StringIO(block)), row)
                    row += block.count("\n")
                else:  # a quoted cell may run on into the next block
                    yield self._records(chain(self._lines(io.StringIO(block)), lines), row)

    def _regular(self, block: str, width: int) -> list[Any] | None:
        """A block's columns, if every line is one record of the right width.

        Arrow's parser is many times as fast as Python's. But it cannot pass over notes and totals of another width
        and still number the rows, so Python's takes the blocks that have any.
        """
        if self.separator == SPACES or "\x1a" in block or "\ufeff" in block:
            return None
        if '"' in block and (block.count('"') % 2 or ' "' in block):
            return None
        names = [str(k) for k in range(width + bool(self._marks))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block.encode()),
                pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 26, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != block.count("\n") + (not block.endswith("\n")):
            return None
        columns = [column.combine_chunks() for column in table.columns]
        if not self._marks:
            return columns
        return columns[1:] if columns[0].unique().to_pylist() == [prophet.DATA] else None
