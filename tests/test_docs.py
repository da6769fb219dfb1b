"""The manual's pages, and the folder of examples."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest

import lifecube
from cluster.inputs.checks import read_inputs
from cluster.inputs.loading import load_run_file
from docs.tools.examples import MANUAL, blocks_of, commands_in, follow
from tests.commands import command
from tests.projects import REAL, ROOT, needs_shared, value_run_file, with_fewer_scenarios

PAGES = [ROOT / "README.md", *sorted(MANUAL.rglob("*.md"))]
PUBLIC_FILES = {"mortality.md": ["soa/t1152.xml", "hmd/NLD.Deaths_1x1.txt", "hmd/NLD.Exposures_1x1.txt"]}
PROJECT = ROOT / "tests/manual"  # what a page's settings are added to, with the files that they name
AMOUNTS = {
    "annuity": {"payment": 9000},
    "multi_state": {},
    "participating": {"account": 3e7},
    "sickness": {"benefit": 9000},
    "traditional": {"death_benefit": 1e5},
    "universal_life": {"account": 9000, "death_benefit": 1e5},
    "variable_annuity": {"account": 9000, "base": 9000},
    "with_profit": {"account": 9000, "assets": 9900},
}
NEEDED_WITH = {
    "accrual": {"salary": 40000},
    "dynamic_lapse": {"maturity_guarantee": 9000},
    "Monthly cost": {"Monthly cost": 4},
    "refund": {"premiums_paid": 0},
    "yearly premium": {"yearly premium": 400, "benefit": 9000},
}


def on_page(page, *more, id=None):
    marks = [needs_shared] if page.name in PUBLIC_FILES else []
    return pytest.param(page, *more, marks=marks, id=id or f"{page.parent.name}/{page.stem}")


def is_followed(block):
    return block.language == "pycon" or commands_in(block)


def is_fragment(block):
    return block.language == "toml" and not block.title


def link_public_files(page):
    for name in PUBLIC_FILES.get(page.name, ()):
        Path(Path(name).name).symlink_to(REAL / name)


def run(arguments):
    done = command(*arguments)
    assert (done.returncode, done.stderr) == (0, ""), arguments
    return done.stdout


@pytest.mark.parametrize("page", [on_page(page) for page in PAGES if any(map(is_followed, blocks_of(page)))])
def test_each_page_works_as_written(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    link_public_files(page)
    follow(page, run)


def test_a_page_that_shows_other_figures_fails(tmp_path):
    for text in ("```sh\nlifecube run\n```\n\n```text\n2\n```\n", "```pycon\n>>> 1\n2\n```\n"):
        (page := tmp_path / "page.md").write_text(text)
        with pytest.raises(AssertionError):
            follow(page, lambda arguments: "1\n")


def merged(base, fragment):
    both = {key: merged(base[key], each) for key, each in fragment.items() if isinstance(base.get(key), dict)}
    return base | fragment | both


def project_with(fragment):
    """What a fragment has in full takes the place of the project's own."""
    base = tomllib.loads((PROJECT / "run.toml").read_text())
    market = fragment.get("market", {})
    if "model" in fragment.get("mortality", {}):
        del base["mortality"]
    if "contracts" in fragment:
        del base["contracts"]
    if "curve" in market:
        del base["market"]["rate"]
    if {"scenarios", "affine"} & market.keys():
        base["market"] = {}
    if "_link" not in str(fragment):
        base["market"].pop("inflation", None)
    return merged(base, fragment)


def policy_of(name, contract):
    """With the amounts and columns that its contract needs."""
    policy = {"policy": name, "contract": name, "age": 60, "sex": "M", "term": 10, "months_in_force": 12}
    policy |= {"channel": "broker", "smoker": "N", "sold": 2018} | AMOUNTS.get(contract["type"], {"account": 9000})
    for word, columns in NEEDED_WITH.items():
        policy |= columns if word in str(contract) else {}
    return policy


FRAGMENTS = [
    on_page(page, block.text, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, block in enumerate(filter(is_fragment, blocks_of(page)), 1)
]


@pytest.mark.parametrize(("page", "text"), FRAGMENTS)
def test_each_fragment_of_a_run_file_passes_the_checks_in_a_project(page, text, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(PROJECT, tmp_path / "project"))
    link_public_files(page)
    for block in blocks_of(page):
        if block.title:
            Path(block.title).write_text(block.text, "utf-8")
    settings = project_with(tomllib.loads(text))
    pd.DataFrame([policy_of(*each) for each in settings["contracts"].items()]).to_csv("policies.csv", index=False)
    assert read_inputs(load_run_file(settings)).summary.projected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(errors="replace"), re.M)
        assert not anchor or anchor in [re.sub("[`.,?]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_every_public_name_is_in_the_reference():
    reference = (MANUAL / "reference/python.md").read_text()
    assert not [name for name in lifecube.__all__ if not re.search(rf"`{name}[`(]", reference)]


def test_the_rows_that_the_pension_guide_shows_are_the_starters():
    (shown,) = (block.text for block in blocks_of(MANUAL / "guides/pension-fund.md") if block.language == "csv")
    assert set(shown.splitlines()) < set((ROOT / "cluster/starter/pension/members.csv").read_text().splitlines())


def test_the_notebook_shows_progress_and_charts(tmp_path):
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    (bar,) = (each["text/html"] for each in shown if "<progress" in each.get("text/html", ""))
    assert "Valued" in bar
    assert sum("image/png" in each for each in shown) == 3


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
