"""A result's zarr store: writing it, making sure that it is whole, and opening it."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
import zarr
from numcodecs import Blosc
from zarr.codecs import BloscCodec
from zarr.storage import WrapperStore

from cluster.storage.location import Location
from scenarios.base.faults import DamagedWork
from scenarios.base.settings import Array
from scenarios.base.variables import VARIABLES, Variable

FORMAT_KEY, FORMAT_VERSION = "lifecube_format", 2
METADATA = "zarr.json"
CODEC: Final = "lz4"
LEVEL = 1
CELLS_IN_CHUNK = 1 << 20
LARGEST_ITEM = 255  # bytes, for Blosc
COMPRESSION = BloscCodec(cname=CODEC, clevel=LEVEL, shuffle="shuffle")
WRITING = {"write_empty_chunks": True}  # so that a missing chunk is always a fault
DAYS = "days since 1970-01-01"  # the units by which xarray knows dates
_OF_COHORTS = {"coordinates": "cohort_basis cohort_age cohort_entry_age"}


@contextmanager
def quiet_about_consolidation() -> Iterator[None]:
    """zarr 3 warns that consolidated metadata is not specified yet, but xarray warns without it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


class _Strict(WrapperStore[Any]):
    """zarr reads a chunk that is not there as NaN, or as 0. Here that is an error."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None and not key.endswith((METADATA, ".zarray", ".zattrs", ".zgroup", ".zmetadata")):
            raise DamagedWork(key)
        return found


def _new_array(
    files: dict[str, Any],
    name: str,
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: Any,
    like: xr.Variable | Variable,
    **more: Any,
) -> Any:
    """Among these files in memory. Floats are filled with NaN, so that a missing chunk cannot pass for zeros."""
    dimensions, attributes = (
        (like.dimensions, like.attributes) if isinstance(like, Variable) else (like.dims, like.attrs)
    )
    if dimensions == ("valuation", "cohort_number"):
        attributes = attributes | _OF_COHORTS
    kind = np.dtype(dtype).kind
    return zarr.create_array(
        files,
        name=name,
        shape=tuple(map(int, shape)),
        chunks=tuple(max(int(size), 1) for size in chunks),
        dtype=str if kind in "OUT" else dtype,
        fill_value=np.nan if kind == "f" else None,
        compressors=COMPRESSION,
        dimension_names=list(map(str, dimensions)),
        attributes=attributes | more,
        config=WRITING,  # type: ignore[arg-type]
    )


def compressed(values: Array | bytes | memoryview) -> bytes:
    """Blosc groups like bytes of its items. Whole rows as items make a book a third the size, in a third the time."""
    if isinstance(values, np.ndarray):
        values = np.ascontiguousarray(values)
        if values.ndim == 2 and 0 < (row := values.shape[1] * values.itemsize) <= LARGEST_ITEM:
            values = values.view((np.void, row))
    return bytes(Blosc(CODEC, LEVEL).encode(values))


def _chunks_of(variable: xr.Variable) -> tuple[int, ...]:
    if variable.size <= CELLS_IN_CHUNK:
        return variable.shape
    first, *others = variable.shape
    return math.ceil(first * CELLS_IN_CHUNK / variable.size), *others


def _chunk_of_numbers(rows: Array, chunk: int) -> Array:
    return rows if len(rows) == chunk else np.pad(rows, [(0, chunk - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def _chunk_of_strings(rows: pa.ChunkedArray, chunk: int) -> bytes:
    """In zarr's vlen-utf8: their number, and then each one after its length."""
    texts = pa.concat_arrays([*rows.chunks, pa.repeat("", chunk - len(rows))]).cast(pa.binary())
    lengths = pc.binary_length(texts).to_numpy().astype("<u4")
    prefixes = pa.FixedSizeBinaryArray.from_buffers(pa.binary(4), chunk, [None, pa.py_buffer(lengths)])
    joined = pc.binary_join_element_wise(prefixes.cast(pa.binary()), texts, b"")
    return chunk.to_bytes(4, "little") + bytes(joined.buffers()[2][: 4 * chunk + int(lengths.sum())])


