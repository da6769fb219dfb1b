"""A world is one sample of joint scenarios under one measure. Each kind draws and projects in its own way."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import xarray as xr

from scenarios.base.variables import dataset
from scenarios.market.known_prices import KnownPrices
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.gaussian import MODES
from scenarios.sampling.groups import GROUPS
from scenarios.sampling.random_numbers import Draws
from valuation.engine.block import Block, Wanted
from valuation.engine.sums import BlockSums
from valuation.model import Model
from valuation.portfolio.book import Book

Shapes = dict[str, list[int]]  # of variables, without their last axis, which is the scenarios


class Footprint(NamedTuple):
    """Of a task that projects, in floats."""

    for_each_row: int
    fixed: int
    best_rows: int  # a multiple of this many rows wastes no work
    apart: int = 0  # what it holds at another time, whatever its rows


@dataclass(frozen=True)
class World:
    """Its matrix of present values has a row for each market, and a column for each actuarial scenario."""

    random_numbers: ClassVar[str | None]  # worlds with the same share theirs; None if it has none
    takes_bundles: ClassVar[bool] = True  # its policies may meet different markets

    @property
    def name(self) -> str:
        """In the store."""
        raise NotImplementedError

    def rows(self, model: Model) -> int:
        raise NotImplementedError

    def draws(self, model: Model) -> Draws:
        return model.draws

    def market_blocks(self, model: Model, rows: range) -> list[range]:
        """The market scenarios that these rows need, in pieces that a task can hold."""
        return [rows]

    def market_shapes(self, model: Model) -> Shapes:
        times = model.timeline.steps + 1
        shapes = {"deflator": [times], "fund_level": [len(model.products.funds), times]}
        return shapes | {"price_index": [times]} if model.source.has_price_index else shapes

    def market(self, model: Model, scenarios: range) -> xr.Dataset:
        raise NotImplementedError

    def mortality_shapes(self, model: Model) -> Shapes:
        return {"mortality_shock": [MODES, model.timeline.to_year_end().steps]}

    def mortality(self, model: Model) -> xr.Dataset:
        """For a model with a random trend."""
        return dataset(mortality_shock=mortality_shocks(self.draws(model), model.timeline, range(model.actuarial)))

    def has_controls(self, model: Model) -> bool:
        return False

    def known_prices(self, model: Model) -> KnownPrices | None:
        """Those that correct its means."""
        return None

    def can_rescale(self, model: Model) -> bool:
        """Whether the amounts of one projection can meet several levels of mortality."""
        return False

    def block(self, model: Model, scenarios: xr.Dataset, rows: range, book: Book) -> Block:
        return Block(model, scenarios, rows, book, self.draws(model), self.groups(model), self.known_prices(model))

    def value(self, block: Block, wanted: Wanted) -> BlockSums:
        raise NotImplementedError

    def footprint(self, model: Model, sets: int) -> Footprint:
        """With this many sets of weights."""
        raise NotImplementedError

    def groups(self, model: Model) -> int:
        """Independent groups of scenarios, whose spread gives the errors of policies and cash flows.

        Group g holds the financial and the actuarial scenarios whose number is g, modulo the groups.
        """
        most = min(GROUPS, self.rows(model), model.actuarial if model.shares_columns else GROUPS)
        return 2 ** (most.bit_length() - 1)

    def column_groups(self, model: Model) -> int:
        return self.groups(model) if model.shares_columns else 1
