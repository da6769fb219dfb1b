"""A Gaussian force of mortality, dλ = growth λ dt + volatility dW, as in Barigou, Linders and Yang."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats, NonNegative, Number
from scenarios.mortality.model import Cohort, Context, Law, MortalityModel
from scenarios.sampling.gaussian import accumulation, step_integrals


class OrnsteinUhlenbeck(MortalityModel):
    age: Annotated[NonNegative, Field(lt=LAST_AGE)] = Field(
        description="The Ornstein-Uhlenbeck parameters are for lives of this age.", examples=[55]
    )
    initial: NonNegative = Field(
        description="This is the Ornstein-Uhlenbeck force of mortality today.", examples=[0.0087]
    )
    growth: Annotated[Number, Field(ge=-1, le=1)] = Field(
        description="The Ornstein-Uhlenbeck force grows at this continuous yearly rate.", examples=[0.075]
    )
    volatility: Annotated[NonNegative, Field(le=1)] = Field(
        description="This is the yearly volatility of Lee and Carter's index, or of an Ornstein-Uhlenbeck force of "
        "mortality.",
        examples=[0.9],
    )

    @property
    def is_random(self) -> bool:
        return self.volatility > 0

    def laws(self, context: Context) -> dict[str | None, Law]:
        parameters = self.factor, self.age, self.initial, self.growth, self.volatility
        return {None: OrnsteinUhlenbeckLaw(context.steps_per_year, *parameters)}


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeckLaw(Law):
    factor: float
    age: float
    initial: float
    growth: float
    volatility: float

    is_additive = True
    is_yearly = False

    @property
    def persistence(self) -> float:
        return float(np.exp(self.growth))

    def _level(self, cohort: Cohort) -> float:
        return self.factor * np.exp(self.growth * (cohort.age / self.steps_per_year - self.age))

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        growth = self.growth
        length = 1 / self.steps_per_year
        first = self._level(cohort) * self.initial * accumulation(growth, np.asarray(length))
        return first * np.exp(growth * length * np.arange(steps))

    def index(self, shocks: Floats) -> Floats:
        return self.volatility * step_integrals(self.growth, 1 / self.steps_per_year, shocks)

    def deviation(self, cohort: Cohort, steps: int, index: Floats) -> Floats:
        return self._level(cohort) * index[:steps]
