"""A yearly cliquet: Hainaut, Devolder and Pelsser's participating policy."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from valuation.contracts.contract import Clock, Contract, Flows, FundWeights, State, Terms, flows
from valuation.contracts.parameters import ByYear, LevelAmount, Multiple, Parameter

# The rule sees a year's growth.
ContinuousRate = Annotated[
    ByYear, Parameter(low=-1, high=5, usual=0.2, by_policy_year=True, per_step=lambda rate, _: np.exp(rate))
]


class Cliquet(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("account", "invested")
    invested: ClassVar[str] = "fund_index"
    usual_line: ClassVar[str] = "with_profit"
    discretionary_parameters: ClassVar[tuple[str, ...]] = ("participation",)
    option_parameters: ClassVar[tuple[str, ...]] = ("account",)

    type: str = "cliquet"
    fund: FundWeights = Field(
        default=None, description="The account's yearly credit follows this fund or mix.", examples=["equity"]
    )
    account: LevelAmount = Field(
        default=0.0,
        description="This is the account as last credited, which maturity and surrender pay.",
        examples=[100_000],
    )
    fund_index: Annotated[float, Parameter(high=1e6, usual=3)] = Field(
        default=1.0,
        description="This is the fund's level today, over its level at the last policy anniversary.",
        examples=[1.04],
    )
    guaranteed_rate: ContinuousRate = Field(
        default=0.0,
        description="The account grows by at least this continuous rate in each policy year.",
        examples=[0.01],
    )
    participation: Annotated[ByYear, Parameter(high=100, usual=2, by_policy_year=True)] = Field(
        default=0.0,
        description="The account is multiplied by this times the fund's growth factor, if that beats the guarantee.",
        examples=[0.9],
    )
    death_multiple: Multiple = Field(
        default=1.0, description="Death pays this multiple of the account.", examples=[1.1]
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, terms.account * terms.fund_index

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        account, invested = state  # the second is the account, had it followed the fund since the last credit
        invested *= growth
        if clock.ends_policy_year:
            invested = account = max(terms.guaranteed_rate * account, terms.participation * invested)
        return (account, invested), flows(death=terms.death_multiple * account, surrender=account, maturity=account)

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        account, invested = state
        account = max(terms.guaranteed_rate * account, terms.participation * invested)
        return account, account

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return state[0]
