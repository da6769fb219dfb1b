"""The pass that gives cash flows by segment, for the contracts that the first pass does not post."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.contracts.links import PriceIndex
from valuation.engine.block import death_keys
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Pools, pool_inputs, pool_paths
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.stages import Ref, Stages
from valuation.engine.stream_block import own_mortalities
from valuation.engine.streams import Level, Streams
from valuation.model import Model
from valuation.levels.levels import Levels, price_index
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.segments import Segments
from valuation.kernels.by_segment import post_pairs
from valuation.kernels.cash_flows import Due
from valuation.kernels.padding import pad
from valuation.kernels.parts import sets_of_equals


def _mean_levels(model: Model, market: xr.Dataset, levels: Levels) -> Floats:
    """[for the value or its error, time, column], summed over markets and with the weights of a mean over mortality.

    Column c is in group c mod the groups. It stands for that actuarial scenario, if there is more than one.
    """
    groups = PRICING.groups(model)
    markets = market.sizes["financial"]
    columns = np.arange(max(model.actuarial, groups))
    controls = market["control_weight"].values if "control_weight" in market else np.ones((2, markets))
    in_group = np.arange(markets)[:, None] % groups == columns % groups
    weights = (
        controls[0, :, None] / len(columns),
        controls[1, :, None] * in_group / np.bincount(columns % groups)[columns % groups],
    )
    values = np.broadcast_to(levels.values, (len(levels.values), markets, levels.values.shape[2]))
    by_period = [
        values[..., 0] @ each
        if values.shape[2] == 1
        else np.einsum("pfa,fa->pa", values, np.broadcast_to(each, in_group.shape))
        for each in weights
    ]
    return pad(np.array(np.broadcast_arrays(*by_period))[:, levels.periods])


def level_pools(model: Model, _: object, scenarios: xr.Dataset, rows: range, pools: Pools) -> dict[Level, Floats]:
    found: dict[Level, Floats] = {}
    for name, _part, market, path in pool_paths(model, scenarios, rows, pools):
        for link in path.flows.due:
            level = Level(name, link)
            found[level] = found.get(level, 0.0) + _mean_levels(model, market, path.levels(link))
    return found


def _of_streams(
    model: Model,
    book: Book,
    scenarios: xr.Dataset,
    rows: range,
    pooled: Mapping[Level, Floats],
    *,
    samples_deaths: bool,
) -> Due:
    flows = SegmentFlows(model, book, PRICING.groups(model))
    keys = None
    if samples_deaths:
        keys = death_keys(model, PRICING, book)
    streams = Streams(model, book, own_mortalities(model, scenarios), model.actuarial, keys, flows.segments)

    @lru_cache(1)
    def opened(markets: range) -> tuple[xr.Dataset, PriceIndex]:
        market = scenarios.isel(financial=slice(markets.start, markets.stop))
        return market, price_index(model.products.calendar, market, model.timeline)

    @lru_cache(64)
    def prices(level: Level) -> Floats:
        if level.pool:
            return pooled[level]
        blocks = map(opened, PRICING.market_blocks(model, rows))
        sums = [_mean_levels(model, market, Levels.of_link(level.link, index)) for market, index in blocks]
        return np.sum(sums, axis=0) * (model.financial / model.markets)

    for batch in streams.batches(streams.levels):
        segments = flows.segments[batch.leg.cell.positions[batch.starts[:-1]]]
        payments = batch.paid, batch.times, batch.kinds[flows.flows[batch.kinds] >= 0], flows.flows
        first, second, pairs, status = batch.chances(batch.leg.status)
        post_pairs(flows.totals, segments, (first, second, pairs, status), payments, prices(batch.level))
    return flows.sums


def _one_by_one(model: Model, book: Book, scenarios: xr.Dataset, rows: range) -> Due:
    """Where survival depends on the market, each segment is projected alone."""
    flows = SegmentFlows(model, book, PRICING.groups(model))
    for alike in sets_of_equals([flows.segments]):
        sums = PRICING.block(replace(model, segments=Segments()), scenarios, rows, book[alike]).first_pass(
            with_policies=False
        )
        assert sums.book and sums.book.cash is not None
        flows.add_cash(flows.segments[alike[0]], sums.book.cash)
    return flows.sums


def sum_segments(
    model: Model, book: Book, scenarios: xr.Dataset, rows: range, pooled: Mapping[Level, Floats] | None
) -> Due:
    """Without their levels, pools are left out."""
    is_posted = [projector.by_scenario and not model.source.decrements for projector in model.projectors]
    book = book[~np.array(is_posted)[book.codes[:, CONTRACT]]]
    if pooled is None:
        book, pooled = book[~np.isin(book.codes[:, CONTRACT], model.pooled_contracts)], {}
    if len(book) and model.survival_follows_market:
        return _one_by_one(model, book, scenarios, rows)
    found = Due({})
    # As in the book's own flows, only those of streams have sampled deaths.
    is_sampled = np.isin(book.codes[:, CONTRACT], model.stream_contracts) & model.samples_deaths
    for samples_deaths in np.unique(is_sampled).tolist():
        found += _of_streams(
            model, book[is_sampled == samples_deaths], scenarios, rows, pooled, samples_deaths=samples_deaths
        )
    return found


def lay_out_segment_pass(stages: Stages, with_pools: bool) -> Ref:
    """Gives the `SegmentFlows.sums`, over all markets."""
    parts = []
    for rows in stages.row_blocks(PRICING):
        pooled = None
        if with_pools and stages.model.pools:
            pooled = stages.add(level_pools, *pool_inputs(stages, PRICING, rows))
        parts.append(stages.over_book(sum_segments, stages.scenarios(PRICING), rows, pooled))
    return stages.total([part for part in parts if part])
