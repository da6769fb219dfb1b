"""The stages of pools: sum the members' flows, follow each pool in each pair of scenarios, and price its members.

Only the first and the last read the book. So a pool's own work does not grow with its members.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.faults import InputError
from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS
from valuation.chances.survival import Life, Mortalities
from valuation.chances.weights import Weights, mean_weights
from valuation.contracts.legs import Status
from valuation.contracts.links import InPool
from valuation.engine.block import Block, Wanted, controls_in
from valuation.engine.certain import LevelPrices, apply_prices
from valuation.engine.routing import Route, is_on
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.stages import Ref, Stages
from valuation.engine.streams import Level, LevelSums, Projected, Streams
from valuation.engine.sums import BlockSums
from valuation.engine.weighing import Weighing
from valuation.engine.world import World
from valuation.kernels.pairs import NO_PRICES, Payments, add_pairs
from valuation.levels.fund.assets import CASH, FundMarket
from valuation.levels.fund.path import FundPath
from valuation.levels.levels import price_index
from valuation.levels.path import PoolPath
from valuation.levels.scheme import PoolFlows, PoolMarket
from valuation.model import Model
from valuation.portfolio.book import Book

CELLS_AT_ONCE = 1 << 24  # times × markets × actuarial scenarios
PAIRS_OF_A_FUND = 1 << 15  # markets × actuarial scenarios, for which its many arrays stay in the processor's cache
PRICES_OF_POOLS = 1 << 25  # floats, which every task that shares out values must hold
MOST_LEVELS, MOST_TURNS = 1024, 32
AnyPath = PoolPath | FundPath


@dataclass(frozen=True, eq=False)
class Pools:
    """Each pool's flows, by its name."""

    flows: Mapping[str, PoolFlows] = field(default_factory=dict)

    def __add__(self, other: "Pools") -> "Pools":
        names = sorted({*self.flows, *other.flows})
        return Pools({name: self.flows.get(name, PoolFlows()) + other.flows.get(name, PoolFlows()) for name in names})


def pool_market(model: Model, name: str, market: xr.Dataset, *, is_paired: bool) -> PoolMarket:
    pool = model.pools[name]
    deflator = market["deflator"].values
    funds = model.products.funds
    assert pool.fund and pool.assets is not None
    weights = np.array([pool.fund.get(fund, 0.0) for fund in funds])
    growth = np.zeros_like(deflator[1:])
    for fund in np.flatnonzero(weights):
        level = market["fund_level"][fund].values
        growth += weights[fund] * level[1:] / level[:-1]
    if CASH not in funds:
        growth += pool.fund.get(CASH, 0.0) * deflator[:-1] / deflator[1:]
    return PoolMarket(
        assets=pool.assets * float(model.products.fund_factor(weights)),  # a stress moves them too
        growth=growth,
        deflator=deflator,
        rate_deviation=market["rate_deviation"].values if "rate_deviation" in market else np.zeros_like(deflator),
        prices=price_index(model.products.calendar, market, model.timeline),
        is_paired=is_paired,
    )


def fund_market(model: Model, market: xr.Dataset, *, is_paired: bool) -> FundMarket:
    return FundMarket(
        deflator=market["deflator"].values,
        funds=market["fund_level"].values,
        curves=model.source.later_curves(market, model.backdrop),
        prices=price_index(model.products.calendar, market, model.timeline),
        is_paired=is_paired,
    )


def follow(model: Model, name: str, flows: PoolFlows, market: xr.Dataset, *, is_paired: bool) -> AnyPath:
    """A pool of any kind, through a block of markets."""
    if fund := model.with_profit_funds.get(name):
        return FundPath(fund, flows, fund_market(model, market, is_paired=is_paired))
    return PoolPath(model.schemes[name], flows, pool_market(model, name, market, is_paired=is_paired))


