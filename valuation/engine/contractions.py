"""Values a block in which the market is drawn first: each policy by its route, and in its bundle if it has one.

With bundles, row r is the book's present value with each policy in scenario r of its own bundle. No single market gives
that, so only means over the rows have a meaning.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from scenarios.base.faults import RunError
from scenarios.base.settings import Array
from scenarios.base.variables import dataset
from scenarios.sampling.bundles import Bundles
from scenarios.sampling.groups import sum_by_group
from valuation.engine.block import Block, Wanted
from valuation.engine.by_scenario import value_by_scenario
from valuation.engine.certain import value_certain
from valuation.engine.correction import Contraction, corrected
from valuation.engine.routing import Route, bundled_contracts, is_on
from valuation.engine.sampled import value_with_sampled_deaths
from valuation.engine.sums import BlockSums
from valuation.engine.surrenders import value_with_market_decrements
from valuation.kernels.gpu.availability import why_no_gpu
from valuation.portfolio.book import CONTRACT, KEY


def _value_on_gpu(block: Block, wanted: Wanted) -> BlockSums:
    if reason := why_no_gpu():  # as on a worker that joined later
        raise RunError(f"--gpu: on a worker, {reason}")
    from valuation.engine.on_gpu import value_on_gpu  # which needs CUDA

    return value_on_gpu(block, wanted)


# Members of pools have stages of their own, in `pools`.
CONTRACTIONS: dict[Route, Contraction] = {
    Route.CERTAIN: value_certain,  # which corrects its prices, and so projects only once
    Route.BY_SCENARIO: partial(corrected, value_by_scenario),
    Route.ON_GPU: partial(corrected, _value_on_gpu),
    Route.SAMPLED_DEATHS: partial(corrected, value_with_sampled_deaths),
    Route.MARKET_DECREMENTS: value_with_market_decrements,
}


def _in_bundles(block: Block, bundles: Bundles, is_on_route: Array) -> Iterator[tuple[Array, Block]]:
    """Policies that are projected in each scenario keep to their bundle. Others meet the mean of all bundles."""
    model = block.model
    first = bundles.first_scenarios(block.book.codes[:, KEY])
    is_bundled = is_on_route & np.isin(block.book.codes[:, CONTRACT], bundled_contracts(model))
    if (is_certain := is_on_route & ~is_bundled).any():
        yield is_certain, replace(block.only(is_certain), scenarios=mean_bundle(block.scenarios, bundles))
    # Where survival depends on the market, a cohort's policies must share theirs.
    for markets in bundles.blocks(at_once=1) if model.survival_follows_market else bundles.blocks():
        if (is_here := is_bundled & (markets.start <= first) & (first < markets.stop)).any():
            yield is_here, replace(block.only(is_here), rows=markets, first_markets=first[is_here] - markets.start)


def _parts(block: Block, route: Route) -> Iterator[tuple[Array, Block]]:
    """Each after which of the block's policies it has."""
    is_on_route = is_on(block.model, block.book, route)
    if not is_on_route.any():
        return
    if block.model.bundles and route != Route.CERTAIN:  # whose levels are averaged over the bundles one by one
        yield from _in_bundles(block, block.model.bundles, is_on_route)
    else:
        yield is_on_route, block.only(is_on_route)


def value_block(block: Block, wanted: Wanted) -> BlockSums:
    found = BlockSums()
    for route, contraction in CONTRACTIONS.items():
        for is_chosen, part in _parts(block, route):
            found += contraction(part, wanted).among(is_chosen)
    return found


def mean_bundle(scenarios: xr.Dataset, bundles: Bundles) -> xr.Dataset:
    """Certain payments are linear in the deflator, so its mean over the bundles stands for them all."""
    deflator = scenarios["deflator"]
    sums = [sum_by_group(deflator[:, each.start : each.stop].values, bundles.size) for each in bundles.blocks()]
    return scenarios.isel(financial=slice(bundles.size)).assign(dataset(deflator=np.sum(sums, axis=0) / bundles.number))
