"""Each fault ends with a clean run's figures, or with a clear error from which the same command recovers."""

import re
import shutil
import signal
import socket

import pytest
import xarray as xr

from tests.commands import LIFECUBE
from tests.deployment.processes import HOST, tool, until
from tests.projects import ROOT


def assert_clean(found, book):
    """To the last bit."""
    xr.testing.assert_equal(found if isinstance(found, xr.Dataset) else xr.open_zarr(found, chunks=None), book.clean)


def mid_run(processes, command):
    until(lambda: list(processes.folder.glob(".result.zarr.work/*/done/add_present_values-*")), "the middle of the run")
    assert command.popen.poll() is None


def resumed(command):
    return int(re.search(r"Resuming: (\d+) of", command.succeeds().stdout)[1]) > 4


def test_a_run_outlives_a_worker_and_takes_on_a_new_one(processes, book):
    scheduler = processes.scheduler()
    first = processes.worker(scheduler)
    command = processes.lifecube("run", book.run_file, "--scheduler", scheduler.address, "--wait", 60)
    mid_run(processes, command)
    first.signal(signal.SIGSTOP)  # so that the run cannot end before the second has joined
    second = processes.worker(scheduler)
    until(lambda: "Registered to" in second.stderr, "the second worker")
    first.kill()
    assert command.succeeds().stderr == ""
    assert_clean(processes.folder / "result.zarr", book)


def test_losing_the_scheduler_and_then_all_workers_gives_errors_and_a_rerun_recovers(processes, book):
    """The second scheduler has no bytecode, so it takes longer than --wait to import the engine."""
    scheduler = processes.scheduler()
    other = processes.scheduler(env={"PYTHONPYCACHEPREFIX": str(processes.folder / "bytecode")})
    processes.worker(scheduler)
    worker = processes.worker(other)
    command = processes.lifecube("run", book.run_file, "--scheduler", scheduler.address, "--wait", 30)
    mid_run(processes, command)
    scheduler.kill()
    command.fails("the scheduler was lost in mid-run")

    command = processes.lifecube("run", book.run_file, "--scheduler", other.address, "--wait", 4)
    until(lambda: "Dashboard" in command.stdout, "the second try")
    worker.kill()
    command.fails("all workers are gone")
    assert not (processes.folder / "result.zarr").exists()
    assert resumed(processes.lifecube("run", book.run_file))
    assert_clean(processes.folder / "result.zarr", book)


def mid_reading(processes, command):
    until(lambda: list(processes.folder.glob(".result.zarr.work/*/staging/*.book")), "the reading of the book")
    assert "Book:" not in command.stdout


def test_reading_outlives_a_worker_and_a_lost_scheduler_gives_an_error(processes, long_book):
    """The second worker has no such file, as on another machine. So the client reads the pieces that fall to it."""
    lost, scheduler = processes.scheduler(), processes.scheduler()
    processes.worker(lost)
    first = processes.worker(scheduler)
    command = processes.lifecube("run", long_book.run_file, "--scheduler", lost.address, "--wait", 60)
    mid_reading(processes, command)
    lost.kill()
    command.fails("the scheduler was lost in mid-run")
    shutil.rmtree(processes.folder / ".result.zarr.work", ignore_errors=True)  # its worker may have written on

    command = processes.lifecube("run", long_book.run_file, "--scheduler", scheduler.address, "--wait", 60)
    mid_reading(processes, command)
    first.kill()
    processes.worker(scheduler, within=(tool("bwrap"), "--dev-bind", "/", "/", "--tmpfs", long_book.folder))
    assert command.succeeds().stderr == ""
    assert_clean(processes.folder / "result.zarr", long_book)


def test_a_command_that_is_ended_while_it_reads_leaves_nothing_in_the_way(processes, long_book):
    for number in (signal.SIGTERM, signal.SIGKILL):
        command = processes.lifecube("run", long_book.run_file)
        mid_reading(processes, command)
        command.signal(number)
        if number == signal.SIGTERM:
            command.fails("Stopped.")
        command.end()
    processes.lifecube("run", long_book.run_file).succeeds()
    assert_clean(processes.folder / "result.zarr", long_book)
    assert not list(processes.folder.glob(".*"))


