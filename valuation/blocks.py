"""Which kind of block projects policies in a world."""

from collections.abc import Sequence

import xarray as xr

from valuation.affine.exact import TransformBlock
from valuation.affine.simulated import AffineBlock
from valuation.cube import Block
from valuation.market_first import MarketFirst
from valuation.model import Model, World
from valuation.mortality_first import MortalityFirst
from valuation.portfolio.book import Book


def can_rescale(model: Model, world: World) -> bool:
    """Whether the amounts of one projection can meet several levels of mortality."""
    return not (model.market.affine or model.samples_deaths or world.actuarial_first or world.ambiguity)


def block(
    model: Model, world: World, scenarios: xr.Dataset, rows: range, book: Book, mortality_factors: Sequence[float] = ()
) -> Block:
    if model.market.affine:
        return (TransformBlock if world.is_exact else AffineBlock)(model, world, scenarios, rows, book)
    if world.actuarial_first:
        return MortalityFirst(model, world, scenarios, rows, book)
    found = MarketFirst(model, world, scenarios, rows, book)
    found.mortality_factors = mortality_factors
    return found
