"""A with-profit fund, year by year, in a block of scenarios. It needs only its members' summed flows.

Sales come last in a year, and their gains are the next year's income, since a bonus moves the claims that they pay for.
Whatever the fund holds beyond its book liabilities goes to the shareholders, who also make up any lack.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import InputError
from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.later_curves import TERMS
from valuation.assets.pooled import BondRunOff, FundHoldings
from valuation.contracts.links import FundBonus, InFund, Link
from valuation.levels.fund.assets import FundAssets, FundMarket, Investment, Opening
from valuation.levels.fund.members import Declaration, LinkFlows, Paid, Standing, levels_of
from valuation.levels.fund.sharing import TINY, Decision, Figures, FundYear, ProfitSharing
from valuation.levels.levels import Levels
from valuation.levels.path import Review
from valuation.levels.scheme import PoolFlows

Watcher = Callable[[InFund, int, int, Paid], Paid]  # sees each link's flows between two times, before the fund does


@dataclass(frozen=True, eq=False)
class Fund:
    timeline: Timeline
    sharing: ProfitSharing
    investment: Investment
    holdings: FundHoldings
    fund_names: tuple[str, ...]
    fund_factors: Floats  # a stress's, on today's values
    pays_bonuses: bool  # if not, it is run as ever, but its levels leave them out
    _run_offs: dict[bytes, BondRunOff] = field(default_factory=dict)

    @property
    def market_value(self) -> float:
        return self.holdings.market_value(self.fund_factors)

    def opening(self, market: FundMarket) -> Opening:
        """On the scenarios' own curve of today, so that its bonds start at their market value."""
        base, loadings, factors = market.curves
        log_discounts = base[0] - loadings.T @ factors[:, 0, 0]
        if (key := log_discounts.tobytes()) not in self._run_offs:
            self._run_offs[key] = self.holdings.run_off(Curve(TERMS, log_discounts))
        funds = self.holdings.in_funds.sum(axis=0) * self.fund_factors
        return Opening(self._run_offs[key], funds, self.holdings.book_value_of_funds, self.holdings.cash.sum())


class ProfitReserve:
    """Policyholders' profits that are not yet credited. The oldest are paid out first."""

    def __init__(self, sharing: ProfitSharing) -> None:
        self._years = sharing.reserve_years
        self._by_year_due: list[Figures] = list(sharing.opening_reserve)

    @property
    def total(self) -> Figures:
        return sum(self._by_year_due)

    @property
    def due(self) -> Figures:
        return self._by_year_due[0]

    def add(self, amount: Figures) -> None:
        self._by_year_due = [*self._by_year_due, amount] if self._years else [self.total + amount]

    def take(self, amount: Figures) -> None:
        """As far as it goes."""
        for year, held in enumerate(self._by_year_due):
            taken = np.minimum(held, amount)
            self._by_year_due[year], amount = held - taken, amount - taken

    def age(self) -> None:
        """What was due, and found no account to go to, stays due."""
        if self._years:
            overdue, due, *later = self._by_year_due
            self._by_year_due = [overdue + due, *later]


class Position(NamedTuple):
    """At the end of an anniversary."""

    market_value: Figures
    accounts: Figures
    reserve: Figures
    credited_rate: Figures  # in the past year, on average


