"""The commands that write assumptions."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import Overwrite, RunFileArgument
from cluster.log import warn
from scenarios.base.faults import Findings


class Sex(StrEnum):
    female = "female"
    male = "male"
    total = "total"


class FitMethod(StrEnum):
    poisson = "poisson"
    svd = "svd"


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

    loaded = load_run_file(run_file)
    findings = Findings(loaded.settings.accept)
    settings = export_scenarios(loaded, out, years, wide, overwrite, findings)
    warn(findings.warnings)
    typer.echo(f"Wrote {out}. A run file reads it with:\n\n{settings}")
