"""The standard formula for lives in states, against a slow projection under each shock."""

import numpy as np
import pytest

from tests.projects import NO_OTHER_CHARGES
from tests.sickness import POLICIES, RATE, TABLES, Shock, contract, slowly

FORMULA = {"method": "standard_formula", "rules": 2015}
SHOCKS = {
    "mortality": Shock(deaths=lambda q, years: 1.15 * q),
    "longevity": Shock(deaths=lambda q, years: 0.8 * q),
    "catastrophe": Shock(deaths=lambda q, years: q + 0.0015 * (years < 1)),
    "lapse_up": Shock(lapse=lambda w, years: 1.5 * w),
    "lapse_down": Shock(lapse=lambda w, years: 0.5 * w),
    "lapse_mass": Shock(mass_lapse=0.4),
    "expense": Shock(expenses=lambda years: 1.1 * (1.03 / 1.02) ** int(years)),
    "disability": Shock(
        worsening=lambda p, years: p * (1.35 if years < 1 else 1.25), recovery=lambda p, years: 0.8 * p
    ),
}
IN_HEALTH = SHOCKS["disability"]._replace(recovery=lambda p, years: 0.8 * p if p < 0.5 else 1 - 1.2 * (1 - p))
# Article 136, for mortality, longevity, disability, expense, lapse and catastrophe. Article 151 has the first five.
CORRELATIONS = np.array([
    [1, -0.25, 0.25, 0.25, 0, 0.25], [-0.25, 1, 0, 0.25, 0.25, 0], [0.25, 0, 1, 0.5, 0, 0.25],
    [0.25, 0.25, 0.5, 1, 0.5, 0.25], [0, 0.25, 0, 0.5, 1, 0.25], [0.25, 0, 0.25, 0.25, 0.25, 1],
])  # fmt: skip


def charges(year, shocks=SHOCKS, **net):
    def loss(name, policy):
        found = slowly(policy, 4, shocks[name], year, **net)[0] - slowly(policy, 4, since=year, **net)[0]
        return found if name in ("expense", "disability") else max(found, 0)

    return {name: sum(loss(name, policy) for policy in POLICIES) * np.exp(RATE * year) for name in shocks}


def module(found):
    found = found | {"lapse": max(found[f"lapse_{name}"] for name in ("up", "down", "mass"))}
    parts = np.array(
        [found.get(x, 0) for x in ("mortality", "longevity", "disability", "expense", "lapse", "catastrophe")]
    )
    return np.sqrt(parts @ CORRELATIONS @ parts)


def formula(project, keys=None, policies=POLICIES, **of_contract):
    valuations = {"best": {"method": "best_estimate"}, "formula": FORMULA | (keys or {})}
    tables = TABLES | {"grid": {"steps_per_year": 4}, "contracts": contract(project, **of_contract)}
    result = project.run(policies, **tables, valuations=valuations)
    details = project.group("valuations/formula")
    return result, details, details["scr_by_module"].to_series()


@pytest.mark.parametrize(
    ("treaty", "net"),
    [({}, {}), ({"share": 0.3}, {"kept": 0.7}), ({"share": 0.3, "risk_premium": 0}, {"recovered": 0.3})],
)
def test_each_shock_today_and_later_is_that_of_a_slow_projection(project, treaty, net):
    _, details, modules = formula(project, reinsurance=treaty)
    today = charges(0, **net)
    assert modules[list(today)].to_dict() == pytest.approx(today, rel=1e-9)
    np.testing.assert_allclose(details["life_scr"][:3], [module(charges(year, **net)) for year in range(3)], rtol=1e-9)


def test_a_contract_in_the_line_of_health_has_that_module_with_its_own_shock_on_recoveries(project):
    keys = {"charges": {"health_catastrophe": 200}}
    result, _, modules = formula(project, keys, line_of_business="health")
    expected = charges(0, {name: x for name, x in SHOCKS.items() if name != "catastrophe"} | {"disability": IN_HEALTH})
    assert {name: modules[f"health_{name}"] for name in expected} == pytest.approx(expected, rel=1e-9)
    health = np.sqrt(module(expected) ** 2 + 0.5 * 200 * module(expected) + 200**2)
    assert (modules["life"], modules["health"], result["value"][1]) == pytest.approx((0, health, health), rel=1e-9)
    assert "Article 160" in project.refusal(valuations={"formula": FORMULA})


def test_the_position_counts_health_apart_and_disability_in_the_capital_at_risk(project):
    project.write("assets.csv", "asset,kind,value\nBank,cash,100000\n")
    project.set(assets={"file": "assets.csv"})
    keys = {"charges": NO_OTHER_CHARGES | {"health_catastrophe": 0}}
    result, details, modules = formula(project, keys, POLICIES[:1], line_of_business="health")
    cells = details["template_amount"].to_series()
    best = slowly(POLICIES[0], 4)[0]
    assert (cells["S.12.01 R0030 C0210"], cells["S.12.01 R0030 C0150"]) == pytest.approx((best, 0))
    health, market = modules["health"], modules["market"]
    assert details["basic_scr"] == pytest.approx(np.sqrt(health**2 + 0.5 * health * market + market**2))
    assert cells["S.25.01 R0040 C0040"] == pytest.approx(modules["health"])
    if_severe = 2000 + slowly(POLICIES[0] | {"state": "severe"}, 4)[0]
    assert details["capital_at_risk"] == pytest.approx(if_severe - best)
    assert details["own_funds"] == pytest.approx(100_000 - result["value"][0] - details["margin"])


def test_the_formula_asks_which_states_are_disability_and_takes_no_charge_twice(project):
    contracts = contract(project)
    project.set(POLICIES, **TABLES, contracts=contracts)
    assert "Keep one of the two" in project.refusal(valuations={"formula": FORMULA | {"charges": {"disability": 5}}})
    del contracts["cover"]["disabled"]
    for method in (FORMULA, {"method": "ifrs17"}):
        assert 'disabled = ["sick"]' in project.refusal(contracts=contracts, valuations={"capital": method})


def test_one_state_with_an_income_after_death_has_the_shocks_of_the_same_term_assurance(project):
    """At a rate of 0, an income of 100 a year to the term's end is a death benefit that falls by that much."""
    states = {"insured": {"premium": 30, "lapse": 0.1, "on_death": "bereaved"}, "bereaved": {"payment": 100}}
    of_states = {"type": "multi_state", "states": states, "disabled": [], "initial_expense": 9, "expense": 5}
    of_one = {"type": "traditional", "premium": 30, "lapse": 0.1, "death_benefit": [400, 300, 200, 100, 0]}
    policies = [
        {"policy": k, "contract": "cover", "age": 60, "term": 5 + k, "months_in_force": -12 * k} for k in (0, 2)
    ]
    tables = {"grid": {"steps_per_year": 1}, "market": {"rate": 0}, "portfolio": {"new_business": True}}
    valuations = {"ifrs": {"method": "ifrs17"}}
    found = []
    for each in (of_states, of_one | {"initial_expense": 9, "expense": 5}):
        found.append(project.run(policies, **tables, contracts={"cover": each}, valuations=valuations)["value"].item())
    assert found[0] == pytest.approx(found[1], rel=1e-10)
