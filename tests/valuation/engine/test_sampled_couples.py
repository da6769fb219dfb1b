"""Two lives with sampled deaths, against the states of a couple counted out by hand."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

from tests.projects import DEVIATION, GAUSSIAN

FORCE, COUPLES, PARTNERED, TERM = 0.1, 400, 0.8, 4
P = np.exp(-FORCE)
TABLES = {
    "market": {"rate": 0, "funds": {"flat": {"volatility": 0}}},
    "mortality": {"model": "makeham", "a": FORCE, "b": 0, "c": 1.1},
    "portfolio": {"deaths": "sampled"},
    "grid": {"steps_per_year": 1, "financial": 128, "actuarial": 256},
    "contracts": {
        "term": {"type": "annuity", "reversion": 0.5, "partner_age_gap": 0, "partner_probability": PARTNERED}
    },
}
BOOK = [{"policy": 1, "contract": "term", "age": 70, "term": TERM, "payment": 100, "count": COUPLES}]


def reserve(member, partner, time):
    """Of the payments from this time on, for lives that are alive or not."""
    alive = P ** np.arange(TERM - time)
    return float(np.sum(100 * member * alive + 50 * partner * alive * (1 - member * alive)))


def cumulants_of_year(year):
    """The second and third of what its deaths do to the book, given who was alive at its start."""
    found = np.zeros(2)
    for member, partner in itertools.product((0, 1), repeat=2):
        at_start = (P**year if member else 1 - P**year) * (PARTNERED * P**year if partner else 1 - PARTNERED * P**year)
        outcomes = list(itertools.product((0, 1), repeat=2))
        chances = np.array([(P if x else 1 - P) * (P if y else 1 - P) for x, y in outcomes])
        values = np.array([reserve(member * x, partner * y, year + 1) for x, y in outcomes])
        found += at_start * np.array([chances @ (values - chances @ values) ** power for power in (2, 3)])
    return COUPLES * found


def test_each_years_loading_is_that_of_the_couples_states(project):
    project.run(BOOK, **TABLES, valuations={"margin": {"method": "eiopa", "principle": DEVIATION}})
    found = project.group("valuations/margin").isel(year=slice(TERM - 1))
    exact = [0.5 * np.sqrt(cumulants_of_year(year)[0]) for year in range(TERM - 1)]
    np.testing.assert_allclose(found["loading"], exact, rtol=2e-3)


def test_the_capital_for_single_deaths_is_that_of_the_couples_states(project):
    capital = {"method": "scr", "assets": 1e6, "fund": "flat", "distribution": "gaussian", "paths": 8192}
    result = project.run(BOOK, **TABLES, valuations={"capital": capital})
    exact = norm.ppf(0.995) * np.sqrt(cumulants_of_year(0)[0])
    assert abs(result["value"].item() - exact) < 4 * result["standard_error"].item() < 0.05 * exact


@pytest.mark.parametrize("lives", ["first_death", "second_death"])
def test_under_correlation_a_couple_is_paid_in_full_or_not_at_all_and_as_often_as_expected(project, lives):
    tables = {
        "market": {"rate": 0, "funds": {"equity": {"volatility": 0.2}}},
        "mortality": GAUSSIAN | {"initial": 0.05, "volatility": 0.01},
        "correlation": {"equity": {"mortality": 0.7}},
        "grid": {"steps_per_year": 1, "financial": 128, "actuarial": 2048},
        "contracts": {"term": {"type": "traditional", "lives": lives, "partner_age_gap": -3}},
    }
    expected = project.run([{"policy": 1, "contract": "term", "age": 60, "term": 6, "maturity_benefit": 1}], **tables)
    sampled = project.run(portfolio={"deaths": "sampled"})
    assert set(np.unique(sampled["present_value"].round(12))) == {0, 1}
    chance, share = (each["present_value"].mean("actuarial") for each in (expected, sampled))
    assert np.all(abs(share - chance) < 4 * np.sqrt(chance * (1 - chance) / 2048))
    assert np.corrcoef(chance, share)[0, 1] > 0.95
