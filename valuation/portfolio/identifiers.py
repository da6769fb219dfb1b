"""Policy identifiers: their hashes, and finding those that repeat without holding them all."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from scenarios.base.faults import SHOWN, Findings, quoted
from scenarios.base.settings import Array
from valuation.portfolio.rows import Rows


def identifiers(rows: Rows) -> Any:
    """As Arrow strings. A spreadsheet's ="007", which protects leading zeros, is 007."""
    text = rows.batch.cells[rows.places["policy"]].text
    if pc.any(pc.starts_with(text, '="')).as_py():
        text = pc.replace_substring_regex(text, '^="([^"]*)"$', r"\1")
    return text


def hashes(names: Any) -> Array:
    return np.asarray(pd.util.hash_array(names.to_numpy(zero_copy_only=False), categorize=False).view(np.int64))


def repeated_hashes(parts: list[Array]) -> Array:
    keys = np.concatenate(parts)
    parts.clear()
    keys.sort()
    return np.unique(keys[1:][keys[1:] == keys[:-1]])


def report_duplicates(again: Iterable[Rows], suspects: Array, findings: Findings) -> None:
    """Read the book a second time, to name the rows whose hashes repeat and to make sure of them."""
    first: dict[str, tuple[str, int]] = {}
    seen = np.zeros(len(suspects), bool)
    shown: list[str] = []
    count = 0
    for rows in again:
        names = identifiers(rows)
        label = rows.batch.origin.label
        keys = hashes(names)
        positions = np.minimum(np.searchsorted(suspects, keys), len(suspects) - 1)
        for row in np.flatnonzero(suspects[positions] == keys).tolist():
            if len(shown) >= SHOWN:
                count += int(seen[positions[row]])
            elif (name := names[row].as_py()) in first:
                file, number = first[name]
                where = f"row {number}" if file == label else f"{file}, row {number}"
                shown.append(
                    f"{rows.batch.place(row, rows.places['policy'])}: {quoted(name)} is a duplicate of {where}"
                )
                count += 1
            elif name:
                first[name] = label, rows.batch.rows[row]
            seen[positions[row]] = True
    findings.group("duplicates", range(count), shown.__getitem__, "Give every policy an identifier of its own.")
