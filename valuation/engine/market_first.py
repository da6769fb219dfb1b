"""Worlds in which the market is drawn first, and mortality given each market."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import xarray as xr

from scenarios.base.faults import RunError
from scenarios.market.heston import parts_of_step
from scenarios.market.source import Measure
from scenarios.sampling.gaussian import MODES
from valuation.engine.block import Block, Parted
from valuation.engine.bundled_block import BundledBlock
from valuation.engine.cells import TRACED
from valuation.engine.plain_block import PlainBlock
from valuation.engine.segment_flows import floats_of_segments
from valuation.engine.stream_block import StreamBlock, stream_floats
from valuation.engine.surrenders import SurrenderBlock
from valuation.engine.world import Footprint, Shapes, World
from valuation.kernels.gpu.availability import why_no_gpu
from valuation.model import Model
from valuation.portfolio.book import Book
from valuation.kernels.tiles import TILE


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
    for_streams = 4 * model.actuarial if model.stream_contracts else 0
    return (model.timeline.steps + 1) * series_in_memory(replace(model, samples_deaths=False), 0) + for_streams


def _gpu_block(*given: Any, mortality_factors: Sequence[float]) -> Block:
    if reason := why_no_gpu():  # as on a worker that joined later
        raise RunError(f"--gpu: on a worker, {reason}")
    from valuation.engine.gpu_block import GpuBlock  # which needs CUDA

    return GpuBlock(*given, mortality_factors=mortality_factors)  # type: ignore[misc]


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

    def can_rescale(self, model: Model) -> bool:
        return not (
            model.source.decrements or model.samples_deaths or model.stream_contracts or model.with_life_annuities
        )

    def block(
        self, model: Model, scenarios: xr.Dataset, rows: range, book: Book, mortality_factors: Sequence[float] = ()
    ) -> Block:
        def ordinary(scenarios: xr.Dataset, rows: range, book: Book) -> Block:
            given = model, self, scenarios, rows
            if model.source.decrements:
                return SurrenderBlock(*given, book)
            streams = set(model.stream_contracts)
            on_gpu = set(model.gpu_contracts)
            if not (streams or on_gpu):
                return PlainBlock(*given, book, mortality_factors)
            plain = set(range(len(model.projectors))) - streams - on_gpu
            parts: list[tuple[set[int], Callable[[Book], Block]]] = [
                (plain, partial(PlainBlock, *given, mortality_factors=mortality_factors)),
                (streams - set(model.pooled_contracts), partial(StreamBlock, *given)),  # pools have their own stages
                (on_gpu, partial(_gpu_block, *given, mortality_factors=mortality_factors)),
            ]
            return Parted(*given, book, parts)

        if model.bundles:
            return BundledBlock(model, self, scenarios, rows, book, model.bundles, ordinary, mortality_factors)
        return ordinary(scenarios, rows, book)

    def footprint(self, model: Model, sets: int) -> Footprint:
        series = series_in_memory(model, sets) + 16  # those of a backward iteration too
        if model.source.decrements:
            series += 13 * model.kinds  # cash flows are held by scenario
        times = model.timeline.steps + 1
        for_each_row = times * series + model.actuarial * (10 + 3 * sets)
        for_streams = stream_floats(model, sets) if model.stream_contracts else 0
        for_segments = 2 * floats_of_segments(model)
        posts = any(projector.by_scenario for projector in model.projectors)
        fixed = times * model.actuarial * 8 + (for_segments if posts else 0)
        if model.bundles:  # which the one block of rows takes in turn
            fixed += model.bundles.at_once * model.bundles.size * floats_of_market(model)
        return Footprint(for_each_row, fixed, TILE, max(for_streams, for_segments))


PRICING = MarketFirst()
