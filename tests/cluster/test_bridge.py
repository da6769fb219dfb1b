"""The bridge: a single change lands on its own step, and a book that does as expected leaves nothing to explain."""

import copy
import datetime
import subprocess
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from cluster.bridge.crossing import STEPS, cross
from cluster.bridge.stations import BridgeRuns
from cluster.inputs.loading import load_run_file
from scenarios.base.faults import InputError
from tests.commands import LIFECUBE, command, fresh_command
from tests.projects import LEE_CARTER, NO_OTHER_CHARGES, OneByOne, Project, mixed_book

OLD, NEW = datetime.date(2025, 12, 31), datetime.date(2026, 12, 31)


class Years:
    def __init__(self, folder):
        self.folder, self.crossings = folder, 0
        for name in ("old", "new"):
            (folder / name).mkdir()
            setattr(self, name, Project(folder / name))

    def bridge(self):
        self.crossings += 1
        with mock.patch("cluster.storage.workspace.flush"):
            route = BridgeRuns(load_run_file(self.old.run_file), load_run_file(self.new.run_file))
            return cross(route, self.folder / f"runs {self.crossings}", OneByOne())

    def changes(self, valuation="best"):
        return self.bridge().whole.set_index(["valuation", "step"])["change"][valuation]


@pytest.fixture
def years(tmp_path):
    return Years(tmp_path)


def book():
    policies, tables = mixed_book(12)
    policies[0]["term"] = 9
    tables["contracts"]["term"]["reinsurance"] = {"share": 0.5}
    tables["valuations"] = dict(list(tables["valuations"].items())[:2]) | {
        "net": {"method": "best_estimate", "net": True},
        "formula": {"method": "standard_formula", "rules": 2015},
    }
    grid = {"financial": 128, "actuarial": 128, "steps_per_year": 4}
    return policies, tables | {"grid": grid, "portfolio": {"segments": "sex"}, "valuation_date": OLD}


SINGLE_CHANGES = {
    "exits": lambda policies, tables: (policies.pop(4), policies[2].update(count=0.5)),
    "policy_data": lambda policies, tables: policies[3].update(account=500),
    "new_business": lambda policies, tables: policies.append(policies[1] | {"policy": "new"}),
    "mortality": lambda policies, tables: tables.update(mortality=tables["mortality"] | {"male": {"scale": 0.9}}),
    "contracts": lambda policies, tables: tables["contracts"]["savings"].update(fee=0.02),
    "market": lambda policies, tables: tables["market"].update(rate=0.025),
    "method": lambda policies, tables: tables.update(seed=2),
}


@pytest.mark.parametrize("step", SINGLE_CHANGES)
def test_a_single_change_lands_on_its_own_step(years, step):
    policies, tables = book()
    before = years.old.run(policies, **copy.deepcopy(tables))
    SINGLE_CHANGES[step](policies, tables)
    after, found = years.new.run(policies, **tables), years.bridge()
    assert found.whole.step.tolist() == 4 * list(STEPS)
    change = found.by_segment.set_index(["step", "valuation", "segment"]).change.to_xarray()
    for name in after.valuation.values:
        own, move = change.sel(valuation=name), (after.segment_value - before.segment_value).sel(valuation=name)
        np.testing.assert_allclose(own.sel(step=step), move, rtol=1e-9, atol=1e-9)
        assert move.any()
        assert not own.drop_sel(step=["opening", step, "closing"]).any()
    np.testing.assert_allclose(change.drop_sel(step="closing").sum("step"), change.sel(step="closing"), rtol=1e-11)
    whole = found.whole.set_index(["valuation", "step"]).loc["best"]
    assert whole.loc["opening"].tolist() == pytest.approx([before.value[0].item(), before.standard_error[0].item()])
    assert whole.standard_error[step] == pytest.approx(
        np.linalg.norm((after - before).segment_noise[0].sum("segment")), rel=1e-4
    )


