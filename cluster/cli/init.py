"""`lifecube init`"""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from scenarios.base.faults import InputError


class Starter(StrEnum):
    MIXED = "mixed"
    PROTECTION = "protection"
    INCOME = "income"
    PENSION = "pension"
    WITH_PROFIT = "with-profit"
    YEAR_END = "year-end"


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write it.")] = Path(),
    book: Annotated[
        Starter,
        typer.Option(
            help="A mixed book, protection with tables, income protection, a pension fund, a with-profit fund, "
            "or two year ends."
        ),
    ] = Starter.MIXED,
) -> None:
    """Write a small commented project that runs."""
    from importlib.resources import files

    starter = sorted((files("cluster") / "starter" / book.value).iterdir(), key=lambda file: file.name)
    if existing := [str(folder / file.name) for file in starter if (folder / file.name).exists()]:
        raise InputError(f"{existing[0]}: this exists already, and is left as it is. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: no folder can be made there ({error.strerror}). Choose another.") from None
    for file in starter:
        (folder / file.name).write_bytes(file.read_bytes())
        typer.echo(f"Wrote {folder / file.name}")
    typer.echo(f"Next: lifecube run {shlex.quote(str(folder / 'run.toml'))}")
