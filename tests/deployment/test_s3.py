"""Inputs and results on a real S3 server."""

import signal
import time
import uuid
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.inputs.loading import load_run_file
from cluster.inputs.stamps import Stamp, sha256
from cluster.run import run_job
from cluster.storage import lease, location
from cluster.storage.dated import DatedName
from cluster.storage.location import Location, RemoteLocation
from scenarios.base.faults import InputError, RunError
from tests.deployment.processes import until
from tests.projects import OneByOne


@pytest.fixture
def folder(s3, processes, monkeypatch):
    """A new prefix on the server, which this process and those that it starts can reach."""
    processes.environment |= s3.environment
    for name, value in s3.environment.items():
        monkeypatch.setenv(name, value)
    location._s3.cache_clear()
    return f"s3://books/{uuid.uuid4().hex}"


def upload(s3, project, folder):
    for name in ("run.toml", "policies.csv", "lee_carter.csv"):
        s3.files.put_file(str(project.folder / name), f"{folder}/{name}")
    return f"{folder}/run.toml"


def run(run_file, out, overwrite=True):
    return run_job(load_run_file(run_file), Location.of(out), OneByOne(), overwrite=overwrite)


def test_a_run_rides_out_a_pause_and_resumes_after_an_outage(s3, processes, book, folder):
    arguments = "run", upload(s3, book, folder), "--out", f"{folder}/result.zarr"

    def has_done(task):
        return any(f"/done/{task}-" in name for name in s3.files.find(f"{folder}/.result.zarr.work"))

    command = processes.lifecube(*arguments)
    until(lambda: has_done("simulate_market"), "the start of the run")
    s3.gateway.signal(signal.SIGSTOP)
    time.sleep(2)
    s3.gateway.signal(signal.SIGCONT)
    until(lambda: has_done("write_present_value"), "the middle of the run")
    s3.gateway.kill()
    try:
        command.fails(f"error: {folder}/result.zarr: S3 failed")
    finally:
        s3.start()
    assert not s3.files.find(f"{folder}/result.zarr")

    assert "Resuming" in processes.lifecube(*arguments).succeeds().stdout
    result = s3.open(f"{folder}/result.zarr")
    xr.testing.assert_equal(result, book.clean)
    assert result.attrs["input_hashes"][f"{folder}/policies.csv"] in book.clean.attrs["input_hashes"].values()
    assert not Location.of(f"{folder}/.result.zarr.work").files()


def test_an_outage_while_the_book_is_read_gives_an_error_and_a_rerun_recovers(s3, processes, long_book, folder):
    arguments = "run", long_book.run_file, "--out", f"{folder}/result.zarr"
    command = processes.lifecube(*arguments, "--performance-report", f"{folder}/dask.html")  # which needs a cluster
    until(lambda: any("/staging/" in name for name in s3.files.find(folder)), "the reading of the book")
    s3.gateway.kill()
    try:
        command.fails(f"error: {folder}/result.zarr: S3 failed")
    finally:
        s3.start()
    assert "Dashboard" in command.stdout
    assert "Book:" not in command.stdout

    processes.lifecube(*arguments).succeeds()
    xr.testing.assert_equal(s3.open(f"{folder}/result.zarr"), long_book.clean)
    assert not Location.of(f"{folder}/.result.zarr.work").files()


def test_a_result_is_replaced_only_when_asked_and_then_whole(s3, project, folder):
    out = f"{folder}/result.zarr"
    run(project.set(stresses={"up": {"rates": 0.01}}), out)
    with pytest.raises(InputError, match="a result is there already"):
        run(project.set(stresses={}), out, overwrite=False)
    run(project.run_file, out)
    xr.testing.assert_equal(s3.open(out), project.run())
    assert not [name for name in s3.files.find(out) if "stress" in name]

    s3.files.pipe_file(f"{folder}/mine/notes.txt", b"mine")
    for name in ("mine", "mine/notes.txt"):
        with pytest.raises(InputError, match="not a lifecube result"):
            run(project.run_file, f"{folder}/{name}")


