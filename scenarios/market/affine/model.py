"""The affine model's settings. Parameters are per step; volatility, variance and intensities are yearly.

In a step the variance factor V is drawn first, then the discounted fund's log return

    R = leverage V − log E exp(leverage V) − w / 2 + √w ε,   w = (volatility² + V) × the step's length,

so that the discounted fund is a martingale, and then the other factors in the order given.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats, NonNegative, Number, Positive, Settings, Whole, problem, refusal
from scenarios.market.affine.factors import RETURN, AnyFactor, Factor, Gamma

CONSTANT = "constant"


class Copula(Settings):
    """Joins the probabilities of not having died and of not having surrendered, given the factors."""

    type: Literal["clayton", "gumbel"] = Field(description="This chooses the family of copulas.", examples=["gumbel"])
    theta: Annotated[Positive, Field(ge=1e-6, le=100)] = Field(
        description="This is the copula's parameter. A larger one gives more dependence.", examples=[2]
    )

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        if self.type == "gumbel" and self.theta < 1:
            raise refusal(problem(("theta",), "Gumbel's copula needs a theta of 1 or more. Raise it."))
        return self

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """From two cumulative intensities. One that is negative is a survival above 1, and is taken as it is."""
        if self.type == "gumbel":
            joint = (np.maximum(first, 0) ** self.theta + np.maximum(second, 0) ** self.theta) ** (1 / self.theta)
            return np.exp(-joint - np.minimum(first, 0) - np.minimum(second, 0))
        top = np.maximum(first, second)
        rest = np.exp(self.theta * (first - top)) + np.exp(self.theta * (second - top)) - np.exp(-self.theta * top)
        return np.exp(-top) * rest ** (-1 / self.theta)


class AffineModel(Settings):
    fund: str = Field(description="Contracts call the model's fund by this name.", examples=["equity"])
    steps_per_year: Annotated[Whole, Field(ge=1)] = Field(
        default=1,
        description="The factors' parameters are for a step of this length, and the grid must agree.",
        examples=[12],
    )
    volatility: Annotated[NonNegative, Field(le=5)] = Field(
        default=0.0, description="The square of this is the fixed part of the fund's yearly variance.", examples=[0.1]
    )
    variance: str | None = Field(
        default=None, description="The gamma factor of this name is added to the fund's variance.", examples=["v"]
    )
    leverage: Number = Field(
        default=0.0, description="The fund's return loads on that gamma factor with this weight.", examples=[-2]
    )
    factors: dict[str, AnyFactor] = Field(
        default_factory=dict,
        description="Each table here is a named factor.",
        examples=[{"u": {"type": "gaussian", "initial": 0.05, "persistence": 0.5, "volatility": 0.005}}],
    )
    death: dict[str, Number] = Field(
        default_factory=dict,
        description="The yearly intensity of death has these weights on factors and on `return`, and this "
        "`constant`. It is not floored at 0.",
        examples=[{"constant": 0.01}],
    )
    surrender: dict[str, Number] = Field(
        default_factory=dict,
        description="The yearly intensity of surrender has these weights, as that of death does.",
        examples=[{"u": 1}],
    )
    copula: Copula | None = Field(
        default=None,
        description="This joins the two survival probabilities. Without it they are independent given the factors.",
        examples=[{"type": "clayton", "theta": 2}],
    )

    @property
    def variance_factor(self) -> Factor | None:
        return self.factors.get(self.variance or "")

    @property
    def financial(self) -> list[str]:
        """The market's factors after the variance and the return."""
        return [name for name, factor in self.factors.items() if factor.financial and name != self.variance]

    @property
    def actuarial(self) -> list[str]:
        return [name for name, factor in self.factors.items() if not factor.financial and name != self.variance]

    @property
    def market_names(self) -> list[str]:
        return [*filter(None, [self.variance]), RETURN, *self.financial]

    @property
    def follows_market(self) -> bool:
        """Whether an actuarial factor's law depends on the market."""
        return any(self.factors[name].loadings.get(other) for name in self.actuarial for other in self.market_names)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = [
            problem(("factors", name), "this name has another meaning. Rename it.")
            for name in {RETURN, CONSTANT} & set(self.factors)
        ]
        variance = self.variance_factor
        if self.variance and not isinstance(variance, Gamma):
            raise refusal(problem(("variance",), f"{quoted(self.variance)} is not a factor of type gamma. Name one."))
        if self.leverage and not (isinstance(variance, Gamma) and self.leverage * variance.scale < 1):
            problems.append(
                problem(("leverage",), "it needs a variance factor, and must be below 1 / that factor's scale.")
            )
        order = [*self.market_names, *self.actuarial]
        for name, factor in self.factors.items():
            for other, loading in factor.loadings.items():
                place = ("factors", name, "loadings", other)
                earlier = order[: order.index(name)]
                if other not in earlier:
                    problems.append(
                        problem(place, f"this is not drawn before {quoted(name)}. {suggestion(other, earlier)}")
                    )
                elif isinstance(factor, Gamma) and (loading < 0 or not isinstance(self.factors.get(other), Gamma)):
                    problems.append(
                        problem(place, "a gamma factor can only rise with other gamma factors. Remove this.")
                    )
        for key in ("death", "surrender"):
            for name in getattr(self, key).keys() - {CONSTANT, *order}:
                problems.append(problem((key, name), f"this is not a factor. {suggestion(name, [CONSTANT, *order])}"))
        if self.copula and not (self.death and self.surrender):
            problems.append(problem(("copula",), "it joins death and surrender. Give both, or remove it."))
        if problems:
            raise refusal(*problems)
        return self
