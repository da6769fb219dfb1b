"""How a file is written, for the cases where that cannot be seen from the file itself."""

import codecs
from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from scenarios.base.faults import InputError, quoted
from scenarios.base.files import Readable
from scenarios.base.settings import Settings
from scenarios.tables.dates import date_order


class Dialect(Settings):
    spreads_merged_cells: ClassVar[bool] = False  # of a workbook, which must then be small

    sheet: str | None = Field(
        default=None,
        description="The workbook's sheet of this name is read. It is needed only if several sheets could be meant.",
        examples=["In force"],
    )
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = Field(
        default=None,
        description="This character separates the cells. It is needed only if the file does not show it.",
        examples=[";"],
    )
    decimal: Literal[".", ","] | None = Field(
        default=None,
        description="This is the decimal mark. It is needed only if no number in the file shows it.",
        examples=[","],
    )
    encoding: str | None = Field(
        default=None,
        description="The text has this encoding. Set it for any code page other than UTF or Windows-1252.",
        examples=["cp1250"],
    )

    def refuse(self, path: Readable, kind: str, *names: str) -> None:
        """Refuse settings that this kind of file cannot obey."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{path}: the file is {kind}, which has no {name}. Remove that setting.")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            "".encode(codecs.lookup(name).name)
        except LookupError:
            raise ValueError(f'{quoted(name)} is not an encoding. Try "utf-8" or "cp1252".') from None
        return name

    @field_validator("separator")
    @classmethod
    def _usable_separator(cls, mark: str) -> str:
        if not mark.isascii() or mark.isalnum() or mark in '"\r\n':
            raise ValueError(f'{quoted(mark)} cannot separate cells. Try ",", ";", "|" or "\\t".')
        return mark


class RecordDialect(Dialect):
    """For files whose rows hold dates, and may have empty cells."""

    date_format: str | None = Field(
        default=None,
        description="Dates are `day-first`, `month-first`, `iso` or `excel`, or follow a pattern such as `%d/%m/%Y`. "
        "It is needed only if the dates do not show their order.",
        examples=["day-first"],
    )
    missing: tuple[str, ...] = Field(
        default=(),
        description="These texts mean an empty cell. Otherwise they are refused where a number is needed.",
        examples=[["NA", "NULL"]],
    )

    @field_validator("date_format")
    @classmethod
    def _known_order(cls, pattern: str) -> str:
        date_order(pattern)
        return pattern
