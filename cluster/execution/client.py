"""The Dask cluster: a local one that a run starts and stops, or one that is running already."""

import importlib
import logging
import os
import signal
import socket
import ssl
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, WorkerPlugin, performance_report
from distributed.system import MEMORY_LIMIT

from cluster.execution import supervision
from cluster.execution.choice import DEFAULT_MEMORY, LEAST_MEMORY, ClusterChoice
from cluster.execution.forks import MOST_THREADS
from cluster.execution.remainder import Remainder
from cluster.execution.version import code_version, other_version
from cluster.graph.sizes import Resources
from cluster.inputs.plugins import Plugin
from cluster.log import log
from cluster.storage.location import AGAIN
from scenarios.base.faults import InputError, RunError, printable, quoted
from valuation.kernels.gpu.availability import visible_gpus, why_no_gpu

LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787
LOADING = 120.0  # seconds more for a scheduler to import the engine, from a cold disk and with no bytecode

# Supervision asks the scheduler all that a run needs to know, and TCP's keep-alive holds the connection open.
QUIET_CLIENT = {"distributed.client.scheduler-info-interval": "1h", "distributed.client.heartbeat": "1h"}


def _local_resources(choice: ClusterChoice) -> Resources:
    workers = choice.workers or CPU_COUNT
    return Resources(workers, choice.bytes_each or max(min(DEFAULT_MEMORY, MEMORY_LIMIT // workers), LEAST_MEMORY))


def _dashboard_address() -> str:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, DASHBOARD_PORT))
        except OSError:
            return f"{LOOPBACK}:0"
    return f"{LOOPBACK}:{DASHBOARD_PORT}"


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _OwnGpu(WorkerPlugin):
    """Shows a local worker one GPU, before it first uses CUDA. Its name is its number, also after a restart."""

    def __init__(self, gpus: Sequence[str]) -> None:
        self.gpus = gpus

    def setup(self, worker: Any) -> None:
        os.environ["CUDA_VISIBLE_DEVICES"] = self.gpus[int(worker.name)]


@contextmanager
def _local(resources: Resources, gpus: Sequence[str]) -> Iterator[Client]:
    """Kernels release Python's lock, so a few workers are threads of this process, which start at once.

    With GPUs, each has one worker, and those share the threads.
    """
    workers = len(gpus) or (resources.threads if resources.threads > MOST_THREADS else 1)
    apart = workers > 1
    threads_each = max(resources.threads // workers, 1)
    # Tasks are sized to the memory. A pause could only hang the run, as their arrays cannot be spilled.
    settings = {
        "distributed.worker.memory.pause": False,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.limit": "1h",
    }
    with dask.config.set(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use|Sending large graph")
        with (
            LocalCluster(
                n_workers=workers,
                threads_per_worker=threads_each,
                memory_limit=resources.memory * threads_each,
                processes=apart,
                protocol="tcp",
                host=LOOPBACK,
                dashboard_address=_dashboard_address(),
                worker_dashboard_address=None,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            if apart:  # Ctrl-C reaches every process, but only this one should act on it
                client.run(_ignore_interrupts)
            if len(gpus) > 1:
                client.register_plugin(_OwnGpu(gpus))
            yield client


def _reach(address: str, patience: float) -> Client:
    try:
        return Client(address, timeout=patience, set_as_default=False)
    except (ssl.SSLError, FileNotFoundError) as error:
        reason = error
    except (ValueError, TypeError, RuntimeError) as error:
        if not any(word in str(error).lower() for word in ("tls", "encryption")):
            raise InputError(
                f"--scheduler: {quoted(address)} is not an address ({error}). Write it as tcp://host:8786."
            ) from None
        reason = error  # type: ignore[assignment]
    except OSError as error:
        if "TLS" not in str(error) + str(error.__cause__) and "SSL" not in str(error) + str(error.__cause__):
            raise RunError(
                f"no Dask scheduler answered at {address} in {patience:g} seconds. Start one, check the address "
                "and whether it needs TLS, or raise --wait."
            ) from None
        reason = error.__cause__ or error  # type: ignore[assignment]
    raise RunError(
        f"TLS with the scheduler at {address} failed ({printable(str(reason))}). Use a tls:// address, and name "
        "certificates of one authority in Dask's distributed.comm.tls settings."
    )


def _check_versions(client: Client, patience: float) -> None:
    def installed() -> str:  # sent whole, since the other side may lack lifecube
        try:
            from cluster.execution.version import code_version
        except ImportError:
            return "no lifecube"
        return code_version()

    found = {"the scheduler": supervision.ask(client, patience, "run_on_scheduler", installed)}
    for worker, theirs in supervision.ask(client, patience, "run", installed).items():
        found[f"the worker {worker}"] = theirs
    for who, theirs in found.items():
        if theirs != code_version():
            raise other_version(who, theirs, code_version())


def _load_engine(client: Client, patience: float) -> None:
    """A scheduler answers nobody while it imports. If that waited for the first graph, it could pass for lost."""

    def load() -> None:
        importlib.import_module("cluster.run")

    supervision.ask(client, patience + LOADING, "run_on_scheduler", load)


def _check_gpus(client: Client, patience: float) -> None:
    with _reaching():
        reasons = supervision.ask(client, patience + LOADING, "run", why_no_gpu)
    for worker, reason in reasons.items():
        if reason:
            raise RunError(f"--gpu: on the worker {worker}, {reason}")


def _workers(client: Client, patience: float) -> list[tuple[int, int]]:
    """Each one's threads and memory."""

    def sizes(dask_scheduler: Any) -> list[tuple[int, int]]:  # sent whole, since the scheduler may lack lifecube
        return [(worker.nthreads, worker.memory_limit) for worker in dask_scheduler.workers.values()]

    with _reaching():
        return supervision.ask(client, patience, "run_on_scheduler", sizes)


def _ready(client: Client, patience: float) -> Client:
    """An adaptive cluster starts a worker only for a task, so it is given one."""
    workers = _workers(client, patience)
    try:
        if not workers:
            client.submit(int, pure=False).result(timeout=patience)
    except TimeoutError:
        address = client.scheduler_info()["address"]
        raise RunError(
            f"the scheduler at {address} had no workers for {patience:g} seconds. Start some with "
            f"`dask worker {address}`, or raise --wait."
        ) from None
    with _reaching():
        _check_versions(client, patience)
        _load_engine(client, patience)
    return client


@contextmanager
def _remote(address: str, patience: float, *, needs_gpus: bool) -> Iterator[Client]:
    with dask.config.set(QUIET_CLIENT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph|.*Mismatched versions")
        client = _reach(address, patience)
        try:
            _ready(client, patience)
            if needs_gpus:
                _check_gpus(client, patience)
            yield client
        finally:
            with suppress(OSError):  # a scheduler that hangs must not hold up the error
                client.close(timeout=2)


class _Installer(WorkerPlugin):
    """It reaches workers that join later too."""

    def __init__(self, plugin: Plugin) -> None:
        self.plugin = plugin
        self.name = f"lifecube-{plugin.digest}"

    def setup(self, worker: Any) -> None:
        self.plugin.load()


def _load(plugin: Plugin) -> None:
    plugin.load()


@contextmanager
def _reaching() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, AttributeError) as error:  # the last two come from a client that has closed itself
        if isinstance(error, RunError):
            raise
        raise RunError(f"the cluster has stopped answering. Check its scheduler and workers. {AGAIN}") from None


class Connection:
    """A cluster, for as long as this is entered. With a report, `report` is Dask's own of all that time."""

    def __init__(self, choice: ClusterChoice, *, client: Client | None = None, with_report: bool = False) -> None:
        """The caller's own `client` takes the place of the choice, and is left open."""
        self.choice = choice
        self.with_report = with_report
        self.report = b""
        self._given = client
        self._stack = ExitStack()
        self._has_computed = False

    def __enter__(self) -> Self:
        choice = self.choice
        if self._given:
            self.client = _ready(self._given, choice.patience)
        elif choice.scheduler:
            self.client = self._stack.enter_context(_remote(choice.scheduler, choice.patience, needs_gpus=choice.gpu))
        else:
            self.client = self._stack.enter_context(
                _local(_local_resources(choice), visible_gpus() if choice.gpu else ())
            )
        if self.with_report:
            self._stack.enter_context(self._recording())
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        with tempfile.TemporaryDirectory() as folder, self.client.as_current():
            file = Path(folder, "report.html")
            recording = performance_report(str(file), mode="inline")
            self.client.sync(recording.__aenter__)
            yield
            with _reaching():  # only after a success: a cluster that failed may not answer
                self.client.sync(recording.__aexit__, None, None, None, code="lifecube run")
            self.report = file.read_bytes()

    def resources(self) -> Resources:
        if not (self.choice.scheduler or self._given):
            return _local_resources(self.choice)
        if not (workers := _workers(self.client, self.choice.patience)):  # an adaptive cluster has let them go
            _ready(self.client, self.choice.patience)
            workers = _workers(self.client, self.choice.patience)
        memory = min(((limit or MEMORY_LIMIT) // threads for threads, limit in workers), default=DEFAULT_MEMORY)
        return Resources(max(sum(threads for threads, _ in workers), 1), min(memory, 2 * DEFAULT_MEMORY))

    def install(self, plugins: Sequence[Plugin]) -> None:
        for plugin in plugins:
            self.client.run_on_scheduler(_load, plugin)
            self.client.register_plugin(_Installer(plugin))

    def compute(self, graph: Remainder) -> Any:
        if not self._has_computed:
            self._has_computed = True
            with suppress(KeyError):  # a scheduler need not have a dashboard
                log("dashboard", f"Dashboard: {self.client.dashboard_link}", address=self.client.dashboard_link)
        return supervision.compute(self.client, graph, self.choice.patience)
