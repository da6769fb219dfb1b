"""The base of any contract that may be written on two lives."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

from pydantic import Field

from scenarios.base.settings import Array, Floats
from valuation.contracts.contract import Contract
from valuation.contracts.legs import ALIVE, BOTH_ALIVE, EITHER_ALIVE, Leg
from valuation.contracts.links import PolicyTerms
from valuation.contracts.parameters import AgeGap, Parameter

IN_FORCE_WHILE = {"single": ALIVE, "first_death": BOTH_ALIVE, "second_death": EITHER_ALIVE}


class TwoLives(Contract):
    """Its rule is that of one life. The policy "dies" at the first or the second death, as `lives` says."""

    leg_parameters: ClassVar[tuple[str, ...]] = ("lives",)

    lives: Annotated[str, Parameter(choices=tuple(IN_FORCE_WHILE))] = Field(
        default="single",
        description="The policy covers a single life, or ends at the first or the second death of two.",
        examples=["first_death"],
    )
    partner_age_gap: AgeGap = Field(
        default=None,
        description="This is the partner's age less the policyholder's, where the row gives no age for the partner.",
        examples=[-3],
    )

    @classmethod
    def policy_legs(cls, terms: Mapping[str, Floats] | PolicyTerms, entry: Array) -> Iterator[Leg]:
        return (Leg(terms["lives"] == code, status) for code, status in enumerate(IN_FORCE_WHILE.values()))
