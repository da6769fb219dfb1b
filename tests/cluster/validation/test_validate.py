from dataclasses import replace

import pytest

from cluster.validation import evidence, sources
from scenarios.base.faults import RunError
from tests.projects import OneByOne
from valuation.principles import CostOfCapital


def test_every_published_figure_holds():
    lines = []
    evidence.give_evidence(lines.append, OneByOne())
    assert lines[-1] == "All 45 figures hold."
    assert len(lines) == 7


def test_a_wrong_engine_fails_it(monkeypatch):
    value = CostOfCapital.value
    monkeypatch.setattr(CostOfCapital, "value", lambda *arguments: value(*arguments) + 1e-9)
    monkeypatch.setattr(evidence, "SOURCES", {"Dhaene": sources.dhaene})
    with pytest.raises(RunError, match="4 figures off"):
        evidence.give_evidence(print, OneByOne())


def test_a_tolerance_too_wide_to_fail_does_not_hold():
    figure = sources.Figure("noisy", "100", 101.0, 2.0)
    assert (figure.holds, replace(figure, tolerance=70.0).holds, replace(figure, ours=float("nan")).holds) == (
        True,
        False,
        False,
    )
