"""What a pension's row needs beyond its parameters: a deferral from its retirement, and today's date for increases."""

from collections.abc import Mapping

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract, increases
from valuation.contracts.annuity import ARREARS
from valuation.contracts.dates import INSTANT
from valuation.contracts.links import Calendar
from valuation.contracts.parameters import ABSENT, nearest_step
from valuation.contracts.shared_terms import EACH_STEP
from valuation.portfolio.ages import Timing, first_given, on_whole_months
from valuation.portfolio.lookups import Lookups
from valuation.portfolio.products import MONTHS_TO_PAYMENTS
from valuation.portfolio.rows import Rows
from valuation.portfolio.summary import ContractTotals

RETIREMENTS = ("deferral", "retirement_date", "retirement_age")


def _months_to_retirement(rows: Rows, when: Timing, terms: Mapping[str, Floats], chosen: Array) -> Floats:
    """From today to the deferral's end, for the chosen rows. It may be past, and is NaN if they have none."""
    entry = -12 * np.minimum(when.exact.in_force[chosen], 0)

    def after_entry(years: Floats) -> Floats:
        return entry + on_whole_months(12 * years)

    age = np.where(terms["retirement_age"] == ABSENT, np.nan, terms["retirement_age"])
    by_age = 12 * (age - when.exact.age[chosen])
    by_age = np.where(np.isnan(rows.given("age")[chosen]), by_age, on_whole_months(by_age))
    by_date = -12 * when.years_since(rows, "retirement_date")[chosen]
    stated = after_entry(rows.given("deferral")[chosen])
    own = [stated, by_date, np.where(np.isnan(rows.given("retirement_age")[chosen]), np.nan, by_age)]
    found = first_given(*own, by_age, after_entry(terms["deferral"]))

    is_apart = np.any([np.abs(np.maximum(option, entry) - np.maximum(found, entry)) > 12 for option in own], axis=0)
    remedy = f"They count in this order: {', '.join(RETIREMENTS)}. Correct the row, or list a column under ignore."
    what = "its columns disagree on the retirement by more than a year"
    rows.ask(RETIREMENTS, rows.among(chosen[is_apart]), what, remedy, "portfolio.deferral")
    has_none = (found == entry) & (np.isnan(first_given(by_date, by_age)) | (stated == entry))
    return np.where(has_none, np.nan, found)


def _deferrals(when: Timing, terms: Mapping[str, Floats], chosen: Array, months: Floats) -> Floats:
    """In years from entry, and on a step. A guarantee then covers just its own dated instalments."""
    steps = np.maximum(np.nan_to_num(months), 0) * when.per_year / 12
    dated = np.where(terms["timing"] == ARREARS, np.ceil(steps - INSTANT), np.floor(steps + INSTANT))
    since_entry = np.maximum(steps + when.per_year * np.minimum(when.exact.in_force[chosen], 0), 0)
    dated_since_entry = np.where(since_entry > INSTANT, dated - np.maximum(-when.duration[chosen], 0), 0)
    is_dated = terms["payment_frequency"] != EACH_STEP
    return np.where(is_dated, dated_since_entry, nearest_step(since_entry, 1)) / when.per_year


def _end_on_an_instalment(rows: Rows, when: Timing, chosen: Array, months: Floats) -> None:
    """A term that was rounded must not add an instalment, so it is whole months from the deferral's end."""
    left = 12 * when.exact.left[chosen]
    paying = np.where(np.isfinite(left), left - months, 0.0)
    is_by_date = np.isnan(rows.given("term")) & ~np.isnan(rows.given("maturity_date"))
    paying = np.where(is_by_date[chosen], on_whole_months(paying), np.round(paying))
    from_issue = 12 * when.exact.in_force[chosen] + months + paying
    when.exact.policy_months[chosen] = np.where(np.isfinite(left), from_issue, np.inf)


def settle_pensions(lookups: Lookups, terms: dict[str, Floats], chosen: Array, own: Mapping[str, Floats]) -> Array:
    """Puts the chosen rows' deferrals and dates in their `terms` and `own` figures.

    Gives which of them have instalments that count from the issue date.
    """
    rows, when = lookups.rows, lookups.when
    retirement = _months_to_retirement(rows, when, terms, chosen)
    if "deferral" in own:
        years = _deferrals(when, terms, chosen, retirement)
        is_moved = nearest_step(years, when.per_year) != nearest_step(terms["deferral"], when.per_year)
        own["deferral"][chosen[is_moved]] = years[is_moved]
        terms["deferral"] = np.where(is_moved, years, terms["deferral"])

    issue = -12 * when.exact.in_force[chosen]
    from_retirement = np.where(when.exact.has_time_in_force[chosen], retirement > issue, ~np.isnan(retirement))
    own[MONTHS_TO_PAYMENTS][chosen] = np.where(from_retirement, retirement, issue)
    is_dated = terms["payment_frequency"] != EACH_STEP
    _end_on_an_instalment(rows, when, chosen[is_dated & from_retirement], retirement[is_dated & from_retirement])

    return is_dated & ~from_retirement


def note_increases(
    lookups: Lookups,
    contract: Contract,
    terms: Mapping[str, Floats],
    chosen: Array,
    calendar: Calendar,
    totals: ContractTotals,
) -> None:
    """What the chosen rows need of prices, and of today's date."""
    rows, when = lookups.rows, lookups.when
    if np.isnan(calendar.months_into_year):
        has_month = rows.among(chosen[increases.has_own_dates(terms)])
        rows.refuse(("increase_month",), has_month, "increase_month needs today's date", "Add valuation_date.")
    months = increases.months_looked_back(
        terms, contract.price_links, np.nan_to_num(calendar.months_into_year), when.per_year
    )
    totals.follows_prices |= bool(np.isfinite(months).any())
    totals.months_looked_back = float(np.nanmax(months, initial=totals.months_looked_back))
