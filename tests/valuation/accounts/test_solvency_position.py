"""The modules of the assets, the adjustments and the MCR, each against the regulation's arithmetic written out."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from tests.projects import NO_OTHER_CHARGES

RATE = 0.03
ENDOWMENT = {"policy": "E", "contract": "term", "age": 40, "term": 10, "maturity_benefit": 1000}
BEST = 1000 / 1.03**10
BANK = {"asset": "bank", "kind": "cash", "value": 2000}


@pytest.fixture
def insurer(project):
    """It works out the modules that are named, and has 0 entered for the others."""
    project.set([ENDOWMENT], market={"rate": float(np.log1p(RATE))}, mortality={"model": "none"}, currency="EUR")
    project.set(grid={"steps_per_year": 1}, valuation_date=datetime.date(2026, 12, 31))

    def set_up(assets, *modules, charges=None, look_through=None, **keys):
        project.write("assets.csv", assets)
        entered = {name: 0 for name in NO_OTHER_CHARGES if name not in modules} | (charges or {})
        formula = {"method": "standard_formula", "charges": entered, "symmetric_adjustment": 0} | keys
        valuations = {"best": {"method": "best_estimate"}, "formula": formula}
        project.set(assets={"file": "assets.csv", "look_through": look_through or {}}, valuations=valuations)
        return project

    return set_up


def position(project, *policies, **tables):
    project.run(list(policies) or None, **tables)
    details = project.group("valuations/formula")
    scalars = {name: each.item() for name, each in details.items() if not each.dims}
    net = {f"net {name}": x for name, x in details.net_scr_by_module.to_series().items()}
    return scalars | details.scr_by_module.to_series().to_dict() | net


def bond(name, value, duration=3.0, **more):
    """With no coupon, this value and this modified duration."""
    term = duration * (1 + RATE)
    return {"asset": name, "kind": "bond", "nominal": value * (1 + RATE) ** term, "coupon": 0, "term": term} | more


# Spread, concentration and currency risk.


@pytest.mark.parametrize(
    ("rating", "issuer_type", "duration", "percent"),
    [
        ("AAA", "", 0.25, 0.9),
        ("AA", "", 12, 8.5 + 2 * 0.5),
        ("A", "", 17, 13 + 2 * 0.5),
        ("BBB", "", 8, 12.5 + 3 * 1.5),
        ("BB", "", 22, 46.6 + 2 * 0.5),
        ("CCC", "", 99, 100),
        ("unrated", "", 4, 12),
        ("unrated", "", 7, 15 + 2 * 1.7),
        ("unrated", "", 18, 23.5 + 8 * 1.2),
        ("unrated", "", 30, 35.5 + 10 * 0.5),
        ("AAA", "covered", 25, 3.5 + 20 * 0.5),
        ("A", "covered", 4, 4 * 1.4),
        ("AA", "other_government", 10, 0),
        ("A", "other_government", 12, 8.4 + 2 * 0.5),
        ("", "government", 10, 0),
    ],
)
def test_a_bond_falls_by_the_factor_of_its_rating_and_duration(insurer, rating, issuer_type, duration, percent):
    found = position(insurer([bond("B", 100, duration, rating=rating, issuer_type=issuer_type)], "spread"))
    assert found["spread"] == pytest.approx(percent, abs=1e-9)


def test_a_coupon_bonds_duration_is_on_its_own_yield(insurer):
    times = np.arange(0.25, 8.3, 0.5)
    payments = 25 + 1000 * (times == times[-1])
    own_yield = brentq(lambda y: payments @ (1 + y) ** -times - 880, 0, 1)
    duration = (times * payments) @ (1 + own_yield) ** -(times + 1) / 880
    held = {"asset": "B", "kind": "bond", "nominal": 1000, "coupon": 0.05, "frequency": 2, "term": 8.25, "value": 880}
    found = position(insurer([held | {"rating": "BB"}], "spread"))
    assert found["spread"] == pytest.approx(880 * (0.225 + 0.025 * (duration - 5)))


def test_single_names_pay_for_their_excess_over_a_share_of_the_assets(insurer):
    assets = [
        bond("state", 5000, issuer_type="government"),
        bond("senior", 900, rating="AA", issuer="Rail"),
        bond("junior", 100, rating="BBB", issuer=" RAIL"),  # an average step of 1.2, which counts as 2
        bond("covered", 2000, rating="AAA", issuer="Rail", issuer_type="covered"),
        bond("private", 400, rating="unrated", issuer="Foods"),
        bond("small", 100, rating="B", issuer="Ships"),
        {"asset": "office", "kind": "fund", "fund": "offices", "value": 1200, "issuer": "Head office"},
        {"asset": "units", "kind": "fund", "fund": "equity", "value": 1000},  # of which policyholders own 700
        BANK,
    ]
    funds = {"equity": {"volatility": 0, "class": "equity_type_1"}, "offices": {"volatility": 0, "class": "property"}}
    project = insurer(assets, "concentration")
    project.set(market=project.settings["market"] | {"funds": funds})
    assert "one company or building" in project.question("assets.issuer")
    savings = {"policy": "S", "contract": "savings", "age": 40, "term": 5, "account": 350, "count": 2}
    contracts = {"savings": {"type": "unit_linked", "fund": "equity"}}
    found = position(project, savings, contracts=contracts, accept=["assets.issuer"])
    charges = [0.21 * (1000 - 300), 0.12 * (2000 - 1500), 0.73 * (400 - 150), 0.12 * (1200 - 1000)]
    assert found["concentration"] == pytest.approx(np.linalg.norm(charges))


def test_each_foreign_currency_costs_a_quarter_of_what_is_not_matched(insurer):
    assets = [
        bond("dollars", 400, currency="USD"),
        {"asset": "owed in dollars", "kind": "liability", "value": 100, "currency": "usd"},
        {"asset": "owed in francs", "kind": "liability", "value": 60, "currency": "CHF"},
        BANK | {"currency": "DKK"},
        bond("at home", 900, currency="EUR"),
    ]
    found = position(insurer(assets, "currency", shocks={"pegged_currencies": {"DKK": 0.0039}}))
    assert found["currency"] == pytest.approx(0.25 * 300 + 0.25 * 60 + 0.0039 * 2000)


def test_a_fund_is_looked_through_for_the_insurer_and_for_its_policyholders(insurer):
    parts = [
        {"share": 0.5, "class": "equity_type_1", "currency": "USD"},
        {"share": 0.1, "class": "property"},
        {"share": 0.4, "class": "bond", "rating": "BBB", "duration": 10 / 1.03},
    ]
    held = [{"asset": "units", "kind": "fund", "fund": "mixed", "units": 40, "price": 25}]
    project = insurer(held, "spread", "currency", look_through={"mixed": parts})
    found = position(
        project,
        {"policy": "S", "contract": "savings", "age": 40, "term": 5, "account": 800},
        contracts={"savings": {"type": "unit_linked", "fund": "mixed"}},
        market=project.settings["market"] | {"funds": {"mixed": {"volatility": 0}}},
    )
    falls = {
        "equity": 0.5 * 0.39,
        "property": 0.1 * 0.25,
        "currency": 0.5 * 0.25,
        "spread": 0.4 * (0.125 + 0.015 * (10 / 1.03 - 5)),
        "interest_up": 0.4 * (1 - (1.03 / (1 + 0.03 * 1.42)) ** 10),
    }
    assert {name: found[name] for name in falls} == pytest.approx({name: 200 * fall for name, fall in falls.items()})


def test_other_liabilities_lower_the_own_funds_and_a_debt_moves_with_rates(insurer):
    loan = {"asset": "loan", "kind": "liability", "nominal": 500, "coupon": 0, "term": 10}
    found = position(insurer([BANK, loan, {"asset": "taxes", "kind": "liability", "value": 70}]))
    assert (found["asset_value"], found["other_liabilities"]) == pytest.approx((2000, 70 + BEST / 2))
    assert found["own_funds"] == pytest.approx(2000 - 70 - 1.5 * BEST)
    assert found["interest_down"] == pytest.approx(1500 * (1 + 0.03 * 0.69) ** -10 - 1.5 * BEST)


# Counterparty default risk.


def deviation(*names):
    """Article 201, from each single name's chance of default and its loss."""
    between = sum(
        p * (1 - p) * q * (1 - q) / (1.25 * (p + q) - p * q) * loss * other for p, loss in names for q, other in names
    )
    return np.sqrt(between + sum(1.5 * p * (1 - p) / (2.5 - p) * loss**2 for p, loss in names))


