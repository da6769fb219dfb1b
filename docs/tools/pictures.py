"""Draws the manual's pictures from its own examples: python -m docs.tools.pictures. It needs chromium."""

import contextlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import lifecube
from docs.tools.browser import browse
from docs.tools.examples import MANUAL, follow

LIFECUBE = Path(sys.executable).with_name("lifecube")
CHARTS = {  # each page's result, and the title of its chart
    "start/first-valuation": ("result.zarr", "Cash flow run-off"),
    "guides/year-end": ("close.zarr", "Standard formula: formula"),
    "guides/pension-fund": ("fund.zarr", "Pool: main"),
    "guides/income-protection": ("income.zarr", "By state"),
    "guides/savings": ("savings.zarr", "Distribution of the present value"),
    "guides/with-profit": ("savings.zarr", "With-profit fund: with profits"),
    "guides/pricing": ("sales.zarr", "Profit: embedded"),
    "guides/risk-margins": ("margins.zarr", "Distribution of the present value"),
    "guides/calibration": ("calibrated.zarr", "Quotes, priced again"),
    "guides/results": ("result.zarr", "By contract"),
}


def run(arguments):
    return subprocess.run([LIFECUBE, *arguments], capture_output=True, text=True, check=True).stdout


@contextlib.contextmanager
def after_following(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow(MANUAL / f"{page}.md", run)
        yield


def save_small(source, name):
    Image.open(source).convert("RGB").quantize(64).save(MANUAL / "pictures" / f"{name}.png", optimize=True)


def save_first_page(report, name):
    """Down to the lines for signatures."""
    page = Path("first.html")
    page.write_text(re.sub('<div class="signatures">.*', "", Path(report).read_text("utf-8"), flags=re.S), "utf-8")
    browse(page.resolve(), "--screenshot=page.png", "--window-size=900,1400", "--hide-scrollbars")
    shot = Image.open("page.png").convert("RGB")
    *_, bottom = shot.point(lambda level: 255 - level).getbbox()
    shot.crop((0, 0, shot.width, bottom + 20)).save("page.png")
    save_small("page.png", name)


if __name__ == "__main__":
    for page, (result, title) in CHARTS.items():
        with after_following(page):
            lifecube.report_charts(result)[title].savefig("chart.png", dpi=120)
            save_small("chart.png", Path(page).name)
            if page == "guides/year-end":
                run(["report", result, "--out", "close.html"])
                save_first_page("close.html", "first-page")
    with after_following("guides/nightly"):
        run(["report", str(max(Path("results").glob("*.zarr")))])
        save_first_page("report.html", "nightly")
