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
    fund: FundWeights = None
    account: LevelAmount = 0.0
    fund_index: Annotated[float, Parameter(high=1e6, usual=3)] = Field(
        default=1.0, description="the fund today, over its level at the last credit"
    )
    guaranteed_rate: ContinuousRate = 0.0
    participation: Annotated[ByYear, Parameter(high=100, usual=2, by_policy_year=True)] = 0.0
    death_multiple: Multiple = 1.0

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