@pytest.mark.parametrize(
    ("rating", "chance", "times"),
    [
        ("AAA", 2e-5, 3),
        ("AA", 1e-4, 3),
        ("A", 5e-4, 3),
        ("BBB", 0.0024, 3),
        ("unrated", 0.005, 5),
        ("BB", 0.012, 5),
        ("B", 0.042, None),
    ],
)
def test_a_bank_costs_three_or_five_deviations_or_else_all_the_cash(insurer, rating, chance, times):
    found = position(insurer([BANK | {"rating": rating, "issuer": "North"}], "counterparty"))
    assert found["counterparty"] == pytest.approx(times * deviation((chance, 2000)) if times else 2000)


def test_a_single_name_has_one_chance_of_default_and_receivables_are_of_type_2(insurer):
    assets = [
        BANK | {"rating": "A", "issuer": "North"},
        {"asset": "subsidiary", "kind": "cash", "value": 500, "rating": "BBB", "issuer": "north"},
        {"asset": "other", "kind": "cash", "value": 700, "rating": "AA", "issuer": "South"},
        {"asset": "central bank", "kind": "cash", "value": 9000, "issuer_type": "government"},
        {"asset": "premiums", "kind": "receivable", "value": 100},
        {"asset": "brokers", "kind": "overdue_receivable", "value": 20},
    ]
    found = position(insurer(assets, "counterparty"))
    first, second = 3 * deviation((0.8 * 5e-4 + 0.2 * 0.0024, 2500), (1e-4, 700)), 0.15 * 100 + 0.9 * 20
    assert (found["counterparty_type_1"], found["counterparty_type_2"]) == pytest.approx((first, second))
    assert found["counterparty"] == pytest.approx(np.sqrt(first**2 + 1.5 * first * second + second**2))


