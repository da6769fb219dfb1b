"""Pension funds and with-profit pools, against slow projections of single pairs of scenarios."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

from tests.commands import command
from tests.projects import ALPHA, ANSWERS, AS_DRAWN, BETA, DEVIATION, LEE_CARTER, THREE_VALUATIONS, Counting, run_here
from tests.slow_pensions import alive, by_time, ladder_change, lee_carter_survival, pension_flows

LADDER = {"lower": 1.05, "upper": 1.3, "ambition": 0.03, "cut_below": 0.95, "cut_years": 4}
RATES = {"mean_reversion": 0.03, "volatility": 0.012}
MARKET = {"rate": 0.02, "hull_white": RATES, "funds": {"equity": {"volatility": 0.2}}}
MEMBERS = [
    {"policy": 1, "age": 58, "payment": 50, "deferral": 7, "reversion": 0.5, "partner_age": 55, "count": 3},
    {"policy": 2, "age": 70, "payment": 100, "timing": "arrears", "guarantee_period": 5, "expense": 2},
    {"policy": 3, "age": 85, "payment": 80, "reversion": 0.6, "partner_age": 80, "partner_probability": 0.7},
]
FUND = {
    "portfolio": {"defaults": ANSWERS | {"contract": "pension"}},
    "contracts": {"pension": {"type": "annuity", "pool": "fund"}},
    "pools": {"fund": {"assets": 5600, "fund": {"equity": 0.4, "cash": 0.6}, "ladder": LADDER}},
    "market": MARKET,
    "mortality": LEE_CARTER,
    "grid": {"financial": 64, "actuarial": 32, "steps_per_year": 2},
}


def pools(**keys):
    return {"fund": FUND["pools"]["fund"] | keys}


def bond_prices(now, later, deviation):
    """Hull and White's, on a flat 2%, as in Brigo and Mercurio."""
    a, sigma = RATES.values()

    def variance(term):
        return sigma**2 / a**2 * (term + 2 / a * np.exp(-a * term) - np.exp(-2 * a * term) / (2 * a) - 3 / (2 * a))

    convexity = (variance(later - now) - variance(later) + variance(now)) / 2
    return np.exp(-0.02 * (later - now) + convexity + np.expm1(-a * (later - now)) / a * deviation)


def slow_fund(market, shocks, ladder, per_year=2):
    """Each member's deflated payments, and the funding ratios. What is owed is projected again at each review."""
    times = market.sizes["time"]

    def flows(shocks):
        found = []
        for row in MEMBERS:
            x, y = (
                alive(age, per_year, lee_carter_survival(age, per_year, shocks))
                for age in (row["age"], row.get("partner_age", 0))
            )
            found.append(pension_flows(row, per_year, x, y, np.ones(times - 1)))
        return found

    def owed(now):
        """The shocks so far are undone in the next step, which puts kappa back on its central path."""
        total = 0
        for each in flows(np.append(shocks[:now], -shocks[:now].sum())):
            pensions = by_time(each, times, "annuity")[now:]
            pensions[0] -= each.get(("annuity in arrears", now), 0)
            total += pensions @ bond_prices(now / per_year, np.arange(now, times) / per_year, deviation[now])
        return total

    deflator, equity, deviation = (market[name].values.ravel() for name in ("deflator", "fund_level", "rate_deviation"))
    actual, assets, level, values, ratios = flows(shocks), 5600, 1.0, np.zeros(len(MEMBERS)), []
    for t in range(times):
        if t:
            assets *= 0.4 * equity[t] / equity[t - 1] + 0.6 * deflator[t - 1] / deflator[t]
        arrears = level * np.array([each.get(("annuity in arrears", t), 0) for each in actual])
        assets = max(assets - arrears.sum(), 0)
        if t and t % per_year == 0 and (liabilities := level * owed(t)) > 0:
            ratios.append(assets / liabilities)
            ambition = ladder["ambition"]
            if ambition == "inflation":
                ambition = float(market["price_index"][t] / market["price_index"][t - per_year]) - 1
            level *= 1 + ladder_change(ladder, ratios[-1], ambition)
        advance = np.array([level * each.get(("annuity", t), 0) + each.get(("expense", t), 0) for each in actual])
        assets = max(assets - advance.sum(), 0)
        values += deflator[t] * (arrears + advance)
    return values, ratios


