"""The file of assets under our names. Its keys are those of a file of policies."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import Findings, InputError, printable, quoted, suggestion
from scenarios.base.settings import Array, InputFile
from scenarios.market.funds import FundClass
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.filters import Choices, Plain, filtered, matching
from scenarios.tables.headers import column_key
from scenarios.tables.recoding import joined, translated
from scenarios.tables.table import Table
from scenarios.tables.unused import (
    EXCHANGE_RATE,
    Bearing,
    currencies_in,
    distinct_texts,
    hold_amounts,
    hold_dates,
    hold_factors,
    mapped_as,
    review_unused,
    some_among,
)
from valuation.assets.look_through import LookThrough
from valuation.portfolio.lookalikes import MONTHS, THOUSANDS, speaks_of
from valuation.portfolio.settings import Names

NUMBERS = ("nominal", "coupon", "term", "frequency", "value", "units", "price", "unit_nominal", "book_value")
EXPOSURES = ("class", "rating", "issuer", "issuer_type", "currency")
COLUMNS = ("asset", "kind", *NUMBERS, "maturity_date", "fund", "pool", *EXPOSURES)
# A default for one of these is for that kind of asset alone.
OF_KIND = dict.fromkeys(("nominal", "unit_nominal", "coupon", "term", "frequency", "maturity_date"), "bond")
OF_KIND |= {"fund": "fund"}
_OTHER_NAMES = {
    "coupon": ("(coupon|cpn)(?!.*(freq|date|type|per))|^(interest)?rate$", hold_amounts),
    "frequency": ("freq|(coupons|payments)(a|per)year", bool),
    "value": ("(market|fair|dirty|clean)value|^mv$", hold_amounts),
    "price": ("(market|fair|dirty|clean|unit)price", hold_amounts),
    "units": ("^((number|num|no)(of)?)?(units|shares|bonds)(held)?$|^quantity$|^qty$", hold_factors),
    "maturity_date": ("matur|redemption", hold_dates),
}
_SERVED_BY = {"maturity_date": "term", "price": "value"}  # the second makes the first needless
_ALWAYS = (
    EXCHANGE_RATE,
    Bearing(
        "^(index(ation)?(ratio|factor)|poolfactor)$",
        hold_factors,
        "a factor on the nominal",
        "Make sure that nominal includes it, and list it under ignore.",
    ),
    Bearing("position|side|longshort", some_among("short"), "a short position", "List only assets that are held."),
    Bearing("accrued", hold_amounts, "accrued interest", "Make sure that value includes it, and list it under ignore."),
    Bearing(
        "type|kind",
        some_among("float(ing|er)?(rate)?|frn|(index|inflation)linked|callable"),
        "a kind of bond that has no fixed payments",
        "Give each as the fixed bond that is most like it, and list the column under ignore.",
    ),
)


class AssetFile(RecordDialect):
    file: InputFile = Field(
        description="This file has a row for each asset, and for each liability other than the policies.",
        examples=["assets.csv"],
    )
    columns: dict[str, Names] = Field(
        default_factory=dict,
        description="For each of our columns, this gives your name for it. Several of yours are joined for `asset`.",
        examples=[{"asset": "ISIN"}],
    )
    classes: dict[str, FundClass] = Field(
        default_factory=dict,
        description="This gives the class of each fund that comes from outside scenarios.",
        examples=[{"equity": "equity_type_1"}],
    )
    look_through: dict[str, LookThrough] = Field(
        default_factory=dict,
        description="For each fund, this lists what it holds.",
        examples=[{"balanced": [{"share": 1, "class": "equity_type_1"}]}],
    )
    prices: Literal["clean", "dirty"] | None = Field(
        default=None,
        description="Bond prices are `clean`, so that accrued interest is added, or `dirty`. The run asks if a bond "
        "is between two coupons.",
        examples=["clean"],
    )
    values: dict[str, dict[str, Plain]] = Field(
        default_factory=dict,
        description="For each of our columns, this translates your codes.",
        examples=[{"kind": {"GOV": "bond"}}],
    )
    defaults: dict[str, Plain] = Field(
        default_factory=dict,
        description="For each of our columns, this gives the value of an empty or absent cell.",
        examples=[{"coupon": 0}],
    )
    filter: dict[str, Choices] = Field(
        default_factory=dict,
        description="Only the rows with these values in these columns of yours are read.",
        examples=[{"Entity": "Life"}],
    )
    exclude: dict[str, Choices] = Field(
        default_factory=dict,
        description="The rows with these values in these columns of yours are left out.",
        examples=[{"Status": "Sold"}],
    )
    ignore: tuple[str, ...] = Field(
        default=(), description="These columns of yours are not taken for ours.", examples=[["price"]]
    )


class AssetColumns:
    """`batch` has the file's own columns, and then ours at their `places`. One that the file lacks has None."""

    def __init__(self, source: AssetFile, findings: Findings) -> None:
        self.source = source
        for key in ("columns", "values", "defaults"):
            for ours in sorted(getattr(source, key).keys() - set(COLUMNS)):
                raise InputError(f"assets.{key}: {quoted(ours)} is unknown. {suggestion(ours, COLUMNS)}")
        theirs = [name for names in source.columns.values() for name in names]
        self.table = Table(source.file, [*COLUMNS, *theirs], source, findings)
        self._ignored = {self.table.need(name, remedy="Remove it from assets.ignore.") for name in source.ignore}
        self._feeding = {ours: self._columns_of(ours) for ours in COLUMNS}
        self.taken = {column for columns in self._feeding.values() for column in columns}
        self._rows = self._kept(self.table.whole())

        present = [ours for ours in COLUMNS if self._feeding[ours] or ours in source.defaults]
        header = [" and ".join(self.table.header[k] for k in self._feeding[ours]) or ours for ours in present]
        origin = replace(self._rows.origin, header=[*self.table.header, *header])
        self.batch = Batch(origin, self._rows.rows, [*self._rows.cells, *map(self._cells, present)])
        self.places: dict[str, int | None] = dict.fromkeys(COLUMNS)
        self.places |= {ours: len(self.table.header) + k for k, ours in enumerate(present)}

    def _columns_of(self, ours: str) -> list[int]:
        source, table = self.source, self.table
        remedy = "Add it, or name it under assets.columns."
        if names := source.columns.get(ours):
            if len(names) > 1 and ours != "asset":
                raise InputError(f"assets.columns.{ours}: only an asset's name can be joined. Name one column.")
            return [table.need(name, remedy=remedy, exact=True) for name in names]
        is_needed = ours in source.values or (ours in ("asset", "kind") and ours not in source.defaults)
        column = table.need(ours, remedy=remedy) if is_needed else table.find(ours)
        return [] if column is None or column in self._ignored else [column]

    def _kept(self, batch: Batch) -> Batch:
        filters, excluded = (
            {self.table.need(name, remedy=f"Correct assets.{key}."): choices for name, choices in by_name.items()}
            for key, by_name in (("filter", self.source.filter), ("exclude", self.source.exclude))
        )
        filtered(batch, excluded)  # for its refusal of a choice that no row holds
        batch = filtered(batch, filters)
        for column, choices in excluded.items():
            batch = batch.where(~matching(batch.cells[column], choices)[0])
        if not len(batch):
            raise InputError(f"{self.table.label}: exclude leaves no asset. Check it.")
        return batch

    def _cells(self, ours: str) -> Cells:
        rows = self._rows
        own = [rows.cells[column] for column in self._feeding[ours]]
        cells = joined(own) if own else Cells.of_values([""] * len(rows))
        if ours in self.source.values:
            cells = translated(cells, self.source.values[ours])
        if ours not in self.source.defaults:
            return cells
        filled = translated(cells, {"": self.source.defaults[ours]})
        if ours not in OF_KIND:
            return filled
        is_its = matching(self._cells("kind"), [OF_KIND[ours]])[0]
        return Cells.joined([cells, filled]).taken(np.arange(len(rows)) + len(rows) * is_its)

    def refuse(self, ours: str, mask: Array, what: str, remedy: str) -> None:
        self.batch.complain(self.places[ours], mask, what, remedy)

    def ask(self, ours: str, mask: Array, what: str, remedy: str) -> None:
        self.batch.ask(self.places[ours], mask, what, remedy, f"assets.{ours}")

    def codes(self, ours: str, known: Callable[[str], int | None], remedy: Callable[[str], str]) -> Array:
        """−1 for an empty cell."""
        if (column := self.places[ours]) is None:
            return np.full(len(self.batch), -1)
        return self.batch.codes(column, known, f"{{}} is not a known {ours}", remedy)

    def _bearing_of_currencies(self, run_currency: str | None) -> list[Bearing]:
        """For any column that names a foreign one."""
        if self._feeding["currency"] or not run_currency:
            return []
        return [
            mapped_as("currency", f"^{re.escape(column_key(name))}$", bool)
            for name, cells in zip(self.table.header, self._rows.cells, strict=True)
            if currencies_in(name, distinct_texts(cells)) - {run_currency}
        ]

    def review_others(
        self, segment_columns: list[int | None], run_currency: str | None, findings: Findings
    ) -> list[str]:
        """Asks about those that bear on the value, and gives the names of all that are not used."""
        for ours, unit in (("nominal", THOUSANDS), ("value", THOUSANDS), ("book_value", THOUSANDS), ("term", MONTHS)):
            for name in (self.table.header[column] for column in self._feeding[ours]):
                if speaks_of(unit, name):
                    text = "its name states another unit. Give whole amounts, and terms in years."
                    findings.ask(f"{self.table.label}, column {printable(name)}: {text}", f"assets.{ours}")
        lacking = [ours for ours in _OTHER_NAMES if not self._feeding[ours]]
        lacking = [ours for ours in lacking if self.places.get(_SERVED_BY.get(ours, "")) is None]
        bearings = [mapped_as(ours, *_OTHER_NAMES[ours]) for ours in lacking]
        bearings += [*self._bearing_of_currencies(run_currency), *_ALWAYS]
        return review_unused(self._rows, {*self.taken, *self._ignored, *segment_columns}, bearings, findings)
