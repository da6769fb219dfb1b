"""The examples and theorems of Dhaene et al., and of Barigou, Linders and Yang."""

from fractions import Fraction
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import binom, expectile, hypergeom, norm

from valuation import (
    AsymmetricQuadraticLoss,
    CashHedger,
    ConvexHedger,
    CostOfCapital,
    Expectation,
    ExpectedShortfall,
    Exponential,
    ExponentialLoss,
    MeanVarianceHedger,
    SplittingHedger,
    StandardDeviation,
    SwitchingHedger,
    Variance,
    Wang,
    bid_ask,
    hedge_based,
    maturity_guarantee_value,
    two_step_actuarial,
    two_step_financial,
    value_range,
)

STATES = ("financial", "actuarial")
CAPITAL, DEVIATION = CostOfCapital(rate=0.06, level=0.995), StandardDeviation(beta=0.5)
HOMOGENEOUS = [
    Expectation(),
    DEVIATION,
    CostOfCapital(rate=0.3, level=0.8),
    ExpectedShortfall(level=0.7),
    Wang(shift=0.4),
]
principles = st.sampled_from([*HOMOGENEOUS, Variance(alpha=0.4), Exponential(alpha=0.4)])
fair_hedgers = st.sampled_from(
    [MeanVarianceHedger(), ConvexHedger(ExponentialLoss(0.7)), ConvexHedger(AsymmetricQuadraticLoss(4))]
)
randoms = st.integers(0, 2**32).map(np.random.default_rng)


def financial(values):
    return xr.DataArray(np.asarray(values, float), dims="financial")


def actuarial(values):
    return xr.DataArray(np.asarray(values, float), dims="actuarial")


def joint(values):
    return xr.DataArray(np.asarray(values, float), dims=STATES)


def by_asset(values):
    return xr.DataArray(np.asarray(values, float), dims="asset")


def market(*payoffs):
    """The risk-free asset, then these."""
    return xr.concat(xr.broadcast(xr.DataArray(1.0), *payoffs), "asset")


def exactly(fraction):
    return pytest.approx(float(Fraction(fraction)), abs=1e-13)


def world(random):
    """A claim, real-world and pricing weights, and a market with its prices under the latter."""
    claim, p, q = (
        joint(random.normal(size=(5, 4))),
        *(joint(random.dirichlet(np.full(20, 3)).reshape(5, 4)) for _ in "pq"),
    )
    assets = market(*(financial(random.lognormal(size=5)) for _ in range(2)))
    return claim, p, q, assets, (assets * q).sum(STATES)


STOCK, INDEX = financial([0, 1]), actuarial([0, 1])
HYBRID, P = (1 - STOCK) * (1 - INDEX), joint([[1, 1], [2, 2]]) / 6
PAYOFFS, PRICES = [STOCK, INDEX, INDEX * np.maximum(STOCK - 0.5, 0)], [1, 1 / 2, 2 / 3, 1 / 6]


@pytest.mark.parametrize(
    ("traded", "value", "hedge"),
    [(1, "7/25", [1 / 2, -1 / 2]), (2, "193/900", [2 / 3, -1 / 2, -1 / 3]), (3, "1/6", [1, -1, -1, 2])],
)
def test_dhaene_example_3(traded, value, hedge):
    found = hedge_based(HYBRID, market(*PAYOFFS[:traded]), by_asset(PRICES[: traded + 1]), CAPITAL, p=P)
    assert found.value == exactly(value)
    np.testing.assert_allclose(found.hedge, hedge, atol=1e-13)


def test_dhaene_example_5():
    assert two_step_financial(HYBRID, CAPITAL, p=P, q=financial([0.5, 0.5])) == exactly("53/200")
    complete = value_range(HYBRID, market(STOCK), by_asset(PRICES[:2]), CAPITAL, p=P)
    assert (complete.lower, complete.upper) == (exactly("53/200"), exactly("53/200"))
    incomplete = value_range(HYBRID, market(*PAYOFFS[:2]), by_asset(PRICES[:3]))
    assert (incomplete.lower, incomplete.upper) == (exactly(0), exactly("1/3"))
    completed = value_range(HYBRID, market(*PAYOFFS), by_asset(PRICES))
    assert (completed.lower, completed.upper) == (exactly("1/6"), exactly("1/6"))