@pytest.mark.parametrize("ambition", [0.03, "inflation"])
def test_a_fund_with_partners_agrees_with_a_slow_projection_on_each_scenarios_curve(project, ambition):
    ladder = LADDER | {"ambition": ambition}
    tables = {"pools": pools(ladder=ladder), "market": MARKET | {"inflation": {"rate": 0.02, "volatility": 0.01}}}
    result = project.run(MEMBERS, **FUND | tables)
    scenarios, cube, ratios = project.group("scenarios/pricing"), xr.open_dataset(project.out, engine="lifecube"), []
    extremes = np.argsort(scenarios["rate_deviation"].values[30])[[0, 32, -1]].tolist()
    for f, a in zip(extremes, (0, 7, 31), strict=True):
        values, path = slow_fund(scenarios.isel(financial=f), scenarios["mortality_shock"].values[0, :, a], ladder)
        assert result["present_value"][f, a] == pytest.approx(values.sum(), rel=1e-7)
        np.testing.assert_allclose(
            cube["deflated_cash_flow"].isel(financial=f, actuarial=a).sum("time"), values, rtol=1e-7
        )
        ratios += path[:20]
    assert min(ratios) < 0.95 < 1.3 < max(ratios)
    by_policy = cube["deflated_cash_flow"].sum("time").mean(["financial", "actuarial"])
    np.testing.assert_allclose(result["policy_value"][0], by_policy, rtol=1e-10)
    np.testing.assert_allclose(
        result["cash_flow"].sum("flow"), cube["net_cash_flow"].sum("policy").mean(["financial", "actuarial"]), atol=1e-9
    )


def test_the_short_rates_deviation_prices_bonds_as_the_later_deflators_do(project):
    project.run(
        MEMBERS[2:], **FUND | {"grid": {"financial": 8192, "actuarial": 2, "steps_per_year": 1, "sampling": "plain"}}
    )
    deflator, deviation = (project.group("scenarios/pricing")[name].values for name in ("deflator", "rate_deviation"))
    surprise = deflator[25] / deflator[10] / bond_prices(10, 25, deviation[10]) - 1
    for weight in (1, deviation[10]):
        assert abs(np.mean(weight * surprise)) < 4 * np.std(weight * surprise) / np.sqrt(8192)


@pytest.mark.parametrize("deaths", ["expected", "sampled"])
def test_a_fund_that_always_grants_its_ambition_is_a_book_with_that_indexation(project, deaths):
    valuations = THREE_VALUATIONS | {
        "hedged": {"method": "hedge_based", "principle": DEVIATION, "instruments": ["equity"]},
        "robust": {"method": "robust_best_estimate", "bound": 0.3},
    }
    tables = FUND | {"valuations": valuations, "stresses": {"longer": {"mortality": -0.2}, "dearer": {"expenses": 0.1}}}
    tables |= {"portfolio": FUND["portfolio"] | {"deaths": deaths}, "grid": FUND["grid"] | AS_DRAWN}
    pooled = project.run(MEMBERS, **tables | {"pools": pools(assets=1e9)})
    plain = project.run(pools={}, contracts={"pension": {"type": "annuity", "indexation": 0.03}})
    for name in (
        "present_value",
        "policy_value",
        "policy_standard_error",
        "cash_flow",
        "cash_flow_error",
        "stress_value",
    ):
        np.testing.assert_allclose(pooled[name], plain[name], rtol=1e-8, atol=1e-8, err_msg=name)


