"""Contracts that read each scenario's curve, against QuantLib's bond prices."""

import numpy as np
import pytest
import xarray as xr

from tests.projects import AS_DRAWN
from tests.quantlib import bond_price
from tests.slow import makeham_survival
from tests.valuation.contracts.test_own_contracts import own

RATES = {"mean_reversion": 0.06, "volatility": 0.011}
MARKET = {"rate": 0.02, "hull_white": RATES, "funds": {"equity": {"volatility": 0.2}}}
GRID = {"financial": 40, "steps_per_year": 2}
INCOME = {"term": {"type": "variable_annuity", "fund": "equity", "living": "income", "income_rate": 0.06}}
BUYER = {"policy": 1, "contract": "term", "age": 60, "term": 5, "account": 0, "base": 100}


def paths_of(project):
    scenarios = project.group("scenarios/pricing")
    return (scenarios[name].values.squeeze() for name in ("deflator", "rate_deviation", "fund_level"))


def zero(now, term, deviation):
    return -np.log(bond_price(RATES, 0.02, now, now + term, deviation)) / term


def test_an_income_guarantee_buys_its_annuity_on_the_scenarios_curve(project):
    rows = [BUYER | {"annuity_term": 20}, BUYER | {"policy": 2, "annuity_term": "Life"}]
    project.run(rows, contracts=INCOME, market=MARKET, grid=GRID)
    (_, x, _), alive = paths_of(project), np.append(1, np.cumprod(makeham_survival(60, 2)))
    paid = xr.open_dataset(project.out, engine="lifecube")["net_cash_flow"].isel(time=-1, actuarial=0)
    for f in (0, 39):
        bonds = np.array([bond_price(RATES, 0.02, 5, 5 + year, x[10, f]) for year in range(55)])
        np.testing.assert_allclose(paid[f], [6 * alive[10] * bonds[:20].sum(), 6 * alive[10:120:2] @ bonds], rtol=1e-9)


def test_stresses_reach_the_annuity_beyond_the_books_end(project):
    tables = {"contracts": INCOME, "grid": GRID}
    rows, mortality = [BUYER | {"annuity_term": "life"}], project.settings["mortality"]
    result = project.run(
        rows, market=MARKET, stresses={"s": {"mortality": -0.2}, "far": {"rates": {"5": 0, "30": 0.01}}}, **tables
    )
    longer = project.run(stresses={}, mortality=mortality | {"scale": 0.8})
    assert result["stress_value"][0, 0] == pytest.approx(longer["value"].item(), rel=1e-11)

    terms = np.arange(1, 121)
    rates = np.expm1(0.02 + np.interp(terms, [5, 30], [0, 0.01]))
    project.write("curve.csv", [{"term": term, "rate": rate} for term, rate in zip(terms, rates, strict=True)])
    steeper = project.run(
        mortality=mortality,
        market={"curve": {"file": "curve.csv"}} | {key: MARKET[key] for key in ("hull_white", "funds")},
    )
    assert result["stress_value"][1, 0] == pytest.approx(steeper["value"].item(), rel=1e-11)


def test_lapses_react_to_the_gap_between_market_and_credited_rates(project):
    rule = {"slope": 40, "term": 5, "margin": -0.005, "floor": 0.7, "cap": 1.3}
    contracts = {
        "term": {
            "type": "traditional",
            "lapse": 0.19,
            "surrender_value": 100,
            "rate_lapse": rule | {"credited": 0.025},
        },
        "saver": {"type": "with_profit", "fund": "equity", "lapse": 0.19, "rate_lapse": rule, "guaranteed_rate": 0.01},
    }
    contracts["saver"] |= {"distribution_ratio": 0.2, "account": 100, "assets": 115}
    rows = [{"policy": name, "contract": name, "age": 40, "term": 4} for name in contracts]
    result = project.run(rows, contracts=contracts, market=MARKET, mortality={"model": "none"}, grid=GRID | AS_DRAWN)
    (deflator, x, equity), values = paths_of(project), np.zeros((2, 40))
    for f in range(40):
        in_force, account, bonus = np.ones(2), 100, 0.2 * 0.15
        for t in range(1, 9):
            if t % 2 == 0:
                account *= 1 + bonus
                bonus = max(0.01, 0.2 * (115 * equity[t, f] / account - 1))
            gap = np.expm1(zero(t / 2, 5, x[t, f])) - np.array([0.025, bonus]) + 0.005
            leaving = in_force * (0.1 * np.clip(1 + 40 * gap, 0.7, 1.3) if t < 8 else 1)
            values[:, f] += deflator[t, f] * leaving * [100 * (t < 8), account]
            in_force -= leaving
    np.testing.assert_allclose(result["policy_value"][0], values.mean(axis=1), rtol=1e-9)


