"""The report, in a real browser."""

import html
import re

import numpy as np
import pytest
from PIL import Image

from cluster.report.page import write_report
from cluster.storage.location import Location
from docs.tools import browser
from scenarios.base.faults import InputError
from tests.commands import command
from tests.deployment.processes import tool
from tests.projects import DEVIATION, THREE_VALUATIONS, Project, mixed_book

HOSTILE = "</svg><img src=x onerror=\"document.title='run'\">$x^{2$"


def browse(page, *options):
    return browser.browse(page, *options, program=tool("chromium"))


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    project, (policies, tables) = Project(tmp_path_factory.mktemp("report")), mixed_book(9)
    tables["contracts"][HOSTILE] = tables["contracts"].pop("term")
    tables["market"]["funds"]["<b>fund</b>"] = {"volatility": 0.1}
    tables["valuations"] = THREE_VALUATIONS | {
        HOSTILE: {"method": "time_consistent", "principle": DEVIATION, "degree": 1},
        "hedged": {"method": "hedge_based", "principle": DEVIATION, "instruments": ["equity"]},
        "robust": {"method": "robust_best_estimate", "bound": 0.2},
        "capital": {"method": "scr", "assets": 2000, "fund": "bonds", "paths": 512},
    }
    result = project.run(
        [policy | {"contract": HOSTILE} if policy["contract"] == "term" else policy for policy in policies],
        grid={"financial": 128, "actuarial": 64, "steps_per_year": 2},
        stresses={"<script>document.title='run'</script>": {"mortality": 0.1, "valuations": ["best"]}},
        **tables,
    )
    done = command("report", "result.zarr", cwd=project.folder)
    assert (done.returncode, done.stderr) == (0, "")
    return project.folder / "report.html", result


def test_the_page_has_every_section_and_users_text_stays_text(reported):
    page, result = reported
    shown = browse(page, "--dump-dom")
    assert "<title>Valuation report: result.zarr</title>" in shown
    assert not re.search(r"<(img|script|b|link|iframe)\b", re.sub(r'aria-label="[^"]*"', "", shown))
    assert not re.search(r'(href|src)="[^#]', shown)
    headings = [html.unescape(each) for each in re.findall("<h2[^>]*>(.*?)</h2>", shown)]
    sections = [
        *("The valuations", f"Regression diagnostics: {HOSTILE}", "Hedge: hedged", "Worst measure: robust"),
        *("Capital by simulation: capital", "By contract", "Stresses", "Cash flow run-off"),
        *("Accounts and their charges", "Distribution of the present value", "Scenarios", "Martingale tests"),
        *("Convergence", "Control totals", "Inputs", "The run file"),
    ]
    numbered = [f"{number}. {title}" for number, title in enumerate(sections, 1)]
    assert headings == ["The position", "Needs attention", "Contents", *numbered]
    targets = dict(re.findall(r'<h2 id="(.*?)">\d+\. (.*?)</h2>', shown))
    assert re.findall('<li><a href="#(.*?)">(.*?)</a>', shown) == list(targets.items())
    assert HOSTILE[:31] + "…" in map(html.unescape, re.findall("<text[^>]*>(.*?)</text>", shown))
    figures = re.search(r">best</td><td[^>]*>([\d.]+)</td><td[^>]*>± ([\d.]+)", shown.replace(",", "")).groups()
    value, error = result["value"].values[0], result["standard_error"].values[0]
    assert list(map(float, figures)) == pytest.approx([value, error], abs=0.05 * error)
    assert all(digest in shown for digest in result.attrs["input_hashes"].values())
    assert all(html.escape(warning[-40:], quote=False) in shown for warning in result.attrs["warnings"])


def test_it_draws_its_charts_within_the_page_and_prints(reported):
    page = reported[0]
    browse(page, f"--screenshot={page.with_suffix('.png')}", "--window-size=1200,8000", "--hide-scrollbars")
    pixels = np.asarray(Image.open(page.with_suffix(".png")).convert("RGB"))
    assert np.all(pixels == [0xD9, 0x82, 0x2B], axis=2).sum() > 1000  # the charts' second colour
    assert pixels[:, -100:].min() == 255
    browse(page, f"--print-to-pdf={page.with_suffix('.pdf')}")
    assert 4 <= len(re.findall(rb"/Type /Page\b", page.with_suffix(".pdf").read_bytes())) <= 12


@pytest.mark.parametrize("term", [10, 0])
def test_a_run_with_nothing_random_has_a_short_report(project, term):
    project.run(f"policy,contract,age,term,death_benefit\n1,term,40,{term},1000\n", accept=["portfolio.file"])
    write_report(Location.of(project.out), page := project.folder / "short.html", overwrite=False)
    assert ("Cash flow run-off" in page.read_text(), "Martingale" in page.read_text()) == (True, False)
    with pytest.raises(InputError, match="exists already"):
        write_report(Location.of(project.out), page, overwrite=False)