def test_members_of_two_pools_and_other_policies_add_up_however_the_run_is_cut_or_stopped(project, monkeypatch):
    rows = [
        *MEMBERS,
        *({**row, "policy": f"{name}{row['policy']}", "contract": name} for name in ("b", "c") for row in MEMBERS),
    ]
    contracts = FUND["contracts"] | {"b": {"type": "annuity", "pool": "poor"}, "c": {"type": "annuity"}}
    tables = {"contracts": contracts, "pools": FUND["pools"] | {"poor": pools(assets=3000)["fund"]}}
    grid = {"financial": 100, "actuarial": 32, "steps_per_year": 1}
    whole = project.run(
        rows, **FUND | tables | {"valuations": THREE_VALUATIONS, "grid": grid}, chunks={"financial": 128}
    )
    np.testing.assert_allclose(whole["policy_value"].sum("policy"), whole["value"], rtol=1e-12)
    assert np.all(np.diff(whole["contract_value"].sel(contract_name=["b", "pension"])) > 0)

    monkeypatch.setattr("valuation.engine.pools.CELLS_AT_ONCE", 1)
    with pytest.raises(KeyboardInterrupt):
        run_here(project.set(chunks={"policies": 2, "financial": 64}), project.out, Counting(limit=45))
    cut = project.run()
    for name in ("present_value", "policy_value", "policy_standard_error", "cash_flow_error", "funding_ratio"):
        np.testing.assert_allclose(cut[name], whole[name], rtol=1e-9, atol=1e-9, err_msg=name)


def test_a_fall_in_its_fund_is_a_run_with_fewer_assets(project):
    poorer = project.run(MEMBERS, **FUND | {"pools": pools(assets=5600 * (1 - 0.4 * 0.3))})
    result = project.run(pools=FUND["pools"], stresses={"crash": {"funds": {"equity": -0.3}}})
    assert result["stress_value"].item() == pytest.approx(poorer["value"].item(), rel=1e-12)


def tree_of_a_short_fund(ladder, assets, years=3, nodes=9):
    """The time-consistent value and the best estimate, by Gauss and Hermite's rule in each year's two shocks."""
    points, chances = np.polynomial.hermite_e.hermegauss(nodes)
    chances = chances / chances.sum()

    def survival(year, kappa):
        return np.exp(-np.exp(ALPHA[95 + year] + BETA[95 + year] * (-10.0 - (year + 1) + kappa)))

    def value(year, assets, pension, kappa, beta):
        """From the start of a year. `pension` is that of all survivors."""
        if year == years:
            return 0 * pension
        kappa = kappa[..., None, None] + 25 * points
        assets = assets[..., None, None] * np.exp(0.02 - 0.005 + 0.1 * points[:, None])
        paid = pension[..., None, None] * survival(year, kappa) + 0 * assets
        assets = np.maximum(assets - paid, 0)
        annuity = np.cumprod([np.exp(-0.02) * survival(later, 0) for later in range(year + 1, years)]).sum()
        change = np.vectorize(ladder_change)(ladder, assets / (paid * annuity), ladder["ambition"]) if annuity else 0
        worth = np.exp(-0.02) * (paid + value(year + 1, assets, paid * (1 + change), kappa + 0 * paid, beta))
        mean = worth @ chances
        return (mean + beta * np.sqrt((worth - mean[..., None]) ** 2 @ chances)) @ chances

    return [float(value(0, np.array(assets), np.array(1000.0), np.array(0.0), beta)) for beta in (0.5, 0)]


def test_the_time_consistent_value_of_a_fund_agrees_with_a_tree(project):
    """The ladder is steep, so that it takes much of the members' longevity off the fund."""
    ladder = {"lower": 1.0, "upper": 2.0, "ambition": 0.5, "cut_below": 1.0, "cut_years": 2}
    value, best = tree_of_a_short_fund(ladder, 2100.0)
    unshared = np.subtract(*tree_of_a_short_fund(ladder | {"ambition": 0, "cut_below": 1e-9}, 1e9))
    tables = {
        "market": {"rate": 0.02, "funds": {"equity": {"volatility": 0.1}}},
        "mortality": LEE_CARTER | {"volatility": 25.0},
        "pools": pools(assets=2100, fund="equity", ladder=ladder),
        "grid": {"financial": 4096, "actuarial": 256, "steps_per_year": 1},
        "valuations": {"yearly": {"method": "time_consistent", "principle": DEVIATION}},
    }
    result = project.run([{"policy": 1, "age": 95, "payment": 1000, "term": 3, "timing": "arrears"}], **FUND | tables)
    assert abs(result["best_estimate"] - best) < 4 * result["best_estimate_error"]
    assert abs(result["risk_margin"] - (value - best)) < 4 * result["risk_margin_error"]
    assert value - best < 0.6 * unshared


