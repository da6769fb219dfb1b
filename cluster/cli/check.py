"""`lifecube check`"""

import typer

from cluster.cli.options import (
    RunFileArgument,
    importing,
)
from cluster.log import warn
from scenarios.base.faults import counted


def check(run_file: RunFileArgument) -> None:
    """Check every input, and give control totals. Nothing is simulated."""
    with importing():
        from cluster.inputs.checks import read_inputs
        from cluster.inputs.loading import load_run_file
        from cluster.report import summary

    inputs = read_inputs(load_run_file(run_file), lists_all=True)
    warn(inputs.warnings)
    typer.echo(summary.source_lines(inputs))
    typer.echo(summary.book_lines(inputs))
    typer.echo(summary.size_lines(inputs))
    typer.echo(f"\n{summary.control_totals(inputs)}\n")
    typer.echo(f"No faults, {counted(len(inputs.warnings), 'warning')}.")