Q = 0.01
COVER = {"policy": "T", "contract": "term", "age": 40, "term": 3, "death_benefit": 1e5}


def cover(years, q=Q, first_q=None):
    """The value of what is left of `COVER`, for one life."""
    first = q if first_q is None else first_q
    return (1e5 * first + (1 - first) * cover(years - 1, q)) / 1.03 if years else 0.0


def life_module_of_cover(year):
    left = 3 - year
    mortality, catastrophe = cover(left, 1.15 * Q) - cover(left), cover(left, Q, Q + 0.0015) - cover(left)
    return (1 - Q) ** year * np.sqrt(mortality**2 + catastrophe**2 + 0.5 * mortality * catastrophe)


def with_cover(project, **contract):
    project.write("q.csv", pd.DataFrame({"age": range(30, 61), "q": Q}))
    contracts = {"term": {"type": "traditional"} | contract}
    project.set([COVER], mortality={"model": "table", "file": "q.csv"}, contracts=contracts)
    return project


def test_a_reinsurers_default_is_in_the_recoverables_the_scr_and_the_margin(insurer):
    project = insurer([BANK | {"issuer_type": "government"}], "counterparty")
    found = position(with_cover(project, reinsurance={"share": 0.8, "reinsurer": "North Re", "rating": "BB"}))
    years = np.arange(3)
    recoverables = np.array([0.8 * (1 - Q) ** year * cover(3 - year) for year in years])
    allowance = 0.5 * 0.012 * np.sum(0.988**years * recoverables / 1.03**years)
    assert (found["recoverables"], found["default_allowance"]) == pytest.approx(
        (recoverables[0] - allowance, allowance)
    )

    before_reinsurance = np.array([life_module_of_cover(year) for year in years])
    default = 5 * deviation((0.012, 0.5 * (recoverables + 0.5 * 0.8 * before_reinsurance)))
    life = 0.2 * before_reinsurance
    margin = 0.06 * np.sqrt(life**2 + 0.5 * life * default + default**2) @ 1.03 ** -(years + 1.0)
    assert (found["counterparty"], found["margin"]) == pytest.approx((default[0], margin))
    assert found["own_funds"] == pytest.approx(2000 - 0.2 * cover(3) - allowance - margin)
    assert found["capital_at_risk"] == pytest.approx(0.2 * (1e5 - cover(3)))

    project.settings["valuations"]["formula"]["net"] = False
    gross = position(project)
    assert (gross["counterparty"], gross["recoverables"], gross["life"]) == (0, 0, pytest.approx(before_reinsurance[0]))


