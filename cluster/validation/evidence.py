"""Computes each source's figures, and sets them beside those that were published."""

import textwrap
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from cluster.execution.choice import ClusterChoice
from cluster.execution.client import Connection
from cluster.execution.early_tasks import Cluster
from cluster.inputs.loading import load_run_file
from cluster.log import muted
from cluster.report.text import table
from cluster.run import run_job
from cluster.storage.groups import RUN_OFF_GROUP, reserve_group, valuation_group
from cluster.storage.location import Location
from cluster.storage.scratch import scratch_folder
from cluster.validation import lifelib
from cluster.validation.national import figures as national
from cluster.validation.national.products import PRODUCTS
from cluster.validation.sources import SOURCES, Engine, Figure
from scenarios.base.faults import InputError, RunError, counted


def engine_on(cluster: Cluster, folder: Path) -> Engine:
    def value(
        settings: dict[str, Any], policies: list[dict[str, Any]] | None = None, ages: pd.DataFrame | None = None
    ) -> xr.Dataset:
        if ages is not None:
            ages.to_csv(folder / "ages.csv", index=False)
            settings = settings | {"mortality": settings["mortality"] | {"file": folder / "ages.csv"}}
        out = folder / "result.zarr"
        book = None if policies is None else pd.DataFrame(policies)
        finished = run_job(load_run_file(settings, book), Location.of(out), nullcontext(cluster), overwrite=True)
        if finished.reserves:
            groups = [RUN_OFF_GROUP, *map(reserve_group, finished.reserves), *map(valuation_group, finished.details)]
            return xr.merge([xr.open_zarr(out, group=group, chunks=None).load() for group in groups], join="exact")
        return finished.figures.merge(xr.open_zarr(out, chunks=None)[["policy_value", "policy_standard_error"]].load())

    return value


def source_lines(source: str, figures: list[Figure]) -> str:
    reasons = list(dict.fromkeys(each.reason for each in figures if each.reason))
    rows = [
        [
            each.name,
            each.published,
            "" if each.corrected is None else f"{each.corrected:.9g}",
            f"{each.ours:.9g}" if abs(each.ours) < 1e6 else f"{each.ours:.2f}",
            f"{each.tolerance:.1g}",
            "holds" if each.holds else "OFF",
            f"({reasons.index(each.reason) + 1})" if each.reason else "",
        ]
        for each in figures
    ]
    notes = (textwrap.fill(f"({k}) {text}", 110, subsequent_indent="    ") for k, text in enumerate(reasons, 1))
    return "\n".join([source, table(["", "published", "corrected", "ours", "tolerance", "", ""], rows), *notes, ""])


def give_evidence(say: Callable[[str], None], connection: Any = None, lifelib_folder: Path | None = None) -> None:
    """Raises `RunError` if a figure is off."""
    everything: list[Figure] = []
    sources = dict(SOURCES)
    if its_folder := lifelib_folder or lifelib.installed():
        sources |= lifelib.sources_in(its_folder) | national.sources_in(its_folder)
    if lifelib_folder and sources == SOURCES:
        raise InputError(f"--lifelib: {lifelib_folder} holds no unedited model of lifelib 0.17.6. Name its folder.")
    with scratch_folder() as folder, connection or Connection(ClusterChoice()) as cluster, muted():
        for source, compute in sources.items():
            figures = list(compute(engine_on(cluster, Path(folder))))
            say(source_lines(source, figures))
            everything += figures
    if left_out := 2 + len(PRODUCTS) - (len(sources) - len(SOURCES)):
        say(
            f"{left_out} of lifelib's models could not be run. Install lifelib 0.17.6, or name its folder as --lifelib."
        )
    if off := [each.name for each in everything if not each.holds]:
        raise RunError(f"{counted(len(off), 'figure')} off: {'; '.join(off)}. Do not rely on this installation.")
    say(f"All {len(everything)} figures hold.")
