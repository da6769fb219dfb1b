import tomllib
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from cluster.inputs.loading import load_run_file
from cluster.queries.scenario_files import export_scenarios
from scenarios.base.faults import Findings
from tests.projects import AS_DRAWN, MAKEHAM, REAL, mixed_book, needs_shared

SAVER = {
    "policies": "policy,contract,age,term,account,maturity_guarantee\n1,savings,50,2,100,100\n",
    "contracts": {"savings": {"type": "unit_linked", "fund": "equity"}},
    "mortality": {"model": "none"},
}
LEVELS = np.array([[50, 55, 60.5], [50, 40, 44], [50, 60, 45]])  # a scenario a row, yearly
RATES = np.array([[0.01, 0.02, 0.5], [0.01, 0.04, 0.5], [0.01, 0.0, 0.5]])
EXPECTED = np.mean(np.exp(-RATES[:, :2].sum(axis=1)) * np.maximum(2 * LEVELS[:, 2], 100))
YEARLY = {"financial": 3, "steps_per_year": 1}


def long_table(**columns):
    times = {"Trial": np.repeat([1, 2, 10], 3), "Year": np.tile([0, 1, 2], 3)}
    return pd.DataFrame(times | {name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize(
    ("name", "wide"), [("s.csv", False), ("s.csv", True), ("s.parquet", False), ("s.parquet", True), ("s.zarr", False)]
)
def test_our_own_scenarios_come_back_with_the_same_values(project, name, wide):
    policies, tables = mixed_book(9)
    expected = project.run(policies, grid={"financial": 300} | AS_DRAWN, **tables | {"mortality": MAKEHAM})
    settings = export_scenarios(load_run_file(project.run_file), project.folder / name, None, wide, False, Findings())
    found = project.run(market=tomllib.loads(settings)["market"] | {"rate": 0.02})
    for variable in ("present_value", "policy_value", "martingale_ratio"):
        np.testing.assert_allclose(found[variable], expected[variable], rtol=1e-11)
    assert not [warning for warning in found.attrs["warnings"] if "martingale" in warning]


@pytest.mark.parametrize("holds", ["index", "return", "log_return"])
def test_short_rates_and_returns_become_deflators_and_levels(project, holds):
    growth = np.insert(LEVELS[:, 1:] / LEVELS[:, :-1], 0, np.nan, axis=1)
    fund = {"index": LEVELS, "return": growth - 1, "log_return": np.log(growth)}[holds]
    project.write("s.csv", long_table(Cash=RATES, Stocks=fund).sample(frac=1, random_state=1))
    scenarios = {"file": "s.csv", "short_rate": "Cash", "funds": {"equity": {"column": "Stocks", "holds": holds}}}
    assert project.run(**SAVER, grid=YEARLY, market={"scenarios": scenarios})["value"] == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "options", [{"header": False, "index": False}, {"header": False}, {"index_label": "scenario"}, {"index": False}]
)
def test_wide_files_are_read_with_or_without_header_and_identifiers(project, options):
    for name, values in (("rates.csv", RATES), ("levels.csv", LEVELS)):
        project.write(name, pd.DataFrame(values).to_csv(**options))
    scenarios = {"steps_per_year": 1, "short_rate": {"file": "rates.csv"}, "funds": {"equity": {"file": "levels.csv"}}}
    assert project.run(**SAVER, grid=YEARLY, market={"scenarios": scenarios})["value"] == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("change", "grid", "message"),
    [
        (lambda table: table.drop(4), {}, 'scenario "2" has 2 of the 3 times'),
        (lambda table: pd.concat([table, table[:1]]), {}, 'row 11, column Year: the scenario has "0" twice'),
        (lambda table: table[table["Year"] < 2], {}, "the scenarios end after 1 years, but the book runs for 2"),
        (lambda table: table[table["Year"] > 0], {}, "it must start with today's index"),
        (lambda table: table.replace({44: 0}), {}, "0.0 is not a possible index"),
        (lambda table: table.rename(columns={"Year": "t"}), {}, "the length of its steps is not stated"),
        (lambda table: table.replace({"Year": {2: 5}}), {}, "not evenly spaced"),
        (lambda table: table, {"financial": 4}, "it has 3 scenarios"),
        (lambda table: table, {"steps_per_year": 12}, "never interpolated"),
    ],
)
def test_a_faulty_set_is_refused(project, change, grid, message):
    project.write("s.csv", change(long_table(Stocks=LEVELS)))
    market = {"rate": 0.02, "scenarios": {"file": "s.csv", "funds": {"equity": "Stocks"}}}
    assert message in project.refusal(**SAVER, grid=YEARLY | grid, market=market)