# Operational risk, taxes and the MCR.


@pytest.mark.parametrize(
    ("last_year", "year_before", "spread", "expected"),
    [
        (500, 450, 1000, 0.04 * 500),
        (500, 100, 1000, 0.04 * 500 + 0.04 * (500 - 120)),
        (10, 10, 1000, 0.0045 * BEST),
        (50000, 50000, 1000, 0.3 * 1000),
    ],
    ids=["premiums", "growth", "provisions", "capped"],
)
def test_operational_risk_has_four_branches(insurer, last_year, year_before, spread, expected):
    matched = {"asset": "B", "kind": "bond", "nominal": 1000, "coupon": 0, "term": 10}
    earned = {"last_year": last_year, "year_before": year_before}
    found = position(insurer([matched], "operational", charges={"spread": spread}, earned_premiums=earned))
    assert found["operational"] == pytest.approx(expected)
    assert found["scr"] == pytest.approx(spread + expected)


def test_unit_linked_business_counts_by_its_expenses_alone_now_and_in_the_margin(insurer):
    linked = {"earned_premiums": {"last_year": 9000, "year_before": 1000}, "expenses": 12}
    earned = {"last_year": 9100, "year_before": 1100}
    project = insurer([BANK], "operational", charges={"spread": 1e4}, earned_premiums=earned, unit_linked=linked)
    found = position(
        project,
        {"policy": "S", "contract": "savings", "age": 40, "term": 3, "account": 1e6},
        contracts={"savings": {"type": "unit_linked", "fund": "cash", "expense": 10}},
        market=project.settings["market"] | {"funds": {"cash": {"volatility": 0, "class": "none"}}},
    )
    assert found["operational"] == pytest.approx(0.04 * 100 + 0.25 * 12)
    details = project.group("valuations/formula")
    today = min(0.04 * 100, 0.3 * details.life_scr[0].item())
    np.testing.assert_allclose(details.margin_scr - details.life_scr, [today + 0.25 * 12, 0.25 * 10, 0.25 * 10])


def test_the_margins_operational_risk_follows_the_premiums_and_provisions_that_are_projected(insurer):
    project = insurer([BANK], "operational", earned_premiums={"last_year": 100, "year_before": 100})
    position(with_cover(project, premium=500))
    details = project.group("valuations/formula")
    provision = cover(3) - 500 * sum(((1 - Q) / 1.03) ** year for year in range(3))
    expected = [0.0045 * provision, 0.04 * (500 + 500 - 1.2 * 100), 0.04 * 500 * (1 - Q)]
    np.testing.assert_allclose(details.margin_scr - details.life_scr, expected)


@pytest.mark.parametrize(("limit", "adjustment"), [(1e6, -0.25 * 1040), (100, -100)])
def test_taxes_absorb_their_share_of_the_loss_up_to_a_limit(insurer, limit, adjustment):
    matched = {"asset": "B", "kind": "bond", "nominal": 1000, "coupon": 0, "term": 10}
    charges = {"spread": 1000, "operational": 40}
    found = position(insurer([matched, BANK], charges=charges, deferred_taxes={"rate": 0.25, "limit": limit}))
    assert (found["adjustment_for_taxes"], found["scr"]) == pytest.approx((adjustment, 1040 + adjustment))
    assert found["scr_ratio"] == pytest.approx((2000 - found["margin"]) / (1040 + adjustment))


