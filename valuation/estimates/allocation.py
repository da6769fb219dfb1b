"""Each policy's share of every valuation, and the sums of those shares by any label, such as contract or cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from scenarios.base.settings import Array, Floats
from scenarios.base.variables import FIGURES
from scenarios.sampling.groups import GROUPS
from valuation.engine.sums import PolicySums
from valuation.estimates.combining import chance_of_loss, group_noise
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import Formula, Multiples
from valuation.model import Model
from valuation.portfolio.book import Book


def in_groups(noise: Floats, groups: int = GROUPS) -> Floats:
    """Noise that has no groups is 0 in all."""
    return noise if noise.shape[-1] == groups else np.zeros((*noise.shape[:-1], groups))


def shares_by_weights(sums: PolicySums, rows: int) -> list[ValueShare]:
    """From sums over all of a world's rows: a share for each estimator whose weights were applied."""
    values = sums.totals / rows
    noise = group_noise(sums.by_group, rows) if sums.by_group.shape[-1] > 1 else sums.by_group[..., :0]
    return [ValueShare(values[:, figure], noise[:, figure]) for figure in range(values.shape[1])]


def share_by_function(estimate: Estimate | None, model: Model, book: Book) -> ValueShare:
    if not estimate or estimate.policy_values is None:
        return _not_applicable(len(book))
    found = estimate.policy_values(model, book)
    return found if isinstance(found, ValueShare) else ValueShare(found, np.zeros((len(book), GROUPS)))


def _not_applicable(parts: int) -> ValueShare:
    """One group of noise is enough to make its error NaN, and spares a certain book the other 31."""
    return ValueShare(np.full(parts, np.nan), np.full((parts, 1), np.nan))


@dataclass(frozen=True)
class ValueShares:
    """What some parts of the book contribute to each estimate. Parts add up, and so does their noise."""

    labels: Array  # of the parts
    values: Floats  # [part, estimator]
    noise: Floats  # [part, estimator, group]; for policies it has no groups if nothing is random

    @classmethod
    def of(cls, labels: Array, shares: Sequence[ValueShare]) -> "ValueShares":
        values = np.stack([share.value for share in shares], axis=1)
        groups = max(share.noise.shape[-1] for share in shares)
        return cls(labels, values, np.stack([in_groups(share.noise, groups) for share in shares], axis=1))

    def summed_by(self, labels: Array) -> "ValueShares":
        parts, estimators, groups = self.noise.shape
        places, distinct = pd.factorize(labels, sort=True)
        members = csr_array((np.ones(parts), (places, np.arange(parts))), (len(distinct), parts))
        noise = members @ self.noise.reshape(parts, estimators * groups)
        return ValueShares(distinct, members @ self.values, in_groups(noise.reshape(len(distinct), estimators, groups)))

    def __add__(self, other: "ValueShares") -> "ValueShares":
        return ValueShares.merged([self, other])

    def __sub__(self, other: "ValueShares") -> "ValueShares":
        """For the same parts."""
        return ValueShares(self.labels, self.values - other.values, in_groups(self.noise) - in_groups(other.noise))

    def positive_part(self) -> "ValueShares":
        reaching = chance_of_loss(self.values, np.linalg.norm(self.noise, axis=-1))
        return ValueShares(self.labels, self.values.clip(min=0), self.noise * reaching[..., None])

    def where_known(self, other: "ValueShares") -> "ValueShares":
        """With the other's figures in place of NaN."""
        is_known = np.isfinite(self.values)
        return ValueShares(
            self.labels,
            np.where(is_known, self.values, other.values),
            np.where(is_known[..., None], self.noise, other.noise),
        )

    def among(self, size: int) -> "ValueShares":
        """For all the labels below `size`. A part with no policy in force has 0."""
        values = np.zeros((size, *self.values.shape[1:]))
        noise = np.zeros((size, *self.noise.shape[1:]))
        values[self.labels], noise[self.labels] = self.values, self.noise
        return ValueShares(np.arange(size), values, noise)

    @classmethod
    def none(cls, estimators: int) -> "ValueShares":
        return cls(np.zeros(0, np.int64), np.zeros((0, estimators)), np.zeros((0, estimators, GROUPS)))

    @staticmethod
    def merged(parts: Sequence["ValueShares"]) -> "ValueShares":
        labels = np.concatenate([part.labels for part in parts])
        values = np.concatenate([part.values for part in parts])
        return ValueShares(labels, values, np.concatenate([part.noise for part in parts])).summed_by(labels)

    def combined(self, terms: Multiples | None, estimators: Sequence[Estimator]) -> ValueShare:
        """`estimators` names the second axis."""
        if terms is None:
            return _not_applicable(len(self.labels))
        value = np.zeros(len(self.labels))
        noise = np.zeros((len(self.labels), self.noise.shape[-1] if terms else 0))
        for estimator, multiple in terms.items():
            value += multiple * self.values[:, estimators.index(estimator)]
            noise += multiple * self.noise[:, estimators.index(estimator)]
        return ValueShare(value, noise)

    def figures(self, formulas: Sequence[Formula], estimators: Sequence[Estimator]) -> dict[str, Floats]:
        """Each figure and its standard error, as [valuation, part]."""
        found = {name: np.zeros((len(formulas), len(self.labels))) for pair in FIGURES.items() for name in pair}
        known: dict[object, tuple[Floats, Floats]] = {}
        for row, formula in enumerate(formulas):
            for name, terms in formula.figures.items():
                key = None if terms is None else tuple(terms.items())
                if key not in known:
                    share = self.combined(terms, estimators)
                    known[key] = share.value, share.standard_error
                found[name][row], found[FIGURES[name]][row] = known[key]
        return found


@dataclass(frozen=True)
class PolicyTotals:
    """What some policies' figures add up to."""

    value: Floats  # by valuation
    size: Floats  # the sum of the values' sizes, to which rounding is relative
    largest_error: Floats  # of any one policy
    by_label: Mapping[str, ValueShares]  # such as "contract"; empty if no policy is in force

    def __add__(self, other: "PolicyTotals") -> "PolicyTotals":
        largest_error = np.maximum(self.largest_error, other.largest_error)
        by_label = merged_by_label([self.by_label, other.by_label])
        return PolicyTotals(self.value + other.value, self.size + other.size, largest_error, by_label)


def merged_by_label(parts: Sequence[Mapping[str, ValueShares]]) -> dict[str, ValueShares]:
    in_force = [part for part in parts if part]
    labels = in_force[0] if in_force else ()
    return {label: ValueShares.merged([part[label] for part in in_force]) for label in labels}
