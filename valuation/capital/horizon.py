"""Joint paths that are real-world up to a horizon and risk-neutral after it, and a book's sums on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.market.economy import mortality_shocks
from scenarios.sampling.gaussian import running_total
from scenarios.sampling.random_numbers import Draws
from valuation.cube import Block
from valuation.iteration.slices import sizes
from valuation.iteration.states import mortality_index
from valuation.model import Model, World
from valuation.portfolio.book import CONTRACT, Book, cohort_of
from valuation.projection.projector import pad
from valuation.projection.registers import WIDTH
from valuation.projection.survival import Mortalities

# A contract's rows. What it paid is in units of the assets' fund, and what it will pay is deflated to the horizon.
# "Calm" is with none of mortality's own shocks. The sums of its policies' states follow.
PAID, PAID_CALM, FUTURE, ALIVE, ALIVE_CALM, STATES = range(6)
PERIODS = 4  # after the horizon, for control variates


@dataclass(frozen=True, eq=False)
class HorizonPaths:
    """With `outer`, all paths follow that one up to the horizon."""

    model: Model
    years: int
    fund: dict[str, float]
    rows: range
    outer: int | None = None

    @property
    def step(self) -> int:
        return self.years * self.model.timeline.steps_per_year

    def _spliced(self, draw: Callable[[Draws, range], Floats]) -> Floats:
        outer = Draws(self.model.seed, "capital")
        if self.outer is None:
            return draw(outer, self.rows)
        shocks = draw(Draws(self.model.seed, f"capital after {self.outer}"), self.rows)
        shocks[..., : self.step, :] = draw(outer, range(self.outer, self.outer + 1))[..., : self.step, :]
        return shocks

    @cached_property
    def _drivers(self) -> Floats:
        return self._spliced(self.model.economy.shocks)

    @cached_property
    def _own(self) -> Floats:
        return self._spliced(lambda draws, rows: mortality_shocks(draws, self.model.timeline, rows))

    @cached_property
    def market(self) -> xr.Dataset:
        return self.model.economy.switching_paths(self._drivers, self.step)

    def shocks(self, *, calm: bool) -> Floats:
        explained = self.market["market_shock"].values if self.model.is_correlated else 0.0
        return explained + self._own * self.model.dependence.unexplained * (not calm)

    @cached_property
    def assets(self) -> Floats:
        """The level of the assets' fund up to the horizon."""
        levels = self.market["fund_level"].values[:, : self.step + 1]
        weights = [self.fund.get(name, 0.0) for name in self.model.products.funds]
        return np.exp(running_total(np.log(np.tensordot(weights, levels[:, 1:] / levels[:, :-1], 1))))

    def summary(self) -> dict[str, Floats]:
        """Paths are the last axis. `drivers` are the Gaussian parts of the state; `controls` have mean 0 given it."""
        deflator, step, model = self.market["deflator"].values, self.step, self.model
        edges = np.unique(np.linspace(step, model.timeline.steps, PERIODS + 1).round().astype(int))
        walks = [running_total(shocks[0]) for shocks in [*self._drivers[: bool(model.market.hull_white)], self._own]]
        martingales = [*self.market["fund_level"].values * deflator / deflator[step], *walks]
        indices = [mortality_index(model, self.shocks(calm=calm))[self.years - 1] for calm in (False, True)]
        return {
            "growth": self.assets[-1],
            "drivers": np.vstack([self._drivers[:, 0, :step].sum(axis=1), np.log(deflator[step]), indices[0]]),
            "calm_index": indices[1],
            "controls": np.concatenate([np.diff(martingale[edges], axis=0) for martingale in martingales]),
        }


def horizon_sums(model: Model, book: Book, paths: HorizonPaths) -> Floats:
    """[contract, row, path]. Blocks of policies add up."""
    size, step, deflator = len(paths.rows), paths.step, paths.market["deflator"].values
    real = model.kernel_paths(paths.market)
    later = real._replace(deflator=pad(deflator / deflator[step] * (np.arange(len(deflator)) > step)[:, None]))
    so_far = real._replace(deflator=pad(np.pad(1 / paths.assets, ((0, len(deflator) - step - 1), (0, 0)))))
    parts = max(contract.state_size() for contract in model.products.contracts.values())
    found = np.zeros((len(model.products.contracts), STATES + parts, size))
    mortalities = [Mortalities(model.bases, paths.shocks(calm=calm), None) for calm in (False, True)]
    for key, steps, runs in Block(model, World(), xr.Dataset(), paths.rows, book).cohort_runs():
        near = min(steps, step + 1)
        alive, calm = (m(cohort_of(key), n).alive for m, n in zip(mortalities, (steps, near), strict=True))
        for run in runs:
            rows, lasting = found[book.codes[run.positions[0], CONTRACT]], run.policies.steps > step
            for chosen in filter(np.any, (~lasting, lasting)):
                policies = run.policies.rows(chosen)
                short = policies._replace(steps=np.minimum(policies.steps, near))
                out = run.projector(short, so_far, near, paid_lanes=WIDTH, states=chosen is lasting)
                rows[PAID] += np.sum(out.amount[:, :size] * alive[: near + 1], axis=0)
                rows[PAID_CALM] += np.sum(out.amount[:, :size] * calm, axis=0)
            if lasting.any():
                weight = (sizes(run) * run.policies.lives)[lasting].sum()
                rows[ALIVE] += weight * alive[step]
                rows[ALIVE_CALM] += weight * calm[step]
                rows[STATES:][: out.states.shape[1]] += out.states[paths.years - 1, :, :size] * calm[step]
                rows[FUTURE] += np.sum(
                    run.projector(policies, later, steps, paid_lanes=WIDTH).amount[:, :size] * alive, axis=0
                )
    return found
