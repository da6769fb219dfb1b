"""The largest best estimate of any book, over prices of its untraded risks within an entropy bound.

A price θ gives a risk's Brownian driver the drift θ, at an entropy of θ² / 2 a year, so the bound is |θ| ≤ U.
A random mortality model has such a driver. A force with relative white noise σ becomes 1 + σθ times itself.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.settings import Floats, NonNegative
from scenarios.base.variables import dataset
from valuation.engine.block import Wanted
from valuation.engine.market_first import MarketFirst
from valuation.engine.pools import sum_members, value_pools
from valuation.engine.stages import Ref, Stages, WithOwnModel
from valuation.engine.sums import BlockSums
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Mean
from valuation.estimates.formula import BEST_ESTIMATE, Formula
from valuation.estimates.lsmc import design
from valuation.methods.description import Description, table_along, table_of_scalars
from valuation.methods.method import Method
from valuation.model import Model, Shift
from valuation.portfolio.book import Book

RISKS = ("mortality_trend", "mortality", "lapse")  # the order of any prices here


def _total(sums: BlockSums) -> float:
    return float(sums.book.present_value.sum()) if sums.book else 0.0


def _maximum_on_ball(coefficients: Floats, dimensions: int) -> Floats:
    """Of a quadratic, by a grid that closes in on it. Of equal points it keeps the nearest."""
    axes = np.meshgrid(*[np.linspace(-1, 1, 21)] * dimensions)
    offsets = np.stack(axes, axis=-1).reshape(-1, dimensions)
    offsets = offsets[np.argsort(np.abs(offsets).sum(axis=1), kind="stable")]
    best = np.zeros(dimensions)
    for reach in 0.25 ** np.arange(12):
        points = best + reach * offsets
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
        best = points[np.argmax(design(points, 2) @ coefficients)]
    return best


@dataclass(frozen=True, kw_only=True)
class WorstCase(MarketFirst, WithOwnModel):
    """The pricing world, valued at the worst prices. Those come from a quadratic through a few trials."""

    bound: float
    mortality_volatility: float
    lapse_volatility: float

    @property
    def name(self) -> str:
        return f"worst_{self.bound!r}_{self.mortality_volatility!r}_{self.lapse_volatility!r}"

    def can_rescale(self, model: Model) -> bool:
        return False

    def own_model(self, stages: Stages) -> Ref:
        return stages.add(self.at_prices, stages.shared_model, stages.once(lay_out_search, self))

    def shift(self, prices: Floats) -> Shift:
        trend, mortality, lapse = prices
        return Shift(trend, 1 + self.mortality_volatility * mortality, 1 + self.lapse_volatility * lapse)

    def at_prices(self, model: Model, prices: Floats) -> Model:
        return replace(model, shift=self.shift(prices))

    def _axes(self, model: Model) -> Floats:
        """[axis, risk]: one for each risk that has a price."""
        return np.eye(len(RISKS))[[model.has_random_trend, self.mortality_volatility > 0, self.lapse_volatility > 0]]

    def trial_directions(self, model: Model) -> Floats:
        """Just enough points of the unit ball to fix a quadratic."""
        axes = self._axes(model)
        diagonals = [(one + other) / np.sqrt(2) for one, other in combinations(axes, 2)]
        return np.array([np.zeros(len(RISKS)), *axes, *-axes, *diagonals])

    def try_prices(self, model: Model, book: Book, scenarios: xr.Dataset, rows: range, prices: Floats) -> float:
        return _total(self.value(self.block(self.at_prices(model, prices), scenarios, rows, book), Wanted(book=True)))

    def worst_prices(self, model: Model, *totals: float) -> Floats:
        axes = self._axes(model)
        points = self.trial_directions(model) @ axes.T
        coefficients = np.linalg.solve(design(points, 2), np.array(totals) - totals[0])
        return self.bound * (_maximum_on_ball(coefficients, len(axes)) @ axes)


def lay_out_search(stages: Stages, world: WorstCase) -> Ref:
    """Gives the worst prices. All trials are on the same random numbers."""
    scenarios = stages.scenarios(world)
    row_blocks = stages.row_blocks(world)
    totals = []
    for prices in world.bound * world.trial_directions(stages.model):
        parts = [stages.over_book(world.try_prices, scenarios, rows, prices, keep=True) for rows in row_blocks]
        if stages.model.pools:
            model = stages.add(world.at_prices, stages.shared_model, prices)
            pools = stages.over_book(sum_members, model, world, scenarios)
            values = (stages.add(value_pools, model, world, scenarios, rows, pools) for rows in row_blocks)
            parts += [stages.add(_total, sums, keep=True) for sums in values]
        totals.append(0.0 if stages.model.is_empty else stages.total(parts, keep=True))
    return stages.add(world.worst_prices, stages.shared_model, *totals)


@dataclass(frozen=True)
class WorstMean(Mean):
    world: WorstCase

    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.with_prices, super().stages(stages), stages.once(lay_out_search, self.world))

    def with_prices(self, mean: Estimate, prices: Floats) -> Estimate:
        shift = self.world.shift(prices)
        details = dataset(
            untraded_risk=np.array(RISKS, object),
            price_of_risk=prices,
            mortality_factor=shift.mortality,
            lapse_factor=shift.lapse,
        )
        return replace(mean, details=details)


class RobustBestEstimate(Method):
    bound: Annotated[NonNegative, Field(le=10)] = Field(
        description="The prices of untraded risks, as a vector, are at most this long.", examples=[0.5]
    )
    mortality_volatility: NonNegative = Field(
        default=0.0,
        description="The force of mortality becomes 1 + this volatility × its price of risk times itself.",
        examples=[0.1],
    )
    lapse_volatility: NonNegative = Field(
        default=0.0,
        description="The force of lapse becomes 1 + this volatility × its price of risk times itself.",
        examples=[0.2],
    )

    def formula(self, model: Model) -> Formula:
        if model.source.decrements:
            raise ValueError(
                f"{model.source.title}'s factors have no prices of risk to shift here. Use two_step_financial."
            )
        if not (model.has_random_trend or self.mortality_volatility or self.lapse_volatility):
            raise ValueError(
                "no untraded risk has a price. Use random mortality, or set mortality_volatility or lapse_volatility."
            )
        if self.bound * max(self.mortality_volatility, self.lapse_volatility) >= 1:
            raise ValueError(
                "bound × a volatility is 1 or more, which would allow a negative force. Lower one of them."
            )
        if not self.bound:
            return Formula.without_margin(BEST_ESTIMATE)
        world = WorstCase(
            bound=self.bound, mortality_volatility=self.mortality_volatility, lapse_volatility=self.lapse_volatility
        )
        return Formula(value={WorstMean(world): 1.0}, best_estimate=BEST_ESTIMATE)

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        prices = table_along(details, "untraded_risk", "risk", "price_of_risk")
        return Description("Worst measure", in_report=[table_of_scalars(details), prices])
