"""A with-profit fund in one scenario, policy by policy and bond by bond, from the manual's description."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

RATE, REVERSION, VOLATILITY = 0.03, 0.08, 0.012


def survival(age, years):
    a, b, c = 0.00022, 2.7e-6, 1.124
    return math.exp(-a * years - b * c**age * (c**years - 1) / math.log(c))


class Market:
    """Hull and White's, on a flat curve. It takes the run's own paths."""

    def __init__(self, scenarios, number, per_year):
        self.per_year = per_year
        self.deflator = scenarios["deflator"].values[:, number]
        self.deviation = scenarios["rate_deviation"].values[:, number]
        self.equity = scenarios["fund_level"].values[0, :, number]

    def price(self, year, term):
        a = REVERSION
        short_rate = RATE + (VOLATILITY * (1 - math.exp(-a * year)) / a) ** 2 / 2 + self.deviation[year * self.per_year]
        duration = (1 - math.exp(-a * term)) / a
        spread = VOLATILITY**2 / (4 * a) * (1 - math.exp(-2 * a * year)) * duration**2
        return math.exp(-RATE * term + duration * (RATE - short_rate) - spread)


class Bond:
    def __init__(self, payments, book_value, today=0):
        """`payments` are by time."""
        self.payments, self.share = payments, 1.0
        self.book_yield = brentq(lambda y: self._at_yield(y, today) - book_value, -0.5, 0.5, xtol=1e-15)

    @classmethod
    def of_row(cls, row):
        times = np.arange(row["term"], 1e-9, -1 / row["frequency"])
        payments = {t: row["nominal"] * (row["coupon"] / row["frequency"] + (t == row["term"])) for t in times}

        def price(spread):
            return sum(x * math.exp(-(RATE + spread) * t) for t, x in payments.items())

        spread = brentq(lambda x: price(x) - row["value"], -0.5, 0.5, xtol=1e-15) if "value" in row else 0.0
        return cls({t: x * math.exp(-spread * t) for t, x in payments.items()}, row["book_value"])

    def _at_yield(self, rate, year):
        return sum(x * math.exp(-rate * (t - year)) for t, x in self.payments.items() if t > year + 1e-9)

    def book(self, year):
        return self.share * self._at_yield(self.book_yield, year)

    def paid(self, year):
        due = ((t, x) for t, x in self.payments.items() if math.ceil(t - 1e-9) == year)
        return self.share * sum(x * math.exp(RATE * (year - t)) for t, x in due)

    def value(self, market, year):
        return sum(self.paid(later) * market.price(year, later - year) for later in range(year + 1, 40))


@dataclass
class Policy:
    terms: dict
    per_year: int
    lives: float = 0.0
    guaranteed: float = 0.0  # the account without future bonuses
    bonuses: float = 0.0
    last_account: float = 0.0  # with its bonuses, at the fund's last anniversary
    present_value: float = 0.0
    saving: float = field(default=None)

    def __post_init__(self):
        months = self.terms["months_in_force"]
        self.duration = round(months * self.per_year / 12)
        self.entry, self.end = max(-self.duration, 0), round(self.terms["term"] * self.per_year)
        self.rate = self.terms["guaranteed_rate"]
        self.growth = (1 + self.rate) ** (1 / self.per_year)
        if not self.entry:
            self.enter()
            self.last_account = self.guaranteed
        if sum_assured := self.get("maturity_benefit"):
            steps = range(self.entry, self.end)
            weights = sum(self.growth ** (self.end - step) for step in steps if self.pays(step))
            self.saving = (sum_assured - self.get("account") * self.growth ** len(steps)) / weights

    def get(self, name, default=0.0):
        return self.terms.get(name, default)

    def enter(self):
        self.lives, self.guaranteed = self.terms["count"], self.get("account")

    def pays(self, step):
        return self.duration + step < self.get("premium_term", 999) * self.per_year

    @property
    def account(self):
        return self.guaranteed + self.bonuses

    def open_step(self, step):
        """It gives the outgo at the step's start."""
        if step == self.entry > 0:
            self.enter()
        premium = self.get("premium") / self.per_year * self.pays(step)
        saved = self.get("allocation", 1) * premium if self.saving is None else self.saving * self.pays(step)
        self.guaranteed = (self.guaranteed + saved * (step >= self.entry)) * self.growth
        return self.lives * (self.get("expense") / self.per_year + (self.get("commission") - 1) * premium)

    def close_step(self, step):
        """It gives those who leave, and the guaranteed outgo for them."""
        dying = self.lives * (1 - survival(self.terms["age"] + step / self.per_year, 1 / self.per_year))
        is_last = step + 1 == self.end
        leaving = (self.lives - dying) * (1 if is_last else 1 - (1 - self.get("lapse")) ** (1 / self.per_year))
        self.lives = 0.0 if is_last else self.lives - dying - leaving
        paid = dying * max(self.guaranteed, self.get("death_benefit"))
        paid += leaving * (self.guaranteed if is_last else self.surrender_value)
        return dying + leaving, paid + (dying + leaving) * self.get("claim_expense")

    @property
    def surrender_value(self):
        return self.guaranteed * (1 - self.get("surrender_penalty"))


