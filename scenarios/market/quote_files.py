"""Where the quotes of swaptions and options are."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from scenarios.base.settings import InputFile, Number, Settings, WrittenAs
from scenarios.tables.dialect import RecordDialect


class VolatilityFile(RecordDialect):
    file: InputFile
    per: Literal[1, 100, 10000] | None = Field(
        default=None, description="100 for percent, 10000 for basis points; default: by their size"
    )


class OptionFile(VolatilityFile):
    dividend_yield: Annotated[Number, Field(ge=0, le=0.2)] | None = Field(
        default=None, description="0 for an index of total returns"
    )


_Named = BeforeValidator(lambda given: {"file": given} if isinstance(given, str) else given)


class QuoteFiles(Settings):
    swaptions: Annotated[VolatilityFile, _Named, WrittenAs(VolatilityFile | str)] | None = None
    options: Annotated[OptionFile, _Named, WrittenAs(OptionFile | str)] | None = None
