"""A plain file of rates by term: in two columns, or in one row with the terms across."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError, listed, quoted
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats, InputFile, Positive, Settings
from scenarios.curves.codes import chosen_series, decoded
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells, as_text
from scenarios.tables.dialect import Dialect
from scenarios.tables.filters import Choices, filter_text, filtered, refuse_repeats, several_tables, telling_apart
from scenarios.tables.headers import NameCounter, counting
from scenarios.tables.numbers import is_number
from scenarios.tables.table import Table

TERM_NAMES = ("term", "maturity", "tenor", "year", "years")
MONTH_NAMES = ("month", "months", "term_months", "term_in_months", "maturity_months", "tenor_months")
RATE_NAMES = {
    "spot": ("spot", "spot_rate", "zero_rate"),
    "forward": ("forward", "forward_rate"),
    "par": ("par", "par_yield", "par_rate", "swap_rate"),
}
NO_QUOTE = ("N/A", "n/a", "NA", "NaN", "ND", "-", ".")  # under a term that is not quoted that day
_WITH_UNIT = re.compile(r"(?i)(\d+(?:[.,]\d+)?)[ -]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)\.?")
_PER_YEAR = {"d": 365, "w": 365 / 7, "m": 12, "y": 1}


class CurveColumns(Settings):
    """Your names for these columns."""

    term: str | None = Field(default=None, description="This column of yours holds the terms.", examples=["Maturity"])
    rate: str | None = Field(default=None, description="This column of yours holds the rates.", examples=["Spot"])


class QuoteFile(Dialect):
    file: InputFile = Field(
        description="This file holds rates by term, or is one of EIOPA's files.", examples=["curve.csv"]
    )
    columns: CurveColumns = Field(
        default=CurveColumns(),
        description="This gives your names for the columns `term` and `rate`.",
        examples=[{"term": "Maturity", "rate": "Spot"}],
    )
    filter: dict[str, Choices] = Field(
        default_factory=dict,
        description="Only the rows with these values are read, where the file has several curves.",
        examples=[{"Date": "12/30/2022"}],
    )
    across: Literal["term"] | None = Field(
        default=None,
        description="Set this if the terms stand in the header. A term with no rate in the row is passed over.",
        examples=["term"],
    )
    term_unit: Literal["years", "months"] | None = Field(
        default=None,
        description="Terms are in this unit, unless they or the column's name state one. The default is years.",
        examples=["months"],
    )
    per: Annotated[Positive, Field(ge=1, le=1e4)] | None = Field(
        default=None,
        description="Rates are divided by this number. Use 100 for percentages that have no % sign.",
        examples=[100],
    )
    holds: Literal["spot", "forward", "par"] = Field(
        default="spot", description="The file holds spot rates, forward rates or par yields.", examples=["par"]
    )
    series: str | None = Field(
        default=None,
        description="Where coded terms belong to several series, this is the code without its term.",
        examples=["SR_"],
    )


@dataclass(frozen=True, eq=False)
class Quotes:
    """Each rate has a row of `batch`, in which it is the cell of `column`."""

    terms: Floats  # in years
    rates: Floats
    batch: Batch
    column: int
    source: list[str]  # where they were read, in words
    rows: Batch | None = None  # that they were taken from, with all the file's columns
    headings: tuple[str, ...] = ()  # the file's titles, and the name of the rates' column


def _years_with_unit(text: str) -> float:
    found = _WITH_UNIT.fullmatch(text)
    return float(found[1].replace(",", ".")) / _PER_YEAR[found[2][0].lower()] if found else np.nan


def years_of(text: str) -> float:
    """From a key in a run file: a number, or one with its unit. NaN for anything else."""
    return float(text) if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text) else _years_with_unit(text)


def by_term(given: Mapping[Any, Any]) -> dict[float, Any]:
    """A table whose keys are terms, in their order."""
    found = {}
    for key, value in given.items():
        if not 0 < (years := years_of(str(key))) <= LAST_AGE:
            raise ValueError(f'{quoted(key)} is not a term. Write years above 0, as 5, "0.5" or "6M".')
        if years in found:
            raise ValueError(f"the term {years:g} is given twice. Keep one.")
        found[years] = value
    return dict(sorted(found.items()))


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


def _is_plain_term(text: str) -> bool:
    return is_number(text) or bool(_WITH_UNIT.fullmatch(text))


def _coded_terms(source: QuoteFile, label: str, texts: Sequence[str], terms_per_year: int) -> dict[str, float]:
    """The years of those that are codes of the chosen series."""
    codes = {text: code for text in texts if (code := decoded(text, terms_per_year))}
    known = [code.series for code in codes.values()]
    has_compounding = "compounding" in source.model_fields_set
    series = chosen_series(label, known, source.series, source.holds, has_compounding=has_compounding)
    return {text: code.years for text, code in codes.items() if code.series == series}


def _decoded_rows(source: QuoteFile, batch: Batch, column: int, terms_per_year: int) -> Batch:
    """Those of one series, with years in place of codes. A cell with no term in it is left to be refused."""
    texts, which = batch.cells[column].distinct()
    years = _coded_terms(source, batch.origin.label, texts, terms_per_year)
    cells = list(batch.cells)
    cells[column] = Cells.of_values([years.get(text, text) for text in texts]).taken(which)
    is_kept = np.array([text in years or not decoded(text, terms_per_year) for text in texts])
    return replace(batch, cells=cells).where(is_kept[which])


def _one_of(table: Table, what: str, own: str | None, usual: tuple[str, ...], remedy: str, *otherwise: int) -> int:
    """`otherwise` are the columns that may be it, if none has a usual name."""
    if own:
        return table.need(own, remedy=f"Correct columns.{what}.", exact=True)
    found = sorted({column for name in usual if (column := table.find(name)) is not None})
    if len(found) > 1:
        raise InputError(
            f"{table.label}: several columns could be the {what} ({listed(table.header[k] for k in found)}). "
            f"Name one, as in columns = {{ {what} = {quoted(table.header[found[0]])} }}."
        )
    return otherwise[0] if len(otherwise) == 1 and not found else table.need(*usual, remedy=remedy)


def _in_columns(source: QuoteFile, table: Table, batch: Batch) -> Quotes:
    remedy = "Name the columns term and rate, or map them with columns. For one of EIOPA's files, set country."
    if sum(not np.isnan(_years_with_unit(name)) for name in table.header) > 1:
        remedy = 'As its terms are the header, set across = "term", and say what it holds.'
    # A column of years beside one of terms is more likely the curve's date.
    has_term = table.find(*TERM_NAMES[:3]) is not None
    code, observation = ([k for k, key in enumerate(table.keys) if key == name] for name in ("datatypefm", "obsvalue"))
    usual = TERM_NAMES[:3] if has_term else TERM_NAMES + MONTH_NAMES
    term = _one_of(table, "term", source.columns.term, usual, remedy, *code)
    others = [kind for kind, names in RATE_NAMES.items() if kind != source.holds and table.find(*names) is not None]
    if others:
        remedy = f'To read its {others[0]} rates, set holds = "{others[0]}".'
    unnamed = table.unnamed(batch) if sum(map(bool, table.header)) == 1 + len(source.filter) else []
    rate = _one_of(
        table, "rate", source.columns.rate, ("rate", *RATE_NAMES[source.holds]), remedy, *observation, *unnamed
    )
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
    terms_per_year = 12 if in_months else 1
    texts = batch.cells[term].distinct()[0]
    if source.series or (not any(map(_is_plain_term, texts)) and any(decoded(text, 1) for text in texts)):
        batch, terms_per_year = _decoded_rows(source, batch, term, terms_per_year), 1
    terms, rates = read_quotes(batch, term, rate, terms_per_year)
    names = (
        f"columns {quoted(table.header[term])} in {'months' if in_months else 'years'} and {quoted(table.header[rate])}"
    )
    return Quotes(terms, rates, batch, rate, [names], batch)


def _across(source: QuoteFile, table: Table, batch: Batch) -> Quotes:
    if source.columns.model_fields_set:
        raise InputError(f"{table.label}: with terms across, no column is the term or the rate. Remove columns.")
    terms_per_year = 12 if source.term_unit == "months" else 1
    columns = [k for k, name in enumerate(table.header) if name[:1].isdecimal()]
    years: dict[str, float] = {}
    if source.series or (not columns and any(decoded(name, 1) for name in table.header)):
        years, terms_per_year = _coded_terms(source, table.label, table.header, terms_per_year), 1
        columns = [k for k, name in enumerate(table.header) if name in years]
    if not columns:
        raise InputError(f"{table.label}: no column is a term. It has: {listed(table.header)}. Check across.")
    if len(batch) > 1:
        labels = [k for k, name in enumerate(table.header) if k not in columns and not decoded(name, 1)]
        apart = [k for k in labels if len(batch.cells[k].distinct()[0]) > 1]
        fault = (
            f"{table.label}: it has {len(batch):,} rows of rates. Name each in a column, and choose one with filter."
        )
        raise InputError(several_tables(batch, apart) if apart else fault)
    quoted_today = [k for k in columns if batch.cells[k][0] not in ("", *NO_QUOTE)]
    if not quoted_today:
        raise InputError(f"{batch.place(0)}: it has no rate. Choose another row.")
    cells = [
        Cells.of_values([years.get(table.header[k], table.header[k]) for k in quoted_today]),
        Cells.joined([batch.cells[k] for k in quoted_today]),
    ]
    points = Batch(replace(batch.origin, header=["term", "rate"]), np.repeat(batch.rows, len(quoted_today)), cells)
    terms, rates = read_quotes(points, 0, 1, terms_per_year)
    first, last = (quoted(table.header[quoted_today[k]]) for k in (0, -1))
    return Quotes(terms, rates, points, 1, [f"columns {first} to {last}"], batch)


def _counting_terms(names: Iterable[str]) -> NameCounter:
    """A header of coded terms counts as named, since a central bank's notes above it may name a date too."""
    count_names = counting([*names, "date"])

    def count(cells: Sequence[Any]) -> int:
        codes = sum(bool(re.fullmatch(r"[A-Za-z][\w.]*\d\w*", as_text(cell))) for cell in cells)
        return count_names(cells) + (codes if codes > 2 else 0)

    return count


def plain_quotes(source: QuoteFile) -> Quotes:
    own = filter(None, (source.columns.term, source.columns.rate, *source.filter))
    usual = [
        *TERM_NAMES,
        *MONTH_NAMES,
        "data_type_fm",
        "obs_value",
        "rate",
        *(name for names in RATE_NAMES.values() for name in names),
    ]
    table = Table(source.file, _counting_terms(own) if source.across else [*own, *usual], source)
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
    return replace(found, source=described, headings=(*table.titles, found.batch.origin.header[found.column]))