def test_dhaene_examples_1_and_2():
    lives, alive = 40_000, 0.5
    survivors = actuarial(np.arange(lives + 1))
    p, spread = actuarial(binom.pmf(survivors, lives, alive)), np.sqrt(lives * alive * (1 - alive))
    margin = two_step_financial(survivors, CAPITAL, p=p) - lives * alive
    assert margin == pytest.approx(0.06 * spread * norm.ppf(0.995), abs=0.06)  # the quantile is a whole number
    value = two_step_financial(financial([1.0, 1.5]) * survivors, DEVIATION, p=p, q=financial([0.6, 0.4]))
    assert value == pytest.approx(1.2 * (lives * alive + 0.5 * spread), rel=1e-12)


def test_dhaene_examples_4_and_6():
    nation, insured, alive = 30, 12, 0.9
    index, claim = financial(np.arange(nation + 1)), actuarial(np.arange(insured + 1))
    p = joint(
        binom.pmf(index.values[:, None], nation, alive)
        * hypergeom.pmf(claim.values, nation, index.values[:, None], insured)
    )
    q = financial(binom.pmf(index, nation, 0.92))
    share, price = insured / nation, nation * 0.92
    found = hedge_based(claim, market(index), by_asset([1, price]), DEVIATION, p=p)
    np.testing.assert_allclose(found.hedge, [0, share], atol=1e-10)
    assert found.value == pytest.approx(share * price + 0.5 * np.sqrt(share * (nation - insured) * alive * (1 - alive)))
    spread = np.sqrt(share * (nation - insured) / (nation - 1) * index * (nation - index) / nation)
    assert two_step_financial(claim, DEVIATION, p=p, q=q) == pytest.approx(
        share * price + 0.5 * float((q * spread).sum())
    )


def test_barigou_example_3():
    grid, rho, premium = np.linspace(-9, 9, 361), 0.6, 0.2
    dutch, belgian = financial(grid), actuarial(grid)
    p = np.exp(-(dutch**2 - 2 * rho * dutch * belgian + belgian**2) / (2 * (1 - rho**2)))
    q, claim = p * np.exp(-premium * dutch), 900 + 10 * belgian
    assert two_step_actuarial(claim, DEVIATION, p, q) == pytest.approx(900 + 0.5 * 10)
    assert two_step_financial(claim, DEVIATION, p, q) == pytest.approx(
        900 - rho * 10 * premium + 0.5 * 10 * np.sqrt(1 - rho**2)
    )


def test_barigou_example_4_where_the_orders_differ():
    claim, p, q = financial([0, 100]) * INDEX, joint([[3, 7], [2, 8]]), joint([[2, 4], [1, 3]])
    assert two_step_financial(claim, DEVIATION, p, q) == exactly(
        100 * Fraction(2, 5) * (Fraction(4, 5) + Fraction(1, 5))
    )
    assert two_step_actuarial(claim, DEVIATION, p, q) == pytest.approx(
        100 * 3 / 7 * (0.75 + 0.5 * np.sqrt(0.75 * 0.25))
    )


def test_the_closed_form_gives_barigou_table_2():
    printed = [1.01132, 1.01086, 1.01041, 1.00995, 1.00950, 1.00904, 1.00858, 1.00811, 1.00764, 1.00716, 1.00667]
    printed += [1.00618, 1.00568, 1.00517, 1.00466, 1.00414, 1.00360, 1.00307, 1.00252, 1.00196, 1.00141]
    correlation = xr.DataArray(np.linspace(-1, 1, 21), dims="correlation")
    found = maturity_guarantee_value(
        term=10,
        rate=0.02,
        volatility=0.2,
        initial_force=0.0087,
        force_growth=0.075,
        force_volatility=0.000597,
        correlation=correlation,
    )
    np.testing.assert_allclose(found, printed, atol=0.0005)
    np.testing.assert_allclose(
        found[::5], [1.011754, 1.009208, 1.006680, 1.004168, 1.001673], atol=5e-7
    )  # by quadrature


@given(randoms, principles)
def test_the_financial_order_is_market_consistent(random, principle):
    claim, p, q, assets, prices = world(random)
    before, after = (two_step_financial(claim + units * assets[1], principle, p, q) for units in (0, 3))
    assert after - before == pytest.approx(3 * float(prices[1]))


