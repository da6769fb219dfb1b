"""Where only the user can know, the run stops and gives the line that answers. All else passes."""

import datetime

import numpy as np
import pytest

from tests.projects import MAKEHAM

FLAT = {"market": {"rate": 0.03, "funds": {"equity": {"volatility": 0}}}}
CONTRACTS = {
    "term": {"type": "traditional"},
    "pension": {"type": "annuity", "retirement_age": 67},
    "savings": {"type": "unit_linked", "fund": "equity"},
}
TERM = {"contract": "term", "age": 40, "term": 10, "months_in_force": 30, "premium": 50, "death_benefit": 1000}
PENSION = {"contract": "pension", "age": 52, "payment": 1000}
SAVINGS = {"contract": "savings", "age": 40, "term": 10, "months_in_force": 30, "account": 1000}


@pytest.fixture(autouse=True)
def no_answers(project):
    project.set(portfolio={"defaults": {}}, contracts=CONTRACTS, **FLAT)


def book(row, **columns):
    """Two policies, with these cells."""
    return [row | {"policy": k} | {name: cells[k] for name, cells in columns.items()} for k in range(2)]


def without(row, *names):
    return {name: cell for name, cell in row.items() if name not in names}


@pytest.mark.parametrize(
    ("row", "column", "cells", "meaning"),
    [
        (TERM, "Mode", ["Annual", "Monthly"], "premium_frequency"),
        (TERM, "Zahlweise", [1, 12], "premium_frequency"),
        (TERM, "PREM_FREQ", [12, 12], "premium_frequency"),
        (TERM, "Billing", ["Quarterly", "Half-yearly"], "premium_frequency"),
        (PENSION, "Pay frequency", ["A", "M"], "payment_frequency"),
        (TERM, "Units", [5, 20], "a number of units"),
        (TERM, "FX rate", [1, 0.85], "a rate of exchange"),
        (TERM, "INIT_POLS_IF", [250, 31.5], "count"),
        (TERM, "policy_count", [2, 1], "count"),
        (TERM, "Status", ["In force", "Lapsed"], "a status, by which some policies are no longer"),
        (PENSION, "Status", ["Deferred", "Widow"], "a status, by which some draw their pension"),
        (PENSION, "Escalation", ["3%", "0%"], "indexation"),
        (TERM, "Premium paying term", [5, 10], "premium_term"),
        (without(TERM, "term"), "Expiry date", ["2031-05-01", "2040-01-01"], "maturity_date"),
        (without(TERM, "term"), "POL_TERM_Y", [20, 25], "policy_term"),
        (without(TERM, "premium"), "Annual premium", [50, 60], "premium"),
        (SAVINGS, "Sum assured", [5000, 0], "death_benefit"),
        (TERM, "surrender_valeu", [10, 20], "surrender_value"),
        (TERM, "In force", ["Y", "N"], "a mark, by which some policies are no longer"),
        (PENSION, "Date of death", ["9999-12-31", "2025-03-01"], "the date on which some policies ended"),
        (TERM, "Paid up", ["N", "Y"], "a mark on policies that pay no more"),
        (TERM, "Maturity value", [500, 0], "maturity_benefit"),
        (TERM, "Reversionary bonus", [120, 0], "a bonus that is owed"),
        (TERM, "Extra mortality", ["50%", "0%"], "a rating on mortality"),
        (TERM, "Scaling factor", [10, 1], "count"),
        (TERM, "base", [10, 20], "an amount that no contract of this run has"),
    ],
)
def test_an_unused_column_that_bears_on_the_value_stops_the_run_until_it_is_answered(
    project, row, column, cells, meaning
):
    asked = project.question(f"unused.{column}", book(row, **{column: cells}))
    assert f'the column "{column}" is not used, but looks like {meaning}' in asked
    assert not project.warnings(portfolio={"ignore": [column]})


def test_columns_that_bear_on_nothing_pass(project):
    others = {
        "Country": ["NL", "DE"],
        "County": ["Kent", "Fife"],
        "Agent": [1041, 2210],
        "Currency": ["EUR", "eur"],
        "Account manager": ["North", "South"],
        "Bank account": [12345678, 87654321],
        "Premium band": [1, 2],
        "Premiums paid to date": [1500, 900],
        "Payment mode": ["Direct debit", "Card"],
        "Sales mode": ["Broker", "Direct"],
        "Statement frequency": ["Annual", "Monthly"],
        "Status": ["In force", "In force"],
        "Business unit": [3, 4],
        "Units": [1, 1],
        "Last review date": ["2025-03-01", "2026-01-15"],
        "Duration": [30, 30],
        "Terminal": ["A", "B"],
        "Active": ["Y", "Y"],
        "Lapse date": ["9999-12-31", "9999-12-31"],
        "Weight": [82, 64],
        "Policyholder": ["First", "Second"],
    }
    inputs = project.check(book(TERM, **others))
    assert (inputs.warnings, inputs.summary.unused_columns) == ([], list(others))


