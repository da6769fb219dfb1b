"""A block of policies, summed into a few figures for each year and joint path.

Path i is market i with a mortality path of its own. A year's *shock* is a standard normal that moves
mortality's own driver evenly through that year. The present value's first two derivatives in it are exact
on each path, and come from sums of later amounts.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.market.economy import mortality_shocks
from scenarios.mortality.model import Cohort
from scenarios.sampling.gaussian import MODES, running_total
from valuation.contracts import Contract
from valuation.cube import Block, Run
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, cohort_of
from valuation.projection.arrays import Paths
from valuation.projection.registers import WIDTH
from valuation.projection.survival import Mortalities


class Sums(NamedTuple):
    """Each is [year, path]. Lives are weighted by their policies' size, and count while those are in force."""

    slope: Floats  # of the present value, in the year's shock
    late_slope: Floats  # in a second shock, which moves the driver within the year but not over it
    curvature: Floats
    alive: Floats  # at the year's end
    deaths: Floats
    dying: Floats  # minus the slope of `alive`
    calm_alive: Floats  # with only the shocks that the market explains
    calm_deaths: Floats
    base_alive: Floats  # with no shocks at all
    base_deaths: Floats
    squares: Floats  # of the sizes


FIXED = len(Sums._fields)  # rows of a slice before those of the contracts' states


def state_rows(model: Model) -> list[slice]:
    """Each contract's rows: its policies' size, then the sum of each part of their state."""
    widths = [1 + each.state_size() * each.follows_market() for each in model.products.contracts.values()]
    return [
        slice(FIXED + end - width, FIXED + end) for width, end in zip(widths, np.cumsum(widths).tolist(), strict=True)
    ]


def path_shocks(model: Model, market_shock: Floats | None, rows: range) -> Floats:
    own = mortality_shocks(model.draws(), model.timeline, rows, "mortality on joint paths")
    return model.dependence.unexplained * own + (0 if market_shock is None else market_shock)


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


def sizes(run: Run) -> Floats:
    """A rough size of each life's policy: the sum of its amounts. It weights lives, and no value rests on it."""
    contract: type[Contract] = run.projector.contract
    money = [kind.money for kind in contract.parameters().values()]
    return run.policies.first_year()[:, money].sum(axis=1)


class PathBlock(Block):
    """Policies on a block of joint paths."""

    @cached_property
    def market(self) -> tuple[Paths, Floats | None]:
        model, market = self.model, self.scenarios.isel(financial=slice(self.rows.start, self.rows.stop))
        paths = model.kernel_paths(market)
        return paths, market["market_shock"].values if model.is_correlated else None

    def by_cohort(self) -> Iterator[tuple[Cohort, int, Floats, list[Run]]]:
        """With the cohort's steps, and its hazards with no shocks, to the end of its last year."""
        per_year = self.model.timeline.steps_per_year
        for key, steps, runs in self.cohort_runs():
            cohort = cohort_of(key)
            baseline = self.model.bases[cohort.basis].law.closed_baseline(cohort, -(-steps // per_year) * per_year)
            yield cohort, steps, np.where(np.isnan(baseline), 0.0, baseline), runs

    def sums(self) -> Floats:
        """[year, row, path]"""
        model, (paths, market_shock), size = self.model, self.market, len(self.rows)
        per_year, all_years = model.timeline.steps_per_year, model.timeline.years
        by_contract = state_rows(model)
        found = np.zeros((all_years, by_contract[-1].stop, size))
        on_paths = Mortalities(model.bases, path_shocks(model, market_shock, self.rows), None)
        calm = None if market_shock is None else Mortalities(model.bases, market_shock, None)
        responses = Mortalities(model.bases, model.dependence.unexplained * _unit_shocks(model.timeline), None)
        for cohort, steps, baseline, runs in self.by_cohort():
            years = len(baseline) // per_year
            out = Sums(*found[:years, :FIXED].swapaxes(0, 1))
            base = np.exp(-running_total(baseline))[::per_year, None]
            amount, weight = np.zeros((len(baseline) + 1, size)), np.zeros((years, 1))
            for run in runs:
                projected = run.projector(run.policies, paths, steps, paid_lanes=WIDTH, states=True)
                amount[: steps + 1] += projected.amount[:, :size]
                in_force = (run.policies.steps > np.arange(years)[:, None] * per_year) * run.policies.lives * sizes(run)
                weight += in_force.sum(axis=1, keepdims=True)
                out.squares[:] += (in_force @ sizes(run))[:, None] * base[:-1]
                rows = found[:years, by_contract[self.book.codes[run.positions[0], CONTRACT]]]
                rows[:, 0] += in_force.sum(axis=1, keepdims=True) * base[:-1]
                rows[:, 1:] += projected.states[..., :size] * base[:-1, None]

            hazard = _hazards(on_paths, cohort, len(baseline))
            alive = np.exp(-running_total(hazard))
            yearly = alive[::per_year]
            calmly = np.exp(-running_total(_hazards(calm, cohort, len(baseline))))[::per_year] if calm else base
            for survival, left, died in (
                (yearly, out.alive, out.deaths),
                (calmly, out.calm_alive, out.calm_deaths),
                (base, out.base_alive, out.base_deaths),
            ):
                left += weight * survival[1:]
                died -= weight * np.diff(survival, axis=0)
            if model.bases[cohort.basis].is_random:
                response = responses.response(cohort, len(baseline)).T.reshape(2, all_years, -1)[:, :years]
                self._add_derivatives(out, cohort, response, baseline, hazard, amount * alive, weight * yearly[1:])
        return found

    def _add_derivatives(
        self, out: Sums, cohort: Cohort, response: Floats, baseline: Floats, hazard: Floats, paid: Floats, alive: Floats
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
