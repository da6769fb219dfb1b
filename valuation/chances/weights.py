"""The weights on pairs of scenarios by which a valuation is shared among policies."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS
from valuation.kernels.padding import pad, padded, zeros


class Weights(NamedTuple):
    """[financial, actuarial]. Their product with present values, averaged over the markets, is a figure.

    There is one row for all markets, a row for each group, or a row for each market.
    """

    for_value: Floats
    for_error: Floats | None = None  # with these, each group gives an independent estimate; None if the first do
    takes_correction: bool = False  # the figure moves one for one with the mean, and so is corrected as that is

    def in_rows(self, rows: range, markets: int) -> "Weights":
        """For some of a block's markets, from the start of a round of groups."""

        def of_rows(weights: Floats) -> Floats:
            return weights[rows.start : rows.stop] if len(weights) == markets > GROUPS else weights

        return self._of_each(of_rows)

    def in_columns(self, columns: slice) -> "Weights":
        return self._of_each(lambda weights: weights[:, columns])

    def times(self, factor: float) -> "Weights":
        return self._of_each(lambda weights: factor * weights)

    def _of_each(self, change: Callable[[Floats], Floats]) -> "Weights":
        for_error = None if self.for_error is None else change(self.for_error)
        return self._replace(for_value=change(self.for_value), for_error=for_error)


def mean_weights(actuarial: int, groups: int) -> Weights:
    """Those of the expectation. For its error, each group of markets meets only its own actuarial scenarios."""
    uniform = np.full((1, actuarial), 1 / actuarial)
    if groups == 1:
        return Weights(uniform, takes_correction=True)
    is_member = np.arange(actuarial) % groups == (np.arange(GROUPS) % groups)[:, None]
    return Weights(uniform, is_member / is_member.sum(axis=1, keepdims=True), takes_correction=True)


def weight_sets(weights: Sequence[Weights], *, always_paired: bool = False) -> list[Floats]:
    """Each figure's weights and then its error's. If no error has weights of its own, only the first."""
    if not always_paired and all(each.for_error is None for each in weights):
        return [each.for_value for each in weights]
    sets = []
    for each in weights:
        sets += [each.for_value, each.for_value if each.for_error is None else each.for_error]
    return sets


def _filled_up(rows: Floats) -> Floats:
    """The last block of scenarios may end within a group or a vector."""
    if len(rows) == 1:
        return rows
    filled = pad(rows.T).T
    return filled if len(rows) > GROUPS else filled[:GROUPS]


class BlockWeights:
    """Several figures' weights in one block of markets, as the sets that a projection applies at once."""

    def __init__(
        self, weights: Sequence[Weights], markets: int, *, by_scenario: bool = False, controls: Floats | None = None
    ) -> None:
        """`by_scenario` is for survival that depends on the market. `controls` are the variable control_weight."""
        has_controls = controls is not None and bool(weights)
        # Control variates weigh a figure and its error differently, so with them no set stands for both.
        self.sets = [_filled_up(rows) for rows in weight_sets(weights, always_paired=has_controls)]
        self.scenarios = padded(markets)
        self.is_paired = len(self.sets) > len(weights)
        self.factors = np.tile(pad(controls), (len(weights), 1)) if controls is not None and weights else None
        positions = range(len(self.sets))
        self.scenario_sets = [k for k in positions if by_scenario or has_controls or len(self.sets[k]) > GROUPS]
        self.group_sets = [k for k in positions if k not in self.scenario_sets]
        self.order: Array = np.argsort(self.scenario_sets + self.group_sets)  # of each set among a kernel's values

    @cached_property
    def in_full(self) -> Floats:
        """[set, actuarial, financial]"""
        found = zeros(len(self.sets), self.sets[0].shape[1], self.scenarios)
        for full, rows in zip(found, self.sets, strict=True):
            full[:] = np.tile(rows.T, self.scenarios // len(rows))
        return found if self.factors is None else found * self.factors[:, None]

    @cached_property
    def totals(self) -> list[Floats]:
        """Each set's sums over the actuarial scenarios, as one column."""
        return [rows.sum(axis=1, keepdims=True) for rows in self.sets]

    @cached_property
    def totals_by_scenario(self) -> Floats:
        """The same as [set, financial]."""
        found = np.array([np.tile(total[:, 0], self.scenarios // len(total)) for total in self.totals])
        return found if self.factors is None else found * self.factors
