"""Computes a graph on a cluster, and watches it. Dask alone would wait for ever for workers or a scheduler."""

import contextlib
import pickle
import threading
import time
from collections.abc import Iterator
from typing import Any

from dask.base import normalize_token
from dask.utils import key_split
from distributed import CancelledError, Client, Future, KilledWorker
from distributed.comm import CommClosedError

from cluster.execution.progress import Progress
from cluster.execution.remainder import Remainder
from cluster.graph.task_graph import Key
from cluster.storage.location import AGAIN
from scenarios.base.faults import RunError, printable

FIRST_POLL, LAST_POLL = 1.0, 10.0  # seconds between looks at the scheduler, which grow with a run's length
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


def _state(token: str, dask_scheduler: Any) -> tuple[int | None, list[int]]:
    """On the scheduler: the run's unfinished tasks, if it has them yet, and each worker's threads."""
    groups = [group for name, group in dask_scheduler.task_groups.items() if name.endswith(token)]
    left = sum(group.states[state] for group in groups for state in _UNFINISHED)
    return left if groups else None, [worker.nthreads for worker in dask_scheduler.workers.values()]


def ask(client: Client, patience: float, method: str, *arguments: Any) -> Any:
    """Calls one of the client's methods, and gives up on a cluster that does not answer."""

    async def call() -> Any:
        return await getattr(client, method)(*arguments)

    return client.sync(call, callback_timeout=patience)


def _watch(client: Client, future: Future, graph: Remainder, patience: float) -> None:
    progress = Progress(len(graph.tasks))
    started = staffed = time.monotonic()
    ended = threading.Event()
    future.add_done_callback(lambda _: ended.set())
    while not future.done():
        if ended.wait(min(max((time.monotonic() - started) / 8, FIRST_POLL), LAST_POLL)):
            break
        try:
            left, threads = ask(client, patience, "run_on_scheduler", _state, graph.token)
        except (OSError, RuntimeError, AttributeError):  # the last two come from a client that has closed itself
            raise CancelledError from None
        progress.show(len(graph.tasks) if left is None else left, threads)
        if threads:
            staffed = time.monotonic()
        elif time.monotonic() - staffed > patience:
            raise RunError(f"all workers are gone, and none came in {patience:g} seconds. Start some. {AGAIN}")
    if future.status == "finished":
        progress.show(0, [])


@contextlib.contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        task = printable(key_split(error.task))
        raise RunError(
            f"workers died again and again on the task {task}, most likely for lack of memory. Give them more. {AGAIN}"
        ) from None
    except (CancelledError, CommClosedError):
        raise RunError(f"the scheduler was lost in mid-run. Bring it back. {AGAIN}") from None
    except (ImportError, pickle.UnpicklingError) as error:
        raise RunError(
            f"a worker cannot load this run's code ({printable(str(error))}). Install the same version on all. {AGAIN}"
        ) from None


class _Tasks(dict[Key, Any]):
    """Dask would pickle and hash every task to name the graph. Its keys hold a token of their own, so one will do."""


normalize_token.register(_Tasks, lambda tasks: next(iter(tasks)))


def compute(client: Client, graph: Remainder, patience: float) -> Any:
    with _explaining():
        future = client.get(_Tasks(graph.tasks), graph.result, sync=False)
        _watch(client, future, graph, patience)
        return future.result()
