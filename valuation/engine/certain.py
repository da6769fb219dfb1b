"""The contraction for certain payments. They meet their chances first, and the market only as a price for each level.

A cohort then costs time × actuarial scenarios, and not time × actuarial × financial.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.sampling.bundles import Bundles
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.chances.weights import Weights
from valuation.contracts.links import UNLINKED, Link
from valuation.engine.block import Block, Wanted
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.streams import BATCH, FIRST_TILE, SECOND_TILE, Level, LevelSums, Streams
from valuation.engine.sums import BlockSums, BookSums, PolicySums, plus
from valuation.engine.weighing import Weighing
from valuation.kernels.cash_flows import UNDISCOUNTED
from valuation.kernels.pairs import Prices
from valuation.levels.levels import Levels, price_index
from valuation.model import Model

FLOATS_OF_LEVELS = 1 << 24  # in the prices and the sums of those that are taken together
MOST_PRICES = 1 << 25  # floats, for one level
KINDS_DUE = 3  # on a level, as a rule


def _columns_at_once(model: Model, figures: int) -> int:
    """Each figure has a price for each time, actuarial scenario and group. Sampled deaths go by a scenario's number."""
    if model.samples_deaths:
        return model.actuarial
    fitting = MOST_PRICES // (max(figures, 1) * (model.timeline.steps + 1) * GROUPS)
    return min(max(fitting // GROUPS, 1) * GROUPS, model.actuarial)


def stream_floats(model: Model, sets: int) -> int:
    """About the most that a task holds for its streams, with so many sets of weights."""
    figures = sets // 2 - 1  # the prices of the mean are small
    columns = model.actuarial if model.pools else _columns_at_once(model, figures)
    prices = figures * (model.timeline.steps + 1) * columns * GROUPS
    return FIRST_TILE + SECOND_TILE + BATCH + max(FLOATS_OF_LEVELS, 2 * prices)


class LevelPrices(NamedTuple):
    """All that the market is to the payments on one level. Blocks of scenarios add up."""

    for_policies: Prices
    for_segments: Floats | None  # undiscounted and deflated, as `Weighing.mean_levels` gives them

    def __add__(self, other: "LevelPrices") -> "LevelPrices":  # type: ignore[override]
        return LevelPrices(self.for_policies + other.for_policies, plus(self.for_segments, other.for_segments))

    @classmethod
    def of(cls, weighing: Weighing, deflator: Floats, levels: Levels, wanted: Wanted) -> "LevelPrices":
        if not wanted.segments:
            return cls(weighing.prices(deflator, levels), None)
        # Only charges are deflated by segment, and no link raises those.
        both = [weighing.mean_levels(each, deflator.shape[1]) for each in (levels, Levels.at_each_time(deflator))]
        return cls(weighing.prices(deflator, levels), np.array(both))

    def as_correction(self) -> "LevelPrices":
        """What is undiscounted takes none."""
        if self.for_segments is not None:
            self.for_segments[UNDISCOUNTED] = 0.0
        return self


class Exact(NamedTuple):
    """The levels on which a policy's one figure has no noise, and so needs no groups."""

    levels: Collection[Level]
    values: Floats  # by policy


NOTHING_EXACT = Exact((), np.zeros(0))


def apply_prices(
    streams: Streams,
    prices: Mapping[Level, LevelPrices],
    values: Floats,
    segments: SegmentFlows | None,
    with_due: bool,
    exact: Exact = NOTHING_EXACT,
) -> dict[Level, LevelSums]:
    """Projects the streams on these levels. It adds to the policies' `values` or `exact` ones, and to `segments`."""
    sums = {level: LevelSums(streams, each.for_policies, values, with_due=with_due) for level, each in prices.items()}
    by_time = {level: each.for_policies.totals[0, :, 0] for level, each in prices.items() if level in exact.levels}
    for batch in streams.batches(sums, by_time):
        if batch.values is not None:
            exact.values[batch.leg.cell.positions] += batch.values
        chances = streams.chances(batch, batch.leg.status)
        sums[batch.level].add(batch, chances)
        if segments and (mean_levels := prices[batch.level].for_segments) is not None:
            segments.add_batch(batch, chances[0], mean_levels)
    return sums


def _in_markets(model: Model, market: xr.Dataset, links: Sequence[Link]) -> Iterator[tuple[Floats, Floats]]:
    """The deflator, and each link's level, as [time, financial]."""
    deflator = market["deflator"].values
    read = market if any(link != UNLINKED for link in links) else xr.Dataset()
    index = price_index(model.products.calendar, read, model.timeline)
    return ((deflator, link.levels(index)) for link in links)


def _over_bundles(block: Block, bundles: Bundles, links: Sequence[Link]) -> Iterator[tuple[Floats, Floats]]:
    """The same, so that both the level and its price are their means over the bundles."""
    sums = np.zeros((len(links), 2, block.model.timeline.steps + 1, bundles.size))
    for markets in bundles.blocks():
        market = block.scenarios.isel(financial=slice(markets.start, markets.stop))
        for (levels, prices), (deflator, level) in zip(sums, _in_markets(block.model, market, links), strict=True):
            levels += sum_by_group(np.broadcast_to(level, deflator.shape), bundles.size)
            prices += sum_by_group(level * deflator, bundles.size)
    return ((prices / np.where(levels, levels, 1.0), levels / bundles.number) for levels, prices in sums)


def _markets_by_level(block: Block, levels: Sequence[Level]) -> dict[Level, tuple[Floats, Levels]]:
    links = [level.link for level in levels]
    bundles = block.model.bundles
    found = _over_bundles(block, bundles, links) if bundles else _in_markets(block.model, block.market, links)
    return {
        level: (deflator, Levels.at_each_time(values)) for level, (deflator, values) in zip(levels, found, strict=True)
    }


def _offsets_by_level(block: Block, levels: Sequence[Level]) -> dict[Level, tuple[Floats, Levels]]:
    """The same in the market that corrects it. With bundles, that is for their mean."""
    known, bundles = block.known_prices, block.model.bundles
    if not known:
        return {}
    links = [level.link for level in levels]
    assets = known.price_index if any(link != UNLINKED for link in links) else []
    if bundles:
        markets = (block.scenarios.isel(financial=slice(each.start, each.stop)) for each in bundles.blocks())
        gaps = np.sum([known.gaps(market, assets) for market in markets], axis=0) / bundles.number
    else:
        gaps = known.gaps(block.market, assets)
    found = _in_markets(block.model, known.offsetting_market(gaps, assets), links)
    return {
        level: (deflator, Levels.at_each_time(values)) for level, (deflator, values) in zip(levels, found, strict=True)
    }


def _book_sums(block: Block, wanted: Wanted, summed: LevelSums, deflator: Floats, levels: Levels) -> BookSums:
    weighing = Weighing([block.mean], block.model.actuarial, block.groups, block.controls)
    due, *rescaled = summed.dues
    found = weighing.book_sums(due, deflator, levels, block.model.kinds)
    if rescaled:
        found = replace(found, rescaled=np.array([weighing.present_value(each, deflator, levels) for each in rescaled]))
    if wanted.discount_factors is not None:
        found = replace(found, rediscounted=weighing.by_time(due, deflator, levels).combined(wanted.discount_factors))
    return found


def _exact_levels(block: Block, wanted: Wanted, levels: Sequence[Level]) -> list[Level]:
    model = block.model
    if model.has_random_trend or model.samples_deaths or len(wanted.policies) != 1:
        return []
    has_known_prices = block.known_prices and wanted.corrected_figures.all()
    return [level for level in levels if block.groups == 1 or (has_known_prices and level.link == UNLINKED)]


def _policy_sums(block: Block, weighing: Weighing, values: Floats, exact: Exact) -> PolicySums | None:
    found = weighing.policy_sums(values) if len(values) else None
    if not exact.levels:
        return found
    shares = np.bincount(np.arange(block.size) % block.groups, minlength=block.groups) / block.size
    return plus(found, PolicySums(exact.values[:, None], exact.values[:, None, None] * shares))


def _value_columns(block: Block, wanted: Wanted, mean: Weights) -> BlockSums:
    """`mean` has the weights of the expectation in the block's actuarial scenarios."""
    model = block.model
    streams = Streams.of_block(block, wanted)
    weighing = Weighing(wanted.policies, model.actuarial, block.groups, block.controls)
    correcting = weighing.with_weights([mean.times(is_corrected) for is_corrected in wanted.corrected_figures])
    segments = SegmentFlows(model, block.book, block.groups) if wanted.segments else None
    exact = Exact(_exact_levels(block, wanted, streams.levels), np.zeros(len(block.book)))
    values = np.zeros((0 if exact.levels == streams.levels else len(block.book), weighing.size))
    found = BlockSums()

    dues = KINDS_DUE * (1 + len(wanted.mortality_factors))
    floats_of_level = streams.times * (weighing.floats_per_time + dues * model.actuarial + len(block.rows))
    at_once = max(FLOATS_OF_LEVELS // floats_of_level, 1)
    for first in range(0, len(streams.levels), at_once):
        markets = _markets_by_level(block, streams.levels[first : first + at_once])
        offsets = _offsets_by_level(block, list(markets))
        prices = {level: LevelPrices.of(weighing, *market, wanted) for level, market in markets.items()}
        for level, offset in offsets.items():
            prices[level] += LevelPrices.of(correcting, *offset, wanted).as_correction()
        sums = apply_prices(streams, prices, values, segments, with_due=wanted.book, exact=exact)
        for level in sums if wanted.book else ():
            found += BlockSums(_book_sums(block, wanted, sums[level], *markets[level]))
            if offsets:
                found += BlockSums(_book_sums(block, wanted, sums[level], *offsets[level]).as_correction())
    return found + BlockSums(
        policies=_policy_sums(block, weighing, values, exact), segments=segments.sums if segments else None
    )


def value_certain(block: Block, wanted: Wanted) -> BlockSums:
    """Policies' values add up over the actuarial scenarios, so a second pass may take some of those at a time."""
    actuarial = block.model.actuarial
    at_once = _columns_at_once(block.model, len(wanted.policies))
    if wanted.book or at_once == actuarial:
        return _value_columns(block, wanted, block.mean)
    found = BlockSums()
    for first in range(0, actuarial, at_once):
        columns = slice(first, first + at_once)
        model = replace(block.model, actuarial=len(range(actuarial)[columns]))
        part = replace(block, model=model, scenarios=block.scenarios.isel(actuarial=columns))
        in_columns = Wanted(policies=[each.in_columns(columns) for each in wanted.policies])
        found += _value_columns(part, in_columns, block.mean.in_columns(columns))
    return found
