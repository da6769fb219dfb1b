"""Quotes beside the model's volatilities, as a calibration prints them and as the report shows them."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from cluster.report.text import table
from scenarios.base.settings import Floats
from scenarios.calibration.repricing import SWAPTION, Quote
from valuation.methods.description import Measured, Table


def _unit(fund: str) -> tuple[float, str]:
    return (1e4, "bp") if fund == SWAPTION else (100, "%")


def fit_table(quotes: Sequence[Quote], volatilities: Floats) -> str:
    rows = []
    for quote, fitted in zip(quotes, volatilities, strict=True):
        scale, unit = _unit(quote.fund)
        figures = quote.volatility, fitted, fitted - quote.volatility
        rows.append([quote.label, *(f"{scale * figure:z.2f} {unit}" for figure in figures)])
    return table(["quote", "volatility", "model's", "miss"], rows)


def repriced_by_fund(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Those that the paths reach, each with its title and with its volatilities in the usual unit."""
    quotes = result[[name for name, variable in result.items() if variable.dims == ("quote",)]]
    quotes = quotes.isel(quote=np.isfinite(quotes["repriced_price"].values))
    for fund in dict.fromkeys(quotes["quote_fund"].values.tolist()):
        scale, unit = _unit(fund)
        own = quotes.isel(quote=quotes["quote_fund"].values == fund)
        scaled = own.assign({name: scale * own[name].variable for name in own if "volatility" in str(name)})
        yield f"{'Swaptions' if fund == SWAPTION else f'Options on {fund}'}, in {unit}", scaled


def repriced_table(title: str, quotes: xr.Dataset) -> Table:
    names = ("quote", "quoted_volatility", "repriced_volatility", "repriced_volatility_error")
    rows: list[list[str | Measured]] = [
        [str(label), f"{quoted:.2f}", Measured(float(found), float(error))]
        for label, quoted, found, error in zip(*(quotes[name].values for name in names), strict=True)
    ]
    return Table([title, "quoted", "on the run's paths"], rows)