@pytest.mark.parametrize("column", ["Currency", "CCY", "Denomination"])
def test_two_currencies_are_not_added_even_from_two_files_or_as_segments(project, column):
    first, second = book(TERM, **{column: ["EUR", "HUF"]})
    project.write("more.csv", [second])
    files = {"file": ["policies.csv", "more.csv"], "segments": [column]}
    assert "more than one currency (EUR, HUF)" in project.question(f"unused.{column}", [first], portfolio=files)
    assert project.check(portfolio={"filter": {column: "EUR"}}, accept=["portfolio.filter"]).summary.rows == 1


def test_a_column_in_another_unit_is_asked_about_and_a_multiple_of_it_needs_no_file(project):
    rows = book(without(TERM, "premium"), **{"Monthly premium": [5, 7]})
    asked = project.question("portfolio.premium", rows, portfolio={"columns": {"premium": "Monthly premium"}})
    assert 'premium = { times = "Monthly premium", scale = 12 }' in asked
    contracts = {"term": {"type": "traditional", "premium": {"times": "Monthly premium", "scale": 12}}}
    result = project.run(
        portfolio={"columns": {}}, contracts=contracts, market={"rate": 0}, mortality={"model": "none"}
    )
    np.testing.assert_allclose(result.policy_value[0], [-600, -840])
    contracts["term"]["premium"]["times"] = "Premium"
    assert "own column" in project.refusal(contracts=contracts)
    in_months = book(without(TERM, "term"), **{"Term (months)": [120, 60]})
    tables = {"portfolio": {"columns": {"term": "Term (months)"}}, "contracts": CONTRACTS, **FLAT}
    assert "speaks of months" in project.question("portfolio.term", in_months, **tables)


@pytest.mark.parametrize(("row", "amount"), [(TERM, "death_benefit"), (PENSION, "payment"), (SAVINGS, "account")])
def test_an_empty_cell_for_a_policys_whole_worth_is_not_0_until_a_default_says_so(project, row, amount):
    asked = project.refusal(book(row, **{amount: [100, None]}))
    assert asked.startswith(f"policies.csv, row 3, column {amount}: the policy has no {amount}")
    assert project.run(portfolio={"defaults": {amount: 0}}).policy_value[0, 0] != 0


def test_a_savings_policy_that_is_sold_today_needs_no_account_and_an_empty_count_is_asked_for(project):
    assert not project.warnings(book(SAVINGS, months_in_force=[30, 0], account=[100, None], premium=[0, 50]))
    assert "row 3, column count: the cell is empty" in project.refusal(book(TERM, count=[800, None]))


@pytest.mark.parametrize("term", [240, 2035])
def test_a_term_that_looks_like_months_or_a_calendar_year_is_asked_about(project, term):
    assert not project.warnings(book(TERM, term=[999, 9999]))
    assert f'row 3, column term: "{term}" years would run' in project.question(
        "portfolio.term", book(TERM, term=[10, term])
    )


def test_a_maturity_benefit_with_no_term_is_asked_about(project):
    rows = book(TERM, term=[10, None], maturity_benefit=[500, 500])
    assert "row 3, column term: it has a maturity_benefit but no term" in project.question("portfolio.term", rows)


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"lapse": [0.1, 0.05]}, "its lapse goes by that"),
        ({"commission": {"file": "by_year.csv", "by": ["policy_year"]}}, "its commission goes by that"),
        ({"expense": {"file": "by_age.csv", "by": ["entry_age"]}}, "its expense goes by that"),
        ({"initial_expense": 100}, "its initial_expense is paid only"),
        ({"premium_term": 5}, "its premium_term counts from entry"),
        ({"premium_frequency": 1}, "its premium dates count from entry"),
    ],
)
def test_no_time_in_force_is_asked_for_where_something_depends_on_it(project, keys, why):
    project.write("by_year.csv", "policy_year,rate\n1,0.5\n2,0\n")
    project.write("by_age.csv", "entry_age,amount\n18,5\n")
    assert not project.warnings(book(without(TERM, "months_in_force")))
    assert why in project.refusal(contracts={"term": {"type": "traditional"} | keys})
    assert "row 2" not in project.refusal(book(TERM, months_in_force=[30, None]))
    assert not project.warnings(portfolio={"defaults": {"months_in_force": 0}})


@pytest.mark.parametrize(
    ("column", "cells", "ours"),
    [
        ("duration_mth", [14, 3], "months_in_force"),
        ("DURATIONIF_M", [14, 3], "months_in_force"),
        ("Start", ["2020-03-15", "2021-08-20"], "issue_date"),
        ("Commencement Date", ["2020-03-15", "2021-08-20"], "issue_date"),
    ],
)
def test_the_question_names_a_column_that_looks_like_a_time_in_force(project, column, cells, ours):
    rows = book(without(TERM, "months_in_force"), **{column: cells})
    asked = project.refusal(rows, contracts={"term": {"type": "traditional", "benefit_growth": 0.03}})
    assert f'its anniversaries count from entry\n  Set columns = {{ {ours} = "{column}" }}' in asked


