"""Everything that a worker needs to know about a run, apart from its policies and scenarios."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.faults import quoted, suggestion
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.known_prices import KnownPrices
from scenarios.market.lognormal import Economy, Lognormal
from scenarios.market.source import Backdrop, ScenarioSource
from scenarios.mortality.bases import Basis
from scenarios.mortality.shocks import mortality_shocks
from scenarios.sampling.bundles import Bundles
from scenarios.sampling.dependence import Dependence
from scenarios.sampling.random_numbers import Draws
from valuation.assets.holdings import Holdings
from valuation.assets.pooled import FundHoldings
from valuation.chances import in_states
from valuation.chances.survival import Life, Mortalities
from valuation.contracts import Contract
from valuation.contracts.contract import HEALTH
from valuation.contracts.paid_up import MayBePaidUp
from valuation.contracts.participating import Participating
from valuation.contracts.states import InStates
from valuation.kernels.arrays import Paths
from valuation.kernels.fund_parts import FundSplitter
from valuation.kernels.kinds import BY_STATE, COSTED_KINDS, ITEMISED_KINDS, OF_A_STATE, OUTPUTS, PLAIN_KINDS, RULE_KINDS
from valuation.kernels.padding import market_paths, pad
from valuation.kernels.parts import NamedTerms, Splitter
from valuation.kernels.projector import Projector
from valuation.kernels.states.projector import StateProjector, StateSplitter
from valuation.kernels.terms import Policies
from valuation.levels.fund.path import Fund
from valuation.levels.pensions import PensionScheme
from valuation.levels.scheme import Scheme
from valuation.levels.settings import Pool
from valuation.levels.with_profits import WithProfitScheme
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.kernel_view import KernelView
from valuation.portfolio.products import Products
from valuation.portfolio.reserve_bases import ReserveBasis
from valuation.portfolio.segments import SEGMENT, Segments


class Nesting(NamedTuple):
    """How inner market scenarios are shared out when mortality is drawn first.

    There are `rows` × `slots` of them, and a policy meets one of each row: that of its slot. So a row is
    an independent estimate for the whole book, and the slots average out much of its noise.
    """

    rows: int = 1
    slots: int = 1
    spread: int = 1  # slots that one cohort's policies are dealt to


class Shift(NamedTuple):
    """What prices on the untraded risks do to them."""

    trend: float = 0.0  # the drift of mortality's own driver
    mortality: float = 1.0  # factors on the two forces
    lapse: float = 1.0


@dataclass(frozen=True, eq=False)
class Reserves:
    """A run's bases, and what reads its book year by year. `accounts` finds them, and so gives the function."""

    bases: Mapping[str, ReserveBasis] = field(default_factory=dict)
    for_rule: Callable[["Model", Book], Floats] | None = None  # gives `Shared.reserves`
    scenarios: int = 0  # in which each account's later reserves are valued
    readers: tuple[Any, ...] = ()  # all are served by one pass
    run_off: Any = None  # the one of them whose figures the result keeps, if it keeps any


def _kinds_held(products: Products) -> int:
    if products.state_names:
        return BY_STATE.start + OF_A_STATE * len(products.state_names)
    if products.output_names:
        return RULE_KINDS
    if any(map(products.has_costs, products.names)):
        return COSTED_KINDS
    return ITEMISED_KINDS if products.are_itemised else PLAIN_KINDS


def _general_projector(products: Products, label: str) -> Projector:
    contract = products.contracts[label]
    has_links = products.has_links(label)
    common: dict[str, Any] = {
        "kinds": _kinds_held(products),
        "output_kinds": tuple(OUTPUTS.start + products.output_names.index(name) for name in contract.output_names),
    }
    if isinstance(contract, InStates):
        splitter = StateSplitter(contract, products.calendar) if has_links else None
        return StateProjector(type(contract), splitter=splitter, label=label, terms=contract, **common)
    if isinstance(contract, Participating):
        plain = Projector(type(contract), has_costs=products.has_costs(label), **common)
        return replace(plain, splitter=FundSplitter(contract, products.calendar, plain))
    return Projector(
        type(contract),
        has_costs=products.has_costs(label),
        reads_rates=products.reads_rates(label),
        reads_prices=products.reads_prices(label),
        splitter=Splitter(contract, products.calendar) if has_links else None,
        **common,
    )


