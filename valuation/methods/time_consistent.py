"""Values built from one-year loadings: the time-consistent one, and EIOPA's risk margin."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from scenarios.base.faults import InputError
from scenarios.base.settings import Floats, NonNegative, Settings, Whole
from scenarios.base.variables import dataset
from valuation.cube import Pair
from valuation.iteration.backward import GROUPS, TARGETS, Fit, Iteration, OneYearPrinciple, jackknife
from valuation.iteration.states import STATE_NAMES
from valuation.lsmc import term_names
from valuation.methods.best_estimate import mean_in, mean_weights
from valuation.methods.method import Estimate, Method, Operator, Reading, Recipe, Sample
from valuation.methods.two_step import NO_RISK, PriceFirst
from valuation.model import Model, World
from valuation.principles import AnyPrinciple, CostOfCapital, Expectation, StandardDeviation

PATHS_PER_TERM = 8


class Tapering(Settings):
    """Year t's loading counts max(factor^t, floor), from t = 0. The defaults are those of Solvency II from 2027."""

    factor: Annotated[NonNegative, Field(le=1)] = 0.96
    floor: Annotated[NonNegative, Field(le=1)] = 0.5


class YearResult(NamedTuple):
    risk: Floats  # sums [group, fit]
    deflator: float  # its sum
    fit: Fit


class YearlyLoadings(Operator):
    """The expected sum of one-year loadings. Policies share it by their covariance with the book."""

    principle: AnyPrinciple
    degree: int
    is_consistent: bool
    tapering: Tapering | None = None

    def iteration(self, model: Model) -> Iteration:
        assert isinstance(self.principle, OneYearPrinciple)
        return Iteration(self.principle, self.degree, self.is_consistent, model.dependence.unexplained)

    def estimate_from(self, sample: Sample, years: Sequence[YearResult]) -> Estimate:
        paths, iteration = sample.shape[0], self.iteration(sample.model)
        risk, pseudo, bias = jackknife(np.array([year.risk for year in years]), paths)
        factors = np.full(len(years), iteration.parameter)
        if self.tapering:
            factors *= np.maximum(self.tapering.factor ** np.arange(len(years)), self.tapering.floor)
        errors = pseudo.std(axis=1, ddof=1) / np.sqrt(GROUPS)
        run_off = {"loading": factors * risk, "loading_error": factors * errors}
        if isinstance(self.principle, CostOfCapital):
            discount = np.array([year.deflator for year in years]) / paths
            run_off |= {"capital": risk / discount, "capital_error": errors / discount}
        details = dataset(
            year=np.arange(len(years)),
            term=np.array(term_names(STATE_NAMES, self.degree), object),
            target=np.array(TARGETS, object),
            coefficients=np.array([year.fit.coefficients[..., -1].T for year in years]),
            r_squared=np.array([year.fit.r_squared for year in years]),
            condition_number=np.array([year.fit.condition_number for year in years]),
            **run_off,
        )
        margin, by_group = float(factors @ risk), factors @ pseudo
        doubts = _doubts(margin, by_group, factors @ bias, run_off["loading"], details["r_squared"].values)
        pair = _by_covariance(sample, margin, by_group)
        return Estimate(margin, by_group, np.zeros(sample.shape[1]), float(factors @ bias), pair, details, doubts)

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        return estimate.state


def _doubts(margin: float, by_group: Floats, bias: float, loadings: Floats, r_squared: Floats) -> list[str]:
    remedy = "Raise grid.financial, or lower degree."
    overfitted = np.abs(loadings) @ (r_squared[:, [TARGETS.index("slope"), TARGETS.index("deaths")]].min(axis=1) < -0.1)
    if overfitted > 0.1 * np.abs(loadings).sum():
        return [f"the regressions cannot be trusted: on unseen paths they do worse than a constant. {remedy}"]
    if (noise := by_group.std(ddof=1) / np.sqrt(GROUPS) + abs(bias)) > 0.1 * abs(margin):
        return [
            f"the regressions cannot be trusted: their error and bias come to {noise:.3g}, on a margin of "
            f"{margin:.3g}. {remedy}"
        ]
    return []


def _by_covariance(sample: Sample, margin: float, by_group: Floats) -> Pair:
    """The weights of a standard deviation, scaled to the margin, and in each group to that group's margin."""
    deviation = PriceFirst(principle=StandardDeviation(beta=1.0)).estimate(sample)
    weights, pseudo = (
        a - b for a, b in zip(deviation.state, mean_weights(sample.shape[1], sample.groups), strict=True)
    )
    prices = sample.lane_sums / sample.lane_counts[:, None]
    spread = float(weights[0] @ (sample.lane_counts @ prices)) / sample.shape[0]
    if not spread > 1e-12 * abs(deviation.value):
        if abs(margin) > 1e-10 * abs(deviation.value):
            raise InputError(
                "grid.actuarial: no scenario differs from another, so the risk margin cannot be shared out. Raise it."
            )
        return weights * 0, pseudo * 0
    pseudo *= margin / spread
    return weights * margin / spread, pseudo + weights * ((by_group - np.sum(pseudo * prices, axis=1)) / spread)[
        :, None
    ]


class _Yearly(Method):
    needs_paths: ClassVar[bool] = True
    principle: AnyPrinciple
    degree: Annotated[Whole, Field(ge=1, le=4)] = 2

    def _operator(self) -> YearlyLoadings:
        raise NotImplementedError

    def recipe(self, model: Model) -> Recipe:
        best = mean_in(World())
        if not isinstance(self.principle, OneYearPrinciple | Expectation):
            raise ValueError(
                "this principle has no one-year form here. Use standard_deviation, variance or cost_of_capital."
            )
        if isinstance(self.principle, Expectation) or model.is_empty:
            return Recipe(best, best)
        if model.actuarial == 1:
            return Recipe(best, best, [NO_RISK])
        if model.market.affine:
            raise ValueError(
                "yearly loadings need a model under [mortality], not affine factors. Use two_step_financial."
            )
        least = max(PATHS_PER_TERM * len(term_names(STATE_NAMES, self.degree)), 4 * GROUPS)
        if model.financial < least or model.actuarial < GROUPS:
            raise ValueError(
                f"the regressions need more paths. Raise grid.financial to {least:,} and grid.actuarial to "
                f"{GROUPS} at least."
            )
        return Recipe(best, best | {Reading(World(), self._operator()): 1.0})


class TimeConsistent(_Yearly):
    """V(t − 1) = E^Q[ π( the year's flows + V(t), given the market's move ) ]"""

    def _operator(self) -> YearlyLoadings:
        return YearlyLoadings(principle=self.principle, degree=self.degree, is_consistent=True)


def _switch(given: Any) -> Any:
    return {} if given is True else None if given is False else given


class Eiopa(_Yearly):
    """The best estimate, plus each year's loading on it from the best-estimate path of mortality."""

    tapering: Annotated[Tapering | None, BeforeValidator(_switch)] = None

    def _operator(self) -> YearlyLoadings:
        return YearlyLoadings(principle=self.principle, degree=self.degree, is_consistent=False, tapering=self.tapering)
