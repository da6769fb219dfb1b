"""Which policies have gone between two runs, and which are new. The bridge values the book without each."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cluster.bridge.stations import hidden
from cluster.queries.comparison import matches
from cluster.storage.book_store import PARTITION, StoredBook
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.store import Store
from scenarios.base.settings import Array, Floats
from valuation.portfolio.book import KEY, ROW, STEPS
from valuation.portfolio.settings import Portfolio


class Lives(NamedTuple):
    """Of the policies in force."""

    keys: Array  # hashes of their identifiers
    counts: Floats

    @classmethod
    def of(cls, result: Location) -> "Lives":
        book = StoredBook(Store(result))
        keys = []
        counts = []
        for first in range(0, book.codes.shape[0], PARTITION):
            part = book[range(first, first + PARTITION)]
            part = part[part.codes[:, STEPS] > 0]
            keys.append(part.codes[:, KEY].copy())
            counts.append(part.figures[:, 0].copy())
        return cls(np.concatenate(keys), np.concatenate(counts))

    def counts_of(self, keys: Array) -> Floats:
        """0 for a policy that is not among them."""
        return np.append(self.counts, 0.0)[matches(self.keys, keys)]


class _Reduced(Portfolio):
    lives_file: Path

    @cached_property
    def _lives(self) -> Lives:
        return Lives(**np.load(self.lives_file))

    def counted(self, keys: Array, counts: Floats) -> Floats:
        return np.where(counts > 0, self._lives.counts_of(keys), 0.0)


def reduced_to(portfolio: Portfolio, lives: Lives, file: Path) -> Portfolio:
    """The same, with these lives in place of each policy's. They are kept in the file."""
    np.savez(file, keys=lives.keys, counts=lives.counts)
    return _Reduced.model_construct(None, **dict(portfolio), lives_file=file)


def stayers(old: Lives, new: Lives) -> Lives:
    """The old lives that are still there. A count that has risen is a change in data."""
    return Lives(old.keys, np.minimum(old.counts, new.counts_of(old.keys)))


def before_exits(stayed: Location) -> Lives:
    """The lives that would be expected to leave just those that stayed in this run."""
    book, result = StoredBook(Store(stayed)), open_result(stayed)
    names = result["valuation"].values.tolist()
    lives, left = (result["policy_value"][names.index(hidden(name))].values for name in ("lives", "left"))
    factors = np.divide(lives, left, out=np.ones(len(lives)), where=left > 1e-9 * lives)
    codes, counts = book.codes[:, [KEY, ROW, STEPS]], book.figures[:, 0]
    is_projected = codes[:, 2] > 0
    return Lives(codes[is_projected, 0], (counts * factors[codes[:, 1]])[is_projected])


def continuing(old: Lives, new: Lives) -> Lives:
    """The new book without its new policies."""
    was_there = old.counts_of(new.keys) > 0
    return Lives(new.keys, np.where(was_there, new.counts, 0))