def general_projectors(products: Products) -> tuple[Projector, ...]:
    """By contract."""
    return tuple(_general_projector(products, label) for label in products.names)


@dataclass(frozen=True, eq=False)
class Model:
    seed: int
    timeline: Timeline
    financial: int  # scenarios that each policy meets
    actuarial: int  # 1 if neither mortality nor deaths are random
    source: ScenarioSource
    curve: Curve | None
    dependence: Dependence
    bases: tuple[Basis, ...]
    products: Products
    projectors: tuple[Projector, ...]  # by contract
    used: tuple[frozenset[str], ...]  # by contract: the parameters that are not at our defaults throughout
    market_is_random: bool  # as far as this book can tell
    samples_deaths: bool
    nesting: Nesting
    is_quasi: bool  # markets that are drawn first follow Sobol points
    has_controls: bool  # and are weighted by control variates
    uses_known_values: bool = False  # to correct means
    bundles: Bundles | None = None  # if policies do not all meet the same
    break_even: Curve | None = None  # its discount factors are 1 over the forward levels of prices
    pools: Mapping[str, Pool] = field(default_factory=dict)  # those with a member in force
    segments: Segments = field(default_factory=Segments)
    today: datetime.date | None = None
    assets: Holdings | None = None
    fund_holdings: Mapping[str, FundHoldings] = field(default_factory=dict)  # by pool, for the with-profit funds
    files_read: Mapping[str, Any] = field(default_factory=dict)  # by methods, under the repr of each file's settings
    reserves: Reserves = Reserves()
    keeps_policy_noise: bool = False  # for a bridge, which needs the errors of any sets of policies
    has_gpu: bool = False
    is_empty: bool = False  # no policy is in force
    shift: Shift | None = None
    is_net: bool = False  # of reinsurance
    takes_new_business: bool = False
    with_written: frozenset[str] = frozenset()  # the contracts that have policies which are written already
    with_new_business: frozenset[str] = frozenset()  # the contracts that have some
    with_legs: frozenset[str] = frozenset()  # and those that have some partner or guarantee
    with_life_annuities: frozenset[str] = frozenset()  # or some income that is bought for life
    stressed: frozenset[str] = frozenset()  # what a stress has changed, by its keys

    @property
    def backdrop(self) -> Backdrop:
        return Backdrop(self.curve, self.dependence, self.timeline, self.break_even)

    @property
    def is_lognormal(self) -> bool:
        """Only then is there an `economy`, with a real world, prices of options, and markets given mortality."""
        return isinstance(self.source, Lognormal)

    @property
    def economy(self) -> Economy:
        assert isinstance(self.source, Lognormal)
        return self.source.economy(self.backdrop)

    @cached_property
    def known_prices(self) -> KnownPrices | None:
        return KnownPrices.of(self.economy) if self.uses_known_values else None

    @property
    def draws(self) -> Draws:
        return Draws(self.seed, is_quasi=self.is_quasi)

    @property
    def mixes(self) -> Floats:
        """[mix, fund]"""
        return np.reshape(self.products.mixes, (len(self.products.mixes), len(self.products.funds)))

    @property
    def kinds(self) -> int:
        """Of payment, that its cash flows hold."""
        return self.projectors[0].kinds

    def uses(self, name: str) -> bool:
        """Whether the engine applies this shared parameter to some contract."""
        contracts = zip(self.products.contracts.values(), self.used, strict=True)
        return any(name in used - contract.left_to_rule() for contract, used in contracts)

    @property
    def is_reinsured(self) -> bool:
        return self.uses("reinsurance.share")

    def contracts_where(self, holds: Callable[[Contract, frozenset[str]], object]) -> frozenset[int]:
        """By position, those with written policies for which this holds of the contract and its `used` parameters."""
        contracts = enumerate(zip(self.products.contracts.items(), self.used, strict=True))
        return frozenset(k for k, ((name, each), used) in contracts if name in self.with_written and holds(each, used))

    @property
    def reinsured_contracts(self) -> frozenset[int]:
        return self.contracts_where(lambda contract, used: "reinsurance.share" in used - contract.left_to_rule())

    @property
    def discretionary_contracts(self) -> frozenset[int]:
        return self.contracts_where(Contract.pays_discretionary_benefits)

    @property
    def health_contracts(self) -> frozenset[int]:
        return self.contracts_where(lambda contract, _: contract.solvency_line == HEALTH)

    @property
    def contracts_with_paid_up(self) -> frozenset[int]:
        return frozenset(k for k, each in enumerate(self.products.contracts.values()) if isinstance(each, MayBePaidUp))

    @property
    def has_disability(self) -> bool:
        return any(each.disabled for each in self.products.with_states.values())

    @property
    def contracts_with_revision(self) -> list[int]:
        return [contract for contract, used in enumerate(self.used) if "revision_risk" in used]

    @property
    def bonds_in_funds(self) -> dict[str, tuple[Floats, Floats]]:
        """For each fund that holds any: their shares of it, and their terms."""
        rolled = {name: (np.ones(1), np.array([term])) for name, term in self.source.bond_terms.items()}
        return (self.assets.bonds_in_funds if self.assets else {}) | rolled

    def segments_of(self, book: Book) -> Array:
        """Each policy's position among the segments. With none, all are in one."""
        if not self.segments:
            return np.zeros(len(book), np.int64)
        return self.segments.places[book.figures[:, self.products.figures.index(SEGMENT)].astype(np.int64)]

    def policies(self, book: Book) -> Policies:
        """Some that share a contract, as the kernels read them."""
        lapse_force = self.shift.lapse if self.shift else 1.0
        view = KernelView(
            self.products, book, self.timeline.steps_per_year, lapse_force=lapse_force, is_net=self.is_net
        )
        found = view.policies()
        projector = self.projectors[book.codes[0, CONTRACT]]
        buys_for_life = projector.reads_rates and view.contract.buys_life_annuity(NamedTerms(view.contract, found))
        if np.any(buys_for_life) or view.contract.reads_mortality():
            found = self._with_central(found, book)
        if view.contract.rests_on and self.reserves.for_rule:
            shared = found.shared._replace(reserves=self.reserves.for_rule(self, book))
            found = found._replace(shared=shared, reserves_at=np.cumsum(found.steps + 1) - found.steps - 1)
        return self._with_basis(found, book) if isinstance(projector, StateProjector) else found

    @cached_property
    def _sample_of_shocks(self) -> Floats | None:
        """The same in every run, since it only decides a refusal."""
        paths = range(in_states.PATHS)
        return mortality_shocks(Draws(0), self.timeline, paths, "states") if self.has_random_trend else None

    def _with_basis(self, policies: Policies, book: Book) -> Policies:
        """For a contract with states."""
        keys, cohorts = np.unique(book.cohort_keys(), return_inverse=True)
        scale = self.shift.mortality if self.shift else 1.0
        steps = max(int(policies.steps.max()), 1)
        layout = policies.shared.states._replace(
            basis=in_states.basis_by_step(self.bases, keys, steps, scale, self._sample_of_shocks),
            death_force=scale * in_states.stress_on_force(self.bases[0].law),
        )
        return policies._replace(shared=policies.shared._replace(states=layout), cohort=cohorts)

    def opening_states(self, book: Book) -> Array:
        """Each policy's position among `Products.state_names`. One with no states comes after them all."""
        products = self.products
        found = np.full(len(book), len(products.state_names))
        cells = book.figures[:, products.figures.index("state")] if "state" in products.figures else np.nan
        for label, contract in products.with_states.items():
            is_its = book.codes[:, CONTRACT] == products.names.index(label)
            own = np.where(np.isnan(cells), contract.figures("state")[0], cells + 0 * found)[is_its]
            found[is_its] = np.array([products.state_names.index(x) for x in contract.all_states])[own.astype(int)]
        return found

    @property
    def payments_follow_mortality(self) -> bool:
        """Whether a change in the basis moves what some policy pays for each life."""
        reads_it = any(each.reads_mortality() for each in self.products.contracts.values())
        return bool(self.with_life_annuities or self.products.with_states or reads_it)

    def _with_central(self, policies: Policies, book: Book) -> Policies:
        """With each cohort's survival for life, with no shocks."""
        keys, cohorts = np.unique(book.cohort_keys(), return_inverse=True)
        central = Mortalities(self.bases, None, None)
        steps = LAST_AGE * self.timeline.steps_per_year
        survival = np.array([central.of_life(Life(key), steps).alive[:, 0] for key in keys.tolist()])
        return policies._replace(shared=policies.shared._replace(central=survival), cohort=cohorts)

    @property
    def reads_rates(self) -> bool:
        return any(projector.reads_rates for projector in self.projectors)

    @property
    def is_correlated(self) -> bool:
        return self.dependence.couples_mortality

    @property
    def survival_follows_market(self) -> bool:
        return self.is_correlated or self.source.decrements is not None

    @property
    def markets(self) -> int:
        """All the financial scenarios that are drawn."""
        return self.financial * (self.bundles.number if self.bundles else 1)

    @property
    def has_random_trend(self) -> bool:
        return any(basis.is_random for basis in self.bases)

    def mortalities(self, shocks: Floats | None, market_shocks: Floats | None = None) -> Mortalities:
        """From mortality's own standard shocks, and any `market_shock`."""
        if shocks is not None:
            shocks = self.dependence.unexplained * shocks
            if self.shift:
                shocks[0] += self.dependence.unexplained * self.shift.trend * self.timeline.length**0.5
        return Mortalities(self.bases, shocks, market_shocks, self.shift.mortality if self.shift else 1.0)

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        """By pool, but for the with-profit funds."""
        rates = self.source.rate_model
        return {
            name: PensionScheme(self.timeline, pool.ladder, rates, self.curve)
            if pool.ladder and rates
            else WithProfitScheme(self.timeline)
            for name, pool in self.pools.items()
            if not pool.sharing
        }

    @cached_property
    def with_profit_funds(self) -> dict[str, Fund]:
        names = self.products.funds
        common = names, self.products.fund_factor(np.eye(len(names))), not self.products.only_guaranteed
        return {
            name: Fund(self.timeline, pool.sharing, pool.investment, self.fund_holdings[name], *common)
            for name, pool in self.pools.items()
            if pool.sharing
        }

    @property
    def shares_columns(self) -> bool:
        """Whether markets share their actuarial scenarios. If not, a row holds all of its own noise."""
        decrements = self.source.decrements
        return self.actuarial > 1 and not (decrements and decrements.follows_market)

    def need_funds(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.products.funds:
                raise ValueError(f"{quoted(name)} is not a fund. {suggestion(name, self.products.funds)}")

    def kernel_paths(self, market: xr.Dataset) -> Paths:
        """A block of market scenarios, as the kernels read it."""
        deflator, levels = market["deflator"].values, market["fund_level"].values
        index = market["price_index"].values if "price_index" in market else None
        paths = market_paths(deflator, levels, self.mixes, self.timeline.steps_per_year, index)
        if not self.reads_rates:
            return paths
        curves = self.source.later_curves(market, self.backdrop)
        return paths._replace(curves=curves._replace(factors=pad(curves.factors)))
