"""Every method, on a book that is reinsured and has new business."""

import numpy as np
import pytest

from tests.projects import DEVIATION, GAUSSIAN, LEE_CARTER, THREE_VALUATIONS, Counting, mixed_book, run_here

YEARLY = {"financial": 256, "actuarial": 128, "steps_per_year": 1}
METHODS = THREE_VALUATIONS | {
    "hedged": {
        "method": "hedge_based",
        "principle": DEVIATION,
        "instruments": [{"type": "fund", "fund": "equity", "maturity": 3}],
    },
    "consistent": {"method": "time_consistent", "principle": DEVIATION, "degree": 1},
    "robust": {"method": "robust_best_estimate", "bound": 0.5},
}


def reinsured(project, valuations, **tables):
    """A quota share of 30% with no costs leaves 70% of every flow. Gives the gross and the net figures."""
    policies, settings = mixed_book(9)
    for policy in policies[3:6]:
        policy |= {"months_in_force": -12, "term": 4}
    del settings["contracts"]["pension"]["expense"]
    contracts = {name: each | {"reinsurance": {"share": 0.3}} for name, each in settings["contracts"].items()}
    net = {f"net {name}": method | {"net": True} for name, method in valuations.items()}
    if "capital" in valuations:
        net["net capital"]["assets"] *= 0.7
    settings |= {"contracts": contracts, "valuations": valuations | net, "grid": YEARLY} | tables
    project.set(portfolio={"new_business": True}, accept=["portfolio.account"])
    result = project.run(policies, **settings)
    return result.sel(valuation=list(valuations)), result.sel(valuation=list(net))


def assert_in_proportion(gross, net, *names):
    for name in names:
        np.testing.assert_allclose(net[name], 0.7 * gross[name], rtol=1e-6, atol=1e-7, err_msg=name)


def test_a_quota_share_scales_every_value_and_error_and_stress(project):
    capital = {"capital": {"method": "scr", "assets": 5000, "fund": "equity", "paths": 512}}
    stresses = {
        "rates": {"rates": 0.01, "valuations": ["financial", "net financial"]},
        "deaths": {"mortality": 0.2, "valuations": ["best", "net best"]},
        "crash": {"funds": -0.3, "valuations": ["best", "net best", "capital", "net capital"]},
    }
    gross, net = reinsured(project, METHODS | capital, stresses=stresses)
    assert (gross["risk_margin"].sel(valuation=["financial", "consistent", "robust"]) > 0).all()
    assert_in_proportion(gross, net, "value", "standard_error", "policy_value", "policy_risk_margin_error")
    assert_in_proportion(gross, net, "new_business_value", "in_force_standard_error", "stress_value_change")
    np.testing.assert_allclose(
        net["in_force_value"] + net["new_business_value"], net["contract_value"].sum("contract_name", skipna=False)
    )


@pytest.mark.parametrize(
    "tables",
    [{"portfolio": {"deaths": "sampled"}}, {"correlation": {"equity": {"mortality": 0.4}}}],
    ids=["sampled", "correlated"],
)
def test_it_does_so_with_other_kinds_of_deaths(project, tables):
    assert_in_proportion(*reinsured(project, THREE_VALUATIONS, **tables), "value", "standard_error", "policy_value")


def test_what_is_ceded_has_the_error_of_a_difference(project):
    reinsured(project, {"best": THREE_VALUATIONS["best"]})
    ceded = {"ceded": {"method": "difference", "of": "best", "minus": "net best"}}
    result = project.run(valuations=project.settings["valuations"] | ceded)
    for name in ("value", "standard_error"):
        assert result[name].values[2] == pytest.approx(0.3 * result[name].values[0])
    assert "Set net in those" in project.refusal(
        valuations=project.settings["valuations"] | {"ceded": ceded["ceded"] | {"net": True}}
    )


def test_a_net_run_resumes(project):
    _, net = reinsured(project, {"financial": THREE_VALUATIONS["financial"]}, chunks={"policies": 3})
    run_here(project.run_file, project.folder / "counted.zarr", whole := Counting())
    with pytest.raises(KeyboardInterrupt):
        run_here(project.run_file, project.out, Counting(whole.done.total() - 15))
    again = project.run(cluster=(rest := Counting()))
    assert rest.done["project"] < whole.done["project"]
    np.testing.assert_array_equal(again["policy_value"].sel(valuation=["net financial"]), net["policy_value"])