def test_a_scheduler_that_hangs_gives_an_error(processes, book):
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler)
    until(lambda: "Registered to" in worker.stderr, "the worker")
    command = processes.lifecube("run", book.run_file, "--scheduler", scheduler.address, "--wait", 6)
    mid_run(processes, command)
    scheduler.signal(signal.SIGSTOP)
    command.fails("the scheduler was lost in mid-run")


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGKILL, 2), (signal.SIGTERM, 2), (signal.SIGINT, 5)])
def test_a_command_that_is_ended_leaves_the_old_result_and_resumes(processes, book, project, number, workers):
    """Ctrl-C reaches the whole group of processes, and five workers are processes."""
    old = project.run()
    command = processes.lifecube("run", book.run_file, "--overwrite", "--workers", workers)
    mid_run(processes, command)
    command.signal(number)
    if number == signal.SIGKILL:
        command.end()
    else:
        command.fails("Stopped. The same command resumes")
    xr.testing.assert_identical(project.group(None), old)
    assert resumed(processes.lifecube("run", book.run_file, "--overwrite"))
    assert_clean(project.out, book)
    assert not list(processes.folder.glob(".*"))


def test_a_second_run_at_the_same_result_is_refused(processes, book, project):
    first = processes.lifecube("run", book.run_file)
    mid_run(processes, first)
    first.signal(signal.SIGSTOP)
    processes.lifecube("run", project.set(), "--overwrite").fails(
        f"another run is writing it (process {first.popen.pid}"
    )
    first.signal(signal.SIGCONT)
    first.succeeds()
    assert_clean(project.out, book)


def test_a_full_disk_gives_an_error_and_a_rerun_recovers(processes, book):
    (processes.folder / "disk").mkdir()
    script = """
        head -c 28M /dev/zero > disk/ballast
        "$0" run "$1" --out disk/result.zarr 2> first.err; echo $? > first.code
        ls disk > first.left
        rm disk/ballast
        "$0" run "$1" --out disk/result.zarr && cp -r disk/result.zarr .
    """
    small_disk = tool("bwrap"), "--dev-bind", "/", "/", "--size", 32 << 20, "--tmpfs", processes.folder / "disk"
    assert resumed(processes.start(*small_disk, "sh", "-c", script, LIFECUBE, book.run_file))
    first = [(processes.folder / f"first.{kind}").read_text() for kind in ("code", "left", "err")]
    assert first[:2] == ["1\n", "ballast\n"]
    assert re.fullmatch(r"error: .*: the disk is full\. Make room\. Then run the same command again.*\n", first[2])
    assert_clean(processes.folder / "result.zarr", book)


def test_an_unreachable_scheduler_and_one_without_workers_give_errors(processes, book):
    scheduler = processes.scheduler()
    with socket.socket() as closed:
        closed.bind((HOST, 0))
        command = processes.lifecube(
            "run", book.run_file, "--scheduler", f"{HOST}:{closed.getsockname()[1]}", "--wait", 1
        )
        command.fails("no Dask scheduler answered at")
    until(lambda: "Scheduler at" in scheduler.stderr, "the scheduler")
    processes.lifecube("run", book.run_file, "--scheduler", scheduler.address, "--wait", 3).fails(
        "had no workers for 3"
    )
    assert not list(processes.folder.glob("*.zarr*"))


def test_a_worker_with_other_code_is_refused_whenever_it_joins(processes, book):
    other = processes.folder / "other"
    for package in ("lifecube", "cluster", "valuation", "scenarios"):
        shutil.copytree(ROOT / package, other / package, ignore=shutil.ignore_patterns("*.nb[ci]"))
    rule = other / "valuation/contracts/traditional.py"
    rule.write_text(rule.read_text().replace("death=terms.death_benefit", "death=2 * terms.death_benefit"))
    scheduler = processes.scheduler()
    good = processes.worker(scheduler)
    arguments = "run", book.run_file, "--scheduler", scheduler.address, "--wait", 60
    command = processes.lifecube(*arguments)
    mid_run(processes, command)
    good.kill()
    processes.worker(scheduler, env={"PYTHONPATH": str(other)})
    command.fails("error: a worker has lifecube")
    processes.lifecube(*arguments).fails(f"error: the worker tcp://{HOST}:")
    assert resumed(processes.lifecube("run", book.run_file))
    assert_clean(processes.folder / "result.zarr", book)
