"""What a kind of pool must say: what its members are owed, and how its funding ratio moves their level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline
from valuation.contracts.links import InPool, Link, PriceIndex
from valuation.kernels.cash_flows import Due


class PoolMarket(NamedTuple):
    """A block of markets, with scenarios in the last axis."""

    assets: float  # today's
    growth: Floats  # of the pool's fund, by step
    deflator: Floats
    rate_deviation: Floats
    prices: PriceIndex
    is_paired: bool  # market n meets only mortality n; otherwise each meets them all

    def placed(self, values: Floats) -> Floats:
        """With two last axes, that broadcast with mortality's one."""
        return values[..., None, :] if self.is_paired else values[..., None]


@dataclass(frozen=True, eq=False)
class PoolFlows:
    """The sums over a pool's members, by link and before its level. The last axis is the actuarial scenario."""

    due: Mapping[Link, Due] = field(default_factory=dict)
    owed: Mapping[Link, Floats] = field(default_factory=dict)  # [node, review, actuarial], for links in the pool

    def __add__(self, other: "PoolFlows") -> "PoolFlows":
        due = {link: self.due.get(link, Due({})) + other.due.get(link, Due({})) for link in {**self.due, **other.due}}
        owed = {
            link: np.add(self.owed.get(link, 0.0), other.owed.get(link, 0.0)) for link in {**self.owed, **other.owed}
        }
        return PoolFlows(due, owed)

    def in_columns(self, columns: Array) -> "PoolFlows":
        due = {link: Due({kind: x[:, columns] for kind, x in each.by_kind.items()}) for link, each in self.due.items()}
        return PoolFlows(due, {link: owed[..., columns] for link, owed in self.owed.items()})


@dataclass(frozen=True, eq=False)
class Scheme:
    """A *review* is a time at which the funding ratio is known. It comes after the payments that end a step."""

    timeline: Timeline

    @property
    def reviews(self) -> Array:
        """From time 0. They include each anniversary of the valuation date."""
        raise NotImplementedError

    def owed(self, link: InPool, paid: Floats, central: Floats) -> Floats:
        """[pair, node, review] for each pair that is alive then.

        `paid` is [pair, kind, step], and `central` is the survival [pair, time] with no shocks.
        """
        raise NotImplementedError

    def liability(self, owed: Floats, review: int, market: PoolMarket) -> Floats:
        """In each pair of scenarios, from what is owed at that review as [node, actuarial]."""
        return owed

    def liability_slopes(self, owed: Floats, review: int, market: PoolMarket) -> Floats:
        """Its derivative in each node."""
        return np.ones((1, 1, 1))

    def changes(self, link: InPool) -> Iterator[tuple[int, int]]:
        """The time of each change in the link's level, with that of the review which decides it."""
        raise NotImplementedError

    def change(self, link: InPool, number: int, ratio: Floats, market: PoolMarket) -> Floats:
        """That change, as a share of the level."""
        raise NotImplementedError

    def is_cut(self, ratio: Floats) -> Array:
        return np.zeros(ratio.shape, bool)
