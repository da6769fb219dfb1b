"""What a pension's row needs beyond its parameters: a deferral from its retirement, and today's date for increases."""

from collections.abc import Mapping

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.contracts import increases
from valuation.contracts.links import Calendar
from valuation.contracts.parameters import ABSENT, nearest_step
from valuation.portfolio.ages import Timing, first_given
from valuation.portfolio.lookups import Lookups
from valuation.portfolio.rows import Rows
from valuation.portfolio.summary import ContractTotals

RETIREMENTS = ("deferral", "retirement_date", "retirement_age")


def _deferrals(rows: Rows, when: Timing, terms: Mapping[str, Floats], chosen: Array) -> Floats:
    """In years, for those of the chosen rows whose retirement stands for a deferral. The others have NaN."""
    per_year = when.per_year
    wait = np.maximum(-when.duration[chosen], 0)
    age = np.where(terms["retirement_age"] == ABSENT, np.nan, terms["retirement_age"])
    by_age = np.maximum(nearest_step(age, per_year) - when.age[chosen] - wait, 0)
    by_date = np.maximum(nearest_step(-when.years_since(rows, "retirement_date")[chosen], per_year) - wait, 0)

    stated = nearest_step(rows.given("deferral")[chosen], per_year)
    own = [stated, by_date, np.where(np.isnan(rows.given("retirement_age")[chosen]), np.nan, by_age)]
    found = first_given(*own, by_age)
    is_apart = np.any([np.abs(option - found) > per_year for option in own], axis=0)
    remedy = f"They count in this order: {', '.join(RETIREMENTS)}. Correct the row, or list a column under ignore."
    what = "its columns disagree on the retirement by more than a year"
    rows.doubt(RETIREMENTS, rows.among(chosen[is_apart]), what, remedy)
    return np.where(np.isnan(stated), found / per_year, np.nan)


def settle_pensions(
    lookups: Lookups,
    terms: dict[str, Floats],
    chosen: Array,
    own: Mapping[str, Floats],
    calendar: Calendar,
    totals: ContractTotals,
) -> None:
    """Puts the chosen rows' deferrals in their `terms` and `own` figures, and notes what they need of prices."""
    rows, when = lookups.rows, lookups.when
    if "deferral" in own:
        years = _deferrals(rows, when, terms, chosen)
        own["deferral"][chosen] = first_given(years, own["deferral"][chosen])
        terms["deferral"] = first_given(years, terms["deferral"])
    if np.isnan(calendar.months_into_year):
        has_month = rows.among(chosen[terms["increase_month"] != ABSENT])
        rows.refuse(("increase_month",), has_month, "increase_month needs today's date", "Add valuation_date.")
    months = increases.months_looked_back(terms, np.nan_to_num(calendar.months_into_year), when.per_year)
    totals.follows_prices |= bool(np.isfinite(months).any())
    totals.months_looked_back = float(np.nanmax(months, initial=totals.months_looked_back))
