"""Correlated mortality and finite pools, against values from quadrature and closed forms."""

import numpy as np
import pytest
from scipy.stats import binom

from tests.closed_forms import gmmb, guarantee, survival_moments, survival_spread
from tests.commands import command
from tests.projects import LEE_CARTER, MAKEHAM, THREE_VALUATIONS, Counting, mixed_book
from tests.slow import makeham_survival

# By correlation: best estimate, actuarial order and financial order; the first and the last with a drift of
# 6%; and both orders for 100 lives. The principle is the standard deviation with beta = 0.5.
TABLE = {
    -1.0: (1.011754, 1.286107, 1.011754, 1.003903, 1.003903, 1.286853, 1.030125),
    -0.5: (1.009208, 1.126167, 1.015646, 1.005285, 1.011698, 1.127670, 1.028839),
    0.0: (1.006680, 1.014095, 1.014095, 1.006680, 1.014095, 1.026795, 1.026795),
    0.5: (1.004168, 1.106827, 1.010573, 1.008087, 1.014517, 1.108653, 1.024065),
    1.0: (1.001673, 1.255136, 1.001673, 1.009506, 1.009506, 1.256080, 1.020633),
}
GRID = {"financial": 4096, "actuarial": 1024, "steps_per_year": 4}


def assert_within_errors(result, name, value, best, lives=1):
    """To four standard errors. The margin is the sharper test, as the market's noise drops out of it."""
    found = result.sel(valuation=name)
    assert found["value"] == pytest.approx(lives * value, abs=4 * float(found["standard_error"]))
    assert found["risk_margin"] == pytest.approx(
        lives * (value - best), abs=4 * float(found["risk_margin_error"]) + 2e-6
    )


@pytest.mark.parametrize("correlation", TABLE)
def test_a_run_gives_the_table_of_both_orders(project, correlation):
    best, actuarial, financial, drifting_best, drifting_financial, pool_actuarial, pool_financial = TABLE[correlation]
    grid = GRID | ({"inner": 64} if correlation else {})
    policies, tables = gmmb(correlation=correlation)
    plain = project.run(policies, grid=grid, valuations=THREE_VALUATIONS, **tables)
    for name, value in (("best", best), ("actuarial", actuarial), ("financial", financial)):
        assert_within_errors(plain, name, value, best)

    drifting = project.run(**gmmb(correlation=correlation, drift=0.06)[1])
    assert_within_errors(drifting, "financial", drifting_financial, drifting_best)
    factor = drifting["present_value"].mean() / plain["present_value"].mean()
    assert factor == pytest.approx(drifting_best / best, abs=2e-6)  # which is exact
    assert drifting["value"][2] == pytest.approx(float(plain["value"][2]), rel=1e-12)

    pool = project.run(gmmb(lives=100)[0], portfolio={"deaths": "sampled"}, **tables)
    assert_within_errors(pool, "actuarial", pool_actuarial, best, 100)
    assert_within_errors(pool, "financial", pool_financial, best, 100)


def test_the_best_estimate_moves_with_correlation_as_the_closed_form_does(project):
    """On common random numbers the difference is known to about 4%, from its spread over seeds."""
    values = [
        project.run(gmmb()[0], grid=GRID | {"financial": 16384, "actuarial": 32}, **gmmb(correlation=rho)[1])["value"]
        for rho in (-1, 1)
    ]
    assert values[0] - values[1] == pytest.approx(TABLE[-1][0] - TABLE[1][0], rel=0.15)


@pytest.mark.parametrize("lives", [1, 30, 3000])
def test_the_loading_per_life_falls_towards_the_systematic_part(project, lives):
    policies, tables = gmmb(lives=lives)
    grid = {"financial": 2048, "actuarial": 2048, "steps_per_year": 1}
    result = project.run(policies, grid=grid, portfolio={"deaths": "sampled"}, valuations=THREE_VALUATIONS, **tables)
    best = guarantee(10) * survival_moments(10)[0]
    assert_within_errors(result, "financial", best + 0.5 * guarantee(10) * survival_spread(10, lives), best, lives)


def test_sampled_survivors_are_binomial_whether_in_one_policy_or_many(project):
    alive = makeham_survival(80, 1)[:10].prod()
    life = {"contract": "term", "age": 80, "term": 10, "maturity_benefit": 1}
    for policies in ([life | {"policy": "all", "count": 6}], [life | {"policy": k} for k in range(6)]):
        result = project.run(
            policies, grid={"actuarial": 20_000}, market={"rate": 0}, mortality=MAKEHAM, portfolio={"deaths": "sampled"}
        )
        shares = np.bincount(result["present_value"][0].values.round().astype(int), minlength=7) / 20_000
        expected = binom.pmf(np.arange(7), 6, alive)
        assert np.all(np.abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / 20_000))


