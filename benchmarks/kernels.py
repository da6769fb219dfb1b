"""The projection kernels alone: their rate, and the width of the vectors in their machine code.

Set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES= to hold a newer processor to AVX2.
"""

import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from books import STEPS, savings_run_file, write_book

POLICIES = 1200  # as many as share a cohort in a book of a million


def _rate(run_file):
    from cluster.inputs import read_inputs
    from cluster.loading import load_run_file
    from cluster.tasks import market_block
    from valuation.model import World
    from valuation.projection.projector import zeros

    parts = []
    model = read_inputs(load_run_file(run_file), lambda _, found: parts.append(next(iter(found)))).model
    policies = model.products.policies(parts[0].book[:POLICIES], 12)
    paths, seconds = model.kernel_paths(market_block(model, World(), range(model.financial))), []
    for _ in range(9):
        started = time.perf_counter()
        model.projectors[0](policies, paths, STEPS, paid_lanes=32, coarse=zeros(1, STEPS + 1, 32))
        seconds.append(time.perf_counter() - started)
    return policies.steps.sum() * model.financial / sorted(seconds)[4]


def kernel_rate(run_file):
    """Cells a second on one core, for the work of a best estimate with policy values."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        return apart.submit(_rate, run_file).result()


def vector_code():
    """For each contract that follows the market: its instructions for max and min, which only rules have."""
    import numpy as np

    from valuation.contracts import CONTRACTS
    from valuation.projection.arrays import Policies
    from valuation.projection.compiler import kernel
    from valuation.projection.projector import Projector, market_paths

    for name, contract in CONTRACTS.items():
        if contract.follows_market():
            standard, one, none = contract().per_step(1), np.ones(1, int), np.zeros((1, 1))
            policies = Policies(standard * np.nan, standard, np.ones(1), one, 0 * one, 0 * one, none, none)
            Projector(contract)(policies, market_paths(np.ones((2, 1)), np.ones((1, 2, 1)), np.eye(1), 1), 1)
            code = kernel(contract).inspect_asm(kernel(contract).signatures[0])
            counts = {kind: len(re.findall(rf"vm(?:ax|in)pd.*%{kind}mm", code)) for kind in "yz"}
            yield name, counts | {"scalar": len(re.findall("vm(?:ax|in)sd", code))}


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["NUMBA_CACHE_DIR"] = name  # cached code cannot be inspected
        write_book(folder, 100_000)
        (folder / "run.toml").write_text(savings_run_file())
        print(f"unit_linked, with dynamic lapse: {kernel_rate(folder / 'run.toml') / 1e6:.0f} million cells a second")
        print(f"{'max and min instructions':26}{'256 bits':>10}{'512 bits':>10}{'scalar':>10}")
        for contract, counts in vector_code():
            print(f"{contract:26}", *(f"{count:9}" for count in counts.values()))


if __name__ == "__main__":
    main()
