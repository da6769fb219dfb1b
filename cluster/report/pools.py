"""A pool's outlook, and a with-profit fund's values, as the command line and the report show it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from valuation.methods.description import Measured, Table, measured

FAN = [0.05, 0.25, 0.5, 0.75, 0.95]  # probabilities
MEDIAN = FAN.index(0.5)
SHOWN_YEARS = (0, 1, 2, 5, 10, 20, 30)  # later, little is owed and the ratio says little
COLUMNS: dict[str, tuple[Any, ...]] = {  # each with its variable, and any position in `FAN`
    "funding ratio, 5%": ("funding_ratio", 0),
    "median funding ratio": ("funding_ratio", 2),
    "funding ratio, 95%": ("funding_ratio", 4),
    "median level": ("pension_level", 2),
    "chance of a cut so far": ("chance_of_cut_so_far",),
}
OF_A_FUND: dict[str, tuple[Any, ...]] = {
    "credited rate, 5%": ("credited_rate", 0),
    "median credited rate": ("credited_rate", 2),
    "credited rate, 95%": ("credited_rate", 4),
    "median reserve": ("profit_reserve", 2),
    "median funding ratio": ("funding_ratio", 2),
}
YEARS_AHEAD = 10  # of a headline
FUND_VALUES = {
    "pool_market_value": "assets at market value",
    "pool_guaranteed_value": "guaranteed benefits and costs, less premiums",
    "pool_discretionary_value": "future bonuses",
    "pool_shareholder_value": "shareholders' value",
    "pool_leakage": "left unexplained, by noise",
    "pool_guarantee_cost": "cost of guarantees, within the shareholders' value",
}


def is_fund(pool: xr.Dataset) -> bool:
    return "pool_market_value" in pool and bool(np.isfinite(pool["pool_market_value"]))


def fund_table(pool: xr.Dataset, label: str) -> Table:
    size = float(pool["pool_market_value"])
    rows: list[list[str | Measured]] = [
        [text, measured(pool, name)._replace(size=size)] for name, text in FUND_VALUES.items()
    ]
    return Table([label, "value today"], rows)


def pool_outlooks(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each with its name, at the probabilities of `FAN`, in the first years in which it has members."""
    if "funding_ratio" not in result:
        return
    names = [name for name, variable in result.items() if "pool" in variable.dims]
    quantiles = [int(np.argmin(np.abs(result["probability"].values - each))) for each in FAN]
    for position, name in enumerate(result["pool"].values.tolist()):
        pool = result[names].isel(pool=position, probability=quantiles, year=slice(SHOWN_YEARS[-1] + 1))
        yield name, pool.isel(year=np.isfinite(pool["funding_ratio"].values[:, 0]))


def outlook_table(pool: xr.Dataset) -> Table:
    columns, years = (OF_A_FUND, SHOWN_YEARS[1:]) if is_fund(pool) else (COLUMNS, SHOWN_YEARS)
    rows: list[list[str | Measured]] = []
    for position, year in enumerate(pool["year"].values.tolist()):
        if year in years:
            figures = (measured(pool, name, position, *quantile) for name, *quantile in columns.values())
            rows.append([str(year), *(figure.in_percent() for figure in figures)])
    return Table(["year", *columns], rows)


def pool_headlines(result: xr.Dataset) -> Iterator[Table]:
    for name, pool in pool_outlooks(result):
        if is_fund(pool):
            yield fund_table(pool, f"fund: {name}")
        elif pool.sizes["year"]:
            later = min(YEARS_AHEAD, pool.sizes["year"] - 1)
            year = pool["year"].values[later]
            figures = {
                "funding ratio today": measured(pool, "funding_ratio", 0, MEDIAN),
                f"median funding ratio in year {year}": measured(pool, "funding_ratio", later, MEDIAN),
                f"chance of a cut by year {year}": measured(pool, "chance_of_cut_so_far", later),
            }
            rows: list[list[str | Measured]] = [[label, figure.in_percent()] for label, figure in figures.items()]
            yield Table([f"pool: {name}", "outlook"], rows).without_rows_of_zeros()


def underfunded(result: xr.Dataset) -> Iterator[str]:
    for name, pool in pool_outlooks(result):
        if pool.sizes["year"] and pool["year"][0] == 0 and (ratio := float(pool["funding_ratio"][0, MEDIAN])) < 1:
            yield f"The assets of the pool {name} cover only {ratio:.1%} of what it owes."
