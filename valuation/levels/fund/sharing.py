"""The rule by which a with-profit fund shares each year's profit. It is arithmetic on arrays of scenarios."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from scenarios.base.settings import (
    NonNegative,
    Number,
    Settings,
    Whole,
    WrittenAs,
    from_plugins,
    one_of,
    problem,
    refusal,
)

Figures = Any  # a number, or one for each scenario
Share = Annotated[Number, Field(ge=0, le=1)]
Rate = Annotated[Number, Field(ge=-0.1, le=0.2)]
BALANCES = ("reserve", "capitalisation_reserve", "credited_rate")  # the keys that state today's position
TINY = 1e-100
HIGHEST_RATE = 1.0  # that can be declared


@dataclass(frozen=True, eq=False)
class FundYear:
    """What a rule knows at the end of a year, before its bonus."""

    year: int  # 1 at the first anniversary of the valuation date
    income: Figures  # at book value, on what the fund holds for policyholders
    guaranteed_interest: Figures
    technical_result: Figures  # from deaths, surrenders and expenses
    unrealised_gains: Figures  # on its funds, such as equities
    reserve: Figures  # for profit sharing
    reserve_due: Figures  # the part of it that must be paid out now
    market_rate: Figures
    last_rate: Figures  # that was declared
    accounts_by_rate: Mapping[float, Figures]  # that earn the year's interest, by their guaranteed rate

    @property
    def accounts(self) -> Figures:
        return sum(self.accounts_by_rate.values(), 0.0)

    def bonus_at(self, rate: Figures) -> Figures:
        """What it costs to credit this rate to all whose guarantee is lower."""
        return sum((each * np.maximum(rate - own, 0) for own, each in self.accounts_by_rate.items()), 0.0)

    def rate_for(self, bonus: Figures) -> Figures:
        """The inverse of `bonus_at`. That is the largest of some lines, so this is the least of their inverses."""
        found = HIGHEST_RATE
        accounts = interest = 0.0
        for own in sorted(self.accounts_by_rate):
            held = np.maximum(self.accounts_by_rate[own], TINY)
            accounts, interest = accounts + held, interest + held * own
            found = np.minimum(found, (bonus + interest) / accounts)
        return found


class Decision(NamedTuple):
    profit_share: Figures  # what goes into the reserve, or out of it if negative
    bonus: Figures  # beyond the guaranteed interest. The reserve pays it, and shareholders pay what that lacks.
    realised_gains: Figures = 0.0


class TerminalBonus(Settings):
    reserve: Share = Field(
        default=1.0, description="A policy that leaves takes this part of its share of the reserve.", examples=[0.6]
    )
    gains: Share = Field(
        default=0.0,
        description="A policy that leaves takes this part of its share of the fund's unrealised gains.",
        examples=[0.5],
    )


class ProfitSharing(Settings):
    """A rule. Subclasses add keys, and `decide`. The fund itself pays out what is due from the reserve."""

    type: str
    reserve_years: Annotated[Whole, Field(ge=0, le=100)] = Field(
        description="What enters the reserve must be credited within so many years, whatever the target. With 0 it "
        "is credited at once.",
        examples=[8],
    )
    reserve: Annotated[NonNegative | tuple[NonNegative, ...], WrittenAs(float | list[float])] = Field(
        default=0.0,
        description="This is today's reserve for profit sharing. One figure is due evenly over `reserve_years`, and "
        "a list gives what is due in each year.",
        examples=[4_300_000],
    )
    capitalisation_reserve: NonNegative | None = Field(
        default=None,
        description="If it is given, this reserve takes the gains on sales of bonds, and their losses as far as it "
        "can. Shareholders get what is left of it.",
        examples=[1_500_000],
    )
    credited_rate: Rate | None = Field(
        default=None, description="The fund declared this rate last year.", examples=[0.024]
    )
    market_term: Annotated[Whole, Field(ge=1, le=100)] = Field(
        default=10, description="The market rate is the annually compounded zero rate for so many years.", examples=[5]
    )
    terminal_bonus: TerminalBonus = Field(
        default=TerminalBonus(),
        description="This sets what a policy takes with it when it leaves, in any way.",
        examples=[{"reserve": 0.6, "gains": 0.5}],
    )

    def decide(self, year: FundYear) -> Decision:
        raise NotImplementedError

    @model_validator(mode="before")
    @classmethod
    def _plain_reserve(cls, given: Any) -> Any:
        """A union would give a fault for each of its forms."""
        reserve = given.get("reserve", 0) if isinstance(given, dict) else 0
        amounts = reserve if isinstance(reserve, list | tuple) else [reserve]
        if not all(type(amount) in (int, float) and amount >= 0 for amount in amounts):
            raise refusal(problem(("reserve",), "it must be an amount of 0 or more, or a list of those."))
        return given

    @model_validator(mode="after")
    def _reserve_is_paid_in_time(self) -> Self:
        if isinstance(self.reserve, tuple) and len(self.reserve) > max(self.reserve_years, 1):
            raise refusal(problem(("reserve",), "it has more years than reserve_years. Add up the last ones."))
        return self

    @property
    def opening_reserve(self) -> list[float]:
        """By the year in which it is due. One figure is spread evenly."""
        years = max(self.reserve_years, 1)
        if isinstance(self.reserve, tuple):
            return [*self.reserve, *[0.0] * max(years - len(self.reserve), 0)]
        return [self.reserve / years] * years


class TargetRate(ProfitSharing):
    """Policyholders get a least share of the income. The reserve and unrealised gains then steer to a target rate."""

    type: str = Field(
        default="target_rate",
        description="This names the rule. Write the name of your own to use one from a plugin.",
        examples=["target_rate"],
    )
    least_share: Annotated[Number, Field(gt=0, le=1)] = Field(
        description="Policyholders are owed this share of the book income, guaranteed interest included.",
        examples=[0.85],
    )
    technical_share: Share = Field(
        default=0.0,
        description="Policyholders are owed this share of a technical profit. Shareholders bear a technical loss.",
        examples=[0.9],
    )
    target: Rate | None = Field(
        default=None,
        description="The fund aims to credit this rate. The default is the market rate plus `margin`.",
        examples=[0.03],
    )
    margin: Rate = Field(
        default=0.0, description="This is added to the market rate to give the target.", examples=[-0.005]
    )
    smoothing: Share = Field(default=0.0, description="Last year's rate has this weight in the target.", examples=[0.7])
    realises: Share = Field(
        default=1.0,
        description="To reach the target, a year may realise at most this share of the unrealised gains on funds.",
        examples=[0.5],
    )

    @model_validator(mode="after")
    def _has_what_its_target_needs(self) -> Self:
        if self.smoothing and self.credited_rate is None:
            raise refusal(problem(("credited_rate",), "smoothing starts from last year's rate. Add it."))
        if self.target is not None and "margin" in self.model_fields_set:
            raise refusal(problem(("margin",), "it is added to the market's rate, and target replaces that. Keep one."))
        return self

    def decide(self, year: FundYear) -> Decision:
        aim = year.market_rate + self.margin if self.target is None else self.target
        wanted = year.bonus_at(self.smoothing * year.last_rate + (1 - self.smoothing) * aim)

        owed = self.least_share * year.income + self.technical_share * np.maximum(year.technical_result, 0)
        lacking = year.guaranteed_interest + np.maximum(wanted - year.reserve_due, 0) - owed
        realised = np.clip(lacking / self.least_share, 0, self.realises * year.unrealised_gains)

        profit_share = np.maximum(owed + self.least_share * realised - year.guaranteed_interest, 0)
        return Decision(profit_share, np.minimum(wanted, year.reserve + profit_share), realised)


RULES: dict[str, type[ProfitSharing]] = {"target_rate": TargetRate}


def _any_rule(given: Any, info: ValidationInfo) -> ProfitSharing:
    named = {"type": "target_rate"} | given if isinstance(given, dict) else given
    return one_of(RULES, "type", named, info, ProfitSharing)


AnySharing = Annotated[
    ProfitSharing, PlainValidator(_any_rule), WrittenAs(lambda: TargetRate | from_plugins("type", RULES))
]
