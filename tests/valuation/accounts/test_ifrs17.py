"""IFRS 17's inputs, against plain revaluation and sums by hand."""

import datetime

import numpy as np
import pytest
from scipy.stats import norm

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
