import datetime

import numpy as np
import pandas as pd
import pytest

from scenarios.base.faults import Findings, InputError
from scenarios.curves.curve_file import CurveFile
from scenarios.curves.smith_wilson import SmithWilson
from tests.projects import REAL, needs_shared

WORKBOOK = REAL / "eiopa/EIOPA_RFR_20221231_Term_Structures.xlsx"
TERMS = np.arange(1.0, 151)


def spot(file, **settings):
    return CurveFile(file=file, **settings).load(None, Findings()).discount(TERMS) ** (-1 / TERMS) - 1


@pytest.fixture(scope="module")
def published():
    """Read by pandas, which knows nothing of our readers."""
    return pd.read_excel(WORKBOOK, sheet_name=None, header=1, index_col=1)


def test_log_discounts_are_linear_and_the_last_forward_rate_continues(project):
    curve = CurveFile(file=project.write("c.csv", "Term;Rate\n3;3%\n1;2,0%\n")).load(None, Findings())
    one, three = 1 / 1.02, 1 / 1.03**3
    np.testing.assert_allclose(
        curve.discount(np.array([0, 0.5, 2, 5])), [1, one**0.5, (one * three) ** 0.5, three**2 / one]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("term,rate\n1,0.02\n1,0.03\n", 'c.csv, row 3, column term: the term "1" appears twice'),
        ("term,rate\n1,0.02\n2,\n", "c.csv, row 3, column rate: the cell is empty"),
        ("term,yield\n1,0.02\n", 'c.csv: there is no column "rate"'),
        ("term,rate\n", "no rows below the header"),
    ],
)
def test_a_faulty_curve_is_refused(project, text, message):
    project.write("c.csv", text)
    assert message in project.refusal(market={"curve": {"file": "c.csv"}})


def test_a_curve_in_percent_is_asked_about_unless_its_header_says_so(project):
    assert spot(project.write("c.csv", "term,rate (%)\n1,3.1\n"))[0] == pytest.approx(0.031)
    project.write("c.csv", "term,rate\n10,3.1\n")
    assert "3.1 means 310.0% a year" in project.question("market.curve", market={"curve": {"file": "c.csv"}})


@needs_shared
@pytest.mark.parametrize(
    "sheet",
    [None, "RFR_spot_with_VA", *(f"Spot_{va}_VA_shock_{way}" for va in ("NO", "WITH") for way in ("UP", "DOWN"))],
)
def test_every_sheet_of_the_workbook_is_read(published, sheet):
    for country in ("Euro", "Japan", "United States"):
        expected = published[sheet or "RFR_spot_no_VA"][country].iloc[8:158].astype(float)
        np.testing.assert_allclose(spot(WORKBOOK, country=country, sheet=sheet), expected, atol=1e-13)


@needs_shared
def test_every_country_agrees_between_rates_and_calibration_vectors(published):
    """Rates are published to 0.1 basis point."""
    for country, expected in published["RFR_spot_no_VA"].iloc[8:158, 1:].astype(float).items():
        np.testing.assert_allclose(spot(REAL / "eiopa/Curves_no_VA.csv", country=country), expected, atol=1e-13)
        np.testing.assert_allclose(
            spot(REAL / "eiopa/Param_no_VA.csv", country=country), expected, atol=0.6e-5, err_msg=country
        )


@needs_shared
def test_the_workbook_of_vectors_needs_its_two_parameters(published):
    file, given = REAL / "eiopa/EIOPA_RFR_20221231_Qb_SW.xlsx", {"ultimate_forward_rate": 0.0345, "alpha": 0.117071}
    expected = published["RFR_spot_with_VA"]["Euro"].iloc[8:158].astype(float)
    np.testing.assert_allclose(
        spot(file, country="EUR", sheet="SW_Qb_with_VA", smith_wilson=given), expected, atol=0.6e-5
    )
    with pytest.raises(InputError, match="needs the two parameters"):
        spot(file, country="EUR")


@needs_shared
@pytest.mark.parametrize("liquid", [{"last_liquid_point": 20}, {"terms": [*range(1, 13), 15, 20]}])
def test_smith_wilson_gives_the_euro_curve_to_half_a_basis_point(published, liquid):
    found = spot(WORKBOOK, country="Euro", smith_wilson={"ultimate_forward_rate": 0.0345} | liquid)
    np.testing.assert_allclose(found, published["RFR_spot_no_VA"]["Euro"].iloc[8:158].astype(float), atol=0.5e-4)


def test_smith_wilson_prices_its_swaps_at_par_and_converges():
    terms, rates = np.array([1.0, 2, 5, 10]), np.array([0.011, 0.016, 0.021, 0.019])
    curve = SmithWilson(ultimate_forward_rate=0.042, coupons_per_year=2, credit_adjustment=0.001).fit(terms, rates)
    for term, rate in zip(terms, rates, strict=True):
        discounts = curve.discount(np.arange(1, 2 * term + 1) / 2)
        assert (rate - 0.001) / 2 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-12)
    forward = -np.diff(np.log(curve.discount(np.array([60 - 1 / 12, 60 + 1 / 12])))) * 6
    assert np.log(1.042) - forward == pytest.approx(1e-4, rel=1e-3)


@needs_shared
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "a curve for each country"),
        ({"country": "Netherland"}, 'Did you mean "Netherlands"?'),
        ({"country": "Euro", "sheet": "VA"}, "holds no curve"),
        ({"country": "Euro", "sheet": "RFR_spot_noVA"}, 'Did you mean "RFR_spot_no_VA"?'),
    ],
)
def test_a_wrong_choice_in_the_workbook_is_refused(project, settings, message):
    assert message in project.refusal(market={"curve": {"file": WORKBOOK} | settings})


@needs_shared
def test_a_curve_of_another_date_is_asked_about(project):
    market = {"curve": {"file": WORKBOOK, "country": "Euro"}}
    assert not project.warnings(market=market, valuation_date=datetime.date(2022, 12, 31))
    assert "the curve is of 2022-12-31" in project.question("valuation_date", valuation_date=datetime.date(2023, 1, 31))
