"""The factorised cube for one block of policies and one block of financial scenarios.

The first pass sums the book's present value in each pair of scenarios. A second applies each valuation's
weights to each policy. Where the weights are known beforehand, one pass does both.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from valuation.engine.cells import Cell, by_contract, legs_of
from valuation.engine.sums import BlockSums, PolicySums
from valuation.engine.world import World
from valuation.chances.survival import Life, Mortalities, Survival
from valuation.chances.weights import Weights, mean_weights
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, KEY, Book, stretches


class CohortCells(NamedTuple):
    """Cells that pay while the same life is alive, or both of the same two."""

    lives: tuple[Life, ...]
    steps: int  # of its longest policy
    cells: list[Cell]

    @classmethod
    def of(cls, lives: tuple[Life, ...], cells: list[Cell]) -> "CohortCells":
        return cls(lives, max(int(cell.policies.steps.max()) for cell in cells), cells)

    def survival(self, mortalities: Mortalities) -> Survival:
        return mortalities.of_lives(self.lives, self.steps)


def by_cohort(model: Model, book: Book) -> Iterator[CohortCells]:
    """The book must be in the order of projection. A policy with legs is in several, and its values add up."""
    keys = book.cohort_keys()
    cells = defaultdict[tuple[Life, ...], list[Cell]](list)
    for contract, whole in by_contract(model, book).items():
        if model.products.has_legs(model.products.names[contract]):
            for lives, cell in (each for leg in legs_of(model, book, whole) for each in leg.by_lives()):
                cells[lives].append(cell)
            continue
        for cohort in stretches(keys[whole.positions]):
            cells[(Life(int(keys[whole.positions[cohort.start]])),)].append(whole.rows(cohort))
    return (CohortCells.of(lives, cells[lives]) for lives in sorted(cells))


def death_keys(model: Model, world: World, book: Book) -> Array:
    """Each policy's key to the random numbers of its sampled deaths."""
    return book.codes[:, KEY].astype(np.uint64) ^ np.uint64(world.draws(model).key("deaths") % 2**64)


@dataclass(frozen=True, eq=False)
class Block:
    """`scenarios` holds the whole world's, and is read only where needed."""

    model: Model
    world: World
    scenarios: xr.Dataset
    rows: range
    book: Book

    @property
    def groups(self) -> int:
        return self.world.groups(self.model)

    def first_pass(self, *, with_policies: bool) -> BlockSums:
        """The book's sums and, if asked for, each policy's share of their mean."""
        mean = mean_weights(self.model.actuarial, self.world.column_groups(self.model))
        return self.project(mean, [mean] if with_policies else [])

    def second_pass(self, weights: Sequence[Weights]) -> PolicySums | None:
        """None if the block has only members of pools."""
        return self.project(None, weights).policies

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        """With `mean`, it gives the book's sums. Policies then have those same weights, or none."""
        raise NotImplementedError


def policy_sums(values: Floats, weights: Sequence[Weights]) -> PolicySums | None:
    return PolicySums.of_sets(values, len(weights)) if weights else None


Part = tuple[Array, Callable[[Book], Block]]  # which of a block's policies it has, and how they are valued


def sum_of_parts(book: Book, parts: Iterable[Part], mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
    """Policies of no part add nothing."""
    found = BlockSums()
    for is_chosen, block in parts:
        if is_chosen.any():
            found += block(book[is_chosen]).project(mean, for_policies).among(is_chosen)
    return found


@dataclass(frozen=True, eq=False)
class Parted(Block):
    """One whose contracts are valued in different ways."""

    parts: Sequence[tuple[Collection[int], Callable[[Book], Block]]]  # each with its contracts

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        parts = ((np.isin(self.book.codes[:, CONTRACT], list(contracts)), block) for contracts, block in self.parts)
        return sum_of_parts(self.book, parts, mean, for_policies)
