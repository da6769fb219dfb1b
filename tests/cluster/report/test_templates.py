"""The reporting templates in the workbook: they add up, and agree with the rest of the result."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cluster.report.workbook import write_workbook
from cluster.storage.location import Location
from tests.projects import Project

ASSETS = """asset,kind,nominal,coupon,term,value,fund,rating,issuer,currency
Rail,bond,3000,3%,6,,,A,Rail,USD
Shares,fund,,,,900,equity,,,
Bank,cash,,,,400,,AA,North,
Loan,liability,200,2%,4,,,,,CHF
"""
LIFE = {"age": 50, "term": 35, "count": 1}
POLICIES = [
    LIFE | {"policy": 1, "contract": "shared", "account": 1000, "assets": 1300, "term": 8},
    LIFE | {"policy": 2, "contract": "savings", "account": 500, "maturity_guarantee": 450, "term": 8},
    LIFE | {"policy": 3, "contract": "term", "death_benefit": 20000, "premium": 60},
    LIFE | {"policy": 4, "contract": "pension", "payment": 40, "deferral": 10},
]
TREATY = {"share": 0.5, "reinsurer": "North Re", "rating": "BBB"}
CONTRACTS = {
    "shared": {"type": "with_profit", "fund": "equity", "distribution_ratio": 0.4, "death_multiple": 1, "lapse": 0.03},
    "savings": {"type": "unit_linked", "fund": "equity", "fee": 0.01, "expense": 2, "lapse": 0.05},
    "term": {"type": "traditional", "lapse": 0.04, "commission": 0.05, "reinsurance": TREATY},
    "pension": {"type": "annuity", "expense": 1},
}
FORMULA = {
    "method": "standard_formula",
    "symmetric_adjustment": 0,
    "earned_premiums": {"last_year": 200, "year_before": 150},
    "unit_linked": {"earned_premiums": {"last_year": 0, "year_before": 0}, "expenses": 2},
    "deferred_taxes": {"rate": 0.2, "limit": 1000},
    "least_mcr": 10,
}


@pytest.fixture(scope="module")
def filed(tmp_path_factory):
    """The result, the position, and each template's cells by row and column."""
    project = Project(tmp_path_factory.mktemp("filed"))
    project.write("assets.csv", ASSETS)
    result = project.run(
        POLICIES,
        valuation_date=datetime.date(2026, 12, 31),
        currency="EUR",
        grid={"financial": 128, "steps_per_year": 2},
        market={"rate": 0.02, "funds": {"equity": {"volatility": 0.15, "class": "equity_type_1"}}},
        contracts=CONTRACTS,
        assets={"file": "assets.csv"},
        valuations={"best": {"method": "best_estimate"}, "formula": FORMULA},
    )
    write_workbook(Location.of(project.out), project.folder / "audit.xlsx", False)
    templates = {}
    for sheet in openpyxl.load_workbook(project.folder / "audit.xlsx"):
        if sheet.title.startswith("S."):
            _, _, header, *rows = sheet.values
            titles = [title if title.endswith("error") else title.split()[0] for title in header]
            templates[sheet.title] = pd.DataFrame(rows, columns=titles).set_index("row").iloc[:, 2:].astype(float)
    return result.sel(valuation="best"), project.group("valuations/formula"), templates


def test_technical_provisions_are_the_best_estimates_of_each_line(filed):
    result, position, templates = filed
    cells, by_contract = templates["S.12.01"], result.contract_value.to_series()
    expected = [*by_contract[["shared", "savings"]], by_contract[["term", "pension"]].sum(), result.value.item()]
    np.testing.assert_allclose(cells.loc["R0030", ["C0020", "C0050", "C0070", "C0150"]], expected)
    assert cells.loc["R0030", "C0150 error"] == pytest.approx(result.standard_error.item())
    total = cells["C0150"]
    assert total["R0040"] == pytest.approx(result.gross_to_net_value.sel(gross_to_net="ceded").item())
    assert total["R0030"] == pytest.approx(total["R0230"] + total["R0260"] - total["R0270"] - total["R0280"])
    assert cells.loc["R0100", ["C0020", "C0030", "C0060"]].sum() == pytest.approx(position.margin.item())
    assert cells.loc["R0250", "C0020"] == pytest.approx(position.discretionary_benefits.item())
    assert position.own_funds == pytest.approx(
        (position.asset_value - position.other_liabilities).item() - total["R0210"]
    )


def test_cash_flows_are_the_results_own_with_later_years_together(filed):
    result, _, templates = filed
    cells, yearly = templates["S.13.01"], result.yearly_cash_flow.to_pandas()
    benefits = cells[["C0011", "C0015", "C0051", "C0055", "C0091", "C0095"]].sum(axis=1)
    paid = yearly.loc[["annuity", "death", "surrender", "maturity"]].sum()
    np.testing.assert_allclose(benefits, [*paid.iloc[:30], paid.iloc[30:].sum()])
    assert cells.index[-1] == "R0310"
    assert cells["C0110"].sum() == pytest.approx(-yearly.loc["premium"].sum())
    assert cells.loc["R0010", "C0290"] == pytest.approx(
        -(1 - 0.5 * 0.0024) * yearly.loc[["ceded_premium", "ceded_benefit"], 1].sum()
    )


def test_the_requirements_add_up_as_a_supervisor_checks_them(filed):
    _, position, templates = filed
    scr, market, life, mcr = (templates[code] for code in ("S.25.01", "S.26.01", "S.26.03", "S.28.01"))
    for column, of_module, basic in (("C0030", "C0060", "net_basic_scr"), ("C0040", "C0080", "basic_scr")):
        assert scr.loc["R0010":"R0070", column].sum() == pytest.approx(position[basic].item())
        assert market.loc[[f"R0{k}00" for k in range(1, 8)], of_module].sum() == pytest.approx(scr.loc["R0010", column])
        assert life.reindex([f"R0{k}00" for k in range(1, 9)])[of_module].sum() == pytest.approx(
            scr.loc["R0030", column]
        )
    assert scr.loc["R0100", "C0040"] + scr.loc["R0130":"R0150", "C0100"].sum() == pytest.approx(
        scr.loc["R0220", "C0100"]
    )
    assert scr.loc["R0140", "C0100"] < 0

    shocks = market.dropna(subset="C0050")
    for after, charge in (("C0050", "C0060"), ("C0070", "C0080")):
        losses = (shocks["C0020"] - shocks["C0030"]) - (shocks["C0040"] - shocks[after])
        np.testing.assert_allclose(shocks[charge], losses.clip(lower=0), atol=1e-9)
    assert market.loc[["R0610", "R0620"], "C0080"].sum() == pytest.approx(market.loc["R0600", "C0080"])
    volumes = [*mcr.loc["R0210":"R0240", "C0050"], mcr.loc["R0250", "C0060"]]
    assert np.dot(volumes, [0.037, -0.052, 0.007, 0.021, 0.0007]) == pytest.approx(position.linear_mcr.item())
    assert mcr.loc["R0400", "C0070"] == pytest.approx(position.mcr.item())
