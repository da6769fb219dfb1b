"""Term assurance, mortgage cover, whole life and endowments: benefits and premiums that the market cannot move."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from numba.extending import register_jitable
from pydantic import Field

from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Clock, Flows, State, Terms, flows
from valuation.contracts.parameters import Amount, Parameter, Rate, compounded
from valuation.contracts.rate_lapse import LevelRateLapse, doubts_of_rate_lapse, rate_lapse_factor
from valuation.contracts.two_lives import TwoLives

LEVEL, REPAYMENT = 0, 1


@register_jitable(forceinline=True, error_model="numpy")
def annuity_certain(accumulation: float, payments: int) -> float:
    """The value of 1 at the end of each of so many steps, where 1 grows to `accumulation` in a step."""
    if accumulation == 1:
        return float(payments)
    return float((1 - accumulation ** -float(payments)) / (accumulation - 1))


class Traditional(TwoLives):
    state_names: ClassVar[tuple[str, ...]] = ("rise in benefits", "rise in premium", "share repaid", "")
    rate_parameters: ClassVar[tuple[str, ...]] = ("rate_lapse.slope",)
    premium_rises_by: ClassVar[str] = "premium_growth"
    times_its_premiums: ClassVar[bool] = True
    option_parameters: ClassVar[tuple[str, ...]] = ("surrender_value",)

    type: str = "traditional"
    premium: Amount = Field(default=0.0, description="This is today's yearly premium.", examples=[1200])
    death_benefit: Amount = Field(default=0.0, description="This is today's sum assured on death.", examples=[250_000])
    maturity_benefit: Amount = Field(
        default=0.0, description="This is today's sum assured at maturity.", examples=[100_000]
    )
    surrender_value: Amount = 0.0
    cover: Annotated[str, Parameter(choices=("level", "repayment"))] = Field(
        default="level",
        description="The death benefit stays level, or falls as the balance of a repayment loan does.",
        examples=["repayment"],
    )
    loan_rate: Annotated[float, Parameter(high=0.5, usual=0.2, per_step=compounded)] = Field(
        default=0.0, description="The loan behind a repayment cover has this annually compounded rate.", examples=[0.04]
    )
    benefit_growth: Rate = Field(
        default=0.0,
        description="The death and maturity benefits rise by this rate on each policy anniversary.",
        examples=[0.02],
    )
    premium_growth: Rate = Field(
        default=0.0, description="The premium rises by this rate on each policy anniversary.", examples=[0.03]
    )
    rate_lapse: LevelRateLapse = Field(
        default=LevelRateLapse(),
        description="This makes lapses react to interest rates.",
        examples=[{"slope": 50, "credited": 0.025}],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return 0.0, 0.0, 0.0, 0.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        benefit_rise, premium_rise, repaid, repayment = state  # the last two are shares of today's loan
        last_rise = terms.benefit_growth if clock.anniversary_before_maturity else 0.0
        paid = flows(
            premium=terms.premium * (1 + premium_rise) * clock.premium_due,
            death=terms.death_benefit * (1 + benefit_rise) * (1 - repaid),
            surrender=terms.surrender_value,
            maturity=terms.maturity_benefit * (1 + benefit_rise) * (1 + last_rise),
            lapse_factor=rate_lapse_factor(terms, clock, terms.rate_lapse_credited),
        )
        if terms.cover == REPAYMENT:
            if clock.step == 0:
                repayment = 1 / annuity_certain(terms.loan_rate, clock.steps_left + 1)
            interest = (1 - repaid) * (terms.loan_rate - 1)
            repaid += repayment - interest
        if clock.ends_policy_year:
            benefit_rise += (1 + benefit_rise) * terms.benefit_growth
            premium_rise += (1 + premium_rise) * terms.premium_growth
        return (benefit_rise, premium_rise, repaid, repayment), paid

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return terms.benefit_growth, terms.premium_growth, 0.0, 0.0

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return terms.surrender_value

    def later(self, years: float, prices: float) -> Self:
        found = super().later(years, prices)._times(self._rise("premium_growth", years), "premium")
        return found._times(self._rise("benefit_growth", years), "death_benefit", "maturity_benefit")

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        return ("death_benefit", "maturity_benefit") if cls.keeps_shipped_rule() else super().main_amounts()

    @classmethod
    def first_premium(cls, terms: Mapping[str, Floats], years: Array) -> Floats:
        return terms["premium"] / (1 + terms["premium_growth"]) ** years

    @classmethod
    def doubts(cls, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield (
            (terms["loan_rate"] > 0) & (terms["cover"] == LEVEL),
            "its cover is level, and so does not use loan_rate",
            'Set cover = "repayment", or remove the rate.',
        )
        yield from doubts_of_rate_lapse(terms)
