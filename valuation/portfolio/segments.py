"""Segments: the combinations of some columns that occur in the book."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from scenarios.base import limits
from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Floats
from valuation.kernels.parts import sets_of_equals
from valuation.portfolio.lookups import Lookups
from valuation.portfolio.own_columns import Kind, as_array, common_kind, typed

SEGMENT = "segment number"  # the figure that holds it, in the order in which segments first occur
SEPARATOR, EMPTY = " / ", "(empty)"


@dataclass(frozen=True, eq=False)
class Segments:
    """Sorted by their columns, so that the order of the policy file changes nothing."""

    columns: Mapping[str, Array] = field(default_factory=dict)  # each segment's cell
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    texts: Sequence[tuple[str, ...]] = ()  # the same cells as text, by segment
    places: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # by number

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def labels(self) -> list[str]:
        """A cell that holds the separator is quoted, so that no two are the same."""

        def shown(cell: str) -> str:
            return f'"{cell}"' if cell == EMPTY or (SEPARATOR in cell and len(self.columns) > 1) else cell or EMPTY

        return [SEPARATOR.join(map(shown, cells)) for cells in self.texts]


class SegmentFinder:
    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = columns
        self._numbers: dict[tuple[str, ...], int] = {}
        self._figures: list[dict[str, float]] = [{} for _ in columns]  # of each text that is no mere text
        self._kinds: list[set[Kind]] = [set() for _ in columns]

    def _distinct(self, lookups: Lookups, position: int) -> tuple[list[str], Array]:
        name = self.columns[position]
        rows = lookups.rows
        ours = lookups.vocabulary.ours(name)
        if ours not in {*rows.places, *rows.text_defaults}:
            raise InputError(
                f"{rows.batch.origin.label}: there is no column {quoted(name)}, which portfolio.segments names. "
                "Add it, or give it under columns or defaults."
            )
        cells = lookups.cells(ours)
        texts, which = cells.distinct()
        found = typed(rows, ours, cells.taken(np.unique(which, return_index=True)[1]))
        self._kinds[position].add(found.kind)
        if found.figures is not None:
            self._figures[position].update(zip(texts, found.figures.tolist(), strict=True))
        return texts, which

    def numbers(self, lookups: Lookups) -> Floats:
        """Each row's segment."""
        columns = [self._distinct(lookups, position) for position in range(len(self.columns))]
        found = np.empty(len(lookups.rows))
        for alike in sets_of_equals([which for _, which in columns]):
            cells = tuple(texts[which[alike[0]]] for texts, which in columns)
            found[alike] = self._numbers.setdefault(cells, len(self._numbers))
        self.refuse_too_many(lookups.rows.batch.origin.label)
        return found

    def refuse_too_many(self, file: str) -> None:
        if len(self._numbers) > limits.SEGMENTS:
            raise InputError(
                f"{file}: portfolio.segments makes over {limits.SEGMENTS:,} segments. "
                "Name fewer columns, or group the policies' own values afterwards."
            )

    def absorb(self, later: "SegmentFinder") -> Array:
        """Gives the number here of each of its segments."""
        for position in range(len(self.columns)):
            self._figures[position].update(later._figures[position])
            self._kinds[position] |= later._kinds[position]
        return np.array([self._numbers.setdefault(cells, len(self._numbers)) for cells in later._numbers], np.int64)

    def segments(self) -> Segments:
        """Cells that spell one number in two ways are in one segment."""
        if not self.columns:
            return Segments()
        kinds = [common_kind(each) for each in self._kinds]
        keys = []
        for position, kind in enumerate(kinds):
            texts = [cells[position] for cells in self._numbers]
            is_text = kind == Kind.TEXT
            keys.append(np.array(texts, object) if is_text else np.array([self._figures[position][x] for x in texts]))
        equals = sets_of_equals(keys)
        places = np.zeros(len(self._numbers), np.int64)
        for place, alike in enumerate(equals):
            places[alike] = place
        firsts = [alike[0] for alike in equals]
        spellings = list(self._numbers)
        columns = {
            name: key[firsts] if kind == Kind.TEXT else as_array(kind, key[firsts])
            for name, kind, key in zip(self.columns, kinds, keys, strict=True)
        }
        labels = [min(spellings[number] for number in alike) for alike in equals]
        return Segments(columns, dict(zip(self.columns, kinds, strict=True)), labels, places)
