import numpy as np
import pytest
import xarray as xr

from cluster.solve import secant
from tests.closed_forms import guarantee
from tests.commands import command
from tests.projects import CASES, DEVIATION, MAKEHAM, ROOT, value_run_file, with_fewer_scenarios

LEGS = ["premium", "maturity", "death", "surrender"]
BOTH = {"simulated": {"method": "best_estimate"}, "exact": {"method": "transform"}}
POLICY = [{"policy": 1, "contract": "annuity", "age": 55, "term": 5}]
ANNUITY = {"type": "variable_annuity", "fund": "equity", "account": 100, "base": 100, "guarantees_death": True}
SAVINGS = {"type": "unit_linked", "fund": "equity", "account": 100}


def random_market(random, per_year=1):
    """Stochastic volatility with leverage, and intensities of both kinds that move with the market."""
    u = random.uniform
    factors = {
        "v": {
            "type": "gamma",
            "initial": u(0.005, 0.02),
            "persistence": u(0.3, 0.7),
            "shape": u(0.5, 2),
            "scale": u(0.001, 0.004),
        },
        "cycle": {
            "type": "gaussian",
            "financial": True,
            "initial": 0.0,
            "persistence": 0.5,
            "volatility": 0.1,
            "loadings": {"return": u(-1, 1)},
        },
        "m": {
            "type": "gamma",
            "initial": 0.02,
            "persistence": u(0.5, 0.9),
            "shape": u(1, 3),
            "scale": 0.003,
            "loadings": {"v": u(0, 1)},
        },
        "u": {
            "type": "gaussian",
            "initial": 0.08,
            "constant": 0.04,
            "persistence": u(0, 0.6),
            "volatility": u(0, 0.02),
            "loadings": {"return": u(-0.15, 0.15), "cycle": u(-0.1, 0.1), "m": u(0, 0.5)},
        },
    }
    affine = {
        "fund": "equity",
        "steps_per_year": per_year,
        "volatility": u(0.05, 0.12),
        "variance": "v",
        "leverage": u(-15, 0),
        "factors": factors,
    }
    return {
        "rate": u(0, 0.04),
        "affine": affine | {"death": {"m": 1, "constant": 0.002}, "surrender": {"u": 1, "v": u(0, 1)}},
    }


def assert_legs_agree(project, result):
    exact = project.group("valuations/exact")["flow_value"]
    assert np.all(abs(result["flow_value"] - exact) <= 4 * result["flow_value_error"] + 1e-9), (
        result["flow_value"].values,
        exact.values,
    )
    np.testing.assert_allclose([result["flow_value"].sum(), exact.sum()], result["value"], rtol=1e-10, atol=1e-10)
    difference = abs(result["policy_value"][0] - result["policy_value"][1])
    assert np.all(difference <= 4 * result["policy_standard_error"][0] + 1e-9)


@pytest.mark.parametrize(
    ("name", "legs", "errors"),
    [
        ("single_premium", [0, 65.947010, 12.021352, 34.164653], 0),
        ("copula", [0, 71.313, 8.6192, 32.624], [0, 0.008, 0.0004, 0.002]),
        ("yearly_premiums", [-71.1868, 57.490, 5.9304, 15.0044], [0, 0.004, 0.0002, 0.0006]),
    ],
)
def test_the_examples_give_the_reference_legs(tmp_path, name, legs, errors):
    run_file = with_fewer_scenarios(ROOT / f"examples/affine/{name}.toml", tmp_path, financial=65536)
    result = value_run_file(run_file, tmp_path / "r.zarr").sel(flow=LEGS)
    assert np.all(abs(result["flow_value"] - legs) <= 4 * np.hypot(result["flow_value_error"].values, errors))
    if name == "single_premium":
        exact = xr.open_zarr(tmp_path / "r.zarr", group="valuations/exact")["flow_value"].sel(flow=LEGS)
        np.testing.assert_allclose(exact, legs, atol=5e-7)


@pytest.mark.parametrize("seed", range(20))
def test_transform_and_simulation_agree_leg_by_leg(project, seed):
    random = np.random.default_rng(seed)
    terms = {
        "fee": random.uniform(0, 0.02),
        "surrender_penalty": [0.06, 0.03, 0.0],
        "lapse": random.uniform(0, 0.05),
        "expense": 0.3,
    }
    guaranteed = ANNUITY | {"base": random.uniform(80, 130), "roll_up": random.uniform(0, 0.03), "rider_fee": 0.004}
    contracts = {
        "annuity": terms | (guaranteed if seed % 4 else SAVINGS | {"account": 40, "premium": 12, "death_multiple": 1.1})
    }
    grid = {"financial": 49_152, "actuarial": 2, "steps_per_year": 1}
    result = project.run(
        POLICY, seed=seed, grid=grid, market=random_market(random), contracts=contracts, valuations=BOTH
    )
    assert_legs_agree(project, result)
    assert result["flow_value_error"].max() < 0.1


