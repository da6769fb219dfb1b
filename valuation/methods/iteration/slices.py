"""A block of policies, summed into a few figures for each year and joint path.

Path i is market i with a mortality path of its own. A year's *shock* is a standard normal that moves
mortality's own driver evenly through that year. The present value's first two derivatives in it are exact
on each path, and come from sums of later amounts.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.mortality.model import Law
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.gaussian import MODES, running_total
from valuation.chances.market_dependent import survivors
from valuation.chances.sampled_deaths import to_tails
from valuation.chances.survival import Mortalities
from valuation.engine.cells import Cell, CohortCells, by_cohort
from valuation.engine.routing import Route, route_of
from valuation.kernels.arrays import Paths
from valuation.methods.iteration.pools import LinearPools
from valuation.model import Model
from valuation.portfolio.book import Book


class YearlySums(NamedTuple):
    """Each is [year, path]. Lives are weighted by their policies' size, and count while those are in force."""

    slope: Floats  # of the present value, in the year's shock
    late_slope: Floats  # in a second shock, which moves the driver within the year but not over it
    curvature: Floats
    alive: Floats  # at the year's end
    deaths: Floats
    dying: Floats  # minus the slope of `alive`
    central_alive: Floats  # on the central path, which has only the shocks that the market explains
    central_deaths: Floats
    base_alive: Floats  # with no shocks at all
    base_deaths: Floats
    squares: Floats  # of the sizes


class _Shocked(NamedTuple):
    """A life whose mortality is random."""

    law: Law
    response: Floats  # [step, direction × year]
    baseline: Floats  # its hazards with no shocks
    hazard: Floats  # and on the paths


FIXED = len(YearlySums._fields)  # rows of a slice before those of the contracts' states


def state_rows(model: Model) -> list[slice]:
    """Each contract's rows: its policies' size, then the sum of each part of their state."""
    found = []
    first = FIXED
    for parts in (projector.market_states for projector in model.projectors):
        found.append(slice(first, first + 1 + parts))
        first += 1 + parts
    return found


def _unit_shocks(timeline: Timeline) -> Floats:
    """[mode, step, direction × year]: the first two Legendre polynomials over each year, as shocks."""
    per_year, length = timeline.steps_per_year, timeline.length
    within = np.zeros((MODES, per_year, 2))
    within[0, :, 0] = np.sqrt(length)
    within[0, :, 1] = np.sqrt(12 * length) * (0.5 - (np.arange(per_year) + 0.5) * length)
    within[1, :, 1] = length**1.5
    return np.einsum("msd,yz->mysdz", within, np.eye(timeline.years)).reshape(MODES, timeline.years * per_year, -1)


def sizes(cell: Cell) -> Floats:
    """A rough size of each life's policy: the sum of its amounts. It weights lives, and no value rests on it."""
    is_money = [kind.money for kind in cell.projector.described.parameters().values()]
    return cell.policies.opening_terms()[:, is_money].sum(axis=1)