class _Owed:
    """Adds up what the members of a block are owed at each review."""

    def __init__(self, streams: Streams) -> None:
        self.model, self.streams = streams.model, streams
        self.sums: dict[Level, Floats] = {}
        central = Mortalities(self.model.bases, None, None)
        self._central = cache(lambda life: central.of_life(Life(*life), streams.times - 1).alive[:, 0])

    def add(self, batch: Projected) -> None:
        """Who is alive at a review decides what is owed, so each term of the status is taken apart."""
        name, link = batch.level
        assert name and isinstance(link, InPool)
        scheme = self.model.schemes[name]
        starts, _, paid = batch.by_pair
        lives = batch.leg.lives[starts]
        x, y = (np.array([self._central(tuple(life)) for life in lives[:, k].tolist()]) for k in (0, 1))
        for term, central, multiple in zip(Status._fields, (x, y, x * y), batch.leg.status, strict=True):
            if not multiple:
                continue
            owed = np.ascontiguousarray(scheme.owed(link, paid, central))
            _, nodes, reviews = owed.shape
            if batch.level not in self.sums:
                self.sums[batch.level] = np.zeros((nodes, len(scheme.reviews), self.streams.width))
            (chances,) = self.streams.chances(batch, Status(**{term: multiple}))
            times = scheme.reviews[:reviews]
            chances = chances._replace(
                first=chances.first.take(times, axis=1), second=chances.second.take(times, axis=1)
            )
            lengths = np.full(len(owed), reviews)
            every_node = np.arange(nodes)
            payments = Payments(False, starts, lengths, batch.amounts, owed, every_node, 0 * every_node)
            add_pairs(chances, payments, NO_PRICES, self.sums[batch.level], np.zeros((0, 0)))


def flows_of(streams: Streams) -> Pools:
    """For streams of members."""
    no_values = np.zeros((len(streams.book), 0))
    owed = _Owed(streams)
    sums = {level: LevelSums(streams, NO_PRICES, no_values, with_due=True) for level in streams.levels}
    for batch in streams.batches(sums):
        sums[batch.level].add(batch, streams.chances(batch, batch.leg.status))
        if isinstance(batch.level.link, InPool):
            owed.add(batch)
    found = Pools()
    for level, summed in sums.items():
        of_link = {level.link: owed.sums[level][..., : streams.columns]} if level in owed.sums else {}
        found += Pools({str(level.pool): PoolFlows({level.link: summed.dues[0]}, of_link)})
    return found


def sum_members(_: Model, book: Book, model: Model, world: World, scenarios: xr.Dataset) -> Pools:
    """Gross of reinsurance, which is the insurer's affair and leaves a pool's funding ratio alone."""
    members = book[is_on(model, book, Route.IN_POOL)]
    if not len(members):
        return Pools()
    block = world.block(replace(model, is_net=False), scenarios, range(0), members)
    return flows_of(Streams.of_block(block, Wanted()))


def lay_out_flows(stages: Stages, world: World) -> Ref:
    """Gives the `Pools`."""
    return stages.over_book(sum_members, stages.model_in(world), world, stages.scenarios(world))


def pool_inputs(stages: Stages, world: World, rows: range) -> tuple[Ref, ...]:
    """The arguments of `value_pools`, and the first of `price_pools`."""
    return stages.model_in(world), world, stages.scenarios(world), rows, stages.member_flows(world)


