"""How the run file names a table of assumptions."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from scenarios.assumptions.keys import TIME_IN_STATE, TIME_KEYS, is_one_of
from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import InputFile, Number, WrittenAs, problem, refusal
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.filters import Choices, as_list
from scenarios.tables.headers import column_key


def _ours_and_theirs(given: Any) -> Any:
    if isinstance(given, dict):
        return given
    if not all(isinstance(name, str) for name in as_list(given)):
        raise ValueError('list the keys by name, as in ["channel", "policy_year"].')
    return {name: name for name in as_list(given)}


class AssumptionFile(RecordDialect):
    spreads_merged_cells: ClassVar[bool] = True

    file: InputFile | None = Field(
        default=None,
        description="This CSV, Excel or Parquet file holds the table. `times` and `scale` need no file.",
        examples=["lapse.csv"],
    )
    by: Annotated[dict[str, str], BeforeValidator(_ours_and_theirs), WrittenAs(str | list[str] | dict[str, str])] = (
        Field(
            default_factory=dict,
            description="The table goes by these keys. Give a list of names, or for each key the name of the table's "
            "column.",
            examples=[["channel", "policy_year"]],
        )
    )
    column: str | None = Field(
        default=None,
        description="This column holds the figures. It is needed only if more than one column is left.",
        examples=["rate"],
    )
    across: str | None = Field(
        default=None,
        description="The values of this key stand in the header, as `1, 2, 6+` or `Year 1, Year 2` do.",
        examples=["policy_year"],
    )
    times: str | None = Field(
        default=None,
        description="The figure is multiplied by this column of the policy file, or by this parameter.",
        examples=["death_benefit"],
    )
    scale: Number = Field(default=1.0, description="The figure is multiplied by this number.", examples=[0.001])
    filter: dict[str, Choices] = Field(
        default_factory=dict,
        description="Only the table's rows with these values are read.",
        examples=[{"Basis": "2026"}],
    )
    bands: tuple[str, ...] = Field(
        default=(),
        description="The numbers of these keys are the lower bounds of bands, and not codes.",
        examples=[["plan"]],
    )
    first_policy_year: Literal[0, 1] = Field(
        default=1, description="The table calls the first policy year by this number.", examples=[0]
    )

    @property
    def keys(self) -> list[str]:
        """By our names."""
        return [*self.by, self.across] if self.across else list(self.by)

    @property
    def time_keys(self) -> list[str]:
        return [name for name in self.keys if is_one_of(name, TIME_KEYS)]

    @property
    def goes_by_time_in_state(self) -> bool:
        return is_one_of(TIME_IN_STATE, tuple(self.keys))

    @property
    def policy_columns(self) -> list[str]:
        """Those that it needs."""
        own = [name for name in self.keys if name not in self.time_keys]
        return [*own, self.times] if self.times else own

    @model_validator(mode="after")
    def _has_keys(self) -> Self:
        if not self.file:
            if not self.times or self.model_fields_set - {"times", "scale"}:
                raise refusal(problem(("file",), "this key is missing. Add it, or give only times and scale."))
        elif not self.keys:
            raise ValueError('a table needs keys. Name its columns, as in by = ["channel", "policy_year"].')
        if self.column and self.across:
            raise ValueError("the figures stand in one column, or across several. Remove column or across.")
        for name in self.bands:
            if name not in self.keys:
                raise refusal(problem(("bands",), f"{quoted(name)} is not a key. {suggestion(name, self.keys)}"))
        if "first_policy_year" in self.model_fields_set and not is_one_of("policy_year", tuple(self.keys)):
            raise refusal(problem(("first_policy_year",), "the table does not go by policy_year. Remove this key."))
        spellings = [column_key(name) for name in self.keys]
        for name, spelling in zip(self.keys, spellings, strict=True):
            if spellings.count(spelling) > 1:
                raise ValueError(f"the key {quoted(name)} is named twice. Remove one.")
        if self.times and is_one_of(self.times, TIME_KEYS):
            raise ValueError(f"times takes a column of the policy file, and {self.times} is none. List it under by.")
        return self
