"""The standard formula, against plain sums, nested revaluation, ordinary stresses and EIOPA's own sheets."""

import numpy as np
import pandas as pd
import pytest

from scenarios.base.faults import Findings
from scenarios.curves.curve_file import CurveFile
from tests.projects import NO_OTHER_CHARGES, REAL, Counting, mixed_book, needs_shared
from valuation.accounts.rules import RULES
from valuation.accounts.solvency.rates import rate_stress, shocked_curve

FORMULA = {"method": "standard_formula", "rules": 2015}
BOTH = {"best": {"method": "best_estimate"}, "formula": FORMULA}
AGES = np.arange(30, 101)
Q = np.append(np.minimum(0.002 * 1.1 ** (AGES[:-1] - 40), 0.95), 1.0)
TABLE = {"model": "table", "file": "q.csv"}
FIVE = ["mortality", "longevity", "catastrophe", "expense", "lapse"]
LIFE = np.full((5, 5), 0.25) + 0.75 * np.eye(5)
for one, other, correlation in ((0, 1, -0.25), (0, 4, 0), (1, 2, 0), (3, 4, 0.5)):
    LIFE[one, other] = LIFE[other, one] = correlation
POLICIES = [
    {"age": 40, "term": 6, "death_benefit": 1000, "premium": 12, "surrender_value": 0, "lapse": 0.5, "count": 3},
    {"age": 60, "term": 4.5, "death_benefit": 500, "premium": 5, "surrender_value": 9, "lapse": 0.1, "count": 1},
    {"age": 96, "term": 8, "death_benefit": 10, "premium": 90, "surrender_value": 300, "lapse": 0.7, "count": 2},
]
COSTS = {"expense": 2, "claim_expense": 5, "expense_inflation": 0.03, "maturity_benefit": 40}


def write_table(project, q=Q):
    project.write("q.csv", pd.DataFrame({"age": AGES, "q": q}))


def modules(project):
    return project.group("valuations/formula").scr_by_module.to_series()


