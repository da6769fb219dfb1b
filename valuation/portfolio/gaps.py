"""What a row leaves out. Where a default in its place would be a guess at the policy's worth, the run asks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from scenarios.assumptions.keys import is_one_of
from scenarios.base import limits
from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Contract
from valuation.contracts.dates import opens_with_anniversary
from valuation.contracts.paid_up import MayBePaidUp
from valuation.contracts.reach import names_read_by
from valuation.contracts.shared_terms import EACH_STEP
from valuation.portfolio.ages import DURATIONS, TERMS, Timing, first_given
from valuation.portfolio.rows import Rows

AT_MATURITY = ("maturity_benefit", "maturity_guarantee")
ON_ANNIVERSARIES = ("benefit_growth", "premium_growth", "ratchet")


def _lacks(rows: Rows, *names: str) -> Array:
    return np.isnan(first_given(*(rows[name] for name in names)))


def ask_for_time_in_force(rows: Rows, when: Timing, depends: Array, why: str) -> None:
    """Of the rows that have none, though something `depends` on it."""
    remedy = next(iter(rows.times_in_force), "Give months_in_force or issue_date.")
    remedy += " If such policies are sold today, set defaults = { months_in_force = 0 } in [portfolio]."
    is_asked = depends & ~when.exact.has_time_in_force & (when.steps > 0) & ~rows.lacks_time_in_force
    rows.ask(DURATIONS, is_asked, f"it has no time in force, but {why}", remedy, None)
    rows.lacks_time_in_force |= is_asked


def ask_of_rows(rows: Rows, when: Timing) -> None:
    """What any contract needs."""
    ask_for_time_in_force(rows, when, _lacks(rows, "age", "birth_date"), "its age is that at entry")
    counts_from_entry = _lacks(rows, "term", "maturity_date") & ~_lacks(rows, "policy_term")
    ask_for_time_in_force(rows, when, counts_from_entry, "its term counts from entry")
    for name in ("term", "policy_term"):  # 999 and 9999 are the usual ways to write "for life"
        years = rows.given(name)
        is_odd = ((years > limits.LAST_AGE) & (years < 999)) | ((years >= 1900) & (years <= 2200))
        remedy = "Give it in years, and not in months or as a calendar year. For life, leave the cell empty."
        rows.ask((name,), is_odd, "{} years would run for life", remedy, "portfolio.term")
    if np.any(rows.given("count") > 1):
        remedy = "Fill it in, or set defaults = { count = 1 } in [portfolio]."
        rows.ask(("count",), _lacks(rows, "count") & (when.steps > 0), "the cell is empty", remedy, None)


@dataclass(frozen=True)
class Gaps:
    """Of one contract's policies. `terms` are those of the `chosen` rows."""

    rows: Rows
    when: Timing
    label: str
    contract: Contract
    terms: Mapping[str, Floats]
    chosen: Array

    def _where(self, is_so: Array | bool) -> Array:
        return self.rows.among(self.chosen[np.broadcast_to(is_so, len(self.chosen))])

    def _has_own(self, name: str) -> Array:
        return ~np.isnan(self.rows[name][self.chosen])

    def _is_stated(self, name: str) -> Array:
        return self._has_own(name) | self.contract.sets(name) | self.contract.has_nonzero(name)

    def _positive(self, name: str) -> Array:
        return self.terms.get(name, np.zeros(len(self.chosen))) > 0

    def ask_for_amounts(self) -> None:
        contract, exact = self.contract, self.when.exact
        if not (names := contract.main_amounts()):
            return
        is_lacking = ~np.any([self._is_stated(name) for name in names], axis=0)
        has_column = self.rows.column(*names) is not None
        if contract.invested in names or names == ("account",):  # savings that are sold today may start from nothing
            is_new = (exact.in_force <= 0) & (exact.has_time_in_force | (not has_column))
            is_lacking &= ~(is_new[self.chosen] & self._positive("premium"))
        elif not has_column:
            amounts = (name for name, kind in contract.parameters().items() if kind.money)
            is_lacking &= ~np.any([self._is_stated(name) for name in amounts], axis=0) & contract.keeps_shipped_rule()
        first = "Fill it in." if has_column else f'Add that column, or set columns = {{ {names[0]} = "their name" }}.'
        remedy = f"{first} If it is nothing, write 0, or set defaults = {{ {names[0]} = 0 }} in [portfolio]."
        self.rows.ask(names, self._where(is_lacking), f"the policy has no {' or '.join(names)}", remedy, None)

    def ask_for_term(self) -> None:
        for name in AT_MATURITY:
            is_for_life = np.isinf(self.when.term[self.chosen]) & self._positive(name)
            what = f"it has a {name} but no term, so it would run for life and never mature"
            self.rows.ask(TERMS, self._where(is_for_life), what, "Give its term.", "portfolio.term")

    def ask_what_death_pays(self) -> None:
        if "death_multiple" in self.terms and self.contract.declared("asks_for_death_multiple"):
            remedy = f"Set death_multiple = 1 in [contracts.{self.label}] if that pays the account, or 0 for nothing."
            what = "nothing says what it pays on death"
            self.rows.ask((), self._where(~self._is_stated("death_multiple")), what, remedy, None)

    def _goes_by_time_in_force(self, name: str) -> Array | bool:
        """Whether the contract's list or table does."""
        if not (table := self.contract.tables().get(name)):
            return len(self.contract.figures(name)) > 1
        found = np.zeros(len(self.chosen), bool)
        for key in table.keys:
            found |= is_one_of(key, ("policy_year", "months_in_force"))
            for implied in ("entry_age", "policy_term"):
                found |= is_one_of(key, (implied,)) & ~self._has_own(implied)
        return found

    def _uses_anniversaries(self) -> Array | bool:
        if own := [name for name in ON_ANNIVERSARIES if name in self.terms]:
            return np.asarray(np.any([self.terms[name] != 0 for name in own], axis=0))
        return "ends_policy_year" in names_read_by(type(self.contract).step)

    def _needs_of_time_in_force(self) -> Iterator[tuple[Array | bool, str]]:
        contract, terms = self.contract, self.terms
        yield self._positive("initial_expense"), "its initial_expense is paid only by a policy that is sold today"
        yield self._positive("initial_commission"), "its initial_commission is paid only on a policy that is sold today"
        yield self._positive("expense_inflation_from"), "its expenses inflate from entry"
        yield self._positive("clawback"), "its clawback counts from entry"
        pays_premiums = self._positive("premium") | ("premium" not in terms)
        yield pays_premiums & (terms["premium_term"] < limits.TERM), "its premium_term counts from entry"
        is_seldom = (terms["premium_frequency"] != EACH_STEP) & (terms["premium_frequency"] < self.when.per_year)
        yield self._positive("premium") & is_seldom, "its premium dates count from entry"
        if isinstance(contract, MayBePaidUp):
            yield self._positive("premium"), "its paid-up cover goes by that"
        else:
            yield "months_in_force" in names_read_by(type(contract).step), "its rule reads that"

        # A file that has no time in force at all is taken to stand on an anniversary, and at a lapse table's start.
        may_have_one = self.rows.column(*DURATIONS) is not None or bool(self.rows.times_in_force)
        for name in contract.parameters():
            if may_have_one or name != "lapse" or name not in contract.tables():
                yield self._goes_by_time_in_force(name) & ~self._has_own(name), f"its {name} goes by that"
        if self.rows.times_in_force:
            yield self._uses_anniversaries(), "its anniversaries count from entry"

    def ask_for_time_in_force(self) -> None:
        lacks_one = ~self.when.exact.has_time_in_force
        if not lacks_one[self.chosen].any():
            return
        for depends, why in self._needs_of_time_in_force():
            ask_for_time_in_force(self.rows, self.when, self._where(depends), why)
        by_table = self._where(self._goes_by_time_in_force("lapse") & ~self._has_own("lapse"))
        what = "it has no time in force, and so starts its table of lapses in policy year 1"
        remedy = "Give months_in_force or issue_date, or set defaults = { months_in_force = 0 }."
        self.rows.doubt((), by_table & lacks_one & ~self.rows.lacks_time_in_force, what, remedy)

    def ask_of_opening_anniversary(self) -> None:
        """At yearly steps, the first step's end has an anniversary of its own, and no room for one more."""
        when, kind = self.when, type(self.contract)
        if when.per_year > 1 or kind.declared("on_anniversary") or "ends_policy_year" not in names_read_by(kind.step):
            return
        opens = opens_with_anniversary(12 * when.exact.in_force, when.duration, when.per_year)
        what = f"its next anniversary is nearest to today, where the rule of {self.contract.type} cannot take one"
        remedy = "Raise grid.steps_per_year, or give that rule an on_anniversary(terms, state)."
        self.rows.ask(DURATIONS, self._where(opens[self.chosen]), what, remedy, None)
