"""Deltas, durations and key rates, each of which is a small stress."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from scenarios.base.settings import NonNegative, Settings
from valuation.stresses.stress import Stress

BASIS_POINT, PERCENT = 1e-4, 1e-2
DURATION = "duration"  # the name of that sensitivity's stress

Maturities = tuple[Annotated[NonNegative, Field(le=1000)], ...]


def _key_rate_shifts(terms: tuple[float, ...]) -> dict[float, dict[float, float]]:
    """Each term's shift falls to 0 at its neighbours, so that together they are a parallel shift."""
    return {term: {other: BASIS_POINT if other == term else 0.0 for other in terms} for term in sorted(set(terms))}


class Sensitivities(Settings):
    """Shorthand for small stresses."""

    deltas: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, each fund gets a stress `delta FUND`, which raises it by 1%.",
        examples=[True],
    )
    duration: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, the stress `duration` raises all rates by a basis point, and gives the effective "
        "duration.",
        examples=[True],
    )
    key_rates: Maturities = Field(
        default=(),
        description="Each term gets a stress `key rate TERM` of a basis point, which falls to 0 at the neighbouring "
        "terms.",
        examples=[[1, 5, 10, 30]],
    )
    inflation_key_rates: Maturities = Field(
        default=(),
        description="Each term gets a stress `inflation key rate TERM`, which moves the break-even in the same way.",
        examples=[[5, 20]],
    )
    before_extrapolation: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, key rates move only the liquid rates, and the curve is extrapolated again.",
        examples=[True],
    )
    valuations: Annotated[tuple[str, ...], Field(min_length=1)] | None = Field(
        default=None, description="Only these valuations get sensitivities. By default all do.", examples=[["best"]]
    )

    @model_validator(mode="after")
    def _has_key_rates(self) -> Self:
        if self.before_extrapolation and not self.key_rates:
            raise ValueError("before_extrapolation is for key_rates. Add those, or remove it.")
        return self

    def stresses(self, funds: tuple[str, ...]) -> dict[str, Stress]:
        changes: dict[str, dict[str, Any]] = {}
        if self.deltas:
            for fund in funds:
                changes[f"delta {fund}"] = {"funds": {fund: PERCENT}}
        if self.duration:
            changes[DURATION] = {"rates": BASIS_POINT}
        for term, shifts in _key_rate_shifts(self.key_rates).items():
            changes[f"key rate {term:g}"] = {"rates": shifts, "before_extrapolation": self.before_extrapolation}
        for term, shifts in _key_rate_shifts(self.inflation_key_rates).items():
            changes[f"inflation key rate {term:g}"] = {"inflation": shifts}
        return {name: Stress.model_construct(valuations=self.valuations, **each) for name, each in changes.items()}
