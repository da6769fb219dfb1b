import numpy as np
import pytest
import xarray as xr

from scenarios.base.faults import InputError
from tests.closed_forms import gmmb, guarantee, survival_moments, survival_spread
from tests.projects import DEVIATION, mixed_book
from valuation import StandardDeviation, hedge_based

PUT = {"type": "put", "fund": "equity", "strike": 1.0, "maturity": 10}
GRID = {"financial": 1024, "actuarial": 256, "steps_per_year": 1}


def hedged(*instruments, principle=DEVIATION):
    return {"hedged": {"method": "hedge_based", "principle": principle, "instruments": list(instruments)}}


def test_a_replicable_book_is_worth_its_replication_whatever_the_drift(project):
    policies, tables = gmmb(drift=0.07)
    tables |= {"mortality": {"model": "none"}, "correlation": {}}
    result = project.run(policies, grid=GRID, valuations=hedged("cash", "equity", PUT), **tables)
    assert result["value"] == pytest.approx(guarantee(10), rel=1e-10)
    details = project.group("valuations/hedged")
    np.testing.assert_allclose(details["hedge"], [0, 1, 1], atol=1e-9)
    assert details["variance_removed"] == pytest.approx(1)


def test_the_hedge_is_fitted_in_the_real_world_and_priced_in_the_pricing_one(project):
    """The residual is the payoff times survival's surprise, so its deviation needs the real-world payoff."""
    policies, tables = gmmb(drift=0.06)
    result = project.run(
        policies, grid=GRID | {"financial": 2048, "actuarial": 512}, valuations=hedged("equity", PUT), **tables
    )
    z = np.linspace(-10, 10, 20_001)
    payoff = np.exp(-0.2) * np.maximum(np.exp(0.4 + 0.2 * np.sqrt(10) * z), 1)
    size = np.sqrt(np.average(payoff**2, weights=np.exp(-(z**2) / 2)))
    expected = survival_moments(10)[0] * guarantee(10) + 0.5 * survival_spread(10) * size
    assert result["value"] == pytest.approx(expected, abs=4 * result["standard_error"].item())
    assert result["standard_error"] < 0.15 * 0.5 * survival_spread(10) * size


def test_a_survivor_bond_takes_longevity_off_the_book_at_its_price(project):
    _, tables = gmmb(correlation=0.5)
    tables["contracts"] = {"term": {"type": "traditional", "maturity_benefit": 100}}
    bond = {"type": "survivor_bond", "age": 55, "maturity": 10, "price": 0.75}
    result = project.run("policy,contract,age,term\n1,term,55,10\n", grid=GRID, valuations=hedged(bond), **tables)
    assert result["value"] == pytest.approx(75, rel=1e-9)


def test_a_book_matches_the_operator_on_its_own_matrix_policy_by_policy(project):
    policies, tables = mixed_book(9)
    bond = {"type": "zero_coupon_bond", "maturity": 5}
    tables["valuations"] = hedged({"type": "fund", "fund": "equity", "maturity": 4}, bond)
    result = project.run(policies, grid=GRID, chunks={"policies": 4, "financial": 256}, **tables)
    paths = project.group("scenarios/pricing").drop_vars(["time", "fund"])
    assets = xr.concat(
        [1 + 0 * paths["deflator"][0], (paths["deflator"] * paths["fund_level"][1])[4], paths["deflator"][5]], "asset"
    )
    prices = xr.DataArray([1, 1, np.exp(-0.1)], dims="asset")
    expected = hedge_based(result["present_value"], assets, prices, StandardDeviation(beta=0.5))
    assert result["value"] == pytest.approx(float(expected.value), rel=1e-10)
    np.testing.assert_allclose(project.group("valuations/hedged")["hedge"], expected.hedge, rtol=1e-8)

    larger, smaller = (
        project.run([policies[0] | {"count": policies[0]["count"] * (1 + d)}, *policies[1:]]) for d in (1e-5, -1e-5)
    )
    assert result["policy_value"][0, 0] == pytest.approx((larger["value"] - smaller["value"]).item() / 2e-5, rel=1e-6)


def test_options_are_priced_as_the_scenarios_price_them(project):
    policies, tables = gmmb()
    tables |= {"mortality": {"model": "none"}, "correlation": {"equity": {"rates": 0.6}}}
    tables["market"]["hull_white"] = {"mean_reversion": 0.05, "volatility": 0.02}
    project.run(
        policies,
        grid=GRID | {"financial": 100_000},
        valuations=hedged(PUT, PUT | {"type": "call", "strike": 1.5}),
        **tables,
    )
    end = project.group("scenarios/pricing").isel(time=-1, fund=0)
    paid = np.maximum([1 - end["fund_level"], end["fund_level"] - 1.5], 0) * end["deflator"].values
    prices = project.group("valuations/hedged")["instrument_price"][1:]
    assert np.all(abs(prices - paid.mean(axis=1)) < 4 * paid.std(axis=1) / np.sqrt(100_000))


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds(project):
    """60 seeds fix a spread to 9%, so the bounds are about three standard errors."""
    policies, tables = mixed_book(3)
    tables["valuations"] = hedged("equity", principle={"type": "cost_of_capital", "rate": 0.3, "level": 0.95})
    project.set(policies, grid=GRID | {"financial": 512, "actuarial": 64}, **tables)
    runs = project.sweep(60, "policy_value", "policy_standard_error")
    names = {"value": "standard_error", "policy_value": "policy_standard_error"}
    for name in (*names, "risk_margin", "hedge", "hedge_price", "variance_removed"):
        ratio = np.sqrt((runs[names.get(name, f"{name}_error")] ** 2).mean("seed")) / runs[name].std("seed")
        assert np.all((ratio > 0.75) & (ratio < 1.4)), (name, ratio.values)


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        ("equty", 'instrument fund equty: "equty" is not a fund. Did you mean "equity"?'),
        (PUT | {"maturity": 11}, "its maturity lies outside the projection"),
        ({"type": "survivor_bond", "age": 55}, "instruments.0.price: this key is missing"),
        ({"type": "survivor_bond", "age": 55, "price": 0.7, "basis": "smoker"}, '"smoker" is not a mortality basis'),
    ],
)
def test_an_unusable_instrument_is_refused(project, instrument, message):
    policies, tables = gmmb()
    assert message in project.refusal(policies, grid=GRID, valuations=hedged(instrument), **tables)


def test_prices_that_allow_arbitrage_are_refused(project):
    policies, tables = gmmb()
    with pytest.raises(InputError, match="pays nothing in any scenario, yet has a price"):
        project.run(policies, grid=GRID, valuations=hedged({"type": "zero_coupon_bond", "price": 0.5}), **tables)
