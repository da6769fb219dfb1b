"""Figures that combine estimates, with errors that know which of them share their scenarios."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS, ROUNDING
from valuation.estimates.estimate import Estimate, as_influence, variance_of_mean
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import Multiples

Estimates = Mapping[Estimator, Estimate]


class Variances(NamedTuple):
    """The parts of a figure's variance, by the scenarios that cause them."""

    financial: float = 0.0
    actuarial: float = 0.0
    other: float = 0.0  # a method's own paths


class Figure(NamedTuple):
    value: float
    standard_error: float
    bias: float
    noise: Floats  # by group of scenarios; the squares add up to about the variance
    variances: Variances


NOT_APPLICABLE = Figure(np.nan, np.nan, np.nan, np.full(GROUPS, np.nan), Variances())


class _Term(NamedTuple):
    estimator: Estimator
    multiple: float
    estimate: Estimate


def group_noise(sums: Array, count: int, width: int = GROUPS) -> Floats:
    """From sums of `count` draws by group (the last axis) to numbers whose squares add up to their mean's variance."""
    groups = sums.shape[-1]
    found = np.zeros((*sums.shape[:-1], width))
    if groups > 1:
        shares = np.bincount(np.arange(count) % groups) / count
        totals = sums.sum(axis=-1, keepdims=True)
        deviations = sums - shares * totals
        is_noise = np.einsum("...g,...g->...", deviations, deviations)[..., None] > (ROUNDING * totals) ** 2 / groups
        np.multiply(deviations, is_noise / count / np.sqrt(1 - shares @ shares), out=found[..., :groups])
    return found


def error_of_mean(sums: Array, count: int) -> Floats:
    """From the same."""
    noise = group_noise(sums, count, width=sums.shape[-1])
    return np.sqrt(np.einsum("...g,...g->...", noise, noise))


def _added(influences: list[Floats]) -> Floats:
    """Where some are by group and others by scenario, all are taken by group."""
    size = min(map(len, influences))
    if size < max(map(len, influences)):
        influences = [np.array([each[group::size].mean() for group in range(size)]) for each in influences]
    return np.sum(influences, axis=0)


def moved(estimate: Estimate, change: float, noise: Floats) -> Estimate:
    """By a change that comes from the same scenarios."""
    by_financial = _added([estimate.by_financial, as_influence(noise)])
    return Estimate(estimate.value + change, by_financial, estimate.by_actuarial)


def _figure(terms: list[_Term]) -> Figure:
    by_random_numbers = defaultdict(list)
    for term in terms:
        if term.estimator.random_numbers is not None:
            by_random_numbers[term.estimator.random_numbers].append(term)

    variances: dict[str, float] = defaultdict(float)
    noise = np.zeros(GROUPS)
    for sharing in by_random_numbers.values():
        influences = {
            "financial": _added([term.multiple * term.estimate.by_financial for term in sharing]),
            "actuarial": _added([term.multiple * term.estimate.by_actuarial for term in sharing]),
        }
        is_on_grid = sharing[0].estimator.is_on_grid
        for side, influence in influences.items():
            variances[side if is_on_grid else "other"] += variance_of_mean(influence)
            by_group = np.bincount(np.arange(len(influence)) % GROUPS, influence)
            noise += group_noise(by_group, len(influence))

    value = sum(term.multiple * term.estimate.value for term in terms)
    bias = sum(term.multiple * term.estimate.bias for term in terms)
    parts = Variances(**variances)
    return Figure(float(value), float(np.sqrt(sum(parts))), float(bias), noise, parts)


def combined(terms: Multiples | None, estimates: Estimates, minus: Estimates | None = None) -> Figure:
    """With `minus`, less the same combination of those estimates."""
    if terms is None:
        return NOT_APPLICABLE
    signed = [_Term(estimator, multiple, estimates[estimator]) for estimator, multiple in terms.items()]
    if minus:
        signed += [_Term(estimator, -multiple, minus[estimator]) for estimator, multiple in terms.items()]
    return _figure(signed)


def chance_of_loss(change: Floats, error: Floats) -> Floats:
    """How much of a change's noise reaches its positive part.

    All or nothing, by its sign alone, would give no error at all to a change that is negative by chance. At a true
    change of 0, this gives the positive part's variance to within 3% on average.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error > 0, ndtr(change / error), change > 0)
