"""Exact slopes of a figure in its many inputs, by reverse differentiation of arithmetic on paths.

A fund's rule may be the user's own, so its slopes cannot be written down beforehand.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

NUDGE = 1e-6  # relative
PARTIALS: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda x, y: (1.0, 1.0),
    np.subtract: lambda x, y: (1.0, -1.0),
    np.multiply: lambda x, y: (y, x),
    np.divide: lambda x, y: (1 / y, -x / y / y),
    np.maximum: lambda x, y: (x >= y, x < y),
    np.minimum: lambda x, y: (x <= y, x > y),
}


def _by_differences(function: np.ufunc, values: Sequence[Any], which: int) -> Any:
    step = NUDGE * np.abs(values[which]) + 1e-300
    up, down = (function(*values[:which], values[which] + move, *values[which + 1 :]) for move in (step, -step))
    return np.nan_to_num((up - down) / (2 * step))


def untracked(figure: Any) -> Any:
    return figure.value if isinstance(figure, Tracked) else figure


class Tracked(NDArrayOperatorsMixin):
    """A figure on each path, which remembers what it was made from."""

    def __init__(self, value: Any, record: list["Tracked"], sources: Sequence[tuple[Any, Any]] = ()) -> None:
        self.value, self.record = value, record
        self.sources = [(source, partial) for source, partial in sources if isinstance(source, Tracked)]
        self.slope: Any = 0.0
        record.append(self)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        values = [untracked(each) for each in inputs]
        found = function(*values)
        if found.dtype == bool:
            return found
        if function in PARTIALS:
            partials = PARTIALS[function](*values)
        else:
            partials = tuple(_by_differences(function, values, which) for which in range(len(values)))
        return Tracked(found, self.record, list(zip(inputs, partials, strict=True)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.clip and not options:
            figure, low, high = arguments
            return np.minimum(np.maximum(figure, -np.inf if low is None else low), np.inf if high is None else high)
        if function is np.where:
            condition, one, other = arguments
            found = np.where(condition, untracked(one), untracked(other))
            return Tracked(found, self.record, [(one, condition), (other, np.logical_not(condition))])
        return NotImplemented

    def set_slopes(self) -> None:
        """Gives every input its `slope`: that of this figure in it. The record is used up."""
        self.slope = 1.0
        while self.record:
            figure = self.record.pop()
            for source, partial in figure.sources:
                source.slope = source.slope + figure.slope * partial
            figure.sources = []
