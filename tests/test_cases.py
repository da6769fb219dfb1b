"""The reference cases: run files whose expected values come from closed forms or slow simulations."""

import json
import re

import numpy as np
import pytest
import xarray as xr

from scenarios.base.faults import InputError
from tests.projects import CASES, HAS_GPU, SHARED, needs_shared, value_run_file, with_fewer_scenarios

SEEDS = 120
SLOW = ("real_savings", "time_consistent_pool")
ON_PUBLIC_FILES = ("files_select_table", "lifelib_term", "real_book", "real_savings")


def expected_of(folder):
    return json.loads((folder / "expected.json").read_text())


def _case(folder, *marks):
    return pytest.param(folder, id=folder.name, marks=[*marks, *[pytest.mark.slow] * (folder.name in SLOW)])


OWN = sorted(file.parent for file in CASES.glob("*/run.toml"))
QUESTIONS = [folder for folder in OWN if expected_of(folder).keys() & {"refusal", "doubt"}]
VALUED = [_case(folder) for folder in OWN if folder not in QUESTIONS]
VALUED += [_case(SHARED / "cases" / name, needs_shared) for name in ON_PUBLIC_FILES]


@pytest.mark.parametrize("folder", list(map(_case, QUESTIONS)))
def test_case_stops_with_its_question(folder, tmp_path):
    (words,) = expected_of(folder).values()
    with pytest.raises(InputError) as caught:
        value_run_file(folder / "run.toml", tmp_path / "result.zarr")
    assert all(word in str(caught.value).replace(str(folder), "") for word in words)
    assert not (tmp_path / "result.zarr").exists()


@pytest.mark.parametrize("folder", VALUED)
def test_case_holds(folder, tmp_path):
    result = value_run_file(folder / "run.toml", tmp_path / "result.zarr", on_gpu=HAS_GPU)
    expected = expected_of(folder)
    value = result["value"].to_series()
    for name, (target, tolerance) in expected.get("value", {}).items():
        assert value[name] == pytest.approx(target, abs=tolerance)
    for name, (baseline, target, tolerance) in expected.get("loading", {}).items():
        assert value[name] - value[baseline] == pytest.approx(target, abs=tolerance)
    for name, policies in expected.get("policy_value", {}).items():
        for policy, (target, tolerance) in policies.items():
            assert result["policy_value"].sel(valuation=name, policy=policy) == pytest.approx(target, abs=tolerance)
    for path, by_label in expected.get("variables", {}).items():
        group, _, name = path.rpartition("/")
        variable = xr.open_zarr(tmp_path / "result.zarr", group=group or None)[name].load()
        figures = (
            {str(label): x for label, x in variable.to_series().items()} if variable.dims else {"": variable.item()}
        )
        for label, (target, tolerance) in by_label.items():
            assert figures[label] == pytest.approx(target, abs=tolerance), (path, label)
    total = result["policy_value"].sum("policy", skipna=False)
    np.testing.assert_allclose(total, result["value"].where(result["best_estimate"].notnull()), rtol=1e-10)


def _over_seeds(case, folder, **sizes):
    """Each seed's figures, on a smaller grid."""
    source = CASES / case
    run_file, runs = with_fewer_scenarios(source / "run.toml", folder, **sizes), []
    for seed in range(SEEDS):
        run_file.write_text(re.sub(r"seed = \d+", f"seed = {seed}", run_file.read_text()))
        result = value_run_file(run_file, folder / "result.zarr")
        runs.append(result[[name for name, x in result.items() if x.dims in (("valuation",), ("valuation", "policy"))]])
    return xr.concat(runs, "seed", coords="minimal", compat="override"), expected_of(source)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["inflation_collar", "inflation_real_rates"])
def test_intervals_of_linked_pensions_cover_the_closed_forms(case, tmp_path):
    runs, expected = _over_seeds(case, tmp_path, financial=1024)
    exact = expected["policy_value"]["best"].values() if "policy_value" in expected else [expected["value"]["best"]]
    misses = abs(runs["policy_value"] - [value for value, _ in exact])
    errors = runs["policy_standard_error"]
    has_no_option = np.arange(misses.sizes["policy"]) == 0  # the first pension follows prices in full
    assert (errors[..., has_no_option] == 0).all()
    assert (misses[..., has_no_option] < 1e-6).all()
    covered = (misses <= 1.96 * errors).mean("seed")[..., ~has_no_option]
    print(case, covered.values)
    assert np.all((covered >= 0.88) & (covered <= 0.995))


@pytest.mark.slow
def test_the_errors_of_a_pool_and_its_members_are_the_spread_over_seeds(tmp_path):
    runs, _ = _over_seeds("pension_pool", tmp_path, financial=512, actuarial=128)
    margins = runs.drop_sel(valuation="best")
    for figures, name, error in (
        (runs, "value", "standard_error"),
        (runs, "policy_value", "policy_standard_error"),
        (margins, "risk_margin", "risk_margin_error"),
        (margins, "policy_risk_margin", "policy_risk_margin_error"),
    ):
        ratio = figures[name].std("seed", ddof=1) / np.sqrt((figures[error] ** 2).mean("seed"))
        print(name, ratio.values.round(2))
        assert np.all(abs(ratio - 1) < 4 / np.sqrt(2 * SEEDS)), name