def test_a_gap_in_the_first_row_does_not_make_it_a_title(project):
    project.write("s.csv", "1,1.1,,1.3\n1,0.9,0.8,0.7\n1,1.2,1.1,1\n1,1,1.1,1.2\n")
    market = {"rate": 0.02, "scenarios": {"steps_per_year": 1, "funds": {"equity": {"file": "s.csv"}}}}
    assert "scenario 1, time 3: an empty cell" in project.refusal(**SAVER, grid=YEARLY, market=market)


@needs_shared
def test_the_public_wide_file_is_read_and_fails_its_martingale_test(project):
    file = REAL / "scenarios/US.csv"
    market = {"rate": 0.01, "scenarios": {"steps_per_year": 12, "funds": {"equity": {"file": file}}}}
    result = project.run(**SAVER, grid={"financial": 200, "steps_per_year": 4}, market=market)
    levels = np.loadtxt(file, delimiter=",")
    assert result["value"] == pytest.approx(np.exp(-0.02) * 100 * np.maximum(levels[:, 24], 1).mean())
    assert any("martingale test" in warning and "fund equity" in warning for warning in result.attrs["warnings"])


@needs_shared
def test_the_public_long_file_is_read_by_its_dates(project):
    file = REAL / "scenarios/economic_scenarios.csv"
    market = {"rate": 0.01, "scenarios": {"file": file, "funds": {"equity": "SPX"}}}
    result = project.run(**SAVER, grid={"financial": 6}, market=market)
    levels = pd.read_csv(file).query("t == '3/16/2025'")["SPX"] / 3960.28
    assert result["value"] == pytest.approx(np.exp(-0.02) * 100 * np.maximum(levels, 1).mean())


def test_deflators_that_miss_the_curve_fail_their_test(project):
    project.write("s.csv", long_table(Deflator=np.tile([1, 0.97, 0.94], (3, 1)), Stocks=LEVELS))
    market = {"rate": 0.02, "scenarios": {"file": "s.csv", "deflator": "Deflator", "funds": {"equity": "Stocks"}}}
    result = project.run(**SAVER, grid=YEARLY, market=market)
    assert result["martingale_ratio"].sel(martingale="deflator", time=2) == pytest.approx(0.94 / np.exp(-0.04))
    assert any("the deflator over the curve" in warning for warning in result.attrs["warnings"])


def test_a_cap_beyond_the_outside_scenarios_is_refused_before_any_work(project):
    project.write("s.csv", long_table(Cash=RATES, Stocks=LEVELS))
    market = {"scenarios": {"file": "s.csv", "short_rate": "Cash", "funds": {"equity": "Stocks"}}}
    grid = YEARLY | {"financial": 2, "tolerance": 1e-6, "max_financial": 4}
    assert "it has 3 scenarios. Set grid.max_financial" in project.refusal(**SAVER, grid=grid, market=market)
    assert project.run(grid={"max_financial": 3})["value"] == pytest.approx(EXPECTED)


@pytest.mark.parametrize(("name", "wide"), [("s.csv", False), ("s.csv", True), ("s.parquet", False), ("s.zarr", False)])
def test_a_set_is_converted_in_pieces(project, monkeypatch, name, wide):
    policies, tables = mixed_book(3)
    project.set(policies, grid={"financial": 2000}, **tables | {"mortality": MAKEHAM})
    settings = export_scenarios(load_run_file(project.run_file), project.folder / name, None, wide, False, Findings())
    timeline = project.check().model.timeline
    market = load_run_file(project.set(market=tomllib.loads(settings)["market"])).settings
    whole = market.market.source.load(market.needs, Findings()).paths(timeline, range(2000), None)

    for constant, size in (("text.BLOCK", 1 << 19), ("parquet.ROWS_AT_ONCE", 1000)):
        monkeypatch.setattr(f"scenarios.tables.{constant}", size)
    monkeypatch.setattr("scenarios.market.spool.CELLS_AT_ONCE", 2000)
    tracemalloc.start()
    paths = market.market.source.load(market.needs, Findings())
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < whole.nbytes / 4
    assert paths.paths(timeline, range(700, 1500), None).equals(whole.isel(financial=slice(700, 1500)))


