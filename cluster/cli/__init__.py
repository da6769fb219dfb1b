"""The command line. A command is the function of its name, in the file of its name.

Each imports its own machinery, so that --help answers at once.
"""

import gc
import io
import logging
import sys
from typing import Annotated

import typer

from cluster.cli import (
    bridge,
    calibrate,
    check,
    compare,
    compile,
    explain,
    export,
    fit,
    init,
    plugins,
    report,
    run,
    scenarios,
    schema,
    solve,
    validate,
    workbook,
)
from cluster.cli.output import log_to_streams
from cluster.cli.stopping import Stopped, stopping_on_signals
from cluster.log import log
from scenarios.base.faults import InputError, RunError

app = typer.Typer(
    help="Value a life or pension book, policy by policy, over market and mortality scenarios.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_ON_RUNS = init, check, run, compare, bridge, explain, export, workbook, report, plugins
for module in (*_ON_RUNS, solve, fit, calibrate, scenarios, validate, schema, compile):
    name = module.__name__.rpartition(".")[2]
    app.command(name)(getattr(module, name))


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


def main() -> None:
    """Exits with 0 when done, 2 on bad input, 3 on a move beyond the threshold and 1 on anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log_to_streams()
    try:
        with stopping_on_signals():
            app()
    except InputError as error:
        for fault in error.args:
            log("bad_input", fault, logging.ERROR)
        sys.exit(2)
    except (RunError, OSError, MemoryError) as error:
        log("failure", str(error) or "the machine ran out of memory. Lower --workers.", logging.ERROR)
        sys.exit(1)
    except Stopped:
        log("stopped", "Stopped. The same command resumes a run where it was.", logging.ERROR)
        sys.exit(1)
    finally:
        gc.freeze()  # the objects of our libraries are not worth searching for cycles at exit
