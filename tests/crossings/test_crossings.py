"""Tiny books that cross every pair of features. To repeat one that fails, run its test by its seed."""

import numba
import pytest

from scenarios.base.faults import InputError
from tests.crossings.books import Book
from tests.crossings.checks import check, run
from tests.crossings.features import FEATURES, PLAIN, REFUSED, drawn, pairs_of, possible_pairs
from tests.crossings.reserving import check_reserved
from tests.crossings.rolling import check_rolled
from tests.projects import HAS_GPU

BOOKS, ROLLED, RESERVED = 1500, 100, 100


def seeds(count, quick):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(count)]


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    if not HAS_GPU:
        monkeypatch.setenv("NUMBA_ENABLE_CUDASIM", "1")
        numba.config.reload_config()


def test_the_books_cross_every_pair_of_features_that_can_go_together():
    assert set().union(*(pairs_of(drawn(seed)) for seed in range(BOOKS))) == possible_pairs()


@pytest.mark.parametrize("seed", seeds(BOOKS, quick=8))
def test_a_book_obeys_every_identity(seed, tmp_path):
    features = drawn(seed)
    print(features)
    check(features, seed, tmp_path)


@pytest.mark.parametrize("method", FEATURES["method"])
def test_every_method_takes_a_contract_with_states(method, tmp_path):
    seed = FEATURES["method"].index(method)
    check(drawn(seed, contract="multi_state", method=method, processor="cpu"), seed, tmp_path)


@pytest.mark.parametrize("method", FEATURES["method"])
def test_every_method_takes_a_with_profit_fund(method, tmp_path):
    seed = FEATURES["method"].index(method)
    check(drawn(seed, contract="participating", method=method, processor="cpu"), seed, tmp_path)


@pytest.mark.parametrize(("contract", "processor"), [("unit_linked", "gpu"), ("universal_life", "cpu")])
def test_charges_by_segment_add_up(contract, processor, tmp_path):
    fixed = {"charges": "some", "segments": "some", "method": "best_estimate", "deaths": "expected"}
    fixed |= {"correlation": "none", "bundles": "none", "steps_per_year": 1}
    check(drawn(2, contract=contract, processor=processor, **fixed), 2, tmp_path)


@pytest.mark.parametrize("contract", ["traditional", "annuity", "unit_linked"])
def test_the_standard_formula_takes_paid_up_policies_and_active_members(contract, tmp_path):
    check(drawn(1, contract=contract, move="some", method="standard_formula", processor="cpu"), 1, tmp_path)


@pytest.mark.parametrize("seed", seeds(ROLLED, quick=6))
def test_a_book_that_is_rolled_forward_as_expected_leaves_nothing_to_explain(seed, tmp_path):
    check_rolled(seed, tmp_path)


@pytest.mark.parametrize("seed", seeds(RESERVED, quick=3))
def test_a_book_runs_off_with_its_reserves_and_profit(seed, tmp_path):
    check_reserved(seed, tmp_path, contract=FEATURES["contract"][seed % len(FEATURES["contract"])])


@pytest.mark.parametrize("clash", REFUSED, ids=lambda clash: " and ".join(clash.choices))
def test_features_that_cannot_go_together_are_refused_with_the_reason(clash, tmp_path):
    features = PLAIN | {name: choices[0] for name, choices in clash.choices.items()}
    if features["pool"] != "none" and "contract" not in clash.choices:
        features["contract"] = "with_profit"
    with pytest.raises(InputError, match=clash.reason):
        run(tmp_path / "run", Book(features, seed=0))
