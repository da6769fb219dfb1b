"""The assets that a with-profit fund holds today, at market and at book value."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.market.source import ByTime
from valuation.assets.holdings import BOND, BondFlows, Holdings


class BondRunOff(NamedTuple):
    """Today's bonds together, by the fund's anniversary from 0."""

    paid: Floats  # in the year up to it, with interest at today's forward rates from each payment's own date
    book_value: Floats


@dataclass(frozen=True, eq=False)
class FundHoldings:
    """A bond's payments are less the defaults that its spread pays for, so that it earns the risk-free rate."""

    rows: Array  # each asset's position in the file
    book_values: Floats  # these three are by asset
    in_funds: Floats  # [asset, fund]
    cash: Floats
    payers: Array  # these three are by payment of a bond: its asset, its time and its value today
    times: Floats
    values: Floats

    @classmethod
    def of(cls, assets: Holdings, pool: str, curve: Curve) -> Self:
        """An asset with no book value stands at its market value."""
        rows = np.flatnonzero(assets.pools == assets.pool_names.index(pool))
        payers, times, amounts = assets.bonds_on(curve)
        is_own = np.isin(payers, rows) & (amounts != 0)
        payers, values = np.searchsorted(rows, payers[is_own]), (amounts * curve.discount(times))[is_own]
        in_funds, cash = assets.in_funds[rows], assets.fixed[rows]
        at_market = np.where(assets.kinds[rows] == BOND, np.bincount(payers, values, len(rows)), in_funds.sum(axis=1))
        book_values = np.where(np.isnan(assets.book_values[rows]), at_market, assets.book_values[rows])
        return cls(rows, book_values, in_funds, cash, payers, times[is_own], values)

    @property
    def book_value_of_funds(self) -> Floats:
        return self.book_values @ (self.in_funds != 0)

    def market_value(self, fund_factors: Floats) -> float:
        return float(self.values.sum() + self.in_funds.sum(axis=0) @ fund_factors + self.cash.sum())

    def on_moved_curve(self, log_discounts: ByTime) -> Self:
        return replace(self, values=self.values * np.exp(log_discounts(self.times)))

    def after(self, falls: Floats) -> Self:
        """Of bonds and cash, by asset in the file. Book values stay, so a bond's loss comes through in its income."""
        kept = 1 - falls[self.rows]
        return replace(self, values=self.values * kept[self.payers], cash=self.cash * kept)

    def run_off(self, curve: Curve) -> BondRunOff:
        """A bond is at amortised cost: its payments to come, at the yield that gives its book value today."""
        years = np.ceil(self.times - 1e-9).clip(min=1).astype(int)
        anniversaries = np.arange(years.max(initial=0) + 1)
        paid = np.bincount(years, self.values, len(anniversaries)) / curve.discount(anniversaries.astype(float))

        flows = BondFlows(self.payers, self.times, self.values / curve.discount(self.times))
        is_bond = np.bincount(self.payers, self.values, len(self.rows)) > 0
        yields = flows.spreads(Curve.flat(0.0), np.where(is_bond, self.book_values, np.nan))
        book_value = np.zeros(len(anniversaries))
        payers, at_cost = self.payers, flows.at_spreads(yields).amounts
        growth = np.exp(yields)
        for year in anniversaries:
            is_to_come = years > year
            payers, years, at_cost = payers[is_to_come], years[is_to_come], at_cost[is_to_come]
            book_value[year] = at_cost.sum()
            at_cost = at_cost * growth[payers]
        return BondRunOff(paid, book_value)
