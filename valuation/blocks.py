"""Which kind of block projects policies in a world."""

import xarray as xr

from valuation.affine.exact import TransformBlock
from valuation.affine.simulated import AffineBlock
from valuation.cube import Block, MarketFirst, MortalityFirst
from valuation.model import Model, World
from valuation.portfolio.book import Book


def block(model: Model, world: World, scenarios: xr.Dataset, rows: range, book: Book) -> Block:
    kind: type[Block] = MortalityFirst if world.actuarial_first else MarketFirst
    if model.market.affine:
        kind = TransformBlock if world.is_exact else AffineBlock
    return kind(model, world, scenarios, rows, book)
