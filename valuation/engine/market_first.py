"""Worlds in which the market is drawn first, and mortality given each market."""

from dataclasses import dataclass, replace
from typing import ClassVar

import xarray as xr

from scenarios.market.heston import parts_of_step
from scenarios.market.known_prices import KnownPrices
from scenarios.market.source import Measure
from scenarios.sampling.gaussian import MODES
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import TRACED
from valuation.engine.certain import stream_floats
from valuation.engine.contractions import value_block
from valuation.engine.routing import Route, contracts_on
from valuation.engine.segment_flows import floats_of_segments
from valuation.engine.sums import BlockSums
from valuation.engine.world import Footprint, Shapes, World
from valuation.kernels.tiles import TILE
from valuation.model import Model


def series_in_memory(model: Model, sets: int) -> int:
    """How many figures a task holds for each time of each of its kernel's scenarios."""
    series = 8 + 6 * len(model.products.funds) + len(model.products.mixes) + sets
    if "fund_variance" in model.source.own_variables(model.timeline):
        series += 12 * parts_of_step(model.timeline.steps_per_year) * len(model.products.funds)
    if model.source.has_price_index:
        series += 12
    if model.is_correlated or model.has_controls:
        series += 5 * model.kinds  # payments are held by scenario
    if model.samples_deaths:
        series += TRACED  # a batch of policies' own amounts
    return series


def floats_of_market(model: Model) -> int:
    """About what a task holds for each scenario of the bundles that it has at once."""
    return (model.timeline.steps + 1) * series_in_memory(replace(model, samples_deaths=False), 0)


@dataclass(frozen=True)
class MarketFirst(World):
    random_numbers: ClassVar[str | None] = "market first"

    measure: Measure = Measure.PRICING

    @staticmethod
    def under(measure: Measure, model: Model) -> "MarketFirst":
        """The world of this measure, which is the pricing one wherever the two cannot differ."""
        differs = model.source.has_drifts and (measure == Measure.REAL or model.is_correlated)
        return MarketFirst(measure) if differs else PRICING

    @property
    def name(self) -> str:
        return self.measure.value

    @property
    def is_risk_neutral(self) -> bool:
        return self.measure != Measure.REAL

    def rows(self, model: Model) -> int:
        return model.financial

    def market_blocks(self, model: Model, rows: range) -> list[range]:
        return model.bundles.blocks() if model.bundles else [rows]

    def market_shapes(self, model: Model) -> Shapes:
        shapes = super().market_shapes(model)
        if model.is_correlated:
            shapes["market_shock"] = [MODES, model.timeline.to_year_end().steps]
        return shapes | model.source.own_variables(model.timeline)

    def market(self, model: Model, scenarios: range) -> xr.Dataset:
        return model.source.paths(model.backdrop, model.draws, scenarios, self.measure)

    def has_controls(self, model: Model) -> bool:
        return model.has_controls

    def known_prices(self, model: Model) -> KnownPrices | None:
        return model.known_prices if self.is_risk_neutral else None

    def can_rescale(self, model: Model) -> bool:
        return not (model.source.decrements or model.samples_deaths or model.payments_follow_mortality)

    def value(self, block: Block, wanted: Wanted) -> BlockSums:
        return value_block(block, wanted)

    def footprint(self, model: Model, sets: int) -> Footprint:
        series = series_in_memory(model, sets) + 16  # those of a backward iteration too
        if model.source.decrements:
            series += 13 * model.kinds  # cash flows are held by scenario
        times = model.timeline.steps + 1
        for_each_row = times * series + model.actuarial * (10 + 3 * sets)
        for_streams = stream_floats(model, sets) if contracts_on(model, Route.CERTAIN, Route.IN_POOL) else 0
        fixed = times * model.actuarial * 8 + 2 * floats_of_segments(model)
        if model.bundles:  # which the one block of rows takes in turn
            fixed += model.bundles.at_once * model.bundles.size * floats_of_market(model)
        return Footprint(for_each_row, fixed, TILE, for_streams)


PRICING = MarketFirst()