def test_a_mixed_quarterly_book_agrees_too_and_ignores_chunks(project):
    contracts = {
        "annuity": SAVINGS
        | {"death_guarantee": 120, "maturity_guarantee": 90, "death_multiple": 1.05, "roll_up": [0.03, 0.02, 0.0]},
        "term": {
            "type": "traditional",
            "premium": 8,
            "death_benefit": 200,
            "surrender_value": 20,
            "maturity_benefit": 50,
            "lapse": 0.1,
        },
        "pension": {"type": "annuity", "payment": 10, "timing": "arrears", "expense": 1, "expense_inflation": 0.1},
    }
    lives = [{"age": 80.5, "term": 3.25, "months_in_force": 9, "count": 2}, {"age": 118}]
    policies = [
        {"policy": f"{name} {k}", "contract": name} | life for name in contracts for k, life in enumerate(lives)
    ]
    tables = {
        "market": random_market(np.random.default_rng(1), 4),
        "mortality": MAKEHAM,
        "contracts": contracts,
        "valuations": BOTH,
        "accept": ["portfolio.term"],
    }
    result = project.run(policies, grid={"financial": 8192, "actuarial": 2, "steps_per_year": 4}, **tables)
    assert_legs_agree(project, result)
    again = project.run(policies[::-1], chunks={"policies": 2, "financial": 2720}).sel(policy=result["policy"])
    np.testing.assert_allclose(again["policy_value"], result["policy_value"], rtol=1e-12)


@pytest.mark.parametrize("per_year", [1, 12])
def test_constant_intensities_give_black_and_scholes(project, per_year):
    affine = {
        "fund": "equity",
        "steps_per_year": per_year,
        "volatility": 0.2,
        "death": {"constant": 0.02},
        "surrender": {"constant": 0.05},
    }
    accounts = np.array([0.01, 0.6, 1, 1.37, 50])
    result = project.run(
        [POLICY[0] | {"policy": k, "account": account, "base": 1} for k, account in enumerate(accounts)],
        grid={"financial": 100, "steps_per_year": per_year},
        market={"rate": 0.02, "affine": affine},
        mortality={"model": "none"},
        contracts={"annuity": ANNUITY},
        valuations={"exact": BOTH["exact"]},
    )
    times = np.arange(1, 5 * per_year + 1)[:, None] / per_year
    opening, survives = np.exp(-0.07 * (times - 1 / per_year)), np.exp(-0.02 / per_year)
    ending = np.where(times == 5, guarantee(5, accounts), -np.expm1(-0.05 / per_year) * accounts)
    exact = np.sum(opening * ((1 - survives) * guarantee(times, accounts) + survives * ending), axis=0)
    np.testing.assert_allclose(result["policy_value"][0], exact, rtol=0, atol=1e-8)
    assert not result["policy_standard_error"].any()


def test_with_no_guarantee_fee_or_penalty_the_contract_is_worth_its_premiums(project):
    """Premiums are counted against the value, so only today's account is left."""
    tables = {"market": random_market(np.random.default_rng(2)), "contracts": {"annuity": SAVINGS | {"premium": 10}}}
    result = project.run(
        POLICY,
        grid={"financial": 100, "actuarial": 2, "steps_per_year": 1},
        valuations={"exact": BOTH["exact"]},
        **tables,
    )
    assert result["value"] == pytest.approx(100, abs=1e-10)


@pytest.mark.parametrize("loading", [0, 0.1])
def test_two_step_values_load_only_what_the_market_leaves_open(project, loading):
    """A pure endowment under an intensity that is normal, and independent from step to step."""
    factor = {
        "type": "gaussian",
        "initial": 0.0,
        "constant": 0.03,
        "persistence": 0,
        "volatility": 0.01,
        "loadings": {"return": loading},
    }
    market = {"rate": 0, "affine": {"fund": "equity", "volatility": 0.2, "factors": {"m": factor}, "death": {"m": 1}}}
    methods = ["two_step_financial"] + ["two_step_actuarial"] * (not loading)
    result = project.run(
        POLICY,
        grid={"financial": 512, "actuarial": 1024, "steps_per_year": 1},
        market=market,
        mortality={"model": "none"},
        contracts={"annuity": {"type": "traditional", "maturity_benefit": 1}},
        valuations={method: {"method": method, "principle": DEVIATION} for method in methods},
    )
    mean = np.exp(5 * (-0.03 + 0.01**2 / 2 + 0.02 * loading * (1 + loading)))
    assert np.all(abs(result["best_estimate"] - mean) < 4 * result["best_estimate_error"])
    margin = 0.5 * mean * np.sqrt(np.expm1(5 * 0.01**2))
    assert np.all(abs(result["risk_margin"] - result["bias"] - margin) < 4 * result["risk_margin_error"])


