"""The run file's JSON Schema, from the classes that validate it."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from cluster.inputs.run_file import RunFile


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and a class's docstring is not written for users."""

    def nullable_schema(self, schema: Any) -> Any:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Any:
        is_plain = isinstance(schema.get("default"), str | int | float)
        return super().default_schema(schema) if is_plain else self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> Any:
        return {key: value for key, value in super().model_schema(schema).items() if key != "description"}

    def sort(self, value: Any, parent_key: str | None = None) -> Any:
        return value


def run_file_schema() -> dict[str, Any]:
    schema = RunFile.model_json_schema(schema_generator=_ForToml)
    return {"$schema": _ForToml.schema_dialect, **schema, "title": "lifecube run file"}
