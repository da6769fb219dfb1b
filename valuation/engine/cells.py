"""A block's policies, in cells of one contract, and the legs of those that rest on more than one plain life."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from valuation.chances.sampled_deaths import share_alive, share_in_status
from valuation.chances.survival import Life, Mortalities, Survival
from valuation.contracts.legs import ALIVE, MEMBER, Person, Status
from valuation.kernels.pairs import Chances
from valuation.kernels.parts import NamedTerms, sets_of_equals
from valuation.kernels.projector import Projector
from valuation.kernels.terms import NEVER, Policies
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book, stretches
from valuation.portfolio.partners import partner_cohorts

TRACED = 48  # policies whose own amounts are held at once


@dataclass(frozen=True)
class Cell:
    """Policies of one contract."""

    contract: int  # its position in the run file
    projector: Projector
    policies: Policies
    positions: Array  # in the block

    def rows(self, chosen: slice | Array) -> "Cell":
        return Cell(self.contract, self.projector, self.policies.rows(chosen), self.positions[chosen])

    def batches(self, size: int = TRACED) -> Iterator["Cell"]:
        for first in range(0, len(self.positions), size):
            yield self.rows(slice(first, first + size))

    def in_bundles(self, first_markets: Array) -> "Cell":
        """`first_markets` are those of the whole block."""
        return replace(self, policies=self.policies._replace(first_market=first_markets[self.positions]))

    def times(self, multiple: float) -> "Cell":
        return replace(self, policies=self.policies._replace(lives=multiple * self.policies.lives))


def by_contract(model: Model, book: Book) -> dict[int, Cell]:
    """Each contract's policies, over all cohorts."""
    found = {}
    for contract in np.flatnonzero(np.bincount(book.codes[:, CONTRACT])).tolist():
        positions = np.flatnonzero(book.codes[:, CONTRACT] == contract)
        its_own = book if len(positions) == len(book) else book[positions]
        found[contract] = Cell(contract, model.projectors[contract], model.policies(its_own), positions)
    return found


class LegCell(NamedTuple):
    """One leg of some policies. Their `lives` are already multiplied by the probability."""

    cell: Cell
    status: Status
    lives: Array  # [policy, first or second, field of `Life`]
    are_partners: tuple[bool, bool]
    probability: Floats

    def rows(self, chosen: slice | Array) -> "LegCell":
        return self._replace(
            cell=self.cell.rows(chosen), lives=self.lives[chosen], probability=self.probability[chosen]
        )

    @property
    def steps(self) -> int:
        return int(self.cell.policies.steps.max())

    @property
    def pair(self) -> tuple[Life, Life]:
        """The lives of its first policy."""
        first, second = self.lives[0].tolist()
        return Life(*first), Life(*second)

    @property
    def counts(self) -> Floats:
        """Of the members, whether or not they have a partner."""
        return np.rint(self.cell.policies.lives / self.probability)

    def batches(self, size: int = TRACED) -> Iterator["LegCell"]:
        for first in range(0, len(self.lives), size):
            yield self.rows(slice(first, first + size))

    def sampled(self, keys: Array, first: Floats, second: Floats) -> Floats:
        """The share of each policy's lives in its status, as [policy, time, actuarial]. All must have the same `pair`.

        `keys` are the block's, and the others are the two lives' cumulative hazards [time, actuarial].
        """
        keys = keys[self.cell.positions]
        if self.status == ALIVE and (self.probability == 1).all():
            return share_alive(keys, self.counts, first)
        x, y = (np.minimum.accumulate(np.exp(-hazard[None]), axis=1) for hazard in (first, second))
        chances = Chances(x, y, np.zeros((len(keys), 2), np.int64), self.status.multiples)
        return share_in_status(keys, self.counts, self.probability, chances, self.are_partners, first.shape[1])

    def by_lives(self) -> Iterator[tuple[tuple[Life, ...], Cell]]:
        """As cells that each pay while one life, or both of two, are alive. Some count negatively."""
        for multiple, which in self.status.terms():
            columns = self.lives[:, which].reshape(len(self.lives), -1).T
            for alike in sets_of_equals(list(columns)):
                lives = tuple(Life(*life) for life in self.lives[alike[0], which].tolist())
                yield lives, self.cell.rows(alike).times(multiple)


def _lives(person: Person, keys: Array) -> Array:
    window = (np.broadcast_to(np.minimum(step, NEVER), len(keys)).astype(np.int64) for step in person[1:])
    return np.stack([keys, *window], axis=1)


def legs_of(model: Model, book: Book, cell: Cell) -> Iterator[LegCell]:
    """Any contract has at least one."""
    policies = cell.policies
    keys = book.cohort_keys()[cell.positions]
    if not model.products.has_legs(model.products.names[cell.contract]):
        member = _lives(MEMBER, keys)[:, None]
        yield LegCell(cell, ALIVE, np.broadcast_to(member, (len(keys), 2, 3)), (False, False), np.ones(len(keys)))
        return

    terms = NamedTerms(cell.projector.described, policies)
    legs = cell.projector.described.policy_legs(terms, policies.first_step)
    partner_keys, partner_ages = partner_cohorts(book.figures[cell.positions], model.products.figures)
    left = [LAST_AGE * model.timeline.steps_per_year - np.maximum(age, 0) for age in (policies.age, partner_ages)]
    for leg in legs:
        if not len(chosen := np.flatnonzero(leg.applies)):
            continue
        people = (leg.first, leg.first if leg.status == ALIVE else leg.second)
        lives = np.stack([_lives(each, partner_keys if each.is_partner else keys) for each in people], axis=1)
        probability = np.broadcast_to(leg.probability, len(keys))[chosen]
        paying = terms.without(("initial_expense", "claim_expense") if leg.is_extra else (), chosen)
        paying = paying._replace(
            shared=paying.shared._replace(for_partner=leg.for_partner),
            lives=paying.lives * probability,
            steps=np.minimum(policies.steps, leg.steps(*left))[chosen].astype(np.int64),
        )
        of_leg = replace(cell, policies=paying, positions=cell.positions[chosen])
        yield LegCell(of_leg, leg.status, lives[chosen], (people[0].is_partner, people[1].is_partner), probability)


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


def by_pair(model: Model, book: Book) -> Iterator[list[LegCell]]:
    """Sets of policies of one contract that have the same legs, on the same lives. Each set comes as those legs."""
    for cell in by_contract(model, book).values():
        legs = list(legs_of(model, book, cell))
        rows_in_legs = np.full((len(legs), len(cell.positions)), -1)
        for rows, leg in zip(rows_in_legs, legs, strict=True):
            rows[np.searchsorted(cell.positions, leg.cell.positions)] = np.arange(len(leg.lives))
        columns = [
            np.where(rows < 0, -1, field[rows])
            for rows, leg in zip(rows_in_legs, legs, strict=True)
            for field in leg.lives.reshape(len(leg.lives), -1).T
        ]
        for alike in sets_of_equals(columns):
            yield [leg.rows(rows) for rows, leg in zip(rows_in_legs[:, alike], legs, strict=True) if rows[0] >= 0]
