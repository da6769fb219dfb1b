"""What a fund holds: its parts, each of one class and in one currency."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from scenarios.base.settings import Number, Positive, Settings, problem, refusal
from scenarios.market.credit import Currency, Rating
from scenarios.market.funds import class_of

IssuerType = Literal["corporate", "government", "other_government", "covered"]
BOND_KEYS = ("duration", "rating", "issuer_type")


def _class_of_part(given: Any) -> str:
    try:
        return "bond" if given == "bond" else class_of(given)
    except ValueError as error:
        raise ValueError(f'{error} Or write "bond".') from None


class FundPart(Settings):
    share: Annotated[Number, Field(gt=0, le=1)] = Field(
        description="This part is this share of the fund today. The shares must add up to 1.", examples=[0.4]
    )
    part_class: Annotated[
        Literal["equity_type_1", "equity_type_2", "property", "bond", "none"], BeforeValidator(_class_of_part)
    ] = Field(alias="class", description="This chooses the part's shock.", examples=["bond"])
    currency: Currency | None = Field(
        default=None,
        description="The part is exposed to this currency. The default is the fund's currency in the file, or else "
        "the run's.",
        examples=["USD"],
    )
    duration: Annotated[Positive, Field(le=100)] | None = Field(
        default=None, description="The part's bonds have this modified duration.", examples=[6]
    )
    rating: Rating | None = Field(
        default=None, description="The part's bonds have this rating or credit quality step.", examples=["A"]
    )
    issuer_type: IssuerType = Field(
        default="corporate",
        description="The part's bonds have this kind of issuer, as in the file of assets.",
        examples=["government"],
    )

    @classmethod
    def whole(cls, fund_class: str) -> Self:
        return cls.model_validate({"share": 1.0, "class": fund_class})

    @property
    def is_bond(self) -> bool:
        return self.part_class == "bond"

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        if not self.is_bond and (idle := [key for key in BOND_KEYS if key in self.model_fields_set]):
            raise refusal(problem((idle[0],), 'this is for the class "bond". Remove it.'))
        if self.is_bond and not self.duration:
            raise refusal(problem(("duration",), "bonds need it for their shocks. Add it, in years."))
        if self.is_bond and self.rating is None and self.issuer_type != "government":
            raise refusal(problem(("rating",), 'bonds need it for their spread risk. Add it, or write "unrated".'))
        return self


def _whole_fund(parts: tuple[FundPart, ...]) -> tuple[FundPart, ...]:
    if abs((total := sum(part.share for part in parts)) - 1) > 1e-9:
        raise ValueError(f"the shares add up to {total:.10g}. Make them add up to 1.")
    return parts


LookThrough = Annotated[tuple[FundPart, ...], AfterValidator(_whole_fund)]
