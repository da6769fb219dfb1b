"""Partners' pensions, guarantee periods and joint cover."""

import datetime

import numpy as np
import pytest
import xarray as xr

from tests.commands import command
from tests.projects import DEVIATION, GAUSSIAN, LEE_CARTER, MAKEHAM, THREE_VALUATIONS
from tests.slow import makeham_survival
from tests.slow_pensions import alive, by_time, lee_carter_survival, levels, pension_flows

PENSION = {"pension": {"type": "annuity"}}
EQUITY = {
    "rate": 0.02,
    "hull_white": {"mean_reversion": 0.1, "volatility": 0.01},
    "funds": {"equity": {"volatility": 0.2}},
}
COUPLE = {"policy": 1, "contract": "pension", "age": 70, "partner_age": 66, "payment": 100, "reversion": 0.6}


@pytest.fixture(autouse=True)
def meant(project):
    """Some of these pensions lapse."""
    project.settings["accept"] = ["contracts.pension"]


def couples(size, seed=0):
    random, rows = np.random.default_rng(seed), []
    for number in range(size):
        age = random.integers(200, 380) / 4
        optional = {
            "reversion": random.choice([0.5, 1.0]),
            "partner_probability": 0.8,
            "partner_probability_at": "retirement",
            "guarantee_period": random.integers(1, 60) / 4,
            "deferral": random.integers(1, 50) / 4,
            "timing": "arrears",
            "term": random.integers(20, 120) / 4,
            "indexation": 0.02,
            "expense": 3,
            "claim_expense": 20,
            "initial_expense": 7,
            "lapse": 0.01,
            "months_in_force": random.choice([-9, 6]),
        }
        row = {"policy": number, "contract": "pension", "age": age, "payment": 100, "count": random.integers(1, 4)}
        row |= {key: value for key, value in optional.items() if random.random() < 0.55}
        rows.append(row | ({"partner_age": age + random.integers(-60, 30) / 4} if "reversion" in row else {}))
    return rows


def slow_flows(row, survival, per_year=4):
    entry = max(-round(row.get("months_in_force", 0) / 12 * per_year), 0)
    known_alive = entry + round(row.get("deferral", 0) * per_year) * (row.get("partner_probability_at") == "retirement")
    partner_age = row.get("partner_age", 0)
    x, y = (
        alive(row["age"], per_year, survival(row["age"]), entry),
        alive(partner_age, per_year, survival(partner_age), known_alive),
    )
    return pension_flows(row, per_year, x, y, levels(row, per_year, 120 * per_year, None))


def test_pensions_with_any_terms_agree_with_a_slow_projection(project):
    rows = couples(60)
    result = project.run(rows, contracts=PENSION, grid={"steps_per_year": 4}, portfolio={"new_business": True})
    flows, times = [slow_flows(row, lambda age: makeham_survival(age, 4)) for row in rows], result.sizes["time"]
    values = [by_time(each, times) @ np.exp(-0.03 * result["time"].values) for each in flows]
    np.testing.assert_allclose(result["policy_value"][0], values, rtol=1e-10)
    for flow in ("annuity", "expense"):
        expected = sum(by_time(each, times, flow) for each in flows)
        np.testing.assert_allclose(result["cash_flow"].sel(flow=flow), expected, rtol=1e-9, atol=1e-9)


def test_both_lives_feel_the_same_mortality_scenario(project):
    rows, grid = couples(8, seed=1), {"steps_per_year": 4, "actuarial": 40}
    result = project.run(rows, contracts=PENSION, mortality=LEE_CARTER, grid=grid, portfolio={"new_business": True})
    shocks = project.group("scenarios/pricing")["mortality_shock"].values[0]
    cube = xr.open_dataset(project.out, engine="lifecube")["net_cash_flow"].isel(financial=0)
    for a in (0, 39):
        flows = [slow_flows(row, lambda age, a=a: lee_carter_survival(age, 4, shocks[:, a])) for row in rows]
        expected = np.array([by_time(each, result.sizes["time"]) for each in flows])
        np.testing.assert_allclose(cube.isel(actuarial=a).T, expected, atol=1e-9)
        assert result["present_value"][0, a] == pytest.approx(
            expected.sum(axis=0) @ np.exp(-0.03 * result["time"].values)
        )


