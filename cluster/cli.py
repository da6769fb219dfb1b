"""The command line. Each command imports its own machinery, so that --help answers at once."""

import gc
import io
import logging
import shlex
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from cluster.log import log, log_to_streams, silence_dask, warn
from scenarios.faults import Findings, InputError, RunError, counted

app = typer.Typer(
    help="Value a life or pension book, policy by policy, over market and mortality scenarios.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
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
Log = Annotated[LogFormat, typer.Option("--log", callback=_choose_log, help="Plain lines, or a JSON object a line.")]
ThresholdOption = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Exit with 3 if a value moved by more, such as 2% or 1500000.")
]


@contextmanager
def _importing() -> Iterator[None]:
    """Imports make a million objects that live to the end. Searching them for garbage would cost a second."""
    gc.disable()
    yield
    silence_dask()
    gc.freeze()
    gc.enable()


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"lifecube {version('lifecube')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    run_file: RunFileArgument,
    out: Annotated[
        str, typer.Option(metavar="PATH", help="The zarr store to write, on a disk or S3. {date} stands for today.")
    ] = "result.zarr",
    overwrite: Overwrite = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask cluster.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, max=1024, help="Local workers. Default: one a core.")] = None,
    memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Memory for each local worker. Default: 2GiB.")
    ] = None,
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
    started = time.perf_counter()
    with _importing():
        from cluster.client import ClusterChoice
        from cluster.commands.nightly import Outputs, run_command

    choice = ClusterChoice(scheduler, workers, memory, wait)
    if run_command(run_file, choice, Outputs(out, overwrite, performance_report, compare, threshold), started):
        raise typer.Exit(MOVED)


@app.command()
def compare(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The earlier result.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The later one.")],
    valuation: Annotated[str | None, typer.Option(help="Only this one. Default: all, and the first in detail.")] = None,
    threshold: ThresholdOption = None,
    movers: Annotated[int, typer.Option(min=0, max=10_000, help="How many policies to list.")] = 10,
    log_format: Log = LogFormat.plain,
) -> None:
    """Say what moved between two results, and whether it is more than simulation noise."""
    with _importing():
        from cluster.commands.compare import Threshold, account_for
        from cluster.storage.location import Location

    limit = None if threshold is None else Threshold.of(threshold)
    if account_for(Location.of(old), Location.of(new), limit, valuation, movers):
        raise typer.Exit(MOVED)


@contextmanager
def _reading(result: str) -> Iterator[Any]:
    """Gives the result's location."""
    from cluster.storage.location import Location
    from cluster.storage.store import reading_results

    with reading_results(result):
        yield Location.of(result)


@app.command()
def explain(
    result: ResultArgument,
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="Its identifier.")],
    financial: Annotated[int | None, typer.Option(min=0, help="One market scenario. Default: the mean.")] = None,
    actuarial: Annotated[int | None, typer.Option(min=0, help="One mortality scenario. Default: the mean.")] = None,
    plugin: Annotated[list[Path] | None, typer.Option(help="The file of a contract of your own.")] = None,
) -> None:
    """Show one policy's inputs, and its projection step by step."""
    with _importing():
        from cluster.queries.explain import explain, explanation_text
        from cluster.queries.stored_run import StoredRun

    with _reading(result) as location:
        stored = StoredRun(location, plugin or ())
        text = explanation_text(stored, explain(stored, policy, financial, actuarial))
    typer.echo(text)


