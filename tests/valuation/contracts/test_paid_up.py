"""Paid-up policies and active members, against a projection of each date of stopping or leaving."""

import numpy as np
import pytest
import xarray as xr

from tests.projects import AS_DRAWN

FORCE, RATE, YEARS = 0.01, 0.03, 15
TABLES = {"grid": {"steps_per_year": 1}, "mortality": {"model": "makeham", "a": FORCE, "b": 0, "c": 1.1}}
SAVER = {"policy": 1, "contract": "own", "age": 45, "term": YEARS, "months_in_force": 60}
SAVINGS = {"type": "unit_linked", "fund": "equity", "fee": 0.015, "lapse": 0.04, "paid_up": 0.06, "expense": 10}


def by_date_of_stopping(fund, guarantee, factor, slope):
    """Each path's present value. A cohort stops at the end of each year but the last."""
    deflator = np.exp(-RATE * np.arange(YEARS + 1))
    lives = np.ones((1, fund.shape[1]))
    accounts, guarantees = 5000 * lives, np.array([[guarantee]])  # the first row pays
    value = 0.0
    for year in range(YEARS):
        value += deflator[year] * (10 * lives.sum(axis=0) - 1000 * lives[0])
        accounts[0] += 1000
        accounts *= fund[year + 1] / fund[year] * 0.985
        lapse = 0.04 * np.clip(1 - slope * (guarantees / accounts - 1), 0, None)
        left = lives * np.exp(-FORCE) * (1 if year == YEARS - 1 else 1 - lapse)
        value += deflator[year + 1] * ((lives - left) * accounts).sum(axis=0)
        if year == YEARS - 1:
            break
        lives, accounts = np.vstack([0.94 * left[0], left[1:], 0.06 * left[0]]), np.vstack([accounts, accounts[0]])
        guarantees = np.vstack([guarantees, guarantee * (factor or (6 + year) / 20)])
    return value + deflator[-1] * (left * np.maximum(accounts, guarantees)).sum(axis=0)


def unit_linked(project, guarantee, factor=None, slope=0):
    market = {"rate": RATE, "funds": {"equity": {"volatility": 0.2}}}
    keys = ({"paid_up_factor": factor} if factor else {}) | {"dynamic_lapse": {"slope": slope}}
    policy = SAVER | {"account": 5000, "premium": 1000, "maturity_guarantee": guarantee}
    grid = {"financial": 2048, "steps_per_year": 1, **AS_DRAWN}
    result = project.run([policy], **TABLES | {"grid": grid}, market=market, contracts={"own": SAVINGS | keys})
    fund = xr.open_zarr(project.out, group="scenarios/pricing")["fund_level"].values[0]
    return result, by_date_of_stopping(fund, guarantee, factor, slope)


def test_an_account_with_no_guarantee_is_followed_exactly(project):
    result, expected = unit_linked(project, 0)
    np.testing.assert_allclose(result["present_value"][:, 0], expected, rtol=1e-10, atol=1e-7)


@pytest.mark.parametrize(("factor", "slope", "within"), [(None, 0, 0.01), (None, 1, 0.01), (1.0, 0, 0.04)])
def test_one_mean_account_for_the_paid_up_misses_little_of_a_guarantees_cost(project, factor, slope, within):
    """The manual quotes these bounds. Both sides have the same paths."""
    result, expected = unit_linked(project, 20_000, factor, slope)
    cost = result["item_value"].sel(item="living_guarantee").item()
    assert abs(result["value"].item() - expected.mean()) < within * cost


def endowment(rate, stops_today=False, benefit=20_000):
    worth = np.exp(-(FORCE + RATE) * np.arange(YEARS + 1))
    paying = (1 - rate) ** np.arange(YEARS) * (not stops_today)
    level = 0.25 if stops_today else paying[-1] + rate * paying[:-1] @ (np.arange(6, 20) / 20)
    return benefit * level * worth[-1] - 900 * paying @ worth[:-1]


@pytest.mark.parametrize("surrender_value", [1000, 9000])
def test_the_formula_shocks_the_paid_up_rate_and_takes_the_worse_way_of_leaving(project, surrender_value):
    policy = SAVER | {"premium": 900, "maturity_benefit": 20_000, "surrender_value": surrender_value}
    valuations = {"best": {"method": "best_estimate"}, "formula": {"method": "standard_formula", "rules": 2015}}
    contracts = {"own": {"type": "traditional", "paid_up": 0.05}}
    result = project.run([policy], **TABLES, market={"rate": RATE}, contracts=contracts, valuations=valuations)
    modules = project.group("valuations/formula")["scr_by_module"].to_series()
    best = endowment(0.05)
    assert result["value"][0] == pytest.approx(best, rel=1e-12)
    assert modules["lapse_mass"] == pytest.approx(0.4 * (max(surrender_value, endowment(0, True)) - best), rel=1e-10)
    assert modules["lapse_up"] == pytest.approx(max(endowment(0.075) - best, 0), rel=1e-9)
    assert modules["lapse_down"] == pytest.approx(max(endowment(0.025) - best, 0), rel=1e-9)


