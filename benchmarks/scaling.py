"""Values Parquet books of growing size on a standing scheduler and workers, which are processes with 2 GiB a thread."""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from books import TWO_STEP, savings_run_file, write_book
from measure import measure

DASK, HOST = Path(sys.executable).with_name("dask"), "127.0.0.1"
QUIET = "--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"
WARMING = 100_001  # policies, in a first run that loads the libraries and compiles the kernel
AS_IN_THE_CHART = {
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__INTERVAL": "100ms",
}


@contextmanager
def cluster(workers, threads):
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    size = "--nthreads", str(threads), "--memory-limit", f"{2 * threads}GiB"
    worker = "worker", f"tcp://{HOST}:{port}", *size, "--no-nanny"
    with ExitStack() as stack:
        processes = []
        for arguments in [("scheduler", "--port", str(port)), *[worker] * workers]:
            process = subprocess.Popen(
                [DASK, *arguments, *QUIET], stderr=subprocess.DEVNULL, env=os.environ | AS_IN_THE_CHART
            )
            processes.append(stack.enter_context(process))
            stack.callback(processes[-1].kill)
        yield worker[1], processes


def peak_gib(process):
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 2**20


def cpu_seconds(processes):
    return np.array([sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes])


def prepared(folder, size, run_file, address):
    write_book(folder, size, file="policies.parquet")
    (folder / "run.toml").write_text(run_file.replace("policies.csv", "policies.parquet"))
    return partial(
        measure, "run", folder / "run.toml", "--out", folder / f"{size}.zarr", "--scheduler", address, "--wait", 60
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1_000_000, 10_000_000])
    for name, default in (("financial", 1024), ("actuarial", 256), ("workers", 2), ("threads", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--two-step", action="store_true", help="add both two-step values to the best estimate")
    given = parser.parse_args()
    run_file = savings_run_file(given.financial, given.actuarial) + TWO_STEP * given.two_step
    with tempfile.TemporaryDirectory() as name, cluster(given.workers, given.threads) as (address, processes):
        folder = Path(name)
        prepared(folder, WARMING, run_file, address)()
        for size in given.sizes:
            run = prepared(folder, size, run_file, address)
            before, client = cpu_seconds(processes), run()
            scheduler, *workers = cpu_seconds(processes) - before
            alone = client.cpu_seconds + scheduler
            stored = json.loads((folder / f"{size}.zarr/zarr.json").read_text())["attributes"]
            print(f"{size:,} policies in {client.seconds:.1f} s, as {stored['graph']['tasks']:,} tasks")
            print(f"  CPU s: client {client.cpu_seconds:.1f}, scheduler {scheduler:.1f}, workers {sum(workers):.0f}")
            print(f"  client and scheduler: {alone / (alone + sum(workers)):.2%} of all")
            peaks = client.peak_gib, peak_gib(processes[0]), max(map(peak_gib, processes[1:]))
            print("  peak GiB: client {:.2f}, scheduler {:.2f}, worker {:.2f}".format(*peaks))
            print("  phases:", ", ".join(f"{phase} {x:.2f}" for phase, x in stored["timings"].items()), flush=True)


if __name__ == "__main__":
    main()
