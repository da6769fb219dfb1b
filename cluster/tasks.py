"""What workers do. Each task reads its own policies and scenarios from the store, and writes its own chunks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cluster.storage.book_store import Partition, StoredBook, policy_chunk
from cluster.storage.store import Store
from scenarios.base.settings import Array, Floats
from scenarios.base.variables import FIGURES, dataset
from scenarios.market.affine.simulation import affine_paths
from scenarios.market.economy import mortality_shocks
from scenarios.market.martingale import martingale_sums
from scenarios.mortality.bases import revealed
from scenarios.sampling.controls import control_weights, controls
from valuation.allocation import Shares
from valuation.blocks import block
from valuation.cube import Pair, Sums
from valuation.methods.best_estimate import mean_weights
from valuation.methods.combining import group_noise
from valuation.methods.method import Estimate, Reading, Recipe, Sample
from valuation.model import Model, World
from valuation.portfolio.book import CONTRACT, ROW
from valuation.projection.registers import WIDTH
from valuation.robust.shifts import Shift

POLICY_VARIABLES = ["cohort", *(f"policy_{name}" for pair in FIGURES.items() for name in pair)]


@dataclass(frozen=True, eq=False)
class Job:
    """The one small object that all tasks share."""

    model: Model
    store: Store
    book: StoredBook
    recipes: list[Recipe]
    readings: list[Reading]
    cohorts: Array  # their keys, in order
    matrices: dict[World, str]  # the name of each world's array of present values


@dataclass(frozen=True)
class Part:
    """What a first pass is to do for its block."""

    contracts: frozenset[int] | None = None  # None for all
    with_policies: bool = False
    mortality_factors: tuple[float, ...] = ()  # each gives present values of its own, from the same amounts


@dataclass(frozen=True)
class PolicyTotals:
    """What some policies' figures add up to. The shares are None if none is in force."""

    sums: Floats  # of their values, and of those values' sizes
    by_contract: Shares | None
    by_cohort: Shares | None

    def __add__(self, other: "PolicyTotals") -> "PolicyTotals":
        pairs = (self.by_contract, other.by_contract), (self.by_cohort, other.by_cohort)
        return PolicyTotals(self.sums + other.sums, *(Shares.merged(*pair) for pair in pairs))


def group_of(world: World) -> str:
    return f"scenarios/{world.name}"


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
    return write_market(job, world, scenarios, market_block(job.model, world, scenarios))


def simulate_mortality(job: Job, world: World) -> None:
    model = job.model
    if model.has_random_trend:
        found = dataset(mortality_shock=mortality_shocks(model.draws(world), model.timeline, range(model.actuarial)))
        if world.actuarial_first:
            found.update(model.economy.tilts(revealed(model.bases, found["mortality_shock"].values)))
        for name, variable in found.items():
            job.store.array(f"{group_of(world)}/{name}")[...] = variable.values


def open_scenarios(job: Job, world: World, *written: object) -> xr.Dataset:
    scenarios, model = job.store.open(group_of(world)), job.model
    if not model.has_controls or world.actuarial_first or not model.curve:
        return scenarios
    values = controls(scenarios, model.curve, model.timeline)
    found = dataset(control=values, control_weight=control_weights(values, model.groups(world)))
    job.store.array(f"{group_of(world)}/control_weight")[...] = found["control_weight"].values
    return scenarios.assign(found)


def project(job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, part: Part) -> Sums:
    book, mean = job.book[positions], mean_weights(job.model.actuarial, job.model.column_groups(world))
    chosen = np.isin(book.codes[:, CONTRACT], list(part.contracts or ())) | (part.contracts is None)
    if not chosen.any():
        return Sums()
    found = block(job.model, world, scenarios, rows, book if chosen.all() else book[chosen], part.mortality_factors)
    return found.project(mean, [mean] * part.with_policies).among(chosen)


