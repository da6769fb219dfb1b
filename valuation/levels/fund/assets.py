"""A with-profit fund's assets through time, at market and at book value.

A sale takes the same share of every bond. So today's bonds stay one holding, however many they are.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats, Number, Settings, Whole
from scenarios.market.later_curves import LaterCurves
from valuation.assets.pooled import BondRunOff
from valuation.contracts.contract import FundWeights
from valuation.contracts.links import PriceIndex
from valuation.levels.fund.sharing import TINY, Figures

BONDS, CASH = "bonds", "cash"  # in a pool's mix, unless one of the market's funds has that name


class Investment(Settings):
    target: FundWeights = Field(
        default=None,
        description="The fund aims for these weights of `bonds`, `cash` and the market's funds, by market value. The "
        "default is today's mix.",
        examples=[{"bonds": 0.8, "equity": 0.18, "cash": 0.02}],
    )
    speed: Annotated[Number, Field(gt=0, le=1)] = Field(
        default=1.0, description="Each year closes this share of the gap to the target.", examples=[0.5]
    )
    bond_term: Annotated[Whole, Field(ge=1, le=50)] = Field(
        default=10,
        description="The fund buys risk-free bonds of so many years, at par on the scenario's curve.",
        examples=[12],
    )
    dividend_yield: Annotated[Number, Field(ge=0, le=0.2)] = Field(
        default=0.0,
        description="This share of the value of its funds is income each year, with no sale.",
        examples=[0.02],
    )


class FundMarket(NamedTuple):
    """A block of markets, with scenarios in the last axis."""

    deflator: Floats
    funds: Floats  # [fund, time, scenario]
    curves: LaterCurves
    prices: PriceIndex
    is_paired: bool  # as in `PoolMarket`

    def placed(self, values: Floats) -> Floats:
        return values[..., None, :] if self.is_paired else values[..., None]

    def discounts(self, time: int, years: int) -> Floats:
        return self.placed(self.curves.discounts(time, years))


class Opening(NamedTuple):
    bonds: BondRunOff
    funds: Floats  # these two are by the market's fund
    funds_at_book: Floats
    cash: float


class Gains(NamedTuple):
    """That sales realise."""

    on_bonds: Figures
    on_funds: Figures


def _share_sold(value: Figures, wanted: Figures) -> Figures:
    return np.maximum(value - wanted, 0) / np.maximum(value, TINY)


class FundAssets:
    """As they stand on an anniversary."""

    def __init__(self, opening: Opening, investment: Investment, market: FundMarket, fund_names: Sequence[str]) -> None:
        self.investment, self.market = investment, market
        self._run_off, self._year = opening.bonds, 0
        self._share_held: Figures = 1.0  # of today's bonds
        self._nominals: list[Figures] = [0.0] * investment.bond_term  # of those bought since, by the years left
        self._coupons: list[Figures] = [0.0] * investment.bond_term
        target = investment.target or {}
        held = [k for k, name in enumerate(fund_names) if opening.funds_at_book[k] or target.get(name)]
        self._funds: dict[int, Figures] = {k: opening.funds[k] for k in held}
        self._funds_at_book: dict[int, Figures] = {k: opening.funds_at_book[k] for k in held}
        self.cash: Figures = opening.cash
        self._price_bonds(0)

        today = float(np.mean(self.market_value))
        if target:
            self._bond_weight = 0.0 if BONDS in fund_names else target.get(BONDS, 0.0)
            self._fund_weights = {k: target.get(fund_names[k], 0.0) for k in held}
        else:
            self._bond_weight = float(np.mean(self._bonds)) / max(today, TINY)
            self._fund_weights = {k: opening.funds[k] / max(today, TINY) for k in held}

    def _price_bonds(self, time: int) -> None:
        to_come = self._run_off.paid[self._year + 1 :]
        discounts = self.market.discounts(time, max(len(to_come), self.investment.bond_term))
        annuities = np.cumsum(discounts[: self.investment.bond_term], axis=0)
        self._par_coupon = (1 - discounts[len(annuities) - 1]) / annuities[-1]
        self._bonds = self._share_held * np.tensordot(to_come, discounts[: len(to_come)], 1)
        for left, (nominal, coupon) in enumerate(zip(self._nominals, self._coupons, strict=True)):
            self._bonds = self._bonds + nominal * discounts[left] + coupon * annuities[left]

    def _of_todays_bonds(self, by_year: Floats) -> Figures:
        return self._share_held * by_year[self._year] if self._year < len(by_year) else 0.0

    @property
    def _bonds_at_book(self) -> Figures:
        return self._of_todays_bonds(self._run_off.book_value) + sum(self._nominals)

    @property
    def market_value(self) -> Figures:
        return self._bonds + sum(self._funds.values()) + self.cash

    @property
    def book_value(self) -> Figures:
        return self._bonds_at_book + sum(self._funds_at_book.values()) + self.cash

    @property
    def gains_on_funds(self) -> Figures:
        return sum((np.maximum(self._funds[k] - at_book, 0) for k, at_book in self._funds_at_book.items()), 0.0)

    def earn(self, start: int, end: int) -> Figures:
        """Moves on a year, between these times. It gives the year's income at book value."""
        market, opening = self.market, self.book_value
        self._year += 1
        received = self._of_todays_bonds(self._run_off.paid) + sum(self._coupons) + self._nominals[0]
        self.cash = self.cash * market.placed(market.deflator[start] / market.deflator[end]) + received
        self._nominals, self._coupons = [*self._nominals[1:], 0.0], [*self._coupons[1:], 0.0]
        self._price_bonds(end)
        for k in self._funds:
            self._funds[k] = self._funds[k] * market.placed(market.funds[k, end] / market.funds[k, start])
            self._funds_at_book[k] = self._funds_at_book[k] + self.investment.dividend_yield * self._funds[k]
        return self.book_value - opening

    def realise(self, share: Figures) -> None:
        """Of the `gains_on_funds`, by a sale and a purchase at one price."""
        for k, at_book in self._funds_at_book.items():
            self._funds_at_book[k] = at_book + share * np.maximum(self._funds[k] - at_book, 0)

    def _trade_bonds(self, wanted: Figures) -> Figures:
        """It buys at par, and gives the gain on what it sells."""
        sold, bought = _share_sold(self._bonds, wanted), np.maximum(wanted - self._bonds, 0)
        gain = sold * (self._bonds - self._bonds_at_book)
        kept = 1 - sold
        self._share_held = self._share_held * kept
        self._nominals = [*(kept * nominal for nominal in self._nominals[:-1]), bought]
        self._coupons = [*(kept * coupon for coupon in self._coupons[:-1]), bought * self._par_coupon]
        self.cash, self._bonds = self.cash + self._bonds - wanted, wanted
        return gain

    def _trade_fund(self, fund: int, wanted: Figures) -> Figures:
        value, at_book = self._funds[fund], self._funds_at_book[fund]
        gain = _share_sold(value, wanted) * (value - at_book)
        self._funds[fund], self._funds_at_book[fund] = wanted, at_book + wanted - value + gain
        self.cash = self.cash + value - wanted
        return gain

    def rebalance(self) -> Gains:
        """It sells a share of everything to cover an overdraft, and then moves toward the target mix."""
        total = np.maximum(self.market_value, 0)
        speed = self.investment.speed
        left = 1 - _share_sold(self._bonds + sum(self._funds.values()), total)

        def wanted(value: Figures, weight: float) -> Figures:
            return (1 - speed) * left * value + speed * weight * total

        on_funds = sum(self._trade_fund(k, wanted(self._funds[k], weight)) for k, weight in self._fund_weights.items())
        return Gains(self._trade_bonds(wanted(self._bonds, self._bond_weight)), on_funds)
