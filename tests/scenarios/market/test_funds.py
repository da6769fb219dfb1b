"""Heston's funds, bond funds and volatilities by expiry, and stresses on rates before extrapolation."""

import numpy as np
import pytest

from scenarios.curves.smith_wilson import SmithWilson
from tests.projects import DEVIATION, LEE_CARTER, THREE_VALUATIONS
from tests.quantlib import bond_price
from tests.scenarios.calibration.test_calibration import HESTON, RATES, option_quotes

SAVER = [{"policy": 1, "contract": "savings", "age": 70, "term": 10, "account": 100, "maturity_guarantee": 110}]
SAVINGS = {"savings": {"type": "unit_linked", "fund": "equity"}}
YEARLY = {"financial": 128, "steps_per_year": 1}


def market(**fund):
    return {"rate": 0.02, "hull_white": RATES, "funds": {"equity": fund}}


@pytest.mark.parametrize("steps_per_year", [2, 12])
def test_hestons_paths_have_quantlibs_prices_even_where_the_variance_reaches_zero(project, steps_per_year):
    wild = HESTON | {"volatility": 1.0, "mean_reversion": 0.5}
    project.write("options.csv", option_quotes(wild))
    tables = {
        "contracts": SAVINGS,
        "market": market(heston=wild) | {"quotes": {"options": {"file": "options.csv", "dividend_yield": 0}}},
    }
    result = project.run(SAVER, grid={"financial": 8192, "steps_per_year": steps_per_year}, **tables)
    assert np.all(abs(result["repriced_price"] - result["quoted_price"]) < 4.5 * result["repriced_price_error"])
    assert np.all(abs(result["martingale_ratio"] - 1) <= 4.5 * result["martingale_error"] + 1e-12)
    assert (project.group("scenarios/pricing")["fund_variance"] == 0).any()


def test_hestons_paths_do_not_depend_on_the_tasks(project):
    whole = project.run(SAVER, contracts=SAVINGS, market=market(heston=HESTON), grid=YEARLY | {"financial": 512})
    np.testing.assert_allclose(
        project.run(chunks={"financial": 96})["present_value"], whole["present_value"], rtol=1e-12
    )


def test_every_method_values_a_heston_fund_with_a_steady_variance_as_a_lognormal_one(project):
    valuations = THREE_VALUATIONS | {
        "hedged": {"method": "hedge_based", "principle": DEVIATION, "instruments": ["equity"]},
        "yearly": {"method": "time_consistent", "principle": DEVIATION, "degree": 1},
        "robust": {"method": "robust_best_estimate", "bound": 0.3},
        "capital": {"method": "scr", "assets": 100, "fund": "equity", "distribution": "gaussian"},
    }
    tables = {
        "contracts": SAVINGS,
        "mortality": LEE_CARTER,
        "valuations": valuations,
        "correlation": {"equity": {"rates": 0.3}},
    }
    grid = {"financial": 512, "actuarial": 32, "steps_per_year": 1}
    steady = HESTON | {"variance": 0.04, "long_variance": 0.04, "volatility": 0.001, "correlation": 0}
    stresses = {"wilder": {"volatility": 0.05, "valuations": ["best"]}}
    heston = project.run(SAVER, market=market(heston=steady, drift=0.06), grid=grid, stresses=stresses, **tables)
    lognormal = project.run(market=market(volatility=0.2, drift=0.06))
    assert np.all(abs(heston["value"] - lognormal["value"]) < lognormal["standard_error"])
    assert heston["stress_value"][0, 0] == pytest.approx(lognormal["stress_value"][0, 0].item(), rel=1e-3)


def test_a_bond_fund_rolls_quantlibs_bond_and_keeps_its_deflated_mean(project):
    grid = {"financial": 4096, "steps_per_year": 2}
    result = project.run(SAVER, contracts=SAVINGS, market=market(bond={"term": 7}), grid=grid)
    path = project.group("scenarios/pricing").isel(financial=3)
    x, level = path["rate_deviation"].values, path["fund_level"].values[0]
    growth = [
        bond_price(RATES, 0.02, (k + 1) / 2, k / 2 + 7, x[k + 1]) / bond_price(RATES, 0.02, k / 2, k / 2 + 7, x[k])
        for k in range(20)
    ]
    np.testing.assert_allclose(level[1:], np.cumprod(growth), rtol=1e-9)
    assert np.all(abs(result["martingale_ratio"] - 1) <= 4.5 * result["martingale_error"] + 1e-12)


