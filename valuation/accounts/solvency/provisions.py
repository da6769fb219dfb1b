"""The best estimate of the written policies, by contract, kind of payment and year, before and after reinsurance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from valuation.accounts.aggregation import replicas
from valuation.accounts.solvency.counterparty import Reinsurers
from valuation.engine.block import Wanted
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Pools, pool_inputs, sum_members, value_pools
from valuation.engine.routing import Route, contracts_on
from valuation.engine.stages import Ref, Stages
from valuation.engine.sums import BlockSums
from valuation.engine.world import World
from valuation.estimates.combining import group_noise
from valuation.estimates.expected_flows import by_year
from valuation.kernels import kinds
from valuation.kernels.cash_flows import DEFLATED, FOR_ERROR, FOR_VALUE, UNDISCOUNTED
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book

# The kinds of payment in each flow. Each is positive where the insurer pays.
FLOWS = {
    "benefits": kinds.BENEFITS,
    "expenses": (kinds.EXPENSE, kinds.DEATH_EXPENSE, kinds.LEAVING_EXPENSE),
    "commission": (kinds.COMMISSION,),
    "premiums": (kinds.PREMIUM,),
    "clawback": (kinds.CLAWBACK,),
    "ceded": kinds.CEDED,
}
BENEFITS, EXPENSES, COMMISSION, PREMIUMS, CLAWBACK, CEDED = range(len(FLOWS))


def _written(model: Model, book: Book, contracts: frozenset[int]) -> Book:
    is_wanted = np.isin(book.codes[:, CONTRACT], list(contracts))
    return book[is_wanted & ~model.products.is_new_business(book.figures)]


def _by_flow(model: Model, by_position: dict[int, BlockSums]) -> Floats:
    """[value or error, undiscounted or deflated, contract, flow, year, group], from each contract's sums."""
    found = np.zeros((2, 2, len(model.projectors), len(FLOWS), model.timeline.years, PRICING.groups(model)))
    for contract, sums in by_position.items():
        if not sums.book or (cash := sums.book.cash) is None:
            continue
        for flow, its_kinds in enumerate(FLOWS.values()):
            for kind in (kind for kind in its_kinds if kind < model.kinds):
                found[:, :, contract, flow] += by_year(cash[:, :, kind], kind in kinds.DUE_AT_START, model.timeline)
    return found


def sum_flows(model: Model, book: Book, contracts: frozenset[int], scenarios: xr.Dataset, rows: range) -> Floats:
    """Outside the pools."""
    block = PRICING.block(replace(model, is_net=False), scenarios, rows, _written(model, book, contracts))
    of_policy = block.book.codes[:, CONTRACT]
    parts = {k: PRICING.value(block.only(of_policy == k), Wanted(book=True)) for k in np.unique(of_policy).tolist()}
    return _by_flow(model, parts)


def sum_written_members(model: Model, book: Book, contract: int, scenarios: xr.Dataset) -> Pools:
    return sum_members(model, _written(model, book, frozenset({contract})), model, PRICING, scenarios)


def sum_flows_in_pool(
    contract: int, members: Pools, model: Model, world: World, scenarios: xr.Dataset, rows: range, pools: Pools
) -> Floats:
    sums = value_pools(replace(model, is_net=False), world, scenarios, rows, pools, members)
    return _by_flow(model, {contract: sums})


def lay_out_flows_by_contract(stages: Stages, contracts: frozenset[int]) -> Ref:
    scenarios, blocks = stages.scenarios(PRICING), stages.row_blocks(PRICING)
    in_pools = contracts.intersection(contracts_on(stages.model, Route.IN_POOL))
    parts = [stages.over_book(sum_flows, contracts - in_pools, scenarios, rows, keep=True) for rows in blocks]
    for contract in sorted(in_pools):
        members = stages.over_book(sum_written_members, contract, scenarios)
        parts += [stages.add(sum_flows_in_pool, contract, members, *pool_inputs(stages, PRICING, x)) for x in blocks]
    return stages.total(parts)


def in_line(model: Model, line: str) -> Array:
    """By contract: whether it is in this line of business."""
    return np.array([contract.solvency_line == line for contract in model.products.contracts.values()])


@dataclass(frozen=True, eq=False)
class Flows:
    """Each is [contract, flow, year, replica]."""

    expected: Floats
    values: Floats  # today's

    @classmethod
    def of(cls, sums: Floats, model: Model) -> "Flows":
        """A valuation that is gross of reinsurance has no ceded flows."""
        rows = PRICING.rows(model)
        means = replicas(sums[FOR_VALUE].sum(axis=-1) / rows, group_noise(sums[FOR_ERROR], rows))
        means[:, :, CEDED] *= model.is_net
        return cls(means[UNDISCOUNTED], means[DEFLATED])

    @property
    def gross(self) -> Floats:
        """This and the next are best estimates, as [contract, replica]."""
        return self.values[:, :CEDED].sum(axis=(1, 2))

    @property
    def net(self) -> Floats:
        return self.values.sum(axis=(1, 2))


@dataclass(frozen=True, eq=False)
class Provisions:
    """Its figures are [contract, replica]."""

    whole: Flows
    guaranteed: Flows  # without future discretionary benefits
    reinsurers: Reinsurers

    @cached_property
    def share_lost(self) -> Floats:
        return self.reinsurers.expected_losses(-self.whole.values[:, CEDED])

    @property
    def recoverables_before_default(self) -> Floats:
        return self.whole.gross - self.whole.net

    @property
    def default_allowance(self) -> Floats:
        return np.sum(-self.whole.values[:, CEDED] * self.share_lost, axis=1)

    @property
    def recoverables(self) -> Floats:
        return self.recoverables_before_default - self.default_allowance

    @property
    def net(self) -> Floats:
        """After the allowance for default."""
        return self.whole.gross - self.recoverables

    @property
    def discretionary(self) -> Floats:
        """Net of reinsurance."""
        return self.whole.net - self.guaranteed.net