@pytest.mark.parametrize("mortality", [LEE_CARTER, GAUSSIAN], ids=["multiplied", "added"])
@pytest.mark.parametrize(
    "grid", [{"actuarial": 64, "financial": 96}, {"actuarial": 9, "financial": 256, "control_variates": True}]
)
def test_a_trace_of_correlation_changes_no_figure_or_error(project, mortality, grid):
    """With it, each pair is valued as a cohort of its own, by other code."""
    cover = {
        "policy": "c",
        "contract": "cover",
        "age": 50,
        "partner_age": 55,
        "lives": "second_death",
        "death_benefit": 900,
    }
    tables = {
        "contracts": PENSION | {"cover": {"type": "traditional", "premium": 5, "reinsurance": {"share": 0.3}}},
        "market": EQUITY,
        "mortality": mortality,
        "grid": grid | {"steps_per_year": 1},
        "portfolio": {"new_business": True},
        "valuations": {name: THREE_VALUATIONS[name] for name in ("best", "financial")}
        | {"net": {"method": "best_estimate", "net": True}},
    }
    rows = [*couples(5, seed=2), cover, cover | {"policy": "d", "lives": "first_death", "term": 10}]
    apart = project.run(rows, **tables)
    coupled = project.run(correlation={"equity": {"mortality": 1e-13}})
    for name in (
        "present_value",
        "policy_value",
        "policy_standard_error",
        "cash_flow",
        "cash_flow_error",
        "flow_value_error",
    ):
        np.testing.assert_allclose(apart[name], coupled[name], rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("mortality", [LEE_CARTER, GAUSSIAN], ids=["multiplied", "added"])
def test_every_method_values_the_first_death_of_twins_as_one_life_of_twice_the_force(project, mortality):
    valuations = THREE_VALUATIONS | {
        "yearly": {"method": "time_consistent", "principle": DEVIATION, "degree": 1},
        "capital": {"method": "scr", "assets": 100, "fund": "equity", "distribution": "gaussian"},
        "robust": {"method": "robust_best_estimate", "bound": 0.3},
    }
    policy = {"policy": 1, "contract": "term", "age": 60, "term": 6, "death_benefit": 1000, "premium": 20}
    tables = {"market": EQUITY, "valuations": valuations, "correlation": {"equity": {"mortality": 0.4}}}
    grid = {"financial": 128, "actuarial": 32, "steps_per_year": 2, "inner": 16}
    twins = project.run(
        [policy | {"lives": "first_death", "partner_age": 60}], mortality=mortality, grid=grid, **tables
    )
    one = project.run([policy], mortality=mortality | {"scale": 2})
    np.testing.assert_allclose(twins["value"], one["value"], rtol=1e-8)
    assert abs(one["risk_margin"].sel(valuation="yearly")) > 0.1


def test_cover_on_the_first_and_on_the_second_death_adds_up_to_that_on_each_life(project):
    policy = {"contract": "term", "age": 60, "partner_age": 52.5, "death_benefit": 1000, "premium": 10}
    joint = [policy | {"policy": lives, "lives": lives} for lives in ("first_death", "second_death")]
    single = [policy | {"policy": age, "age": age, "partner_age": None} for age in (60, 52.5)]
    first, second, older, younger = project.run([*joint, *single])["policy_value"].values[0]
    assert first + second == pytest.approx(older + younger, rel=1e-11)
    assert first > older > younger > second


def test_sampled_deaths_draw_each_life_and_whether_there_is_a_partner(project):
    """Against the whole distribution of one couple's two times of death."""
    row = COUPLE | {"guarantee_period": 5, "partner_probability": 0.7, "count": 3}
    x, y = (-np.diff(alive(age, 1, makeham_survival(age, 1))[:56]) for age in (70, 66))
    paid = np.append(0, np.cumsum(100 * np.exp(-0.03 * np.arange(56))))  # for so many payments
    member, partner = np.maximum(np.arange(1, 56), 5)[:, None], np.arange(1, 56)
    outcomes = np.array([paid[member] + 0.6 * np.maximum(paid[partner] - paid[member], 0), paid[member] + 0 * partner])
    chances = np.multiply.outer([0.7, 0.3], np.outer(x, y))
    mean = np.sum(chances * outcomes)
    variance = 3 * np.sum(chances * (outcomes - mean) ** 2)

    grid = {"actuarial": 8192, "steps_per_year": 1}
    result = project.run([row], contracts=PENSION, grid=grid, portfolio={"deaths": "sampled"})
    values = result["present_value"].values[0]
    assert abs(values.mean() - 3 * mean) < 4 * np.sqrt(variance / 8192)
    assert abs(values.var() - variance) < 4 * np.std((values - values.mean()) ** 2) / np.sqrt(8192)
    cube = xr.open_dataset(project.out, engine="lifecube")["deflated_cash_flow"].isel(financial=0, actuarial=slice(20))
    np.testing.assert_allclose(cube.sum(["time", "policy"]), values[:20])


def test_a_member_has_the_same_sampled_deaths_whether_or_not_others_have_partners(project):
    single = {"policy": 2, "contract": "pension", "age": 75, "payment": 50, "count": 4}
    tables = {"contracts": PENSION, "grid": {"actuarial": 64, "steps_per_year": 2}, "portfolio": {"deaths": "sampled"}}
    alone, beside = project.run([single], **tables), project.run([single, COUPLE])
    for name in ("policy_value", "policy_standard_error"):
        assert beside[name][0, 0] == pytest.approx(alone[name].item(), rel=1e-10)


def test_figures_do_not_depend_on_tiles_or_tasks(project, monkeypatch):
    tables = {"contracts": PENSION, "market": EQUITY, "mortality": LEE_CARTER, "valuations": THREE_VALUATIONS}
    grid = {"financial": 64, "actuarial": 40, "steps_per_year": 1}
    whole = project.run(couples(40), grid=grid, portfolio={"new_business": True}, **tables)
    for name, floats in (("FIRST_TILE", 20_000), ("SECOND_TILE", 10_000), ("BATCH", 2000)):
        monkeypatch.setattr(f"valuation.engine.streams.{name}", floats)
    cut = project.run(chunks={"policies": 17, "financial": 32})
    for name in ("present_value", "policy_value", "policy_standard_error", "cash_flow_error"):
        np.testing.assert_allclose(cut[name], whole[name], rtol=1e-9, atol=1e-9)


def test_a_partner_comes_from_an_age_a_date_or_a_gap_and_is_of_the_other_sex_unless_told(project):
    member = {"contract": "pension", "age": 70, "sex": "M", "payment": 100, "reversion": 1}
    rows = [
        member | {"policy": "age", "partner_age": 66},
        member | {"policy": "date", "partner_birth_date": "1956-12-31", "partner_age_gap": 9},
        member | {"policy": "gap", "partner_age_gap": -4},
        member | {"policy": "man", "partner_age": 66, "partner_sex": "M"},
        member | {"policy": "ill", "partner_age": 66, "partner_basis": "impaired"},
    ]
    mortality = MAKEHAM | {"female": {"scale": 0.5}, "impaired": {"scale": 3}}
    result = project.run(rows, contracts=PENSION, mortality=mortality, valuation_date=datetime.date(2022, 12, 31))
    x = alive(70, 12, makeham_survival(70, 12))
    ys = [alive(66, 12, makeham_survival(66, 12) ** scale) for scale in (0.5, 0.5, 0.5, 1, 3)]
    expected = [100 / 12 * (x + y - x * y) @ np.exp(-0.03 * np.arange(len(x)) / 12) for y in ys]
    np.testing.assert_allclose(result["policy_value"][0], expected, rtol=1e-10)
    assert not result.attrs["warnings"]


def test_a_partner_has_its_own_select_rates_and_its_own_row_in_a_scale(project):
    project.write(
        "select.csv",
        [{"age": age, "1": 0.0001 * age, "2": 0.0002 * age, "ultimate": 0.0004 * age} for age in range(30, 100)],
    )
    project.write("scale.csv", "sex,smoker,factor\nM,Y,2\nF,Y,1.5\nM,N,1\nF,N,0.7\n")
    mortality = {"model": "table", "file": "select.csv", "across": "duration", "rows": "attained_age"}
    mortality["scale"] = {"file": "scale.csv", "by": ["sex", "smoker"]}
    policy = {
        "contract": "term",
        "term": 5,
        "maturity_benefit": 1,
        "months_in_force": 6,
        "smoker": "Y",
        "age": 60,
        "sex": "M",
    }
    rows = [policy | {"policy": 1}, policy | {"policy": 2, "age": 45, "sex": "F"}]
    rows.append(policy | {"policy": 3, "lives": "first_death", "partner_age": 45})
    him, her, both = project.run(rows, mortality=mortality, market={"rate": 0})["policy_value"].values[0]
    assert both == pytest.approx(him * her, rel=1e-12)


def test_a_rows_retirement_wins_over_a_table_of_deferrals(project):
    project.write("deferrals.csv", "age,years\n0,3\n")
    contracts = {"pension": {"type": "annuity", "deferral": {"file": "deferrals.csv", "by": ["age"]}}}
    member = {"contract": "pension", "age": 50, "term": 20, "payment": 1}
    rows = [member | {"policy": 1, "retirement_age": 65}, member | {"policy": 2}]
    result = project.run(rows, contracts=contracts, mortality={"model": "none"}, market={"rate": 0})
    np.testing.assert_allclose(result["policy_value"][0], [5, 17])


def test_a_retirement_age_or_date_stands_for_the_deferral(project):
    member = {"contract": "pension", "age": 52.5, "payment": 100}
    own = [{"deferral": 12.5}, {"retirement_age": 65}, {"retirement_date": "2035-06-30"}, {}, {"age": 70}]
    contracts = {"pension": {"type": "annuity", "retirement_age": 60}}
    rows = [member | {"policy": number} | each for number, each in enumerate(own)]
    book = project.read(rows, contracts=contracts, valuation_date=datetime.date(2022, 12, 31))
    assert book["deferral"].fillna(0).tolist() == [12.5, 12.5, 12.5, 7.5, 0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"partner_age": None}, "its partner has no age"),
        ({"reversion": 0}, "it has a partner, but nothing depends on that life"),
        ({"deferral": 3, "retirement_age": 80}, "disagree on the retirement"),
        ({"Spouse gender": "F"}, "looks like partner_sex"),
    ],
)
def test_a_doubtful_partner_or_retirement_is_asked_about(project, change, words):
    assert words in project.refusal([COUPLE | change], contracts=PENSION)


