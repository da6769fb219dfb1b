"""Affine factors. Each step, one is drawn around a *centre*: persistence × its last value + Σ loading × other."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from scenarios.base.settings import Array, Floats, NonNegative, Number, Positive, Settings, WrittenAs, any_of, one_of

RETURN = "return"  # the discounted fund's log return over the step


class Factor(Settings):
    type: str = Field(description="This chooses the factor's law.", examples=["gaussian"])
    initial: Number = Field(description="This is the factor's value today.", examples=[0.05])
    persistence: Annotated[Number, Field(ge=-2, le=2)] = Field(
        description="The factor's last value enters its next centre with this weight.", examples=[0.5]
    )
    loadings: dict[str, Number] = Field(
        default_factory=dict,
        description="The step's earlier draws enter the factor's centre with these weights.",
        examples=[{"return": 0.04}],
    )
    financial: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, the factor is part of the market, and its law is that under the pricing measure.",
        examples=[True],
    )

    def draw(self, centre: Floats, stream: np.random.Generator) -> Floats:
        raise NotImplementedError

    def transform(self, u: Array) -> tuple[Array, Array]:
        """a and b in E exp(u × factor) = exp(a + b × centre)."""
        raise NotImplementedError


class Gaussian(Factor):
    """constant + centre + volatility × a standard normal"""

    constant: Number = Field(default=0.0, description="This is added to the factor in each step.", examples=[0.025])
    volatility: NonNegative = Field(
        description="This is the standard deviation of the factor's shock in a step.", examples=[0.005]
    )

    def draw(self, centre: Floats, stream: np.random.Generator) -> Floats:
        return self.constant + centre + self.volatility * stream.standard_normal(centre.shape)

    def transform(self, u: Array) -> tuple[Array, Array]:
        return self.constant * u + (self.volatility * u) ** 2 / 2, u


class Gamma(Factor):
    """Autoregressive gamma, never negative: scale × Gamma(shape + Poisson(centre / scale))"""

    initial: NonNegative = Field(description="This is the factor's value today.", examples=[0.02])
    persistence: Annotated[NonNegative, Field(le=2)] = Field(
        description="The factor's last value enters its next centre with this weight.", examples=[0.6]
    )
    shape: Positive = Field(
        description="This is the shape of the gamma law, before the Poisson draw adds to it.", examples=[2]
    )
    scale: Annotated[Positive, Field(ge=1e-12)] = Field(
        description="This is the scale of the gamma law.", examples=[0.004]
    )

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
