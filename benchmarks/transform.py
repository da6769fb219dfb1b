"""Prices variable annuities by transform, and by simulation to an error of 0.1% of each policy's premium."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measure import measure

from cluster.execution.choice import ClusterChoice
from cluster.execution.client import Connection
from cluster.inputs.loading import load_run_file
from cluster.run import run_job
from cluster.storage.location import Location
from valuation.closed_forms.transform import ByTransform

EXAMPLE = Path(__file__).parents[1] / "examples/affine/single_premium.toml"
SIZE, TRIAL = 10_000, 4096


def write(folder, scenarios, method):
    settings = EXAMPLE.read_text().partition("[valuations")[0].replace("262144", str(scenarios))
    (folder / "run.toml").write_text(f'{settings}[valuations.value]\nmethod = "{method}"\n')
    return "run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite"


def pricing_seconds(folder):
    """CPU time in the transform's own tasks."""
    spent, project = [], ByTransform.sums

    def timed(*arguments, **options):
        started = time.thread_time()
        found = project(*arguments, **options)
        spent.append(time.thread_time() - started)
        return found

    ByTransform.sums = timed
    out, cluster = Location.of(folder / "result.zarr"), Connection(ClusterChoice(workers=1))
    run_job(load_run_file(folder / "run.toml"), out, cluster, overwrite=True)
    return sum(spent)


def main():
    random = np.random.default_rng(1)
    policies = {"policy": range(SIZE), "contract": "annuity", "age": 55, "months_in_force": 0}
    policies["term"] = random.integers(5, 21, SIZE)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame(policies | {"base": random.uniform(70, 130, SIZE)}).to_csv(folder / "policy.csv", index=False)
        measure(*write(folder, TRIAL, "best_estimate"))
        error = float(xr.open_zarr(folder / "result.zarr")["policy_standard_error"].mean())
        scenarios = int(TRIAL * (error / 0.1) ** 2)
        measure(*write(folder, scenarios, "best_estimate"))  # fills the kernel cache
        simulated = measure(*write(folder, scenarios, "best_estimate"))
        exact = measure(*write(folder, 128, "transform"))
        print(f"{SIZE:,} policies{'seconds':>34}{'CPU s':>8}")
        print(f"{f'simulation, {scenarios:,} scenarios':41}{simulated.seconds:8.1f}{simulated.cpu_seconds:8.1f}")
        print(f"{'transform, whole command':41}{exact.seconds:8.1f}{exact.cpu_seconds:8.1f}")
        print(f"{'transform, pricing alone':49}{pricing_seconds(folder):8.2f}")


if __name__ == "__main__":
    main()
