"""A stress must equal a separate run whose files say the same, and closed forms where there are some."""

import copy
import tomllib
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from cluster.graph import tasks
from tests.closed_forms import gmmb, guarantee, survival_moments
from tests.projects import AS_DRAWN, DEVIATION, GAUSSIAN, LEE_CARTER, ROOT, THREE_VALUATIONS, mixed_book
from tests.valuation.engine.test_bundles import varied_book
from valuation.kernels.compiler import kernel

GRID = {"financial": 128, "actuarial": 64, "steps_per_year": 4}
STRESSES = {
    "rates": {"rates": 0.01},
    "funds": {"funds": {"equity": -0.4}},
    "volatility": {"volatility": {"equity": 0.05, "rates": 0.002}},
    "mortality": {"mortality": 0.15},
    "lapse": {"lapse": 0.5},
    "expenses": {"expenses": 0.1, "expense_inflation": 0.01},
}


def by_hand(name, policies, tables):
    """The files of `mixed_book`, edited as each of `STRESSES` says."""
    policies, tables = pd.DataFrame(policies), copy.deepcopy(tables)
    market, contracts = tables["market"], tables["contracts"]
    if name == "rates":
        market["rate"] = 0.03
    elif name == "funds":
        policies["account"] *= 0.7 * 0.6 + 0.3
    elif name == "volatility":
        market["funds"]["equity"]["volatility"], market["hull_white"]["volatility"] = 0.25, 0.012
    elif name == "mortality":
        tables["mortality"] |= {"scale": 1.15, "female": {"scale": 0.7 * 1.15}}
    elif name == "lapse":
        contracts["savings"]["lapse"], contracts["term"]["lapse"] = 0.075, [0.15, 0.075]
    else:
        contracts["pension"] |= {"expense": 0.55, "expense_inflation": 0.01}
    return policies, tables


def assert_as_run(stressed, name, separate, tolerance=1e-10):
    for variable in ("value", "standard_error", "best_estimate", "risk_margin", "risk_margin_error"):
        found, scale = stressed[f"stress_{variable}"].sel(stress=name), tolerance * float(abs(separate["value"]).max())
        np.testing.assert_allclose(found, separate[variable], atol=scale, rtol=0, err_msg=f"{name}, {variable}")
    change = stressed["stress_value_change"].sel(stress=name)
    np.testing.assert_allclose(change, separate["value"] - stressed["value"], atol=scale, rtol=0)
    assert abs(change).min() > 100 * scale


def test_each_stress_equals_a_run_of_its_own_and_leaves_the_base_alone(project):
    policies, tables = mixed_book(18)
    stressed = project.run(policies, grid=GRID, stresses=STRESSES, chunks={"policies": 5}, **tables)
    for name, variable in project.run(stresses={}).items():
        np.testing.assert_allclose(stressed[name], variable, rtol=1e-9, atol=1e-9, err_msg=name)
    for name in STRESSES:
        edited, more = by_hand(name, policies, tables)
        assert_as_run(stressed, name, project.run(edited, **more))


@pytest.mark.parametrize(
    "more",
    [
        {"portfolio": {"deaths": "sampled"}},
        {"correlation": {"equity": {"mortality": 0.4}}, "grid": GRID | {"inner": 16}},
        {"correlation": {"equity": {"mortality": 0.4}}, "mortality": GAUSSIAN | {"female": {"scale": 0.7}}},
        {
            "grid": GRID | {"financial": 256},
            "valuations": {
                "hedged": {"method": "hedge_based", "principle": DEVIATION, "instruments": ["equity"]},
                "consistent": {"method": "time_consistent", "principle": DEVIATION},
                "robust": {"method": "robust_best_estimate", "bound": 0.3},
            },
        },
    ],
    ids=["sampled", "correlated", "additive", "other methods"],
)
def test_stresses_hold_for_every_way_of_valuing(project, more):
    policies, tables = mixed_book(6)
    tables = {"grid": GRID} | tables | more
    names = ["mortality", "volatility", "funds"]
    stressed = project.run(policies, stresses={name: STRESSES[name] for name in names}, **tables)
    for name in names:
        edited, changed = by_hand(name, policies, tables)
        assert_as_run(stressed, name, project.run(edited, stresses={}, **changed), 1e-7)


