"""The reference cases: run files whose expected values come from closed forms or slow simulations."""

import json
import re

import numpy as np
import pytest
import xarray as xr

from scenarios.base.faults import InputError
from tests.projects import HAS_GPU, SHARED, needs_shared, value_run_file, with_fewer_scenarios

SEEDS = 120
CASES = [
    "textbook",
    "guarantees",
    "mixed_book",
    "real_book",
    pytest.param("real_savings", marks=pytest.mark.slow),
    "files_as_saved",
    "files_select_table",
    "gmmb_independent",
    "gmmb_correlated",
    "pool_small",
    "withdrawal_guarantee",
    "with_profit",
    "cliquet",
    "scr_guarantee",
    "time_consistent_trend",
    pytest.param("time_consistent_pool", marks=pytest.mark.slow),
    "layout_1904_dates",
    "layout_projection",
    "layout_qx_qy",
    "layout_select_grid",
    "layout_semicolons",
    "layout_sex_in_rows",
    "layout_two_header_rows",
    "layout_years_stacked",
    "layout_asset_kinds",
    "layout_countries_in_rows",
    "layout_fac_grid",
    "layout_mpf_second_header",
    "layout_scenarios_two_labels",
    "right_formula_defaults",
    "right_mass_lapse_column",
    "right_parquet",
    "right_payment_frequency",
    "right_premium_dates",
    "right_stress_on_two_lives",
    "near_maturity",
    "protection",
    "lifelib_term",
    "two_lives",
    "inflation_collar",
    "inflation_real_rates",
    "pension_pool",
    "pension_pool_certain",
    "heston_skew",
    "rate_options",
    "standard_formula",
]
QUESTIONS = [
    "ask_asset_currency",
    "ask_benefit_on_death",
    "ask_cell_of_another_contract",
    "ask_curve_too_short",
    "ask_empty_amount",
    "ask_file_cut_short",
    "ask_frequency_column",
    "ask_pension_that_lapses",
    "ask_plan_code",
    "ask_time_in_force",
    "ask_two_currencies",
    "doubt_duration_unused",
    "doubt_older_than_table",
]


@needs_shared
@pytest.mark.parametrize("case", QUESTIONS)
def test_case_stops_with_its_question(case, tmp_path):
    (folder,) = SHARED.glob(f"*cases/{case}")
    (words,) = json.loads((folder / "expected.json").read_text()).values()
    with pytest.raises(InputError) as caught:
        value_run_file(folder / "run.toml", tmp_path / "result.zarr")
    assert all(word in str(caught.value).replace(str(folder), "") for word in words)
    assert not (tmp_path / "result.zarr").exists()


@needs_shared
@pytest.mark.parametrize("case", CASES)
def test_case_holds(case, tmp_path):
    (folder,) = SHARED.glob(f"*cases/{case}")
    result = value_run_file(folder / "run.toml", tmp_path / "result.zarr", on_gpu=HAS_GPU)
    expected = json.loads((folder / "expected.json").read_text())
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
    (source,) = SHARED.glob(f"*cases/{case}")
    run_file, runs = with_fewer_scenarios(source / "run.toml", folder, **sizes), []
    for seed in range(SEEDS):
        run_file.write_text(re.sub(r"seed = \d+", f"seed = {seed}", run_file.read_text()))
        result = value_run_file(run_file, folder / "result.zarr")
        runs.append(result[[name for name, x in result.items() if x.dims in (("valuation",), ("valuation", "policy"))]])
    return xr.concat(runs, "seed", coords="minimal", compat="override"), json.loads(
        (source / "expected.json").read_text()
    )


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("case", ["inflation_collar", "inflation_real_rates"])
def test_intervals_of_linked_pensions_cover_the_closed_forms(case, tmp_path):
    runs, expected = _over_seeds(case, tmp_path, financial=1024)
    exact = expected["policy_value"]["best"].values() if "policy_value" in expected else [expected["value"]["best"]]
    misses = abs(runs["policy_value"] - [value for value, _ in exact])
    covered = (misses <= 1.96 * runs["policy_standard_error"]).mean("seed")
    print(case, covered.values)
    assert np.all((covered >= 0.88) & (covered <= 0.995))


@needs_shared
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
