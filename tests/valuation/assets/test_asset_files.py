"""The file of assets takes the keys of a policy file, and asks as that does."""

import datetime

import pytest

from scenarios.market.credit import UNRATED, credit_step
from tests.projects import NO_OTHER_CHARGES

FORMULA = {"formula": {"method": "standard_formula", "rules": 2015, "charges": NO_OTHER_CHARGES}}


@pytest.fixture
def assets(project):
    def with_file(content, **keys):
        project.write("assets.csv", content)
        project.set(valuations=FORMULA, market={"rate": 0}, assets={"file": "assets.csv"} | keys)
        return project

    return with_file


def test_columns_values_defaults_and_filters_work_as_for_policies(assets):
    content = (
        "Book,ISIN,Type,nominal,coupon,term,value,Held,Desk\n"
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
    assert any(text.endswith("columns not used: Held, Desk") for text in result.attrs["sources"])


@pytest.mark.parametrize(
    ("column", "cells", "meaning"),
    [
        ("Quantity", [10, 25], "looks like units"),
        ("Coupon frequency", [2, 1], "looks like frequency"),
        ("Market value", [98, 101], "looks like value"),
        ("Clean price", [98, 101], "looks like price"),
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


def asset_value(project, **tables):
    project.run(**tables)
    return project.group("valuations/formula").asset_value.item()


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("nominal,value", "20000,19700"),
        ("nominal,price", "20000,98.5"),
        ("nominal,price", "20000,98.5%"),
        ("nominal,Price %", "20000,98.5"),
        ("nominal,units,price", "20000,20,985"),
        ("unit_nominal,units,price", "1000,20,985"),
        ("unit_nominal,units,price", "1000,20,98.5%"),
        ("unit_nominal,units,value", "1000,20,19700"),
    ],
)
def test_a_bond_is_the_same_as_units_or_by_its_price(assets, columns, cells):
    mapped = {"price": "Price %"} if "%" in columns else {}
    project = assets(f"asset,kind,coupon,term,{columns}\nA,bond,2%,5,{cells}\n", columns=mapped)
    assert asset_value(project, market={"rate": 0.02}) == pytest.approx(19700)
    assert "bonds of a nominal 20,000" in "".join(project.check().sources)


def test_a_price_between_coupons_must_be_said_to_be_clean_or_dirty(assets):
    content = "asset,kind,nominal,coupon,frequency,maturity_date,price\nA,bond,1000,6%,2,2030-01-31,101\n"
    today = datetime.date(2026, 12, 31)
    assert 'Set prices = "clean"' in assets(content).refusal(valuation_date=today)
    assert asset_value(assets(content, prices="dirty")) == pytest.approx(1010)
    assert asset_value(assets(content, prices="clean")) == pytest.approx(1010 + 30 * 5 / 6)


@pytest.mark.parametrize(
    ("columns", "cells", "key", "words"),
    [
        ("unit_nominal,units,price", "1000,20,98.5", "price", "is far from what the curve gives this bond"),
        ("nominal,units,value", "1000,20,985", "units", "but no price or unit_nominal"),
        ("nominal,price,value", "20000,98.5,985", "price", "disagrees with the asset's value"),
    ],
)
def test_amounts_that_may_be_for_one_unit_or_for_all_are_asked_about(assets, columns, cells, key, words):
    assert words in assets(f"asset,kind,coupon,term,{columns}\nA,bond,0,5,{cells}\n").question(f"assets.{key}")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("kind,value,rating\nA,cash,5,A-1+", 'row 2, column rating: "A-1+" is not a known rating'),
        ("kind,value,currency\nA,cash,5,Dollar", '"Dollar" is not a known currency'),
        ("kind,value,issuer_type\nA,cash,5,govt", '"govt" is not a known issuer_type'),
        ("kind,value\nA,liability,-5", "Write what is owed as a positive amount"),
        ("kind,price\nA,cash,5", "the asset has no units"),
        ("kind,coupon,term,nominal,units,price\nA,bond,0,5,1000,20,985", "is far from the bond's nominal"),
        ("kind,coupon,term,nominal,units,unit_nominal\nA,bond,0,5,1000,20,1000", "is not units times unit_nominal"),
        ("kind,value\nA,cash,$5", "it has amounts in USD. Convert them to EUR"),
        ("kind,value,Ccy\nA,cash,5,USD", 'Set columns = { currency = "Ccy" }'),
    ],
)
def test_a_fault_in_a_rating_a_currency_or_a_price_is_named(assets, content, words):
    assert words in assets(f"asset,{content}\n").refusal(currency="EUR")


def test_the_currency_of_the_run_must_be_that_of_its_policies(project):
    policy = {"policy": 1, "contract": "term", "age": 40, "term": 5, "death_benefit": 9, "currency": "GBP"}
    assert "has GBP" in project.question("unused.currency", [policy], currency="EUR")
    assert not project.warnings(currency="gbp")


@pytest.mark.parametrize(
    ("step", "ratings"),
    [
        (0, ["AAA", "Aaa", 0, "0.0"]),
        (1, ["AA+", "aa-", "Aa3", "AA (low)", "CQS 1"]),
        (2, ["A", "A−", "A1"]),
        (3, ["BBB-", "Baa1"]),
        (4, ["BB+", "Ba3"]),
        (5, ["B", "B2"]),
        (6, ["CCC+", "Caa1", "Ca", "D", "SD"]),
        (UNRATED, ["unrated", "NR", "Not rated"]),
        (None, ["7", "A++", "P-1", "AAAA", True, 1.5]),
    ],
)
def test_the_agencies_letters_have_the_steps_of_regulation_2016_1800(step, ratings):
    assert {credit_step(rating) for rating in ratings} == {step}
