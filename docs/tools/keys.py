"""Writes reference/keys.md from the run file's schema: python docs/tools/keys.py. A stale page fails the build."""

import json
from pathlib import Path

from cluster.inputs.schema import run_file_schema

PAGE = Path(__file__).parents[1] / "reference" / "keys.md"
OPENING = """# Every key

This page lists each key of [the run file](run-file.md), table by table. It is generated from the run file's schema. \
`NAME` stands for a name of your choice. Where a key says "by year", it also takes a list by policy year. Where it \
says "from a file", it also takes [a table of assumptions](#a-table-of-assumptions).

For completion and checks in an editor, save what `lifecube schema` prints as `run.schema.json`. Then start the run \
file with the line `#:schema ./run.schema.json`, which editors that use Taplo read.
"""
LOWER = {"minimum": "at least", "exclusiveMinimum": "above"}
UPPER = {"maximum": "at most", "exclusiveMaximum": "below"}
NO_LIMIT = 1e6  # a bound or a default from this size on only guards the arithmetic
WORDS = {"string": "text", "boolean": "true or false", "integer": "whole number", "number": "number"}
TABLE = "AssumptionFile"
SAME_KEYS = {"Basis": "Mortality", "PolicyFile": "PortfolioKeys"}
# Keys that many tables share stand once: under a title, with the tables that have them all.
SHARED = {
    "Every file": ("AssetFile", "AssumptionFile", "CurveFile", "Mortality", "OutsideScenarios", "PortfolioKeys"),
    "Every contract": "Contract_",
    "Every method": "Method_",
}


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value)


def anchor(title):
    return title.lower().replace(" ", "-").replace("`", "").replace(".", "").replace(",", "")


def bounds_of(schema):
    """The tighter one on each side."""
    largest = 1e18 if schema.get("type") == "integer" else NO_LIMIT
    for words, tighter in ((LOWER, max), (UPPER, min)):
        if bounds := [(schema[key], word) for key, word in words.items() if abs(schema.get(key, largest)) < largest]:
            figure, word = tighter(bounds)
            yield f"{word} {figure:,}" if isinstance(figure, int) else f"{word} {figure:,.6g}"


def named(schema):
    name = schema.get("$ref", "").rpartition("/")[2]
    return SAME_KEYS.get(name, name)


class Keys:
    def __init__(self):
        self.schema = run_file_schema()
        self.tables = self.schema["$defs"] | {"": self.schema}
        self.titles = {"": "The top level"}
        self._visit(self.schema, "", "")
        self.titles[TABLE] = "A table of assumptions"
        self.shared = {title: self._common(tables) for title, tables in SHARED.items()}

    def _visit(self, schema, path, owner):
        """Gives each table a title, from the first place at which a run file may have it."""
        if (name := named(schema)) and name not in self.titles and name != TABLE:
            family, _, kind = name.partition("_")
            title = f"{family} `{kind}`" if kind else f"`{path}`"
            self.titles[name] = f"{title}, under `{owner}`" if title in self.titles.values() else title
            self._visit(self.tables[name], path, kind or owner)
        for key, each in schema.get("properties", {}).items():
            self._visit(each, f"{path}.{key}".lstrip("."), owner)
        for each in [*schema.get("anyOf", ()), *filter(None, [schema.get("items")])]:
            self._visit(each, path, owner)
        if isinstance(entries := schema.get("additionalProperties"), dict):
            self._visit(entries, f"{path}.NAME", owner)

    def _common(self, tables):
        names = [name for name in self.tables if name.startswith(tables)] if isinstance(tables, str) else tables
        first, *others = (self.tables[name]["properties"] for name in names)
        return {key: each for key, each in first.items() if all(other.get(key) == each for other in others)}

    def link(self, title):
        return f"[{title}](#{anchor(title)})"

    def takes(self, schema):
        if name := named(schema):
            return "from a file" if name == TABLE else self.link(self.titles[name])
        if "anyOf" in schema:
            first, *others = schema["anyOf"]
            is_by_year = TABLE in map(named, others)
            words = ["by year" if is_by_year and each.get("items") == first else self.takes(each) for each in others]
            return "; ".join(dict.fromkeys([self.takes(first), *words]))
        if "enum" in schema or "const" in schema:
            return ", ".join(f"`{json.dumps(word)}`" for word in schema.get("enum") or [schema["const"]])
        if schema.get("type") == "array":
            return f"list ({self.takes(schema['items'])})"
        if schema.get("type") == "object":
            entries = schema.get("additionalProperties")
            has_entries = isinstance(entries, dict) and entries
            return f"table ({self.takes(entries)})" if has_entries else "your own" if "required" in schema else "table"
        return ", ".join([WORDS.get(schema.get("type"), "text or number"), *bounds_of(schema)])

    def _row(self, key, schema, required):
        default = schema.get("default")
        if key in required:
            shown = "Required"
        elif default is None or default == NO_LIMIT:
            shown = ""
        else:
            shown = f"`{default:g}`" if isinstance(default, float) else f"`{as_toml(default)}`"
        example = f"`{key} = {as_toml(schema['examples'][0])}`"
        return f"| **{key}** | {schema['description']}<br>{example} | {self.takes(schema)} | {shown} |"

    def section(self, title, keys, required=(), note=""):
        rows = [self._row(key, each, required) for key, each in keys.items()]
        table = ["| Key | Meaning, and an example | It takes | Default |", "|---|---|---|---|", *rows]
        return "\n\n".join(filter(None, [f"## {title}", note, "\n".join(table)])) + "\n"

    def _own_section(self, name):
        keys, notes = dict(self.tables[name]["properties"]), []
        for title, common in self.shared.items():
            if all(keys.get(key) == each for key, each in common.items()):
                keys = {key: each for key, each in keys.items() if key not in common}
                notes.append(f"This table also takes the keys of [{title.lower()}](#{anchor(title)}).")
        return self.section(self.titles[name], keys, self.tables[name].get("required", ()), " ".join(notes))

    def page(self):
        top, *others = map(self._own_section, self.titles)
        return "\n".join([OPENING, top, *(self.section(*each) for each in self.shared.items()), *others])


def on_pre_build(config):
    if PAGE.read_text("utf-8") != Keys().page():
        raise SystemExit("docs/reference/keys.md is out of date. Run: python docs/tools/keys.py")


if __name__ == "__main__":
    PAGE.write_text(Keys().page(), "utf-8")
