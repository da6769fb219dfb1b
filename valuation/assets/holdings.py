"""Assets as numbers, and their values on any curve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from valuation.portfolio.segment_files import Selections

MOST_ITERATIONS = 30
CLOSE_ENOUGH = 1e-9  # of a price; the step that follows squares it


class BondFlows(NamedTuple):
    """Every coupon and repayment."""

    assets: Array  # the position of each one's bond
    times: Floats
    amounts: Floats

    @classmethod
    def of(cls, assets: Array, nominal: Floats, coupon: Floats, term: Floats, frequency: Floats) -> "BondFlows":
        """Coupons fall in whole periods back from the term."""
        counts = np.ceil(term * frequency - 1e-9).astype(int)
        bond = np.repeat(np.arange(len(term)), counts)
        periods_back = np.arange(len(bond)) - np.repeat(np.cumsum(counts) - counts, counts)
        amounts = nominal[bond] * (coupon[bond] / frequency[bond] + (periods_back == 0))
        return cls(assets[bond], term[bond] - periods_back / frequency[bond], amounts)

    def values(self, curve: Curve, size: int) -> Floats:
        return np.bincount(self.assets, self.amounts * curve.discount(self.times), size).astype(float)

    def at_spreads(self, spreads: Floats) -> "BondFlows":
        """Less what each bond's continuous spread takes off them, so that the curve alone prices them."""
        return self._replace(amounts=self.amounts * np.exp(-spreads[self.assets] * self.times))

    def spreads(self, curve: Curve, prices: Floats) -> Floats:
        """Those that give these prices, by Newton's method on their logarithms. 0 for a price of NaN."""
        found = np.zeros(len(prices))
        is_priced = np.isfinite(prices)
        on_curve = self._replace(amounts=self.amounts * curve.discount(self.times))
        for _ in range(MOST_ITERATIONS if is_priced.any() else 0):
            discounted = on_curve.at_spreads(found).amounts
            values = np.bincount(self.assets, discounted, len(prices))[is_priced]
            durations = np.bincount(self.assets, discounted * self.times, len(prices))[is_priced] / values
            misses = np.log(values / prices[is_priced])
            found[is_priced] += misses / durations
            if np.abs(misses).max() < CLOSE_ENOUGH:
                break
        return found


@dataclass(frozen=True, eq=False)
class Holdings:
    bonds: BondFlows
    curve: Curve | None  # the run's, before any stress
    prices: Floats  # by asset: a bond's market value, or NaN
    in_funds: Floats  # [asset, fund]
    cash: Floats  # by asset
    classes: Mapping[str, str]  # of funds
    backs: Selections  # the segments that each asset is held for
    _spreads: dict[bytes, Floats] = field(default_factory=dict)  # by curve; they go to the workers with it

    def bonds_on(self, curve: Curve) -> BondFlows:
        """From today's unstressed curve."""
        key = curve.terms.tobytes() + curve.log_discounts.tobytes()
        if key not in self._spreads:
            self._spreads[key] = self.bonds.spreads(curve, self.prices)
        return self.bonds.at_spreads(self._spreads[key])

    def values(self, today: Curve, curve: Curve, fund_factors: Floats) -> Floats:
        """By asset, once the curve has moved from today's, and the funds by these factors."""
        return self.bonds_on(today).values(curve, len(self.cash)) + self.in_funds @ fund_factors + self.cash
