"""Instalments, commission, expenses, reinsurance, new business and tables, against a slow projection."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.queries.explain import explain
from cluster.queries.export import export
from cluster.queries.stored_run import StoredRun
from cluster.report.page import write_report
from cluster.storage.location import Location
from tests.projects import AS_DRAWN, MAKEHAM
from tests.slow import makeham_survival, present_value, project_policy

TODAY, AS_YEARS = datetime.date(2024, 9, 30), 2024 + 274 / 366
GROSS_AND_NET = {"gross": {"method": "best_estimate"}, "net": {"method": "best_estimate", "net": True}}
FILES = {
    "lapse.csv": "channel,policy_year,rate\nbroker,1,0.2\nbroker,3,0.08\ndirect,1,0.05\n",
    "commission.csv": "channel,1,2,4\nbroker,1.2,0.05,0.02\ndirect,0.1,0,0\n",
    "rates.csv": "sex,attained_age,per_mille\nM,0,2\nM,43,3\nM,46,5\nF,0,1.5\nF,45,2.5\n",
    "inflation.csv": "calendar_year,rate\n2024,0.06\n2026,0.02\n2027,0.01\n",
    "smoking.csv": "smoker,policy_year,attained_age,factor\nN,1,0,0.5\nN,3,0,0.9\nY,1,0,2\nY,1,44,30\n",
}


def tables_for(policy):
    """The same figures as functions."""
    is_broker, is_male = policy["channel"] == "broker", policy["sex"] == "M"

    def rate(year, age, calendar):
        return ((2 if age < 43 else 3 if age < 46 else 5) if is_male else 1.5 if age < 45 else 2.5) / 1000

    return {
        "lapse.csv": lambda year, *_: policy["loyalty"] * ((0.2 if year < 3 else 0.08) if is_broker else 0.05),
        "commission.csv": [1.2, 0.05, 0.05, 0.02] if is_broker else [0.1, 0],
        "rates.csv": rate,
        "inflation.csv": lambda year, age, calendar: {2024: 0.06, 2025: 0.06, 2026: 0.02}.get(calendar, 0.01),
    }


SHARED = {
    "lapse": {"file": "lapse.csv", "by": ["channel", "policy_year"], "times": "loyalty"},
    "commission": {"file": "commission.csv", "by": "channel", "across": "policy_year"},
    "expense_inflation": {"file": "inflation.csv", "by": "calendar_year"},
    "expense": [90, 30],
    "initial_expense": 250,
    "claim_expense": 120,
}
RISK_PREMIUM = {"file": "rates.csv", "by": ["sex", "attained_age"], "scale": 0.001}
CONTRACTS = {
    "rising": SHARED
    | {
        "type": "traditional",
        "premium": 400,
        "benefit_growth": [0.05, 0.02],
        "premium_growth": 0.03,
        "clawback": [1, 0.5, 0.25, 0],
        "expense_on_nil_claims": False,
        "reinsurance": {"share": 0.8, "retention": 100_000, "commission": [0.5, 0.1]},
    },
    "mortgage": SHARED
    | {
        "type": "traditional",
        "premium": [300, 350, 420],
        "cover": "repayment",
        "loan_rate": 0.045,
        "premium_term": 3,
        "clawback": [1, 0],
        "surrender_value": [0, 500],
        "maturity_benefit": 1000,
        "reinsurance": {"share": 0.6, "risk_premium": RISK_PREMIUM, "commission": 0.05},
    },
    "pension": SHARED
    | {"type": "annuity", "payment": [800, 900], "deferral": 1, "indexation": 0.02, "reinsurance": {"share": 0.3}},
    "savings": SHARED
    | {
        "type": "unit_linked",
        "account": 0,
        "fund": "equity",
        "premium": 1200,
        "fee": 0.01,
        "guarantee_premiums": True,
        "death_guarantee": 20_000,
        "maturity_guarantee": 10,
        "clawback": [0.9, 0],
        "reinsurance": {"share": 0.5, "risk_premium": RISK_PREMIUM},
    },
}


def book(per_year):
    random, rows = np.random.default_rng(per_year), []
    for number, steps_in_force in enumerate([0, 1, -1, per_year + 1, -per_year - 1, 3 * per_year]):
        for contract in CONTRACTS:
            row = {
                "policy": f"{contract} {number}",
                "contract": contract,
                "age": 41 + random.integers(4 * per_year) / per_year,
                "term": 4 + random.integers(per_year) / per_year,
                "months_in_force": 12 * steps_in_force // per_year,
                "count": random.integers(1, 4),
                "sex": random.choice(["M", "F"]),
                "smoker": random.choice(["N", "Y"]),
                "channel": random.choice(["broker", "direct"]),
                "loyalty": random.choice([0.5, 1, 1.3]),
            }
            row |= {"premium_frequency": int(frequency)} if (frequency := random.choice([0, 1, 2, 4, 12])) else {}
            row |= {"death_benefit": random.choice([80_000, 300_000])} if contract in ("rising", "mortgage") else {}
            rows.append(row)
    rows[0]["lapse"] = 0.33  # a filled cell wins over the table
    return rows


def slow_flows(policy, per_year, growth):
    terms, functions = {}, tables_for(policy)
    for name, value in CONTRACTS[policy["contract"]].items():
        nested = {f"{name}.{key}": x for key, x in value.items()} if name == "reinsurance" else {name: value}
        terms |= {key: functions[x["file"]] if isinstance(x, dict) else x for key, x in nested.items()}
    steps = np.arange(121 * per_year)
    years = (round(policy["months_in_force"] * per_year / 12) + steps) // per_year + 1
    ages = (round(policy["age"] * per_year) + steps) // per_year
    factor = np.where(ages < 44, 2, 30) if policy["smoker"] == "Y" else np.where(years < 3, 0.5, 0.9)
    survive = makeham_survival(policy["age"], per_year) ** factor
    return project_policy(terms | policy, per_year, growth, survive, AS_YEARS)


def run_protection(project, per_year, **tables):
    for name, text in FILES.items():
        project.write(name, text)
    scale = {"file": "smoking.csv", "by": ["smoker", "policy_year", "attained_age"]}
    settings = {
        "valuation_date": TODAY,
        "grid": {"financial": 2, "steps_per_year": per_year} | AS_DRAWN,
        "portfolio": {"new_business": True},
        "market": {"rate": 0.03, "funds": {"equity": {"volatility": 0.2}}},
        "mortality": MAKEHAM | {"scale": scale},
        "contracts": CONTRACTS,
        "valuations": GROSS_AND_NET,
        "accept": ["portfolio.account", *(f"contracts.{name}" for name in CONTRACTS)],
    }
    return project.run(book(per_year), **settings | tables)


@pytest.mark.parametrize("per_year", [1, 4, 12])
def test_every_flow_and_value_is_that_of_a_slow_projection(project, per_year):
    result, policies = run_protection(project, per_year), book(per_year)
    level = project.group("scenarios/pricing")["fund_level"].values[0]
    deflator = np.exp(-0.03 * result["time"].values)
    cash, values = xr.zeros_like(result["cash_flow"]).to_pandas(), np.zeros((2, len(policies)))
    for position, policy in enumerate(policies):
        for path in level.T:
            flows = slow_flows(policy, per_year, path[1:] / path[:-1])
            values[:, position] += [present_value(flows, deflator, net=net) / 2 for net in (False, True)]
            for (name, time), amount in flows.items():
                cash.iloc[cash.index.get_loc(name), time] += amount / 2
    np.testing.assert_allclose(result["policy_value"], values, rtol=1e-10)
    np.testing.assert_allclose(result["cash_flow"], cash, rtol=1e-10, atol=1e-9)
    assert cash.drop("withdrawal").any(axis=1).all()

    gross, net = values.sum(axis=1)
    np.testing.assert_allclose(result["gross_to_net_value"], [gross, gross - net, net], rtol=1e-10)
    is_new = np.array([policy["months_in_force"] < 0 for policy in policies])
    np.testing.assert_array_equal(result["is_new_business"], is_new)
    np.testing.assert_allclose(result["new_business_value"], values[:, is_new].sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(result["in_force_value"], values[:, ~is_new].sum(axis=1), rtol=1e-10)


def test_the_cube_exports_report_and_explain_need_none_of_the_tables(project):
    result = run_protection(project, 4)
    for name in FILES:
        (project.folder / name).unlink()
    cube = xr.open_dataset(project.out, engine="lifecube")
    gross, ceded = ((cube[name] * cube["deflator"]).sum("time") for name in ("net_cash_flow", "ceded_cash_flow"))
    for valuation, values in (("gross", gross), ("net", gross - ceded)):
        stored = result["policy_value"].sel(valuation=valuation)
        np.testing.assert_allclose(values.mean(["financial", "actuarial"]), stored, rtol=1e-10)
    commission = cube["commission_cash_flow"].sum("policy").mean(["financial", "actuarial"])
    np.testing.assert_allclose(commission, result["cash_flow"].sel(flow=["commission", "clawback"]).sum("flow"))

    files = export(Location.of(project.out), project.folder / "x.csv", None, overwrite=False)
    ceded = pd.read_csv(project.folder / "x_reinsurance.csv", index_col=0)["value"]["ceded"]
    assert ceded == pytest.approx(-result["value"].diff("valuation").item())
    assert "x_new_business.csv" in [file.name for file in files]
    write_report(Location.of(project.out), page := project.folder / "report.html", overwrite=False)
    assert all(
        text in page.read_text("utf-8")
        for text in (">in force<", ">new business<", ">ceded benefit<", "net of reinsurance")
    )

    found = explain(StoredRun(Location.of(project.out)), "mortgage 4")
    assert found.stored == {"present value": "gross", "net present value": "net"}
    assert "(by policy_year) (from commission.csv, channel " in found.inputs["commission"]
    assert not found.steps.loc[:1, ["premium", "expense", "present value"]].any(axis=None)


def test_stresses_move_tables_and_every_kind_of_expense(project):
    stress = {"lapse": 0.5, "expenses": 0.1, "expense_inflation": 0.01, "mortality": 0.2}
    stressed = run_protection(project, 4, stresses={"all": stress})["stress_value"].sel(stress="all")
    project.write("higher.csv", "calendar_year,rate\n2024,0.07\n2026,0.03\n2027,0.02\n")
    changed = {
        "lapse": SHARED["lapse"] | {"scale": 1.5},
        "expense_inflation": {"file": "higher.csv", "by": "calendar_year"},
        "expense": [99, 33],
        "initial_expense": 275,
        "claim_expense": 132,
    }
    project.settings["mortality"]["scale"]["scale"] = 1.2
    policies = [policy | {"lapse": 0.495} if "lapse" in policy else policy for policy in book(4)]
    again = project.run(policies, contracts={name: each | changed for name, each in CONTRACTS.items()}, stresses={})
    np.testing.assert_allclose(stressed, again["value"], rtol=1e-11)


def test_a_policy_that_only_rounds_to_its_entry_pays_no_initial_expense(project):
    policies = [{"policy": k, "contract": "term", "age": 40, "term": 5, "months_in_force": k} for k in (2, 0, -2)]
    result = project.run(
        policies,
        grid={"steps_per_year": 1},
        portfolio={"new_business": True},
        contracts={"term": {"type": "traditional", "initial_expense": 100}},
    )
    assert result["policy_value"].values.tolist() == [[0, 100, 100]]
    assert result["is_new_business"].values.tolist() == [False, False, True]


def test_a_child_who_is_not_yet_born_can_be_new_business(project):
    project.write("q.csv", "age,q\n0,0.1\n1,0.2\n2,1\n")
    result = project.run(
        "policy,contract,entry_age,policy_term,months_in_force,death_benefit\n1,term,0,2,-24,1\n2,term,0,0,-12,1\n",
        grid={"steps_per_year": 1},
        portfolio={"new_business": True},
        mortality={"model": "table", "file": "q.csv"},
    )
    assert result["policy_value"].values[0] == pytest.approx([0.1 * np.exp(-0.09) + 0.18 * np.exp(-0.12), 0])
    assert result.attrs["policies"]["ended"] == 1


def test_unit_linked_items_explain_its_value(project):
    """With no volatility, the account pays out what it holds today, less its fees."""
    contract = {"type": "unit_linked", "fund": "equity", "fee": 0.05, "lapse": 0.1, "account": 100}
    result = project.run(
        "policy,contract,age,term,death_guarantee,maturity_guarantee\n1,savings,70,5,150,120\n",
        market={"rate": 0.03, "funds": {"equity": {"volatility": 0}}},
        contracts={"savings": contract},
    )
    items, steps = result["item_value"].to_series(), np.arange(1, 61)
    account = 100 * (1 - 0.05 / 12) ** steps  # discounted
    alive = np.append(1, np.cumprod(makeham_survival(70, 12)[:60]))
    not_lapsed, discount = 0.9 ** ((steps - 1) / 12), np.exp(-0.03 * steps / 12)
    assert items["death_guarantee"] == pytest.approx(-np.diff(alive) * not_lapsed @ (150 * discount - account))
    assert items["living_guarantee"] == pytest.approx(alive[-1] * not_lapsed[-1] * (120 * discount[-1] - account[-1]))
    assert items["account"] == pytest.approx(100 + items["fee"])
    assert items["account"] + items["net_guarantee"] == pytest.approx(result["value"].item())


@pytest.mark.parametrize(
    ("contract", "message"),
    [
        ({"type": "traditional", "premium_frequency": 3}, "3 is not allowed. It must be one of 1, 2, 4, 12"),
        ({"type": "traditional", "reinsurance": {"retention": 5}}, "row 2: its reinsurance has no share"),
        ({"type": "annuity", "reinsurance": {"share": 1, "retention": 5}}, "no death_benefit to set against"),
        ({"type": "annuity", "clawback": 0.5, "commission": 0.1}, "has no parameter premium"),
        ({"type": "with_profit", "account": [1, 2]}, 'account: "[1, 2]" is not a number'),
    ],
)
def test_what_a_contract_cannot_obey_is_refused(project, contract, message):
    assert message in project.refusal("policy,contract,age,term\n1,term,40,5\n", contracts={"term": contract})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"premium": 10, "premium_term": 0}, "its premium_term is 0, so no premium is due"),
        ({"loan_rate": 0.04}, "its cover is level, and so does not use loan_rate"),
        ({"premium": 10, "clawback": 1}, "a clawback but no commission"),
    ],
)
def test_terms_that_do_nothing_are_asked_about(project, keys, message):
    assert message in project.refusal(contracts={"term": {"type": "traditional"} | keys})


def test_new_business_with_an_account_is_asked_about_and_no_fall_in_funds_reaches_it(project):
    result = project.run(
        "policy,contract,age,term,months_in_force,account\nold,savings,40,5,12,100\nnew,savings,40,5,-12,1000\n",
        portfolio={"new_business": True},
        market={"rate": 0.03, "funds": {"equity": {"volatility": 0}}},
        contracts={"savings": {"type": "unit_linked", "fund": "equity"}},
        stresses={"crash": {"funds": -0.4}},
        accept=["portfolio.account"],
    )
    assert "row 3: new business enters with an account" in project.refusal(accept=[])
    assert result["policy_value"].values[0] == pytest.approx([100, 1000 * np.exp(-0.03)])
    assert result["stress_value_change"].item() == pytest.approx(-40)


def test_commission_up_front_is_a_share_of_the_yearly_premium_and_can_be_clawed_back(project):
    policies = [{"policy": k, "contract": "term", "age": 40, "term": 3, "months_in_force": 12 * k} for k in (0, 1)]
    contract = {"type": "traditional", "premium": 200, "death_benefit": 0, "lapse": 0.2, "premium_growth": 0.1}
    tables = {"grid": {"steps_per_year": 1}, "market": {"rate": 0}, "mortality": {"model": "none"}}
    plain = project.run(policies, **tables, contracts={"term": contract})["policy_value"]
    found = project.run(contracts={"term": contract | {"initial_commission": 1.2, "clawback": [1, 0.5, 0]}})
    np.testing.assert_allclose((found["policy_value"] - plain)[0], [240 * (1 - 0.2 - 0.08), -240 / 1.1 * 0.1])


def test_expenses_may_inflate_from_issue_and_a_stress_then_moves_no_past_year(project):
    policies = [{"policy": 1, "contract": "term", "age": 40, "term": 2, "months_in_force": 45}]
    contract = {"type": "traditional", "death_benefit": 0, "expense": 120, "expense_inflation": 0.05}
    tables = {"market": {"rate": 0}, "mortality": {"model": "none"}, "stresses": {"up": {"expense_inflation": 0.02}}}
    result = project.run(policies, **tables, contracts={"term": contract | {"expense_inflation_from": "issue"}})
    expected = [10 * 1.05**3 * (3 + 12 * rise + 9 * rise**2) for rise in (1.05, 1.07)]
    np.testing.assert_allclose([result["value"].item(), result["stress_value"].item()], expected)


def test_a_tables_policy_years_may_count_from_0(project):
    project.write("lapse.csv", "duration,rate\n0,0.2\n1,0.1\n3,0.05\n")
    table = {"file": "lapse.csv", "by": {"policy_year": "duration"}}
    assert "first_policy_year = 0" in project.refusal(contracts={"term": {"type": "traditional", "lapse": table}})
    found, expected = (
        project.run(contracts={"term": {"type": "traditional", "lapse": lapse}})["value"].item()
        for lapse in (table | {"first_policy_year": 0}, [0.2, 0.1, 0.1, 0.05])
    )
    assert found == pytest.approx(expected, rel=1e-13)
