"""How many scenarios a run needs, to bring its standard errors within `grid.tolerance`."""

import math
from collections.abc import Iterable, Mapping

from cluster.run_file import Grid
from scenarios.base.faults import printable
from valuation.methods.combining import Combination
from valuation.methods.method import Method

MARGIN = 1.2  # on the variance, so that one more round is usually the last


def unmet(grid: Grid, values: Mapping[str, Combination]) -> dict[str, Combination]:
    return {name: each for name, each in values.items() if each.standard_error > grid.allowed_error(each.value)}


def next_grid(grid: Grid, values: Mapping[str, Combination], methods: Iterable[Method]) -> Grid | None:
    """None if the tolerance is met, or more scenarios are not allowed or would not help.

    Variances fall as 1 / scenarios, or faster with Sobol points. Each doubling goes where it removes the most.
    """
    caps, sizes = grid.caps, [grid.financial, grid.actuarial]
    most_pairs = min(method.most_pairs for method in methods)
    for each in unmet(grid, values).values():
        target = grid.allowed_error(each.value) ** 2 / MARGIN
        while math.prod(sizes) * 2 <= most_pairs:
            parts = [
                part * was / now
                for part, was, now in zip(each.variances, (grid.financial, grid.actuarial), sizes, strict=False)
            ]
            # A part that is small already would cost much, and hide nothing of the rest.
            useful = [k for k in (0, 1) if sizes[k] < caps[k] and parts[k] > max(target / 4, sum(parts) / 20)]
            if sum(parts) + each.variances[2] <= target or not useful:
                break
            chosen = max(useful, key=parts.__getitem__)
            sizes[chosen] = min(2 * sizes[chosen], caps[chosen])
    if sizes == [grid.financial, grid.actuarial]:
        return None
    return grid.resized(*sizes)


def shortfalls(grid: Grid, values: Mapping[str, Combination]) -> list[str]:
    return [
        f"valuation {printable(name)}: its standard error of {each.standard_error:,.6g} misses grid.tolerance, with "
        f"{grid.financial:,} x {grid.actuarial:,} scenarios. Raise "
        + ("grid.max_financial.", "grid.max_actuarial.", "its own paths, or grid.inner.")[
            each.variances.index(max(each.variances))
        ]
        for name, each in unmet(grid, values).items()
    ]
