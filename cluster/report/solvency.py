"""The tables of a Solvency II position: its ratios under each stress, and the reporting templates."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from valuation.accounts.solvency.description import TO_A_TENTH
from valuation.accounts.solvency.template_layout import TEMPLATES
from valuation.methods.description import Measured, Table, measured

RATIOS = {
    "stress_scr_ratio": "SCR ratio, %",
    "stress_scr_ratio_change": "change",
    "stress_mcr_ratio": "MCR ratio, %",
    "stress_mcr_ratio_change": "change",
}


def stressed_ratios(figures: xr.Dataset) -> Table:
    stresses, valuations = (enumerate(figures[name].values.tolist()) for name in ("stress", "valuation"))
    rows = []
    for (row, stress), (column, valuation) in product(stresses, valuations):
        ratios = [measured(figures, name, row, column) for name in RATIOS]
        if np.isfinite([ratio.value for ratio in ratios]).any():
            in_percent = (Measured(100 * each.value, 100 * each.standard_error, TO_A_TENTH) for each in ratios)
            rows.append([stress, valuation, *in_percent])
    return Table(["stress", "valuation", *RATIOS.values()], rows, words=2)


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
