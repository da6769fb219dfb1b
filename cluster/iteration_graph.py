"""The tasks of the backward iteration. Slices live in the store, and a step reads one year of one block."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from cluster.storage.store import Store
from cluster.task_graph import TaskGraph
from cluster.tasks import Job
from scenarios.base.settings import Floats
from valuation.iteration.backward import Fit, Iteration, Moments, Year, by_group, solve
from valuation.iteration.random_deaths import Deaths, cumulant_sums, deaths_rows, market_basis
from valuation.iteration.slices import PathBlock, state_rows
from valuation.iteration.states import Scaling, Slice, make_slices, slice_rows, state_moments
from valuation.methods.method import Estimate, Sample
from valuation.methods.time_consistent import YearlyLoadings, YearResult
from valuation.model import Model, World

SLICES, DEATHS = "slices/slice_states", "slices/slice_deaths"
DEATHS_DEGREE = 2


def create_slices(store: Store, model: Model, block: int) -> None:
    for name, rows in ((SLICES, slice_rows(state_rows(model)[-1].stop)), (DEATHS, len(Deaths._fields))):
        if name == SLICES or model.samples_deaths:
            store.create(name, [model.timeline.years, rows, model.financial], [1, rows, block])


def sum_paths(job: Job, scenarios: xr.Dataset, rows: range, positions: range) -> Floats:
    return PathBlock(job.model, World(), scenarios, rows, job.book[positions]).sums()


def write_slices(job: Job, scenarios: xr.Dataset, rows: range, totals: Floats) -> Floats:
    market = scenarios.isel(financial=slice(rows.start, rows.stop))
    shock = market["market_shock"].values if job.model.is_correlated else None
    slices = make_slices(job.model, totals, market["deflator"].values, shock, rows)
    job.store.array(SLICES)[..., rows.start : rows.stop] = slices
    return state_moments(slices)


@dataclass(frozen=True)
class StoredSlices:
    states: Any  # these two are zarr arrays
    deaths: Any
    scalings: list[Scaling]

    def year(self, year: int, rows: range) -> Year:
        part = np.s_[year, :, rows.start : rows.stop]
        deaths = None if self.deaths is None else Deaths(*np.asarray(self.deaths[part]))
        return Year(Slice.of_rows(np.asarray(self.states[part])), deaths, self.scalings[year])


def open_slices(job: Job, moments: Floats) -> StoredSlices:
    return StoredSlices(job.store.read(SLICES), None, [Scaling.of_moments(year) for year in moments])


def market_bases(job: Job, slices: StoredSlices) -> list[tuple[Floats, Floats]]:
    years = (slices.year(year, range(job.model.financial)) for year in range(len(slices.scalings)))
    return [market_basis(year.slice, year.scaling, DEATHS_DEGREE) for year in years]


def sum_deaths(job: Job, scenarios: xr.Dataset, positions: range, bases: list[tuple[Floats, Floats]]) -> Floats:
    return cumulant_sums(
        PathBlock(job.model, World(), scenarios, range(job.model.financial), job.book[positions]), bases
    )


def write_deaths(job: Job, slices: StoredSlices, sums: Floats) -> StoredSlices:
    job.store.array(DEATHS)[...] = deaths_rows(sums)
    return StoredSlices(slices.states, job.store.read(DEATHS), slices.scalings)


def last_moments(iteration: Iteration, slices: StoredSlices, rows: range) -> Moments:
    return iteration.moments(slices.year(len(slices.scalings) - 1, rows), None)


def step_back(
    iteration: Iteration, slices: StoredSlices, year: int, rows: range, fit: Fit
) -> tuple[Floats, float, Moments | None]:
    """A year's sums of risk and of the deflator, and the moments of the year before."""
    this = slices.year(year, rows)
    risk, later = iteration.evaluate(this, fit)
    before = (
        iteration.moments(slices.year(year - 1, rows), later if iteration.is_consistent else None) if year else None
    )
    return by_group(risk).sum(axis=1), float(this.slice.deflator.sum()), before


def add_steps(*steps: tuple[Floats, float, Moments | None]) -> tuple[Floats, float, Moments | None]:
    risks, deflators, moments = zip(*steps, strict=True)
    return np.sum(risks, axis=0), sum(deflators), moments[0] and sum(moments[1:], moments[0])


def year_result(step: tuple[Floats, float, Moments | None], fit: Fit) -> YearResult:
    return YearResult(step[0], step[1], fit)


def estimate_margin(operator: YearlyLoadings, sample: Sample, *years: YearResult) -> Estimate:
    return operator.estimate_from(sample, years)


def add_slices(
    graph: TaskGraph,
    job: TaskRef,
    model: Model,
    scenarios: TaskRef,
    row_blocks: Sequence[range],
    policy_blocks: Sequence[range],
) -> TaskRef:
    written, keep = [], len(policy_blocks) > 1
    for rows in row_blocks:
        parts = [graph.add(sum_paths, job, scenarios, rows, positions, keep=keep) for positions in policy_blocks]
        totals = graph.tree("add_path_sums", parts, keep=True)
        written.append(graph.add(write_slices, job, scenarios, rows, totals, keep=True))
    slices = graph.add(open_slices, job, graph.tree("add_moments", written))
    if not model.samples_deaths:
        return slices
    bases = graph.add(market_bases, job, slices)
    parts = [graph.add(sum_deaths, job, scenarios, positions, bases, keep=True) for positions in policy_blocks]
    return graph.add(write_deaths, job, slices, graph.tree("add_death_sums", parts, keep=True))


def add_iteration(
    graph: TaskGraph,
    operator: YearlyLoadings,
    model: Model,
    slices: TaskRef,
    sample: TaskRef,
    row_blocks: Sequence[range],
) -> TaskRef:
    iteration, results = graph.data("iteration", operator.iteration(model)), []
    moments = graph.tree("add_moments", [graph.add(last_moments, iteration, slices, rows) for rows in row_blocks])
    for year in reversed(range(model.timeline.years)):
        fit = graph.add(solve, moments, name="regress")
        parts = [graph.add(step_back, iteration, slices, year, rows, fit) for rows in row_blocks]
        step = graph.tree("add_steps", parts, add_steps)
        results.append(graph.add(year_result, step, fit))
        moments = graph.add(getitem, step, 2, name="earlier_moments") if year else None
    return graph.add(estimate_margin, graph.data("operator", operator), sample, *reversed(results))