@given(randoms, principles)
def test_the_actuarial_order_is_actuarial_consistent(random, principle):
    claim, p, q, _, _ = world(random)
    expected = principle.value(claim[0].values, p.sum("financial").values)
    assert two_step_actuarial(claim[0], principle, p, q) == pytest.approx(expected)


@given(randoms, st.sampled_from(HOMOGENEOUS))
def test_the_orders_agree_on_a_product_under_independence(random, principle):
    claim, p, q, assets, prices = world(random)
    mortality = p.sum("financial")
    p, q = p.sum("actuarial") * mortality, q.sum("actuarial") * mortality
    expected = float(prices[1]) * principle.value(claim[0].values, mortality.values)
    for order in (two_step_financial, two_step_actuarial):
        assert order(assets[1] * claim[0], principle, p, q) == pytest.approx(expected)


@given(randoms)
def test_under_independence_the_financial_order_is_the_dearer_for_any_other_claim(random):
    """By Jensen's inequality, since the standard deviation is convex."""
    claim = world(random)[0]
    assert two_step_financial(claim, DEVIATION) > two_step_actuarial(claim, DEVIATION)


@given(randoms, principles, fair_hedgers)
def test_a_hedge_based_value_is_fair(random, principle, hedger):
    claim, p, _, assets, prices = world(random)
    units = by_asset(random.normal(size=3))
    before, after = (
        hedge_based(c, assets, prices, principle, p, hedger=hedger) for c in (claim, claim + xr.dot(units, assets))
    )
    assert after.value - before.value == pytest.approx(float(xr.dot(units, prices)), abs=1e-6)
    mortality = p.sum("financial")
    orthogonal = hedge_based(claim[0], assets, prices, principle, p.sum("actuarial") * mortality, hedger=hedger)
    np.testing.assert_allclose(orthogonal.hedge[1:], 0, atol=1e-6)
    assert orthogonal.value == pytest.approx(principle.value(claim[0].values, mortality.values), abs=1e-6)


@given(randoms, principles)
def test_actuarial_consistent_hedgers_hold_only_cash_for_an_actuarial_claim(random, principle):
    claim, p, q, assets, prices = world(random)
    expected = principle.value(claim[0].values, p.sum("financial").values)
    in_cash = CashHedger(partial(two_step_actuarial, principle=principle, p=p, q=q))
    for hedger, cash in (
        (SplittingHedger(), (claim[0] * p).sum()),
        (SwitchingHedger(principle), expected),
        (in_cash, expected),
    ):
        found = hedge_based(claim[0], assets, prices, principle, p, hedger=hedger)
        np.testing.assert_allclose(found.hedge, [cash, 0, 0], atol=1e-10)
        assert found.value == pytest.approx(expected)
    plain = partial(hedge_based, assets=assets, prices=prices, principle=principle, p=p)
    assert abs(plain(claim[0]).hedge[1:]).max() > 1e-6
    xr.testing.assert_allclose(plain(claim, hedger=SwitchingHedger(principle)), plain(claim))


def test_convex_hedgers_find_the_minimum():
    claim, p, _, assets, prices = world(np.random.default_rng(1))
    x, weights = claim.values.ravel(), p.values.ravel()
    for loss, cash in (
        (ExponentialLoss(2.0), np.log(weights @ np.exp(2 * x)) / 2),
        (AsymmetricQuadraticLoss(4), expectile(x, 0.8, weights=weights)),
    ):
        assert hedge_based(claim, assets[:1], prices[:1], CAPITAL, p, hedger=ConvexHedger(loss)).hedge[
            0
        ] == pytest.approx(cash)
    for loss in (ExponentialLoss(2.0), AsymmetricQuadraticLoss(4), lambda x: np.cosh(x) - 1):
        payoffs = np.repeat(assets.values, 4, axis=1)
        expected = minimize(lambda units, loss=loss, y=payoffs: weights @ loss(x - units @ y), np.zeros(3), tol=1e-12).x
        np.testing.assert_allclose(
            hedge_based(claim, assets, prices, CAPITAL, p, hedger=ConvexHedger(loss)).hedge, expected, atol=1e-5
        )
    with pytest.raises(ValueError, match="strictly convex"):
        hedge_based(claim, assets, prices, CAPITAL, p, hedger=ConvexHedger(np.cos))


