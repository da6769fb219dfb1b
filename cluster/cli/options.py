"""What several commands share."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from cluster.cli.output import log_to_streams, silence_dask

if TYPE_CHECKING:
    from cluster.storage.location import Location

MOVED = 3  # the exit code when a value has moved beyond the threshold


class LogFormat(StrEnum):
    plain = "plain"
    json = "json"


def _choose_log(chosen: LogFormat) -> LogFormat:
    log_to_streams(as_json=chosen == LogFormat.json)
    return chosen


RunFileArgument = Annotated[str, typer.Argument(metavar="RUN_FILE", help="The run file, in TOML.")]
ResultArgument = Annotated[str, typer.Argument(metavar="RESULT", help="The store that a run wrote.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier call wrote there.")]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Local workers. Default: one a core.")]
Memory = Annotated[str | None, typer.Option(metavar="SIZE", help="Memory for each local worker. Default: 2GiB.")]
Log = Annotated[LogFormat, typer.Option("--log", callback=_choose_log, help="Plain lines, or a JSON object a line.")]
ThresholdOption = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Exit with 3 if a value moved by more, such as 2% or 1500000.")
]


@contextmanager
def importing() -> Iterator[None]:
    """Imports make a million objects that live to the end. Searching them for garbage would cost a second."""
    gc.disable()
    try:
        yield
    finally:
        silence_dask()
        gc.freeze()
        gc.enable()


@contextmanager
def result_at(result: str) -> Iterator["Location"]:
    """Gives the result's location, and explains what goes wrong while it is read."""
    from cluster.storage.location import Location
    from cluster.storage.results import reading_results

    with reading_results(result):
        yield Location.of(result)
