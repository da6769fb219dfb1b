"""A block on a GPU. Policies and each cohort's survival go there, and only the block's sums come back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.engine.block import Block, policy_sums
from valuation.engine.cells import Cell, by_contract
from valuation.engine.plain_block import posts_segments
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.stream_block import own_mortalities
from valuation.engine.sums import BlockSums, BookSums
from valuation.chances.survival import Life, Mortalities
from valuation.chances.weights import BlockWeights, Weights
from valuation.kernels.gpu import sums
from valuation.kernels.gpu.batches import CHUNK, Batch, batches
from valuation.kernels.gpu.compiler import compiling, kernels
from valuation.kernels.gpu.device import TURN, DeviceArray, floats_at_once, launch, to_device, zeros
from valuation.kernels.gpu.loop import FUND_SHARES, Market
from valuation.kernels.by_segment import RECIPIENTS
from valuation.kernels.cash_flows import itemise_account, when_paid
from valuation.kernels.kinds import ALL_KINDS, DUE_AT_START

SURVIVAL_AT_ONCE = 1 << 24  # floats, in the worker's own memory
MARKETS_KEPT = 4
_KINDS = np.stack([RECIPIENTS, np.isin(np.arange(ALL_KINDS), DUE_AT_START, invert=True)], axis=1)
_markets: dict[tuple[int, range], tuple[object, Market]] = {}  # each with its scenarios, which keeps their id in use


def _by_group(values: DeviceArray, groups: int) -> Floats:
    """From scenarios in the last axis, and back from the GPU."""
    *others, width = values.shape
    out = zeros(math.prod(others), groups)
    launch(sums.sum_by_group, out.size, values.reshape(math.prod(others), width), out)
    return np.reshape(out.copy_to_host(), (*others, groups))


def _weighted(alive: DeviceArray, weights: DeviceArray) -> DeviceArray:
    cohorts, times, _ = alive.shape
    sets, _, width = weights.shape
    out = zeros(cohorts, sets, times, width)
    launch(sums.weigh_survival, out.size, alive, weights, out)
    return out


class _ContractTotals:
    """One contract's part of the book's sums, as batches are added."""

    def __init__(self, block: "GpuBlock", cell: Cell, kinds: int, mean: BlockWeights) -> None:
        model = block.model
        width = mean.scenarios
        steps = int(cell.policies.steps.max())
        self.block, self.is_itemised = block, cell.projector.contract.is_itemised
        self.weights = to_device(mean.in_full)
        self.kinds = to_device(_KINDS)
        self.present_values = [zeros(model.actuarial, width) for _ in range(1 + len(block.mortality_factors))]
        self.cash = zeros(2, 2, kinds, steps, width)
        self.flows = SegmentFlows(model, block.book, block.groups) if posts_segments(model, block.world) else None
        if self.flows:
            self.by_segment = zeros(len(model.segments), kinds * steps * 2 * self.flows.groups)

    def add(self, batch: Batch, cohorts: DeviceArray, paid: DeviceArray, alive: list[DeviceArray]) -> None:
        _, _, kinds, steps, width = self.cash.shape
        amount = zeros(alive[0].shape[0], steps + 1, width)
        launch(sums.sum_amounts, (steps + 1) * width, paid, cohorts, amount)
        for survival, total in zip(alive, self.present_values, strict=True):
            launch(sums.add_present_values, total.size, amount, survival, total)
        payments = paid, cohorts, _weighted(alive[0], self.weights), self.kinds
        launch(sums.add_cash, kinds * steps * width, *payments, self.block.market.deflator, self.cash)
        if self.flows:
            by_chunk = zeros(len(batch.segments), kinds, steps, 2, self.flows.groups)
            columns = self.by_segment.shape[1]
            launch(sums.sum_chunk_flows, by_chunk.size // 2, *payments, by_chunk)
            rows = by_chunk.reshape(len(batch.segments), columns)
            launch(sums.add_by_label, columns, rows, to_device(batch.segments), self.by_segment)

    def sums(self) -> BlockSums:
        model = self.block.model
        _, _, kinds, steps, _ = self.cash.shape
        by_step = np.zeros((2, 2, model.kinds, steps, self.block.groups))
        by_step[:, :, :kinds] = _by_group(self.cash, self.block.groups)
        for of_set in by_step if self.is_itemised else ():
            itemise_account(of_set, None)
        cash = np.zeros((2, 2, model.kinds, model.timeline.steps + 1, self.block.groups))
        for kind in range(model.kinds):
            cash[:, :, kind, : steps + 1][:, :, when_paid(kind)] = by_step[:, :, kind]
        matrices = np.array([each.copy_to_host().T[: len(self.block.rows)] for each in self.present_values])
        book = BookSums(matrices[0], cash, matrices[1:] if self.block.mortality_factors else None)
        if not self.flows:
            return BlockSums(book)
        self.flows.add_steps(self.by_segment.copy_to_host().reshape(-1, kinds, steps, 2, self.flows.groups))
        return BlockSums(book, segments=self.flows.sums)


class _Projection:
    """Of one contract's policies, a batch at a time. With the `mean`'s weights, it keeps the book's totals."""

    def __init__(self, block: "GpuBlock", cell: Cell, weights: BlockWeights, mean: BlockWeights | None) -> None:
        self.block, self.policies, self.contract = block, cell.policies, cell.projector.contract
        self.sets = len(weights.sets)
        self.width = weights.scenarios
        self.steps = int(cell.policies.steps.max())
        self.columns = cell.policies.given.shape[1] + FUND_SHARES + cell.policies.holdings.shape[1]  # of the schedule
        variant = cell.projector.variant(cell.policies)._replace(payments=mean is not None)
        self.kernels = kernels(self.contract, variant, self.sets)
        self.weights = to_device(weights.in_full) if self.sets else zeros(0, block.model.actuarial, self.width)
        self.totals = _ContractTotals(block, cell, self.kernels.kinds, mean) if mean else None

    @property
    def floats_of_chunk(self) -> int:
        """At most, as when it is a cohort of its own."""
        by_time = (self.steps + 1) * self.width * (self.kernels.kinds + self.sets + 4)
        return by_time + CHUNK * (self.steps * self.columns + self.sets * self.width)

    def add(self, batch: Batch, survival: Floats) -> Floats:
        """Gives its values [policy, set, group]."""
        size = len(batch.policies)
        count = len(batch.segments)
        policies = to_device(self.policies.rows(batch.policies))
        chunks = to_device(batch.chunks)
        alive = [to_device(level) for level in survival]
        schedule = zeros(size, self.steps, self.columns)
        launch(self.kernels.write_schedule, size, policies, schedule)

        paid = zeros(count if self.totals else 0, self.kernels.kinds + 1, self.steps + 1, self.width)
        values = zeros(size, self.sets, self.width)
        given = chunks, policies, schedule, self.block.market, _weighted(alive[0], self.weights)
        with compiling(self.contract):
            launch(self.kernels.project_chunks, count * self.width, *given, paid, values)
        if self.totals:
            self.totals.add(batch, chunks.cohorts, paid, alive)
        return _by_group(values, self.block.groups) if self.sets else np.zeros((size, 0, self.block.groups))


