"""Pensions, expenses and users' own rules that follow a price index."""

import datetime
import tomllib

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

from tests.commands import command
from tests.projects import AS_DRAWN, DEVIATION, LEE_CARTER, THREE_VALUATIONS
from tests.slow import makeham_survival
from tests.slow_pensions import alive, by_time, levels, pension_flows
from tests.valuation.contracts.test_own_contracts import own

HISTORY = list(100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0.003, 0.004, 30))))
INFLATION = {"rate": 0.02, "volatility": 0.02, "real_rates": {"mean_reversion": 0.2, "volatility": 0.012}}
MARKET = {"rate": 0.03, "hull_white": {"mean_reversion": 0.05, "volatility": 0.01}, "inflation": INFLATION}
CORRELATION = {"rates": {"real_rates": 0.6, "inflation": 0.2}, "inflation": {"real_rates": -0.5}}
LINKED = {"pension": {"type": "annuity", "index_link": {"share": 1}}}
MEMBER = {"policy": 1, "contract": "pension", "age": 80, "payment": 100, "term": 15}
TERMS = {
    "limited": {"index_link": {"floor": 0, "cap": 0.025}, "indexation": [0.01, 0.0, 0.005]},
    "april": {"index_link": {"share": 0.7, "floor": 0.005, "lag": 7}, "increase_month": 4, "timing": "arrears"},
    "january": {"indexation": 0.03, "increase_month": 1, "expense": 2, "expense_link": True, "claim_expense": 9},
    "revalued": {"revaluation": [0.04, 0.01], "index_link": {"cap": 0.05, "lag": 3}, "expense": 2, "lapse": 0.02},
    "statutory": {"revaluation_link": {"floor": 0, "cap": 0.02, "cumulative": True}, "indexation": 0.01},
    "costs": {"expense": 2, "expense_link": True, "expense_inflation": 0.01, "claim_expense": 9, "initial_expense": 5},
}


def price_level(path, per_year):
    """At any date."""
    dates = np.append(np.arange(1 - len(HISTORY), 0) / 12, np.arange(len(path)) / per_year)
    logs = np.log(np.append(np.divide(HISTORY[:-1], HISTORY[-1]), path))
    return lambda years: np.exp(np.interp(years, dates, logs))


def test_increases_on_any_terms_agree_with_a_slow_projection_in_each_scenario(project):
    own_terms = [{}, {"deferral": 4.5, "reversion": 0.5, "partner_age": 75}, {"deferral": 3, "months_in_force": -15}]
    rows = [
        MEMBER | each | {"policy": f"{name}{k}", "contract": name} for name in TERMS for k, each in enumerate(own_terms)
    ]
    project.set(accept=[f"contracts.{name}" for name in TERMS])
    result = project.run(
        rows,
        contracts={name: {"type": "annuity"} | terms for name, terms in TERMS.items()},
        market=MARKET | {"inflation": INFLATION | {"history": HISTORY}},
        grid={"financial": 128, "steps_per_year": 4} | AS_DRAWN,
        portfolio={"new_business": True},
        valuation_date=datetime.date(2022, 12, 31),
    )
    market, cube = project.group("scenarios/pricing"), xr.open_dataset(project.out, engine="lifecube")
    for f in (0, 127):
        index, expected = price_level(market["price_index"].values[:, f], 4), []
        for row in rows:
            terms, entry = row | TERMS[row["contract"]], 5 * ("months_in_force" in row)
            x, y = (alive(age, 4, makeham_survival(age, 4), entry) for age in (80, 75))
            expected.append(by_time(pension_flows(terms, 4, x, y, levels(terms, 4, 60, index), index), 61))
        np.testing.assert_allclose(cube["net_cash_flow"].isel(financial=f, actuarial=0).T, expected, atol=1e-10)
        assert result["present_value"][f, 0] == pytest.approx(
            np.sum(expected, axis=0) @ market["deflator"].values[:, f]
        )
    by_policy = cube["deflated_cash_flow"].sum("time").mean(["financial", "actuarial"])
    np.testing.assert_allclose(result["policy_value"][0], by_policy, rtol=1e-10)
    assert not result.attrs["warnings"]


