"""What is left of a graph once its checkpoints are counted, as the tasks that Dask is given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from cluster.execution.allocator import keep_freed_memory
from cluster.execution.checkpoints import Checkpoints
from cluster.execution.ready_kernels import take_ready_kernels
from cluster.execution.version import code_version, other_version
from cluster.graph.task_graph import Key, LightTask, TaskGraph
from cluster.storage.workspace import Attempt
from scenarios.base.faults import RunError


@dataclass(frozen=True)
class Performer:
    """Runs each task, on a worker that is fit to. Workers may join at any time, so each is checked on its first."""

    attempt: Attempt
    version: str

    def __call__(self, name: str | None, superseded: Sequence[str], function: Callable[..., Any], *given: Any) -> Any:
        """With a `name`, the result is kept."""
        _admit(self)
        found = function(*given)
        if name:
            Checkpoints(self.attempt.done).save(name, found, superseded)
        return found


@cache
def _admit(performer: Performer) -> None:
    if code_version() != performer.version:
        raise other_version("a worker", code_version(), performer.version)
    if not performer.attempt.marker.is_file():
        raise RunError(
            f"a worker cannot see {performer.attempt.folder.url}. Choose an --out on S3, or on a disk that all "
            "workers have at the same path."
        )
    take_ready_kernels()
    keep_freed_memory()
    threadpool_limits(1)  # Dask already keeps every core busy


class Remainder(NamedTuple):
    tasks: dict[Key, Any]
    result: Key
    token: str  # in the name of each of its tasks
    resumed: int  # tasks of the whole graph that it need not compute


def _arguments(graph: TaskGraph, step: LightTask) -> Iterator[Any]:
    for argument in step.arguments:
        needed = graph.steps[argument.key] if isinstance(argument, TaskRef) else None
        if isinstance(needed, LightTask) and needed.is_light:
            yield Task(None, needed.function, *_arguments(graph, needed))
        else:
            yield argument


def remainder(graph: TaskGraph, result: TaskRef, attempt: Attempt) -> Remainder:
    """The tasks that `result` needs. One whose result was kept reads it back, and needs no other."""
    checkpoints = Checkpoints(attempt.done)
    perform = Performer(attempt, code_version())
    done = checkpoints.names()
    tasks: dict[Key, Any] = {}
    waiting = [result.key]
    read_back = 0
    while waiting:
        key = waiting.pop()
        if key in tasks:
            continue
        step = graph.steps[key]
        name = graph.lasting_name(key)
        if isinstance(step, DataNode):
            tasks[key] = step
        elif name in done:
            tasks[key] = Task(key, perform, None, (), checkpoints.load, name)
            read_back += 1
        else:
            # What this try reads back must stay, in case a worker is lost and it is read again.
            superseded = tuple(other for other in map(graph.lasting_name, step.supersedes) if other not in done)
            given = _arguments(graph, step)
            tasks[key] = Task(key, perform, name if step.is_kept else None, superseded, step.function, *given)
            waiting += tasks[key].dependencies
    return Remainder(tasks, result.key, graph.token, graph.size - len(tasks) + read_back)
