"""Writes reference.md from the run file's schema: python docs/reference.py. The site's build fails if it is stale."""

import json
from pathlib import Path

from cluster.inputs.schema import run_file_schema

PAGE = Path(__file__).with_name("reference.md")
OPENING = """# Every key

This page is generated from the run file's schema, and [the run file](run-file.md) says where each table is explained.
For completion and checks in an editor, save the schema with `lifecube schema > run.schema.json`, and start the run file
with the line `#:schema ./run.schema.json`. Editors that use Taplo read it.
"""
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
WORDS = {"string": "text", "boolean": "true or false", "integer": "whole number"}


def described(schema):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        return ", or ".join(map(described, schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{json.dumps(word)}`" for word in schema.get("enum") or [schema["const"]])
    if schema.get("type") == "array":
        return f"list of ({described(schema['items'])})"
    if schema.get("type") == "object":
        entries = schema.get("additionalProperties")
        return f"table of ({described(entries)})" if isinstance(entries, dict) and entries else "table"
    bounds = (f"{sign} {schema[key]:,.10g}" for key, sign in BOUNDS.items() if abs(schema.get(key, 1e18)) < 1e18)
    return " ".join([WORDS.get(schema.get("type"), schema.get("type", "word or number")), *bounds])


def section(title, schema):
    lines = [f"## {title}\n", "| Key | Value | Default | Note |", "|---|---|---|---|"]
    for key, each in schema["properties"].items():
        default = "required" if key in schema.get("required", ()) else str(each.get("default", ""))
        lines.append(f"| `{key}` | {described(each)} | {default.lower()} | {each.get('description', '')} |")
    return "\n".join(lines) + "\n"


def page():
    schema = run_file_schema()
    tables = [("The top level", schema), *sorted(schema["$defs"].items())]
    return "\n".join([OPENING, *(section(*table) for table in tables)])


def on_pre_build(config):
    if PAGE.read_text("utf-8") != page():
        raise SystemExit("docs/reference.md is out of date. Run: python docs/reference.py")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
