"""From sums over groups of scenarios to figures with errors: by policy, contract and cohort, and cash flows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scenarios.settings import Array, Floats
from scenarios.variables import FIGURES, dataset
from valuation.methods.method import Reading, Recipe
from valuation.model import Model, World
from valuation.projection import arrays
from valuation.projection.registers import WIDTH

FLOWS = {
    "premium": [arrays.PREMIUM],
    "expense": [arrays.EXPENSE],
    "annuity": [arrays.ADVANCE, arrays.ARREARS],
    "death": [arrays.DEATH],
    "withdrawal": [arrays.WITHDRAWAL],
    "surrender": [arrays.SURRENDER],
    "maturity": [arrays.MATURITY],
}


def deviations(sums: Floats, model: Model, world: World) -> Floats:
    """From sums by group (the last axis) to numbers whose squares add up to the variance of the mean."""
    rows, groups = model.rows(world), sums.shape[-1]
    found = np.zeros((*sums.shape[:-1], WIDTH))
    if groups > 1:
        shares = np.bincount(np.arange(rows) % groups) / rows
        found[..., :groups] = (sums - shares * sums.sum(axis=-1, keepdims=True)) / rows / np.sqrt(1 - shares @ shares)
    return found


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
    def merged(*parts: "Shares") -> "Shares":
        whole = Shares(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "values", "deviations"))
        )
        return whole.by(whole.keys)

    def figures(self, recipes: Sequence[Recipe], readings: Sequence[Reading]) -> dict[str, Floats]:
        """Each figure and its standard error, as [valuation, part]."""
        found = {name: np.zeros((len(recipes), len(self.keys))) for pair in FIGURES.items() for name in pair}
        for row, recipe in enumerate(recipes):
            for name, terms in recipe.figures.items():
                spread = np.zeros((len(self.keys), WIDTH))
                for reading, factor in terms.items():
                    found[name][row] += factor * self.values[:, readings.index(reading)]
                    spread += factor * self.deviations[:, readings.index(reading)]
                found[FIGURES[name]][row] = np.sqrt(np.einsum("pg,pg->p", spread, spread))
        return found


def expected_cash_flows(sums: Floats, model: Model) -> xr.Dataset:
    """From `Sums.cash` of the pricing world."""
    by_flow = np.stack([sums[:, kinds].sum(axis=1) for kinds in FLOWS.values()], axis=1)
    errors = np.linalg.norm(deviations(by_flow[1], model, World()), axis=-1)
    return dataset(
        flow=np.array(list(FLOWS), object), cash_flow=by_flow[0].sum(axis=-1) / model.financial, cash_flow_error=errors
    )
