"""Splits the payments of policies that ignore the market into parts, each of which has one link."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract
from valuation.contracts.dates import ELAPSED, OPENS_WITH_ANNIVERSARY
from valuation.contracts.links import UNLINKED, Bonus, Calendar, Link, PriceIndex, WithPrices
from valuation.contracts.shared_terms import EXPENSES
from valuation.kernels.arrays import Paths
from valuation.kernels.terms import OWN_FIGURE, Policies


def ranks_of_rows(columns: Sequence[Array]) -> Array:
    """Each row's place among the distinct ones."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if len(column) and (column != column[0]).any():
            own, distinct = pd.factorize(column, sort=True, use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + own, sort=True)[0] if codes.any() else own
    return codes


def sets_of_equals(columns: Sequence[Array]) -> list[Array]:
    """The positions of rows, in sets that agree in every column."""
    codes = ranks_of_rows(columns)
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []


class NamedTerms:
    """The `PolicyTerms` of policies as the kernels read them."""

    def __init__(self, contract: type[Contract] | Contract, policies: Policies) -> None:
        self.policies = policies
        self.places = {name: k for k, name in enumerate(contract.parameters())}
        self.steps_per_year, self.duration = policies.shared.steps_per_year, policies.duration
        self.term, self.dates = policies.term, policies.dates

    @property
    def entry(self) -> Array:
        return np.where(self.dates[:, ELAPSED] < 0, self.policies.first_step, -1)

    @cached_property
    def _opening(self) -> Floats:
        return np.asfortranarray(self.policies.opening_terms())

    def __getitem__(self, name: str) -> Floats:
        return self._opening[:, self.places[name]]

    def _runs_with_time(self, name: str) -> bool:
        shared = self.policies.shared
        place = self.places[name]
        return place in shared.tabled or bool((shared.standard[:, place] != shared.standard[0, place]).any())

    def may_be_nonzero(self, name: str) -> Array:
        follows_time = np.isnan(self.policies.given[:, self.places[name]]) & self._runs_with_time(name)
        return np.asarray(follows_time | (self[name] != 0))

    def alike(self, chosen: Array, names: Sequence[str], others: Sequence[Array]) -> Iterator[Array]:
        policies = self.policies
        columns = [*others, *(self[name] for name in names)]
        for place in (self.places[name] for name in names if self._runs_with_time(name)):
            goes_by_policy_year = policies.shared.last_policy_year > 1
            columns += [policies.duration if goes_by_policy_year else np.minimum(policies.duration, 0)]
            columns += [np.isnan(policies.given[:, place])]
            for table in np.flatnonzero(policies.shared.tabled == place):
                columns += [policies.table_starts[:, table], policies.table_factors[:, table]]
                columns += [policies.age] if policies.shared.by_age else []
        positions = np.flatnonzero(chosen)
        return (positions[equal] for equal in sets_of_equals([column[positions] for column in columns]))

    def yearly(self, name: str, policy: int, first: int) -> tuple[float, ...]:
        if not self._runs_with_time(name):
            return (float(self[name][policy]),)
        steps = first - 1 + self.steps_per_year * np.arange(LAST_AGE)
        one = self.policies.rows(slice(policy, policy + 1))
        figures = one.parameter_at(self.places[name], steps[None])[0]
        if not first and (np.isnan(figures[0]) or not self.dates[policy, OPENS_WITH_ANNIVERSARY]):
            figures[0] = self[name][policy]
        figures = np.nan_to_num(figures, posinf=np.inf, neginf=-np.inf)  # a table need not reach past the policy's end
        changes = np.flatnonzero(figures[1:] != figures[:-1])
        return tuple(figures[: changes[-1] + 2 if len(changes) else 1].tolist())

    def by_step(self, name: str, policy: int, steps: int) -> Floats:
        one = self.policies.rows(slice(policy, policy + 1))
        return np.nan_to_num(one.parameter_at(self.places[name], np.arange(steps)[None])[0])

    def without(self, names: Sequence[str], chosen: Array) -> Policies:
        """The chosen policies, with these parameters at 0."""
        found = self.policies.rows(chosen)
        places = [self.places[name] for name in names]
        found.given[:, places] = 0.0
        found.table_starts[:, np.isin(found.shared.tabled, places)] = OWN_FIGURE
        return found


class LinkedPayments(NamedTuple):
    link: Link
    positions: Array  # among the policies that were split
    policies: Policies  # which make just this part's payments


@dataclass(frozen=True, eq=False)
class Splitter:
    """For one contract."""

    changed_parameters: ClassVar[tuple[str, ...]] = ()  # to other figures than 0, so that no kernel may fix them

    contract: Contract
    calendar: Calendar

    def price_index(self, paths: Paths, times: int) -> PriceIndex:
        return PriceIndex(paths.price_index[:times], times, paths.steps_per_year, self.calendar.past_prices)

    def amounts_raised(self, part: Policies) -> Floats:
        """By policy, today."""
        return part.opening(list(self.contract.parameters()).index(self.contract.linked_benefit))

    def _benefits(self, whole: LinkedPayments) -> Iterator[LinkedPayments]:
        """A pension has one level throughout a step. Ours pays at one end of it, but a user's rule may pay at both."""
        if self.contract.keeps_shipped_rule() or isinstance(whole.link, Bonus):
            yield whole
            return
        for in_arrears in (False, True):
            shared = whole.policies.shared._replace(counts_start=not in_arrears, counts_end=in_arrears)
            yield LinkedPayments(
                replace(whole.link, in_arrears=in_arrears), whole.positions, whole.policies._replace(shared=shared)
            )

    def parts(self, policies: Policies) -> Iterator[LinkedPayments]:
        """Their payments add up to the policies'."""
        contract = self.contract
        terms = NamedTerms(type(self.contract), policies)

        def part(link: Link, is_chosen: Array, *without: str) -> Iterator[LinkedPayments]:
            if len(positions := np.flatnonzero(is_chosen)):
                yield LinkedPayments(link, positions, terms.without(without, positions))

        def expenses(link: Link, is_chosen: Array, *kept: str) -> Iterator[LinkedPayments]:
            pays = np.any([terms.may_be_nonzero(name) for name in kept], axis=0)
            others = (name for name in EXPENSES if name not in kept)
            return part(link, is_chosen & pays, contract.linked_benefit, *others)

        has_linked_benefits = np.zeros(len(policies.lives), bool)
        for link, positions in contract.benefit_links(terms, self.calendar):
            has_linked_benefits[positions] = True
            yield from self._benefits(
                LinkedPayments(link, positions, terms.without((*EXPENSES, *contract.left_to_links), positions))
            )

        has_linked_expenses = terms["expense_link"] > 0
        yield from part(UNLINKED, ~has_linked_benefits & ~has_linked_expenses)
        yield from part(UNLINKED, ~has_linked_benefits & has_linked_expenses, *EXPENSES)
        yield from expenses(UNLINKED, has_linked_benefits & ~has_linked_expenses, *EXPENSES)
        yield from expenses(UNLINKED, has_linked_expenses, "initial_expense")
        yield from expenses(WithPrices(), has_linked_expenses, "expense")
        yield from expenses(WithPrices(in_arrears=True), has_linked_expenses, "claim_expense")
