"""`lifecube run`"""

import datetime
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluster.cli.options import (
    MOVED,
    Log,
    LogFormat,
    Memory,
    Overwrite,
    RunFileArgument,
    ThresholdOption,
    Workers,
    importing,
)
from cluster.log import log, warn
from cluster.timings import Timings
from scenarios.base.faults import InputError, printable

if TYPE_CHECKING:
    from cluster.execution.choice import ClusterChoice
    from cluster.inputs.loading import LoadedRunFile
    from cluster.report.moves import Threshold
    from cluster.storage.dated import DatedName
    from cluster.storage.location import Location

MOVERS = 10
IS_STORED = "The result itself is stored."


def run(
    run_file: RunFileArgument,
    out: Annotated[
        str, typer.Option(metavar="PATH", help="The zarr store to write, on a disk or S3. {date} stands for today.")
    ] = "result.zarr",
    overwrite: Overwrite = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask cluster.")] = None,
    workers: Workers = None,
    memory: Memory = None,
    gpu: Annotated[bool, typer.Option("--gpu", help="Project on NVIDIA GPUs. It needs the extra gpu.")] = False,
    wait: Annotated[
        int,
        typer.Option(min=1, max=86400, metavar="SECONDS", help="For a scheduler, or for a worker if there is none."),
    ] = 15,
    compare: Annotated[
        bool, typer.Option("--compare", help="Then say what moved since the last dated result.")
    ] = False,
    threshold: ThresholdOption = None,
    performance_report: Annotated[str | None, typer.Option(metavar="PATH", help="Save Dask's, as HTML.")] = None,
    log_format: Log = LogFormat.plain,
) -> None:
    """Value a book, and store the result. A run that was stopped resumes."""
    timings = Timings()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tasks use one, and the rest would spin on every core at import
    with importing():
        from cluster.execution.forks import start_fork_server

        if not (scheduler or gpu):
            start_fork_server(workers)

        from cluster.inputs.loading import load_run_file

        loaded = replace(load_run_file(run_file), on_gpu=gpu)  # so that a faulty one does not wait for the rest

        from cluster.execution.choice import ClusterChoice
        from cluster.execution.retry import finished_before
        from cluster.report.moves import Threshold, account_for
        from cluster.report.summary import say_figures
        from cluster.run import run_job
        from cluster.storage.dated import DatedName
        from cluster.storage.location import explaining_failures

    choice = ClusterChoice(scheduler, workers, memory, wait, gpu)
    dates = datetime.datetime.now(), loaded.settings.valuation_date
    name = DatedName(out, *dates)
    limit = None if threshold is None else Threshold.of(threshold)
    _check_comparison(name, limit, wanted=compare)
    result = name.location
    report = DatedName(performance_report, *dates).location if performance_report else None

    finished = None if overwrite else finished_before(loaded, result)
    if finished:
        _say_found(result, report)
        report = None
    else:
        if report:
            with explaining_failures(report, afterwards=""):
                _check_report_place(report, result, overwrite)
        connection = _connection(choice, loaded, with_report=bool(report))
        finished = run_job(loaded, result, connection, overwrite=overwrite, timings=timings)
    say_figures(finished, loaded.settings.valuations)
    seconds = timings.total()
    text = f"Result: {printable(str(result))} ({seconds:.1f} s)"
    log("result", text, out=str(result), seconds=round(seconds, 2), timings=timings.seconds)

    if report:
        with explaining_failures(report, afterwards=IS_STORED):
            report.write(connection.report)
        log("performance_report", f"Performance report: {printable(str(report))}", file=str(report))
    if compare:
        with explaining_failures(result, afterwards=IS_STORED):
            previous = name.previous()
        if previous is None:
            log("compare", "There is no earlier result to compare with.")
        elif account_for(previous, result, limit, None, MOVERS):
            raise typer.Exit(MOVED)


def _connection(choice: "ClusterChoice", run_file: "LoadedRunFile", *, with_report: bool) -> Any:
    """Only a cluster has a performance report. A small run is spared even its imports."""
    if not with_report and (threads := choice.threads_for(run_file)):
        return threads
    with importing():
        from cluster.execution.client import Connection
    return Connection(choice, with_report=with_report)


def _say_found(result: "Location", report: "Location | None") -> None:
    log("found", f"{printable(str(result))} is the result of this very run, so nothing is computed again.")
    if report and not report.exists():
        warn([f"{printable(str(report))} is not written, since only a run that computes has a performance report."])


def _check_comparison(name: "DatedName", limit: "Threshold | None", *, wanted: bool) -> None:
    if wanted and not name.has_date:
        raise InputError("--compare finds the result before by its date. Put one in --out, as in results/{date}.zarr.")
    if limit and not wanted:
        raise InputError("--threshold applies to a comparison. Add --compare.")


def _check_report_place(report: "Location", result: "Location", overwrite: bool) -> None:
    if not report.name.lower().endswith(".html") or report.url.startswith(f"{result.url}/"):
        raise InputError(f"{report}: --performance-report needs a name that ends in .html, outside the result.")
    if report.exists() and not (overwrite and report.is_file()):
        raise InputError(f"{report}: this exists already. Choose another name, or pass --overwrite to replace it.")
