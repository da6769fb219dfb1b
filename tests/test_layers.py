"""Imports run one way, between packages and between the folders within them."""

import ast
import graphlib

import pytest

from tests.projects import ROOT

# Each may import only from those before it. A package's own name stands for its `__init__`.
LAYERS = """
scenarios.base scenarios.tables scenarios.assumptions scenarios.curves scenarios.sampling scenarios.mortality
scenarios.market scenarios.calibration scenarios

valuation.kernel_cache valuation.contracts valuation.kernels valuation.portfolio valuation.assets
valuation.chances valuation.levels valuation.model valuation.engine valuation.estimates valuation.principles
valuation.closed_forms valuation.claims valuation.stresses valuation.methods valuation.accounts
valuation.catalogue valuation

cluster.log cluster.notebook cluster.timings cluster.storage cluster.inputs cluster.graph cluster.execution
cluster.intake cluster.queries cluster.report cluster.run cluster.solve cluster.pricing cluster.bridge
cluster.calibrate cluster.api cluster.validation cluster.cli cluster

lifecube
""".split()  # noqa: SIM905
WHEN_HIDDEN = {("valuation", "lifecube"), ("cluster", "lifecube")}  # only to raise its error
LIBRARIES_OF_CLUSTER = {"dask", "distributed", "typer", "zarr"}


def modules(*packages):
    for path in sorted(path for package in packages for path in (ROOT / package).rglob("*.py")):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text())


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full"
            yield from (f"{node.module}.{each.name}" for each in node.names)


def layer(name):
    folder = ".".join(name.split(".")[:2])
    return folder if folder in LAYERS else name.partition(".")[0]


def called(tree):
    functions = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return {getattr(function, "attr", getattr(function, "id", "")) for function in functions}


def test_imports_run_one_way():
    everything = list(modules("scenarios", "valuation", "cluster", "lifecube"))
    assert {".".join(name.split(".")[:2]) for name, _ in everything} == set(LAYERS)
    upward = {
        (name, target)
        for name, tree in everything
        for target in imported(tree)
        if layer(target) in LAYERS and LAYERS.index(layer(target)) > LAYERS.index(layer(name))
    }
    assert upward == WHEN_HIDDEN


def test_no_files_import_each_other_in_a_circle():
    trees = dict(modules("scenarios", "valuation", "cluster"))

    def files_of(tree):
        names = (name if name in trees else name.rpartition(".")[0] for name in imported(tree))
        return {name for name in names if name in trees}

    order = graphlib.TopologicalSorter({name: files_of(tree) for name, tree in trees.items()}).static_order()
    assert sorted(order) == sorted(trees)


@pytest.mark.parametrize("package", ["scenarios", "valuation"])
def test_only_cluster_knows_dask_and_the_store_or_writes_files(package):
    roots = {target.partition(".")[0] for _, tree in modules(package) for target in imported(tree)}
    assert "numpy" in roots
    assert not roots & LIBRARIES_OF_CLUSTER
    writers = {"write_text", "write_bytes", "to_csv", "to_zarr", "mkdir", "Client"}
    writing = {name for name, tree in modules(package) if called(tree) & writers}
    assert writing <= {"valuation.kernel_cache"}  # which only finds numba a folder


def test_only_the_command_line_prints():
    printing = {name for name, tree in modules("scenarios", "valuation", "cluster") if called(tree) & {"print", "echo"}}
    assert {layer(name) for name in printing} == {"cluster.cli"}


def test_the_graph_knows_no_method():
    targets = {target for _, tree in modules("cluster/graph", "cluster/execution") for target in imported(tree)}
    assert "valuation.estimates.estimator.Estimator" in targets
    assert not [target for target in targets if layer(target) in ("valuation.methods", "valuation.accounts")]


def test_only_the_kernels_know_the_width_of_a_vector():
    knowing = {
        layer(name)
        for name, tree in modules("scenarios", "valuation", "cluster")
        if "valuation.kernels.registers.WIDTH" in imported(tree)
    }
    assert knowing == {"valuation.kernels"}
