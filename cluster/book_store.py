"""The book in the store. It is sorted one partition at a time, so memory does not grow with its size."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cluster.store import Store
from valuation.portfolio.book import AGE, CODES, CONTRACT, Book, Products
from valuation.portfolio.reader import Part

CHUNK = 1 << 16  # of variables over `policy`
PARTITION = 8 * CHUNK
SORTED_CHUNK = 1 << 13


@dataclass(frozen=True)
class Partition:
    rows: range  # in the user's order
    positions: range  # in the sorted book, of those that are projected


def _partitions(parts: Iterable[Part]) -> Iterator[Part]:
    waiting: list[Part] = []

    def joined() -> Part:
        return Part(
            pa.concat_arrays([part.identifiers for part in waiting]), Book.joined([part.book for part in waiting])
        )

    for part in parts:
        waiting.append(part)
        while sum(len(part.book) for part in waiting) >= PARTITION:
            names, book = joined()
            waiting = [Part(names[PARTITION:], book[np.arange(PARTITION, len(book))])]
            yield Part(names[:PARTITION], book[:PARTITION])
    if sum(len(part.book) for part in waiting):
        yield joined()


def write_book(store: Store, products: Products, steps_per_year: int, parts: Iterable[Part]) -> list[Partition]:
    arrays = {
        name: store.create(name, [0], [CHUNK], kind)
        for name, kind in (("policy", str), ("contract", str), ("age", float))
    }
    for name, columns, kind in (("policy_codes", CODES, np.int64), ("policy_figures", products.figures, float)):
        arrays[name] = store.create(f"book/{name}", [0, len(columns)], [SORTED_CHUNK, len(columns)], kind)
        arrays[name].attrs["columns"] = list(columns)
    partitions = []
    for names, book in _partitions(parts):
        row, position = arrays["policy"].shape[0], arrays["policy_codes"].shape[0]
        ordered = book.in_projection_order()
        arrays["policy"].append(names.to_numpy(zero_copy_only=False))
        arrays["contract"].append(np.array(products.names, object)[book.codes[:, CONTRACT]])
        arrays["age"].append(book.codes[:, AGE] / steps_per_year)
        arrays["policy_codes"].append(ordered.codes)
        arrays["policy_figures"].append(ordered.figures)
        partitions.append(Partition(range(row, row + len(book)), range(position, position + len(ordered))))
    return partitions


class StoredBook:
    def __init__(self, store: Store) -> None:
        self.codes, self.figures = store.array("book/policy_codes"), store.array("book/policy_figures")

    def __getitem__(self, positions: range) -> Book:
        return Book(self.codes[positions.start : positions.stop], self.figures[positions.start : positions.stop])
