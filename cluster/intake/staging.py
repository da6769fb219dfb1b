"""Where checked policies wait, batch by batch, until the size of every batch is known."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numcodecs import Blosc

from cluster.execution.checkpoints import Checkpoints
from cluster.storage.store import compressed
from scenarios.base.settings import Array
from valuation.portfolio.book import Book


class StagedBatch(NamedTuple):
    """One batch."""

    name: str
    rows: range  # in the whole book
    segments: Array  # the book's number of each of its own

    def within(self, rows: range) -> slice:
        return slice(max(rows.start - self.rows.start, 0), min(rows.stop, self.rows.stop) - self.rows.start)


def holding(rows: range, batches: Iterable[StagedBatch]) -> list[StagedBatch]:
    return [batch for batch in batches if batch.rows.start < rows.stop and rows.start < batch.rows.stop]


@dataclass(frozen=True)
class StagingArea:
    files: Checkpoints | None  # None for a small book, which stays in memory
    _in_memory: dict[str, Any] = field(default_factory=dict)

    def put(self, name: str, value: Any) -> None:
        if self.files:
            self.files.save(name, value)
        else:
            self._in_memory[name] = value

    def take(self, name: str) -> Any:
        return self.files.load(name) if self.files else self._in_memory[name]

    def _put_arrays(self, name: str, *arrays: Array) -> None:
        self.put(name, [(compressed(x), x.dtype.str, x.shape) for x in arrays])

    def _take_arrays(self, name: str) -> list[Array]:
        return [Blosc().decode(data, np.empty(shape, kind)) for data, kind, shape in self.take(name)]

    def put_batch(self, name: str, book: Book, labels: pa.Table) -> None:
        self._put_arrays(f"{name}.book", book.codes, book.figures)
        self._put_arrays(f"{name}.order", book.sort_keys())
        stream = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(stream, labels.schema, options=options) as writer:
            writer.write_table(labels)
        self.put(f"{name}.labels", stream.getvalue().to_pybytes())

    def sort_keys(self, rows: range, batches: Iterable[StagedBatch]) -> Array:
        return np.hstack([self._take_arrays(f"{batch.name}.order")[0][:, batch.within(rows)] for batch in batches])

    def book(self, rows: range, batch: StagedBatch) -> Book:
        return Book(*self._take_arrays(f"{batch.name}.book"))[batch.within(rows)]

    def labels(self, rows: range, batches: Iterable[StagedBatch]) -> pa.Table:
        return pa.concat_tables(
            pa.ipc.open_stream(self.take(f"{batch.name}.labels")).read_all()[batch.within(rows)] for batch in batches
        )

    def clear(self) -> None:
        if self.files:
            self.files.folder.remove()
