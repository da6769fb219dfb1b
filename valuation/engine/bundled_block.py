"""A block in which each policy meets only its own bundle of scenarios.

Its row r is the book's present value with each policy in scenario r of its bundle. No single market gives that, so only
means over the rows have a meaning. Contracts whose cost does not grow with the scenarios meet all of them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from scenarios.base.variables import dataset
from scenarios.sampling.bundles import Bundles
from scenarios.sampling.groups import sum_by_group
from valuation.engine.block import Block, Part, sum_of_parts
from valuation.engine.plain_block import PlainBlock
from valuation.engine.sums import BlockSums, BookSums, Means, PolicySums
from valuation.chances.weights import Weights
from valuation.portfolio.book import CONTRACT, KEY, Book


@dataclass(frozen=True, eq=False)
class BundledBlock(Block):
    bundles: Bundles
    ordinary: Callable[[xr.Dataset, range, Book], Block]  # in which all policies meet the same scenarios
    mortality_factors: Sequence[float] = ()

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        return sum_of_parts(self.book, self._parts(), mean, for_policies)

    def _parts(self) -> Iterator[Part]:
        model = self.model
        contracts = self.book.codes[:, CONTRACT]
        first = self.bundles.first_scenarios(self.book.codes[:, KEY])
        if model.survival_follows_market:
            for bundle in self.bundles.blocks(at_once=1):
                yield first == bundle.start, partial(self.ordinary, self.scenarios, bundle)
            return
        is_bundled = np.isin(contracts, model.scenario_contracts)
        is_stream = np.isin(contracts, model.stream_contracts)
        yield ~is_bundled & ~is_stream, self._at_mean_discount
        for markets in self.bundles.blocks():
            is_here = (markets.start <= first) & (first < markets.stop)
            yield is_bundled & is_here, partial(self._in_own_bundles, markets)
            yield is_stream, partial(self._in_every_bundle, markets)

    def _in_own_bundles(self, markets: range, book: Book) -> Block:
        first = self.bundles.first_scenarios(book.codes[:, KEY]) - markets.start
        return PlainBlock(self.model, self.world, self.scenarios, markets, book, self.mortality_factors, first)

    def _at_mean_discount(self, book: Book) -> Block:
        """Certain payments are linear in the deflator, so its mean over the bundles stands for them all."""
        deflator = self.scenarios["deflator"]
        size = self.bundles.size
        sums = [sum_by_group(deflator[:, each.start : each.stop].values, size) for each in self.bundles.blocks()]
        one_bundle = self.scenarios.isel(financial=slice(size))
        averaged = one_bundle.assign(dataset(deflator=np.sum(sums, axis=0) / self.bundles.number))
        return self.ordinary(averaged, self.rows, book)

    def _in_every_bundle(self, markets: range, book: Book) -> Block:
        whole = self.ordinary(self.scenarios, markets, book)
        return _Averaged(self.model, self.world, self.scenarios, self.rows, book, whole, self.bundles)


@dataclass(frozen=True, eq=False)
class _Averaged(Block):
    """What some whole bundles add to the mean over all."""

    whole: Block
    bundles: Bundles

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        sums = self.whole.project(mean, for_policies)
        number = self.bundles.number
        book = self._averaged(sums.book) if sums.book else None
        if not sums.policies:
            return BlockSums(book)
        return BlockSums(book, PolicySums(sums.policies.totals / number, sums.policies.by_group / number))

    def _averaged(self, book: BookSums) -> BookSums:
        assert book.cash is not None and book.by_time
        size, number = self.bundles.size, self.bundles.number
        by_time = Means(
            by_financial=sum_by_group(book.by_time.by_financial, size) / number,
            by_actuarial=book.by_time.by_actuarial * len(self.whole.rows) / size / number,
        )
        return BookSums(sum_by_group(book.present_value.T, size).T / number, book.cash / number, by_time=by_time)
