"""A savings account in funds, with death, maturity and withdrawal guarantees."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from numba.extending import register_jitable
from pydantic import Field

from scenarios.base.settings import Array, Floats
from valuation.contracts.charges import CHARGES, Charged, collected
from valuation.contracts.contract import Clock, Flows, FundWeights, Guaranteed, State, Terms, flows
from valuation.contracts.dynamic_lapse import DynamicLapse, crossed_bounds, lapse_factor
from valuation.contracts.links import PolicyTerms
from valuation.contracts.parameters import ABSENT, Amount, Fee, Flag, LevelAmount, Multiple, Parameter, RollUp, Share
from valuation.contracts.shared_terms import COSTS

BOTH, DEATH, MATURITY = 0, 1, 2
END, MIDDLE = 0, 1


@register_jitable(forceinline=True, error_model="numpy")
def _charges_due(terms: Terms, clock: Clock, account: float, death_guarantee: float) -> tuple[float, float]:
    """The policy fee, and then the charge for what death would pay beyond the rest."""
    policy_fee = terms.policy_fee * clock.length
    left = max(account - policy_fee, 0.0)
    sum_at_risk = max(max(terms.death_multiple * left, death_guarantee) - left, 0.0)
    return policy_fee, terms.risk_charge * clock.length * sum_at_risk


@register_jitable(forceinline=True, error_model="numpy")
def account_step(
    terms: Terms, state: State, clock: Clock, growth: float, premium_due: float, refund: float = 0.0
) -> tuple[State, Flows]:
    """A `refund` on death counts in the sum at risk."""
    account, death_guarantee, maturity_guarantee = state
    premium = allocated = 0.0
    if terms.premium:
        premium = terms.premium * premium_due
        allocated = premium * terms.allocation
        account += allocated
        if terms.guarantee_premiums and terms.guarantees != MATURITY:
            death_guarantee += premium
        if terms.guarantee_premiums and terms.guarantees != DEATH:
            maturity_guarantee += premium

    policy_fee = risk_charge = ending = 0.0
    if terms.policy_fee or terms.risk_charge:
        policy_fee, risk_charge = _charges_due(terms, clock, account, max(death_guarantee, refund))
        has_guarantee = maturity_guarantee > 0 or terms.withdrawal > 0
        may_lapse = not has_guarantee if terms.lapses_when_empty == ABSENT else terms.lapses_when_empty > 0
        ending = 1.0 if may_lapse and policy_fee + risk_charge > account else 0.0
        policy_fee, risk_charge = collected(account, policy_fee, risk_charge)
        account = account - policy_fee - risk_charge

    invested = account
    grown = invested * growth
    account = grown * (1 - terms.fee)
    if terms.roll_up != 1 or terms.ratchet:
        locked_in = account if terms.ratchet and clock.ends_policy_year else 0.0
        if terms.guarantees != MATURITY:
            death_guarantee = max(death_guarantee * terms.roll_up, locked_in)
        if terms.guarantees != DEATH:
            maturity_guarantee = max(maturity_guarantee * terms.roll_up, locked_in)

    forgone = (grown - invested) / 2 * (1 - terms.fee) if terms.claims_priced_at == MIDDLE else 0.0
    on_death = account - forgone
    death = max(terms.death_multiple * on_death, death_guarantee)
    death_cost = death - on_death if terms.death_multiple >= 1 else max(death - on_death, 0.0)

    withdrawal = living_cost = 0.0
    if terms.withdrawal:
        due = terms.withdrawal * clock.length
        withdrawal = min(due, max(terms.withdrawal_balance - due * clock.step, 0.0))
        living_cost = max(withdrawal - account, 0.0)
        account = max(account - withdrawal, 0.0)
    maturity = max(account, maturity_guarantee)
    if clock.steps_left == 0:
        living_cost += maturity - account
    on_surrender = max(account - forgone, 0.0) if terms.claims_priced_at == MIDDLE else account

    return (account, death_guarantee, maturity_guarantee), flows(
        premium=premium,
        death=death,
        withdrawal=withdrawal,
        surrender=on_surrender * (1 - terms.surrender_penalty),
        maturity=maturity,
        lapse_factor=lapse_factor(terms, maturity_guarantee, account),
        fee=grown * terms.fee,
        death_cost=death_cost,
        living_cost=living_cost,
        allocation_charge=premium - allocated,
        policy_fee=policy_fee,
        risk_charge=risk_charge,
        surrender_charge=on_surrender * terms.surrender_penalty if terms.surrender_penalty else 0.0,
        ending=ending,
    )


class UnitLinked(Charged):
    state_names: ClassVar[tuple[str, ...]] = ("account", "death guarantee", "maturity guarantee")
    invested: ClassVar[str] = "account"
    is_itemised: ClassVar[bool] = True
    floors: ClassVar[tuple[str, ...]] = ("death_guarantee", "maturity_guarantee", "guarantee_premiums")
    times_its_premiums: ClassVar[bool] = True
    usual_line: ClassVar[str] = "unit_linked"
    option_parameters: ClassVar[tuple[str, ...]] = (*floors, "ratchet", "withdrawal")

    type: str = "unit_linked"
    fund: FundWeights = Field(
        default=None,
        description="The account is invested in this fund, or in these weights, which are rebalanced each step.",
        examples=[{"equity": 0.7, "bonds": 0.3}],
    )
    account: LevelAmount = Field(default=0.0, description="This is the value of the units today.", examples=[80_000])
    premium: Amount = Field(default=0.0, description="This yearly premium is paid into the account.", examples=[2400])
    fee: Fee = Field(
        default=0.0,
        description="This is the yearly management charge. A step of dt years multiplies the account by 1 − fee × dt.",
        examples=[0.012],
    )
    death_multiple: Multiple = Field(
        default=1.0, description="Death pays at least this multiple of the account.", examples=[1.01]
    )
    death_guarantee: LevelAmount = Field(default=0.0, description="Death pays at least this amount.", examples=[75_000])
    maturity_guarantee: LevelAmount = Field(
        default=0.0, description="Maturity pays at least this amount.", examples=[75_000]
    )
    guarantees: Annotated[str, Parameter(choices=("both", "death", "maturity"))] = Field(
        default="both",
        description="This says which guarantees exist. With `both`, one that starts at 0 still gains premiums and "
        "ratchets.",
        examples=["death"],
    )
    guarantee_premiums: Flag = Field(
        default=False, description="If true, each premium is added to the guarantees.", examples=[True]
    )
    roll_up: RollUp = Field(
        default=0.0, description="The guarantees grow at this annually compounded rate.", examples=[0.02]
    )
    ratchet: Flag = Field(
        default=False,
        description="If true, the guarantees rise to the account on each policy anniversary.",
        examples=[True],
    )
    surrender_penalty: Share = Field(
        default=0.0, description="A surrender loses this share of the account.", examples=[0.03]
    )
    dynamic_lapse: DynamicLapse = Field(
        default=DynamicLapse(),
        description="This makes lapses react to the ratio of the maturity guarantee to the account.",
        examples=[{"slope": 1, "floor": 0.5}],
    )
    withdrawal: LevelAmount = Field(
        default=0.0,
        description="This yearly amount is paid out of the account, and in full even when the account is empty.",
        examples=[5000],
    )
    withdrawal_balance: LevelAmount = Field(
        default=0.0, description="Withdrawals stop once they add up to this amount.", examples=[60_000]
    )
    claims_priced_at: Annotated[str, Parameter(choices=("end", "middle"))] = Field(
        default="end",
        description="With `middle`, deaths and surrenders get half of their step's return. They are paid at the "
        "step's end either way.",
        examples=["middle"],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        death_guarantee = 0.0 if terms.guarantees == MATURITY else terms.death_guarantee
        maturity_guarantee = 0.0 if terms.guarantees == DEATH else terms.maturity_guarantee
        return terms.account, death_guarantee, maturity_guarantee

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        return account_step(terms, state, clock, growth, clock.premium_due)

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        account, death_guarantee, maturity_guarantee = state
        if terms.ratchet and terms.guarantees != MATURITY:
            death_guarantee = max(death_guarantee, account)
        if terms.ratchet and terms.guarantees != DEATH:
            maturity_guarantee = max(maturity_guarantee, account)
        return account, death_guarantee, maturity_guarantee

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return state[0] * (1 - terms.surrender_penalty)

    @staticmethod
    def is_linear_in_returns(terms: PolicyTerms) -> Array:
        """By policy. With no maturity guarantee, dynamic lapse has nothing to react to."""
        options = ("death_guarantee", "maturity_guarantee", "guarantee_premiums", "ratchet", "withdrawal")
        may_empty_it = ("policy_fee", "risk_charge")
        return ~np.any([terms.may_be_nonzero(name) for name in (*options, *may_empty_it)], axis=0)

    @classmethod
    def fee_on_account(cls, level: Mapping[str, float]) -> float | None:
        is_priced_at_end = level.get("claims_priced_at") == END
        if cls.keeps_shipped_rule() and is_priced_at_end and level.get("fee", 1) < 1 <= level.get("death_multiple", 0):
            return level["fee"] / (1 - level["fee"])
        return None

    @classmethod
    def affine_parameters(cls) -> set[str]:
        others = ("ratchet", "dynamic_lapse", "withdrawal", "claims_priced_at", *CHARGES, *COSTS)
        return {name for name in cls.parameters() if not name.startswith(others)}

    @staticmethod
    def guaranteed(terms: Any) -> Guaranteed:
        growth = np.cumprod(terms.roll_up, axis=1)
        death = terms.death_guarantee * growth * (terms.guarantees != MATURITY)
        maturity = terms.maturity_guarantee * growth * (terms.guarantees != DEATH)
        return Guaranteed(
            terms.account[:, 0],
            terms.premium,
            1 - terms.fee,
            terms.death_multiple,
            death,
            maturity,
            1 - terms.surrender_penalty,
        )

    @classmethod
    def doubts(cls, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        rising = (terms["ratchet"] + terms["guarantee_premiums"] > 0) & (terms["guarantees"] == BOTH)
        yield (
            rising & ((terms["death_guarantee"] > 0) != (terms["maturity_guarantee"] > 0)),
            "one guarantee starts at 0, but will rise with the other",
            'If the policy has only one, set guarantees = "death" or "maturity".',
        )
        yield (
            (terms["withdrawal"] > 0) & (terms["withdrawal_balance"] == 0),
            "there is a withdrawal but no withdrawal_balance, so nothing is withdrawn",
            "Give the balance that is left to withdraw.",
        )
        yield crossed_bounds(terms)
