"""Solvency capital by simulation, against exact quantiles and moments."""

import numpy as np
import pytest
from scipy.stats import kurtosis, norm, skew

from scenarios.base.faults import InputError
from tests.closed_forms import RATE, VOLATILITY, gmmb, guarantee, survival_moments
from tests.projects import GAUSSIAN, mixed_book
from valuation.closed_forms.distributions import standard_quantile

DRIFT = 0.06
Z = norm.ppf((np.arange(200_000) + 0.5) / 200_000)


def exact_net_assets(assets, horizon):
    fund = np.exp((DRIFT - VOLATILITY**2 / 2) * horizon + VOLATILITY * np.sqrt(horizon) * Z)
    return assets * fund - guarantee(10 - horizon, fund)


def guarantee_run(project, paths, seed=1, **settings):
    policies, tables = gmmb(drift=DRIFT)
    tables |= {"mortality": {"model": "none"}, "correlation": {}, "grid": {"financial": paths, "steps_per_year": 1}}
    capital = {"method": "scr", "assets": 1.3, "fund": "equity"} | settings
    result = project.run(policies, **tables, seed=seed, valuations={"capital": capital})
    return result.squeeze(), project.group("valuations/capital")


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_guarantees_capital_is_its_exact_quantile(project, horizon):
    result, found = guarantee_run(project, 65536, horizon=horizon)
    value = exact_net_assets(1.3, horizon)
    exact = value.mean() - np.quantile(value, 0.005)
    assert abs(result.value - exact) < min(4 * result.standard_error, 0.02 * exact)
    solvency = 1.3 - guarantee(10) - np.exp(-RATE * horizon) * np.quantile(value, 0.005)
    assert abs(found.solvency_ii_scr - solvency) < 4 * found.solvency_ii_scr_error
    fund = np.exp((DRIFT - 0.02) * horizon + VOLATILITY * np.sqrt(horizon) * norm.ppf(found.checked_quantile))
    assert found.nested.values == pytest.approx(guarantee(10 - horizon, fund), rel=0.03)
    assert found.proxy.values == pytest.approx(guarantee(10 - horizon, fund), rel=0.01)


@pytest.mark.slow
def test_the_errors_of_capital_are_honest(project):
    value, scores = exact_net_assets(1.3, 1), []
    for seed in range(24):
        result = guarantee_run(project, 4096, seed)[0]
        scores.append((result.value - value.mean() + np.quantile(value, 0.005)) / result.standard_error)
    assert abs(np.mean(scores)) < 4 * np.std(scores) / np.sqrt(24)
    assert 0.6 < np.std(scores) < 1.7


def test_gaussian_capital_is_a_multiple_of_the_deviation(project):
    result = guarantee_run(project, 16384, distribution="gaussian")[0]
    assert abs(result.value - norm.ppf(0.995) * exact_net_assets(1.3, 1).std()) < 4 * result.standard_error


def test_normal_inverse_gaussian_capital_is_that_of_the_exact_moments(project):
    result, value = guarantee_run(project, 65536, distribution="nig", assets=2)[0], exact_net_assets(2, 1)
    exact = -value.std() * standard_quantile("nig", 0.005, skew(value), kurtosis(value))
    assert abs(result.value - exact) < 4 * result.standard_error < 0.05 * exact
    with pytest.raises(InputError, match="no normal inverse Gaussian"):
        guarantee_run(project, 8192, distribution="nig", assets=1)


def test_a_difference_of_capitals_has_its_own_error_and_no_split(project):
    guarantee_run(project, 4096)
    capital = project.settings["valuations"]["capital"] | {"distribution": "gaussian"}
    difference = {"method": "difference", "of": "high", "minus": "low"}
    result = project.run(valuations={"high": capital, "low": capital | {"level": 0.99}, "gap": difference})
    share = 1 - norm.ppf(0.99) / norm.ppf(0.995)
    assert result.value[2] == pytest.approx(share * result.value[0].item())
    assert result.standard_error[2] == pytest.approx(share * result.standard_error[0].item())
    assert result.policy_value.isnull().all()


def test_longevity_capital_is_all_due_to_mortality(project):
    policies = [{"policy": 1, "contract": "term", "age": 55, "term": 20, "maturity_benefit": 1}]
    result = project.run(
        policies,
        market={"rate": RATE, "funds": {"cash": {"volatility": 0, "drift": RATE}}},
        mortality=GAUSSIAN,
        grid={"actuarial": 64, "steps_per_year": 4},
        valuations={"capital": {"method": "scr", "assets": 1, "fund": "cash", "paths": 32768}},
    )
    c, times = GAUSSIAN["growth"], (np.arange(1000) + 0.5) / 1000
    spread = GAUSSIAN["volatility"] * np.sqrt(np.mean((np.expm1(c * (20 - times)) / c) ** 2))
    exact = np.exp(-19 * RATE) * survival_moments(20)[0] * np.expm1(norm.ppf(0.995) * spread - spread**2 / 2)
    assert abs(result.value - exact) < 4 * result.standard_error < 0.08 * exact
    assert project.group("valuations/capital").scr_by_risk.values == pytest.approx(
        [0, result.value.item()], abs=1e-3 * exact
    )


def test_a_mixed_books_proxy_agrees_with_nesting_and_its_parts_add_up(project):
    policies, tables = mixed_book(60)
    tables["market"]["funds"] = {name: fund | {"drift": 0.05} for name, fund in tables["market"]["funds"].items()}
    capital = {"method": "scr", "assets": 20_000, "fund": "bonds", "paths": 8192}
    tables |= {"valuations": {"capital": capital}, "correlation": {"equity": {"mortality": 0.3}}}
    result = project.run(policies, **tables, grid={"financial": 256, "actuarial": 32, "steps_per_year": 4})
    found = project.group("valuations/capital")
    assert np.all(
        abs(found.proxy - found.nested) < 4 * np.hypot(found.proxy_error, found.nested_error) + 0.02 * found.scr
    )
    assert found.scr_by_source.sum() == pytest.approx(result.value.item())
    assert found.scr_by_risk.sum() == pytest.approx(result.value.item())


def test_net_assets_keep_their_value_when_funds_earn_the_rate(project):
    policies, tables = mixed_book(30)
    tables["market"] = {"rate": 0.02, "funds": {n: f | {"drift": 0.02} for n, f in tables["market"]["funds"].items()}}
    capital = {"method": "scr", "assets": 9000, "fund": "bonds", "paths": 8192, "horizon": 2}
    tables["valuations"] = {"best": {"method": "best_estimate"}, "capital": capital}
    result = project.run(policies, **tables, grid={"financial": 4096, "actuarial": 32, "steps_per_year": 4})
    found = project.group("valuations/capital")
    gap = np.exp(-0.04) * found.expected_net_assets - (9000 - result.value[0])
    assert abs(gap) < 4 * np.hypot(found.expected_net_assets_error, result.standard_error[0])


def test_capital_that_cannot_be_computed_is_refused(project):
    policies, tables = gmmb(drift=DRIFT)
    project.set(policies, **tables, grid={"financial": 1024, "actuarial": 32})
    capital = {"method": "scr", "assets": 1.3, "fund": "equity"}
    assert "equity" in project.refusal(valuations={"v": capital | {"fund": "equty"}})
    assert "earlier horizon" in project.refusal(valuations={"v": capital | {"horizon": 11}})
    assert "single deaths" in project.refusal(valuations={"v": capital}, portfolio={"deaths": "sampled"})
    with pytest.raises(InputError, match=r"in force|ended"):
        project.run([policies[0] | {"term": 0}], portfolio={"deaths": "expected"})
