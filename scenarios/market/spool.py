"""A table of numbers in a nameless temporary file, for a scenario set that may be larger than memory."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from scenarios.base.faults import RunError
from scenarios.base.settings import Array, Floats

CELLS_AT_ONCE = 1 << 21


def blocks_of(rows: int, width: int) -> Iterator[range]:
    size = max(CELLS_AT_ONCE // max(width, 1), 1)
    return (range(rows)[first : first + size] for first in range(0, rows, size))


class Spool:
    def __init__(self, width: int) -> None:
        self.rows = 0
        self.width = width
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115, since it lasts as long as this does
        weakref.finalize(self, self._file.close)

    def append(self, rows: Floats) -> None:
        try:
            self._file.seek(0, 2)
            rows.astype(float, copy=False).tofile(self._file)
        except OSError:
            raise RunError(
                f"{tempfile.gettempdir()}: there is no room to convert the scenarios. Make some, or set TMPDIR."
            ) from None
        self.rows += len(rows)

    @classmethod
    def empty(cls, rows: int, width: int) -> "Spool":
        spool = cls(width)
        for block in blocks_of(rows, width):
            spool.append(np.full((len(block), width), np.nan))
        return spool

    def _mapped(self) -> Floats:
        """Anew each time, since a map keeps in memory all that it has touched."""
        return np.asarray(np.memmap(self._file, float, "r+", shape=(self.rows, self.width)))

    def put(self, rows: Array, columns: Array, values: Floats) -> None:
        self._mapped()[rows, columns] = values

    def take(self, rows: Array, columns: slice = slice(None)) -> Floats:
        return self._mapped()[rows, columns]
