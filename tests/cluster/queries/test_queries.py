"""The lazy cube, explanations and exports."""

import csv
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from cluster.queries import export as exporting
from cluster.queries.cube import preferred_chunks
from cluster.queries.explain import explain
from cluster.queries.stored_run import StoredRun
from cluster.report.explanation import explanation_text
from cluster.storage.location import Location
from scenarios.base.faults import InputError, RunError
from tests.commands import command
from tests.projects import GAUSSIAN, MAKEHAM, ROOT, mixed_book
from tests.slow import makeham_survival
from valuation.kernels.projector import Projector

GRID = {"financial": 40, "actuarial": 6, "steps_per_year": 4}
BEST = {"best": {"method": "best_estimate"}}
CORRELATED = {"correlation": {"equity": {"mortality": 0.4}}}


def cube_of(project):
    return xr.open_dataset(project.out, engine="lifecube", chunks={})


def stored(project):
    return StoredRun(Location.of(project.out))


def assert_reduces_to_the_result(project):
    for file in project.folder.glob("*.*"):  # the result needs none of its inputs
        if file.is_file():
            file.unlink()
    cube = cube_of(project).isel(valuation=0)
    values = cube["deflated_cash_flow"].sum("time", skipna=False).compute()
    np.testing.assert_allclose(values.sum("policy"), cube["present_value"], rtol=1e-10)
    weighted = (values * cube["scenario_weight"]).mean(["financial", "actuarial"]) + cube["correction"].sum("time")
    np.testing.assert_allclose(weighted, cube["policy_value"], rtol=1e-10, atol=1e-12)
    for policy, value in zip(cube["policy"].values, weighted.values, strict=True):
        steps = explain(stored(project), policy).steps
        assert steps.get("present value", np.zeros(1)).sum() == pytest.approx(value, rel=1e-10)
    return cube


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"portfolio": {"deaths": "sampled"}},
        CORRELATED,
        CORRELATED | {"portfolio": {"deaths": "sampled"}, "mortality": GAUSSIAN},
        {"grid": GRID | {"financial": 256, "control_variates": True}},
        {"market": {"rate": 0.02, "funds": {name: {"volatility": 0.0} for name in ("equity", "bonds")}}},
        {"mortality": MAKEHAM},
    ],
    ids=["plain", "sampled", "correlated", "both", "control variates", "certain market", "certain mortality"],
)
def test_the_cube_and_the_explanations_add_up_to_the_stored_values(project, more):
    policies, tables = mixed_book(4)
    project.run(
        [policies[0] | {"policy": "ended", "term": 0}, *policies],
        **{"grid": GRID} | tables | {"valuations": BEST} | more,
    )
    cube = assert_reduces_to_the_result(project)
    if not more:
        paid = cube["net_cash_flow"].mean(["financial", "actuarial"]).sum("policy")
        np.testing.assert_allclose(paid, cube["cash_flow"].sum("flow"), rtol=1e-10, atol=1e-10)


def test_so_do_those_of_the_affine_market(project):
    tables = tomllib.loads((ROOT / "examples/affine/copula.toml").read_text())
    tables |= {"grid": {"financial": 70, "actuarial": 3, "steps_per_year": 1}, "portfolio": {}, "mortality": MAKEHAM}
    project.run("policy,contract,age,term\n1,annuity,55,10\n2,annuity,70,4\n", **tables)
    assert_reduces_to_the_result(project)


@pytest.fixture
def saver(project):
    project.run(
        'policy,contract,age,sex,term,count,account,Sales channel,value,Branch\n'
        '007,saver,50,F,2,3,100,broker,x,01\n=1+1,saver,60,M,1,1,200,=direct,y,02\né,saver,60,,1,1,400,broker,z,\n',
        grid={"financial": 64, "actuarial": 4, "steps_per_year": 2},
        market={"rate": 0.02, "funds": {"equity": {"volatility": 0.2}}},
        contracts={"saver": {"type": "unit_linked", "fund": "equity", "fee": 0.02, "lapse": 0.19}},
        stresses={"@up": {"rates": 0.01}},
    )  # fmt: skip
    return project


def test_a_path_follows_the_contracts_wording(saver):
    level = saver.group("scenarios/pricing")["fund_level"].values[0, :, 37]
    account, alive = 100 * level * 0.99 ** np.arange(5), np.cumprod([1, *makeham_survival(50, 2)[:4]])
    path = cube_of(saver).sel(policy="007", financial=37, actuarial=0)
    np.testing.assert_allclose([path["account"], path["survival"]], [account, alive])
    assert np.isnan(cube_of(saver)["account"].sel(policy="é", financial=0).values).tolist() == [False] * 3 + [True] * 2

    steps = explain(stored(saver), "007", financial=37).steps
    np.testing.assert_allclose(steps["account"], account)
    np.testing.assert_allclose(steps["not lapsed"], [1, 0.9, 0.81, 0.729, 0.729])
    np.testing.assert_allclose(steps["death"].iloc[1:], 3 * account[1:] * -np.diff(alive) * 0.9 ** np.arange(4))
    np.testing.assert_allclose(steps["maturity"].iloc[-1], 3 * account[-1] * alive[-1] * 0.729)
    np.testing.assert_allclose(steps["present value"], path["deflated_cash_flow"])
    np.testing.assert_allclose(steps["discount"], np.exp(-0.01 * np.arange(5)))


def test_only_what_is_selected_is_projected(saver, monkeypatch):
    sizes, project_policies = [], Projector.__call__
    monkeypatch.setattr(
        Projector, "__call__", lambda *x, **y: sizes.append(len(x[1].lives)) or project_policies(*x, **y)
    )
    selected = cube_of(saver)["net_cash_flow"].sel(policy="007", actuarial=3)
    assert (selected.dims, sizes) == (("financial", "time"), [])
    whole = selected.values
    assert sizes == [1]
    eager = xr.open_dataset(saver.out, engine="lifecube")["net_cash_flow"]
    np.testing.assert_array_equal(
        eager.isel(policy=0, actuarial=3, financial=[40, 2], time=slice(None, None, -2)), whole[[40, 2], ::-2]
    )


