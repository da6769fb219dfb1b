"""xarray's engine "lifecube". xarray loads this whenever it lists its engines, so it imports the rest on use."""

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr


class CubeBackend(xr.backends.BackendEntrypoint):
    description = "A lifecube result, with the full cube over financial, actuarial, time and policy"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        plugins: Iterable[str | os.PathLike[str]] = (),
    ) -> xr.Dataset:
        from cluster.queries.cube import open_cube

        return open_cube(os.fspath(filename_or_obj), plugins).drop_vars(drop_variables or (), errors="ignore")
