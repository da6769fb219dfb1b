"""What users write against is listed in public_names.txt. Removing a name needs an upgrade step in CHANGELOG.md."""

import inspect
from pathlib import Path

import typer.main
import yaml

import cluster
import lifecube
import scenarios
import valuation
from cluster.cli import app
from cluster.inputs.schema import run_file_schema
from scenarios.base.variables import VARIABLES
from tests.projects import ROOT
from valuation.contracts import CONTRACTS
from valuation.contracts.contract import Clock


def python_names():
    for package in (lifecube, cluster, valuation, scenarios):
        for name in package.__all__:
            thing = getattr(package, name)
            is_called = inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception))
            if inspect.isclass(thing) and hasattr(thing, "model_fields"):
                arguments = [f"{key}=" for key in thing.model_fields]
            else:
                given = inspect.signature(thing).parameters.values() if is_called else ()
                arguments = [each.name + "=" * (each.kind == each.KEYWORD_ONLY) for each in given]
            yield f"python {package.__name__}.{name}", arguments


def rules():
    """What a user's own contract is written against. Those of `flows` are among the Python names too."""
    for rule in ("start", "step"):
        (arguments,) = {tuple(inspect.signature(getattr(kind, rule)).parameters) for kind in CONTRACTS.values()}
        yield f"contract {rule}", arguments
    yield "contract clock", Clock._fields
    yield "contract flows", [f"{name}=" for name in inspect.signature(lifecube.flows).parameters]


def result_variables():
    for name, variable in VARIABLES.items():
        yield f"variable {name}", variable.dimensions


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}", [each.opts[0] for each in command.params]


def run_file_keys():
    schema = run_file_schema()
    for name, table in [("top", schema), *sorted(schema["$defs"].items())]:
        if "properties" in table:
            yield f"run file {name}", table["properties"]


def chart_values():
    for name, table in yaml.safe_load((ROOT / "helm/values.yaml").read_text()).items():
        yield f"chart {name}", table if isinstance(table, dict) else ()


def public_names():
    for kind in (python_names, rules, flags, run_file_keys, chart_values, result_variables):
        yield from (" ".join([f"{owner}:", *names]) for owner, names in kind())


def test_the_public_names_are_those_that_are_listed():
    assert list(public_names()) == Path(__file__).with_name("public_names.txt").read_text().splitlines()
