"""The parameters of every contract. The engine applies them around the contract's own rule."""

from typing import Annotated

from pydantic import Field

from scenarios.base import limits
from scenarios.base.settings import Settings
from scenarios.market.credit import Rating
from valuation.contracts.parameters import ABSENT, Amount, ByYear, Decrement, Flag, Parameter, Rate, Share, nearest_step

EACH_STEP = 0  # the premium frequency, if none is given
ORIGINAL_TERMS = -1  # the risk premium, if none is given
FROM_ISSUE = 1  # expense_inflation_from
EXPENSES = ("expense", "initial_expense", "claim_expense")

Frequency = Annotated[float | None, Parameter(high=12, allowed=(1, 2, 4, 12), if_absent=EACH_STEP)]
PremiumTerm = Annotated[float | None, Parameter(high=limits.TERM, if_absent=limits.TERM, per_step=nearest_step)]
Commission = Annotated[ByYear, Parameter(high=100, usual=2, by_policy_year=True)]  # the first year's may pass 1
RiskPremium = Annotated[ByYear | None, Parameter(high=1, by_policy_year=True, if_absent=ORIGINAL_TERMS)]


class Reinsurance(Settings):
    share: Share = 0.0
    retention: Annotated[float, Parameter()] = Field(default=0.0, description="of today's death_benefit")
    commission: Commission = Field(default=0.0, description="a share of the reinsurer's premiums")
    risk_premium: RiskPremium = Field(
        default=None, description="a yearly rate on the sum at risk; default: original terms"
    )
    reinsurer: Annotated[str, Field(min_length=1)] | None = Field(default=None, description="its name, or its group's")
    rating: Rating | None = Field(default=None, description="the reinsurer's")


class SharedTerms(Settings):
    type: str
    expense: Amount = 0.0
    expense_inflation: Rate = 0.0
    lapse: Decrement = 0.0
    premium_frequency: Frequency = Field(default=None, description="instalments a year; default: each step")
    premium_term: PremiumTerm = Field(default=None, description="years from entry")
    commission: Commission = Field(default=0.0, description="a share of each premium")
    clawback: Share = Field(default=0.0, description="of the first year's commission, on lapse")
    initial_expense: Amount = 0.0
    claim_expense: Amount = 0.0
    expense_on_nil_claims: Flag = True
    reinsurance: Reinsurance = Reinsurance()
    expense_link: Flag = Field(
        default=False, description="expenses follow the price index, on top of expense_inflation"
    )
    mass_lapse: Annotated[float | None, Parameter(high=1, if_absent=ABSENT)] = Field(
        default=None, description="the share of policies that surrender at once in a mass lapse stress"
    )
    initial_commission: Annotated[float, Parameter(high=100, usual=3)] = Field(
        default=0.0, description="a share of the yearly premium, paid at entry"
    )
    expense_inflation_from: Annotated[str, Parameter(choices=("valuation", "issue"))] = Field(
        default="valuation", description="the date at which expenses are stated"
    )


# The keys after the first four. A contract that uses none of them gets a kernel without them.
COSTS = tuple(SharedTerms.model_fields)[4:]
