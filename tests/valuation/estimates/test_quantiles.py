"""Every error that rests on a quantile covers the truth, and is steady from one seed to the next.

Over n seeds, a coverage of 95% has a standard error of √(0.0475 / n), and a measured spread one of 1 / √(2n).
"""

import numpy as np
import pytest
from scipy.stats import norm

from valuation.estimates.estimate import PROBABILITIES
from valuation.estimates.quantiles import Ranking, error_of_mean
from valuation.methods.capital.figures import PathWeights, Simulated
from valuation.methods.capital.proxy import NetAssets
from valuation.principles import CostOfCapital, equal_weights

LOW = norm.ppf(0.005)


def test_equal_outcomes_keep_their_ranks_whatever_rounding_does_to_them():
    random = np.random.default_rng(1)
    outcomes = random.choice([600.0, 1100.0], 512, p=[0.02, 0.98])
    one, other = (Ranking(outcomes + 1e-13 * random.normal(size=512)).quantile(0.005) for _ in range(2))
    np.testing.assert_allclose(one.weights, other.weights)


def assert_honest(values, errors, truth, coverage=0.95, wobble=0.3):
    """`wobble` bounds the errors' own spread, as a share of their mean."""
    values, errors = np.asarray(values), np.asarray(errors)
    covered = np.mean(np.abs(values - truth) < 1.96 * errors, axis=0)
    assert np.all(covered > coverage - 3 * np.sqrt(0.0475 / len(values)))
    assert np.all(np.abs(np.log(errors.mean(axis=0) / values.std(axis=0))) < 0.1 + 3 / np.sqrt(2 * len(values)))
    assert np.all(errors.std(axis=0) < wobble * errors.mean(axis=0))


@pytest.mark.parametrize(
    ("shape", "size", "coverage", "wobble"),
    [
        (lambda z: np.exp(0.18 * z), 1024, 0.95, 0.25),
        (lambda z: -np.exp(-0.4 * z), 1024, 0.95, 0.3),
        (lambda z: np.exp(0.18 * z), 16384, 0.95, 0.08),
        (lambda z: z + 2 * np.minimum(z + 2.3, 0), 4096, 0.93, 0.17),  # a guarantee bites just before the quantile
    ],
)
def test_a_tail_quantile(shape, size, coverage, wobble):
    random = np.random.default_rng(1)
    found = [Ranking(shape(random.standard_normal(size))).quantile(0.005) for _ in range(400)]
    errors = [error_of_mean(each.influence) for each in found]
    assert_honest([each.value for each in found], errors, shape(LOW), coverage, wobble)


class KnownProxy:
    """Two independent normal sources, with nothing to regress."""

    def __init__(self, random):
        self.parts = random.standard_normal((2, 2048)) * [[3], [4]]

    def net_assets(self, without=None):
        return NetAssets(self.parts.sum(axis=0), self.parts, self.parts)


def test_capital_its_allocation_and_its_whole_distribution(monkeypatch):
    monkeypatch.setattr("valuation.methods.capital.figures.GROUPS", 2)
    random = np.random.default_rng(2)
    method = Simulated(0.995, PathWeights(np.zeros((0, 2048)), aim=None))
    found = [method.capital(KnownProxy(random)).figures for _ in range(300)]
    truths = {"scr": -5 * LOW, "scr_by_source": -LOW * np.array([9, 16]) / 5, "net_assets": 5 * norm.ppf(PROBABILITIES)}
    for name, truth in truths.items():
        assert_honest([each[name] for each in found], [each[f"{name}_error"] for each in found], truth, wobble=0.22)


def test_the_cost_of_capital_and_its_jackknife_for_policies():
    """A plain jackknife of the allocation wobbles by more than half."""
    principle, random, groups = CostOfCapital(rate=1, level=0.995), np.random.default_rng(3), 32
    kept = np.arange(4096) % groups != np.arange(groups)[:, None]
    values, errors, by_jackknife = [], [], []
    for x in random.standard_normal((150, 4096)):
        values.append(principle.value(x, equal_weights(x)))
        errors.append(error_of_mean(principle.influence(x)))
        replicas = principle.replica_allocation(x, np.tile(x, (groups, 1)), kept / kept.sum(axis=1, keepdims=True)) @ x
        by_jackknife.append(replicas.std() * np.sqrt(groups - 1))
    assert_honest(values, errors, -LOW)
    assert_honest(values, by_jackknife, -LOW, wobble=0.32)


def assets_alone(project, seeds, paths, **tables):
    capital = {"method": "scr", "assets": 1000, "fund": "equity", "paths": paths}
    market = {"rate": 0.02, "funds": {"equity": {"volatility": 0.18}}}
    project.set("policy,contract,age,term\n1,term,40,1\n", market=market, grid={"steps_per_year": 1})
    return project.sweep(seeds, valuations={"capital": capital}, **tables).squeeze()


@pytest.mark.slow
def test_the_capital_of_a_fund_and_its_change_under_a_stress(project):
    def exact(volatility):
        return 1000 * np.exp(0.02) * (1 - np.exp(volatility * LOW - volatility**2 / 2))

    found = assets_alone(project, 200, 1024, grid={"financial": 32}, stresses={"wilder": {"volatility": 0.02}})
    assert exact(0.18) == pytest.approx(388.82, abs=0.005)
    assert_honest(found["scr"], found["scr_error"], exact(0.18), wobble=0.27)
    assert_honest(found["solvency_ii_scr"], found["solvency_ii_scr_error"], exact(0.18) * np.exp(-0.02), wobble=0.27)
    assert_honest(found["stress_value_change"], found["stress_value_change_error"], exact(0.2) - exact(0.18))


@pytest.mark.slow
def test_the_quantiles_of_what_a_hedge_leaves(project):
    """Cash alone leaves a fund's deflated level less its mean."""
    hedged = {"method": "hedge_based", "principle": {"type": "expectation"}, "instruments": ["cash"]}
    found = project.sweep(
        200,
        policies="policy,contract,age,term,account\n1,savings,40,1,1\n",
        contracts={"savings": {"type": "unit_linked", "fund": "equity"}},
        market={"rate": 0.02, "funds": {"equity": {"volatility": 0.2}}},
        mortality={"model": "none"},
        grid={"financial": 4096, "steps_per_year": 1},
        valuations={"hedged": hedged},
    )
    assert_honest(found["residual"], found["residual_error"], np.exp(0.2 * norm.ppf(PROBABILITIES) - 0.02) - 1, 0.94)
