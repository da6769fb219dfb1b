import doctest
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr

from cluster.inputs.checks import read_inputs
from cluster.inputs.loading import load_run_file
from tests.commands import command
from tests.projects import REAL, ROOT, needs_shared, run_here, value_run_file, with_fewer_scenarios
from valuation.contracts import CONTRACTS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def assert_examples_hold(page):
    found = doctest.testfile(str(ROOT / "docs" / page), module_relative=False)
    assert found.attempted > 0
    assert not found.failed


def assert_page_prints_what_it_shows(page, folder):
    text, printed = (ROOT / "docs" / page).read_text(), ""
    for name, content in re.findall(r"`(\w+\.(?:csv|toml))`[^`]*```(?:csv|toml)\n(.*?)```", text, re.S):
        (folder / name).write_text(content)
    for line in re.findall(r"^lifecube (.*)", text, re.M):
        done = command(*line.split())
        assert (done.returncode, done.stderr) == (0, ""), line
        printed += done.stdout
    assert re.search(r"```text\n(.*?)```", text, re.S)[1] in printed


@pytest.mark.parametrize("page", ["python.md", "capital.md"])
def test_the_python_examples_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_examples_hold(page)


def test_the_tutorial_works_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_page_prints_what_it_shows("tutorial.md", tmp_path)
    assert {"figures.xlsx", "report.html"} <= {file.name for file in tmp_path.iterdir()}
    assert_examples_hold("tutorial.md")


def test_the_pension_fund_goes_from_its_members_to_the_report_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/pension-fund.md").read_text()
    for line in re.findall(r"^lifecube (.*)", text, re.M):
        done = command(*line.split())
        assert (done.returncode, done.stderr) == (0, ""), line
    assert set(re.search(r"```csv\n(.*?)```", text, re.S)[1].splitlines()) < set(
        Path("fund/members.csv").read_text().splitlines()
    )
    assert "Funding ratio" in Path("fund.html").read_text()
    assert_examples_hold("pension-fund.md")


def test_a_product_is_priced_and_valued_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_page_prints_what_it_shows("pricing.md", tmp_path)
    assert_examples_hold("pricing.md")


def test_income_protection_is_valued_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^lifecube (.*)", (ROOT / "docs/states.md").read_text(), re.M):
        done = command(*line.split())
        assert (done.returncode, done.stderr) == (0, ""), line
    assert_examples_hold("states.md")


def test_the_with_profit_fund_is_valued_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/with-profit.md").read_text()
    for line in re.findall(r"^lifecube (.*)", text, re.M):
        done = command(*line.split())
        assert (done.returncode, done.stderr) == (0, ""), line
    assert "Reserve for profit sharing" in Path("savings.html").read_text()
    assert_examples_hold("with-profit.md")
    assert (
        re.search(r"    def decide.*?```", text, re.S)[0][:-3]
        in (ROOT / "examples/own_contract/sharing.py").read_text()
    )


def test_a_year_end_is_closed_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^lifecube (.*)", (ROOT / "docs/year-end.md").read_text(), re.M):
        done = command(*line.split())
        assert (done.returncode, done.stderr) == (0, ""), line
    assert {"bridge.csv", "report.html", "audit.xlsx"} <= {file.name for file in tmp_path.iterdir()}
    assert_examples_hold("year-end.md")


def test_the_queries_work_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init").returncode == 0
    run_here("run.toml", "result.zarr")
    assert_examples_hold("queries.md")


def test_the_protection_starter_is_sound_and_its_tables_come_back_as_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", "--book", "protection").returncode == 0
    result = value_run_file("run.toml", "result.zarr")
    assert result.attrs["warnings"] == []
    assert result["flow_value"].drop_sel(flow=["annuity", "withdrawal"]).all()
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/assumptions.md").read_text(), re.S)[1], {"xr": xr, "Path": Path}
    )
    assert Path("copy of tariff.csv").read_bytes() == Path("tariff.csv").read_bytes()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_settings_parse(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(errors="replace"), re.M)
        assert not anchor or anchor in [re.sub("[`.,]", "", heading.lower().replace(" ", "-")) for heading in headings]
    for block in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S):
        assert tomllib.loads(block)


def test_every_contract_parameter_is_in_the_manual():
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("contracts", "accounts", "with-profit"))
    assert not [
        name for kind in CONTRACTS.values() for name in kind.model_fields.keys() - {"type"} if f"`{name}`" not in manual
    ]


def test_the_demo_book_is_sound(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/demo/make_book.py", tmp_path], check=True)
    inputs = read_inputs(load_run_file(tmp_path / "run.toml"))
    assert (inputs.summary.projected, inputs.warnings) == (10_000, [])


def test_the_cost_of_capital_example_ranks_its_margins_as_the_manual_says(tmp_path):
    run_file = with_fewer_scenarios(ROOT / "examples/cost_of_capital/run.toml", tmp_path, financial=256, actuarial=1024)
    margin = value_run_file(run_file, tmp_path / "r.zarr")["risk_margin"].to_series()
    assert margin["actuarial"] > 2 * margin["financial"] > 0


@needs_shared
@pytest.mark.parametrize(("name", "policies"), [("x2.csv", 680), ("inforce_small.csv", 38)])
def test_the_variable_annuity_example_reads_both_public_files(tmp_path, name, policies):
    (tmp_path / "inforce.csv").symlink_to(REAL / "policies" / name)
    run_file = shutil.copy(ROOT / "examples/variable_annuities.toml", tmp_path)
    inputs = read_inputs(load_run_file(tmp_path / run_file))
    assert (inputs.summary.projected, inputs.warnings) == (policies, [])


def test_the_benchmarks_can_be_imported():
    names = ", ".join(script.stem for script in (ROOT / "benchmarks").glob("*.py"))
    done = subprocess.run([sys.executable, "-c", f"import {names}"], cwd=ROOT / "benchmarks", capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
