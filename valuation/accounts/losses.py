"""The life shocks' losses, summed by segment and by contract."""

from dataclasses import dataclass, fields, replace

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from valuation.accounts.later_years import scenarios_followed
from valuation.accounts.policy_losses import OF_A_MODULE, REVISION, VALUE, PolicyLosses
from valuation.accounts.rules import LifeShocks
from valuation.contracts.shared_terms import EXPENSES
from valuation.engine.cells import by_contract
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import (
    PerLife,
    PoolLevels,
    groups_needed,
    is_exact,
    lay_out_pool_levels,
    scenarios_needed,
)
from valuation.engine.stages import Ref, Stages
from valuation.engine.sums import plus
from valuation.kernels.states.projector import StateProjector
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.products import Change, Products


@dataclass(frozen=True)
class Request:
    """Which losses are wanted."""

    shocks: LifeShocks
    contracts: frozenset[int] | None = None  # by position; None for all
    only_written: bool = False  # Solvency II leaves out the policies that are not yet written
    before_reinsurance: bool = False  # even in a net view
    in_scenarios: bool = False  # later years' adverse policies are chosen in each, and not on the mean
    health_apart: bool = False  # as Solvency II has it


@dataclass(frozen=True, eq=False)
class Losses:
    """Sums over the markets of each group, at today's prices. Blocks of policies add up.

    With health apart, its figures follow the life module's. The first `VALUE` is still that of all policies.
    """

    by_segment: Floats  # [segment, figure, year, group]
    by_contract: Floats
    at_risk: Floats  # [group]: today's capital at risk, Article 251
    by_scenario: Floats | None = None  # as `PathwiseLosses.choose` gives it

    def __add__(self, other: "Losses") -> "Losses":
        return Losses(*(plus(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)))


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
        if isinstance(cell.projector, StateProjector):
            figures[cell.positions, 0] *= cell.projector.left_after_mass_lapse(cell.policies)
        elif "mass_lapse" not in contract.left_to_rule():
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
        self._health = list(model.health_contracts) if request.health_apart else []

    def _nothing(self, groups: int) -> Losses:
        shape = OF_A_MODULE * (2 if self._health else 1), self.model.timeline.years, groups
        return Losses(np.zeros((self.size, *shape)), np.zeros((len(self._is_exact), *shape)), np.zeros(groups))

    def _policy_losses(self, model: Model, book: Book, groups: int, follows: int = 0) -> PolicyLosses:
        policies = PerLife(model, book, self.scenarios, self.pools, self.curve, needs_levels=False, follows=follows)
        return PolicyLosses(book, policies, self.request.shocks, groups)

    def _of_paid_up(self, model: Model, book: Book, groups: int) -> Floats | None:
        """As `PolicyLosses.batches` takes them. Article 142(4) makes going paid-up an option, as surrender is."""
        chosen = np.flatnonzero(np.isin(book.codes[:, CONTRACT], list(model.contracts_with_paid_up)))
        if not len(chosen):
            return None
        shocks, products = self.request.shocks, model.products
        general = tuple(replace(projector, uniform=None) for projector in model.projectors)

        def values(changed: Products) -> Floats:
            changed_model = replace(model, products=changed, projectors=general)
            return self._policy_losses(changed_model, book[chosen], groups).values_today()

        changes = Change(1 + shocks.lapse_up), Change(1 - shocks.lapse_down, largest_fall=shocks.lapse_down_limit)
        shocked = [products.with_changes_by_name({"paid_up": change}) for change in changes]
        found = np.zeros((len(book), 3, groups))
        found[chosen] = np.stack([values(x) for x in (*shocked, replace(products, is_paid_up_today=True))], axis=1)
        found[chosen] -= values(products)[:, None]
        for cell in by_contract(model, book[chosen]).values():
            leaving = cell.policies.opening(list(cell.projector.contract.parameters()).index("mass_lapse"))
            found[chosen[cell.positions], -1] *= (leaving * (cell.policies.duration >= 0))[:, None]
        return found

    def _in_modules(self, sums: Floats, contracts: Array) -> Floats:
        """From [part, figure, year, group], where each part is of one of these contracts."""
        if not self._health:
            return sums
        is_health = np.isin(contracts, self._health)[:, None, None, None]
        found = np.zeros((len(sums), 2, OF_A_MODULE, *sums.shape[2:]))
        found[:, 0, : sums.shape[1]], found[:, 1, : sums.shape[1]] = sums * ~is_health, sums * is_health
        found[:, 0, VALUE] = sums[:, VALUE]
        return found.reshape(len(sums), -1, *sums.shape[2:])

    def _added(self, totals: Losses, labels: Array, model: Model, book: Book, follows: int = 0) -> Losses:
        """It reuses the arrays of `totals`."""
        if not len(book):
            return totals
        contracts, groups = len(self._is_exact), len(totals.at_risk)
        cells = labels * contracts + book.codes[:, CONTRACT]
        for batch in self._policy_losses(model, book, groups, follows).batches(self._of_paid_up(model, book, groups)):
            present, sums = _summed_by(cells[batch.positions], batch.losses)
            sums = self._in_modules(sums, present % contracts)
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
        shocks = self.request.shocks
        for sums, paid in ((found.by_segment, payments.by_segment), (found.by_contract, payments.by_contract)):
            of_health = paid[:, OF_A_MODULE + VALUE] if self._health else 0.0
            sums[:, REVISION] = shocks.revision * (paid[:, VALUE] - of_health)
            if self._health:
                sums[:, OF_A_MODULE + REVISION] = shocks.health_revision * of_health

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