@app.command()
def export(
    result: ResultArgument,
    out: Annotated[Path, typer.Option(help="A name that ends in .xlsx, .csv or .parquet.")] = Path("result.xlsx"),
    table: Annotated[str | None, typer.Option(help="Only values, contracts, cash_flows, stresses or policies.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write values, policy values and cash flows as tables."""
    with _importing():
        from cluster.queries.export import export
        from cluster.storage.store import open_result

    with _reading(result) as location:
        files = export(open_result(location), out, table, overwrite)
    typer.echo("\n".join(f"Wrote {file}" for file in files))


@app.command()
def report(
    result: ResultArgument,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    overwrite: Overwrite = False,
) -> None:
    """Write a report to sign: one HTML file, which works offline and prints."""
    with _importing():
        from cluster.report.page import write_report

    with _reading(result) as location:
        write_report(location, out, overwrite)
    typer.echo(f"Wrote {out}")


@app.command()
def validate() -> None:
    """Compute the published figures that lifecube reproduces, and fail if one is off."""
    with _importing():
        from cluster.validation.evidence import give_evidence

    give_evidence(typer.echo)


@app.command()
def schema() -> None:
    """Print the run file's JSON Schema, for an editor."""
    import json

    from cluster.schema import run_file_schema

    typer.echo(json.dumps(run_file_schema(), indent=2))


@app.command()
def check(run_file: RunFileArgument) -> None:
    """Read and check every input without simulating, and give control totals."""
    with _importing():
        from cluster.commands import printing
        from cluster.inputs import read_inputs
        from cluster.loading import load_run_file

    inputs = read_inputs(load_run_file(run_file))
    warn(inputs.warnings)
    typer.echo(printing.book_lines(inputs))
    typer.echo(printing.size_lines(inputs))
    typer.echo(f"\n{printing.control_totals(inputs)}\n")
    typer.echo(f"No faults, {counted(len(inputs.warnings), 'warning')}.")


@app.command()
def solve(
    run_file: RunFileArgument,
    parameter: Annotated[str, typer.Option("--for", metavar="RATE", help="Such as fee, rider_fee or roll_up.")],
    contract: Annotated[str | None, typer.Option(help="Default: all that have this rate.")] = None,
    valuation: Annotated[str | None, typer.Option(help="Default: the first.")] = None,
    target: Annotated[float | None, typer.Option(help="The value to reach. Default: today's accounts.")] = None,
) -> None:
    """Find the fair fee or guaranteed rate: the one at which policies are worth their accounts."""
    with _importing():
        from cluster.client import ClusterChoice
        from cluster.commands import printing
        from cluster.commands.solve import solve
        from cluster.inputs import read_inputs
        from cluster.loading import load_run_file

    inputs = read_inputs(load_run_file(run_file))
    warn(inputs.warnings)
    found = solve(inputs, parameter, contract, valuation, target, ClusterChoice())
    typer.echo(printing.solution_lines(parameter, *found, inputs.model.timeline.steps_per_year))


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="Where to write it.")] = Path()) -> None:
    """Write a small commented project that runs."""
    from importlib.resources import files

    starter = sorted((files("cluster") / "starter").iterdir(), key=lambda file: file.name)
    if existing := [str(folder / file.name) for file in starter if (folder / file.name).exists()]:
        raise InputError(f"{existing[0]}: this exists already, and is left as it is. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: no folder can be made there ({error.strerror}). Choose another.") from None
    for file in starter:
        (folder / file.name).write_bytes(file.read_bytes())
        typer.echo(f"Wrote {folder / file.name}")
    typer.echo(f"Next: lifecube run {shlex.quote(str(folder / 'run.toml'))}")


class Sex(StrEnum):
    female = "female"
    male = "male"
    total = "total"


class FitMethod(StrEnum):
    poisson = "poisson"
    svd = "svd"


@app.command()
def fit(
    deaths: Annotated[Path | None, typer.Option(help="Deaths by year and age.")] = None,
    exposures: Annotated[Path | None, typer.Option(help="Exposures by year and age.")] = None,
    rates: Annotated[Path | None, typer.Option(help="Death rates, in place of both.")] = None,
    sex: Sex = Sex.total,
    ages: Annotated[str, typer.Option(metavar="FIRST-LAST", help="Ages to fit. Older ones are extrapolated.")] = "0-95",
    years: Annotated[str | None, typer.Option(metavar="FIRST-LAST", help="Default: the last 50.")] = None,
    method: Annotated[FitMethod | None, typer.Option(help="Default: poisson, or svd for --rates.")] = None,
    out: Annotated[Path, typer.Option(help="The table. Its settings go beside it, as TOML.")] = Path("lee_carter.csv"),
    overwrite: Overwrite = False,
) -> None:
    """Fit Lee-Carter to files of the Human Mortality Database."""
    from cluster.commands.fit import fit

    files = {kind: path for kind, path in (("deaths", deaths), ("exposures", exposures), ("rates", rates)) if path}
    typer.echo(fit(files, sex, ages, years, method, out, overwrite))
    typer.echo(f"Wrote {out}, and these settings for the run file to {out.with_suffix('.toml')}")


@app.command()
def scenarios(
    run_file: RunFileArgument,
    out: Annotated[Path, typer.Option(help="A name that ends in .csv, .parquet or .zarr.")] = Path("scenarios.csv"),
    years: Annotated[int | None, typer.Option(min=1, max=120, help="Default: as long as the book runs.")] = None,
    wide: Annotated[bool, typer.Option("--wide", help="A column for each time, instead of a row.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's market scenarios, under the pricing measure."""
    from cluster.commands.export_scenarios import export_scenarios
    from cluster.loading import load_run_file

    findings = Findings()
    settings = export_scenarios(load_run_file(run_file), out, years, wide, overwrite, findings)
    warn(findings.warnings)
    typer.echo(f"Wrote {out}. A run file reads it with:\n\n{settings}")


def _interrupt(number: int, frame: object) -> None:
    """A second signal ends the process at once, which is safe too."""
    signal.signal(number, signal.SIG_DFL)
    raise KeyboardInterrupt


def main() -> None:
    """Exits with 0 when done, 2 on bad input, 3 on a move beyond the threshold and 1 on anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log_to_streams()
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, _interrupt)
    try:
        app()
    except InputError as error:
        for fault in error.args:
            log("bad_input", fault, logging.ERROR)
        sys.exit(2)
    except (RunError, OSError, MemoryError) as error:
        log("failure", str(error) or "the machine ran out of memory. Lower --workers.", logging.ERROR)
        sys.exit(1)
    except SystemExit as end:
        if end.code == 130:  # how typer reports Ctrl-C
            log("stopped", "Stopped. The same command resumes a run where it was.", logging.ERROR)
            sys.exit(1)
        raise
    finally:
        gc.freeze()  # nor are they worth searching at exit
