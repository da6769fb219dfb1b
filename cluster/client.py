"""The Dask cluster: a local one that a run starts and stops, or one that is running already."""

import logging
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes
from distributed import CancelledError, Client, KilledWorker, LocalCluster
from distributed.diagnostics.progressbar import TextProgressBar
from distributed.system import MEMORY_LIMIT

from cluster.plan import Resources
from scenarios.faults import InputError, RunError, quoted

LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787
DEFAULT_MEMORY, LEAST_MEMORY = 2 << 30, 1 << 29
MOST_THREADS = 4  # in one process; beyond that, Python's lock holds the kernels back
PATIENCE = 15  # seconds to wait for a scheduler, or for its first worker


@dataclass(frozen=True)
class ClusterChoice:
    scheduler: str | None = None
    workers: int | None = None
    memory: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler and (self.workers or self.memory):
            raise InputError(
                "--workers and --memory size a local cluster, so they cannot go with --scheduler. Remove them."
            )
        self.local_resources()

    def local_resources(self) -> Resources:
        workers = self.workers or CPU_COUNT
        try:
            memory = (
                parse_bytes(self.memory)
                if self.memory
                else max(min(DEFAULT_MEMORY, MEMORY_LIMIT // workers), LEAST_MEMORY)
            )
        except ValueError:
            memory = 0
        if memory < LEAST_MEMORY:
            raise InputError(
                f"--memory: {quoted(self.memory)} is not a size of {format_bytes(LEAST_MEMORY)} or more. Write it "
                "as 2GiB."
            )
        return Resources(workers, memory)


def _dashboard_address() -> str:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, DASHBOARD_PORT))
        except OSError:
            return f"{LOOPBACK}:0"
    return f"{LOOPBACK}:{DASHBOARD_PORT}"


@contextmanager
def _local(resources: Resources) -> Iterator[Client]:
    """Kernels release Python's lock, so a few workers are threads of this process, which start at once."""
    apart = resources.threads > MOST_THREADS
    # Tasks are sized to the memory. A pause could only hang the run, as their arrays cannot be spilled.
    settings = {
        "distributed.worker.memory.pause": False,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.limit": "1h",
    }
    with dask.config.set(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use|Sending large graph")
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        with (
            LocalCluster(
                n_workers=resources.threads if apart else 1,
                threads_per_worker=1 if apart else resources.threads,
                memory_limit=resources.memory * (1 if apart else resources.threads),
                processes=apart,
                protocol="tcp",
                host=LOOPBACK,
                dashboard_address=_dashboard_address(),
                worker_dashboard_address=None,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


def _installed() -> str | None:
    try:
        return version("lifecube")
    except PackageNotFoundError:
        return None


@contextmanager
def _remote(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler: {quoted(address)} is not an address ({error}). Write it as tcp://host:8786."
        ) from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}. Start one, or leave --scheduler out.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise RunError(
                f"the scheduler at {address} has no workers. Start some with: dask worker {address}"
            ) from None
        yield client


def _check_workers(client: Client, store: str) -> None:
    def look(store: str = store) -> tuple[str | None, bool]:  # sent whole, since a worker may lack lifecube
        from importlib.metadata import distributions
        from pathlib import Path

        return next((found.version for found in distributions(name="lifecube")), None), Path(store).exists()

    for worker, (theirs, sees_store) in client.run(look).items():
        if theirs != _installed():
            raise RunError(
                f"the worker {worker} has lifecube {theirs}, and this is {_installed()}. Install the same version."
            )
        if not sees_store:
            raise RunError(f"the worker {worker} cannot see {store}. Choose an --out on a disk that the workers share.")


@contextmanager
def connect(choice: ClusterChoice, store: str) -> Iterator[tuple[Client, Resources]]:
    if not choice.scheduler:
        with _local(choice.local_resources()) as client:
            yield client, choice.local_resources()
        return
    with _remote(choice.scheduler) as client:
        _check_workers(client, store)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        memory = min((worker["memory_limit"] or MEMORY_LIMIT) // worker["nthreads"] for worker in workers)
        yield client, Resources(sum(worker["nthreads"] for worker in workers), min(memory, 2 * DEFAULT_MEMORY))


def compute(client: Client, graph: dict[Any, Any], key: Any) -> Any:
    future = client.get(graph, key, sync=False)
    if sys.stdout.isatty():
        TextProgressBar([future], scheduler=client.scheduler_info()["address"], complete=True)
        print()  # noqa: T201
    try:
        return future.result()
    except KilledWorker:
        raise RunError(
            "workers died again and again on one task, most likely for lack of memory. Give them more."
        ) from None
    except CancelledError:
        raise RunError("the cluster was lost in mid-run, so nothing was stored. Run the command again.") from None
