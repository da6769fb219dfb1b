"""Threads of the command itself, in place of a cluster."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import dask.threaded

from cluster.execution.progress import Progress
from cluster.execution.remainder import Remainder
from cluster.graph.sizes import Resources
from cluster.inputs.plugins import Plugin


class Threads(AbstractContextManager["Threads"]):
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    def __exit__(self, *failure: object) -> None:
        pass

    def resources(self) -> Resources:
        return self._resources

    def install(self, plugins: Sequence[Plugin]) -> None:
        """This process has loaded them."""

    def compute(self, graph: Remainder) -> Any:
        """After a failure it waits for the tasks that are running, so that none writes to the work folder later."""
        progress = Progress(len(graph.tasks))

        def show(key: object, result: object, tasks: object, state: dict[str, Any], worker: object) -> None:
            progress.show(sum(len(state[each]) for each in ("waiting", "ready", "running")), [self._resources.threads])

        with ThreadPoolExecutor(self._resources.threads) as pool:
            return dask.threaded.get(graph.tasks, graph.result, pool=pool, callbacks=[(None, None, None, show, None)])
