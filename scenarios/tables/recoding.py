"""A user's cells in our words: several joined in one, or their codes replaced."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from scenarios.tables.batch import lookup
from scenarios.tables.cells import Cells

Finder = Callable[[Mapping[str, int]], Callable[[str], int | None]]


def joined(columns: Sequence[Cells]) -> Cells:
    """With "_" between them."""
    if len(columns) == 1:
        return columns[0]
    return Cells(pc.utf8_trim(pc.binary_join_element_wise(*(cells.text for cells in columns), "_"), "_"))


def translated(cells: Cells, table: Mapping[str, Any], finder: Finder = lookup) -> Cells:
    """Cells that the table lacks stay as they are."""
    keys = list(table)
    find = finder({key: position for position, key in enumerate(keys)})
    texts, which = cells.distinct()
    found = [find(text) for text in texts]
    changed = Cells.of_values(
        [text if k is None else table[keys[k]] for text, k in zip(texts, found, strict=True)]
    ).taken(which)
    if cells.typed is not None:
        others = np.full(len(cells), np.nan) if changed.typed is None else changed.typed
        changed.typed = np.where(np.array([k is None for k in found])[which], cells.typed, others)
    return changed
