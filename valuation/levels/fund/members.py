"""A with-profit fund's members, by link: what they pay and are paid in a year, and the level of that."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from valuation.contracts.links import FundBonus, InFund
from valuation.kernels.cash_flows import Due
from valuation.levels.fund.assets import FundMarket
from valuation.levels.fund.sharing import Figures
from valuation.levels.path import PAID_AT_END, PAID_AT_START


class Declaration(NamedTuple):
    """What an anniversary decides for all members. Today's has only a terminal bonus."""

    year: int
    rate: Figures
    terminal_bonus: Figures  # as a share of the account, for those who leave now or in the next year
    market_rate: Figures
    price_index: Figures


class Paid(NamedTuple):
    """On one link in one year, before its level."""

    within: Figures  # from the year's start, and before its end
    carried: Figures  # the same with interest to the year's end, as on the bank account
    at_end: Figures
    staying: Figures  # the units of account that are still in force then


class LinkFlows:
    """The members' sums on one link, each as [time, actuarial]."""

    def __init__(self, link: InFund, due: Due, timeline: Timeline) -> None:
        nothing = np.zeros((timeline.steps + 1, 1))
        at_start, at_end = due.of(PAID_AT_START), due.of(PAID_AT_END)
        self.at_start = nothing if at_start is None else at_start
        self.at_end = nothing if at_end is None else at_end
        self.holds_accounts = isinstance(link, FundBonus) and not link.pays_extra_lapses
        self.last_time = int(np.flatnonzero((self.at_start != 0).any(1) | (self.at_end != 0).any(1)).max(initial=0))

    @property
    def opening_units(self) -> Floats:
        """Each is paid out in full at some time."""
        return np.asarray(self.at_start.sum(axis=0) + self.at_end.sum(axis=0))

    def between(self, start: int, end: int, market: FundMarket) -> Paid:
        later_ends = np.pad(self.at_end[start + 1 : end], [(1, 0), (0, 0)])
        within = self.at_start[start:end] + later_ends
        staying = self.at_end[end + 1 :].sum(axis=0) if self.holds_accounts else 0.0
        if not within.any():
            return Paid(0.0, 0.0, self.at_end[end], staying)
        interest = market.deflator[start:end] / market.deflator[end]
        carried = np.sum(within * interest, axis=0, keepdims=True) if market.is_paired else interest.T @ within
        return Paid(within.sum(axis=0), carried, self.at_end[end], staying)


class Standing:
    """Where one link stands. For a bonus it follows a unit of account, with and without the bonuses."""

    def __init__(self, link: InFund) -> None:
        self.link = link
        self.in_force: Figures = 1.0
        self.price_index: Figures = 1.0
        self.guaranteed = float(isinstance(link, FundBonus) and link.deposits_from == 0)
        self.account: Figures = self.guaranteed

    def add_interest(self, year: int) -> None:
        if isinstance(link := self.link, FundBonus):
            deposit = float(0 < link.deposits_from <= year)
            self.guaranteed = self.guaranteed * (1 + link.guaranteed_rate) + deposit
            self.account = self.account * (1 + link.guaranteed_rate) + deposit

    def add_bonus(self, rate: Figures) -> None:
        if isinstance(self.link, FundBonus):
            self.account = self.account * np.maximum((1 + rate) / (1 + self.link.guaranteed_rate), 1)

    def extra_lapses(self, declared: Declaration) -> Figures:
        if not self.link.extra_lapse or declared.year < self.link.lapses_from:
            return 0.0
        slope, margin, cap = self.link.extra_lapse
        credited = np.maximum(declared.rate, self.link.guaranteed_rate)
        return np.clip(slope * (declared.market_rate - margin - credited), 0, cap)

    def level(self, terminal_bonus: Figures) -> Figures:
        if isinstance(self.link, FundBonus):
            return self.in_force * (self.account * (1 + terminal_bonus) - self.guaranteed)
        return self.in_force * self.price_index if self.link.with_prices else self.in_force

    def close_year(self, declared: Declaration) -> Figures:
        """After its bonus. It gives the level of the payments that end the year."""
        leaving = self.extra_lapses(declared)
        level = self.level(declared.terminal_bonus)
        self.in_force = self.in_force * (1 - leaving)
        self.price_index = declared.price_index
        return level * leaving if self.link.pays_extra_lapses else level


def levels_of(link: InFund, declarations: Sequence[Declaration]) -> Iterator[Figures]:
    """Within the first year, at its end, within the second year, and so on."""
    standing = Standing(link)
    for declared in declarations:
        if declared.year:
            standing.add_interest(declared.year)
            standing.add_bonus(declared.rate)
            yield standing.close_year(declared)
        yield 0.0 if link.pays_extra_lapses else standing.level(declared.terminal_bonus)
