"""What a book holds: control totals to check against the source, and the size of its projection."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract
from valuation.portfolio.segments import Segments


@dataclass
class ContractTotals:
    """Over the policies that are projected."""

    policies: int = 0
    lives: float = 0.0
    steps: int = 0
    amounts: dict[str, float] = field(default_factory=dict)  # each times the count
    varied: set[str] = field(default_factory=set)  # parameters that some cell moves off the contract's value
    new_business: int = 0  # of the policies
    with_legs: int = 0  # of the policies: those with a partner or a guarantee
    buys_life_annuities: bool = False  # some policy does, on its own mortality
    follows_prices: bool = False  # some policy does
    months_looked_back: float = 0.0  # to the earliest level of prices that an increase needs
    funds: set[int] = field(default_factory=set)  # that some policy may hold, by position

    def add(self, contract: Contract, terms: Mapping[str, Floats], counts: Floats, steps: Array) -> None:
        """Some more policies, with their parameters in their first step."""
        self.policies += len(counts)
        self.lives += float(counts.sum())
        self.steps += int(steps.sum())
        for name, kind in contract.parameters().items():
            is_the_contracts = not terms[name].strides[0]  # one figure that stands for all
            if np.any(terms[name][: 1 if is_the_contracts else None] != contract.figures(name)[0]):
                self.varied.add(name)
            if kind.money:
                self.amounts[name] = self.amounts.get(name, 0.0) + float(np.sum(terms[name] * counts))

    def absorb(self, other: "ContractTotals") -> None:
        self.policies += other.policies
        self.lives += other.lives
        self.steps += other.steps
        for name, amount in other.amounts.items():
            self.amounts[name] = self.amounts.get(name, 0.0) + amount
        self.varied |= other.varied
        self.new_business += other.new_business
        self.with_legs += other.with_legs
        self.buys_life_annuities |= other.buys_life_annuities
        self.follows_prices |= other.follows_prices
        self.months_looked_back = max(self.months_looked_back, other.months_looked_back)
        self.funds |= other.funds


@dataclass
class BookSummary:
    rows: int = 0
    worthless: Counter[str] = field(default_factory=Counter)  # policies that are kept, with a value of 0
    left_out: Counter[str] = field(default_factory=Counter)  # rows that are not in the result
    unused_columns: list[str] = field(default_factory=list)
    extra_columns: list[str] = field(default_factory=list)  # those, and the filters' and tables' keys
    contracts: dict[str, ContractTotals] = field(default_factory=dict)
    cohorts: set[int] = field(default_factory=set)
    segments: Segments = field(default_factory=Segments)
    horizon: int = 0  # in steps
    reach: int = 0  # the same, but only while a policy has a fair chance of being in force

    def absorb(self, other: "BookSummary") -> None:
        """That of some more rows."""
        self.rows += other.rows
        self.worthless.update(other.worthless)
        self.left_out.update(other.left_out)
        for name, totals in other.contracts.items():
            self.contracts[name].absorb(totals)
        self.cohorts |= other.cohorts
        self.horizon = max(self.horizon, other.horizon)
        self.reach = max(self.reach, other.reach)

    @property
    def projected(self) -> int:
        return sum(totals.policies for totals in self.contracts.values())

    @property
    def steps(self) -> int:
        return sum(totals.steps for totals in self.contracts.values())
