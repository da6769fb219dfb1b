"""Tables of units and of the charges on accounts. Each is None for a run with none."""

import numpy as np
import xarray as xr

from valuation.methods.description import Line, Table, labelled_rows, line


def units_table(figures: xr.Dataset) -> Table | None:
    """By contract, for the first valuation that is split so far."""
    if "contract_unit_value" not in figures:
        return None
    with_units = figures.isel(contract_name=figures["contract_unit_value"].values != 0)
    for position, valuation in enumerate(figures["valuation"].values.tolist()):
        rest = line(with_units.isel(valuation=position), "contract_non_unit_value")
        if len(rest.values) and np.isfinite(rest.values).all():
            units = Line(with_units["contract_unit_value"].values)
            rows = labelled_rows(with_units["contract_name"].values.tolist(), units, rest)
            return Table(["contract", "units", f"rest of the best estimate, in {valuation}"], rows)
    return None


def items_table(figures: xr.Dataset) -> Table | None:
    if "item_value" not in figures or not (is_paid := figures["item_value"].values != 0).any():
        return None
    paid = figures.isel(item=is_paid)
    labels = [name.replace("_", " ") for name in paid["item"].values.tolist()]
    return Table(["item", "value today"], labelled_rows(labels, line(paid, "item_value")))
