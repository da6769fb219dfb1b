"""The shortcuts within the contraction for certain payments change no figure."""

import xarray as xr

from tests.projects import LEE_CARTER, THREE_VALUATIONS

BOOK = [
    {"policy": k, "contract": "term", "age": 60 + k % 2, "term": 2 + k % 7, "death_benefit": 100 + k, "premium": 3}
    for k in range(80)
]
TABLES = {
    "mortality": LEE_CARTER,
    "market": {"rate": 0.02, "hull_white": {"mean_reversion": 0.1, "volatility": 0.01}},
    "grid": {"financial": 128, "actuarial": 112, "steps_per_year": 2},
    "valuations": THREE_VALUATIONS,
}


def test_a_matrix_product_for_each_pair_gives_what_the_loop_over_policies_does(project, monkeypatch):
    by_product = project.run(BOOK, **TABLES)
    monkeypatch.setattr("valuation.kernels.pairs.MANY_POLICIES", len(BOOK) + 1)
    xr.testing.assert_allclose(project.run(), by_product, rtol=1e-9, atol=1e-10)


def test_a_second_pass_may_take_a_few_actuarial_scenarios_at_a_time(project, monkeypatch):
    at_once = project.run(BOOK, **TABLES)
    monkeypatch.setattr("valuation.engine.certain.MOST_PRICES", 1)
    xr.testing.assert_allclose(project.run(), at_once, rtol=1e-9, atol=1e-10)
