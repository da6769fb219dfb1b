"""A with-profit policy whose bonus follows its funding ratio: Grosen and Jørgensen."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Clock, Contract, Flows, FundWeights, State, Terms, flows
from valuation.contracts.parameters import LevelAmount, Multiple, Rate, Share


class WithProfit(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("account", "assets", "")
    invested: ClassVar[str] = "assets"

    type: str = "with_profit"
    fund: FundWeights = None
    account: LevelAmount = 0.0
    assets: LevelAmount = 0.0
    guaranteed_rate: Rate = 0.0
    distribution_ratio: Share = 0.0
    target_buffer: Share = 0.0
    death_multiple: Multiple = 0.0

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, terms.assets, terms.assets

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        account, assets, opening_assets = state
        assets *= growth
        if clock.ends_policy_year:
            surplus = opening_assets - account * (1 + terms.target_buffer)
            account += max(terms.guaranteed_rate * account, terms.distribution_ratio * surplus)
            opening_assets = assets
        return (account, assets, opening_assets), flows(
            death=terms.death_multiple * account, surrender=account, maturity=account
        )

    @classmethod
    def doubts(cls, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield (
            (terms["assets"] == 0) & (terms["account"] * terms["distribution_ratio"] > 0),
            "the policy has no assets, so it never earns a bonus",
            "Give the assets that back it.",
        )
