"""Universal life, and other accounts that are credited interest: at a declared rate, or by an index."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from numba.extending import register_jitable
from pydantic import Field, model_validator

from scenarios.base.settings import Array, Floats, Settings, problem, refusal
from valuation.contracts.charges import Charged, collected
from valuation.contracts.contract import Clock, Contract, Flows, FundWeights, State, Terms, flows
from valuation.contracts.parameters import (
    Amount,
    ByYear,
    Flag,
    LevelAmount,
    Multiple,
    Parameter,
    Rate,
    RollUp,
    Share,
    compounded,
)
from valuation.contracts.rate_lapse import RateLapse, doubts_of_rate_lapse, rate_lapse_factor
from valuation.contracts.rates import has_curve, zero_rate
from valuation.contracts.refunds import Refunding, opening_premiums, with_refunds

LEVEL, INCREASING = 0, 1
Years = Annotated[float, Parameter(high=120)]

_inlined = register_jitable(forceinline=True, error_model="numpy")


class MarketValueAdjustment(Settings):
    """Multiplies the account by ((1 + rate) / (1 + the market's rate + spread)) to the power of the years left."""

    term: Years = Field(default=0.0, description="The adjustment applies for so many years from entry.", examples=[7])
    rate: Annotated[float, Parameter(low=-0.5, high=1, usual=0.2)] = Field(
        default=0.0, description="This was the annually compounded market rate at entry.", examples=[0.04]
    )
    spread: Annotated[float, Parameter(low=-0.5, high=0.5, usual=0.05)] = Field(
        default=0.0, description="This is added to the market rate at surrender.", examples=[0.0025]
    )
    floor: Annotated[float, Parameter(high=1)] = Field(
        default=0.0, description="The factor on the account is at least this.", examples=[0.85]
    )
    cap: Annotated[float, Parameter(low=1, high=1e6)] = Field(
        default=1e6, description="The factor on the account is at most this.", examples=[1.15]
    )


class Index(Settings):
    """On each policy anniversary the account gains participation × the index's rise, between floor and cap."""

    participation: Annotated[ByYear, Parameter(high=100, usual=3, by_policy_year=True)] = Field(
        default=1.0, description="The account gains this share of the year's rise in the index.", examples=[0.8]
    )
    floor: Rate = Field(default=0.0, description="The year's credit is at least this rate.", examples=[0.01])
    cap: Annotated[ByYear, Parameter(high=1e6, usual=math.inf, by_policy_year=True)] = Field(
        default=1e6, description="The year's credit is at most this rate.", examples=[0.1]
    )
    dividend_yield: RollUp = Field(
        default=0.0,
        description="A price index lags the fund by this yield, since a fund's level includes its dividends.",
        examples=[0.02],
    )
    share: Share = Field(
        default=1.0,
        description="This share of the account follows the index, and the rest earns the declared rate.",
        examples=[0.5],
    )


@_inlined
def _market_value_factor(terms: Terms, clock: Clock, years_in_force: float, at_start: bool) -> float:
    years_left = terms.market_value_adjustment_term - years_in_force
    if not (has_curve(clock) and years_left > 1e-9):
        return 1.0
    market_rate = math.expm1(zero_rate(clock, years_left, at_start)) + terms.market_value_adjustment_spread
    factor = float(((1 + terms.market_value_adjustment_rate) / (1 + market_rate)) ** years_left)
    return min(max(factor, terms.market_value_adjustment_floor), terms.market_value_adjustment_cap)


@_inlined
def _surrender_value(terms: Terms, clock: Clock, account: float, loan: float, at_start: bool) -> float:
    years_in_force = clock.months_in_force / 12 + (0.0 if at_start else clock.length)
    charge = terms.surrender_charge
    if terms.surrender_charge_term:
        charge *= max(1 - years_in_force / terms.surrender_charge_term, 0.0)
    adjusted = account * _market_value_factor(terms, clock, years_in_force, at_start)
    return max(adjusted * (1 - terms.surrender_penalty) - charge - loan, 0.0)


@_inlined
def _on_surrender(terms: Terms, state: State, clock: Clock) -> float:
    account, loan, premiums = state[:3]
    return max(_surrender_value(terms, clock, account, loan, True), terms.refund_surrender * premiums)


@_inlined
def _credited_step(terms: Terms, state: State, clock: Clock, interest: float) -> tuple[State, Flows]:
    """`interest` multiplies the part of the account that is not lent."""
    opening, loan, premiums = state
    premium = terms.premium * clock.premium_due
    allocated = premium * terms.allocation
    premiums += premium
    account = opening + allocated
    held = max(account, 0.0)

    face = terms.death_benefit + (held if terms.death_option == INCREASING else 0.0)
    cover = max(face, terms.death_multiple * held, terms.refund_death * premiums)
    sum_at_risk = max(cover / terms.guaranteed_rate - held, 0.0)
    policy_fee = terms.policy_fee * clock.length
    account -= policy_fee + terms.risk_charge * clock.length * sum_at_risk
    is_empty = account < loan
    if not terms.owes_charges:
        account = max(account, 0.0)
    taken = max(opening, 0.0) + allocated - max(account, 0.0)
    policy_fee, risk_charge = collected(taken, policy_fee, taken)

    lent = min(loan, max(account, 0.0))
    account = (account - lent) * interest + lent * terms.guaranteed_rate
    death = max(cover - loan, 0.0)
    loan *= terms.loan_rate
    left = max(account - loan, 0.0)
    surrender = _surrender_value(terms, clock, account, loan, False)
    paid = flows(
        premium=premium,
        death=death,
        surrender=surrender,
        maturity=left,
        lapse_factor=rate_lapse_factor(terms, clock, _yearly_rate(terms, clock)),
        ending=1.0 if is_empty and terms.lapses_when_empty != 0 else 0.0,
        allocation_charge=premium - allocated,
        policy_fee=policy_fee,
        risk_charge=risk_charge,
        surrender_charge=left - surrender,
        death_cost=death - left,
    )
    return (account, loan, premiums), with_refunds(terms, clock, paid, premiums)


@_inlined
def _declared(terms: Terms) -> float:
    return max(terms.declared_rate, terms.guaranteed_rate)


@_inlined
def _yearly_rate(terms: Terms, clock: Clock) -> float:
    return float(_declared(terms) ** (1 / clock.length) - 1) if terms.rate_lapse_slope else 0.0


class UniversalLife(Charged, Refunding):
    """A step's cover is fixed at its start, before its charges. Its sum at risk is discounted by the guarantee."""

    state_names: ClassVar[tuple[str, ...]] = ("account", "loan", "premiums paid")
    is_itemised: ClassVar[bool] = True
    times_its_premiums: ClassVar[bool] = True
    rate_parameters: ClassVar[tuple[str, ...]] = ("rate_lapse.slope", "market_value_adjustment.term")
    usual_line: ClassVar[str] = "other"
    discretionary_parameters: ClassVar[tuple[str, ...]] = ("declared_rate",)
    option_parameters: ClassVar[tuple[str, ...]] = ("account", "premium")

    type: str = "universal_life"
    account: LevelAmount = Field(default=0.0, description="This is the account value today.", examples=[25_000])
    premium: Amount = Field(default=0.0, description="This is the yearly premium.", examples=[1800])
    death_benefit: Amount = Field(default=0.0, description="This is the face amount.", examples=[100_000])
    death_option: Annotated[str, Parameter(choices=("level", "increasing"))] = Field(
        default="level",
        description="With `level`, death pays the face amount. With `increasing`, it pays the account on top.",
        examples=["increasing"],
    )
    death_multiple: Multiple = Field(
        default=1.0,
        description="This is the corridor: death pays at least this multiple of the account.",
        examples=[2.5],
    )
    declared_rate: RollUp = Field(
        default=0.0,
        description="The account earns this annually compounded rate, which is the same in every scenario.",
        examples=[0.04],
    )
    guaranteed_rate: RollUp = Field(
        default=0.0, description="The account earns at least this annually compounded rate.", examples=[0.02]
    )
    surrender_penalty: Share = Field(
        default=0.0, description="A surrender loses this share of the account.", examples=[0.03]
    )
    surrender_charge: Amount = Field(
        default=0.0, description="A surrender loses this amount too, but never pays less than 0.", examples=[900]
    )
    surrender_charge_term: Years = Field(
        default=0.0,
        description="If it is given, the surrender charge falls in a straight line to 0 over so many years from entry.",
        examples=[9],
    )
    market_value_adjustment: MarketValueAdjustment = Field(
        default=MarketValueAdjustment(),
        description="This adjusts early surrenders for the move in interest rates since entry.",
        examples=[{"term": 7, "rate": 0.04}],
    )
    owes_charges: Flag = Field(
        default=False,
        description="If true, unpaid charges take the account of a policy that stays in force below 0, and later "
        "premiums repay them first.",
        examples=[True],
    )
    loan: LevelAmount = Field(
        default=0.0,
        description="This is today's policy loan. It is taken off every benefit, and the value is net of it.",
        examples=[5000],
    )
    loan_rate: Annotated[float, Parameter(high=0.5, usual=0.2, per_step=compounded)] = Field(
        default=0.0, description="The policy loan grows at this rate.", examples=[0.05]
    )
    rate_lapse: RateLapse = Field(
        default=RateLapse(),
        description="This makes lapses react to the gap between the market rate and the declared rate.",
        examples=[{"slope": 50}],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, terms.loan, opening_premiums(terms)

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        return _credited_step(terms, state, clock, _declared(terms))

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return state

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return _on_surrender(terms, state, clock)

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        return ("account",)

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from doubts_of_rate_lapse(terms)
        yield (
            (terms["owes_charges"] > 0) & (terms["lapses_when_empty"] != 0),
            "it lapses once its account is empty, and so never owes charges",
            "Set lapses_when_empty = false, or remove owes_charges.",
        )
        yield (
            (terms["market_value_adjustment.rate"] != 0) & (terms["market_value_adjustment.term"] == 0),
            "its market_value_adjustment has no term, and so never applies",
            "Give the years from entry in which it does.",
        )


@_inlined
def _index_credit(terms: Terms, index: float) -> float:
    return terms.index_share * min(max(terms.index_participation * (index - 1), terms.index_floor), terms.index_cap)


class IndexedUniversalLife(UniversalLife):
    state_names: ClassVar[tuple[str, ...]] = (*UniversalLife.state_names, "index")
    invested: ClassVar[str] = "fund_index"
    times_its_premiums: ClassVar[bool] = True

    fund: FundWeights = Field(default=None, description="The index follows this fund or mix.", examples=["equity"])
    index: Index = Field(
        default=Index(),
        description="This credits the account with a part of the index's rise on each policy anniversary.",
        examples=[{"participation": 0.8, "cap": 0.1}],
    )
    fund_index: Annotated[float, Parameter(high=1e6, usual=3)] = Field(
        default=1.0,
        description="This is the index today, over its level at the last policy anniversary.",
        examples=[1.04],
    )

    def leanest(self) -> Contract:
        return self if "index" in self.model_fields_set else self._as(UniversalLife)

    @model_validator(mode="after")
    def _has_an_index(self) -> Self:
        if "index" not in self.model_fields_set and (idle := {"fund", "fund_index"} & self.model_fields_set):
            raise refusal(
                problem((min(idle),), "interest follows no index. Add index = { cap = 0.1 }, or remove this.")
            )
        return self

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, terms.loan, opening_premiums(terms), terms.fund_index

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        index = state[3] * growth / terms.index_dividend_yield
        interest = 1 + (1 - terms.index_share) * (_declared(terms) - 1)
        if clock.ends_policy_year:
            interest += _index_credit(terms, index)
            index = 1.0
        own, paid = _credited_step(terms, state[:3], clock, interest)
        return (*own, index), paid

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        account, loan, premiums, index = state
        return account + max(account - loan, 0.0) * _index_credit(terms, index), loan, premiums, 1.0

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return _on_surrender(terms, state, clock)

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from super().doubts(terms)
        yield terms["index.floor"] > terms["index.cap"], "the floor of its index is above the cap", "Swap them."
        yield (
            (terms["index.cap"] >= 1) & (terms["index.cap"] < 1e6),
            "the cap of its index is 100% or more",
            "Write 10% as 0.1.",
        )
        yield (
            (terms["declared_rate"] != 0) & (terms["index.share"] == 1),
            "its whole account follows the index, so nothing earns the declared_rate",
            "Lower index.share, or remove the rate.",
        )
