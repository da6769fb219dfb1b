"""From sums over groups of scenarios to figures with errors: by policy, contract and cohort, and cash flows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.base.variables import FIGURES, dataset
from valuation.methods.combining import group_noise
from valuation.methods.method import Reading, Recipe, Terms
from valuation.model import Model, World
from valuation.projection import arrays
from valuation.projection.registers import WIDTH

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


@dataclass(frozen=True)
class Shares:
    """What some parts of the book contribute to each reading. Parts add up, deviations included."""

    keys: Array
    values: Floats  # [part, reading]
    deviations: Floats  # [part, reading, group]

    def by(self, keys: Array) -> "Shares":
        order = np.argsort(keys, kind="stable")
        distinct, starts = np.unique(keys[order], return_index=True)
        return Shares(distinct, *(np.add.reduceat(part[order], starts) for part in (self.values, self.deviations)))

    @staticmethod
    def merged(*parts: "Shares | None") -> "Shares | None":
        if not (given := [part for part in parts if part]):
            return None
        whole = Shares(
            *(np.concatenate([getattr(part, name) for part in given]) for name in ("keys", "values", "deviations"))
        )
        return whole.by(whole.keys)

    def combined(self, terms: Terms, readings: Sequence[Reading]) -> tuple[Floats, Floats]:
        """A combination of readings by part, and its noise by part and group."""
        value, noise = np.zeros(len(self.keys)), np.zeros((len(self.keys), WIDTH))
        for reading, factor in terms.items():
            value += factor * self.values[:, readings.index(reading)]
            noise += factor * self.deviations[:, readings.index(reading)]
        return value, noise

    def figures(self, recipes: Sequence[Recipe], readings: Sequence[Reading]) -> dict[str, Floats]:
        """Each figure and its standard error, as [valuation, part]."""
        found = {name: np.zeros((len(recipes), len(self.keys))) for pair in FIGURES.items() for name in pair}
        for row, recipe in enumerate(recipes):
            for name, terms in recipe.figures.items():
                found[name][row], noise = self.combined(terms, readings)
                found[FIGURES[name]][row] = np.sqrt(np.einsum("pg,pg->p", noise, noise))
        return found


def expected_cash_flows(sums: Floats, model: Model, world: World) -> xr.Dataset:
    """From a world's `Sums.cash`: the flows and, if some contract is itemised, the items."""
    found = {}
    tables = [("flow", "cash_flow", FLOWS), ("item", "item_flow", ITEMS)]
    for label, by_time, table in tables[: 1 + any(each.is_itemised for each in model.products.contracts.values())]:
        chosen = np.stack(
            [sum(sign * sums[:, :, kind] for kind, sign in kinds.items()) for kinds in table.values()], axis=2
        )
        found[label] = np.array(list(table), object)
        for name, (point, groups) in ((by_time, chosen[:, 0]), (f"{label}_value", chosen[:, 1].sum(axis=2))):
            found[name] = point.sum(axis=-1) / model.rows(world)
            found[f"{name}_error"] = np.linalg.norm(group_noise(groups, model.rows(world)), axis=-1)
    return dataset(**found)