def plain_value(policy, start, shock="", rate=0.03):
    """At the start of a year, for one life, with monthly steps. It gives who is left a year later too."""
    value, in_force, a_year_later = 0.0, 1.0, 0.0
    for month in range(round(12 * (policy["term"] - start))):
        q, lapse, last = (
            Q[min(policy["age"] + start + month // 12, 100) - 30],
            policy["lapse"],
            month + 1 == 12 * (policy["term"] - start),
        )
        shocked = {"mortality": 1.15 * q, "longevity": 0.8 * q, "catastrophe": q + 0.0015 * (month < 12)}
        q = min(shocked.get(shock, q), 1) if q < 1 else 1
        lapse = {"lapse_up": min(1.5 * lapse, 1), "lapse_down": max(lapse / 2, lapse - 0.2)}.get(shock, lapse)
        prices = 1.03**start * (1.1 * 1.04 ** (month // 12) if shock == "expense" else 1.03 ** (month // 12))
        dying = in_force * (1 - (1 - q) ** (1 / 12))
        leaving = (in_force - dying) * (1 if last else 1 - (1 - lapse) ** (1 / 12))
        value += np.exp(-rate * month / 12) * in_force * (2 * prices - policy["premium"]) / 12
        claims = dying * policy["death_benefit"] + leaving * (40 if last else policy["surrender_value"])
        value += np.exp(-rate * (month + 1) / 12) * (claims + (dying + leaving) * 5 * prices)
        in_force -= dying + leaving
        a_year_later = in_force if month == 11 else a_year_later
    return value, a_year_later


def plain_modules(year, rate=0.03):
    found = dict.fromkeys([*FIVE[:4], "lapse_up", "lapse_down", "lapse_mass"], 0.0)
    for policy in (each for each in POLICIES if each["term"] > year):
        count, value = (
            policy["count"] * np.prod([plain_value(policy, k)[1] for k in range(year)]),
            plain_value(policy, year, rate=rate)[0],
        )
        for shock in found:
            change = plain_value(policy, year, shock, rate)[0] - value
            if shock == "lapse_mass":
                change = 0.4 * (policy["surrender_value"] + 5 * 1.03**year - value)
            found[shock] += count * (change if shock == "expense" else max(change, 0))
    found["lapse"] = max(found[name] for name in ("lapse_up", "lapse_down", "lapse_mass"))
    charges = np.array([found[name] for name in FIVE])
    return found | {"life": np.sqrt(charges @ LIFE @ charges)}


@pytest.fixture
def protection(project):
    write_table(project)
    policies = [{"policy": k, "contract": "term", "line": "AB"[k % 2]} | each for k, each in enumerate(POLICIES)]
    project.set(policies, mortality=TABLE, contracts={"term": {"type": "traditional", **COSTS}}, valuations=BOTH)
    return project


def test_monthly_modules_and_their_run_off_are_those_of_plain_revaluation(protection):
    result, found = protection.run(), protection.group("valuations/formula")
    assert modules(protection).to_dict() == pytest.approx(plain_modules(0), rel=1e-10)
    run_off = np.array([plain_modules(year)["life"] for year in range(8)])
    np.testing.assert_allclose(found.life_scr, run_off, rtol=1e-10, atol=1e-12)
    assert found.margin == pytest.approx(0.06 * run_off @ np.exp(-0.03 * np.arange(1, 9)))
    assert (result.value[1], result.standard_error[1]) == (pytest.approx(run_off[0]), 0)

    protection.write("basic.csv", "term,rate\n10,0.01\n")
    protection.run(valuations={"formula": FORMULA | {"rules": 2027, "curve": {"file": "basic.csv"}}})
    assert modules(protection)["life"] == pytest.approx(run_off[0])
    run_off = np.array([plain_modules(year, np.log(1.01))["life"] for year in range(8)])
    expected = 0.0475 * (run_off * 0.96 ** np.arange(8)) @ 1.01 ** -np.arange(1, 9.0)
    assert protection.group("valuations/formula").margin == pytest.approx(expected)


def test_shocks_correlations_and_charges_can_be_given(protection):
    pairs = {"expense": {"lapse": 0.25}}
    charges = {"disability": 30, "spread": 50, "concentration": 0, "counterparty": 20, "operational": 7}
    own = {"shocks": {"catastrophe": 0.003}, "correlations": pairs, "charges": charges}
    assert "charges.spread is for the basic SCR" in protection.refusal(valuations={"formula": FORMULA | own})
    protection.write("assets.csv", "asset,kind,value\nBank,cash,100\n")
    result, plain = protection.run(assets={"file": "assets.csv"}), plain_modules(0)
    found = modules(protection)
    assert found["catastrophe"] == pytest.approx(2 * plain["catastrophe"], rel=2e-3)
    matrix, five = LIFE.copy(), found[FIVE].values
    matrix[3, 4] = matrix[4, 3] = 0.25
    life = np.sqrt(five @ matrix @ five + 30**2 + 60 * five @ [0.25, 0, 0.25, 0.5, 0])
    rates = found["interest"]
    market = np.sqrt(rates**2 + 50**2 + 50 * rates * (found["interest_down"] > found["interest_up"]))
    others = np.array([life, market, 20])
    assert result.value.item() == pytest.approx(np.sqrt(others @ (0.25 + 0.75 * np.eye(3)) @ others))
    assert protection.group("valuations/formula").scr_with_operational == pytest.approx(result.value.item() + 7)


def test_a_segments_part_is_what_a_little_more_of_it_adds(protection):
    result, found = protection.run(portfolio={"segments": "line"}), protection.group("valuations/formula")
    policies = pd.read_csv(protection.folder / "policies.csv")
    larger = protection.run(policies.assign(count=policies["count"] * np.where(policies.line == "B", 1 + 1e-6, 1)))
    assert found.scr_by_segment.sel(segment="B") == pytest.approx(
        1e6 * (larger.value[1] - result.value[1]).item(), rel=1e-4
    )
    assert found.margin_by_segment.sum() == pytest.approx(found.margin.item())
    np.testing.assert_allclose(result.segment_value[1], found.scr_by_segment)


def every_contract(project, **more):
    policies, tables = mixed_book(18)
    tables["market"]["inflation"] = {"rate": 0.02, "volatility": 0.02}
    contracts = tables["contracts"]
    contracts["savings"] |= {"expense": 0.4, "surrender_penalty": [0.05, 0.02, 0]}
    contracts["pension"] |= {
        "reversion": 0.6,
        "partner_age_gap": -3,
        "index_link": {"cap": 0.03},
        "guarantee_period": 2,
    }
    contracts["term"] |= {"lives": "second_death", "partner_age_gap": 2, "claim_expense": 1, "surrender_value": 30}
    contracts["term"] |= {
        "reinsurance": {"share": 0.4},
        "commission": 0.5,
        "clawback": [0.8, 0.4, 0],
        "mass_lapse": 0.7,
    }
    policies[1]["months_in_force"], policies[4]["months_in_force"] = 3, 0
    write_table(project)
    tables |= {"mortality": TABLE, "grid": {"financial": 288, "steps_per_year": 4}, "portfolio": {"new_business": True}}
    tables["market"].pop("hull_white")
    return project.set(policies, **tables | more)


@pytest.mark.parametrize("net", [False, True])
def test_todays_modules_are_what_ordinary_stresses_give_for_every_kind_of_contract(project, net):
    adverse = {"only_where_adverse": True, "valuations": ["best"]}
    stresses = {
        "catastrophe": {"catastrophe": 0.0015, **adverse},
        "expense": {"expenses": 0.1, "expense_inflation": 0.01, "valuations": ["best"]},
        "lapse_up": {"lapse": 0.5, **adverse},
        "lapse_down": {"lapse": -0.5, **adverse},
        "lapse_mass": {"mass_lapse": 0.4, **adverse},
    }
    every_contract(project, valuations={name: method | {"net": net} for name, method in BOTH.items()})
    whole = project.run(stresses=stresses)
    result, found = whole.sel(valuation="best"), project.group("valuations/formula")
    changes = result.stress_value_change.to_series()
    changes["expense"] += 0.1 * result.flow_value.sel(flow="commission").item()  # which the stress leaves alone
    np.testing.assert_allclose(found.scr_by_module.sel(module=list(stresses)), changes, rtol=1e-8)
    errors = found.scr_by_module_error.sel(module=list(stresses))
    np.testing.assert_allclose(errors, result.stress_value_change_error, rtol=1e-6, atol=1e-10)
    for name, factor in (("mortality", 1.15), ("longevity", 0.8)):
        write_table(project, np.where(Q < 1, np.minimum(factor * Q, 1), 1))
        change = project.run(stresses={}).policy_value.sel(valuation="best") - result.policy_value
        assert found.scr_by_module.sel(module=name) == pytest.approx(change.clip(0).sum().item(), rel=1e-8)


def test_the_figures_do_not_depend_on_the_cut_into_tasks_and_a_run_resumes(project):
    every_contract(project, valuations=BOTH)
    project.run()
    whole = project.group("valuations/formula")
    project.run(chunks={"policies": 5, "financial": 96}, cluster=(counting := Counting()))
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(counting.done.total() - 3))
    project.run()
    np.testing.assert_allclose(project.group("valuations/formula").life_scr, whole.life_scr, rtol=1e-11)


def test_a_pools_members_are_shocked_on_level_pensions_gross_and_on_their_expected_increases_net(project):
    write_table(project)
    policies = [{"policy": age, "contract": "pension", "age": age, "payment": 10} for age in (65, 80)]
    tables = {"mortality": TABLE, "grid": {"steps_per_year": 1}, "valuations": BOTH}
    project.run(policies, contracts={"pension": {"type": "annuity"}}, **tables)
    level = project.group("valuations/formula")
    project.run(contracts={"pension": {"type": "annuity", "indexation": 0.02}})
    indexed = project.group("valuations/formula")
    ladder = {"lower": 1.0, "upper": 1.1, "ambition": 0.02, "cut_below": 0.9, "cut_years": 5}
    pools = {"rich": {"assets": 1e6, "fund": "cash", "ladder": ladder}}
    project.run(contracts={"pension": {"type": "annuity", "pool": "rich"}}, pools=pools)
    found = project.group("valuations/formula")
    np.testing.assert_allclose(found.net_scr_by_module, indexed.scr_by_module, rtol=1e-9)
    np.testing.assert_allclose(found.scr_by_module, level.scr_by_module, rtol=1e-9)
    np.testing.assert_allclose(found.life_scr, level.life_scr, rtol=1e-9)


@pytest.mark.slow
def test_the_errors_of_the_formula_are_its_spread_over_seeds(project):
    every_contract(project, valuations=BOTH)
    runs = project.sweep(100)
    life = runs.sel(module="life")
    for name in ("scr_by_module", "margin"):
        assert 0.75 < life[name].std("seed", ddof=1) / np.sqrt((life[f"{name}_error"] ** 2).mean("seed")) < 1.25


# The market.

FUNDS = {"equity": {"volatility": 0, "class": "Type 1"}, "private": {"volatility": 0}, "offices": {"volatility": 0}}
ASSETS = """asset,kind,nominal,coupon,term,value,fund,class
Bund,bond,1000,2%,3,,,
shares,fund,,,,200,equity,
venture,fund,,,,50,private,equity_type_2
offices,fund,,,,80,offices,property
bank,cash,,,,30,,
"""


@pytest.fixture
def balance_sheet(project):
    project.write("assets.csv", ASSETS)
    project.set(
        [
            {"policy": 1, "contract": "term", "age": 40, "term": 10, "maturity_benefit": 900},
            {"policy": 2, "contract": "savings", "age": 40, "term": 1, "account": 120},
        ],
        contracts={"term": {"type": "traditional"}, "savings": {"type": "unit_linked", "fund": "equity"}},
        market={"rate": float(np.log(1.03)), "funds": FUNDS},
        mortality={"model": "none"},
        assets={"file": "assets.csv"},
        valuations={"formula": FORMULA | {"symmetric_adjustment": -0.02, "charges": NO_OTHER_CHARGES}},
    )
    return project


def test_the_markets_modules_are_the_fall_in_assets_less_liabilities(balance_sheet):
    def net(rates):
        return np.array([20, 20, 1020]) @ (1 + rates[:3]) ** -np.arange(1, 4) - 900 * (1 + rates[3]) ** -10

    base, result, found = net(np.full(4, 0.03)), balance_sheet.run(), modules(balance_sheet)
    down = base - net(0.03 * (1 - np.array([0.75, 0.65, 0.56, 0.31])))
    one, two = 0.37 * (200 - 120), 0.47 * 50
    equity = np.sqrt(one**2 + two**2 + 1.5 * one * two)
    market = np.sqrt(down**2 + equity**2 + 20**2 + down * (equity + 20) + 1.5 * equity * 20)
    expected = {"interest_up": 0, "interest_down": down, "equity_type_1": one, "equity": equity, "market": market}
    assert found[list(expected)].to_dict() == pytest.approx(expected)
    assert result.value.item() == pytest.approx(market)
    assert balance_sheet.group("valuations/formula").own_funds == pytest.approx(base + 360 - 120)

    balance_sheet.write("assets.csv", ASSETS.replace("1000,2%,3", "3000,0,20"))
    balance_sheet.run()
    up = 3000 * (1.03**-20 - 1.04**-20) - 900 * (1.03**-10 - 1.0426**-10)
    assert modules(balance_sheet)["market"] == pytest.approx(np.sqrt(up**2 + equity**2 + 20**2 + 1.5 * equity * 20))


def test_the_rules_of_2027_shift_rates_too(balance_sheet):
    balance_sheet.write("assets.csv", "asset,kind,value\nbank,cash,1000\n")
    market = {"rate": 0.0, "funds": {"equity": {"volatility": 0, "class": "none"}}}
    balance_sheet.run(market=market, valuations={"formula": FORMULA | {"rules": 2027, "charges": NO_OTHER_CHARGES}})
    assert modules(balance_sheet)["interest"] == pytest.approx(900 * ((1 - 0.0061) ** -10 - 1))


def test_a_bond_with_a_market_value_keeps_its_spread(balance_sheet):
    balance_sheet.write("assets.csv", ASSETS.replace("1000,2%,3,", f"3000,0,20,{3000 * 1.03**-20 * 0.8}"))
    balance_sheet.run()
    up = 0.8 * 3000 * (1.03**-20 - 1.04**-20) - 900 * (1.03**-10 - 1.0426**-10)
    assert modules(balance_sheet)["interest_up"] == pytest.approx(up)


def test_assets_that_are_held_for_a_segment_count_there(balance_sheet):
    balance_sheet.write("assets.csv", "asset,kind,value,fund,contract\nunits,fund,150,equity,savings\nbank,cash,9,,\n")
    market = {"rate": 0.03, "funds": {"equity": FUNDS["equity"]}}
    result, found = (
        balance_sheet.run(market=market, portfolio={"segments": "contract"}),
        balance_sheet.group("valuations/formula"),
    )
    assert found.module_by_segment.sel(module="equity").to_series().to_dict() == pytest.approx(
        {"savings": 0.37 * 30, "term": 0}
    )
    assert found.scr_by_segment.sum() == pytest.approx(result.value.item())


@needs_shared
@pytest.mark.parametrize(("country", "adjusted"), [("Euro", False), ("Euro", True), ("Japan", False)])
@pytest.mark.parametrize("direction", ["up", "down"])
def test_shocked_curves_agree_with_eiopas_sheets(project, country, adjusted, direction):
    def curve(sheet):
        file = REAL / "eiopa/EIOPA_RFR_20221231_Term_Structures.xlsx"
        return {"file": str(file), "country": country, "sheet": sheet}

    model = project.check(market={"curve": curve(f"RFR_spot_{'with' if adjusted else 'no'}_VA")}).model
    sheets = "RFR_spot_no_VA", f"Spot_{'WITH' if adjusted else 'NO'}_VA_shock_{direction.upper()}"
    basic, theirs = (
        CurveFile.model_validate(curve(x), context={"folder": REAL}).load(None, Findings()) for x in sheets
    )
    ours, terms = (
        rate_stress(model.curve, basic, shocked_curve(basic, RULES[2015], direction)).applied(model).curve,
        np.arange(1.0, 121),
    )
    np.testing.assert_allclose(
        ours.discount(terms) ** (-1 / terms), theirs.discount(terms) ** (-1 / terms), atol=5.1e-6, rtol=0
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bond,1000,2%", "bond,1000,2", 'row 2, column coupon: "2" is not a likely coupon'),
        ("2%,3,", "2%,2035,", "row 2, column term: a bond must mature within"),
        ("2%,3,", "2%,3,0.98", "is far from the bond's nominal"),
        ("1000,2%,3", ",2%,3", "the bond has no nominal"),
        ("shares,fund", "shares,stock", '"stock" is not a known kind'),
        ("200,equity,", "200,equty,", '"equty" is not a known fund. Did you mean "equity"'),
        ("200,equity,", "200,equity,property", "this fund has the class equity_type_1 elsewhere"),
        ("offices,property", "offices,", "the fund offices has no class"),
        ("venture", "shares", '"shares" is there twice'),
        ("cash,,", "cash,5,", "only a bond has a nominal"),
    ],
)
def test_a_fault_in_the_assets_is_named(balance_sheet, old, new, words):
    balance_sheet.write("assets.csv", ASSETS.replace(old, new))
    assert words in balance_sheet.refusal()


def test_under_a_stress_the_assets_move_too_and_a_bond_keeps_its_spread(balance_sheet):
    def write_assets(rate, shares):
        price = 3000 * (1 + rate) ** -20 * np.exp(-0.015 * 20)
        balance_sheet.write(
            "assets.csv", ASSETS.replace("1000,2%,3,", f"3000,0,20,{price}").replace("200", str(shares))
        )

    write_assets(0.03, 200)
    crash = {"rates": float(np.log(1.02 / 1.03)), "funds": {"equity": -0.25}}
    stressed = balance_sheet.run(stresses={"crash": crash})

    write_assets(0.02, 150)
    policies = (balance_sheet.folder / "policies.csv").read_text().replace("120", "90")
    moved = balance_sheet.run(policies, market={"rate": float(np.log(1.02)), "funds": FUNDS}, stresses={})
    assert stressed.stress_value.item() == pytest.approx(moved.value.item(), rel=1e-9)
    assert stressed.stress_value.item() != pytest.approx(stressed.value.item(), rel=0.01)


def test_after_a_mass_lapse_the_capital_is_that_of_the_policies_that_are_left(project):
    every_contract(project, valuations=BOTH | {"ifrs": {"method": "ifrs17", "level": 0.8}})
    policies = pd.read_csv(project.folder / "policies.csv")
    policies.loc[4, "months_in_force"] = -6
    stressed = project.run(policies, stresses={"run": {"mass_lapse": 0.25}})["stress_value"].squeeze().to_series()

    staying = policies["contract"].map({"savings": 0.75, "term": 0.3, "pension": 1}).where(policies.index != 4, 1)
    left = project.run(policies.assign(count=policies["count"] * staying), stresses={})["value"].to_series()
    assert stressed["formula"] == pytest.approx(left["formula"], rel=1e-9)
    assert stressed["ifrs"] - stressed["best"] == pytest.approx(left["ifrs"] - left["best"], rel=1e-9)


def test_settings_that_cannot_be_obeyed_are_refused_and_doubtful_ones_asked_about(balance_sheet):
    formula = FORMULA | {"charges": NO_OTHER_CHARGES}

    def refusal(**keys):
        return balance_sheet.refusal(valuations={"formula": formula | keys})

    assert "within ±0.1" in refusal(symmetric_adjustment=0.12)
    assert "not two parts of one module" in refusal(correlations={"lapse": {"equity": 0.2}})
    assert "cannot all hold" in refusal(correlations={"lapse": {"mortality": -1, "longevity": -1}})
    assert "only with-profit funds, the method standard_formula" in balance_sheet.refusal(
        valuations={"best": {"method": "best_estimate"}}
    )
    assert "EIOPA's symmetric_adjustment" in balance_sheet.question(
        "valuations.formula", valuations={"formula": formula}
    )
    balance_sheet.write("shocked.csv", "term,rate\n10,0.03\n")
    balance_sheet.set(stresses={"low": {"rates": -0.01}})
    shocked = {"up": {"file": "shocked.csv"}, "down": {"file": "shocked.csv"}}
    assert "those of today's rates" in refusal(symmetric_adjustment=0, shocked_curves=shocked)
    del balance_sheet.settings["assets"], balance_sheet.settings["stresses"]
    assert "which needs [assets]" in refusal(symmetric_adjustment=0.01)


@pytest.mark.parametrize(("date", "rate", "taper"), [("2027-01-29", 0.06, 1), ("2027-01-30", 0.0475, 0.96)])
def test_the_rules_are_those_of_the_valuation_date_and_no_assets_make_no_basic_scr(protection, date, rate, taper):
    assert "Add valuation_date, or set rules" in protection.refusal(
        valuations={"formula": {"method": "standard_formula"}}
    )
    result, found = protection.run(valuation_date=date), protection.group("valuations/formula")
    run_off = np.array([plain_modules(year)["life"] for year in range(8)])
    assert found.margin == pytest.approx(rate * (run_off * taper ** np.arange(8)) @ np.exp(-0.03 * np.arange(1, 9)))
    assert result.value.item() == pytest.approx(run_off[0])
    assert "basic_scr" not in found


@pytest.mark.parametrize("segments", [[], ["contract"]])
def test_policies_that_are_not_yet_written_change_nothing_in_it(balance_sheet, segments):
    written = pd.read_csv(balance_sheet.folder / "policies.csv").assign(months_in_force=0)
    balance_sheet.set(grid={"financial": 64}, portfolio={"new_business": True, "segments": segments})
    balance_sheet.settings["contracts"]["term"] |= {"lapse": 0.05, "expense": 3}
    balance_sheet.run(written)
    expected = balance_sheet.group("valuations/formula")
    later = written[:1].assign(policy=3, months_in_force=-12, maturity_benefit=5000)
    balance_sheet.run(pd.concat([written, later]))
    found = balance_sheet.group("valuations/formula")
    for name in ("scr_by_module", "basic_scr", "margin", "own_funds"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-9, err_msg=name)


def test_it_is_net_of_reinsurance_unless_told_otherwise(project):
    contract = {"type": "traditional", "reinsurance": {"share": 0.8}}
    result = project.run(contracts={"term": contract}, valuations={"net": FORMULA, "gross": FORMULA | {"net": False}})
    assert result.value[0] == pytest.approx(0.2 * result.value[1].item())
    assert not result.attrs["warnings"]


def test_the_margin_of_every_kind_of_contract_is_that_of_a_run_on_the_basic_curve(project):
    project.write("basic.csv", "term,rate\n1,0.005\n120,0.012\n")
    every_contract(project, valuations={"formula": FORMULA | {"curve": {"file": "basic.csv"}}})
    market = project.settings["market"] | {"hull_white": {"mean_reversion": 0.1, "volatility": 0.01}}
    up = {"up": {"rates": 0.01}}
    result = project.run(market=market, stresses=up, portfolio={"segments": "contract"})
    found = project.group("valuations/formula")
    adjusted = project.run(valuations={"formula": FORMULA})
    np.testing.assert_allclose(result.value, adjusted.value, rtol=1e-12)
    np.testing.assert_allclose(result.stress_value, adjusted.stress_value, rtol=1e-12)
    del market["rate"]
    project.run(market=market | {"curve": {"file": "basic.csv"}}, stresses={})
    expected = project.group("valuations/formula")
    # Certain payments are priced on the curve in both. The others meet the same random numbers.
    np.testing.assert_allclose(found.life_scr, expected.life_scr, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found.margin, expected.margin, rtol=1e-9)


@needs_shared
def test_the_margin_leaves_out_the_adjustment_of_a_sheet_that_has_it(protection):
    workbook = {"file": REAL / "eiopa/EIOPA_RFR_20221231_Term_Structures.xlsx", "country": "Euro"}
    margins, values = [], []
    for sheet in ("RFR_spot_no_VA", "RFR_spot_with_VA"):
        values.append(protection.run(market={"curve": workbook | {"sheet": sheet}}).value[1].item())
        margins.append(protection.group("valuations/formula").margin.item())
    assert margins[1] == pytest.approx(margins[0], rel=1e-12)
    assert values[1] != pytest.approx(values[0], rel=1e-4)


def test_a_file_that_has_only_the_adjusted_curve_asks_for_the_basic_one(protection):
    for name, is_adjusted in (("Curves_VA.csv", True), ("Curves_no_VA.csv", False), ("Slovakia.csv", False)):
        protection.write(name, "Country,Euro\n1,0.02\n20,0.03\n")
        market = {"curve": {"file": name, "country": "Euro"}}
        if is_adjusted:
            assert "Give the basic risk-free curve" in protection.question("valuations.formula", market=market)
        else:
            assert not protection.warnings(market=market)
