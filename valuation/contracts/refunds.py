"""Benefits that refund the premiums paid. The rule keeps their sum as the last part of its state."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

from numba.extending import register_jitable
from pydantic import Field, model_validator

from scenarios.base.settings import Array, Floats, Settings, problem, refusal
from valuation.contracts.contract import Clock, Contract, Flows, State, Terms, flows
from valuation.contracts.on_reserve import MayRestOnReserve, OnReserve
from valuation.contracts.paid_up import PaidUpTraditional, PaidUpUnitLinked
from valuation.contracts.parameters import ABSENT, Multiple, Parameter
from valuation.contracts.traditional import Traditional
from valuation.contracts.unit_linked import UnitLinked, account_step

REFUNDS = ("refund.death", "refund.surrender", "refund.maturity")

_inlined = register_jitable(forceinline=True, error_model="numpy")
_traditional_step = _inlined(Traditional.step)
_opening_account = _inlined(UnitLinked.start)
_account_on_anniversary = _inlined(UnitLinked.on_anniversary)


class Refund(Settings):
    """Each benefit is at least so many times the premiums paid."""

    death: Multiple = Field(
        default=0.0, description="Death pays at least this multiple of the premiums paid.", examples=[1]
    )
    surrender: Multiple = Field(
        default=0.0, description="A surrender pays at least this multiple of the premiums paid.", examples=[0.5]
    )
    maturity: Multiple = Field(
        default=0.0, description="Maturity pays at least this multiple of the premiums paid.", examples=[1.05]
    )


class Refunding(Contract):
    refund: Refund = Field(
        default=Refund(),
        description="Each benefit is at least this multiple of the premiums paid, with no interest.",
        examples=[{"death": 1, "maturity": 1.05}],
    )
    premiums_paid: Annotated[float | None, Parameter(money=True, if_absent=ABSENT)] = Field(
        default=None,
        description="The policy has paid so much in premiums up to today. Every policy with a refund needs it, so "
        "write 0 for a new one.",
        examples=[14_400],
    )

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        refunds = any(self.has_nonzero(name) for name in REFUNDS) | (sum(terms[name] for name in REFUNDS) > 0)
        yield (
            refunds & (terms["premiums_paid"] == ABSENT),
            "it refunds its premiums, but has no premiums_paid",
            "Give those up to today, and 0 for a new policy.",
        )


@_inlined
def opening_premiums(terms: Terms) -> float:
    return max(terms.premiums_paid, 0.0)


@_inlined
def with_refunds(terms: Terms, clock: Clock, paid: Flows, premiums: float) -> Flows:
    """What a refund adds on death or at maturity counts among the costs of guarantees."""
    death = max(paid.death, terms.refund_death * premiums)
    maturity = max(paid.maturity, terms.refund_maturity * premiums)
    surrender = max(paid.surrender, terms.refund_surrender * premiums * (1 - paid.ending))
    return flows(
        premium=paid.premium,
        death=death,
        withdrawal=paid.withdrawal,
        surrender=surrender,
        maturity=maturity,
        lapse_factor=paid.lapse_factor,
        ending=paid.ending,
        fee=paid.fee,
        allocation_charge=paid.allocation_charge,
        policy_fee=paid.policy_fee,
        risk_charge=paid.risk_charge,
        surrender_charge=paid.surrender_charge - (surrender - paid.surrender),
        death_cost=paid.death_cost + death - paid.death,
        living_cost=paid.living_cost + (maturity - paid.maturity if clock.steps_left == 0 else 0.0),
    )


class RefundingTraditional(Refunding, Traditional):
    state_names: ClassVar[tuple[str, ...]] = (*Traditional.state_names, "premiums paid")
    premium_rises_by: ClassVar[str] = Traditional.premium_rises_by
    times_its_premiums: ClassVar[bool] = True

    type: str = "traditional"

    @staticmethod
    def start(terms: Terms) -> State:
        return 0.0, 0.0, 0.0, 0.0, opening_premiums(terms)

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        rises, paid = _traditional_step(terms, state[:4], clock, growth)
        premiums = state[4] + paid.premium
        return (*rises, premiums), flows(
            premium=paid.premium,
            death=max(paid.death, terms.refund_death * premiums),
            surrender=max(paid.surrender, terms.refund_surrender * premiums),
            maturity=max(paid.maturity, terms.refund_maturity * premiums),
            lapse_factor=paid.lapse_factor,
        )

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return terms.benefit_growth, terms.premium_growth, 0.0, 0.0, state[4]

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return max(terms.surrender_value, terms.refund_surrender * state[4])

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        return "death_benefit", "maturity_benefit", "premium", "premiums_paid"


class RefundingUnitLinked(Refunding, UnitLinked):
    state_names: ClassVar[tuple[str, ...]] = (*UnitLinked.state_names, "premiums paid")
    times_its_premiums: ClassVar[bool] = True
    floors: ClassVar[tuple[str, ...]] = ()
    option_parameters: ClassVar[tuple[str, ...]] = (*UnitLinked.option_parameters, *REFUNDS)

    type: str = "unit_linked"

    @staticmethod
    def start(terms: Terms) -> State:
        return (*_opening_account(terms), opening_premiums(terms))

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        premiums = state[3] + terms.premium * clock.premium_due
        own, paid = account_step(terms, state[:3], clock, growth, clock.premium_due, terms.refund_death * premiums)
        return (*own, premiums), with_refunds(terms, clock, paid, premiums)

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return (*_account_on_anniversary(terms, state[:3]), state[3])

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return max(state[0] * (1 - terms.surrender_penalty), terms.refund_surrender * state[3])


class _RefundingOrPaidUp(Refunding):
    """Only for checking a run file's keys."""

    @model_validator(mode="after")
    def _has_one_of_the_two(self) -> Self:
        if "refund" in self.model_fields_set and self.sets("paid_up"):
            raise refusal(problem(("refund",), "paid-up policies would each have their own premiums. Remove paid_up."))
        if "refund" not in self.model_fields_set and self.sets("premiums_paid"):
            raise refusal(problem(("premiums_paid",), "nothing refunds them. Add refund, or remove this key."))
        return self


class AnyTraditional(_RefundingOrPaidUp, MayRestOnReserve):
    type: str = "traditional"

    def leanest(self) -> Contract:
        if self.on_reserve.reserve:
            return self._as(OnReserve)
        has_refund = "refund" in self.model_fields_set
        return self._as(RefundingTraditional if has_refund else PaidUpTraditional).leanest()


class AnyUnitLinked(_RefundingOrPaidUp, PaidUpUnitLinked):
    type: str = "unit_linked"

    def leanest(self) -> Contract:
        has_refund = "refund" in self.model_fields_set
        return self._as(RefundingUnitLinked if has_refund else PaidUpUnitLinked).leanest()
