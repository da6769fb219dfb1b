"""The two orders of a two-step valuation, on a book. See Dhaene et al., and Barigou, Linders and Yang.

A principle is not linear, so noise in what it is applied to biases it by about 1 / scenarios. Halving the
scenarios doubles that bias, so the mean over halves, less the whole, estimates it.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats
from scenarios.market.economy import Measure
from valuation.cube import Pair
from valuation.methods.best_estimate import mean_in
from valuation.methods.method import Estimate, Method, Operator, Reading, Recipe, Sample, tail_warnings
from valuation.model import Model, World
from valuation.principles import AnyPrinciple, CostOfCapital, Expectation, Principle, StandardDeviation, equal_weights
from valuation.projection.registers import WIDTH

NO_RISK = 'mortality is not random, so the principle adds nothing. Use a random model, or deaths = "sampled".'


def _on_halves(principle: Principle, x: Floats) -> Floats:
    return np.mean([principle.value(half, equal_weights(half)) for half in (x[..., ::2], x[..., 1::2])], axis=0)


class PrincipleFirst(Operator):
    """The mean over rows of π(row)."""

    principle: AnyPrinciple

    def estimate(self, sample: Sample) -> Estimate:
        rows, columns, halves = [], np.zeros(sample.shape[1]), 0.0
        for block, values in sample.blocks():
            rows.append(self.principle.value(values, equal_weights(values)))
            columns += sample.weighted(block, self.principle.influence(values)).sum(axis=0)
            halves += _on_halves(self.principle, values).sum()
        by_financial, size = np.concatenate(rows), sample.shape[0]
        return Estimate(
            float(np.mean(by_financial * sample.row_weights)),
            by_financial,
            columns / size,
            halves / size - by_financial.mean(),
        )

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        values = sample.read(rows)
        weights = self.principle.allocation(values, equal_weights(values))
        probabilities, factor = sample.without_group(rows)
        return weights, weights + factor * (weights - self.principle.replica_allocation(values, values, probabilities))


class PriceFirst(Operator):
    """π of the columns' means."""

    principle: AnyPrinciple

    def estimate(self, sample: Sample) -> Estimate:
        size, sums, counts = sample.shape[0], sample.lane_sums, sample.lane_counts
        prices = sums.sum(axis=0) / size
        equal = equal_weights(prices)
        value = float(self.principle.value(prices, equal))

        # A row's influence is the jackknife's: how far the value moves without it.
        without = [
            self.principle.value(prices + (prices - values) / (size - 1), equal) for _, values in sample.blocks()
        ]
        halves = np.stack([sums[half::2].sum(axis=0) / counts[half::2].sum() for half in (0, 1)])
        bias = _on_halves(self.principle, halves).mean() - value

        others = np.arange(WIDTH) % sample.groups != (np.arange(WIDTH) % sample.groups)[:, None]
        probabilities, factor = sample.without_group(range(WIDTH))
        weights = self.principle.allocation(prices[None], equal)
        left_out = self.principle.replica_allocation(prices, others @ sums / (others @ counts)[:, None], probabilities)
        pair = weights, weights + factor * (weights - left_out)
        return Estimate(
            value, (value - np.concatenate(without)) * (size - 1), self.principle.influence(prices), bias, pair
        )

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        return estimate.state


class _TwoStep(Method):
    principle: AnyPrinciple

    def _loaded(self, model: Model) -> dict[Reading, float]:
        raise NotImplementedError

    def _best(self, model: Model) -> dict[Reading, float]:
        return mean_in(World())

    def recipe(self, model: Model) -> Recipe:
        best = self._best(model)
        if isinstance(self.principle, Expectation) or model.is_empty:
            return Recipe(best, best)
        if model.actuarial == 1:
            return Recipe(best, best, [NO_RISK])
        return Recipe(best, self._loaded(model), tail_warnings(self.principle, model.actuarial, "grid.actuarial"))


class TwoStepFinancial(_TwoStep):
    """E^Q[ π(PV given the market) ]"""

    scale_by_term: Annotated[bool, Field(strict=True)] = False  # the loading, by the root of the book's term

    def _loaded(self, model: Model) -> dict[Reading, float]:
        loaded = Reading(World(), PrincipleFirst(principle=self.principle))
        if not self.scale_by_term:
            return {loaded: 1.0}
        if not isinstance(self.principle, StandardDeviation | CostOfCapital):
            raise ValueError("scale_by_term suits only standard_deviation and cost_of_capital. Remove it.")
        root = float(np.sqrt(model.timeline.times[-1]))
        return {loaded: root} | dict.fromkeys(mean_in(World()), 1 - root)


class TwoStepActuarial(_TwoStep):
    """π( E^Q[PV given mortality] )"""

    def _best(self, model: Model) -> dict[Reading, float]:
        return mean_in(model.world(Measure.NEUTRAL))

    def _loaded(self, model: Model) -> dict[Reading, float]:
        if not model.shares_columns:
            raise ValueError(
                "an affine factor follows the market, and markets cannot be drawn given its path. Use "
                "two_step_financial."
            )
        world = World(Measure.NEUTRAL, actuarial_first=True) if model.is_correlated else World()
        loaded = {Reading(world, PriceFirst(principle=self.principle)): 1.0}
        if not model.is_correlated:
            return loaded
        # Both orders draw the same joint law. Only the loading needs the costly one, with its few inner markets.
        return self._best(model) | loaded | dict.fromkeys(mean_in(world), -1.0)
