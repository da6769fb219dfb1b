"""A Parquet file, or a folder of them, read by row group."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from scenarios.base.faults import InputError
from scenarios.base.files import Readable, RemoteFile
from scenarios.tables.pieces import Piece, piece_size

ROWS_AT_ONCE = 1 << 16
MOST_CUTS = 8  # of one row group, since each piece decodes it from its start


class _RowGroup(NamedTuple):
    file: Readable
    keys: dict[str, Any]  # cells that its folder's name gives, as in line=term
    number: int
    rows: range  # of the whole table, from 0


class ParquetFiles:
    def __init__(self, path: Readable) -> None:
        import pyarrow.dataset  # slow to import

        root, system = path.for_arrow() if isinstance(path, RemoteFile) else (path.absolute(), None)
        found = pyarrow.dataset.dataset(root, filesystem=system, format="parquet", partitioning="hive")
        files = list(found.get_fragments())
        if not files:
            raise InputError(f"{path}: the folder holds no Parquet file. Check the path.")
        self.schema = found.schema
        self.rows = 0
        if len(files) > 1:  # the first file's schema alone would drop the columns that it lacks
            schemas = [found.schema, *(file.physical_schema for file in files)]
            self.schema = pa.unify_schemas(schemas, promote_options="permissive")
        self._groups = []
        for file in files:
            source = path.from_arrow(file.path) if isinstance(path, RemoteFile) else Path(file.path)
            keys = pyarrow.dataset.get_partition_keys(file.partition_expression)
            for group in file.row_groups:
                self._groups.append(_RowGroup(source, keys, group.id, range(self.rows, self.rows + group.num_rows)))
                self.rows += group.num_rows

    def pieces(self) -> list[Piece]:
        largest = max((len(group.rows) for group in self._groups), default=0)
        size = max(piece_size(self.rows, ROWS_AT_ONCE), largest // MOST_CUTS)
        return [Piece(start, min(start + size, self.rows), start + 1) for start in range(0, self.rows, size)]

    def _columns(self, batch: pa.RecordBatch, keys: dict[str, Any]) -> list[Any]:
        """Those of the whole table, where this file may lack some."""
        if batch.schema.equals(self.schema):
            return batch.columns
        own = dict(zip(batch.schema.names, batch.columns, strict=True))
        return [
            own[name].cast(kind) if name in own else pa.repeat(pa.scalar(keys.get(name), kind), len(batch))
            for name, kind in zip(self.schema.names, self.schema.types, strict=True)
        ]

    def body(self, piece: Piece | None) -> Iterator[tuple[int, list[Any]]]:
        """Each batch's first row, from 1, and its Arrow columns. Arrow's own scanner would decode whole row groups."""
        import pyarrow.parquet

        start, stop = (piece.start, piece.stop) if piece else (0, self.rows)
        for group in self._groups:
            if group.rows.stop <= start or group.rows.start >= stop:
                continue
            first = group.rows.start
            with group.file.open("rb") as data, pyarrow.parquet.ParquetFile(data, pre_buffer=False) as file:
                for batch in file.iter_batches(ROWS_AT_ONCE, [group.number], use_threads=False):
                    if len(wanted := batch[max(start - first, 0) : stop - first]):
                        yield max(first, start) + 1, self._columns(wanted, group.keys)
                    first += len(batch)
                    if first >= stop:
                        break
