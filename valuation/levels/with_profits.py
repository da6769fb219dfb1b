"""With-profit policies that share their assets. Each has Grosen and Jørgensen's bonus, at the pool's funding ratio."""

from collections.abc import Iterator

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.contracts.links import Bonus, InPool
from valuation.kernels.kinds import MATURITY, SURRENDER
from valuation.levels.scheme import PoolMarket, Scheme


class WithProfitScheme(Scheme):
    @property
    def reviews(self) -> Array:
        """Any step may open some policy's year."""
        return np.arange(self.timeline.steps + 1)

    def owed(self, link: InPool, paid: Floats, central: Floats) -> Floats:
        """The accounts in force. But for deaths, each is paid out on a later surrender or maturity."""
        leaving = paid[:, [SURRENDER]] + paid[:, [MATURITY]]
        return np.cumsum(leaving[..., ::-1], axis=2)[..., ::-1]

    def changes(self, link: InPool) -> Iterator[tuple[int, int]]:
        """A bonus goes by the figures at its policy year's start, or today's if that is past."""
        assert isinstance(link, Bonus)
        per_year = self.timeline.steps_per_year
        return ((time, max(time - per_year, 0)) for time in link.times(self.timeline))

    def change(self, link: InPool, number: int, ratio: Floats, market: PoolMarket) -> Floats:
        assert isinstance(link, Bonus)
        rates = link.guaranteed_rate, link.distribution_ratio, link.target_buffer
        guaranteed, distributed, buffer = (by_year[min(number, len(by_year) - 1)] for by_year in rates)
        return np.maximum(guaranteed, distributed * (ratio - 1 - buffer))
