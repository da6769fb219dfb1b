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

    deltas: Annotated[bool, Field(strict=True)] = Field(default=False, description="each fund up by 1%")
    duration: Annotated[bool, Field(strict=True)] = Field(default=False, description="all rates up by a basis point")
    key_rates: Maturities = Field(default=(), description="up by a basis point at each of these terms")
    inflation_key_rates: Maturities = Field(default=(), description="the same for the break-even")
    before_extrapolation: Annotated[bool, Field(strict=True)] = Field(
        default=False, description="key_rates move only the liquid ones"
    )
    valuations: Annotated[tuple[str, ...], Field(min_length=1)] | None = None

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
