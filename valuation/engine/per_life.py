"""A block of policies, as what each pays for each life in force, with today's prices of those payments.

Sums that change deaths and lapses, or stop at some time, start from this. Mortality is central here: it has no shocks.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.contracts.legs import ALIVE
from valuation.contracts.links import UNLINKED
from valuation.engine.cells import Cell, LegCell
from valuation.engine.correction import assets_followed, has_no_option
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Pools, pool_inputs, pool_paths
from valuation.engine.stages import Ref, Stages
from valuation.engine.streams import Level, Stream, streams_at, streams_of
from valuation.kernels import noted
from valuation.kernels.arrays import Paths
from valuation.kernels.cash_flows import DEFLATED
from valuation.kernels.kinds import PER_LIFE
from valuation.kernels.padding import pad, padded, zeros
from valuation.kernels.states.projector import StateProjector
from valuation.kernels.tiles import TILE
from valuation.levels.levels import price_index
from valuation.model import Model
from valuation.portfolio.book import Book

FLOATS_AT_ONCE = 1 << 21  # floats that are held at once, if a policy needs no more
MARKETS_AT_ONCE = 4096
STEPS_IN_CACHE = 30_000  # over the policies whose figures by kind are held at once


def scenarios_needed(model: Model) -> int:
    return model.financial if model.market_is_random or model.pools else 1


def groups_needed(model: Model) -> int:
    return PRICING.groups(model) if model.pools else 2 ** (min(GROUPS, scenarios_needed(model)).bit_length() - 1)


def in_memory(model: Model, scenarios: xr.Dataset) -> xr.Dataset:
    """For many passes over them, unless they are too many."""
    return scenarios.isel(financial=slice(model.financial)).load() if model.financial <= MARKETS_AT_ONCE else scenarios


def is_exact(model: Model, contract: int) -> bool:
    """Whether its payments are certain, so that today's curve prices them."""
    projector = model.projectors[contract]
    return model.is_lognormal and not (projector.by_scenario or projector.splitter)


@dataclass(frozen=True, eq=False)
class PoolLevels:
    """Each level's sums [undiscounted or deflated, time, group]. Blocks of markets add up."""

    sums: Mapping[Level, Floats] = field(default_factory=dict)

    def __add__(self, other: "PoolLevels") -> "PoolLevels":
        return PoolLevels(
            {each: np.add(self.sums.get(each, 0.0), other.sums.get(each, 0.0)) for each in {**self.sums, **other.sums}}
        )


def _both_sums(levels: Floats, deflator: Floats) -> Floats:
    return sum_by_group(pad(np.array([np.broadcast_to(levels, deflator.shape), levels * deflator])))


def sum_pool_levels(model: Model, _: object, scenarios: xr.Dataset, rows: range, pools: Pools) -> PoolLevels:
    """Each market meets the actuarial scenarios of its own group."""
    found = PoolLevels()
    groups = PRICING.groups(model)
    for name, part, market, path in pool_paths(model, scenarios, rows, pools):
        for link in path.flows.due:
            values, periods = path.levels(link)
            columns = np.arange(values.shape[2])
            is_own = (np.array(part)[:, None] % groups == columns % groups) | (len(columns) == 1)
            levels = np.sum(values * is_own, axis=2) / is_own.sum(axis=1)
            found += PoolLevels({Level(name, link): _both_sums(levels[periods], market["deflator"].values)})
    return found


def lay_out_pool_levels(stages: Stages) -> Ref:
    if not stages.model.pools:
        return PoolLevels()
    return stages.total(
        [stages.add(sum_pool_levels, *pool_inputs(stages, PRICING, rows)) for rows in stages.row_blocks(PRICING)]
    )


class Followed(NamedTuple):
    """Policies in some of the scenarios in which they are followed one by one."""

    first: int  # of those scenarios
    paths: Paths
    states: Floats  # [policy, year, part, scenario]: at the year's end, times the policy's lives


class Piece(NamedTuple):
    """Some policies of one stream, in some scenarios."""

    leg: LegCell
    per_life: Floats  # as `Projector.per_life` gives it
    levels: (
        Floats  # [time, scenario]: what multiplies a payment; for a sum over markets, with a scenario for each group
    )
    prices: Floats  # the same, deflated
    followed: Followed | None = None


class _Priced(NamedTuple):
    """What gives a `Piece`. It has no paths if its payments ignore the market."""

    leg: LegCell
    paths: Paths | None
    levels: Floats
    prices: Floats
    first: int | None = None  # of its scenarios, if policies are followed in those


