"""A block of policies, summed into a few figures for each year and joint path.

Path i is market i with a mortality path of its own. A year's *shock* is a standard normal that moves
mortality's own driver evenly through that year. The present value's first two derivatives in it are exact
on each path, and come from sums of later amounts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.mortality.model import Cohort
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.gaussian import MODES, running_total
from valuation.cube.block import Cell, CohortCells, by_cohort
from valuation.decrements.survival import Mortalities
from valuation.model import Model
from valuation.portfolio.book import Book, cohort_of
from valuation.projection.arrays import Paths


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


FIXED = len(YearlySums._fields)  # rows of a slice before those of the contracts' states


def state_rows(model: Model) -> list[slice]:
    """Each contract's rows: its policies' size, then the sum of each part of their state."""
    found, first = [], FIXED
    for contract in model.products.contracts.values():
        parts = contract.state_size() if contract.follows_market() else 0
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


def _hazards(mortalities: Mortalities, cohort: Cohort, steps: int) -> Floats:
    """Rates may be lacking between a policy's end and its year's."""
    return np.nan_to_num(mortalities(cohort, steps).own, posinf=np.inf)


def sizes(cell: Cell) -> Floats:
    """A rough size of each life's policy: the sum of its amounts. It weights lives, and no value rests on it."""
    is_money = [kind.money for kind in cell.projector.contract.parameters().values()]
    return cell.policies.opening_terms()[:, is_money].sum(axis=1)


@dataclass(frozen=True, eq=False)
class JointPaths:
    """A block of the pricing world's markets, each with a path of mortality."""

    model: Model
    scenarios: xr.Dataset
    rows: range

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

    def baseline(self, members: CohortCells) -> Floats:
        """The cohort's hazards with no shocks, to the end of its last year."""
        cohort, per_year = cohort_of(members.key), self.model.timeline.steps_per_year
        years = -(-members.steps // per_year)
        hazards = self.model.bases[cohort.basis].law.closed_baseline(cohort, years * per_year)
        return np.where(np.isnan(hazards), 0.0, hazards)

    def sums(self, book: Book) -> Floats:
        """[year, row, path]: the `YearlySums`, and then the `state_rows`."""
        model, per_year = self.model, self.model.timeline.steps_per_year
        found = np.zeros((model.timeline.years, state_rows(model)[-1].stop, len(self.rows)))
        on_paths = Mortalities(model.bases, self.shocks, None)
        on_central = None if self.central_shocks is None else Mortalities(model.bases, self.central_shocks, None)
        responses = Mortalities(model.bases, model.dependence.unexplained * _unit_shocks(model.timeline), None)
        for members in by_cohort(model, book):
            cohort, baseline = cohort_of(members.key), self.baseline(members)
            steps, years = len(baseline), len(baseline) // per_year
            base_alive = np.exp(-running_total(baseline))[::per_year, None]
            amount, size = self._add_policies(found[:years], members, base_alive[:-1])

            hazard = _hazards(on_paths, cohort, steps)
            alive, central_alive = np.exp(-running_total(hazard)), base_alive
            if on_central:
                central_alive = np.exp(-running_total(_hazards(on_central, cohort, steps)))[::per_year]
            out = YearlySums(*found[:years, :FIXED].swapaxes(0, 1))
            for survival, left, died in (
                (alive[::per_year], out.alive, out.deaths),
                (central_alive, out.central_alive, out.central_deaths),
                (base_alive, out.base_alive, out.base_deaths),
            ):
                left += size * survival[1:]
                died -= size * np.diff(survival, axis=0)
            if model.bases[cohort.basis].is_random:
                response = responses.response(cohort, steps).T.reshape(2, model.timeline.years, -1)[:, :years]
                closing = size * alive[per_year::per_year]
                self._add_derivatives(out, cohort, response, baseline, hazard, amount * alive, closing)
        return found

    def _add_policies(self, found: Floats, members: CohortCells, opening: Floats) -> tuple[Floats, Floats]:
        """Adds their sizes and states, given the share of the cohort that is alive at each year's start.

        It gives their amounts [time, path], and the size of those whose term has not ended [year, 1].
        """
        years, paths, per_year = len(found), len(self.rows), self.model.timeline.steps_per_year
        squares, by_contract = found[:, YearlySums._fields.index("squares")], state_rows(self.model)
        amount, total_size = np.zeros((years * per_year + 1, paths)), np.zeros((years, 1))
        for cell in members.cells:
            projected = cell.projector(cell.policies, self.kernel_paths, members.steps, paid_by="group", states=True)
            amount[: members.steps + 1] += projected.amount[:, :paths]
            is_running = cell.policies.steps > np.arange(years)[:, None] * per_year
            size_by_policy = np.where(is_running, cell.policies.lives * sizes(cell), 0.0)
            size = size_by_policy.sum(axis=1, keepdims=True)
            total_size += size
            squares += (size_by_policy @ sizes(cell))[:, None] * opening
            states = found[:, by_contract[cell.contract]]
            states[:, 0] += size * opening
            states[:, 1:] += projected.states[..., :paths] * opening[:, None]
        return amount, total_size

    def _add_derivatives(
        self,
        out: YearlySums,
        cohort: Cohort,
        response: Floats,
        baseline: Floats,
        hazard: Floats,
        paid: Floats,
        alive: Floats,
    ) -> None:
        """A shock moves a step's hazard by response × scale, which thins all that is paid after that step."""
        is_additive = self.model.bases[cohort.basis].law.is_additive
        scale, base_scale = (np.where(np.isinf(h), 0.0, 1.0 if is_additive else h) for h in (hazard, baseline))
        later = np.cumsum(paid[:0:-1], axis=0)[::-1] * scale
        out.slope[:] -= response[0] @ later
        if not self.model.bases[cohort.basis].law.is_yearly:
            out.late_slope[:] -= response[1] @ later
        # This small term takes the hazards with no shocks, and so stays a matrix product.
        out.curvature[:] += np.cumsum(response[0] * base_scale, axis=1) ** 2 @ paid[1:]
        if not is_additive:
            out.curvature[:] -= response[0] ** 2 @ later
        own_year = np.repeat(np.eye(len(alive)), self.model.timeline.steps_per_year, axis=1)
        out.dying[:] += alive * ((response[0] * own_year) @ scale)
