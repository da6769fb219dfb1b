import os
import re
import subprocess
import sys

import numpy as np

from tests.projects import ROOT, alike
from valuation.contracts import UnitLinked
from valuation.kernels.compiler import fingerprint, kernel
from valuation.kernels.padding import market_paths
from valuation.kernels.projector import Projector

CONTRACT = """
import numpy as np
import bonus
from valuation.contracts.contract import Contract, flows
from valuation.portfolio.book import Book
from valuation.portfolio.kernel_view import KernelView
from valuation.portfolio.products import Products
from valuation.kernels.arrays import NO_PRICING
from valuation.kernels.compiler import kernel

class Gift(Contract):
    type: str = "gift"
    start = staticmethod(lambda terms: ())

    @staticmethod
    def step(terms, state, clock, growth):
        return state, flows(maturity=bonus.added(RULE))

book = Book(np.array([[0, 0, 0, 0, 1, 0, 0, 0, 0]]), np.ones((1, 1)))
policies = KernelView(Products({"": Gift()}, ()), book, 1).policies()
amounts = np.zeros((1, 2, 2))
project = kernel(Gift, by_scenario=False)
project(policies, np.ones(policies.given.shape[1]), np.zeros((1, 12, 1)), np.zeros(1, int), amounts, NO_PRICING)
print(amounts.sum(), sum(project.stats.cache_hits.values()))
"""
BONUS = "from numba import njit\nEXTRA = {}\n@njit\ndef added(amount):\n    return amount + EXTRA\n"


def test_the_cache_is_used_but_never_outlives_an_edit(tmp_path):
    def value_and_hits(rule, extra):
        (tmp_path / "gift.py").write_text(CONTRACT.replace("RULE", str(rule)))
        (tmp_path / "bonus.py").write_text(BONUS.format(extra))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
        return subprocess.check_output(
            [sys.executable, "-B", "gift.py"], cwd=tmp_path, env=environment, text=True
        ).split()

    assert value_and_hits(100.0, 1.0) == ["101.0", "0"]
    assert value_and_hits(100.0, 1.0) == ["101.0", "1"]
    assert value_and_hits(200.0, 1.0) == ["201.0", "0"]
    assert value_and_hits(200.0, 2.0) == ["202.0", "0"]


def test_the_fingerprint_sees_closures_and_arrays():
    def rule_with(table):
        return lambda age: table[age]

    assert fingerprint(rule_with(np.arange(5000))) == fingerprint(rule_with(np.arange(5000)))
    assert fingerprint(rule_with(np.arange(5000))) != fingerprint(
        rule_with(np.arange(5000) + (np.arange(5000) == 2500))
    )


def test_the_scenario_loop_is_vectorised():
    """Dynamic lapse divides by the account, and nothing else in this function divides doubles in a loop."""
    policies = alike(UnitLinked(dynamic_lapse={"slope": 1}), 1)
    compiled = kernel(UnitLinked, by_scenario=True, fees=False, constants=(("expense", 0.0),))
    compiled._cache.disable()
    Projector(UnitLinked, frozenset({"expense"}), has_costs=False)(
        policies, market_paths(np.ones((2, 1)), np.ones((1, 2, 1)), np.eye(1), 1), 1, paid_by="group", trace=True
    )
    assert re.search(r"fdiv[a-z ]* <(8|16) x double>", compiled.inspect_llvm(compiled.signatures[0]))
