"""Figures by segment, against runs of each segment alone."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.graph.plan import make_plan
from cluster.graph.sizes import Resources
from cluster.storage.book_store import Partition
from tests.projects import LEE_CARTER, THREE_VALUATIONS, Counting, mixed_book
from valuation.engine.market_first import PRICING

GRID = {"financial": 320, "actuarial": 64, "steps_per_year": 4, "sampling": "plain"}
BEST = {"best": {"method": "best_estimate"}}
STRESSES = {"crash": {"funds": -0.3}, "deaths": {"mortality": 0.2}, "low": {"rates": -0.01}}


def segmented_book(size=36):
    policies, tables = mixed_book(size)
    for number, policy in enumerate(policies):
        policy |= {"entity": ["NL", "BE"][number % 2], "cohort year": 2020 + number // 9 % 2}
    tables["contracts"]["term"] |= {"commission": 0.1, "claim_expense": 2, "reinsurance": {"share": 0.3}}
    return policies, tables | {"valuations": BEST, "grid": GRID}


def with_partners(tables):
    tables["market"]["inflation"] = {"rate": 0.02, "volatility": 0.02}
    tables["contracts"]["pension"] |= {"reversion": 0.6, "partner_age_gap": -3, "index_link": {"cap": 0.03}}
    tables["contracts"]["term"] |= {"lives": "first_death", "partner_age_gap": 2}


def in_affine_market(tables):
    factor = {"type": "gaussian", "initial": 0.05, "constant": 0.025, "persistence": 0.5, "volatility": 0.005}
    affine = {"fund": "equity", "volatility": 0.2, "steps_per_year": 4, "surrender": {"u": 1}, "factors": {"u": factor}}
    tables |= {"market": {"rate": 0.02, "affine": affine}, "mortality": {"model": "none"}}
    tables["contracts"]["savings"]["fund"] = "equity"


VARIANTS = {
    "plain": lambda tables: None,
    "certain mortality": lambda tables: tables.update(mortality={"model": "makeham", "a": 1e-3, "b": 3e-5, "c": 1.1}),
    "partners and links": with_partners,
    "correlated": lambda tables: tables.update(correlation={"equity": {"mortality": 0.4}}),
    "controls": lambda tables: tables.update(grid=GRID | {"control_variates": True}),
    "affine": in_affine_market,
    "sampled": lambda tables: (with_partners(tables), tables.update(portfolio={"deaths": "sampled"})),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_segment_is_valued_as_if_it_were_run_alone(project, variant):
    policies, tables = segmented_book()
    policies[0]["term"] = policies[1]["term"] = 8  # control variates depend on the horizon
    VARIANTS[variant](tables)
    project.set(policies, **tables, stresses=STRESSES, chunks={"policies": 20})
    whole = project.run(portfolio={"segments": ["entity"]})
    alone = project.run(portfolio={"segments": [], "filter": {"entity": "BE"}})

    part = whole.sel(segment="BE", time=alone.time)
    np.testing.assert_allclose(part.segment_value, alone.value, rtol=1e-10)
    np.testing.assert_allclose(part.segment_cash_flow, alone.cash_flow, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(part.segment_stress_value_change, alone.stress_value_change, rtol=1e-8)
    np.testing.assert_allclose(part.segment_stress_value, alone.stress_value, rtol=1e-9)
    assert part.segment_standard_error.item() == pytest.approx(
        np.linalg.norm(alone.contract_noise.sum("contract_name"))
    )
    ratio = np.sqrt((part.segment_cash_flow_error**2).sum() / (alone.cash_flow_error**2).sum())
    assert 0.5 < ratio < 1.7
    np.testing.assert_allclose(whole.segment_cash_flow.sum("segment"), whole.cash_flow, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(whole.segment_stress_value.sum("segment"), whole.stress_value, rtol=1e-10)


@pytest.mark.parametrize("variant", ["partners and links", "correlated", "sampled"])
def test_over_many_seeds_a_segment_has_the_error_of_a_run_of_its_own(project, variant):
    """One error from 32 groups is itself 13% off, so the mean square of 24 is within 8% at three standard errors."""
    policies, tables = segmented_book()
    VARIANTS[variant](tables)
    project.set(policies[:12], **tables)
    runs = project.sweep(24, portfolio={"segments": ["entity"], "filter": {"entity": "BE"}})
    ratio = np.sqrt((runs.segment_standard_error**2).mean() / (runs.standard_error**2).mean())
    assert ratio == pytest.approx(1, abs=0.08)


def test_with_sobol_points_and_certain_mortality_the_errors_are_the_very_same(project):
    policies, tables = segmented_book()
    policies[1]["term"] = 8
    VARIANTS["certain mortality"](tables)
    project.set(policies, **tables | {"grid": {"financial": 256, "steps_per_year": 4}}, stresses=STRESSES)
    part = project.run(portfolio={"segments": "entity"}).sel(segment="BE")
    alone = project.run(portfolio={"segments": [], "filter": {"entity": "BE"}})
    assert part.segment_best_estimate_error.item() == pytest.approx(alone.best_estimate_error.item(), rel=1e-9)
    np.testing.assert_allclose(part.segment_stress_value_change_error, alone.stress_value_change_error, rtol=1e-7)


def test_margins_add_up_and_segments_have_typed_coordinates_whatever_the_order_of_rows(project):
    policies, tables = segmented_book()
    tables |= {"valuations": THREE_VALUATIONS, "portfolio": {"segments": ["cohort year", "contract"]}}
    result = project.run(policies, **tables, stresses={"deaths": {"mortality": 0.2}})
    assert result.segment.values[[0, -1]].tolist() == ["2020 / pension", "2021 / term"]
    assert result.segment_cohort_year.values.tolist() == [2020] * 3 + [2021] * 3
    assert "segment_contract" in result.segment_value.coords
    by_policy = result.policy_risk_margin.groupby(["cohort_year", "contract"]).sum()
    np.testing.assert_allclose(result.segment_risk_margin, by_policy.values.reshape(3, -1), atol=1e-9)
    np.testing.assert_allclose(result.segment_stress_risk_margin.sum("segment"), result.stress_risk_margin, atol=1e-8)
    xr.testing.assert_allclose(project.run(policies[::-1]).segment_value, result.segment_value, rtol=1e-12)


def test_a_pools_flows_add_up_over_its_segments(project):
    members = [{"policy": k, "contract": "pension", "age": 60 + 5 * k, "payment": 10, "line": k % 2} for k in range(4)]
    ladder = {"lower": 1.0, "upper": 1.3, "ambition": 0.02, "cut_below": 0.95, "cut_years": 5}
    result = project.run(
        members,
        market={"rate": 0.02, "funds": {"equity": {"volatility": 0.2}}},
        mortality=LEE_CARTER,
        grid={"financial": 128, "actuarial": 64, "steps_per_year": 1},
        contracts={"pension": {"type": "annuity", "pool": "scheme", "expense": 1}},
        pools={"scheme": {"assets": 650, "fund": "equity", "ladder": ladder}},
        portfolio={"segments": "line"},
        stresses={"crash": {"funds": -0.3}},
    )
    np.testing.assert_allclose(result.segment_cash_flow.sum("segment"), result.cash_flow, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(result.segment_stress_value.sum("segment"), result.stress_value)
    discounted = result.segment_cash_flow.sum("flow").values @ np.exp(-0.02 * result.time.values)
    np.testing.assert_allclose(discounted, result.segment_value[0], rtol=1e-9)


def test_the_duration_of_a_single_payment_is_its_term(project):
    policies = [{"policy": k, "contract": "term", "age": 40, "term": k, "maturity_benefit": 1} for k in (5, 20, 0)]
    tables = {"mortality": {"model": "none"}, "portfolio": {"segments": "term"}, "sensitivities": {"duration": True}}
    result = project.run(policies, **tables).squeeze()
    np.testing.assert_allclose(result.segment_effective_duration, [np.nan, 5, 20], rtol=1.1e-3)
    assert result.effective_duration == pytest.approx(np.average([5, 20], weights=np.exp([-0.15, -0.6])), rel=1e-3)


@pytest.mark.slow
def test_the_errors_of_segments_are_their_spread_over_seeds(project):
    policies, tables = segmented_book(12)
    with_partners(tables)
    tables |= {"portfolio": {"segments": "entity"}, "sensitivities": {"duration": True}}
    runs = project.sweep(100, policies=policies, **tables, stresses={"crash": {"funds": -0.3}})
    for name in ("best_estimate", "stress_value_change", "effective_duration", "cash_flow"):
        spread, error = runs[f"segment_{name}"].var("seed", ddof=1), (runs[f"segment_{name}_error"] ** 2).mean("seed")
        ratio = np.sqrt(spread / error.where(error > 1e-20))
        assert 0.85 < ratio.median() < 1.15, name
        assert 0.6 < ratio.min() < ratio.max() < 1.5, name


def test_a_run_with_segments_resumes(project):
    policies, tables = segmented_book()
    stresses = {"crash": {"funds": -0.3, "by_policy": True}}
    project.set(policies, **tables, portfolio={"segments": "entity"}, stresses=stresses, chunks={"policies": 10})
    whole = project.run(cluster=(counting := Counting()))
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(counting.done.total() - 8))
    xr.testing.assert_equal(project.run(), whole)


def test_a_column_that_is_not_there_is_named(project):
    assert 'no column "line", which portfolio.segments names' in project.refusal(portfolio={"segments": "line"})
    assert "named twice" in project.refusal(portfolio={"segments": ["line", "Line"]})


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_the_users_own_columns_keep_their_types(project, suffix):
    own = {
        "sold": [2020, 2021],
        "weight": [0.5, None],
        "branch": ["007", "12"],
        "reviewed": [datetime.date(2021, 3, 31), None],
        "smoker": [True, False],
        "remark": ["12", "none"],
    }
    frame = pd.DataFrame({"policy": [1, 2], "contract": "term", "age": 40, "term": 1} | own)
    getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(project.folder / f"book.{suffix}", index=False)
    result = project.run(portfolio={"file": f"book.{suffix}", "segments": "reviewed"})
    assert [result[name].dtype.kind for name in own] == ["i", "f", "T", "M", "b", "T"]
    assert result.branch.values.tolist() == ["007", "12"]
    np.testing.assert_equal(result.weight.values, [0.5, np.nan])
    assert result.reviewed[0] == result.segment_reviewed[0] == np.datetime64("2021-03-31")


def test_a_column_that_turns_to_text_in_a_later_file_keeps_every_cell_as_written(project):
    project.write("more.csv", "policy;contract;age;term;tag;weight\n2;term;40;1;x;1,5\n")
    policies = "policy,contract,age,term,tag,weight\n1,term,40,1,1.50,2\n"
    result = project.run(policies, portfolio={"file": ["policies.csv", "more.csv"]})
    assert (result.tag.values.tolist(), result.weight.values.tolist()) == (["1.50", "x"], [2, 1.5])


@pytest.mark.parametrize(("contract", "amount"), [("pension", "payment"), ("savings", "account")])
def test_a_thousand_segments_for_life_do_not_cut_the_scenarios_into_slivers(project, contract, amount):
    """Each block of scenarios projects the book again."""
    policies = [
        {"policy": k, "contract": contract, "age": 20, "term": 100, "sex": "M", "line": k, amount: 1}
        for k in range(1000)
    ]
    tables = mixed_book(0)[1] | {"valuations": {"best": {"method": "best_estimate"}}}
    tables["contracts"] = {contract: tables["contracts"][contract]}
    inputs = project.check(
        policies, grid={"financial": 1024, "actuarial": 256}, portfolio={"segments": "line"}, **tables
    )
    partitions = [Partition(range(1000), range(1000))]
    assert len(make_plan(inputs, partitions, Resources(1, 2 << 30)).row_blocks[PRICING]) <= 2
