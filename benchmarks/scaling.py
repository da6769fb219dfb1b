"""Values books of growing size on a scheduler and worker processes of their own, with 2 GiB each."""

import argparse
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import xarray as xr
from books import TWO_STEP, savings_run_file, write_book
from measure import measure

DASK, HOST = Path(sys.executable).with_name("dask"), "127.0.0.1"
QUIET = "--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"


@contextmanager
def cluster(workers):
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    worker = "worker", f"tcp://{HOST}:{port}", "--nthreads", "1", "--memory-limit", "2GiB", "--no-nanny"
    with ExitStack() as stack:
        processes = []
        for arguments in [("scheduler", "--port", str(port)), *[worker] * workers]:
            processes.append(
                stack.enter_context(subprocess.Popen([DASK, *arguments, *QUIET], stderr=subprocess.DEVNULL))
            )
            stack.callback(processes[-1].kill)
        yield worker[1], processes


def peak_gib(process):
    status = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 2**20


def cpu_seconds(processes):
    return sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1_000_000, 10_000_000])
    for name, default in (("financial", 1024), ("actuarial", 256), ("workers", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--two-step", action="store_true", help="add both two-step values to the best estimate")
    given = parser.parse_args()
    columns = "policies", "seconds", "client CPU", "worker CPU", "sched. CPU", "client GiB", "worker GiB", "sched. GiB"
    print(*(f"{name:>11}" for name in (*columns, "tasks", "graph MB")))
    for size in given.sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_book(folder, size)
            (folder / "run.toml").write_text(
                savings_run_file(given.financial, given.actuarial) + TWO_STEP * given.two_step
            )
            with cluster(given.workers) as (address, (scheduler, *workers)):
                client = measure("run", folder / "run.toml", "--out", folder / "result.zarr", "--scheduler", address)
                times = client.seconds, client.cpu_seconds, cpu_seconds(workers), cpu_seconds([scheduler])
                peaks = client.peak_gib, max(map(peak_gib, workers)), peak_gib(scheduler)
            graph = xr.open_zarr(folder / "result.zarr", create_default_indexes=False, chunks=None).attrs["graph"]
        figures = [f"{x:11.1f}" for x in times] + [f"{x:11.2f}" for x in peaks]
        print(f"{size:11,}", *figures, f"{graph['tasks']:11,}", f"{graph['bytes'] / 1e6:11.2f}", flush=True)


if __name__ == "__main__":
    main()
