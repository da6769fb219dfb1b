"""A policy's age, duration and term in steps, from whichever ages, terms and dates its row gives."""

import datetime
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.tables.dates import EPOCH, months_between
from valuation.contracts.dates import INSTANT
from valuation.contracts.parameters import nearest_step
from valuation.portfolio.rows import Rows

AGES = ("age", "birth_date", "entry_age")
TERMS = ("term", "maturity_date", "policy_term")
DURATIONS = ("months_in_force", "issue_date")
TWO_DECIMALS = 0.0601  # months: how far years that are written with two decimals may be off


LONGEST_WAIT = 100  # years, of new business


def first_given(*options: Floats) -> Floats:
    """For each row, the first that is not NaN."""
    found = options[0]
    for option in options[1:]:
        if not (is_lacking := np.isnan(found)).any():
            break
        found = option if is_lacking.all() else np.where(is_lacking, option, found)
    return found


def on_whole_months(months: Floats) -> Floats:
    """Where they stand for whole ones, as 4.67 years stands for 56."""
    return np.where(np.abs(months - np.round(months)) <= TWO_DECIMALS, np.round(months), months)


@dataclass(frozen=True)
class ExactYears:
    """Not rounded to a step."""

    age: Floats
    in_force: Floats
    left: Floats  # infinite for life
    has_time_in_force: Array  # from the row or a default; without it, the policy counts as sold today
    policy_months: Floats  # from the issue date to maturity; infinite for life

    def measure(self, name: str, rows: Rows) -> Floats | None:
        """What a row implies for one of the keys in `MEASURES`, and None for any other name.

        A difference is rounded, since an age of 42.333 less 28 months stands for 40.
        """
        match name:
            case "age":
                return self.age + INSTANT
            case "entry_age":
                by_dates = months_between(rows.given("birth_date"), rows.given("issue_date")) / 12 + INSTANT
                return first_given(by_dates, np.round(self.age - self.in_force, 2))
            case "term":
                return self.left + INSTANT
            case "policy_term":
                return np.round(self.left + self.in_force, 2)
            case "months_in_force":
                return 12 * self.in_force + INSTANT
            case "count":
                return np.nan_to_num(rows["count"], nan=1.0)
        return None


class Timing(NamedTuple):
    age: Array
    duration: Array  # negative for new business
    steps: Array  # 0 unless it is projected
    not_started: Array
    ended: Array
    exact: ExactYears
    term: Floats  # in steps, whoever is alive; infinite for life
    today: float  # in days; NaN if the run has no date
    per_year: int

    def birth_years(self) -> Floats:
        """By the calendar. The day's end stands for today, so a whole age on 31 December was born on that day."""
        tomorrow = months_between(0.0, self.today + 1)
        return EPOCH.year + np.ceil(tomorrow / 12 - self.exact.age - INSTANT) - 1

    def months_projected(self) -> Floats:
        """From the issue date to the true end of each policy's steps, which the last age or a renewal may move."""
        length = 12 / self.per_year
        is_cut_short = self.steps < self.term
        renewed = np.where(is_cut_short, 0, self.steps - self.term) * length
        return np.where(is_cut_short, (self.duration + self.steps) * length, self.exact.policy_months + renewed)

    def years_since(self, rows: Rows, date: str) -> Floats:
        return _years_since(rows, date, self.today)


def _years_since(rows: Rows, date: str, today: float) -> Floats:
    return months_between(rows.values[date], today) / 12 if date in rows.values else rows.given(date)


def _policy_months(rows: Rows, elapsed: Floats, years_left: Floats) -> Floats:
    """Only two dates can make it other than whole. Years and months that were rounded must not add a premium."""
    by_dates = months_between(rows.given("issue_date"), rows.given("maturity_date"))
    dates_count = np.isnan(rows.given("months_in_force")) & np.isnan(rows.given("term"))
    months = 12 * (elapsed + years_left)
    whole = np.floor(months + 0.5)
    by_figures = np.where(whole > np.maximum(12 * elapsed, 0) + INSTANT, whole, months)
    return first_given(np.where(dates_count, by_dates, np.nan), by_figures, np.full(len(rows), np.inf))