@dataclass(frozen=True, eq=False)
class JointPaths:
    """A block of the pricing world's markets, each with a path of mortality."""

    model: Model
    scenarios: xr.Dataset
    rows: range
    pools: LinearPools | None = None

    @cached_property
    def market(self) -> xr.Dataset:
        return self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))

    @cached_property
    def kernel_paths(self) -> Paths:
        return self.model.kernel_paths(self.market)

    @cached_property
    def central_shocks(self) -> Floats | None:
        """What the market explains of mortality's shocks. None if it explains nothing."""
        return self.market["market_shock"].values if self.model.is_correlated else None

    @cached_property
    def shocks(self) -> Floats:
        model = self.model
        own = mortality_shocks(model.draws, model.timeline, self.rows, "mortality on joint paths")
        return model.dependence.unexplained * own + (0 if self.central_shocks is None else self.central_shocks)

    def _baselines(self, members: CohortCells) -> list[Floats]:
        """Each life's hazards with no shocks, to the end of the cohort's last year."""
        steps = Timeline(self.model.timeline.steps_per_year, members.steps).to_year_end().steps
        central = Mortalities(self.model.bases, None, None)
        return [central.of_life(life, steps).own[:, 0] for life in members.lives]

    def sums(self, book: Book) -> Floats:
        """[year, row, path]: the `YearlySums`, and then the `state_rows`."""
        model, per_year = self.model, self.model.timeline.steps_per_year
        found = np.zeros((model.timeline.years, state_rows(model)[-1].stop, len(self.rows)))
        on_paths = Mortalities(model.bases, self.shocks, None)
        on_central = None if self.central_shocks is None else Mortalities(model.bases, self.central_shocks, None)
        responses = Mortalities(model.bases, model.dependence.unexplained * _unit_shocks(model.timeline), None)
        for members in by_cohort(model, book):
            baselines = self._baselines(members)
            baseline = sum(baselines, np.zeros(1))
            steps = len(baseline)
            years = len(baseline) // per_year
            with_no_shocks = np.exp(-running_total(baseline))
            base_alive = with_no_shocks[::per_year, None]
            amount, size = self._add_policies(found[:years], members, with_no_shocks)

            hazards = [on_paths.of_life(life, steps).own for life in members.lives]
            alive = survivors(reduce(add, hazards))
            central_alive = base_alive
            if on_central:
                central_alive = on_central.of_lives(members.lives, steps).alive[::per_year]
            out = YearlySums(*found[:years, :FIXED].swapaxes(0, 1))
            for survival, left, died in (
                (alive[::per_year], out.alive, out.deaths),
                (central_alive, out.central_alive, out.central_deaths),
                (base_alive, out.base_alive, out.base_deaths),
            ):
                left += size * survival[1:]
                died -= size * np.diff(survival, axis=0)
            shocked = [
                _Shocked(basis.law, responses.response(life, steps), own_baseline, hazard)
                for life, own_baseline, hazard in zip(members.lives, baselines, hazards, strict=True)
                if (basis := model.bases[life.cohort.basis]).is_random
            ]
            if shocked:
                self._add_derivatives(out, shocked, amount * alive, size * alive[per_year::per_year])
        return found

    def _add_policies(self, found: Floats, members: CohortCells, alive: Floats) -> tuple[Floats, Floats]:
        """Adds their sizes and states, given the cohort's survival with no shocks.

        It gives their amounts [time, path], and the size of those whose term has not ended [year, 1].
        """
        years = len(found)
        paths = len(self.rows)
        per_year = self.model.timeline.steps_per_year
        squares = found[:, YearlySums._fields.index("squares")]
        by_contract = state_rows(self.model)
        amount = np.zeros((years * per_year + 1, paths))
        total_size = np.zeros((years, 1))
        opening = alive[:-1:per_year, None]
        for cell in members.cells:
            states = found[:, by_contract[cell.contract]]
            if self.pools and route_of(self.model, cell.contract) == Route.IN_POOL:
                amount[: members.steps + 1] += self.pools.amounts(self.model, cell, alive[: members.steps + 1])
            else:
                out = cell.projector(cell.policies, self.kernel_paths, members.steps, amount=True, states=True)
                amount[: members.steps + 1] += out.amount[:, :paths]
                states[:, 1:] += out.states[..., :paths] * opening[:, None]
            is_running = cell.policies.steps > np.arange(years)[:, None] * per_year
            size_by_policy = np.where(is_running, cell.policies.lives * sizes(cell), 0.0)
            size = size_by_policy.sum(axis=1, keepdims=True)
            total_size += size
            squares += (size_by_policy @ sizes(cell))[:, None] * opening
            states[:, 0] += size * opening
        return amount, total_size

    def _add_derivatives(self, out: YearlySums, lives: list[_Shocked], paid: Floats, alive: Floats) -> None:
        """A shock moves a step's hazard by response × scale, which thins all that is paid after that step."""
        timeline = self.model.timeline
        base_move = np.zeros(1)
        paid_later = paid[1:].copy()
        to_tails(paid_later[None])
        own_year = np.repeat(np.eye(len(alive)), timeline.steps_per_year, axis=1)
        for law, by_step, baseline, hazard in lives:
            response, late_response = by_step.T.reshape(2, timeline.years, -1)[:, : len(alive)]
            scale, base_scale = (np.where(np.isinf(h), 0.0, 1.0 if law.is_additive else h) for h in (hazard, baseline))
            later = paid_later * scale
            out.slope[:] -= response @ later
            if not law.is_yearly:
                out.late_slope[:] -= late_response @ later
            if not law.is_additive:
                out.curvature[:] -= response**2 @ later
            out.dying[:] += alive * ((response * own_year) @ scale)
            base_move = base_move + np.cumsum(response * base_scale, axis=1)
        # This small term takes the hazards with no shocks, and so stays a matrix product.
        out.curvature[:] += base_move**2 @ paid[1:]
