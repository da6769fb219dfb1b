"""A variable annuity: one guaranteed base behind a death benefit and one kind of living benefit."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Clock, Contract, Flows, FundWeights, Guaranteed, State, Terms, flows
from valuation.contracts.dynamic_lapse import DynamicLapse, crossed_bounds, lapse_factor
from valuation.contracts.links import PolicyTerms
from valuation.contracts.parameters import Amount, Fee, Flag, LevelAmount, Parameter, Period, RollUp, Share
from valuation.contracts.rates import FOR_LIFE, annuity_price, has_curve

LIVING = ("maturity", "income", "withdrawal", "lifetime_withdrawal", "none")
MATURITY, INCOME, WITHDRAWAL, LIFETIME, NONE = range(len(LIVING))


class VariableAnnuity(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("account", "base", "death base", "withdrawal balance")
    invested: ClassVar[str] = "account"
    is_itemised: ClassVar[bool] = True
    floors: ClassVar[tuple[str, ...]] = ("base", "premium")
    rate_parameters: ClassVar[tuple[str, ...]] = ("annuity_term",)
    times_its_premiums: ClassVar[bool] = True
    usual_line: ClassVar[str] = "unit_linked"
    option_parameters: ClassVar[tuple[str, ...]] = (*floors, "ratchet")

    type: str = "variable_annuity"
    fund: FundWeights = Field(
        default=None,
        description="The account is invested in this fund, or in these weights, which are rebalanced each step.",
        examples=["equity"],
    )
    account: LevelAmount = Field(default=0.0, description="This is the value of the units today.", examples=[100_000])
    premium: Amount = Field(
        default=0.0, description="This yearly premium is added to the account and to the base.", examples=[2400]
    )
    fee: Fee = Field(default=0.0, description="This is the yearly management charge on the account.", examples=[0.012])
    rider_fee: Fee = Field(
        default=0.0, description="This yearly charge for the guarantees is taken beside `fee`.", examples=[0.005]
    )
    base: LevelAmount = Field(
        default=0.0,
        description="This guaranteed amount stands behind the death benefit and the living benefit.",
        examples=[100_000],
    )
    roll_up: RollUp = Field(
        default=0.0, description="The base grows at this annually compounded rate.", examples=[0.03]
    )
    ratchet: Flag = Field(
        default=False, description="If true, the base rises to the account on each policy anniversary.", examples=[True]
    )
    guarantees_death: Flag = Field(
        default=False,
        description="If true, death pays at least the base less all withdrawals. Otherwise it pays the account.",
        examples=[True],
    )
    living: Annotated[str, Parameter(choices=LIVING)] = Field(
        default="maturity", description="This chooses the living benefit.", examples=["lifetime_withdrawal"]
    )
    renewals: Annotated[float, Parameter(high=100)] = Field(
        default=0.0,
        description="So many times, the account is topped up to the guarantee at its term, the base is reset to the "
        "account, and the policy goes on.",
        examples=[2],
    )
    renewal_term: Period = Field(default=0.0, description="Each renewal runs for so many years.", examples=[10])
    income_rate: Share = Field(
        default=0.0,
        description="An income benefit pays at least the base times this rate times the price of an annuity of 1.",
        examples=[0.05],
    )
    annuity_factor: Annotated[float, Parameter(high=1000, usual=60)] = Field(
        default=0.0,
        description="This fixes the price of that annuity, and so values no option on interest rates.",
        examples=[16.5],
    )
    withdrawal_rate: Share = Field(
        default=0.0,
        description="This share of the base is withdrawn each year, in full even from an empty account.",
        examples=[0.05],
    )
    withdrawal_balance: LevelAmount = Field(
        default=0.0,
        description="So much is left to withdraw under `withdrawal`. It gains premiums, and maturity pays at least "
        "the rest.",
        examples=[80_000],
    )
    deferral: Period = Field(
        default=0.0,
        description="Withdrawals start after so many years. Those for life then stop the roll-up.",
        examples=[5],
    )
    surrender_penalty: Share = Field(
        default=0.0, description="A surrender loses this share of the account.", examples=[0.03]
    )
    dynamic_lapse: DynamicLapse = Field(
        default=DynamicLapse(),
        description="This makes lapses react to the ratio of the base to the account.",
        examples=[{"slope": 1, "floor": 0.5}],
    )
    annuity_term: Annotated[float, Parameter(high=FOR_LIFE, named=(("life", FOR_LIFE),))] = Field(
        default=0.0,
        description="An income benefit buys an annuity for so many years certain, or for life, on the scenario's "
        "curve at maturity.",
        examples=["life"],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, terms.base, terms.base, terms.withdrawal_balance

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        account, base, death_base, balance = state
        premium = terms.premium * clock.premium_due
        grown = (account + premium) * growth
        account = grown * max(1 - terms.fee - terms.rider_fee, 0.0)
        fee = grown * terms.fee
        rider_fee = grown * terms.rider_fee

        withdrawing = WITHDRAWAL <= terms.living <= LIFETIME and clock.step >= terms.deferral
        roll_up = 1.0 if withdrawing and terms.living == LIFETIME else terms.roll_up
        locked_in = account if terms.ratchet and clock.ends_policy_year else 0.0
        base = max((base + premium) * roll_up, locked_in)
        death_base = max((death_base + premium) * roll_up, locked_in)
        death = max(account, death_base) if terms.guarantees_death else account
        death_cost = death - account

        withdrawal = terms.withdrawal_rate * clock.length * base if withdrawing else 0.0
        if terms.living == WITHDRAWAL:
            withdrawal = min(withdrawal, balance + premium)
            balance += premium - withdrawal
        living_cost = max(withdrawal - account, 0.0)
        account = max(account - withdrawal, 0.0)
        death_base = max(death_base - withdrawal, 0.0)

        promised = base if terms.living == MATURITY else balance if terms.living == WITHDRAWAL else 0.0
        renews = 0 < clock.steps_left <= np.floor(terms.renewals) * terms.renewal_term
        renews = renews and clock.steps_left % terms.renewal_term == 0
        if terms.living == INCOME:
            price = terms.annuity_factor
            if has_curve(clock) and terms.annuity_term and (renews or clock.steps_left == 0):
                price = annuity_price(clock, terms.annuity_term)
            promised = base * terms.income_rate * price
        if renews:
            living_cost += max(promised - account, 0.0)
            base = account = max(account, promised)
        maturity = max(account, promised)

        return (account, base, death_base, balance), flows(
            premium=premium,
            death=death,
            withdrawal=withdrawal,
            surrender=account * (1 - terms.surrender_penalty),
            maturity=maturity,
            lapse_factor=lapse_factor(terms, base, account),
            fee=fee,
            rider_fee=rider_fee,
            surrender_charge=account * terms.surrender_penalty if terms.surrender_penalty else 0.0,
            death_cost=death_cost,
            living_cost=living_cost + (maturity - account if clock.steps_left == 0 else 0.0),
        )

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        account, base, death_base, balance = state
        locked_in = account if terms.ratchet else 0.0
        return account, max(base, locked_in), max(death_base, locked_in), balance

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return state[0] * (1 - terms.surrender_penalty)

    def later(self, years: float, prices: float) -> Self:
        return super().later(years, prices)._counted_down(years, "deferral")

    @classmethod
    def extra_steps(cls, terms: Mapping[str, Floats], steps_per_year: int) -> Floats | float:
        return np.floor(terms["renewals"]) * cls.parameters()["renewal_term"].in_steps(
            terms["renewal_term"], steps_per_year
        )

    @classmethod
    def affine_parameters(cls) -> set[str]:
        return {
            "expense",
            "expense_inflation",
            "lapse",
            "account",
            "premium",
            "fee",
            "rider_fee",
            "base",
            "roll_up",
            "guarantees_death",
            "surrender_penalty",
        }

    @staticmethod
    def guaranteed(terms: Any) -> Guaranteed:
        base = terms.base * np.cumprod(terms.roll_up, axis=1)
        kept = np.maximum(1 - terms.fee - terms.rider_fee, 0)
        return Guaranteed(
            terms.account[:, 0],
            terms.premium,
            kept,
            1 + 0 * kept,
            base * terms.guarantees_death,
            base,
            1 - terms.surrender_penalty,
        )

    @classmethod
    def buys_life_annuity(cls, terms: Mapping[str, Floats] | PolicyTerms) -> Array:
        return (terms["living"] == INCOME) & (terms["annuity_term"] > LAST_AGE)

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        has_both = (terms["annuity_factor"] > 0) & (terms["annuity_term"] > 0)
        yield has_both, "its annuity has both a fixed annuity_factor and an annuity_term", "Keep one of the two."

    @classmethod
    def doubts(cls, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        living = terms["living"]
        renewing = terms["renewals"] > 0
        priced_by = terms["annuity_factor"] + terms["annuity_term"]
        needs = {
            "income_rate and annuity_factor or annuity_term": (living == INCOME, terms["income_rate"] * priced_by),
            "withdrawal_rate": ((living == WITHDRAWAL) | (living == LIFETIME), terms["withdrawal_rate"]),
            "renewal_term": (renewing, terms["renewal_term"]),
        }
        for names, (applies, figure) in needs.items():
            yield applies & (figure == 0), f"its living benefit lacks {names}, and so pays nothing", "Give it."
            yield ~applies & (figure > 0), f"its living benefit does not use {names}", "Check living and renewals."
        yield crossed_bounds(terms)
