"""A policy on more than one life is a few legs. Each is its rule's payments, times the chance of a status."""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats

ByPolicy = Floats | float


class Status(NamedTuple):
    """A chance, as multiples of x, y and x y, where x and y are two lives' chances of being alive."""

    first: float = 0.0
    second: float = 0.0
    both: float = 0.0

    def __neg__(self) -> "Status":
        return Status(-self.first, -self.second, -self.both)

    @property
    def multiples(self) -> tuple[float, float, float]:
        return self.first, self.second, self.both

    def chance(self, x: Floats, y: Floats) -> Floats:
        return self.first * x + self.second * y + self.both * x * y

    def terms(self) -> list[tuple[float, list[int]]]:
        """Each multiple that is not 0, with the lives that must be alive for it."""
        return [(multiple, which) for multiple, which in zip(self, ([0], [1], [0, 1]), strict=True) if multiple]

    @classmethod
    def all_alive(cls, which: list[int]) -> "Status":
        return cls(float(which == [0]), float(which == [1]), float(which == [0, 1]))


ALIVE = Status(first=1.0)
BOTH_ALIVE = Status(both=1.0)
EITHER_ALIVE = Status(first=1.0, second=1.0, both=-1.0)
ONLY_SECOND_ALIVE = Status(second=1.0, both=-1.0)
SECOND_LESS_FIRST = Status(first=-1.0, second=1.0)


class Person(NamedTuple):
    """The member or the partner, who can die only in the steps from `start` up to `stop`."""

    is_partner: bool
    start: ByPolicy = 0.0
    stop: ByPolicy = np.inf

    def steps_left(self, member: Array, partner: Array) -> Floats:
        """From those that each has before the last age."""
        left = partner if self.is_partner else member
        return np.where(self.stop < left, np.inf, left)


MEMBER = Person(is_partner=False)
PARTNER = Person(is_partner=True)


class Leg(NamedTuple):
    applies: Array  # to which policies
    status: Status
    first: Person = MEMBER
    second: Person = PARTNER
    until: ByPolicy = np.inf  # a step
    probability: ByPolicy = 1.0  # that there is a partner
    is_extra: bool = False  # it adds to another, which has the initial and claim expenses
    for_partner: bool = False  # as the rule's clock tells it

    @property
    def needs_partner(self) -> bool:
        return self.second.is_partner and self.status != ALIVE

    def steps(self, member: Array, partner: Array) -> Floats:
        """Until it ends, or its chance is 0. The arguments are as in `Person.steps_left`."""
        first, second = (person.steps_left(member, partner) for person in (self.first, self.second))
        lengths = zip(self.status, (first, second, np.minimum(first, second)), strict=True)
        return np.minimum(np.max([length for multiple, length in lengths if multiple], axis=0), self.until)
