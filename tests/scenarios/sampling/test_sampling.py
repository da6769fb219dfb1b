"""Sobol points, control variates and the tolerance. The coverage of their errors is in test_standard_errors."""

import functools
import logging
import tomllib
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from cluster.graph import tasks
from scenarios.sampling.gaussian import WIDE, running_total
from scenarios.sampling.sobol import DIMENSIONS, bridge, scrambled_points, sobol_digits, with_sobol_bridge
from tests.closed_forms import gmmb, guarantee, survival_moments, survival_spread
from tests.projects import AS_DRAWN, THREE_VALUATIONS, Counting, mixed_book

YEARLY = {"financial": 1024, "actuarial": 128, "steps_per_year": 1}
EXACT = survival_moments(10)[0] * guarantee(10)


def test_the_sequence_is_scipys():
    expected = stats.qmc.Sobol(DIMENSIONS, scramble=False).random_base2(12).T
    np.testing.assert_array_equal(sobol_digits(range(DIMENSIONS), np.arange(4096)) / 2**20, expected)


def test_each_scrambling_is_a_net_of_its_own():
    points = scrambled_points(7, range(2), range(32 * 64))
    for group in (0, 31):
        x, y = points[:, group::32]
        for columns in (1, 2, 8, 64):
            assert len(set(zip(np.floor(x * columns), np.floor(y * 64 / columns), strict=True))) == 64
    assert len(np.unique(points)) == points.size


def test_a_point_is_uniform_over_scramblings_and_the_same_in_any_block():
    first = np.concatenate([scrambled_points(key * 10**9, range(3, 5), range(32, 64)).ravel() for key in range(30)])
    assert stats.kstest(first, "uniform").pvalue > 0.001
    whole = scrambled_points(1, range(5), range(400))
    np.testing.assert_array_equal(scrambled_points(1, range(1, 5, 2), range(96, 333)), whole[1::2, 96:333])


@pytest.mark.parametrize("steps", [1, 3, 120])
def test_the_bridge_leaves_the_steps_independent_and_normal(steps):
    basis = bridge(steps)
    np.testing.assert_allclose(basis.T @ basis, np.eye(min(steps, 16)), atol=1e-14)
    size = 8192
    normals = with_sobol_bridge(np.random.default_rng(1).standard_normal((steps, size)), 1, 1, 2, range(size))
    assert np.abs(np.atleast_2d(np.cov(normals)) - np.eye(steps)).max() < 5 * np.sqrt(2 / size)
    assert abs(normals.sum(axis=0).mean()) < 0.2 * np.sqrt(steps / size)


@pytest.mark.parametrize("method", [{"sampling": "sobol"}, {"control_variates": True}])
def test_both_methods_cut_the_error_of_a_guarantee(project, method):
    policies, tables = gmmb()
    plain = project.run(policies, grid=YEARLY | {"sampling": "plain", "actuarial": 2048} | AS_DRAWN, **tables)
    del project.settings["grid"]["sampling"]
    found = project.run(grid=method)
    assert found["standard_error"] < plain["standard_error"] / 2.5
    assert abs(found["value"] - EXACT) < 4 * found["standard_error"]


@pytest.mark.parametrize(
    "more", [{}, {"portfolio": {"deaths": "sampled"}}, {"correlation": {"equity": {"mortality": 0.4}}}]
)
def test_control_variates_are_a_regression_and_every_split_still_adds_up(project, more):
    policies, tables = mixed_book(9)
    grid = YEARLY | {"control_variates": True, "financial": 512} | ({"inner": 16} if "correlation" in more else {})
    result = project.run(policies, grid=grid, chunks={"policies": 4, "financial": 256}, **tables, **more)
    scenarios = project.group("scenarios/pricing")
    gains = [
        scenarios["deflator"] * np.exp(0.02 * scenarios["time"]),
        *(scenarios["fund_level"] * scenarios["deflator"]),
    ]
    gains = np.concatenate([each.values[1:] - 1 for each in gains])
    assert len(gains) == 24
    main = np.linalg.svd(gains - gains.mean(axis=1, keepdims=True), full_matrices=False)[0][:, :2].T @ gains
    intercept = np.linalg.lstsq(np.column_stack([np.ones(512), *main]), result["present_value"].mean("actuarial"))[0][0]
    np.testing.assert_allclose(
        [result["value"][0], result["flow_value"].sum()], intercept, rtol=1e-9 if not more.get("portfolio") else 0.01
    )
    np.testing.assert_allclose(result["value"][0], intercept, rtol=1e-9)
    np.testing.assert_allclose(result["policy_value"].sum("policy"), result["value"], rtol=1e-9)


def test_a_tolerance_adds_scenarios_where_the_error_comes_from(project):
    policies, tables = gmmb()
    result = project.run(policies, grid=YEARLY | {"financial": 256, "tolerance": "0.15%"}, **tables)
    assert result["standard_error"] <= 0.0015 * result["value"]
    assert abs(result["value"] - EXACT) < 4 * result["standard_error"]
    assert 256 < result.sizes["financial"] <= 16384
    del project.settings["grid"]["tolerance"]
    xr.testing.assert_allclose(project.run(grid={key: result.sizes[key] for key in ("financial", "actuarial")}), result)

    endowment = {"gmmb": {"type": "traditional", "maturity_benefit": 1}}
    target = np.exp(-0.2) * survival_spread(10) / np.sqrt(1500)
    result = project.run(
        "policy,contract,age,term\n1,gmmb,55,10\n",
        grid=YEARLY | {"tolerance": target},
        contracts=endowment,
    )
    assert (result.sizes["financial"], result.sizes["actuarial"]) in [(1024, 2048), (1024, 4096)]