def pool_paths(
    model: Model, scenarios: xr.Dataset, rows: range, pools: Pools
) -> Iterator[tuple[str, range, xr.Dataset, AnyPath]]:
    """Each pool, in a few of the rows at a time."""
    pairs = min(CELLS_AT_ONCE // model.timeline.steps, PAIRS_OF_A_FUND if model.fund_holdings else CELLS_AT_ONCE)
    at_once = max(pairs // model.actuarial // GROUPS, 1) * GROUPS
    block = scenarios.isel(financial=slice(rows.start, rows.stop)).load()
    for first in range(0, len(rows), at_once):
        part = range(first, min(first + at_once, len(rows)))
        market = block.isel(financial=slice(part.start, part.stop))
        for name, flows in pools.flows.items():
            yield name, part, market, follow(model, name, flows, market, is_paired=False)


def value_pools(
    model: Model, world: World, scenarios: xr.Dataset, rows: range, pools: Pools, members: Pools | None = None
) -> BlockSums:
    """Their present values and cash flows, in a block of scenarios. Those of some `members` alone, if given."""
    mean = mean_weights(model.actuarial, world.column_groups(model))
    found = BlockSums()
    for name, part, market, path in pool_paths(model, scenarios, rows, pools):
        weighing = Weighing([mean], model.actuarial, world.groups(model), controls_in(market))
        for link, due in (members or pools).flows.get(name, PoolFlows()).due.items():
            valued = due.net_of_reinsurance() if model.is_net else due
            sums = weighing.book_sums(valued, path.market.deflator, path.levels(link), model.kinds)
            found += BlockSums(sums.among(part, len(rows)))
    return found


@dataclass(frozen=True, eq=False)
class PoolPrices:
    """Those of some levels. Blocks of scenarios add up."""

    weighing: Weighing  # of any block, for the order of its sets
    prices: Mapping[Level, LevelPrices]

    def __add__(self, other: "PoolPrices") -> "PoolPrices":
        return PoolPrices(self.weighing, {level: each + other.prices[level] for level, each in self.prices.items()})


class Turn(NamedTuple):
    """Levels are priced in turns, so that the prices fit in memory. A turn for which none is left does nothing."""

    number: int
    turns: int

    @classmethod
    def every(cls, model: Model, figures: int) -> list["Turn"]:
        floats_of_level = figures * (1 + GROUPS) * model.actuarial * model.timeline.steps
        turns = min(MOST_LEVELS * floats_of_level // PRICES_OF_POOLS + 1, MOST_TURNS)
        return [cls(number, turns) for number in range(turns)]

    def levels(self, model: Model, pools: Pools, weighing: Weighing) -> list[Level]:
        levels = [Level(name, link) for name, flows in pools.flows.items() for link in flows.due]
        at_once = PRICES_OF_POOLS // (weighing.floats_per_time * model.timeline.steps)
        if len(levels) > at_once * self.turns:
            raise InputError(
                f"pools: their members have {len(levels):,} different anniversaries, guarantees and timings, too many "
                "to share out these valuations in memory. Lower grid.steps_per_year or grid.actuarial, or ask for "
                "fewer valuations."
            )
        return levels[self.number * at_once :][:at_once]


def price_pools(
    model: Model,
    world: World,
    scenarios: xr.Dataset,
    rows: range,
    pools: Pools,
    wanted: Wanted,
    turn: Turn,
    *weights: Weights,
) -> PoolPrices:
    def weighing_in(part: range, controls: Floats | None) -> Weighing:
        in_part = [each.in_rows(part, len(rows)) for each in weights]
        return Weighing(in_part, model.actuarial, world.groups(model), controls)

    weighing = weighing_in(range(min(GROUPS, len(rows))), None)
    levels = turn.levels(model, pools, weighing)
    needed = Pools({name: flows for name, flows in pools.flows.items() if any(x.pool == name for x in levels)})
    found: dict[Level, LevelPrices] = {}
    for name, part, market, path in pool_paths(model, scenarios, rows, needed) if levels else ():
        weighing = weighing_in(part, controls_in(market))
        for level in (level for level in levels if level.pool == name):
            prices = LevelPrices.of(weighing, path.market.deflator, path.levels(level.link), wanted)
            found[level] = found[level] + prices if level in found else prices
    return PoolPrices(weighing, found)


def share_pools(block: Block, wanted: Wanted, priced: PoolPrices) -> BlockSums:
    """The values of a block's members, and their cash flows by segment."""
    is_member = is_on(block.model, block.book, Route.IN_POOL)
    if not is_member.any():
        return BlockSums()
    members = block.only(is_member)
    streams = Streams.of_block(members, wanted)
    segments = SegmentFlows(block.model, members.book, block.groups) if wanted.segments else None
    values = np.zeros((len(members.book), priced.weighing.size))
    prices = {level: priced.prices[level] for level in streams.levels if level in priced.prices}
    if prices:
        apply_prices(streams, prices, values, segments, with_due=False)
    return BlockSums(None, priced.weighing.policy_sums(values), segments.sums if segments else None).among(is_member)
