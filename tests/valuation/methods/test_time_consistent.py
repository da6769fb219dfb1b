import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests import induction
from tests.closed_forms import gmmb, guarantee, survival_spread
from tests.projects import GAUSSIAN, LEE_CARTER, MAKEHAM, ROOT, mixed_book
from tests.slow import makeham_survival

DEVIATION = {"type": "standard_deviation", "beta": 0.25}
CAPITAL = {"type": "cost_of_capital", "rate": 0.06, "level": 0.995}
GRID = {"financial": 4096, "actuarial": 64, "steps_per_year": 1}
PENSION = {
    "type": "with_profit",
    "death_multiple": 0,
    "fund": "assets",
    "guaranteed_rate": 0.02,
    "distribution_ratio": 0.5,
    "target_buffer": 0.15,
}
MARKET = {"rate": 0.04, "funds": {"assets": {"volatility": 0.15}}}


def both(principle, prefix=""):
    return {prefix + method: {"method": method, "principle": principle} for method in ("time_consistent", "eiopa")}


def pension_paper(project, lives=None, contract=PENSION):
    project.write(
        "lee_carter.csv", pd.DataFrame({"age": range(40, 70), "alpha": induction.ALPHAS, "beta": induction.BETA})
    )
    amounts = {"account": 100, "assets": 100} if contract is PENSION else {}
    project.set(
        [{"policy": 1, "contract": "pension", "age": 40, "term": 30, "count": lives or 1} | amounts],
        grid=GRID,
        portfolio={"deaths": "sampled" if lives else "expected"},
        market=MARKET if contract is PENSION else {"rate": 0},
        mortality=LEE_CARTER | {"kappa": induction.KAPPA, "drift": induction.DRIFT, "volatility": induction.VOLATILITY},
        contracts={"pension": contract},
    )


@pytest.mark.parametrize("per_year", [1, 4])
def test_the_with_profit_contract_has_its_grid_values(project, per_year):
    designs = {(0.25, 0.30): (88.973, 87.765), (0.5, 0.15): (98.760, 105.168), (0.75, 0.05): (108.666, 118.964)}
    policies = [
        {
            "policy": f"{ratio} {term}",
            "contract": "pension",
            "age": 40,
            "term": term,
            "distribution_ratio": ratio,
            "target_buffer": buffer,
        }
        for ratio, buffer in designs
        for term in (10, 30)
    ]
    contracts = {"pension": PENSION | {"account": 100, "assets": 100}}
    grid = {"financial": 30_000, "steps_per_year": per_year}
    result = project.run(policies, grid=grid, market=MARKET, mortality={"model": "none"}, contracts=contracts)
    assert np.all(abs(result["policy_value"] - np.ravel(list(designs.values()))) < 4 * result["policy_standard_error"])


@pytest.mark.parametrize(
    ("lives", "principle", "published"),
    [
        (None, DEVIATION, (0.01316, 0.01387)),
        (None, CAPITAL, (0.00814, 0.00839)),
        (1000, DEVIATION, (0.01993, 0.02063)),
        (1000, CAPITAL, (0.01154, 0.01184)),
    ],
)
def test_loadings_agree_with_backward_induction(project, lives, principle, published):
    """The loading is a multiple of the financial value, so the run's own noise in that is divided out."""
    survival, *exact = induction.induce(principle, lives)
    assert survival == pytest.approx(0.871724, abs=2e-6)
    np.testing.assert_allclose(exact, published, rtol=0.005)
    pension_paper(project, lives)
    result = project.run(valuations=both(principle))
    np.testing.assert_allclose(result["risk_margin"] / result["best_estimate"] * survival, exact, rtol=0.015)
    assert not [warning for warning in result.attrs["warnings"] if "regression" in warning]


@pytest.mark.parametrize("lives", [None, 1000])
def test_the_variance_principle_agrees_with_backward_induction(project, lives):
    _, *exact = induction.induce({"type": "variance", "alpha": 200}, lives)
    pension_paper(project, lives, {"type": "traditional", "maturity_benefit": 1 / (lives or 1)})
    result = project.run(valuations=both({"type": "variance", "alpha": 200}))
    assert exact[1] > 1.03 * exact[0]  # so that the tolerance tells the two methods apart
    np.testing.assert_allclose(result["risk_margin"], exact, rtol=0.015)


