"""The scenarios that a run starts with, where the run file gives only a tolerance."""

from collections.abc import Mapping

from cluster.inputs.bundles import would_gain_from_bundles
from cluster.inputs.run_file import SOBOL_FROM, Grid
from scenarios.sampling.groups import GROUPS
from valuation.engine.routing import bundled_contracts
from valuation.estimates.formula import Formula
from valuation.model import Model
from valuation.portfolio.summary import BookSummary
from valuation.stresses.stressed import Stressed

QUICK = 5e8  # cells that take about a second, which is not worth a second round to save
BUNDLES = 128  # with which guarantees for ten years have an error of about 0.02%
TIGHT = 0.0002  # a share of the value, below which it starts with twice as many


def first_grid(
    grid: Grid, model: Model, summary: BookSummary, formulas: Mapping[str, Formula], stresses: Mapping[str, Stressed]
) -> Grid:
    """From the model with the usual numbers of scenarios.

    Bundles cost little more for being many, so a book that can have them starts with enough for most tolerances. Any
    other starts with few scenarios, since later rounds add to those.
    """
    every = list(summary.contracts.values())
    cells = sum(every[contract].steps for contract in bundled_contracts(model)) * grid.financial
    if cells <= QUICK:
        return grid
    if would_gain_from_bundles(model, summary, formulas, stresses):
        is_tight = isinstance(grid.tolerance, str) and grid.allowed_error(1.0) < TIGHT
        financial = GROUPS * BUNDLES * (2 if is_tight else 1)
        return grid.model_copy(update={"financial": financial, "scenarios_per_policy": GROUPS})
    has_own_passes = any(each.has_own_passes for formula in formulas.values() for each in formula.value)
    return grid.resized(SOBOL_FROM, grid.actuarial) if model.is_quasi and not has_own_passes else grid
