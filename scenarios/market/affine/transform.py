"""The backward recursion for E[ S(t)^z exp(−cumulative intensities) ], where S is the discounted fund.

An expectation given the factors X at some step is exp(a + b · X). One step earlier it has the same form: add
the step's own exponents to b, and integrate out its variables from the last drawn to the first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarios.base.settings import Array
from scenarios.market.affine.factors import RETURN
from scenarios.market.affine.model import CONSTANT, AffineModel


@dataclass(frozen=True)
class Exponent:
    model: AffineModel
    constant: Any = 0.0
    slopes: tuple[tuple[str, Any], ...] = ()

    def earlier(self, power: Any, *, deaths: bool = True, surrenders: bool = True) -> "Exponent":
        """With one more step before it, in which the fund's growth has this power."""
        model = self.model
        length = 1 / self.model.steps_per_year
        u: dict[str, Any] = (
            dict.fromkeys(model.factors, 0.0) | dict(self.slopes) | {RETURN: power, CONSTANT: self.constant}
        )
        for weights, counts in ((model.death, deaths), (model.surrender, surrenders)):
            for name, weight in weights.items():
                u[name] = u[name] - counts * length * weight

        def integrate(name: str) -> None:
            factor = model.factors[name]
            constant, slope = factor.transform(np.asarray(u[name]))
            for other, loading in factor.loadings.items():
                u[other] = u[other] + loading * slope
            u[CONSTANT] = u[CONSTANT] + constant
            u[name] = factor.persistence * slope

        for name in reversed([*model.financial, *model.actuarial]):
            integrate(name)
        per_variance = (u[RETURN] ** 2 - u[RETURN]) / 2 * length
        u[CONSTANT] = u[CONSTANT] + per_variance * model.volatility**2
        if model.variance and (factor := model.variance_factor):
            u[model.variance] = u[model.variance] + per_variance + model.leverage * u[RETURN]
            integrate(model.variance)
            constant, slope = factor.transform(np.asarray(model.leverage))
            u[CONSTANT] = u[CONSTANT] - constant * u[RETURN]
            u[model.variance] = u[model.variance] - slope * factor.persistence * u[RETURN]
        return Exponent(model, u[CONSTANT], tuple((name, u[name]) for name in model.factors))

    @property
    def today(self) -> Array:
        return np.asarray(
            np.exp(self.constant + sum(slope * self.model.factors[name].initial for name, slope in self.slopes))
        )


# The decrements that count in the last step: before it, after its deaths, and after its surrenders too.
ENDINGS = (
    {"deaths": False, "surrenders": False},
    {"deaths": True, "surrenders": False},
    {"deaths": True, "surrenders": True},
)


def fund_moments(model: AffineModel, steps: int) -> Array:
    """E[ in force × S(t + 1) / S(i) ] as [ending, t, i], for i ≤ t + 1. The last is the chance of being in force."""
    found = np.zeros((len(ENDINGS), steps, steps + 1))
    held = np.arange(steps + 1)  # the last steps, in which the fund is held
    for moments, ending in zip(found, ENDINGS, strict=True):
        exponent = Exponent(model).earlier(1.0 * (held > 0), **ending)
        for step in range(steps):
            moments[step, : step + 2] = exponent.today[: step + 2][::-1]
            exponent = exponent.earlier(1.0 * (held > step + 1))
    return found