def test_one_life_has_the_loadings_of_its_own_induction(project):
    pension_paper(project, 1, {"type": "traditional", "maturity_benefit": 1})
    principle = {"type": "standard_deviation", "beta": 0.03}
    one_period = {"method": "two_step_financial", "principle": principle, "scale_by_term": True}
    premium = {"method": "difference", "of": "time_consistent", "minus": "one_period"}
    result = project.run(
        grid={"actuarial": 4000}, valuations=both(principle) | {"one_period": one_period, "premium": premium}
    )
    exact = np.array([0.05109, 0.04971, 0.05495, 0.05109 - 0.05495])
    assert np.all(abs(result["risk_margin"] - exact) < 4 * result["risk_margin_error"] + 1e-4)
    assert np.all(result["risk_margin_error"] < 0.002)


def test_in_the_continuous_limit_the_loading_is_a_shift_of_the_drift(project):
    pension_paper(project, None, {"type": "traditional", "maturity_benefit": 1})
    shifted, plain = (
        induction.induce(DEVIATION, drift=induction.DRIFT - k * induction.VOLATILITY)[0] for k in (0.25, 0)
    )
    assert project.run(valuations=both(DEVIATION))["risk_margin"][0] == pytest.approx(shifted - plain, rel=0.005)


@pytest.mark.parametrize(("per_year", "term"), [(1, 10), (12, 10), (12, 1), (4, 2.5)])
def test_yearly_variances_add_up_to_the_whole_on_any_grid(project, per_year, term):
    policies = [{"policy": 1, "contract": "term", "age": 55, "term": term, "maturity_benefit": 1}]
    valuations = both({"type": "variance", "alpha": 2.0})
    result = project.run(
        policies,
        grid=GRID | {"steps_per_year": per_year},
        market={"rate": 0},
        mortality=GAUSSIAN,
        valuations=valuations,
    )
    np.testing.assert_allclose(result["risk_margin"], survival_spread(term) ** 2, rtol=0.01)


def test_only_the_mortality_that_the_market_leaves_unexplained_is_loaded(project):
    margins = {}
    for correlation in (0, 0.6, 1):
        policies, tables = gmmb(correlation=correlation)
        result = project.run(policies, grid=GRID, valuations=both(DEVIATION), **tables)
        margins[correlation] = (result["risk_margin"] / result["best_estimate"]).values
    np.testing.assert_allclose(margins[0.6], 0.8 * margins[0], rtol=0.01)
    np.testing.assert_allclose(margins[1], 0, atol=1e-14)


def test_the_variance_loading_sees_the_market_only_as_far_as_it_has_moved(project):
    """A year loads survival's variance times E V(t)², where V(t) is the guarantee's value, not its payoff."""
    policies, tables = gmmb()
    result = project.run(
        policies, grid=GRID | {"financial": 32_768}, valuations=both({"type": "variance", "alpha": 2.0}), **tables
    )
    z = np.linspace(-8, 8, 801)
    whole = survival_spread(10) ** 2
    kernel = np.expm1(0.075 * (10 - (np.arange(1000) + 0.5) / 100)) ** 2
    shares = kernel.reshape(10, -1).sum(axis=1) / kernel.sum()
    values = [np.exp(-0.02 * t) * guarantee(max(10 - t, 1e-9), np.exp(0.2 * np.sqrt(t) * z)) for t in range(1, 11)]
    exact = whole * shares @ [np.average(value**2, weights=np.exp(-(z**2) / 2)) for value in values]
    assert result["risk_margin"][1] == pytest.approx(
        exact, abs=4 * float(result["risk_margin_error"][1]) + 0.005 * exact
    )


def test_random_deaths_add_their_variances_over_unequal_policies(project):
    sums = np.array([100, 300, -500, 50])
    policies = [
        {
            "policy": k,
            "contract": "term",
            "age": 60 + 5 * k,
            "term": 5,
            "count": 200,
            "death_benefit" if s > 0 else "maturity_benefit": abs(s),
        }
        for k, s in enumerate(sums)
    ]
    tables = {"market": {"rate": 0}, "mortality": MAKEHAM, "portfolio": {"deaths": "sampled"}}
    result = project.run(
        policies, grid=GRID | {"steps_per_year": 12}, valuations=both({"type": "variance", "alpha": 2e-9}), **tables
    )
    alive = np.array([makeham_survival(60 + 5 * k, 1)[:5].prod() for k in range(4)])
    np.testing.assert_allclose(result["risk_margin"], 1e-9 * 200 * sums**2 @ (alive * (1 - alive)), rtol=0.01)


