"""`lifecube calibrate`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import Overwrite, RunFileArgument
from cluster.log import warn
from scenarios.base.faults import Findings, InputError


class FundModel(StrEnum):
    EXPIRY = "expiry"
    HESTON = "heston"


def calibrate(
    run_file: RunFileArgument,
    swaptions: Annotated[
        Path | None, typer.Option(help="Normal volatilities. Default: the run's market.quotes.")
    ] = None,
    options: Annotated[Path | None, typer.Option(help="Black volatilities. Default: the run's market.quotes.")] = None,
    model: Annotated[
        FundModel | None, typer.Option(help="Of funds. Default: heston if the quotes have a skew.")
    ] = None,
    out: Annotated[Path, typer.Option(help="For the fitted [market] table.")] = Path("market.toml"),
    overwrite: Overwrite = False,
    dividend_yield: Annotated[
        float | None, typer.Option(help="Of the index that the options are on, as 0.03. 0 for its total return.")
    ] = None,
) -> None:
    """Fit rates to swaptions, and funds to options."""
    import tomli_w

    from cluster.calibrate import calibrate, load_for_calibration
    from cluster.report.quotes import fit_table
    from cluster.storage.writing import refuse_existing, replacing

    if out.suffix.lower() != ".toml" or out.resolve() == Path(run_file).resolve():
        raise InputError(f"{out}: only the market is written. Name a new file that ends in .toml.")
    refuse_existing(out, overwrite)
    files = {key: file for key, file in (("swaptions", swaptions), ("options", options)) if file}
    loaded = load_for_calibration(str(run_file), files, dividend_yield)
    findings = Findings(loaded.settings.accept)
    with findings.answered():
        found = calibrate(loaded, model, findings)
    text = tomli_w.dumps({"market": found.market})
    with replacing(out) as partial:
        partial.write_text(text, "utf-8")
    typer.echo("\n  ".join(["Read:", *findings.sources]))
    typer.echo(f"\n{fit_table(found.quotes, found.volatilities)}\n\n{text}")
    warn(findings.warnings)
    typer.echo(f"Wrote {out}. Put it in the run file, in place of its [market].")