def test_a_stress_on_rates_moves_a_bond_fund_by_its_term(project):
    policy = [SAVER[0] | {"maturity_guarantee": 0}]
    tables = {"market": {"rate": 0.02, "funds": {"equity": {"bond": {"term": 7}}}}, "mortality": {"model": "none"}}
    result = project.run(policy, contracts=SAVINGS, stresses={"up": {"rates": {"5": 0.01, "9": 0.02}}}, **tables)
    assert result["value"].item() == pytest.approx(100)
    assert result["stress_value"].item() == pytest.approx(100 * np.exp(-7 * 0.015))


def test_a_stress_before_extrapolation_is_a_run_on_the_shifted_liquid_rates(project):
    terms, rates = np.array([1, 5, 10, 20]), np.array([0.02, 0.025, 0.028, 0.027])
    extrapolated = {"ultimate_forward_rate": 0.0345, "alpha": 0.12}
    project.write("curve.csv", [{"term": term, "rate": rate} for term, rate in zip(terms, rates, strict=True)])
    result = project.run(
        [{"policy": 1, "contract": "term", "age": 30, "term": 50, "maturity_benefit": 1}],
        market={"curve": {"file": "curve.csv", "smith_wilson": extrapolated}},
        mortality={"model": "none"},
        stresses={"liquid": {"rates": 0.01, "before_extrapolation": True}, "all": {"rates": 0.01}},
        sensitivities={"key_rates": [10, 20], "before_extrapolation": True},
    )

    def discount(shifts):
        return SmithWilson(**extrapolated).fit(terms, (1 + rates) * np.exp(shifts) - 1).discount(np.array(50.0))

    expected = [discount(0.01), discount(0) * np.exp(-0.5), *(discount(1e-4 * x) for x in (terms <= 10, terms == 20))]
    np.testing.assert_allclose(result["stress_value"][:, 0], expected, rtol=1e-10)
    assert "the term 30 is past the last liquid point, 20" in project.refusal(
        sensitivities={"key_rates": [10, 30], "before_extrapolation": True}
    )


CORRELATED = {
    "mortality": LEE_CARTER,
    "correlation": {"equity": {"mortality": 0.2}},
    "grid": YEARLY | {"actuarial": 128},
}


@pytest.mark.parametrize(
    ("fund", "tables", "words"),
    [
        ({}, {}, "volatility: this key is missing. Add it, or heston or bond"),
        ({"volatility": 0.2, "heston": HESTON}, {}, "there is a volatility too"),
        ({"volatility": {"1": 20}}, {}, "20 is not allowed"),
        ({"volatility": {"soon": 0.2}}, {}, '"soon" is not a term'),
        ({"volatility": {"30": 0.03}}, {}, "at 30 years, rates and the earlier expiries alone give"),
        ({"bond": {"term": 0.5}}, {}, "the bond would mature within a step"),
        ({"bond": {"term": 5}}, {"correlation": {"equity": {"rates": 0.2}}}, "or it is a bond fund"),
        (
            {"bond": {"term": 5}},
            {"stresses": {"s": {"volatility": {"equity": 0.1}}}},
            "is a bond, which moves with rates",
        ),
        ({"heston": HESTON, "drift": 0.05}, CORRELATED, "cannot have a drift where mortality is correlated"),
        ({"heston": HESTON}, CORRELATED | {"valuations": THREE_VALUATIONS}, "Use two_step_financial"),
        (
            {"volatility": 0.2},
            {"stresses": {"s": {"rates": 0.01, "before_extrapolation": True}}},
            "not extrapolated here",
        ),
    ],
)
def test_what_a_market_cannot_do_is_refused(project, fund, tables, words):
    assert words in project.refusal(SAVER, contracts=SAVINGS, market=market(**fund), **{"grid": YEARLY} | tables)
