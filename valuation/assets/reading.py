"""The file of assets."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import Findings, InputError, listed, quoted, suggestion
from scenarios.base.limits import AMOUNT, LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from scenarios.market.funds import class_of
from scenarios.tables.batch import Batch, lookup
from scenarios.tables.dates import EPOCH, months_between
from scenarios.tables.numbers import CURRENCIES
from valuation.assets.columns import NUMBERS, AssetColumns, AssetFile
from valuation.assets.exposures import NOT_GIVEN, Exposures, read_exposures
from valuation.assets.holdings import BOND, CASH, FUND, KINDS, LIABILITY, OVERDUE, RECEIVABLE, BondFlows, Holdings
from valuation.assets.look_through import FundPart
from valuation.assets.prices import HOW_PRICES_ARE_READ, whole_nominals, whole_values
from valuation.portfolio.segment_files import segments_meant
from valuation.portfolio.segments import Segments

LARGEST_COUPON = 0.25
LIKELY_PRICES = (0.25, 2.0)  # of a bond, over what its payments are worth on the curve


class Surroundings(NamedTuple):
    """What the rest of the run file says."""

    funds: Sequence[str]
    classes: Mapping[str, str]  # those that the market gives its funds
    segments: Segments
    curve: Curve | None
    today: datetime.date | None
    currency: str | None
    pools: Sequence[str] = ()  # the with-profit funds


class _Reading:
    """`numbers` has each holding's whole nominal and value, and its term in years."""

    def __init__(self, columns: AssetColumns, run: Surroundings) -> None:
        self.columns, self.run = columns, run
        self.batch, self.places, self.refuse = columns.batch, columns.places, columns.refuse
        self.kinds = self._codes("kind", KINDS)
        self.funds = self._codes("fund", run.funds)
        self.pools = self._codes("pool", run.pools) if run.pools else np.full(len(self.batch), -1)
        parsed = self.batch.numbers(k for name in NUMBERS if (k := self.places[name]) is not None)
        empty = np.full(len(self.batch), np.nan)
        self.numbers = numbers = {name: empty if (k := self.places[name]) is None else parsed[k] for name in NUMBERS}
        numbers["term"] = self._terms()
        numbers["frequency"] = np.nan_to_num(numbers["frequency"], nan=1)
        numbers["nominal"] = whole_nominals(columns, numbers)
        self.is_priced = np.isnan(numbers["value"]) & ~np.isnan(numbers["price"])
        with np.errstate(all="ignore"):  # in rows that are refused
            numbers["value"] = whole_values(columns, numbers)
        is_debt = (self.kinds == LIABILITY) & (np.nan_to_num(numbers["nominal"]) != 0)
        self.is_dated = (self.kinds == BOND) | is_debt

    def _codes(self, name: str, words: Sequence[str]) -> Array:
        known = lookup({word: code for code, word in enumerate(words)})
        return self.columns.codes(name, known, lambda text: suggestion(text, words))

    def _terms(self) -> Floats:
        term = self.numbers["term"]
        if (column := self.places["maturity_date"]) is None:
            return term
        if self.run.today is None:
            raise InputError(
                f"{self.columns.table.label}: maturity_date needs today's date. Add valuation_date to the run file."
            )
        by_date = -months_between(self.batch.dates([column])[column], float((self.run.today - EPOCH).days)) / 12
        what = "{} disagrees with the bond's term by more than a year"
        remedy = (
            "The term counts first, and is the years that are left. Correct the row, or list a column under ignore."
        )
        self.batch.ask(column, np.abs(by_date - term) > 1, what, remedy, "assets.term")
        return np.where(np.isnan(term), by_date, term)

    def check(self) -> None:
        names = self.places["asset"]
        assert names is not None
        self.batch.require(names)
        is_repeated = Batch.repeats(self.batch.cells[names].distinct()[1].astype(float))
        self.refuse("asset", is_repeated, "{} is there twice", "Rename or remove one.")
        self.refuse("kind", self.kinds == -1, "the cell is empty", f"Write one of: {listed(KINDS)}.")
        for name in ("nominal", "value"):
            self.refuse(name, np.abs(self.numbers[name]) > AMOUNT, "{} is too large", "Correct it.")
            is_negative = (self.kinds == LIABILITY) & (self.numbers[name] < 0)
            self.refuse(name, is_negative, "{} is negative", "Write what is owed as a positive amount.")
        self._check_bonds()
        self._check_others()
        self._check_pooled()
        own = self.run.currency
        if own and (others := (self.batch.origin.currencies & CURRENCIES) - {own}):
            raise InputError(f"{self.batch.origin.label}: it has amounts in {listed(others)}. Convert them to {own}.")

    def _check_bonds(self) -> None:
        numbers, is_bond = self.numbers, self.is_dated
        for name in ("nominal", "term"):
            self.refuse(name, is_bond & np.isnan(numbers[name]), f"the bond has no {name}", "Give it.")
        remedy = "Give it. For a zero-coupon bond write 0, or set defaults = { coupon = 0 } in [assets]."
        self.refuse("coupon", is_bond & np.isnan(numbers["coupon"]), "the bond has no coupon", remedy)
        self.refuse(
            "term",
            is_bond & ((numbers["term"] <= 0) | (numbers["term"] > LAST_AGE)),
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
            ~np.isin(numbers["frequency"], (1, 2, 4, 12)),
            "{} is not allowed",
            "Write 1, 2, 4 or 12 coupons a year.",
        )
        per_nominal = numbers["value"] / np.where(numbers["nominal"], numbers["nominal"], np.inf)
        is_odd = is_bond & ((per_nominal < 0.01) | (per_nominal > 5))
        what = "{} is far from the bond's nominal"
        self.refuse("value", is_odd & ~self.is_priced, what, "Give the whole holding's market value, or none.")
        self.refuse("price", is_odd & self.is_priced, what, HOW_PRICES_ARE_READ)

    def _check_others(self) -> None:
        numbers, kinds = self.numbers, self.kinds
        is_other = (kinds > BOND) & ~self.is_dated
        lacks_value = is_other & np.isnan(numbers["value"]) & np.isnan(numbers["price"])
        self.refuse("value", lacks_value, "the asset has no value", "Give it.")
        self.refuse(
            "fund", (kinds == FUND) & (self.funds == -1), "the asset names no fund", "Name one of the market's."
        )
        remedy = "Empty the cell, or correct its kind."
        for name in ("nominal", "coupon", "term"):
            self.refuse(name, is_other & (np.nan_to_num(numbers[name]) != 0), f"only a bond has a {name}", remedy)
        names_fund = (kinds >= 0) & (kinds != FUND) & (self.funds >= 0)
        self.refuse("fund", names_fund, "only an asset of the kind fund names one", remedy)

    def _check_pooled(self) -> None:
        is_pooled, kinds = self.pools >= 0, self.kinds
        book, nominal, value = (self.numbers[name] for name in ("book_value", "nominal", "value"))
        what = "a with-profit fund holds only bonds, funds and cash"
        self.refuse("pool", is_pooled & (kinds > CASH), what, "Empty the cell, or correct its kind.")
        is_invested = is_pooled & np.isin(kinds, (BOND, FUND))
        size = np.where(kinds == BOND, nominal, value)
        self.refuse("pool", is_invested & (size < 0), "a with-profit fund holds no short position", "Net it off.")
        is_odd = is_invested & ((book < 0.01 * size) | (book > 10 * size))
        self.refuse("book_value", is_odd, "{} is far from the asset's value", "Give that of the whole holding.")
        what = "{} differs from its value, and cash has only one"
        self.refuse("book_value", is_pooled & (kinds == CASH) & (np.abs(book - value) > 0.01), what, "Empty the cell.")
        self.columns.ask(
            "book_value",
            is_invested & np.isnan(book),
            "the asset has no book_value, so it would stand at its market value with no unrealised gain",
            "Give its value in the accounts from which profits are shared.",
        )

    def classes(self, known: Mapping[str, str]) -> dict[str, str]:
        found = dict(known)
        if (column := self.places["class"]) is None:
            return found
        for row in np.flatnonzero((self.funds >= 0) & ~self.batch.cells[column].empty).tolist():
            fund = self.run.funds[self.funds[row]]
            try:
                own = class_of(self.batch.cells[column][row])
                if found.setdefault(fund, own) != own:
                    raise ValueError(f"this fund has the class {found[fund]} elsewhere. Give it one.")
            except ValueError as error:
                self.batch.origin.findings.fault(f"{self.batch.place(row, column)}: {error}")
        return found

    def fund_currencies(self, exposures: Exposures) -> dict[str, str]:
        """A shock to a currency moves a whole fund, with the policies' units in it."""
        found = {}
        for position, fund in enumerate(self.run.funds):
            is_its = self.funds == position
            if len(currencies := exposures.currencies[is_its]):
                what = "this fund has another currency in an earlier row"
                remedy = "Give all its rows one currency, or split the fund under assets.look_through."
                self.refuse("currency", is_its & (exposures.currencies != currencies[0]), what, remedy)
                if currencies[0] != NOT_GIVEN:
                    found[fund] = exposures.foreign_currencies[currencies[0]]
        return found

    def bonds(self, signs: Floats) -> BondFlows:
        bonds = np.flatnonzero(self.is_dated)
        nominal, coupon, term, frequency = (self.numbers[x][bonds] for x in ("nominal", "coupon", "term", "frequency"))
        return BondFlows.of(bonds, signs[bonds] * nominal, coupon, term, frequency)

    def ask_of_prices(self, bonds: BondFlows) -> None:
        """One for each unit and one for each hundred are easily mistaken for each other."""
        if not (self.run.curve and self.is_priced.any()):
            return
        on_curve = np.abs(bonds.values(self.run.curve, len(self.batch)))
        lowest, highest = (multiple * on_curve for multiple in LIKELY_PRICES)
        values = np.abs(self.numbers["value"])
        is_odd = self.is_priced & self.is_dated & ((values < lowest) | (values > highest))
        self.columns.ask("price", is_odd, "{} is far from what the curve gives this bond", HOW_PRICES_ARE_READ)

    def totals(self) -> str:
        def total(name: str, *kinds: int) -> float:
            return float(np.nansum(self.numbers[name][np.isin(self.kinds, kinds)]))

        owed = np.where(self.is_dated, self.numbers["nominal"], self.numbers["value"])[self.kinds == LIABILITY].sum()
        others = {"receivables": total("value", RECEIVABLE, OVERDUE), "other liabilities": owed}
        parts = [f"bonds of a nominal {total('nominal', BOND):,.0f}", f"funds of {total('value', FUND):,.0f}"]
        parts += [
            f"cash of {total('value', CASH):,.0f}",
            *(f"{x} of {sum_:,.0f}" for x, sum_ in others.items() if sum_),
        ]
        return f"{', '.join(parts[:-1])} and {parts[-1]}"


