"""Assets and other liabilities as numbers, and their values on any curve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from valuation.assets.exposures import Exposures
from valuation.assets.look_through import FundPart
from valuation.portfolio.segment_files import Selections

KINDS = ("bond", "fund", "cash", "receivable", "overdue_receivable", "liability")
BOND, FUND, CASH, RECEIVABLE, OVERDUE, LIABILITY = range(len(KINDS))
MOST_ITERATIONS = 30
CLOSE_ENOUGH = 1e-9  # of a price; the step that follows squares it


def coupons_to_come(term: Floats, frequency: Floats) -> Floats:
    """They fall in whole periods back from the term."""
    return np.ceil(term * frequency - 1e-9)


class BondFlows(NamedTuple):
    """Every coupon and repayment."""

    assets: Array  # the position of each one's bond
    times: Floats
    amounts: Floats

    @classmethod
    def of(cls, assets: Array, nominal: Floats, coupon: Floats, term: Floats, frequency: Floats) -> "BondFlows":
        counts = coupons_to_come(term, frequency).astype(int)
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

    def modified_durations(self, prices: Floats) -> Floats:
        """Each on its own annually compounded yield. 0 for a price of NaN."""
        yields = self.spreads(Curve.flat(0.0), prices)
        weighted_times = np.bincount(self.assets, self.at_spreads(yields).amounts * self.times, len(prices))
        return np.nan_to_num(weighted_times / prices) * np.exp(-yields)


@dataclass(frozen=True, eq=False)
class Holdings:
    """A liability's amounts are negative."""

    kinds: Array  # by asset
    bonds: BondFlows  # and liabilities that are repaid as bonds are
    curve: Curve | None  # the run's, before any stress
    prices: Floats  # by asset: a bond's market value, or NaN
    in_funds: Floats  # [asset, fund]
    fixed: Floats  # by asset: cash, receivables, and liabilities with no term
    exposures: Exposures
    currency: str | None  # of all amounts
    parts: Mapping[str, tuple[FundPart, ...]]  # by fund, if it has a class or is looked through
    fund_currencies: Mapping[str, str]  # of those that the file puts in a foreign one
    backs: Selections  # the segments that each asset is held for
    pool_names: tuple[str, ...]  # of the with-profit funds
    pools: Array  # by asset: the position of the one that holds it, or −1
    book_values: Floats  # NaN where none is given
    _spreads: dict[bytes, Floats] = field(default_factory=dict)  # by curve; they go to the workers with it

    def bonds_on(self, curve: Curve) -> BondFlows:
        """From today's unstressed curve."""
        key = curve.terms.tobytes() + curve.log_discounts.tobytes()
        if key not in self._spreads:
            self._spreads[key] = self.bonds.spreads(curve, self.prices)
        return self.bonds.at_spreads(self._spreads[key])

    @property
    def bonds_in_funds(self) -> dict[str, tuple[Floats, Floats]]:
        """For each fund that is looked through to any: their shares, and the terms of zero-coupon bonds like them."""
        found = {}
        for name, parts in self.parts.items():
            if self.curve and (bonds := [(part.share, part.duration) for part in parts if part.is_bond]):
                shares, durations = np.array(bonds, float).T
                found[name] = shares, durations * (1 + self.curve.spot_rates(durations))
        return found

    def foreign_shares(self, fund: str) -> dict[str, float]:
        """The fund's, by currency."""
        found: dict[str, float] = {}
        for part in self.parts.get(fund) or [FundPart.whole("none")]:
            currency = part.currency or self.fund_currencies.get(fund)
            if currency and currency != self.currency:
                found[currency] = found.get(currency, 0.0) + part.share
        return found
