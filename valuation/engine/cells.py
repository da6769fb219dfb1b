"""A block's policies, in cells of one contract, and the legs of those that rest on more than one plain life."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from valuation.contracts.legs import ALIVE, Leg, Person, Status
from valuation.chances.survival import Life
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.partners import partner_cohorts
from valuation.kernels.parts import NamedTerms, sets_of_equals
from valuation.kernels.projector import Projector
from valuation.kernels.terms import NEVER, Policies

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
    for contract in np.unique(book.codes[:, CONTRACT]).tolist():
        positions = np.flatnonzero(book.codes[:, CONTRACT] == contract)
        found[contract] = Cell(contract, model.projectors[contract], model.policies(book[positions]), positions)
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

    def by_lives(self) -> Iterator[tuple[tuple[Life, ...], Cell]]:
        """As cells that each pay while one life, or both of two, are alive. Some count negatively."""
        for multiple, which in zip(self.status, ([0], [1], [0, 1]), strict=True):
            columns = self.lives[:, which].reshape(len(self.lives), -1).T
            for alike in sets_of_equals(list(columns)) if multiple else ():
                lives = tuple(Life(*life) for life in self.lives[alike[0], which].tolist())
                yield lives, self.cell.rows(alike).times(multiple)


def _lives(person: Person, keys: Array) -> Array:
    window = (np.broadcast_to(np.minimum(step, NEVER), len(keys)).astype(np.int64) for step in person[1:])
    return np.stack([keys, *window], axis=1)


def legs_of(model: Model, book: Book, cell: Cell) -> Iterator[LegCell]:
    """Any contract has at least one."""
    policies = cell.policies
    own = book[cell.positions]
    terms = NamedTerms(cell.projector.contract, policies)
    keys = own.cohort_keys()
    legs = [Leg(np.ones(len(own), bool), ALIVE)]
    partner_keys = keys
    partner_ages = policies.age
    if model.products.has_legs(model.products.names[cell.contract]):
        legs = list(cell.projector.contract.policy_legs(terms, policies.first_step))
        partner_keys, partner_ages = partner_cohorts(own.figures, model.products.figures)
    left = [LAST_AGE * model.timeline.steps_per_year - np.maximum(age, 0) for age in (policies.age, partner_ages)]

    for leg in legs:
        if not len(chosen := np.flatnonzero(leg.applies)):
            continue
        people = (leg.first, leg.first if leg.status == ALIVE else leg.second)
        lives = np.stack([_lives(each, partner_keys if each.is_partner else keys) for each in people], axis=1)
        probability = np.broadcast_to(leg.probability, len(own))[chosen]
        paying = terms.without(("initial_expense", "claim_expense") if leg.is_extra else (), chosen)
        paying = paying._replace(
            shared=paying.shared._replace(for_partner=leg.for_partner),
            lives=paying.lives * probability,
            steps=np.minimum(policies.steps, leg.steps(*left))[chosen].astype(np.int64),
        )
        of_leg = replace(cell, policies=paying, positions=cell.positions[chosen])
        yield LegCell(of_leg, leg.status, lives[chosen], (people[0].is_partner, people[1].is_partner), probability)
