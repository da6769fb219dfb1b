"""With-profit funds."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from cluster.queries.cube import open_cube
from cluster.queries.explain import explain
from cluster.queries.stored_run import StoredRun
from cluster.storage.location import Location
from scenarios.base.faults import InputError, Unsound
from tests.projects import DEVIATION, LEE_CARTER, ROOT
from tests.valuation.levels.slow_fund import RATE, REVERSION, VOLATILITY, Market, SlowFund, survival
from valuation.engine.pools import follow
from valuation.kernels.cash_flows import Due
from valuation.kernels.kinds import ADVANCE, ARREARS
from valuation.levels.scheme import PoolFlows
from valuation.methods.iteration.funds import fund_prices

EXTRA_LAPSE = {"slope": 6.0, "margin": 0.002, "cap": 0.25}
CONTRACTS = {
    "savings": {"lapse": 0.05, "extra_lapse": EXTRA_LAPSE, "surrender_penalty": 0.03, "claim_expense": 2.0},
    "endowment": {"lapse": 0.02, "expense": 3.0, "commission": 0.04},
}
SAVER = {"contract": "savings", "age": 55, "months_in_force": 24, "count": 3}
ENDOWMENT = {"contract": "endowment", "age": 60, "months_in_force": 60, "count": 2, "premium": 70}
POLICIES = [
    SAVER | {"term": 12, "account": 1000, "guaranteed_rate": 0.005},
    SAVER | {"term": 9, "account": 600, "premium": 80, "allocation": 0.95, "guaranteed_rate": 0.005},
    SAVER | {"term": 10, "account": 900, "premium": 60, "premium_term": 5, "guaranteed_rate": 0.035},
    SAVER | {"term": 11, "account": 0, "premium": 150, "months_in_force": -24, "guaranteed_rate": 0.01},
    ENDOWMENT | {"term": 8, "account": 500, "death_benefit": 1200, "maturity_benefit": 1200, "guaranteed_rate": 0.02},
    ENDOWMENT | {"term": 11, "account": 400, "maturity_benefit": 1000, "premium_term": 11, "guaranteed_rate": 0.035},
]
BOND = {"kind": "bond", "frequency": 1, "rating": "A", "issuer": "Rail"}
ASSETS = [
    BOND | {"nominal": 2500, "coupon": 0.045, "term": 3.5, "frequency": 2, "book_value": 2520},
    BOND | {"nominal": 3000, "coupon": 0.02, "term": 7, "book_value": 2950},
    BOND | {"nominal": 2500, "coupon": 0.04, "term": 15.25, "value": 2550, "book_value": 2480},
    {"kind": "fund", "fund": "equity", "value": 1900, "book_value": 1600},
    {"kind": "cash", "value": 500, "rating": "AA", "issuer": "Bank"},
]
POOL = {
    "sharing": {
        "least_share": 0.85,
        "technical_share": 0.9,
        "reserve": 300,
        "reserve_years": 3,
        "credited_rate": 0.025,
        "smoothing": 0.4,
        "terminal_bonus": {"reserve": 0.6, "gains": 0.5},
    },
    "investment": {
        "target": {"bonds": 0.75, "equity": 0.2, "cash": 0.05},
        "speed": 0.7,
        "bond_term": 6,
        "dividend_yield": 0.01,
    },
}
MARKET = {
    "rate": RATE,
    "hull_white": {"mean_reversion": REVERSION, "volatility": VOLATILITY},
    "funds": {"equity": {"volatility": 0.18, "class": "equity_type_1"}},
}
CERTAIN = {"rate": RATE, "funds": {"equity": {"volatility": 0, "class": "equity_type_1"}}}
PARTS = ("guaranteed", "discretionary", "shareholder")
FORMULA = {"method": "standard_formula", "rules": 2015, "symmetric_adjustment": 0, "charges": {"operational": 0}}
PLUGIN = ROOT / "examples/own_contract/sharing.py"


def with_sharing(**keys):
    return POOL | {"sharing": POOL["sharing"] | keys}


def fund(project, policies=POLICIES, assets=ASSETS, pool=POOL, per_year=1, financial=64, **tables):
    project.write("assets.csv", [{"asset": k, "pool": "fund"} | row for k, row in enumerate(assets)])
    contracts = {name: {"type": "participating", "pool": "fund"} | keys for name, keys in CONTRACTS.items()}
    usual = {"market": MARKET, "contracts": contracts, "pools": {"fund": pool}, "assets": {"file": "assets.csv"}}
    usual["grid"] = {"financial": financial, "steps_per_year": per_year}
    usual["portfolio"] = {"new_business": True}
    project.set([{"policy": k} | row for k, row in enumerate(policies)], **usual | tables)
    return project


@pytest.mark.parametrize(
    ("per_year", "pool"), [(1, POOL), (4, with_sharing(capitalisation_reserve=40)), (12, with_sharing(reserve=900))]
)
def test_a_fund_is_a_slow_projection_of_each_policy_and_bond(project, per_year, pool):
    policies = copy.deepcopy(POLICIES)
    if per_year > 1:  # so that some enter and mature between the fund's anniversaries
        policies[0]["term"], policies[2]["months_in_force"], policies[3]["months_in_force"] = 12.25, 21, -15
    result = fund(project, policies, pool=pool, per_year=per_year, financial=32).run()
    scenarios = project.group("scenarios/pricing")
    terms = [row | CONTRACTS[row["contract"]] for row in policies]
    slow = [SlowFund(terms, ASSETS, pool, Market(scenarios, number, per_year)) for number in range(32)]
    by_policy = np.array([[policy.present_value for policy in each.policies] for each in slow])

    np.testing.assert_allclose(result["present_value"][:, 0], by_policy.sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(result["policy_value"][0], by_policy.mean(axis=0), rtol=1e-9)
    cube = open_cube(str(project.out), []).isel(financial=slice(3), actuarial=0)
    np.testing.assert_allclose(cube["deflated_cash_flow"].sum("time"), by_policy[:3], rtol=1e-9)
    figures = {"shareholder_value": "shareholder_value", "guarantee_cost": "guarantee_cost"}
    for ours, theirs in (figures | {"discretionary_value": "bonus_value"}).items():
        assert result[f"pool_{ours}"].item() == pytest.approx(np.mean([getattr(x, theirs) for x in slow]), rel=1e-8)
    members = result["pool_guaranteed_value"] + result["pool_discretionary_value"]
    assert members.item() == pytest.approx(result["policy_value"].sum().item(), rel=1e-12)
    assert all(any(getattr(each, name) > 0 for each in slow) for name in ("extra_lapses", "realised", "guarantee_cost"))


def test_leakage_is_within_its_error_over_many_seeds(project):
    seeds = 40
    runs = fund(project, financial=256).sweep(seeds, mortality=LEE_CARTER, grid={"actuarial": 32}).squeeze("pool")
    scores = (runs["pool_leakage"] / runs["pool_leakage_error"]).values
    assert abs(scores.mean()) < 3.5 / seeds**0.5
    assert abs(scores.std() - 1) < 3.5 / (2 * seeds) ** 0.5
    parts = sum(runs[f"pool_{name}_value"] for name in PARTS)
    np.testing.assert_allclose(parts + runs["pool_leakage"], runs["pool_market_value"], rtol=1e-12)
    for name in (*(f"pool_{name}_value" for name in PARTS), "pool_guarantee_cost"):
        stated = float((runs[f"{name}_error"] ** 2).mean()) ** 0.5
        assert abs(float(runs[name].std(ddof=1)) / stated - 1) < 3.5 / (2 * seeds) ** 0.5


def test_in_a_certain_market_nothing_leaks_and_all_income_goes_to_the_only_policy(project):
    policy = {"contract": "endowment", "age": 40, "term": 10, "months_in_force": 12, "count": 1, "account": 1000}
    pool = {"sharing": {"least_share": 1, "reserve_years": 0}}
    contracts = {"endowment": {"type": "participating", "pool": "fund"}}
    fund(project, [policy], [{"kind": "cash", "value": 1000}], pool, financial=1, market=CERTAIN, contracts=contracts)
    result = project.run()
    assert result["value"].item() == pytest.approx(1000, rel=1e-12)
    assert result["pool_shareholder_value"].item() == pytest.approx(0, abs=1e-9)
    maturity = result["cash_flow"].sel(flow="maturity")[-1].item()
    assert maturity == pytest.approx(1000 * np.exp(10 * RATE) * survival(40, 10), rel=1e-12)
    np.testing.assert_allclose(result["credited_rate"][0, 1:-1], np.expm1(RATE), rtol=1e-12)
    steps = explain(StoredRun(Location.of(project.out)), "0").steps
    np.testing.assert_allclose(steps["account"], 1000 * np.exp(RATE * np.arange(11)), rtol=1e-12)


def test_a_guarantee_above_the_market_costs_shareholders_the_difference(project):
    policy = {"contract": "endowment", "age": 40, "term": 10, "months_in_force": 12, "count": 1, "account": 1000}
    contracts = {"endowment": {"type": "participating", "pool": "fund", "guaranteed_rate": 0.05}}
    pool = {"sharing": {"least_share": 0.9, "reserve_years": 8}}
    fund(project, [policy], [{"kind": "cash", "value": 1000}], pool, financial=1, market=CERTAIN, contracts=contracts)
    result = project.run(mortality={"model": "none"})
    excess = 1000 * (1.05**10 * np.exp(-10 * RATE) - 1)
    assert result["pool_guarantee_cost"].item() == pytest.approx(excess, rel=1e-12)
    assert result["pool_shareholder_value"].item() == pytest.approx(-excess, rel=1e-12)
    assert result["pool_discretionary_value"].item() == pytest.approx(0, abs=1e-9)


def test_scenarios_that_leak_are_not_stored(project):
    years = np.arange(13)
    paths = pd.DataFrame({"scenario": 1, "year": years, "deflator": np.exp(-RATE * years), "ten": RATE})
    scenarios = {"file": "paths.csv", "deflator": "deflator", "funds": {"equity": "equity"}}
    scenarios["zero_rates"] = {"10": {"column": "ten", "compounding": "continuous"}}
    fund(project, financial=1, market={"rate": RATE, "scenarios": scenarios})
    project.write("paths.csv", paths.assign(equity=np.exp(0.07 * years)))
    with pytest.raises(Unsound, match='the fund "fund" leaks'):
        project.run()
    assert not project.out.exists()
    project.write("paths.csv", paths.assign(equity=np.exp(RATE * years)))
    assert project.run()["value"].item() == pytest.approx(project.run(market=CERTAIN)["value"].item(), rel=1e-9)


def test_a_plugins_rule_shares_the_profit_in_runs_and_in_queries(project):
    """With no ceiling, the example is the shipped rule with no reserve and no realised gains."""
    keys = {"least_share": 0.9, "reserve_years": 0}
    ours = fund(project, pool=POOL | {"sharing": keys | {"realises": 0}}).run()
    own = keys | {"type": "capped_rate", "ceiling": 0.2}
    theirs = fund(project, pool=POOL | {"sharing": own}, plugins=[PLUGIN]).run()
    np.testing.assert_allclose(theirs["present_value"], ours["present_value"], rtol=1e-12)

    capped = fund(project, pool=POOL | {"sharing": own | {"ceiling": 0.02, "reserve_years": 8}}).run()
    assert capped["credited_rate"][0, 2].max() < ours["credited_rate"][0, 2].max()
    with pytest.raises(InputError, match="the type capped_rate is defined in"):
        StoredRun(Location.of(project.out))
    steps = explain(StoredRun(Location.of(project.out), [PLUGIN]), "0").steps
    assert steps["credited rate"][1:4].max() <= 0.02 + 1e-12


def test_the_slopes_for_yearly_loadings_are_those_of_a_fund_that_is_followed_again(project):
    fund(project, pool=with_sharing(capitalisation_reserve=40), per_year=4, financial=32).run()
    run = StoredRun(Location.of(project.out))
    flows, market = run._pools["fund"].in_columns(np.zeros(32, int)), run.scenarios.load()
    prices = fund_prices(run.model, "fund", flows, market)
    random = np.random.default_rng(1)
    moves = {
        link: {kind: paid * random.normal(size=(len(paid), 1)) for kind, paid in due.by_kind.items()}
        for link, due in flows.due.items()
    }
    for link, move in moves.items():
        if hasattr(link, "deposits_from") and not link.pays_extra_lapses:  # every account is paid out once
            move[ARREARS][np.flatnonzero(move[ARREARS][:, 0])[-1]] -= move[ARREARS].sum(axis=0)

    def value(size):
        moved = {link: due + Due({k: size * x for k, x in moves[link].items()}) for link, due in flows.due.items()}
        path = follow(run.model, "fund", PoolFlows(moved), market, is_paired=True)
        paid = (due.of([ADVANCE, ARREARS]) * path.levels(link).by_time[:, 0] for link, due in moved.items())
        return np.sum(sum(paid) * market["deflator"].values, axis=0)

    def at_prices(start, end):
        return sum(np.sum(x[ADVANCE] * start(prices[k]) + x[ARREARS] * end(prices[k]), 0) for k, x in moves.items())

    slopes = (value(1e-7) - value(-1e-7)) / 2e-7
    np.testing.assert_allclose(at_prices(lambda x: x.at_start, lambda x: x.at_end), slopes, atol=1e-3)
    assert np.abs(at_prices(lambda x: x.ceded, lambda x: x.ceded) - slopes).mean() > 1  # the feedback matters


def test_the_standard_formula_shocks_the_funds_own_assets(project):
    """Each net charge is that of a run whose file of assets has taken the loss."""
    policies = [row for row in POLICIES if row["months_in_force"] > 0]
    valuations = {"best": {"method": "best_estimate"}, "formula": FORMULA}
    base = fund(project, policies, valuations=valuations).run()
    details = project.group("valuations/formula")
    gross, net = (details[name].to_series() for name in ("scr_by_module", "net_scr_by_module"))
    assert details["discretionary_benefits"].item() == pytest.approx(base["pool_discretionary_value"].item(), rel=1e-9)

    def priced(row):
        times = np.arange(row["term"], 1e-9, -1 / row["frequency"])
        paid = row["nominal"] * (row["coupon"] / row["frequency"] + (times == row["term"]))
        return times, paid, row.get("value", paid @ np.exp(-RATE * times))

    def change_with(assets):
        moved = fund(project, policies, assets, valuations={"best": valuations["best"]}).run()
        return [
            (moved[name] - base[name]).item() for name in ("pool_market_value", *(f"pool_{x}_value" for x in PARTS))
        ]

    assets, guaranteed, bonuses, _ = change_with([*ASSETS[:3], ASSETS[3] | {"value": 1900 * 0.61}, ASSETS[4]])
    assert gross["equity"] == pytest.approx(guaranteed - assets, rel=1e-9)
    assert net["equity"] == pytest.approx(guaranteed + bonuses - assets, rel=1e-9)
    assert 0 < net["equity"] < 0.7 * gross["equity"]

    def widened(row):
        """Article 176(3) for step 2. Each payment loses the same share, and so the nominal does."""
        times, paid, value = priced(row)
        rate = brentq(lambda rate: paid @ (1 + rate) ** -times - value, 0, 0.2, xtol=1e-14)
        duration = (times * paid) @ (1 + rate) ** -times / value / (1 + rate)
        kept = 1 - np.interp(duration, [0, 5, 10, 15], [0, 0.07, 0.105, 0.13])
        return row | {"nominal": kept * row["nominal"], "value": kept * value}

    assets, guaranteed, bonuses, _ = change_with([*map(widened, ASSETS[:3]), *ASSETS[3:]])
    assert gross["spread"] == pytest.approx(guaranteed - assets, rel=1e-7)
    assert net["spread"] == pytest.approx(guaranteed + bonuses - assets, rel=1e-7)


def test_a_stress_on_rates_is_a_run_on_that_curve_with_the_bonds_repriced(project):
    assets = [{key: x for key, x in row.items() if key != "value" or row["kind"] != "bond"} for row in ASSETS]
    stressed = fund(project, assets=assets, stresses={"up": {"rates": 0.01}}).run()
    again = fund(project, assets=assets, stresses={}, market=MARKET | {"rate": RATE + 0.01}).run()
    assert stressed["stress_value"].item() == pytest.approx(again["value"].item(), rel=1e-9)


def test_every_method_values_a_fund(project):
    valuations = {
        "best": {"method": "best_estimate"},
        **{
            name: {"method": name, "principle": DEVIATION}
            for name in ("two_step_financial", "time_consistent", "eiopa")
        },
        "scr": {"method": "scr", "paths": 1024},
    }
    fund(project, financial=256, mortality=LEE_CARTER, valuations=valuations)
    result = project.run(grid={"actuarial": 32})
    margins = result["risk_margin"].to_series()
    assert (margins[["two_step_financial", "time_consistent", "eiopa"]] > 0).all()
    two_step = result.sel(valuation="two_step_financial")
    assert two_step["policy_value"].sum().item() == pytest.approx(two_step["value"].item(), rel=1e-9)
    in_rows = result["present_value"].std("actuarial", ddof=1).mean().item()
    assert margins["two_step_financial"] == pytest.approx(0.5 * in_rows, rel=0.05)
    assert result["value"].sel(valuation="scr") > 0


def test_what_a_fund_cannot_obey_is_refused(project):
    def refusal(**changes):
        return fund(project, **changes).refusal()

    assert "sharing.least_share: this key is missing" in refusal(pool={"sharing": {"reserve_years": 8}})
    assert "pools.fund.assets: a pool with sharing holds the rows" in refusal(pool=POOL | {"assets": 100})
    assert "more years than reserve_years" in refusal(pool=with_sharing(reserve=[1, 2, 3, 4]))
    assert 'Did you mean "equity"?' in refusal(pool=POOL | {"investment": {"target": {"equty": 1}}})
    others = {name: {"type": "with_profit", "pool": "fund"} for name in CONTRACTS}
    assert 'holds contracts of the type "participating"' in refusal(contracts=others)
    assert 'column pool: "fnud" is not a known pool' in refusal(assets=[ASSETS[0] | {"pool": "fnud"}])
    assert "only bonds, funds and cash" in refusal(assets=[*ASSETS, {"kind": "liability", "value": 5}])
    assert "is far from the asset's value" in refusal(assets=[ASSETS[0] | {"book_value": 1.008}, *ASSETS[1:]])
    lacking = [ASSETS[0] | {"book_value": None}, *ASSETS[1:]]
    assert "has no book_value" in fund(project, assets=lacking).question("assets.book_value")
    outside = [ASSETS[0], *(row | {"pool": ""} for row in ASSETS[1:])]
    assert "for accounts of" in fund(project, assets=outside).question("pools.fund")
    assert "looks like a share" in fund(project, pool=with_sharing(reserve=0.04)).question("pools.fund")


@pytest.mark.parametrize(
    ("ours", "theirs", "asked"),
    [
        ("guaranteed_rate", "Technical rate", "looks like guaranteed_rate"),
        ("death_benefit", "Sum assured", "looks like death_benefit"),
        ("account", "Reserve", "the policy has no account"),
    ],
)
def test_a_members_column_under_another_name_is_asked_about(project, ours, theirs, asked):
    renamed = [{theirs if name == ours else name: cell for name, cell in row.items()} for row in POLICIES]
    assert asked in fund(project, renamed).refusal()
