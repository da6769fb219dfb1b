"""Chooses rows by what a column holds, and asks for that choice where a file holds several tables."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from scenarios.base.faults import InputError, listed, printable, quoted
from scenarios.base.settings import Array, Floats, WrittenAs
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells, as_text


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _plain(given: Any) -> Any:
    if isinstance(given, datetime.date):
        return as_text(given)
    if not isinstance(given, str | int | float):
        raise ValueError("this must be one word or number. Give lists and tables in the contract.")
    return given


Plain = Annotated[Any, BeforeValidator(_plain)]
Choices = Annotated[
    tuple[Plain, ...],
    BeforeValidator(as_list),
    Field(min_length=1),
    WrittenAs(str | float | bool | list[str | float | bool]),
]


def matching(cells: Cells, choices: Sequence[Any]) -> tuple[Array, set[Any]]:
    """Which cells hold one of the choices, in any case, and the choices that some cell holds."""
    by_text = {as_text(choice).casefold(): choice for choice in choices}
    texts, which = cells.distinct()
    folded = [text.casefold() if text.casefold() in by_text else text.removesuffix(".0") for text in texts]
    matches = np.array([text in by_text for text in folded], bool)[which]
    return matches, {by_text[text] for text in folded if text in by_text}


def filtered(batch: Batch, filters: Mapping[int, Sequence[Any]]) -> Batch:
    """The rows that hold one of its choices in each of these columns. Every choice must be there."""
    for column, choices in filters.items():
        matches, held = matching(batch.cells[column], choices)
        if absent := [choice for choice in choices if choice not in held]:
            raise InputError(
                f"{batch.origin.label}, column {printable(batch.origin.header[column])}: no row holds "
                f"{listed(absent)}. Set filter to one of: {listed(batch.cells[column].distinct()[0])}."
            )
        batch = batch.where(matches)
    return batch


def filter_text(filters: Mapping[str, Sequence[Any]]) -> list[str]:
    """For the account of what was read."""
    return [f"rows with {printable(name)} = {listed(choices)}" for name, choices in filters.items()]


def repeats(*keys: Array) -> Array:
    """The rows whose keys an earlier row has too."""
    repeated = np.ones(len(keys[0]), bool)
    repeated[np.unique(np.column_stack(keys), axis=0, return_index=True)[1]] = False
    return repeated


def telling_apart(batch: Batch, keys: Sequence[Floats], figures: Collection[int]) -> list[int]:
    """The columns that say which table a row belongs to, where rows repeat their `keys`.

    Such a column has few values, each on many rows. It is not one of the `figures`.
    """
    found: list[int] = []
    codes: list[Array] = []
    for column, cells in enumerate(batch.cells):
        texts, which = cells.distinct()
        is_label = column not in figures and 1 < len(texts) <= len(batch) / 2
        if is_label and repeats(*keys, *codes, which).sum() < repeats(*keys, *codes).sum():
            found.append(column)
            codes.append(which)
    return [] if repeats(*keys, *codes).any() else found


def several_tables(batch: Batch, columns: Sequence[int]) -> str:
    """The fault of a file in which these columns tell tables apart, with a filter that chooses one."""

    def in_toml(text: str, bare: str) -> str:
        return text if re.fullmatch(bare, text) else f"'{printable(text)}'" if '"' in text else f'"{printable(text)}"'

    choices = []
    example = []
    for column in columns:
        name = batch.origin.header[column]
        texts = batch.cells[column].distinct()[0]
        choices.append(f"{quoted(name)} ({listed(texts)})")
        example.append(f"{in_toml(name, '[A-Za-z_]+')} = {in_toml(batch.cells[column][-1], '[1-9][0-9]{0,8}')}")
    return (
        f"{batch.origin.label}: it holds several tables, by {' and '.join(choices)}. "
        f"Choose one, as in filter = {{ {', '.join(example)} }}."
    )


def refuse_repeats(batch: Batch, column: int, keys: Sequence[Floats], what: str) -> None:
    """For rows that repeat their `keys`, where no column tells them apart."""
    remedy = "Correct it. If the file holds several tables, name each in a column, and choose one with filter."
    batch.complain(column, repeats(*keys), f"{what} {{}} appears twice", remedy)
    batch.origin.findings.refuse_faults()