def test_policies_group_by_any_column_and_everything_is_described(saver):
    cube = cube_of(saver)
    values = cube["policy_value"].sel(valuation="best")
    a, b, c = values.values
    for column, expected in {
        "Sales_channel": {"=direct": b, "broker": a + c},
        "Branch": {"": c, "01": a, "02": b},
        "column_value": {"x": a, "y": b, "z": c},
        "sex": {"": c, "F": a, "M": b},
        "age": {50: a, 60: b + c},
        "contract": {"saver": a + b + c},
    }.items():
        assert values.groupby(column).sum().to_series().to_dict() == pytest.approx(expected)
    assert all(each.attrs["description"] and "units" in each.attrs for each in cube.variables.values())


def test_explain_prints_inputs_steps_and_the_stored_value(saver):
    done = command("explain", saver.out, "007")
    assert (done.returncode, done.stderr) == (0, "")
    for text in (
        "Sales_channel",
        "0.02 (the contract's)",
        "not lapsed",
        "the best estimate which is stored under best",
    ):
        assert text in done.stdout
    for arguments, message in ((["7"], 'no policy "7"'), (["007", 64], "numbered from 0 to 63")):
        with pytest.raises(InputError, match=message):
            explain(stored(saver), *arguments)


def test_an_explanation_that_does_not_add_up_is_an_error(saver):
    run = stored(saver)
    run.result["policy_best_estimate"] = run.result["policy_best_estimate"] * 1.0001
    with pytest.raises(RunError, match="but the result holds"):
        explain(run, "007")


def test_a_life_that_dies_in_every_scenario_is_explained_as_worth_nothing(project):
    policies = "policy,contract,age,term,account\nold,savings,112,7,1234567.8\nyoung,savings,40,7,100\n"
    project.run(
        policies,
        grid=GRID,
        portfolio={"deaths": "sampled"},
        market={"rate": 0.02, "funds": {"equity": {"volatility": 0.2}}},
        contracts={"savings": {"type": "unit_linked", "fund": "equity", "death_multiple": 0}},
    )
    assert "add up to 0.000000. That is" in explanation_text(explain(stored(project), "old"), stored(project).result)


def export(project, name, table=None):
    return exporting.export(Location.of(project.out), project.folder / name, table, overwrite=False)


def test_a_workbook_keeps_text_as_text_and_goes_on_over_sheets(saver, monkeypatch):
    monkeypatch.setattr("cluster.storage.workbooks.EXCEL_ROWS", 3)
    monkeypatch.setattr(exporting, "CHUNK", 2)
    workbook, result = openpyxl.load_workbook(export(saver, "all.xlsx")[0]), saver.group(None)
    assert {"values", "contracts", "cash_flows", "stresses", "policies", "policies 2"} <= set(workbook.sheetnames)
    assert all(sheet.max_row <= 3 and cell.data_type != "f" for sheet in workbook for row in sheet for cell in row)
    rows = [
        dict(zip(next(sheet.values), row, strict=True))
        for sheet in workbook.worksheets[-2:]
        for row in list(sheet.values)[1:]
    ]
    assert [(row["policy"], row["Sales_channel"]) for row in rows] == [
        ("007", "broker"),
        ("=1+1", "=direct"),
        ("é", "broker"),
    ]
    np.testing.assert_allclose([row["value"] for row in rows], result["policy_value"][0], rtol=1e-15)
    with pytest.raises(InputError, match="exists already"):
        export(saver, "all.xlsx")


def test_csv_and_parquet_hold_the_stored_figures(saver, monkeypatch):
    monkeypatch.setattr(exporting, "CHUNK", 2)
    result = saver.group(None)
    assert [file.stem for file in export(saver, "x.csv")] == [
        f"x_{name}" for name in ("values", "contracts", "cash_flows", "stresses", "items", "units", "policies")
    ]
    rows = list(csv.DictReader((saver.folder / "x_policies.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["policy"], row["Sales_channel"]) for row in rows][1:] == [("'=1+1", "'=direct"), ("é", "broker")]
    assert [float(row["standard_error"]) for row in rows] == result["policy_standard_error"].values[0].tolist()
    assert pd.read_csv(saver.folder / "x_stresses.csv")["stress"].tolist() == ["'@up"]

    policies, flows = (
        pd.read_parquet(export(saver, f"{name}.parquet", name)[0]) for name in ("policies", "cash_flows")
    )
    assert policies["policy"].tolist() == ["007", "=1+1", "é"]
    np.testing.assert_array_equal(
        flows.set_index(["flow", "time"])["cash_flow"].to_xarray().sel(flow=result["flow"].values.tolist()),
        result["cash_flow"],
    )
    for arguments, message in ((["x.txt"], "end --out with"), (["y.csv", "polices"], 'Did you mean "policies"')):
        with pytest.raises(InputError, match=message):
            export(saver, *arguments)


def test_a_large_cube_has_few_enough_chunks_for_dask_and_a_small_one_has_one_for_each_policy():
    sizes = {"financial": 1024, "actuarial": 256, "time": 121}
    assert preferred_chunks(sizes | {"policy": 1_000_000}) == sizes | {"policy": 4}
    small = sizes | {"policy": 1000}
    assert preferred_chunks(small) == sizes | {"actuarial": 32, "policy": 1}
    assert preferred_chunks(small, needs_all_mortality=True) == sizes | {"financial": 128, "policy": 1}
