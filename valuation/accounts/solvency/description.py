"""What the terminal and the report say of a standard formula."""

import numpy as np
import xarray as xr

from valuation.methods.description import (
    Chart,
    Description,
    Measured,
    Panel,
    Sentence,
    Table,
    line,
    measured,
    table_along,
    table_of_scalars,
)

AMOUNTS = {
    "asset_value": "assets",
    "recoverables": "recoverable from reinsurers",
    "gross_best_estimate": "best estimate",
    "margin": "risk margin",
    "other_liabilities": "other liabilities",
    "own_funds": "own funds",
    "basic_scr": "basic SCR",
    "operational": "operational risk",
    "adjustment_for_provisions": "adjustment for discretionary benefits",
    "adjustment_for_taxes": "adjustment for deferred taxes",
    "scr": "SCR",
    "mcr": "MCR",
}
RATIOS = {"scr_ratio": "own funds over the SCR, in percent", "mcr_ratio": "own funds over the MCR, in percent"}
TO_A_TENTH = 1e6  # as the `size` of an exact figure
LEFT_OUT = (
    "Disability, paid-up policies and health count only where a contract has them, or if entered as charges. Non-life "
    "and intangible assets count only if entered. All own funds are taken as eligible."
)
WITH_NO_SCR = "The figures leave out each risk that is not listed here, and any adjustment for provisions or taxes."


def _module(details: xr.Dataset, name: str) -> Measured:
    return measured(details, "scr_by_module", details["module"].values.tolist().index(name))


def _position(name: str, details: xr.Dataset) -> Table:
    size = abs(float(details["asset_value"]))
    amounts = {key: measured(details, key) if key in details else _module(details, key) for key in AMOUNTS}
    rows = [(AMOUNTS[key], each._replace(size=size)) for key, each in amounts.items() if each.value or key == "scr"]
    for key, label in RATIOS.items():
        if np.isfinite((ratio := measured(details, key)).value):
            rows.append((label, Measured(100 * ratio.value, 100 * ratio.standard_error, TO_A_TENTH)))
    return Table([f"position of {name}", "amount"], rows)


def _totals(details: xr.Dataset) -> Sentence:
    margin = measured(details, "margin")
    if "asset_value" in details:
        return Sentence("Its basic SCR is {}, and its risk margin {}.", [measured(details, "basic_scr"), margin])
    if "health" in details["module"].values:
        text = "Its life and health modules are {} and {}, and the risk margin on those alone {}."
        return Sentence(
            f"{text} A basic SCR needs [assets].", [_module(details, "life"), _module(details, "health"), margin]
        )
    text = "Its life module is {}, and the risk margin on that alone {}. A basic SCR needs [assets]."
    return Sentence(text, [_module(details, "life"), margin])


def _run_off(details: xr.Dataset) -> Chart:
    titles = {"margin_scr": "SCR behind the margin, in money of its year", "life_scr": "Life SCR, in money of its year"}
    years = details["year"].values
    return Chart([Panel(titles[x], "year", years, [line(details, x)], is_money=True) for x in titles if x in details])


def describe(name: str, details: xr.Dataset) -> Description:
    has_position = "scr" in details
    has_net = "net_scr_by_module" in details and not details["net_scr_by_module"].equals(details["scr_by_module"])
    modules = table_along(details, "module", f"module of {name}", "scr_by_module", *["net_scr_by_module"] * has_net)
    totals = _position(name, details) if has_position else _totals(details)
    in_report: list[Table | Sentence | Chart] = [totals, modules, table_of_scalars(details), _run_off(details)]
    if "segment" in details.dims:
        in_report.append(table_along(details, "segment", "segment", "scr_by_segment", "margin_by_segment"))
    in_report.append(Sentence(LEFT_OUT if has_position else WITH_NO_SCR))
    return Description("Standard formula", in_report, printed=[modules, totals])
