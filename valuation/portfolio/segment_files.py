"""Rows of a small file that are meant for some segments, by any of the segments' own columns."""

from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from scenarios.base.faults import listed
from scenarios.base.settings import Array
from scenarios.tables.batch import Batch
from scenarios.tables.numbers import parse_number
from scenarios.tables.table import Table
from valuation.kernels.parts import ranks_of_rows, sets_of_equals
from valuation.portfolio.own_columns import Kind
from valuation.portfolio.segments import Segments


class Selections(NamedTuple):
    """Rows that have the same cells select the same segments."""

    of_row: Array
    segments: csr_array  # [selection, segment]: 1 for each that it holds


def _segments_by_cell(segments: Segments, name: str, texts: list[str]) -> list[Array | None]:
    """For each of these cells of a column. None stands for any."""
    position = list(segments.columns).index(name)
    ours = np.array([cells[position] for cells in segments.texts], object)
    equals = sets_of_equals([ours])
    by_text = {ours[alike[0]]: alike for alike in equals}
    by_number = {}
    if segments.kinds[name] == Kind.NUMBER:  # 2018.0 is the year 2018
        by_number = {float(segments.columns[name][alike[0]]): alike for alike in equals}

    def found(text: str) -> Array:
        return by_text[text] if text in by_text else by_number.get(parse_number(text, ".")[0], np.zeros(0, np.int64))

    return [found(text) if text else None for text in texts]


def segments_meant(table: Table, batch: Batch, segments: Segments, taken: Collection[int | None] = ()) -> Selections:
    """An empty cell, or a column that is not there, stands for any. `taken` ones mean other things."""
    columns = []
    for position, name in enumerate(segments.columns):
        column = table.find(name)
        if column is None or column in taken:
            continue
        texts, which = batch.cells[column].distinct()
        by_cell = _segments_by_cell(segments, name, texts)
        is_unknown = np.array([each is not None and not len(each) for each in by_cell])[which]
        known = listed(sorted({cells[position] for cells in segments.texts}))
        batch.complain(column, is_unknown, "no policy has {}", f"They have: {known}.")
        columns.append((which, by_cell))
    batch.origin.findings.refuse_faults()

    every_segment = np.arange(max(len(segments), 1))

    def selected(row: int) -> Array:
        by_column = (by_cell[which[row]] for which, by_cell in columns)
        narrowed = [each for each in by_column if each is not None] or [every_segment]
        return reduce(lambda some, others: some[np.isin(some, others)], narrowed)

    of_row = ranks_of_rows([np.zeros(len(batch), np.int64), *(which for which, _ in columns)])
    members = [selected(row) for row in np.unique(of_row, return_index=True)[1]]
    sizes = np.array([len(each) for each in members])
    batch.complain(None, sizes[of_row] == 0, "no segment has all its cells", "Correct them, or empty some.")
    entries = np.ones(sizes.sum()), np.concatenate(members), np.append(0, np.cumsum(sizes))
    return Selections(of_row, csr_array(entries, (len(members), len(every_segment))))
