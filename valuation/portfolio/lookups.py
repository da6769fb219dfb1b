"""Finds policies in a table of assumptions, and names those that it does not cover."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scenarios.assumptions.keys import MEASURES, Bands, Key, Moment
from scenarios.assumptions.table import AssumptionTable
from scenarios.base import limits
from scenarios.base.faults import SHOWN, printable, quoted
from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import calendar_year
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.sexes import sex_letters
from valuation.portfolio.ages import Timing
from valuation.portfolio.rows import Rows
from valuation.portfolio.vocabulary import Vocabulary

COVERED = np.iinfo(np.int64).max  # in place of the first step that is not
Known = Mapping[str, Floats]  # parameters that the chosen policies' contract sets, which stand in for empty cells


class Found(NamedTuple):
    """For some policies, in one table."""

    combinations: Array
    factors: Floats
    opening: Floats  # the figure in the policy's first step, times its factor


class Lookups:
    """For one batch of rows. With `lists_all`, every policy that is not covered is named."""

    def __init__(self, rows: Rows, when: Timing, vocabulary: Vocabulary, per_year: int, *, lists_all: bool) -> None:
        self.rows, self.when, self.vocabulary, self.per_year = rows, when, vocabulary, per_year
        self.lists_all = lists_all
        self._was_faulty = rows.faulty.copy()
        self._numbers: dict[str, Floats] = {}

    def cells(self, ours: str) -> Cells:
        """Our own words are spelt our way, whatever the file made of them."""
        rows = self.rows
        if ours == "sex":
            return sex_letters(rows["sex"])
        if words := self.vocabulary.words.get(ours):
            return Cells(pa.array(["", *words]).take(np.nan_to_num(rows[ours], nan=-1).astype(int) + 1))
        default = as_text(rows.text_defaults.get(ours))
        if ours not in rows.places:
            return Cells(pa.repeat(default, len(rows)))
        cells = rows.batch.cells[rows.places[ours]]
        return Cells(pc.if_else(pa.array(cells.empty), default, cells.text)) if default else cells

    def _read_numbers(self, ours: str) -> Floats:
        if ours in self.vocabulary.free_keys:
            return self.rows.numbers_in(ours, self.cells(ours))
        derived = self.when.exact.measure(ours, self.rows)
        if derived is None:
            return self.rows[ours]
        return np.where(np.isnan(self.rows.given(ours)), derived, self.rows.given(ours))

    def numbers(self, name: str, chosen: Array, known: Known) -> Floats:
        ours = self.vocabulary.ours(name)
        if ours not in self._numbers:
            self._numbers[ours] = self._read_numbers(ours)
        numbers = self._numbers[ours][chosen]
        return np.where(np.isnan(numbers), known[ours], numbers) if ours in known else numbers

    def _positions(self, key: Key, chosen: Array, known: Known) -> Array:
        if isinstance(key, Bands):
            return key.positions(self.numbers(key.name, chosen, known))
        return key.positions(self.cells(self.vocabulary.ours(key.name)).taken(chosen))

    def _moment(self, table: AssumptionTable, chosen: Array, steps: Array) -> Moment:
        return Moment.of(self.when.age[chosen], self.when.duration[chosen], steps, self.per_year, table.today)

    def _first_gap(self, table: AssumptionTable, combinations: Array, chosen: Array, start: Array) -> Array:
        """Each policy's first step from `start` that no row covers. Only one at which a time key moves can be new."""
        is_lacking = np.isnan(table.at(combinations, self._moment(table, chosen, start)))
        found = np.where(is_lacking, start, COVERED)
        suspects = np.flatnonzero(table.has_gaps[combinations] & ~is_lacking)
        if not len(suspects):
            return found
        rows = chosen[suspects]
        per_year = self.per_year
        gaps = found[suspects]
        new_year = np.argmax(np.diff(calendar_year(table.today, np.arange(-1, per_year), per_year)) > 0)
        first = start[suspects]
        end = self.when.steps[rows]
        for phase in (-self.when.duration[rows], -self.when.age[rows], new_year):
            steps = first + (phase - first) % per_year
            while (is_due := steps < np.minimum(end, gaps)).any():
                is_gap = is_due & np.isnan(table.at(combinations[suspects], self._moment(table, rows, steps)))
                gaps = np.where(is_gap, steps, gaps)
                steps = steps + per_year
        found[suspects] = gaps
        return found

    def _absent_columns(self, table: AssumptionTable, known: Known) -> list[str]:
        rows = self.rows
        present = {*rows.places, *rows.values, *rows.text_defaults, *known, *MEASURES}
        needed = [*(key.name for key in table.keys), *filter(None, [table.times])]
        return [name for name in needed if self.vocabulary.ours(name) not in present]

    def find(self, table: AssumptionTable, purpose: str, chosen: Array, known: Known, start: Array) -> Found:
        """`chosen` are rows, which the table must cover from the step `start` to their end."""
        rows = self.rows
        for name in self._absent_columns(table, known):
            rows.batch.origin.findings.fault(
                f"{rows.batch.origin.label}: there is no column {quoted(name)}, which {table.label} needs. "
                f'Add it, or set columns = {{ {quoted(name)} = "their name" }} in [portfolio].'
            )
            rows.faulty[chosen] = self._was_faulty[chosen] = True
        combinations = table.combinations([self._positions(key, chosen, known) for key in table.keys], len(chosen))
        gaps = self._first_gap(table, combinations, chosen, start)
        self._refuse_uncovered(table, purpose, chosen, known, gaps)
        self._ask_of_codes(table, purpose, chosen, known, combinations)

        factors = np.ones(len(chosen))
        if table.times:
            factors = self.numbers(table.times, chosen, known)
            what = f"it has no number for {printable(table.times)}, which multiplies {purpose}"
            rows.refuse((self.vocabulary.ours(table.times),), rows.among(chosen[np.isnan(factors)]), what, "Give one.")
        first_step = np.maximum(-self.when.duration[chosen], 0)
        return Found(combinations, factors, table.at(combinations, self._moment(table, chosen, first_step)) * factors)

    def _ask_of_codes(
        self, table: AssumptionTable, purpose: str, chosen: Array, known: Known, combinations: Array
    ) -> None:
        for key in table.keys:
            if isinstance(key, Bands) and key.may_be_codes:
                is_lacking = (
                    ~np.isin(self.numbers(key.name, chosen, known), key.bounds) | ~table.is_listed[combinations]
                )
                self.rows.ask(
                    (self.vocabulary.ours(key.name),),
                    self.rows.among(chosen[is_lacking]),
                    f"{table.label} has no row for its {printable(key.name)} {{}}",
                    f"If these numbers are codes, add its row. If they are the lower bounds of bands, set "
                    f"bands = [{quoted(key.name)}] in that table of {purpose}.",
                    None,
                )

    def _refuse_uncovered(self, table: AssumptionTable, purpose: str, chosen: Array, known: Known, gaps: Array) -> None:
        rows, batch = self.rows, self.rows.batch
        uncovered = np.flatnonzero((gaps != COVERED) & ~self._was_faulty[chosen])
        if not len(uncovered):
            return
        texts = {key.name: self.cells(self.vocabulary.ours(key.name)) for key in table.keys}
        numbers = {key.name: self.numbers(key.name, chosen, known) for key in table.keys if isinstance(key, Bands)}
        moment = self._moment(table, chosen, np.where(gaps == COVERED, 0, gaps))

        def shown(key: Key, place: int) -> str:
            if isinstance(key, Bands) and not np.isnan(numbers[key.name][place]):
                return f"{key.name} {key.text(numbers[key.name][place])}"
            return f"{key.name} {quoted(texts[key.name][chosen[place]])}"

        def describe(place: int) -> str:
            keys = [shown(key, place) for key in table.keys]
            keys += [
                f"{key.name} {now[place]}" for key, now in zip(table.time_keys, moment, strict=True) if len(key) > 1
            ]
            policy = quoted(batch.cells[rows.places["policy"]][chosen[place]])
            has = printable(", ".join(keys))
            return f"{batch.place(chosen[place])}: policy {policy} has {has}, which {table.label} does not cover"

        remedy = f"Add rows to that table of {purpose}, or correct the policy."
        if not self.lists_all and len(uncovered) > SHOWN:
            remedy += " lifecube check names every one."
        most = limits.LISTED if self.lists_all else SHOWN
        batch.origin.findings.group((table.label, purpose), uncovered, describe, remedy, most)
        rows.faulty[chosen[uncovered]] = True
