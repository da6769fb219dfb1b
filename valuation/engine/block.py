"""Some policies in some scenarios, and what is wanted of them.

The first pass sums the book's present value in each pair of scenarios. A second applies each valuation's
weights to each policy. Where the weights are known beforehand, one pass does both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.market.known_prices import KnownPrices
from scenarios.sampling.random_numbers import Draws
from valuation.chances.survival import Mortalities
from valuation.chances.weights import BlockWeights, Weights, mean_weights
from valuation.kernels.arrays import Paths
from valuation.model import Model
from valuation.portfolio.book import KEY, Book


@dataclass(frozen=True, eq=False)
class Wanted:
    book: bool = False  # its present values and cash flows
    policies: Sequence[Weights] = ()  # each gives every policy a value. Beside the book, only the mean may be here.
    segments: bool = False  # cash flows by segment
    mortality_factors: tuple[float, ...] = ()  # each gives the book's present values again, from the same payments
    discount_factors: Floats | None = None  # [change of rates, time]: the same, for the means of certain payments

    @property
    def corrected_figures(self) -> Array:
        """Which of the policies' figures take the correction."""
        return np.array([each.takes_correction for each in self.policies], bool)


def mortality_in(model: Model, market: xr.Dataset) -> Mortalities:
    """Given each of these markets."""
    own_shocks = market["mortality_shock"].values if "mortality_shock" in market else None
    return model.mortalities(own_shocks, market["market_shock"].values if model.is_correlated else None)


def controls_in(market: xr.Dataset) -> Floats | None:
    """[for a value or its error, financial]: the weights that control variates give these markets."""
    return market["control_weight"].values if "control_weight" in market else None


def death_keys(book: Book, draws: Draws, purpose: str = "deaths") -> Array:
    """Each policy's key to the random numbers of its sampled deaths."""
    return book.codes[:, KEY].astype(np.uint64) ^ np.uint64(draws.key(purpose) % 2**64)


@dataclass(frozen=True, eq=False)
class Block:
    model: Model
    scenarios: xr.Dataset  # the whole world's, which are read only where needed
    rows: range
    book: Book
    draws: Draws
    groups: int  # of scenarios, whose spread gives the errors
    known_prices: KnownPrices | None = None  # if its means are to be corrected
    first_markets: Array | None = None  # by policy: where among the rows its bundle starts, if it has one

    def only(self, is_chosen: Array) -> "Block":
        if is_chosen.all():
            return self
        first_markets = None if self.first_markets is None else self.first_markets[is_chosen]
        return replace(self, book=self.book[is_chosen], first_markets=first_markets)

    @property
    def size(self) -> int:
        """The scenarios that each policy meets."""
        return len(self.rows) if self.first_markets is None else self.model.financial

    @cached_property
    def market(self) -> xr.Dataset:
        return self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))

    @cached_property
    def paths(self) -> Paths:
        return self.model.kernel_paths(self.market)._replace(scenarios=self.size)

    @cached_property
    def mortalities(self) -> Mortalities:
        return mortality_in(self.model, self.market)

    @cached_property
    def controls(self) -> Floats | None:
        return controls_in(self.market)

    @cached_property
    def death_keys(self) -> Array:
        return death_keys(self.book, self.draws)

    @property
    def mean(self) -> Weights:
        return mean_weights(self.model.actuarial, self.groups if self.model.shares_columns else 1)

    def laid_out(self, weights: Sequence[Weights]) -> BlockWeights:
        """As the loop over scenarios applies them."""
        return BlockWeights(weights, self.size, by_scenario=self.model.is_correlated, controls=self.controls)
