"""Solvency capital by simulation, against exact quantiles and moments."""

import numpy as np
import pytest
from scipy.stats import binom, kurtosis, norm, skew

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
    for seed in range(96):
        result = guarantee_run(project, 4096, seed)[0]
        scores.append((result.value - value.mean() + np.quantile(value, 0.005)) / result.standard_error)
    assert abs(np.mean(scores)) < 4 * np.std(scores) / np.sqrt(96)
    assert 0.75 < np.std(scores) < 1.3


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
    assert "has no assets" in project.refusal(valuations={"v": {"method": "scr"}})
    assert "no policy lapses" in project.refusal(valuations={"v": capital | {"lapse_volatility": 0.1}})
    project.set(valuations={"v": capital})
    with pytest.raises(InputError, match=r"in force|ended"):
        project.run([policies[0] | {"term": 0}], portfolio={"deaths": "expected"})


def test_paths_that_are_aimed_at_the_tail_give_a_small_error_and_the_right_quantiles(project):
    (result, found), value = guarantee_run(project, 4096), exact_net_assets(1.3, 1)
    exact = value.mean() - np.quantile(value, 0.005)
    assert abs(result.value - exact) < 4 * result.standard_error < 0.08 * exact
    assert np.all(abs(found.net_assets - np.quantile(value, found.probability)) < 4 * found.net_assets_error)


def test_annuities_that_are_backed_by_matching_bonds_need_almost_no_capital_for_rates(project):
    policies = [{"policy": age, "contract": "pension", "age": age, "payment": 100} for age in (62, 70, 81)]
    result = project.run(
        policies,
        contracts={"pension": {"type": "annuity", "timing": "arrears"}},
        market={"rate": 0.02, "hull_white": {"mean_reversion": 0.05, "volatility": 0.01}},
        grid={"financial": 2048, "steps_per_year": 1},
    )
    due = result.cash_flow.sel(flow="annuity").to_series().iloc[1:]
    value = due @ np.exp(-0.02 * due.index.values)

    def capital(assets):
        project.write("assets.csv", assets)
        project.run(assets={"file": "assets.csv", "defaults": {"coupon": 0}}, valuations={"capital": {"method": "scr"}})
        return project.group("valuations/capital")

    in_cash = capital([{"asset": "bank", "kind": "cash", "value": value}])
    matched = capital([{"asset": term, "kind": "bond", "nominal": paid, "term": term} for term, paid in due.items()])
    assert abs(matched.scr) + abs(matched.solvency_ii_scr) < 1e-4 * in_cash.scr + 4 * matched.solvency_ii_scr_error
    assert abs(matched.scr) < 1e-4 * in_cash.scr

    # With cash, the net assets are those of a fall in the short rate by its quantile, and of the bank's own interest.
    random, terms = np.random.default_rng(1), due.index.values - 1
    steps = random.standard_normal((200, 100_000)) * 0.01 / np.sqrt(200)
    since = 1 - (np.arange(200) + 0.5) / 200
    rate, interest = np.exp(-0.05 * since) @ steps, -np.expm1(-0.05 * since) / 0.05 @ steps
    duration = -np.expm1(-0.05 * terms) / 0.05
    convexity = duration * (np.cov(rate, interest)[0, 1] + duration * rate.var() / 2)
    net = value * np.exp(0.02 + interest) - due.values @ np.exp(
        (-0.02 * terms - convexity)[:, None] - np.outer(duration, rate)
    )
    assert in_cash.scr.item() == pytest.approx(
        net.mean() - np.quantile(net, 0.005), abs=(4 * in_cash.scr_error + 0.02 * in_cash.scr).item()
    )


def test_funds_in_a_file_of_assets_are_as_those_of_the_keys(project):
    by_keys = guarantee_run(project, 2048)[1]
    project.write("assets.csv", "asset,kind,value,fund\nshares,fund,1.3,equity\n")
    project.run(assets={"file": "assets.csv"}, valuations={"capital": {"method": "scr"}})
    assert project.group("valuations/capital").solvency_ii_scr == pytest.approx(by_keys.solvency_ii_scr.item())


BANK = {"method": "scr", "assets": 0, "fund": "cash", "paths": 8192}
CERTAIN = {"market": {"rate": 0, "funds": {"cash": {"volatility": 0}}}, "grid": {"steps_per_year": 1, "actuarial": 32}}


def test_random_levels_of_lapse_and_expenses_give_the_quantile_of_their_plain_value(project):
    policies = [{"policy": 1, "contract": "term", "age": 40, "term": 12, "premium": 10, "lapse": 0.1, "expense": 6}]
    capital = BANK | {"lapse_volatility": 0.25, "expense_volatility": 0.08}
    result = project.run(policies, **CERTAIN, mortality={"model": "none"}, valuations={"capital": capital})
    lapse, expenses = np.random.default_rng(1).lognormal([-(0.25**2) / 2, -(0.08**2) / 2], [0.25, 0.08], (10**6, 2)).T
    net = (10 - 6 * expenses) * (1 - 0.9 ** (12 * lapse)) / (1 - 0.9**lapse)
    exact, found = net.mean() - np.quantile(net, 0.005), project.group("valuations/capital")
    assert abs(result.value - exact) < 4 * result.standard_error + 0.01 * exact < 0.04 * exact
    assert found.risk.values.tolist() == ["market", "mortality", "lapse", "expenses"]
    assert found.scr_by_risk[2:].min() > 0.2 * exact
    np.testing.assert_allclose(found.proxy, found.nested)


def test_capital_for_single_deaths_is_the_binomial_quantile_of_their_strain(project):
    project.write("q.csv", "age,q\n40,0.02\n41,0.1\n42,1\n")
    policy = {"contract": "term", "age": 40, "term": 2, "death_benefit": 100, "count": 500}
    project.set([policy | {"policy": k} for k in range(20)], **CERTAIN, mortality={"model": "table", "file": "q.csv"})
    result = project.run(portfolio={"deaths": "sampled"}, valuations={"capital": BANK | {"paths": 65536}})
    exact = 90 * (binom.ppf(0.995, 10_000, 0.02) - 200)
    assert abs(result.value - exact) < 4 * result.standard_error + 45 < 0.12 * exact
    assert project.group("valuations/capital").scr_by_risk.sel(risk="deaths") == pytest.approx(result.value.item())
