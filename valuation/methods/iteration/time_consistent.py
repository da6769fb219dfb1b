"""Values built from one-year loadings: the time-consistent one, and EIOPA's risk margin."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from scenarios.base.faults import InputError
from scenarios.base.settings import Array, Floats, NonNegative, Settings, Whole, WrittenAs
from scenarios.base.variables import dataset
from scenarios.sampling.groups import GROUPS
from valuation.chances.weights import Weights, mean_weights, weight_sets
from valuation.engine.market_first import PRICING
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import OnMatrix
from valuation.estimates.formula import BEST_ESTIMATE, Formula
from valuation.estimates.lsmc import term_names
from valuation.estimates.sample import Sample
from valuation.methods.description import Chart, Description, Line, Panel, Sentence, line
from valuation.methods.iteration.backward import TARGETS, Iteration, OneYearPrinciple, jackknife
from valuation.methods.iteration.states import STATE_NAMES
from valuation.methods.iteration.tasks import YearResult, lay_out_years
from valuation.methods.method import NO_RISK, SINGLE_DEATHS_IN_POOL, WithMargin
from valuation.methods.two_step import PriceFirst
from valuation.model import Model
from valuation.principles import AnyPrinciple, CostOfCapital, Expectation, StandardDeviation

PATHS_PER_TERM = 8


class Tapering(Settings):
    """Year t's loading counts max(factor^t, floor), from t = 0. The defaults are those of Solvency II from 2027."""

    factor: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.96,
        description="Each later year's weight is this factor times that of the year before.",
        examples=[0.975],
    )
    floor: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.5, description="No year's weight is below this.", examples=[0.4]
    )

    def factors(self, years: Array) -> Floats:
        return np.maximum(self.factor**years, self.floor)


@dataclass(frozen=True)
class YearlyLoadings(OnMatrix):
    """The expected sum of one-year loadings. Policies share it by their covariance with the book."""

    principle: OneYearPrinciple
    degree: int
    is_consistent: bool
    tapering: Tapering | None = None

    @property
    def has_own_passes(self) -> bool:
        return True

    def _iteration(self, model: Model) -> Iteration:
        return Iteration(self.principle, self.degree, self.is_consistent, model.dependence.unexplained)

    def stages(self, stages: Stages) -> Ref:
        years = lay_out_years(stages, self._iteration(stages.model))
        return stages.add(self.estimate_margin, stages.sample(self.world), *years)

    def estimate_margin(self, sample: Sample, *years: YearResult) -> Estimate:
        risk, risk_by_group, risk_bias = jackknife(np.array([year.risk for year in years]), sample.rows)
        factors = np.full(len(years), self._iteration(sample.model).parameter)
        if self.tapering:
            factors *= self.tapering.factors(np.arange(len(years)))
        risk_error = risk_by_group.std(axis=1, ddof=1) / np.sqrt(GROUPS)
        run_off = {"loading": factors * risk, "loading_error": factors * risk_error}
        if isinstance(self.principle, CostOfCapital):
            discount = np.array([year.deflator for year in years]) / sample.rows
            run_off |= {"capital": risk / discount, "capital_error": risk_error / discount}
        details = dataset(
            year=np.arange(len(years)),
            term=np.array(term_names(STATE_NAMES, self.degree), object),
            target=np.array(TARGETS, object),
            coefficients=np.array([year.fit.coefficients[..., -1].T for year in years]),
            r_squared=np.array([year.fit.r_squared for year in years]),
            condition_number=np.array([year.fit.condition_number for year in years]),
            **run_off,
        )
        margin = float(factors @ risk)
        by_group = factors @ risk_by_group
        bias = float(factors @ risk_bias)
        return Estimate(
            margin,
            by_financial=by_group,
            by_actuarial=np.zeros(sample.columns),
            bias=bias,
            details=details,
            warnings=_doubts(margin, by_group, bias, details),
            weights=_by_covariance(sample, margin, by_group),
        )


def _doubts(margin: float, by_group: Floats, bias: float, details: xr.Dataset) -> list[str]:
    remedy = "Raise grid.financial, or lower degree."
    sizes = np.abs(details["loading"].values)
    is_overfitted = details["r_squared"].sel(target=["slope", "deaths"]).values.min(axis=1) < -0.1
    if sizes @ is_overfitted > 0.1 * sizes.sum():
        return [f"the regressions cannot be trusted: on unseen paths they do worse than a constant. {remedy}"]
    noise = by_group.std(ddof=1) / np.sqrt(GROUPS) + abs(bias)
    if noise > 0.1 * abs(margin):
        return [
            f"the regressions cannot be trusted: their error and bias come to {noise:.3g}, on a margin of "
            f"{margin:.3g}. {remedy}"
        ]
    return []


