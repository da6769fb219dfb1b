"""A Dask graph under construction. Tasks carry names that mean something on the dashboard."""

import uuid
from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

FAN_IN = 4


def _total(*parts: Any) -> Any:
    return reduce(add, parts)


class TaskGraph:
    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._token, self._counts = uuid.uuid4().hex, Counter[str]()

    def _key(self, name: str) -> tuple[str, int]:
        self._counts[name] += 1
        return f"{name}-{self._token}", self._counts[name]

    def data(self, name: str, value: Any) -> TaskRef:
        key = self._key(name)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def add(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = self._key(function.__name__.strip("_"))
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def tree(self, parts: list[TaskRef], combine: Callable[..., Any] = _total) -> TaskRef | None:
        """Combines in a fixed order, whichever part is ready first. None stands for no parts."""
        while len(parts) > 1:
            parts = [self.add(combine, *parts[first : first + FAN_IN]) for first in range(0, len(parts), FAN_IN)]
        return parts[0] if parts else None
