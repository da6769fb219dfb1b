"""Lee and Carter: the force in projection year k is exp(alpha + beta κ_k), and κ is a random walk with drift."""

from dataclasses import dataclass

import numpy as np

from scenarios.base.settings import Floats, InputFile, NonNegative, Number
from scenarios.mortality.life_table import by_age
from scenarios.mortality.model import Cohort, Context, Law, MortalityModel, on_all_ages
from scenarios.tables.dialect import Dialect
from scenarios.tables.table import Table


@dataclass(frozen=True, eq=False)
class LeeCarterLaw(Law):
    scale: float
    alpha: Floats  # by age from 0
    beta: Floats
    kappa: float
    drift: float
    volatility: float

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        ages, years = self.whole_ages(cohort, steps), np.arange(steps) // self.steps_per_year + 1
        force = np.exp(self.alpha[ages] + self.beta[ages] * (self.kappa + self.drift * years))
        return self.scale * force / self.steps_per_year

    def index(self, shocks: Floats) -> Floats:
        """κ less its trend, in each projection year."""
        yearly = shocks[0].reshape(-1, self.steps_per_year, shocks.shape[2]).sum(axis=1)
        return self.volatility / np.sqrt(self.steps_per_year) * np.cumsum(yearly, axis=0)

    def deviation(self, cohort: Cohort, steps: int, index: Floats) -> Floats:
        ages, years = self.whole_ages(cohort, steps), np.arange(steps) // self.steps_per_year
        changes = np.diff(ages + years, prepend=-1) > 0  # at most twice a year
        factors = np.exp(np.nan_to_num(self.beta[ages[changes], None]) * index[years[changes]])
        return factors[np.cumsum(changes) - 1]


class LeeCarter(MortalityModel, Dialect):
    file: InputFile
    kappa: Number
    drift: Number
    volatility: NonNegative

    @property
    def is_random(self) -> bool:
        return self.volatility > 0

    def laws(self, context: Context) -> dict[str | None, Law]:
        table = Table(self.file, ("age", "alpha", "beta"), self)
        columns = [table.need("alpha"), table.need("beta")]
        batch, first_age, (alpha, beta) = by_age(table, columns)
        remedy = "alpha + beta × kappa is the logarithm of the force of mortality. Check all three."
        batch.complain(columns[0], alpha + beta * self.kappa > 10, "{} gives an impossible force", remedy)
        yearly = np.abs(beta) * (abs(self.drift) + self.volatility)
        remedy = "Check beta against drift and volatility."
        batch.complain(columns[1], yearly > 2, "{} would move the force many times over in a year", remedy)
        batch.origin.findings.refuse_faults()
        alpha, beta = (on_all_ages(first_age, figures, np.nan) for figures in (alpha, beta))
        return {
            None: LeeCarterLaw(context.steps_per_year, self.scale, alpha, beta, self.kappa, self.drift, self.volatility)
        }
