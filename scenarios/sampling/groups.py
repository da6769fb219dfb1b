"""Groups of scenarios. Scenario n is in group n mod 32, and the spread between groups gives a figure's error."""

from scenarios.base.settings import Floats

GROUPS = 32
ROUNDING = 1e-11  # a spread between groups that is no larger a share of the figure is no noise


def sum_by_group(values: Floats, groups: int = GROUPS) -> Floats:
    """From scenarios in the last axis, a whole number of times `groups`, to their sums by group."""
    *others, scenarios = values.shape
    if scenarios == groups:
        return values
    return values.reshape(*others, scenarios // groups, groups).sum(axis=-2)
