"""The auditor's workbook, as a spreadsheet reads it."""

import datetime
import re
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cluster.queries.export import export
from cluster.report.workbook import write_workbook
from cluster.storage.location import Location
from tests.commands import fresh_command
from tests.projects import ROOT

FORMULA = '=HYPERLINK("x")'


def sheets(path):
    book = openpyxl.load_workbook(path)
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    return {sheet.title: list(sheet.values) for sheet in book}


def frame(rows):
    return pd.DataFrame(rows[3:], columns=rows[2])


@pytest.fixture
def result(project):
    policy = {"contract": "term", "age": 40, "term": 2.5, "death_benefit": 1000, "premium": 24, "lapse": 0.9}
    return project.run(
        [policy | {"policy": k, "line": line, "sold": f"202{k}-03-31"} for k, line in enumerate([FORMULA, "007"])],
        valuation_date=datetime.date(2026, 12, 31),
        portfolio={"segments": ["line", "sold"]},
        valuations={"best": {"method": "best_estimate"}, "formula": {"method": "standard_formula"}},
        stresses={"low": {"rates": -0.01, "by_policy": True, "valuations": ["best"]}},
    )


def test_it_has_a_cover_and_the_figures_by_segment_and_year(project, result):
    write_workbook(Location.of(project.out), project.folder / "audit.xlsx", False)
    found = sheets(project.folder / "audit.xlsx")
    assert next(iter(found)) == "Cover"
    cover = dict(found["Cover"])
    assert (cover["Valuation date"], cover["term: death benefit"], cover["market.rate"]) == ("2026-12-31", 2000, "0.03")
    assert "is an unlikely lapse" in cover["warning"]
    assert set(result.attrs["input_hashes"].values()) < set(cover.values())

    segments = frame(found["By segment"]).query("valuation == 'best'")
    assert segments["segment line"].tolist() == ["007", FORMULA]
    assert segments["segment sold"].tolist() == [pd.Timestamp("2021-03-31"), pd.Timestamp("2020-03-31")]
    np.testing.assert_allclose(segments["value"], result.segment_value[0])
    yearly = frame(found["By year"]).set_index("year")
    assert yearly["premium"][1] == pytest.approx(result.cash_flow.sel(flow="premium")[:12].sum().item())
    assert yearly["death"][1] == pytest.approx(result.cash_flow.sel(flow="death")[:13].sum().item())
    np.testing.assert_allclose(frame(found["By segment and year"]).groupby("year")["total"].sum(), yearly["total"])
    modules = frame(found["Modules"]).set_index("module")["scr by module"]
    assert modules["life"] == pytest.approx(result.value[1].item())


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_segments_and_changes_by_policy_are_exported(project, result, suffix):
    def table(name):
        (file,) = export(Location.of(project.out), project.folder / f"all {name}.{suffix}", name, False)
        return pd.read_excel(file) if suffix == "xlsx" else getattr(pd, f"read_{suffix}")(file)

    assert table("segment_cash_flows").cash_flow.sum() == pytest.approx(result.cash_flow.sum().item())
    change = result.stress_value_change[0, 0].item()
    assert table("segment_stresses").stress_value_change.sum() == pytest.approx(change)
    assert table("policy_stresses").value_change.sum() == pytest.approx(change)
    assert pd.to_datetime(table("policies").sold).max() == pd.Timestamp("2021-03-31")


def test_a_result_of_the_first_release_gets_one_too(tmp_path):
    with tarfile.open(ROOT / "tests/promises/format_1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    (store,) = tmp_path.glob("*.zarr")
    write_workbook(Location.of(store), tmp_path / "audit.xlsx", False)
    assert {"Cover", "Values", "By year"} < set(sheets(tmp_path / "audit.xlsx"))


@pytest.mark.parametrize("per_year", [1, 12])
def test_each_payment_stands_in_the_year_of_its_step(project, per_year):
    """Three yearly payments of 100 in each timing, and an expense of 7 for the claim that ends the third year."""
    contracts = {timing: {"type": "annuity", "payment": 100, "timing": timing} for timing in ("advance", "arrears")}
    contracts["endowment"] = {"type": "traditional", "maturity_benefit": 1, "claim_expense": 7, "expense": 12}
    rows = [{"policy": name, "contract": name, "age": 60, "term": 3} for name in contracts]
    rows.append({"policy": "longer", "contract": "endowment", "age": 60, "term": 4.0, "count": 1e-30})
    tables = {"mortality": {"model": "none"}, "grid": {"steps_per_year": per_year}}
    result = project.run(rows, contracts=contracts, portfolio={"segments": "contract"}, **tables)
    by_segment = result.segment_yearly_cash_flow
    np.testing.assert_allclose(by_segment.sel(flow="annuity")[:2], [[100, 100, 100, 0]] * 2)
    np.testing.assert_allclose(by_segment.sum("segment"), result.yearly_cash_flow)
    write_workbook(Location.of(project.out), project.folder / "book.xlsx", overwrite=False)
    _, _, header, *years = sheets(project.folder / "book.xlsx")["By year"]
    found = pd.DataFrame(years, columns=header)[["annuity", "expense"]][:3]
    np.testing.assert_allclose(found, [[200, 12], [200, 12], [200, 19]])


@pytest.mark.parametrize("name", ["最" * 30, "é" * 200])
def test_a_valuation_with_a_long_name_keeps_its_details(project, name):
    project.run(valuations={name: {"method": "standard_formula", "rules": 2015}})
    write_workbook(Location.of(project.out), project.folder / "book.xlsx", overwrite=False)
    assert sheets(project.folder / "book.xlsx")["Modules"][3][0] == name


@pytest.mark.parametrize("room", [600, 9000])
def test_a_disk_that_fills_gives_the_remedy_and_leaves_the_old_workbook(project, room):
    """A limit on a file's size stands for the disk. It stops a sheet's temporary file, or else the workbook."""
    resource = pytest.importorskip("resource")
    project.run()
    old = project.write("book.xlsx", "signed")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    done = fresh_command("workbook", project.out, "--out", old, "--overwrite", preexec_fn=limit)
    assert done.returncode == 1
    assert re.fullmatch(r"error: .*book.xlsx: there is no room to write it .* Free some space .*\n", done.stderr)
    assert old.read_text() == "signed"
    assert not list(project.folder.glob(".*"))
