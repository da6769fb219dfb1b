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
POLICIES_IN_BUNDLE = 1000
FEWEST_BUNDLES, MOST_BUNDLES = 32, 256


def _power_of_two(at_most: float) -> int:
    return 2 ** (max(int(at_most), 1).bit_length() - 1)


def first_grid(
    grid: Grid, model: Model, summary: BookSummary, formulas: Mapping[str, Formula], stresses: Mapping[str, Stressed]
) -> Grid:
    """From the model with the usual numbers of scenarios.

    Bundles cost little more for being many, so a book that can have them starts with enough for most tolerances. Any
    other starts with few scenarios, since later rounds add to those.
    """
    every = list(summary.contracts.values())
    by_scenario = [every[contract] for contract in bundled_contracts(model)]
    cells = sum(totals.steps for totals in by_scenario) * grid.financial
    if cells <= QUICK:
        return grid
    if would_gain_from_bundles(model, summary, formulas, stresses):
        bundles = _power_of_two(sum(totals.policies for totals in by_scenario) / POLICIES_IN_BUNDLE)
        financial = GROUPS * min(max(bundles, FEWEST_BUNDLES), MOST_BUNDLES)
        return grid.model_copy(update={"financial": financial, "scenarios_per_policy": GROUPS})
    needs_only_means = not any(each.has_own_passes for formula in formulas.values() for each in formula.value)
    return grid.resized(SOBOL_FROM, grid.actuarial) if needs_only_means and model.is_quasi else grid
