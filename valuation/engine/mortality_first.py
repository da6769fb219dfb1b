"""The world in which mortality is drawn first, and markets given each of its paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.market.lognormal import TILTS
from scenarios.mortality.bases import revealed
from scenarios.sampling.gaussian import running_total
from scenarios.sampling.groups import GROUPS
from scenarios.sampling.random_numbers import Draws
from valuation.engine.block import Block, CohortCells, by_cohort, death_keys, policy_sums
from valuation.engine.cells import TRACED, Cell
from valuation.engine.market_first import series_in_memory
from valuation.engine.sums import BlockSums, BookSums
from valuation.engine.world import Footprint, Shapes, World
from valuation.chances.sampled_deaths import share_alive
from valuation.chances.survival import Mortalities
from valuation.chances.weights import Weights, weight_sets
from valuation.model import Model
from valuation.portfolio.book import KEY, Book
from valuation.kernels.arrays import Paths
from valuation.kernels.padding import market_paths, pad
from valuation.kernels.projector import NO_WEIGHTS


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

    def block(
        self, model: Model, scenarios: xr.Dataset, rows: range, book: Book, mortality_factors: Sequence[float] = ()
    ) -> Block:
        return MortalityFirstBlock(model, self, scenarios, rows, book)

    def footprint(self, model: Model, sets: int) -> Footprint:
        times = model.timeline.steps + 1
        series = series_in_memory(model, sets)
        if model.samples_deaths:
            series += TRACED  # a batch of policies' own survival
        inner_markets = model.nesting.slots * times * (8 + 6 * len(model.products.funds))
        return Footprint(inner_markets + 4 * model.actuarial, times * model.actuarial * series, GROUPS)


class MortalityFirstBlock(Block):
    """The market depends on the mortality path, so the kernel's scenarios are the actuarial ones."""

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        model = self.model
        sets = weight_sets(for_policies)
        mortalities = Mortalities(model.bases, self.scenarios["mortality_shock"].values, None)
        keys = death_keys(model, self.world, self.book)
        present_value = np.zeros((len(self.rows), model.actuarial))
        values = np.zeros((len(self.book), len(sets), self.groups))
        for cohort in by_cohort(model, self.book):
            hazards = running_total(cohort.survival(mortalities).own)
            hazards = np.broadcast_to(hazards, (cohort.steps + 1, model.actuarial)).copy()
            for slot, cell in self._by_slot(cohort):
                if model.samples_deaths:
                    alive = share_alive(keys[cell.positions], cell.policies.lives, hazards)
                else:
                    alive = np.exp(-hazards)
                for position, row in enumerate(self.rows):
                    paths = self._paths(position * model.nesting.slots + slot, cohort.steps)
                    weights = np.reshape([rows[position % len(rows)] for rows in sets], (len(sets), model.actuarial))
                    total, by_policy = self._value(cell, paths, alive, weights, with_book=mean is not None)
                    present_value[position] += total
                    values[cell.positions, :, row % self.groups] += by_policy
        return BlockSums(BookSums(present_value) if mean else None, policy_sums(values, for_policies))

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

    def _by_slot(self, cohort: CohortCells) -> Iterator[tuple[int, Cell]]:
        nesting = self.model.nesting
        first = self.world.draws(self.model).key(f"slot {cohort.lives[0].key}") % nesting.slots
        for cell in cohort.cells:
            slots = (first + self.book.codes[cell.positions, KEY] % nesting.spread) % nesting.slots
            for slot in np.unique(slots).tolist():
                in_slot = cell.rows(np.flatnonzero(slots == slot))
                for batch in in_slot.batches() if self.model.samples_deaths else [in_slot]:
                    yield slot, batch

    @cached_property
    def _inner(self) -> list[tuple[Floats, Floats]]:
        """The deflator, the funds and any price index, each with its tilt."""
        (markets,) = self.world.market_blocks(self.model, self.rows)
        inner = self.scenarios.isel(financial=slice(markets.start, markets.stop))
        return [(inner[name].values, inner[tilt].values) for name, tilt in TILTS.items() if name in inner]

    def _paths(self, market: int, steps: int) -> Paths:
        """One of the block's inner markets, given each path of mortality."""
        deflator, level, *index = (
            values[..., : steps + 1, [market]] * tilt[..., : steps + 1, :] for values, tilt in self._inner
        )
        return market_paths(deflator, level, self.model.mixes, self.model.timeline.steps_per_year, *index)
