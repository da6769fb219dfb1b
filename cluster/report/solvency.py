"""The tables of a Solvency II position: its ratios under each stress, and the reporting templates."""

from collections.abc import Iterator, Mapping

import pandas as pd
import xarray as xr

from valuation.accounts.solvency.template_layout import TEMPLATES
from valuation.methods.description import Cell, Table, measured

RATIOS = {
    "stress_scr_ratio": "SCR ratio",
    "stress_scr_ratio_change": "change",
    "stress_mcr_ratio": "MCR ratio",
    "stress_mcr_ratio_change": "change",
}


def stressed_ratios(figures: xr.Dataset) -> Iterator[Table]:
    """For each valuation. One that is no Solvency II position has no figures."""
    for column, valuation in enumerate(figures["valuation"].values.tolist()):
        rows: list[list[Cell]] = [
            [stress, *(measured(figures, name, row, column).in_percent() for name in RATIOS)]
            for row, stress in enumerate(figures["stress"].values.tolist())
        ]
        yield Table([f"ratios of {valuation}", *RATIOS.values()], rows)


def _cells(valuation: str, details: xr.Dataset) -> pd.DataFrame:
    codes = [label.split() for label in details["template_cell"].values.tolist()]
    amounts = {"amount": details["template_amount"].values, "error": details["template_amount_error"].values}
    return pd.DataFrame(codes, columns=["template", "row", "column"]).assign(valuation=valuation, **amounts)


def filled_templates(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each after its code and title. Three columns label the rows, and the errors follow all the amounts."""
    filled = [_cells(name, details) for name, details in groups.items() if "template_cell" in details.dims]
    for code, cells in pd.concat(filled).groupby("template") if filled else ():
        title, rows, columns = TEMPLATES[str(code)]
        grid = cells.pivot(index=["valuation", "row"], columns="column", values=["amount", "error"])
        amounts = grid["amount"].rename(columns=lambda column, titles=columns: f"{column} {titles[column]}")
        frame = amounts.join(grid["error"].add_suffix(" error")).reset_index()
        frame.insert(2, "item", frame["row"].map(rows))
        yield str(code), title, frame
