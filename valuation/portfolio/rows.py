"""A batch of policies under our names, and its faults."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from scenarios.base.faults import Findings
from scenarios.base.settings import Array, Floats
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from valuation.contracts.parameters import Parameter


def check_figures(
    batch: Batch, column: int | None, values: Floats, name: str, kind: Parameter, accept_as: str
) -> Array:
    """Gives which are not possible."""
    is_wrong = kind.excludes(values)
    batch.complain(column, is_wrong, "{} is not possible", f"It must be {kind.range}.{kind.hint}")
    is_odd = ~is_wrong & (np.abs(values) > kind.usual)
    batch.doubt(column, is_odd, f"{{}} is an unlikely {name}", f"Check it.{kind.hint}", accept_as)
    return is_wrong


class Rows:
    """Words are codes, dates are days, and an empty cell is NaN."""

    def __init__(self, batch: Batch, places: dict[str, int], defaults: Mapping[str, float | Floats]) -> None:
        """`defaults` are as `Vocabulary.default` gives them."""
        self.batch, self.places, self.defaults = batch, places, defaults
        self.values: dict[str, Floats] = {}
        self.extra: dict[str, Cells] = {}  # the user's other columns
        self.text_defaults: Mapping[str, Any] = {}  # as the run file gives them
        self.times_in_force: list[str] = []  # how to use each of the other columns that looks like one
        self.lacks_time_in_force = np.zeros(len(batch), bool)  # so that each row is asked for it once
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

    def ask(self, names: tuple[str, ...], mask: Array, what: str, remedy: str, accept_as: str | None) -> None:
        self.batch.ask(self.column(*names), mask & ~self.faulty, what, remedy, accept_as)

    def check(self, ours: str, kind: Parameter, applies: Array | bool = True) -> None:
        values = np.where(applies, self.given(ours), np.nan)
        self.faulty |= check_figures(self.batch, self.column(ours), values, ours, kind, f"portfolio.{ours}")

    def among(self, chosen: Array) -> Array:
        """From positions to a mask."""
        mask = np.zeros(len(self), bool)
        mask[chosen] = True
        return mask

    def numbers_in(self, ours: str, cells: Cells, *, as_written: bool = False) -> Floats:
        """By the file's own conventions, with NaN and no complaint for a cell that is no number.

        `as_written` leaves out any unit in the header.
        """
        header = self.batch.origin.header[self.places[ours]] if ours in self.places else ours
        origin = replace(self.batch.origin, header=["" if as_written else header], findings=Findings())
        if as_written:
            origin.currencies = set()
        return Batch(origin, self.batch.rows, [cells]).numbers([0])[0]