class SlowFund:
    def __init__(self, policies, assets, pool, market):
        self.market, self.per_year = market, market.per_year
        self.policies = [Policy(terms, self.per_year) for terms in policies]
        self.rule, self.investment = pool["sharing"], pool["investment"]
        self.bonds = [Bond.of_row(row) for row in assets if row["kind"] == "bond"]
        self.equity, self.equity_at_book = (
            sum(row[name] for row in assets if row["kind"] == "fund") for name in ("value", "book_value")
        )
        self.cash = sum(row["value"] for row in assets if row["kind"] == "cash")
        years = self.rule["reserve_years"]
        self.reserve = dict.fromkeys(range(1, years + 1), self.rule["reserve"] / years)
        self.capitalisation = self.rule.get("capitalisation_reserve", 0.0)
        self.rate, self.next_income = self.rule["credited_rate"], 0.0
        self.opening_accounts = self.accounts()
        self.own = self.opening_own = self.book(0) - self.accounts() - self.rule["reserve"] - self.capitalisation
        self.shareholder_value = self.guarantee_cost = self.bonus_value = 0.0
        self.rates, self.extra_lapses, self.realised = [], 0.0, 0.0
        self.set_terminal_bonus(0, self.accounts())

        last = max(policy.end for policy in self.policies)
        for year in range(1, last // self.per_year + 1):
            self.follow(year)
        self.shareholder_value += self.market.deflator[year * self.per_year] * self.value(year)
        self.cash = 0.0
        self.take_steps(year * self.per_year, last)
        self.shareholder_value += self.market.deflator[last] * self.cash

    def accounts(self):
        return sum(policy.lives * policy.account for policy in self.policies)

    def book(self, year):
        return sum(bond.book(year) for bond in self.bonds) + self.equity_at_book + self.cash

    def value(self, year):
        return sum(bond.value(self.market, year) for bond in self.bonds) + self.equity + self.cash

    def draw(self, amount):
        for due in sorted(self.reserve):
            taken = min(self.reserve[due], amount)
            self.reserve[due] -= taken
            amount -= taken

    def set_terminal_bonus(self, year, accounts):
        shares = self.rule["terminal_bonus"]
        self.from_reserve = shares["reserve"] * min(sum(self.reserve.values()) / accounts, 1)
        self.from_gains = shares["gains"] * min(max(self.value(year) / self.book(year) - 1, 0), 1)

    def pay(self, policy, time, amount):
        policy.present_value += self.market.deflator[time] * amount
        self.cash -= amount

    def pay_bonuses(self, policy, time, leavers):
        terminal = self.from_reserve + self.from_gains
        amount = leavers * (policy.bonuses + terminal * policy.last_account)
        self.pay(policy, time, amount)
        self.bonus_value += self.market.deflator[time] * amount
        self.draw(leavers * self.from_reserve * policy.last_account)
        self.next_income -= leavers * self.from_gains * policy.last_account

    def take_steps(self, start, end):
        """It gives the interest on cash, and the claims that fall on the anniversary and are not yet paid."""
        interest, at_anniversary = 0.0, []
        for step in range(start, end):
            running = [policy for policy in self.policies if step < policy.end]
            for policy in running:
                self.pay(policy, step, policy.open_step(step))
            earned = self.cash * (self.market.deflator[step] / self.market.deflator[step + 1] - 1)
            self.cash, interest = self.cash + earned, interest + earned
            for policy in running:
                leavers, claims = policy.close_step(step)
                if (step + 1) % self.per_year:
                    self.pay(policy, step + 1, claims)
                    self.pay_bonuses(policy, step + 1, leavers)
                else:
                    at_anniversary.append((policy, leavers, claims))
        return interest, at_anniversary

    def earn(self, year):
        start, end = (year - 1) * self.per_year, year * self.per_year
        self.cash += sum(bond.paid(year) for bond in self.bonds)
        self.equity *= self.market.equity[end] / self.market.equity[start]
        dividends = self.investment["dividend_yield"] * self.equity
        self.equity_at_book += dividends
        return dividends + sum(bond.paid(year) + bond.book(year) - bond.book(year - 1) for bond in self.bonds)

    def follow(self, year):
        rule, end = self.rule, year * self.per_year
        own = max(self.own, 0)
        part = 1 - own / (own + self.accounts() + sum(self.reserve.values()) + self.capitalisation)
        on_opening = sum(policy.lives * policy.account * policy.rate for policy in self.policies)
        interest, ending = self.take_steps(end - self.per_year, end)
        income = interest + self.earn(year) + self.next_income
        self.next_income = 0.0

        for policy in self.policies:
            policy.bonuses *= 1 + policy.rate
        earning = [(each.rate, (each.lives + leavers) * each.account / (1 + each.rate)) for each, leavers, _ in ending]
        weight = (1 - 1 / self.per_year) / 2
        guaranteed = weight * on_opening + (1 - weight) * sum(rate * account for rate, account in earning)
        owed = self.accounts() + sum(claims + leavers * each.bonuses for each, leavers, claims in ending)
        profit = self.book(year) - owed - sum(self.reserve.values()) - self.capitalisation - self.own
        technical = profit - income + guaranteed

        def cost(rate):
            return sum(account * max(rate - own_rate, 0) for own_rate, account in earning)

        market_rate = self.market.price(year, 10) ** -0.1 - 1
        wanted = cost(rule["smoothing"] * self.rate + (1 - rule["smoothing"]) * market_rate)
        due = sum(amount for when, amount in self.reserve.items() if when <= year)
        least = rule["least_share"] * part * income + rule["technical_share"] * max(technical, 0)
        lacking = guaranteed + max(wanted - due, 0) - least
        realised = min(max(lacking, 0) / rule["least_share"], part * max(self.equity - self.equity_at_book, 0))
        self.equity_at_book += realised / part
        self.realised += realised
        self.reserve[year + rule["reserve_years"]] = max(least + rule["least_share"] * realised - guaranteed, 0)
        bonus = max(min(wanted, sum(self.reserve.values())), due)
        lowest = min(rate for rate, _ in earning)
        self.rate = brentq(lambda rate: cost(rate) - bonus, lowest, 1, xtol=1e-15) if bonus < cost(1) else 1.0
        self.draw(cost(self.rate))
        self.rates.append(self.rate)
        self.guarantee_cost += self.market.deflator[end] * max(guaranteed - part * income - realised, 0)

        for policy, _, _ in ending:
            policy.bonuses += policy.account * max((1 + self.rate) / (1 + policy.rate) - 1, 0)
            policy.last_account = policy.account
        self.set_terminal_bonus(year, sum((each.lives + leavers) * each.account for each, leavers, _ in ending))
        for policy, leavers, claims in ending:
            keys = policy.get("extra_lapse", {"slope": 0, "margin": 0, "cap": 0})
            gap = market_rate - max(self.rate, policy.rate) - keys["margin"]
            extra = policy.lives * min(max(keys["slope"] * gap, 0), keys["cap"])
            policy.lives -= extra
            self.extra_lapses += extra
            self.pay(policy, end, claims + extra * (policy.surrender_value + policy.get("claim_expense")))
            self.pay_bonuses(policy, end, leavers + extra)

        self.own = max(self.opening_own, 0) * min(self.accounts() / self.opening_accounts, 1)
        kept = self.accounts() + sum(self.reserve.values()) + self.capitalisation + self.own + self.next_income
        transfer = self.book(year) - kept
        self.cash -= transfer
        self.shareholder_value += self.market.deflator[end] * transfer
        self.trade(year)

    def trade(self, year):
        target, speed, term = (self.investment[key] for key in ("target", "speed", "bond_term"))
        total = max(self.value(year), 0)
        bonds = sum(bond.value(self.market, year) for bond in self.bonds)
        left = min(total / (bonds + self.equity), 1) if bonds + self.equity else 1

        wanted = (1 - speed) * left * self.equity + speed * target["equity"] * total
        if wanted < self.equity:
            self.next_income += (1 - wanted / self.equity) * (self.equity - self.equity_at_book)
            self.equity_at_book *= wanted / self.equity
        else:
            self.equity_at_book += wanted - self.equity
        self.cash, self.equity = self.cash + self.equity - wanted, wanted

        wanted = (1 - speed) * left * bonds + speed * target["bonds"] * total
        self.cash += bonds - wanted
        gain = 0.0
        if wanted < bonds:
            for bond in self.bonds:
                gain += (1 - wanted / bonds) * (bond.value(self.market, year) - bond.book(year))
                bond.share *= wanted / bonds
        elif wanted > bonds:
            prices = [self.market.price(year, each) for each in range(1, term + 1)]
            coupon = (1 - prices[-1]) / sum(prices)
            self.bonds.append(Bond({year + k: coupon + (k == term) for k in range(1, term + 1)}, 1.0, year))
            self.bonds[-1].share = wanted - bonds
        if "capitalisation_reserve" in self.rule:
            self.capitalisation, gain = max(self.capitalisation + gain, 0), min(self.capitalisation + gain, 0)
        self.next_income += gain
