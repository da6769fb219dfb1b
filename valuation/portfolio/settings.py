"""Where the policies are, and how the user's columns map to ours."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, ValidationInfo, model_validator

from scenarios.base.settings import Array, Floats, LargeFile, Settings, WrittenAs, problem, refusal
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.filters import Choices, Plain, as_list
from scenarios.tables.headers import column_key


def _dotted(given: Any) -> Any:
    """TOML reads `account.equity = "A"` as a table within a table."""
    if not isinstance(given, dict):
        return given
    flat = {}
    for key, value in given.items():
        flat.update(
            {f"{key}.{inner}": entry for inner, entry in value.items()} if isinstance(value, dict) else {key: value}
        )
    return flat


OF_THE_BOOK = ("deaths", "new_business", "segments")  # keys that no one file can set
Names = Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1), WrittenAs(str | list[str])]


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(map(column_key, names))) < len(names) or not all(map(column_key, names)):
        raise ValueError("a column is named twice, or has no name. Name each once.")
    return names


Columns = Annotated[tuple[str, ...], BeforeValidator(as_list), AfterValidator(_distinct), WrittenAs(str | list[str])]


class PolicyFile(RecordDialect):
    file: LargeFile = Field(
        description="This is a CSV file, a workbook, a file of Prophet's model points, or a Parquet file or folder.",
        examples=["policies.csv"],
    )
    columns: Annotated[dict[str, Names], BeforeValidator(_dotted), WrittenAs(dict[str, Any])] = Field(
        default_factory=dict,
        description="For each of our columns, this gives your name for it. A list of your columns is added up, or "
        "joined with `_` for `policy` and `basis`.",
        examples=[{"policy": "PolicyNo"}],
    )
    defaults: Annotated[dict[str, Plain], BeforeValidator(_dotted)] = Field(
        default_factory=dict,
        description="For each of our columns, this gives the value of an empty or absent cell.",
        examples=[{"count": 1}],
    )
    values: dict[str, dict[str, Plain]] = Field(
        default_factory=dict,
        description="For each of our columns, this translates your codes. Other cells are read as they are.",
        examples=[{"contract": {"T10": "term"}}],
    )
    filter: dict[str, Choices] = Field(
        default_factory=dict,
        description="Only the rows with these values in these columns of yours are valued.",
        examples=[{"Status": ["In force"]}],
    )
    exclude: dict[str, Choices] = Field(
        default_factory=dict,
        description="The rows with these values in these columns of yours are left out, and counted.",
        examples=[{"Status": ["Lapsed"]}],
    )
    ignore: tuple[str, ...] = Field(
        default=(),
        description="These columns of yours are neither taken for ours nor kept in the result.",
        examples=[["Name", "commission"]],
    )


class _Shared(PolicyFile):
    """Has every key of the table, so that a misspelt one is matched against them all."""

    deaths: Literal["expected", "sampled"] = Field(
        default="expected",
        description="With `expected`, each policy loses its expected share of lives. With `sampled`, each life dies "
        "at a random time.",
        examples=["sampled"],
    )
    new_business: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, policies that start after the valuation date enter then. Otherwise they are worth 0.",
        examples=[True],
    )
    segments: Columns = Field(
        default=(),
        description="Each combination of these columns gets figures of its own.",
        examples=[["line", "entity"]],
    )


class PortfolioKeys(_Shared):
    """The table as it is written."""

    file: Annotated[Any, WrittenAs(str | PolicyFile | list[str | PolicyFile])] = Field(
        description="This is a CSV file, a workbook, Prophet's model points or a Parquet file or folder, or a list "
        "of them. An entry of the list may be a table with keys of its own.",
        examples=["policies.csv"],
    )


class Portfolio(Settings):
    """`file` is a path or a list. An entry of the list may be a table that overrides the shared keys."""

    files: tuple[PolicyFile, ...]
    deaths: Literal["expected", "sampled"] = "expected"
    new_business: Annotated[bool, Field(strict=True)] = Field(
        default=False, description="policies that start after today enter then"
    )
    segments: Columns = Field(default=(), description="each combination of these columns has figures of its own")

    def counted(self, keys: Array, counts: Floats) -> Floats:
        """The lives that are valued, of policies with these hashes of their identifiers. A bridge takes fewer."""
        return counts

    @model_validator(mode="before")
    @classmethod
    def _one_per_file(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            return given
        shared = {key: value for key, value in given.items() if key != "file"}
        files = []
        problems: dict[tuple[str, ...], str] = {}
        for position, entry in enumerate(as_list(given.get("file", [])) or [{}], 1):
            own = entry if isinstance(entry, dict) else {"file": entry}
            for key in own.keys() & OF_THE_BOOK:
                problems["file", str(position), key] = "this applies to the whole book. Move it to [portfolio]."
            merged = shared | {
                key: shared[key] | value if isinstance(value, dict) and isinstance(shared.get(key), dict) else value
                for key, value in own.items()
            }
            try:
                files.append(_Shared.model_validate(merged, context=info.context))
            except ValidationError as error:
                for found in error.errors():
                    place = tuple(map(str, found["loc"]))
                    inside = own is entry and place[0] in own
                    problems[("file", str(position), *place) if inside else place] = found["msg"]
        if problems:
            raise refusal(*(problem(place, text) for place, text in problems.items()))
        return {"files": files} | {key: getattr(files[0], key) for key in OF_THE_BOOK}