def test_a_fall_in_funds_takes_the_assets_of_an_scr_with_it(project):
    policies, tables = gmmb(drift=0.06)
    capital = {"method": "scr", "assets": 1.5, "fund": "equity"}
    stressed = project.run(policies, grid=GRID, valuations={"c": capital}, stresses={"s": {"funds": -0.2}}, **tables)
    separate = project.run([policies[0] | {"account": 0.8}], valuations={"c": capital | {"assets": 1.2}}, stresses={})
    np.testing.assert_allclose(stressed["stress_value"][0], separate["value"], rtol=1e-6)


def test_the_affine_market_is_stressed_exactly_and_by_simulation(project):
    tables = tomllib.loads((ROOT / "examples/affine/single_premium.toml").read_text())
    tables |= {"grid": {"financial": 256, "actuarial": 2, "steps_per_year": 1}, "portfolio": {}}
    stress = {"rates": 0.01, "funds": -0.1, "volatility": 0.05, "mortality": 0.2, "lapse": -0.5}
    stressed = project.run("policy,contract,age,term\n1,annuity,55,10\n", stresses={"all": stress}, **tables)
    tables["market"]["rate"], tables["contracts"]["annuity"]["account"] = 0.03, 90
    tables["market"]["affine"] |= {"volatility": 0.25, "death": {"m": 1.2}, "surrender": {"u": 0.5}}
    assert_as_run(stressed, "all", project.run(stresses={}, **tables))


def test_funds_move_what_each_contract_has_invested(project):
    """With no interest, volatility or deaths, a value is just what is paid."""
    policies = [
        {"policy": "held", "contract": "saver", "account.a": 100, "account.b": 100, "fund_fee.a": 0.5},
        {"policy": "premium", "contract": "saver", "account": 100, "premium": 10},
        {"policy": "cliquet", "contract": "cliquet", "account": 100},
        {"policy": "profit", "contract": "profit", "account": 100, "assets": 100},
    ]
    contracts = {
        "saver": {"type": "unit_linked", "fund": "a"},
        "cliquet": {"type": "cliquet", "fund": "a", "participation": 0.9},
        "profit": {"type": "with_profit", "fund": "a", "distribution_ratio": 0.5},
    }
    expected = {"held": 150 * 0.5 + 100, "premium": 150, "cliquet": 135, "profit": 125}
    for policy in policies:
        result = project.run(
            [policy | {"age": 40, "term": 1}],
            grid={"steps_per_year": 1},
            market={"rate": 0.0, "funds": {"a": {"volatility": 0.0}, "b": {"volatility": 0.0}}},
            mortality={"model": "none"},
            contracts=contracts,
            stresses={"rise": {"funds": {"a": 0.5}}},
        )
        assert result["stress_value"].item() == pytest.approx(expected[policy["policy"]])


def test_a_kernel_that_compiled_a_parameter_in_still_feels_its_stress(project, monkeypatch):
    monkeypatch.setattr("cluster.inputs.sizing.WORTH_COMPILING", 0)
    result = project.run(
        "policy,contract,age,term,account\n1,c,40,2,100\n",
        grid={"steps_per_year": 1},
        market={"rate": 0.0, "funds": {"a": {"volatility": 0.0}}},
        mortality={"model": "none"},
        contracts={"c": {"type": "cliquet", "fund": "a", "participation": 1.0, "expense": 10}},
        stresses={"both": {"funds": 0.5, "expense_inflation": 0.1}},
    )
    assert result["stress_value"].item() == pytest.approx(150 + 10 + 11)


def test_key_rates_move_a_payment_by_its_distance_from_each(project):
    result = project.run(
        "policy,contract,age,term,maturity_benefit\n1,term,40,8,1000\n",
        mortality={"model": "none"},
        sensitivities={"key_rates": [2, 5, 10]},
        stresses={"twist": {"rates": {"0.5": 0.02, "6": -0.01}}},
    )
    shifts = np.array([-0.01, 0, 0.4e-4, 0.6e-4])
    assert list(result["stress"].values) == ["twist", "key rate 2", "key rate 5", "key rate 10"]
    np.testing.assert_allclose(
        result["stress_value_change"][:, 0], 1000 * np.exp(-0.24) * np.expm1(-8 * shifts), atol=1e-9
    )
    assert not result["stress_value_change_error"].any()


def test_outside_scenarios_take_a_shift_in_rates(project):
    project.write("s.csv", "scenario,year,d,f\n1,0,1,1\n1,1,0.9,1.5\n2,0,1,1\n2,1,1,0.65\n")
    result = project.run(
        "policy,contract,age,term,account,maturity_guarantee\n1,saver,40,1,100,100\n",
        grid={"financial": 2, "steps_per_year": 1},
        market={"scenarios": {"file": "s.csv", "deflator": "d", "funds": {"f": "f"}}},
        mortality={"model": "none"},
        contracts={"saver": {"type": "unit_linked", "fund": "f"}},
        stresses={"up": {"rates": 0.05}},
    )
    assert result["stress_value"].item() == pytest.approx((135 + 100 * np.exp(-0.05)) / 2)
    assert "none to change in outside scenarios" in project.refusal(stresses={"s": {"volatility": 0.1}})


