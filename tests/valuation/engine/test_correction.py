"""Known values take the noise out of whatever has no option, and add no bias to the rest."""

import numpy as np
import pytest
import xarray as xr

from cluster.queries.explain import GROSS, explain
from cluster.queries.stored_run import StoredRun
from cluster.storage.location import Location
from tests.closed_forms import gmmb, guarantee
from tests.projects import DEVIATION, LEE_CARTER, MAKEHAM

HULL_WHITE = {"mean_reversion": 0.05, "volatility": 0.012}
HESTON = {"variance": 0.03, "mean_reversion": 1.2, "long_variance": 0.05, "volatility": 0.5, "correlation": -0.7}
FUNDS = {"equity": {"volatility": 0.2}, "growth": {"heston": HESTON}}
RANDOM = {"rate": 0.03, "hull_white": HULL_WHITE, "funds": FUNDS}
CERTAIN = {"rate": 0.03, "funds": {name: {"volatility": 0} for name in FUNDS}}
CONTRACTS = {
    "pension": {"type": "annuity", "indexation": 0.01, "expense": 5},
    "savings": {"type": "unit_linked", "fund": "equity", "fee": 0.01, "lapse": 0.04, "expense": 20},
    "mixed": {"type": "unit_linked", "fund": {"equity": 0.6, "growth": 0.4}, "fee": 0.02, "surrender_penalty": 0.05},
}
WITHOUT_OPTIONS = [
    {"policy": "fixed", "contract": "pension", "age": 70, "term": 20, "payment": 100},
    {"policy": "single", "contract": "savings", "age": 50, "term": 10, "account": 1000},
    {"policy": "regular", "contract": "savings", "age": 40, "term": 15, "account": 200, "premium": 120},
    {"policy": "rebalanced", "contract": "mixed", "age": 45, "term": 12, "account": 500, "premium": 60},
]
EXACT = {"rtol": 1e-10, "atol": 1e-9}


def errors_in(result, *names):
    return max(float(abs(result[name]).max()) for name in names)


@pytest.mark.parametrize(
    "grid",
    [{"financial": 256}, {"financial": 75}, {"financial": 5}, {"financial": 256, "scenarios_per_policy": 64}],
    ids=str,
)
def test_a_book_without_options_is_worth_what_it_is_with_no_volatility(project, grid):
    tables = {
        "contracts": CONTRACTS,
        "portfolio": {"segments": ["contract"]},
        "stresses": {"all": {"rates": 0.01, "funds": -0.3, "lapse": 0.5}, "old": {"mortality": -0.2}},
    }
    expected = project.run(WITHOUT_OPTIONS, grid={"steps_per_year": 4}, market=CERTAIN, **tables)
    found = project.run(grid=grid, market=RANDOM, chunks={"financial": 64})
    for name in ("value", "policy_value", "segment_value", "flow_value", "item_value", "stress_value"):
        np.testing.assert_allclose(found[name], expected[name], **EXACT, err_msg=name)
    errors = "standard_error", "policy_standard_error", "segment_standard_error", "stress_value_change_error"
    assert errors_in(found, *errors, "flow_value_error") == 0
    assert errors_in(found, "cash_flow_error") > 0  # which is not discounted, and so is not known


def test_stresses_that_need_no_projection_are_exact_too(project):
    stresses = {"up": {"rates": 0.01}, "old": {"mortality": -0.2}}
    expected = project.run(WITHOUT_OPTIONS, market=CERTAIN, contracts=CONTRACTS, stresses=stresses)
    found = project.run(grid={"financial": 128}, market=RANDOM)
    np.testing.assert_allclose(found["stress_value"], expected["stress_value"], **EXACT)
    assert errors_in(found, "stress_standard_error") == 0


def test_an_account_in_funds_with_fees_of_their_own_is_exact(project):
    policy = {"policy": 1, "contract": "savings", "age": 50, "term": 10}
    policy |= {"account.equity": 600, "account.growth": 400, "fund_fee.equity": 0.02, "fund_fee.growth": 0.001}
    expected = project.run([policy], market=CERTAIN, contracts={"savings": CONTRACTS["savings"]})
    found = project.run(grid={"financial": 64}, market=RANDOM)
    np.testing.assert_allclose(found["value"], expected["value"], **EXACT)