@pytest.mark.parametrize(
    ("scr", "least", "mcr"), [(50, 0, 0.021 * BEST), (1000, 0, 250), (10, 0, 4.5), (50, 30, 30), (50, None, 4e6)]
)
def test_the_mcr_stays_in_its_corridor_and_above_its_floor(insurer, scr, least, mcr):
    matched = {"asset": "B", "kind": "bond", "nominal": 1000, "coupon": 0, "term": 10}
    floor = {} if least is None else {"least_mcr": least}
    found = position(insurer([matched, BANK], charges={"spread": scr}, **floor))
    assert (found["linear_mcr"], found["mcr"], found["mcr_ratio"]) == pytest.approx((0.021 * BEST, mcr, 2000 / mcr))


def test_capital_at_risk_is_what_a_death_today_would_cost_each_policy(insurer):
    life = {"age": 40, "term": 3, "partner_age_gap": 0}
    policies = [
        life | {"policy": "single", "contract": "single", "death_benefit": 1e5, "count": 2, "partner_age_gap": None},
        life | {"policy": "first", "contract": "first", "death_benefit": 500},
        life | {"policy": "second", "contract": "second", "death_benefit": 300},
        life | {"policy": "deferred", "contract": "pension", "payment": 1000, "deferral": 2},
        life | {"policy": "in payment", "contract": "pension", "payment": 1000, "deferral": 0},
    ]
    project = with_cover(insurer([BANK]))
    contracts = {name: {"type": "traditional", "lives": f"{name}_death"} for name in ("first", "second")}
    contracts |= {"single": {"type": "traditional"}, "pension": {"type": "annuity", "reversion": 0.6}}
    values = project.run([{"count": 1} | each for each in policies], contracts=contracts).policy_value[0].values
    partners_pension = 600 * sum(((1 - Q) / 1.03) ** year for year in range(3))
    on_death = np.array([2e5, 500, 300, partners_pension, partners_pension])
    assert (on_death > values).tolist() == [True, True, True, True, False]
    assert project.group("valuations/formula").capital_at_risk == pytest.approx(np.maximum(on_death - values, 0).sum())


# Discretionary benefits.


def with_profits(insurer, assets, **contract):
    """After one year, the account gets half of today's surplus, or else its guaranteed rate."""
    project = insurer([{"asset": "shares", "kind": "fund", "fund": "equity", "value": assets}], least_mcr=0)
    project.set(
        [{"policy": "W", "contract": "shared", "age": 40, "term": 1, "account": 1000, "assets": assets}],
        contracts={
            "shared": {"type": "with_profit", "fund": "equity", "guaranteed_rate": 0.01, "distribution_ratio": 0.5}
            | {"death_multiple": 1, "mass_lapse": 0}
            | contract
        },
        market=project.settings["market"] | {"funds": {"equity": {"volatility": 0, "class": "equity_type_1"}}},
    )
    return project


@pytest.mark.parametrize("assets", [2000, 1200])
def test_bonuses_that_fall_with_the_assets_absorb_a_part_of_the_basic_scr(insurer, assets):
    found = position(with_profits(insurer, assets))

    def value(held, rate=0.03):
        return (1000 + max(10, 0.5 * (held - 1000))) / (1 + rate)

    guaranteed, discretionary = 1010 / 1.03, value(assets) - 1010 / 1.03
    gross = np.array([0.39 * assets, 1010 / 1.0075 - guaranteed])
    net = np.array([0.39 * assets + value(0.61 * assets) - value(assets), value(assets, 0.0075) - value(assets)])
    gross, net = (np.sqrt(each @ [[1, 0.5], [0.5, 1]] @ each) for each in (gross, net))
    assert (found["basic_scr"], found["net_basic_scr"]) == pytest.approx((gross, net))
    assert found["discretionary_benefits"] == pytest.approx(discretionary)
    assert found["adjustment_for_provisions"] == pytest.approx(-min(gross - net, discretionary))
    assert found["scr"] == pytest.approx(gross - min(gross - net, discretionary))
    at_risk = max(value(assets) - value(assets), 0)
    assert found["linear_mcr"] == pytest.approx(0.037 * guaranteed - 0.052 * discretionary + 0.0007 * at_risk)


