import hashlib
import subprocess
import sys

import numpy as np
import pytest

from cluster.graph.arrays import StoredArray
from scenarios.base.faults import InputError, RunError
from tests.projects import ROOT, mixed_book

GRID = {"financial": 128, "actuarial": 100, "steps_per_year": 4}


@pytest.fixture
def result(project):
    policies, tables = mixed_book(20)
    policies += [policies[0] | {"policy": "ended", "term": 0}, policies[0] | {"policy": "later", "months_in_force": -1}]
    return project.run(policies, grid=GRID, **tables)


def test_every_split_adds_up(result):
    for figure in ("value", "best_estimate", "risk_margin"):
        for part, dimension in (("policy", "policy"), ("contract", "contract_name"), ("cohort", "cohort_number")):
            np.testing.assert_allclose(
                result[f"{part}_{figure}"].sum(dimension, skipna=False), result[figure], atol=1e-9
            )
    np.testing.assert_allclose(result["policy_best_estimate"] + result["policy_risk_margin"], result["policy_value"])
    by_contract = result["policy_value"].groupby("contract").sum().sel(contract=result["contract_name"].values)
    np.testing.assert_allclose(by_contract, result["contract_value"])
    by_cohort = result["policy_value"].groupby("cohort").sum().drop_sel(cohort=-1)
    np.testing.assert_allclose(by_cohort, result["cohort_value"])


def test_the_stored_matrix_gives_the_stored_values(result):
    matrix = result["present_value"]
    priced = matrix.mean("financial")
    expected = [
        matrix.mean(),
        (matrix.mean("actuarial") + 0.5 * matrix.std("actuarial")).mean(),
        priced.mean() + 0.5 * priced.std(),
    ]
    np.testing.assert_allclose(result["value"] - result["present_value_correction"], expected, rtol=1e-12)


def test_policies_out_of_force_are_kept_at_zero_and_counted(result):
    assert not result["policy_value"].sel(policy=["ended", "later"]).any()
    assert result.attrs["policies"] == {"read": 22, "projected": 20, "ended": 1, "not yet in force": 1}


def test_the_result_records_how_it_was_made(project, result):
    policies = project.folder / "policies.csv"
    assert result.attrs["lifecube_format"] == 2
    assert result.attrs["input_hashes"][str(policies)] == hashlib.sha256(policies.read_bytes()).hexdigest()
    assert result.attrs["versions"]["numpy"] == np.__version__
    assert result.attrs["resolved_run_file"]["contracts"]["savings"]["death_multiple"] == 1
    assert all(variable.attrs["description"] and "units" in variable.attrs for variable in result.variables.values())


def test_plain_xarray_opens_it_without_a_warning(project, result):
    script = (
        "import sys, xarray; sys.modules.update(cluster=None, valuation=None, scenarios=None);"
        "print(float(xarray.open_zarr(sys.argv[1])['policy_value'].sel(valuation='best', policy='0007')))"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script, project.out], capture_output=True, text=True, cwd=ROOT.parent
    )
    assert float(done.stdout) == result["policy_value"].sel(valuation="best", policy="0007"), done.stderr


def test_a_lost_chunk_stops_the_run_and_leaves_the_old_result(project, result, monkeypatch):
    monkeypatch.setattr(StoredArray, "write", lambda *arguments: None)
    with pytest.raises(RunError, match="present_value/c/0/0 is missing"):
        project.run(seed=2)
    np.testing.assert_array_equal(project.group(None)["value"], result["value"])
    assert not list(project.folder.glob(".*"))


def test_a_folder_that_is_not_a_result_is_never_replaced(project):
    project.out.mkdir()
    (project.out / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not a lifecube result"):
        project.run()
    assert (project.out / "notes.txt").read_text() == "mine"


def test_a_book_with_nothing_in_force_is_worth_zero(project):
    assert "no policy is in force" in project.question("portfolio.file", "policy,contract,age,term\n1,term,40,0\n")
    assert project.run(accept=["portfolio.file"])["value"] == 0
