"""Times `lifecube run` on unit-linked policies with guarantees and dynamic lapse, over 120 monthly steps."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import median_of

STEPS = 120
RUN_FILE = """
[grid]
financial = {financial}
actuarial = {actuarial}
steps_per_year = 12
[portfolio]
file = "policies.csv"
deaths = "{deaths}"
defaults = {{ contract = "savings" }}
[market]
rate = 0.02
[market.funds.equity]
volatility = 0.18
[correlation]
equity.mortality = {correlation}
[mortality]
model = "lee_carter"
file = "lee_carter.csv"
kappa = 0.0
drift = -1.0
volatility = 1.5
[mortality.female]
scale = 0.7
[contracts.savings]
type = "unit_linked"
fund = "equity"
fee = 0.012
lapse = 0.05
dynamic_lapse = {{ slope = 1.25, trigger = 1.0, floor = 0.2, cap = 1.5 }}
[valuations.best]
method = "best_estimate"
"""
TWO_STEP = """
[valuations.financial]
method = "two_step_financial"
principle = { type = "standard_deviation", beta = 0.5 }
[valuations.actuarial]
method = "two_step_actuarial"
principle = { type = "standard_deviation", beta = 0.5 }
"""
VARIANTS = {
    "independent": {"deaths": "expected", "correlation": 0.0},
    "sampled": {"deaths": "sampled", "correlation": 0.0},
    "correlated": {"deaths": "expected", "correlation": -0.3},
}


def write_book(folder, size):
    """Every policy differs, and ages to the month give 840 cohorts."""
    random = np.random.default_rng(1)
    paid_in = random.lognormal(11, 0.5, size)
    policies = {
        "policy": [f"P{number:08d}" for number in range(size)],
        "sex": random.choice(["M", "F"], size),
        "age": (random.integers(35 * 12, 70 * 12, size) / 12).round(4),
        "term": STEPS // 12,
        "months_in_force": random.integers(0, 120, size),
        "account": (paid_in * random.uniform(0.7, 1.4, size)).round(2),
        "death_guarantee": paid_in.round(2),
        "maturity_guarantee": (paid_in * random.uniform(0.8, 1.1, size)).round(2),
    }
    pd.DataFrame(policies).to_csv(folder / "policies.csv", index=False)
    ages = np.arange(121)
    mortality = {"age": ages, "alpha": np.log(0.0003 + 1.5e-5 * 1.105**ages), "beta": 0.02 * (1 - ages / 130)}
    pd.DataFrame(mortality).to_csv(folder / "lee_carter.csv", index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (
        ("policies", 100_000),
        ("financial", 1024),
        ("actuarial", 256),
        ("workers", 2),
        ("repeats", 3),
    ):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=["independent"])
    given = parser.parse_args()
    cells = given.policies * given.financial * STEPS
    print(f"{given.policies:,} policies x {given.financial:,} x {given.actuarial:,} scenarios x {STEPS} steps")
    print(f"{'run':42}{'seconds':>8}{'CPU s':>8}{'billion cells/s/core':>22}{'peak GiB':>10}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_book(folder, given.policies)
        for variant in given.variants:
            for label, more in (("best estimate", ""), ("and both two-step values", TWO_STEP)):
                (folder / "run.toml").write_text(RUN_FILE.format(**vars(given), **VARIANTS[variant]) + more)
                command = "run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite"
                found = median_of(given.repeats, *command, "--workers", given.workers)
                rate = cells / found.seconds / given.workers / 1e9
                figures = f"{found.seconds:8.1f}{found.cpu_seconds:8.1f}{rate:22.2f}{found.peak_gib:10.2f}"
                print(f"{variant + ', ' + label:42}{figures}", flush=True)


if __name__ == "__main__":
    main()