class FundPath:
    """Arrays have the two axes that `FundMarket.placed` gives. The last two figures are today's values."""

    def __init__(self, fund: Fund, flows: PoolFlows, market: FundMarket, watcher: Watcher | None = None) -> None:
        self.fund, self.flows, self.market, self._watcher = fund, flows, market, watcher
        self.declarations: list[Declaration] = []
        self.positions: list[Position] = []
        self.shareholder_value: Figures = 0.0
        self.guarantee_cost: Figures = 0.0

        timeline, sharing = fund.timeline, fund.sharing
        self._flows = {x: LinkFlows(x, due, timeline) for x, due in flows.due.items() if isinstance(x, InFund)}
        self._standings = {link: Standing(link) for link in self._flows}
        self._assets = FundAssets(fund.opening(market), fund.investment, market, fund.fund_names)
        self._reserve = ProfitReserve(sharing)
        self._capitalisation: Figures = sharing.capitalisation_reserve or 0.0
        self._next_income: Figures = 0.0  # what is already known of it
        self._open()
        for year in range(1, timeline.steps // timeline.steps_per_year + 1):
            self._follow(year)
        self._wind_up()

    # What the members hold, and are paid.

    def _accounts(self, units: dict[InFund, Figures]) -> dict[float, Figures]:
        """Of so many units on each link, by their guaranteed rate."""
        found: dict[float, Figures] = defaultdict(float)
        for link, held in units.items():
            if self._flows[link].holds_accounts:
                standing = self._standings[link]
                found[link.guaranteed_rate] = found[link.guaranteed_rate] + held * standing.in_force * standing.account
        return found

    def _paid_between(self, start: int, end: int) -> dict[InFund, Paid]:
        running = {link: flows for link, flows in self._flows.items() if flows.last_time >= start}
        paid = {link: flows.between(start, end, self.market) for link, flows in running.items()}
        return {link: self._watcher(link, start, end, x) for link, x in paid.items()} if self._watcher else paid

    def _pay_within_year(self, paid: dict[InFund, Paid]) -> Figures:
        """It gives the interest that these payments cost."""
        plain = carried = 0.0
        for link, its in paid.items():
            if not link.pays_extra_lapses:
                level = self._standings[link].level(self.declarations[-1].terminal_bonus)
                plain, carried = plain + level * its.within, carried + level * its.carried
        self._assets.cash = self._assets.cash - carried
        return carried - plain

    def _set_terminal_bonus(self, accounts: Figures) -> Figures:
        shares, assets = self.fund.sharing.terminal_bonus, self._assets
        book_value = assets.book_value
        self._from_reserve = shares.reserve * np.minimum(self._reserve.total / np.maximum(accounts, TINY), 1)
        self._from_gains = shares.gains * np.clip(assets.market_value / np.maximum(book_value, TINY) - 1, 0, 1)
        return self._from_reserve + self._from_gains

    def _charge_terminal_bonus(self, accounts_that_left: Figures) -> None:
        """What comes from unrealised gains is an advance on later income."""
        self._reserve.take(self._from_reserve * accounts_that_left)
        self._next_income = self._next_income - self._from_gains * accounts_that_left

    # The years.

    def _market_rate(self, time: int) -> Floats:
        term = self.fund.sharing.market_term
        return np.asarray(self.market.discounts(time, term)[-1] ** (-1 / term) - 1)

    def _declare(self, year: int, rate: Figures, accounts: Figures) -> Declaration:
        time, index = year * self.fund.timeline.steps_per_year, self.market.prices.values
        prices = self.market.placed(index[time]) if len(index) else 1.0
        self.declarations.append(
            Declaration(year, rate, self._set_terminal_bonus(accounts), self._market_rate(time), prices)
        )
        return self.declarations[-1]

    def _open(self) -> None:
        """What the fund holds beyond its book liabilities is the shareholders', and runs off with the accounts."""
        self._by_rate = self._accounts({link: flows.opening_units for link, flows in self._flows.items()})
        self._opening_accounts = accounts = sum(self._by_rate.values(), 0.0)
        self._equity = self._assets.book_value - accounts - self._reserve.total - self._capitalisation
        self._opening_equity = np.maximum(self._equity, 0)
        last_rate = self.fund.sharing.credited_rate
        self._declare(0, self._market_rate(0) if last_rate is None else last_rate, accounts)
        credited = np.nan if last_rate is None else last_rate
        self.positions.append(Position(self._assets.market_value, accounts, self._reserve.total, credited))

    def _guaranteed_interest(self, closing: dict[float, Figures]) -> Figures:
        """On the mean of the accounts over the year's steps, from those at its two ends."""
        weight = (1 - self.fund.timeline.length) / 2
        on_opening = sum((rate * accounts for rate, accounts in self._by_rate.items()), 0.0)
        return weight * on_opening + (1 - weight) * sum((rate * x for rate, x in closing.items()), 0.0)

    def _policyholders_part(self) -> Figures:
        """Of the assets at the year's start."""
        own = np.maximum(self._equity, 0)
        last = self.positions[-1]
        return 1 - own / np.maximum(own + last.accounts + last.reserve + self._capitalisation, TINY)

    def _review_year(self, year: int, paid: dict[InFund, Paid], income: Figures) -> FundYear:
        """It adds the guaranteed interest."""
        for link in paid:
            self._standings[link].add_interest(year)
        closing = self._accounts({link: its.at_end + its.staying for link, its in paid.items()})
        earning = {rate: accounts / (1 + rate) for rate, accounts in closing.items()}
        guaranteed_interest = self._guaranteed_interest(earning)

        ending = (self._standings[x].level(0.0) * its.at_end for x, its in paid.items() if not x.pays_extra_lapses)
        owed = sum(ending, 0.0) + sum(self._accounts({link: its.staying for link, its in paid.items()}).values())
        profit = self._assets.book_value - owed - self._reserve.total - self._capitalisation - self._equity
        part = self._policyholders_part()
        return FundYear(
            year=year,
            income=part * income,
            guaranteed_interest=guaranteed_interest,
            technical_result=profit - income + guaranteed_interest,
            unrealised_gains=part * self._assets.gains_on_funds,
            reserve=self._reserve.total,
            reserve_due=self._reserve.due,
            market_rate=self._market_rate(year * self.fund.timeline.steps_per_year),
            last_rate=self.declarations[-1].rate,
            accounts_by_rate=earning,
        )

    def _share_profit(self, review: FundYear, deflator: Floats) -> Figures:
        """It gives the rate that is declared."""
        rule = self.fund.sharing
        if not isinstance(decision := rule.decide(review), Decision):
            raise InputError(f"{type(rule).__name__}: decide must give a Decision(profit_share, bonus). Mend it.")
        profit_share, wanted, realised = decision
        realised = np.clip(realised, 0, review.unrealised_gains)
        self._assets.realise(realised / np.maximum(review.unrealised_gains, TINY))

        drawn = np.clip(-profit_share, 0, review.reserve)
        self._reserve.take(drawn)
        self._reserve.add(np.maximum(profit_share, 0))
        rate = review.rate_for(np.maximum(wanted, self._reserve.due))
        self._reserve.take(review.bonus_at(rate))
        self._reserve.age()

        shortfall = np.maximum(review.guaranteed_interest - review.income - realised - drawn, 0)
        self.guarantee_cost = self.guarantee_cost + deflator * shortfall
        return rate

    def _pay_at_anniversary(self, review: FundYear, rate: Figures, paid: dict[InFund, Paid]) -> Figures:
        """The bonus, the claims that end the year, and the extra lapses. It gives the accounts that are left."""
        for link in paid:
            self._standings[link].add_bonus(rate)
        with_bonus = sum(self._accounts({link: its.at_end + its.staying for link, its in paid.items()}).values(), 0.0)
        declared = self._declare(review.year, rate, with_bonus)
        claims = sum(self._standings[link].close_year(declared) * its.at_end for link, its in paid.items())
        self._assets.cash = self._assets.cash - claims
        self._by_rate = self._accounts({link: its.staying for link, its in paid.items()})
        left = sum(self._by_rate.values(), 0.0)
        self._charge_terminal_bonus(with_bonus - left)
        return left

    def _settle_with_shareholders(self, accounts: Figures, deflator: Floats) -> None:
        self._equity = self._opening_equity * np.minimum(accounts / np.maximum(self._opening_accounts, TINY), 1)
        kept = accounts + self._reserve.total + self._capitalisation + self._equity + self._next_income
        transfer = self._assets.book_value - kept
        self._assets.cash = self._assets.cash - transfer
        self.shareholder_value = self.shareholder_value + deflator * transfer

    def _rebalance(self) -> None:
        on_bonds, on_funds = self._assets.rebalance()
        if self.fund.sharing.capitalisation_reserve is not None:
            left = self._capitalisation + on_bonds
            self._capitalisation, on_bonds = np.maximum(left, 0), np.minimum(left, 0)
        self._next_income = self._next_income + on_bonds + on_funds

    def _follow(self, year: int) -> None:
        per_year = self.fund.timeline.steps_per_year
        start, end = (year - 1) * per_year, year * per_year
        deflator = self.market.placed(self.market.deflator[end])
        paid = self._paid_between(start, end)

        earned = self._assets.earn(start, end) - self._pay_within_year(paid)
        reaching_end = self._accounts({link: its.at_end + its.staying for link, its in paid.items()})
        self._charge_terminal_bonus(self.positions[-1].accounts - sum(reaching_end.values()))
        income, self._next_income = earned + self._next_income, 0.0

        review = self._review_year(year, paid, income)
        rate = self._share_profit(review, deflator)
        accounts = self._pay_at_anniversary(review, rate, paid)
        self._settle_with_shareholders(accounts, deflator)
        self._rebalance()

        credited = sum((x * np.maximum(rate, own) for own, x in review.accounts_by_rate.items()), 0.0)
        average = credited / np.maximum(review.accounts, TINY)
        self.positions.append(Position(self._assets.market_value, accounts, self._reserve.total, average))

    def _wind_up(self) -> None:
        """Shareholders take the assets at the last anniversary, and pay for the rest of a year that may follow."""
        timeline = self.fund.timeline
        start, end = timeline.steps - timeline.steps % timeline.steps_per_year, timeline.steps
        deflators = self.market.placed(self.market.deflator[[start, end]])
        self.shareholder_value = self.shareholder_value + deflators[0] * self._assets.market_value
        for link, its in self._paid_between(start, end).items() if start < end else ():
            level = self._standings[link].level(self.declarations[-1].terminal_bonus)
            self.shareholder_value = self.shareholder_value - deflators[1] * level * (its.carried + its.at_end)

    # What valuations read.

    def periods(self, link: Link) -> Array:
        """By time: the position of its level among `levels_of`."""
        years, steps = np.divmod(np.arange(self.fund.timeline.steps + 1), self.fund.timeline.steps_per_year)
        return 2 * years - (link.in_arrears & (steps == 0) & (years > 0))

    def levels(self, link: Link) -> Levels:
        assert isinstance(link, InFund)
        periods = self.periods(link)
        is_left_out = isinstance(link, FundBonus) and not self.fund.pays_bonuses
        if is_left_out or link == InFund():
            return Levels(np.full((1, 1, 1), float(not is_left_out)), 0 * periods)
        used, periods = np.unique(periods, return_inverse=True)
        levels = list(levels_of(link, self.declarations))
        return Levels(np.array(np.broadcast_arrays(np.ones((1, 1)), *(levels[k] for k in used))[1:]), periods)

    @property
    def reviews(self) -> dict[int, Review]:
        """By time."""
        found = {}
        for year, position in enumerate(self.positions):
            assets, accounts = np.atleast_2d(position.market_value, position.accounts)
            ratio = assets / np.where(accounts > 1e-200, accounts, np.inf)
            found[year * self.fund.timeline.steps_per_year] = Review(assets, accounts, ratio)
        return found
