"""A block of policies under the affine model's deaths and surrenders, which come on top of their own.

A surrender from outside the contract takes a policy's amounts away as a death does, and pays instead what
`Projector.leaving` gives. So a value is Σ amount × P(in force) + Σ that × P(surrenders in the step before).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from scenarios.base.settings import Floats
from scenarios.market.affine.simulation import decrements
from valuation.cube import Block, Pair, Run, Sums, policy_sums, weight_sets
from valuation.projection.arrays import DEATH, KINDS, SURRENDER, Paths
from valuation.projection.projector import cash_flows, fold, pad, padded
from valuation.projection.registers import WIDTH
from valuation.projection.survival import Mortalities, Weights


class AffineBlock(Block):
    def _chances(self, factors: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """At each time: P(in force), and P(surrendered in the step before), as [financial, actuarial]."""
        model = self.model
        assert model.market.affine
        yield 0, np.ones((len(self.rows), model.actuarial)), np.zeros((len(self.rows), model.actuarial))
        steps = decrements(
            model.market.affine, factors, model.timeline.length, model.draws(), self.rows.start, model.actuarial
        )
        for time, (survived, in_force) in enumerate(steps, 1):
            yield time, in_force, survived - in_force

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        model, size = self.model, len(self.rows)
        market = self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))
        paths = model.kernel_paths(market)
        factors, for_policies = market["market_factor"].values, weight_sets(pairs)
        weights = Weights([*for_policies, *(mean or ())], padded(size), True).in_full[..., :size]
        chances = np.empty((2, len(weights), model.timeline.steps + 1, size))
        for time, *both in self._chances(factors):
            chances[:, :, time] = [np.einsum("kaf,fa->kf", weights, chance) for chance in both]

        values, amounts, cash = self.apply(paths, pad(chances), len(for_policies), bool(mean))
        sums = policy_sums(fold(values, self.groups), pairs)
        if mean:
            sums.cash, sums.present_value = fold(cash, self.groups), np.zeros((size, model.actuarial))
            for time, in_force, leaving in self._chances(factors):
                sums.present_value += amounts[0, time, :size, None] * in_force + amounts[1, time, :size, None] * leaving
        return sums

    def apply(self, paths: Paths, chances: Floats, sets: int, with_book: bool) -> tuple[Floats, Floats, Floats]:
        """The policies' values under the first `sets` of chances, the book's amounts, and its cash under the rest."""
        width = paths.deflator.shape[1]
        values = np.zeros((len(self.book), sets, WIDTH))
        amounts = np.zeros((2, chances.shape[2], width))
        cash = np.zeros((chances.shape[1] - sets, 2, KINDS, chances.shape[2], width))
        for _, survival, runs in self.cohorts(Mortalities(self.model.bases, None, None)):
            steps = len(survival.own)
            alive = survival.alive
            own = chances[:, :, : steps + 1] * alive
            for run in filter(self.takes, runs):
                outputs = [
                    projector(run.policies, paths, steps, paid_lanes=width * with_book, fine=pad(chance[:sets]))
                    for projector, chance in zip((run.projector, run.projector.leaving), own, strict=True)
                ]
                values[run.positions] = outputs[0].values + outputs[1].values
                if with_book:
                    paid, exposed = (out.paid for out in outputs)
                    deflated = paid[1]
                    amounts[0, : steps + 1] += outputs[0].amount * alive
                    ends = deflated[DEATH + 1 : SURRENDER + 1].sum(axis=0) - deflated[DEATH] + exposed[1, SURRENDER]
                    amounts[1, 1 : steps + 1] += ends * alive[1:]
                    cash[..., : steps + 1, :] += [
                        cash_flows(paid, in_force, width, leaving, exposed)
                        for in_force, leaving in own[:, sets:].swapaxes(0, 1)
                    ]
        return values, amounts, cash

    def takes(self, run: Run) -> bool:
        return True