def test_select_mortality_and_yearly_pensions_need_a_time_in_force_too(project):
    rows = book(PENSION | {"deferral": 0, "payment_frequency": 1})
    assert "its payment dates count from entry" in project.refusal(rows)
    project.write("by_year.csv", "policy_year,factor\n1,0.5\n3,1\n")
    mortality = MAKEHAM | {"scale": {"file": "by_year.csv", "by": ["policy_year"]}}
    assert "its mortality goes by that" in project.refusal(book(PENSION), mortality=mortality)


@pytest.mark.parametrize("table", ["age,Rate per 1000\n18,5", "age,rate (‰)\n18,5", "age,rate,unit\n18,5,per mille"])
def test_a_table_that_states_a_unit_needs_its_scale(project, table):
    project.write("tariff.csv", table)
    premium = {"file": "tariff.csv", "by": ["age"], "times": "death_benefit"}
    rows = book(without(TERM, "premium"), death_benefit=[1000, 2000])
    assert "states a unit" in project.refusal(rows, contracts={"term": {"type": "traditional", "premium": premium}})
    contracts = {"term": {"type": "traditional", "premium": premium | {"scale": 0.001}}}
    result = project.run(contracts=contracts, market={"rate": 0}, mortality={"model": "none"})
    np.testing.assert_allclose(result.policy_value[0], [-50, -100])


def test_a_number_between_two_rows_falls_in_a_band_only_if_they_are_no_codes(project):
    def lapses(key, **keys):
        project.write("t.csv", f"{key},rate\n100,0.04\n110,0.02\n")
        lapse = {"file": "t.csv", "by": [key]} | keys
        return {
            "policies": book(TERM, **{key: [100, 103]}),
            "contracts": {"term": CONTRACTS["term"] | {"lapse": lapse}},
        }

    assert 'row 3, column plan: t.csv has no row for its plan "103"' in project.refusal(**lapses("plan"))
    for tables in (lambda: lapses("plan", bands=["plan"]), lambda: lapses("salary")):
        first, second = project.run(**tables()).policy_value[0]
        assert first == second


def test_a_code_that_only_another_group_of_rows_has_is_lacking_too(project):
    project.write("t.csv", "channel,plan,rate\nbroker,1,0.04\nbroker,2,0.03\ndirect,1,0.02\n")
    contract = CONTRACTS["term"] | {"lapse": {"file": "t.csv", "by": ["channel", "plan"]}}
    asked = project.refusal(book(TERM, channel=["broker", "direct"], plan=[2, 2]), contracts={"term": contract})
    assert asked.startswith("policies.csv, row 3, column plan")


def test_a_known_partner_does_not_take_the_contracts_chance_of_having_one_in_silence(project):
    contract = {"type": "annuity", "reversion": 0.5, "partner_probability": 0.8, "partner_age_gap": -3}
    rows = book(PENSION, partner_age=[None, 50])
    asked = project.question("portfolio.partner_probability", rows, contracts={"pension": contract})
    assert asked.startswith("policies.csv, row 3")
    assert not project.warnings(book(PENSION, partner_age=[None, 50], partner_probability=[None, 1]))


def test_a_misspelt_filter_stops_the_run_and_one_that_is_only_absent_does_not(project):
    rows = book(TERM, Line=["Retail", "Group"])
    assert "no row holds Grup" in project.question("portfolio.filter", rows, portfolio={"exclude": {"Line": "Grup"}})
    assert "no row holds Bulk" in project.warnings(portfolio={"exclude": {"Line": "Bulk"}})


def test_a_curve_must_reach_as_far_as_lives_are_likely_to(project):
    """A quarter of those aged 52 are alive after 42 years, and all are dead after 68."""
    market = {"curve": {"file": "curve.csv"}, "funds": FLAT["market"]["funds"]}
    project.write("curve.csv", "term,rate\n1,0.02\n30,0.03\n")
    assert "its rates end at 30 years" in project.question("market.curve.end", book(PENSION), market=market)
    assert not project.warnings(book(TERM))
    project.write("curve.csv", "term,rate\n1,0.02\n50,0.03\n")
    assert not project.warnings(book(PENSION))


def test_all_questions_and_faults_come_at_once(project):
    said = project.refusal(book(TERM, Mode=["Annual", "Monthly"], age=[40, "4S"]), valuation_date=datetime.date.max)
    assert '"4S" is not a number' in said
    assert '"Mode" is not used' in said


@pytest.mark.parametrize(
    ("header", "cell"),
    [("Rates by age nearest birthday\nage,q", ""), ("age nearest birthday,q", ""), ("age,q,Age basis", ",Nearest")],
)
def test_a_life_table_that_names_another_age_basis_is_asked_about(project, header, cell):
    project.write("table.csv", header + "".join(f"\n{age},0.01{cell}" for age in range(30, 100)))
    table = {"model": "table", "file": "table.csv"}
    assert 'Set age_basis = "nearest"' in project.question("mortality.age_basis", book(TERM), mortality=table)
    assert not project.warnings(mortality=table | {"age_basis": "nearest"})
