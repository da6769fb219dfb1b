"""Makeham's law, and no mortality at all."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats, NonNegative, Positive
from scenarios.mortality.model import Cohort, Context, Law, MortalityModel
from scenarios.sampling.gaussian import accumulation


@dataclass(frozen=True, eq=False)
class MakehamLaw(Law):
    a: float
    b: float
    c: float

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        """∫ a + b c^x dx over each step."""
        length = 1 / self.steps_per_year
        ages = (cohort.age + np.arange(steps)) * length
        return self.a * length + self.b * self.c**ages * accumulation(np.log(self.c), np.asarray(length))


class Makeham(MortalityModel):
    a: NonNegative = Field(
        description="In Makeham's force of mortality a + b c^age, this is the part that is the same at all ages.",
        examples=[0.00022],
    )
    b: NonNegative = Field(
        description="In Makeham's force of mortality, this is the factor on c^age.", examples=[2.7e-06]
    )
    c: Annotated[Positive, Field(le=10)] = Field(
        description="In Makeham's force of mortality, this is the growth factor for each year of age.", examples=[1.124]
    )

    def laws(self, context: Context) -> dict[str | None, Law]:
        return {None: MakehamLaw(context.steps_per_year, self.factor * self.a, self.factor * self.b, self.c)}


class NoMortality(MortalityModel):
    def laws(self, context: Context) -> dict[str | None, Law]:
        return {None: MakehamLaw(context.steps_per_year, 0.0, 0.0, 1.0)}
