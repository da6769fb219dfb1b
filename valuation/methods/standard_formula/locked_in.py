"""The discount rates that each group of contracts locked in when it was recognised."""

import datetime

import numpy as np

from scenarios.base.faults import Findings, InputError, quoted
from scenarios.base.settings import Floats, InputFile
from scenarios.curves.curve import Curve
from scenarios.tables.batch import Batch
from scenarios.tables.dates import EPOCH, months_between
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.table import Table
from valuation.model import Model
from valuation.portfolio.segment_files import segments_meant

LARGEST_RATE = 0.25


class LockedIn(RecordDialect):
    file: InputFile

    def _years_since(self, table: Table, batch: Batch, today: datetime.date | None) -> Floats:
        """Since each row's curve was that of the day."""
        if (column := table.find("date")) is None:
            return np.zeros(len(batch))
        if today is None:
            raise InputError(f"{table.label}: the column date needs today's date. Add valuation_date to the run file.")
        batch.require(column)
        years = months_between(batch.dates([column])[column], float((today - EPOCH).days)) / 12
        batch.complain(column, years < 0, "{} lies after the valuation date", "Correct it.")
        return years

    def discounts(self, model: Model, findings: Findings) -> Floats:
        """[segment, time]"""
        table = Table(self.file, ["rate", "term", "date", *model.segments.columns], self, findings)
        rate = table.need("rate")
        term = table.find("term")
        batch = table.whole()
        if term is not None and table.find("date") is None:
            raise InputError(f"{table.label}: it does not say from when its terms count. Add a column date.")
        columns = [column for column in (rate, term) if column is not None]
        batch.require(*columns)
        numbers = batch.numbers(columns)
        rates = numbers[rate]
        terms = np.ones(len(batch)) if term is None else numbers[term]
        batch.complain(rate, np.abs(rates) > LARGEST_RATE, "{} is not a likely rate", "Write 3% as 0.03 or 3%.")
        batch.complain(term, terms <= 0, "{} is not a term", "Give years above 0.")
        elapsed = self._years_since(table, batch, model.today)
        is_meant = segments_meant(table, batch, model.segments, taken=[*columns, table.find("date")])
        findings.refuse_faults()

        found = []
        for label, is_its in zip(model.segments.labels, is_meant.T, strict=True):
            rows = np.flatnonzero(is_its)[np.argsort(terms[is_its])]
            if not len(rows):
                raise InputError(f"{table.label}: no row is for the segment {quoted(label)}. Add one.")
            if not np.diff(terms[rows]).all() or np.ptp(elapsed[rows]):
                raise InputError(
                    f"{table.label}: it has more than one curve for the segment {quoted(label)}. Keep one."
                )
            curve = Curve.of_spot_rates(terms[rows], rates[rows])
            since = elapsed[rows[:1]]
            found.append(curve.discount(since + model.timeline.times) / curve.discount(since))
        findings.sources.append(f"locked-in rates: {batch.origin.described}")
        return np.array(found)
