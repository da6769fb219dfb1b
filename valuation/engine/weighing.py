"""The market's side of a stream: the prices that a valuation's weights give to 1, and the value of what is due."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.chances.weights import Weights, weight_sets
from valuation.engine.sums import BookSums, Means, PolicySums
from valuation.kernels.cash_flows import DEFLATED, FOR_ERROR, FOR_VALUE, UNDISCOUNTED, Due
from valuation.kernels.kinds import IN_VALUE
from valuation.kernels.padding import pad, padded, zeros
from valuation.kernels.pairs import Prices
from valuation.levels.levels import Levels
from valuation.portfolio.book import stretches


def _filled(values: Floats, axis: int, size: int) -> Floats:
    if values.shape[axis] == size:
        return values
    padding = [(0, 0)] * values.ndim
    padding[axis] = 0, size - values.shape[axis]
    return np.pad(values, padding)


class _Period(NamedTuple):
    """Times at which a payment is worth discount[time, financial] × level[financial, actuarial]."""

    times: slice
    discount: Floats
    level: Floats | None


def _periods(discount: Floats, levels: Levels) -> Iterator[_Period]:
    if levels.values.shape[2] == 1:
        yield _Period(slice(None), discount * levels.by_time[..., 0], None)
        return
    for times in stretches(levels.periods):
        yield _Period(times, discount[times], levels.values[levels.periods[times.start]])


class Weighing:
    """Several figures' weights in a block of markets. `controls` are the variable control_weight."""

    def __init__(self, weights: Sequence[Weights], columns: int, groups: int, controls: Floats | None) -> None:
        sets = weight_sets(weights, always_paired=True)
        self.for_values, self.for_errors = sets[::2], sets[1::2]
        self.columns, self.groups, self.controls = columns, groups, controls
        # The mean's error takes each actuarial scenario in one group only, which is a 32nd of the work.
        is_stranger = np.arange(columns) % groups != np.arange(GROUPS)[:, None] % groups
        self._keeps_to_group = [
            groups > 1 and len(rows) == GROUPS and not rows[is_stranger].any() for rows in self.for_errors
        ]

    def with_weights(self, weights: Sequence[Weights]) -> "Weighing":
        """Other weights for the same figures, so that the prices of both add up."""
        found = copy(self)
        sets = weight_sets(weights, always_paired=True)
        found.for_values, found.for_errors = sets[::2], sets[1::2]
        return found

    @property
    def size(self) -> int:
        """Of the columns of values, as `add_pairs` has them."""
        return len(self.for_values) * (1 + GROUPS)

    @property
    def floats_per_time(self) -> int:
        """In its `Prices`."""
        return self.columns * sum(2 if is_sparse else 1 + GROUPS for is_sparse in self._keeps_to_group)

    def _factors(self, period: _Period, rows: Floats, use: int) -> tuple[Floats, Floats]:
        """[time, market] and [market, actuarial], with whole rounds of markets, or else with one for each group."""
        markets = period.discount.shape[1]
        discount = period.discount if self.controls is None else period.discount * self.controls[use]
        discount = _filled(discount, 1, -(-markets // GROUPS) * GROUPS)
        if period.level is None and len(rows) in (1, GROUPS):
            return sum_by_group(discount), np.broadcast_to(rows, (GROUPS, self.columns))
        weights = rows[np.arange(markets) % len(rows)]
        return discount, _filled(weights if period.level is None else weights * period.level, 0, discount.shape[1])

    def prices(self, discount: Floats, levels: Levels) -> Prices:
        """`discount` is [time, financial]."""
        shape = (len(discount), padded(self.columns))
        real = slice(self.columns)
        own_sets = sum(self._keeps_to_group)
        found = Prices(
            totals=zeros(len(self.for_values), *shape),
            own_group=zeros(own_sets, *shape),
            any_group=zeros(len(self.for_errors) - own_sets, len(discount), self.columns, GROUPS),
        )
        values, errors = ([sets[figure] for figure in self._order] for sets in (self.for_values, self.for_errors))
        for period in _periods(discount, levels):
            for out, rows in zip(found.totals, values, strict=True):
                out[period.times, real] = np.matmul(*self._factors(period, rows, FOR_VALUE))
            for out, rows in zip(found.own_group, errors, strict=False):
                out[period.times, real] = np.matmul(*self._factors(period, rows, FOR_ERROR))
            for out, rows in zip(found.any_group, errors[own_sets:], strict=True):
                by_time, weights = self._factors(period, rows, FOR_ERROR)
                by_time = by_time.reshape(len(by_time), -1, GROUPS).transpose(2, 0, 1).copy()
                by_group = by_time @ weights.reshape(-1, GROUPS, self.columns).swapaxes(0, 1)
                out[period.times] = by_group.transpose(1, 2, 0)
        return found

    @property
    def _order(self) -> Array:
        """The figures, as `Prices` has their sets."""
        return np.argsort(np.logical_not(self._keeps_to_group), kind="stable")

    def policy_sums(self, values: Floats) -> PolicySums | None:
        """From the `values` of `add_pairs`."""
        if not (figures := len(self.for_values)):
            return None
        places = np.argsort(self._order)
        by_group = values[:, :-figures].reshape(len(values), figures, GROUPS)
        return PolicySums(values[:, -figures:][:, places], sum_by_group(by_group[:, places], self.groups))

    def mean_levels(self, levels: Levels, markets: int) -> Floats:
        """[for the value or its error, time, column], summed over markets, with the weights of a mean over mortality.

        Column c is in group c mod the groups. It stands for that actuarial scenario, if there is more than one.
        """
        groups = np.arange(max(self.columns, self.groups)) % self.groups
        controls = np.ones((2, markets)) if self.controls is None else self.controls
        in_group = np.arange(markets)[:, None] % self.groups == groups
        for_value = np.broadcast_to(controls[FOR_VALUE, :, None] / len(groups), in_group.shape)
        for_error = controls[FOR_ERROR, :, None] * in_group / np.bincount(groups)[groups]
        values = np.broadcast_to(levels.values, (len(levels.values), markets, levels.values.shape[2]))
        if values.shape[2] == 1:
            by_period = [values[..., 0] @ weights for weights in (for_value, for_error)]
        else:
            by_period = [np.einsum("pfa,fa->pa", values, weights) for weights in (for_value, for_error)]
        return pad(np.array(by_period)[:, levels.periods])

    def present_value(self, due: Due, deflator: Floats, levels: Levels) -> Floats:
        """[financial, actuarial]"""
        present_value = np.zeros((deflator.shape[1], self.columns))
        if (in_value := due.of(IN_VALUE)) is not None:
            for times, discount, level in _periods(deflator, levels):
                value = discount.T @ in_value[times]
                present_value += value if level is None else value * level
        return present_value

    def book_sums(self, due: Due, deflator: Floats, levels: Levels, kinds: int) -> BookSums:
        """For the weighing of the mean alone."""
        cash = np.zeros((2, 2, kinds, len(deflator), GROUPS))
        for side, discount in ((UNDISCOUNTED, np.ones_like(deflator)), (DEFLATED, deflator)):
            totals, own_group, any_group, _ = self.prices(discount, levels)
            for kind, expected in due.by_kind.items():
                paid = _filled(expected, 1, totals.shape[2])
                cash[FOR_VALUE, side, kind, :, 0] = np.sum(paid * totals[0], axis=1)  # which needs no groups
                if len(own_group):
                    cash[FOR_ERROR, side, kind] = sum_by_group(paid * own_group[0])
                else:
                    cash[FOR_ERROR, side, kind] = np.einsum("ta,tag->tg", expected, any_group[0])
        return BookSums(self.present_value(due, deflator, levels), sum_by_group(cash, self.groups))

    def by_time(self, due: Due, deflator: Floats, levels: Levels) -> Means:
        """For levels that do not depend on mortality."""
        in_value = due.of(IN_VALUE)
        if in_value is None:
            in_value = np.zeros((len(deflator), self.columns))
        weights = None if self.controls is None else self.controls[FOR_VALUE]
        return Means.by_time(deflator * levels.by_time[..., 0], in_value, weights)
