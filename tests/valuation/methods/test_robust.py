"""Hainaut, Devolder and Pelsser's closed forms, and the robust best estimate of any book."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from scenarios.base.faults import InputError
from tests.closed_forms import gmmb, survival_moments
from tests.projects import GAUSSIAN
from valuation import CliquetModel
from valuation.closed_forms.distributions import standard_quantile

C = 1.101077536030
LAW = {"a": -np.log(0.999441703848), "b": -np.log(0.999733441115) * np.log(C), "c": C}
PAPER = CliquetModel(
    drifts=[0.01, 0.05],
    volatilities=[0.02, 0.15],
    correlation=[[1, -0.2, 0.05], [-0.2, 1, 0.05], [0.05, 0.05, 1]],
    mix=[0.6, 0.4],
    mortality_noise=0.001,
    age=50,
    term=10,
    guaranteed_rate=0.01,
    participation=0.9,
    **LAW,
)
FUNDS = {"bonds": {"volatility": 0.02, "drift": 0.01}, "stocks": {"volatility": 0.15, "drift": 0.05}}
TABLES = {
    "grid": {"steps_per_year": 1, "financial": 64},
    "market": {"rate": 0.01, "funds": FUNDS},
    "correlation": {"bonds": {"stocks": -0.2}},
    "mortality": {"model": "makeham", **LAW},
    "contracts": {
        "c": {"type": "cliquet", "fund": {"bonds": 0.6, "stocks": 0.4}, "guaranteed_rate": 0.01, "participation": 0.9}
    },
}
NOISE = {"mortality_noise": 0.001, "noise_correlation": {"bonds": 0.05, "stocks": 0.05}}
POLICY = {"policy": 1, "contract": "c", "age": 50, "term": 10, "account": 100}


def test_best_estimates_match_the_reference():
    model = replace(PAPER, death_multiple=xr.DataArray([1, 10], dims="multiple"))
    assert model.best_estimate(0.01).values == pytest.approx([100.796765, 152.301763], abs=1e-6)
    assert model.best_estimate(0.002, -0.2).values == pytest.approx([108.742230, 164.304526], abs=1e-6)
    found = model.robust_best_estimate(xr.DataArray([0.6, 0.75], dims="bound"))
    assert found.upper.values.ravel() == pytest.approx([109.37475, 112.64179, 164.15170, 168.58367], abs=1e-5)
    found = found.isel(bound=0)
    assert found.upper_rate.values == pytest.approx([0.0014001, 0.0019671], abs=1e-7)
    assert found.upper_mortality_price.values == pytest.approx([0.00116, -0.17765], abs=1e-5)
    extent = [found[name][0] for name in ("least_rate", "greatest_rate", "greatest_mortality_price", "least_bound")]
    assert np.array(extent) == pytest.approx([0.00140007, 0.02191943, 0.541858, 0.257663], rel=4e-6)


def test_the_extremes_enclose_every_measure_in_the_set():
    model = replace(PAPER, death_multiple=10)
    found, angle = model.robust_best_estimate(0.6), xr.DataArray(np.linspace(0, 2 * np.pi, 400), dims="angle")
    values = model.best_estimate(0.01165975 + 0.01025967 * np.cos(angle), 0.541857 * np.sin(angle))
    assert 0 <= found.upper - values.max() < 2e-3
    assert 0 <= values.min() - found.lower < 2e-3


def test_moments_and_gaussian_capital_match_the_reference():
    found = PAPER.capital(110, xr.DataArray([1, 5, 9], dims="horizon"), bound=0.6)
    assert found["mean"].values == pytest.approx([3.21264, 14.08437, 25.67419], abs=1e-5)
    assert found.deviation.values == pytest.approx([6.26379, 15.66184, 23.69383], abs=1e-5)
    assert found.skewness.values == pytest.approx([-0.11505, 0.32512, 0.53228], abs=1e-5)
    assert found.excess_kurtosis.values == pytest.approx([-0.48122, 0.05656, 0.29897], abs=1e-5)
    assert found.scr.values == pytest.approx([16.1345, 30.7636, 40.3946], abs=1e-4)


@pytest.mark.parametrize(
    ("stocks", "drifts", "bound"), [(0.4, [0.01, 0.05], 0.6), (0.04, [0.01, 0.05], 0.6), (0.08, [0.0175, 0.106], 0.75)]
)
def test_the_moments_behind_tables_5_to_7_match_a_simulation(stocks, drifts, bound):
    mix, random, size = np.array([1 - stocks, stocks]), np.random.default_rng(2), 400_000
    model = replace(PAPER, mix=mix, drifts=drifts)
    moves = random.multivariate_normal(np.zeros(3), PAPER.correlation, (5, size)) * [0.02, 0.15, 0.001]
    exposure = mix * [0.02, 0.15]
    growth = np.exp(mix @ drifts - (exposure @ exposure - 0.4 * exposure.prod()) / 2 + moves[..., :2] @ mix)
    hazard = 5 * LAW["a"] + LAW["b"] * C**50 * (C**5 - 1) / np.log(C) + moves[..., 2].sum(axis=0)
    reserve = replace(model, age=55, term=5).robust_best_estimate(bound).upper.item()
    value = 110 * growth.prod(axis=0) - reserve * np.maximum(np.exp(0.01), 0.9 * growth).prod(axis=0)
    found = model.capital(110, 5, bound=bound)
    z = (value * (random.random(size) < np.exp(-hazard)) - found["mean"].item()) / found.deviation.item()
    for power, exact in enumerate([0, 1, found.skewness.item(), found.excess_kurtosis.item() + 3], 1):
        assert abs(np.mean(z**power) - exact) < 4 * np.std(z**power) / np.sqrt(size)


def test_the_normal_inverse_gaussian_fits_or_says_why_not():
    assert standard_quantile("nig", 0.005, -0.5, 1.5) == pytest.approx(-3.284083, abs=1e-6)
    with pytest.raises(ValueError, match="normal inverse Gaussian"):
        PAPER.capital(110, bound=0.6, distribution="nig")


def test_the_worst_real_world_beats_a_search_and_lies_within_its_bound():
    model = replace(PAPER, mix=[0.92, 0.08])
    worst = model.capital(110, 5, bound=0.75, real_bound=0.3)
    covariance = np.array([[0.02**2, -0.2 * 0.02 * 0.15], [-0.2 * 0.02 * 0.15, 0.15**2]])
    shift = worst.real_drift.values - model.drifts
    assert shift @ np.linalg.solve(covariance, shift) <= 0.3**2 + 1e-6
    angle = np.linspace(0, 2 * np.pi, 24)
    drifts = model.drifts + 0.3 * (np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]).T
    searched = replace(model, drifts=xr.DataArray(drifts, dims=["angle", "asset"])).capital(110, 5, bound=0.75).scr
    assert searched.max() - 1e-3 < worst.scr < 1.02 * searched.max()


def test_a_run_file_gives_the_reference_values(project):
    valuations = {
        "given": {"method": "cliquet_best_estimate", "rate": 0.002, "mortality_price": -0.2} | NOISE,
        "robust": {"method": "cliquet_best_estimate", "bound": 0.6} | NOISE,
    }
    policies = [POLICY | {"death_multiple": 1}, POLICY | {"policy": 2, "death_multiple": 10, "count": 2}]
    result = project.run(policies, **TABLES, valuations=valuations)
    assert result.value.sel(valuation="given") == pytest.approx(108.742230 + 2 * 164.304526, abs=3e-6)
    assert result.policy_value.sel(valuation="given").values == pytest.approx([108.742230, 2 * 164.304526], abs=2e-6)
    assert project.run(policies[1:]).value.sel(valuation="robust") == pytest.approx(2 * 164.15170, abs=2e-5)
    capital = {"method": "cliquet_scr", "bound": 0.6, "assets": 110, "horizon": 5} | NOISE
    result = project.run(
        [POLICY], portfolio={"deaths": "sampled"}, grid={"actuarial": 64}, valuations={"capital": capital}
    )
    assert result.value.item() == pytest.approx(30.7636, abs=1e-4)


def test_a_books_moments_match_a_simulation_of_its_lives(project):
    policies = [POLICY | {"count": 3, "age": 80}, POLICY | {"policy": 2, "account": 250, "age": 85, "term": 4}]
    capital = {"method": "cliquet_scr", "rate": 0.01, "assets": 700, "horizon": 3}
    tables = TABLES | {
        "grid": {"steps_per_year": 1, "financial": 64, "actuarial": 64},
        "portfolio": {"deaths": "sampled"},
    }
    project.run(policies, **tables, valuations={"capital": capital})
    found, random, size = project.group("valuations/capital"), np.random.default_rng(1), 400_000
    variance = 0.012**2 + 0.06**2 - 2 * 0.2 * 0.012 * 0.06
    growth = np.exp(0.026 - variance / 2 + np.sqrt(variance) * random.standard_normal((3, size)))
    credit, value = np.maximum(np.exp(0.01), 0.9 * growth).prod(axis=0), 0
    for lives, age, term, account in [(3, 80, 10, 100), (1, 85, 4, 250)]:
        alive = np.exp(-3 * LAW["a"] - LAW["b"] * C**age * (C**3 - 1) / np.log(C))
        reserve = replace(PAPER, age=age + 3, term=term - 3, mortality_noise=0).best_estimate(0.01).item() / 100
        value += random.binomial(lives, alive, size) * account * (700 / 550 * growth.prod(axis=0) - credit * reserve)
    z = (value - found.expected_net_assets.item()) / found.deviation.item()
    for power, exact in enumerate([0, 1, found.skewness.item(), found.excess_kurtosis.item() + 3], 1):
        assert abs(np.mean(z**power) - exact) < 4 * np.std(z**power) / np.sqrt(size)


def test_simulation_matches_the_closed_form_on_one_fund(project):
    tables = TABLES | {"grid": {"steps_per_year": 4, "financial": 16384}}
    tables["contracts"] = {"c": TABLES["contracts"]["c"] | {"fund": "stocks"}}
    valuations = {"best": {"method": "best_estimate"}, "closed": {"method": "cliquet_best_estimate", "rate": 0.01}}
    result = project.run([POLICY | {"age": 20}], **tables, valuations=valuations)
    assert abs(result.value[0] - result.value[1]) < 4 * result.standard_error[0]


def test_what_the_closed_forms_do_not_cover_is_refused(project):
    closed = {"method": "cliquet_best_estimate", "bound": 0.2} | NOISE
    assert "0.257663" in project.refusal([POLICY], **TABLES, valuations={"v": closed})
    assert "either bound" in project.refusal(valuations={"v": closed | {"rate": 0.01}})
    project.set(valuations={"v": closed | {"bound": 0.6}})
    assert "no lapse, cost or reinsurance" in project.refusal([POLICY | {"lapse": 0.05}])
    with pytest.raises(InputError, match="share one fund"):
        project.run([POLICY | {"participation": 0.8}, POLICY | {"policy": 2, "participation": 0.9}])


def test_the_robust_value_of_an_endowment_is_that_of_the_shifted_trend(project):
    policies = [{"policy": 1, "contract": "term", "age": 55, "term": 20, "maturity_benefit": 1}]
    valuations = {"robust": {"method": "robust_best_estimate", "bound": 0.5}}
    result = project.run(policies, mortality=GAUSSIAN, grid={"actuarial": 4096}, valuations=valuations)
    c = GAUSSIAN["growth"]
    loading = np.exp(0.5 * GAUSSIAN["volatility"] * (np.expm1(20 * c) / c - 20) / c)
    assert abs(result.value - np.exp(-0.6) * survival_moments(20)[0] * loading) < 4 * result.standard_error
    assert result.value.item() / result.best_estimate.item() == pytest.approx(loading, rel=1e-4)
    assert project.group("valuations/robust").price_of_risk.values == pytest.approx([-0.5, 0, 0], abs=1e-6)


def test_the_worst_mix_of_mortality_and_lapse_matches_a_search(project):
    policies = [{"policy": 1, "contract": "term", "age": 60, "term": 10, "maturity_benefit": 1}]
    robust = {"method": "robust_best_estimate", "bound": 0.8, "mortality_volatility": 0.2, "lapse_volatility": 0.3}
    result = project.run(
        policies,
        mortality={"model": "makeham", **LAW},
        contracts={"term": {"type": "traditional", "lapse": 0.03}},
        valuations={"robust": robust},
    )
    mortality = 10 * LAW["a"] + LAW["b"] * C**60 * (C**10 - 1) / np.log(C)
    lapse = -0.3 - mortality - np.log(result.best_estimate.item())
    assert lapse == pytest.approx(-10 * np.log(0.97), rel=0.01)
    loading = np.exp(0.8 * np.hypot(0.2 * mortality, 0.3 * lapse))
    assert result.value.item() / result.best_estimate.item() == pytest.approx(loading, rel=1e-6)


def test_a_robust_value_needs_an_untraded_risk(project):
    policies, tables = gmmb()
    tables |= {"mortality": {"model": "none"}, "correlation": {}, "grid": {"financial": 64}}
    valuations = {"v": {"method": "robust_best_estimate", "bound": 0.5}}
    assert "no untraded risk" in project.refusal(policies, **tables, valuations=valuations)
