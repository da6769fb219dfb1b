"""A valuation on a curve of its own."""

import numpy as np
import pytest

from tests.crossings.books import OTHER_RATE, RATE, Book
from tests.crossings.checks import run
from tests.crossings.features import PLAIN
from tests.projects import AS_DRAWN

TIMES = np.arange(10)
PENSION = {
    "grid": {"steps_per_year": 1},
    "mortality": {"model": "none"},
    "contracts": {"term": {"type": "annuity", "reinsurance": {"share": 0.25}}},
}
ON_OWN = {"method": "best_estimate", "discount_curve": {"file": "own.csv"}}


def annuity(project, **tables):
    project.write("own.csv", "term,rate\n1,0.05\n30,0.05\n")
    project.set("policy,contract,age,term,payment\n1,term,60,10,100\n", **PENSION | tables)
    return project


def test_each_valuation_discounts_on_its_own_curve_and_a_stress_moves_them_all(project):
    valuations = {
        "market": {"method": "best_estimate"},
        "own": ON_OWN,
        "own net": ON_OWN | {"net": True},
        "gap": {"method": "difference", "of": "market", "minus": "own"},
    }
    result = annuity(project, valuations=valuations, stresses={"up": {"rates": 0.01}}).run()
    for found, shift in ((result["value"], 0), (result["policy_value"][:, 0], 0), (result["stress_value"][0], 0.01)):
        market, own = (100 * np.exp(-(rate + shift) * TIMES).sum() for rate in (0.03, np.log(1.05)))
        np.testing.assert_allclose(found, [market, own, 0.75 * own, market - own], rtol=1e-12)


def test_outside_scenarios_move_to_its_curve_as_they_do_under_a_stress(tmp_path):
    book = Book(PLAIN | {"contract": "unit_linked", "market": "outside", "discount_curve": "some"}, seed=1)
    result = run(tmp_path / "run", book, stresses={"up": {"rates": OTHER_RATE - RATE}})
    on_its_curve = result["value"].sel(valuation="on_curve").item()
    assert on_its_curve == pytest.approx(result["stress_value"].sel(valuation="best").item(), rel=1e-10)
    assert on_its_curve != pytest.approx(result["value"].sel(valuation="best").item(), rel=1e-3)


def test_a_tolerance_adds_scenarios_on_every_curve(project):
    market = {"rate": 0.03, "hull_white": {"mean_reversion": 0.1, "volatility": 0.02}}
    annuity(project, valuations={"market": {"method": "best_estimate"}, "own": ON_OWN}, market=market)
    grown = project.run(grid={"financial": 128, "sampling": "plain", "tolerance": "0.2%"} | AS_DRAWN)
    del project.settings["grid"]["tolerance"]
    assert grown.sizes["financial"] > 128
    at_once = project.run(grid={"financial": grown.sizes["financial"]})
    np.testing.assert_allclose(grown["policy_value"], at_once["policy_value"], rtol=1e-12)


def test_a_curve_that_ends_too_soon_is_asked_about(project):
    annuity(project, valuations={"own": ON_OWN}).write("own.csv", "term,rate\n1,0.05\n3,0.05\n")
    assert "own.csv: its rates end at 3 years" in project.refusal()


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"method": "difference", "of": "best", "minus": "best"}, "Set discount_curve in those"),
        ({"method": "standard_formula", "rules": 2015}, "on one curve"),
    ],
)
def test_a_method_that_cannot_take_one_says_so(project, method, words):
    assert words in annuity(project, valuations={"best": ON_OWN, "other": ON_OWN | method}).refusal()
