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
PROCESSORS = ("haswell", "skylake-avx512")  # with AVX2, and with AVX-512


def _rates(run_file):
    from cluster.inputs.checks import read_inputs
    from cluster.inputs.loading import load_run_file
    from valuation.engine.market_first import PRICING
    from valuation.kernels.padding import zeros
    from valuation.kernels.projector import NO_WEIGHTS

    parts = []
    model = read_inputs(load_run_file(run_file), lambda reader: reader.read(parts.append)).model
    policies = model.policies(parts[0].book[:POLICIES])
    paths = model.kernel_paths(PRICING.market(model, range(model.financial)))

    def rate(**outputs):
        seconds = []
        for _ in range(9):
            started = time.perf_counter()
            model.projectors[0](policies, paths, STEPS, **outputs)
            seconds.append(time.perf_counter() - started)
        return policies.steps.sum() * model.financial / sorted(seconds)[4]

    weights = NO_WEIGHTS._replace(by_group=zeros(2, STEPS + 1, 32))
    return {
        "both": rate(paid_by="group", weights=weights),
        "payments by kind alone": rate(paid_by="group"),
        "policies' values alone": rate(weights=weights),
    }


def apart(function, *arguments):
    """In a new process, which has not imported numba yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def kernel_rate(run_file):
    """Cells a second on one core, for the work of a best estimate with policy values."""
    return apart(_rates, run_file)["both"]


def vector_code(processor):
    """For each contract that follows the market: its instructions for max and min, which only rules have.

    The code is not run, so this machine need not have the processor.
    """
    os.environ.update(NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES="")
    import numba
    import numpy as np

    from valuation.contracts import CONTRACTS
    from valuation.kernels.arrays import Buffers, Outputs, Paths
    from valuation.kernels.compiler import kernel
    from valuation.portfolio.book import CODES, Book
    from valuation.portfolio.kernel_view import KernelView
    from valuation.portfolio.products import Products

    rank, whole, found = [np.ones((1,) * n) for n in range(5)], np.ones(1, int), {}
    book = Book(np.zeros((1, len(CODES)), np.int64), rank[2])
    others = (
        Paths(rank[2], rank[3], rank[3], rank[2], 1, 1),
        Outputs(rank[4], rank[2], *[rank[3]] * 6),
        Buffers(whole, *[rank[2]] * 4, whole[None], whole, *[rank[2]] * 3),
    )
    for name, contract in CONTRACTS.items():
        if contract.follows_market():
            policies = KernelView(Products({name: contract()}, ("fund",)), book, 1).policies()
            kernel(contract, by_scenario=True).compile(signature := tuple(map(numba.typeof, (policies, *others))))
            code = kernel(contract, by_scenario=True).inspect_asm(signature)
            found[name] = [len(re.findall(f"vm(?:ax|in){kind}", code)) for kind in ("pd.*%ymm", "pd.*%zmm", "sd")]
    return found


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["NUMBA_CACHE_DIR"] = name  # cached code cannot be inspected
        write_book(folder, 100_000)
        (folder / "run.toml").write_text(savings_run_file())
        print("Million cells a second, for unit_linked with dynamic lapse:")
        for outputs, rate in apart(_rates, folder / "run.toml").items():
            print(f"  {outputs:34}{rate / 1e6:10.0f}")
        print(f"{'max and min instructions':36}{'256 bits':>10}{'512 bits':>10}{'scalar':>10}")
        for processor in PROCESSORS:
            for contract, counts in apart(vector_code, processor).items():
                print(f"{processor:18}{contract:18}" + "".join(f"{count:10}" for count in counts))


if __name__ == "__main__":
    main()
