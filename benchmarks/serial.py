"""Finds what would not spread over more workers than this machine has.

It cuts a run for so many workers, does its tasks one at a time, and times each. It then deals them to the workers on
paper, in Dask's order. Transfers, the scheduler, and workers that slow each other down are left out.
"""

import argparse
import heapq
import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

from books import LIFE_RUN_FILE, for_life, savings_run_file, tidy, write_book
from dask.order import order
from dask.utils import key_split

from cluster.cli.options import importing
from cluster.execution.choice import DEFAULT_MEMORY
from cluster.graph.sizes import Resources
from cluster.inputs.loading import load_run_file
from cluster.run import run_job
from cluster.storage.location import Location

BOOKS = {"unit_linked": (tidy, savings_run_file()), "life": (for_life, LIFE_RUN_FILE)}
WARMING = 100_001  # policies, in a first run that loads the libraries and compiles the kernels


def timed(tasks, priority):
    """Gives each task's result, and its seconds."""
    results, seconds = {}, {}
    waited_for = Counter(needed for task in tasks.values() for needed in task.dependencies)
    for key in sorted(tasks, key=priority.get):
        started = time.perf_counter()
        results[key] = tasks[key](results)
        seconds[key] = time.perf_counter() - started
        for needed in tasks[key].dependencies:
            waited_for[needed] -= 1
            if not waited_for[needed]:
                del results[needed]
    return results, seconds


def dealt(tasks, priority, seconds, workers):
    """The seconds until all is done, if a worker that is free takes the first task that is ready."""
    waiting, running, done, now = sorted(tasks, key=priority.get), [], set(), 0.0
    while waiting or running:
        ready = [key for key in waiting if done >= tasks[key].dependencies]
        for key in ready[: workers - len(running)]:
            waiting.remove(key)
            heapq.heappush(running, (now + seconds[key], priority[key], key))
        now, _, key = heapq.heappop(running)
        done.add(key)
    return now


class OnPaper:
    """In place of a cluster."""

    def __init__(self, workers):
        self.workers, self.work, self.elapsed, self.computing = workers, 0.0, 0.0, 0.0
        self.stages = []

    def resources(self):
        return Resources(self.workers, DEFAULT_MEMORY)

    def install(self, plugins):
        pass

    def compute(self, graph):
        started, priority = time.perf_counter(), order(graph.tasks)
        results, seconds = timed(graph.tasks, priority)
        work, elapsed = sum(seconds.values()), dealt(graph.tasks, priority, seconds, self.workers)
        self.work, self.elapsed = self.work + work, self.elapsed + elapsed
        self.stages.append((key_split(max(seconds, key=seconds.get)), elapsed - work / self.workers))
        self.computing += time.perf_counter() - started
        return results[graph.result]


def estimate(folder, workers):
    """Gives the cluster's record, and the client's own seconds."""
    cluster, started = OnPaper(workers), time.perf_counter()
    run_file = load_run_file(folder / "run.toml")
    run_job(run_file, Location.of(folder / "result.zarr"), nullcontext(cluster), overwrite=True)
    return cluster, time.perf_counter() - started - cluster.computing


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("book", choices=BOOKS)
    parser.add_argument("workers", nargs="*", type=int, default=[2, 16])
    parser.add_argument("--policies", type=int, default=1_000_000)
    given = parser.parse_args()
    kind, run_file = BOOKS[given.book]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "run.toml").write_text(run_file.replace("policies.csv", "policies.parquet"))
        write_book(folder, WARMING, kind, "policies.parquet")
        with importing():
            estimate(folder, 2)
        write_book(folder, given.policies, kind, "policies.parquet")
        for workers in given.workers:
            cluster, client = estimate(folder, workers)
            serial = client + cluster.elapsed - cluster.work / workers
            print(
                f"{workers} workers: {client + cluster.elapsed:.1f} s after imports, for {cluster.work:.0f} s of tasks"
            )
            print(f"  not spread: {serial:.2f} s, of which the client {client:.2f}")
            print("  " + ", ".join(f"{name} {idle:.2f}" for name, idle in cluster.stages), flush=True)


if __name__ == "__main__":
    main()
