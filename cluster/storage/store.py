"""A result's zarr store: writing it, making sure that it is whole, and opening it."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import WrapperStore

from cluster.storage.location import Location, explaining_failures
from cluster.storage.zarr_format import Document, array_document, chunk_names, encoded, group_document
from scenarios.base.faults import DamagedWork, InputError
from scenarios.base.variables import VARIABLES, Variable

FORMAT_KEY, FORMAT_VERSION = "lifecube_format", 1
METADATA = "zarr.json"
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


@dataclass(frozen=True)
class Store:
    """Each chunk has one writer."""

    location: Location

    def _document(self, name: str, document: Document) -> None:
        (self.location / f"{name}/{METADATA}".lstrip("/")).write(json.dumps(document).encode())

    def start_group(self, group: str = "") -> None:
        """And the groups that it lies in, but for the root."""
        parts = group.split("/")
        for depth in range(1, len(parts) + 1):
            self._document("/".join(parts[:depth]), group_document())

    def create(
        self,
        name: str,
        shape: Sequence[int],
        chunks: Sequence[int] | None = None,
        dtype: Any = float,
        like: xr.Variable | Variable | None = None,
        **more: Any,
    ) -> Document:
        """`name` may start with a group. Dimensions and attributes come from `like`, or from the known variable."""
        group, _, short = name.rpartition("/")
        like = VARIABLES[short] if like is None else like
        dimensions, attributes = (
            (like.dimensions, like.attributes) if isinstance(like, Variable) else (like.dims, like.attrs)
        )
        if dimensions == ("valuation", "cohort_number"):
            attributes = attributes | _OF_COHORTS
        if group:
            self.start_group(group)
        self._document(
            name,
            document := array_document(shape, chunks or shape, dtype, list(map(str, dimensions)), attributes | more),
        )
        return document

    def write_chunks(self, name: str, values: Any, size: int, first: int, axis: int = 0, layer: int = 0) -> None:
        """Chunks that are `size` long on this axis and whole on the others, from the position `first`.

        `values` is an array, or Arrow strings. `layer` is the chunks' position on the first axis, if that is another.
        """
        for start in range(0, values.shape[axis] if axis else len(values), size):
            part = slice(start, start + size)
            chunk = np.asarray(values[(slice(None),) * axis + (part,) if axis else part])
            padding = [(0, 0)] * chunk.ndim
            position = [layer] + [0] * (chunk.ndim - 1)
            padding[axis] = (0, size - chunk.shape[axis])
            position[axis] = (first + start) // size
            if chunk.shape[axis] < size:
                chunk = np.pad(chunk, padding, "edge")
            (self.location / f"{name}/c/{'/'.join(map(str, position))}").write(encoded(chunk))

    def _array(self, store: Any, name: str) -> Any:
        try:
            return zarr.open_array(store, path=name, mode="r+", zarr_format=3)
        except zarr.errors.ArrayNotFoundError:
            raise DamagedWork(self.location / name) from None

    def array(self, name: str) -> Any:
        """To write to."""
        return self._array(self.location.zarr_store(), name).with_config({"write_empty_chunks": True})

    def read(self, name: str) -> Any:
        """To read from, in slices."""
        return self._array(_Strict(self.location.zarr_store()), name)

    def write(self, values: xr.Dataset, group: str = "") -> None:
        """Small variables, a chunk each. They replace any of the same name."""
        for name, variable in values.variables.items():
            path = f"{group}/{name}".lstrip("/")
            data = variable.values
            for chunk in chunk_names(self.create(path, data.shape, None, data.dtype, variable)):
                (self.location / f"{path}/{chunk}").write(encoded(data))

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

    def verified(self) -> dict[str, Document]:
        """Its arrays and groups, once it is sure that every chunk is there and that nothing else is."""
        stored = set(self.location.files())
        for name in stored:
            if name.endswith(".partial"):  # from a writer that was killed
                (self.location / name).remove()
        names = sorted(name.removesuffix(f"/{METADATA}") for name in stored if name.endswith(f"/{METADATA}"))
        members = {name: json.loads((self.location / f"{name}/{METADATA}").read() or b"") for name in names}
        for name, document in members.items():
            for chunk in chunk_names(document) if document["node_type"] == "array" else ():
                if f"{name}/{chunk}" not in stored:
                    raise DamagedWork(self.location / f"{name}/{chunk}")
        return members | {name: group_document(members={}) for name in names if members[name]["node_type"] == "group"}

    def seal(self, attributes: dict[str, Any], members: dict[str, Document]) -> None:
        """From now on it opens."""
        self._document("", group_document(attributes | {FORMAT_KEY: FORMAT_VERSION}, members))


def _format_of(location: Location) -> Any:
    try:
        return json.loads((location / METADATA).read() or b"")["attributes"][FORMAT_KEY]
    except (ValueError, KeyError, TypeError):
        return None


def is_result(location: Location) -> bool:
    return _format_of(location) is not None


def open_result(location: Location) -> xr.Dataset:
    """The root of a finished result, lazily."""
    if (version := _format_of(location)) is None:
        what = "this is not a lifecube result" if location.exists() else "there is nothing there"
        raise InputError(f"{location}: {what}. Name the --out of a run that has ended.")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(f"{location}: its format is {version}, which a later lifecube wrote. Upgrade lifecube.")
    result = Store(location).open(consolidated=True)
    dates = xr.coders.CFDatetimeCoder()
    return result.assign(
        {name: dates.decode(x, name) for name, x in result.variables.items() if x.attrs.get("units") == DAYS}
    )


@contextmanager
def reading_results(label: str) -> Iterator[None]:
    """Explains what goes wrong while finished results are read."""
    try:
        with explaining_failures(label, afterwards=""):
            yield
    except DamagedWork as error:
        raise InputError(f"{label}: {error.args[0]} is missing. Restore it from a copy, or run again.") from None
