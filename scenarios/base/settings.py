"""The base of everything that a run file can say: frozen, and validated once, at the edge."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from operator import or_
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    WrapValidator,
    create_model,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from scenarios.base.faults import quoted, suggestion
from scenarios.base.files import Readable

Array = NDArray[Any]
Floats = NDArray[np.float64]
Model = TypeVar("Model", bound="Settings")


def problem(place: tuple[str, ...], text: str) -> InitErrorDetails:
    """One fault at a key below the table that is being validated."""
    return {"type": PydanticCustomError("setting", "{text}", {"text": text}), "loc": place, "input": None}


def refusal(*problems: InitErrorDetails) -> ValidationError:
    return ValidationError.from_exception_data("settings", list(problems))


class Settings(BaseModel):
    """A table of settings. Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="wrap")
    @classmethod
    def _suggest_keys(cls, given: Any, validate: Any) -> Any:
        try:
            return validate(given)
        except ValidationError as error:
            raise refusal(*(cls._reworded(found) for found in error.errors())) from None

    @classmethod
    def written_keys(cls) -> list[str]:
        """As a run file writes them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _reworded(cls, found: Any) -> InitErrorDetails:
        kind, place, given = found["type"], found["loc"], found["input"]
        if kind == "setting":
            return problem(place, found["msg"])
        if kind == "extra_forbidden":
            return problem(place, f"this key is unknown. {suggestion(place[-1], cls.written_keys())}")
        if kind == "missing":
            return problem(place, "this key is missing. Add it.")
        if kind == "value_error":
            return problem(place, str(found["ctx"]["error"]))
        wanted = found["msg"].replace("Input should be ", "").split(", ")[0]
        if kind == "literal_error":
            wanted = found["ctx"]["expected"].replace("'", '"')
        elif kind in ("model_type", "dict_type"):
            wanted = "a table of keys and values"
        elif not found["msg"].startswith("Input should be"):
            return problem(place, f"{found['msg']}.")
        shown = quoted(given) if isinstance(given, str) else quoted(given)[1:-1]
        return problem(place, f"{shown} is not allowed. It must be {wanted}.")


@dataclass(frozen=True)
class WrittenAs:
    """For the schema: what a run file may write, where that is not the type that validation makes of it.

    `forms` may be a function that gives the type, so that a run does not wait for it.
    """

    forms: Any

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        forms = self.forms() if isinstance(self.forms, FunctionType) else self.forms
        return handler.generate_json_schema.generate_inner(TypeAdapter(forms).core_schema)


@cache
def _tagged(family: str, tag: str, name: str, kind: type[Settings]) -> Any:
    field = Field(description=f"This chooses the kind of {family.lower()}, and so its other keys.", examples=[name])
    return create_model(f"{family}_{name}", __base__=kind, **{tag: (Literal[name], field)})  # type: ignore[call-overload]


def any_of(family: str, tag: str, kinds: Mapping[str, type[Settings]], *others: Any) -> Any:
    """The type of what `one_of` takes."""
    return reduce(or_, [*(_tagged(family, tag, name, kind) for name, kind in kinds.items()), *others])


def from_plugins(tag: str, ours: Iterable[str]) -> Any:
    """The type of a table that names none of our own kinds."""
    own = {"not": {"enum": list(ours)}, "description": "one of your own, from plugins"}
    return Annotated[dict[str, Any], WithJsonSchema({"type": "object", "properties": {tag: own}, "required": [tag]})]


def one_of(
    kinds: Mapping[str, type[Model]], tag: str, given: Any, info: ValidationInfo, base: type | None = None
) -> Model:
    """Validate `given` as the class that its key `tag` names. The context may have more `kinds` of this `base`."""
    own = (info.context or {}).get("kinds", {})
    kinds = {**kinds, **{name: kind for name, kind in own.items() if base and issubclass(kind, base)}}
    if not isinstance(given, dict):
        raise ValueError(f'this must be a table, such as {{ {tag} = "{next(iter(kinds))}" }}.')
    if tag not in given:
        raise refusal(problem((tag,), f"this key is missing. Use one of: {', '.join(kinds)}."))
    name = given[tag]
    if not isinstance(name, str) or name not in kinds:
        raise refusal(problem((tag,), f"{quoted(name)} is unknown. {suggestion(name, kinds)}"))
    return kinds[name].model_validate(given, context=info.context)


def _fetched(given: Any, info: ValidationInfo) -> Any:
    """The context's `fetch` may stand a local copy in for a file that is elsewhere."""
    fetch = (info.context or {}).get("fetch")
    return (fetch(given) if fetch and isinstance(given, str) else None) or given


def _existing(path: Path, info: ValidationInfo) -> Path:
    """The files of a stored run file need not exist any more."""
    context = info.context or {}
    found = Path(context.get("folder", "")) / path
    if not (context.get("is_stored") or os.path.exists(found)):  # noqa: PTH110, since Path.exists raises on an overlong name
        beside = [entry.name for entry in found.parent.iterdir()] if os.path.isdir(found.parent) else []  # noqa: PTH112
        hint = suggestion(found.name, beside)
        raise ValueError(
            f"the file {quoted(path)} does not exist. Paths are relative to the run file. "
            + (hint if hint.startswith("Did") else "Correct the path.")
        )
    return found


def _remote(given: Any, validate: Any, info: ValidationInfo) -> Readable:
    """The context's `remote` may leave a file where it is."""
    remote = (info.context or {}).get("remote")
    return (remote(given) if remote and isinstance(given, str) else None) or validate(given)


InputFile = Annotated[Path, BeforeValidator(_fetched), AfterValidator(_existing)]
LargeFile = Annotated[
    Readable, GetPydanticSchema(lambda _, schema_of: schema_of(InputFile)), WrapValidator(_remote), WrittenAs(str)
]
Number = Annotated[float, Field(strict=True)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=1e18)]
Positive = Annotated[float, Field(strict=True, gt=0, le=1e18)]
Confidence = Annotated[float, Field(strict=True, gt=0, lt=1)]
Whole = Annotated[int, Field(strict=True)]