class PerLife:
    """With a `curve`, funds grow and payments are discounted on that one. A pool keeps its expected increases."""

    def __init__(
        self,
        model: Model,
        book: Book,
        scenarios: xr.Dataset,
        pools: PoolLevels,
        curve: Curve | None = None,
        *,
        needs_levels: bool = True,
        follows: int = 0,
    ) -> None:
        """Unless it `needs_levels`, only the pieces' prices have a meaning.

        It `follows` the policies that are projected by scenario in the first so many.
        """
        self.model, self.scenarios, self.pools = replace(model, curve=curve or model.curve), scenarios, pools
        self._log_discounts = curve.log_ratio_to(model.curve) if curve and model.curve else None
        self.streams = streams_of(model, book)
        self.markets = range(scenarios_needed(model))
        self.known = self.model.known_prices
        self.needs_levels, self.follows = needs_levels, follows
        lanes = min(padded(len(self.markets)), TILE)
        if self.known:
            lanes = max(lanes, GROUPS * (1 + len(self.known.forward)))
        self._buffer = zeros(max(FLOATS_AT_ONCE, model.timeline.steps * max(PER_LIFE, noted.FIGURES) * lanes))
        self._offsetting_market = cache(self._find_offsetting_market)
        self._level = cache(self._sum_level)
        self._paths = lru_cache(4)(self._tile)

    def of_book(self, book: Book) -> Self:
        """For other policies, with the prices that it has found so far."""
        found = copy(self)
        found.streams = streams_of(self.model, book)
        return found

    def market(self, rows: range) -> xr.Dataset:
        market = self.scenarios.isel(financial=slice(rows.start, rows.stop))
        if not self._log_discounts:
            return market
        return self.model.source.on_other_curve(market, self.model.timeline.times, self._log_discounts)

    def _tile(self, first: int) -> Paths:
        return self.model.kernel_paths(self.market(self.markets[first : first + TILE]))

    def _blocks_of_markets(self) -> Iterator[xr.Dataset]:
        for first in range(0, len(self.markets), MARKETS_AT_ONCE):
            yield self.market(self.markets[first : first + MARKETS_AT_ONCE])

    def _find_offsetting_market(self, *assets: int) -> xr.Dataset:
        assert self.known
        gaps = np.sum([self.known.gaps(market, assets) for market in self._blocks_of_markets()], axis=0)
        return self.known.offsetting_market(gaps, assets)

    def _sum_level(self, level: Level) -> Floats:
        if level.pool:
            levels, prices = self.pools.sums[level]
            moves = np.exp(self._log_discounts(self.model.timeline.times))[:, None] if self._log_discounts else 1.0
            return pad(np.array([levels, prices * moves]))

        def sums_in(market: xr.Dataset) -> Floats:
            levels = level.link.levels(price_index(self.model.products.calendar, market, self.model.timeline))
            return _both_sums(levels, market["deflator"].values)

        total = np.sum([sums_in(market) for market in self._blocks_of_markets()], axis=0)
        if self.known:
            total[DEFLATED] += sums_in(self._offsetting_market(*self.known.price_index))[DEFLATED]
        return pad(total) if len(self.markets) > 1 else total[..., :1].copy()

    def _in_scenarios(self, leg: LegCell, *, is_priced: bool) -> Iterator[_Priced]:
        for first in range(0, len(self.markets) if is_priced or self.needs_levels else self.follows, TILE):
            paths = self._paths(first)
            is_scenario = np.arange(paths.deflator.shape[1]) < paths.scenarios
            prices = paths.deflator if is_priced else np.zeros_like(paths.deflator)
            levels = np.broadcast_to(is_scenario.astype(float), prices.shape)
            yield _Priced(leg, paths, levels, prices, first if first < self.follows else None)

    def _on_fixed_paths(self, leg: LegCell, market: xr.Dataset) -> _Priced:
        """These only correct prices."""
        paths = self.model.kernel_paths(market)
        return _Priced(leg, paths, np.zeros_like(paths.deflator), paths.deflator)

    def _by_scenario(self, leg: LegCell) -> Iterator[_Priced]:
        if not self.known:
            yield from self._in_scenarios(leg, is_priced=True)
            return
        given = self.model, leg.cell.projector, leg.cell.policies
        is_on_forward_path = has_no_option(*given)
        if len(exact := np.flatnonzero(is_on_forward_path)):
            yield self._on_fixed_paths(leg.rows(exact), self.known.forward_market(len(self.markets)))
            yield from self._in_scenarios(leg.rows(exact), is_priced=False)
        if len(others := np.flatnonzero(~is_on_forward_path)):
            yield from self._in_scenarios(leg.rows(others), is_priced=True)
            yield self._on_fixed_paths(leg.rows(others), self._offsetting_market(*sorted(assets_followed(*given))))

    def _priced(self, level: Level, leg: LegCell) -> Iterator[_Priced]:
        model = self.model
        if leg.cell.projector.by_scenario:
            yield from self._by_scenario(leg)
        elif is_exact(model, leg.cell.contract):
            assert model.curve and level.link == UNLINKED
            discount = model.curve.discount(model.timeline.times)[:, None]
            yield _Priced(leg, None, np.ones_like(discount), discount)
        else:
            yield _Priced(leg, None, *self._level(level))

    def in_states(self, positions: range) -> Iterator[tuple[Cell, Floats]]:
        """Those of these policies that have states, in parts that each come with their prices. No leg is needed."""
        for level, leg in streams_at(self.streams, positions):
            if isinstance(leg.cell.projector, StateProjector) and leg.status == ALIVE:
                yield from ((leg.cell, priced.prices) for priced in self._priced(level, leg))

    def pieces(self, positions: range, most_steps: int | None = None, *, with_states: bool = True) -> Iterator[Piece]:
        """Of the policies at these positions in the block. Each is of use only until the next is taken."""
        for level, leg in streams_at(self.streams, positions):
            if with_states or not isinstance(leg.cell.projector, StateProjector):
                yield from self._pieces_of(Stream(level, leg), most_steps)

    def _pieces_of(self, stream: Stream, most_steps: int | None = None) -> Iterator[Piece]:
        for priced in self._priced(*stream):
            steps = np.minimum(priced.leg.cell.policies.steps, most_steps or self.model.timeline.steps)
            lanes = priced.prices.shape[1] if priced.paths else 1
            at_once = len(self._buffer) // (steps.max() * PER_LIFE * lanes)
            for first in range(0, len(steps), at_once):
                some = slice(first, first + at_once)
                yield self._piece(priced._replace(leg=priced.leg.rows(some)), steps[some])

    def by_kind(self, stream: Stream) -> Iterator[tuple[Array, Floats, Floats]]:
        """Some rows of the stream, their figures of `noted`, and prices. The figures last until the next are taken."""
        for leg, paths, _, prices, _ in self._priced(*stream):
            if not prices.any():
                continue
            rows, steps = np.searchsorted(stream.leg.cell.positions, leg.cell.positions), leg.cell.policies.steps
            in_buffer = len(self._buffer) // (leg.steps * noted.FIGURES * (prices.shape[1] if paths else 1))
            at_once = min(in_buffer, max(STEPS_IN_CACHE * len(steps) // int(steps.sum()), 1))
            project = leg.cell.projector.noting(leg.cell.policies, paths, self._buffer)
            for first in range(0, len(steps), at_once):
                some = slice(first, first + at_once)
                yield rows[some], project(some), prices

    def _piece(self, priced: _Priced, steps: Array) -> Piece:
        leg, paths, levels, prices, first = priced
        projector = leg.cell.projector
        policies = leg.cell.policies._replace(steps=steps)
        if first is None or not paths:
            return Piece(leg, projector.per_life(policies, paths, self._buffer), levels, prices)
        years = -(-int(steps.max()) // paths.steps_per_year)
        states = zeros(len(steps), years, projector.market_states, prices.shape[1])
        per_life = projector.per_life(
            policies, paths, self._buffer, states.reshape(len(steps) * years, *states.shape[2:])
        )
        return Piece(leg, per_life, levels, prices, Followed(first, paths, states))

    def keep_first_streams(self) -> None:
        """Each policy's first: that of its own lives, and not of a partner or a guarantee."""
        kept = []
        is_seen = np.zeros(1 + max(stream.leg.cell.positions.max() for stream in self.streams), bool)
        for stream in self.streams:
            leg = stream.leg.rows(np.flatnonzero(~is_seen[stream.leg.cell.positions]))
            is_seen[leg.cell.positions] = True
            kept.append(stream._replace(leg=leg))
        self.streams = kept

    @property
    def cohort_keys(self) -> Array:
        """Of all its lives, in order."""
        return np.unique(np.concatenate([stream.leg.lives[:, :, 0].ravel() for stream in self.streams]))


def terms_of_status(leg: LegCell) -> Iterator[tuple[float, Array]]:
    """Each multiple of the chance that two lives are both alive, with those `lives`. One of them may never die."""
    for multiple, which in leg.status.terms():
        lives = leg.lives.copy()
        for life in {0, 1}.difference(which):
            lives[:, life, 1] = lives[:, life, 2] = 0
        yield multiple, lives
