"""Times the time-consistent value of with-profit policies through `lifecube run`, by paths and by years."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from books import write_book
from measure import measure

RUN_FILE = """
grid = {{ financial = {paths}, actuarial = 256, steps_per_year = 1 }}
portfolio = {{ file = "policies.csv", defaults = {{ contract = "pension", term = {years} }} }}
market = {{ rate = 0.04, funds.assets.volatility = 0.15 }}
[mortality]
model = "lee_carter"
file = "lee_carter.csv"
kappa = 0.0
drift = -1.0
volatility = 1.5
female.scale = 0.7
[contracts.pension]
type = "with_profit"
fund = "assets"
guaranteed_rate = 0.02
distribution_ratio = 0.5
target_buffer = 0.15
death_multiple = 0
[valuations.consistent]
method = "time_consistent"
principle = {{ type = "cost_of_capital", rate = 0.06, level = 0.995 }}
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", type=int, default=100_000)
    size, random = parser.parse_args().policies, np.random.default_rng(1)
    account = random.lognormal(11, 0.5, size).round(2)
    policies = {"policy": range(size), "sex": random.choice(["M", "F"], size), "age": random.integers(25, 60, size)}
    policies |= {"account": account, "assets": (account * random.uniform(0.9, 1.4, size)).round(2)}
    print(f"{size:,} policies\n{'paths':>8}{'years':>8}{'seconds':>10}{'peak GiB':>10}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_book(folder, 1)  # for its mortality table
        pd.DataFrame(policies).to_csv(folder / "policies.csv", index=False)
        for position, (paths, years) in enumerate([(2500, 10), (10_000, 30), (5000, 30), (10_000, 15)]):
            (folder / "run.toml").write_text(RUN_FILE.format(paths=paths, years=years))
            found = measure("run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite", "--workers", 2)
            if position:  # the first fills the kernel cache
                print(f"{paths:8,}{years:8}{found.seconds:10.1f}{found.peak_gib:10.2f}", flush=True)


if __name__ == "__main__":
    main()
