"""Joint paths that are real-world up to a horizon and risk-neutral after it, and a book's sums on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.gaussian import running_total
from scenarios.sampling.groups import GROUPS
from scenarios.sampling.random_numbers import Draws
from valuation.chances.survival import Mortalities
from valuation.contracts.legs import Status
from valuation.engine.block import death_keys
from valuation.engine.cells import Cell, CohortCells, by_cohort, by_pair
from valuation.engine.routing import Route, is_on
from valuation.kernels.arrays import Paths
from valuation.kernels.padding import pad
from valuation.kernels.projector import NO_WEIGHTS
from valuation.methods.capital.aim import Aim
from valuation.methods.capital.backing import AsHeld, InOneMix, deflated_gains
from valuation.methods.capital.levels import RandomLevels
from valuation.methods.iteration.slices import sizes
from valuation.methods.iteration.states import mortality_index
from valuation.model import Model
from valuation.portfolio.book import Book

# A contract's rows. What it paid is in units of what pays it, and what it will pay is deflated to the horizon.
# The central path has none of mortality's own shocks. The sums of its policies' states follow.
# DEATHS is what single deaths cost beyond their mean.
PAID, PAID_CENTRAL, FUTURE, DEATHS, ALIVE, ALIVE_CENTRAL, STATES = range(7)
MORTALITY_RISK, LAPSE_RISK, EXPENSE_RISK = -3, -2, -1  # among the risks
FUNDING_RATIOS = (1.0, 1.15, 1.3, 1.5, 3.0)  # the states of a pool are its assets, up to each of these
SAMPLED_AT_ONCE = 256  # policies
PERIODS = 10  # after the horizon, for control variates; the first are short, since most policies end early


class PathSummary(NamedTuple):
    """What the regression needs of the paths, which are the last axis."""

    growth: Floats  # of what pays the book, to the horizon
    assets: Floats  # there, if it paid nothing
    bonds: Floats  # their part of that
    risks: Floats  # as `Aim` has them
    drivers: Floats  # the Gaussian parts of the state there; the last is mortality's index
    central_index: Floats
    controls: Floats  # later moves, whose mean is 0 given the state


@dataclass(frozen=True, eq=False)
class HorizonPaths:
    """With `outer`, all paths follow that one up to the horizon."""

    model: Model
    years: int
    backing: InOneMix | AsHeld
    levels: RandomLevels
    rows: range
    aim: Aim | None = None
    outer: int | None = None

    @property
    def step(self) -> int:
        return self.years * self.model.timeline.steps_per_year

    @property
    def _outer_rows(self) -> range:
        return self.rows if self.outer is None else range(self.outer, self.outer + 1)

    @cached_property
    def _shifts(self) -> Floats:
        """Of the risks: [risk, path]."""
        return self.aim.shifts(self._outer_rows) if self.aim else np.zeros((len(self.model.dependence.drivers) + 2, 1))

    def _spliced(self, draw: Callable[[Draws, range], Floats]) -> Floats:
        outer = draw(Draws(self.model.seed, "capital"), self._outer_rows)
        if self.outer is None:
            return outer
        shocks = draw(Draws(self.model.seed, f"capital after {self.outer}"), self.rows)
        shocks[..., : self.step, :] = outer[..., : self.step, :]
        return shocks

    @cached_property
    def _drivers(self) -> Floats:
        shocks = self._spliced(self.model.economy.shocks)
        shifts = self._shifts[:MORTALITY_RISK]
        shocks[: len(shifts), 0, : self.step] += shifts[:, None] / np.sqrt(self.step)
        return shocks

    @cached_property
    def _own(self) -> Floats:
        shocks = self._spliced(lambda draws, rows: mortality_shocks(draws, self.model.timeline, rows))
        shocks[0, : self.step] += self._shifts[MORTALITY_RISK] / np.sqrt(self.step)
        return shocks

    def _risks(self) -> Floats:
        """One that moves nothing is 0."""
        market = self._drivers[: len(self.model.economy.market.drivers), 0, : self.step]
        found = [*market.sum(axis=1), self._own[0, : self.step].sum(axis=0) * self.model.has_random_trend]
        scores = Draws(self.model.seed, "capital").normals("levels", 2, self._outer_rows) + self._shifts[LAPSE_RISK:]
        scores = np.broadcast_to(scores * np.sign(self.levels)[:, None], (2, len(self.rows)))
        return np.vstack([np.array(found) / np.sqrt(self.step), scores])

    @cached_property
    def market(self) -> xr.Dataset:
        return self.model.economy.switching_paths(self._drivers, self.step)

    @cached_property
    def central_shocks(self) -> Floats:
        """Those of mortality that the market explains."""
        return self.market["market_shock"].values if self.model.is_correlated else np.zeros_like(self._own)

    @cached_property
    def shocks(self) -> Floats:
        return self.central_shocks + self._own * self.model.dependence.unexplained

    @cached_property
    def growth(self) -> Floats:
        """That of what pays the book, up to the horizon."""
        return self.backing.growth(self.model, self.market, self.step)

    def _market_states(self) -> list[Floats]:
        """At the horizon: each Brownian motion, and the volatility of each Heston fund."""
        found = list(self._drivers[: len(self.model.economy.market.drivers), 0, : self.step].sum(axis=1))
        if "fund_variance" in self.market:
            found += list(np.sqrt(self.market["fund_variance"].values[:, self.step]))
        return found

    def summary(self) -> PathSummary:
        deflator, step, model = self.market["deflator"].values, self.step, self.model
        martingales = list(self.market["fund_level"].values * deflator / deflator[step])
        if model.economy.market.hull_white:
            martingales.append(running_total(self._drivers[0, 0]))
        martingales.append(running_total(self._own[0]))
        edges = np.unique(
            step + np.ceil((model.timeline.steps - step) * np.linspace(0, 1, PERIODS + 1) ** 1.5).astype(int)
        )
        index = mortality_index(model, self.shocks)[self.years - 1]
        backed = self.backing.at(model, self.market, step)
        controls = []
        if model.economy.market.hull_white:  # the bonds come first, since they may match the book
            controls = [backed.later_gains, *map(self._later_gain, edges[1:])]
        return PathSummary(
            growth=self.growth[-1],
            assets=backed.worth,
            bonds=backed.bonds,
            risks=self._risks(),
            drivers=np.vstack([*self._market_states(), np.log(deflator[step]), index]),
            central_index=mortality_index(model, self.central_shocks)[self.years - 1],
            controls=np.vstack([*controls, *(np.diff(martingale[edges], axis=0) for martingale in martingales)]),
        )

    def _later_gain(self, step: int) -> Floats:
        """On a bond that matures at the end of this step."""
        bond = self.model.timeline.times[[step]], np.ones(1)
        return np.subtract(*(deflated_gains(self.model, self.market, *bond, k) for k in (step, self.step)))

    @cached_property
    def _kernel_paths(self) -> Paths:
        return self.model.kernel_paths(self.market)

    @cached_property
    def _before(self) -> Paths:
        """These count what is paid up to the horizon, in units of what pays it."""
        later_times = self.model.timeline.steps - self.step
        return self._kernel_paths._replace(deflator=pad(np.pad(1 / self.growth, ((0, later_times), (0, 0)))))

    @cached_property
    def _after(self) -> Paths:
        """These count what is paid after the horizon, deflated to it."""
        deflator = self.market["deflator"].values / self.market["deflator"].values[self.step]
        deflator[: self.step + 1] = 0
        return self._kernel_paths._replace(deflator=pad(deflator))

    def sums(self, book: Book) -> Floats:
        """[level of lapse and expenses, contract, row, path]. Blocks of policies add up. Pools are left out."""
        book = book[~is_on(self.model, book, Route.IN_POOL)]
        found = np.array([self._sums_at(model, book) for model in self.levels.models(self.model)])
        if self.model.samples_deaths and self.outer is None:
            self._add_deaths(found[0, :, DEATHS], book)
        return found

    def _add_deaths(self, found: Floats, book: Book) -> None:
        """Each death by the horizon costs its policy's strain: the value given death less that given survival.

        That is its mean over these paths. On two lives, each term of a status has a strain of its own.
        """
        deflator, model = self.market["deflator"].values, self.model
        paths = self._kernel_paths._replace(deflator=pad(deflator / deflator[self.step]))
        keys = death_keys(book, Draws(model.seed, "capital"), f"deaths from {self.rows.start}")
        on_paths = Mortalities(model.bases, self.shocks, None)
        on_central = Mortalities(model.bases, None, None)
        for leg in chain.from_iterable(by_pair(model, book)):
            step = min(self.step, leg.steps)
            hazards = [on_paths.of_life(life, step).cumulative_hazard(len(self.rows))[[0, step]] for life in leg.pair]
            for multiple, which in leg.status.terms():
                central = on_central.of_lives([leg.pair[life] for life in which], leg.steps).alive
                if not 0 < (survival := central[step, 0]) < 1:
                    continue
                if_dead = np.maximum(central - survival, 0) / (1 - survival)
                if_alive = np.minimum(central / survival, 1)
                weights = NO_WEIGHTS._replace(by_group=np.tile(if_dead - if_alive, (1, 1, GROUPS)))
                surviving = np.exp(-np.sum([np.maximum(hazards[life][1], 0) for life in which], axis=0))
                for batch in leg._replace(status=Status.all_alive(which)).batches(SAMPLED_AT_ONCE):
                    cell = batch.cell
                    strains = cell.projector(cell.policies, paths, leg.steps, weights=weights).values.sum(axis=(1, 2))
                    today, left = batch.sampled(keys, *hazards).swapaxes(0, 1)
                    found[cell.contract] += multiple * strains @ (today * surviving - left) / len(self.rows)

    def _sums_at(self, model: Model, book: Book) -> Floats:
        contracts = self.model.products.contracts.values()
        states = max(len(FUNDING_RATIOS) if each.in_pool else each.state_size() for each in contracts)
        found = np.zeros((len(contracts), STATES + states, len(self.rows)))
        on_paths, on_central = (
            Mortalities(self.model.bases, each, None) for each in (self.shocks, self.central_shocks)
        )
        for members in by_cohort(model, book):
            alive = members.survival(on_paths).alive
            central = on_central.of_lives(members.lives, min(members.steps, self.step + 1)).alive
            for cell in members.cells:
                lasts = cell.policies.steps > self.step
                if not lasts.all():
                    self._add_paid(found[cell.contract], cell.rows(~lasts), alive, central, states=False)
                if lasts.any():
                    self._add_lasting(found[cell.contract], cell.rows(lasts), members, alive, central)
        return found

    def _add_paid(self, rows: Floats, cell: Cell, alive: Floats, central: Floats, *, states: bool) -> Floats:
        """Gives the sums of the policies' states, if those are asked for."""
        steps = len(central) - 1
        paths = len(self.rows)
        shortened = cell.policies._replace(steps=np.minimum(cell.policies.steps, steps))
        out = cell.projector(shortened, self._before, steps, paid_by="group", states=states)
        rows[PAID] += np.sum(out.amount[:, :paths] * alive[: steps + 1], axis=0)
        rows[PAID_CENTRAL] += np.sum(out.amount[:, :paths] * central, axis=0)
        return out.states[..., :paths]

    def _add_lasting(self, rows: Floats, cell: Cell, members: CohortCells, alive: Floats, central: Floats) -> None:
        """Policies that are still in force at the horizon."""
        states = self._add_paid(rows, cell, alive, central, states=True)[self.years - 1]
        rows[STATES : STATES + len(states)] += states * central[self.step]
        size = (sizes(cell) * cell.policies.lives).sum()
        rows[ALIVE] += size * alive[self.step]
        rows[ALIVE_CENTRAL] += size * central[self.step]
        amount = cell.projector(cell.policies, self._after, members.steps, amount=True).amount
        rows[FUTURE] += np.sum(amount[:, : len(self.rows)] * alive, axis=0)