@pytest.mark.parametrize(
    ("affine", "tables", "message"),
    [
        ({"copula": {"type": "clayton", "theta": 2}}, {}, "with a copula the chance of staying in force is not affine"),
        ({}, {"contracts": {"annuity": ANNUITY | {"premium": 5}}}, "has premiums and a guarantee"),
        ({}, {"contracts": {"annuity": ANNUITY | {"ratchet": True}}}, "no exact transform, because of its ratchet"),
        ({}, {"contracts": {"annuity": {"type": "with_profit", "fund": "equity"}}}, "because of its rule"),
        ({}, {"policies": [POLICY[0] | {"dynamic_lapse.slope": 1}]}, "because of its dynamic_lapse.slope"),
        ({"volatility": 0, "variance": None, "leverage": 0}, {}, "too nearly certain"),
        ({"death": {"m": -1000}}, {}, "makes an expectation infinite"),
        ({"death": {"mm": 1}}, {}, 'market.affine.death.mm: this is not a factor. Did you mean "m"?'),
        ({"variance": "u"}, {}, "is not a factor of type gamma"),
        ({"steps_per_year": 12}, {}, "parameters are for 12 a year"),
        ({}, {"portfolio": {"deaths": "sampled"}}, "its factors are the only randomness"),
        (
            {},
            {"valuations": {"v": {"method": "two_step_actuarial", "principle": DEVIATION}}},
            "markets cannot be drawn given its path",
        ),
    ],
)
def test_what_is_not_exact_or_not_possible_is_refused_with_the_reason(project, affine, tables, message):
    market = random_market(np.random.default_rng(0))
    market["affine"] = {key: value for key, value in (market["affine"] | affine).items() if value is not None}
    if "variance" in affine and not affine["variance"]:
        market["affine"]["factors"]["v"]["financial"] = True
    base = {"policies": POLICY, "contracts": {"annuity": ANNUITY}, "valuations": BOTH}
    assert message in project.refusal(
        grid={"financial": 100, "actuarial": 2, "steps_per_year": 1}, market=market, **base | tables
    )


def test_the_solver_finds_the_guaranteed_rate_that_a_fee_pays_for(project):
    market = {"rate": 0.02, "affine": {"fund": "equity", "volatility": 0.2}}
    contracts = {"annuity": ANNUITY | {"fee": 0.03}}
    project.set(
        POLICY,
        grid={"financial": 100, "steps_per_year": 1},
        market=market,
        mortality={"model": "none"},
        contracts=contracts,
        valuations=BOTH,
    )
    done = command("solve", project.run_file, "--for", "roll_up", "--valuation", "exact")
    floor = (1 + float(done.stdout.split()[2])) ** 5
    assert floor * guarantee(5, 0.97**5 / floor) == pytest.approx(1, abs=1e-7)
    assert 'Did you mean "roll_up"?' in command("solve", project.run_file, "--for", "rollup").stderr
    project.set(contracts={"annuity": contracts["annuity"] | {"surrender_penalty": [0.05, 0.02]}})
    assert "from a table or a list" in command("solve", project.run_file, "--for", "surrender_penalty").stderr


def test_the_solver_finds_the_fair_fee_of_the_withdrawal_guarantee(tmp_path):
    run_file = with_fewer_scenarios(CASES / "withdrawal_guarantee/run.toml", tmp_path, financial=16384)
    words = command("solve", run_file, "--for", "fee").stdout.split()
    assert float(words[-3]) == pytest.approx(95.8, abs=4e4 * float(words[4]))
    assert float(words[4]) < 2e-4


def test_the_solver_gives_up_where_there_is_no_root():
    assert secant(lambda x: (1 + x, 0.0), 0.2, 0, 1) is None
    assert secant(lambda x: (x * x - 0.04, 0.004), 0.1, 0, 1) == pytest.approx((0.2, 0.01), rel=0.02)
