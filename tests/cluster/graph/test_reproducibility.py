import numpy as np
import pytest
import xarray as xr

from cluster.storage import book_store
from tests.commands import command
from tests.projects import mixed_book

GRID = {"financial": 300, "actuarial": 70, "steps_per_year": 4}
CORRELATED = {"correlation": {"equity": {"mortality": 0.4}, "rates": {"mortality": -0.2}}}
SAMPLED = {"portfolio": {"deaths": "sampled"}}


def assert_same(found, expected):
    """Values to 1e-12 of themselves. Margins and errors are differences of values, so to 1e-12 of those."""
    found = found.sel(policy=expected["policy"])
    for name in ("value", "policy_value", "contract_value", "present_value"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12, err_msg=name)
    for name, values in expected.items():
        scale = 1e-12 * float(abs(expected["value"]).max())
        np.testing.assert_allclose(found[name], values, rtol=1e-12, atol=scale, err_msg=name)
    assert (found["cohort"] == expected["cohort"]).all()


@pytest.mark.parametrize(
    "more", [{}, SAMPLED, CORRELATED, SAMPLED | CORRELATED], ids=["plain", "sampled", "correlated", "both"]
)
def test_results_do_not_depend_on_chunks_row_order_or_partitions(project, more, monkeypatch):
    policies, tables = mixed_book(45)
    expected = project.run(policies, grid=GRID | ({"inner": 40} if "correlation" in more else {}), **tables, **more)
    assert_same(project.run(chunks={"policies": 7, "financial": 32}), expected)

    for name, size in (("PARTITION", 16), ("CHUNK", 8), ("SORTED_CHUNK", 4)):
        monkeypatch.setattr(book_store, name, size)
    monkeypatch.setattr("valuation.kernels.projector.SLAB", 1)
    shuffled = [policies[k] for k in np.random.default_rng(1).permutation(len(policies))]
    found = project.run(shuffled, chunks={"policies": 1000, "financial": 288})
    assert list(found["policy"].values) == [policy["policy"] for policy in shuffled]
    assert_same(found, expected)


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_results_do_not_depend_on_the_workers(project, workers):
    policies, tables = mixed_book(1300)
    expected = project.run(policies, grid=GRID | {"financial": 600}, **tables)
    done = command("run", project.run_file, "--out", project.folder / "again.zarr", "--workers", workers)
    assert done.returncode == 0, done.stderr
    assert_same(xr.open_zarr(project.folder / "again.zarr").load(), expected)


def test_a_policy_keeps_its_random_deaths_when_others_leave_the_book(project):
    policies, tables = mixed_book(12)
    whole = project.run(policies, grid=GRID, **tables, **SAMPLED)["policy_value"].sel(valuation="best")
    part = project.run(policies[3:7])["policy_value"].sel(valuation="best")
    np.testing.assert_allclose(part, whole[3:7], rtol=1e-12)


def test_another_seed_gives_other_figures(project):
    policies, tables = mixed_book(3)
    first, second = (project.run(policies, seed=seed, grid=GRID, **tables)["present_value"] for seed in (1, 2))
    assert not np.isclose(first, second, rtol=1e-9).any()
