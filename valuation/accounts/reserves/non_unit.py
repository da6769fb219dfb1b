"""The non-unit reserves of accounts: the least that leaves no later loss, if funds grow at the basis's rate.

A later one depends on where the market has taken the account. So it is valued on paths that follow a scenario up to a
year's start, and the basis from there. That is exact in each scenario, and needs no fit. In a large book each policy
meets only some of the scenarios, which its identifier chooses.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.market.later_curves import TERMS, LaterCurves
from scenarios.sampling.groups import sum_by_group
from valuation.accounts.reserves.basis import OnBasis
from valuation.engine.cells import LegCell
from valuation.engine.per_life import PerLife, groups_needed, scenarios_needed
from valuation.engine.streams import streams_of
from valuation.kernels import noted
from valuation.kernels.arrays import Paths
from valuation.kernels.padding import market_paths, zeros
from valuation.kernels.parts import sets_of_equals
from valuation.kernels.reserves import fill_non_unit_reserves
from valuation.kernels.tiles import TILE
from valuation.portfolio.book import KEY, Book

FLOATS_AT_ONCE = 1 << 21


class NonUnitReserves:
    """Of some policies of one contract, whose `own` payments are projected on the run's assumptions."""

    def __init__(self, on: OnBasis, own: PerLife, book: Book, labels: Array) -> None:
        self.on, self.own, self.book, self.labels = on, own, book, labels
        model = own.model
        self.per_year, self.groups = model.timeline.steps_per_year, groups_needed(model)
        self.scenarios = min(model.reserves.scenarios, scenarios_needed(model))
        self._buffer = zeros(max(FLOATS_AT_ONCE, model.timeline.steps * noted.FIGURES * TILE))
        self.today = np.zeros(len(book))  # by policy, with the units
        self.by_year = np.zeros((labels.max() + 1, model.timeline.years, self.groups))  # deflated sums over markets
        self._value()

    def _pieces(self, leg: LegCell, rows: Array, paths: Paths) -> Iterator[tuple[Array, Floats]]:
        project = leg.cell.projector.noting(leg.cell.policies, paths, self._buffer)
        size = len(self._buffer) // (leg.steps * noted.FIGURES * paths.deflator.shape[1])
        for some in (rows[first : first + size] for first in range(0, len(rows), size)):
            yield some, project(some)

    def _in_force(self, leg: LegCell, market: xr.Dataset) -> Floats:
        """At each year's start, deflated: [policy, year, scenario]."""
        policies, paths = leg.cell.policies, self.own.model.kernel_paths(market)
        starts = np.arange(0, leg.steps, self.per_year)
        chance = policies.lives[:, None] * self.on.own_survivals.chance(leg)[:, starts]
        found = chance[..., None] * paths.deflator[starts]
        for rows, figures in self._pieces(leg, np.arange(len(found)), paths):
            steps = np.arange(figures.shape[1])
            is_running = (policies.first_step[rows, None] <= steps) & (steps < policies.steps[rows, None])
            staying = np.cumprod(1 - np.where(is_running[..., None], figures[:, :, noted.LEAVERS], 0.0), axis=1)
            at_year_ends = staying[:, self.per_year - 1 : -1 : self.per_year]
            found[rows, 1 : 1 + at_year_ends.shape[1]] *= at_year_ends
        return found

    def _on_basis_from(self, step: int, market: xr.Dataset, v: float) -> Paths:
        levels = market["fund_level"].values.copy()
        times = levels.shape[1]
        levels[:, step:] = levels[:, [step]] / v ** np.arange(times - step)[:, None]
        index = None
        if "price_index" in market:
            index, on_basis = market["price_index"].values.copy(), self.on.price_index(times)
            index[step:] = index[step] * (on_basis[step:, None] / on_basis[step])
        return market_paths(np.ones(levels.shape[1:]), levels, self.own.model.mixes, self.per_year, index)

    def _flat_curves(self, v: float) -> LaterCurves:
        if not self.own.model.reads_rates:
            return LaterCurves.none()
        base = np.tile(np.log(v) * self.per_year * TERMS, (self.own.model.timeline.steps + 1, 1))
        return LaterCurves.none()._replace(base=base)

    def _add(self, own: LegCell, leg: LegCell, v: float, scenarios: range) -> None:
        market = self.own.market(scenarios).load()
        policies, positions = leg.cell.policies, leg.cell.positions
        in_force, curves = self._in_force(own, market), self._flat_curves(v)
        chance = self.on.survivals.chance(leg)
        survival = np.divide(chance[:, 1:], chance[:, :-1], out=np.zeros_like(chance[:, 1:]), where=chance[:, :-1] > 0)
        for year, step in enumerate(range(0, leg.steps, self.per_year)):
            is_held = (policies.steps > step) & (policies.first_step < max(step, 1))
            paths = self._on_basis_from(step, market, v)._replace(curves=curves)
            for rows, figures in self._pieces(leg, np.flatnonzero(is_held), paths):
                found = np.zeros((len(rows), figures.shape[3]))
                fill_non_unit_reserves(figures, policies.steps[rows], step, survival[rows], v, self.on.floors[1], found)
                if not step:
                    self.today[positions[rows]] = policies.lives[rows] * (found[:, 0] + figures[:, 0, noted.ACCOUNT, 0])
                sums = sum_by_group(found * in_force[rows, year], self.groups)
                np.add.at(self.by_year[:, year], self.labels[positions[rows]], sums)

    def _value(self) -> None:
        markets, discount = scenarios_needed(self.own.model), self.on.discount(self.book)
        bundles = self.book.codes[:, KEY] % (markets // self.scenarios)
        on_basis = streams_of(self.on.model, self.on.book(self.book))
        for (_, own), (_, leg) in zip(self.own.streams, on_basis, strict=True):
            positions = leg.cell.positions
            for rows in sets_of_equals([bundles[positions], discount[positions]]):
                one = positions[rows[0]]
                scenarios = range(bundles[one] * self.scenarios, (bundles[one] + 1) * self.scenarios)
                for first in range(0, len(scenarios), TILE):
                    self._add(own.rows(rows), leg.rows(rows), float(discount[one]), scenarios[first : first + TILE])
        every, met = (np.bincount(np.arange(count) % self.groups) for count in (markets, self.scenarios))
        self.by_year *= every / met
