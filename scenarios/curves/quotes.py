"""A plain file of rates by term: in two columns, or in one row with the terms across."""

import re
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError, listed, quoted
from scenarios.base.settings import Floats, InputFile, Positive, Settings
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.dialect import Dialect
from scenarios.tables.filters import Choices, filter_text, filtered, refuse_repeats, several_tables, telling_apart
from scenarios.tables.table import Table

TERM_NAMES = ("term", "maturity", "tenor", "year", "years")
MONTH_NAMES = ("month", "months", "term_months", "term_in_months", "maturity_months", "tenor_months")
RATE_NAMES = {
    "spot": ("spot", "spot_rate", "zero_rate"),
    "forward": ("forward", "forward_rate"),
    "par": ("par", "par_yield", "par_rate", "swap_rate"),
}
NO_QUOTE = ("N/A", "n/a", "NA", "ND", "-")  # under a term that is not quoted that day
_WITH_UNIT = re.compile(r"(?i)(\d+(?:[.,]\d+)?)[ -]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)\.?")
_PER_YEAR = {"d": 365, "w": 365 / 7, "m": 12, "y": 1}


class CurveColumns(Settings):
    """Your names for these columns."""

    term: str | None = None
    rate: str | None = None


class QuoteFile(Dialect):
    file: InputFile
    columns: CurveColumns = CurveColumns()
    filter: dict[str, Choices] = Field(default_factory=dict)  # by their column: the rows to keep
    across: Literal["term"] | None = None  # the terms are the header
    term_unit: Literal["years", "months"] | None = None  # of terms that state none; default: years
    per: Annotated[Positive, Field(ge=1, le=1e4)] | None = None  # 100, for rates in percent
    holds: Literal["spot", "forward", "par"] = "spot"


@dataclass(frozen=True, eq=False)
class Quotes:
    """Each rate has a row of `batch`, in which it is the cell of `column`."""

    terms: Floats  # in years
    rates: Floats
    batch: Batch
    column: int
    source: list[str]  # where they were read, in words


def _years_with_unit(text: str) -> float:
    found = _WITH_UNIT.fullmatch(text)
    return float(found[1].replace(",", ".")) / _PER_YEAR[found[2][0].lower()] if found else np.nan


def years_of(text: str) -> float:
    """From a key in a run file: a number, or one with its unit. NaN for anything else."""
    return float(text) if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text) else _years_with_unit(text)


def read_terms(batch: Batch, column: int, terms_per_year: int = 1, *beside: int) -> Floats:
    """A term is a number, or states its unit, as "3 Mo" and "10Y" do. The columns `beside` share its decimal mark."""
    texts, which = batch.cells[column].distinct()
    stated = np.array([_years_with_unit(text) for text in texts])[which]
    cells = list(batch.cells)
    cells[column] = cells[column].without([text for text in texts if _WITH_UNIT.fullmatch(text)])
    plain = replace(batch, cells=cells)
    plain.decimal_mark([column, *beside])
    return np.where(np.isnan(stated), plain.numbers([column])[column] / terms_per_year, stated)


def read_quotes(batch: Batch, term: int, rate: int, terms_per_year: int = 1) -> tuple[Floats, Floats]:
    batch.require(term, rate)
    terms = read_terms(batch, term, terms_per_year, rate)
    rates = batch.numbers([rate])[rate]
    remedy = 'Give years, from 0 to 1,000, or set term_unit = "months".'
    batch.complain(term, (terms < 0) | (terms > 1000), "{} is not a possible term", remedy)
    batch.origin.findings.refuse_faults()
    if batch.repeats(terms).any():
        if columns := telling_apart(batch, [terms], (term, rate)):
            raise InputError(several_tables(batch, columns))
        refuse_repeats(batch, term, [terms], "the term")
    return terms, rates


def _one_of(table: Table, what: str, own: str | None, usual: tuple[str, ...], remedy: str) -> int:
    if own:
        return table.need(own, remedy=f"Correct columns.{what}.", exact=True)
    found = sorted({column for name in usual if (column := table.find(name)) is not None})
    if len(found) > 1:
        raise InputError(
            f"{table.label}: several columns could be the {what} ({listed(table.header[k] for k in found)}). "
            f"Name one, as in columns = {{ {what} = {quoted(table.header[found[0]])} }}."
        )
    return table.need(*usual, remedy=remedy)


