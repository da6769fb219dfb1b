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

    slope: Annotated[Number, Field(gt=0, le=100)] = Field(
        description="At each of the fund's anniversaries, a further slope × (market rate − credited rate − margin) "
        "of the policies surrender.",
        examples=[5],
    )
    margin: Annotated[Number, Field(ge=-0.1, le=0.1)] = Field(
        default=0.0, description="Extra lapses start at this gap between the two rates.", examples=[0.01]
    )
    cap: Annotated[Number, Field(gt=0, lt=1)] = Field(
        default=0.3, description="At most this share leaves in a year through extra lapses.", examples=[0.2]
    )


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
    pool: str = Field(description="The policy belongs to this with-profit fund.", examples=["with profits"])
    account: LevelAmount = Field(
        default=0.0,
        description="This is the policy's reserve today, with its bonuses so far. Maturity pays the account.",
        examples=[42_000],
    )
    premium: Amount = Field(default=0.0, description="This is the yearly premium.", examples=[1200])
    allocation: Allocation = Field(
        default=1.0,
        description="This share of each premium goes into the account. The rest pays for cover and expenses.",
        examples=[0.97],
    )
    guaranteed_rate: Annotated[float, Parameter(low=-0.1, high=0.2, usual=0.08)] = Field(
        default=0.0,
        description="The account earns at least this annually compounded rate. Policies with the same rate are a "
        "generation.",
        examples=[0.0225],
    )
    death_benefit: Amount = Field(
        default=0.0,
        description="This is the sum assured on death, with its bonuses so far. Death pays at least this, and future "
        "bonuses on top.",
        examples=[60_000],
    )
    maturity_benefit: LevelAmount = Field(
        default=0.0,
        description="This is the sum assured at maturity, with its bonuses so far. The account grows to it by level "
        "savings, and `allocation` is then not used.",
        examples=[60_000],
    )
    surrender_penalty: Share = Field(
        default=0.0,
        description="A surrender loses this share of the guaranteed account. Future bonuses are paid in full.",
        examples=[0.02],
    )
    extra_lapse: ExtraLapse | None = Field(
        default=None,
        description="This adds surrenders in each year in which the market rate beats the credited rate.",
        examples=[{"slope": 5, "margin": 0.01}],
    )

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
