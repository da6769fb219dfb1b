import json
import re
import tomllib

import jsonschema
import pytest

from cluster.inputs.schema import run_file_schema
from tests.commands import command
from tests.projects import CASES, ROOT

RUN_FILES = [
    *ROOT.glob("cluster/starter/*/run.toml"),
    *ROOT.glob("examples/**/*.toml"),
    *CASES.glob("*/run.toml"),
]
VALIDATOR = jsonschema.Draft202012Validator(run_file_schema())


def as_an_editor_reads(text):
    return json.loads(json.dumps(tomllib.loads(text), default=str))


def test_the_command_prints_a_valid_schema():
    jsonschema.Draft202012Validator.check_schema(printed := json.loads(command("schema").stdout))
    assert printed["properties"]["seed"].items() >= {"type": "integer", "minimum": 0, "default": 1}.items()


def test_every_key_has_a_sentence_and_an_example_that_it_accepts():
    for table in (VALIDATOR.schema, *VALIDATOR.schema["$defs"].values()):
        for key, own in table["properties"].items():
            assert re.fullmatch(r"[A-Z]\S*( \S+){3,}\.", own["description"]), key
            VALIDATOR.evolve(schema=own).validate(own["examples"][0])


def test_it_accepts_every_run_file_that_we_have():
    faults = {
        str(file): [e.json_path for e in VALIDATOR.iter_errors(as_an_editor_reads(file.read_text()))]
        for file in RUN_FILES
    }
    assert len(faults) > 7
    assert not any(faults.values()), faults


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("financial = 1024", "finacial = 1024"),
        ("fee = 0.012", "fee = -1"),
        ("fee = 0.012", "fees = 0.012"),
        ('"sampled"', '"random"'),
        ('"makeham"', '"gompertz"'),
        ("scale = 0.75", "scal = 0.75"),
        ("level = 0.995", "level = 99.5"),
        ('"best_estimate"', '"best"'),
    ],
)
def test_it_refuses_what_a_run_would(old, new):
    text = next(text for text in (file.read_text() for file in sorted(RUN_FILES)) if old in text)
    assert not VALIDATOR.is_valid(as_an_editor_reads(text.replace(old, new)))


@pytest.mark.parametrize("choice", [2022, "Euro", [2021, 2022]])
def test_a_filter_is_one_choice_or_a_list_in_any_file(choice):
    file = {"file": "x.csv", "filter": {"Year": choice}}
    settings = as_an_editor_reads(RUN_FILES[0].read_text())
    settings |= {"mortality": {"model": "table"} | file, "market": {"curve": file}, "assets": file, "portfolio": file}
    VALIDATOR.validate(settings)
