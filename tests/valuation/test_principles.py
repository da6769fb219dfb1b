import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from valuation.principles import (
    CostOfCapital,
    Expectation,
    ExpectedShortfall,
    Exponential,
    Principle,
    StandardDeviation,
    Variance,
    Wang,
    equal_weights,
)


class Semideviation(Principle):
    def value(self, x, p):
        mean = np.sum(p * x, axis=-1)
        return mean + np.sum(p * np.maximum(x - mean[..., None], 0), axis=-1)


# Each with its loading on a normal claim whose deviation is 2.
ON_A_NORMAL = [
    (Expectation(), 0),
    (StandardDeviation(beta=0.5), 1),
    (Variance(alpha=0.3), 0.6),
    (CostOfCapital(rate=0.6, level=0.95), 0.6 * 2 * norm.ppf(0.95)),
    (ExpectedShortfall(level=0.9), 2 * norm.pdf(norm.ppf(0.9)) / 0.1),
    (Exponential(alpha=0.3), 0.6),
    (Wang(shift=0.25), 0.5),
    (Semideviation(), 2 * norm.pdf(0)),
]
PRINCIPLES = [principle for principle, _ in ON_A_NORMAL]
each_principle = pytest.mark.parametrize("principle", PRINCIPLES, ids=lambda principle: type(principle).__name__)
distributions = st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 5)), min_size=1, max_size=8).filter(
    lambda pairs: any(count for _, count in pairs)
)


@pytest.mark.parametrize(("principle", "loading"), ON_A_NORMAL)
def test_a_normal_claim_gets_its_closed_form(principle, loading):
    x = 10 + 2 * norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    assert principle.value(x, equal_weights(x)) == pytest.approx(10 + loading, abs=2e-4)


@each_principle
@given(distributions)
def test_weights_ties_and_impossible_states_equal_the_written_out_sample(principle, pairs):
    x, counts = np.array(pairs, float).T
    sample = np.repeat(x, counts.astype(int))
    x[counts == 0] = 1e6
    assert principle.value(x, counts / counts.sum()) == pytest.approx(
        principle.value(sample, equal_weights(sample)), abs=1e-7
    )


@each_principle
@given(distributions)
def test_an_allocation_adds_up_and_leaves_a_certain_amount_unloaded(principle, pairs):
    x, counts = np.array(pairs, float).T
    weights = principle.allocation(x, counts / counts.sum())
    assert weights.sum() == pytest.approx(1)
    assert weights @ x == pytest.approx(principle.value(x, counts / counts.sum()), abs=1e-9)


@pytest.mark.parametrize("principle", [StandardDeviation(beta=0.5), ExpectedShortfall(level=0.8), Wang(shift=0.4)])
def test_a_homogeneous_principle_allocates_its_derivative(principle):
    part, rest = np.random.default_rng(0).lognormal(size=(2, 50))
    p = equal_weights(part)
    slope = (principle.value(rest + part * (1 + 1e-7), p) - principle.value(rest + part * (1 - 1e-7), p)) / 2e-7
    assert principle.allocation(part + rest, p) @ part == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(("level", "quantile"), [(0.3, 2), (0.7, 6), (0.7000001, 7), (0.01, 0), (0.99, 9)])
def test_value_at_risk_is_the_lower_quantile_even_on_a_tie(level, quantile):
    assert CostOfCapital(rate=1, level=level).value(np.arange(10.0)[::-1], np.full(10, 0.1)) == pytest.approx(quantile)


def test_the_exponential_principle_survives_extreme_aversions():
    x, p = np.array([1e9, 3e9]), np.array([0.5, 0.5])
    assert Exponential(alpha=1.0).value(x, p) == pytest.approx(3e9 + np.log(0.5), abs=1e-5)
    assert Exponential(alpha=1e-18).value(x, p) == pytest.approx(2e9 + 0.5, abs=1e-5)


@each_principle
def test_influences_give_the_spread_over_many_samples(principle):
    """2,000 samples fix that spread to 1.6%, so the tolerance is four standard errors and some bias."""
    samples = np.random.default_rng(1).gamma(8, 0.5, size=(2000, 512))
    predicted = np.sqrt(principle.influence(samples).var(axis=1, ddof=1).mean() / 512)
    assert predicted == pytest.approx(principle.value(samples, equal_weights(samples)).std(), rel=0.1)
