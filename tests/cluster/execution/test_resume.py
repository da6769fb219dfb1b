"""Runs that stop at a chosen task. Faults of real processes and servers are in tests/deployment."""

import json
import pickle
import shutil
import tomllib
import zlib

import pytest
import xarray as xr

from cluster import run
from cluster.execution import provenance
from cluster.inputs.loading import load_run_file
from cluster.queries.scenario_files import export_scenarios
from cluster.storage import lease
from cluster.storage.location import Location
from cluster.storage.workspace import workspace
from scenarios.base.faults import Findings, RunError
from tests.projects import DEVIATION, THREE_VALUATIONS, Counting, mixed_book


def stop(project, limit):
    with pytest.raises(KeyboardInterrupt):
        project.run(cluster=Counting(limit))
    return project.folder / ".result.zarr.work"


@pytest.fixture
def clean(project):
    policies, tables = mixed_book(12)
    grid, counting = {"financial": 64, "actuarial": 32, "steps_per_year": 1}, Counting()
    result = project.run(policies, counting, grid=grid, chunks={"policies": 2, "financial": 32}, **tables)
    return result, counting.done


@pytest.mark.parametrize(
    "valuations",
    [
        {"best": THREE_VALUATIONS["best"]},
        THREE_VALUATIONS
        | {
            "consistent": {"method": "time_consistent", "principle": DEVIATION, "degree": 1},
            "robust": {"method": "robust_best_estimate", "bound": 0.3},
            "capital": {"method": "scr", "assets": 1000, "fund": "bonds", "paths": 512},
        },
    ],
    ids=["one pass", "every method"],
)
def test_a_run_that_is_stopped_again_and_again_ends_with_the_same_bits(project, valuations):
    policies, tables = mixed_book(9)
    tables |= {"valuations": valuations, "stresses": {"s": {"funds": -0.1, "valuations": ["best"]}}}
    whole, last = Counting(), Counting()
    grid = {"financial": 128, "actuarial": 32, "steps_per_year": 1}
    expected = project.run(policies, whole, grid=grid, chunks={"policies": 2, "financial": 64}, **tables)
    for share in (0.1, 0.3, 0.3):
        stop(project, int(share * whole.done.total()))
    found = project.run(cluster=last)
    xr.testing.assert_equal(found, expected)
    assert {key for key, kept in found.attrs.items() if kept != expected.attrs[key]} <= {"created", "graph", "timings"}
    assert found.attrs["graph"]["resumed"] > 0.1 * found.attrs["graph"]["tasks"]
    assert last.done["project"] < 0.7 * whole.done["project"]
    assert not list(project.folder.glob(".*"))


def test_a_run_on_outside_scenarios_resumes(project, clean):
    market = export_scenarios(load_run_file(project.run_file), project.folder / "s.csv", None, False, False, Findings())
    project.set(market=tomllib.loads(market)["market"] | {"rate": 0.02})
    stop(project, 30)
    found = project.run()
    assert found.attrs["graph"]["resumed"] > 0
    xr.testing.assert_allclose(found["value"], clean[0]["value"] - clean[0]["present_value_correction"], rtol=1e-10)


def test_more_workers_resume_the_same_tasks_and_less_memory_does_not(project, clean):
    stop(project, 30)
    assert project.run(cluster=Counting(threads=64)).attrs["graph"]["resumed"] > 0
    stop(project, 30)
    assert project.run(cluster=Counting(memory=1 << 30)).attrs["graph"]["resumed"] == 0


@pytest.mark.parametrize("change", ["inputs", "settings", "code"])
def test_nothing_is_resumed_after_any_change(project, clean, change, monkeypatch, caplog):
    stop(project, 30)
    if change == "inputs":
        project.write("policies.csv", (project.folder / "policies.csv").read_text().replace(",150.0", ",151.0"))
    elif change == "settings":
        project.set(seed=2)
    else:
        monkeypatch.setattr(provenance, "source_hash", lambda: "another")
    again = Counting()
    with caplog.at_level("INFO", "lifecube"):
        project.run(cluster=again)
    assert again.done == clean[1]
    assert f"it had other {change}" in caplog.text


def test_bad_input_leaves_unfinished_work_to_be_resumed(project, clean):
    stop(project, 30)
    policies = (project.folder / "policies.csv").read_text()
    with pytest.raises(ValueError, match="is not a number"):
        project.run(policies.replace(",150.0", ",x"))
    assert project.run(policies).attrs["graph"]["resumed"] > 0


