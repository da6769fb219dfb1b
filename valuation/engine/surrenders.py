"""A block of policies in a market that brings deaths and surrenders of its own, on top of the policies'.

Such an *outside surrender* takes a policy's amounts away as a death does, and pays instead what
`Projector.of_outside_surrenders` gives. So a value is Σ amount × P(in force) + Σ that × P(surrendered just before).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.engine.block import Block, by_cohort, policy_sums
from valuation.engine.cells import Cell
from valuation.engine.sums import BlockSums, BookSums
from valuation.chances.survival import Mortalities
from valuation.chances.weights import BlockWeights, Weights, weight_sets
from valuation.model import Model
from valuation.kernels.arrays import Paths
from valuation.kernels.cash_flows import add_cash_flows, by_who_gets_it
from valuation.kernels.padding import pad
from valuation.kernels.projector import NO_WEIGHTS, Detail


class Applied(NamedTuple):
    values: Floats  # [policy, set, group]
    amounts: Floats  # [on being in force or having surrendered, time, scenario]
    cash: Floats  # [set, undiscounted or deflated, kind, time, scenario]


def market_chances(model: Model, market: xr.Dataset, rows: range) -> Iterator[tuple[Floats, Floats]]:
    """At each time, as [financial, actuarial]: that of being in force, and of having surrendered just before."""
    assert model.source.decrements
    return model.source.decrements.chances(market, model.timeline, model.draws, rows.start, model.actuarial)


class SurrenderBlock(Block):
    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        model = self.model
        size = len(self.rows)
        market = self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))
        policy_sets = weight_sets(for_policies)
        cash_sets = weight_sets([mean], always_paired=True) if mean else []
        each_set = [Weights(rows) for rows in (*policy_sets, *cash_sets)]
        weights = BlockWeights(each_set, size, by_scenario=True).in_full[..., :size]
        chances = np.empty((2, len(weights), model.timeline.steps + 1, size))
        for time, both in enumerate(market_chances(model, market, self.rows)):
            chances[:, :, time] = [np.einsum("kaf,fa->kf", weights, chance) for chance in both]

        applied = self.apply(model.kernel_paths(market), pad(chances), len(policy_sets), with_book=mean is not None)
        policies = policy_sums(sum_by_group(applied.values, self.groups), for_policies)
        if not mean:
            return BlockSums(None, policies)
        present_value = np.zeros((size, model.actuarial))
        if_in_force, if_surrendered = applied.amounts[:, :, :size, None]
        for time, (in_force, surrendered) in enumerate(market_chances(model, market, self.rows)):
            present_value += if_in_force[time] * in_force + if_surrendered[time] * surrendered
        return BlockSums(BookSums(present_value, sum_by_group(applied.cash, self.groups)), policies)

    def apply(self, paths: Paths, chances: Floats, policy_sets: int, *, with_book: bool) -> Applied:
        """`chances` is [in force or surrendered, set, time, scenario]. The policies' sets come before the cash's."""
        _, sets, times, scenarios = chances.shape
        values = np.zeros((len(self.book), policy_sets, GROUPS))
        amounts = np.zeros((2, times, scenarios))
        cash = np.zeros((sets - policy_sets, 2, self.model.kinds, times, scenarios))
        mortalities = Mortalities(self.model.bases, None, None)
        paid_by: Detail | None = "scenario" if with_book else None
        for cohort in by_cohort(self.model, self.book):
            alive = cohort.survival(mortalities).alive
            end = cohort.steps + 1
            in_force, surrendered = chances[:, :, :end] * alive
            on_staying, on_surrender = (
                NO_WEIGHTS._replace(by_scenario=pad(chance[:policy_sets])) for chance in (in_force, surrendered)
            )
            for cell in filter(self.takes, cohort.cells):
                projected = cell.policies, paths, cohort.steps
                own = cell.projector(*projected, paid_by=paid_by, weights=on_staying)
                outside = cell.projector.of_outside_surrenders(*projected, paid_by=paid_by, weights=on_surrender)
                values[cell.positions] = own.values + outside.values
                if not with_book:
                    continue
                _, on_death, at_step_end = by_who_gets_it(own.paid[1])
                _, _, on_surrender_alone = by_who_gets_it(outside.paid[1])
                amounts[0, :end] += own.amount * alive
                amounts[1, 1:end] += (at_step_end - on_death + on_surrender_alone) * alive[1:]
                for of_set, k in zip(cash, range(policy_sets, sets), strict=True):
                    add_cash_flows(of_set, own.paid, in_force[k], surrendered[k], outside.paid)
        return Applied(values, amounts, cash)

    def takes(self, cell: Cell) -> bool:
        return True
