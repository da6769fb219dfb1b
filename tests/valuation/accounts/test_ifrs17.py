"""IFRS 17's inputs, against plain revaluation and sums by hand."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.commands import command
from tests.projects import ALPHA, BETA, LEE_CARTER, MAKEHAM, mixed_book
from tests.valuation.accounts.test_standard_formula import plain_modules, protection  # noqa: F401

IFRS = {"method": "ifrs17"}
DISCOUNT = np.exp(-0.03 * np.arange(9))


@pytest.mark.usefixtures("protection")
def test_either_way_gives_the_adjustment_and_the_level_that_it_stands_for(project):
    valuations = {
        "best": {"method": "best_estimate"},
        "cost": IFRS | {"rate": 0.04, "horizon": "run_off"},
        "level": IFRS | {"level": 0.75, "horizon": "run_off"},
        "year": IFRS | {"level": 0.995},
    }
    result = project.run(valuations=valuations, portfolio={"segments": "line"})
    capital = np.array([plain_modules(year)["life"] for year in range(8)])
    deviation = np.linalg.norm(capital * DISCOUNT[:-1]) / norm.ppf(0.995)
    expected = [0.04 * capital @ DISCOUNT[1:], norm.ppf(0.75) * deviation, capital[0]]
    np.testing.assert_allclose(result.value[1:] - result.value[0], expected)
    np.testing.assert_allclose(result.segment_value.sum("segment"), result.value)
    levels = [project.group(f"valuations/{name}").confidence_level for name in list(valuations)[1:]]
    np.testing.assert_allclose(levels, [norm.cdf(expected[0] / deviation), 0.75, 0.995])
    assert [project.group(f"valuations/{name}").confidence_horizon for name in ("level", "year")] == [8, 1]


def test_no_groups_adjustment_is_negative_and_another_seed_hardly_moves_any(project):
    policies, tables = mixed_book(72)
    tables |= {"valuations": {"ifrs": IFRS}, "portfolio": {"segments": "policy"}}
    runs = project.sweep(2, policies=policies, **tables, grid={"financial": 512, "actuarial": 32, "steps_per_year": 4})
    parts, errors = runs.risk_adjustment_by_segment.values, runs.risk_adjustment_by_segment_error.values
    assert parts.shape == (2, 72)
    assert np.all(parts >= 0)
    assert np.all(abs(parts[0] - parts[1]) <= 5 * np.hypot(*errors) + 1e-12)
    assert np.median(errors / np.maximum(parts, 1e-300)) < 0.02


@pytest.fixture
def two_cohorts(project):
    policy = {"contract": "term", "age": 40, "term": 3, "maturity_benefit": 100}
    project.set(
        [policy | {"policy": year, "sold": year} for year in (2020, 2023)],
        valuation_date=datetime.date(2025, 12, 31),
        mortality={"model": "none"},
        portfolio={"segments": ["sold", "contract"]},
        valuations={"ifrs": IFRS | {"locked_in": {"file": "locked.csv"}}},
    )
    return project


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sold,rate\n2020,1%\n2023,4%\n", [1.01**-3, 1.04**-3]),
        ("sold,rate\n2020.0,1%\n2023.0,4%\n", [1.01**-3, 1.04**-3]),
        (
            "sold,date,term,rate\n2020,2020-12-31,5,0.01\n2020,2020-12-31,8,0.02\n2023,2023-12-31,1,0.04\n",
            [1.01**5 / 1.02**8, 1.04**-3],
        ),
    ],
)
def test_each_group_is_discounted_on_its_own_curve_from_today(two_cohorts, text, expected):
    two_cohorts.write("locked.csv", text)
    two_cohorts.run()
    found = two_cohorts.group("valuations/ifrs")
    np.testing.assert_allclose(found.locked_in_present_value_by_segment, 100 * np.array(expected))
    np.testing.assert_allclose(found.fulfilment_by_segment, 100 * DISCOUNT[3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sold,rate\n2020,1%\n", 'no row is for the segment "2023 / term"'),
        ("sold,rate\n2020,1%\n,2%\n", 'more than one curve for the segment "2020 / term"'),
        ("sold,rate\n2020,1%\n2032,2%\n", 'row 3, column sold: no policy has "2032"'),
        ("sold,rate\n2020,1\n2023,2\n", "is not a likely rate"),
        ("term,rate\n1,0.01\n", "from when its terms count"),
    ],
)
def test_a_fault_in_the_locked_in_rates_is_named(two_cohorts, text, words):
    two_cohorts.write("locked.csv", text)
    assert words in two_cohorts.refusal()


@pytest.mark.parametrize("mortality", [{"model": "none"}, LEE_CARTER])
def test_a_unit_account_is_worth_itself_at_any_locked_in_rate(two_cohorts, mortality):
    two_cohorts.write("locked.csv", "sold,rate\n2020,1%\n2023,6%\n")
    rows = [{"policy": year, "sold": year, "contract": "units", "age": 40, "term": 20} for year in (2020, 2023)]
    two_cohorts.run(
        rows,
        contracts={"units": {"type": "unit_linked", "fund": "flat", "account": 1e5, "lapse": 0.02, "expense": 50}},
        market={"rate": 0.04, "funds": {"flat": {"volatility": 0}}},
        mortality=mortality,
        grid={"steps_per_year": 1, "actuarial": 2},
    )
    years = np.arange(20)
    hazards = np.exp(ALPHA[40:59] + BETA[40:59] * (-11 - years[:-1])) * ("file" in mortality)
    in_force = 0.98**years * np.exp(-np.cumsum(np.append(0, hazards)))
    expected = [1e5 + 50 * in_force @ (1 + rate) ** -years.astype(float) for rate in (0.01, 0.06)]
    np.testing.assert_allclose(two_cohorts.group("valuations/ifrs").locked_in_present_value_by_segment, expected)


def test_the_locked_in_value_of_any_book_is_its_value_in_a_run_at_that_rate(project):
    policies, tables = mixed_book(9)
    project.write("locked.csv", "rate\n5%\n")
    tables["contracts"]["term"]["reinsurance"] = {"share": 0.5}
    del tables["market"]["hull_white"]
    locked = IFRS | {"locked_in": {"file": "locked.csv"}}
    tables |= {"mortality": MAKEHAM, "portfolio": {"segments": "contract"}, "grid": {"financial": 64}}
    tables |= {"valuations": {"gross": locked, "net": locked | {"net": True}}, "stresses": {"up": {"lapse": 0.5}}}
    project.run(policies, **tables)
    found = [project.group(f"valuations/{name}").locked_in_present_value_by_segment for name in ("gross", "net")]
    project.run(market=tables["market"] | {"rate": float(np.log(1.05))}, stresses={})
    expected = [project.group(f"valuations/{name}").flows_present_value_by_segment for name in ("gross", "net")]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_expense_shock_of_a_policy_that_enters_later_adds_a_point_to_the_inflation_before_entry(project):
    row = {"policy": 1, "contract": "term", "age": 40, "term": 11, "months_in_force": -120}
    result = project.run(
        [row],
        contracts={"term": {"type": "traditional", "expense": 100, "expense_inflation": 0.15}},
        valuations={"best": {"method": "best_estimate"}, "ifrs": IFRS | {"level": 0.995}},
        portfolio={"new_business": True},
        mortality={"model": "none"},
        market={"rate": 0},
    )
    assert result.value[1] - result.value[0] == pytest.approx(100 * (1.1 * 1.16**10 - 1.15**10))


def _endowments(project, years_on=0, count=10.0):
    """Of which 1 − exp(−0.02) die in each year, and a tenth of the others lapse."""
    project.write("locked_in.csv", "rate\n0.05\n")
    policy = {"policy": 1, "contract": "own", "age": 50, "term": 5 - years_on, "count": count, "sold": 2020}
    return project.run(
        [policy | {"premium": 100, "death_benefit": 1000, "maturity_benefit": 600, "surrender_value": 200}],
        valuation_date=f"{2025 + years_on}-12-31",
        grid={"steps_per_year": 1},
        portfolio={"segments": ["sold"]},
        mortality={"model": "makeham", "a": 0.02, "b": 0.0, "c": 1.0},
        contracts={"own": {"type": "traditional", "lapse": 0.1, "expense": 7}},
        valuations={"ifrs": {"method": "ifrs17", "locked_in": {"file": "locked_in.csv"}}},
    )


def test_a_ledger_gets_coverage_units_flows_by_kind_and_the_release_of_the_adjustment(project):
    result, found, p = _endowments(project), project.group("valuations/ifrs"), np.exp(-0.02)
    lives = 10 * (0.9 * p) ** np.arange(5)
    flows = found["expected_flow_by_segment"].isel(segment=0).to_pandas()
    returned = lives * np.append(np.full(4, 200 * (1 - 0.9 * p)), 600)
    np.testing.assert_allclose(found["coverage_units"], 1000 * lives)
    np.testing.assert_allclose(flows.loc["investment components"], returned)
    np.testing.assert_allclose(flows.loc["claims"], lives * (1 - p) * [800, 800, 800, 800, 400])
    np.testing.assert_allclose(flows.sum(), result["yearly_cash_flow"].sum("flow"))
    assert found["risk_adjustment_release"].sum() == pytest.approx(found["risk_adjustment"].item())


def test_the_bridge_rolls_fulfilment_cash_flows_forward_at_both_rates(project, tmp_path):
    result, found = _endowments(project), project.group("valuations/ifrs")
    old = project.run_file.read_text().replace("policies.csv", "old.csv")
    project.write("old.toml", old)
    project.write("old.csv", (project.folder / "policies.csv").read_bytes())
    _endowments(project, 1, 0.8 * 9 * np.exp(-0.02))
    out = tmp_path / "bridge.csv"
    done = command(
        "bridge", project.folder / "old.toml", project.run_file, "--out", out, "--report", tmp_path / "b.html"
    )
    assert done.returncode == 0, done.stderr
    changes = pd.read_csv(out).set_index(["valuation", "step"])["change"]
    for name, rate, value in (("ifrs", np.expm1(0.03), "flows"), ("ifrs, locked in", 0.05, "locked_in")):
        own = changes[name]
        assert own["expected_flows"] == pytest.approx(-result["yearly_cash_flow"][:, 0].sum().item())
        assert own["unwinding"] == pytest.approx(rate * (found[f"{value}_present_value"].item() + 930))
        assert own["risk_release"] == pytest.approx(-found["risk_adjustment_release"][0].item())
        assert own["exits"] == pytest.approx(-0.2 * own["closing"] / 0.8)
        assert own["policy_data"] == pytest.approx(0, abs=1e-7)
        assert own.drop("closing").sum() == pytest.approx(own["closing"])