def test_the_index_has_the_mean_and_the_variance_of_jarrow_and_yildirims_model(project):
    project.write("swaps.csv", "Term,Rate\n1,3.5%\n5,2.5%\n15,2.2%\n")
    market = MARKET | {"inflation": INFLATION | {"rate": None, "curve": {"file": "swaps.csv"}}}
    del market["inflation"]["rate"]
    grid = {"financial": 16384, "steps_per_year": 1, "sampling": "plain"}
    result = project.run([MEMBER], contracts=LINKED, market=market, correlation=CORRELATION, grid=grid)
    paths = project.group("scenarios/pricing")
    for years, swap_rate in ((1, 0.035), (5, 0.025), (15, 0.022)):
        deflated = (paths["deflator"] * paths["price_index"]).values[years]
        assert abs(deflated.mean() - np.exp(-0.03 * years) * (1 + swap_rate) ** years) < 4 * deflated.std() / 128

    def instantaneous_variance(left):
        nominal, real = 0.01 * -np.expm1(-0.05 * left) / 0.05, -0.012 * -np.expm1(-0.2 * left) / 0.2
        return nominal**2 + real**2 + 0.02**2 + 2 * (0.6 * nominal * real + 0.2 * nominal * 0.02 - 0.5 * real * 0.02)

    variance = quad(instantaneous_variance, 0, 15)[0]
    assert abs(np.log(paths["price_index"].values[15]).var() / variance - 1) < 4 * np.sqrt(2 / 16384)
    test = result.sel(martingale="price_index")
    assert np.all(abs(test["martingale_ratio"] - 1) <= 4 * test["martingale_error"] + 1e-12)


def test_a_stress_on_inflation_is_a_run_at_the_other_break_even_and_key_rates_add_up_to_it(project):
    tables = {"contracts": LINKED | {"level": {"type": "annuity"}}, "grid": {"financial": 64, "steps_per_year": 1}}
    rows = [MEMBER, MEMBER | {"policy": 2, "contract": "level"}]
    moved = INFLATION | {"rate": 0.03, "volatility": 0.03, "real_rates": {"mean_reversion": 0.2, "volatility": 0.002}}
    other = project.run(rows, market=MARKET | {"inflation": moved}, **tables)
    stresses = {
        "up": {"inflation": 0.01, "volatility": {"inflation": 0.01, "real_rates": -0.01}},
        "point": {"inflation": 1e-4},
    }
    result = project.run(market=MARKET, stresses=stresses, sensitivities={"inflation_key_rates": [2, 5, 10]})
    assert result["stress_value"].sel(stress="up").item() == pytest.approx(other["value"].item(), rel=1e-12)
    point, *key_rates = result["stress_value_change"].values[1:, 0]
    assert sum(key_rates) == pytest.approx(point, rel=1e-3)
    assert min(key_rates) > 0


def test_outside_scenarios_bring_the_index_that_the_command_wrote(project):
    tables = {
        "contracts": LINKED,
        "grid": {"financial": 64, "steps_per_year": 1} | AS_DRAWN,
        "stresses": {"up": {"inflation": 0.01}},
    }
    ours = project.run([MEMBER], market=MARKET, **tables)
    printed = command("scenarios", project.run_file, "--out", project.folder / "set.csv").stdout
    settings = tomllib.loads(printed[printed.index("[market.scenarios]") :])["market"]
    theirs = project.run(market=settings | {"rate": 0.03, "inflation": {"rate": 0.02}})
    for name in ("value", "stress_value", "martingale_ratio"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-10)


def test_the_expenses_of_any_contract_can_follow_the_index(project):
    costs = {"expense": 2, "claim_expense": 9, "initial_expense": 5, "expense_inflation": 0.01, "lapse": 0.05}
    contracts = {
        name: {"type": name, "expense_link": True} | costs for name in ("annuity", "traditional", "unit_linked")
    }
    contracts["unit_linked"] |= {"fund": "equity", "account": 0}
    project.set(accept=["contracts.annuity"])
    rows = [{"policy": name, "contract": name, "age": 80, "term": 15} for name in contracts]
    market = MARKET | {"funds": {"equity": {"volatility": 0.2}}}
    result = project.run(
        rows, contracts=contracts, market=market, grid={"financial": 32, "steps_per_year": 4} | AS_DRAWN
    )
    paths, x = project.group("scenarios/pricing"), alive(80, 4, makeham_survival(80, 4))
    terms, values = rows[0] | contracts["annuity"] | {"payment": 0}, []
    for index, deflator in zip(paths["price_index"].values.T, paths["deflator"].values.T, strict=True):
        values.append(by_time(pension_flows(terms, 4, x, x, np.ones(60), price_level(index, 4)), 61) @ deflator)
    np.testing.assert_allclose(result["policy_value"][0], np.mean(values), rtol=1e-10)


STEP = "return state, flows(advance=clock.price_index + clock.age, arrears=clock.inflation + clock.months_in_force)"


def test_a_users_rule_reads_the_index_its_age_and_its_months_in_force(project):
    own(project, 'reads_series = ("price_index", "inflation")', step=STEP)
    policy = [{"policy": 1, "contract": "term", "age": 40, "term": 3, "months_in_force": 6}]
    result = project.run(policy, market=MARKET, grid={"financial": 32, "steps_per_year": 2})
    paths, steps = project.group("scenarios/pricing"), np.arange(6)[:, None]
    index, deflator = paths["price_index"].values, paths["deflator"].values
    paid = deflator[:-1] * (index[:-1] + 40 + steps / 2) + deflator[1:] * (index[1:] / index[:-1] + 6 + 6 * steps)
    np.testing.assert_allclose(result["present_value"][:, 0], paid.sum(axis=0), rtol=1e-12)


