"""A pool through time, in a block of scenarios. It needs only the members' summed flows, however many they are."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from valuation.contracts.links import InPool, Link
from valuation.kernels.kinds import DUE_AT_START, IN_VALUE
from valuation.levels.levels import Levels
from valuation.levels.scheme import PoolFlows, PoolMarket, Scheme

PAID_AT_START = tuple(kind for kind in IN_VALUE if kind in DUE_AT_START)
PAID_AT_END = tuple(kind for kind in IN_VALUE if kind not in DUE_AT_START)


class Review(NamedTuple):
    assets: Floats
    liabilities: Floats
    ratio: Floats  # 0 once nothing is owed, when no level matters any more


class PoolPath:
    """Arrays have the two axes that `PoolMarket.placed` gives.

    `nudges` [review, …] are added to the funding ratios. Only with them is the `present_value` summed,
    which may be net of reinsurance. The pool itself pays and owes in full, whatever the insurer recovers.
    """

    def __init__(
        self, scheme: Scheme, flows: PoolFlows, market: PoolMarket, nudges: Floats | None = None, is_net: bool = False
    ) -> None:
        self._is_net = is_net
        self.scheme, self.flows, self.market, self._nudges = scheme, flows, market, nudges
        self.reviews: dict[int, Review] = {}  # by time
        self.present_value: Floats | float = 0.0
        self._assets = np.full((1, 1), market.assets)
        self._levels = {link: [np.ones((1, 1))] for link in flows.due if isinstance(link, InPool)}
        self._other_levels = {
            link: market.placed(link.levels(market.prices)) for link in flows.due if link not in self._levels
        }
        self._run()

    def _run(self) -> None:
        scheme = self.scheme
        market = self.market
        changes = defaultdict(list)
        for link in self._levels:
            for time, decided in scheme.changes(link):
                changes[time].append((link, decided))
        ending, opening = self._payments(PAID_AT_END), self._payments(PAID_AT_START)
        review_numbers = {time: number for number, time in enumerate(scheme.reviews.tolist())}

        for time in range(scheme.timeline.steps + 1):
            if time:
                self._assets = self._assets * market.placed(market.growth[time - 1])
            self._change([(link, decided) for link, decided in changes[time] if decided < time])
            self._pay(ending, time, last_review=time - 1)
            if time in review_numbers:
                self.reviews[time] = self._review(review_numbers[time])
            self._change([(link, decided) for link, decided in changes[time] if decided == time])
            self._pay(opening, time, last_review=time)

    def _payments(self, kinds: Collection[int]) -> list[tuple[Link, Floats, Floats]]:
        """Of each link, by time: what the pool pays, and what is valued."""
        found = []
        for link, due in self.flows.due.items():
            paid = due.of(kinds)
            valued = due.net_of_reinsurance().of(kinds) if self._is_net else paid
            if valued is not None:
                found.append((link, 0 * valued if paid is None else paid, valued))
        return found

    def _change(self, decisions: list[tuple[InPool, int]]) -> None:
        for link, decided in decisions:
            levels = self._levels[link]
            change = self.scheme.change(link, len(levels) - 1, self.reviews[decided].ratio, self.market)
            levels.append(levels[-1] * (1 + change))

    def _pay(self, payments: list[tuple[Link, Floats, Floats]], time: int, last_review: int) -> None:
        """In full, even once the assets are gone. Until new business joins, its own premium pays it."""
        for link, paid, valued in payments:
            level = self._levels[link][-1] if isinstance(link, InPool) else self._other_levels[link][time]
            if not isinstance(link, InPool) or link.has_joined(last_review):
                self._assets = np.maximum(self._assets - level * paid[time], 0)
            if self._nudges is not None:
                deflator = self.market.placed(self.market.deflator[time])
                self.present_value = self.present_value + level * valued[time] * deflator

    def _review(self, number: int) -> Review:
        time = self.scheme.reviews[number]
        liabilities = np.zeros((1, 1))
        for link, levels in self._levels.items():
            if link.has_joined(time):
                owed = levels[-1] * self.scheme.liability(self.flows.owed[link][:, number], number, self.market)
                liabilities = liabilities + owed
                if link.joins == time:
                    self._assets = self._assets + owed
        ratio = self._assets / np.where(liabilities > 1e-200, liabilities, np.inf)
        return Review(self._assets, liabilities, ratio if self._nudges is None else ratio + self._nudges[number])

    def levels(self, link: Link) -> Levels:
        times = self.scheme.timeline.steps + 1
        if not isinstance(link, InPool):
            return Levels(self._other_levels[link], np.arange(times))
        changes = np.array([time for time, _ in self.scheme.changes(link)], int)
        return Levels(np.array(np.broadcast_arrays(*self._levels[link])), link.changes_by(changes, times))

    def level_under_review(self, link: InPool, time: int) -> Floats:
        """That at which the review at this time values the liabilities."""
        return self._levels[link][sum(decided < time and when <= time for when, decided in self.scheme.changes(link))]

    def level_after_review(self, link: InPool, time: int) -> Floats:
        return self._levels[link][sum(when <= time for when, _ in self.scheme.changes(link))]
