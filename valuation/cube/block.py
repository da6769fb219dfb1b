"""The factorised cube for one block of policies and one block of financial scenarios.

The first pass sums the book's present value in each pair of scenarios. A second applies each valuation's
weights to each policy. Where the weights are known beforehand, one pass does both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from valuation.cube.sums import BlockSums, PolicySums
from valuation.cube.world import World
from valuation.decrements.survival import Mortalities, Survival
from valuation.decrements.weights import Weights, mean_weights
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, KEY, Book, cohort_of, stretches
from valuation.projection.projector import Projector
from valuation.projection.terms import Policies

TRACED = 48  # policies whose own amounts are held at once


@dataclass(frozen=True)
class Cell:
    """Policies of one cohort and contract."""

    contract: int  # its position in the run file
    projector: Projector
    policies: Policies
    positions: Array  # in the block

    def rows(self, chosen: slice | Array) -> "Cell":
        return Cell(self.contract, self.projector, self.policies.rows(chosen), self.positions[chosen])

    def batches(self, size: int = TRACED) -> Iterator["Cell"]:
        for first in range(0, len(self.positions), size):
            yield self.rows(slice(first, first + size))


class CohortCells(NamedTuple):
    key: int
    steps: int  # of its longest policy
    cells: list[Cell]

    def survival(self, mortalities: Mortalities) -> Survival:
        return mortalities(cohort_of(self.key), self.steps)


def by_contract(model: Model, book: Book) -> dict[int, Cell]:
    """Each contract's policies, over all cohorts."""
    found = {}
    for contract in np.unique(book.codes[:, CONTRACT]).tolist():
        positions = np.flatnonzero(book.codes[:, CONTRACT] == contract)
        found[contract] = Cell(contract, model.projectors[contract], model.policies(book[positions]), positions)
    return found


def by_cohort(model: Model, book: Book) -> Iterator[CohortCells]:
    """The book must be in the order of projection."""
    contracts, keys, whole = book.codes[:, CONTRACT], book.cohort_keys(), by_contract(model, book)
    for cohort in stretches(keys):
        cells = []
        for part in stretches(contracts[cohort]):
            start = cohort.start + part.start
            of_contract = whole[int(contracts[start])]
            first = int(np.searchsorted(of_contract.positions, start))
            cells.append(of_contract.rows(slice(first, first + part.stop - part.start)))
        yield CohortCells(int(keys[cohort.start]), max(int(cell.policies.steps.max()) for cell in cells), cells)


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

    def second_pass(self, weights: Sequence[Weights]) -> PolicySums:
        policies = self.project(None, weights).policies
        assert policies
        return policies

    def project(self, mean: Weights | None, for_policies: Sequence[Weights]) -> BlockSums:
        """With `mean`, it gives the book's sums. Policies then have those same weights, or none."""
        raise NotImplementedError


def policy_sums(values: Floats, weights: Sequence[Weights]) -> PolicySums | None:
    return PolicySums.of_sets(values, len(weights)) if weights else None
