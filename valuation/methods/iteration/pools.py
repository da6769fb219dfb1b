"""Pools on joint paths, made linear in their members' survival.

A survivor costs a payment today, and also lowers later funding ratios, by draining the assets and adding to the
liabilities. Those move everyone's pensions. So to first order a member has *amounts* like any policy's, at prices that
allow for this, and the slope of the pool's value in a shock is exact. Its curvature leaves out the ladder's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.sampling.groups import GROUPS
from valuation.chances.survival import Mortalities
from valuation.contracts.links import InPool, Link
from valuation.engine.cells import Cell
from valuation.engine.pools import AnyPath, Pools, flows_of, follow, pool_market
from valuation.engine.routing import Route, is_on
from valuation.engine.streams import Streams
from valuation.kernel_cache import cached
from valuation.kernels.cash_flows import by_who_gets_it
from valuation.kernels.kinds import CEDED
from valuation.levels.path import PoolPath
from valuation.levels.scheme import PoolFlows, PoolMarket, Scheme
from valuation.methods.iteration.funds import LinkPrices, fund_prices
from valuation.model import Model
from valuation.portfolio.book import Book

NUDGE = 1e-6  # of a funding ratio
NUDGED_AT_ONCE = 1 << 22  # reviews × nudges × paths
CELLS_OF_A_FUND = 1 << 16  # times × paths
POOL_STATES = 2
RICHEST = 3.0  # a funding ratio above this is much like any other


def paths_at_once(model: Model, usual: int) -> int:
    """A with-profit fund has many links, and each holds flows and prices for every time and path."""
    fitting = max(CELLS_OF_A_FUND // model.timeline.steps // GROUPS, 1) * GROUPS
    return min(fitting, usual) if model.fund_holdings else usual


def joint_flows(model: Model, book: Book, shocks: Floats) -> Pools:
    """With a column for each path, and a last one for central mortality."""
    members = book[is_on(model, book, Route.IN_POOL)]
    with_central = np.pad(shocks, [(0, 0), (0, 0), (0, 1)])
    if not len(members):
        return Pools()
    return flows_of(
        Streams(
            replace(model, is_net=False), members, Mortalities(model.bases, with_central, None), with_central.shape[2]
        )
    )


@cached()
def _add_amounts(amounts: Floats, paid: Floats, price_at_start: Floats, price_at_end: Floats) -> None:
    """To what multiplies survival [time, path], from payments by who gets them."""
    for step in range(len(amounts) - 1):
        at_start, on_death, to_survivors = paid[:, step]
        for path in range(amounts.shape[1] if at_start else 0):
            amounts[step, path] += at_start * price_at_start[step, path]
        for path in range(amounts.shape[1] if on_death or to_survivors else 0):
            amounts[step, path] += on_death * price_at_end[step + 1, path]
            amounts[step + 1, path] += (to_survivors - on_death) * price_at_end[step + 1, path]


@dataclass(frozen=True, eq=False)
class LinearPools:
    prices: dict[str, dict[Link, LinkPrices]]
    states: Floats  # [year, row, path]: each pool's assets and liabilities at the year's end, on central mortality

    def amounts(self, model: Model, cell: Cell, central: Floats) -> Floats:
        """[time, path], for members whose survival with no shocks is `central`."""
        splitter = cell.projector.splitter
        steps = len(central) - 1
        assert splitter and splitter.contract.in_pool
        name = splitter.contract.in_pool
        found = np.zeros((steps + 1, self.states.shape[2]))
        gross = cell.policies._replace(shared=cell.policies.shared._replace(is_net=False))
        for link, _, policies in splitter.parts(gross):
            paid = cell.projector.total_paid(policies, steps)
            prices = self.prices[name][link]
            _add_amounts(found, by_who_gets_it(paid), prices.at_start, prices.at_end)
            if model.is_net:
                _add_amounts(found, by_who_gets_it(paid, CEDED), prices.ceded, prices.ceded)
            if isinstance(link, InPool) and prices.owed is not None:
                scheme = model.schemes[name]
                (owed,) = scheme.owed(link, paid[None], central[None])
                found[scheme.reviews[: owed.shape[1]]] += np.einsum("nr,nrp->rp", owed, prices.owed[:, : owed.shape[1]])
        return found


def _ratio_slopes(model: Model, name: str, flows: PoolFlows, market: xr.Dataset) -> Iterator[Floats]:
    """Of the present value in each review's funding ratio, with all that follows from it: [review, some paths]."""
    scheme = model.schemes[name]
    paths = market.sizes["financial"]
    reviews = len(scheme.reviews)
    nudges = NUDGE * np.eye(reviews, reviews + 1)[..., None]
    at_once = max(NUDGED_AT_ONCE // reviews**2, 1)
    for first in range(0, paths, at_once):
        part = np.arange(first, min(first + at_once, paths))
        paired = pool_market(model, name, market.isel(financial=part), is_paired=True)
        path = PoolPath(scheme, flows.in_columns(part), paired, nudges, model.is_net)
        values = np.broadcast_to(path.present_value, (reviews + 1, len(part)))
        yield (values[:-1] - values[-1]) / NUDGE


def _asset_slopes(scheme: Scheme, market: PoolMarket, by_review: dict[int, Floats]) -> tuple[Floats, Floats]:
    """Of the present value in the assets at each time, just after any review there and just before."""
    after, before = np.zeros((2, *market.deflator.shape))
    for time in reversed(range(scheme.timeline.steps + 1)):
        if time < scheme.timeline.steps:
            after[time] = market.growth[time] * before[time + 1]
        before[time] = after[time] + by_review.get(time, 0.0)
    return after, before


def _link_prices(path: PoolPath, ratio_slopes: Floats) -> dict[Link, LinkPrices]:
    scheme = path.scheme
    market = path.market
    in_assets = {}
    in_liabilities = {}
    for (time, review), slope in zip(path.reviews.items(), ratio_slopes, strict=True):
        is_open = (review.assets > 0) & (review.liabilities > 1e-200)
        in_assets[time] = (slope / np.where(is_open, review.liabilities, np.inf))[0]
        in_liabilities[time] = -in_assets[time] * review.ratio[0]
    after, before = _asset_slopes(scheme, market, in_assets)

    found = {}
    for link in path.flows.due:
        level = path.levels(link).by_time[:, 0]
        price = level * market.deflator
        if not isinstance(link, InPool):
            found[link] = LinkPrices(price - level * after, price - level * before, None, price)
            continue
        by_review = []
        for number, time in enumerate(path.reviews):
            in_ratio = path.level_under_review(link, time) * in_liabilities[time] * link.has_joined(time)
            brought_in = before[time] * (link.joins == time)
            slopes = scheme.liability_slopes(path.flows.owed[link][:, number], number, market)
            by_review.append(slopes * (in_ratio + brought_in))
        has_joined = np.array([link.has_joined(time) for time in range(-1, len(level))])[:, None]
        at_start = price - level * after * has_joined[1:]
        at_end = price - level * before * has_joined[:-1]
        found[link] = LinkPrices(at_start, at_end, np.concatenate(by_review, axis=1), price)
    return found


def _scheme_prices(model: Model, name: str, flows: PoolFlows, market: xr.Dataset) -> dict[Link, LinkPrices]:
    slopes = np.concatenate(list(_ratio_slopes(model, name, flows, market)), axis=1)
    on_paths = flows.in_columns(np.arange(market.sizes["financial"]))
    return _link_prices(
        PoolPath(model.schemes[name], on_paths, pool_market(model, name, market, is_paired=True)), slopes
    )


def _states(path: AnyPath, timeline: Timeline) -> Floats:
    reviews = path.reviews
    paths = path.market.deflator.shape[1]
    found = np.zeros((timeline.years, POOL_STATES, paths))
    for year, rows in enumerate(found):
        if review := reviews.get((year + 1) * timeline.steps_per_year):
            rows[0] = np.minimum(review.assets, RICHEST * review.liabilities)
            rows[1] = review.liabilities
    return found


def linear_pools(model: Model, market: xr.Dataset, pools: Pools) -> LinearPools:
    """From `joint_flows`."""
    market = market.load()
    paths = market.sizes["financial"]
    prices = {}
    states = np.zeros((model.timeline.years, len(model.pools), POOL_STATES, paths))
    for position, name in enumerate(model.pools):
        flows = pools.flows[name]
        prices[name] = (fund_prices if name in model.fund_holdings else _scheme_prices)(model, name, flows, market)
        on_central = follow(model, name, flows.in_columns(np.array([paths])), market, is_paired=True)
        states[:, position] = _states(on_central, model.timeline)
    return LinearPools(prices, states.reshape(model.timeline.years, -1, paths))
