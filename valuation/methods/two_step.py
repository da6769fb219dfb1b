"""The two orders of a two-step valuation, on a book. See Dhaene et al., and Barigou, Linders and Yang.

A principle is not linear, so noise in what it is applied to biases it by about 1 / scenarios. Halving the
scenarios doubles that bias, so the mean over halves, less the whole, estimates it.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats
from scenarios.market.source import Measure
from scenarios.sampling.groups import GROUPS
from valuation.chances.weights import Weights
from valuation.engine.market_first import PRICING, MarketFirst
from valuation.engine.mortality_first import MortalityFirst
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Mean, OnMatrix
from valuation.estimates.formula import BEST_ESTIMATE, PRICING_MEAN, Formula, Multiples
from valuation.estimates.sample import Sample
from valuation.methods.method import NO_RISK, WithMargin, tail_warnings
from valuation.model import Model
from valuation.principles import AnyPrinciple, CostOfCapital, Expectation, Principle, StandardDeviation, equal_weights


def _on_halves(principle: Principle, values: Floats) -> Floats:
    halves = values[..., ::2], values[..., 1::2]
    return np.mean([principle.value(half, equal_weights(half)) for half in halves], axis=0)


@dataclass(frozen=True)
class PrincipleFirst(OnMatrix):
    """The mean over rows of π(row)."""

    takes_correction: ClassVar[bool] = True

    principle: Principle

    def reduce(self, sample: Sample) -> Estimate:
        row_values = []
        influence = np.zeros(sample.columns)
        on_halves = 0.0
        for rows, values in sample.blocks():
            row_values.append(self.principle.value(values, equal_weights(values)))
            influence += sample.weighted(rows, self.principle.influence(values)).sum(axis=0)
            on_halves += _on_halves(self.principle, values).sum()
        by_financial = np.concatenate(row_values)
        value = float(np.mean(by_financial * sample.row_weights))
        bias = on_halves / sample.rows - by_financial.mean()
        return Estimate(value, by_financial, influence / sample.rows, bias)

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Weights:
        values = sample.read(rows)
        left_out = sample.without_group(rows)
        weights = self.principle.allocation(values, equal_weights(values))
        replica = self.principle.replica_allocation(values, values, left_out.probabilities)
        return Weights(weights, weights + left_out.factor * (weights - replica), takes_correction=True)


@dataclass(frozen=True)
class PriceFirst(OnMatrix):
    """π of the columns' means, each of which is the book's price given one path of mortality."""

    takes_correction: ClassVar[bool] = True

    principle: Principle

    @property
    def is_linear_in_market(self) -> bool:
        return self.world.takes_bundles

    def reduce(self, sample: Sample) -> Estimate:
        sums, counts = sample.group_sums, sample.group_counts
        prices = sums.sum(axis=0) / sample.rows
        value = float(self.principle.value(prices, equal_weights(prices)))

        # A row's influence is the jackknife's: how far the value moves without it.
        without_row = []
        for _, values in sample.blocks():
            others_prices = prices + (prices - values) / (sample.rows - 1)
            without_row.append(self.principle.value(others_prices, equal_weights(prices)))
        by_financial = (value - np.concatenate(without_row)) * (sample.rows - 1)

        prices_by_half = np.stack([sums[half::2].sum(axis=0) / counts[half::2].sum() for half in (0, 1)])
        bias = _on_halves(self.principle, prices_by_half).mean() - value
        weights = self._weights(sample, prices)
        return Estimate(value, by_financial, self.principle.influence(prices), bias, weights=weights)

    def _weights(self, sample: Sample, prices: Floats) -> Weights:
        group = np.arange(GROUPS) % sample.groups
        is_other = group != group[:, None]
        others_prices = is_other @ sample.group_sums / (is_other @ sample.group_counts)[:, None]
        left_out = sample.without_group(range(GROUPS))
        weights = self.principle.allocation(prices[None], equal_weights(prices))
        replica = self.principle.replica_allocation(prices, others_prices, left_out.probabilities)
        return Weights(weights, weights + left_out.factor * (weights - replica), takes_correction=True)


class _TwoStep(WithMargin):
    principle: AnyPrinciple = Field(
        description="This principle sets the margin for mortality risk.",
        examples=[{"type": "standard_deviation", "beta": 0.5}],
    )

    def _value(self, model: Model) -> Multiples:
        raise NotImplementedError

    def _best_estimate(self, model: Model) -> Multiples:
        return BEST_ESTIMATE

    def formula(self, model: Model) -> Formula:
        best_estimate = self._best_estimate(model)
        if isinstance(self.principle, Expectation) or model.is_empty:
            return Formula.without_margin(best_estimate)
        if model.actuarial == 1:
            return Formula.without_margin(best_estimate, NO_RISK)
        warnings = tail_warnings(self.principle, model.actuarial, "grid.actuarial")
        return Formula(value=self._value(model), best_estimate=best_estimate, warnings=warnings)


class TwoStepFinancial(_TwoStep):
    """E^Q[ π(PV given the market) ]"""

    scale_by_term: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, the margin is multiplied by the square root of the book's longest term.",
        examples=[True],
    )

    def _value(self, model: Model) -> Multiples:
        loaded = PrincipleFirst(PRICING, self.principle)
        if not self.scale_by_term:
            return {loaded: 1.0}
        if not isinstance(self.principle, StandardDeviation | CostOfCapital):
            raise ValueError("scale_by_term suits only standard_deviation and cost_of_capital. Remove it.")
        root = float(np.sqrt(model.timeline.times[-1]))
        return {loaded: root, PRICING_MEAN: 1 - root}


class TwoStepActuarial(_TwoStep):
    """π( E^Q[PV given mortality] )"""

    def _best_estimate(self, model: Model) -> Multiples:
        return {Mean(MarketFirst.under(Measure.NEUTRAL, model)): 1.0}

    def _value(self, model: Model) -> Multiples:
        if not model.shares_columns:
            raise ValueError(
                "an affine factor follows the market, and markets cannot be drawn given its path. Use "
                "two_step_financial."
            )
        if not model.is_correlated:
            return {PriceFirst(PRICING, self.principle): 1.0}
        if not model.economy.market.is_gaussian or model.reads_rates:
            raise ValueError(
                "with correlated mortality, markets cannot be drawn given its path for a Heston fund, or for a "
                "contract that reads rates. Use two_step_financial."
            )
        # Both orders draw the same joint law. Only the loading needs the costly one, with its few inner markets.
        world = MortalityFirst()
        return {**self._best_estimate(model), PriceFirst(world, self.principle): 1.0, Mean(world): -1.0}
