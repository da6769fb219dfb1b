"""A Parquet file, or a folder of them, read by row group."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from scenarios.base.faults import InputError
from scenarios.base.files import Readable
from scenarios.tables.parquet_folders import data_files, folder_cells
from scenarios.tables.pieces import Piece, piece_size

ROWS_AT_ONCE = 1 << 16
FEWEST_PIECES = 4  # only for these is a large row group cut, since each piece decodes it from its start


class _RowGroup(NamedTuple):
    file: Readable
    cells: dict[str, str | None]  # that its folders' names give
    number: int
    rows: range  # of the whole table, from 0


@contextmanager
def _opened(file: Readable) -> Iterator[Any]:
    """Spark's timestamps would be read as nanoseconds, which end in 2262 and then wrap around."""
    import pyarrow.parquet  # slow to import

    with file.open("rb") as data:
        try:
            with pyarrow.parquet.ParquetFile(data, pre_buffer=False, coerce_int96_timestamp_unit="ms") as found:
                yield found
        except pa.ArrowException as error:
            raise InputError(f"{file}: it cannot be read as Parquet ({error}). Write it again, or remove it.") from None


class ParquetFiles:
    """Each file keeps its own types, since cells are read batch by batch."""

    def __init__(self, path: Readable) -> None:
        files = data_files(path) if path.is_dir() else {"": path}
        if not files:
            raise InputError(f"{path}: the folder holds no Parquet file. Check the path.")
        self.names: list[str] = []
        self.rows = 0
        self._groups = []
        for name, file in files.items():
            with _opened(file) as opened:
                self.names += [column for column in opened.schema_arrow.names if column not in self.names]
                for number in range(opened.num_row_groups):
                    rows = range(self.rows, self.rows + opened.metadata.row_group(number).num_rows)
                    self._groups.append(_RowGroup(file.absolute(), folder_cells(name), number, rows))
                    self.rows = rows.stop
        given = [pair for group in self._groups for pair in group.cells.items()]
        self.names += [column for column in dict(given) if column not in self.names]
        # Such a column is text, unless it holds only whole numbers that are written plainly: 007 is a code.
        self._texts = {column for column, text in given if text and not re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text)}

    def pieces(self) -> list[Piece]:
        """Small row groups are joined."""
        usual = piece_size(self.rows, ROWS_AT_ONCE)
        starts = [0]
        for group in self._groups:
            size = max(usual, math.ceil(len(group.rows) / math.ceil(FEWEST_PIECES / len(self._groups))))
            if group.rows.stop - starts[-1] > usual and group.rows.start > starts[-1]:
                starts.append(group.rows.start)
            starts += group.rows[size::size]
        return [Piece(start, stop, start + 1) for start, stop in pairwise([*starts, self.rows]) if stop > start]

    def _columns(self, batch: pa.RecordBatch, cells: dict[str, str | None]) -> list[Any]:
        """Those of the whole table, where this file may lack some."""
        if batch.schema.names == self.names:
            return batch.columns

        def repeated(name: str) -> Any:
            column = pa.repeat(pa.scalar(cells.get(name) or None, pa.string()), len(batch))
            return column if name in self._texts else column.cast(pa.int64())

        own = dict(zip(batch.schema.names, batch.columns, strict=True))
        return [own[name] if name in own else repeated(name) for name in self.names]

    def body(self, piece: Piece | None) -> Iterator[tuple[int, list[Any]]]:
        """Each batch's first row, from 1, and its Arrow columns. Arrow's own scanner would decode whole row groups."""
        start, stop = (piece.start, piece.stop) if piece else (0, self.rows)
        for group in self._groups:
            if group.rows.stop <= start or group.rows.start >= stop:
                continue
            first = group.rows.start
            with _opened(group.file) as file:
                for batch in file.iter_batches(ROWS_AT_ONCE, [group.number], use_threads=False):
                    if len(wanted := batch[max(start - first, 0) : stop - first]):
                        yield max(first, start) + 1, self._columns(wanted, group.cells)
                    first += len(batch)
                    if first >= stop:
                        break
