"""`lifecube solve`"""

from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import (
    Overwrite,
    RunFileArgument,
    importing,
)
from cluster.log import warn
from scenarios.base.faults import InputError

TARGET = "The value to reach. Default: today's accounts, or for a premium 0 for each life."


def solve(
    run_file: RunFileArgument,
    parameter: Annotated[str, typer.Option("--for", metavar="NAME", help="premium, or a rate such as fee or roll_up.")],
    contract: Annotated[str | None, typer.Option(help="Default: all that have it.")] = None,
    valuation: Annotated[str | None, typer.Option(help="Default: the first that suits.")] = None,
    target: Annotated[float | None, typer.Option(help=TARGET)] = None,
    margin: Annotated[float | None, typer.Option(help="For premiums: the profit margin, such as 0.05.")] = None,
    rate_of_return: Annotated[float | None, typer.Option("--return", help="For premiums: the rate of return.")] = None,
    out: Annotated[Path | None, typer.Option(help="For premiums: a table, in .csv, .xlsx or .parquet.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Find each policy's premium, or the fair fee or guaranteed rate, at which policies are worth their accounts."""
    with importing():
        from cluster.execution.choice import ClusterChoice
        from cluster.inputs.checks import read_inputs
        from cluster.inputs.loading import load_run_file
        from cluster.pricing import Target, price
        from cluster.queries.export import check_table_place, write_tables
        from cluster.report import summary
        from cluster.solve import solve

    if parameter != "premium" and (out or overwrite or margin is not None or rate_of_return is not None):
        raise InputError("--margin, --return, --out and --overwrite are only for --for premium. Remove them.")
    if out:
        check_table_place(out, overwrite)
    loaded = load_run_file(run_file)
    inputs = read_inputs(loaded)
    warn(inputs.warnings)
    if parameter != "premium":
        found = solve(loaded, inputs, parameter, contract, valuation, target, ClusterChoice())
        typer.echo(summary.solution_lines(parameter, *found, inputs.model.timeline.steps_per_year))
        return
    prices = price(loaded, inputs, contract, valuation, Target(target, margin, rate_of_return), ClusterChoice())
    typer.echo(summary.premium_lines(*prices))
    if out:
        write_tables({"premiums": [prices.table]}, out)
        typer.echo(f"Wrote {out}")
