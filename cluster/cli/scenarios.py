"""`lifecube scenarios`"""

from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import (
    Overwrite,
    RunFileArgument,
)
from cluster.log import warn
from scenarios.base.faults import Findings


def scenarios(
    run_file: RunFileArgument,
    out: Annotated[Path, typer.Option(help="A name that ends in .csv, .parquet or .zarr.")] = Path("scenarios.csv"),
    years: Annotated[int | None, typer.Option(min=1, max=120, help="Default: as long as the book runs.")] = None,
    wide: Annotated[bool, typer.Option("--wide", help="A column for each time, instead of a row.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's market scenarios, under the pricing measure."""
    from cluster.inputs.loading import load_run_file
    from cluster.queries.scenario_files import export_scenarios

    loaded = load_run_file(run_file)
    findings = Findings(loaded.settings.accept)
    settings = export_scenarios(loaded, out, years, wide, overwrite, findings)
    warn(findings.warnings)
    typer.echo(f"Wrote {out}. A run file reads it with:\n\n{settings}")
