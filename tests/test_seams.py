"""A method or a source of scenarios is one new file, and one line that lists it. This file is such a one."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
import xarray as xr
from pydantic import create_model

from cluster.inputs.loading import load_run_file
from cluster.inputs.run_file import RunFile
from cluster.report.page import write_report
from cluster.report.summary import say_figures
from cluster.storage.location import Location
from scenarios.base.settings import NonNegative, Settings
from scenarios.base.variables import dataset
from scenarios.market.settings import Market
from scenarios.market.source import ScenarioSource
from tests.projects import Counting, run_here
from valuation.catalogue import METHODS
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import BEST_ESTIMATE, Formula
from valuation.methods.description import Description, Sentence, measured, table_of_scalars
from valuation.methods.method import Method


def count_lives(model, book):
    return book.figures[:, 0].sum()


@dataclass(frozen=True)
class Charges(Estimator):
    per_life: float

    def stages(self, stages):
        return stages.add(self.charge, stages.over_book(count_lives, keep=True))

    def charge(self, lives):
        details = xr.Dataset({"lives": ((), lives, {"description": "that are charged for"})})
        return Estimate(self.per_life * lives, details=details, policy_values=self.of_policies)

    def of_policies(self, model, book):
        return self.per_life * book.figures[:, 0]


class FlatMargin(Method):
    """The best estimate, plus an amount for each life."""

    per_life: NonNegative

    def formula(self, model):
        return Formula(value={**BEST_ESTIMATE, Charges(self.per_life): 1.0}, best_estimate=BEST_ESTIMATE)

    @classmethod
    def describe(cls, name, details):
        sentence = Sentence("It charges for {} lives.", [measured(details, "lives")])
        return Description("Flat margin", in_report=[table_of_scalars(details)], headline=[sentence])


def test_a_method_from_outside_runs_resumes_prints_and_is_in_the_report(project, monkeypatch, caplog):
    monkeypatch.setitem(METHODS, "flat_margin", FlatMargin)
    policies = [{"policy": k, "contract": "term", "age": 40, "term": 5, "count": k, "premium": 1} for k in range(1, 9)]
    run_file = project.set(
        policies,
        chunks={"policies": 2},
        valuations={"flat": {"method": "flat_margin", "per_life": 3}},
        stresses={"heavy": {"mortality": 0.5}},
    )
    whole, last = Counting(), Counting()
    run_here(run_file, project.folder / "whole.zarr", whole)
    with pytest.raises(KeyboardInterrupt):
        run_here(run_file, project.out, Counting(whole.done.total() - 1))
    finished = run_here(run_file, project.out, last)
    assert (whole.done["count_lives"], last.done["count_lives"]) == (4, 0)

    result = project.group(None).squeeze()
    assert result["risk_margin"] == result["stress_risk_margin"] == 3 * 36
    np.testing.assert_array_equal(result["policy_risk_margin"], 3 * np.arange(1, 9))

    with caplog.at_level("INFO", "lifecube"):
        say_figures(finished, load_run_file(run_file).settings.valuations)
    assert "It charges for 36.0000 lives." in caplog.text

    write_report(Location.of(project.out), project.folder / "report.html", overwrite=False)
    page = (project.folder / "report.html").read_text()
    assert "Flat margin: flat" in page
    assert "that are charged for" in page


class CoinTosses(Settings, ScenarioSource):
    """A deflated fund that moves up or down by the same share at each step."""

    title: ClassVar[str] = "coin tosses"

    move: NonNegative

    @property
    def fund_names(self):
        return ("coin",)

    def paths(self, backdrop, draws, scenarios, measure):
        moves = 1 + self.move * np.sign(draws.normals("coin", backdrop.timeline.steps, scenarios))
        deflated = np.vstack([np.ones(len(scenarios)), moves.cumprod(axis=0)])
        deflator = backdrop.curve.discount(backdrop.timeline.times)[:, None] * np.ones_like(deflated)
        return dataset(deflator=deflator, fund_level=(deflated / deflator)[None])


def test_a_source_from_outside_prices_a_guarantee_as_its_tree_does(project, monkeypatch):
    market = create_model("Market", __base__=Market, coins=(CoinTosses | None, None))
    monkeypatch.setattr(
        "cluster.inputs.loading.RunFile", create_model("RunFile", __base__=RunFile, market=(market, ...))
    )
    result = project.run(
        "policy,contract,age,term,account,maturity_guarantee\n1,savings,40,2,100,100\n",
        grid={"financial": 4096, "steps_per_year": 1},
        market={"rate": 0, "coins": {"move": 0.2}},
        mortality={"model": "none"},
        contracts={"savings": {"type": "unit_linked", "fund": "coin"}},
    ).squeeze()
    assert 0 < result["standard_error"] < 0.5
    assert result["value"] == pytest.approx((144 + 3 * 100) / 4, abs=4 * result["standard_error"].item())
