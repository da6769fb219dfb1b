"""What each life shock costs, policy by policy, today and at the start of each later year."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.mortality.model import with_other_q
from scenarios.sampling.groups import sum_by_group
from valuation.accounts.later_years import LaterMarkets, PathwiseLosses, scenarios_followed
from valuation.accounts.rules import LifeShocks
from valuation.chances.survival import Life, Mortalities
from valuation.contracts.shared_terms import EXPENSES
from valuation.engine.cells import by_contract
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import (
    PerLife,
    Piece,
    PoolLevels,
    groups_needed,
    is_exact,
    lay_out_pool_levels,
    scenarios_needed,
    terms_of_status,
)
from valuation.engine.stages import Ref, Stages
from valuation.engine.sums import plus
from valuation.estimates.combining import chance_of_loss
from valuation.kernels.kinds import DEATH_BENEFIT
from valuation.kernels.run_off import FIGURES, ONLY_WHERE_ADVERSE, Insured, Moves, add_losses
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, STEPS, Book
from valuation.portfolio.products import Change

FLOATS_AT_ONCE = 1 << 22  # of policies' losses
VALUE = FIGURES.index("value")
REVISION = len(FIGURES)  # in `Losses`, after the kernel's own figures


@dataclass(frozen=True)
class Request:
    """Which losses are wanted."""

    shocks: LifeShocks
    contracts: frozenset[int] | None = None  # by position; None for all
    only_written: bool = False  # Solvency II leaves out the policies that are not yet written
    before_reinsurance: bool = False  # even in a net view
    in_scenarios: bool = False  # later years' adverse policies are chosen in each, and not on the mean


@dataclass(frozen=True, eq=False)
class Losses:
    """Sums over the markets of each group, at today's prices. Blocks of policies add up."""

    by_segment: Floats  # [segment, one of `FIGURES` or `REVISION`, year, group]
    by_contract: Floats
    at_risk: Floats  # [group]: today's capital at risk, Article 251
    by_scenario: Floats | None = None  # as `PathwiseLosses.choose` gives it

    def __add__(self, other: "Losses") -> "Losses":
        return Losses(*(plus(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)))


class _Batch(NamedTuple):
    """Of some policies."""

    positions: slice
    losses: Floats  # [policy, figure, year, group]
    at_risk: Floats  # [policy, group]
    by_scenario: Floats | None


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


def _keep_adverse(losses: Floats, markets: int, only_where_adverse: Array = ONLY_WHERE_ADVERSE) -> None:
    """In [policy, shock, year, group], for the shocks that count only where they are."""
    totals = losses.sum(axis=3)
    groups = losses.shape[3]
    if groups == 1:
        losses[(totals < 0) & only_where_adverse[:, None]] = 0.0
        return
    # In place, since the array is large. The groups' deviations carry the error, so they count by the chance of a loss.
    shares = np.bincount(np.arange(markets) % groups) / markets
    losses -= totals[..., None] * shares
    errors = np.sqrt(np.einsum("psyg,psyg->psy", losses, losses) / (1 - shares @ shares))
    kept_of_deviations = np.where(only_where_adverse[:, None], chance_of_loss(totals, errors), 1.0)
    kept_totals = np.where(only_where_adverse[:, None], totals.clip(min=0), totals)
    losses *= kept_of_deviations[..., None]
    losses += kept_totals[..., None] * shares


def _cost_of_death_now(piece: Piece, insured: Insured, values: Floats) -> Floats:
    """If the insured persons died today, which a pensioner's partner is not. `values` are [policy, group]."""
    leg = piece.leg
    is_spared = np.array(leg.are_partners) & leg.cell.policies.shared.for_partner
    can_die_now = (insured.lives[:, :, 1] <= 0) & (insured.lives[:, :, 2] > 0)
    ends = (can_die_now & ~is_spared).any(axis=1)
    # The first step's benefit is paid at its end, when an account has earned a step's return.
    prices = piece.prices[1 if leg.cell.projector.by_scenario and leg.cell.projector.contract.follows_market() else 0]
    benefits = sum_by_group(piece.per_life[:, 0, DEATH_BENEFIT] * prices, values.shape[1])
    return ends[:, None] * (insured.counts[:, None] * benefits - values)


