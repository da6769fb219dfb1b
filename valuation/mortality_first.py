"""A block of policies in markets that are drawn given each path of mortality."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.gaussian import running_total
from valuation.cube import Block, Pair, Run, Sums, policy_sums, weight_sets
from valuation.model import World
from valuation.portfolio.book import KEY
from valuation.projection import deaths
from valuation.projection.arrays import Paths
from valuation.projection.projector import market_paths, pad
from valuation.projection.registers import WIDTH
from valuation.projection.survival import Mortalities


class MortalityFirst(Block):
    """The market depends on the mortality path, so the kernel's scenarios are the actuarial ones."""

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        model, sets = self.model, weight_sets(pairs)
        present_value = np.zeros((len(self.rows), model.actuarial))
        values = np.zeros((len(self.book), len(sets), self.groups))
        for key, survival, cohort_runs in self.cohorts(Mortalities(model.bases, self.shocks(), None)):
            steps = len(survival.own)
            cumulative = np.broadcast_to(running_total(survival.own), (steps + 1, model.actuarial)).copy()
            for slot, run in self._by_slot(key, cohort_runs):
                alive = self._alive(run, cumulative)
                for row in self.rows:
                    paths = self._paths(row * model.nesting.slots + slot, steps)
                    weights = np.reshape(
                        [rows[(row - self.rows.start) % len(rows)] for rows in sets], (len(sets), model.actuarial)
                    )
                    if model.samples_deaths:
                        trace = run.projector(run.policies, paths, steps, trace=True).trace
                        by_policy = np.einsum("pta,pta->pa", trace[..., : model.actuarial], alive)
                        del trace  # so that the next takes its memory, and no new pages
                        total, weighted = by_policy.sum(axis=0), by_policy @ weights.T
                    else:
                        fine = pad(weights[:, None] * alive)
                        out = run.projector(run.policies, paths, steps, paid_lanes=WIDTH * bool(mean), fine=fine)
                        total = np.einsum("ta,ta->a", out.amount[:, : model.actuarial], alive) if mean else 0.0
                        weighted = out.values.sum(axis=2)
                    present_value[row - self.rows.start] += total
                    values[run.positions, :, row % self.groups] += weighted
        sums = policy_sums(values, pairs)
        sums.present_value = present_value if mean else None
        return sums

    def _alive(self, run: Run, cumulative: Floats) -> Floats:
        if self.model.samples_deaths:
            return deaths.share_alive(self.keys[run.positions], run.policies.lives, cumulative)
        return np.exp(-cumulative)

    def _by_slot(self, cohort: int, cohort_runs: list[Run]) -> Iterator[tuple[int, Run]]:
        nesting = self.model.nesting
        first = self.model.draws(World(actuarial_first=True)).key(f"slot {cohort}") % nesting.slots
        for run in cohort_runs:
            slots = (first + self.book.codes[run.positions, KEY] % nesting.spread) % nesting.slots
            for slot in np.unique(slots):
                rows = np.flatnonzero(slots == slot)
                part = Run(run.projector, run.policies.rows(rows), run.positions[rows])
                yield from ((int(slot), batch) for batch in (part.batches() if self.model.samples_deaths else [part]))

    @cached_property
    def _loaded(self) -> list[Floats]:
        slots = self.model.nesting.slots
        inner = self.scenarios.isel(financial=slice(self.rows.start * slots, self.rows.stop * slots))
        return [inner[name].values for name in ("deflator", "deflator_tilt", "fund_level", "fund_tilt")]

    def _paths(self, scenario: int, steps: int) -> Paths:
        slots, model = self.model.nesting.slots, self.model
        deflator, deflator_tilt, level, fund_tilt = (values[..., : steps + 1, :] for values in self._loaded)
        column = [scenario - self.rows.start * slots]
        return market_paths(
            deflator[:, column] * deflator_tilt,
            level[:, :, column] * fund_tilt,
            model.mixes,
            model.timeline.steps_per_year,
        )
