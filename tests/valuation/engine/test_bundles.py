"""With `scenarios_per_policy`, a policy is worth what an ordinary run's cube gives it in its own scenarios."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.inputs import bundles
from cluster.report.summary import book_lines
from tests.closed_forms import gmmb, guarantee, survival_moments, survival_spread
from tests.commands import command
from tests.projects import DEVIATION, ROOT, THREE_VALUATIONS, Counting, mixed_book
from tests.valuation.contracts.test_inflation import INFLATION

GRID = {"financial": 256, "actuarial": 32, "steps_per_year": 4, "scenarios_per_policy": 64}
BEST = {"best": {"method": "best_estimate"}}
LINEAR = BEST | {"actuarial": THREE_VALUATIONS["actuarial"]}
LONGEST = {"policy": "longest", "contract": "term", "sex": "M", "age": 40, "term": 8, "death_benefit": 1}


def varied_book(size=24):
    """With policies that have funds of their own, read rates, follow prices or have a partner."""
    policies, tables = mixed_book(size)
    saver, member = policies[0], policies[2]
    policies += [
        saver | {"policy": "held", "account": None, "account.equity": 70, "account.bonds": 50},
        saver | {"policy": "indexed", "contract": "indexed"},
        policies[1] | {"policy": "reactive", "contract": "reactive", "surrender_value": 50},
        member | {"policy": "couple", "contract": "linked", "partner_age": 66, "reversion": 0.5},
    ]
    tables["market"]["inflation"] = INFLATION
    contracts = tables["contracts"]
    contracts["indexed"] = contracts["savings"] | {"expense": 3, "expense_link": True}
    contracts["reactive"] = contracts["term"] | {"rate_lapse": {"slope": 20, "term": 5, "credited": 0.02}}
    contracts["linked"] = {"type": "annuity", "index_link": {"floor": 0, "cap": 0.025}}
    return policies, tables | {"valuations": BEST}


def in_own_scenarios(project, result, name):
    """From the cube of a run in which all policies meet all scenarios: [time, policy]."""
    project.settings["grid"].pop("scenarios_per_policy")
    project.run()
    cells = xr.open_dataset(project.out, engine="lifecube")[name].mean("actuarial").load()
    first = result["policy_first_scenario"].reset_coords(drop=True)
    return cells.where((first < 0) | ((first <= cells["financial"]) & (cells["financial"] < first + 64))).mean(
        "financial"
    )


@pytest.mark.parametrize("kind", ["varied", "sampled deaths", "correlated", "affine"])
def test_each_policy_is_valued_in_its_own_scenarios(project, kind):
    policies, tables = varied_book()
    if kind == "sampled deaths":
        tables["portfolio"] = {"deaths": "sampled"}
    if kind == "correlated":
        tables["correlation"] = {"equity": {"mortality": 0.4}}
    grid = GRID
    if kind == "affine":
        tables = tomllib.loads((ROOT / "examples/affine/single_premium.toml").read_text())
        tables, grid = tables | {"portfolio": {}, "valuations": BEST}, GRID | {"steps_per_year": 1}
        policies = [{"policy": k, "contract": "annuity", "age": 55, "term": 5 + k} for k in range(6)]
    result = project.run(policies, **tables | {"grid": grid, "chunks": {"financial": 128}})
    assert len(set(result["policy_first_scenario"].values) - {-1}) > 1
    assert "present_value" not in result
    correction = xr.open_dataset(project.out, engine="lifecube")["correction"].sum("time").values
    expected = in_own_scenarios(project, result, "deflated_cash_flow").sum("time") + correction
    np.testing.assert_allclose(result["policy_value"][0], expected, rtol=1e-10)
    assert result["value"].item() == pytest.approx(float(expected.sum()), rel=1e-10)
    if kind != "sampled deaths":  # whose cash flows are expected ones
        assert float(result["flow_value"].sum()) == pytest.approx(float(expected.sum()), rel=1e-10)


def test_segments_and_stresses_are_those_of_their_own_runs(project):
    policies, tables = varied_book()
    stresses = {"funds": {"funds": -0.2}, "rates": {"rates": 0.01}, "mortality": {"mortality": 0.2}}
    plain = project.run(policies, grid=GRID, stresses=stresses, **tables)
    result = project.run(portfolio={"segments": "contract"})
    np.testing.assert_allclose(result["stress_value"], plain["stress_value"], rtol=1e-11)
    np.testing.assert_allclose(result["stress_value_change_error"], plain["stress_value_change_error"], rtol=1e-7)
    np.testing.assert_allclose(result["segment_cash_flow"].sum("segment"), result["cash_flow"], atol=1e-9)
    for name in ("savings", "linked"):
        project.settings["portfolio"].pop("segments", None)
        market = tables["market"] | {"rate": 0.03}
        alone = project.run(
            [each for each in policies if each["contract"] == name] + [LONGEST], stresses={}, market=market
        )
        found = result["segment_stress_value"].sel(stress="rates", segment=name).item()
        assert found == pytest.approx(float(alone["policy_value"][0, :-1].sum()), rel=1e-10)


def test_figures_depend_on_neither_the_order_of_rows_nor_the_chunks(project):
    policies, tables = varied_book()
    expected = project.run(policies, grid=GRID, **tables | {"valuations": LINEAR})
    whole = Counting(threads=3)
    found = project.run(policies[::-1], chunks={"policies": 5, "financial": 32}, cluster=whole)
    xr.testing.assert_allclose(found.sel(policy=expected["policy"]), expected, rtol=1e-9, atol=1e-10)
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(whole.done.total() // 2, threads=3))
    xr.testing.assert_equal(project.run(cluster=Counting(threads=3)), found)


def guarantees(size, largest):
    """Three of them hold the share `largest` of the book."""
    (policy,), tables = gmmb()
    random = np.random.default_rng(0)
    book = pd.DataFrame([policy] * size).assign(policy=range(size), account=random.uniform(0.6, 1.4, size).round(3))
    book.loc[:2, "count"] = max(round(size * largest / (1 - largest) / 3), 1)
    return book, tables, book["count"].to_numpy() * guarantee(10, book["account"].to_numpy())


@pytest.mark.parametrize(
    ("largest", "sampling"),
    [
        (0.9, "sobol"),
        pytest.param(0.9, "plain", marks=pytest.mark.slow),
        pytest.param(0.0, "sobol", marks=pytest.mark.slow),
        pytest.param(0.0, "plain", marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_the_closed_form(project, largest, sampling):
    """A plain simulation of three such policies covers 93%, since their payoff is skewed.

    Over 120 seeds that share has a standard error of 2.3%, and the spread of the values one of 6.5%. Three are allowed.
    """
    book, tables, prices = guarantees(300, largest)
    grid = {"financial": 1024, "scenarios_per_policy": 64, "steps_per_year": 1, "sampling": sampling}
    project.set(book, grid=grid | {"actuarial": 128}, valuations=LINEAR, **tables)
    runs = project.sweep(120, "policy_value", "policy_standard_error")
    alive = survival_moments(10)[0] + np.array([0, DEVIATION["beta"]]) * survival_spread(10)
    misses = (runs["value"] - alive * prices.sum()) / runs["standard_error"]
    covered = (abs(misses) < 1.96).mean("seed")
    assert ((covered > 0.86) & (covered < 1)).all(), covered
    np.testing.assert_allclose(runs["value"].std("seed"), np.sqrt((runs["standard_error"] ** 2).mean("seed")), rtol=0.2)
    by_policy = (runs["policy_value"] - np.outer(alive, prices)) / runs["policy_standard_error"]
    assert 0.89 < (abs(by_policy) < 1.96).mean() < 0.98


def test_the_books_error_falls_and_each_policys_rises(project):
    book, tables, _ = guarantees(2000, 0)
    grid = {"financial": 512, "actuarial": 1, "steps_per_year": 1, "sampling": "plain"}
    shared = project.run(book, grid=grid, **tables | {"mortality": {"model": "none"}, "correlation": {}})
    own = project.run(grid={"financial": 32768, "scenarios_per_policy": 32})
    assert own["standard_error"] < shared["standard_error"] / 4
    assert (own["policy_standard_error"] / shared["policy_standard_error"]).mean() == pytest.approx(4, rel=0.25)
    assert not own.attrs["warnings"]
    book.loc[0, "count"] = 1000
    assert "one policy makes most of the book's error" in project.run(book).attrs["warnings"][0]


def test_a_tolerance_gives_each_policy_more_scenarios(project):
    book, tables, _ = guarantees(10, 0.9)
    grid = {"financial": 256, "scenarios_per_policy": 32, "steps_per_year": 1, "actuarial": 32, "tolerance": "1%"}
    result = project.run(book, grid=grid, **tables)
    assert result["standard_error"] <= 0.01 * result["value"]
    assert result.sizes["financial"] == 8 * result.attrs["model"]["scenarios_per_policy"] > 256


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"grid": {"scenarios_per_policy": 48}}, "grid.scenarios_per_policy: errors need a multiple of 32"),
        ({"grid": {"scenarios_per_policy": 96}}, "financial must be a multiple of it. Set that to 288"),
        ({"grid": {"control_variates": True}}, "control_variates weigh scenarios that all policies share"),
        ({"valuations": THREE_VALUATIONS}, "valuations.financial: it is not linear in the market"),
        ({"valuations": {"x": {"method": "standard_formula", "rules": 2015}}}, "valuations.x: it is not linear"),
        ({"valuations": {"x": {"method": "scr", "assets": 1000, "fund": "equity"}}}, "valuations.x: it is not linear"),
        ({"valuations": LINEAR, "correlation": {"equity": {"mortality": 0.4}}}, "valuations.actuarial: it is not"),
        ({"stresses": {"s": {"lapse": 0.5, "only_where_adverse": True}}}, "noise would pass for an adverse change"),
    ],
)
def test_what_needs_shared_scenarios_is_refused(project, tables, message):
    policies, book = mixed_book(3)
    project.set(policies, grid=GRID, **book | {"valuations": BEST})
    assert message in project.refusal(**tables)


def test_a_run_that_would_gain_says_so(project, monkeypatch):
    monkeypatch.setattr(bundles, "MANY_POLICIES", 2)
    policies, tables = mixed_book(6)
    assert "scenarios_per_policy" not in book_lines(
        project.check(policies, grid={"financial": 256, "actuarial": 32}, **tables)
    )
    assert "scenarios_per_policy" in book_lines(project.check(valuations=BEST))
    assert "scenarios_per_policy" not in book_lines(project.check(policies[1:3]))
    assert "256 financial (64 for each policy)" in book_lines(project.check(policies, grid=GRID))


def test_the_morning_after_knows_a_policys_scenarios(project):
    policies, tables = varied_book(3)
    first = project.run(policies, grid=GRID, **tables)["policy_first_scenario"].sel(policy="held").item()
    explained = command("explain", project.out, "held")  # which fails unless its steps add up to the stored value
    assert f"the mean of 64 financial scenarios, its own from number {first}," in explained.stdout, explained.stderr
    assert command("report", project.out, "--out", project.folder / "report.html").returncode == 0
    page = (project.folder / "report.html").read_text()
    assert "(64 for each policy)" in page
    assert "Distribution of the present value" not in page
