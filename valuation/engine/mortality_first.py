"""The world in which mortality is drawn first, and markets given each of its paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import ClassVar

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.market.lognormal import TILTS
from scenarios.mortality.bases import revealed
from scenarios.sampling.groups import GROUPS
from scenarios.sampling.random_numbers import Draws
from valuation.chances.survival import Life, Mortalities
from valuation.chances.weights import weight_sets
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import TRACED, Cell, by_cohort, by_pair
from valuation.engine.market_first import series_in_memory
from valuation.engine.sums import BlockSums, BookSums, PolicySums
from valuation.engine.world import Footprint, Shapes, World
from valuation.kernels.arrays import Paths
from valuation.kernels.padding import market_paths, pad
from valuation.kernels.projector import NO_WEIGHTS
from valuation.model import Model
from valuation.portfolio.book import KEY


@dataclass(frozen=True)
class MortalityFirst(World):
    """A market given mortality is an inner path, with mortality's part taken out, times that mortality's tilt."""

    random_numbers: ClassVar[str | None] = "mortality first"
    takes_bundles: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "actuarial_first"

    def rows(self, model: Model) -> int:
        return model.nesting.rows

    def draws(self, model: Model) -> Draws:
        return Draws(model.seed, self.name)

    def market_blocks(self, model: Model, rows: range) -> list[range]:
        return [range(rows.start * model.nesting.slots, rows.stop * model.nesting.slots)]

    def market(self, model: Model, scenarios: range) -> xr.Dataset:
        return model.economy.inner_paths(self.draws(model), scenarios, lambda shocks: revealed(model.bases, shocks))

    def mortality_shapes(self, model: Model) -> Shapes:
        tilts = {TILTS[name]: shape for name, shape in self.market_shapes(model).items()}
        return super().mortality_shapes(model) | tilts

    def mortality(self, model: Model) -> xr.Dataset:
        found = super().mortality(model)
        found.update(model.economy.tilts(revealed(model.bases, found["mortality_shock"].values)))
        return found

    def value(self, block: Block, wanted: Wanted) -> BlockSums:
        (markets,) = self.market_blocks(block.model, block.rows)
        return _InnerMarkets(block, markets, wanted).sums()

    def footprint(self, model: Model, sets: int) -> Footprint:
        times = model.timeline.steps + 1
        series = series_in_memory(model, sets)
        if model.samples_deaths:
            series += TRACED  # a batch of policies' own survival
        inner_markets = model.nesting.slots * times * (8 + 6 * len(model.products.funds))
        return Footprint(inner_markets + 4 * model.actuarial, times * model.actuarial * series, GROUPS)


@dataclass(frozen=True, eq=False)
class _InnerMarkets:
    """The market depends on the mortality path, so the kernel's scenarios are the actuarial ones."""

    block: Block
    markets: range
    wanted: Wanted

    @property
    def model(self) -> Model:
        return self.block.model

    def sums(self) -> BlockSums:
        block = self.block
        actuarial = self.model.actuarial
        sets = weight_sets(self.wanted.policies)
        present_value = np.zeros((len(block.rows), actuarial))
        values = np.zeros((len(block.book), len(sets), block.groups))
        for slot, cell, alive in self._sampled() if self.model.samples_deaths else self._expected():
            for position, row in enumerate(block.rows):
                paths = self._paths(position * self.model.nesting.slots + slot, alive.shape[-2] - 1)
                weights = np.reshape([rows[position % len(rows)] for rows in sets], (len(sets), actuarial))
                total, by_policy = self._value(cell, paths, alive, weights, with_book=self.wanted.book)
                present_value[position] += total
                values[cell.positions, :, row % block.groups] += by_policy
        policies = PolicySums.of_sets(values, len(self.wanted.policies))
        return BlockSums(BookSums(present_value) if self.wanted.book else None, policies)

    @cached_property
    def _mortalities(self) -> Mortalities:
        return Mortalities(self.model.bases, self.block.scenarios["mortality_shock"].values, None)

    def _expected(self) -> Iterator[tuple[int, Cell, Floats]]:
        """Each cell of a slot, with its survival [time, actuarial]."""
        for cohort in by_cohort(self.model, self.block.book):
            alive = np.exp(-cohort.survival(self._mortalities).cumulative_hazard(self.model.actuarial))
            for cell in cohort.cells:
                yield from ((slot, cell.rows(rows), alive) for slot, rows in self._by_slot(cohort.lives[0], cell))

    def _sampled(self) -> Iterator[tuple[int, Cell, Floats]]:
        """The same, with each policy's own [policy, time, actuarial]."""
        for leg in chain.from_iterable(by_pair(self.model, self.block.book)):
            lives = (self._mortalities.of_life(life, leg.steps) for life in leg.pair)
            first, second = (life.cumulative_hazard(self.model.actuarial) for life in lives)
            for slot, rows in self._by_slot(leg.pair[0], leg.cell):
                for batch in leg.rows(rows).batches():
                    yield slot, batch.cell, batch.sampled(self.block.death_keys, first, second)

    def _value(
        self, cell: Cell, paths: Paths, alive: Floats, weights: Floats, *, with_book: bool
    ) -> tuple[Floats | float, Floats]:
        """In one inner market: the present value by actuarial scenario, and the values [policy, set]."""
        steps = len(paths.deflator) - 1
        actuarial = self.model.actuarial
        if self.model.samples_deaths:
            amounts = cell.projector(cell.policies, paths, steps, trace=True).trace[..., :actuarial]
            by_policy = np.einsum("pta,pta->pa", amounts, alive)
            return by_policy.sum(axis=0), by_policy @ weights.T
        applied = NO_WEIGHTS._replace(by_scenario=pad(weights[:, None] * alive))
        out = cell.projector(cell.policies, paths, steps, amount=with_book, weights=applied)
        total = np.einsum("ta,ta->a", out.amount[:, :actuarial], alive) if with_book else 0.0
        return total, out.values.sum(axis=2)

    def _by_slot(self, life: Life, cell: Cell) -> Iterator[tuple[int, Array]]:
        nesting = self.model.nesting
        first = self.block.draws.key(f"slot {life.key}") % nesting.slots
        slots = (first + self.block.book.codes[cell.positions, KEY] % nesting.spread) % nesting.slots
        return ((slot, np.flatnonzero(slots == slot)) for slot in np.unique(slots).tolist())

    @cached_property
    def _inner(self) -> list[tuple[Floats, Floats]]:
        """The deflator, the funds and any price index, each with its tilt."""
        inner = self.block.scenarios.isel(financial=slice(self.markets.start, self.markets.stop))
        return [(inner[name].values, inner[tilt].values) for name, tilt in TILTS.items() if name in inner]

    def _paths(self, market: int, steps: int) -> Paths:
        """One of the block's inner markets, given each path of mortality."""
        deflator, level, *index = (
            values[..., : steps + 1, [market]] * tilt[..., : steps + 1, :] for values, tilt in self._inner
        )
        return market_paths(deflator, level, self.model.mixes, self.model.timeline.steps_per_year, *index)
