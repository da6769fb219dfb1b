"""Reading a life table on its own, and asking it for rates."""

import datetime

import numpy as np
import pytest

from scenarios.base.faults import Findings, InputError
from scenarios.mortality.model import ULTIMATE, Cohort, Context
from scenarios.mortality.table import LifeTable

TODAY = datetime.date(2022, 12, 31)


def laws(file, steps_per_year=1, findings=None, today=TODAY, **keys):
    """By sex, or under None for everyone."""
    return LifeTable(model="table", file=file, **keys).laws(Context(steps_per_year, today, findings or Findings()))


def refusal(file, **keys):
    with pytest.raises(InputError) as caught:
        laws(file, **keys)
    return str(caught.value)


def questions(file, **keys):
    laws(file, findings=(findings := Findings()), **keys)
    return "\n".join(findings.questions)


def rates(law, age, steps, duration=None):
    """The yearly q that holds in each step, for a life of this age and duration in years."""
    per_year = law.steps_per_year
    cohort = Cohort(0, round(age * per_year), ULTIMATE if duration is None else round(duration * per_year))
    return -np.expm1(-law.baseline(cohort, steps) * per_year)


def annuity(law, age, interest, duration=None):
    """Yearly in advance, for life."""
    alive = np.cumprod(np.append(1, 1 - rates(law, age, 119 - age, duration)))
    return alive @ (1 + interest) ** -np.arange(len(alive), dtype=float)
