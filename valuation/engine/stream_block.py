"""A block of contracts with legs or links, which are valued as streams."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from scenarios.sampling.groups import GROUPS
from valuation.engine.block import Block, death_keys
from valuation.engine.streams import BATCH, FIRST_TILE, SECOND_TILE, LevelSums, Streams
from valuation.engine.sums import BlockSums
from valuation.engine.weighing import Weighing
from valuation.engine.world import World
from valuation.chances.survival import Mortalities
from valuation.chances.weights import Weights
from valuation.model import Model
from valuation.levels.levels import Levels, price_index
from valuation.portfolio.book import Book

FLOATS_OF_LEVELS = 1 << 24  # in the prices and the sums of those that are taken together
KINDS_DUE = 3  # on a level, as a rule


def stream_floats(model: Model, sets: int) -> int:
    """About the most that a task holds for its streams, with so many sets of weights."""
    one_life = (model.timeline.steps + 1) * model.actuarial
    prices = one_life * GROUPS * (sets // 2 - 1)  # those of the mean are small
    return FIRST_TILE + SECOND_TILE + BATCH + max(FLOATS_OF_LEVELS, 2 * prices)


def own_mortalities(model: Model, scenarios: xr.Dataset) -> Mortalities:
    """For a model in which they do not depend on the market."""
    return model.mortalities(scenarios["mortality_shock"].values if "mortality_shock" in scenarios else None)


def streams_in(model: Model, world: World, scenarios: xr.Dataset, book: Book) -> Streams:
    keys = death_keys(model, world, book) if model.samples_deaths else None
    return Streams(model, book, own_mortalities(model, scenarios), model.actuarial, keys)


def weighing_in(model: Model, world: World, market: xr.Dataset, weights: Sequence[Weights]) -> Weighing:
    controls = market["control_weight"].values if "control_weight" in market else None
    return Weighing(weights, model.actuarial, world.groups(model), controls)


class StreamBlock(Block):
    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        model = self.model
        market = self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))
        streams = streams_in(model, self.world, self.scenarios, self.book)
        weighing = weighing_in(model, self.world, market, for_policies)
        deflator = market["deflator"].values
        index = price_index(model.products.calendar, market, model.timeline)
        values = np.zeros((len(self.book), weighing.size))
        found = BlockSums()

        floats_each = streams.times * (weighing.floats_per_time + KINDS_DUE * model.actuarial + len(self.rows))
        at_once = max(FLOATS_OF_LEVELS // floats_each, 1)
        for first in range(0, len(streams.levels), at_once):
            levels = {each: Levels.of_link(each.link, index) for each in streams.levels[first : first + at_once]}
            sums = {
                each: LevelSums(streams, weighing.prices(deflator, levels[each]), values, with_due=mean is not None)
                for each in levels
            }
            for batch in streams.batches(levels):
                sums[batch.level].add(batch)
            if mean:
                of_mean = weighing_in(model, self.world, market, [mean])
                for each, summed in sums.items():
                    given = summed.due, deflator, levels[each]
                    found += BlockSums(replace(of_mean.book_sums(*given, model.kinds), by_time=of_mean.by_time(*given)))
        return found + BlockSums(policies=weighing.policy_sums(values))
