"""The GPU's figures are the processor's. They run on numba's simulator, unless `make test-gpu` asks for a real one."""

import os
import re
import subprocess
import sys

import numba
import pytest
import xarray as xr
from distributed import LocalCluster

from cluster.execution import client
from cluster.execution.choice import ClusterChoice
from cluster.report.summary import book_lines
from scenarios.base.faults import RunError
from tests.commands import command, fresh_command
from tests.projects import HAS_GPU, ROOT, mixed_book
from tests.valuation.kernels.gpu.books import BOOKS, every_contract, one_long_chunk
from valuation.kernels import projector
from valuation.kernels.gpu import availability

needs_cuda = pytest.mark.skipif(sys.platform != "linux", reason="`make test` installs NVIDIA's compiler only on Linux")


@pytest.fixture
def gpu(monkeypatch):
    if not HAS_GPU:
        monkeypatch.setenv("NUMBA_ENABLE_CUDASIM", "1")
        numba.config.reload_config()


@pytest.mark.parametrize("book", BOOKS)
def test_the_gpu_gives_the_processors_figures(project, gpu, monkeypatch, book):
    book(project)
    expected, on_processor = project.run(), projector.kernel

    def once_only(contract, *, by_scenario, **options):
        assert not by_scenario
        return on_processor(contract, by_scenario=by_scenario, **options)

    monkeypatch.setattr(projector, "kernel", once_only)
    found = project.run(on_gpu=True)
    xr.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    assert found.attrs["on_gpu"] == [name for name in project.settings["contracts"] if name not in ("term", "pension")]


def test_small_batches_give_the_same_figures_and_the_same_run_the_same_bits(project, gpu, monkeypatch):
    one_long_chunk(project)
    project.set(grid={"financial": 32, "control_variates": False}, portfolio={"segments": "channel"}, stresses={})
    expected = project.run()
    monkeypatch.setattr("valuation.kernels.gpu.batches.CHUNK", 2)
    monkeypatch.setattr("valuation.engine.on_gpu.SURVIVAL_AT_ONCE", 1)
    monkeypatch.setattr("valuation.engine.on_gpu.floats_at_once", lambda: 100_000)
    found = project.run(on_gpu=True)
    xr.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    xr.testing.assert_equal(project.run(on_gpu=True), found)


def test_the_command_says_what_runs_where(project, gpu):
    policies, tables = mixed_book(3)
    project.set(policies, grid={"financial": 32, "actuarial": 2, "steps_per_year": 1}, **tables)
    done = fresh_command("run", "run.toml", "--gpu", cwd=project.folder)
    assert re.search(r"On the GPU.*: savings\nOn the CPU: term, since it needs no projection", done.stdout), done.stderr
    xr.testing.assert_allclose(project.group(None), project.run(), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("tables", "line"),
    [
        ({"portfolio": {"deaths": "sampled"}}, "On the CPU: savings, since deaths are sampled"),
        ({"correlation": {"equity": {"mortality": 0.3}}}, "On the CPU: savings, since survival follows the market"),
        ({"grid": {"financial": 64, "scenarios_per_policy": 32}}, "since policies have scenarios of their own"),
        (
            {"valuations": {"sf": {"method": "standard_formula", "rules": 2015}}},
            "their own that these valuations make: sf",
        ),
    ],
)
def test_what_the_gpu_does_not_cover_is_named(project, tables, line):
    every_contract(project)
    project.set(valuations={"best": {"method": "best_estimate"}})
    assert line in book_lines(project.check(on_gpu=True, **tables))


@needs_cuda
def test_with_no_gpu_the_error_comes_before_any_work(project, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    project.set()
    done = fresh_command("run", "run.toml", "--gpu", cwd=project.folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(r"error: --gpu: no NVIDIA GPU with a driver was found. Check that .*\n", done.stderr)
    assert not list(project.folder.glob("*result*"))

    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        done = command("run", "run.toml", "--gpu", "--scheduler", cluster.scheduler_address, cwd=project.folder)
    assert done.returncode == 1
    assert re.fullmatch(r"error: --gpu: on the worker tcp://127.0.0.1:\d+, no NVIDIA GPU .*\n", done.stderr)

    monkeypatch.setattr(availability, "find_spec", lambda name: None)
    every_contract(project)
    with pytest.raises(RunError, match=r'on a worker, numba-cuda is not installed. Run pip install "\.\[gpu\]"'):
        project.run(on_gpu=True)


def test_each_gpu_gets_a_worker_that_sees_it_alone(gpu, monkeypatch):
    monkeypatch.setattr(client, "visible_gpus", lambda: ["3", "5"])
    with client.Connection(ClusterChoice(workers=4, gpu=True)) as cluster:
        seen = cluster.client.run(lambda: os.environ["CUDA_VISIBLE_DEVICES"])
        assert sorted(seen.values()) == ["3", "5"]
        assert list(cluster.client.nthreads().values()) == [2, 2]


@needs_cuda
def test_nvidias_compiler_takes_every_kernel_and_none_has_an_atomic_addition(tmp_path):
    """The simulator would run any Python at all."""
    done = subprocess.run(
        [sys.executable, "-m", "tests.valuation.kernels.gpu.compiling", tmp_path],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    kernels = [file.read_text() for file in tmp_path.glob("*.ptx")]
    assert len(list(tmp_path.glob("project_chunks-*"))) >= 5 + 2
    atomic_or_single = r"\b(atom|red)\.|\b(add|sub|mul|div|fma|cvt)\S*\.f32"
    assert all(".entry" in code and not re.search(atomic_or_single, code) for code in kernels)
