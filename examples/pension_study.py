"""Repeats the study in "Market-consistent valuation of pension liabilities": python pension_study.py FOLDER

A pool of 1,000 lives aged 40 holds with-profit policies of three designs, for terms up to 30 years. Each is valued
by three methods. The paper prints its Lee-Carter terms for one age only, so their slope over age is our assumption.
Needs matplotlib.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

LIVES = 1000
DESIGNS = {"precautionary": (0.25, 0.30), "moderate": (0.50, 0.15), "liberal": (0.75, 0.05)}
METHODS = ["one_period", "eiopa", "time_consistent"]
RUN_FILE = """
grid = {{ financial = 4096, actuarial = 1024, steps_per_year = 1 }}
portfolio = {{ file = "policies.csv", deaths = "sampled", defaults = {{ term = {term} }} }}
market = {{ rate = 0.04, funds.assets.volatility = 0.15 }}
mortality = {{ model = "lee_carter", file = "lee_carter.csv", kappa = -24.5637, drift = -0.8089, volatility = 1.4734 }}
[contracts.pension]
type = "with_profit"
fund = "assets"
guaranteed_rate = 0.02
distribution_ratio = {ratio}
target_buffer = {buffer}
death_multiple = 0
[valuations]
one_period = {{ method = "two_step_financial", principle = {principle}, scale_by_term = true }}
eiopa = {{ method = "eiopa", principle = {principle} }}
time_consistent = {{ method = "time_consistent", principle = {principle} }}
premium = {{ method = "difference", of = "time_consistent", minus = "one_period" }}
"""


def value(folder, design, term):
    ratio, buffer = DESIGNS[design]
    principle = '{ type = "standard_deviation", beta = 0.03 }'
    (folder / "run.toml").write_text(RUN_FILE.format(term=term, ratio=ratio, buffer=buffer, principle=principle))
    lifecube = Path(sys.executable).with_name("lifecube")
    subprocess.run([lifecube, "run", "run.toml", "--overwrite"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    figures = xr.open_zarr(folder / "result.zarr")[["value", "standard_error", "risk_margin", "risk_margin_error"]]
    return (figures.load() / LIVES).expand_dims(design=[design], term=[term])


def plot(study, path):
    figure, (values, margins) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for design in study["design"].values:
        line = study.sel(design=design, valuation="time_consistent")
        values.errorbar(line["term"], line["value"], 1.96 * line["standard_error"], label=design, capsize=2)
    for method in METHODS:
        line = study.sel(design="moderate", valuation=method)
        margins.errorbar(line["term"], line["risk_margin"], 1.96 * line["risk_margin_error"], label=method, capsize=2)
    for axes, title in ((values, "Time-consistent value"), (margins, "Risk margin of the moderate design")):
        axes.set(title=title, xlabel="term in years", ylabel="for each life, with 95% intervals")
        axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--terms", nargs="+", type=int, default=[1, 5, 10, 20, 30])
    given = parser.parse_args()
    folder = given.folder
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "policies.csv").write_text(f"policy,contract,age,count,account,assets\n1,pension,40,{LIVES},100,100\n")
    table = pd.DataFrame({"age": range(40, 70), "beta": 0.0147})
    table.assign(alpha=-3.6715 + 0.1 * (table["age"] - 69)).to_csv(folder / "lee_carter.csv", index=False)
    study = xr.merge(
        [value(folder, design, term) for design in DESIGNS for term in given.terms], join="outer", compat="no_conflicts"
    )
    study.to_dataframe().to_csv(folder / "study.csv")
    print(study["value"].to_series().unstack("valuation")[[*METHODS, "premium"]].round(3))
    plot(study, folder / "study.png")


if __name__ == "__main__":
    main()
