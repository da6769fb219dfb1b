"""`lifecube fit`: Lee-Carter parameters from the Human Mortality Database's files."""

import re
from pathlib import Path

import xarray as xr

from cluster.storage.writing import refuse_existing, replacing, toml_text
from scenarios.base.faults import InputError, quoted
from scenarios.mortality.fitting import closed, fit_by_poisson, fit_by_svd
from scenarios.mortality.hmd import read_hmd

DEFAULT_YEARS = 50


def _span(text: str, option: str, known: xr.DataArray, file: object) -> range:
    found = re.fullmatch(r"(\d{1,4})\s*(?:-|:|\.\.)\s*(\d{1,4})", text.strip())
    if not found or int(found[2]) - int(found[1]) < 2:
        raise InputError(
            f"{option}: {quoted(text)} is not a range of three or more. Write the first and the last, as in 20-95."
        )
    first, last = int(known[0]), int(known[-1])
    if int(found[1]) < first or int(found[2]) > last:
        raise InputError(f"{file}: it covers {first}-{last}, not {text}. Choose {option} within that.")
    return range(int(found[1]), int(found[2]) + 1)


def fit(
    files: dict[str, Path], sex: str, ages: str, years: str | None, method: str | None, out: Path, overwrite: bool
) -> str:
    """`files` holds deaths and exposures, or rates. Writes the table and its settings, and gives the settings."""
    if set(files) not in ({"deaths", "exposures"}, {"rates"}):
        raise InputError("give --deaths and --exposures, or else --rates alone.")
    if "rates" in files and method == "poisson":
        raise InputError(
            "--method poisson needs numbers of deaths. Give --deaths and --exposures, or use --method svd."
        )
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out}: the table is written as CSV. End --out with .csv.")
    settings_file = out.with_suffix(".toml")
    for path in (out, settings_file):
        refuse_existing(path, overwrite)
    data = {kind: read_hmd(path, sex) for kind, path in files.items()}
    if years is None:
        last = min(int(cells["year"][-1]) for cells in data.values())
        years = f"{max(last - DEFAULT_YEARS + 1, *(int(cells['year'][0]) for cells in data.values()))}-{last}"
    for kind, cells in data.items():
        data[kind] = cells.sel(
            age=_span(ages, "--ages", cells["age"], cells.name), year=_span(years, "--years", cells["year"], cells.name)
        )
    rates = data["rates"] if "rates" in data else (data["deaths"] / data["exposures"]).rename(data["deaths"].name)
    if not 1e-5 < float(rates.median()) < 0.9:
        raise InputError(
            f"{rates.name}: a typical death rate comes to {float(rates.median()):.3g}. Check which file is given "
            "for what."
        )
    method = method or ("svd" if "rates" in data else "poisson")
    fitted = closed(fit_by_svd(rates) if method == "svd" else fit_by_poisson(data["deaths"], data["exposures"]))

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
    return settings
