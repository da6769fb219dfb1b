"""Curves as central banks lay them out, with invented rates, and curves of another month."""

import datetime

import numpy as np
import pytest

from scenarios.base.faults import Findings, InputError
from scenarios.curves.codes import decoded
from scenarios.curves.curve_file import CurveFile

CONTINUOUS = {"per": 100, "compounding": "continuous"}
TODAY = datetime.date(2022, 12, 31)
ECB = "KEY,FREQ,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE,UNIT\n" + "".join(
    f"YC.B.U2.EUR.4F.G_N_A.SV_C_YM.{code},B,{code},{day},{rate + (day < '2022-12')},PCPA\n"
    for day in ("2022-11-30", "2022-12-30")
    for code, rate in {"BETA0": 9, "IF_10Y": 7, "PY_10Y": 8, "SR_10Y": 3, "SR_1Y6M": 2, "SR_3M": 1, "TAU1": 5}.items()
)
FED = (
    '"Note: these are estimates, and may be revised"\n\nSeries,Compounding Convention,Mnemonic(s)\n'
    "Zero-coupon yield,Continuously Compounded,SVENYXX\nPar yield,Coupon-Equivalent,SVENPYXX\n\n"
    "Date,BETA0,SVEN1F01,SVENF01,SVENPY01,SVENY01,SVENY02,SVENY10,SVENY30,TAU1\n"
    "2022-12-29,1,9,9,9,9,9,9,9,1\n2022-12-30,1,9,9,9,1,2,3,NA,1\n"
)


def load(project, content, name="c.csv", **keys):
    findings = Findings()
    with findings.answered():
        return CurveFile.model_validate({"file": project.write(name, content)} | keys).load(TODAY, findings)


@pytest.mark.parametrize(
    ("code", "years"),
    [
        ("SR_1Y6M", 1.5),
        ("SVENY07", 7),
        ("DGS3MO", 0.25),
        ("DGS10", 10),
        ("BC_6MONTH", 0.5),
        ("ZC025YR", 0.25),
        ("ZC3000YR", 30),
        ("P10Y", 10),
        ("Y20", 20),
        ("M6", 0.5),
        ("BBSIS.D.I.ZST.ZI.EUR.S1311.B.A604.R10XX.R.A.A._Z._Z.A", 10),
        ("BBSIS.D.I.ZST.ZI.EUR.S1311.B.A604.R005X.R.A.A._Z._Z.A", 0.5),
    ],
)
def test_a_code_gives_its_term(code, years):
    assert decoded(code, 1).years == pytest.approx(years)


@pytest.mark.parametrize("columns", [{}, {"term": "KEY", "rate": "OBS_VALUE"}])
def test_the_spot_rates_are_taken_from_a_long_file_of_several_series(project, columns):
    curve = load(project, ECB, columns=columns, filter={"TIME_PERIOD": "2022-12-30"}, **CONTINUOUS)
    np.testing.assert_allclose(curve.log_discounts, [0, -0.0025, -0.03, -0.3])


def test_and_from_a_wide_one(project):
    curve = load(project, FED, across="term", filter={"Date": "2022-12-30"}, **CONTINUOUS)
    np.testing.assert_allclose([curve.terms, curve.log_discounts], [[0, 1, 2, 10], [0, -0.01, -0.04, -0.3]])


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (ECB, CONTINUOUS, r'several tables, by "TIME_PERIOD"'),
        (ECB, {"filter": {"TIME_PERIOD": "2022-12-30"}, "per": 100}, 'compounding = "continuous"'),
        (ECB, {"filter": {"TIME_PERIOD": "2022-12-30"}, "series": "IF", **CONTINUOUS}, 'Set holds = "forward"'),
        (ECB, {"filter": {"TIME_PERIOD": "2022-11-30"}, **CONTINUOUS}, "the curve is of 2022-11-30"),
        ("term,rate\nA1Y,0.01\nB1Y,0.02\n", {}, 'the series "A", "B". Set series to one'),
        ("term,rate\nS1Y,0.01\nON,0.02\n", {}, '"ON" is not a number'),
        ("as of,term,rate\n30/11/2022,1,0.01\n30/11/2022,2,0.02\n", {}, "the curve is of 30/11/2022"),
        ("term,rate,compounding\n1,0.01,continuous\n", {}, "Set compounding"),
        ("Spot rates as at 30 November 2022\nterm,rate\n1,0.01\n", {}, "the curve is of 30 November 2022"),
        ("term,2022-11-30\n1,0.01\n", {"columns": {"rate": "2022-11-30"}}, "the curve is of 2022-11-30"),
        ("term,rate\n1,0.01\n", {"name": "curve_202211.csv"}, "the curve is of 2022-11,"),
        ("term,rate\n6,0.01\n12,0.01\n60,0.02\n120,0.02\n", {}, 'set term_unit = "months"'),
        ("term,rate,VA\n1,0.01,0.0019\n", {}, "a spread over its rates"),
        ("currency,term,rate\nEUR,1,0.01\nUSD,2,0.04\n", {}, "more than one currency"),
        ("term,rate\n1,0.01\n", {"name": "curve_20220930.csv"}, "the curve is of 2022-09-30"),
    ],
)
def test_what_only_the_user_can_know_is_asked(project, content, keys, words):
    with pytest.raises(InputError, match=words):
        load(project, content, **keys)


def test_the_day_of_a_download_is_not_that_of_the_curve(project):
    content = "Downloaded on 2023-02-14\nterm,rate\n1,0.01\n"
    assert load(project, content, name="curve_2022-12.csv").discount(np.array(1.0)) == pytest.approx(1 / 1.01)


def test_a_country_may_be_named_in_each_row(project):
    content = "Rates\nCountry,Maturity,Rate\nEuro,1,2\nJapan,1,1\nEuro,2,3\nJapan,2,1\n"
    np.testing.assert_allclose(load(project, content, country="euro", per=100).discount(np.array(2.0)), 1.03**-2)


def test_a_country_may_stand_far_down_and_one_that_is_absent_is_refused_with_the_others(project):
    rows = [
        f"{country},{term},{rate}\n"
        for country, rate in (("Euro", 2), ("Peru", 5), ("Japan", 1))
        for term in range(1, 151)
    ]
    content = "Country,Maturity,Rate\n" + "".join(rows)
    np.testing.assert_allclose(load(project, content, country="Japan", per=100).discount(np.array(2.0)), 1.01**-2)
    with pytest.raises(InputError, match="Euro, Peru, Japan"):
        load(project, content, country="UK", per=100)