SAVERS = {"type": "with_profit", "distribution_ratio": 0.4, "target_buffer": 0.1}


@pytest.mark.parametrize("months", [0, 9])
def test_a_pool_of_one_with_profit_policy_gives_its_own_figure(project, months):
    policy = {"policy": 1, "contract": "saver", "age": 40, "term": 12, "account": 100, "months_in_force": months}
    contract = SAVERS | {"guaranteed_rate": [0.04, 0.03, 0.02], "fund": "equity"}
    tables = {"market": MARKET, "mortality": {"model": "none"}, "grid": {"financial": 64, "steps_per_year": 4}}
    alone = project.run([policy | {"assets": 120}], contracts={"saver": contract}, **tables)
    account = xr.open_dataset(project.out, engine="lifecube")["account"].load()
    pooled = project.run(
        [policy], contracts={"saver": contract | {"pool": "all"}}, pools={"all": {"assets": 120, "fund": "equity"}}
    )
    np.testing.assert_allclose(pooled["present_value"], alone["present_value"], rtol=1e-12)
    np.testing.assert_allclose(xr.open_dataset(project.out, engine="lifecube")["account"], account, rtol=1e-12)


def test_with_profit_policies_share_the_funding_ratio_as_a_slow_projection_does(project):
    rows = [
        {"policy": 1, "age": 70, "term": 8, "account": 100, "guaranteed_rate": 0.03, "months_in_force": 0},
        {"policy": 2, "age": 80, "term": 5.5, "account": 300, "guaranteed_rate": 0.0, "months_in_force": 6},
    ]
    contracts = {"pension": SAVERS | {"pool": "fund", "lapse": 0.19, "death_multiple": 1.2, "expense": 1}}
    tables = {"contracts": contracts, "pools": {"fund": {"assets": 520, "fund": "equity"}}}
    valuations = THREE_VALUATIONS | {"yearly": {"method": "time_consistent", "principle": DEVIATION, "degree": 1}}
    result = project.run(rows, **FUND | tables | {"grid": FUND["grid"] | {"financial": 128}}, valuations=valuations)
    np.testing.assert_allclose(result["policy_value"].sum("policy"), result["value"], rtol=1e-10)
    scenarios = project.group("scenarios/pricing")
    for f, a in ((0, 0), (9, 4), (63, 31)):
        deflator, equity = (scenarios[name].isel(financial=f).values.ravel() for name in ("deflator", "fund_level"))
        survive = [lee_carter_survival(row["age"], 2, scenarios["mortality_shock"].values[0, :, a]) for row in rows]
        assets, accounts, lives, value, opening = 520, np.array([100.0, 300.0]), np.ones(2), 0, np.full(2, 1.3)
        for t in range(16):
            value += deflator[t] * lives.sum() / 2
            assets = max(assets - lives.sum() / 2, 0) * equity[t + 1] / equity[t]
            is_anniversary = (t + np.array([1, 2])) % 2 == 0
            accounts *= 1 + is_anniversary * np.maximum([0.03, 0], 0.4 * (opening - 1.1))
            survivors = lives * [each[t] for each in survive]
            staying = survivors * 0.9 * (t + 1 < np.array([16, 11]))
            paid = accounts @ (1.2 * (lives - survivors) + survivors - staying)
            value, assets, lives = value + deflator[t + 1] * paid, max(assets - paid, 0), staying
            opening = np.where(is_anniversary, assets / max(accounts @ lives, 1e-9), opening)
        assert result["present_value"][f, a] == pytest.approx(value, rel=1e-11)


