"""A member of a with-profit fund. The rule gives what is guaranteed, and the fund adds the bonuses."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

from numba.extending import register_jitable
from pydantic import Field

from scenarios.base.settings import Array, Floats, Number, Settings
from valuation.contracts.charges import Allocation
from valuation.contracts.contract import Clock, Contract, Flows, State, Terms, flows
from valuation.contracts.links import Calendar, Link, PolicyTerms
from valuation.contracts.parameters import Amount, LevelAmount, Parameter, Share


class ExtraLapse(Settings):
    """On each of the fund's anniversaries, slope × (market rate − credited rate − margin) of the policies surrender."""

    slope: Annotated[Number, Field(gt=0, le=100)] = Field(description="5 makes 10% surrender at a gap of 2%")
    margin: Annotated[Number, Field(ge=-0.1, le=0.1)] = Field(default=0.0, description="the gap at which they start")
    cap: Annotated[Number, Field(gt=0, lt=1)] = Field(default=0.3, description="the most that leave in a year")


@register_jitable(forceinline=True, error_model="numpy")
def _level_saving(terms: Terms, clock: Clock, account: float, interest: float) -> tuple[float, float]:
    """What takes the account to the maturity benefit, and the number of steps in which that is saved."""
    steps = clock.steps_left + 1.0
    paying = terms.premium_term - clock.months_in_force / 12 / clock.length
    saving = min(paying, steps) if terms.premium > 0 and paying > 0.5 else steps
    lacking = terms.maturity_benefit * interest**-steps - account
    annuity = saving if interest == 1 else (1 - interest**-saving) / (1 - 1 / interest)
    return lacking / annuity, saving


class Participating(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("account", "", "", "")
    times_its_premiums: ClassVar[bool] = True
    option_parameters: ClassVar[tuple[str, ...]] = ("account", "premium")

    type: str = "participating"
    pool: str = Field(description="the with-profit fund")
    account: LevelAmount = Field(default=0.0, description="today's, with the bonuses so far")
    premium: Amount = 0.0
    allocation: Allocation = Field(default=1.0, description="the share of each premium that goes into the account")
    guaranteed_rate: Annotated[float, Parameter(low=-0.1, high=0.2, usual=0.08)] = 0.0
    death_benefit: Amount = Field(default=0.0, description="death pays at least this, and the future bonuses on top")
    maturity_benefit: LevelAmount = Field(default=0.0, description="the sum that the account is guaranteed to reach")
    surrender_penalty: Share = Field(default=0.0, description="on the guaranteed account")
    extra_lapse: ExtraLapse | None = None

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.account, 1.0, 0.0, 0.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        account, interest, level_saving, saving_steps = state
        if clock.step == 0 and terms.guaranteed_rate:
            interest = (1 + terms.guaranteed_rate) ** clock.length
        if clock.step == 0 and terms.maturity_benefit:
            level_saving, saving_steps = _level_saving(terms, clock, account, interest)

        premium = terms.premium * clock.premium_due
        saved = terms.allocation * premium
        if terms.maturity_benefit:
            saved = level_saving if clock.step + 0.5 < saving_steps else 0.0
        account = (account + saved) * interest
        return (account, interest, level_saving, saving_steps), flows(
            premium=premium,
            death=max(account, terms.death_benefit) if terms.death_benefit else account,
            surrender=account * (1 - terms.surrender_penalty),
            maturity=account,
        )

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return state

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return state[0] * (1 - terms.surrender_penalty)

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        return ("account",)

    @property
    def in_pool(self) -> str | None:
        return self.pool

    def benefit_links(self, terms: PolicyTerms, calendar: Calendar) -> Iterator[tuple[Link, Array]]:
        """No one level raises its benefits. `FundSplitter` gives its parts."""
        return iter(())

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield (
            (terms["maturity_benefit"] > 0) & (terms["allocation"] != 1),
            "its account runs to its maturity_benefit, so its allocation is not used",
            "Keep one of the two.",
        )
        yield (
            (terms["maturity_benefit"] > 0) & (terms["account"] > 1.05 * terms["maturity_benefit"]),
            "its account is above its maturity_benefit, and would fall to that",
            "Add the bonuses so far to the maturity_benefit.",
        )
