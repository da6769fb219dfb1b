"""A graph under construction. Its costly tasks keep their results, so that a run can resume.

The same inputs and code build the same graph. So a task's name and number identify it from one try to the next.
"""

import hashlib
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

from dask.task_spec import DataNode, TaskRef

FAN_IN = 4
Key = Any  # a name and a number


def add_up(*parts: Any) -> Any:
    return reduce(add, parts)


def carry_over(result: Any) -> Any:
    return result


def collect(labels: tuple[Hashable, ...], *results: Any) -> dict[Hashable, Any]:
    return dict(zip(labels, results, strict=True))


class LightTask(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_kept: bool
    supersedes: tuple[Key, ...]  # kept steps, which need be kept no longer once this one is
    is_light: bool = False  # no work to speak of, so each task that needs it does it, and the scheduler is spared


class TaskGraph:
    def __init__(self) -> None:
        self.steps: dict[Key, LightTask | DataNode] = {}
        self.token = uuid.uuid4().hex  # in every key, so that runs on one cluster share none
        self.labels: dict[Key, str] = {}  # of the tasks whose results another graph may take over
        self._counts = Counter[str]()

    @property
    def size(self) -> int:
        """In tasks, as Dask sees them."""
        return sum(not getattr(step, "is_light", False) for step in self.steps.values())

    def _key(self, name: str) -> Key:
        self._counts[name] += 1
        return f"{name}-{self.token}", self._counts[name]

    def lasting_name(self, key: Key) -> str:
        """The same in every try."""
        name, number = key
        return self.labels.get(key) or f"{name.removesuffix(self.token)}{number}"

    def _name_of(self, task: TaskRef) -> str:
        key: Key = task.key
        return key[0].removesuffix(f"-{self.token}")

    def data(self, name: str, value: Any) -> TaskRef:
        key = self._key(name)
        self.steps[key] = DataNode(key, value)
        return TaskRef(key)

    def add(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        name: str | None = None,
        keep: bool = False,
        supersedes: Sequence[TaskRef] = (),
    ) -> TaskRef:
        """`name` is for the dashboard."""
        key = self._key(name or function.__name__)
        kept = [part.key for part in supersedes if getattr(self.steps[part.key], "is_kept", False)]
        self.steps[key] = LightTask(function, arguments, keep, tuple(kept))
        return TaskRef(key)

    def labelled(self, task: TaskRef, *label: object) -> TaskRef:
        """The same result, kept under a name that says what it is, and not where in this graph it stands."""
        kept = self.add(carry_over, task, keep=True)
        self.labels[kept.key] = "carried-" + hashlib.sha256(repr(label).encode()).hexdigest()[:20]
        return kept

    def light(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = self._key(function.__name__)
        self.steps[key] = LightTask(function, arguments, False, (), is_light=True)
        return TaskRef(key)

    def collected(self, tasks: Mapping[Any, Any]) -> TaskRef:
        """The same mapping, of their results."""
        if not tasks:  # as a task that needs nothing, Dask might leave it and all that waits for it to the last
            return self.data("nothing", {})
        return self.light(collect, tuple(tasks), *tasks.values())

    def total(self, parts: Sequence[TaskRef], *, name: str | None = None, keep: bool = False) -> TaskRef | None:
        """Adds in a fixed order, whichever part is ready first. None stands for no parts."""
        if not parts:
            return None
        name = name or f"add_{self._name_of(parts[0])}"

        def added(family: Sequence[TaskRef]) -> TaskRef:
            if len(family) == 1:
                return family[0]
            return self.add(add_up, *family, name=name, keep=keep, supersedes=family)

        while len(parts) > 1:
            parts = [added(parts[first : first + FAN_IN]) for first in range(0, len(parts), FAN_IN)]
        return parts[0]