@dataclass(frozen=True, eq=False)
class GpuBlock(Block):
    """For `Model.gpu_contracts`."""

    mortality_factors: Sequence[float] = ()

    @cached_property
    def _scenarios(self) -> Any:
        return self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))

    @cached_property
    def market(self) -> Market:
        """It stays on the GPU for the next blocks of policies."""
        key = id(self.scenarios), self.rows
        if key not in _markets:
            paths = self.model.kernel_paths(self._scenarios)
            market = Market(paths.deflator, paths.growth, paths.level, paths.price_index, paths.scenarios)
            _markets[key] = self.scenarios, to_device(market)
        _, market = _markets[key]
        for oldest in list(_markets)[:-MARKETS_KEPT]:
            del _markets[oldest]
        return market

    def _in_block(self, weights: Sequence[Weights]) -> BlockWeights:
        controls = self._scenarios["control_weight"].values if "control_weight" in self._scenarios else None
        return BlockWeights(weights, len(self.rows), controls=controls)

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        weights = self._in_block(for_policies)
        mortalities = own_mortalities(self.model, self.scenarios)
        values = np.zeros((len(self.book), len(weights.sets), self.groups))
        found = BlockSums()
        for cell in by_contract(self.model, self.book).values():
            found += self._contract(cell, mortalities, mean, weights, values)
        return replace(found, policies=policy_sums(values, for_policies))

    def _contract(
        self, cell: Cell, mortalities: Mortalities, mean: Weights | None, weights: BlockWeights, values: Floats
    ) -> BlockSums:
        """It sets its policies' `values`. Survival is found while other threads have their turn."""
        with TURN:
            projection = _Projection(self, cell, weights, self._in_block([mean]) if mean else None)
            most_chunks = max(floats_at_once() // projection.floats_of_chunk, 1)
        floats_of_cohort = (1 + len(self.mortality_factors)) * (projection.steps + 1) * self.model.actuarial
        keys = self.book.cohort_keys()[cell.positions]
        segments = self.model.segments_of(self.book)[cell.positions]
        for batch in batches(keys, segments, most_chunks, max(SURVIVAL_AT_ONCE // floats_of_cohort, 1)):
            alive = self._survival(mortalities, batch.cohort_keys, projection.steps)
            with TURN:
                values[cell.positions[batch.policies]] = projection.add(batch, alive)
        with TURN:
            return projection.totals.sums() if projection.totals else BlockSums()

    def _survival(self, mortalities: Mortalities, keys: Array, steps: int) -> Floats:
        """[level of mortality, cohort, time, actuarial]"""
        alive = np.empty((1 + len(self.mortality_factors), len(keys), steps + 1, self.model.actuarial))
        for cohort, key in enumerate(keys.tolist()):
            survival = mortalities.of_life(Life(key), steps)
            for level, scaled in enumerate(survival.at_levels(self.mortality_factors)):
                alive[level, cohort] = scaled.alive
        return alive
