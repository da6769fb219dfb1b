"""Pools with new business, reinsurance and capital."""

import numpy as np
import pytest
from scipy.stats import norm

from cluster.inputs.checks import read_inputs
from cluster.inputs.loading import load_run_file
from tests.projects import DEVIATION, NO_OTHER_CHARGES, THREE_VALUATIONS
from tests.slow_pensions import ladder_change
from tests.valuation.levels.test_pools import FUND, LADDER, MEMBERS, pools
from valuation.engine.market_first import PRICING
from valuation.engine.pools import pool_market
from valuation.engine.views import View
from valuation.levels.path import PoolPath
from valuation.methods.iteration.pools import joint_flows, linear_pools
from valuation.methods.iteration.slices import JointPaths
from valuation.portfolio.book import Book

OPEN = {"portfolio": FUND["portfolio"] | {"new_business": True}}
NO_DEATHS = {"mortality": {"model": "none"}, "market": {"rate": 0.02, "funds": {"equity": {"volatility": 0.2}}}}
ENTRANT = {"policy": 4, "age": 63, "payment": 90, "months_in_force": -18}
CEDED = {"pension": {"type": "annuity", "pool": "fund", "reinsurance": {"share": 0.4}}}


def test_an_entrant_brings_what_it_is_owed_at_the_next_review_and_shares_only_later_changes(project):
    """It enters after a year and a half, so its own premium pays its first instalment."""
    members = [{"policy": 1, "age": 70, "payment": 100, "term": 6}, ENTRANT | {"term": 6}]
    result = project.run(members, **FUND | OPEN | NO_DEATHS | {"pools": pools(assets=650)})
    equity = project.group("scenarios/pricing")["fund_level"].values[0]
    discount = np.exp(-0.01 * np.arange(13))
    values = np.zeros((2, equity.shape[1]))
    for f in range(equity.shape[1]):
        assets, pensions = 650.0, np.array([50.0, 45.0])
        for t in range(12):
            if t:
                assets *= 0.4 * equity[t, f] / equity[t - 1, f] + 0.6 * np.exp(0.01)
            if t and t % 2 == 0:
                owed = pensions * discount[: 12 - t].sum() * [1, t >= 4]
                assets += owed[1] * (t == 4)
                pensions *= 1 + ladder_change(LADDER, assets / owed.sum(), 0.03) * np.array([1, t > 4])
            assets = max(assets - pensions @ [1, t >= 4], 0)
            values[:, f] += discount[t] * pensions * [1, t >= 3]
    np.testing.assert_allclose(result["present_value"][:, 0], values.sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(result["policy_value"][0], values.mean(axis=1), rtol=1e-10)
    assert np.ptp(values[1]) > 10


def test_a_with_profit_entrant_alone_in_an_empty_pool_is_a_policy_with_its_account_as_assets(project):
    contract = {"type": "with_profit", "guaranteed_rate": 0.01, "distribution_ratio": 0.5, "death_multiple": 1}
    entrant = {"policy": 1, "age": 50, "term": 7.5, "account": 100, "months_in_force": -18}
    project.set(**FUND | OPEN | NO_DEATHS, accept=["portfolio.account"])
    pool = {"fund": {"assets": 0, "fund": "equity"}}
    pooled = project.run([entrant], pools=pool, contracts={"pension": contract | {"pool": "fund"}})
    alone = project.run([entrant | {"assets": 100}], pools={}, contracts={"pension": contract | {"fund": "equity"}})
    np.testing.assert_allclose(pooled["present_value"], alone["present_value"], rtol=1e-10)
    assert np.ptp(alone["present_value"].values) > 10


@pytest.mark.parametrize("contracts", [FUND["contracts"], CEDED], ids=["gross", "net"])
def test_the_slope_in_a_years_mortality_is_that_of_the_pool_followed_again(project, contracts):
    parts = []
    run_file = project.set([*MEMBERS, ENTRANT], **FUND | OPEN | {"contracts": contracts})
    model = read_inputs(load_run_file(run_file), lambda reader: reader.read(parts.append)).model
    model = View(is_net=contracts is CEDED).applied(model)
    book, rows = Book.joined([part.book for part in parts]), range(32)
    market = PRICING.market(model, rows)
    shocks = JointPaths(model, market, rows).shocks

    def present_value(shocks):
        flows = joint_flows(model, book, shocks).flows["fund"].in_columns(np.arange(32))
        scheme, paired = model.schemes["fund"], pool_market(model, "fund", market, is_paired=True)
        return PoolPath(scheme, flows, paired, np.zeros(len(scheme.reviews)), model.is_net).present_value[0]

    linear = linear_pools(model, market, joint_flows(model, book, shocks))
    slopes = JointPaths(model, market, rows, linear).sums(book)[:, 0]
    for year in (0, 1, 2, 5):
        move = np.zeros_like(shocks)
        move[0, 2 * year : 2 * year + 2] = 1e-5 * 0.5**0.5
        by_difference = (present_value(shocks + move) - present_value(shocks - move)) / 2e-5
        np.testing.assert_allclose(slopes[year], by_difference, rtol=1e-3, atol=1e-3)


def test_a_quota_share_takes_its_part_of_every_value_and_leaves_the_funding_ratio_alone(project):
    members = [member | {"expense": 0} for member in MEMBERS]
    gross = THREE_VALUATIONS | {"consistent": {"method": "time_consistent", "principle": DEVIATION}}
    project.set(members, **FUND | {"grid": FUND["grid"] | {"financial": 256, "steps_per_year": 1}})
    whole = project.run(valuations=gross)
    net = project.run(valuations={name: each | {"net": True} for name, each in gross.items()}, contracts=CEDED)
    np.testing.assert_allclose(net["value"], 0.6 * whole["value"], rtol=1e-6)
    np.testing.assert_allclose(net["policy_value"], 0.6 * whole["policy_value"], rtol=1e-6)
    np.testing.assert_allclose(net["funding_ratio"], whole["funding_ratio"], rtol=1e-12)


def test_the_capital_of_a_fund_with_three_payments_is_that_by_quadrature(project):
    """The ladder takes some of each gain and loss, so the capital is less than the assets' own."""
    ladder = {"lower": 1.0, "upper": 1.6, "ambition": 0.1, "cut_below": 1.0, "cut_years": 3}
    normal = norm.ppf((np.arange(2000) + 0.5) / 2000)

    def net_assets(growth):
        change = np.vectorize(lambda ratio: ladder_change(ladder, ratio, 0.1))
        pension = 100 * (1 + change(230 * growth / (100 + 100 * np.exp(-0.02))))
        left = 230 * growth - pension
        last_ratios = left[:, None] * np.exp(0.02 - 0.02 + 0.2 * normal[5::10]) / pension[:, None]
        return left - np.exp(-0.02) * pension * (1 + change(last_ratios).mean(axis=1))

    def real_growth(score):
        return np.exp(0.06 - 0.02 + 0.2 * score)

    exact = net_assets(real_growth(normal)).mean() - net_assets(real_growth(norm.ppf([0.005])))[0]
    result = project.run(
        [{"policy": 1, "age": 70, "payment": 100, "term": 3}],
        **FUND | NO_DEATHS | {
            "grid": {"financial": 128, "steps_per_year": 1},
            "market": {"rate": 0.02, "funds": {"equity": {"volatility": 0.2, "drift": 0.06}}},
            "pools": pools(assets=330, fund="equity", ladder=ladder),
            "valuations": {"capital": {"method": "scr", "assets": 330, "fund": "equity", "paths": 8192}},
        },
    )  # fmt: skip
    assert abs(result["value"].item() - exact) < 4 * result["standard_error"].item() < 0.05 * exact
    assert exact < 0.8 * 230 * (np.exp(0.06) - real_growth(norm.ppf(0.005)))
    assert not result.attrs["warnings"]


def test_the_standard_formulas_equity_charge_is_the_assets_fall_less_what_the_ladder_takes(project):
    project.write("assets.csv", "asset,kind,value,fund\nShares,fund,2240,equity\nBank,cash,3360,\n")
    formula = {"method": "standard_formula", "rules": 2015, "symmetric_adjustment": 0, "charges": NO_OTHER_CHARGES}
    result = project.run(
        MEMBERS,
        **FUND,
        assets={"file": "assets.csv", "classes": {"equity": "equity_type_1"}},
        valuations={"best": {"method": "best_estimate"}, "formula": formula},
        stresses={"fall": {"funds": -0.39, "valuations": ["best"]}},
    )
    absorbed = -result["stress_value_change"].sel(valuation="best").item()
    assert absorbed > 100
    equity = project.group("valuations/formula").sel(module="equity")
    assert equity["scr_by_module"] == pytest.approx(0.39 * 2240)
    assert equity["net_scr_by_module"] == pytest.approx(0.39 * 2240 - absorbed)