def test_both_orders_of_drawing_give_one_joint_law_under_lee_carter(project):
    """With rates and a fund both tied to mortality, the two worlds' mean present values must agree."""
    policies = [
        {"policy": 1, "contract": "savings", "age": 85, "term": 7.5, "account": 100, "maturity_guarantee": 100},
        {"policy": 2, "contract": "pension", "age": 85, "term": 7.5, "payment": 20},
    ]
    project.run(
        policies,
        grid={"financial": 2048, "actuarial": 2048, "steps_per_year": 2, "inner": 128},
        market={
            "rate": 0.02,
            "hull_white": {"mean_reversion": 0.1, "volatility": 0.02},
            "funds": {"equity": {"volatility": 0.2}},
        },
        mortality=LEE_CARTER | {"volatility": 25.0},
        correlation={"mortality": {"equity": -0.7, "rates": 0.5}},
        contracts={"savings": {"type": "unit_linked", "fund": "equity"}, "pension": {"type": "annuity"}},
        valuations=THREE_VALUATIONS,
    )
    matrices = [project.group(group)["present_value"].values for group in (None, "present_values/actuarial_first")]
    error = np.sqrt(sum(m.mean(axis=axis).var() / m.shape[1 - axis] for m in matrices for axis in (0, 1)))
    assert matrices[0].mean() == pytest.approx(matrices[1].mean(), abs=4 * error)
    assert matrices[0].std() == pytest.approx(matrices[1].std(), rel=0.08)  # four standard errors of about 2%


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_sampled_deaths_average_to_expected_ones_in_every_market(project, correlation):
    policies, tables = gmmb(lives=2000, correlation=correlation)
    tables |= {
        "mortality": LEE_CARTER | {"volatility": 10.0},
        "grid": {"financial": 40, "actuarial": 200, "steps_per_year": 4},
    }
    tables["contracts"]["gmmb"]["death_multiple"] = 3
    expected = project.run(policies, **tables)["present_value"]
    noise = (project.run(portfolio={"deaths": "sampled"})["present_value"] / expected - 1).values
    assert np.all(np.abs(noise.mean(axis=1)) < 4 * noise.std(axis=1) / np.sqrt(200))
    assert noise.std() < 0.02


@pytest.mark.parametrize("correlation", [0, 0.4])
def test_a_margin_that_is_not_split_is_the_same_and_needs_no_second_pass(project, correlation):
    policies, tables = mixed_book(9)
    tables["contracts"]["term"]["reinsurance"] = {"share": 0.5}
    tables["valuations"] = THREE_VALUATIONS | {
        "net": THREE_VALUATIONS["financial"] | {"net": True},
        "consistent": {"method": "time_consistent", "principle": THREE_VALUATIONS["financial"]["principle"]},
    }
    tables |= {"correlation": {"equity": {"mortality": correlation}}, "stresses": {"s": {"funds": -0.2}}}
    grid = {"financial": 256, "actuarial": 32, "steps_per_year": 4}
    split = project.run(policies, grid=grid, portfolio={"segments": "sex"}, **tables)
    unsplit = {name: each | {"by_policy": False} for name, each in tables["valuations"].items() if name != "best"}
    cluster = Counting()
    found = project.run(valuations={"best": THREE_VALUATIONS["best"]} | unsplit, cluster=cluster)
    assert not [name for name in cluster.done if name.startswith("allocate")]
    for name in ("value", "standard_error", "risk_margin_error", "stress_value_change", "policy_best_estimate"):
        np.testing.assert_allclose(found[name], split[name], rtol=1e-9, err_msg=name)
    for name in ("policy_value", "policy_risk_margin", "segment_value", "contract_value", "segment_stress_value"):
        assert found[name].isel(valuation=slice(1, None)).isnull().all()
        np.testing.assert_allclose(found[name].sel(valuation="best"), split[name].sel(valuation="best"), rtol=1e-9)


def test_the_morning_after_does_without_a_margin_that_is_not_split(project):
    policies, tables = mixed_book(6)
    tables["valuations"] = {"financial": THREE_VALUATIONS["financial"] | {"by_policy": False}}
    project.run(policies, grid={"financial": 128, "actuarial": 32, "steps_per_year": 4}, **tables)
    project.out.rename(project.folder / "before.zarr")
    project.run(policies[1:], portfolio={"segments": "sex"})
    for arguments in (
        ("compare", "before.zarr", project.out),
        ("explain", project.out, "0001"),
        ("report", project.out, "--out", "report.html"),
        ("workbook", project.out, "--out", "book.xlsx"),
    ):
        ended = command(*arguments, cwd=project.folder)
        assert ended.returncode == 0, ended.stderr
        assert "nan" not in ended.stdout.replace("financial", "").lower()
    assert ">nan" not in (project.folder / "report.html").read_text().lower()