def _exact_years(rows: Rows, today: float) -> ExactYears:
    """A row's own cells, which are `rows.given`, come before any default."""
    attained = first_given(rows.given("age"), _years_since(rows, "birth_date", today))
    stated = first_given(rows.given("months_in_force") / 12, _years_since(rows, "issue_date", today))
    by_ages = on_whole_months(12 * np.maximum(attained - rows.given("entry_age"), 0)) / 12
    elapsed = first_given(stated, by_ages, rows["months_in_force"] / 12)
    in_force = np.nan_to_num(elapsed)
    age = first_given(attained, rows.given("entry_age") + in_force, rows["age"], rows["entry_age"] + in_force)
    left = first_given(
        rows.given("term"),
        -_years_since(rows, "maturity_date", today),
        rows.given("policy_term") - in_force,
        rows["term"],
        rows["policy_term"] - in_force,
    )
    policy_months = _policy_months(rows, in_force, left)
    return ExactYears(age, in_force, np.nan_to_num(left, nan=np.inf), ~np.isnan(elapsed), policy_months)


def _duration(exact: ExactYears, per_year: int) -> Floats:
    """To the nearest step, but never up to maturity. New business enters as the step of its issue date starts."""
    before_maturity = np.maximum(np.ceil(exact.policy_months * per_year / 12 - INSTANT) - 1, 0)
    in_force = np.where(exact.left > 0, before_maturity, np.inf).clip(max=nearest_step(exact.in_force, per_year))
    return np.where(exact.in_force < 0, np.ceil(exact.in_force * per_year - INSTANT), in_force)


def timing(rows: Rows, today: datetime.date | None, per_year: int, takes_new_business: bool) -> Timing:
    now = np.nan if today is None else float((today - EPOCH).days)

    def steps(years: Floats) -> Floats:
        return nearest_step(years, per_year)

    def since(name: str) -> Floats:
        return _years_since(rows, name, now)

    def agreed(names: tuple[str, ...], what: str, *options: Floats) -> Floats:
        """The first option that a row gives. Others should agree with it to a year."""
        found = first_given(*options)
        apart = np.any([np.abs(option - found) > per_year for option in options[1:]], axis=0)
        remedy = f"They count in this order: {', '.join(names)}. Correct the row, or list a column under ignore."
        rows.ask(
            names, apart, f"its columns disagree on the {what} by more than a year", remedy, f"portfolio.{names[0]}"
        )
        return found

    exact = _exact_years(rows, now)
    lived = since("birth_date")
    duration = _duration(exact, per_year)
    agreed(DURATIONS, "duration", steps(rows.given("months_in_force") / 12), steps(since("issue_date")))
    age = agreed(AGES, "age", steps(rows.given("age")), steps(lived), steps(rows.given("entry_age")) + duration)
    age = first_given(age, steps(rows["age"]), steps(rows["entry_age"]) + duration)
    term = agreed(
        TERMS,
        "term",
        steps(rows.given("term")),
        steps(-since("maturity_date")),
        steps(rows.given("policy_term")) - duration,
    )
    term = first_given(term, steps(rows["term"]), steps(rows["policy_term"]) - duration, np.full(len(rows), np.inf))

    # Whether a policy is in force, and its life below the last age, goes by exact figures and not by rounded ones.
    not_started = exact.in_force < 0
    is_left_out = not_started & (not takes_new_business)
    wait = np.where(not_started, -duration, 0)
    years_of_cover = exact.left + np.minimum(exact.in_force, 0)
    ended = ~is_left_out & (years_of_cover <= INSTANT)
    in_force = ~(is_left_out | ended)
    last = LAST_AGE * per_year
    age = np.where(exact.age < LAST_AGE, np.minimum(age, last - 1), np.maximum(age, last))
    term = np.maximum(np.where(not_started, wait + steps(years_of_cover), term), wait + 1)
    rows.refuse(AGES, np.isnan(age), "there is no age", "Give age, entry_age or birth_date.")
    rows.refuse(("birth_date",), in_force & (lived < 0), "{} lies after the valuation date", "Correct the date.")
    rows.refuse(
        AGES,
        in_force & (age + wait >= last),
        f"the age is {LAST_AGE} or more, which nobody reaches",
        "Correct it, or end the policy.",
    )
    rows.refuse(
        DURATIONS,
        in_force & (duration > age + per_year),
        "the policy began before its life was born",
        "Check the age and the duration.",
    )
    too_late = in_force & (wait > LONGEST_WAIT * per_year)
    rows.refuse(DURATIONS, too_late, f"the policy enters in more than {LONGEST_WAIT} years", "Correct it.")
    backwards = rows.given("maturity_date") < rows.given("issue_date")
    rows.refuse(("maturity_date",), backwards, "{} lies before the issue date", "Correct one of the two.")
    left = np.where(in_force & ~rows.faulty, np.minimum(term, last - np.maximum(age, 0)), 0)
    whole = [
        np.nan_to_num(each).clip(np.where(left > 0, -last, 0), 2**40).astype(np.int64) for each in (age, duration, left)
    ]
    return Timing(whole[0], whole[1], whole[2], not_started & ~ended, ended, exact, term, now, per_year)