def test_a_contract_in_another_line_of_business_has_no_discretionary_benefits(insurer):
    found = position(with_profits(insurer, 2000, line_of_business="unit_linked"))
    assert (found["discretionary_benefits"], found["basic_scr"]) == (0, found["net_basic_scr"])
    assert found["linear_mcr"] == pytest.approx(0.007 * 1500 / 1.03)


# The life module's further parts, and stresses.


def test_revision_raises_the_payments_of_the_marked_annuities_and_not_their_expenses(insurer):
    pensions = [
        {"policy": marked, "contract": "pension", "age": 70, "term": 3, "payment": 100, "revision_risk": marked}
        for marked in ("yes", "no")
    ]
    project = insurer([BANK])
    found = position(
        project, *pensions, contracts={"pension": {"type": "annuity", "expense": 5, "initial_expense": 50}}
    )
    revision = 0.03 * 100 * (1 + 1 / 1.03 + 1 / 1.03**2)
    assert found["revision"] == pytest.approx(revision)
    assert found["life"] == pytest.approx(np.sqrt(revision**2 + revision * found["expense"] + found["expense"] ** 2))
    assert project.group("valuations/formula").life_scr[2] == pytest.approx(np.sqrt(3**2 + 3 * 1 + 1**2))


def test_a_mass_lapse_may_leave_a_share_of_the_expenses_behind(insurer):
    contracts = {"term": {"type": "traditional", "expense": 10, "surrender_value": 800}}
    expenses = 10 * np.sum(1.03 ** -np.arange(10))
    assert position(insurer([BANK]), contracts=contracts)["lapse_mass"] == 0
    found = position(insurer([BANK], shocks={"expenses_left_behind": 0.75}))
    assert found["lapse_mass"] == pytest.approx(0.4 * (800 - BEST - 0.25 * expenses))


def test_a_stress_gives_the_ratios_of_a_run_with_that_assumption(insurer):
    project = with_profits(insurer, 2000, expense=20)
    before = position(project)
    stressed = project.run(stresses={"crash": {"funds": -0.25, "expenses": 0.5}}).sel(stress="crash")
    after = position(with_profits(insurer, 1500, expense=30), stresses={})
    for name in ("own_funds", "scr", "mcr", "scr_ratio", "mcr_ratio"):
        assert stressed[f"stress_{name}"].sel(valuation="formula") == pytest.approx(after[name])
        assert stressed[f"stress_{name}_change"].sel(valuation="formula") == pytest.approx(after[name] - before[name])
    assert np.isnan(stressed["stress_scr_ratio"].sel(valuation="best"))


def test_every_module_that_applies_and_lacks_its_inputs_is_named_at_once(insurer):
    project = insurer([BANK, bond("B", 100), bond("state", 9, issuer_type="government")], *NO_OTHER_CHARGES)
    said = with_cover(project, reinsurance={"share": 0.5}).refusal(currency="SEK")
    for words in (
        "spread risk needs each bond's rating, and assets.csv has no rating in row 3. ",
        "concentration risk needs each bond's issuer and rating, and assets.csv has no issuer in row 3. ",
        "counterparty risk needs each bank's issuer and rating, and assets.csv has no issuer in row 2. ",
        "Add both to contracts.term.reinsurance",
        "operational risk needs the premiums of the last two years",
        "Give it in SEK, as least_mcr",
    ):
        assert words in said
    assert not insurer([BANK, bond("B", 100)], least_mcr=1).warnings()


def test_an_input_beside_the_charge_that_replaces_it_is_refused(insurer):
    assert "entered under charges too" in insurer([BANK], earned_premiums={"last_year": 1, "year_before": 1}).refusal()
    assert "entered under charges too" in insurer([BANK], shocks={"currency": 0.1}).refusal()
