"""The tasks of the backward iteration. Slices live in the store, and a step reads one year of one block."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Pools
from valuation.engine.stages import Ref, SharedArray, Stages
from valuation.methods.iteration.backward import Fit, Iteration, Moments, Year, by_group, solve
from valuation.methods.iteration.pools import POOL_STATES, LinearPools, joint_flows, linear_pools, paths_at_once
from valuation.methods.iteration.random_deaths import Deaths, MarketBases, cumulant_sums, deaths_rows, market_basis
from valuation.methods.iteration.slices import JointPaths, state_rows
from valuation.methods.iteration.states import Scaling, Slice, make_slices, slice_rows, state_moments
from valuation.model import Model
from valuation.portfolio.book import Book

DEATHS_DEGREE = 2


@dataclass(frozen=True)
class StoredSlices:
    states: Any  # these two are opened `SharedArray`s, as [year, row, path]
    deaths: Any
    scalings: list[Scaling]

    def year(self, year: int, rows: range) -> Year:
        part = np.s_[year, :, rows.start : rows.stop]
        deaths = None if self.deaths is None else Deaths(*np.asarray(self.deaths[part]))
        return Year(Slice.of_rows(np.asarray(self.states[part])), deaths, self.scalings[year])


def sum_members_on_paths(model: Model, book: Book, scenarios: xr.Dataset, rows: range) -> Pools:
    return joint_flows(model, book, JointPaths(model, scenarios, rows).shocks)


def follow_pools(model: Model, scenarios: xr.Dataset, rows: range, pools: Pools) -> LinearPools:
    return linear_pools(model, JointPaths(model, scenarios, rows).market, pools)


def sum_paths(model: Model, book: Book, scenarios: xr.Dataset, rows: range, pools: LinearPools | None) -> Floats:
    return JointPaths(model, scenarios, rows, pools).sums(book)


def write_slices(
    model: Model, scenarios: xr.Dataset, rows: range, pools: LinearPools | None, totals: Floats, states: SharedArray
) -> Floats:
    """Gives the block's moments of the raw states."""
    if pools:
        totals = np.concatenate([totals, pools.states], axis=1)
    slices = make_slices(JointPaths(model, scenarios, rows), totals)
    states.write(np.s_[..., rows.start : rows.stop], slices)
    return state_moments(slices)


def open_slices(states: SharedArray, moments: Floats) -> StoredSlices:
    return StoredSlices(states.open(), None, [Scaling.of_moments(year) for year in moments])


def market_bases(model: Model, slices: StoredSlices) -> MarketBases:
    years = (slices.year(year, range(model.financial)) for year in range(model.timeline.years))
    return [market_basis(year.slice, year.scaling, DEATHS_DEGREE) for year in years]


def sum_deaths(model: Model, book: Book, scenarios: xr.Dataset, bases: MarketBases) -> Floats:
    return cumulant_sums(JointPaths(model, scenarios, range(model.financial)), book, bases)


def write_deaths(slices: StoredSlices, sums: Floats, deaths: SharedArray) -> StoredSlices:
    deaths.write(..., deaths_rows(sums))
    return StoredSlices(slices.states, deaths.open(), slices.scalings)


def _blocks_of_paths(stages: Stages) -> list[range]:
    model, row_blocks = stages.model, stages.row_blocks(PRICING)
    if (size := paths_at_once(model, len(row_blocks[0]))) == len(row_blocks[0]):
        return row_blocks
    return [range(model.financial)[first : first + size] for first in range(0, model.financial, size)]


def lay_out_slices(stages: Stages) -> Ref:
    """Gives the `StoredSlices`, which all iterations share."""
    model = stages.model
    scenarios = stages.scenarios(PRICING)
    row_blocks = _blocks_of_paths(stages)

    def array(name: str, rows: int) -> SharedArray:
        return stages.array(
            f"slices/{name}", [model.timeline.years, rows, model.financial], [1, rows, len(row_blocks[0])]
        )

    sum_rows = state_rows(model)[-1].stop + POOL_STATES * len(model.pools)
    states = array("slice_states", slice_rows(model, sum_rows))
    moments = []
    for rows in row_blocks:
        given = (stages.shared_model, scenarios, rows)
        pools = None
        if model.pools:
            pools = stages.add(follow_pools, *given, stages.over_book(sum_members_on_paths, scenarios, rows))
        totals = stages.over_book(sum_paths, scenarios, rows, pools, keep=True)
        moments.append(stages.add(write_slices, *given, pools, totals, states, keep=True))
    slices = stages.add(open_slices, states, stages.total(moments))
    if not model.samples_deaths:
        return slices
    bases = stages.add(market_bases, stages.shared_model, slices)
    sums = stages.over_book(sum_deaths, scenarios, bases, keep=True)
    return stages.add(write_deaths, slices, sums, array("slice_deaths", len(Deaths._fields)))


@dataclass(frozen=True, eq=False)
class YearSums:
    """One year's sums over a block of paths. Blocks add up."""

    risk: Floats  # [group, fit]
    deflator: float
    earlier: Moments | None  # for the regression of the year before

    def __add__(self, other: "YearSums") -> "YearSums":
        earlier = self.earlier + other.earlier if self.earlier and other.earlier else None
        return YearSums(self.risk + other.risk, self.deflator + other.deflator, earlier)


class YearResult(NamedTuple):
    risk: Floats  # these two are the `YearSums`'s, over all paths
    deflator: float
    fit: Fit


def last_moments(iteration: Iteration, slices: StoredSlices, rows: range) -> Moments:
    return iteration.moments(slices.year(len(slices.scalings) - 1, rows), None)


def step_back(iteration: Iteration, slices: StoredSlices, year: int, rows: range, fit: Fit) -> YearSums:
    this_year = slices.year(year, rows)
    risk, later_loadings = iteration.evaluate(this_year, fit)
    earlier = None
    if year > 0:
        earlier = iteration.moments(slices.year(year - 1, rows), later_loadings if iteration.is_consistent else None)
    return YearSums(by_group(risk).sum(axis=1), float(this_year.slice.deflator.sum()), earlier)


def regress_earlier(step: YearSums) -> Fit:
    assert step.earlier
    return solve(step.earlier)


def year_result(step: YearSums, fit: Fit) -> YearResult:
    return YearResult(step.risk, step.deflator, fit)


def lay_out_years(stages: Stages, iteration: Iteration) -> list[Ref]:
    """Gives each year's `YearResult`, from the first."""
    slices = stages.once(lay_out_slices)
    row_blocks = stages.row_blocks(PRICING)
    shared = stages.data(iteration)
    fit = stages.add(solve, stages.total([stages.add(last_moments, shared, slices, rows) for rows in row_blocks]))
    results = []
    for year in reversed(range(stages.model.timeline.years)):
        step = stages.total([stages.add(step_back, shared, slices, year, rows, fit) for rows in row_blocks])
        results.append(stages.add(year_result, step, fit))
        if year > 0:
            fit = stages.add(regress_earlier, step)
    return results[::-1]
