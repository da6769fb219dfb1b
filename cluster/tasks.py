"""What workers do. Each task reads its own policies and scenarios from the store, and writes its own chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from cluster.book_store import Partition, StoredBook
from cluster.store import Store
from scenarios.affine.simulation import affine_paths
from scenarios.economy import mortality_shocks
from scenarios.martingale import martingale_sums
from scenarios.mortality.bases import revealed
from scenarios.settings import Array, Floats
from scenarios.variables import dataset
from valuation.allocation import Shares, deviations
from valuation.blocks import block
from valuation.cube import Pair, Sums
from valuation.methods.best_estimate import mean_weights
from valuation.methods.method import Estimate, Reading, Recipe, Sample
from valuation.model import Model, World
from valuation.portfolio.book import CONTRACT, ROW
from valuation.projection.registers import WIDTH
from valuation.robust.shifts import Shift


@dataclass(frozen=True, eq=False)
class Job:
    """The one small object that all tasks share."""

    model: Model
    store: Store
    book: StoredBook
    recipes: list[Recipe]
    readings: list[Reading]
    cohorts: Array  # their keys, in order
    matrices: dict[World, Any]  # each world's array of present values


def group_of(world: World) -> str:
    return f"scenarios/{world.name}"


@cache
def one_thread_for_blas() -> None:
    """Dask already keeps every core busy."""
    threadpool_limits(1)


def market_block(model: Model, world: World, scenarios: range) -> xr.Dataset:
    if model.market.affine and model.curve:
        return affine_paths(model.market.affine, model.curve, model.timeline, model.draws(), scenarios)
    if world.actuarial_first:
        return model.economy.inner_paths(model.draws(world), scenarios, lambda shocks: revealed(model.bases, shocks))
    return model.economy.paths(model.draws(world), scenarios, world.measure)


def write_market(job: Job, world: World, scenarios: range, paths: xr.Dataset) -> Floats:
    """Gives the block's sums for the martingale tests."""
    for name, variable in paths.items():
        if variable.size:
            job.store.array(f"{group_of(world)}/{name}")[..., scenarios.start : scenarios.stop] = variable.values
    return martingale_sums(paths, job.model.timeline.times, job.model.curve)


def simulate_market(job: Job, world: World, scenarios: range) -> Floats:
    one_thread_for_blas()
    return write_market(job, world, scenarios, market_block(job.model, world, scenarios))


def simulate_mortality(job: Job, world: World) -> None:
    model = job.model
    if any(basis.is_random for basis in model.bases):
        shocks = mortality_shocks(model.draws(world), model.timeline, range(model.actuarial))
        job.store.write(dataset(mortality_shock=shocks), group_of(world))
        if world.actuarial_first:
            job.store.write(model.economy.tilts(revealed(model.bases, shocks)), group_of(world))


def open_scenarios(job: Job, world: World, *written: object) -> xr.Dataset:
    return job.store.open(group_of(world))


def project(job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, with_policies: bool) -> Sums:
    one_thread_for_blas()
    mean = mean_weights(job.model.actuarial, job.model.column_groups(world))
    return block(job.model, world, scenarios, rows, job.book[positions]).project(mean, [mean] * with_policies)


def with_shift(job: Job, shift: Shift) -> Job:
    return replace(job, model=replace(job.model, shift=shift))


def try_shift(job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range) -> float:
    values = project(job, world, scenarios, rows, positions, False).present_value
    return 0.0 if values is None else float(values.sum())


def on_policies(job: Job, positions: range, function: Callable[..., Any], *arguments: Any) -> Any:
    one_thread_for_blas()
    return function(job.model, job.book[positions], *arguments)


def write_present_value(job: Job, world: World, rows: range, values: Floats) -> None:
    job.matrices[world][rows.start : rows.stop] = values


def open_sample(job: Job, world: World, scenarios: xr.Dataset, *written: object) -> Sample:
    return Sample(job.model, world, scenarios, job.matrices[world])


def estimate(sample: Sample, reading: Reading) -> Estimate:
    one_thread_for_blas()
    found = reading.operator.estimate(sample)
    return found if sample.model.shares_columns else replace(found, by_actuarial=0 * found.by_actuarial)


def weigh(sample: Sample, reading: Reading, found: Estimate, rows: range) -> Pair:
    return reading.operator.weights(sample, found, rows)


def allocate(job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, *pairs: Pair) -> Sums:
    one_thread_for_blas()
    return block(job.model, world, scenarios, rows, job.book[positions]).project(None, pairs)


def finish_policies(job: Job, positions: range, *results: Any) -> tuple[dict[str, Array], Shares, Shares]:
    """A block's figures by policy, and its shares by contract and by cohort.

    `results` holds its sums in each world, and then each standalone estimate.
    """
    book, values, spreads = job.book[positions], [], []
    for world, sums in zip(job.matrices, results, strict=False):
        values.append(sums.policy_total / job.model.rows(world))
        spreads.append(deviations(sums.policy_groups, job.model, world))
    for found in results[len(job.matrices) :]:
        values.append((found.state(job.model, book) if found.state else np.full(len(book), np.nan))[:, None])
        spreads.append(0 * values[-1][..., None] * np.ones(WIDTH))
    shares = Shares(book.codes[:, ROW], np.concatenate(values, axis=1), np.concatenate(spreads, axis=1))
    cohorts = np.searchsorted(job.cohorts, book.cohort_keys())
    figures = {f"policy_{name}": found for name, found in shares.figures(job.recipes, job.readings).items()}
    return figures | {"row": shares.keys, "cohort": cohorts}, shares.by(book.codes[:, CONTRACT]), shares.by(cohorts)


def write_policies(job: Job, partition: Partition, names: Sequence[str], *blocks: dict[str, Array]) -> Floats:
    """Put a partition's figures back in the user's order. Gives the sums of its values and of their sizes."""
    rows, sums = partition.rows, np.zeros((2, len(job.recipes)))
    for name in names:
        array = job.store.array(name)
        values = np.full((*array.shape[:-1], len(rows)), -1 if name == "cohort" else 0, array.dtype)
        for figures in blocks:
            values[..., figures["row"] - rows.start] = figures[name]
        array[..., rows.start : rows.stop] = values
        if name == "policy_value":
            sums += values.sum(axis=1), np.abs(values).sum(axis=1)
    return sums