def test_the_error_of_a_delta_is_honest_and_far_below_that_of_the_value(project):
    policies, tables = gmmb()
    project.set(policies, grid=GRID | {"steps_per_year": 1}, sensitivities={"deltas": True}, **tables)
    runs = project.sweep(40).isel(stress=0, valuation=0)
    exact = survival_moments(10)[0] * (guarantee(10, 1.01) - guarantee(10))
    scores = ((runs["stress_value_change"] - exact) / runs["stress_value_change_error"]).values
    assert abs(scores.mean()) < 3.5 / np.sqrt(40)
    assert abs(scores.std() - 1) < 3 / np.sqrt(2 * 40)
    assert (runs["stress_value_change_error"] < 0.03 * runs["standard_error"]).all()


@pytest.mark.parametrize(
    ("stress", "projected", "markets"),
    [
        ({"mortality": 0.15}, [], 0),
        ({"funds": -0.3}, ["UnitLinked"], 0),
        ({"lapse": 0.5}, ["Traditional", "UnitLinked"], 0),
        ({"expenses": 0.1}, ["Annuity"], 0),
        ({"volatility": 0.05}, ["UnitLinked"], 1),
        ({"rates": 0.01}, ["UnitLinked"], 0),
        ({"rates": 0.01, "by_policy": True}, ["Annuity", "Traditional", "UnitLinked"], 0),
        ({"rates": {"10": 0, "20": 0.01}}, [], 0),
    ],
)
def test_a_stress_recomputes_only_what_it_touches(project, monkeypatch, stress, projected, markets):
    work, draw = Counter(), tasks.write_market

    def counted(contract, **options):
        def run(policies, *arguments):
            work[contract.__name__] += len(policies.lives)
            return kernel(contract, **options)(policies, *arguments)

        return run

    monkeypatch.setattr("valuation.kernels.projector.kernel", counted)
    monkeypatch.setattr(tasks, "write_market", lambda *given: work.update(["market"]) or draw(*given))
    policies, tables = mixed_book(6)
    project.run(
        policies,
        grid=GRID | AS_DRAWN,
        stresses={"s": stress},
        **tables | {"valuations": {"b": {"method": "best_estimate"}}},
    )
    assert work == Counter(2 * ["Annuity", "Traditional", "UnitLinked", *projected]) + Counter(market=1 + markets)


@pytest.mark.parametrize("more", [{}, {"control_variates": True}, {"scenarios_per_policy": 64}])
def test_payments_that_are_only_discounted_again_give_the_figures_of_a_projection(project, more):
    """A stress that keeps its changes by policy must project. Control variates change how columns are weighted."""
    policies, tables = varied_book()
    tables["contracts"]["term"]["reinsurance"] = {"share": 0.5}
    tables["valuations"] = tables["valuations"] | {"net": {"method": "best_estimate", "net": True}}
    shifts = {"parallel": 0.01, "twist": {"1": -0.01, "5": 0.02}}
    stresses = {name: {"rates": rates} for name, rates in shifts.items()}
    stresses |= {f"{name} again": stress | {"by_policy": True} for name, stress in stresses.items()}
    grid = GRID | {"financial": 512} | more
    for book in (policies, [each for each in policies if each["contract"] in ("term", "pension", "linked")]):
        result = project.run(book, grid=grid, stresses=stresses, chunks={"policies": 9, "financial": 256}, **tables)
        for name in ("value", "standard_error", "value_change", "value_change_error"):
            np.testing.assert_allclose(result[f"stress_{name}"][:2], result[f"stress_{name}"][2:], rtol=1e-8)


def test_a_stress_may_name_its_valuations(project):
    policies, tables = gmmb()
    put = {"type": "put", "fund": "equity", "strike": 1.0, "price": 0.15}
    valuations = THREE_VALUATIONS | {"hedged": {"method": "hedge_based", "principle": DEVIATION, "instruments": [put]}}
    refusal = project.refusal(policies, grid=GRID, valuations=valuations, stresses={"s": {"rates": 0.01}}, **tables)
    assert 'stresses.s: the valuation "hedged" cannot follow it' in refusal
    result = project.run(stresses={"s": {"rates": 0.01, "valuations": ["actuarial"]}})
    assert result["stress_value_change"].notnull().values.tolist() == [[False, False, True, False]]


