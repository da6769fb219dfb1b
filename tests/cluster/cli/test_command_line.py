import contextlib
import datetime
import os
import pty
import re
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr
from distributed import LocalCluster

from tests.commands import LIFECUBE, command, fresh_command
from tests.projects import ROOT, mixed_book, run_here


def test_the_starter_project_checks_and_runs(tmp_path):
    assert command("init", cwd=tmp_path).returncode == 0
    checked = command("check", "run.toml", cwd=tmp_path)
    assert re.search(r"death_benefit +36,000,000.00", checked.stdout)  # 120 × 200,000 + 80 × 150,000
    assert "No faults, 0 warnings" in checked.stdout
    assert len(list(tmp_path.iterdir())) == 3

    done = fresh_command("run", "run.toml", "--out", "result.zarr", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    result = xr.open_zarr(tmp_path / "result.zarr").sel(valuation="best")
    value, error = (round(float(result[name]), -3) for name in ("value", "standard_error"))
    assert re.search(rf"best +{value:,.0f} \+- {error:,.0f}\n", done.stdout)
    assert "Dashboard" not in done.stdout  # so small a run starts no cluster
    assert "Result: result.zarr" in done.stdout
    assert "\r" not in done.stdout

    assert "exists already" in command("init", cwd=tmp_path).stderr
    retried = command("run", "run.toml", "--out", "result.zarr", cwd=tmp_path)
    assert (retried.returncode, retried.stderr) == (0, "")
    assert done.stdout[done.stdout.index("\n\n") :].partition("Result:")[0] in retried.stdout
    with (tmp_path / "run.toml").open("a") as file:
        file.write("\n[stresses.up]\nrates = 0.01\n")
    again = command("run", "run.toml", "--out", "result.zarr", cwd=tmp_path)
    assert again.returncode == 2
    assert "--overwrite" in again.stderr


def test_bad_input_ends_with_code_2_and_leaves_nothing(project):
    project.set("policy,contract,age\n1,term,4S\n")
    done = command("run", "run.toml", cwd=project.folder)
    assert done.returncode == 2
    assert done.stderr.startswith('error: policies.csv, row 2, column age: "4S" is not a number.')
    assert "Dashboard" not in done.stdout
    assert sorted(path.name for path in project.folder.iterdir()) == ["lee_carter.csv", "policies.csv", "run.toml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Missing argument"),
        (["absent.toml"], "absent.toml: it cannot be read"),
        (["run.toml", "--memory", "lots"], '--memory: "lots" is not a size'),
        (["run.toml", "--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "cannot go with --scheduler"),
        (["run.toml", "--out", "policies.csv", "--overwrite"], "not a lifecube result"),
        (["run.toml", "--out", "policies.csv/result.zarr"], "nothing can be written there"),
    ],
)
def test_a_bad_argument_ends_with_code_2(project, arguments, message):
    project.set()
    done = command("run", *arguments, cwd=project.folder)
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (2, True, False), done.stderr


def test_names_cannot_command_the_terminal(project):
    project.set(valuations={"\x1b[31m[bold]red": {"method": "best_estimate"}})
    assert "\\x1b[31m[bold]red" in command("run", "run.toml", cwd=project.folder).stdout


def test_a_terminal_gets_a_progress_bar(project):
    project.set()
    ours, theirs = pty.openpty()
    with subprocess.Popen([LIFECUBE, "run", "run.toml"], cwd=project.folder, stdout=theirs):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert b"% Completed" in shown
    assert b"Result:" in shown


def test_the_local_cluster_listens_on_loopback_only_and_stops_cleanly(project):
    policies, tables = mixed_book(3000)
    project.set(policies, grid={"financial": 50_000, "actuarial": 256}, **tables)
    with subprocess.Popen(
        [LIFECUBE, "run", "run.toml"], cwd=project.folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stdout if line.startswith("Dashboard: http://127.0.0.1:"))
        listening = {c.laddr.ip for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"}
        process.send_signal(signal.SIGTERM)
        _, errors = process.communicate()
    assert listening == {"127.0.0.1"}
    assert (process.returncode, errors) == (1, "Stopped. The same command resumes a run where it was.\n")
    assert not project.out.exists()


def test_a_running_cluster_gives_the_same_figures(project):
    policies, tables = mixed_book(9)
    expected = project.run(policies, grid={"financial": 600, "actuarial": 100}, **tables)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        done = command(
            "run", "run.toml", "--out", "there.zarr", "--scheduler", cluster.scheduler_address, cwd=project.folder
        )
    assert done.returncode == 0, done.stderr
    xr.testing.assert_allclose(xr.open_zarr(project.folder / "there.zarr"), expected, rtol=1e-10)


def test_an_adaptive_cluster_starts_from_no_workers(project):
    expected = project.run()
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=1)  # which lets an idle worker go at once
        done = command(
            "run",
            "run.toml",
            "--out",
            "there.zarr",
            "--scheduler",
            cluster.scheduler_address,
            "--wait",
            60,
            cwd=project.folder,
        )
    assert done.returncode == 0, done.stderr
    xr.testing.assert_equal(xr.open_zarr(project.folder / "there.zarr"), expected)


def test_a_retry_finds_its_result_and_ends_as_the_first_try_would_have(project):
    night = "run", "run.toml", "--out", "{valuation_date}.zarr", "--compare"
    for day, rate in ((30, 0.03), (31, 0.05)):
        run_file = project.set(valuation_date=datetime.date(2026, 1, day), market={"rate": rate})
        run_here(run_file, project.folder / f"2026-01-{day}.zarr")
    stored = (project.folder / "2026-01-31.zarr/zarr.json").read_bytes()
    (project.folder / ".2026-01-31.zarr.work/0123456789ab/done").mkdir(parents=True)  # it died before it could tidy up

    moved = command(*night, "--threshold", "2%", "--scheduler", "tcp://127.0.0.1:1", cwd=project.folder)
    assert (moved.returncode, "beyond the threshold of 2%" in moved.stderr) == (3, True), moved.stderr
    assert command(*night, "--threshold", "50%", cwd=project.folder).returncode == 0
    assert not list(project.folder.glob(".*"))

    project.write("policies.csv", "policy,contract,age,term,death_benefit\n1,term,40,10,1001\n")
    other = command(*night, cwd=project.folder)
    assert (other.returncode, "a result is there already" in other.stderr) == (2, True)
    assert (project.folder / "2026-01-31.zarr/zarr.json").read_bytes() == stored


LANDINGS = {
    "a garbage collector's callback": "gc.callbacks.append(lambda *_: gc.callbacks.clear() or stop()); gc.collect()",
    "a finaliser": "type('Doomed', (), {'__del__': lambda self: stop()})()",
    "a library that swallows all": "with contextlib.suppress(BaseException): stop()",
    "one that raises another": "with contextlib.ExitStack() as stack: stack.callback(int, 'x'); stop()",
}


@pytest.mark.parametrize("landing", LANDINGS.values(), ids=LANDINGS)
def test_sigterm_stops_the_command_wherever_it_lands_and_lets_it_tidy_up(landing):
    script = f"""
import contextlib, gc, signal, time
from cluster import cli

def stop():
    signal.raise_signal(signal.SIGTERM)

@cli.app.command()
def work():
    try:
        {landing}
        time.sleep(60)
    finally:
        time.sleep(0.5)
        print("tidied up")

cli.main()
"""
    done = subprocess.run([sys.executable, "-c", script, "work"], capture_output=True, text=True, timeout=50)
    assert (done.returncode, done.stdout) == (1, "tidied up\n")
    assert done.stderr == "Stopped. The same command resumes a run where it was.\n"


def test_help_loads_no_heavy_library():
    script = "import sys, cluster.cli; print(sorted({'numpy', 'pandas', 'pydantic', 'dask'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_the_wheel_holds_all_that_a_run_needs(tmp_path):
    import shutil
    import zipfile

    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "__pycache__", "*.egg-info")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(tmp_path / "site")
    script = "import cluster.cli as cli; print(cli.__file__); cli.main()"
    for arguments in (["init"], ["check", "run.toml"]):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        printed = subprocess.check_output(
            [sys.executable, "-c", script, *arguments], cwd=tmp_path, env=environment, text=True
        )
        assert printed.startswith(str(tmp_path / "site"))
    assert "No faults" in printed
    packaged = {path.relative_to(tmp_path / "site") for path in (tmp_path / "site").rglob("*.py")}
    assert packaged == {
        path.relative_to(ROOT)
        for name in ("lifecube", "cluster", "valuation", "scenarios")
        for path in (ROOT / name).rglob("*.py")
    }