def test_paid_up_keys_that_would_mislead_are_refused(project):
    policy = SAVER | {"premium": 900, "maturity_benefit": 20_000}
    assert "Add paid_up" in project.refusal([policy], contracts={"own": {"type": "traditional", "paid_up_factor": 0.5}})
    contracts = {"own": {"type": "traditional", "paid_up": 0.05}}
    assert "a yearly rate here, and no mark" in project.refusal([policy | {"paid_up": 1}], contracts=contracts)


MEMBER = {"policy": 1, "contract": "own", "age": 55, "term": 20, "deferral": 10, "payment": 1000, "salary": 40_000}
SCHEME = {"type": "annuity", "salary_growth": 0.01, "leaving": 0.1, "accrual": 0.02, "contribution": 0.2}


@pytest.mark.parametrize("is_cumulative", [False, True])
def test_salaries_follow_prices_and_a_scale_until_members_leave_with_capped_revaluation(project, is_cumulative):
    project.write("scale.csv", "attained_age,promotion,leaving\n0,0.02,0.1\n60,0.005,0.03\n")
    scale = {"file": "scale.csv", "by": ["attained_age"]}
    scheme = SCHEME | {"salary_growth": scale | {"column": "promotion"}, "leaving": scale | {"column": "leaving"}}
    scheme |= {"salary_link": {"share": 1}, "revaluation_link": {"cap": 0.025, "cumulative": is_cumulative}}
    market = {"rate": RATE, "inflation": {"rate": 0.025, "volatility": 0.02}}
    grid = {"financial": 32, "steps_per_year": 1, **AS_DRAWN}
    members = [MEMBER, MEMBER | {"policy": 2, "active_member": False}]
    result = project.run(members, **TABLES | {"grid": grid}, market=market, contracts={"own": scheme})

    index = xr.open_zarr(project.out, group="scenarios/pricing")["price_index"].values[:11]
    inflation, is_young = index[1:] / index[:-1], np.arange(10) < 5
    active = np.cumprod([1, *np.where(is_young, 0.9, 0.97)[:-1]])
    salary = np.cumprod(inflation + np.where(is_young, 0.02, 0.005)[:, None], axis=0)

    def revalued(year):
        whole = np.minimum(inflation[year:].prod(axis=0), 1.025 ** (10 - year))
        return whole if is_cumulative else np.minimum(inflation[year:], 1.025).prod(axis=0)

    level = active[-1] * salary[-1] + sum(
        (active[k - 1] - active[k]) * salary[k - 1] * revalued(k) for k in range(1, 10)
    )
    annuity = np.exp(-(FORCE + RATE) * np.arange(10, 20)).sum()
    np.testing.assert_allclose(
        result["policy_value"][0], 1000 * annuity * np.mean([level, revalued(0)], axis=1), rtol=1e-10
    )
    assert result["service_cost"] == pytest.approx(800 * annuity * level.mean(), rel=1e-10)
    assert result["service_cost_error"] == pytest.approx(800 * annuity * level.std(ddof=1) / 32**0.5, rel=1e-6)


def test_interest_cost_and_contributions_are_those_of_the_next_twelve_months(project):
    members = [MEMBER, MEMBER | {"policy": 2, "deferral": 0, "term": 1}]
    tables = TABLES | {"grid": {"steps_per_year": 4}, "market": {"rate": RATE}}
    result = project.run(members, **tables, contracts={"own": SCHEME})
    times = np.arange(4) / 4
    on_pensions = 250 * np.exp(-FORCE * times) @ -np.expm1(-RATE * times)
    assert result["interest_cost"] == pytest.approx(np.expm1(RATE) * result["policy_value"][0, 0] + on_pensions)
    assert result["contributions"] == pytest.approx(8000 * np.mean(np.exp(-FORCE * times) * 0.9**times))
    assert "Add salary_growth" in project.refusal(contracts={"own": {"type": "annuity", "leaving": 0.1}})
    assert "no salary" in project.refusal([MEMBER | {"salary": None}], contracts={"own": SCHEME})
