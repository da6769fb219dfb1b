"""What is due goes by true dates, whatever the step. The expected values come from walking through the calendar."""

import datetime

import numpy as np
import pandas as pd
import pytest

from scenarios.tables.dates import EPOCH, months_between

YEAR_END, MID_MONTH = datetime.date(2026, 12, 31), datetime.date(2026, 5, 14)
CERTAIN = {"mortality": {"model": "none"}}
STEPS = pytest.mark.parametrize("per_year", [12, 4, 1])


def months_on(day, months):
    return (pd.Timestamp(day) + pd.DateOffset(months=months)).date()


def every(months, first, until):
    """Both ends count."""
    count = 0
    while (day := months_on(first, count * months)) <= until:
        yield day
        count += 1


def step_of(day, today, per_year):
    return sum(start <= day for start in every(12 // per_year, today, day)) - 1


def dated_rows(today, size=120):
    """Many begin or end within days of the valuation date's anniversary, where rounding does harm."""
    random = np.random.default_rng(today.day)
    for number in range(size):
        near = today + datetime.timedelta(int(random.integers(*[(-20, 20), (-190, 190)][number % 2])))
        issue = months_on(near.replace(day=min(near.day, 27)), -12 * int(random.integers(0, 4)))
        years = int(random.integers(1, 7))
        maturity = months_on(issue, 12 * years) + datetime.timedelta(int(random.choice([0, 0, 0, -1, 9, 100, -100])))
        if maturity > today:
            yield {"policy": number, "age": 40, "issue_date": issue, "maturity_date": maturity}


def by_policy_year(figures, year):
    return figures[min(year, len(figures) - 1)]


@pytest.mark.parametrize(
    ("start", "end", "months"),
    [
        ("2019-08-31", "2027-02-28", 90),
        ("2020-02-29", "2030-02-28", 120),
        ("2026-12-20", "2026-12-31", 11 / 31),
        ("2027-01-01", "2026-12-31", -1 / 31),
        ("2026-06-30", "2026-12-31", 6 + 1 / 31),
    ],
)
def test_months_are_whole_on_the_same_day_or_on_a_short_months_last(start, end, months):
    days = [float((datetime.date.fromisoformat(each) - EPOCH).days) for each in (start, end)]
    assert months_between(np.array(days[:1]), days[1]) == pytest.approx([months])


@STEPS
@pytest.mark.parametrize("today", [YEAR_END, MID_MONTH])
def test_each_premium_is_paid_once_with_the_rise_and_the_commission_of_its_own_date(project, per_year, today):
    growth, commission = [0.05, 0.03, 0.02], [0.9, 0.2, 0.03]
    rows = [
        row | {"contract": "term", "premium_frequency": [1, 2, 4, 12][k % 4], "premium_term": [None, 1, 2.5][k % 3]}
        for k, row in enumerate(dated_rows(today))
    ]
    contract = {"type": "traditional", "premium": 1200, "premium_growth": growth, "commission": commission}
    result = project.run(
        rows,
        contracts={"term": contract},
        valuation_date=today,
        grid={"steps_per_year": per_year},
        portfolio={"new_business": True},
        **CERTAIN,
    )
    expected = []
    for row, steps in zip(rows, project.read()["steps"], strict=True):
        issue, months = row["issue_date"], 12 // row["premium_frequency"]
        end = min(row["maturity_date"], months_on(issue, round(12 * (row["premium_term"] or 99))))
        anniversaries = list(every(12, issue, end))[1:]
        value = 0.0
        for day in (day for day in every(months, issue, end) if today <= day < end):
            rises = [by_policy_year(growth, year) for year, each in enumerate(anniversaries) if today < each <= day]
            kept = 1 - by_policy_year(commission, sum(each <= day for each in anniversaries))
            paid_at = min(step_of(day, today, per_year), steps - 1) / per_year
            value -= 100 * months * np.prod(np.add(1, rises)) * kept * np.exp(-0.03 * paid_at)
        expected.append(value)
    np.testing.assert_allclose(result.policy_value[0], expected, rtol=1e-10)


@STEPS
@pytest.mark.parametrize("in_pool", [False, True])
def test_each_anniversary_brings_its_increase_or_bonus_once(project, per_year, in_pool):
    rates = [0.05, 0.04, 0.03, 0.02]
    bonus = {"type": "with_profit", "account": 100, "guaranteed_rate": rates}
    contracts = {
        "endowment": {"type": "traditional", "maturity_benefit": 100, "benefit_growth": rates},
        "bonus": bonus | ({"pool": "all"} if in_pool else {"fund": "flat"}),
        "cliquet": {"type": "cliquet", "fund": "flat", "account": 100, "guaranteed_rate": list(np.log1p(rates))},
    }
    rows = [row for row in dated_rows(YEAR_END) if row["issue_date"] <= YEAR_END]
    result = project.run(
        [row | {"policy": f"{name} {row['policy']}", "contract": name} for name in contracts for row in rows],
        contracts=contracts,
        market={"rate": 0, "funds": {"flat": {"volatility": 0}}},
        pools={"all": {"assets": 1e4, "fund": "flat"}} if in_pool else {},
        valuation_date=YEAR_END,
        grid={"steps_per_year": per_year},
        **CERTAIN,
    )

    def risen(row, last_day):
        anniversaries = list(every(12, row["issue_date"], row["maturity_date"] + datetime.timedelta(last_day)))[1:]
        return 100 * np.prod([1 + by_policy_year(rates, k) for k, day in enumerate(anniversaries) if day > YEAR_END])

    # A benefit rises before maturity. A bonus is for the year that ends, even on the day after maturity.
    expected = [risen(row, last_day) for last_day in (-1, 1, 1) for row in rows]
    np.testing.assert_allclose(result.policy_value[0], expected, rtol=1e-10)


def test_a_ratchet_in_the_first_days_locks_in_todays_account(project):
    policy = {"contract": "term", "age": 40, "issue_date": "2020-01-05", "maturity_date": "2027-06-05", "account": 150}
    contract = {"type": "unit_linked", "fund": "flat", "fee": 0.1, "ratchet": True, "guarantees": "maturity"}
    result = project.run(
        [policy | {"policy": 1, "maturity_guarantee": 100}],
        contracts={"term": contract},
        market={"rate": 0, "funds": {"flat": {"volatility": 0}}},
        valuation_date=YEAR_END,
        **CERTAIN,
    )
    assert result.value.item() == pytest.approx(150)


@STEPS
@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_an_annuitys_instalments_count_from_its_retirement_or_else_from_its_issue(project, per_year, timing):
    rows = []
    for k, row in enumerate(dated_rows(YEAR_END)):
        retirement = months_on(row["issue_date"], 12 + k % 7) if k % 3 == 0 else None
        maturity = months_on(retirement, 60) if retirement else row["maturity_date"]
        if row["issue_date"] <= YEAR_END:
            own = {"retirement_date": retirement, "maturity_date": maturity, "payment_frequency": [1, 2, 4, 12][k % 4]}
            rows.append(row | own | {"contract": "term"})
    contract = {"type": "annuity", "payment": 1200, "timing": timing}
    result = project.run(
        rows, contracts={"term": contract}, valuation_date=YEAR_END, grid={"steps_per_year": per_year}, **CERTAIN
    )
    expected = []
    for row, steps in zip(rows, project.read()["steps"], strict=True):
        months, one_day = 12 // row["payment_frequency"], datetime.timedelta(1)
        first, maturity = row["retirement_date"] or row["issue_date"], row["maturity_date"]
        if timing == "advance":
            days = [day for day in every(months, first, maturity - one_day) if day >= YEAR_END]
            times = [min(step_of(day, YEAR_END, per_year), steps - 1) for day in days]
        else:
            days = [day for day in list(every(months, first, maturity + one_day))[1:] if day > YEAR_END]
            times = [min(step_of(day - one_day, YEAR_END, per_year) + 1, steps) for day in days]
        expected.append(100 * months * np.exp(-0.03 * np.array(times) / per_year).sum())
    np.testing.assert_allclose(result.policy_value[0], expected, rtol=1e-10)


@pytest.mark.parametrize("timing", ["advance", "arrears"])
@pytest.mark.parametrize("retires", ["2027-03-05", "2027-03-25"])
def test_a_guarantee_covers_just_its_own_instalments(project, timing, retires):
    """Nobody lives to be 67, so only five yearly payments are made, but for a first in advance to the living."""
    project.write("q.csv", "age,q\n65,0\n66,1\n")
    contract = {"type": "annuity", "payment": 1, "payment_frequency": 1, "guarantee_period": 5, "timing": timing}
    result = project.run(
        [{"policy": 1, "contract": "term", "age": 65.25, "retirement_date": retires}],
        contracts={"term": contract},
        mortality={"model": "table", "file": "q.csv"},
        market={"rate": 0},
        valuation_date=YEAR_END,
    )
    assert result.value.item() == pytest.approx(5)


@pytest.mark.parametrize(("retires", "in_deferral"), [("2028-12-20", 1), ("2028-12-31", 2), ("2029-01-10", 2)])
def test_an_increase_is_on_the_terms_of_deferral_only_up_to_the_day_of_retirement(project, retires, in_deferral):
    contract = {"type": "annuity", "payment": 12, "revaluation": 0.1}
    row = {"policy": 1, "contract": "term", "age": 60, "term": 3, "retirement_date": retires}
    result = project.run([row], contracts={"term": contract}, market={"rate": 0}, valuation_date=YEAR_END, **CERTAIN)
    assert result.value.item() == pytest.approx(12 * 1.1**in_deferral)


def test_a_dated_instalment_has_the_increases_up_to_its_own_date(project):
    """One yearly step holds both the increase on 1 April and the payments of March and October."""
    contract = {"type": "annuity", "payment": 1, "payment_frequency": 1, "indexation": 0.1, "increase_month": 4}
    rows = [
        {"policy": month, "contract": "term", "age": 70, "issue_date": f"2020-{month}-15", "term": 1}
        for month in (3, 10)
    ]
    tables = {"market": {"rate": 0}, "valuation_date": YEAR_END, "grid": {"steps_per_year": 1}}
    result = project.run(rows, contracts={"term": contract}, **tables, **CERTAIN)
    np.testing.assert_allclose(result.policy_value[0], [1, 1.1])


def test_a_term_that_was_rounded_adds_no_premium(project):
    """115 months are left, which one decimal makes 9.6 years."""
    row = {"policy": 1, "contract": "term", "age": 40, "term": 9.6, "months_in_force": 125, "premium_frequency": 1}
    assert project.run([row | {"premium": 1}], market={"rate": 0}, **CERTAIN).value.item() == pytest.approx(-9)


def test_commission_that_was_paid_days_ago_comes_back_in_a_mass_lapse(project):
    contract = {"type": "traditional", "premium": 1000, "premium_frequency": 1, "commission": [0.8, 0], "clawback": 1}
    result = project.run(
        [{"policy": 1, "contract": "term", "age": 40, "issue_date": "2026-12-20", "policy_term": 1}],
        contracts={"term": contract},
        stresses={"all": {"mass_lapse": 1}},
        valuation_date=YEAR_END,
    )
    assert (result.value.item(), result.stress_value.item()) == (0, pytest.approx(-800))


@STEPS
def test_a_life_has_its_own_year_of_birth_and_entry_age_however_its_age_is_rounded(project, per_year):
    def survival(file, lives, **keys):
        project.write("q.csv", file)
        rows = [
            {"policy": k, "contract": "term", "term": 1, "maturity_benefit": 1} | row for k, row in enumerate(lives)
        ]
        mortality = {"model": "table", "file": "q.csv"} | keys
        tables = {"market": {"rate": 0}, "valuation_date": YEAR_END, "grid": {"steps_per_year": per_year}}
        return project.run(rows, mortality=mortality, **tables).policy_value[0]

    by_birth = "age,1959,1960,1961\n" + "".join(f"{age},0.1,0.2,0.3\n" for age in range(60, 75))
    births = [{"birth_date": day} for day in ("1959-12-31", "1960-01-01", "1960-03-20", "1960-12-31", "1961-01-10")]
    np.testing.assert_allclose(survival(by_birth, births, across="birth_year"), [0.9, 0.8, 0.8, 0.8, 0.7])

    by_entry = "age,0,1,2,3,4,5\n" + "".join(f"{age}{f',{age / 200}' * 5},0.01\n" for age in range(30, 60))
    entries = [{"birth_date": "1985-03-16", "issue_date": day} for day in ("2025-03-10", "2025-03-16", "2025-11-20")]
    found = survival(by_entry, entries, across="duration", rows="entry_age")
    np.testing.assert_allclose(found, 1 - np.array([39, 40, 40]) / 200)
