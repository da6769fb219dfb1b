"""A pension fund, whose ladder raises or cuts every pension once a year.

Its liabilities are on each scenario's own curve, which Hull and White's one deviation fixes. Their logarithm is smooth
in that, so members are valued at a few Chebyshev *nodes* of the deviation, and scenarios interpolate between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.market.hull_white import HullWhite
from valuation.contracts.links import InPool
from valuation.kernels.cash_flows import chance_of, when_paid
from valuation.kernels.kinds import BENEFITS
from valuation.levels.scheme import PoolMarket, Scheme
from valuation.levels.settings import Ladder

NODES, REACH = 10, 6.0  # the second in standard deviations
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class PensionScheme(Scheme):
    ladder: Ladder
    rates: HullWhite
    curve: Curve | None  # a stored run has none, and needs no `owed`

    @cached_property
    def reviews(self) -> Array:
        return np.arange(0, self.timeline.steps + 1, self.timeline.steps_per_year)

    @cached_property
    def _nodes(self) -> Floats:
        return chebyshev.chebpts1(NODES if self.rates.volatility else 1)

    @cached_property
    def _reach(self) -> Floats:
        """Of the nodes, by review."""
        return REACH * self.rates.spread(self.timeline.times[self.reviews])

    @cached_property
    def _bonds(self) -> Floats:
        """[time, node, review]: the price of 1 at that time, or 0 if it has passed."""
        assert self.curve
        discount = self.curve.discount(self.timeline.times)
        found = np.zeros((len(discount), len(self._nodes), len(self.reviews)))
        for review, time in enumerate(self.reviews.tolist()):
            now = self.timeline.times[time]
            terms = self.timeline.times[: len(discount) - time, None]
            below = self.rates.convexity(now, terms) + self.rates.duration(terms) * self._reach[review] * self._nodes
            found[time:, :, review] = np.exp(-below) * discount[time:, None] / discount[time]
        return found

    def owed(self, link: InPool, paid: Floats, central: Floats) -> Floats:
        """The benefits of the steps from each review, on central mortality."""
        steps = paid.shape[2]
        reviews = self.reviews[self.reviews < steps]
        is_to_come = np.arange(steps)[:, None, None] >= reviews
        value = np.zeros((len(paid), len(self._nodes), len(reviews)))
        for kind in (kind for kind in BENEFITS if kind < paid.shape[1] and paid[:, kind].any()):
            expected = paid[:, kind] * chance_of(kind, central[:, : steps + 1].T).T
            value += np.tensordot(
                expected, self._bonds[: steps + 1][when_paid(kind), :, : len(reviews)] * is_to_come, 1
            )
        return value / np.maximum(central[:, None, reviews], TINY)

    def _interpolation(self, review: int, market: PoolMarket) -> Floats:
        """Each node's weight in each market."""
        place = market.rate_deviation[self.reviews[review]] / max(self._reach[review], TINY)
        degree = len(self._nodes) - 1
        at_nodes, at_markets = (chebyshev.chebvander(x, degree) for x in (self._nodes, np.clip(place, -1, 1)))
        return market.placed(np.linalg.solve(at_nodes.T, at_markets.T))

    def liability(self, owed: Floats, review: int, market: PoolMarket) -> Floats:
        if len(owed) == 1:
            return owed
        logs = np.log(np.maximum(owed, TINY))[:, None]
        interpolated = np.einsum("nfa,nfa->fa", self._interpolation(review, market), logs)
        return np.where((owed > 0).all(axis=0), np.exp(np.minimum(interpolated, 700)), 0.0)

    def liability_slopes(self, owed: Floats, review: int, market: PoolMarket) -> Floats:
        weights = self._interpolation(review, market)
        return weights * self.liability(owed, review, market) / np.maximum(owed, TINY)[:, None]

    def changes(self, link: InPool) -> Iterator[tuple[int, int]]:
        return ((time, time) for time in self.reviews.tolist() if time > (link.joins or 0))

    def change(self, link: InPool, number: int, ratio: Floats, market: PoolMarket) -> Floats:
        if self.ladder.ambition != "inflation":
            return self.ladder.change(ratio, self.ladder.ambition)
        year = number + (link.joins or 0) // self.timeline.steps_per_year
        opening, closing = market.prices.values[self.reviews[year : year + 2]]
        return self.ladder.change(ratio, market.placed(closing / opening - 1))

    def is_cut(self, ratio: Floats) -> Array:
        return self.ladder.cut(ratio) > 0