@pytest.mark.parametrize(
    ("change", "tables", "words"),
    [
        ({"partner_age": 125}, {}, "policies.csv, row 2, column partner_age: the partner's age is below 0, or 120"),
        ({"reversion": 60}, {}, "Write 4% as 0.04"),
        ({"basis": "male"}, {"mortality": MAKEHAM | {"male": {}}}, "Give M or F in a column partner_sex"),
        ({}, {"mortality": LEE_CARTER | {"file": "old.csv"}}, "no rate for the partner of this policy at age 66"),
    ],
)
def test_what_cannot_be_valued_is_refused(project, change, tables, words):
    project.write("old.csv", [{"age": age, "alpha": -3, "beta": 0.01} for age in range(68, 121)])
    assert words in project.refusal([COUPLE | change], contracts=PENSION, **tables)


def test_explain_shows_both_lives(project):
    project.run([COUPLE | {"partner_probability": 0.5}], contracts=PENSION, grid={"steps_per_year": 1})
    text = command("explain", project.out, "1").stdout
    x, y = (alive(age, 1, makeham_survival(age, 1))[10] for age in (70, 66))
    row = next(line for line in text.splitlines() if line.startswith("10.000")).split()
    assert row[2:4] == [f"{x:.6f}", f"{y / 2:.6f}"]
    assert row[5:7] == [f"{100 * x:.2f}", f"{30 * (1 - x) * y:.2f}"]
    assert "partner's age" in text
