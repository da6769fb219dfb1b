"""The file of assets takes the keys of a policy file, and asks as that does."""

import pytest

FORMULA = {"formula": {"method": "standard_formula", "rules": 2015}}


@pytest.fixture
def assets(project):
    def with_file(content, **keys):
        project.write("assets.csv", content)
        project.set(valuations=FORMULA, market={"rate": 0}, assets={"file": "assets.csv"} | keys)
        return project

    return with_file


def test_columns_values_defaults_and_filters_work_as_for_policies(assets):
    content = (
        "Book,ISIN,Type,nominal,coupon,term,value,Held,Rating\n"
        "A,X1,Govt,100,5%,2,,yes,AA\nB,X1,Govt,200,,1,,yes,AA\nB,,Deposit,,,,50,yes,\nB,X2,Govt,900,1%,3,,sold,A\n"
    )
    project = assets(
        content,
        columns={"asset": ["Book", "ISIN"], "kind": "Type"},
        values={"kind": {"Govt": "bond", "Deposit": "cash"}},
        defaults={"coupon": 0.1},
        exclude={"Held": "sold"},
    )
    result = project.run()
    assert project.group("valuations/formula").asset_value == pytest.approx(110 + 220 + 50)
    assert any(text.endswith("columns not used: Held, Rating") for text in result.attrs["sources"])


@pytest.mark.parametrize(
    ("column", "cells", "meaning"),
    [
        ("Units", [10, 25], "looks like a number of units"),
        ("Coupon frequency", [2, 1], "looks like frequency"),
        ("Market value", [98, 101], "looks like value"),
        ("Index ratio", [1.3, 1], "a factor on the nominal"),
        ("Position", ["Long", "Short"], "a short position"),
        ("CCY", ["EUR", "USD"], "more than one currency"),
    ],
)
def test_an_unused_column_that_bears_on_their_value_is_asked_about(assets, column, cells, meaning):
    rows = [
        {"asset": k, "kind": "bond", "nominal": 100, "coupon": 0, "term": 2, column: x} for k, x in enumerate(cells)
    ]
    assert meaning in assets(rows).question(f"unused.{column}")
    assert not assets(rows, ignore=[column]).warnings()


def test_a_bond_needs_its_coupon_and_each_fault_is_told_once(assets):
    said = assets("asset,kind,nominal,coupon rate,term\nA,bond,100,4%,2\n").refusal()
    assert said.count("the bond has no coupon") == 1
    assert 'Set columns = { coupon = "coupon rate" }' in said


@pytest.mark.parametrize(("ours", "theirs"), [("nominal", "Nominal (000)"), ("term", "Term in months")])
def test_a_column_whose_name_states_another_unit_is_asked_about(assets, ours, theirs):
    content = "asset,kind,nominal,coupon,term\nA,bond,100,4%,60\n".replace(ours, theirs)
    assert "states another unit" in assets(content, columns={ours: theirs}).question(f"assets.{ours}")