@dataclass(frozen=True)
class Store:
    """Each chunk has one writer.

    zarr lays arrays out in memory. In place it would take a dozen requests for each, and drop the chunks that a resumed
    run or a later round must keep.
    """

    location: Location

    def _save(self, files: dict[str, Any]) -> None:
        for name in files.keys() - {METADATA}:  # the root's comes last of all
            (self.location / name).write(files[name].to_bytes())

    def create(
        self,
        name: str,
        shape: Sequence[int],
        chunks: Sequence[int] | None = None,
        dtype: Any = float,
        like: Variable | None = None,
        **more: Any,
    ) -> None:
        """`name` may start with a group. Dimensions and attributes come from `like`, or from the known variable."""
        files: dict[str, Any] = {}
        _new_array(files, name, shape, chunks or shape, dtype, like or VARIABLES[name.rpartition("/")[2]], **more)
        self._save(files)

    def write_rows(self, name: str, values: Any, chunk: int, first: int) -> None:
        """Whole chunks of the book, from the row `first`. `values` is an array, or Arrow strings.

        Through zarr, which converts each string twice, sorting a book takes nearly twice as long.
        """
        for start in range(0, len(values), chunk):
            rows = values[start : start + chunk]
            data = _chunk_of_numbers(rows, chunk) if isinstance(rows, np.ndarray) else _chunk_of_strings(rows, chunk)
            key = f"{name}/c/{(first + start) // chunk}" + "/0" * (getattr(rows, "ndim", 1) - 1)
            (self.location / key).write(compressed(data))

    def copy_rows(self, source: str, target: str, rows: range) -> None:
        """The whole chunks that hold them, to an array that is laid out alike."""
        chunk = self.read(source).chunks[0]
        for number in range(rows.start // chunk, -(-rows.stop // chunk)):
            if (data := (self.location / f"{source}/c/{number}").read()) is None:
                raise DamagedWork(self.location / source)
            (self.location / f"{target}/c/{number}").write(data)

    def _array(self, store: Any, name: str) -> Any:
        try:
            return zarr.open_array(store, path=name, mode="r+", zarr_format=3)
        except zarr.errors.ArrayNotFoundError:
            raise DamagedWork(self.location / name) from None

    def array(self, name: str) -> Any:
        """To write to."""
        return self._array(self.location.zarr_store(), name).with_config(WRITING)

    def read(self, name: str) -> Any:
        """To read from, in slices."""
        return self._array(_Strict(self.location.zarr_store()), name)

    def write(self, values: xr.Dataset, group: str = "") -> None:
        """They replace any of the same name. A large one has chunks along its first axis."""
        files: dict[str, Any] = {}
        for name, variable in values.variables.items():
            array = _new_array(files, f"{group}/{name}", variable.shape, _chunks_of(variable), variable.dtype, variable)
            array[...] = variable.values
        self._save(files)

    def open(self, group: str = "", *, consolidated: bool = False) -> xr.Dataset:
        """Lazily: only what is indexed is read, and no index is built."""
        return xr.open_dataset(
            _Strict(self.location.zarr_store()),  # type: ignore[arg-type]
            engine="zarr",
            group=group,
            consolidated=consolidated,
            zarr_format=3,
            cache=False,
            decode_cf=False,
            create_default_indexes=False,
        )

    def verify(self) -> None:
        """Makes sure that every chunk is there and that nothing else is, and lists all arrays at the root."""
        stored = set(self.location.files())
        for name in stored:
            if name.endswith(".partial"):  # from a writer that was killed
                (self.location / name).remove()
        zarr.open_group(self.location.zarr_store(), mode="a", zarr_format=3)
        with warnings.catch_warnings(action="ignore"):  # of a file manager's litter too
            root = zarr.consolidate_metadata(self.location.zarr_store(), zarr_format=3)
        for name, member in root.members(max_depth=None):
            for position in np.ndindex(member.cdata_shape) if isinstance(member, zarr.Array) else ():
                if (chunk := f"{name}/{member.metadata.encode_chunk_key(position)}") not in stored:  # type: ignore[union-attr]
                    raise DamagedWork(self.location / chunk)

    def seal(self, attributes: dict[str, Any]) -> None:
        """From now on it opens as a result."""
        root = zarr.open_group(self.location.zarr_store(), mode="r+", zarr_format=3)
        root.update_attributes(attributes | {FORMAT_KEY: FORMAT_VERSION})
