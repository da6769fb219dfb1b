"""Turns the rows of a user's file into columns under our names."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, listed, nearest, printable, quoted, suggestion
from scenarios.base.settings import Array, Floats
from scenarios.tables.batch import Batch, lookup
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.filters import matching
from scenarios.tables.headers import column_key
from scenarios.tables.table import Table
from valuation.contracts.parameters import Parameter
from valuation.portfolio.book import Products
from valuation.portfolio.lookalikes import looks_like
from valuation.portfolio.settings import PolicyFile

SEXES = {"M": 0, "male": 0, "man": 0, "F": 1, "female": 1, "woman": 1}
DATES = ("birth_date", "issue_date", "maturity_date")
NUMBERS = {
    "age": Parameter(high=200),
    "entry_age": Parameter(high=limits.LAST_AGE),
    "count": Parameter(high=1e12),
    "term": Parameter(low=-limits.TERM, high=limits.TERM),
    "policy_term": Parameter(high=limits.TERM),
    "months_in_force": Parameter(low=-12 * limits.TERM, high=12 * limits.TERM),
}
BY_FUND = {
    "account": Parameter(money=True),
    "fund": Parameter(high=1),
    "fund_fee": Parameter(high=100, usual=0.1),
}


@dataclass(frozen=True)
class Vocabulary:
    """The columns that this run can use."""

    numbers: dict[str, Parameter]
    words: dict[str, Mapping[str, int]]

    @classmethod
    def of(cls, products: Products, bases: list[str]) -> "Vocabulary":
        numbers = NUMBERS | {name: kind for name, kind in products.parameters.items() if not kind.words}
        named = {"contract": products.names, "basis": bases}
        if any(contract.follows_market() for contract in products.contracts.values()):
            named["fund"] = list(products.funds)
            numbers |= {f"{prefix}.{fund}": kind for prefix, kind in BY_FUND.items() for fund in products.funds}
        words: dict[str, Mapping[str, int]] = {
            ours: {name: k for k, name in enumerate(names)} for ours, names in named.items()
        }
        return cls(
            numbers,
            words | {"sex": SEXES} | {name: kind.words for name, kind in products.parameters.items() if kind.words},
        )

    @property
    def names(self) -> list[str]:
        return ["policy", *self.words, *self.numbers, *DATES]

    def figure(self, ours: str, value: Any) -> float:
        """A value from the run file, as a column of ours would hold it."""
        if ours in self.numbers:
            return float(self.numbers[ours].validate(value))
        if ours not in self.words:
            raise ValueError("this column cannot be set here. Put it in the file.")
        if (code := lookup(self.words[ours])(as_text(value))) is None:
            raise ValueError(f"{quoted(value)} is unknown. {suggestion(value, self.words[ours])}")
        return code


class Rows:
    """A batch of policies under our names. Words are codes, dates are days, and an empty cell is NaN."""

    def __init__(
        self, batch: Batch, places: dict[str, int], values: dict[str, Floats], defaults: dict[str, float]
    ) -> None:
        self.batch, self.places, self.values, self.defaults = batch, places, values, defaults
        self.extra: dict[str, Any] = {}  # the user's other columns, as Arrow strings
        self.faulty = np.zeros(len(batch), bool)  # so that one bad cell makes one complaint

    def __len__(self) -> int:
        return len(self.batch)

    def given(self, ours: str) -> Floats:
        return self.values[ours] if ours in self.values else np.full(len(self), np.nan)

    def __getitem__(self, ours: str) -> Floats:
        """With the default in empty cells."""
        values = self.given(ours)
        return np.where(np.isnan(values), self.defaults[ours], values) if ours in self.defaults else values

    def column(self, *names: str) -> int | None:
        return next((self.places[name] for name in names if name in self.places), None)

    def refuse(self, names: tuple[str, ...], mask: Array, what: str, remedy: str) -> None:
        """Record a fault at the first of these columns that the file has."""
        self.batch.complain(self.column(*names), mask & ~self.faulty, what, remedy)
        self.faulty |= mask

    def doubt(self, names: tuple[str, ...], mask: Array, what: str, remedy: str, accept_as: str | None = None) -> None:
        self.batch.doubt(self.column(*names), mask & ~self.faulty, what, remedy, accept_as)

    def check(self, ours: str, kind: Parameter, applies: Array | bool = True) -> None:
        values, column = self.given(ours), self.column(ours)
        rate = kind.usual < 1 or kind.high == 1
        hint = " Write 4% as 0.04 or 4%." if rate else ""
        wrong = applies & ((values < kind.low) | (values > kind.high))
        self.batch.complain(column, wrong, "{} is not possible", f"It must be {kind.range}.{hint}")
        odd = applies & ~wrong & (np.abs(values) > kind.usual)
        self.batch.doubt(column, odd, f"{{}} is an unlikely {ours}", f"Check it.{hint}", f"portfolio.{ours}")
        self.faulty |= wrong


def _translated(cells: Cells, table: Mapping[str, Any]) -> Cells:
    keys = list(table)
    find = lookup({key: position for position, key in enumerate(keys)})
    texts, which = cells.distinct()
    found = [find(text) for text in texts]
    changed = Cells.of_values(
        [text if k is None else table[keys[k]] for text, k in zip(texts, found, strict=True)]
    ).taken(which)
    if cells.typed is not None:
        others = np.full(len(cells), np.nan) if changed.typed is None else changed.typed
        changed.typed = np.where(np.array([k is None for k in found])[which], cells.typed, others)
    return changed


class MappedFile:
    """One file of policies, with its settings checked against its header."""

    def __init__(self, source: PolicyFile, vocabulary: Vocabulary, run_file: str, findings: Findings) -> None:
        self.source, self.vocabulary, self.findings = source, vocabulary, findings
        self.left_out = 0
        self._place = f"{run_file}, portfolio"
        theirs = [name for names in source.columns.values() for name in names]
        self.table = Table(source.file, [*vocabulary.names, *theirs, *source.filter], source, findings)
        own = Findings()
        self.sources = self._match(own)
        self.defaults = self._settings(own)
        self.filters = []
        for key, keep in (("filter", True), ("exclude", False)):
            for name, choices in getattr(source, key).items():
                with own.collecting():
                    column = self.table.need(name, remedy=f"Correct portfolio.{key}.")
                    self.filters.append((column, keep, choices))
        own.refuse_faults()

    def _match(self, findings: Findings) -> dict[str, list[int]]:
        """The columns that feed each of ours: those that are mapped, else one of the same name."""
        table, found, taken = self.table, {}, set()
        for key in ("columns", "defaults", "values"):
            for ours in getattr(self.source, key):
                if ours not in self.vocabulary.names:
                    hint = suggestion(ours, self.vocabulary.names)
                    findings.fault(
                        f"{self._place}.{key}.{printable(ours)}: no contract in this run has such a column. {hint}"
                    )
        for ours, names in self.source.columns.items():
            with findings.collecting():
                found[ours] = [
                    table.need(name, remedy=f"Correct portfolio.columns.{printable(ours)}.", exact=True)
                    for name in names
                ]
                taken.update(found[ours])
                if len(names) > 1 and ours not in self.vocabulary.numbers:
                    raise InputError(
                        f"{self._place}.columns.{printable(ours)}: only numbers can be added up. Name one column."
                    )
        for name in self.source.ignore:
            with findings.collecting():
                taken.add(table.need(name, remedy="Remove it from portfolio.ignore."))
        for ours in self.vocabulary.names:
            with findings.collecting():
                if ours not in self.source.columns and column_key(ours) not in map(column_key, self.source.ignore):
                    column = table.find(ours)
                    if column is not None and column not in taken:
                        found[ours] = [column]
        taken.update(column for columns in found.values() for column in columns)
        filtered = {column_key(name) for name in (*self.source.filter, *self.source.exclude)}
        self.unused = [
            name for k, name in enumerate(table.header) if name and k not in taken and table.keys[k] not in filtered
        ]

        self.extra: dict[str, int] = {}  # those, and the filters'
        for k, name in enumerate(table.header):
            if name and k not in taken:
                self.extra[name if name not in self.extra else f"{name} {k + 1}"] = k

        present = {*found, *self.source.columns, *self.source.defaults}
        for needed in (["policy"], ["contract"], ["age", "entry_age", "birth_date"]):
            if not present.intersection(needed):
                close = nearest(needed[0], self.unused) or "their name"
                default = ', or defaults = { contract = "..." }' if needed == ["contract"] else ""
                findings.fault(
                    f"{table.label}: there is no column {' or '.join(needed)}. It has: "
                    f"{listed(filter(None, table.header))}. "
                    f"Add one, or set columns = {{ {needed[0]} = {quoted(close)} }}{default} in [portfolio]."
                )
        for name in self.unused:
            if ours := looks_like(name, self.vocabulary.names, present):
                self.findings.warn(
                    f"{table.label}: the column {quoted(name)} is not used, but looks like {ours}. "
                    f"Set columns = {{ {ours} = {quoted(name)} }}, or list it under ignore."
                )
        return found

    def _settings(self, findings: Findings) -> dict[str, float]:
        """Checks the values that the run file puts in cells, and gives the defaults."""
        defaults = {}
        entries = [("defaults", ours, ours, value) for ours, value in self.source.defaults.items()]
        for ours, table in self.source.values.items():
            entries += [("values", f"{ours}.{code}", ours, value) for code, value in table.items() if value != ""]
            if ours in self.vocabulary.names and ours not in {*self.sources, *self.source.columns}:
                findings.fault(f"{self._place}.values.{ours}: no column feeds {ours}. Name one in portfolio.columns.")
        for key, place, ours, value in entries:
            try:
                if ours in self.vocabulary.names:
                    figure = self.vocabulary.figure(ours, value)
                    if key == "defaults":
                        defaults[ours] = figure
            except ValueError as error:
                findings.fault(f"{self._place}.{key}.{printable(place)}: {error}")
        return defaults

    def _kept(self, batch: Batch, met: set[tuple[int, Any]]) -> Batch:
        """Adds to `met` each choice of a filter that some row holds, with its column."""
        keep = np.ones(len(batch), bool)
        for column, is_wanted, choices in self.filters:
            matches, held = matching(batch.cells[column], choices)
            met.update((column, choice) for choice in held)
            keep &= matches == is_wanted
        self.left_out += int(np.sum(~keep))
        return batch.where(keep)

    def rows(self) -> Iterator[Rows]:
        feeds = [(ours, column) for ours, columns in self.sources.items() for column in columns]
        origin = replace(self.table.origin, header=[self.table.header[column] for _, column in feeds])
        met: set[tuple[int, Any]] = set()
        for batch in self.table.batches():
            if len(batch := self._kept(batch, met)):
                tables = self.source.values
                cells = [
                    _translated(batch.cells[k], tables[ours]) if ours in tables else batch.cells[k] for ours, k in feeds
                ]
                rows = self._parsed(Batch(origin, batch.rows, cells), [ours for ours, _ in feeds])
                rows.extra = {name: batch.cells[k].text for name, k in self.extra.items()}
                yield rows
        for column, _, choices in self.filters:
            if absent := [choice for choice in choices if (column, choice) not in met]:
                self.findings.warn(
                    f"{self.table.label}, column {printable(self.table.header[column])}: no row holds "
                    f"{listed(absent)}. "
                    "Check the spelling in the portfolio's filter."
                )

    def _parsed(self, batch: Batch, names: list[str]) -> Rows:
        vocabulary = self.vocabulary
        parsed = batch.numbers(k for k, ours in enumerate(names) if ours in vocabulary.numbers)
        parsed |= batch.dates(k for k, ours in enumerate(names) if ours in DATES)
        for k, ours in enumerate(names):
            if ours in vocabulary.words:
                known = vocabulary.words[ours]
                codes = batch.codes(
                    k,
                    lookup(known),
                    f"{{}} is not a known {ours}",
                    lambda text, known=known, ours=ours: (
                        f"{suggestion(text, known)} Map other codes in portfolio.values.{ours}."
                    ),  # type: ignore[misc]
                )
                parsed[k] = np.where(codes < 0, np.nan, codes)
        rows = Rows(batch, {ours: names.index(ours) for ours in names}, {}, self.defaults)
        for k, values in parsed.items():
            rows.faulty |= np.isnan(values) & ~batch.cells[k].empty
            before = rows.values.setdefault(names[k], values)
            if before is not values:
                rows.values[names[k]] = np.where(np.isnan(before), values, before + np.nan_to_num(values))
        return rows
