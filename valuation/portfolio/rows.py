"""A batch of policies under our names, and its faults."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.tables.batch import Batch
from valuation.contracts.parameters import Parameter


class Rows:
    """Words are codes, dates are days, and an empty cell is NaN."""

    def __init__(self, batch: Batch, places: dict[str, int], defaults: Mapping[str, float | Floats]) -> None:
        """`defaults` are as `Vocabulary.default` gives them."""
        self.batch, self.places, self.defaults = batch, places, defaults
        self.values: dict[str, Floats] = {}
        self.extra: dict[str, Any] = {}  # the user's other columns, as Arrow strings
        self.faulty = np.zeros(len(batch), bool)  # so that one bad cell makes one complaint

    def __len__(self) -> int:
        return len(self.batch)

    def given(self, ours: str) -> Floats:
        return self.values[ours] if ours in self.values else np.full(len(self), np.nan)

    def __getitem__(self, ours: str) -> Floats:
        """With the default in empty cells."""
        values = self.given(ours)
        if ours not in self.defaults:
            return values
        default = self.defaults[ours]
        if isinstance(default, np.ndarray):
            default = default[np.nan_to_num(self["contract"]).astype(int)]
        return np.where(np.isnan(values), default, values)

    def column(self, *names: str) -> int | None:
        return next((self.places[name] for name in names if name in self.places), None)

    def refuse(self, names: tuple[str, ...], mask: Array, what: str, remedy: str) -> None:
        """Record a fault at the first of these columns that the file has."""
        self.batch.complain(self.column(*names), mask & ~self.faulty, what, remedy)
        self.faulty |= mask

    def doubt(self, names: tuple[str, ...], mask: Array, what: str, remedy: str, accept_as: str | None = None) -> None:
        self.batch.doubt(self.column(*names), mask & ~self.faulty, what, remedy, accept_as)

    def check(self, ours: str, kind: Parameter, applies: Array | bool = True) -> None:
        values, column = self.given(ours), self.column(ours)
        rate = kind.usual < 1 or kind.high == 1
        hint = " Write 4% as 0.04 or 4%." if rate else ""
        wrong = applies & ((values < kind.low) | (values > kind.high))
        self.batch.complain(column, wrong, "{} is not possible", f"It must be {kind.range}.{hint}")
        odd = applies & ~wrong & (np.abs(values) > kind.usual)
        self.batch.doubt(column, odd, f"{{}} is an unlikely {ours}", f"Check it.{hint}", f"portfolio.{ours}")
        self.faulty |= wrong
