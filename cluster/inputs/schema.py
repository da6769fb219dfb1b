"""The run file's JSON Schema, from the classes that validate it.

It describes what a user may write, shorthands included, which pydantic's own schema of the validated form would not.
"""

import datetime
import inspect
import re
import types
import typing
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic.fields import FieldInfo

from cluster.inputs.run_file import RunFile
from scenarios.assumptions.settings import AssumptionFile
from scenarios.base.files import Readable
from scenarios.base.settings import Settings
from scenarios.market.affine.factors import FACTORS, Factor
from scenarios.market.outside import Source
from scenarios.market.quote_files import VolatilityFile
from scenarios.mortality import MODELS
from scenarios.mortality.model import MortalityModel
from scenarios.tables.filters import as_list
from valuation.contracts import CONTRACTS, Contract
from valuation.contracts.parameters import Parameter
from valuation.methods import METHODS, Method
from valuation.methods.hedging.instruments import INSTRUMENTS, Instrument
from valuation.methods.iteration.time_consistent import Tapering
from valuation.portfolio.settings import OF_THE_BOOK, PolicyFile, Portfolio
from valuation.principles import PRINCIPLES, Principle

Schema = dict[str, Any]
_PLAIN = {bool: "boolean", int: "integer", float: "number", str: "string", Path: "string", datetime.date: "string"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
# Each family's key that names the kind, and its kinds.
_FAMILIES: dict[type, tuple[str, Mapping[str, type[Settings]]]] = {
    Contract: ("type", CONTRACTS),
    Method: ("method", METHODS),
    Principle: ("type", PRINCIPLES),
    Instrument: ("type", INSTRUMENTS),
    Factor: ("type", FACTORS),
}
_TEXT: Schema = {"type": "string"}


def _either(*options: Schema) -> Schema:
    return options[0] if len(options) == 1 else {"anyOf": list(options)}


@cache
def _own_comments(table: type[Settings]) -> dict[str, str]:
    return dict(re.findall(r"^    (\w+): .*  # (.*)$", inspect.getsource(table), re.M))


def _comments(table: type[Settings]) -> dict[str, str]:
    """What the source says beside each key, inherited ones too."""
    ancestors = (each for each in reversed(table.__mro__) if issubclass(each, Settings))
    return {key: text for each in ancestors for key, text in _own_comments(each).items()}


def _plain_forms(kind: Parameter) -> list[Schema]:
    if kind.flag:
        return [{"type": "boolean"}]
    if kind.choices or kind.allowed:
        return [{"enum": list(kind.choices or kind.allowed)}]
    number = {"type": "number", "minimum": kind.low, "maximum": kind.high}
    if kind.named:
        return [number, {"enum": list(dict(kind.named))}]
    return [number, {"type": "array", "items": number, "minItems": 1}] if kind.by_policy_year else [number]


class _Builder:
    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}

    def _named(self, name: str, schema: Schema) -> Schema:
        self.definitions[name] = schema
        return {"$ref": f"#/definitions/{name}"}

    def table(self, table: type[Settings], **fixed: Schema) -> Schema:
        comments = _comments(table)
        keys = {}
        for name, field in table.model_fields.items():
            key = fixed.get(name) or self.value(field.annotation, field.metadata)
            if name == "fund" and field.metadata:
                key = _either(_TEXT, key)
            if name not in fixed and isinstance(field.default, str | int | float):
                key = key | {"default": field.default}
            keys[field.alias or name] = key | ({"description": comments[name]} if name in comments else {})
        required = [name for name, field in table.model_fields.items() if field.is_required() or name in fixed]
        return {"type": "object", "properties": keys, "required": required, "additionalProperties": False}

    def _family(self, family: type) -> Schema:
        tag, kinds = _FAMILIES[family]
        options = [
            self._named(f"{family.__name__}.{name}", self.table(kind, **{tag: {"const": name}}))
            for name, kind in kinds.items()
        ]
        if family in (Contract, Principle):
            own = {"not": {"enum": list(kinds)}, "description": "one of your own, from plugins"}
            options.append({"type": "object", "properties": {tag: own}, "required": [tag]})
        if family is Instrument:
            options.append(_TEXT)
        return self._named(family.__name__, _either(*options))

    def _mortality(self) -> Schema:
        """A basis holds only what it overrides, so no key is required."""
        options: dict[str, list[Schema]] = {}
        for name, kind in MODELS.items():
            self._named(f"Mortality.{name}", table := self.table(kind, model={"const": name}))
            for key, each in table["properties"].items():
                options[key] = [*(other for other in options.get(key, []) if other != each), each]
        keys = {key: _either(*each) for key, each in options.items()}
        basis = {"type": "object", "properties": keys | {"model": {"enum": list(MODELS)}}}
        return self._named("Mortality", basis | {"additionalProperties": basis | {"additionalProperties": False}})

    def _portfolio(self) -> Schema:
        whole_book = self.table(Portfolio)["properties"]
        own = self.table(PolicyFile)
        for key in ("columns", "defaults"):  # a key may be dotted
            own["properties"][key] = own["properties"][key] | {"additionalProperties": True}
        entry = _either(_TEXT, self._named("PolicyFile", own))
        keys = {"file": _either(entry, {"type": "array", "items": entry})} | {
            key: whole_book[key] for key in OF_THE_BOOK
        }
        return self._named("Portfolio", own | {"properties": own["properties"] | keys})

    def _assumption_file(self) -> Schema:
        if "AssumptionFile" not in self.definitions:
            keys = (table := self.table(AssumptionFile))["properties"]
            forms = _either(_TEXT, {"type": "array", "items": _TEXT}, self.value(dict[str, str], []))
            keys["by"] = forms | {"description": keys["by"]["description"]}
            self._named("AssumptionFile", table)
        return {"$ref": "#/definitions/AssumptionFile"}

    def value(self, kind: Any, notes: list[Any]) -> Schema:
        origin = typing.get_origin(kind)
        parts = typing.get_args(kind)
        notes = [each for note in notes for each in (note.metadata if isinstance(note, FieldInfo) else [note])]
        if parameter := next((note for note in notes if isinstance(note, Parameter)), None):
            return _either(*_plain_forms(parameter), self._assumption_file())
        if origin is Annotated:
            return self.value(parts[0], [*parts[1:], *notes])
        if kind == Readable:
            return _TEXT
        if origin in (typing.Union, types.UnionType):
            return _either(*(self.value(part, notes) for part in parts if part is not types.NoneType))
        if origin is Literal:
            return {"enum": list(parts)}
        if origin is dict:
            if parts[1] is MortalityModel:
                return self._mortality()
            return {"type": "object", "additionalProperties": self.value(parts[1], [])}
        if origin is tuple:
            item = self.value(parts[0], [])
            may_be_one = any(getattr(note, "func", None) is as_list for note in notes)
            return _either(*[item] * may_be_one, {"type": "array", "items": item})
        if kind in _PLAIN:
            bounds = {word: getattr(note, key) for note in notes for key, word in _BOUNDS.items() if hasattr(note, key)}
            return {"type": _PLAIN[kind], **bounds}
        return {} if kind is Any else self._settings(kind)

    def _settings(self, kind: type[Settings]) -> Schema:
        if kind in _FAMILIES:
            return self._family(kind)
        if kind is Portfolio:
            return self._portfolio()
        if kind is AssumptionFile:
            return self._assumption_file()
        forms = [self._named(kind.__name__, self.table(kind))]
        if issubclass(kind, Source | VolatilityFile):
            forms.append(_TEXT)
        if kind is Tapering:
            forms.append({"type": "boolean"})
        return _either(*forms)


def run_file_schema() -> Schema:
    builder = _Builder()
    root = builder.table(RunFile)
    return (
        {"$schema": "http://json-schema.org/draft-07/schema#", "title": "lifecube run file"}
        | root
        | {"definitions": builder.definitions}
    )
