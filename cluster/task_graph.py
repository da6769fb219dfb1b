"""A Dask graph under construction, whose costly tasks keep their results so that a run can resume.

The same inputs and code build the same graph. So a task's name and number identify it from one try to the next.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from cluster.storage.workspace import Attempt
from cluster.version import code_version
from scenarios.base.faults import RunError

FAN_IN = 4
Key = Any  # a name and a number


def add_up(*parts: Any) -> Any:
    return reduce(add, parts)


def other_version(worker: str, theirs: str, ours: str) -> RunError:
    return RunError(f"{worker} has {theirs}, and this command has {ours}. Install the same version on both.")


@dataclass(frozen=True)
class Performer:
    """Runs each task, on a worker that is fit to. Workers may join at any time, so each is checked on its first."""

    attempt: Attempt
    version: str

    def __call__(self, name: str | None, superseded: Sequence[str], function: Callable[..., Any], *given: Any) -> Any:
        _admit(self)
        found = function(*given)
        if name:
            self.attempt.checkpoints.save(name, found, superseded)
        return found


@cache
def _admit(performer: Performer) -> None:
    if code_version() != performer.version:
        raise other_version("a worker", code_version(), performer.version)
    if not performer.attempt.manifest.is_file():
        raise RunError(
            f"a worker cannot see {performer.attempt.folder.url}. Choose an --out on S3, or on a disk that all "
            "workers have at the same path."
        )
    threadpool_limits(1)  # Dask already keeps every core busy


class _Step(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_kept: bool
    supersedes: tuple[Key, ...]


class Remainder(NamedTuple):
    """What is left to compute."""

    tasks: dict[Any, Any]
    result: Key
    token: str  # in the name of each of its tasks
    resumed: int  # tasks of the whole graph that it need not compute


class TaskGraph:
    def __init__(self) -> None:
        self._steps: dict[Key, _Step | DataNode] = {}
        self._token, self._counts = uuid.uuid4().hex, Counter[str]()

    def __len__(self) -> int:
        return len(self._steps)

    def _key(self, name: str) -> Key:
        self._counts[name] += 1
        return f"{name}-{self._token}", self._counts[name]

    def data(self, name: str, value: Any) -> TaskRef:
        key = self._key(name)
        self._steps[key] = DataNode(key, value)
        return TaskRef(key)

    def add(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        name: str | None = None,
        keep: bool = False,
        supersedes: Sequence[TaskRef] = (),
    ) -> TaskRef:
        """`name` is for the dashboard. Once this task is kept, those that it `supersedes` need be kept no longer."""
        key = self._key(name or function.__name__.strip("_"))
        self._steps[key] = _Step(function, arguments, keep, tuple(part.key for part in supersedes))
        return TaskRef(key)

    def tree(
        self, name: str, parts: Sequence[TaskRef], combine: Callable[..., Any] = add_up, *, keep: bool = False
    ) -> TaskRef | None:
        """Combines in a fixed order, whichever part is ready first. None stands for no parts."""
        while len(parts) > 1:
            families = (parts[first : first + FAN_IN] for first in range(0, len(parts), FAN_IN))
            parts = [
                self.add(combine, *each, name=name, keep=keep, supersedes=each) if each[1:] else each[0]
                for each in families
            ]
        return parts[0] if parts else None

    def _checkpoint(self, key: Key) -> str:
        return f"{key[0].removesuffix(self._token)}{key[1]}"

    def remainder(self, result: TaskRef, attempt: Attempt) -> Remainder:
        """The tasks that `result` needs. One whose result was kept reads it back, and needs no other."""
        done, perform = attempt.checkpoints.names(), Performer(attempt, code_version())
        tasks: dict[Any, Any] = {}
        waiting, read = [result.key], 0
        while waiting:
            if (key := waiting.pop()) in tasks:
                continue
            step, name = self._steps[key], self._checkpoint(key)
            if isinstance(step, DataNode):
                tasks[key] = step
            elif name in done:
                tasks[key] = Task(key, perform, None, (), attempt.checkpoints.load, name)
                read += 1
            else:
                # What this try reads back must stay, in case a worker is lost and it is read again.
                kept = (
                    self._checkpoint(other) for other in step.supersedes if getattr(self._steps[other], "is_kept", 0)
                )
                superseded = tuple(other for other in kept if other not in done)
                tasks[key] = Task(
                    key, perform, name if step.is_kept else None, superseded, step.function, *step.arguments
                )
                waiting += tasks[key].dependencies
        return Remainder(tasks, result.key, self._token, len(self) - len(tasks) + read)
