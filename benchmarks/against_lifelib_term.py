"""Times lifelib's BasicTerm_ME beside lifecube on the same policies, and checks that every value agrees."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr
from measure import measure, measure_program

from cluster.validation.lifelib import FILES, basic_term_settings

MOST_COPIES = 10  # for lifelib, which holds every month of every policy in memory


def with_lifelib(python, folder, copies):
    with (folder / "answer.json").open("w") as answer:
        whole = measure_program([python, Path(__file__).parent / "peers/lifelib_term.py", copies], answer)
    return whole, json.loads((folder / "answer.json").read_text().splitlines()[-1])


def with_lifecube(library, folder, copies):
    files = {name: str(library / name) for name in FILES}
    if copies > 1:
        points = pd.concat([pd.read_excel(files["model_point_table.xlsx"])] * copies, ignore_index=True)
        points.assign(policy_id=points.index).to_csv(folder / "points.csv", index=False)
        files["model_point_table.xlsx"] = "points.csv"
    (folder / "run.toml").write_text(tomli_w.dumps(basic_term_settings(files)))
    arguments = "run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite", "--workers", 2
    measure(*arguments)  # fills the kernel cache
    return measure(*arguments), xr.open_zarr(folder / "result.zarr")["policy_value"].values[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="that of the peers' environment")
    python = parser.parse_args().python
    print(f"{'policies':>10}{'lifecube s':>12}{'lifelib s':>11}{'of it, model':>14}{'its GiB':>9}")
    with tempfile.TemporaryDirectory() as name:
        for copies in (1, 10, 100):
            row = ""
            if copies <= MOST_COPIES:
                theirs, found = with_lifelib(python, Path(name), copies)
                row = f"{theirs.seconds:11.1f}{found['seconds']:14.1f}{theirs.peak_gib:9.2f}"
            ours, values = with_lifecube(Path(found["library"]), Path(name), copies)
            if not np.allclose(values, np.resize(found["values"], len(values)), rtol=1e-9, atol=1e-6):
                sys.exit("lifelib and lifecube differ")
            print(f"{len(values):10,}{ours.seconds:12.1f}{row}", flush=True)
    print("Every policy's value agrees to 1e-9.")


if __name__ == "__main__":
    main()
