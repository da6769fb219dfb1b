"""The curve of 2027, against its formula written out, and its shocks, against runs on shocked files."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.projects import NO_OTHER_CHARGES

LIQUID = {1: 0.021, 5: 0.025, 10: 0.0285, 15: 0.0305, 20: 0.0315, 25: 0.0315, 30: 0.031, 40: 0.5e-2, 50: 0.029}
METHOD = {"ultimate_forward_rate": 0.033, "weights": {"20": 0.4, "30": 0.5, "50": 0.1}}
TERMS = np.array([10, 20, 33, 60])
FORMULA = {"formula": {"method": "standard_formula", "charges": NO_OTHER_CHARGES}}
# Articles 166 and 167, at the file's terms: relative, and added.
UP = {1: (61, 2.14), 5: (45, 1.58), 10: (30, 1.05), 15: (28, 0.98), 20: (25, 0.88), 30: (20, 0.69), 50: (21, 0.73)}
DOWN = {1: (58, 1.16), 5: (40, 0.71), 10: (40, 0.61), 15: (45, 0.57), 20: (50, 0.5), 30: (53, 0.41), 50: (65, 0.18)}


def discounts(rates, ultimate=0.033, alpha=0.11):
    """At `TERMS`. The rates at 25 and 40 years have no weight."""
    log = {term: term * np.log1p(rate) for term, rate in rates.items()}
    last = 0.4 * (log[20] - log[15]) / 5 + 0.5 * (log[30] - log[20]) / 10 + 0.1 * (log[50] - log[20]) / 30
    u, beyond = np.log1p(ultimate), TERMS[2:] - 20
    return np.exp(
        -np.array([log[10], log[20], *(log[20] + u * beyond + (last - u) * (1 - np.exp(-alpha * beyond)) / alpha)])
    )


def with_curve(project, rates=LIQUID, year=2027, **method):
    project.write("liquid.csv", pd.DataFrame({"term": list(rates), "rate": list(rates.values())}))
    project.set(
        [{"policy": term, "contract": "term", "age": 30, "term": term, "maturity_benefit": 1} for term in TERMS],
        valuation_date=datetime.date(year, 12, 31),
        market={"curve": {"file": "liquid.csv", "extrapolation": METHOD | method}},
        mortality={"model": "none"},
        grid={"steps_per_year": 1},
    )
    return project


def module(project, name):
    return project.group("valuations/formula").scr_by_module.sel(module=name).item()


@pytest.mark.parametrize(
    ("year", "method", "alpha"),
    [
        (2027, {}, 0.11),
        (2027, {"phasing_in": True}, 0.2),
        (2029, {"phasing_in": True}, 0.2 - 0.09 * 2 / 5),
        (2040, {"phasing_in": True}, 0.11),
        (2028, {"phasing_in": True, "alpha": 0.4}, 0.64),
    ],
)
def test_forward_rates_go_from_the_last_liquid_one_to_the_ultimate(project, year, method, alpha):
    found = with_curve(project, year=year, **method).run().policy_value[0]
    np.testing.assert_allclose(found, discounts(LIQUID, alpha=alpha), rtol=1e-12)


def test_a_key_rate_before_extrapolation_is_that_of_a_file_with_that_rate_raised(project):
    terms = [term for term in LIQUID if term not in (25, 40)]
    result = with_curve(project).run(sensitivities={"key_rates": terms, "before_extrapolation": True})
    for term in terms:
        raised = LIQUID | {term: (1 + LIQUID[term]) * np.exp(1e-4) - 1}
        expected = discounts(raised).sum() - discounts(LIQUID).sum()
        assert result.stress_value_change.sel(stress=f"key rate {term}").item() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("level", [0, -0.04], ids=["above the floor", "on the floor"])
def test_a_fall_in_rates_extrapolates_again_and_meets_its_floor_last(project, level):
    rates = {term: rate + level for term, rate in LIQUID.items()}
    project.write("assets.csv", "asset,kind,value\nBank,cash,5\n")
    with_curve(project, rates).run(assets={"file": "assets.csv"}, valuations=FORMULA)
    fallen = {term: rates[term] * (1 - share / 100) - added / 100 for term, (share, added) in DOWN.items()}
    on_floor = (1 + np.interp(TERMS, [7, 20], [-0.0125, -0.00893])) ** -TERMS
    unfloored = discounts(fallen, 0.0315)
    assert (unfloored > on_floor).any() == bool(level)
    expected = np.minimum(unfloored, on_floor).sum() - discounts(rates).sum()
    assert module(project, "interest_down") == pytest.approx(expected, rel=1e-10)


def test_a_rise_in_rates_extrapolates_again_for_bonds_too(project):
    project.write("assets.csv", "asset,kind,nominal,coupon,term\nLong,bond,100,0,60\n")
    with_curve(project).run(assets={"file": "assets.csv"}, valuations=FORMULA)
    risen = {term: LIQUID[term] * (1 + share / 100) + added / 100 for term, (share, added) in UP.items()}
    falls = discounts(LIQUID) - discounts(risen, 0.0345)
    assert module(project, "interest_up") == pytest.approx(100 * falls[-1] - falls.sum(), rel=1e-10)


def test_the_position_after_a_stress_on_the_liquid_rates_is_that_of_a_file_with_those(project):
    project.write("assets.csv", "asset,kind,nominal,coupon,term\nLong,bond,3,2%,25\n")
    stress = {"low": {"rates": -0.01, "before_extrapolation": True}}
    stressed = with_curve(project).run(assets={"file": "assets.csv"}, valuations=FORMULA, stresses=stress)
    with_curve(project, {term: (1 + rate) * np.exp(-0.01) - 1 for term, rate in LIQUID.items()}).run(stresses={})
    expected = project.group("valuations/formula")
    for name in ("scr", "own_funds", "scr_ratio"):
        assert stressed[f"stress_{name}"].item() == pytest.approx(expected[name].item(), rel=1e-9)


def test_a_curve_with_no_liquid_rates_asks_for_them_if_the_book_or_a_bond_is_long(project):
    project.write("assets.csv", "asset,kind,nominal,coupon,term\nBond,bond,100,0,20\n")
    assert not project.warnings(
        valuation_date=datetime.date(2027, 3, 31), assets={"file": "assets.csv"}, valuations=FORMULA
    )
    project.write("assets.csv", "asset,kind,nominal,coupon,term\nBond,bond,100,0,21\n")
    assert "liquid rates with an extrapolation" in project.question("valuations.formula")


def test_an_extrapolation_that_cannot_be_made_is_refused(project):
    assert "add up to 0.9" in with_curve(project, weights={"20": 0.9}).refusal()
    assert "no rate for the term 22" in with_curve(project, weights={"22": 1}).refusal()
    assert "an alpha of 0.11" in with_curve(project, alpha=0.15, phasing_in=True).refusal()
    published = dict.fromkeys(range(1, 151), 0.03)
    assert "extrapolated already" in with_curve(project, published).question("market.curve.extrapolation")
