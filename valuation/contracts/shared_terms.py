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
    share: Share = Field(
        default=0.0,
        description="The reinsurer takes this share of what lies above the retention. A treaty must give it, and a "
        "surplus treaty often has 1.",
        examples=[0.8],
    )
    retention: Annotated[float, Parameter()] = Field(
        default=0.0,
        description="The insurer keeps this much of each policy's death benefit today. With 0 the treaty is a quota "
        "share.",
        examples=[200_000],
    )
    commission: Commission = Field(
        default=0.0, description="The reinsurer pays back this share of its premiums.", examples=[0.15]
    )
    risk_premium: RiskPremium = Field(
        default=None,
        description="This yearly rate on the reinsured sum at risk is paid at each step's start. Without it, the "
        "treaty is on original terms.",
        examples=[0.002],
    )
    reinsurer: Annotated[str, Field(min_length=1)] | None = Field(
        default=None,
        description="This is the name of the reinsurer or its group, for counterparty risk. It cannot be a column.",
        examples=["North Re"],
    )
    rating: Rating | None = Field(
        default=None,
        description="This is the reinsurer's rating or credit quality step. It cannot be a column.",
        examples=["AA-"],
    )


class SharedTerms(Settings):
    type: str
    expense: Amount = Field(
        default=0.0, description="This is the yearly maintenance expense for each policy in force.", examples=[60]
    )
    expense_inflation: Rate = Field(
        default=0.0,
        description="Expenses rise by this rate on each anniversary of the valuation date.",
        examples=[0.02],
    )
    lapse: Decrement = Field(
        default=0.0,
        description="This is the yearly rate of lapse or surrender. A step of dt years has the rate 1 − (1 − "
        "lapse)^dt.",
        examples=[[0.1, 0.05]],
    )
    premium_frequency: Frequency = Field(
        default=None,
        description="Premiums are paid in so many instalments a year, on the policy's own dates. By default some is "
        "paid in each step.",
        examples=[12],
    )
    premium_term: PremiumTerm = Field(
        default=None, description="No premium is due from so many years after entry.", examples=[20]
    )
    commission: Commission = Field(
        default=0.0, description="This share of each premium is paid as commission with it.", examples=[[0.9, 0.03]]
    )
    clawback: Share = Field(
        default=0.0,
        description="This share of the first year's commission, as far as it has been paid, comes back on a lapse.",
        examples=[[1.0, 0.5, 0.0]],
    )
    initial_expense: Amount = Field(
        default=0.0,
        description="This expense is paid at entry, so only by new business and policies with 0 months in force. It "
        "is not inflated.",
        examples=[250],
    )
    claim_expense: Amount = Field(
        default=0.0,
        description="This expense is paid for each death, lapse and maturity, and is inflated as `expense` is.",
        examples=[120],
    )
    expense_on_nil_claims: Flag = Field(
        default=True, description="If false, a claim that pays nothing has no claim expense.", examples=[False]
    )
    reinsurance: Reinsurance = Field(
        default=Reinsurance(),
        description="This is the contract's proportional treaty.",
        examples=[{"share": 0.8, "retention": 200_000}],
    )
    expense_link: Flag = Field(
        default=False,
        description="If true, expenses follow the price index, on top of `expense_inflation`.",
        examples=[True],
    )
    mass_lapse: Annotated[float | None, Parameter(high=1, if_absent=ABSENT)] = Field(
        default=None,
        description="This share of policies surrenders at once in a mass lapse stress, in place of the stress's own "
        "share.",
        examples=[0.7],
    )
    initial_commission: Annotated[float, Parameter(high=100, usual=3)] = Field(
        default=0.0, description="This share of the yearly premium is paid as commission at entry.", examples=[0.4]
    )
    expense_inflation_from: Annotated[str, Parameter(choices=("valuation", "issue"))] = Field(
        default="valuation",
        description="Expenses are stated at this date. Those stated at issue rise on policy anniversaries.",
        examples=["issue"],
    )


# The keys after the first four. A contract that uses none of them gets a kernel without them.
COSTS = tuple(SharedTerms.model_fields)[4:]
