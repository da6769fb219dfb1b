"""The contraction for payments by scenario, on a GPU. Policies and survival go there, and only sums come back."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.chances.survival import Life
from valuation.chances.weights import BlockWeights
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import Cell, by_contract
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.sums import BlockSums, BookSums, PolicySums
from valuation.kernels.cash_flows import itemise_account, when_paid
from valuation.kernels.gpu import sums
from valuation.kernels.gpu.batches import CHUNK, Launch, batches
from valuation.kernels.gpu.compiler import compiling, kernels
from valuation.kernels.gpu.device import TURN, DeviceArray, floats_at_once, launch, to_device, zeros
from valuation.kernels.gpu.loop import FUND_SHARES, Market
from valuation.kernels.kinds import ALL_KINDS, DUE_AT_START, RECIPIENTS

SURVIVAL_AT_ONCE = 1 << 24  # floats, in the worker's own memory
MARKETS_KEPT = 4
_KINDS = np.stack([RECIPIENTS, [kind not in DUE_AT_START for kind in range(ALL_KINDS)]], axis=1)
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


def _market_of(block: Block) -> Market:
    """It stays on the GPU for the next blocks of policies."""
    key = id(block.scenarios), block.rows
    if key not in _markets:
        paths = block.paths
        market = Market(paths.deflator, paths.growth, paths.level, paths.price_index, paths.scenarios)
        _markets[key] = block.scenarios, to_device(market)
    _, market = _markets[key] = _markets.pop(key)  # as the newest
    for oldest in list(_markets)[:-MARKETS_KEPT]:
        del _markets[oldest]
    return market


class _ContractTotals:
    """One contract's part of the book's sums, as batches are added."""

    def __init__(self, block: Block, wanted: Wanted, cell: Cell, kinds: int) -> None:
        model = block.model
        mean = block.laid_out([block.mean])
        width = mean.scenarios
        steps = int(cell.policies.steps.max())
        self.block, self.is_itemised = block, cell.projector.contract.is_itemised
        self.weights = to_device(mean.in_full)
        self.kinds = to_device(_KINDS)
        self.present_values = [zeros(model.actuarial, width) for _ in range(1 + len(wanted.mortality_factors))]
        self.cash = zeros(2, 2, kinds, steps, width)
        self.flows = SegmentFlows(model, block.book, block.groups) if wanted.segments else None
        if self.flows:
            self.by_segment = zeros(len(model.segments), kinds * steps * 2 * self.flows.groups)

    def add(self, batch: Launch, cohorts: DeviceArray, paid: DeviceArray, alive: list[DeviceArray]) -> None:
        _, _, kinds, steps, width = self.cash.shape
        amount = zeros(alive[0].shape[0], steps + 1, width)
        launch(sums.sum_amounts, (steps + 1) * width, paid, cohorts, amount)
        for survival, total in zip(alive, self.present_values, strict=True):
            launch(sums.add_present_values, total.size, amount, survival, total)
        payments = paid, cohorts, _weighted(alive[0], self.weights), self.kinds
        launch(sums.add_cash, kinds * steps * width, *payments, _market_of(self.block).deflator, self.cash)
        if self.flows:
            by_chunk = zeros(len(batch.segments), kinds, steps, 2, self.flows.groups)
            columns = self.by_segment.shape[1]
            launch(sums.sum_chunk_flows, by_chunk.size // 2, *payments, _market_of(self.block).deflator, by_chunk)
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
        book = BookSums(matrices[0], cash, matrices[1:] if len(matrices) > 1 else None)
        if not self.flows:
            return BlockSums(book)
        self.flows.add_steps(self.by_segment.copy_to_host().reshape(-1, kinds, steps, 2, self.flows.groups))
        return BlockSums(book, segments=self.flows.sums)


class _Projection:
    """Of one contract's policies, a batch at a time."""

    def __init__(self, block: Block, wanted: Wanted, cell: Cell, weights: BlockWeights) -> None:
        self.block, self.policies, self.contract = block, cell.policies, cell.projector.contract
        self.sets = len(weights.sets)
        self.width = weights.scenarios
        self.steps = int(cell.policies.steps.max())
        self.columns = cell.policies.given.shape[1] + FUND_SHARES + cell.policies.holdings.shape[1]  # of the schedule
        variant = cell.projector.variant(cell.policies)._replace(payments=wanted.book)
        self.kernels = kernels(self.contract, variant, self.sets)
        self.weights = to_device(weights.in_full) if self.sets else zeros(0, block.model.actuarial, self.width)
        self.totals = _ContractTotals(block, wanted, cell, self.kernels.kinds) if wanted.book else None

    @property
    def floats_of_chunk(self) -> int:
        """At most, as when it is a cohort of its own."""
        by_time = (self.steps + 1) * self.width * (self.kernels.kinds + self.sets + 4)
        return by_time + CHUNK * (self.steps * self.columns + self.sets * self.width)

    def add(self, batch: Launch, survival: Floats) -> Floats:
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
        given = chunks, policies, schedule, _market_of(self.block), _weighted(alive[0], self.weights)
        with compiling(self.contract):
            launch(self.kernels.project_chunks, count * self.width, *given, paid, values)
        if self.totals:
            self.totals.add(batch, chunks.cohorts, paid, alive)
        return _by_group(values, self.block.groups) if self.sets else np.zeros((size, 0, self.block.groups))


def _survival(block: Block, factors: Sequence[float], keys: Array, steps: int) -> Floats:
    """[level of mortality, cohort, time, actuarial]"""
    alive = np.empty((1 + len(factors), len(keys), steps + 1, block.model.actuarial))
    for cohort, key in enumerate(keys.tolist()):
        survival = block.mortalities.of_life(Life(key), steps)
        for level, scaled in enumerate(survival.at_levels(factors)):
            alive[level, cohort] = scaled.alive
    return alive


def _value_contract(block: Block, wanted: Wanted, cell: Cell, weights: BlockWeights, values: Floats) -> BlockSums:
    """It sets its policies' `values`. Survival is found while other threads have their turn."""
    with TURN:
        projection = _Projection(block, wanted, cell, weights)
        most_chunks = max(floats_at_once() // projection.floats_of_chunk, 1)
    floats_of_cohort = (1 + len(wanted.mortality_factors)) * (projection.steps + 1) * block.model.actuarial
    keys = block.book.cohort_keys()[cell.positions]
    segments = block.model.segments_of(block.book)[cell.positions]
    for batch in batches(keys, segments, most_chunks, max(SURVIVAL_AT_ONCE // floats_of_cohort, 1)):
        alive = _survival(block, wanted.mortality_factors, batch.cohort_keys, projection.steps)
        with TURN:
            values[cell.positions[batch.policies]] = projection.add(batch, alive)
    with TURN:
        return projection.totals.sums() if projection.totals else BlockSums()


def value_on_gpu(block: Block, wanted: Wanted) -> BlockSums:
    weights = block.laid_out(wanted.policies)
    values = np.zeros((len(block.book), len(weights.sets), block.groups))
    found = BlockSums()
    for cell in by_contract(block.model, block.book).values():
        found += _value_contract(block, wanted, cell, weights, values)
    return replace(found, policies=PolicySums.of_sets(values, len(wanted.policies)))