def test_a_copy_that_is_cut_short_does_not_open_and_a_rerun_completes_it(s3, project, folder, monkeypatch):
    out, copy, calls = f"{folder}/result.zarr", RemoteLocation.copy_files, []
    run(project.set(), out)

    def failing(*arguments):
        if calls:
            raise ConnectionResetError("cut")
        calls.append(copy(*arguments))

    with monkeypatch.context() as patched, pytest.raises(RunError, match="S3 failed"):
        patched.setattr(RemoteLocation, "copy_files", failing)
        run(project.set(market={"rate": 0.05}), out)
    with pytest.raises(FileNotFoundError):
        s3.open(out)
    run(project.run_file, out, overwrite=False)
    xr.testing.assert_equal(s3.open(out), project.run())


def test_faults_name_the_file_on_s3(s3, project, folder):
    project.set("policy,contract,age\n1,term,4S\n")
    with pytest.raises(InputError, match=f'^{folder}/policies.csv, row 2, column age: "4S"'):
        run(upload(s3, project, folder), project.out)
    with pytest.raises(
        InputError, match=r'portfolio\.file: .*polices\.csv: there is no such file\. Did you mean "policies'
    ):
        run(project.set(portfolio={"file": f"{folder}/polices.csv"}), project.out)


def test_a_parquet_folder_is_read_from_s3(s3, project, folder):
    for part in (1, 2):
        policy = pd.DataFrame([{"policy": part, "contract": "term", "age": 40, "term": 1, "maturity_benefit": part}])
        s3.files.pipe_file(f"{folder}/book/{part}.parquet", policy.to_parquet())
    result = project.run(portfolio={"file": f"{folder}/book"}, market={"rate": 0.0}, mortality={"model": "none"})
    assert result["policy_value"].values.tolist() == [[1, 2]]


@pytest.fixture
def fetched(monkeypatch):
    """The bytes of a book that are fetched by tasks and by the client. `fetched.cluster` computes the tasks."""

    class Cluster(OneByOne):
        def compute(self, graph):
            found.side = "tasks"
            try:
                return super().compute(graph)
            finally:
                found.side = "client"

    def counted(location, start, stop):
        found.bytes[found.side] += stop - start
        return read_range(location, start, stop)

    found, read_range = SimpleNamespace(side="client", bytes=Counter(), cluster=Cluster()), RemoteLocation.read_range
    monkeypatch.setattr(RemoteLocation, "read_range", counted)
    monkeypatch.setattr(RemoteLocation, "download", lambda *_: pytest.fail("it was copied whole"))
    return found


def large_book(size=900_000):
    """Its amounts do not compress, so it is over 8 MiB in any format."""
    rows, amounts = np.arange(size), np.random.default_rng(0).uniform(1, 2, size)
    return pd.DataFrame({"policy": rows, "contract": "term", "age": 40, "term": 1, "maturity_benefit": amounts})


AT_FACE_VALUE = {"market": {"rate": 0.0}, "mortality": {"model": "none"}, "grid": {"steps_per_year": 1}}


@pytest.mark.parametrize("name", ["book.parquet", "book.csv", "book"])
def test_workers_read_a_large_book_where_it_lies(s3, project, folder, fetched, name):
    book, path = large_book(), project.folder / name
    if name == "book.csv":
        book.to_csv(path, index=False)
    else:
        book.to_parquet(path, row_group_size=50_000, partition_cols=["contract"] if name == "book" else None)
    s3.files.put(str(path), f"{folder}/{name}", recursive=path.is_dir())
    portfolio = {"file": f"{folder}/{name}"} | ({"encoding": "utf-8"} if name == "book.csv" else {})
    result = project.run(cluster=fetched.cluster, portfolio=portfolio, **AT_FACE_VALUE)
    np.testing.assert_allclose(result["policy_value"][0], book["maturity_benefit"], rtol=1e-14)
    assert result.attrs["input_hashes"][f"{folder}/{name}"] == sha256(path)
    size = Stamp.of(path).size
    assert fetched.bytes["client"] < size / 2
    assert fetched.bytes["tasks"] >= 2 * size  # read, and hashed


