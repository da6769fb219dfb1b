"""A run from Python."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from distributed import Client
from threadpoolctl import threadpool_limits

from cluster.execution.choice import PATIENCE, ClusterChoice
from cluster.execution.client import Connection
from cluster.inputs.loading import load_run_file
from cluster.log import warn
from cluster.queries.backend import CubeBackend
from cluster.run import run_job
from cluster.storage.location import Location


def value_book(
    settings: Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    book: pd.DataFrame | None = None,
    client: Client | None = None,
    overwrite: bool = False,
    wait: float = PATIENCE,
) -> xr.Dataset:
    """Values a book as `lifecube run` does, stores the result at `out`, and opens it with the engine "lifecube".

    `settings` is a run file's name, or its tables as a dictionary. `book` takes the place of `portfolio.file`.
    Without a `client`, a local cluster is started and stopped. `wait` is the seconds that a worker may take to come
    while there is none. Bad input raises `InputError`, and a run that cannot finish raises `RunError`.
    """
    run_file = load_run_file(settings, book)
    place = Location.of(os.fspath(out))
    choice = ClusterChoice(patience=wait)
    connection = (None if client else choice.threads_for(run_file)) or Connection(choice, client=client)
    with threadpool_limits(1):  # workers that are threads of this process set it, and it is restored here
        warn(run_job(run_file, place, connection, overwrite=overwrite).warnings)
    return xr.open_dataset(place.url, engine=CubeBackend, chunks={}, plugins=run_file.settings.plugins)
