"""Affine factors. Each step, one is drawn around a *centre*: persistence × its last value + Σ loading × other."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from scenarios.base.settings import Array, Floats, NonNegative, Number, Positive, Settings, WrittenAs, any_of, one_of

RETURN = "return"  # the discounted fund's log return over the step


class Factor(Settings):
    type: str
    initial: Number
    persistence: Annotated[Number, Field(ge=-2, le=2)]
    loadings: dict[str, Number] = Field(default_factory=dict, description="on this step's values of earlier factors")
    financial: Annotated[bool, Field(strict=True)] = Field(
        default=False, description="part of the market, so its law is that under Q"
    )

    def draw(self, centre: Floats, stream: np.random.Generator) -> Floats:
        raise NotImplementedError

    def transform(self, u: Array) -> tuple[Array, Array]:
        """a and b in E exp(u × factor) = exp(a + b × centre)."""
        raise NotImplementedError


class Gaussian(Factor):
    """constant + centre + volatility × a standard normal"""

    constant: Number = 0.0
    volatility: NonNegative

    def draw(self, centre: Floats, stream: np.random.Generator) -> Floats:
        return self.constant + centre + self.volatility * stream.standard_normal(centre.shape)

    def transform(self, u: Array) -> tuple[Array, Array]:
        return self.constant * u + (self.volatility * u) ** 2 / 2, u


class Gamma(Factor):
    """Autoregressive gamma, never negative: scale × Gamma(shape + Poisson(centre / scale))"""

    initial: NonNegative
    persistence: Annotated[NonNegative, Field(le=2)]
    shape: Positive
    scale: Annotated[Positive, Field(ge=1e-12)]

    def draw(self, centre: Floats, stream: np.random.Generator) -> Floats:
        return self.scale * stream.standard_gamma(self.shape + stream.poisson(np.minimum(centre / self.scale, 1e18)))

    def transform(self, u: Array) -> tuple[Array, Array]:
        room = 1 - self.scale * u
        if np.any(np.real(room) <= 0):
            raise ValueError("a gamma factor makes an expectation infinite. Lower its scale, or the loadings on it.")
        return -self.shape * np.log(room), u / room


FACTORS: dict[str, type[Factor]] = {"gaussian": Gaussian, "gamma": Gamma}
AnyFactor: Any = Annotated[
    Factor,
    PlainValidator(lambda given, info: one_of(FACTORS, "type", given, info)),
    WrittenAs(lambda: any_of("Factor", "type", FACTORS)),
]