def test_a_pension_that_follows_prices_with_no_lag_has_the_value_of_the_real_curve(project):
    policy = {"policy": 1, "contract": "pension", "age": 60, "term": 20, "payment": 1}
    found = project.run(
        [policy],
        grid={"financial": 64, "steps_per_year": 1},
        market=RANDOM | {"inflation": {"rate": 0.02, "volatility": 0.02, "real_rates": HULL_WHITE}},
        mortality=MAKEHAM | {"a": 0.01, "b": 0},
        contracts={"pension": {"type": "annuity", "timing": "advance", "index_link": {"share": 1}}},
    )
    assert found["value"].item() == pytest.approx(np.exp(-(0.03 - 0.02 + 0.01) * np.arange(20)).sum(), rel=1e-10)


@pytest.mark.parametrize(
    ("policies", "names"),
    [(WITHOUT_OPTIONS, ["scr_by_module"]), (WITHOUT_OPTIONS[:1], ["scr_by_module", "life_scr", "margin"])],
    ids=["accounts today", "pensions in every year"],
)
def test_the_standard_formula_of_a_book_without_options_has_no_noise(project, policies, names):
    """In later years, whether a shock hurts an account depends on its size then. That choice is an option."""
    valuations = {"formula": {"method": "standard_formula", "rules": 2015}}
    project.run(policies, market=CERTAIN, contracts=CONTRACTS, valuations=valuations)
    expected = project.group("valuations/formula")
    project.run(grid={"financial": 64}, market=RANDOM)
    found = project.group("valuations/formula")
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], **EXACT, err_msg=name)
        assert errors_in(found, f"{name}_error") == 0


def test_a_margin_is_the_same_with_the_correction_and_without(project):
    guaranteed = WITHOUT_OPTIONS[1] | {"policy": "guaranteed", "maturity_guarantee": 1000}
    valuations = {name: {"method": f"two_step_{name}", "principle": DEVIATION} for name in ("financial", "actuarial")}
    tables = {"market": RANDOM, "mortality": LEE_CARTER, "contracts": CONTRACTS, "valuations": valuations}
    grid = {"financial": 64, "actuarial": 64, "steps_per_year": 1}
    found = project.run([*WITHOUT_OPTIONS, guaranteed], grid=grid, **tables)
    plain = project.run(grid={"known_values": False})
    for name in ("risk_margin", "policy_risk_margin", "present_value"):
        np.testing.assert_allclose(found[name], plain[name], rtol=1e-8, atol=1e-9, err_msg=name)
    np.testing.assert_allclose(plain["best_estimate"], plain["present_value"].mean(), **EXACT)
    np.testing.assert_allclose(
        found["best_estimate"], found["present_value"].mean() + found["present_value_correction"], **EXACT
    )
    assert (found["standard_error"] < plain["standard_error"] / 3).all()


@pytest.mark.parametrize("grid", [{"financial": 32}, {"financial": 256}], ids=["one in a group", "sobol"])
def test_a_guarantee_has_no_bias_and_an_honest_error(project, grid):
    seeds = 60
    (policy,), tables = gmmb()
    tables |= {"mortality": MAKEHAM | {"a": 0, "b": 0}, "correlation": {}}
    project.set([policy], grid=grid | {"steps_per_year": 1}, **tables)
    runs = project.sweep(seeds).squeeze("valuation")
    spread = float(runs["value"].std(ddof=1))
    assert abs(runs["value"].mean() - guarantee(10)) < 3.5 * spread / np.sqrt(seeds)
    assert np.sqrt((runs["standard_error"] ** 2).mean()) / spread == pytest.approx(1, abs=3.5 / np.sqrt(2 * seeds))
    plain = project.sweep(8, grid={"known_values": False})
    assert runs["standard_error"].mean() < plain["standard_error"].mean() / 2


def test_the_cube_and_explain_lead_back_to_each_stored_value(project):
    guaranteed = WITHOUT_OPTIONS[2] | {"policy": "guaranteed", "maturity_guarantee": 2500}
    grid = {"financial": 64, "steps_per_year": 1}
    result = project.run([*WITHOUT_OPTIONS, guaranteed], grid=grid, market=RANDOM, contracts=CONTRACTS)
    cube = xr.open_dataset(project.out, engine="lifecube")
    drawn = cube["deflated_cash_flow"].mean(["financial", "actuarial"]).sum("time")
    assert (abs(drawn / result["policy_value"] - 1) > 1e-4).all()
    np.testing.assert_allclose(drawn + cube["correction"].sum("time"), result["policy_value"][0], **EXACT)
    run = StoredRun(Location.of(project.out))
    explained = [explain(run, name).steps[GROSS].sum() for name in result["policy"].values]
    np.testing.assert_allclose(explained, result["policy_value"][0], **EXACT)


def test_known_values_are_refused_where_they_would_be_ignored(project):
    grid = {"financial": 256, "known_values": True, "control_variates": True}
    assert "grid.known_values: control_variates would correct" in project.refusal(grid=grid, market=RANDOM)