CASH = np.exp(np.cumsum(np.pad(RATES[:, :2], [(0, 0), (1, 0)]), axis=1))


def wide_rows(*others):
    rows = [("DEFL", k, *row) for k, row in enumerate(1 / CASH)] + [("EQ", k, *LEVELS[k]) for k in (2, 0, 1)]
    return "".join(",".join(map(str, (*others, *row))) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Run,Draw,0,1,2\n" + wide_rows(), {}),
        ("Yearly paths\n,,0,1,2\n" + wide_rows(), {}),
        (wide_rows(), {}),
        ("Economy,Measure,Scenario no,0,1,2\n" + wide_rows("EUR") + wide_rows("USD"), {"filter": {"Economy": "EUR"}}),
    ],
)
def test_a_wide_file_may_have_a_label_for_the_variable_and_another_for_the_scenario(project, content, keys):
    project.write("s.csv", content)
    scenarios = {"file": "s.csv", "steps_per_year": 1, "deflator": "DEFL", "funds": {"equity": "EQ"}}
    result = project.run(market={"scenarios": scenarios | keys}, grid=YEARLY, **SAVER)
    assert result["value"].item() == pytest.approx(EXPECTED)
    if keys:
        assert "a scenario has two rows" in project.refusal(market={"scenarios": scenarios})


def test_a_cash_index_and_zero_coupon_prices_stand_for_the_deflator_and_zero_rates(project):
    zero_rates = np.array([[0.02, 0.03, 0.04], [0.02, 0.01, 0.0], [0.02, 0.05, 0.06]])
    project.write("s.csv", long_table(cash=100 * CASH, equity=LEVELS, ZCB5=np.exp(-5 * zero_rates)))
    scenarios = {"file": "s.csv", "deflator": "cash", "funds": {"equity": "equity"}}
    project.set(grid=YEARLY, **SAVER)
    scenarios |= {"deflator": {"column": "cash", "holds": "cash_index"}, "zero_rates": {"5": "ZCB5"}}
    assert "a price?" in project.refusal(market={"scenarios": scenarios})
    scenarios["zero_rates"]["5"] = {"column": "ZCB5", "holds": "price"}
    assert project.run(market={"scenarios": scenarios})["value"].item() == pytest.approx(EXPECTED)
    np.testing.assert_allclose(project.group("scenarios/pricing")["zero_rate"][0].T, zero_rates, atol=1e-15)
    project.write("s.csv", long_table(cash=CASH, equity=LEVELS))
    mistaken = {"file": "s.csv", "deflator": "cash", "funds": {"equity": "equity"}}
    assert 'Set holds = "cash_index"' in project.refusal(market={"scenarios": mistaken})


@pytest.mark.parametrize(
    "content", ["Year,DEFL,EQ\n0,1,50\n1,0.98,55\n2,0.95,60\n", "variable,0,1,2\nDEFL,1,0.98,0.95\nEQ,50,55,60\n"]
)
def test_a_set_of_one_scenario_is_a_certain_market(project, content):
    project.write("s.csv", content)
    market = {"scenarios": {"file": "s.csv", "steps_per_year": 1, "deflator": "DEFL", "funds": {"equity": "EQ"}}}
    result = project.run(market=market, grid={"financial": 1, "steps_per_year": 1}, **SAVER)
    assert (result["value"].item(), result["standard_error"].item()) == (pytest.approx(114), 0)
    sampled = project.run(mortality=MAKEHAM, portfolio={"deaths": "sampled"}, grid={"actuarial": 128})
    assert 107.8 <= sampled["value"].item() <= 114 + 1e-9
    project.write("s.csv", "Run,Draw,0,1,2\n" + wide_rows())
    assert "just one of those gives no usable figure" in project.refusal()


def test_scenarios_with_weights_of_their_own_are_not_taken_as_equally_likely(project):
    project.write("s.csv", long_table(equity=LEVELS, Weight=np.repeat([0.5, 0.25, 0.25], 3)))
    market = {"rate": 0.02, "scenarios": {"file": "s.csv", "funds": {"equity": "equity"}}}
    assert "each scenario's weight" in project.question("unused.Weight", market=market, grid=YEARLY, **SAVER)