def test_linked_expenses_need_a_rule_whose_state_is_floats(project):
    own(project, start="(0,)", expense_link=True)
    assert "start must give only floats" in project.refusal(market=MARKET, grid={"financial": 128})


def test_a_rule_must_declare_the_series_that_it_reads(project):
    assert 'step reads price_index. Add reads_series = ("price_index",)' in own(project, step=STEP).refusal()
    assert "step reads inflation. Add" in own(project, "reads_series = ('price_index',)", step=STEP).refusal()


def test_every_method_values_a_pension_that_follows_certain_prices_as_one_with_that_indexation(project):
    valuations = THREE_VALUATIONS | {
        "yearly": {"method": "time_consistent", "principle": DEVIATION, "degree": 1},
        "capital": {"method": "scr", "assets": 900, "fund": "equity", "distribution": "gaussian"},
    }
    tables = {
        "market": {"rate": 0.03, "funds": {"equity": {"volatility": 0.2}}, "inflation": {"rate": np.log(1.02)}},
        "correlation": {"equity": {"mortality": 0.3}},
        "mortality": LEE_CARTER,
        "grid": {"financial": 512, "actuarial": 32, "steps_per_year": 1, "inner": 16},
    }
    linked = project.run([MEMBER], contracts=LINKED, valuations=valuations, **tables)
    fixed = project.run(contracts={"pension": {"type": "annuity", "indexation": 0.02}})
    np.testing.assert_allclose(
        linked["value"].drop_sel(valuation="yearly"), fixed["value"].drop_sel(valuation="yearly")
    )
    margins = [each["risk_margin"].sel(valuation="yearly").item() for each in (linked, fixed)]
    assert abs(margins[0] - margins[1]) < fixed["risk_margin_error"].sel(valuation="yearly")


def test_an_increase_that_looks_back_asks_for_the_history_of_the_index(project):
    contracts = {"pension": {"type": "annuity", "index_link": {"lag": 3, "cap": 0.05}, "increase_month": 4}}
    tables = {"contracts": contracts, "grid": {"financial": 128}, "valuation_date": datetime.date(2022, 12, 31)}
    assert "Give the index for the last 13 months" in project.question(
        "market.inflation.history", [MEMBER], market=MARKET, **tables
    )
    assert not project.warnings(market=MARKET | {"inflation": INFLATION | {"history": HISTORY[:13]}})


@pytest.mark.parametrize(
    ("terms", "tables", "words"),
    [
        (
            {"index_link": {"share": 1}},
            {"market": {"rate": 0.03}},
            "it follows prices, but the market has no price index",
        ),
        ({"expense_link": True}, {"market": {"rate": 0.03}}, "it follows prices, but the market has no price index"),
        ({"index_link": {"floor": 0.03, "cap": 0.02}}, {}, "its index_link has a floor above its cap"),
        ({"index_link": {"lag": 3}}, {}, "its index_link has no share"),
        ({"index_link": {"cap": 5}}, {}, "index_link.cap: 5 is not allowed"),
        ({"increase_month": 4}, {}, "increase_month needs today's date"),
        ({}, {"market": {"rate": 0.03, "inflation": {"volatility": 0.01}}}, "the index needs a break-even"),
        ({}, {"market": {"rate": 0.03, "inflation": {"rate": 0.02, "history": [0.02, 0.03]}}}, "not rates"),
        ({}, {"market": {"rate": 0.03}, "stresses": {"up": {"inflation": 0.01}}}, "the market has no price index"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(project, terms, tables, words):
    tables = {"market": MARKET, "grid": {"financial": 128}} | tables
    assert words in project.refusal([MEMBER], contracts={"pension": {"type": "annuity"} | terms}, **tables)


def test_explain_shows_each_increase(project):
    contracts = {"pension": {"type": "annuity", "index_link": {"floor": 0, "cap": 0.03}}}
    project.run([MEMBER], contracts=contracts, market=MARKET, grid={"financial": 32, "steps_per_year": 1})
    index = project.group("scenarios/pricing")["price_index"].values[:, 5]
    increases = np.clip(index[1:] / index[:-1] - 1, 0, 0.03)
    lines = command("explain", project.out, "1", "--financial", 5).stdout.splitlines()
    shown = np.array([line.split()[1:3] for line in lines if line[:1].isdigit()], float)
    np.testing.assert_allclose(shown[1:, 1], increases, atol=1e-6)
    np.testing.assert_allclose(shown[1:, 0], 100 * np.cumprod(1 + increases), atol=0.006)
