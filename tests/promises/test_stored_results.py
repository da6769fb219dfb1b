"""A store of each format, as its release wrote it, must open whole. Never write these archives again."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.queries.comparison import compare
from cluster.queries.explain import explain
from cluster.queries.export import export
from cluster.queries.stored_run import StoredRun
from cluster.report.explanation import explanation_text
from cluster.report.page import write_report
from cluster.report.workbook import write_workbook
from cluster.storage.location import Location
from cluster.storage.store import FORMAT_VERSION


def unpacked(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / f"{name}.zarr"


def test_the_cube_adds_up_to_figures_that_rest_on_tables_as_they_were_read_then(tmp_path):
    """Release 0.1.0 took qx for both sexes, a negative scale at face value, and q where it had several candidates."""
    cube = xr.open_dataset(unpacked("format_1_tables", tmp_path), engine="lifecube", chunks={})
    values = cube["deflated_cash_flow"].sum("time").squeeze()
    np.testing.assert_allclose(values, cube["policy_value"].squeeze(), rtol=1e-12)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_of_each_format_answers_every_question(version, tmp_path):
    """Its deaths are sampled, so the cube adds up only while random numbers and the rules stay as they were."""
    path = unpacked(f"format_{version}", tmp_path)
    stored, place = xr.open_zarr(path, chunks=None).load(), Location.of(path)
    assert stored.attrs["lifecube_format"] == version

    cube = xr.open_dataset(path, engine="lifecube", chunks={})
    for name, variable in stored.variables.items():
        np.testing.assert_array_equal(cube[name], variable)
    np.testing.assert_allclose(cube["deflated_cash_flow"].sum(["time", "policy"]), stored["present_value"], rtol=1e-10)

    run = StoredRun(place)
    assert "which is stored under best" in explanation_text(explain(run, "0000"), run.result)
    export(place, tmp_path / "values.csv", "values", overwrite=False)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "values.csv")["value"], stored["value"])
    assert [move.new for move in compare(place, place).values.values()] == stored["value"].values.tolist()
    write_report(place, tmp_path / "report.html", overwrite=False)
    assert "Regression diagnostics: consistent" in (tmp_path / "report.html").read_text("utf-8")


def test_a_result_keeps_the_figures_that_rounded_dates_and_guesses_gave_it(tmp_path):
    """Release 0.1.0 rounded what was due, and asked about neither its plan codes, its table nor a pension's lapses."""
    path = unpacked("format_1_dates", tmp_path)
    cube = xr.open_dataset(path, engine="lifecube", chunks={})
    values = cube["deflated_cash_flow"].sum("time").mean(["financial", "actuarial"])
    np.testing.assert_allclose(values, cube["policy_value"].sel(valuation="best"), rtol=1e-12)
    write_report(Location.of(path), tmp_path / "report.html", overwrite=False)
    write_workbook(Location.of(path), tmp_path / "book.xlsx", overwrite=False)
    assert "Cash flow run-off" in (tmp_path / "report.html").read_text("utf-8")


def test_a_plugin_of_release_0_1_0_is_taken_as_it_was_then_without_its_declarations(tmp_path):
    """Its rule pays its own commission and reads clock.premium_due. The book has a pool and segments too."""
    path = unpacked("format_1_plugin", tmp_path)
    cube = xr.open_dataset(path, engine="lifecube", plugins=[tmp_path / "mine.py"])
    values = cube["deflated_cash_flow"].sum("time").mean(["financial", "actuarial"])
    np.testing.assert_allclose(values, cube["policy_value"].squeeze(), rtol=1e-12)
    by_year = cube["segment_yearly_cash_flow"].sum("projection_year")
    np.testing.assert_allclose(by_year, cube["segment_cash_flow"].sum("time"), rtol=1e-12)
    write_workbook(Location.of(path), tmp_path / "book.xlsx", overwrite=False)


def test_format_2_needs_none_of_its_copies_of_the_files(tmp_path):
    path = unpacked("format_2", tmp_path)
    for group in ("mortality_files", "assumption_files"):
        shutil.rmtree(path / group)
    cube = xr.open_dataset(path, engine="lifecube")
    np.testing.assert_allclose(cube["deflated_cash_flow"].sum(["time", "policy"]), cube["present_value"], rtol=1e-10)
