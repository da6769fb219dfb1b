import ast

import pytest

from tests.projects import ROOT

FORBIDDEN = {
    "scenarios": {"valuation", "cluster", "distributed", "typer", "zarr"},
    "valuation": {"cluster", "distributed", "typer", "zarr"},
}


def nodes(package):
    return [node for path in (ROOT / package).rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]


@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_run_one_way(package):
    found = {node.module for node in nodes(package) if isinstance(node, ast.ImportFrom)}
    found |= {name.name for node in nodes(package) if isinstance(node, ast.Import) for name in node.names}
    roots = {name.partition(".")[0] for name in found}
    assert "numpy" in roots
    assert not roots & FORBIDDEN[package]


@pytest.mark.parametrize("package", FORBIDDEN)
def test_only_cluster_prints_or_writes_files(package):
    called = {
        getattr(node.func, "attr", getattr(node.func, "id", ""))
        for node in nodes(package)
        if isinstance(node, ast.Call)
    }
    assert not called & {"print", "write_text", "write_bytes", "to_csv", "to_zarr", "mkdir", "Client"}
