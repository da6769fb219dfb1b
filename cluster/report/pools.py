"""A pool's outlook, and a with-profit fund's values, as the command line and the report show it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from valuation.methods.description import Measured, Table, measured

FAN = [0.05, 0.25, 0.5, 0.75, 0.95]  # probabilities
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
PRINTED = ("median funding ratio", "chance of a cut so far")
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


def fund_table(pool: xr.Dataset, label: str = "") -> Table:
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


def outlook_table(pool: xr.Dataset, columns: Sequence[str] = (), label: str = "year") -> Table:
    known, years = (OF_A_FUND, SHOWN_YEARS[1:]) if is_fund(pool) else (COLUMNS, SHOWN_YEARS)
    columns = columns or tuple(known)
    rows: list[list[str | Measured]] = []
    for position, year in enumerate(pool["year"].values.tolist()):
        if year in years:
            figures = (measured(pool, name, position, *quantile) for name, *quantile in map(known.__getitem__, columns))
            rows.append([str(year), *figures])
    return Table([label, *columns], rows)
