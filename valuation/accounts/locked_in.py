"""The discount rates that each group of contracts locked in when it was recognised."""

import datetime

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Floats, InputFile
from scenarios.curves.curve import Curve
from scenarios.mortality.model import Context
from scenarios.tables.batch import Batch
from scenarios.tables.dates import EPOCH, months_between
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.table import Table
from scenarios.tables.unused import Bearing, hold_amounts, review_unused, some_among
from valuation.accounts.losses import VALUE, Request, Summing
from valuation.accounts.rules import LifeShocks
from valuation.engine.block import Wanted
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import PoolLevels, groups_needed, in_memory
from valuation.engine.routing import Route, is_on
from valuation.kernels.cash_flows import Due
from valuation.kernels.parts import sets_of_equals
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.segment_files import segments_meant

LARGEST_RATE = 0.25
BEARINGS = (
    Bearing("^(tenor|maturity|duration|years?|months?)$|term", hold_amounts, "the term", "Call it term, in years."),
    Bearing("compounding", some_among("continuous(ly)?|semi.*"), "another compounding", "Give annual rates."),
)


class LockedIn(RecordDialect):
    file: InputFile = Field(description="This file holds the locked-in rates by group.", examples=["locked_in.csv"])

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

    def curves(self, model: Model, context: Context) -> list[Curve]:
        """By segment, from today. Segments that have the same rates share one."""
        findings = context.findings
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
        selections = segments_meant(table, batch, model.segments, taken=[*columns, table.find("date")])
        used = [*columns, *map(table.find, ("date", *model.segments.columns))]
        review_unused(batch, used, BEARINGS, findings)
        findings.refuse_faults()

        found = []
        known: dict[bytes, Curve] = {}
        rows_of_selection = sets_of_equals([selections.of_row])
        for label, its_selections in zip(model.segments.labels, selections.segments.T.tolil().rows, strict=True):
            if not its_selections:
                raise InputError(f"{table.label}: no row is for the segment {quoted(label)}. Add one.")
            rows = np.concatenate([rows_of_selection[each] for each in its_selections])
            rows = rows[np.argsort(terms[rows])]
            if not np.diff(terms[rows]).all() or np.ptp(elapsed[rows]):
                raise InputError(
                    f"{table.label}: it has more than one curve for the segment {quoted(label)}. Keep one."
                )
            key = np.concatenate([terms[rows], rates[rows], elapsed[rows[:1]]]).tobytes()
            if key not in known:
                known[key] = Curve.of_spot_rates(terms[rows], rates[rows]).later(elapsed[rows[0]])
            found.append(known[key])
        findings.sources.append(f"locked-in rates: {batch.origin.described}")
        return found


def sum_fixed_flows(model: Model, book: Book, scenarios: xr.Dataset, rows: range) -> Due:
    """The `SegmentFlows.sums` of the contracts whose cash flows do not vary with returns or rates."""
    is_fixed = np.array([not projector.by_scenario for projector in model.projectors])[book.codes[:, CONTRACT]]
    block = PRICING.block(model, scenarios, rows, book[is_fixed])
    return PRICING.value(block, Wanted(book=True, segments=True)).segments or Due({})


def sum_varying_values(model: Model, book: Book, key: str, scenarios: xr.Dataset, pools: PoolLevels) -> Floats:
    """[segment, group]: sums over markets, for the contracts whose cash flows vary with returns or rates.

    They are grown and discounted at the same rates, as B74(b) asks. Those are the locked-in ones, from
    `Model.files_read[key]`, but today's for a pool, whose assets earn these.
    """
    curves: list[Curve] = model.files_read[key]
    contracts = book.codes[:, CONTRACT]
    is_varying = np.array([projector.by_scenario for projector in model.projectors])[contracts]
    segments = model.segments_of(book)
    numbers = {curve: number for number, curve in enumerate(dict.fromkeys(curves))}
    varying = np.flatnonzero(is_varying)
    parts: list[tuple[Array, Curve | None]] = [(np.flatnonzero(is_on(model, book, Route.IN_POOL)), None)]
    for alike in sets_of_equals([np.array([numbers[curve] for curve in curves])[segments[varying]]]):
        parts.append((varying[alike], curves[segments[varying[alike[0]]]]))

    found = np.zeros((len(curves), groups_needed(model)))
    scenarios = in_memory(model, scenarios) if len(parts) > 2 else scenarios
    for chosen, curve in parts:
        if len(chosen):
            present, labels = np.unique(segments[chosen], return_inverse=True)
            summing = Summing(len(present), model, Request(LifeShocks()), scenarios, pools, curve)
            found[present] += summing(labels, book[chosen]).by_segment[:, VALUE, 0]
    return found
