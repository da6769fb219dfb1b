"""No factorisation, since the market brings deaths and surrenders of its own, on top of the policies'.

Such an *outside surrender* takes a policy's amounts away as a death does, and pays instead what
`Projector.of_outside_surrenders` gives. So a value is Σ amount × P(in force) + Σ that × P(surrendered just before).
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.chances.survival import Mortalities
from valuation.chances.weights import BlockWeights, Weights, weight_sets
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import Cell, by_cohort
from valuation.engine.segment_flows import SegmentFlows
from valuation.engine.sums import BlockSums, BookSums, PolicySums
from valuation.kernels.arrays import Outputs, Paths
from valuation.kernels.cash_flows import DEFLATED, add_cash_flows, by_who_gets_it
from valuation.kernels.padding import pad
from valuation.kernels.projector import NO_WEIGHTS, Detail
from valuation.model import Model
from valuation.portfolio.book import Book


class Applied(NamedTuple):
    values: Floats  # [policy, set, group]
    amounts: Floats  # [on being in force or having surrendered, time, scenario]
    cash: Floats  # [set, undiscounted or deflated, kind, time, group]


def market_chances(model: Model, market: xr.Dataset, rows: range) -> Iterator[tuple[Floats, Floats]]:
    """At each time, as [financial, actuarial]: that of being in force, and of having surrendered just before."""
    assert model.source.decrements
    return model.source.decrements.chances(market, model.timeline, model.draws, rows.start, model.actuarial)


def _project(cell: Cell, paths: Paths, chances: Floats, paid_by: Detail | None) -> tuple[Outputs, Outputs]:
    """Its own payments and those on outside surrenders, weighted by chances as `apply_chances` has them."""
    steps = chances.shape[2] - 1
    on_staying, on_surrender = (NO_WEIGHTS._replace(by_scenario=pad(chance)) for chance in chances)
    own = cell.projector(cell.policies, paths, steps, paid_by=paid_by, weights=on_staying)
    outside = cell.projector.of_outside_surrenders(cell.policies, paths, steps, paid_by=paid_by, weights=on_surrender)
    return own, outside


def _add_cash(cash: Floats, chances: Floats, own: Outputs, outside: Outputs) -> Floats:
    for of_set, in_force, surrendered in zip(cash, *chances, strict=True):
        add_cash_flows(of_set, own.paid, in_force, surrendered, outside.paid)
    return cash


def _cash_alone(paths: Paths, chances: Floats, cell: Cell) -> Floats:
    _, sets, times, _ = chances.shape
    cash = np.zeros((sets, 2, cell.projector.kinds, times, GROUPS))
    return _add_cash(cash, chances, *_project(cell, paths, chances[:, :0], "scenario"))


def apply_chances(
    model: Model, book: Book, paths: Paths, for_policies: Floats, for_cash: Floats, segments: SegmentFlows | None = None
) -> Applied:
    """The market's chances are [in force or surrendered, set of weights, time, scenario]."""
    _, cash_sets, times, scenarios = for_cash.shape
    values = np.zeros((len(book), for_policies.shape[1], GROUPS))
    amounts = np.zeros((2, times, scenarios))
    cash = np.zeros((cash_sets, 2, model.kinds, times, GROUPS))
    mortalities = Mortalities(model.bases, None, None)
    for cohort in by_cohort(model, book):
        alive = cohort.survival(mortalities).alive
        end = cohort.steps + 1
        of_policies, of_cash = (chances[:, :, :end] * alive for chances in (for_policies, for_cash))
        for cell in cohort.cells:
            own, outside = _project(cell, paths, of_policies, "scenario" if cash_sets else None)
            values[cell.positions] = own.values + outside.values
            if not cash_sets:
                continue
            _, on_death, at_step_end = by_who_gets_it(own.paid[DEFLATED])
            _, _, on_surrender_alone = by_who_gets_it(outside.paid[DEFLATED])
            amounts[0, :end] += own.amount * alive
            amounts[1, 1:end] += (at_step_end - on_death + on_surrender_alone) * alive[1:]
            _add_cash(cash, of_cash, own, outside)
            if segments:
                segments.add_one_by_one(cell, partial(_cash_alone, paths, of_cash))
    return Applied(values, amounts, cash)


def value_with_market_decrements(block: Block, wanted: Wanted) -> BlockSums:
    model = block.model
    size = block.size
    policy_sets = weight_sets(wanted.policies)
    cash_sets = weight_sets([block.mean], always_paired=True) if wanted.book else []
    each_set = [Weights(rows) for rows in (*policy_sets, *cash_sets)]
    weights = BlockWeights(each_set, size, by_scenario=True).in_full[..., :size]
    chances = np.empty((2, len(weights), model.timeline.steps + 1, size))
    for time, both in enumerate(market_chances(model, block.market, block.rows)):
        chances[:, :, time] = [np.einsum("kaf,fa->kf", weights, chance) for chance in both]

    segments = SegmentFlows(model, block.book, block.groups) if wanted.segments else None
    for_policies, for_cash = np.split(pad(chances), [len(policy_sets)], axis=1)
    applied = apply_chances(model, block.book, block.paths, for_policies, for_cash, segments)
    policies = PolicySums.of_sets(sum_by_group(applied.values, block.groups), len(wanted.policies))
    if not wanted.book:
        return BlockSums(policies=policies)

    present_value = np.zeros((size, model.actuarial))
    if_in_force, if_surrendered = applied.amounts[:, :, :size, None]
    for time, (in_force, surrendered) in enumerate(market_chances(model, block.market, block.rows)):
        present_value += if_in_force[time] * in_force + if_surrendered[time] * surrendered
    book = BookSums(present_value, sum_by_group(applied.cash, block.groups))
    return BlockSums(book, policies, segments.sums if segments else None)
