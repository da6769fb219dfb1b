"""Corrects a block's means by what is known exactly, so that only options leave noise in them.

The correction is the same contraction on a market of a few fixed paths, from `KnownPrices`. Matrices of present values
and undiscounted cash flows stay as they were drawn.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from scenarios.base.settings import Array
from scenarios.base.variables import dataset
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import by_contract
from valuation.engine.sums import BlockSums, PolicySums
from valuation.kernels.arrays import HELD
from valuation.kernels.parts import NamedTerms
from valuation.kernels.projector import Projector
from valuation.kernels.terms import Policies
from valuation.model import Model
from valuation.portfolio.book import Book

Contraction = Callable[[Block, Wanted], BlockSums]


def has_no_option(model: Model, projector: Projector, policies: Policies) -> Array:
    """By policy: whether it follows a fund, and yet its best estimate is its value on the forward path."""
    is_linear = projector.contract.declared("is_linear_in_returns")
    if not is_linear or projector.reads_prices or projector.reads_rates or model.is_correlated:
        return np.zeros(len(policies.lives), bool)
    # Where funds have fees of their own, the drift of a mix that is held decides the fee on later premiums.
    fee_follows_market = (policies.mix == HELD) & (policies.kept != 1).any(axis=1)
    return np.asarray(is_linear(NamedTerms(projector.contract, policies)) & ~fee_follows_market)


def assets_followed(model: Model, projector: Projector, policies: Policies) -> set[int]:
    """As `KnownPrices` numbers them."""
    assert model.known_prices
    found = set(model.known_prices.price_index if projector.reads_prices or projector.splitter else ())
    if projector.by_scenario and projector.contract.follows_market():
        has_own_mix = policies.mix < 0
        shares = np.vstack([model.mixes[np.unique(policies.mix[~has_own_mix])], policies.holdings[has_own_mix]])
        found.update(np.flatnonzero(shares.any(axis=0)).tolist())
    return found


def options_and_assets(model: Model, book: Book) -> tuple[Array, list[int]]:
    """Which policies have no option, and the assets that the others follow."""
    is_exact = np.zeros(len(book), bool)
    assets = set[int]()
    for cell in by_contract(model, book).values():
        is_exact[cell.positions] = has_no_option(model, cell.projector, cell.policies)
        assets |= assets_followed(model, cell.projector, cell.policies)
    return is_exact, sorted(assets)


def with_market(scenarios: xr.Dataset, fixed_paths: xr.Dataset) -> xr.Dataset:
    """The same mortality beside those paths, which explain none of it."""
    found = scenarios.drop_dims("financial").assign(fixed_paths.data_vars)
    if "market_shock" not in scenarios:
        return found
    shape = (*scenarios["market_shock"].shape[:-1], fixed_paths.sizes["financial"])
    return found.assign(dataset(market_shock=np.zeros(shape)))


def _bundles_in(block: Block) -> int:
    return len(block.rows) // block.size


def _on_fixed_paths(contraction: Contraction, block: Block, wanted: Wanted, fixed_paths: xr.Dataset) -> BlockSums:
    """The block's mean on them, as a correction."""
    rows = range(fixed_paths.sizes["financial"])
    moved = replace(block, scenarios=with_market(block.scenarios, fixed_paths), rows=rows)
    if block.first_markets is not None:
        size = len(rows) // _bundles_in(block)
        first_markets = block.first_markets // block.size * size
        moved = replace(moved, model=replace(block.model, financial=size), first_markets=first_markets)
    of_mean = replace(
        wanted,
        policies=[block.mean] if wanted.policies else [],
        segments=wanted.segments and block.model.products.are_itemised,
    )
    return contraction(moved, of_mean).as_correction(wanted.corrected_figures)


def _exactly(contraction: Contraction, block: Block, wanted: Wanted) -> BlockSums:
    """The correction is the value on the forward path, less the mean of the scenarios."""
    assert block.known_prices
    forward_paths = block.known_prices.forward_market(block.size, _bundles_in(block))
    exact = _on_fixed_paths(contraction, block, wanted, forward_paths)
    with_mean_last = wanted if wanted.book else replace(wanted, policies=[*wanted.policies, block.mean])
    drawn = contraction(block, with_mean_last)
    less_mean = drawn.as_correction(wanted.corrected_figures, sign=-1.0)
    if drawn.policies:
        figures = slice(len(wanted.policies))
        drawn = replace(
            drawn, policies=PolicySums(drawn.policies.totals[:, figures], drawn.policies.by_group[:, figures])
        )
    return drawn + less_mean + exact


def corrected(contraction: Contraction, block: Block, wanted: Wanted) -> BlockSums:
    known = block.known_prices
    if not (known and (wanted.book or wanted.corrected_figures.any())):
        return contraction(block, wanted)
    is_exact, assets = options_and_assets(block.model, block.book)
    found = BlockSums()
    if is_exact.any():
        found += _exactly(contraction, block.only(is_exact), wanted).among(is_exact)
    if not is_exact.all():
        others = block.only(~is_exact)
        offsetting = known.offsetting_market(known.gaps(block.market, assets, _bundles_in(block)), assets)
        sums = contraction(others, wanted) + _on_fixed_paths(contraction, others, wanted, offsetting)
        found += sums.among(~is_exact)
    return found
