"""The file of assets."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np

from scenarios.base.faults import Findings, InputError, listed, quoted, suggestion
from scenarios.base.limits import AMOUNT, LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.market.funds import class_of
from scenarios.tables.batch import Batch, lookup
from scenarios.tables.dates import EPOCH, months_between
from valuation.assets.columns import NUMBERS, AssetColumns, AssetFile
from valuation.assets.holdings import BondFlows, Holdings
from valuation.portfolio.segment_files import segments_meant
from valuation.portfolio.segments import Segments

KINDS = ("bond", "fund", "cash")
BOND, FUND, CASH = range(len(KINDS))
LARGEST_COUPON = 0.25


class _Reading:
    def __init__(self, columns: AssetColumns) -> None:
        self.table, self.batch, self.places = columns.table, columns.batch, columns.places
        parsed = self.batch.numbers(k for name in NUMBERS if (k := self.places[name]) is not None)
        self.empty = np.full(len(self.batch), np.nan)
        self.numbers = {name: self.empty if (k := self.places[name]) is None else parsed[k] for name in NUMBERS}

    def refuse(self, name: str, mask: Array, what: str, remedy: str) -> None:
        self.batch.complain(self.places[name], mask, what, remedy)

    def codes(self, name: str, words: Sequence[str]) -> Array:
        """−1 for an empty cell."""
        if (column := self.places[name]) is None:
            return np.full(len(self.batch), -1)
        known = lookup({word: code for code, word in enumerate(words)})
        return self.batch.codes(column, known, f"{{}} is not a known {name}", lambda text: suggestion(text, words))

    def terms(self, today: datetime.date | None) -> Floats:
        if (column := self.places["maturity_date"]) is None:
            return self.numbers["term"]
        if today is None:
            raise InputError(
                f"{self.table.label}: maturity_date needs today's date. Add valuation_date to the run file."
            )
        by_date = -months_between(self.batch.dates([column])[column], float((today - EPOCH).days)) / 12
        what = "{} disagrees with the bond's term by more than a year"
        remedy = (
            "The term counts first, and is the years that are left. Correct the row, or list a column under ignore."
        )
        self.batch.ask(column, np.abs(by_date - self.numbers["term"]) > 1, what, remedy, "assets.term")
        return np.where(np.isnan(self.numbers["term"]), by_date, self.numbers["term"])

    def check(self, kinds: Array, funds: Array, terms: Floats) -> None:
        numbers = self.numbers
        is_bond = kinds == BOND
        names = self.places["asset"]
        assert names is not None
        self.batch.require(names)
        self.refuse("kind", kinds == -1, "the cell is empty", "Write bond, fund or cash.")
        self.refuse(
            "asset",
            Batch.repeats(self.batch.cells[names].distinct()[1].astype(float)),
            "{} is there twice",
            "Rename or remove one.",
        )
        for name, figures in (("nominal", numbers["nominal"]), ("term", terms)):
            self.refuse(name, is_bond & np.isnan(figures), f"the bond has no {name}", "Give it.")
        remedy = "Give it. For a zero-coupon bond write 0, or set defaults = { coupon = 0 } in [assets]."
        self.refuse("coupon", is_bond & np.isnan(numbers["coupon"]), "the bond has no coupon", remedy)
        self.refuse("value", (kinds > BOND) & np.isnan(numbers["value"]), "the asset has no value", "Give it.")
        self.refuse("fund", (kinds == FUND) & (funds == -1), "the asset names no fund", "Name one of the market's.")
        for name, figures in (("nominal", numbers["nominal"]), ("coupon", numbers["coupon"]), ("term", terms)):
            self.refuse(
                name,
                (kinds > BOND) & (np.nan_to_num(figures) != 0),
                f"only a bond has a {name}",
                "Empty the cell, or correct its kind.",
            )
        self.refuse(
            "fund",
            np.isin(kinds, (BOND, CASH)) & (funds >= 0),
            "only an asset of the kind fund names one",
            "Empty the cell, or correct its kind.",
        )
        self.refuse(
            "term",
            is_bond & ((terms <= 0) | (terms > LAST_AGE)),
            f"a bond must mature within {LAST_AGE} years from today",
            "Give the years that are left.",
        )
        self.refuse(
            "coupon",
            np.abs(numbers["coupon"]) > LARGEST_COUPON,
            "{} is not a likely coupon",
            "Write 4% of the nominal as 0.04 or 4%.",
        )
        self.refuse(
            "frequency",
            ~np.isin(np.nan_to_num(numbers["frequency"], nan=1), (1, 2, 4, 12)),
            "{} is not allowed",
            "Write 1, 2, 4 or 12 coupons a year.",
        )
        for name in ("nominal", "value"):
            self.refuse(name, np.abs(numbers[name]) > AMOUNT, "{} is too large", "Correct it.")
        per_nominal = numbers["value"] / np.where(numbers["nominal"], numbers["nominal"], np.inf)
        is_odd = is_bond & ((per_nominal < 0.01) | (per_nominal > 5))
        self.refuse(
            "value", is_odd, "{} is far from the bond's nominal", "Give the whole holding's market value, or none."
        )

    def classes(self, funds: Array, names: Sequence[str], known: Mapping[str, str]) -> dict[str, str]:
        found = dict(known)
        if (column := self.places["class"]) is None:
            return found
        for row in np.flatnonzero((funds >= 0) & ~self.batch.cells[column].empty).tolist():
            try:
                own = class_of(self.batch.cells[column][row])
                if found.setdefault(names[funds[row]], own) != own:
                    raise ValueError(f"this fund has the class {found[names[funds[row]]]} elsewhere. Give it one.")
            except ValueError as error:
                self.batch.origin.findings.fault(f"{self.batch.place(row, column)}: {error}")
        return found


def read_assets(
    source: AssetFile,
    fund_names: Sequence[str],
    classes: Mapping[str, str],
    segments: Segments,
    curve: Curve | None,
    today: datetime.date | None,
    findings: Findings,
) -> Holdings:
    """`classes` are those that the market gives its funds."""
    for name in source.classes:
        if name not in fund_names or name in classes:
            raise InputError(f"assets.classes: {quoted(name)} is not a fund that lacks a class. Remove it.")
    columns = AssetColumns(source, findings)
    unused = columns.review_others([columns.table.find(name) for name in segments.columns], findings)
    reading = _Reading(columns)
    kinds = reading.codes("kind", KINDS)
    funds = reading.codes("fund", fund_names)
    terms = reading.terms(today)
    numbers = reading.numbers
    reading.check(kinds, funds, terms)
    classes = reading.classes(funds, fund_names, {**classes, **source.classes})
    backs = segments_meant(reading.table, reading.batch, segments, taken=columns.taken)
    findings.refuse_faults()

    bonds = np.flatnonzero(kinds == BOND)
    values = np.nan_to_num(numbers["value"])
    coupons = np.nan_to_num(numbers["coupon"])
    frequencies = np.nan_to_num(numbers["frequency"], nan=1)
    in_funds = np.where(funds[:, None] == np.arange(len(fund_names)), values[:, None], 0.0)
    cash = np.where(kinds == CASH, values, 0.0)
    totals = f"bonds of a nominal {numbers['nominal'][bonds].sum():,.0f}, funds of {in_funds.sum():,.0f}"
    totals += f" and cash of {cash.sum():,.0f}" + (f"; columns not used: {listed(unused)}" if unused else "")
    findings.sources.append(f"assets: {reading.batch.origin.described}; {totals}")
    return Holdings(
        bonds=BondFlows.of(bonds, numbers["nominal"][bonds], coupons[bonds], terms[bonds], frequencies[bonds]),
        curve=curve,
        prices=np.where(kinds == BOND, numbers["value"], np.nan),
        in_funds=in_funds,
        cash=cash,
        classes=classes,
        backs=backs,
    )