def test_a_book_that_does_as_expected_only_pays_and_unwinds(years):
    """Rates follow their forwards, mortality its trend and expenses their inflation."""
    policies = pd.DataFrame(
        [
            {"policy": 1, "contract": "term", "age": 50, "term": 6, "count": 100, "death_benefit": 1000, "premium": 9},
            {"policy": 2, "contract": "term", "age": 60, "term": 1, "count": 50, "maturity_benefit": 70},
            {"policy": 3, "contract": "pension", "age": 70, "count": 10, "payment": 40},
        ]
    ).assign(months_in_force=24)

    def tables(year):
        costs = {"expense": 2 * 1.03**year, "expense_inflation": 0.03}
        return {
            "valuation_date": [OLD, NEW][year],
            "accept": ["market.curve.end"],
            "market": {"curve": {"file": "curve.csv"}},
            "mortality": LEE_CARTER | {"volatility": 0, "kappa": -10 - year},
            "contracts": {
                "term": {"type": "traditional", "lapse": 0.1, **costs},
                "pension": {"type": "annuity", "timing": "arrears"},
            },
        }

    years.old.write("curve.csv", "term,rate\n1,0.01\n2,0.03\n")
    years.new.write("curve.csv", f"term,rate\n1,{1.03**2 / 1.01 - 1}\n")
    before = years.old.run(policies, **tables(0))
    kappa, (alpha, beta) = (
        -11,
        pd.read_csv(years.old.folder / "lee_carter.csv").set_index("age").loc[policies.age].values.T,
    )
    left = np.exp(-np.exp(alpha + beta * kappa)) * [0.9, 0, 1]
    aged = policies.assign(
        age=policies.age + 1, term=policies.term - 1, count=policies["count"] * left, months_in_force=36
    )
    after, found = years.new.run(aged, **tables(1)), years.changes()

    flows = before.cash_flow.sum("flow")[:13].sum() - before.cash_flow.sel(flow=["premium", "expense"])[:, 12].sum()
    assert found["expected_flows"] == pytest.approx(-flows.item())
    assert found["unwinding"] == pytest.approx((after.value - before.value + flows).item())
    np.testing.assert_allclose(found["exits":"method"], 0, atol=1e-8)

    years.new.set(aged.assign(count=aged["count"] * [1, 1, 0.8]))
    found = years.changes()
    assert found["exits"] == pytest.approx(-0.2 * after.policy_value[0, 2].item())
    assert abs(found["policy_data"]) < 1e-8


@pytest.mark.parametrize("known_values", [True, False])
def test_accounts_that_grow_as_expected_leave_only_noise_and_the_errors_say_so(years, known_values):
    policy = {"policy": 1, "contract": "savings", "age": 50, "term": 5, "count": 1, "account": 100}
    tables = {
        "market": {"rate": 0.03, "funds": {"equity": {"volatility": 0.2}}},
        "mortality": {"model": "none"},
        "grid": {"financial": 512, "steps_per_year": 1, "known_values": known_values},
        "contracts": {"savings": {"type": "unit_linked", "fund": "equity", "fee": 0.01, "lapse": 0.1}},
    }
    years.old.set([policy], **tables, valuation_date=OLD)
    years.new.set([policy | {"term": 4, "count": 0.9, "account": 99 * np.exp(0.03)}], **tables, valuation_date=NEW)
    found = years.bridge().whole.set_index("step")
    assert abs(found.change["expected_flows"] + 9.9 * np.exp(0.03)) < 4 * found.standard_error["expected_flows"] < 0.2
    assert abs(found.change["policy_data"]) <= 4 * found.standard_error["policy_data"] + 1e-9
    assert (0 < found.standard_error["policy_data"] < 1) != known_values
    assert found.change["exits"] == 0


def test_a_new_contract_and_a_new_segment_are_new_business(years):
    valuations = {"best": {"method": "best_estimate"}, "formula": {"method": "standard_formula", "rules": 2015}}
    old = {"policy": 1, "contract": "term", "age": 40, "term": 10, "death_benefit": 1000}
    years.old.set([old], valuations=valuations)
    contracts = {"term": {"type": "traditional"}, "pension": {"type": "annuity"}}
    new = [old, {"policy": 2, "contract": "pension", "age": 70, "payment": 1}]
    after = years.new.run(new, valuations=valuations, contracts=contracts, portfolio={"segments": "contract"})
    found = years.bridge()
    change = found.by_segment.set_index(["valuation", "segment", "step"]).change
    assert change["best", "pension", "new_business"] == pytest.approx(after.policy_value[0, 1].item())
    assert change["formula", "pension", "new_business"] == pytest.approx(after.segment_value[1, 0].item())
    years.new.set(new[1:])
    np.testing.assert_allclose(years.changes("formula")["exits"], -years.changes("formula")["opening"])


