"""How many scenarios a run needs, to bring its standard errors within `grid.tolerance`."""

from collections.abc import Iterator, Mapping

from cluster.inputs.run_file import Grid
from scenarios.base.faults import printable
from scenarios.sampling.groups import GROUPS
from valuation.estimates.combining import Figure
from valuation.model import Model

MARGIN = 1.2  # on the variance, so that one more round is usually the last
MOST_GROWTH = 64  # beyond it, the first round saves next to nothing, and its small tasks would be too many
SIDES = ("financial", "actuarial")
REMEDIES = {
    "financial": "grid.max_financial",
    "actuarial": "grid.max_actuarial",
    "other": "its own paths, or grid.inner",
}


def unmet(grid: Grid, values: Mapping[str, Figure]) -> dict[str, Figure]:
    return {name: each for name, each in values.items() if each.standard_error > grid.allowed_error(each.value)}


def _side_to_double(figure: Figure, grid: Grid, sizes: Mapping[str, int]) -> str | None:
    """The one that removes the most variance. None if these sizes will do, or if neither would help."""
    target = grid.allowed_error(figure.value) ** 2 / MARGIN
    caps = dict(zip(SIDES, grid.caps, strict=True))
    variances = {side: getattr(figure.variances, side) * getattr(grid, side) / sizes[side] for side in SIDES}
    total = sum(variances.values())
    if total + figure.variances.other <= target:
        return None
    # A part that is small already would cost much, and hide nothing of the rest.
    useful = [side for side in SIDES if sizes[side] < caps[side] and variances[side] > max(target / 4, total / 20)]
    return max(useful, key=variances.__getitem__, default=None)


def next_grid(grid: Grid, values: Mapping[str, Figure], most_pairs: int) -> Grid | None:
    """None if the tolerance is met, or more scenarios are not allowed or would not help.

    Variances fall as 1 / scenarios, or faster with Sobol points.
    """
    first = {"financial": grid.financial, "actuarial": grid.actuarial}
    sizes = dict(first)
    caps = dict(zip(SIDES, grid.caps, strict=True))
    for figure in unmet(grid, values).values():
        while 2 * sizes["financial"] * sizes["actuarial"] <= most_pairs:
            side = _side_to_double(figure, grid, sizes)
            if side is None:
                break
            sizes[side] = min(2 * sizes[side], caps[side])
    return None if sizes == first else grid.resized(**sizes)


def rounds_after(earlier: tuple[int, ...], before: Model | None, model: Model, grid: Grid) -> tuple[int, ...]:
    """The financial scenarios of each round whose sums this one adds to, and then its own. Empty if none could add."""
    weighs_all_at_once = model.has_controls or model.bundles
    if not grid.tolerance or weighs_all_at_once or model.financial % GROUPS:
        return ()
    if not (earlier and before) or (before.actuarial, before.is_quasi) != (model.actuarial, model.is_quasi):
        return (model.financial,)
    is_worth_adding = earlier[-1] < model.financial <= MOST_GROWTH * earlier[0]
    return (*earlier, model.financial) if is_worth_adding else (model.financial,)


def shortfalls(grid: Grid, values: Mapping[str, Figure]) -> Iterator[str]:
    for name, figure in unmet(grid, values).items():
        variances = figure.variances._asdict()
        largest = max(variances, key=variances.__getitem__)
        yield (
            f"valuation {printable(name)}: its standard error of {figure.standard_error:,.6g} misses grid.tolerance, "
            f"with {grid.financial:,} x {grid.actuarial:,} scenarios. Raise {REMEDIES[largest]}."
        )