def test_redundant_assets_change_nothing_unless_their_prices_clash():
    assets = market(STOCK, 1e6 * (1 - STOCK))
    assert hedge_based(HYBRID, assets, by_asset([1, 0.5, 5e5]), CAPITAL, p=P).value == exactly("7/25")
    with pytest.raises(ValueError, match="pays nothing in any scenario, yet has a price"):
        hedge_based(HYBRID, assets, by_asset([1, 0.5, 4e5]), CAPITAL, p=P)
    with pytest.raises(ValueError, match="allow arbitrage"):
        value_range(HYBRID, market(STOCK), by_asset([1, 1.2]))


def test_prices_are_matched_to_assets_by_name():
    assets = market(STOCK).assign_coords(asset=["cash", "stock"])
    prices = by_asset([0.5, 1]).assign_coords(asset=["stock", "cash"])
    assert hedge_based(HYBRID, assets, prices, CAPITAL, p=P).value == exactly("7/25")


@given(randoms, principles)
def test_states_of_no_probability_play_no_part(random, principle):
    claim, p, q, assets, prices = world(random)
    edges = {"financial": (1, 0), "actuarial": (0, 1)}
    wide, wide_p, wide_q = claim.pad(edges), p.pad(edges, constant_values=0), q.pad(edges, constant_values=0)
    for order in (two_step_financial, two_step_actuarial):
        assert order(wide, principle, wide_p, wide_q) == pytest.approx(float(order(claim, principle, p, q)))
        with pytest.raises(ValueError, match="disagree on which"):
            order(wide, principle, *((wide_p, None) if order is two_step_financial else (None, wide_q)))
    found = hedge_based(wide, assets.pad(financial=(1, 0)), prices, principle, wide_p)
    assert found.value == pytest.approx(float(hedge_based(claim, assets, prices, principle, p).value))


def test_a_missing_payoff_is_never_skipped():
    claim = joint([[1, np.nan], [2, 3]])
    assert np.isnan(two_step_financial(claim, CAPITAL))
    assert np.isnan(two_step_actuarial(claim, Wang(shift=0.1)))
    with pytest.raises(ValueError, match="negative"):
        two_step_financial(HYBRID, CAPITAL, p=joint([[1, -1], [1, 1]]))


def test_lazy_claims_stay_lazy_and_other_dimensions_pass_through():
    claim, p, q, assets, prices = world(np.random.default_rng(2))
    scale = xr.DataArray([1.0, 2.0, 3.0], {"product": ["a", "b", "c"]})
    lazy = (claim * scale).chunk({"financial": 2, "actuarial": 3, "product": 1})
    valuations = [
        partial(two_step_financial, principle=DEVIATION, p=p, q=q),
        partial(two_step_actuarial, principle=DEVIATION, p=p.chunk(), q=q),
        lambda claim: hedge_based(claim, assets, prices, DEVIATION, p).value,
        lambda claim: value_range(claim, assets, prices).upper,
    ]
    for valuation in valuations:
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
            found = valuation(lazy)
        assert found.chunks
        xr.testing.assert_allclose(found.compute(), scale * float(valuation(claim)))


def test_a_plain_function_serves_as_a_principle():
    claim, p, q, _, _ = world(np.random.default_rng(3))
    worst = two_step_financial(claim, lambda x, p: x.max(), p, q)
    assert worst == pytest.approx(float((claim.max("actuarial") * q).sum()))


def test_bid_and_ask_bracket_the_expectation():
    found = bid_ask(two_step_financial, INDEX, DEVIATION)
    assert (found.bid, found.ask) == (0.25, 0.75)
    hedged = bid_ask(hedge_based, HYBRID, market(STOCK), by_asset(PRICES[:2]), CAPITAL, p=P)
    assert (hedged.bid, hedged.ask) == (exactly("11/50"), exactly("7/25"))
    measures = xr.DataArray([[0.6, 0.4], [0.3, 0.7]], dims=("measure", "financial"))
    either = STOCK * INDEX + (1 - STOCK) * (1 - INDEX)
    for order, claim, expected in ((two_step_financial, STOCK, (0.4, 0.7)), (two_step_actuarial, either, (0.35, 0.65))):
        conic = bid_ask(order, claim, Expectation(), q=measures, worst_over="measure")
        assert (conic.bid, conic.ask) == pytest.approx(expected)