def _check_funds(source: AssetFile, run: Surroundings) -> None:
    for name in source.classes:
        if name not in run.funds or name in run.classes:
            raise InputError(f"assets.classes: {quoted(name)} is not a fund that lacks a class. Remove it.")
    for name, parts in source.look_through.items():
        if name not in run.funds:
            raise InputError(f"assets.look_through: {quoted(name)} is not a fund. {suggestion(name, run.funds)}")
        if not run.currency and any(part.currency for part in parts):
            raise InputError(
                f"assets.look_through: {quoted(name)} names a currency, and the run file does not say which is its "
                'own. Name it at the top, as in currency = "EUR".'
            )


def read_assets(source: AssetFile, run: Surroundings, findings: Findings) -> Holdings:
    _check_funds(source, run)
    columns = AssetColumns(source, findings)
    if source.prices and columns.places["price"] is None:
        raise InputError(f"assets.prices: {columns.table.label} has no column price. Add one, or remove this key.")
    unused = columns.review_others([columns.table.find(x) for x in run.segments.columns], run.currency, findings)
    reading = _Reading(columns, run)
    reading.check()
    classes = reading.classes({**run.classes, **source.classes})
    for name in sorted(classes.keys() & source.look_through.keys()):
        findings.fault(f"assets.look_through: the fund {quoted(name)} has a class too. Keep one of the two.")
    exposures = read_exposures(columns, run.currency)
    findings.refuse_faults()
    columns.ask(
        "issuer",
        (reading.kinds == FUND) & (exposures.issuers != NOT_GIVEN),
        "the fund has the issuer {}, and so counts as one company or building in concentration risk",
        "Empty the cell for a fund that is spread over many.",
    )
    fund_currencies = reading.fund_currencies(exposures)
    backs = segments_meant(columns.table, reading.batch, run.segments, taken=columns.taken)
    findings.refuse_faults()

    signs = np.where(reading.kinds == LIABILITY, -1.0, 1.0)
    values = signs * reading.numbers["value"]
    bonds = reading.bonds(signs)
    reading.ask_of_prices(bonds)
    not_used = f"; columns not used: {listed(unused)}" if unused else ""
    findings.sources.append(f"assets: {reading.batch.origin.described}; {reading.totals()}{not_used}")
    return Holdings(
        kinds=reading.kinds,
        bonds=bonds,
        curve=run.curve,
        prices=np.where(reading.is_dated, values, np.nan),
        in_funds=np.where(reading.funds[:, None] == np.arange(len(run.funds)), values[:, None], 0.0),
        fixed=np.where(reading.is_dated | (reading.kinds == FUND), 0.0, values),
        exposures=exposures,
        currency=run.currency,
        parts={name: (FundPart.whole(own),) for name, own in classes.items()} | source.look_through,
        fund_currencies=fund_currencies,
        backs=backs,
        pool_names=tuple(run.pools),
        pools=reading.pools,
        book_values=reading.numbers["book_value"],
    )
