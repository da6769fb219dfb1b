"""Curves by month, of forward rates or of par yields, and EIOPA's shocks with no saved values."""

import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

from scenarios.base.faults import Findings, InputError
from scenarios.curves.curve_file import CurveFile
from tests.projects import REAL, needs_shared

WORKBOOK = REAL / "eiopa/EIOPA_RFR_20221231_Term_Structures.xlsx"
TREASURY = (
    'Date,"1 Mo","1.5 Month","3 Mo","6 Mo","1 Yr","2 Yr","5 Yr","10 Yr"\n'
    "12/30/2022,4.12,N/A,4.42,4.76,4.73,4.41,3.99,3.88\n12/29/2022,4.04,,4.45,4.73,4.71,4.34,3.94,3.83\n"
)
PAR = {"across": "term", "holds": "par", "coupons_per_year": 2, "per": 100}


def load(file, findings=None, **keys):
    return CurveFile(file=file, **keys).load(None, findings or Findings())


@pytest.mark.parametrize(
    ("text", "keys", "discounts"),
    [
        ("term,rate\n6,0.02\n24,0.03\n", {"term_unit": "months"}, [1.02**-0.5, 1.03**-2]),
        ("Month,Spot rate\n6,2%\n24,3%\n", {}, [1.02**-0.5, 1.03**-2]),
        ("Tenor;Zins\n2Y;3,0\n6M;2,0\n", {"columns": {"rate": "Zins"}, "per": 100}, [1.02**-0.5, 1.03**-2]),
        ("term,rate\n0.5,0.02\n2,0.03\n", {"compounding": "continuous"}, np.exp([-0.01, -0.06])),
        ("term,rate\n0.5,0.02\n2,0.03\n", {"compounding": "semiannual"}, [1 / 1.01, 1.015**-4]),
        ("term,spot,forward\n0.5,9,0.02\n2,9,0.03\n", {"holds": "forward"}, [1.02**-0.5, 1.02**-0.5 * 1.03**-1.5]),
        (
            "term,rate\n0,0.02\n0.5,0.03\n",
            {"holds": "forward", "forward_period": "starting"},
            [1.02**-0.5, 1.02**-0.5 * 1.03**-1.5],
        ),
        (
            "ccy,term,rate\nUSD,0.5,0.09\nUSD,2,0.09\nEUR,0.5,0.02\nEUR,2,0.03\n",
            {"filter": {"ccy": "EUR"}},
            [1.02**-0.5, 1.03**-2],
        ),
    ],
)
def test_keys_say_what_a_plain_curve_holds(project, text, keys, discounts):
    np.testing.assert_allclose(load(project.write("c.csv", text), **keys).discount(np.array([0.5, 2])), discounts)


def test_par_yields_price_their_own_bonds_at_par(project):
    curve = load(project.write("c.csv", TREASURY), **PAR, filter={"Date": "12/30/2022"})
    assert curve.discount(np.array(0.25)) == pytest.approx(1 / (1 + 0.0442 / 4))
    for term, coupon in ((0.5, 0.0476), (1, 0.0473), (2, 0.0441), (5, 0.0399), (10, 0.0388)):
        discounts = curve.discount(np.arange(1, 2 * term + 1) / 2)
        assert coupon / 2 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-12)


def test_the_remedy_for_several_dates_chooses_one(project):
    file = project.write("c.csv", TREASURY)
    with pytest.raises(InputError, match="several tables") as caught:
        load(file, **PAR)
    remedy = tomllib.loads(re.search(r"filter = \{.*\}", str(caught.value))[0])
    assert load(file, **PAR, **remedy).discount(np.array(0.5)) == pytest.approx(1 / (1 + 0.0473 / 2))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("term,rate,spot\n1,0.02,0.03\n", {}, "several columns could be the rate (rate, spot)"),
        ("term,forward\n1,0.02\n", {}, 'set holds = "forward"'),
        ("term,fwd par\n1,0.02\n", {"columns": {"rate": "fwd par"}}, 'Set holds = "par"'),
        ("term,rate\n0,0.02\n1,0.03\n", {"holds": "forward"}, "Set forward_period"),
        ("ccy,term,rate\nUSD,1,0.09\nUSD,2,0.09\nEUR,1,0.02\nEUR,2,0.03\n", {}, 'filter = { ccy = "EUR" }'),
        (TREASURY, {}, 'set across = "term"'),
        (TREASURY, {"across": "term", "holds": "par"}, "coupons_per_year: par yields need it"),
        ("term,rate\n1,0.02\n", {"coupons_per_year": 2}, "only par yields have coupons"),
        ("term,Euro\n1,0.02\n", {"country": "Euro", "per": 100}, "EIOPA's files need no per"),
    ],
)
def test_a_curve_that_could_be_read_in_two_ways_is_refused(project, text, keys, message):
    project.write("c.csv", text)
    assert message in project.refusal(market={"curve": {"file": "c.csv"} | keys})


@needs_shared
def test_shocked_curves_need_no_saved_values(project):
    book = openpyxl.load_workbook(WORKBOOK)
    book["RFR_spot_no_VA"]["C11"], book["RFR_spot_with_VA"]["C11"] = -0.005, -0.003  # the euro's first rate
    book.save(file := project.folder / "curves.xlsx")
    terms = np.arange(1.0, 151)
    for sheet, first in (("Spot_NO_VA_shock_UP", 0.005), ("Spot_WITH_VA_shock_DOWN", -0.003)):
        published = pd.read_excel(WORKBOOK, sheet, header=1, index_col=1)["Euro"].iloc[8:158].astype(float)
        curve = load(file, findings := Findings(), country="Euro", sheet=sheet)
        np.testing.assert_allclose(curve.discount(terms) ** (-1 / terms) - 1, [first, *published[1:]], atol=1e-13)
        assert "worked out from" in findings.sources[0]
        assert not findings.warnings
