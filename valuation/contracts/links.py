"""A link raises payments by a level that many policies share, such as that of prices.

The rule then projects each policy once, in today's money, and the level multiplies its payments in each scenario.
"""

import datetime
from calendar import monthrange
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline


class Calendar(NamedTuple):
    """Where today stands."""

    months_into_year: float = np.nan  # at the end of the valuation date
    past_prices: tuple[float, ...] = (1.0,)  # the index so many months ago, over today's

    @classmethod
    def of(cls, today: datetime.date | None, past_prices: Sequence[float]) -> "Calendar":
        if today is None:
            return cls(past_prices=tuple(past_prices))
        _, days = monthrange(today.year, today.month)
        return cls(today.month - 1 + today.day / days, tuple(past_prices))


class PriceIndex(NamedTuple):
    values: Floats  # [time, scenario]; it has no times if the market has none
    times: int
    steps_per_year: int
    past: tuple[float, ...]

    def at(self, years: Floats) -> Floats:
        """[date, scenario], at any dates. Its logarithm is linear between steps, and between past months."""
        known = np.append(np.arange(1 - len(self.past), 0) / 12, np.arange(self.times) / self.steps_per_year)
        position = np.interp(years, known, np.arange(len(known))) - (len(self.past) - 1)
        before = np.floor(position).astype(int)

        def level(places: Array) -> Floats:
            past = np.take(self.past, -places, mode="clip")[:, None]
            return np.where(places[:, None] < 0, past, self.values.take(places, axis=0, mode="clip"))

        return level(before) * (level(before + 1) / level(before)) ** (position - before)[:, None]


@dataclass(frozen=True)
class Link:
    """Equal links have equal levels. This one leaves payments as they are."""

    in_arrears: bool = False  # a payment has the level of the step that it ends

    def levels(self, index: PriceIndex) -> Floats:
        """What multiplies a payment at each time: [time, scenario], or one column for all."""
        return np.ones((index.times, 1))

    def changes_by(self, changes: Array, times: int) -> Array:
        """For each time, how many of the changes at these times a payment has had."""
        return np.searchsorted(changes, np.arange(times), "left" if self.in_arrears else "right")


UNLINKED = Link()


@dataclass(frozen=True)
class WithPrices(Link):
    """The index at the last anniversary of the valuation date."""

    def levels(self, index: PriceIndex) -> Floats:
        anniversaries = np.arange(0, index.times, index.steps_per_year)
        return index.values[anniversaries[self.changes_by(anniversaries[1:], index.times)]]


@dataclass(frozen=True)
class InPool(Link):
    """The level that a pool's funding ratio has given its members' pensions."""

    joins: int | None = None  # for new business: the time of the review at which it brings in what it is then owed

    def has_joined(self, time: int) -> bool:
        return self.joins is None or self.joins <= time

    def levels(self, index: PriceIndex) -> Floats:
        raise TypeError("only the pool's own path gives these levels")


@dataclass(frozen=True, kw_only=True)
class Bonus(InPool):
    """The same for with-profit accounts. The last three are by anniversary, and the last entry repeats."""

    first: int  # the time of the first policy anniversary
    guaranteed_rate: tuple[float, ...]
    distribution_ratio: tuple[float, ...]
    target_buffer: tuple[float, ...]

    def times(self, timeline: Timeline) -> range:
        return range(self.first, timeline.steps + 1, timeline.steps_per_year)


@dataclass(frozen=True, kw_only=True)
class BonusUntil(Bonus):
    """For policies that mature shortly before an anniversary."""

    until: int  # the time of that one

    def times(self, timeline: Timeline) -> range:
        return range(self.first, self.until, timeline.steps_per_year)


@dataclass(frozen=True, kw_only=True)
class InFund(Link):
    """For what a with-profit fund guarantees: the share of its policies that extra lapses have left in force."""

    guaranteed_rate: float = 0.0
    extra_lapse: tuple[float, ...] = ()  # its slope, margin and cap
    lapses_from: int = 1  # the first of the fund's anniversaries at which those happen
    pays_extra_lapses: bool = False  # it is then the share that leaves at each anniversary
    with_prices: bool = False  # times the index at the last anniversary

    def levels(self, index: PriceIndex) -> Floats:
        raise TypeError("only the fund's own path gives these levels")


@dataclass(frozen=True, kw_only=True)
class FundBonus(InFund):
    """That share, times the bonuses on one unit of account. Any policy's account is a sum of such units."""

    deposits_from: int  # the unit gains 1 in each year from this one on. With 0, it is 1 today and gains nothing.


class PolicyTerms(Protocol):
    """The parameters of some policies of one contract, as its rule sees them."""

    @property
    def steps_per_year(self) -> int: ...

    @property
    def duration(self) -> Array:
        """Today's, in steps. That of new business is negative."""

    @property
    def term(self) -> Array:
        """In steps from today."""

    @property
    def dates(self) -> Floats:
        """As in `contracts.dates`."""

    @property
    def entry(self) -> Array:
        """The step at which new business enters, and −1 for a policy that is written."""

    def __getitem__(self, name: str) -> Floats:
        """In each policy's first step."""

    def may_be_nonzero(self, name: str) -> Array:
        """In any step."""

    def alike(self, chosen: Array, names: Sequence[str], others: Sequence[Array]) -> Iterator[Array]:
        """The positions of chosen policies, in sets that agree on these parameters throughout, and on the others."""

    def yearly(self, name: str, policy: int, first: int) -> tuple[float, ...]:
        """In the step that ends at the time `first`, and in those whole years later. The last entry repeats."""

    def by_step(self, name: str, policy: int, steps: int) -> Floats:
        """In each of the first so many."""
