"""The one table that says how each contract is valued, or why it cannot be, from the axes that its factors have."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book


class Route(Enum):
    # Certain payments are projected once. Only the level and the deflator know the market.
    CERTAIN = auto()
    IN_POOL = auto()  # the same in two halves, since the levels follow from all members' payments
    # Payments by scenario. A cohort's sum of them meets its survival in a matrix product.
    BY_SCENARIO = auto()
    ON_GPU = auto()  # the same on another processor
    # No factorisation: the chance is a draw of its own in each pair of scenarios.
    SAMPLED_DEATHS = auto()
    MARKET_DECREMENTS = auto()


class Factors(NamedTuple):
    """What a contract's factors depend on."""

    payment_follows_market: bool
    payment_reads_rates: bool
    payment_may_fail: bool
    payment_is_bought_for_life: bool
    payment_follows_basis: bool  # by its states, or as its rule reads that
    payment_reads_reserve: bool
    payment_has_outputs: bool
    rule_reads_market: bool  # by a fund of its own, or by a series
    chance_is_correlated: bool  # with the market
    chance_has_market_decrements: bool
    chance_is_sampled: bool
    chance_has_legs: bool
    level_is_linked: bool
    level_is_pooled: bool
    has_bundles: bool
    has_gpu: bool

    @classmethod
    def of(cls, model: Model, contract: int) -> "Factors":
        name = model.products.names[contract]
        terms = model.products.contracts[name]
        projector = model.projectors[contract]
        return cls(
            payment_follows_market=projector.by_scenario,
            payment_reads_rates=projector.reads_rates,
            payment_may_fail=model.has_gpu and projector.may_raise,
            payment_is_bought_for_life=name in model.with_life_annuities,
            payment_follows_basis=name in model.products.with_states or terms.reads_mortality(),
            payment_reads_reserve=terms.reads_reserve,
            payment_has_outputs=bool(terms.output_names),
            rule_reads_market=terms.has_own_fund or bool(terms.reads_series),
            chance_is_correlated=model.is_correlated,
            chance_has_market_decrements=model.source.decrements is not None,
            chance_is_sampled=model.samples_deaths,
            chance_has_legs=name in model.with_legs,
            level_is_linked=projector.splitter is not None
            or not model.used[contract].isdisjoint(terms.link_parameters),
            level_is_pooled=terms.in_pool is not None,
            has_bundles=model.bundles is not None,
            has_gpu=model.has_gpu,
        )

    @property
    def are_apart(self) -> bool:
        """Whether neither the payment nor the chance knows the market."""
        return not (self.payment_follows_market or self.chance_is_correlated)

    @property
    def why_not_on_gpu(self) -> str | None:
        reasons = {
            "it needs no projection in each scenario": not self.payment_follows_market,
            "deaths are sampled": self.chance_is_sampled,
            "survival follows the market": self.chance_is_correlated or self.chance_has_market_decrements,
            "policies have scenarios of their own": self.has_bundles,
            "it reads rates": self.payment_reads_rates,
            "it reads its own mortality": self.payment_follows_basis,
            "it reads its reserve": self.payment_reads_reserve,
            "its rule has outputs of its own": self.payment_has_outputs,
            "its rule may raise an error, which a GPU would drop": self.payment_may_fail,
            "it has a second life or a guarantee period": self.chance_has_legs,
        }
        return next((reason for reason, applies in reasons.items() if applies), None)


# The first row that applies decides.
ROUTES: list[tuple[Callable[[Factors], bool], Route]] = [
    (lambda its: its.chance_has_market_decrements, Route.MARKET_DECREMENTS),
    (lambda its: its.level_is_pooled, Route.IN_POOL),
    (lambda its: its.are_apart and (its.chance_has_legs or its.level_is_linked), Route.CERTAIN),
    (lambda its: its.chance_is_sampled, Route.SAMPLED_DEATHS),  # which for one life costs only its deaths
    (lambda its: its.are_apart, Route.CERTAIN),
    (lambda its: its.has_gpu and not its.why_not_on_gpu, Route.ON_GPU),
    (lambda its: True, Route.BY_SCENARIO),
]


# The factors that no contraction can take together, each with the reason and the remedy.
REFUSALS: list[tuple[Callable[[Factors], bool], str]] = [
    (
        lambda its: its.level_is_pooled and its.chance_is_correlated,
        "a pool sums its members' flows once for all markets, so mortality must be independent of the market. "
        "Remove that correlation.",
    ),
    (
        lambda its: its.level_is_pooled and its.chance_has_market_decrements,
        "a pool sums its members' flows once for all markets, so it cannot take the deaths and surrenders of the "
        "affine market. Use another market.",
    ),
    (
        lambda its: its.level_is_pooled and its.payment_reads_rates,
        "a pool sums its members' flows once for all markets, so their lapses cannot react to rates. "
        "Remove rate_lapse.",
    ),
    (
        lambda its: its.level_is_pooled and its.has_bundles,
        "a pool's members share its assets, so they must meet the same markets. Remove grid.scenarios_per_policy.",
    ),
    (
        lambda its: its.level_is_linked and its.rule_reads_market,
        "a link or a pool raises payments that are otherwise certain, but its rule reads the market. "
        "Apply the increases in its step, or remove its fund and reads_series.",
    ),
    (
        lambda its: its.payment_follows_basis and its.chance_has_market_decrements,
        "its states or its rule go by the policy's basis, which the deaths of the affine market are not. "
        "Use another market.",
    ),
    (
        lambda its: its.chance_has_legs and its.chance_has_market_decrements,
        "the deaths of the affine market are for one life. Use another market for partners and guarantees.",
    ),
    (
        lambda its: its.payment_is_bought_for_life and its.chance_has_market_decrements,
        "an annuity for life cannot allow for the deaths of the affine market. Use another market.",
    ),
]


def refusals_of(model: Model, contract: int) -> list[str]:
    factors = Factors.of(model, contract)
    return [reason for applies, reason in REFUSALS if applies(factors)]


def route_of(model: Model, contract: int) -> Route:
    factors = Factors.of(model, contract)
    return next(route for applies, route in ROUTES if applies(factors))


def contracts_on(model: Model, *routes: Route) -> list[int]:
    """By their positions in the run file."""
    return [contract for contract in range(len(model.projectors)) if route_of(model, contract) in routes]


def is_on(model: Model, book: Book, *routes: Route) -> Array:
    """By policy."""
    by_contract = np.array([route_of(model, contract) in routes for contract in range(len(model.projectors))])
    return by_contract[book.codes[:, CONTRACT]]


def bundled_contracts(model: Model) -> list[int]:
    """Those whose cost grows with the scenarios. With bundles, each of their policies meets only its own."""
    factors = (Factors.of(model, contract) for contract in range(len(model.projectors)))
    return [contract for contract, its in enumerate(factors) if not its.are_apart or its.chance_has_market_decrements]
