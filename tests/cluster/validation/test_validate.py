from dataclasses import replace

import pytest

from cluster.validation import evidence, lifelib, sources
from cluster.validation.national.products import PRODUCTS
from scenarios.base.faults import InputError, RunError
from tests.projects import REAL, OneByOne, needs_shared
from valuation.principles import CostOfCapital


def test_every_published_figure_holds(monkeypatch):
    monkeypatch.setattr(lifelib, "installed", lambda: None)
    lines = []
    evidence.give_evidence(lines.append, OneByOne())
    assert lines[-1] == "All 67 figures hold."
    assert len(lines) == 9
    assert "9 of lifelib's models could not be run" in lines[-2]


@needs_shared
def test_lifelib_s_figures_hold_where_its_files_are_at_hand(monkeypatch):
    monkeypatch.setattr(evidence, "SOURCES", {})
    lines = []
    evidence.give_evidence(lines.append, OneByOne(), REAL)
    assert lines[-1] == "All 5 figures hold."


def test_another_file_of_the_same_name_is_not_taken_for_lifelib_s(tmp_path):
    for name in lifelib.FILES:
        (tmp_path / name).write_text("edited")
    with pytest.raises(InputError, match="holds no unedited"):
        evidence.give_evidence(print, OneByOne(), tmp_path)


def test_lifelib_s_savings_model_is_matched_with_no_plugin(monkeypatch):
    monkeypatch.setattr(evidence, "SOURCES", {})
    lines = []
    evidence.give_evidence(lines.append, OneByOne(), lifelib.installed() / "libraries/savings/CashValue_ME")
    assert "CashValue_ME" in lines[0]
    assert lines[-1] == "All 6 figures hold."


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_national_product_of_lifelib_is_matched_on_all_its_model_points(monkeypatch, name):
    monkeypatch.setattr(evidence, "SOURCES", {})
    folder = lifelib.installed() / "libraries" / name
    lines = []
    evidence.give_evidence(lines.append, OneByOne(), folder)
    points = len((folder / "model_point_table.csv").read_text("utf-8").splitlines()) - 1
    assert lines[-1] == f"All {points} figures hold."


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