class Harmful:
    def __reduce__(self):
        return pytest.fail, ("a checkpoint ran code",)


@pytest.mark.parametrize("damage", ["cut", "foreign", "chunk"])
def test_damaged_work_is_an_error_and_the_next_run_starts_afresh(project, clean, damage):
    work = stop(project, 30)
    checkpoint, foreign = next(work.glob("*/done/simulate_market-*")), pickle.dumps(Harmful())
    if damage == "chunk":
        next(work.glob("*/result/book/policy_codes/c/0/0")).unlink()
    else:
        whole = foreign + zlib.crc32(foreign).to_bytes(4, "little")
        checkpoint.write_bytes(checkpoint.read_bytes()[:-9] if damage == "cut" else whole)
    with pytest.raises(RunError, match="missing or corrupt"):
        project.run()
    xr.testing.assert_equal(project.run(), clean[0])


def test_a_chunk_that_goes_missing_after_it_was_written_is_found(project, clean, monkeypatch):
    write = run.write_results

    def losing(*arguments):
        next(project.folder.glob(".result.zarr.work/*/result/policy_value/c/0/0")).unlink()
        return write(*arguments)

    monkeypatch.setattr(run, "write_results", losing)
    with pytest.raises(RunError, match="policy_value/c/0/0 is missing"):
        project.run()
    xr.testing.assert_identical(project.group(None), clean[0])


def test_an_input_that_changes_while_it_is_read_stops_the_run(project, monkeypatch):
    read = run.read_inputs

    def meanwhile(*arguments):
        project.write("policies.csv", "policy,contract,age,term\n2,term,50,1\n")
        return read(*arguments)

    monkeypatch.setattr(run, "read_inputs", meanwhile)
    with pytest.raises(RunError, match="changed while it was being read"):
        project.run()


def test_a_result_that_was_moved_aside_by_a_run_that_died_comes_back(project, clean):
    (project.folder / ".result.zarr.work").mkdir()
    project.out.rename(project.folder / ".result.zarr.work/replaced")
    stop(project, 0)
    xr.testing.assert_identical(project.group(None), clean[0])


def test_a_silent_run_on_another_machine_loses_its_lease_and_cannot_store(project, monkeypatch):
    out = Location.of(project.out)
    monkeypatch.setattr(lease, "_is_alive", lambda holder: None)
    monkeypatch.setattr(lease, "EXPIRY", 0.2)
    monkeypatch.setattr(lease.Lease, "_renew", lambda *arguments: None)
    monkeypatch.setattr(lease, "RENEWAL", 0.05)
    with workspace(out, overwrite=True) as silent:
        silent.attempt.result.create("value", [1])
        expected = project.run()
        with pytest.raises(RunError, match="another run has taken it over"):
            silent.publish()
    xr.testing.assert_identical(project.group(None), expected)


def test_a_live_run_on_another_machine_keeps_its_lease(project, monkeypatch):
    monkeypatch.setattr(lease, "_is_alive", lambda holder: None)
    monkeypatch.setattr(lease, "RENEWAL", 0.05)
    with workspace(Location.of(project.out), overwrite=True), pytest.raises(RunError, match="another run is writing"):
        project.run()


def test_tasks_have_names_that_say_what_they_do(project, clean):
    assert {"simulate_market", "project", "add_present_values", "estimate", "allocate", "write_policies"} <= set(
        clean[1]
    )
    assert not set(clean[1]) & {"getattr", "getitem", "add_up", "perform"}
    assert json.loads((project.out / "zarr.json").read_text())["attributes"]["graph"]["tasks"] >= clean[1].total()


def test_what_a_file_manager_leaves_is_in_nobodys_way(project, clean):
    work = stop(project, 30)
    shutil.rmtree(project.out)
    project.out.mkdir()
    for folder in (project.out, work, *work.iterdir()):
        (folder / ".DS_Store").write_bytes(b"\0\0\0\1Bud1")
    run.run_job(load_run_file(project.run_file), Location.of(project.out), Counting())
    assert project.group(None).attrs["graph"]["resumed"] > 0
    xr.testing.assert_equal(project.group(None), clean[0])
    assert not work.exists()


def test_the_phases_of_a_run_are_timed(clean):
    timings = clean[0].attrs["timings"]
    assert list(timings) == ["start", "workers", "read", "sort", "plan", "compute", "write", "verify"]
    assert timings["compute"] > 0