def test_net_with_no_reinsurance_warns(project):
    assert "no policy is reinsured" in project.warnings(valuations={"net": {"method": "best_estimate", "net": True}})


@pytest.mark.parametrize("mortality", [GAUSSIAN, LEE_CARTER], ids=["added", "multiplied"])
@pytest.mark.parametrize("deaths", ["expected", "sampled"])
def test_new_business_carries_no_risk_before_it_enters(project, mortality, deaths):
    """Its one premium is all that it ever pays, whatever mortality does while it waits."""
    result = project.run(
        "policy,contract,age,policy_term,months_in_force,count,premium\n1,term,80,1,-120,50,1\n",
        grid=YEARLY | {"financial": 1},
        portfolio={"new_business": True, "deaths": deaths},
        mortality=mortality,
        valuations=THREE_VALUATIONS,
    )
    np.testing.assert_allclose(result["present_value"], -50 * np.exp(-0.3), rtol=1e-12)


def test_an_outside_surrender_costs_what_a_lapse_does(project):
    """A constant intensity of surrender in the affine market is a lapse rate."""
    costs = {
        "type": "traditional",
        "premium": 100,
        "death_benefit": 5000,
        "surrender_value": 40,
        "commission": [0.8, 0.1],
        "clawback": [1, 0.5, 0],
        "claim_expense": 30,
        "reinsurance": {"share": 0.4, "commission": 0.2},
    }
    both = {"gross": {"method": "best_estimate"}, "net": {"method": "best_estimate", "net": True}}
    by_lapse = project.run(grid={"steps_per_year": 1}, contracts={"term": costs | {"lapse": 0.1}}, valuations=both)
    intensity = -np.log(0.9)
    factor = {"type": "gaussian", "initial": intensity, "constant": intensity, "persistence": 0, "volatility": 0}
    by_market = project.run(
        grid={"financial": 32, "actuarial": 2},
        market={
            "rate": 0.03,
            "affine": {"fund": "fund", "volatility": 0.2, "surrender": {"u": 1}, "factors": {"u": factor}},
        },
        contracts={"term": costs},
        valuations=both | {f"exact {name}": each | {"method": "transform"} for name, each in both.items()},
    )
    np.testing.assert_allclose(by_market["value"], np.tile(by_lapse["value"], 2), rtol=1e-10)
    np.testing.assert_allclose(by_market["cash_flow"], by_lapse["cash_flow"], rtol=1e-10)


def test_capital_sees_a_mortgage_run_down_over_its_whole_term(project):
    """Nothing is random, so the net assets at the horizon are today's, with interest."""
    result = project.run(
        "policy,contract,age,term,death_benefit\n1,term,70,10,1000\n",
        grid={"steps_per_year": 4},
        market={"rate": 0.03, "funds": {"cash": {"volatility": 0}}},
        contracts={"term": {"type": "traditional", "cover": "repayment", "loan_rate": 0.05}},
        valuations={
            "best": {"method": "best_estimate"},
            "capital": {"method": "scr", "assets": 100, "fund": "cash", "horizon": 2},
        },
    )
    expected = (100 - result["value"].values[0]) * np.exp(0.06)
    assert project.group("valuations/capital")["expected_net_assets"].item() == pytest.approx(expected)


def test_yearly_loadings_start_when_new_business_does(project):
    """A year's loading on a one-year cover is half a standard deviation of its binomial claims."""
    project.write("q.csv", "age,q\n50,0.1\n51,0.1\n")
    result = project.run(
        "policy,contract,entry_age,policy_term,months_in_force,count,death_benefit\n1,term,50,1,-24,400,1\n",
        grid=YEARLY | {"financial": 1},
        portfolio={"new_business": True, "deaths": "sampled"},
        mortality={"model": "table", "file": "q.csv"},
        valuations={method: {"method": method, "principle": DEVIATION} for method in ("eiopa", "time_consistent")},
    )
    np.testing.assert_allclose(result["risk_margin"], 0.5 * np.sqrt(400 * 0.1 * 0.9) * np.exp(-0.09), rtol=1e-6)
    assert project.group("valuations/eiopa")["loading"].values[:2] == pytest.approx([0, 0], abs=1e-9)