def _batches(model: Model, book: Book, policies: PerLife, shocks: LifeShocks, groups: int) -> Iterator[_Batch]:
    keys = policies.cohort_keys
    per_year = model.timeline.steps_per_year
    steps = book.codes[:, STEPS]
    survival = _survival(model, keys, int(steps.max()), shocks)
    years = -(-int(steps.max()) // per_year)
    moves = Moves(*(getattr(shocks, name) for name in Moves._fields))
    markets = LaterMarkets.of(policies) if policies.follows else None
    at_once = max(FLOATS_AT_ONCE // (len(FIGURES) * years * max(groups, policies.follows)), 1)
    for first in range(0, len(book), at_once):
        positions = range(first, min(first + at_once, len(book)))
        losses = np.zeros((len(positions), len(FIGURES), years, groups))
        at_risk = np.zeros((len(positions), groups))
        pathwise = PathwiseLosses(model, book[first : positions.stop], markets) if markets else None
        for piece in policies.pieces(positions):
            own, rows = piece.leg.cell.policies, piece.leg.cell.positions - first
            terms = []
            for multiple, lives in terms_of_status(piece.leg):
                lives[:, :, 0] = np.searchsorted(keys, lives[:, :, 0])
                terms.append(Insured(multiple * own.lives, own.steps, lives, survival, per_year))
            for insured in terms if piece.prices.any() else ():
                before = losses[rows, VALUE, 0]
                add_losses(piece.per_life, insured, piece.prices, moves, rows, losses)
                at_risk[rows] += _cost_of_death_now(piece, insured, losses[rows, VALUE, 0] - before)
            if pathwise and piece.followed:
                pathwise.add(piece, terms, moves, rows)
        _keep_adverse(at_risk[:, None, None], scenarios_needed(model), np.array([True]))
        _keep_adverse(losses[:, :, :1] if pathwise else losses, scenarios_needed(model))
        yield _Batch(slice(first, positions.stop), losses, at_risk, pathwise.choose(losses) if pathwise else None)


def _add_by_label(totals: Floats, labels: Array, amounts: Floats) -> None:
    present, sums = _summed_by(labels, amounts)
    totals[present, : amounts.shape[1], : amounts.shape[2]] += sums


def _summed_by(labels: Array, amounts: Floats) -> tuple[Array, Floats]:
    """The labels that are present, and the sum for each."""
    present, places = np.unique(labels, return_inverse=True)
    membership = csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    return present, (membership @ amounts.reshape(len(amounts), -1)).reshape(-1, *amounts.shape[1:])


def _left_after_mass_lapse(model: Model, book: Book) -> Book:
    """That of a stress. Policies that are still to enter are spared."""
    figures = book.figures.copy()
    for cell in by_contract(model, book).values():
        contract = cell.projector.contract
        if "mass_lapse" not in contract.left_to_rule():
            leaving = cell.policies.opening(list(contract.parameters()).index("mass_lapse"))
            figures[cell.positions, 0] *= np.where(cell.policies.duration < 0, 1.0, 1 - leaving)
    return Book(book.codes, figures)


class Summing:
    """Adds up the losses of policies by their labels, which are below `size`. A `curve` replaces the run's."""

    def __init__(
        self, size: int, model: Model, request: Request, scenarios: xr.Dataset, pools: PoolLevels, curve: Curve | None
    ) -> None:
        self.size, self.model, self.request = size, model, request
        self.scenarios, self.pools, self.curve = scenarios, pools, curve
        self._is_exact = np.array([is_exact(model, contract) for contract in range(len(model.projectors))])
        self._groups = 1 if self._is_exact.all() else groups_needed(model)

    def _nothing(self, groups: int) -> Losses:
        shape = len(FIGURES) + 1, self.model.timeline.years, groups
        return Losses(np.zeros((self.size, *shape)), np.zeros((len(self._is_exact), *shape)), np.zeros(groups))

    def _added(self, totals: Losses, labels: Array, model: Model, book: Book, follows: int = 0) -> Losses:
        """It reuses the arrays of `totals`."""
        if not len(book):
            return totals
        policies = PerLife(model, book, self.scenarios, self.pools, self.curve, needs_levels=False, follows=follows)
        contracts = len(self._is_exact)
        cells = labels * contracts + book.codes[:, CONTRACT]
        for batch in _batches(model, book, policies, self.request.shocks, len(totals.at_risk)):
            present, sums = _summed_by(cells[batch.positions], batch.losses)
            _add_by_label(totals.by_segment, present // contracts, sums)
            _add_by_label(totals.by_contract, present % contracts, sums)
            at_risk = totals.at_risk + batch.at_risk.sum(axis=0)
            totals = replace(totals, at_risk=at_risk, by_scenario=plus(totals.by_scenario, batch.by_scenario))
        return totals

    def _of_shocks(self, labels: Array, model: Model, book: Book, follows: int = 0) -> Losses:
        contracts = book.codes[:, CONTRACT]
        is_followed = np.array([bool(follows) and each.by_scenario for each in model.projectors])
        is_on_mean = ~(self._is_exact | is_followed)[contracts]
        found = self._added(self._nothing(self._groups), labels[is_on_mean], model, book[is_on_mean])
        for contract in np.flatnonzero(is_followed):
            found = self._added(found, labels[contracts == contract], model, book[contracts == contract], follows)

        is_certain = self._is_exact[contracts]
        once = self._added(self._nothing(1), labels[is_certain], model, book[is_certain])
        for group, markets in enumerate(np.bincount(np.arange(scenarios_needed(model)) % self._groups)):
            found.by_segment[..., group] += markets * once.by_segment[..., 0]
            found.by_contract[..., group] += markets * once.by_contract[..., 0]
            found.at_risk[group] += markets * once.at_risk[0]
        return found

    def _add_revision(self, found: Losses, labels: Array, model: Model, book: Book) -> None:
        """It raises the payments of the annuities that are marked for it, and not their expenses."""
        candidates = np.flatnonzero(np.isin(book.codes[:, CONTRACT], model.contracts_with_revision))
        is_marked = np.zeros(len(book), bool)
        for cell in by_contract(model, book[candidates]).values():
            place = list(cell.projector.contract.parameters()).index("revision_risk")
            is_marked[candidates[cell.positions]] = cell.policies.opening(place) > 0
        if not is_marked.any():
            return
        no_expenses = dict.fromkeys(EXPENSES, Change(factor=0.0))
        products = model.products.stressed(no_expenses, np.zeros(len(model.products.funds)), 0.0)
        payments = self._of_shocks(labels[is_marked], replace(model, products=products), book[is_marked])
        found.by_segment[:, REVISION] = self.request.shocks.revision * payments.by_segment[:, VALUE]
        found.by_contract[:, REVISION] = self.request.shocks.revision * payments.by_contract[:, VALUE]

    def __call__(self, labels: Array, book: Book) -> Losses:
        model, request = self.model, self.request
        if model.products.mass_lapse:
            book = _left_after_mass_lapse(model, book)
        products = replace(model.products, mass_lapse=request.shocks.lapse_mass)
        model = replace(model, products=products, is_net=model.is_net and not request.before_reinsurance)
        found = self._of_shocks(labels, model, book, scenarios_followed(model) if request.in_scenarios else 0)
        self._add_revision(found, labels, model, book)
        return found


def sum_losses(
    model: Model, book: Book, request: Request, scenarios: xr.Dataset, pools: PoolLevels, curve: Curve | None
) -> Losses:
    if request.only_written:
        book = book[~model.products.is_new_business(book.figures)]
    if request.contracts is not None:
        book = book[np.isin(book.codes[:, CONTRACT], list(request.contracts))]
    summing = Summing(max(len(model.segments), 1), model, request, scenarios, pools, curve)
    return summing(model.segments_of(book), book)


def lay_out_losses(stages: Stages, request: Request, curve: Curve | None) -> Ref:
    given = stages.scenarios(PRICING), stages.once(lay_out_pool_levels), stages.data(curve) if curve else None
    return stages.over_book(sum_losses, request, *given, keep=True)
