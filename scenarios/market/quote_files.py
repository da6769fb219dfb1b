"""Where the quotes of swaptions and options are."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from scenarios.base.settings import InputFile, Number, Settings, WrittenAs
from scenarios.tables.dialect import RecordDialect


class VolatilityFile(RecordDialect):
    file: InputFile = Field(
        description="This file holds the quotes, as a grid or with a row for each.", examples=["vols.xlsx"]
    )
    per: Literal[1, 100, 10000] | None = Field(
        default=None,
        description="Use 1 for decimals, 100 for percentages and 10000 for basis points. By default the quotes' size "
        "decides.",
        examples=[10_000],
    )


class OptionFile(VolatilityFile):
    dividend_yield: Annotated[Number, Field(ge=0, le=0.2)] | None = Field(
        default=None,
        description="This is the continuous dividend yield of the options' index. It is 0 for an index of total "
        "returns.",
        examples=[0.03],
    )


_Named = BeforeValidator(lambda given: {"file": given} if isinstance(given, str) else given)


class QuoteFiles(Settings):
    swaptions: Annotated[VolatilityFile, _Named, WrittenAs(VolatilityFile | str)] | None = Field(
        default=None,
        description="This file holds the normal volatilities of swaptions at the money.",
        examples=["swaptions.csv"],
    )
    options: Annotated[OptionFile, _Named, WrittenAs(OptionFile | str)] | None = Field(
        default=None,
        description="This file holds Black's volatilities of European options on funds.",
        examples=[{"file": "options.csv", "dividend_yield": 0.03}],
    )
