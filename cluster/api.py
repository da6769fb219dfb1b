"""A run from Python, and the charts of its report."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from distributed import Client
from threadpoolctl import threadpool_limits

from cluster.execution.choice import PATIENCE, ClusterChoice
from cluster.execution.client import Connection
from cluster.inputs.loading import load_run_file
from cluster.log import warn
from cluster.notebook import progress_in_notebook
from cluster.queries.backend import CubeBackend
from cluster.run import run_job
from cluster.storage.location import Location
from cluster.storage.results import open_result, reading_results
from cluster.storage.store import Store
from scenarios.base.faults import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    with threadpool_limits(1), progress_in_notebook():  # workers that are threads set that limit, and it is restored
        warn(run_job(run_file, place, connection, overwrite=overwrite).warnings)
    return xr.open_dataset(place.url, engine=CubeBackend, chunks={}, plugins=run_file.settings.plugins)


def report_charts(result: xr.Dataset | str | os.PathLike[str]) -> "dict[str, Figure]":
    """Draws the charts of a result's report as matplotlib figures, under the titles of their sections.

    `result` is the result's name, or what `value_book` or xarray opened. The charts are those of the whole stored
    result, whatever has been selected from it since.
    """
    from cluster.report.charts import Drawing
    from cluster.report.sections import Sections

    name = result.encoding.get("source") if isinstance(result, xr.Dataset) else os.fspath(result)
    if not name:
        raise InputError("This dataset no longer says where it is stored. Give report_charts the result's name.")
    with reading_results(name):
        place = Location.of(name)
        charts = {}
        for title, parts in Sections(Store(place), open_result(place)):
            drawings = (part for part in parts if isinstance(part, Drawing))
            for number, drawing in enumerate(drawings, 1):
                charts[title if number == 1 else f"{title}, chart {number}"] = drawing.figure()
        return charts
