"""No factorisation, since deaths are sampled: each policy's own amounts meet its own deaths.

Cash flows stay those of expected deaths.
"""

from dataclasses import replace

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.groups import sum_by_group
from valuation.chances import sampled_deaths
from valuation.chances.sampled_deaths import Couples, add_couples
from valuation.chances.survival import Survival
from valuation.engine.block import Block, Wanted
from valuation.engine.by_scenario import CashFlows, cohorts_of, value_by_scenario
from valuation.engine.cells import Cell, LegCell, by_pair
from valuation.engine.sums import BlockSums, BookSums, PolicySums
from valuation.kernels.padding import zeros
from valuation.kernels.projector import NO_WEIGHTS
from valuation.portfolio.book import CONTRACT

_NO_ROWS = np.zeros((0, 0))
_NO_SETS = np.zeros((0, 0, 0))


class _Totals:
    """Each death takes its policy's later amounts off what that is worth if all survive."""

    def __init__(self, block: Block, wanted: Wanted) -> None:
        self.block = block
        self.weights = block.laid_out(wanted.policies)
        self.by_policy = np.zeros((len(block.book), len(self.weights.sets), block.groups))
        self._if_all_survive = zeros(self.weights.scenarios)
        self._change = zeros(block.model.actuarial if wanted.book else 0, self.weights.scenarios)
        self._in_full = self.weights.in_full if self.weights.sets else _NO_SETS

    def add_one_life(self, cell: Cell, trace: Floats, survival: Survival, bounds: Floats) -> None:
        sampled_deaths.to_tails(trace)
        self._if_all_survive += trace[:, 0].sum(axis=0)
        values = zeros(len(trace), len(self.weights.sets), self.weights.scenarios)
        if self.weights.sets:
            values[:] = trace[:, :1] * self.weights.totals_by_scenario
        lives = self.block.death_keys[cell.positions], cell.policies.lives, cell.policies.steps
        hazards = bounds, survival.own, _NO_ROWS if survival.market is None else survival.market, survival.is_additive
        sampled_deaths.remove_deaths(*lives, trace, *hazards, self._change, self._in_full, values)
        self.by_policy[cell.positions] += sum_by_group(values, self.block.groups)

    def add_leg(self, leg: LegCell) -> None:
        """Its policies share their two lives."""
        block = self.block
        first, second = (block.mortalities.of_life(life, leg.steps).stacked_hazards() for life in leg.pair)
        for batch in leg.batches():
            cell = batch.cell if block.first_markets is None else batch.cell.in_bundles(block.first_markets)
            trace = cell.projector(cell.policies, block.paths, leg.steps, trace=True).trace
            sampled_deaths.to_tails(trace)
            values = zeros(len(trace), len(self.weights.sets), self.weights.scenarios)
            keys = block.death_keys[cell.positions]
            couples = Couples(keys, batch.counts, batch.probability, leg.status.multiples, leg.are_partners)
            add_couples(couples, trace, first, second, block.model.actuarial, self._change, self._in_full, values)
            self.by_policy[cell.positions] += sum_by_group(values, block.groups)

    @property
    def present_values(self) -> Floats:
        return (self._if_all_survive + self._change).T[None]


def _on_one_life(block: Block, wanted: Wanted) -> BlockSums:
    totals = _Totals(block, wanted)
    flows = CashFlows(block, wanted) if wanted.book else None
    for cohort in cohorts_of(block):
        survival = cohort.survival(block.mortalities)
        bounds = survival.bounds(block.model.actuarial, block.size)
        expected = survival.weighted(flows.weights) if flows else NO_WEIGHTS
        paid: Floats = np.zeros(())
        for cell in cohort.cells:
            if flows and not cell.projector.by_scenario:  # then once for all costs less than once for each batch
                paid = paid + flows.project(cell, cohort.steps, expected).paid
            for batch in cell.batches():
                if flows and cell.projector.by_scenario:
                    out = flows.project(batch, cohort.steps, expected, trace=True)
                    paid = paid + out.paid
                else:
                    out = batch.projector(batch.policies, block.paths, cohort.steps, trace=True)
                totals.add_one_life(batch, out.trace, survival, bounds)
                del out  # so that the next trace takes its memory, and no new pages
        if flows:
            flows.add(expected, [paid])
    found = BlockSums(policies=PolicySums.of_sets(totals.by_policy, len(wanted.policies)))
    return found + flows.sums(totals.present_values) if flows else found


def _on_legs(block: Block, wanted: Wanted) -> BlockSums:
    totals = _Totals(block, wanted)
    for legs in by_pair(block.model, block.book):
        for leg in legs:
            totals.add_leg(leg)
    policies = PolicySums.of_sets(totals.by_policy, len(wanted.policies))
    if not wanted.book:
        return BlockSums(policies=policies)
    expected = value_by_scenario(block, replace(wanted, policies=()))
    assert expected.book
    return BlockSums(BookSums(totals.present_values[0, : block.size], expected.book.cash), policies, expected.segments)


def value_with_sampled_deaths(block: Block, wanted: Wanted) -> BlockSums:
    model = block.model
    has_legs = np.isin(model.products.names, list(model.with_legs))[block.book.codes[:, CONTRACT]]
    found = BlockSums()
    for is_chosen, contraction in ((~has_legs, _on_one_life), (has_legs, _on_legs)):
        if is_chosen.any():
            found += contraction(block.only(is_chosen), wanted).among(is_chosen)
    return found