def test_no_mortality_or_no_parameter_means_no_loading(project):
    policies, tables = mixed_book(9)
    nothing = (
        both(DEVIATION | {"beta": 0}, "a")
        | both(CAPITAL | {"rate": 0}, "b")
        | both({"type": "variance", "alpha": 0}, "c")
    )
    assert not project.run(policies, grid=GRID | {"financial": 256}, **tables | {"valuations": nothing})[
        "risk_margin"
    ].any()
    result = project.run(mortality={"model": "none"}, portfolio={"deaths": "sampled"}, valuations=both(CAPITAL))
    assert not result["risk_margin"].any()


def test_the_run_off_of_capital_gives_the_margin_with_and_without_tapering(project):
    pension_paper(project)
    eiopa = {"method": "eiopa", "principle": CAPITAL}
    result = project.run(valuations={"plain": eiopa, "tapered": eiopa | {"tapering": True}})
    details = project.group("valuations/plain")
    costs = 0.06 * details["capital"].values * np.exp(-0.04 * np.arange(1, 31))
    np.testing.assert_allclose(result["risk_margin"], [costs.sum(), costs @ np.maximum(0.96 ** np.arange(30), 0.5)])
    assert details["coefficients"].shape == (30, 5, 28)
    assert details["r_squared"].sel(target="slope")[-1] > 0.99
    assert np.all(details["condition_number"] >= 1)


def test_a_mixed_monthly_book_adds_up_and_ignores_chunks_and_row_order(project):
    policies, tables = mixed_book(30)
    tables |= {
        "valuations": both(CAPITAL),
        "portfolio": {"deaths": "sampled"},
        "correlation": {"equity": {"mortality": 0.3}},
    }
    expected = project.run(policies, grid={"financial": 700, "actuarial": 64}, **tables)
    np.testing.assert_allclose(expected["policy_risk_margin"].sum("policy"), expected["risk_margin"], rtol=1e-9)
    found = project.run(policies[::-1], chunks={"policies": 7, "financial": 160})
    np.testing.assert_allclose(found["risk_margin"], expected["risk_margin"], rtol=1e-7)


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds(project):
    """40 seeds fix a spread to 11%, so the bounds are about three standard errors."""
    policies, tables = gmmb(term=6, lives=500)
    project.set(
        policies, grid=GRID | {"financial": 512}, portfolio={"deaths": "sampled"}, valuations=both(DEVIATION), **tables
    )
    runs = project.sweep(40, "policy_risk_margin", "policy_risk_margin_error")
    for name, error in (
        ("value", "standard_error"),
        ("risk_margin", "risk_margin_error"),
        ("policy_risk_margin", "policy_risk_margin_error"),
    ):
        ratio = np.sqrt((runs[error] ** 2).mean("seed")) / runs[name].std("seed", ddof=1)
        assert np.all((ratio > 0.7) & (ratio < 1.45)), (name, ratio.values)


def test_a_fit_on_noise_is_flagged(project):
    """Death and maturity both pay the account, so mortality moves only the path's noise."""
    policies, tables = gmmb()
    tables["contracts"]["gmmb"]["death_multiple"] = 1
    policies[0]["maturity_guarantee"] = 0
    result = project.run(policies, grid=GRID | {"financial": 512}, valuations=both(DEVIATION), **tables)
    assert any("cannot be trusted" in warning for warning in result.attrs["warnings"])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"valuations": both({"type": "wang", "shift": 0.1})}, "no one-year form"),
        ({"valuations": both(DEVIATION), "grid": {"financial": 100}}, "Raise grid.financial to 224"),
        (
            {"valuations": {"d": {"method": "difference", "of": "a", "minus": "b"}}},
            '"a" is not a valuation above this one',
        ),
    ],
)
def test_what_cannot_be_iterated_is_refused(project, tables, message):
    pension_paper(project)
    assert message in project.refusal(**tables)


@pytest.mark.slow
def test_the_study_gives_the_one_year_value_and_its_plot(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/pension_study.py", tmp_path, "--terms", "1"], check=True)
    study = pd.read_csv(tmp_path / "study.csv").query("valuation == 'time_consistent'")
    q = np.exp(induction.ALPHAS[0] + induction.BETA * (induction.KAPPA + induction.DRIFT))
    np.testing.assert_allclose(study["risk_margin"], 98.001 * 0.03 * np.sqrt(q / 1000), rtol=0.02)
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")
