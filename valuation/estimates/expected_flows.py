"""The book's expected cash flows and their errors, from sums by group of scenarios."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from valuation.cube.world import World
from valuation.estimates.combining import group_noise
from valuation.model import Model
from valuation.projection import arrays

# What a result reports, as the kernels' kinds of payment with their signs.
FLOWS = {
    "premium": {arrays.PREMIUM: 1},
    "expense": {arrays.EXPENSE: 1},
    "annuity": {arrays.ADVANCE: 1, arrays.ARREARS: 1},
    "death": {arrays.DEATH: 1},
    "withdrawal": {arrays.WITHDRAWAL: 1},
    "surrender": {arrays.SURRENDER: 1},
    "maturity": {arrays.MATURITY: 1},
}
ITEMS = {
    "fee": {arrays.FEE: -1},
    "rider_fee": {arrays.RIDER_FEE: -1},
    "death_guarantee": {arrays.DEATH_COST: 1},
    "living_guarantee": {arrays.LIVING_COST: 1},
    "net_guarantee": {arrays.DEATH_COST: 1, arrays.LIVING_COST: 1, arrays.RIDER_FEE: -1},
}


def _means(label: str, by_time: str, table: Mapping[str, Mapping[int, int]], cash: Floats, rows: int) -> xr.Dataset:
    reported = [sum(sign * cash[:, :, kind] for kind, sign in kinds.items()) for kinds in table.values()]
    undiscounted, deflated = np.stack(reported, axis=2).swapaxes(0, 1)
    found = {label: np.array(list(table), object)}
    for name, (for_value, for_error) in ((by_time, undiscounted), (f"{label}_value", deflated.sum(axis=2))):
        found[name] = for_value.sum(axis=-1) / rows
        found[f"{name}_error"] = np.linalg.norm(group_noise(for_error, rows), axis=-1)
    return dataset(**found)


def expected_cash_flows(cash: Floats, model: Model, world: World) -> xr.Dataset:
    """From a world's `BookSums.cash`: the flows and, if some contract is itemised, the items."""
    found = _means("flow", "cash_flow", FLOWS, cash, world.rows(model))
    if any(contract.is_itemised for contract in model.products.contracts.values()):
        found.update(_means("item", "item_flow", ITEMS, cash, world.rows(model)))
    return found
