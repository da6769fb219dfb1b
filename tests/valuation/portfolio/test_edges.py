"""Nothing vanishes in silence at the edge of a term, an age or a table."""

import datetime

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.projects import DEVIATION, LEE_CARTER

TODAY = datetime.date(2022, 12, 31)


@pytest.mark.parametrize(
    ("columns", "last_days", "ended"),
    [
        ("term", "0.01", "0"),
        ("maturity_date", "2023-01-01", "2022-12-31"),
        ("policy_term,months_in_force", "10,119.9", "10,120"),
        ("policy_term,issue_date", "10,2013-01-10", "10,2012-12-31"),
    ],
)
@pytest.mark.parametrize("steps_per_year", [1, 12])
def test_a_policy_in_force_gets_a_step_and_one_that_has_ended_none(project, columns, last_days, ended, steps_per_year):
    policies = f"policy,contract,age,{columns}\n1,term,50,{last_days}\n2,term,50,{ended}\n"
    book = project.read(policies, valuation_date=TODAY, grid={"steps_per_year": steps_per_year})
    assert book["steps"].tolist() == [1, 0]


def test_a_life_just_below_the_last_age_gets_a_step(project):
    assert project.read("policy,contract,age\n1,term,119.99\n")[["age", "steps"]].values.tolist() == [[1439, 1]]


def test_a_life_older_than_its_table_is_named(project):
    project.write("q.csv", "age,q\n99,0.28\n100,0.3\n")
    said = project.question(
        "mortality.table_end",
        "policy,contract,age\nP1,term,100.9\nP2,term,101\n",
        mortality={"model": "table", "file": "q.csv"},
    )
    assert 'policy "P2" is older than the table of the basis "default", which stops at age 101' in said
    assert "P1" not in said


def test_such_a_column_is_harmless_beside_the_real_one(project):
    assert not project.warnings("policy,contract,age,months_in_force,duration\n1,term,40,12,1\n")


def test_serial_dates_count_from_1904_in_a_workbook_that_says_so(project):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    born = datetime.date(1957, 12, 31)
    serial = (born - datetime.date(1904, 1, 1)).days
    for row in (["policy", "contract", "birth_date"], [1, "term", serial], [2, "term", born]):
        book.active.append(row)
    book.save(project.folder / "book.xlsx")
    assert project.read(portfolio={"file": "book.xlsx"}, valuation_date=TODAY)["age"].tolist() == [780, 780]


def test_an_ended_book_is_worth_0_once_accepted_and_has_no_capital(project):
    loaded = ["two_step_financial", "two_step_actuarial", "time_consistent", "eiopa"]
    valuations = {method: {"method": method, "principle": DEVIATION} for method in loaded}
    valuations["robust"] = {"method": "robust_best_estimate", "bound": 0.5}
    result = project.run(
        "policy,contract,age,term\n1,term,40,0\n",
        accept=["portfolio.file"],
        mortality=LEE_CARTER,
        market={"rate": 0.02, "funds": {"a": {"volatility": 0.1}}},
        grid={"financial": 256, "actuarial": 128, "steps_per_year": 1},
        valuations=valuations,
    )
    assert not result["value"].any()
    assert not result.attrs["warnings"]
    capital = {"method": "scr", "assets": 1, "fund": "a"}
    assert "valuations.capital: no policy is in force" in project.refusal(valuations={"capital": capital})
