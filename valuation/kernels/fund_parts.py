"""Splits a with-profit fund's members into certain payments, each on a level that many of them share.

A year's bonus is a rate on the account at its end. So a policy's bonuses are those on today's account, plus those on
each year's deposit. Deposits are mostly level, and each change in them is a multiple of one more unit of account.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.contracts.links import FundBonus, InFund
from valuation.contracts.participating import Participating
from valuation.contracts.shared_terms import EXPENSES
from valuation.kernels.parts import LinkedPayments, NamedTerms, Splitter, sets_of_equals
from valuation.kernels.projector import SLAB, Projector
from valuation.kernels.terms import Policies

ROUNDING = 1e-11  # of a policy's largest account
OWN_AMOUNTS = ("account", "premium", "death_benefit", "maturity_benefit", "initial_commission", "clawback")
NOT_IN_BONUSES = (*OWN_AMOUNTS, *EXPENSES, "guaranteed_rate", "surrender_penalty")


def _counting(policies: Policies, **flags: Any) -> Policies:
    return policies._replace(shared=policies.shared._replace(**flags))


@dataclass(frozen=True, eq=False)
class FundSplitter(Splitter):
    changed_parameters: ClassVar[tuple[str, ...]] = ("account",)

    contract: Participating
    projector: Projector  # with no splitter

    def _yearly_accounts(self, terms: NamedTerms, chosen: Array, years: int) -> Floats:
        """The guaranteed ones [policy, anniversary from the first]. With no lapses and no cover, death pays them."""
        per_year = terms.steps_per_year
        bare = terms.without(("lapse", "death_benefit", "claim_expense"), chosen)
        bare = _counting(bare, is_net=False)._replace(lives=np.ones(len(chosen)))
        steps = max(int(bare.steps.max()), years * per_year)
        at_once = SLAB // steps + 1
        paid, amounts = np.zeros((1, self.projector.kinds, steps)), np.empty((at_once, 2, steps + 1))
        found = np.empty((len(chosen), years))
        for first in range(0, len(chosen), at_once):
            some = bare.rows(slice(first, first + at_once))
            size = len(some.lives)
            self.projector.in_ledgers(some, paid, np.zeros(size, np.int64), amounts[:size])
            found[first : first + size] = amounts[:size, 1, per_year - 1 : years * per_year : per_year]
        return found

    def _units(self, terms: NamedTerms, chosen: Array, rate: float) -> Floats:
        """[policy, `FundBonus.deposits_from`]: how many of each unit make up its guaranteed account."""
        policies = terms.policies
        anniversaries = policies.steps[chosen] // terms.steps_per_year
        found = np.zeros((len(chosen), anniversaries.max() + 1))
        is_waiting = policies.first_step[chosen] > 0
        found[:, 0] = np.where(is_waiting, 0.0, terms["account"][chosen])

        may_save = terms.may_be_nonzero("premium") | (terms["maturity_benefit"] > 0)
        savers = np.flatnonzero((may_save[chosen] | is_waiting) & (anniversaries > 0))
        if len(savers):
            years = found.shape[1] - 1
            accounts = np.hstack([found[savers, :1], self._yearly_accounts(terms, chosen[savers], years)])
            changes = np.diff(accounts[:, 1:] - (1 + rate) * accounts[:, :-1], prepend=0.0)
            is_real = np.abs(changes) > ROUNDING * np.abs(accounts).max(axis=1, keepdims=True)
            found[savers, 1:] = changes * (is_real & (np.arange(years) < anniversaries[savers, None]))
        return found

    def _guaranteed(self, terms: NamedTerms, chosen: Array, link: InFund) -> Iterator[LinkedPayments]:
        """Expenses that follow prices stand apart."""
        follows_prices = terms["expense_link"][chosen] > 0
        if len(plain := chosen[~follows_prices]):
            yield LinkedPayments(link, plain, terms.policies.rows(plain))
        if len(linked := chosen[follows_prices]):
            yield LinkedPayments(link, linked, terms.without(("expense", "claim_expense"), linked))
            only_expenses = terms.without((*OWN_AMOUNTS, "initial_expense"), linked)
            yield LinkedPayments(replace(link, with_prices=True), linked, only_expenses)

    def _of_generation(self, terms: NamedTerms, chosen: Array, link: InFund) -> Iterator[LinkedPayments]:
        """An anniversary's extra lapses come after the payments that end a step, and before those that open one."""
        rate = float(terms["guaranteed_rate"][chosen[0]])
        parts = []
        for part in self._guaranteed(terms, chosen, replace(link, guaranteed_rate=rate) if link.extra_lapse else link):
            if link.extra_lapse or getattr(part.link, "with_prices", False):
                yield part._replace(policies=_counting(part.policies, counts_end=False))
                at_end = _counting(part.policies, counts_start=False)
                part = LinkedPayments(replace(part.link, in_arrears=True), part.positions, at_end)
            parts.append(part)

        units = self._units(terms, chosen, rate)
        for year in np.flatnonzero(units.any(axis=0)).tolist():
            holders = np.flatnonzero(units[:, year])
            policies = terms.without(NOT_IN_BONUSES, chosen[holders])
            policies.given[:, terms.places["account"]] = units[holders, year]
            bonus = FundBonus(**vars(replace(link, in_arrears=True, guaranteed_rate=rate)), deposits_from=year)
            parts.append(LinkedPayments(bonus, chosen[holders], policies))

        yield from parts
        for own, positions, policies in parts if link.extra_lapse else ():
            of_lapses = _counting(policies, counts_start=False, pays_extra_lapses=True)
            yield LinkedPayments(replace(own, pays_extra_lapses=True), positions, of_lapses)  # type: ignore[call-arg]

    def parts(self, policies: Policies) -> Iterator[LinkedPayments]:
        terms = NamedTerms(type(self.contract), policies)
        rule = self.contract.extra_lapse
        extra_lapse = (rule.slope, rule.margin, rule.cap) if rule else ()
        lapses_from = 1 + bool(rule) * (policies.first_step // terms.steps_per_year)
        for chosen in sets_of_equals([terms["guaranteed_rate"], lapses_from]):
            link = InFund(extra_lapse=extra_lapse, lapses_from=int(lapses_from[chosen[0]]))
            yield from self._of_generation(terms, chosen, link)
