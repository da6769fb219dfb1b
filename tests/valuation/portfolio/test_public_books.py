"""The public policy files, as they are."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.projects import REAL, needs_shared

pytestmark = needs_shared
FUNDS = [f"fund_{k}" for k in range(1, 11)]
BASES = {"RP": {}, "RU": {}, "SU": {"ratchet": True}}
CONTRACTS = {
    kind + base: {"type": "unit_linked", "guarantees": guarantees} | terms
    for kind, guarantees in (("DB", "death"), ("MB", "maturity"))
    for base, terms in BASES.items()
}


def annuities(name, volatility=0.0, **more):
    columns = {
        "policy": "recordID",
        "contract": "productType",
        "sex": "gender",
        "maturity_date": "matDate",
        "roll_up": "rollUpRate",
    }
    columns |= {"death_guarantee": "gbAmt", "maturity_guarantee": "gbAmt", "fee": ["baseFee", "riderFee"]}
    columns |= {
        ours: {fund: f"{theirs}{k}" for k, fund in enumerate(FUNDS, 1)}
        for ours, theirs in (("account", "FundValue"), ("fund_fee", "FundFee"))
    }
    portfolio = {
        "file": REAL / "policies" / name,
        "columns": columns,
        "filter": {"productType": list(CONTRACTS)},
        "ignore": ["withdrawal"],
    }
    return {
        "valuation_date": datetime.date(2014, 6, 1),
        "portfolio": portfolio | more,
        "contracts": CONTRACTS,
        "market": {"rate": 0.03, "funds": {fund: {"volatility": volatility} for fund in FUNDS}},
    }


def test_the_guarantee_rows_of_the_variable_annuities_are_valued(project):
    """With no volatility and no deaths, each is worth its larger payment at maturity."""
    result = project.run(**annuities("x2.csv"), mortality={"model": "none"})
    whole = pd.read_csv(REAL / "policies/x2.csv")
    rows = whole[whole["productType"].isin(CONTRACTS)]
    steps = np.round(rows["ttm"] * 12).values
    held = rows.filter(like="FundValue").values * (1 - rows.filter(like="FundFee").values / 12) ** steps[:, None]
    account = held.sum(axis=1) * (1 - (rows["baseFee"] + rows["riderFee"]) / 12) ** steps
    floor = (
        rows["gbAmt"]
        * (1 + rows["rollUpRate"]) ** (steps / 12)
        * np.exp(-0.03 * steps / 12)
        * rows["productType"].str.startswith("MB")
    )
    plain = (rows["productType"] != "MBSU").values
    np.testing.assert_allclose(result["policy_value"][0, plain], np.maximum(account, floor)[plain], rtol=1e-10)
    np.testing.assert_allclose(result["age"], rows["age"], atol=0.1)
    assert result.attrs["rows_left_out"] == {"by the filter": len(whole) - len(rows)}


def test_dates_that_all_fall_on_the_first_need_a_format(project):
    assert "day and month cannot be told apart" in project.refusal(**annuities("inforce_small.csv"))
    book = project.read(**annuities("inforce_small.csv", date_format="day-first"))
    rows = pd.read_csv(REAL / "policies/inforce_small.csv", dtype={"recordID": str}, index_col="recordID").loc[
        book.index
    ]
    born = pd.to_datetime(rows["birthDate"], dayfirst=True).dt
    np.testing.assert_array_equal(book["age"], (2014 - born.year) * 12 + 6 - born.month)
    assert len(book) == 12


def test_a_term_of_9999_means_for_life(project):
    file = REAL / "policies/model_point_10000.xlsx"
    columns = {
        "policy": "policy_id",
        "entry_age": "age_at_entry",
        "count": "policy_count",
        "death_benefit": "sum_assured",
        "premium": "premium_pp",
    }
    defaults = {"contract": "term", "months_in_force": 0}
    book = project.read(portfolio={"file": file, "columns": columns, "defaults": defaults})
    rows = pd.read_excel(file)
    expected = 12 * np.minimum(rows["policy_term"], 120 - rows["age_at_entry"]) * (rows["policy_count"] > 0)
    np.testing.assert_array_equal(book["steps"], expected)
    totals = project.inputs.summary.contracts["term"]
    assert totals.amounts["death_benefit"] == pytest.approx((rows["sum_assured"] * rows["policy_count"]).sum())