@pytest.mark.parametrize(
    ("stress", "message"),
    [
        ({}, "stresses.s: this stress changes nothing"),
        ({"mortalty": 0.1}, 'stresses.s.mortalty: this key is unknown. Did you mean "mortality"?'),
        ({"rates": 1}, "stresses.s.rates: 1 is not allowed"),
        ({"rates": {"ten": 0.01}}, '"ten" is not a term'),
        ({"rates": {"0": {"5": 0.01}}}, "needs quotes"),
        ({"mortality": 15}, "stresses.s.mortality: 15 is not allowed"),
        ({"funds": {"equty": -0.1}}, 'funds: "equty" is not a fund. Did you mean "equity"?'),
        ({"volatility": -0.3}, "cannot fall so far"),
        ({"volatility": {"rates": 0.01}}, "rates are not random"),
        ({"lapse": 0.1, "valuations": ["bets"]}, '"bets" is not a valuation. Did you mean "best"?'),
    ],
)
def test_a_stress_that_cannot_be_obeyed_is_refused(project, stress, message):
    policies, tables = gmmb()
    assert message in project.refusal(policies, grid=GRID, stresses={"s": stress}, **tables)


def test_a_stress_that_touches_nothing_earns_a_warning(project):
    assert "stresses.s: it touches no policy" in project.warnings(
        grid={"actuarial": 100}, mortality=LEE_CARTER, stresses={"s": {"lapse": 0.5}}
    )
    assert project.run()["stress_value_change"].item() == 0


def test_a_stress_keeps_each_policys_change_and_may_count_only_the_adverse_ones(project):
    policies, tables = mixed_book(12)
    policies[5]["term"] = 0
    deaths, best = {"mortality": 0.3}, {"valuations": ["best"]}
    stresses = {
        "all": deaths | {"by_policy": True},
        "adverse": deaths | best | {"only_where_adverse": True, "by_policy": True},
        "plain": deaths,
    }
    result = project.run(policies, **tables, grid={"financial": 64, "actuarial": 32}, stresses=stresses)
    dearer = tables["mortality"] | {"scale": 1.3, "female": {"scale": 0.7 * 1.3}}
    changes = project.run(mortality=dearer, stresses={}).policy_value - result.policy_value
    np.testing.assert_allclose(result.policy_stress_value_change.sel(stress="all"), changes, atol=1e-9)
    adverse = result.sel(stress="adverse", valuation="best")
    assert changes[0].min() < 0 < changes[0].max()
    np.testing.assert_allclose(adverse.policy_stress_value_change, changes[0].clip(0), atol=1e-9)
    assert adverse.stress_value_change == pytest.approx(changes[0].clip(0).sum().item())
    assert 0 < adverse.stress_value_change_error <= adverse.policy_stress_value_change_error.sum()
    assert result.policy_stress_value_change.sel(stress="plain").isnull().all()
    assert "only its share" in project.refusal(stresses={"adverse": deaths | {"only_where_adverse": True}})


@pytest.mark.parametrize("deaths", ["expected", "sampled"])
def test_in_a_mass_lapse_a_share_takes_its_surrender_value_today(project, deaths):
    policies, tables = mixed_book(9)
    tables["contracts"]["savings"] |= {"surrender_penalty": 0.1}
    tables["contracts"]["term"] |= {"surrender_value": 7, "claim_expense": 1, "mass_lapse": 0.7}
    tables |= {"grid": {"financial": 64, "actuarial": 32, "steps_per_year": 1}, "portfolio": {"deaths": deaths}}
    result = project.run(policies, **tables, stresses={"run": {"mass_lapse": 0.4, "by_policy": True}}).isel(
        valuation=0, stress=0
    )
    paid = [
        each["count"] * {"savings": 0.9 * each.get("account", 0), "term": 8, "pension": 0}[each["contract"]]
        for each in policies
    ]
    expected = np.tile([0.4, 0.7, 0], 3) * (paid - result.policy_value.values)
    np.testing.assert_allclose(result.policy_stress_value_change, expected, atol=1e-9)
    assert result.stress_value_change == pytest.approx(expected.sum())


def test_a_catastrophe_adds_to_q_for_twelve_months(project):
    result = project.run(mortality={"model": "none"}, market={"rate": 0}, stresses={"flu": {"catastrophe": 0.002}})
    assert result.stress_value.item() == pytest.approx(2)
