"""Lee and Carter: the force in projection year k is exp(alpha + beta κ_k), and κ is a random walk with drift."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats, NonNegative, Number
from scenarios.mortality.age_rows import AgeFile, AgeRows
from scenarios.mortality.model import Cohort, Context, Law, MortalityModel
from scenarios.sampling.gaussian import running_total
from scenarios.tables.batch import Batch


@dataclass(frozen=True, eq=False)
class LeeCarterLaw(Law):
    scale: float
    alpha: Floats  # by age from 0
    beta: Floats
    kappa: float
    drift: float
    volatility: float

    @property
    def follows_calendar(self) -> bool:
        return True

    def baseline(self, cohort: Cohort, steps: int) -> Floats:
        ages = self.whole_ages(cohort, steps)
        years = cohort.steps_from_today(steps) // self.steps_per_year + 1
        force = np.exp(self.alpha[ages] + self.beta[ages] * (self.kappa + self.drift * years))
        return self.scale * force / self.steps_per_year

    def index(self, shocks: Floats) -> Floats:
        """κ less its trend, in each projection year."""
        yearly = shocks[0].reshape(-1, self.steps_per_year, shocks.shape[2]).sum(axis=1)
        return self.volatility / np.sqrt(self.steps_per_year) * running_total(yearly)[1:]

    def deviation(self, cohort: Cohort, steps: int, index: Floats) -> Floats:
        ages = self.whole_ages(cohort, steps)
        years = np.arange(steps) // self.steps_per_year
        changes = np.diff(ages + years, prepend=-1) > 0  # at most twice a year
        factors = np.exp(np.nan_to_num(self.beta[ages[changes], None]) * index[years[changes]])
        return factors[np.cumsum(changes) - 1]


class LeeCarter(MortalityModel, AgeFile):
    kappa: Number = Field(description="This is Lee and Carter's mortality index today.", examples=[-12.5])
    drift: Number = Field(description="Lee and Carter's index moves by this much a year, on average.", examples=[-1.1])
    volatility: NonNegative = Field(
        description="This is the yearly volatility of Lee and Carter's index, or of an Ornstein-Uhlenbeck force of "
        "mortality.",
        examples=[0.9],
    )

    @property
    def is_random(self) -> bool:
        return self.volatility > 0

    def later(self, years: float) -> Self:
        return self.model_copy(update={"kappa": self.kappa + self.drift * years})

    def laws(self, context: Context) -> dict[str | None, Law]:
        rows = AgeRows(self, ("alpha", "beta"))
        if rows.axis:
            raise InputError(f"{rows.label}: alpha and beta go by age alone. Filter on its {rows.axis}.")
        columns = [rows.table.need(name, "Add it.") for name in ("alpha", "beta")]
        by_sex = rows.by_sex()
        if len(by_sex) == 1:
            by_sex = {None: rows.batch}
        return {sex: self._law(context, rows, batch, columns, sex) for sex, batch in by_sex.items()}

    def _law(self, context: Context, rows: AgeRows, batch: Batch, columns: list[int], sex: str | None) -> Law:
        alpha, beta = (rows.grid(batch, {column: 0}) for column in columns)
        alphas, betas = alpha.grid.figures, beta.grid.figures
        for read, other in ((alpha, betas), (beta, alphas)):
            read.complain(np.isnan(read.grid.figures) & ~np.isnan(other), "the cell is empty", "Fill it in.")
        remedy = "alpha + beta × kappa is the logarithm of the force of mortality. Check all three."
        alpha.complain(alphas + betas * self.kappa > 10, "{} gives an impossible force", remedy)
        yearly_move = np.abs(betas) * (abs(self.drift) + self.volatility)
        remedy = "Check beta against drift and volatility."
        beta.complain(yearly_move > 2, "{} would move the force many times over in a year", remedy)
        batch.origin.findings.refuse_faults()
        ages = np.arange(LAST_AGE + 1)
        return LeeCarterLaw(
            context.steps_per_year,
            self.factor,
            alpha.grid.at(ages, 0, beyond=np.nan),
            beta.grid.at(ages, 0, beyond=np.nan),
            self.kappa,
            self.drift,
            self.volatility,
            source=", ".join([*rows.described(columns, sex), alpha.grid.with_figures(alphas).described]),
        )
