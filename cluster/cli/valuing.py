"""The commands that take a run file to a result."""

import shlex
import time
from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import MOVED, Log, LogFormat, Overwrite, RunFileArgument, ThresholdOption, importing
from cluster.log import warn
from scenarios.base.faults import InputError, counted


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


def check(run_file: RunFileArgument) -> None:
    """Check every input, and give control totals. Nothing is simulated."""
    with importing():
        from cluster.commands import printing
        from cluster.inputs import read_inputs
        from cluster.loading import load_run_file

    inputs = read_inputs(load_run_file(run_file))
    warn(inputs.warnings)
    typer.echo(printing.source_lines(inputs))
    typer.echo(printing.book_lines(inputs))
    typer.echo(printing.size_lines(inputs))
    typer.echo(f"\n{printing.control_totals(inputs)}\n")
    typer.echo(f"No faults, {counted(len(inputs.warnings), 'warning')}.")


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
    with importing():
        from cluster.client import ClusterChoice
        from cluster.commands.nightly import Outputs, run_command

    choice = ClusterChoice(scheduler, workers, memory, wait)
    if run_command(run_file, choice, Outputs(out, overwrite, performance_report, compare, threshold), started):
        raise typer.Exit(MOVED)


def solve(
    run_file: RunFileArgument,
    parameter: Annotated[str, typer.Option("--for", metavar="RATE", help="Such as fee, rider_fee or roll_up.")],
    contract: Annotated[str | None, typer.Option(help="Default: all that have this rate.")] = None,
    valuation: Annotated[str | None, typer.Option(help="Default: the first.")] = None,
    target: Annotated[float | None, typer.Option(help="The value to reach. Default: today's accounts.")] = None,
) -> None:
    """Find the fair fee or guaranteed rate. At that one, policies are worth their accounts."""
    with importing():
        from cluster.client import ClusterChoice
        from cluster.commands import printing
        from cluster.commands.solve import solve
        from cluster.inputs import read_inputs
        from cluster.loading import load_run_file

    inputs = read_inputs(load_run_file(run_file))
    warn(inputs.warnings)
    found = solve(inputs, parameter, contract, valuation, target, ClusterChoice())
    typer.echo(printing.solution_lines(parameter, *found, inputs.model.timeline.steps_per_year))


def schema() -> None:
    """Print the run file's JSON Schema, for an editor."""
    import json

    from cluster.schema import run_file_schema

    typer.echo(json.dumps(run_file_schema(), indent=2))
