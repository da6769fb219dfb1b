import numpy as np
import pytest

from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.lognormal import Economy
from scenarios.market.settings import Market
from scenarios.market.source import Measure
from scenarios.sampling.dependence import Dependence
from scenarios.sampling.random_numbers import Draws

CURVE = Curve.of_spot_rates(np.array([1.0, 10]), np.array([0.01, 0.04]))
SIZE = 100_000


def paths(reversion, per_year, measure=Measure.PRICING):
    funds = {"a": {"volatility": 0.2, "drift": 0.07}, "b": {"volatility": 0.1}}
    market = Market(rate=0, hull_white={"mean_reversion": reversion, "volatility": 0.02}, funds=funds)
    dependence = Dependence.of_pairs(market.source.drivers, False, {"a": {"rates": -0.5, "b": 0.3}})
    economy = Economy(market.source, CURVE, dependence, Timeline(per_year, 5 * per_year))
    return economy.paths(Draws(1), range(SIZE), measure).isel(time=-1)


@pytest.mark.parametrize(("reversion", "per_year"), [(1.5, 1), (0.1, 4), (0, 1)])
def test_paths_have_the_moments_of_the_continuous_model_however_long_the_step(reversion, per_year):
    end, a = paths(reversion, per_year), reversion or 1e-4
    deflator, deflated = end["deflator"].values, (end["fund_level"] * end["deflator"]).values
    for sample, mean in ((deflator, CURVE.discount(np.array(5.0))), *((fund, 1) for fund in deflated)):
        assert sample.mean() == pytest.approx(mean, abs=4 * sample.std() / np.sqrt(SIZE))
    b = (1 - np.exp(-5 * a)) / a
    variance = (0.02 / a) ** 2 * (5 - b - a * b**2 / 2)
    with_a = 0.5 * 0.2 * 0.02 * (5 - b) / a
    expected = np.array([[variance, with_a, 0], [with_a, 0.2, 0.03], [0, 0.03, 0.05]])
    errors = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / SIZE)
    assert np.all(np.abs(np.cov(np.log([deflator, *deflated])) - expected) < 4 * errors)


def test_in_the_real_world_a_fund_earns_its_drift():
    level = paths(0.1, 1, Measure.REAL)["fund_level"].values[0]
    assert level.mean() == pytest.approx(np.exp(0.35), abs=4 * level.std() / np.sqrt(SIZE))


def test_a_draw_depends_only_on_seed_factor_step_and_scenario():
    whole = Draws(1).normals("a", 20, range(1000))
    np.testing.assert_array_equal(Draws(1).normals("a", 7, range(250, 601)), whole[:7, 250:601])
    assert (
        len(np.unique([whole, Draws(2).normals("a", 20, range(1000)), Draws(1).normals("b", 20, range(1000))]))
        == 60_000
    )


def test_perfect_correlation_is_allowed():
    dependence = Dependence.of_pairs(["a", "b"], True, {"a": {"b": 1, "mortality": -1}, "b": {"mortality": -1}})
    np.testing.assert_allclose(dependence.factor @ dependence.factor.T, dependence.matrix)
    assert dependence.unexplained == 0