def _in_columns(source: QuoteFile, table: Table, batch: Batch) -> Quotes:
    remedy = "Name the columns term and rate, or map them with columns. For one of EIOPA's files, set country."
    if sum(not np.isnan(_years_with_unit(name)) for name in table.header) > 1:
        remedy = 'As its terms are the header, set across = "term", and say what it holds.'
    # A column of years beside one of terms is more likely the curve's date.
    has_term = table.find(*TERM_NAMES[:3]) is not None
    term = _one_of(table, "term", source.columns.term, TERM_NAMES[:3] if has_term else TERM_NAMES + MONTH_NAMES, remedy)
    others = [kind for kind, names in RATE_NAMES.items() if kind != source.holds and table.find(*names) is not None]
    if others:
        remedy = f'To read its {others[0]} rates, set holds = "{others[0]}".'
    rate = _one_of(table, "rate", source.columns.rate, ("rate", *RATE_NAMES[source.holds]), remedy)
    says_months = "month" in table.keys[term]
    if says_months and source.term_unit == "years":
        raise InputError(f"{table.label}: its terms are {quoted(table.header[term])}, not years. Remove term_unit.")
    for kind in RATE_NAMES.keys() - {source.holds}:
        if (
            re.search(rf"(?i)\b{kind}\b", table.header[rate].replace("_", " "))
            and "holds" not in source.model_fields_set
        ):
            raise InputError(f'{table.label}: its rates are {quoted(table.header[rate])}. Set holds = "{kind}".')
    in_months = says_months or source.term_unit == "months"
    terms, rates = read_quotes(batch, term, rate, 12 if in_months else 1)
    names = (
        f"columns {quoted(table.header[term])} in {'months' if in_months else 'years'} and {quoted(table.header[rate])}"
    )
    return Quotes(terms, rates, batch, rate, [names])


def _across(source: QuoteFile, table: Table, batch: Batch) -> Quotes:
    if source.columns.model_fields_set:
        raise InputError(f"{table.label}: with terms across, no column is the term or the rate. Remove columns.")
    columns = [k for k, name in enumerate(table.header) if name[:1].isdecimal()]
    if not columns:
        raise InputError(f"{table.label}: no column is a term. It has: {listed(table.header)}. Check across.")
    if len(batch) > 1:
        apart = [k for k, cells in enumerate(batch.cells) if k not in columns and len(cells.distinct()[0]) > 1]
        fault = (
            f"{table.label}: it has {len(batch):,} rows of rates. Name each in a column, and choose one with filter."
        )
        raise InputError(several_tables(batch, apart) if apart else fault)
    quoted_today = [k for k in columns if batch.cells[k][0] not in ("", *NO_QUOTE)]
    if not quoted_today:
        raise InputError(f"{batch.place(0)}: it has no rate. Choose another row.")
    cells = [
        Cells.of_values([table.header[k] for k in quoted_today]),
        Cells.joined([batch.cells[k] for k in quoted_today]),
    ]
    points = Batch(replace(batch.origin, header=["term", "rate"]), np.repeat(batch.rows, len(quoted_today)), cells)
    terms, rates = read_quotes(points, 0, 1, 12 if source.term_unit == "months" else 1)
    first, last = (quoted(table.header[quoted_today[k]]) for k in (0, -1))
    return Quotes(terms, rates, points, 1, [f"columns {first} to {last}"])


def plain_quotes(source: QuoteFile) -> Quotes:
    own = filter(None, (source.columns.term, source.columns.rate, *source.filter))
    usual = [*TERM_NAMES, *MONTH_NAMES, "rate", *(name for names in RATE_NAMES.values() for name in names)]
    table = Table(source.file, [*own, *(["date"] if source.across else usual)], source)
    filters = {table.need(name, remedy="Correct filter."): choices for name, choices in source.filter.items()}
    found = (_across if source.across else _in_columns)(source, table, filtered(table.whole(), filters))
    described = [table.origin.described, *found.source, *filter_text(source.filter)]
    if source.per:
        if "%" in found.batch.origin.header[found.column] or "%" in found.batch.cells[found.column][0]:
            if source.per != 100:
                raise InputError(f"{table.label}: its rates are in percent, but per is {source.per:g}. Remove per.")
        else:
            found = replace(found, rates=found.rates / source.per)
        described.append(f"per {source.per:,.0f}")
    return replace(found, source=described)
