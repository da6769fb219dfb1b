"""The jobs that actuaries run all day, each as a ratio to a yardstick in the same run. Name some, or none for all."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import zarr
from books import LIFE_RUN_FILE, PLAIN_TERMS, TERM_RUN_FILE, for_life, plain_term, savings_run_file, write_book
from measure import LIFECUBE, measure, measure_program, median_of

HERE = Path(__file__).parent
CUBE_QUERY = """
import sys, xarray as xr
cube = xr.open_dataset(sys.argv[1], engine="lifecube", chunks={})
cube["deflated_cash_flow"].isel(policy=slice(100), actuarial=0).sum("time").compute()
"""


def run(folder, repeats=1, out="result.zarr"):
    return median_of(repeats, "run", folder / "run.toml", "--out", folder / out, "--overwrite")


def python(*arguments, repeats=3):
    return sorted(measure_program([sys.executable, *arguments], subprocess.DEVNULL) for _ in range(repeats))[
        repeats // 2
    ]


def show(label, ours, yardstick=None):
    ratio = f"{yardstick.seconds:10.2f}{ours.seconds / yardstick.seconds:8.2f}" if yardstick else ""
    print(f"{label:66}{ours.seconds:8.2f}{ours.peak_gib:6.2f}{ratio}", flush=True)


def starter(folder, book):
    measure("init", folder / book, "--book", book)
    return folder / book


def plain_book(folder):
    (folder / "run.toml").write_text((TERM_RUN_FILE + PLAIN_TERMS).replace("policies.csv", "policies.parquet"))
    for size, repeats in ((1_000_000, 3), (4_000_000, 3), (10_000_000, 1)):
        write_book(folder, size, plain_term, "policies.parquet")
        ours = run(folder, repeats)
        theirs = python(HERE / "peers/term_with_numpy.py", folder, repeats=repeats)
        values = zarr.open_array(folder / "result.zarr/policy_value")[0]
        if not np.allclose(values, np.load(folder / "values.npy"), rtol=1e-9, atol=1e-6):
            sys.exit("NumPy and lifecube differ")
        show(f"{size:,} term assurances, against a NumPy loop", ours, theirs)


def start(folder):
    project = starter(folder, "mixed")
    imports = python("-c", "import numpy, pandas, xarray", repeats=5)
    show("init's project, against importing NumPy, pandas and xarray", run(project, 5), imports)
    (project / "run.toml").write_text("sede = 1\n" + (project / "run.toml").read_text())
    refusals = []
    for _ in range(5):
        started = time.perf_counter()
        if subprocess.run([LIFECUBE, "run", project / "run.toml"], capture_output=True).returncode != 2:
            sys.exit("the faulty run file was not refused")
        refusals.append(time.perf_counter() - started)
    show("A faulty run file, against the same", imports._replace(seconds=np.median(refusals), peak_gib=np.nan), imports)


def first_use(folder):
    projects = [starter(folder, book) for book in ("mixed", "year-end")]
    for project in projects:
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(project / "kernels")):
            show(f"First use of {project.name}, against the second", run(project), run(project))
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "kernels")):
        show("lifecube compile", measure("compile"))
        for project in projects:
            show(f"First use of {project.name} after that, against the second", run(project), run(project))


def cube(folder):
    python(HERE.parent / "examples/demo/make_book.py", folder, repeats=1)
    run(folder, out="whole.zarr")
    pd.read_csv(folder / "policies.csv", dtype=str, nrows=100).to_csv(folder / "policies.csv", index=False)
    show(
        "The cube of 100 policies in all markets, against their run",
        python("-c", CUBE_QUERY, folder / "whole.zarr"),
        run(folder, 3),
    )


def tolerance(folder):
    """By hand is the quickest of some grids that meets it."""

    def on_grid(keys):
        _, _, others = savings_run_file().partition("[portfolio]")
        (folder / "run.toml").write_text(f"[grid]\n{keys}\n[portfolio]{others}")
        found, result = run(folder), zarr.open_group(folder / "result.zarr")
        return found, result["standard_error"][0] / result["value"][0]

    for size in (20_000, 200_000):
        write_book(folder, size)
        on_grid("financial = 1024")  # fills the kernel cache
        grids = [f"financial = {n}" for n in (256, 512, 1024)[: 3 if size < 100_000 else 1]]
        grids += [
            f"financial = {n}\nscenarios_per_policy = {k}" for n in (1024, 2048, 4096, 8192, 16384) for k in (32, 64)
        ]
        by_hand = [on_grid(keys) for keys in grids]
        for allowed in (0.05, 0.02):
            best = min(found for found, error in by_hand if error <= allowed / 100)
            chosen, _ = on_grid(f'tolerance = "{allowed}%"')
            show(f"{size:,} guarantees to {allowed}%, against the best by hand", chosen, best)


def many_segments(folder):
    def labelled(random, size):
        return plain_term(random, size) | {"group": np.arange(size) % 10_000}

    write_book(folder, 50_000, labelled)
    run_file = (TERM_RUN_FILE + PLAIN_TERMS).replace("financial = 1,", "financial = 1024,")
    run_file = run_file.replace(
        "rate = 0.02", "rate = 0.02, hull_white = { mean_reversion = 0.05, volatility = 0.008 }"
    )
    (folder / "run.toml").write_text(run_file.replace('"policies.csv"', '"policies.csv", segments = "group"'))
    show("10,000 segments", run(folder, 3))
    show("Their workbook", measure("workbook", folder / "result.zarr", "--out", folder / "audit.xlsx"))


def locked_in(folder):
    method = '[valuations.ifrs]\nmethod = "ifrs17"\nlocked_in = { file = "locked_in.csv" }\n'
    run_file = (TERM_RUN_FILE + PLAIN_TERMS).replace('valuations.best = { method = "best_estimate" }\n', "") + method
    run_file = "valuation_date = 2026-12-31\n" + run_file.replace(
        '"policies.csv"', '"policies.csv", segments = "group"'
    )
    (folder / "run.toml").write_text(run_file)
    for groups in (1000, 5000):
        write_book(
            folder, 20_000, lambda random, size, n=groups: plain_term(random, size) | {"group": np.arange(size) % n}
        )
        group, term = np.indices((groups, 50)).reshape(2, -1)
        rates = {"group": group, "date": "2020-12-31", "term": term + 1, "rate": 0.01 + 1e-6 * group + 1e-4 * term}
        pd.DataFrame(rates).to_csv(folder / "locked_in.csv", index=False)
        show(f"IFRS 17 with a locked-in curve for each of {groups:,} groups", run(folder, 3))


def rated_bonds(size, nominal):
    random = np.random.default_rng(1)
    issuers = random.integers(0, 2000, size)
    return pd.DataFrame(
        {
            "asset": np.arange(size),
            "kind": "bond",
            "nominal": nominal,
            "coupon": random.uniform(0.01, 0.05, size).round(4),
            "maturity_date": np.datetime64("2027-06-30") + random.integers(0, 11_000, size),
            "value": (nominal * random.uniform(0.85, 1.05, size)).round(2),
            "rating": np.array(["AAA", "AA-", "A", "BBB+", "BB", "unrated"])[issuers % 6],
            "issuer": issuers,
            "currency": random.choice(["EUR", "USD", "GBP"], size),
        }
    )


def bonds(folder):
    formula = '[assets]\nfile = "assets.csv"\n[valuations.formula]\nmethod = "standard_formula"\n'
    formula += "earned_premiums = { last_year = 5e8, year_before = 4e8 }\n"
    (folder / "run.toml").write_text('valuation_date = 2026-12-31\ncurrency = "EUR"\n' + LIFE_RUN_FILE + formula)
    write_book(folder, 1_000_000, for_life)
    rated_bonds(3, 1e10).to_csv(folder / "assets.csv", index=False)
    few = run(folder, 3)
    rated_bonds(100_000, 3e5).to_csv(folder / "assets.csv", index=False)
    show("A million policies' position with 100,000 bonds, against three", run(folder, 3), few)


JOBS = {
    each.__name__: each for each in (plain_book, start, first_use, cube, tolerance, many_segments, locked_in, bonds)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="|".join(JOBS))
    print(f"{'':66}{'seconds':>8}{'GiB':>6}{'yardstick':>10}{'ratio':>8}")
    for name in parser.parse_args().jobs or JOBS:
        with tempfile.TemporaryDirectory() as folder:
            JOBS[name](Path(folder))


if __name__ == "__main__":
    main()
