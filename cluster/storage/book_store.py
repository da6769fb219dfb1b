"""The book in the store. It is sorted one partition at a time, so memory does not grow with its size."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cluster.storage.groups import GROUP_NAMES
from cluster.storage.store import DAYS, Store
from scenarios.base.settings import Array
from scenarios.base.variables import IN_GROUPS, VARIABLES, Variable
from scenarios.tables.pieces import piece_size
from valuation.portfolio.book import AGE, CODES, CONTRACT, Book
from valuation.portfolio.checking import CheckedPolicies
from valuation.portfolio.own_columns import Kind, OwnColumn
from valuation.portfolio.products import Products

CHUNK = 1 << 16  # of variables over `policy`
PARTITION = 16 * CHUNK
SORTED_CHUNK = 1 << 15
MOST_SHARES = 8  # of one partition's sorting; each reads all of it


@dataclass(frozen=True)
class Partition:
    rows: range  # in the user's order
    positions: range  # in the sorted book, of those that are projected


def variable_name(column: str) -> str:
    return re.sub(r"[^\w%()+#-]+", "_", column)[:60].strip("_") or "column"


def _coordinate_names(columns: Iterable[str]) -> list[str]:
    """The user's own, but for what no variable's name can hold. One that is taken gets "column_" before it."""
    ours = {name: variable for name, variable in VARIABLES.items() if name not in IN_GROUPS}
    taken = {*ours, *(each for variable in ours.values() for each in variable.dimensions), *GROUP_NAMES}
    found = []
    for column in columns:
        name = variable_name(column)
        while name.casefold() in taken:
            name = f"column_{name}"
        taken.add(name.casefold())
        found.append(name)
    return found


def policy_coordinates(columns: Iterable[str]) -> str:
    """As xarray reads them from an attribute."""
    return " ".join(["contract", "age", "sex", "cohort", *_coordinate_names(columns)])


def policy_chunk(policies: int) -> int:
    return min(CHUNK, policies)


def units_of(kind: Kind) -> str:
    return DAYS if kind == Kind.DATE else ""


def labels_of(part: CheckedPolicies) -> pa.Table:
    """Each of the user's own columns is there as text and as figures, since later rows may yet decide its type."""
    codes = part.book.codes
    columns = {"policy": part.identifiers, "sex": part.sexes, "contract": codes[:, CONTRACT], "age": codes[:, AGE]}
    for column, (text, _, figures) in part.extra.items():
        columns[f"text {column}"] = text
        columns[f"figures {column}"] = pa.nulls(len(text), pa.float64()) if figures is None else figures
    return pa.table(columns)


def _spans(rows: range, size: int) -> list[range]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


@dataclass(frozen=True)
class BookArrays:
    """Their chunks may be written in any order, and from anywhere."""

    store: Store
    products: Products
    steps_per_year: int
    rows: int
    own_columns: Mapping[str, OwnColumn]

    def partitions(self) -> list[range]:
        return _spans(range(self.rows), PARTITION)

    def shares(self, threads: int) -> list[tuple[range, range]]:
        """Of the sorting, each after its partition. Threads that would be idle share one, in whole chunks."""
        sharing = min(max(threads // max(len(self.partitions()), 1), 1), MOST_SHARES)
        return [
            (rows, share)
            for rows in self.partitions()
            for share in _spans(rows, CHUNK * math.ceil(len(rows) / sharing / CHUNK))
        ]

    def spans_of_labels(self) -> list[range]:
        return _spans(range(self.rows), piece_size(self.rows, 2 * CHUNK))

    def _own(self) -> Iterator[tuple[str, str, OwnColumn]]:
        """Each after its name in the result and in the file."""
        names = _coordinate_names(self.own_columns)
        return zip(names, self.own_columns, self.own_columns.values(), strict=True)

    def write_labels(self, first: int, labels: pa.Table) -> None:
        found = {
            "policy": labels["policy"],
            "sex": labels["sex"],
            "contract": pa.chunked_array([self.products.names], pa.string()).take(labels["contract"]),
            "age": labels["age"].to_numpy() / self.steps_per_year,
        }
        for name, column, own in self._own():
            is_text = own.kind == Kind.TEXT
            found[name] = (
                labels[f"text {column}"] if is_text else labels[f"figures {column}"].to_numpy().astype(own.dtype)
            )
        for name, values in found.items():
            self.store.write_rows(name, values, policy_chunk(self.rows), first)

    def write_positions(self, first: int, positions: Array) -> None:
        self.store.write_rows("book/policy_position", positions, policy_chunk(self.rows), first)

    def write_sorted(self, first: int, book: Book) -> None:
        for name, values in (("policy_codes", book.codes), ("policy_figures", book.figures)):
            self.store.write_rows(f"book/{name}", values, min(SORTED_CHUNK, self.rows), first)

    def create(self) -> None:
        store = self.store
        rows = self.rows
        chunk = policy_chunk(self.rows)
        kinds = {"policy": str, "contract": str, "sex": str, "age": float, "book/policy_position": np.int64}
        for name, kind in kinds.items():
            store.create(name, [rows], [chunk], kind)
        for name, column, own in self._own():
            text = f"the column {column} of the policy file, as {own.kind.value}"
            store.create(name, [rows], [chunk], own.dtype, Variable(("policy",), units_of(own.kind), text))
        sorted_arrays = ("policy_codes", CODES, np.int64), ("policy_figures", self.products.figures, np.float64)
        for name, columns, dtype in sorted_arrays:
            shape = [rows, len(columns)]
            chunks = [min(SORTED_CHUNK, rows), len(columns)]
            store.create(f"book/{name}", shape, chunks, dtype, columns=list(columns))


class StoredBook:
    def __init__(self, store: Store) -> None:
        self.codes = store.read("book/policy_codes")
        self.figures = store.read("book/policy_figures")

    def __getitem__(self, positions: range) -> Book:
        return Book(self.codes[positions.start : positions.stop], self.figures[positions.start : positions.stop])
