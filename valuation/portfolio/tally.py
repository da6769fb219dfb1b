"""What some rows add to all that is known of a book. The tallies of a file's pieces add up to the file's."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from scenarios.base.faults import Findings
from scenarios.base.settings import Array
from valuation.portfolio.own_columns import Kind, OwnColumn, Typed, are_whole, common_kind
from valuation.portfolio.segments import SegmentFinder
from valuation.portfolio.summary import BookSummary


@dataclass
class Tally:
    findings: Findings
    summary: BookSummary
    segments: SegmentFinder
    partner_bases: set[int] = field(default_factory=set)
    choices_met: set[tuple[int, int, Any]] = field(default_factory=set)  # of filters, each after its file and column
    kinds: dict[str, set[Kind]] = field(default_factory=lambda: defaultdict(set))  # of the user's own columns
    currencies: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # by column
    has_fractions: set[str] = field(default_factory=set)  # the own columns that do, or have empty cells

    def note(self, column: str, cells: Typed) -> None:
        self.kinds[column].add(cells.kind)
        if cells.figures is not None and not are_whole(cells.figures):
            self.has_fractions.add(column)

    def absorb(self, later: "Tally") -> Array:
        """Gives the number here of each of its segments."""
        self.findings.absorb(later.findings)
        self.summary.absorb(later.summary)
        self.partner_bases |= later.partner_bases
        self.choices_met |= later.choices_met
        self.has_fractions |= later.has_fractions
        for column, kinds in later.kinds.items():
            self.kinds[column] |= kinds
        for column, currencies in later.currencies.items():
            self.currencies[column] |= currencies
        return self.segments.absorb(later.segments)

    @property
    def own_columns(self) -> dict[str, OwnColumn]:
        return {
            column: OwnColumn(common_kind(self.kinds[column]), column not in self.has_fractions)
            for column in self.summary.extra_columns
        }
