"""A pool through time, in a block of scenarios. It needs only the members' summed flows, however many they are."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from valuation.contracts.links import InPool, Link
from valuation.kernels.kinds import DUE_AT_START, IN_VALUE
from valuation.levels.levels import Levels
from valuation.levels.scheme import PoolFlows, PoolMarket, Scheme

DUE_AT_END = tuple(kind for kind in IN_VALUE if kind not in DUE_AT_START)


class Review(NamedTuple):
    assets: Floats
    liabilities: Floats
    ratio: Floats  # 0 once nothing is owed, when no level matters any more


class PoolPath:
    """Arrays have the two axes that `PoolMarket.placed` gives.

    `nudges` [review, …] are added to the funding ratios. Only with them is the `present_value` summed.
    """

    def __init__(self, scheme: Scheme, flows: PoolFlows, market: PoolMarket, nudges: Floats | None = None) -> None:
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
        ending, opening = (
            {link: paid for link, due in self.flows.due.items() if (paid := due.of(kinds)) is not None}
            for kinds in (DUE_AT_END, DUE_AT_START)
        )
        review_numbers = {time: number for number, time in enumerate(scheme.reviews.tolist())}

        for time in range(scheme.timeline.steps + 1):
            if time:
                self._assets = self._assets * market.placed(market.growth[time - 1])
            self._change([(link, decided) for link, decided in changes[time] if decided < time])
            self._pay(ending, time)
            if time in review_numbers:
                self.reviews[time] = self._review(review_numbers[time])
            self._change([(link, decided) for link, decided in changes[time] if decided == time])
            self._pay(opening, time)

    def _change(self, decisions: list[tuple[InPool, int]]) -> None:
        for link, decided in decisions:
            levels = self._levels[link]
            change = self.scheme.change(link, len(levels) - 1, self.reviews[decided].ratio, self.market)
            levels.append(levels[-1] * (1 + change))

    def _pay(self, due: dict[Link, Floats], time: int) -> None:
        """In full, even once the assets are gone."""
        for link, by_time in due.items():
            level = self._levels[link][-1] if isinstance(link, InPool) else self._other_levels[link][time]
            paid = level * by_time[time]
            self._assets = np.maximum(self._assets - paid, 0)
            if self._nudges is not None:
                self.present_value = self.present_value + paid * self.market.placed(self.market.deflator[time])

    def _review(self, number: int) -> Review:
        liabilities = np.zeros((1, 1))
        for link, levels in self._levels.items():
            owed = self.flows.owed[link][:, number]
            liabilities = liabilities + levels[-1] * self.scheme.liability(owed, number, self.market)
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
