"""The book in the store. It is sorted one partition at a time, so memory does not grow with its size."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cluster.storage.store import Store
from valuation.portfolio.book import AGE, CODES, CONTRACT, STEPS, Book, Products
from valuation.portfolio.reader import Part

CHUNK = 1 << 16  # of variables over `policy`
PARTITION = 16 * CHUNK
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


def policy_chunk(policies: int) -> int:
    return min(CHUNK, policies)


def write_book(store: Store, steps_per_year: int, products: Products, parts: Iterable[Part]) -> list[Partition]:
    """A partition has the same span in both orders. Its policies that are not projected come last."""
    partitions, rows = [], 0
    for names, book in _partitions(parts):
        by_policy = {
            "policy": names.to_numpy(zero_copy_only=False),
            "contract": np.array(products.names, object)[book.codes[:, CONTRACT]],
            "age": book.codes[:, AGE] / steps_per_year,
        }
        for name, values in by_policy.items():
            store.write_chunks(name, values, policy_chunk(rows + len(book)), rows)
        ordered, size = book.in_projection_order(), min(SORTED_CHUNK, rows + len(book))
        store.write_chunks("book/policy_codes", ordered.codes, size, rows)
        store.write_chunks("book/policy_figures", ordered.figures, size, rows)
        projected = int(np.count_nonzero(book.codes[:, STEPS]))
        partitions.append(Partition(range(rows, rows + len(book)), range(rows, rows + projected)))
        rows += len(book)
    for name, kind in (("policy", str), ("contract", str), ("age", float)):
        store.create(name, [rows], [policy_chunk(rows)], kind)
    for name, columns, dtype in (("policy_codes", CODES, np.int64), ("policy_figures", products.figures, np.float64)):
        shape, chunks = [rows, len(columns)], [min(SORTED_CHUNK, rows), len(columns)]
        store.create(f"book/{name}", shape, chunks, dtype, columns=list(columns))
    return partitions


class StoredBook:
    def __init__(self, store: Store) -> None:
        self.codes, self.figures = store.read("book/policy_codes"), store.read("book/policy_figures")

    def __getitem__(self, positions: range) -> Book:
        return Book(self.codes[positions.start : positions.stop], self.figures[positions.start : positions.stop])
