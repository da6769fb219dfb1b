"""What a block of policies and scenarios gives. The sums of different blocks add up."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.kernels.cash_flows import UNDISCOUNTED, Due
from valuation.kernels.kinds import CHARGES_BY_SEGMENT
from valuation.kernels.padding import pad


def plus(one: Any, other: Any) -> Any:
    """Either may be None."""
    if one is None or other is None:
        return other if one is None else one
    return one + other


@dataclass(frozen=True, eq=False)
class Means:
    """Of some matrices of present values: all that a best estimate and its error need of them."""

    by_financial: Floats  # [matrix, financial]
    by_actuarial: Floats  # [matrix, actuarial], with the weights of any control variates

    @classmethod
    def by_time(cls, discount: Floats, due: Floats, weights: Floats | None) -> "Means":
        """Of discount[time, financial] × due[time, actuarial], with a matrix for each time."""
        mean_discount = np.average(discount, axis=1, weights=weights, keepdims=True)
        return cls(discount * due.mean(axis=1, keepdims=True), mean_discount * due)

    def __add__(self, other: "Means") -> "Means":
        return Means(self.by_financial + other.by_financial, self.by_actuarial + other.by_actuarial)

    def combined(self, factors: Floats) -> "Means":
        """`factors` is [new matrix, matrix]."""
        return Means(factors @ self.by_financial, factors @ self.by_actuarial)

    def stand_in(self, matrix: int) -> Floats:
        """A matrix with these means."""
        by_actuarial = self.by_actuarial[matrix]
        return self.by_financial[matrix, :, None] + by_actuarial - by_actuarial.mean()


@dataclass(frozen=True, eq=False)
class BookSums:
    """Over a block's policies."""

    present_value: Floats  # [financial, actuarial]
    cash: Floats | None = None  # [value or error, undiscounted or deflated, kind, time, group]
    rescaled: Floats | None = None  # [factor on mortality, financial, actuarial]
    rediscounted: Means | None = None  # of the certain payments, under each change of rates
    # Sums over markets by group, which known values add to the means of those three.
    correction: Floats | None = None  # [group]
    rescaled_corrections: Floats | None = None  # [factor on mortality, group]
    rediscounted_corrections: Floats | None = None  # [change of rates, group]

    def __add__(self, other: "BookSums") -> "BookSums":
        return BookSums(*(plus(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)))

    def among(self, rows: range, size: int) -> "BookSums":
        """As the sums of a block of so many scenarios, of which these are some."""
        present_value = np.pad(self.present_value, [(rows.start, size - rows.stop), (0, 0)])
        return BookSums(present_value, self.cash)

    def as_correction(self, sign: float = 1.0) -> "BookSums":
        """Its means and its deflated cash flows, to be added to another's."""

        def by_group(by_financial: Floats) -> Floats:
            return sign * sum_by_group(pad(by_financial), GROUPS)

        assert self.cash is not None
        cash = sign * self.cash
        cash[:, UNDISCOUNTED] = 0.0
        return BookSums(
            present_value=np.zeros(()),
            cash=cash,
            correction=by_group(self.present_value.mean(axis=-1)),
            rescaled_corrections=None if self.rescaled is None else by_group(self.rescaled.mean(axis=-1)),
            rediscounted_corrections=by_group(self.rediscounted.by_financial) if self.rediscounted else None,
        )


@dataclass(frozen=True, eq=False)
class BookTotals:
    """What is left of `BookSums` once the matrix is stored. Blocks of scenarios add up."""

    cash: Floats
    correction: Floats | None

    def __add__(self, other: "BookTotals") -> "BookTotals":
        return BookTotals(self.cash + other.cash, plus(self.correction, other.correction))


@dataclass(frozen=True, eq=False)
class PolicySums:
    """Over a block's scenarios."""

    totals: Floats  # [policy, figure]
    by_group: Floats  # [policy, figure, group], for the errors

    @classmethod
    def of_sets(cls, values: Floats, figures: int) -> "PolicySums | None":
        """From values [policy, set, group], with the sets as `weight_sets` gives them."""
        if not figures:
            return None
        sets_each = values.shape[1] // figures
        return cls(values[:, ::sets_each].sum(axis=2), values[:, sets_each - 1 :: sets_each].copy())

    def __add__(self, other: "PolicySums") -> "PolicySums":
        return PolicySums(self.totals + other.totals, self.by_group + other.by_group)

    def among(self, is_chosen: Array) -> "PolicySums":
        """As the sums of a larger block, in which these policies are the chosen ones."""
        if is_chosen.all():
            return self
        totals = np.zeros((len(is_chosen), *self.totals.shape[1:]))
        by_group = np.zeros((len(is_chosen), *self.by_group.shape[1:]))
        totals[is_chosen], by_group[is_chosen] = self.totals, self.by_group
        return PolicySums(totals, by_group)


@dataclass(frozen=True, eq=False)
class BlockSums:
    """None for a part that was not asked for, or that has no policies."""

    book: BookSums | None = None
    policies: PolicySums | None = None
    segments: Due | None = None  # see `SegmentFlows`

    def __add__(self, other: "BlockSums") -> "BlockSums":
        book = plus(self.book, other.book)
        policies = plus(self.policies, other.policies)
        return BlockSums(book, policies, plus(self.segments, other.segments))

    def among(self, is_chosen: Array) -> "BlockSums":
        """As the sums of a larger block, in which these policies are the chosen ones."""
        return replace(self, policies=self.policies.among(is_chosen)) if self.policies else self

    def as_correction(self, corrected_figures: Array, sign: float = 1.0) -> "BlockSums":
        """The policies' last figure must be the mean. It goes to each of the figures that take a correction."""
        book = self.book.as_correction(sign) if self.book else None
        by_segment = self.segments.by_kind if self.segments else {}
        deflated = {place: sign * sums for place, sums in by_segment.items() if place in CHARGES_BY_SEGMENT}
        segments = Due(deflated) if deflated else None
        if not self.policies:
            return BlockSums(book, segments=segments)
        factors = sign * corrected_figures
        totals, by_group = self.policies.totals[:, -1:], self.policies.by_group[:, -1:]
        return BlockSums(book, PolicySums(totals * factors, by_group * factors[:, None]), segments)
