"""`lifecube fit`"""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cluster.cli.options import (
    Overwrite,
)
from scenarios.base.faults import InputError, quoted

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_YEARS = 50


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
    from cluster.storage.writing import refuse_existing, replacing, toml_text
    from scenarios.mortality.fitting import closed, fit_by_poisson, fit_by_svd
    from scenarios.mortality.hmd import read_hmd

    files = {kind: path for kind, path in (("deaths", deaths), ("exposures", exposures), ("rates", rates)) if path}
    _check_options(set(files), method, out)
    settings_file = out.with_suffix(".toml")
    for path in (out, settings_file):
        refuse_existing(path, overwrite)

    data = {kind: read_hmd(path, sex) for kind, path in files.items()}
    years = _latest_years(list(data.values())) if years is None else years
    data = {kind: _within(cells, ages, years) for kind, cells in data.items()}
    death_rates = _death_rates(data)
    method = method or (FitMethod.svd if rates else FitMethod.poisson)
    fitted = closed(fit_by_svd(death_rates) if method == "svd" else fit_by_poisson(data["deaths"], data["exposures"]))

    settings = (
        f"# Fitted by {method} to {sex} ages {ages}, {years}, and extrapolated to 120.\n"
        f"# Projection year 1 is {int(fitted['year'][-1]) + 1}: add the drift to kappa for each year that you "
        "start later.\n"
        f'[mortality]\nmodel = "lee_carter"\nfile = {toml_text(out.name)}\n'
        f"kappa = {float(fitted['kappa'][-1]):.6f}\ndrift = {float(fitted['drift']):.6f}\n"
        f"volatility = {float(fitted['volatility']):.6f}\n"
    )
    with replacing(out) as table, replacing(settings_file) as text:
        fitted[["alpha", "beta"]].to_dataframe().to_csv(table, float_format="%.8f")
        text.write_text(settings, "utf-8")
    typer.echo(settings)
    typer.echo(f"Wrote {out}, and these settings for the run file to {settings_file}")


def _check_options(files: set[str], method: FitMethod | None, out: Path) -> None:
    if files not in ({"deaths", "exposures"}, {"rates"}):
        raise InputError("give --deaths and --exposures, or else --rates alone.")
    if "rates" in files and method == "poisson":
        raise InputError(
            "--method poisson needs numbers of deaths. Give --deaths and --exposures, or use --method svd."
        )
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out}: the table is written as CSV. End --out with .csv.")


def _latest_years(tables: list["xr.DataArray"]) -> str:
    last = min(int(cells["year"][-1]) for cells in tables)
    first = max(last - DEFAULT_YEARS + 1, *(int(cells["year"][0]) for cells in tables))
    return f"{first}-{last}"


def _within(cells: "xr.DataArray", ages: str, years: str) -> "xr.DataArray":
    return cells.sel(
        age=_span(ages, "--ages", cells["age"], cells.name), year=_span(years, "--years", cells["year"], cells.name)
    )


def _span(text: str, option: str, known: "xr.DataArray", file: object) -> range:
    found = re.fullmatch(r"(\d{1,4})\s*(?:-|:|\.\.)\s*(\d{1,4})", text.strip())
    if not found or int(found[2]) - int(found[1]) < 2:
        raise InputError(
            f"{option}: {quoted(text)} is not a range of three or more. Write the first and the last, as in 20-95."
        )
    first = int(known[0])
    last = int(known[-1])
    if int(found[1]) < first or int(found[2]) > last:
        raise InputError(f"{file}: it covers {first}-{last}, not {text}. Choose {option} within that.")
    return range(int(found[1]), int(found[2]) + 1)


def _death_rates(data: dict[str, "xr.DataArray"]) -> "xr.DataArray":
    rates = data["rates"] if "rates" in data else (data["deaths"] / data["exposures"]).rename(data["deaths"].name)
    typical = float(rates.median())
    if not 1e-5 < typical < 0.9:
        raise InputError(
            f"{rates.name}: a typical death rate comes to {typical:.3g}. Check which file is given for what."
        )
    return rates
