"""Tasks that need no other, and that come before a run's graph can be laid out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from cluster.execution.remainder import Remainder, remainder
from cluster.graph.sizes import Resources
from cluster.graph.task_graph import TaskGraph
from cluster.inputs.plugins import Plugin
from cluster.storage.workspace import Attempt

EarlyTask = tuple[Callable[..., Any], *tuple[Any, ...]]  # a function, and its arguments after the shared one


class Cluster(Protocol):
    def resources(self) -> Resources: ...

    def install(self, plugins: Sequence[Plugin]) -> None: ...

    def compute(self, graph: Remainder) -> Any: ...


@dataclass(frozen=True)
class EarlyTasks:
    attempt: Attempt
    cluster: Cluster | None  # None for work that is too small to send

    def run(self, shared: Any, early_tasks: Sequence[EarlyTask]) -> list[Any]:
        """`shared` goes to each worker once, and is the first argument of each."""
        if not (self.cluster and early_tasks):
            return [function(shared, *arguments) for function, *arguments in early_tasks]
        graph = TaskGraph()
        given = graph.data("shared", shared)
        tasks = [graph.add(function, given, *arguments) for function, *arguments in early_tasks]
        last = graph.collected(dict(enumerate(tasks)))
        return list(self.cluster.compute(remainder(graph, last, self.attempt)).values())