def many_guarantees(project, monkeypatch, **tables):
    """A book that counts as large, with a tolerance alone."""
    monkeypatch.setattr("cluster.inputs.first_grid.QUICK", 1000)
    monkeypatch.setattr("cluster.inputs.bundles.MANY_POLICIES", 200)
    (policy,), own = gmmb()
    del project.settings["grid"]["financial"]
    grid = {"steps_per_year": 1, "actuarial": 256, "tolerance": "0.2%"}
    project.set([policy | {"policy": number} for number in range(200)], grid=grid, **own | tables)


@pytest.mark.parametrize(
    ("valuations", "per_policy"), [({"best": THREE_VALUATIONS["best"]}, 32), (THREE_VALUATIONS, None)]
)
def test_a_tolerance_alone_chooses_and_says_the_keys_that_repeat_it(
    project, monkeypatch, caplog, valuations, per_policy
):
    many_guarantees(project, monkeypatch, valuations=valuations)
    assert project.check().grid.scenarios_per_policy == per_policy
    with caplog.at_level(logging.INFO, "lifecube"), monkeypatch.context() as patch:
        patch.setattr(logging.getLogger("lifecube"), "handlers", [caplog.handler])
        found = project.run()
    assert (found["standard_error"] <= 0.002 * found["value"]).all()
    assert abs(found["best_estimate"][0] - 200 * EXACT) < 4 * found["best_estimate_error"][0]
    keys = next(text for text in caplog.messages if text.startswith("The tolerance chose: ")).partition(": ")[2]
    assert ("scenarios_per_policy" in keys) == bool(per_policy)
    del project.settings["grid"]["tolerance"]
    xr.testing.assert_allclose(found, project.run(grid=tomllib.loads(f"grid = {{ {keys} }}")["grid"]), rtol=1e-9)


def test_a_tolerance_keeps_to_the_scenarios_that_are_set_and_resumes_with_those_that_it_chose(project, monkeypatch):
    many_guarantees(project, monkeypatch)
    whole = Counting()
    expected = project.run(cluster=whole)
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(whole.done.total() - 1))
    again = project.run()
    xr.testing.assert_equal(again, expected)
    assert again.attrs["graph"]["resumed"] > 0
    grid = project.check(grid={"financial": 1024}).grid
    assert (grid.financial, grid.scenarios_per_policy) == (1024, None)


@pytest.mark.parametrize("valuations", [{"best": THREE_VALUATIONS["best"]}, THREE_VALUATIONS])
def test_a_tolerance_adds_to_its_earlier_rounds(project, monkeypatch, valuations):
    """Three rounds project each scenario once, and give the figures of one run. Only a second pass starts afresh."""
    rows, (policies, tables) = Counter(), mixed_book(9)

    def counted(function):
        def count(job, world, scenarios, block, positions, *others):
            rows[function.__name__, bool(job.model.stressed)] += len(block) * len(positions)
            return function(job, world, scenarios, block, positions, *others)

        return functools.wraps(function)(count)

    def doubled(grid, *_):
        return grid.resized(2 * grid.financial, grid.actuarial) if grid.financial < 1024 else None

    monkeypatch.setattr(tasks, "project", counted(tasks.project))
    monkeypatch.setattr("cluster.run.next_grid", doubled)
    tables |= {"valuations": valuations, "stresses": {"s": {"rates": 0.01, "mortality": 0.1}}}
    grid = {"financial": 256, "actuarial": 32, "steps_per_year": 4, "tolerance": 1e9}
    found = project.run(policies, grid=grid, portfolio={"segments": "sex"}, chunks={"policies": 4}, **tables)
    assert rows == {("project", False): 1024 * 9, ("project", True): 1024 * 9}
    del project.settings["grid"]["tolerance"]
    xr.testing.assert_allclose(found, project.run(grid={"financial": 1024}), rtol=1e-9, atol=1e-10)


def test_a_tolerance_stops_at_its_cap_with_a_warning_and_resumes_there(project):
    policies, tables = gmmb()
    project.set(
        policies, grid=YEARLY | {"tolerance": 1e-3, "financial": 256, **AS_DRAWN, "max_financial": 512}, **tables
    )
    whole = Counting()
    expected = project.run(cluster=whole)
    assert expected.sizes["financial"] == 512
    assert "misses grid.tolerance, with 512 x" in expected.attrs["warnings"][-1]
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(whole.done.total() - 1))
    again = project.run()
    xr.testing.assert_equal(again, expected)
    assert again.attrs["graph"]["resumed"] > 0


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"sampling": "sobol", "financial": 1000}, "grid.sampling: Sobol points need a multiple of 32"),
        ({"sampling": "sobol", "control_variates": True}, "no control_variates"),
        ({"control_variates": True, "financial": 100}, "they would fit noise"),
        ({"tolerance": "0.1"}, 'grid.tolerance: "0.1" is not allowed'),
        ({"tolerance": 0}, "grid.tolerance"),
        ({"max_financial": 4096}, "this caps what tolerance adds"),
    ],
)
def test_sampling_that_cannot_be_obeyed_is_refused(project, grid, message):
    policies, tables = gmmb()
    assert message in project.refusal(policies, grid=YEARLY | grid, valuations=THREE_VALUATIONS, **tables)


@pytest.mark.parametrize("row", [(), (WIDE - 1,), (WIDE,), (3, WIDE)])
def test_a_running_total_is_numpys_to_the_bit_whatever_its_width(row):
    increments = np.random.default_rng(0).standard_normal((7, *row))
    assert np.array_equal(running_total(increments), np.cumulative_sum(increments, axis=0, include_initial=True))