ONE_YEAR = {
    "market": {"rate": 0.02, "funds": {"equity": {"volatility": 0.15, "drift": 0.06}}},
    "mortality": {"model": "none"},
    "pools": pools(assets=1000, fund="equity"),
    "grid": {"financial": 1024, "actuarial": 1, "steps_per_year": 1},
}
LUMP = [{"policy": 1, "age": 50, "payment": 1000, "deferral": 2, "term": 3}]


def first_year_of_the_lump(probabilities):
    """The funding ratio's quantiles, and the chance of a cut."""
    centre = 0.06 - 0.15**2 / 2 + 0.02
    return np.exp(centre + 0.15 * norm.ppf(probabilities)), norm.cdf((np.log(0.95) - centre) / 0.15)


def test_the_outlook_is_in_the_real_world_and_is_printed_drawn_and_exported(project):
    result = project.run(LUMP, **FUND | ONE_YEAR).sel(pool="fund")
    ratios, cut = first_year_of_the_lump(result["probability"].values)
    year = result.sel(year=1)
    assert np.all(abs(year["funding_ratio"] - ratios) < 4 * year["funding_ratio_error"])
    assert abs(year["chance_of_cut"] - cut) < 4 * year["chance_of_cut_error"]
    levels = [1 + ladder_change(LADDER, ratio, 0.03) for ratio in year["funding_ratio"].values]
    np.testing.assert_allclose(year["pension_level"], levels, atol=1e-4)
    np.testing.assert_allclose(result["funding_ratio"].sel(year=0), np.exp(0.04))
    assert result["funding_ratio"].sel(year=3).isnull().all()

    assert command("report", project.out, "--out", project.folder / "report.html").returncode == 0
    assert "Chance of a cut in the year" in (project.folder / "report.html").read_text()
    assert command("export", project.out, "--table", "pool_cuts", "--out", project.folder / "cuts.csv").returncode == 0
    assert f"fund,1,{year['chance_of_cut'].item()}," in (project.folder / "cuts.csv").read_text()
    assert "funding ratio" in command("explain", project.out, "1").stdout


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["sobol", "plain"])
def test_the_outlooks_intervals_cover_the_closed_form(project, sampling):
    project.set(LUMP, **FUND | ONE_YEAR | {"grid": ONE_YEAR["grid"] | {"sampling": sampling}})
    year = project.sweep(200).sel(pool="fund", year=1)
    ratios, cut = first_year_of_the_lump(year["probability"].values)
    for name, exact in (("funding_ratio", xr.DataArray(ratios, dims="probability")), ("chance_of_cut", cut)):
        covered = (abs(year[name] - exact) <= 1.96 * year[f"{name}_error"]).mean("seed").values
        assert np.all(covered >= 0.88)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"contracts": {"pension": {"type": "annuity", "pool": "fund", "indexation": 0.01}}},
            "its pool sets its increases",
        ),
        ({"contracts": {"pension": {"type": "annuity", "pool": "fnd"}}}, '"fnd" is not a pool. Did you mean "fund"?'),
        ({"pools": pools(fund="shares")}, 'pools.fund.fund: "shares" is not a fund'),
        ({"pools": {"fund": {"assets": 1, "fund": "cash"}}}, "pools.fund.ladder: a pool of annuities needs one"),
        ({"pools": pools(ladder=LADDER | {"upper": 130})}, "pools.fund.ladder.upper: 130 is not allowed"),
        ({"pools": pools(ladder=LADDER | {"ambition": 2})}, "ambition: it must be a rate"),
        ({"pools": pools(ladder=LADDER | {"ambition": "inflation"})}, "the market has no price index"),
        ({"correlation": {"equity": {"mortality": 0.2}}}, "mortality must be independent of the market"),
        (
            {"valuations": {"capital": {"method": "scr", "assets": 1, "fund": "equity"}}},
            "must include the pools' 5,600",
        ),
    ],
)
def test_what_a_pool_cannot_obey_is_refused(project, tables, words):
    assert words in project.refusal(MEMBERS, **FUND | tables)


def test_a_users_column_called_pool_gives_way_to_the_results_own(project):
    rows = [row | {"pool": "A"} for row in MEMBERS]
    assert project.run(rows, **FUND)["column_pool"].values.tolist() == ["A"] * 3
