"""Traditional policies whose surrender and paid-up values are a share of their net premium reserve."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

from numba.extending import register_jitable
from pydantic import Field, ValidationError, ValidationInfo, model_validator
from pydantic.json_schema import SkipJsonSchema

from scenarios.base.settings import Array, Floats, Settings, WrittenAs, problem, refusal
from valuation.contracts.contract import Clock, Flows, State, Terms, flows
from valuation.contracts.paid_up import PaidUpTraditional, made_paid_up
from valuation.contracts.parameters import ABSENT, Amount, ByYear, Parameter
from valuation.contracts.traditional import Traditional

KEYS = ("surrender_value", "paid_up_factor")
_inlined = register_jitable(forceinline=True, error_model="numpy")
_traditional_step = _inlined(Traditional.step)
_SCALE = Parameter(high=2, usual=1, by_policy_year=True, if_absent=ABSENT)
Factor = Annotated[ByYear | None, Parameter(high=1, by_policy_year=True, if_absent=ABSENT)]


class ShareOfReserve(Settings):
    reserve: str = Field(description="The value rests on the net premium reserve of this name.", examples=["statutory"])
    scale: Annotated[ByYear, _SCALE] = Field(
        default=1.0, description="The policy gets this share of its reserve.", examples=[0.9]
    )


class Shares(Settings):
    """Both keys' `ShareOfReserve`, as the rule reads them."""

    reserve: str = ""
    surrender_value: Annotated[ByYear | None, _SCALE] = None
    paid_up_factor: Annotated[ByYear | None, _SCALE] = None


def _checked(key: str, given: Any, info: ValidationInfo) -> ShareOfReserve:
    try:
        return ShareOfReserve.model_validate(given, context=info.context)
    except ValidationError as error:
        raise refusal(*(problem((key, *map(str, x["loc"])), x["msg"]) for x in error.errors())) from None


@_inlined
def _made_paid_up(terms: Terms, clock: Clock, steps_later: int) -> tuple[float, float]:
    """The share of the reserve buys the same benefits as a single premium, on the reserve's basis."""
    stopping, factor = made_paid_up(terms, clock, steps_later)
    if terms.on_reserve_paid_up_factor == ABSENT:
        return stopping, factor
    reserve = clock.reserve.closing if steps_later else clock.reserve.opening
    benefits = clock.reserve.closing_benefits if steps_later else clock.reserve.opening_benefits
    return stopping, terms.on_reserve_paid_up_factor * reserve / benefits if benefits > 0 else 0.0


@_inlined
def _surrender_value(terms: Terms, paying: float, levels: float, reserve: float, benefits: float) -> float:
    """A paid-up policy's reserve is the value of its benefits."""
    if terms.on_reserve_surrender_value == ABSENT:
        return terms.surrender_value * (paying + levels)
    return terms.on_reserve_surrender_value * (paying * reserve + levels * benefits)


class OnReserve(PaidUpTraditional):
    reads_reserve: ClassVar[bool] = True
    premium_rises_by: ClassVar[str] = Traditional.premium_rises_by
    times_its_premiums: ClassVar[bool] = True
    option_parameters: ClassVar[tuple[str, ...]] = (*Traditional.option_parameters, "on_reserve.surrender_value")
    on_anniversary = staticmethod(PaidUpTraditional.on_anniversary)

    type: str = "traditional"
    on_reserve: SkipJsonSchema[Shares] = Shares()

    @property
    def rests_on(self) -> str | None:
        return self.on_reserve.reserve

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        paid_up, their_levels = state[4:]
        stopping, factor = _made_paid_up(terms, clock, 0)
        paying = (1 - paid_up) * (1 - stopping)
        their_levels += (1 - paid_up) * stopping * factor

        rises, in_full = _traditional_step(terms, state[:4], clock, growth)
        paid = flows(
            premium=in_full.premium * paying,
            death=in_full.death * (paying + their_levels),
            surrender=_surrender_value(terms, paying, their_levels, *clock.reserve[2:]),
            maturity=in_full.maturity * (paying + their_levels),
            lapse_factor=in_full.lapse_factor,
        )
        stopping, factor = _made_paid_up(terms, clock, 1)
        return (*rises, 1 - paying * (1 - stopping), their_levels + paying * stopping * factor), paid

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return _surrender_value(terms, 1 - state[4], state[5], *clock.reserve[:2])

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        for key in (key for key in KEYS if self.sets(f"on_reserve.{key}")):
            yield (
                terms[key] > 0,
                f"it has a {key} of its own, but its contract takes that from the reserve",
                "List that column under ignore in [portfolio], or give the policy another contract.",
            )


class MayRestOnReserve(PaidUpTraditional):
    """Only for checking a run file's keys."""

    surrender_value: Annotated[Amount, WrittenAs(lambda: Amount | ShareOfReserve)] = Field(
        default=0.0, description="A surrender pays this amount, or a share of a net premium reserve.", examples=[5000]
    )
    paid_up_factor: Annotated[Factor, WrittenAs(lambda: Factor | ShareOfReserve)] = Field(
        default=None,
        description="This multiplies the benefits and surrender value of a paid-up policy, or names a reserve that "
        "buys them. The default is the share of all premiums that has been paid.",
        examples=[0.5],
    )
    on_reserve: SkipJsonSchema[Shares] = Shares()

    @classmethod
    def written_keys(cls) -> list[str]:
        return [key for key in super().written_keys() if key != "on_reserve"]

    @model_validator(mode="before")
    @classmethod
    def _gather_shares(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            return given
        if "on_reserve" in given:
            raise refusal(problem(("on_reserve",), "this key is unknown. Write surrender_value = { reserve = ... }."))
        own = {key: given[key] for key in KEYS if isinstance(given.get(key), dict) and "reserve" in given[key]}
        if not own:
            return given
        names = {_checked(key, share, info).reserve for key, share in own.items()}
        if len(names) > 1:
            raise refusal(problem((KEYS[1], "reserve"), "surrender_value names another. Name the same in both."))
        if "refund" in given:
            raise refusal(problem(("refund",), "a reserve cannot know each policy's premiums so far. Keep one."))
        if KEYS[1] in own and "paid_up" not in given:
            raise refusal(problem((KEYS[1],), "no policy is made paid-up. Add paid_up, or remove this key."))
        shares = {"reserve": names.pop()} | {key: share.get("scale", 1.0) for key, share in own.items()}
        return {key: value for key, value in given.items() if key not in own} | {"on_reserve": shares}