def book_sums(sums: Sums, after: object) -> Sums:
    return replace(sums, policy_total=None, policy_groups=None)


def policy_sums(sums: Sums) -> Sums:
    return Sums(policy_total=sums.policy_total, policy_groups=sums.policy_groups)


def rescaled(sums: Sums, position: int) -> Sums:
    return Sums(None if sums.rescaled is None else sums.rescaled[position])


def with_shift(job: Job, shift: Shift) -> Job:
    return replace(job, model=replace(job.model, shift=shift))


def try_shift(job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range) -> float:
    values = project(job, world, scenarios, rows, positions, Part()).present_value
    return 0.0 if values is None else float(values.sum())


def on_policies(job: Job, positions: range, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(job.model, job.book[positions], *arguments)


def write_present_value(job: Job, world: World, rows: range, *segments: Sums) -> Sums:
    """Gives the block's cash flows."""
    total = sum((Sums(each.present_value, each.cash) for each in segments), Sums())
    values = 0.0 if total.present_value is None else total.present_value
    job.store.array(job.matrices[world])[rows.start : rows.stop] = values
    return Sums(cash=total.cash)


def open_sample(job: Job, world: World, scenarios: xr.Dataset, *written: object) -> Sample:
    return Sample(job.model, world, scenarios, job.store.read(job.matrices[world]))


def estimate(sample: Sample, reading: Reading) -> Estimate:
    found = reading.operator.estimate(sample)
    found = replace(found, by_financial=sample.independent(found.by_financial))
    return found if sample.model.shares_columns else replace(found, by_actuarial=0 * found.by_actuarial)


def weigh(sample: Sample, reading: Reading, found: Estimate, rows: range) -> Pair:
    return reading.operator.weights(sample, found, rows)


def allocate(job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, *pairs: Pair) -> Sums:
    return block(job.model, world, scenarios, rows, job.book[positions]).project(None, pairs)


def finish_policies(job: Job, positions: range, *results: Any) -> tuple[dict[str, Array], Shares, Shares]:
    """A block's figures by policy, and its shares by contract and by cohort.

    `results` holds its sums in each world, and then each standalone estimate.
    """
    book, values, spreads = job.book[positions], [], []
    for world, sums in zip(job.matrices, results, strict=False):
        values.append(sums.policy_total / job.model.rows(world))
        spreads.append(group_noise(sums.policy_groups, job.model.rows(world)))
    for found in results[len(job.matrices) :]:
        values.append((found.state(job.model, book) if found.state else np.full(len(book), np.nan))[:, None])
        spreads.append(0 * values[-1][..., None] * np.ones(WIDTH))
    shares = Shares(book.codes[:, ROW], np.concatenate(values, axis=1), np.concatenate(spreads, axis=1))
    cohorts = np.searchsorted(job.cohorts, book.cohort_keys())
    figures = {f"policy_{name}": found for name, found in shares.figures(job.recipes, job.readings).items()}
    return figures | {"row": shares.keys, "cohort": cohorts}, shares.by(book.codes[:, CONTRACT]), shares.by(cohorts)


def write_policies(job: Job, partition: Partition, *blocks: tuple[dict[str, Array], Shares, Shares]) -> PolicyTotals:
    """Put a partition's figures back in the user's order."""
    rows, sums = partition.rows, np.zeros((2, len(job.recipes)))
    for name in POLICY_VARIABLES:
        values = np.full(len(rows), -1, np.int32) if name == "cohort" else np.zeros((len(job.recipes), len(rows)))
        for figures, _, _ in blocks:
            values[..., figures["row"] - rows.start] = figures[name]
        job.store.write_chunks(name, values, policy_chunk(rows.stop), rows.start, values.ndim - 1)
        if name == "policy_value":
            sums += values.sum(axis=1), np.abs(values).sum(axis=1)
    return PolicyTotals(sums, Shares.merged(*(b[1] for b in blocks)), Shares.merged(*(b[2] for b in blocks)))
