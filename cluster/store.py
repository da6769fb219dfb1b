"""The result on disk: one zarr store, which appears whole or not at all."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from cluster.writing import replacing
from scenarios.faults import InputError
from scenarios.variables import VARIABLES

FORMAT_KEY, FORMAT_VERSION = "lifecube_format", 1
_COORDINATES = {"policy": "contract age cohort", "cohort_number": "cohort_basis cohort_age cohort_entry_age"}


@contextmanager
def quiet_about_consolidation() -> Iterator[None]:
    """zarr 3 warns that consolidated metadata is not specified yet, but xarray warns without it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


@dataclass(frozen=True)
class Store:
    """A store that is being written. Each chunk has one writer."""

    path: Path

    def create(
        self,
        name: str,
        shape: Sequence[int],
        chunks: Sequence[int] | None = None,
        dtype: Any = float,
        like: xr.Variable | None = None,
    ) -> Any:
        """`name` may start with a group. Dimensions and attributes come from `like`, or from the known variable."""
        short = name.rpartition("/")[2]
        dimensions = tuple(map(str, like.dims)) if like is not None else VARIABLES[short].dimensions
        attributes = dict(like.attrs) if like is not None else VARIABLES[short].attributes
        if len(dimensions) == 2 and dimensions[1] in _COORDINATES:
            attributes["coordinates"] = _COORDINATES[dimensions[1]]
        return zarr.create_array(
            str(self.path),
            name=name,
            shape=tuple(shape),
            chunks=tuple(max(size, 1) for size in chunks or shape),
            dtype=dtype,
            fill_value=np.nan if dtype is float else None,  # so that a chunk never written cannot pass for zeros
            compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
            dimension_names=dimensions,
            attributes=attributes,
            config={"write_empty_chunks": True},
        )

    def array(self, name: str) -> Any:
        return zarr.open_array(str(self.path), path=name, mode="r+").with_config({"write_empty_chunks": True})

    def write(self, values: xr.Dataset, group: str = "") -> None:
        """Small variables, a chunk each."""
        for name, variable in values.variables.items():
            dtype = {"O": str, "U": str, "f": float}.get(variable.dtype.kind, variable.dtype)
            array = self.create(f"{group}/{name}".lstrip("/"), variable.shape, dtype=dtype, like=variable)
            if variable.size:
                array[...] = variable.values

    def open(self, group: str) -> xr.Dataset:
        """Lazily: only what is indexed is read."""
        return xr.open_dataset(self.path, engine="zarr", group=group, consolidated=False, cache=False, decode_cf=False)

    def seal(self, attributes: dict[str, Any]) -> None:
        zarr.open_group(str(self.path), mode="r+").attrs.update(attributes | {FORMAT_KEY: FORMAT_VERSION})
        with quiet_about_consolidation():
            zarr.consolidate_metadata(str(self.path))


def _is_result(path: Path) -> bool:
    try:
        return FORMAT_KEY in json.loads((path / "zarr.json").read_text())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _refuse_to_replace(out: Path, overwrite: bool) -> None:
    if not os.path.lexists(out) or (out.is_dir() and not any(out.iterdir())):
        return
    if not _is_result(out):
        raise InputError(
            f"{out}: this exists and is not a lifecube result, so it is never replaced. Choose another --out."
        )
    if not overwrite:
        raise InputError(f"{out}: a result is there already. Choose another --out, or pass --overwrite to replace it.")


@contextmanager
def new_store(out: Path, overwrite: bool) -> Iterator[Store]:
    """A hidden store beside `out`, which takes that name only if the block ends well."""
    with replacing(out) as partial:
        _refuse_to_replace(out, overwrite)
        zarr.create_group(str(partial))
        yield Store(partial)
        _refuse_to_replace(out, overwrite)  # another run may have finished meanwhile
