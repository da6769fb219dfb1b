"""What each life shock costs, policy by policy, today and at the start of each later year."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.mortality.model import with_other_q
from valuation.accounts.rules import LifeShocks
from valuation.chances.survival import Life, Mortalities
from valuation.engine.cells import by_contract
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import (
    PerLife,
    PoolLevels,
    groups_needed,
    is_exact,
    lay_out_pool_levels,
    scenarios_needed,
    terms_of_status,
)
from valuation.engine.stages import Ref, Stages
from valuation.estimates.combining import chance_of_loss
from valuation.kernels.run_off import FIGURES, Insured, Moves, add_losses
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, STEPS, Book

FLOATS_AT_ONCE = 1 << 22  # of policies' losses
ONLY_WHERE_ADVERSE = np.array([name not in ("expense", "value") for name in FIGURES])


def _survival(model: Model, keys: Array, steps: int, shocks: LifeShocks) -> Floats:
    """`Insured.survival`"""
    central = Mortalities(model.bases, None, None)
    per_year = model.timeline.steps_per_year
    lives = [Life(key) for key in keys.tolist()]
    hazards = np.array([central.of_life(life, steps).own[:, 0] for life in lives])
    has_entered = np.arange(steps) >= np.array([[life.cohort.wait] for life in lives])
    shocked = (
        hazards,
        with_other_q(hazards, per_year, factor=1 + shocks.mortality),
        with_other_q(hazards, per_year, factor=1 - shocks.longevity),
        with_other_q(hazards, per_year, added=np.where(has_entered, shocks.catastrophe, 0.0)),
    )
    return np.exp(-np.stack(shocked, axis=2))


def _keep_adverse(losses: Floats, markets: int) -> None:
    """In [policy, shock, year, group], for the shocks that count only where they are."""
    totals = losses.sum(axis=3)
    groups = losses.shape[3]
    if groups == 1:
        losses[(totals < 0) & ONLY_WHERE_ADVERSE[:, None]] = 0.0
        return
    # In place, since the array is large. The groups' deviations carry the error, so they count by the chance of a loss.
    shares = np.bincount(np.arange(markets) % groups) / markets
    losses -= totals[..., None] * shares
    errors = np.sqrt(np.einsum("psyg,psyg->psy", losses, losses) / (1 - shares @ shares))
    kept_of_deviations = np.where(ONLY_WHERE_ADVERSE[:, None], chance_of_loss(totals, errors), 1.0)
    kept_totals = np.where(ONLY_WHERE_ADVERSE[:, None], totals.clip(min=0), totals)
    losses *= kept_of_deviations[..., None]
    losses += kept_totals[..., None] * shares


def _add_policies(
    totals: Floats, segments: Array, model: Model, book: Book, policies: PerLife, shocks: LifeShocks
) -> None:
    """To totals[segment, shock, year, group]."""
    keys = policies.cohort_keys
    per_year = model.timeline.steps_per_year
    steps = int(book.codes[:, STEPS].max())
    survival = _survival(model, keys, steps, shocks)
    shape = (len(FIGURES), -(-steps // per_year), totals.shape[3])
    moves = Moves(shocks.lapse_up, shocks.lapse_down, shocks.expense, shocks.lapse_down_limit, shocks.expense_inflation)
    at_once = max(FLOATS_AT_ONCE // int(np.prod(shape)), 1)
    for first in range(0, len(book), at_once):
        positions = range(first, min(first + at_once, len(book)))
        losses = np.zeros((len(positions), *shape))
        for leg, per_life, _, prices in policies.pieces(positions):
            own = leg.cell.policies
            for multiple, lives in terms_of_status(leg):
                lives[:, :, 0] = np.searchsorted(keys, lives[:, :, 0])
                insured = Insured(multiple * own.lives, own.steps, lives, survival, per_year)
                add_losses(per_life, insured, prices, moves, leg.cell.positions - first, losses)
        _keep_adverse(losses, scenarios_needed(model))
        in_segments = segments[first : positions.stop]
        present, places = np.unique(in_segments, return_inverse=True)
        membership = csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        totals[present, :, : shape[1]] += (membership @ losses.reshape(len(losses), -1)).reshape(-1, *shape)


def _left_after_mass_lapse(model: Model, book: Book) -> Book:
    """That of a stress. Policies that are still to enter are spared."""
    figures = book.figures.copy()
    for cell in by_contract(model, book).values():
        contract = cell.projector.contract
        if "mass_lapse" not in contract.left_to_rule():
            leaving = cell.policies.opening(list(contract.parameters()).index("mass_lapse"))
            figures[cell.positions, 0] *= np.where(cell.policies.duration < 0, 1.0, 1 - leaving)
    return Book(book.codes, figures)


def sum_losses(
    model: Model, book: Book, shocks: LifeShocks, scenarios: xr.Dataset, pools: PoolLevels, curve: Curve | None
) -> Floats:
    """[segment, one of `FIGURES`, year, group]: sums over the markets of each group, at today's prices.

    A `curve` takes the place of the run's.
    """
    size = max(len(model.segments), 1)
    return sum_losses_by(model.segments_of(book), size, model, book, shocks, scenarios, pools, curve)


def sum_losses_by(
    labels: Array,
    size: int,
    model: Model,
    book: Book,
    shocks: LifeShocks,
    scenarios: xr.Dataset,
    pools: PoolLevels,
    curve: Curve | None,
) -> Floats:
    """The same by any labels of policies, which are below `size`."""
    if model.products.mass_lapse:
        book = _left_after_mass_lapse(model, book)
    model = replace(model, products=replace(model.products, mass_lapse=shocks.lapse_mass))
    exact = np.array([is_exact(model, contract) for contract in range(len(model.projectors))])
    groups = 1 if exact.all() else groups_needed(model)
    shape = size, len(FIGURES), model.timeline.years
    once = np.zeros((*shape, 1))
    by_group = np.zeros((*shape, groups))
    for totals, is_chosen in ((once, exact), (by_group, ~exact)):
        if len(chosen := np.flatnonzero(is_chosen[book.codes[:, CONTRACT]])):
            policies = PerLife(model, book[chosen], scenarios, pools, curve, needs_levels=False)
            _add_policies(totals, labels[chosen], model, book[chosen], policies, shocks)
    for group, markets in enumerate(np.bincount(np.arange(scenarios_needed(model)) % groups)):
        by_group[..., group] += markets * once[..., 0]
    return by_group


def sum_written_losses(model: Model, book: Book, *arguments: Any) -> Floats:
    """Solvency II leaves out the policies that are not yet written."""
    return sum_losses(model, book[~model.products.is_new_business(book.figures)], *arguments)


def lay_out_losses(stages: Stages, summing: Callable[..., Floats], shocks: LifeShocks, curve: Curve | None) -> Ref:
    given = stages.scenarios(PRICING), stages.once(lay_out_pool_levels), stages.data(curve) if curve else None
    return stages.over_book(summing, shocks, *given, keep=True)
