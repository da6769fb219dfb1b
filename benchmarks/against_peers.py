"""Runs one job on lifecube and on its peers, checks that the answers agree, and then compares their speed."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from books import CERTAIN_MORTALITY, STEPS, savings_run_file, write_book
from kernels import kernel_rate
from measure import measure, measure_program

PEERS = ("numpy", "heavylight", "gaspatchio", "lifelib")
FINANCIAL = 1024
MOST_OF_A_PEER = 50_000  # policies


def plain_means(folder):
    """Of the first policies, on the same scenarios. The peers do not correct theirs by known values."""
    pd.read_csv(folder / "policies.csv", dtype=str, nrows=MOST_OF_A_PEER).to_csv(folder / "first.csv", index=False)
    run_file = savings_run_file(FINANCIAL, mortality=CERTAIN_MORTALITY, grid="known_values = false")
    (folder / "plain.toml").write_text(run_file.replace("policies.csv", "first.csv"))
    measure("run", folder / "plain.toml", "--out", folder / "plain.zarr")
    return xr.open_zarr(folder / "plain.zarr", create_default_indexes=False)["policy_value"][0].values


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="that of the peers' environment")
    parser.add_argument("--policies", type=int, default=1_000_000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), {}
        write_book(folder, given.policies)
        (folder / "run.toml").write_text(savings_run_file(FINANCIAL, mortality=CERTAIN_MORTALITY))
        kernel = kernel_rate(folder / "run.toml")  # which also fills the kernel cache
        ours = measure("run", folder / "run.toml", "--out", folder / "result.zarr", "--workers", 2)
        rows["lifecube, whole command"] = given.policies, *ours
        expected = plain_means(folder)
        level = xr.open_zarr(folder / "result.zarr", group="scenarios/pricing")["fund_level"][0].values
        np.save(folder / "growth.npy", level[1:] / level[:-1])
        for peer in PEERS:
            with (folder / "answer.json").open("w") as answer:
                whole = measure_program([given.python, Path(__file__).parent / f"peers/with_{peer}.py", folder], answer)
            found = json.loads((folder / "answer.json").read_text().splitlines()[-1])
            if not (gap := np.abs(found["values"] / expected[: len(found["values"])] - 1).max()) < 1e-9:
                sys.exit(f"{peer} and lifecube differ by {gap:.1e} of a policy's value")
            label = f"{peer}, batches of {found['batch']}"
            rows[label] = len(found["values"]), found["seconds"], found["cpu_seconds"], whole.peak_gib

    rates = {label: policies * FINANCIAL * STEPS / cpu for label, (policies, _, cpu, _) in rows.items()}
    own = next(iter(rates.values()))
    print(f"Every policy's value agrees to 1e-9. {FINANCIAL:,} scenarios, {STEPS} steps.")
    print(f"{'':30}{'policies':>10}{'seconds':>9}{'peak GiB':>10}{'M cells/CPU s':>15}{'lifecube is':>13}")
    for label, (policies, seconds, _, peak) in rows.items():
        print(
            f"{label:30}{policies:10,}{seconds:9.1f}{peak:10.2f}{rates[label] / 1e6:15.1f}{own / rates[label]:12.1f}x"
        )
    by_wall = given.policies * FINANCIAL * STEPS / ours.seconds / 2
    print(f"Our kernel alone does {kernel / 1e6:.0f} million. The whole command keeps {by_wall / kernel:.0%}.")


if __name__ == "__main__":
    main()
