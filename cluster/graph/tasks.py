"""What workers do to simulate and project. Each task reads its own inputs, and writes its own chunks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cluster.graph.arrays import StoredArray
from cluster.graph.plan import Contracts
from cluster.storage.book_store import StoredBook
from cluster.storage.groups import scenarios_group
from cluster.storage.store import Store
from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from scenarios.calibration.repricing import SWAPTION, Quote, payoff_sums
from scenarios.market.later_curves import LaterCurves
from scenarios.market.martingale import martingale_sums
from scenarios.sampling.controls import control_weights, controls
from valuation.chances.weights import Weights
from valuation.engine.block import Wanted
from valuation.engine.pools import PoolPrices, share_pools
from valuation.engine.sums import BlockSums, BookSums, BookTotals
from valuation.engine.world import World
from valuation.estimates.allocation import ValueShares, shares_by_weights
from valuation.estimates.combining import combined
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.formula import BEST_ESTIMATE, PRICING_MEAN
from valuation.estimates.sample import Sample
from valuation.kernels.cash_flows import Due
from valuation.model import Model
from valuation.portfolio.book import CONTRACT


@dataclass(frozen=True, eq=False)
class Job:
    """The one small object that all tasks of one set of assumptions share."""

    model: Model
    store: Store  # the result for the base run, and scratch for a stress
    book: StoredBook


def model_of(job: Job) -> Model:
    return job.model


def with_model(job: Job, model: Model) -> Job:
    return replace(job, model=model)


def write_market(job: Job, world: World, scenarios: range, paths: xr.Dataset) -> Floats:
    """Gives the block's sums for the martingale tests."""
    for name, variable in paths.items():
        if variable.size:
            array = job.store.array(f"{scenarios_group(world)}/{name}")
            array[..., scenarios.start : scenarios.stop] = variable.values
    return martingale_sums(paths, job.model.backdrop)


def simulate_market(job: Job, world: World, scenarios: range) -> Floats:
    return write_market(job, world, scenarios, world.market(job.model, scenarios))


def simulate_mortality(job: Job, world: World) -> None:
    if job.model.has_random_trend:
        for name, variable in world.mortality(job.model).items():
            job.store.array(f"{scenarios_group(world)}/{name}")[...] = variable.values


def open_scenarios(job: Job, world: World, *written: object) -> xr.Dataset:
    """Control variates need all the scenarios at once, so their weights are found here."""
    model = job.model
    scenarios = job.store.open(scenarios_group(world))
    if not (world.has_controls(model) and model.curve):
        return scenarios
    values = controls(scenarios, model.curve, model.timeline)
    weights = control_weights(values, world.groups(model))
    job.store.array(f"{scenarios_group(world)}/control_weight")[...] = weights
    return scenarios.assign(dataset(control=values, control_weight=weights))


def reprice(model: Model, quotes: list[Quote], scenarios: xr.Dataset, rows: range) -> Floats:
    assert model.curve
    market = scenarios.isel(financial=slice(rows.start, rows.stop))
    has_swaptions = quotes[0].fund == SWAPTION
    curves = model.source.later_curves(market, model.backdrop) if has_swaptions else LaterCurves.none()
    return payoff_sums(quotes, market, curves, model.curve, model.timeline, model.products.funds)


@dataclass(frozen=True)
class FirstPass:
    """What one is to do for its block."""

    contracts: Contracts
    with_policies: bool
    wanted: Wanted


def project(
    job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, first_pass: FirstPass
) -> BlockSums:
    block = world.block(job.model, scenarios, rows, job.book[positions])
    is_chosen = np.ones(len(block.book), bool)
    if first_pass.contracts is not None:
        is_chosen = np.isin(block.book.codes[:, CONTRACT], list(first_pass.contracts))
    if not is_chosen.any():
        return BlockSums()
    wanted = replace(first_pass.wanted, policies=[block.mean] if first_pass.with_policies else [])
    return world.value(block.only(is_chosen), wanted).among(is_chosen)


def allocate(
    job: Job, world: World, scenarios: xr.Dataset, rows: range, positions: range, *weights: Weights
) -> BlockSums:
    sums = world.value(world.block(job.model, scenarios, rows, job.book[positions]), Wanted(policies=weights))
    return BlockSums(policies=sums.policies)


def allocate_pools(
    job: Job, world: World, scenarios: xr.Dataset, positions: range, wanted: Wanted, prices: PoolPrices
) -> BlockSums:
    if not prices.prices:
        return BlockSums()
    return share_pools(world.block(job.model, scenarios, range(0), job.book[positions]), wanted, prices)


def book_sums(sums: BlockSums, after: object) -> BlockSums:
    return replace(sums, policies=None)


def policy_sums(sums: BlockSums) -> BlockSums:
    return BlockSums(policies=sums.policies)


def segment_sums(sums: BlockSums) -> Due:
    return sums.segments or Due({})


def share_segments(job: Job, positions: range, sums: BlockSums, figure: int, only_written: bool) -> ValueShares:
    """One figure's, in the pricing world."""
    assert sums.policies
    share = shares_by_weights(sums.policies, job.model.financial)[figure]
    book = job.book[positions]
    if only_written:
        is_written = ~job.model.products.is_new_business(book.figures)
        share = ValueShare(share.value * is_written, share.noise * is_written[:, None])
    segments = job.model.segments_of(book)
    return ValueShares.of(segments, [share]).summed_by(segments)


def every_segment(model: Model, shares: ValueShares | None) -> ValueShare:
    found = (shares or ValueShares.none(1)).among(max(len(model.segments), 1))
    return ValueShare(found.values[:, 0], found.noise[:, 0])


def whole_book(estimate: Estimate) -> ValueShare:
    figure = combined(BEST_ESTIMATE, {PRICING_MEAN: estimate})
    return ValueShare(np.array([figure.value]), figure.noise[None])


def _row(corrections: Floats | None, position: int) -> Floats | None:
    return None if corrections is None else corrections[position]


def rescaled(sums: BlockSums, position: int) -> BlockSums:
    """The present values under one of the first pass's mortality factors."""
    if not sums.book:  # as for the members of pools
        return sums
    assert sums.book.rescaled is not None
    return BlockSums(BookSums(sums.book.rescaled[position], correction=_row(sums.book.rescaled_corrections, position)))


def rediscounted(sums: BlockSums, position: int) -> BlockSums:
    """For a mean alone: present values under one of the first pass's discount factors."""
    if not sums.book:  # as for the members of pools
        return sums
    assert sums.book.rediscounted
    correction = _row(sums.book.rediscounted_corrections, position)
    return BlockSums(BookSums(sums.book.rediscounted.stand_in(position), correction=correction))


def on_policies(job: Job, positions: range, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(job.model, job.book[positions], *arguments)


def write_present_value(job: Job, matrix: StoredArray, rows: range, *parts: BlockSums) -> BookTotals:
    """An empty book has no parts."""
    model = job.model
    book = sum(parts, BlockSums()).book or BookSums(np.zeros((len(rows), model.actuarial)))
    matrix.write(slice(rows.start, rows.stop), book.present_value)
    no_cash = np.zeros((2, 2, model.kinds, model.timeline.steps + 1, 1))
    return BookTotals(no_cash if book.cash is None else book.cash, book.correction)


def cash_of(totals: BookTotals) -> Floats:
    return totals.cash


def open_sample(job: Job, world: World, scenarios: xr.Dataset, matrix: StoredArray, totals: BookTotals) -> Sample:
    return Sample(job.model, world, scenarios, matrix.open(), totals.correction)
