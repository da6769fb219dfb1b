"""What an IFRS 17 ledger needs by group and year, and what a bridge needs to roll the fulfilment cash flows forward."""

from dataclasses import dataclass

import numpy as np

from valuation.accounts.years.steps import Figures, Reader, Steps, at_each_time
from valuation.contracts.annuity import Annuity
from valuation.kernels import years

FLOWS = ("premiums", "claims", "investment components", "expenses", "commission", "initial costs")


@dataclass(frozen=True)
class Ledger(Reader):
    def read(self, steps: Steps) -> Figures:
        """An investment component is what is paid whether or not the insured event occurs."""
        returned = steps.total(years.INVESTMENT)
        incomes = steps.total(years.ADVANCE, years.IF_ALIVE)
        flows = (
            -steps.total(years.PREMIUM),
            incomes + steps.total(years.DEATH, years.MATURITY, years.SURRENDER) - returned,
            returned,
            steps.total(years.EXPENSE, years.CLAIM_COST, years.SURRENDER_COST),
            steps.total(years.COMMISSION),
            steps.total(years.INITIAL_COST),
        )
        cover = steps.total(years.COVER) * steps.timeline.length
        figures = {
            "expected_flow": np.stack([steps.in_each_year(each) for each in flows], axis=1),
            "coverage_units": steps.in_each_year(cover + incomes * isinstance(steps.contract, Annuity)),
        }
        return Figures(figures, {})


@dataclass(frozen=True)
class PaidAtFirst(Reader):
    steps: int

    def read(self, steps: Steps) -> Figures:
        """What they pay at each time."""
        count = min(self.steps, steps.timeline.steps)
        paid = at_each_time(steps.outgo_at_start[:, :count])
        paid[:, 1:] += steps.outgo_at_end[:, :count]
        return Figures({"paid": paid}, {})
