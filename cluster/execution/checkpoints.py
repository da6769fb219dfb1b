"""The results of finished tasks, from which a run resumes."""

import io
import pickle
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from numcodecs import Blosc

from cluster.graph.policies import BlockFigures
from cluster.storage.location import Location
from cluster.storage.store import compressed
from scenarios.base.faults import DamagedWork
from valuation.catalogue import SUMS_OF_METHODS
from valuation.engine.sums import BlockSums, BookSums, BookTotals, Means, PolicySums
from valuation.estimates.allocation import PolicyTotals, ValueShares
from valuation.kernels.cash_flows import Due

PART = 1 << 28  # bytes that are compressed at once; Blosc takes less than 2 GiB

_SUMS = (BlockSums, BookSums, BookTotals, Means, PolicySums, Due, BlockFigures, PolicyTotals, ValueShares)
# All that a checkpoint may name, so that reading one runs nobody's code.
_ALLOWED = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
    *((kind.__module__, kind.__name__) for kind in (*_SUMS, *SUMS_OF_METHODS)),
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(f"{module}.{name}")
        return super().find_class(module, name)


def _checksum(data: bytes | memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


@dataclass(frozen=True)
class Checkpoints:
    folder: Location

    def names(self) -> set[str]:
        return set(self.folder.files())

    def save(self, name: str, value: Any, superseded: Sequence[str] = ()) -> None:
        """Sums by kind, time and group are mostly zeros, so it is compressed."""
        pickled = memoryview(pickle.dumps(value, protocol=5))
        data = pickle.dumps([compressed(pickled[at : at + PART]) for at in range(0, len(pickled), PART)])
        (self.folder / name).write(data + _checksum(data))
        for other in superseded:
            (self.folder / other).remove()

    def take_over(self, other: "Checkpoints", names: Iterable[str]) -> None:
        """Those of them that it has."""
        for name in other.names().intersection(names):
            (self.folder / name).write((other.folder / name).read() or b"")

    def load(self, name: str) -> Any:
        data = (self.folder / name).read() or b""
        if len(data) <= 4 or _checksum(memoryview(data)[:-4]) != data[-4:]:
            raise DamagedWork(self.folder / name)
        try:
            parts = _Unpickler(io.BytesIO(data)).load()
            return _Unpickler(io.BytesIO(b"".join(map(Blosc().decode, parts)))).load()
        except pickle.UnpicklingError:
            raise DamagedWork(self.folder / name) from None