def _by_covariance(sample: Sample, margin: float, by_group: Floats) -> Weights:
    """The weights of a standard deviation, scaled to the margin, and in each group to that group's margin."""
    loaded = PriceFirst(sample.world, StandardDeviation(beta=1.0)).reduce(sample)
    assert loaded.weights
    loaded_value, loaded_error, mean_value, mean_error = weight_sets(
        [loaded.weights, mean_weights(sample.columns, sample.groups)], always_paired=True
    )
    for_value = loaded_value - mean_value
    for_error = loaded_error - mean_error
    prices_by_group = sample.group_sums / sample.group_counts[:, None]
    deviation = float(for_value[0] @ (sample.group_counts @ prices_by_group)) / sample.rows
    if not deviation > 1e-12 * abs(loaded.value):
        if abs(margin) > 1e-10 * abs(loaded.value):
            raise InputError(
                "grid.actuarial: no scenario differs from another, so the risk margin cannot be shared out. Raise it."
            )
        return Weights(np.zeros_like(for_value), np.zeros_like(for_error))
    for_error *= margin / deviation
    unexplained = by_group - np.sum(for_error * prices_by_group, axis=1)
    return Weights(for_value * margin / deviation, for_error + for_value * (unexplained / deviation)[:, None])


class _Yearly(WithMargin):
    needs_paths: ClassVar[bool] = True
    principle: AnyPrinciple = Field(
        description="This principle sets each year's loading. It must be `standard_deviation`, `variance` or "
        "`cost_of_capital`.",
        examples=[{"type": "cost_of_capital", "rate": 0.06, "level": 0.995}],
    )
    degree: Annotated[Whole, Field(ge=1, le=4)] = Field(
        default=2, description="The regressions use polynomials of this degree.", examples=[3]
    )

    def _loadings(self, principle: OneYearPrinciple) -> YearlyLoadings:
        raise NotImplementedError

    def formula(self, model: Model) -> Formula:
        if not isinstance(self.principle, OneYearPrinciple | Expectation):
            raise ValueError(
                "this principle has no one-year form here. Use standard_deviation, variance or cost_of_capital."
            )
        if isinstance(self.principle, Expectation) or model.is_empty:
            return Formula.without_margin(BEST_ESTIMATE)
        if model.actuarial == 1:
            return Formula.without_margin(BEST_ESTIMATE, NO_RISK)
        if model.source.decrements:
            raise ValueError(
                "yearly loadings need a model under [mortality], not affine factors. Use two_step_financial."
            )
        if model.samples_deaths and model.pools:
            raise ValueError(SINGLE_DEATHS_IN_POOL)
        least = max(PATHS_PER_TERM * len(term_names(STATE_NAMES, self.degree)), 4 * GROUPS)
        if model.financial < least or model.actuarial < GROUPS:
            raise ValueError(
                f"the regressions need more paths. Raise grid.financial to {least:,} and grid.actuarial to "
                f"{GROUPS} at least."
            )
        return Formula(value={**BEST_ESTIMATE, self._loadings(self.principle): 1.0}, best_estimate=BEST_ESTIMATE)

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        years = details["year"].values
        fits = []
        for target, r_squared in zip(details["target"].values, details["r_squared"].values.T, strict=True):
            if np.ptp(np.nan_to_num(r_squared)):  # a target that this run lacks is constant
                fits.append(Line(np.maximum(r_squared, -0.5), label=target))
        digits = np.log10(np.maximum(details["condition_number"].values, 1))
        panels = [
            Panel("Loading, valued today", "year", years, [line(details, "loading")], is_money=True),
            Panel("R² on unseen paths", "year", years, fits),
            Panel("Digits lost to conditioning", "year", years, [Line(digits)]),
        ]
        note = Sentence("One regression a year. An R² below 0 means that the fit does worse than a constant.")
        return Description("Regression diagnostics", in_report=[note, Chart(panels)])


class TimeConsistent(_Yearly):
    """V(t − 1) = E^Q[ π( the year's flows + V(t), given the market's move ) ]"""

    def _loadings(self, principle: OneYearPrinciple) -> YearlyLoadings:
        return YearlyLoadings(PRICING, principle, self.degree, is_consistent=True)


def _switch(given: Any) -> Any:
    """true stands for the defaults, and false for none."""
    if isinstance(given, bool):
        return {} if given else None
    return given


TaperingOrSwitch = Annotated[Tapering | None, BeforeValidator(_switch), WrittenAs(Tapering | bool)]


class Eiopa(_Yearly):
    """The best estimate, plus each year's loading on it from the best-estimate path of mortality."""

    tapering: TaperingOrSwitch = Field(
        default=None,
        description="With true, the loading of year t, from 0, counts max(0.96^t, 0.5) times. A table gives other "
        "figures.",
        examples=[True],
    )

    def _loadings(self, principle: OneYearPrinciple) -> YearlyLoadings:
        return YearlyLoadings(PRICING, principle, self.degree, is_consistent=False, tapering=self.tapering)