STEP = "return state, flows(advance=clock.short_rate + zero_rate(clock, 2.0, True), arrears=zero_rate(clock, 7.25))"


def reader_of_rates(project, declared='reads_series = ("short_rate", "zero_rate")'):
    own(project, declared, step=STEP)
    project.write("mine.py", "from lifecube import zero_rate\n" + (project.folder / "mine.py").read_text())
    return project


def test_a_users_rule_reads_the_short_rate_and_any_zero_rate(project):
    result = reader_of_rates(project).run(market=MARKET, grid=GRID)
    deflator, x, _ = paths_of(project)
    for f in (0, 39):
        opening = [deflator[t, f] * (zero(t / 2, 1 / 12, x[t, f]) + zero(t / 2, 2, x[t, f])) for t in (0, 1)]
        closing = [deflator[t, f] * zero(t / 2, 7.25, x[t, f]) for t in (1, 2)]
        assert result["present_value"][f, 0] == pytest.approx(sum(opening + closing), rel=1e-8)
    assert 'Add reads_series = ("zero_rate",)' in reader_of_rates(project, 'reads_series = ("short_rate",)').refusal()


def test_outside_scenarios_bring_their_own_curves(project):
    rows = [
        {
            "scenario": s,
            "year": t,
            "deflator": 0.97**t,
            "equity": 1,
            "Z1": 0.02 + 0.01 * s * t,
            "Z3": 0.03 + 0.002 * s * t,
        }
        for s in (1, 2)
        for t in (0, 1)
    ]
    project.write("set.csv", rows)
    zero_rates = {"3": "Z3", "1Y": {"column": "Z1", "compounding": "annual"}}
    scenarios = {"file": "set.csv", "deflator": "deflator", "funds": {"equity": "equity"}}
    tables = {"contracts": INCOME, "mortality": {"model": "none"}, "grid": {"financial": 2, "steps_per_year": 1}}
    policy = [BUYER | {"term": 1, "annuity_term": 5}]
    assert "the scenarios have no later curves" in project.refusal(policy, market={"scenarios": scenarios}, **tables)
    result = project.run(market={"scenarios": scenarios | {"zero_rates": zero_rates}}, stresses={"up": {"rates": 0.01}})

    def value(shift):
        first, third = np.log([1.03, 1.04]), 3 * np.array([0.032, 0.034])
        logs = np.array([0 * first, first, (first + third) / 2, third, third + (third - first) / 2])
        return 6 * 0.97 * np.exp(-logs - shift * np.arange(1, 6)[:, None]).sum(axis=0).mean()

    assert [result["value"].item(), result["stress_value"].item()] == pytest.approx([value(0), value(0.01)], rel=1e-10)


def test_an_annuity_for_life_needs_rates_for_life_and_no_fixed_factor(project):
    project.write("short.csv", [{"age": age, "alpha": -4, "beta": 0.01} for age in range(50, 80)])
    mortality = {"model": "lee_carter", "file": "short.csv", "kappa": 0, "drift": 0, "volatility": 0}
    tables = {"contracts": INCOME, "market": MARKET, "grid": GRID, "mortality": mortality}
    assert "has no rate for this policy at age 80" in project.refusal([BUYER | {"annuity_term": "life"}], **tables)
    assert "both a fixed annuity_factor" in project.refusal([BUYER | {"annuity_term": 20, "annuity_factor": 15}])


def test_a_rule_may_have_figures_of_its_own_with_the_name_of_a_series(project):
    own(project, step="return state, flows(maturity=BASIS.inflation)")
    basis = 'from collections import namedtuple\nBASIS = namedtuple("Basis", "inflation")(0.03)\n'
    project.write("mine.py", basis + (project.folder / "mine.py").read_text())
    assert not project.check().warnings
