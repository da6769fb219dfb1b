"""What an account pays at the start of each step: a share of the premium, a policy fee, and the price of its cover."""

from typing import Annotated

from numba.extending import register_jitable
from pydantic import Field

from valuation.contracts.contract import Contract
from valuation.contracts.parameters import ABSENT, Amount, ByYear, Parameter

Allocation = Annotated[ByYear, Parameter(high=10, usual=1.2, by_policy_year=True)]
RiskCharge = Annotated[ByYear, Parameter(high=100, usual=2, by_policy_year=True)]
CHARGES = ("allocation", "policy_fee", "risk_charge", "lapses_when_empty")


class Charged(Contract):
    allocation: Allocation = Field(
        default=1.0, description="This share of each premium goes into the account.", examples=[[0.6, 0.97]]
    )
    policy_fee: Amount = Field(default=0.0, description="The account pays this yearly amount.", examples=[48])
    risk_charge: RiskCharge = Field(
        default=0.0,
        description="The account pays this yearly rate on the sum at risk, as the cost of insurance.",
        examples=[0.002],
    )
    lapses_when_empty: Annotated[bool | None, Parameter(flag=True, if_absent=ABSENT)] = Field(
        default=None,
        description="If true, a policy whose account cannot pay its charges has cover for that step and then lapses. "
        "The default is true, unless it has a maturity or withdrawal guarantee.",
        examples=[False],
    )


@register_jitable(forceinline=True, error_model="numpy")
def collected(available: float, policy_fee: float, risk_charge: float) -> tuple[float, float]:
    """What an account can pay of each. The policy fee comes first."""
    fee = min(policy_fee, available)
    return fee, min(risk_charge, available - fee)
