"""A plain book of monthly term assurances, as an actuary would value it in NumPy. It saves each policy's value."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

RATE, EXPENSE, BLOCK = 0.02, 60, 8192
FOLDER = Path(sys.argv[1])
book = pd.read_parquet(FOLDER / "policies.parquet")
dying = 1 - (1 - pd.read_csv(FOLDER / "table.csv")["q"].to_numpy()) ** (1 / 12)
lapsing = 1 - (1 - np.array([0.1, 0.05])) ** (1 / 12)
names = "entry_age", "policy_term", "months_in_force", "death_benefit", "premium"
columns = [book[name].to_numpy() for name in names]

values = np.zeros(len(book))
for first in range(0, len(book), BLOCK):
    entry_age, term, months, benefit, premium = (column[first : first + BLOCK] for column in columns)
    in_force, value = np.ones(len(term)), values[first : first + BLOCK]
    for step in range((12 * term - months).max()):
        year = (months + step) // 12
        in_force *= year < term
        deaths = in_force * dying[entry_age + year]
        value += np.exp(-RATE * step / 12) * (
            in_force * (EXPENSE - premium) / 12 + deaths * benefit * np.exp(-RATE / 12)
        )
        in_force = (in_force - deaths) * (1 - lapsing[np.minimum(year, 1)])
np.save(FOLDER / "values.npy", values)