def test_a_run_takes_the_kernels_that_an_image_brings(project):
    """As the Dockerfile has it: one run fills a folder, and another with an empty cache then compiles nothing."""
    project.set()
    ready, cache = str(project.folder / "ready"), str(project.folder / "cache")
    named = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_DEBUG_CACHE": "1"}
    first = fresh_command("run", "run.toml", cwd=project.folder, env=named | {"NUMBA_CACHE_DIR": ready})
    assert "data saved" in first.stdout
    folders = {"NUMBA_CACHE_DIR": cache, "LIFECUBE_KERNELS": ready}
    second = fresh_command("run", "run.toml", "--overwrite", cwd=project.folder, env=named | folders)
    assert "data loaded" in second.stdout
    assert "data saved" not in second.stdout


@pytest.mark.slow
def test_after_compile_no_starter_waits_for_a_kernel(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    assert "data saved" in fresh_command("compile", env=environment).stdout
    for book in ("mixed", "protection", "income", "pension", "with-profit", "year-end"):
        fresh_command("init", book, "--book", book, cwd=tmp_path)
        done = fresh_command("run", "run.toml", cwd=tmp_path / book, env=environment)
        assert done.returncode == 0
        assert "data saved" not in done.stdout


def test_a_run_needs_no_writable_cache(project, tmp_path):
    """A file stands where each of numba's folders would go, which stops even the superuser."""
    for package in ("lifecube", "cluster", "valuation", "scenarios"):
        shutil.copytree(ROOT / package, tmp_path / "installed" / package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [each.parent for each in (tmp_path / "installed").rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    home = project.write("home", "")
    places = {
        "HOME": home,
        "XDG_CACHE_HOME": home,
        "NUMBA_CACHE_DIR": home / "cache",
        "PYTHONPATH": tmp_path / "installed",
    }
    done = fresh_command(
        "run", project.set(), "--out", project.out, env=os.environ | {k: str(x) for k, x in places.items()}
    )
    assert (done.returncode, done.stderr) == (0, "")
