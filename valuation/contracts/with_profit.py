"""A with-profit policy whose bonus follows its funding ratio: Grosen and Jørgensen."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from numba.extending import register_jitable
from pydantic import Field

from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Clock, Contract, Flows, FundWeights, State, Terms, flows
from valuation.contracts.dates import ENDS_WITH_ANNIVERSARY, OPENS_WITH_ANNIVERSARY
from valuation.contracts.dynamic_lapse import EMPTY
from valuation.contracts.links import Bonus, BonusUntil, Calendar, Link, PolicyTerms
from valuation.contracts.parameters import LevelAmount, Multiple, Rate, Share
from valuation.contracts.rate_lapse import RateLapse, doubts_of_rate_lapse, rate_lapse_factor


@register_jitable(forceinline=True)
def with_bonus(terms: Terms, account: float, opening_assets: float) -> float:
    surplus = opening_assets - account * (1 + terms.target_buffer)
    return account + max(terms.guaranteed_rate * account, terms.distribution_ratio * surplus)


class WithProfit(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("account", "assets", "")
    invested: ClassVar[str] = "assets"
    rate_parameters: ClassVar[tuple[str, ...]] = ("rate_lapse.slope",)
    linked_benefit: ClassVar[str] = "account"
    left_to_links: ClassVar[tuple[str, ...]] = ("guaranteed_rate", "distribution_ratio")
    asks_for_death_multiple: ClassVar[bool] = True
    usual_line: ClassVar[str] = "with_profit"
    discretionary_parameters: ClassVar[tuple[str, ...]] = ("distribution_ratio",)
    option_parameters: ClassVar[tuple[str, ...]] = ("account",)

    type: str = "with_profit"
    fund: FundWeights = Field(
        default=None, description="The policy's assets grow with this fund or mix.", examples=["equity"]
    )
    account: LevelAmount = Field(
        default=0.0,
        description="This is the account as last credited, which maturity and surrender pay.",
        examples=[50_000],
    )
    assets: LevelAmount = Field(default=0.0, description="These assets back the policy today.", examples=[56_000])
    guaranteed_rate: Rate = Field(
        default=0.0, description="The account grows by at least this rate on each policy anniversary.", examples=[0.02]
    )
    distribution_ratio: Share = Field(
        default=0.0, description="The bonus rate is this share of the buffer above its target.", examples=[0.5]
    )
    target_buffer: Share = Field(
        default=0.0, description="The insurer aims for assets that exceed the account by this share.", examples=[0.1]
    )
    death_multiple: Multiple = Field(
        default=0.0,
        description="Death pays this multiple of the account. The run asks for it: write 1 for the account, or 0 for "
        "nothing.",
        examples=[1],
    )
    pool: str | None = Field(
        default=None, description="The policy shares the assets of this pool, in place of its own.", examples=["savers"]
    )
    rate_lapse: RateLapse = Field(
        default=RateLapse(),
        description="This makes lapses react to the gap between the market rate and the next bonus rate. It is not "
        "for members of a pool.",
        examples=[{"slope": 50}],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, terms.assets, terms.assets

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        account, assets, opening_assets = state
        assets *= growth
        if clock.ends_policy_year:
            account = with_bonus(terms, account, opening_assets)
            opening_assets = assets
        buffer = opening_assets / max(account, EMPTY) - 1 - terms.target_buffer
        next_bonus = max(terms.guaranteed_rate, terms.distribution_ratio * buffer)
        return (account, assets, opening_assets), flows(
            death=terms.death_multiple * account,
            surrender=account,
            maturity=account,
            lapse_factor=rate_lapse_factor(terms, clock, next_bonus),
        )

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        account, assets, _ = state
        return with_bonus(terms, account, assets), assets, assets

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return state[0]

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        return ("account",)

    @property
    def in_pool(self) -> str | None:
        return self.pool

    def benefit_links(self, terms: PolicyTerms, calendar: Calendar) -> Iterator[tuple[Link, Array]]:
        per_year = terms.steps_per_year
        first = np.where(terms.dates[:, OPENS_WITH_ANNIVERSARY] > 0, 0, per_year - terms.duration % per_year)
        first = np.where(terms.entry < 0, first, terms.entry + per_year)
        matures_too_soon = ((terms.term - first) % per_year == 0) & (terms.dates[:, ENDS_WITH_ANNIVERSARY] == 0)
        until = np.where(matures_too_soon, terms.term, 0)
        rates = ("guaranteed_rate", "distribution_ratio", "target_buffer")
        for alike in terms.alike(np.ones(len(first), bool), rates, [first, until, terms.entry]):
            one = alike[0]
            link: dict[str, Any] = {name: terms.yearly(name, one, first[one]) for name in rates}
            link["first"] = int(first[one])
            link["joins"] = None if terms.entry[one] < 0 else int(terms.entry[one])
            yield BonusUntil(**link, until=int(until[one])) if until[one] else Bonus(**link), alike

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        if self.pool:
            yield (
                terms["expense_on_nil_claims"] == 0,
                "in a pool, every claim costs the claim_expense",
                "Remove expense_on_nil_claims.",
            )

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from doubts_of_rate_lapse(terms)
        if self.pool:
            yield terms["assets"] > 0, "its pool's assets take the place of its own", "Remove assets."
            return
        yield (
            (terms["assets"] == 0) & (terms["account"] * terms["distribution_ratio"] > 0),
            "the policy has no assets, so it never earns a bonus",
            "Give the assets that back it.",
        )
