"""The job that every peer runs, and how it is timed. This runs in the peers' own environment.

A peer gives a function from a batch of policies to their values. It is timed in its best batch size, without its
start-up or its reading of files.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

STEPS, RATE, FEE = 120, 0.02, 0.012
LAPSE = 1 - 0.95 ** (1 / 12)
SLOPE, TRIGGER, FLOOR, CAP = 1.25, 1.0, 0.2, 1.5
DISCOUNT = np.exp(-RATE * np.arange(1, STEPS + 1) / 12)  # to each step's end
SECONDS = 4  # of the timed run, about

FOLDER = Path(sys.argv[1])
GROWTH = np.load(FOLDER / "growth.npy")  # [step, scenario]: lifecube's own scenarios
_Q = 1 - (1 - pd.read_csv(FOLDER / "table.csv")["q"].to_numpy()) ** (1 / 12)


def dying(policies):
    """[step, policy]: the chance of dying in the step."""
    return _Q[(np.round(policies["age"].to_numpy() * 12).astype(int) + np.arange(STEPS)[:, None]) // 12]


def _timed(value, policies, batch):
    wall, cpu = time.perf_counter(), time.process_time()
    values = np.concatenate([value(policies[first : first + batch]) for first in range(0, len(policies), batch)])
    return values, time.perf_counter() - wall, time.process_time() - cpu


def report(value, batches):
    policies = pd.read_csv(FOLDER / "policies.csv", nrows=100_000)
    value(policies[:1])
    trial = policies[: max(batches)]
    cost, batch = min((_timed(value, trial, batch)[2] / len(trial), batch) for batch in batches)
    values, seconds, cpu = _timed(value, policies[: batch * max(int(SECONDS / cost / batch), 1)], batch)
    print(json.dumps({"values": values.tolist(), "batch": batch, "seconds": seconds, "cpu_seconds": cpu}))