def test_a_large_book_on_s3_is_checked_and_bridged(s3, processes, project, folder):
    book, name = large_book(), f"{folder}/book.parquet"
    s3.files.pipe_file(name, book.to_parquet())
    old = project.set(portfolio={"file": name}, **AT_FACE_VALUE).rename(project.folder / "old.toml")
    new = project.set(market={"rate": 0.25})
    assert "900,000 policies" in processes.lifecube("check", old).succeeds().stdout
    processes.lifecube("bridge", old, new, "--out", project.folder / "bridge.csv").succeeds()
    changes = pd.read_csv(project.folder / "bridge.csv").set_index("step")["change"]
    assert changes["market"] == pytest.approx(book["maturity_benefit"].sum() * (np.exp(-0.25) - 1))


def test_a_large_book_on_s3_has_its_faults_named_and_must_not_change(s3, project, folder, monkeypatch):
    book, name = large_book(), f"{folder}/book.parquet"
    sound = book.to_parquet()
    book.loc[800_000, "policy"] = 7
    s3.files.pipe_file(name, book.to_parquet())
    with pytest.raises(InputError, match=f"^{name}, row 800001.*row 8"):
        project.run(portfolio={"file": name}, **AT_FACE_VALUE)

    loaded = load_run_file(project.run_file)
    s3.files.pipe_file(name, sound + sound)  # after its size was noted
    with pytest.raises(RunError, match=f"{name} changed while it was being read"):
        run_job(loaded, Location.of(project.out), OneByOne())


def test_the_client_reads_a_large_book_if_the_workers_keys_are_refused(s3, processes, project, folder):
    book, name = large_book(), f"{folder}/book.parquet"
    s3.files.pipe_file(name, book.to_parquet())
    scheduler = processes.scheduler()
    processes.worker(scheduler, env={"AWS_SECRET_ACCESS_KEY": "another-dummy"})
    run_file = project.set(portfolio={"file": name}, **AT_FACE_VALUE)
    processes.lifecube("run", run_file, "--scheduler", scheduler.address, "--wait", 60).succeeds()
    value = xr.open_zarr(processes.folder / "result.zarr")["value"].values
    np.testing.assert_allclose(value, book["maturity_benefit"].sum())


def test_wrong_keys_and_a_missing_bucket_give_clear_errors(processes, project, folder):
    wrong = {"AWS_SECRET_ACCESS_KEY": "another-dummy"}
    processes.lifecube("run", project.set(), "--out", f"{folder}/r.zarr", env=wrong).fails("Check AWS_ACCESS_KEY_ID")
    with pytest.raises(RunError, match="Check that the bucket exists"):
        run(project.run_file, "s3://absent/result.zarr")


def test_the_server_lets_one_of_two_runs_take_the_lease(folder, monkeypatch):
    work = Location.of(f"{folder}/work")
    assert [(work / "file").create(data) for data in (b"first", b"second")] == [True, False]
    with lease.Lease(work, work).held():
        monkeypatch.setattr(lease, "_machine", lambda: ["elsewhere", None])
        with pytest.raises(RunError, match="another run is writing it"):
            lease.Lease(work, work)


def test_the_result_before_is_found_on_s3(project, folder):
    import datetime

    run(project.set(), f"{folder}/2026-01-30.zarr")
    previous = DatedName(folder + "/{date}.zarr", datetime.datetime(2026, 2, 2), None).previous()
    assert str(previous) == f"{folder}/2026-01-30.zarr"