def test_a_claim_and_its_capital_are_bridged_over_a_year(years):
    """The claim goes on as expected, but for the share that was expected to recover or die."""
    states = {"healthy": {}, "sick": {"payment": 1200, "death_rate": 0.02, "to": {"healthy": 0.3}}}
    tables = {
        "contracts": {"term": {"type": "multi_state", "states": states, "disabled": ["sick"]}},
        "valuations": {"best": {"method": "best_estimate"}, "formula": {"method": "standard_formula", "rules": 2015}},
        "portfolio": {"segments": "contract"},
    }
    claim = {"policy": 1, "contract": "term", "state": "sick"}
    years.old.set([claim | {"age": 40, "term": 10}], valuation_date=OLD, **tables)
    after = years.new.run([claim | {"age": 41, "term": 9}], valuation_date=NEW, **tables)
    found = years.bridge().whole.set_index(["valuation", "step"])["change"]
    assert found["best", "exits"] + found["best", "policy_data"] == pytest.approx((1 - 0.98 * 0.7) * after["value"][0])
    assert found["formula", "closing"] == pytest.approx(after["value"][1])


def test_runs_that_cannot_be_bridged_are_refused(years):
    years.old.set(valuation_date=NEW)
    years.new.set(valuation_date=OLD)
    with pytest.raises(InputError, match="name the earlier first"):
        years.bridge()
    years.new.set(valuation_date=NEW, valuations={"other": {"method": "best_estimate"}})
    with pytest.raises(InputError, match="no valuation of the same name"):
        years.bridge()


def test_the_command_writes_the_table_and_the_waterfall_and_replaces_nothing_unasked(years):
    years.old.set()
    years.new.set(market={"rate": 0.02})
    arguments = "bridge", years.old.run_file, years.new.run_file, "--report", "report.html"
    done = command(*arguments, cwd=years.folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert list(pd.read_csv(years.folder / "bridge.csv")) == ["step", "valuation", "change", "standard_error"]
    assert "Bridge from the last valuation" in (years.folder / "report.html").read_text()
    assert "exists already" in command(*arguments, cwd=years.folder).stderr


def as_expected(years, old_contract, new_contract, term=10, **tables):
    """The bridges of one pension, in a year in which nothing but time happens."""
    valuations = {"best": {"method": "best_estimate"}, "net": {"method": "best_estimate", "net": True}}
    tables = {"mortality": {"model": "none"}, "market": {"rate": 0}, "valuations": valuations} | tables
    for year, (project, contract) in enumerate(((years.old, old_contract), (years.new, new_contract))):
        policy = {"policy": 1, "contract": "pension", "age": 70 + year, "term": term - year}
        contracts = {"pension": {"type": "annuity", "payment": 1000} | contract}
        project.set([policy], contracts=contracts, valuation_date=[OLD, NEW][year], **tables)
    return years.bridge().whole.set_index(["valuation", "step"])["change"]


def test_a_net_valuation_is_expected_to_pay_its_net_flows(years):
    ceded = {"reinsurance": {"share": 0.6}}
    found = as_expected(years, ceded, ceded)
    assert (found["best", "expected_flows"], found["net", "expected_flows"]) == pytest.approx((-1000, -400))
    np.testing.assert_allclose(found["net"]["unwinding":"method"], 0, atol=1e-8)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"deferral": 5}, {"deferral": 4}),
        ({"indexation": 0.03}, {"indexation": 0.03, "payment": 1030}),
        (
            {"expense": 100, "expense_link": True, "expense_inflation": 0.01},
            {"expense": 101 * float(np.exp(0.02)), "expense_link": True, "expense_inflation": 0.01},
        ),
    ],
)
def test_what_a_contract_counts_from_today_moves_on_with_the_date(years, old, new):
    found = as_expected(years, old, new, market={"rate": 0, "inflation": {"rate": 0.02}})
    np.testing.assert_allclose(found["best"]["unwinding":"method"], 0, atol=1e-8)


def test_new_rules_of_the_standard_formula_are_a_change_of_method(years):
    valuations = {"formula": {"method": "standard_formula", "charges": NO_OTHER_CHARGES}}
    for project, date in ((years.old, "2027-01-29"), (years.new, "2027-01-30")):
        project.write("assets.csv", "asset,kind,value\nBank,cash,100\n")
        project.set(valuation_date=date, valuations=valuations, assets={"file": "assets.csv"})
    found = years.changes("formula")
    assert found["method"] == pytest.approx(found["closing"] - found["opening"])
    assert found["method"] != 0


def test_the_next_bridge_removes_the_files_that_a_killed_one_left(years, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(temporary := tmp_path / "temporary"))
    temporary.mkdir()
    years.old.set()
    years.new.set(market={"rate": 0.04})
    arguments = "bridge", years.old.run_file, years.new.run_file, "--out", tmp_path / "bridge.csv"
    with subprocess.Popen([LIFECUBE, *arguments], stdout=subprocess.PIPE, text=True) as killed:
        assert any("Valuing" in line for line in killed.stdout)
        killed.kill()
    assert list(temporary.iterdir())
    assert fresh_command(*arguments).returncode == 0
    assert not list(temporary.iterdir())
