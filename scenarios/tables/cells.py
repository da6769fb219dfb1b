"""Columns of cells, whatever kind of file they came from."""

import datetime
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scenarios.base.settings import Array, Floats


class Formatted(float):
    """A spreadsheet's number, with the text that it shows, such as 007 or 4%."""

    text: str

    def __new__(cls, value: float, text: str) -> "Formatted":
        number = super().__new__(cls, value)
        number.text = text
        return number


def as_text(value: Any) -> str:
    if isinstance(value, Formatted):
        return value.text
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return "" if value is None else str(value).strip()


def flags(mask: Any) -> Array:
    return np.asarray(mask.to_numpy(zero_copy_only=False), dtype=bool)


class Cells:
    """One column. `typed` holds the cells that the file stores as numbers, and NaN for the rest."""

    def __init__(self, source: Any, typed: Floats | None = None) -> None:
        self._source = source
        self.typed = typed

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> "Cells":
        text = pa.array([as_text(value) for value in values], pa.string())
        numeric = [isinstance(value, int | float) and not isinstance(value, bool) for value in values]
        if not any(numeric):
            return cls(text)
        return cls(
            text, np.array([v if is_number else np.nan for v, is_number in zip(values, numeric, strict=True)], float)
        )

    @classmethod
    def of_arrow(cls, column: Any) -> "Cells":
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_timestamp(column.type):
            column = pc.local_timestamp(column).cast(pa.date32(), safe=False)
        if pa.types.is_decimal(column.type) or pa.types.is_float32(column.type):
            return cls(column, column.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False))
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return cls(column, column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        return cls(column)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        typed = [np.full(len(part), np.nan) if part.typed is None else part.typed for part in parts]
        any_typed = any(part.typed is not None for part in parts)
        return cls(pa.concat_arrays([part.text for part in parts]), np.concatenate(typed) if any_typed else None)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, row: int) -> str:
        return str(self.text[int(row)].as_py())

    @property
    def all_typed(self) -> bool:
        return self.typed is not None and not pa.types.is_string(self._source.type)

    @cached_property
    def text(self) -> Any:
        """The cells as trimmed Arrow strings, with "" for an empty one."""
        source = self._source
        if pa.types.is_floating(source.type) and self.typed is not None:
            empty = np.isnan(self.typed)
            whole = np.all(empty | ((self.typed == np.round(self.typed)) & (np.abs(self.typed) < 2**53)))
            source = pa.array(np.nan_to_num(self.typed).astype(np.int64) if whole else self.typed, mask=empty)
        try:
            source = source.cast(pa.string())
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, bytes and the like
            source = pa.array([as_text(value) for value in source.to_pylist()], pa.string())
        return pc.utf8_trim_whitespace(source.fill_null(""))

    @cached_property
    def empty(self) -> Array:
        if self.all_typed and self.typed is not None:
            return np.isnan(self.typed)
        return flags(pc.equal(self.text, ""))

    def distinct(self) -> tuple[list[str], Array]:
        """The different texts, and which of them each cell holds."""
        encoded = self.text.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def taken(self, rows: Array) -> "Cells":
        return Cells(self._source.take(rows), None if self.typed is None else self.typed[rows])

    def filled_down(self) -> "Cells":
        """With each empty cell as the one above, which is how a cell that is merged over several rows is saved."""
        return self.taken(np.maximum.accumulate(np.where(self.empty, 0, np.arange(len(self)))))

    def without(self, markers: Sequence[str]) -> "Cells":
        """The same cells, with those that hold one of `markers` emptied."""
        marked = pc.is_in(self.text, pa.array(markers, pa.string()))
        typed = None if self.typed is None else np.where(flags(marked), np.nan, self.typed)
        return Cells(pc.if_else(marked, "", self.text), typed)
