"""Writes the demo's project to a folder: python make_book.py FOLDER"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd


def book(size):
    random = np.random.default_rng(1)
    contract = random.choice(["term", "pension", "savings"], size, p=[0.35, 0.25, 0.4])
    term, pension, savings = (contract == name for name in ("term", "pension", "savings"))
    age = np.where(pension, random.integers(62, 90, size), random.integers(30, 62, size))
    size_of_policy = random.lognormal(0, 0.5, size)

    def only(mask, values):
        return np.where(mask, np.round(values), np.nan)

    return pd.DataFrame(
        {
            "policy": [f"{number:06d}" for number in range(1, size + 1)],
            "contract": contract,
            "sex": random.choice(["M", "F"], size),
            "age": age,
            "term": only(~pension, random.integers(5, 21, size)),
            "months_in_force": random.integers(0, 120, size),
            "death_benefit": only(term, 200_000 * size_of_policy),
            "premium": only(term, 350 * size_of_policy * 1.09 ** (age - 35)),
            "payment": only(pension, 9_000 * size_of_policy),
            "account": only(savings, 60_000 * size_of_policy * random.uniform(0.8, 1.3, size)),
            "death_guarantee": only(savings, 60_000 * size_of_policy),
            "maturity_guarantee": only(savings, 60_000 * size_of_policy),
        }
    )


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(Path(__file__).with_name("run.toml"), folder)
    book(10_000).to_csv(folder / "policies.csv", index=False, float_format="%.0f")
    ages = np.arange(121)
    mortality = {"age": ages, "alpha": np.log(0.0003 + 1.5e-5 * 1.105**ages), "beta": 0.02 * (1 - ages / 130)}
    pd.DataFrame(mortality).to_csv(folder / "lee_carter.csv", index=False)
    curve = {"term": [1, 5, 10, 20, 50], "rate": [0.025, 0.027, 0.029, 0.030, 0.031]}
    pd.DataFrame(curve).to_csv(folder / "curve.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
