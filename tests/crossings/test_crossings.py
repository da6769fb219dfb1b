"""Tiny books that cross every pair of features. To repeat one that fails, run its test by its seed."""

import numba
import pytest

from scenarios.base.faults import InputError
from tests.crossings.books import Book
from tests.crossings.checks import check, run
from tests.crossings.features import PLAIN, REFUSED, drawn, pairs_of, possible_pairs
from tests.crossings.rolling import check_rolled
from tests.projects import HAS_GPU

BOOKS, ROLLED = 1000, 100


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


@pytest.mark.parametrize("seed", seeds(ROLLED, quick=6))
def test_a_book_that_is_rolled_forward_as_expected_leaves_nothing_to_explain(seed, tmp_path):
    check_rolled(seed, tmp_path)


@pytest.mark.parametrize("clash", REFUSED, ids=lambda clash: " and ".join(clash.choices))
def test_features_that_cannot_go_together_are_refused_with_the_reason(clash, tmp_path):
    features = PLAIN | {name: choices[0] for name, choices in clash.choices.items()}
    if features["pool"] != "none":
        features["contract"] = "with_profit"
    with pytest.raises(InputError, match=clash.reason):
        run(tmp_path / "run", Book(features, seed=0))
