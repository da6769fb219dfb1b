"""The second life of a policy: its cohort, and how long the policy then runs."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.tables.sexes import SEXES
from valuation.contracts import Contract
from valuation.contracts.annuity import TODAY
from valuation.contracts.parameters import ABSENT, nearest_step
from valuation.portfolio.ages import Timing, first_given
from valuation.portfolio.book import cohort_keys
from valuation.portfolio.rows import Rows

PARTNER_AGES = ("partner_age", "partner_birth_date")
PARTNER_FIGURES = ("partner's basis", "partner's age", "partner's select")  # as a member's codes; NaN for no partner
_IN_PLACE_OF = {
    "partner_sex": "sex",
    "partner_basis": "basis",
    "partner_age": "age",
    "partner_birth_date": "birth_date",
}


class Partners(NamedTuple):
    """For a batch of rows."""

    has_one: Array
    age: Array  # in steps
    exact_age: Floats

    @classmethod
    def none(cls, size: int) -> "Partners":
        return cls(np.zeros(size, bool), np.zeros(size, np.int64), np.zeros(size))

    def as_members(self, rows: Rows, when: Timing) -> tuple[Rows, Timing]:
        """The same rows with each partner in the member's place, and no steps for a policy that has none."""
        found = copy(rows)
        member_only = {*_IN_PLACE_OF.values(), "entry_age"}
        found.defaults = {name: value for name, value in rows.defaults.items() if name not in member_only}
        found.places = {name: place for name, place in rows.places.items() if name not in member_only}
        found.places |= {ours: rows.places[name] for name, ours in _IN_PLACE_OF.items() if name in rows.places}
        found.values = {name: values for name, values in rows.values.items() if name not in member_only}
        other_sex = SEXES["M"] + SEXES["F"] - rows["sex"]
        found.values |= {"sex": first_given(rows["partner_sex"], other_sex), "basis": rows["partner_basis"]}
        steps = np.where(self.has_one, when.steps, 0)
        exact = replace(when.exact, age=self.exact_age)
        return found, when._replace(age=self.age, steps=steps, exact=exact)


def partner_cohorts(figures: Floats, names: tuple[str, ...]) -> tuple[Array, Array]:
    """From `Book.figures`: each partner's cohort key and age. Both are 0 where there is none."""
    basis, age, select = np.nan_to_num(figures[:, [names.index(name) for name in PARTNER_FIGURES]]).astype(np.int64).T
    return cohort_keys(basis, age, select), age


def _partner_ages(rows: Rows, when: Timing, chosen: Array, gap: Floats, needs_one: Array) -> tuple[Floats, Floats]:
    """Of the chosen rows, in years and in steps."""

    def where(is_so: Array) -> Array:
        return rows.among(chosen[is_so])

    stated = rows.given("partner_age")[chosen]
    lived = when.years_since(rows, "partner_birth_date")[chosen]
    known = first_given(stated, lived)
    what = "its columns disagree on the partner's age by more than a year"
    remedy = "partner_age counts first. Correct the row."
    rows.ask(PARTNER_AGES, where(np.abs(stated - lived) > 1), what, remedy, "portfolio.partner_birth_date")
    what, remedy = "it has a partner, but nothing depends on that life", "Set reversion or lives, or empty the cell."
    rows.ask(PARTNER_AGES, where(~needs_one & ~np.isnan(known)), what, remedy, "portfolio.partner_age")

    known = first_given(known, rows["partner_age"][chosen])
    rows.ask(
        PARTNER_AGES,
        where(needs_one & np.isnan(known) & (gap == ABSENT)),
        "its partner has no age, and would be taken to be as old as the member",
        "Give partner_age, partner_birth_date or partner_age_gap.",
        "portfolio.partner_age_gap",
    )
    years = first_given(known, when.exact.age[chosen] + np.where(gap == ABSENT, 0, gap))
    steps = np.minimum(nearest_step(years, when.per_year), LAST_AGE * when.per_year - 1)
    at_entry = years - np.minimum(when.exact.in_force[chosen], 0)
    what = f"the partner's age is below 0, or {LAST_AGE} or more"
    rows.refuse(PARTNER_AGES, where(needs_one & ((at_entry < 0) | (at_entry >= LAST_AGE))), what, "Correct it.")
    return years, steps


def _ask_of_known_partners(rows: Rows, terms: Mapping[str, Floats], chosen: Array, needs_one: Array) -> None:
    """A contract's chance of having a partner is seldom meant for those whose partner is on file."""
    if "partner_probability" not in terms:
        return
    is_known = ~np.isnan(first_given(*map(rows.given, PARTNER_AGES)))[chosen]
    is_assumed = np.isnan(rows.given("partner_probability"))[chosen] & (terms["partner_probability_at"] == TODAY)
    rows.ask(
        PARTNER_AGES,
        rows.among(chosen[needs_one & is_known & is_assumed & (terms["partner_probability"] < 1)]),
        "its partner is known, but the partner's pension would be multiplied by the contract's partner_probability",
        "Add a column partner_probability, with 1 in such rows.",
        "portfolio.partner_probability",
    )


def add_partners(
    partners: Partners, rows: Rows, when: Timing, contract: Contract, terms: Mapping[str, Floats], chosen: Array
) -> int:
    """Fills in those of the chosen rows, and sets `when.steps`. Gives how many are on more than one plain life."""
    kinds = contract.parameters()
    last = LAST_AGE * when.per_year
    in_steps = {name: kinds[name].in_steps(values, when.per_year) for name, values in terms.items()}
    legs = list(contract.policy_legs(in_steps, np.maximum(-when.duration[chosen], 0)))
    needs_one = np.any([leg.applies & leg.needs_partner for leg in legs], axis=0)
    years, age = _partner_ages(rows, when, chosen, terms["partner_age_gap"], needs_one)

    _ask_of_known_partners(rows, terms, chosen, needs_one)

    is_sound = ~rows.faulty[chosen]
    age = np.where(needs_one & is_sound, age, 0).astype(np.int64)
    partners.has_one[chosen] = needs_one & is_sound
    partners.age[chosen] = age
    partners.exact_age[chosen] = years
    left = [last - np.maximum(each, 0) for each in (when.age[chosen], age)]
    longest = np.max([np.where(leg.applies, leg.steps(*left), 0) for leg in legs], axis=0)
    what = f"with its guarantee the policy runs for more than {LAST_AGE} years"
    rows.refuse((), rows.among(chosen[np.minimum(when.term[chosen], longest) > last]), what, "Shorten it.")
    when.steps[chosen] = np.where(rows.faulty[chosen], 0, np.minimum(when.term[chosen], longest))
    return int(np.sum(needs_one | np.any([leg.applies & leg.is_extra for leg in legs], axis=0)))
