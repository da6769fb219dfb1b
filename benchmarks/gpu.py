"""A GPU against the same machine's cores: the projection alone, and then the whole command under ten stresses."""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from books import STEPS, savings_run_file, write_book
from kernels import apart
from measure import measure

from valuation.engine.block import Wanted

CHANGES = [
    f"{key} = {sign * size}"
    for key, size in (("funds", 0.2), ("volatility", 0.03), ("rates", 0.01), ("lapse", 0.5))
    for sign in (1, -1)
]
CHANGES += ["funds = -0.4\nvolatility = 0.1", "mass_lapse = 0.4"]
STRESSES = "".join(f"[stresses.number{k}]\n{change}\n" for k, change in enumerate(CHANGES))


def block_rates(run_file):
    """Cells a second for one block with all its sums, and for its projection alone. The first try compiles."""
    from numba import cuda

    from cluster.inputs.checks import read_inputs
    from cluster.inputs.loading import load_run_file
    from valuation.engine import gpu_block
    from valuation.engine.market_first import PRICING
    from valuation.portfolio.book import Book, projection_order

    parts, launch, projecting = [], gpu_block.launch, []
    model = read_inputs(replace(load_run_file(run_file), on_gpu=True), lambda reader: reader.read(parts.append)).model
    book = Book.joined([part.book for part in parts])
    book, rows = book[projection_order(*book.sort_keys())[: 1 << 17]], range(model.financial)
    scenarios = PRICING.market(model, rows).merge(PRICING.mortality(model))

    def timed(kernel, *arguments):
        cuda.synchronize()
        started = time.perf_counter()
        launch(kernel, *arguments)
        cuda.synchronize()
        if (getattr(kernel, "py_func", None) or kernel.fn).__name__ == "project_chunks":
            projecting.append(time.perf_counter() - started)

    gpu_block.launch = timed
    for _ in range(2):
        projecting.clear()
        started = time.perf_counter()
        block = PRICING.block(model, scenarios, rows, book)
        PRICING.value(block, Wanted(book=True, policies=[block.mean]))
    cells = len(book) * model.financial * STEPS
    return cells / (time.perf_counter() - started), cells / sum(projecting)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", type=int, default=10_000_000)
    parser.add_argument("--financial", type=int, default=1024)
    parser.add_argument("--actuarial", type=int, default=256)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, run_file = Path(name), Path(name, "run.toml")
        text = savings_run_file(given.financial, given.actuarial).replace("policies.csv", "policies.parquet")
        run_file.write_text(text + STRESSES)
        write_book(folder, min(given.policies, 1_000_000), file="policies.parquet")
        whole, projection = apart(block_rates, run_file)
        print(f"Billion cells a second: {projection / 1e9:.3g} in the projection, {whole / 1e9:.3g} in a whole block")

        write_book(folder, given.policies, file="policies.parquet")
        on_gpu = measure("run", run_file, "--gpu", "--out", folder / "gpu.zarr").seconds
        on_cores = measure("run", run_file, "--out", folder / "cpu.zarr").seconds
        for variable in ("policy_value", "stress_value"):
            found, expected = (xr.open_zarr(folder / each)[variable].values for each in ("gpu.zarr", "cpu.zarr"))
            if not (gap := np.abs(found / expected - 1).max()) < 1e-10:
                sys.exit(f"{variable} differs by {gap:.1e}")
        print(f"{given.policies:,} policies with ten stresses, whose figures agree to 1e-10:")
        print(f"  {on_gpu:.0f} s with --gpu, {on_cores:.0f} s on {os.cpu_count()} cores: {on_cores / on_gpu:.1f} times")


if __name__ == "__main__":
    main()
