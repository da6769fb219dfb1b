"""What the terminal and the report say of a standard formula."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from valuation.methods.description import (
    Bars,
    Cell,
    Chart,
    Description,
    Line,
    Measured,
    Panel,
    Sentence,
    Table,
    in_words,
    labelled_rows,
    line,
    measured,
    table_along,
    table_of_scalars,
)

BALANCE_SHEET = {
    "asset_value": "assets",
    "recoverables": "recoverable from reinsurers",
    "gross_best_estimate": "best estimate liability",
    "margin": "risk margin",
    "other_liabilities": "other liabilities",
    "own_funds": "own funds",
}
TO_THE_SCR = {
    "basic_scr": "basic SCR",
    "operational": "operational risk",
    "adjustment_for_provisions": "adjustment for discretionary benefits",
    "adjustment_for_taxes": "adjustment for deferred taxes",
    "scr": "SCR",
    "linear_mcr": "linear MCR",
    "mcr": "MCR",
}
LEFT_OUT = (
    "Disability, paid-up policies and health count only where a contract has them, or if entered as charges. Non-life "
    "and intangible assets count only if entered. All own funds are taken as eligible."
)
WITH_NO_SCR = "The figures leave out each risk that is not listed here, and any adjustment for provisions or taxes."


def _figure(details: xr.Dataset, name: str) -> Measured:
    """A variable or a module."""
    if name in details:
        return measured(details, name)
    modules = details["module"].values.tolist()
    return measured(details, "scr_by_module", modules.index(name)) if name in modules else Measured(0.0, 0.0)


def _amounts(details: xr.Dataset, heading: str, labels: dict[str, str]) -> Table:
    size = abs(float(details["asset_value"]))
    rows: list[list[Cell]] = [[label, _figure(details, key)._replace(size=size)] for key, label in labels.items()]
    return Table([heading, "amount"], rows).without_rows_of_zeros()


def _requirements(name: str, details: xr.Dataset) -> Table:
    size = abs(float(details["asset_value"]))
    rows: list[list[Cell]] = [
        [key.upper(), measured(details, key)._replace(size=size), measured(details, f"{key}_ratio").in_percent()]
        for key in ("scr", "mcr")
    ]
    return Table([f"capital of {name}", "required", "covered by own funds"], rows)


def _without_position(name: str, details: xr.Dataset) -> Iterator[Table | Sentence]:
    """Release 0.1.0 stored a basic SCR with no MCR."""
    has_assets = "asset_value" in details
    if has_assets:
        yield _amounts(details, f"balance sheet of {name}", BALANCE_SHEET)
    labels = {"basic_scr": "basic SCR"} if has_assets else {"life": "life module", "health": "health module"}
    rows: list[list[Cell]] = [[label, _figure(details, key)] for key, label in labels.items()]
    yield Table([f"capital of {name}", "required"], rows).without_rows_of_zeros()
    if not has_assets:
        text = "The risk margin on that capital alone is {}. A basic SCR needs [assets]."
        yield Sentence(text, [measured(details, "margin")])


def _shortfalls(name: str, details: xr.Dataset) -> Iterator[str]:
    for key in ("scr", "mcr"):
        if f"{key}_ratio" in details and (ratio := float(details[f"{key}_ratio"])) < 1:
            yield f"Own funds do not cover the {key.upper()} of {name}: the ratio is {ratio:.1%}."


def _modules(details: xr.Dataset) -> Iterator[Table | Bars]:
    has_net = "net_scr_by_module" in details and not details["net_scr_by_module"].equals(details["scr_by_module"])
    columns = {"gross" if has_net else "charge": line(details, "scr_by_module")}
    columns |= {"net of discretionary benefits": line(details, "net_scr_by_module")} if has_net else {}
    charged = np.flatnonzero(np.any([each.values for each in columns.values()], axis=0))
    labels = [in_words(details["module"].values[k]) for k in charged]
    columns = {title: Line(x.values[charged], np.asarray(x.standard_errors)[charged]) for title, x in columns.items()}
    if labels:
        yield Bars(labels, {title.capitalize(): each for title, each in columns.items()})
        yield Table(["module", *columns], labelled_rows(labels, *columns.values()))


def _run_off(details: xr.Dataset) -> Chart:
    titles = {"margin_scr": "SCR behind the margin, in money of its year", "life_scr": "Life SCR, in money of its year"}
    years = details["year"].values
    return Chart([Panel(titles[x], "year", years, [line(details, x)], is_money=True) for x in titles if x in details])


def describe(name: str, details: xr.Dataset) -> Description:
    has_position = "scr" in details
    in_report: list[Table | Sentence | Chart | Bars] = [*_modules(details)]
    if has_position:
        headline = [_amounts(details, f"balance sheet of {name}", BALANCE_SHEET), _requirements(name, details)]
        others = table_of_scalars(details, "discretionary_benefits", "default_allowance", "capital_at_risk")
        in_report += [_amounts(details, "from the basic SCR to the MCR", TO_THE_SCR), others.without_rows_of_zeros()]
    in_report.append(_run_off(details))
    if "segment" in details.dims:
        by_segment = table_along(details, "segment", "segment", "scr_by_segment", "margin_by_segment")
        in_report.append(
            by_segment._replace(header=["segment", "basic SCR" if has_position else "capital", "risk margin"])
        )
    in_report.append(Sentence(LEFT_OUT if has_position else WITH_NO_SCR))
    shown = headline if has_position else list(_without_position(name, details))
    return Description("Standard formula", in_report, shown, list(_shortfalls(name, details)))
