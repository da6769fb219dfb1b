"""The run's contracts, funds and tables, and the columns of figures that policies bring with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarios.assumptions.table import AssumptionTable
from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract
from valuation.contracts.contract import PRICE_SERIES, RATE_SERIES
from valuation.contracts.links import Calendar
from valuation.contracts.shared_terms import COSTS
from valuation.contracts.states import InStates

NO_FUND = -3
# These figures are not rounded to a step. A result of release 0.1.0 has the first only where entry matters.
YEARS_IN_FORCE = "years in force"
POLICY_MONTHS = "months from issue to maturity"
MONTHS_TO_PAYMENTS = "months to the date that payments count from"  # only in a run with annuities


def combination_figure(parameter: str) -> str:
    """The name of the figure that holds a policy's index into this parameter's table."""
    return f"combination for {parameter}"


def factor_figure(parameter: str) -> str:
    """The same for its cell in the table's column `times`."""
    return f"factor on {parameter}"


class Change(NamedTuple):
    """What a stress does to a parameter, in the run file's own units."""

    factor: float = 1.0
    shift: float = 0.0
    largest_fall: float = np.inf

    def then(self, later: "Change") -> "Change":
        return Change(self.factor * later.factor, self.shift * later.factor + later.shift, later.largest_fall)

    def of(self, figures: Floats) -> Floats:
        return np.maximum(figures * self.factor + self.shift, figures - self.largest_fall)


@dataclass(frozen=True)
class Products:
    contracts: Mapping[str, Contract]
    funds: tuple[str, ...]
    figures: tuple[str, ...] = ("count",)
    tables: Mapping[str, Mapping[str, AssumptionTable]] = field(default_factory=dict)  # by contract and parameter
    calendar: Calendar = field(default_factory=Calendar)
    changes: Mapping[str, Change] = field(default_factory=dict)  # these four are a stress's
    changes_by_name: Mapping[str, Change] = field(default_factory=dict)  # of that very parameter, and no other
    fund_moves: tuple[float, ...] = ()  # relative, by fund
    mass_lapse: float = 0.0  # for policies with no share of their own
    only_guaranteed: bool = False  # future discretionary benefits are left out
    is_paid_up_today: bool = False  # every policy that can be
    has_years_service: bool = False  # in place of their pensions, active members have what this year's service earns

    @cached_property
    def names(self) -> list[str]:
        return list(self.contracts)

    @cached_property
    def parameter_names(self) -> list[str]:
        """Those of any contract. A name may mean one thing to one contract, and another to the next."""
        return list(dict.fromkeys(name for contract in self.contracts.values() for name in contract.parameters()))

    @cached_property
    def with_states(self) -> dict[str, InStates]:
        return {label: each for label, each in self.contracts.items() if isinstance(each, InStates)}

    @cached_property
    def state_names(self) -> list[str]:
        """Those of any contract. States of one name are reported together."""
        return list(dict.fromkeys(name for each in self.with_states.values() for name in each.all_states))

    @cached_property
    def output_names(self) -> list[str]:
        """The same for the rules' own outputs."""
        return list(dict.fromkeys(name for each in self.contracts.values() for name in each.output_names))

    @property
    def are_itemised(self) -> bool:
        """Whether any contract reports its charges."""
        return any(contract.is_itemised for contract in self.contracts.values())

    @cached_property
    def _set_somewhere(self) -> dict[str, set[str]]:
        """By contract, the parameters that it or a policy may set, for the engine to apply."""
        return {
            label: {*self.figures, *contract.unusual()} - contract.left_to_rule()
            for label, contract in self.contracts.items()
        }

    @cached_property
    def costs(self) -> dict[str, set[str]]:
        """The keys of those that are among `COSTS`."""
        return {
            label: {name.partition(".")[0] for name in names}.intersection(COSTS)
            for label, names in self._set_somewhere.items()
        }

    def has_legs(self, label: str) -> bool:
        """These three say whether some of a contract's policies may."""
        if label in self.with_states:
            return bool(self.with_states[label].states_after_death)
        return not self._set_somewhere[label].isdisjoint(self.contracts[label].leg_parameters)

    def has_links(self, label: str) -> bool:
        contract = self.contracts[label]
        names = self._set_somewhere[label]
        if contract.has_own_fund or not contract.link_parameters:
            return bool(contract.in_pool)
        has_own = not names.isdisjoint(contract.link_parameters)
        return bool(contract.in_pool) or has_own or ("expense_link" in names and contract.keeps_shipped_rule())

    def reads_prices(self, label: str) -> bool:
        """In its kernel."""
        has_linked_expenses = "expense_link" in self.costs[label] and not self.has_links(label)
        return has_linked_expenses or not set(PRICE_SERIES).isdisjoint(self.contracts[label].reads_series)

    def reads_rates(self, label: str) -> bool:
        contract = self.contracts[label]
        is_declared = not set(RATE_SERIES).isdisjoint(contract.reads_series)
        return is_declared or not self._set_somewhere[label].isdisjoint(contract.rate_parameters)

    def has_costs(self, label: str) -> bool:
        is_left_to_links = {"expense_link"} if self.has_links(label) else set()
        return bool(self.costs[label] - is_left_to_links) or not self.contracts[label].keeps_shipped_rule()

    def is_new_business(self, figures: Floats) -> Array:
        """From `Book.figures`."""
        if YEARS_IN_FORCE not in self.figures:
            return np.zeros(len(figures), bool)
        return figures[:, self.figures.index(YEARS_IN_FORCE)] < 0

    @cached_property
    def _weights(self) -> list[tuple[float, ...] | None]:
        given = (getattr(contract, "fund", None) for contract in self.contracts.values())
        return [weights and tuple(weights.get(fund, 0.0) for fund in self.funds) for weights in given]

    @cached_property
    def mixes(self) -> list[tuple[float, ...]]:
        """Weights that many policies share: each fund alone, then the contracts' own."""
        alone = [tuple(row) for row in np.eye(len(self.funds))]
        return list(dict.fromkeys([*alone, *filter(None, self._weights)]))

    @cached_property
    def contract_mixes(self) -> Array:
        return np.array([self.mixes.index(weights) if weights else NO_FUND for weights in self._weights])

    def funds_in(self, mixes: Array) -> set[int]:
        """The positions of those that policies with these mixes may hold."""
        if np.any(mixes < 0):
            return set(range(len(self.funds)))
        return {int(fund) for mix in np.unique(mixes) for fund in np.flatnonzero(self.mixes[mix])}

    def stressed(self, changes: Mapping[str, Change], fund_moves: Floats, mass_lapse: float) -> "Products":
        """On top of any earlier stress."""
        earlier_moves = np.array(self.fund_moves or np.zeros(len(self.funds)))
        moves = earlier_moves + fund_moves + earlier_moves * fund_moves
        both = {name: self.changes.get(name, Change()).then(change) for name, change in changes.items()}
        return replace(
            self,
            changes={**self.changes, **{name: change for name, change in both.items() if change != Change()}},
            fund_moves=tuple(moves.tolist()) if moves.any() else (),
            mass_lapse=self.mass_lapse + mass_lapse * (1 - self.mass_lapse),
        )

    def with_changes_by_name(self, changes: Mapping[str, Change]) -> "Products":
        both = {name: self.changes_by_name.get(name, Change()).then(change) for name, change in changes.items()}
        return replace(self, changes_by_name={**self.changes_by_name, **both})

    def fund_factor(self, weights: Floats) -> Floats:
        """What a stress makes of 1 invested in the funds with these weights, which are the last axis."""
        return 1 + weights @ (self.fund_moves or np.zeros(len(self.funds)))
