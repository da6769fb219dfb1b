"""Reserves and profit, against commutation sums and slow recursions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.commands import command
from tests.projects import MAKEHAM, Counting
from valuation.accounts.reserves.one_state import Recursions

YEARLY = {"steps_per_year": 1}
NET = {"method": "net_premium", "rate": 0.02, "mortality": {"scale": 1.2}}
GROSS = {"method": "gross_premium", "rate": 0.02, "mortality": {"scale": 1.2}}
MARKET_CONSISTENT = {"best": {"method": "best_estimate"}, "profit": {"method": "profit", "reserves": "basis"}}
ENDOWMENT = {"entry_age": 45, "policy_term": 20, "premium": 50, "death_benefit": 1000, "maturity_benefit": 800}


def alive(age, times, scale=1.0):
    a, b, c = (MAKEHAM[key] for key in "abc")
    return np.exp(-scale * (a * times + b * c**age * (c**times - 1) / np.log(c)))


def value_of(chance, rate, start=0.0, death=0.0, maturity=0.0, per_year=1):
    """Of a status whose chance is given by time, from 1."""
    v = (1 + rate) ** -(np.arange(len(chance)) / per_year)
    return np.sum(start * chance[:-1] * v[:-1] - death * np.diff(chance) * v[1:]) + maturity * chance[-1] * v[-1]


def policy_values(chance, rate, death, maturity, due, zillmer=0.0, per_year=1):
    """At each time: the net premium reserve with no floor, and the value of the benefits."""
    death, due = (np.broadcast_to(each, len(chance) - 1) for each in (death, due))
    benefits, annuity = np.zeros((2, len(chance)))
    for t in range(len(chance) - 1):
        benefits[t] = value_of(chance[t:] / chance[t], rate, 0, death[t:], maturity, per_year)
        annuity[t] = value_of(chance[t:] / chance[t], rate, due[t:], per_year=per_year)
    return benefits - (benefits[0] + zillmer) / annuity[0] * annuity, benefits


def run(project, policies, contract, basis, **tables):
    rows = [{"policy": f"P{k}", "contract": "own"} | policy for k, policy in enumerate(policies)]
    tables = {"grid": YEARLY, "valuations": MARKET_CONSISTENT} | tables
    result = project.run(rows, contracts={"own": contract}, reserves={"basis": basis}, **tables)
    return result, project.group("reserves/basis")


def check_value_in_force(project, result):
    """On market-consistent rates and with no tax, it is the reserve less the best estimate."""
    profit = project.group("valuations/profit")
    best = result["value"].sel(valuation="best").item()
    assert profit["value_in_force"] == pytest.approx(profit["opening_reserve"].item() - best, rel=1e-9)
    assert project.group("run_off")["later_best_estimate"][0] == pytest.approx(best, rel=1e-9)
    np.testing.assert_allclose(profit["profit_by_source"].sum("profit_source"), profit["profit"], atol=1e-8)
    return profit


def test_a_monthly_reserve_has_its_premium_dates_and_its_amounts_at_entry(project):
    contract = {
        "type": "traditional",
        "premium_frequency": 4,
        "premium_term": 15,
        "benefit_growth": 0.03,
        "lapse": 0.04,
    }
    policy = ENDOWMENT | {"months_in_force": 62, "count": 3, "premium_growth": 0.02}
    result, found = run(project, [policy], contract, NET | {"zillmer": 0.02}, grid={"steps_per_year": 12})
    months = np.arange(240)
    growth = 1.03 ** (months // 12 - 5)
    due = (months % 3 == 0) * (months < 180) / 4
    on_basis = alive(45, np.arange(241) / 12, 1.2)
    reserves, _ = policy_values(on_basis, 0.02, 1000 * growth, 800 * growth[-1], due, 0.02 * 1000 * growth[0], 12)
    years = np.arange(15)
    in_force = 3 * alive(45 + 62 / 12, years) * 0.96**years
    np.testing.assert_allclose(found["reserve"][:15], in_force * reserves[62::12], rtol=1e-10)
    np.testing.assert_allclose(project.group("run_off")["lives_in_force"][:15], in_force, rtol=1e-10)
    check_value_in_force(project, result)


def test_rates_by_table_a_cap_and_a_floor_at_the_surrender_value(project):
    project.write("rates.csv", "tariff,rate\nold,4%\nnew,1%\n")
    policies = [ENDOWMENT | {"months_in_force": 24, "tariff": name} for name in ("old", "new")]
    basis = NET | {"rate": {"file": "rates.csv", "by": "tariff"}, "cap": 0.7, "floor": "surrender_value"}
    _, found = run(project, policies, {"type": "traditional", "surrender_value": 70}, basis)
    chance = alive(47, np.arange(19), 1.2)
    capped = value_of(chance, 0.01, -35, 1000, 800)
    assert policy_values(alive(45, np.arange(21), 1.2), 0.04, 1000, 800, 1)[0][2] < 70 < capped
    np.testing.assert_allclose(found["policy_reserve"], [70, capped], rtol=1e-10)


@pytest.mark.parametrize("lives", ["first_death", "second_death"])
def test_two_lives_hold_the_mean_reserve_of_their_statuses(project, lives):
    contract = {"type": "traditional", "lives": lives, "partner_age_gap": 10}
    result, found = run(project, [ENDOWMENT], contract, NET)
    terms = [(1, [45, 55])] if lives == "first_death" else [(1, [45]), (1, [55]), (-1, [45, 55])]

    def both(ages, times, scale=1.2):
        return np.prod([alive(age, times, scale) for age in ages], axis=0)

    at_entry = sum(multiple * both(ages, np.arange(21)) for multiple, ages in terms)
    premium = value_of(at_entry, 0.02, 0, 1000, 800) / value_of(at_entry, 0.02, 1)
    later = (
        k * both(ages, 8, 1.0) * value_of(both(np.add(ages, 8), np.arange(13)), 0.02, -premium, 1000, 800)
        for k, ages in terms
    )
    assert found["reserve"][8] == pytest.approx(sum(later), rel=1e-10)
    check_value_in_force(project, result)


def test_a_pension_with_a_partner_and_increases(project):
    contract = {"type": "annuity", "reversion": 0.6, "partner_age_gap": -3, "index_link": {"cap": 0.05}, "expense": 2}
    market = {"rate": 0.03, "inflation": {"rate": np.log(1.02)}}
    result, found = run(project, [{"age": 70, "term": 25, "payment": 100}], contract, NET, market=market)
    x, y = alive(70, np.arange(26), 1.2), alive(67, np.arange(26), 1.2)
    assert found["reserve"][0] == pytest.approx(100 * np.sum((x + 0.6 * y * (1 - x))[:-1]), rel=1e-10)
    check_value_in_force(project, result)


def test_a_gross_premium_reserve_is_the_best_estimate_on_its_basis_and_a_stress_leaves_it(project):
    contract = {"type": "traditional", "lapse": 0.08, "expense": 5, "commission": 0.03, "surrender_value": 90}
    basis = GROSS | {"margins": {"lapse": -0.5, "expenses": 0.2}, "floor": "none"}
    policies = [ENDOWMENT | {"months_in_force": 60, "claim_expense": 10}]
    result, found = run(project, policies, contract, basis, stresses={"more": {"lapse": 0.5, "mortality": 0.1}})
    check_value_in_force(project, result)
    changes = result["stress_value_change"].values[0]
    assert changes[1] == pytest.approx(-changes[0], rel=1e-9)
    prudent = {"type": "traditional", "lapse": 0.04, "expense": 6, "commission": 0.03, "surrender_value": 90}
    tables = {"market": {"rate": np.log(1.02)}, "mortality": MAKEHAM | {"scale": 1.2}}
    expected, _ = run(project, [policies[0] | {"claim_expense": 12}], prudent, GROSS | {"floor": "none"}, **tables)
    assert found["reserve"][0] == pytest.approx(expected["value"][0].item(), rel=1e-10)
    np.testing.assert_allclose(project.group("valuations/profit")["profit_by_source"], 0, atol=1e-9)


def test_each_source_of_profit_is_the_textbooks(project):
    contract = {"type": "traditional", "lapse": 0.1, "expense": 4, "surrender_value": 120}
    test = {"method": "profit", "reserves": "basis", "earned_rate": 0.05, "discount_rate": 0.09, "tax": 0.3}
    test["capital"] = {"reserves": 0.04, "sum_assured": 0.003}
    _, held = run(project, [ENDOWMENT | {"months_in_force": 60}], contract, NET, valuations={"profit": test})
    chance = alive(45, np.arange(21), 1.2)
    reserves, benefits = policy_values(chance, 0.02, 1000, 800, 1)
    net_premium, q = benefits[0] / value_of(chance, 0.02, 1), 1 - alive(50, 1)
    expected = {
        "mortality": (1 - alive(50, 1, 1.2) - q) * (1000 - reserves[6]),
        "lapses": (1 - q) * 0.1 * (reserves[6] - 120),
        "loadings": 50 - 4 - net_premium,
        "interest": 0.05 * (reserves[5] + 46) - 0.02 * (reserves[5] + net_premium),
    }
    expected["tax"] = -0.3 * sum(expected.values())
    found = project.group("valuations/profit")
    np.testing.assert_allclose(
        found["profit_by_source"].sel(year=1, profit_source=list(expected)), [*expected.values()]
    )
    capital = (0.04 * held["reserve"] + 3 * project.group("run_off")["lives_in_force"]).values
    assert found["cost_of_capital"] == pytest.approx((0.09 - 0.05 * 0.7) * capital @ 1.09 ** -np.arange(1, 17))


@pytest.fixture
def infinities_after_a_rules_reserves(monkeypatch):
    """Kernels check no bounds, so this shows up one that reads on."""
    for_each_life = Recursions.for_each_life

    def followed_by_infinities(self):
        reserves = for_each_life(self)
        return np.concatenate([reserves, np.full((100, 2), np.inf)])[: len(reserves)]

    monkeypatch.setattr(Recursions, "for_each_life", followed_by_infinities)


def test_surrender_and_paid_up_values_on_a_reserve(project, infinities_after_a_rules_reserves):
    share = {"reserve": "basis", "scale": 0.9}
    contract = {"type": "traditional", "lapse": 0.05, "paid_up": 0.1, "surrender_value": share, "paid_up_factor": share}
    stresses = {"run": {"mass_lapse": 1, "valuations": ["best"]}}
    result, found = run(project, [ENDOWMENT | {"months_in_force": 60}], contract, NET, stresses=stresses)
    reserves, benefits = policy_values(alive(45, np.arange(21), 1.2), 0.02, 1000, 800, 1)
    value, in_force, paying, levels, held = 0.0, 1.0, 1.0, 0.0, []
    for t in range(5, 20):
        held.append(in_force * (paying * reserves[t] + levels * benefits[t]))
        p = alive(45 + t, 1)
        leaving = (
            800 * (paying + levels) if t == 19 else 0.05 * 0.9 * (paying * reserves[t + 1] + levels * benefits[t + 1])
        )
        at_end = (1 - p) * 1000 * (paying + levels) + p * leaving
        value += in_force * np.exp(-0.03 * (t - 5)) * (np.exp(-0.03) * at_end - 50 * paying)
        levels += 0.1 * paying * 0.9 * reserves[t + 1] / benefits[t + 1] if t < 19 else 0.0
        in_force, paying = in_force * p * 0.95, 0.9 * paying
    assert result["value"][0] == pytest.approx(value, rel=1e-10)
    assert result["stress_value"][0, 0] == pytest.approx(0.9 * reserves[5], rel=1e-10)
    np.testing.assert_allclose(found["reserve"][:-1], held, rtol=1e-10)
    check_value_in_force(project, result)


@pytest.mark.parametrize("basis", [NET, GROSS | {"margins": {"parameters": {"to.sick": 0.5}}}])
def test_each_state_has_its_own_reserve_and_floor(project, basis):
    states = {"healthy": {"premium": 150, "to": {"sick": 0.02}}, "sick": {"payment": 1000, "to": {"healthy": 0.3}}}
    policy = {"entry_age": 50, "policy_term": 10, "months_in_force": 24}
    result, found = run(project, [policy], {"type": "multi_state", "states": states}, basis)
    falling_sick = 0.03 if "margins" in basis else 0.02

    def values(premium, payment):
        by_time = [np.zeros(2)]
        for age in range(59, 49, -1):
            later = np.array([[1 - falling_sick, falling_sick], [0.3, 0.7]]) @ by_time[0]
            by_time.insert(0, alive(age, 1, 1.2) / 1.02 * np.add(later, [0, payment]) - [premium, 0])
        return np.array(by_time)

    premium = 150 if "margins" in basis else values(0, 1000)[0, 0] / -values(1, 0)[0, 0]
    reserves = values(premium, 1000)
    assert reserves[5, 0] < 0 < reserves[5, 1]
    lives = alive(52, 3) * np.linalg.matrix_power([[0.98, 0.02], [0.3, 0.7]], 3)[0]
    assert found["reserve"][3] == pytest.approx(lives @ np.maximum(reserves[5], 0), rel=1e-10)
    check_value_in_force(project, result)


def non_unit_reserve(account, age, years):
    """For each life, with a fee of 1%, expenses of 9 and a guarantee of 1,000 at maturity, at 2%."""
    accounts = account * (1.02 * 0.99) ** np.arange(years + 1)[:, None]
    later = np.maximum(1000 - accounts[-1], 0)
    for t in range(years - 1, -1, -1):
        later = np.maximum(9 - 0.01 * accounts[t] + alive(age + t, 1, 1.2) * later / 1.02, 0)
    return later


def test_an_account_holds_its_units_and_what_leaves_no_later_loss_in_each_scenario(project):
    contract = {"type": "unit_linked", "fund": "equity", "fee": 0.01, "expense": 9, "maturity_guarantee": 1000}
    tables = {"market": {"rate": 0.03, "funds": {"equity": {"volatility": 0.2}}}, "grid": YEARLY | {"financial": 4096}}
    result, found = run(project, [{"age": 50, "term": 8, "account": 850}], contract, GROSS, **tables)
    assert found["policy_reserve"][0] == pytest.approx(850 + non_unit_reserve(850, 50, 8)[0], rel=1e-10)
    assert found["reserve_error"][0] == 0
    normals = np.linspace(-8, 8, 8001)
    weights = np.exp(-(normals**2) / 2)
    accounts = 850 * 0.99**4 * np.exp(4 * (0.03 - 0.02) + 0.4 * normals)
    expected = alive(50, 4) * np.average(accounts + non_unit_reserve(accounts, 54, 4), weights=weights)
    assert 0 < found["reserve_error"][4] < 2
    assert abs(found["reserve"][4] - expected) < 4 * found["reserve_error"][4]
    check_value_in_force(project, result)


def test_a_reserve_on_improving_mortality_keeps_its_net_premium_from_year_to_year(project):
    project.write(
        "by_birth.csv", pd.DataFrame({"age": range(40, 80)} | {str(1970 + k): 0.01 * 0.9**k for k in range(20)})
    )
    basis = NET | {"mortality": {"model": "table", "file": "by_birth.csv", "across": "birth_year"}}
    _, found = run(
        project, [ENDOWMENT | {"months_in_force": 60}], {"type": "traditional"}, basis, valuation_date="2025-06-30"
    )
    chance = (1 - 0.01 * 0.9**5) ** np.arange(21)
    assert found["reserve"][0] == pytest.approx(policy_values(chance, 0.02, 1000, 800, 1)[0][5], rel=1e-10)


@pytest.mark.parametrize(
    ("option", "figure", "variable"),
    [
        ("--margin", 0.05, "new_business_margin"),
        ("--return", 0.12, "internal_rate_of_return"),
        ("--target", 25, "value_of_new_business"),
    ],
)
def test_solved_premiums_meet_their_target(project, option, figure, variable):
    contract = {"type": "traditional", "initial_expense": 60, "commission": [0.5, 0.02], "lapse": 0.05}
    test = {"method": "profit", "reserves": "basis", "earned_rate": 0.04, "discount_rate": 0.08, "tax": 0.2}
    policies = [{"age": age, "term": 15, "death_benefit": 20_000} for age in (40, 55)]
    run(project, policies, contract, GROSS, valuations={"profit": test | {"initial_costs": "at_entry"}})
    out = project.folder / "premiums.csv"
    solved = command("solve", project.run_file, "--for", "premium", option, figure, "--out", out)
    assert solved.returncode == 0, solved.stderr
    for policy, premium in zip(policies, pd.read_csv(out)["premium"], strict=True):
        run(project, [policy | {"premium": premium}], contract, GROSS, valuations=project.settings["valuations"])
        assert project.group("valuations/profit")[variable] == pytest.approx(figure, rel=1e-8)


def test_a_policys_path_is_in_the_cube_and_the_tables(project):
    contract = {"type": "traditional", "lapse": 0.05, "surrender_value": {"reserve": "basis"}}
    policies = [ENDOWMENT | {"months_in_force": months, "channel": str(months)} for months in (-24, 0, 120)]
    result, found = run(project, policies, contract, NET, portfolio={"segments": ["channel"], "new_business": True})
    check_value_in_force(project, result)
    path = xr.open_dataset(project.out, engine="lifecube")["reserve_path_basis"]
    np.testing.assert_allclose(path.sum("policy"), found["reserve"], atol=1e-9)
    np.testing.assert_allclose(path.sel(policy="P2"), found["reserve_by_segment"].sel(segment="120"), atol=1e-9)
    reserve = policy_values(alive(45, np.arange(21), 1.2), 0.02, 1000, 800, 1)[0][12]
    assert f"{reserve:,.2f}" in command("explain", project.out, "P2").stdout
    for name, file in (("export", "tables.xlsx"), ("workbook", "book.xlsx"), ("report", "report.html")):
        done = command(name, project.out, "--out", project.folder / file)
        assert done.returncode == 0, done.stderr
    exported, book = (pd.read_excel(project.folder / file, None) for file in ("tables.xlsx", "book.xlsx"))
    np.testing.assert_allclose(exported["reserves"]["reserve"], found["reserve"])
    assert {"policy_reserves", "segment_profit", "run_off"} <= exported.keys()
    assert {"Reserves", "Profit by segment"} <= book.keys()
    assert "Profit signature" in (project.folder / "report.html").read_text()


def test_what_a_reserve_cannot_obey_is_refused(project):
    def refusal(basis=NET, contract=None, policy=None, **tables):
        rows = [{"policy": 1, "contract": "own"} | ENDOWMENT | (policy or {})]
        contracts = {"own": {"type": "traditional"} | (contract or {})}
        return project.refusal(rows, contracts=contracts, reserves={"basis": basis}, **tables)

    on_reserve = {"surrender_value": {"reserve": "basis"}}
    assert "this is for the method net_premium" in refusal(GROSS | {"zillmer": 0.01})
    assert "Name a net premium reserve" in refusal(GROSS, on_reserve)
    assert 'Did you mean "basis"' in refusal(contract={"surrender_value": {"reserve": "bases"}})
    assert "a surrender_value of its own" in refusal(contract=on_reserve, policy={"surrender_value": 5})
    assert "has no such basis" in refusal(NET | {"mortality": {"smokers": {"scale": 2}}})
    project.write("from_50.csv", pd.DataFrame({"age": range(50, 100), "q": 0.01}))
    short = NET | {"mortality": {"model": "table", "file": "from_50.csv"}}
    assert 'of the reserve "basis" has no rate for this policy at age 45' in refusal(
        short, policy={"months_in_force": 96}
    )
    assert "discount_rate" in refusal(valuations={"profit": MARKET_CONSISTENT["profit"] | {"earned_rate": 0.04}})
    assert "mass lapse" in refusal(valuations=MARKET_CONSISTENT, stresses={"run": {"mass_lapse": 0.4}})


def test_a_run_that_is_stopped_resumes_with_the_same_reserves(project):
    policies = [ENDOWMENT | {"months_in_force": months} for months in (0, 60, 120)]
    whole = Counting()
    _, expected = run(project, policies, {"type": "traditional"}, NET, chunks={"policies": 1}, cluster=whole)
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(limit=whole.done.total() - 1))
    assert project.run().attrs["graph"]["resumed"] >= whole.done["follow_segments"] == 3
    xr.testing.assert_identical(project.group("reserves/basis"), expected)
