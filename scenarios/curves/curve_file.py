"""A curve in a file: plain rates by term, or EIOPA's publications."""

import datetime
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.faults import Findings, InputError, printable
from scenarios.base.settings import Floats, Whole, problem, refusal
from scenarios.curves import conversions
from scenarios.curves.curve import Curve
from scenarios.curves.dating import ask_of_date, dates_in_rows
from scenarios.curves.eiopa import CountriesInRows, Published, basic_sheet, read_eiopa
from scenarios.curves.quotes import QuoteFile, Quotes, plain_quotes, read_quotes
from scenarios.curves.smith_wilson import Calibration, SmithWilson
from scenarios.curves.smoothing_point import FromSmoothingPoint
from scenarios.tables.batch import Batch
from scenarios.tables.unused import Bearing, all_among, hold_amounts, review_unused, some_among

ACCEPT_AS = "market.curve"
KNOWN_TERM = 10.0  # whose spot rate is shown, to recognise the curve by
LONGEST_LIQUID_TERM = 60  # years
_PLAIN_KEYS = ("columns", "filter", "across", "term_unit", "per", "holds", "compounding", "series")
_BEARINGS = {
    "compounding": Bearing("compounding", some_among("continuous.*|semi.*"), "its compounding", "Set compounding."),
    "per": Bearing("^units?(measure)?$", some_among("percent.*|pc(pa)?|bps?|basispoints"), "its unit", "Set per."),
    "holds": Bearing("type|kind", all_among("(par|swap|forward)(rates?|yields?)?"), "what it holds", "Set holds."),
}
_SPREAD = Bearing(
    "^(va|(volatility|matching)adjustment|(credit)?spread|(il)?liquiditypremium)$",
    hold_amounts,
    "a spread over its rates",
    "If the book is discounted with it, add it to them.",
)


class CurveFile(QuoteFile):
    compounding: conversions.Compounding = Field(
        default="annual", description="Spot and forward rates are compounded in this way.", examples=["continuous"]
    )
    coupons_per_year: Annotated[Whole, Field(ge=1, le=13)] | None = Field(
        default=None,
        description="The bonds behind par yields pay so many coupons a year. A short first period earns simple "
        "interest.",
        examples=[2],
    )
    forward_period: Literal["ending", "starting"] | None = Field(
        default=None,
        description="A forward rate holds over the period that ends at its term, by default, or that starts there. A "
        "file with a term of 0 needs this key.",
        examples=["starting"],
    )
    country: str | None = Field(
        default=None,
        description="This chooses the curve in one of EIOPA's files, or in a column of countries.",
        examples=["Euro"],
    )
    smith_wilson: SmithWilson | None = Field(
        default=None,
        description="This extrapolates the liquid rates by Smith and Wilson's method, to monthly terms.",
        examples=[{"ultimate_forward_rate": 0.0345}],
    )
    extrapolation: FromSmoothingPoint | None = Field(
        default=None,
        description="This extrapolates as Solvency II does from 30 January 2027.",
        examples=[{"ultimate_forward_rate": 0.033, "weights": {"20": 0.5, "30": 0.5}}],
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = self.model_fields_set
        is_par = self.holds == "par"
        faults: dict[str, str] = {}
        if is_par and not self.coupons_per_year:
            faults["coupons_per_year"] = "par yields need it. Set it to 1 or 2, as their bonds or swaps pay."
        if self.coupons_per_year and not is_par:
            faults["coupons_per_year"] = 'only par yields have coupons. Set holds = "par", or remove it.'
        if is_par and "compounding" in given:
            faults["compounding"] = "that of par yields follows from coupons_per_year. Remove it."
        if self.forward_period and self.holds != "forward":
            faults["forward_period"] = 'only forward rates have one. Set holds = "forward", or remove it.'
        if self.smith_wilson and self.smith_wilson.coupons_per_year and given & {"holds", "compounding"}:
            faults["smith_wilson"] = (
                "its coupons_per_year says what the rates are. Remove that, or holds and compounding."
            )
        if self.smith_wilson and self.extrapolation:
            faults["extrapolation"] = "there is smith_wilson too. Keep one of the two."
        if faults:
            raise refusal(*(problem((key,), text) for key, text in sorted(faults.items())))
        return self

    def load(self, valuation_date: datetime.date | None, findings: Findings, label: str = "curve") -> Curve:
        try:
            read = self._plain if self.country is None else self._of_country
            curve, source = read(valuation_date, findings)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.file}: {error}") from None
        spot_rate = float(curve.spot_rates(np.array(KNOWN_TERM)))
        findings.sources.append(f"{label}: {', '.join(source)}; spot rate at {KNOWN_TERM:g} years: {spot_rate:.3%}")
        return curve

    def _plain(self, valuation_date: datetime.date | None, findings: Findings) -> tuple[Curve, list[str]]:
        if self.file.name.upper().startswith("EIOPA_RFR") and self.country is None:
            raise InputError(f'{self.file}: this file has a curve for each country. Set one, as in country = "Euro".')
        quotes = plain_quotes(self)
        assert quotes.rows
        if valuation_date:
            ask_of_date(self.file, list(dates_in_rows(quotes.rows)), valuation_date, findings, quotes.headings)
        self._ask_of_other_columns(quotes.rows, findings)
        return self._of_quotes(quotes, valuation_date, findings)

    def _ask_of_other_columns(self, rows: Batch, findings: Findings) -> None:
        """One may say how the rates are to be read."""
        bearings = [each for key, each in _BEARINGS.items() if key not in self.model_fields_set]
        review_unused(rows, (), [*bearings, _SPREAD], findings)

    def _of_country(self, valuation_date: datetime.date | None, findings: Findings) -> tuple[Curve, list[str]]:
        try:
            return self._eiopa(valuation_date, findings)
        except CountriesInRows as found:
            by_rows = self.model_copy(update={"filter": self.filter | {found.column: (self.country,)}})
            return by_rows._plain(valuation_date, findings)

    def _eiopa(self, valuation_date: datetime.date | None, findings: Findings) -> tuple[Curve, list[str]]:
        published = read_eiopa(self.file, self.country or "", self, findings)
        if idle := sorted(self.model_fields_set.intersection(_PLAIN_KEYS)):
            raise ValueError(f"EIOPA's files need no {idle[0]}. Remove that key.")
        if valuation_date:
            ask_of_date(self.file, list(filter(None, [published.date])), valuation_date, findings)
        points = published.points
        source = [points.origin.described, printable(points.origin.header[1]), *published.notes]
        source += [f"of {published.date}"] if published.date else []
        if published.is_vector:
            curve, source = self._calibrated(published), [*source, "as a calibration vector"]
        else:
            quotes = Quotes(*read_quotes(points, 0, 1), points, 1, source)
            curve, source = self._of_quotes(quotes, valuation_date, findings)
        sheet = basic_sheet(self.file, self.sheet)
        basic = self.model_copy(update={"sheet": sheet}).load(valuation_date, Findings()) if sheet else None
        return replace(curve, has_adjustment=published.has_adjustment, basic=basic), source

    def _of_quotes(self, quotes: Quotes, today: datetime.date | None, findings: Findings) -> tuple[Curve, list[str]]:
        _check(quotes, findings)
        order = np.argsort(quotes.terms)
        terms, rates = self._spot_rates(quotes.terms[order], quotes.rates[order])
        kind = (
            f"par yields with {self.coupons_per_year} coupons a year" if self.holds == "par" else f"{self.holds} rates"
        )
        kind = kind if self.holds == "par" else f"{self.compounding} {kind}"
        if self.smith_wilson and self.smith_wilson.coupons_per_year:
            kind = "par swap rates"
        source = [*quotes.source, f"as {kind}", f"terms of {terms[0]:.4g} to {terms[-1]:.4g} years"]
        if self.smith_wilson:
            return self.smith_wilson.fit(terms, rates), [*source, "extrapolated by Smith-Wilson"]
        if method := self.extrapolation:
            if len(method.weights) > 1 and terms[-1] > LONGEST_LIQUID_TERM:
                findings.ask(
                    f"{quotes.batch.origin.label}: its rates run to {terms[-1]:g} years, so those beyond the first "
                    "smoothing point seem to be extrapolated already. The weights are for market rates. Give those.",
                    f"{ACCEPT_AS}.extrapolation",
                )
            how = f"extrapolated from {min(method.weights):g} years with an alpha of {method.alpha_on(today):.4g}"
            return method.fit(terms, rates, today), [*source, how]
        return replace(Curve.of_spot_rates(terms, rates), file=quotes.batch.origin.label), source

    def _spot_rates(self, terms: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Annually compounded, at terms above 0."""
        if self.holds == "forward":
            ends = self._ends_of_periods(terms)
            return ends[ends > 0], conversions.spot_from_forwards(ends[ends > 0], rates[ends > 0], self.compounding)
        terms, rates = terms[terms > 0], rates[terms > 0]
        if self.coupons_per_year:
            return terms, conversions.spot_from_par_yields(terms, rates, self.coupons_per_year)
        return terms, conversions.annual_spot_rates(rates, self.compounding)

    def _ends_of_periods(self, terms: Floats) -> Floats:
        if terms[0] == 0 and not self.forward_period:
            raise ValueError(
                'it has a forward rate at the term 0. Set forward_period = "starting" if each rate holds from its '
                'term to the next, or "ending" if it holds up to its term.'
            )
        if self.forward_period != "starting":
            return terms
        if terms[0] > 0:
            raise ValueError(f"no forward rate covers the time before {terms[0]:g} years. Add one at the term 0.")
        return np.append(terms[1:], 2 * terms[-1] - terms[-2])

    def _calibrated(self, published: Published) -> Curve:
        figures = published.parameters.numbers([1])[1]
        stated = {published.parameters.cells[0][row]: figure for row, figure in enumerate(figures)}
        nodes, vector = read_quotes(published.points, 0, 1)
        given = self.smith_wilson
        if self.extrapolation:
            raise ValueError("the file holds a calibration of Smith-Wilson, and no rates. Remove extrapolation.")
        if np.isfinite([stated.get("ufr", np.nan), stated.get("alpha", np.nan)]).all():
            if given:
                raise ValueError("the file holds a finished calibration. Remove smith_wilson.")
            return Calibration(nodes, vector, stated["ufr"] / 100, stated["alpha"]).curve()
        if not (given and given.alpha) or given.model_fields_set != {"ultimate_forward_rate", "alpha"}:
            raise ValueError(
                "a calibration vector needs the two parameters that it was made with, and no others. "
                "Set smith_wilson = { ultimate_forward_rate, alpha } from the workbook of curves."
            )
        return Calibration(nodes, vector, given.ultimate_forward_rate, given.alpha).curve()


def _check(quotes: Quotes, findings: Findings) -> None:
    batch, terms, rates = quotes.batch, quotes.terms, quotes.rates
    batch.complain(quotes.column, rates <= -1, "{} is not a possible rate", "Write 3% as 0.03 or 3%, or set per = 100.")
    batch.origin.findings.refuse_faults()
    if not terms.any():
        raise InputError(f"{batch.origin.label}: no term is above 0. Add one.")
    if (odd := np.flatnonzero((rates > 0.25) | (rates < -0.05))).size:
        findings.ask(
            f"{batch.place(odd[0], quotes.column)}: {batch.cells[quotes.column][odd[0]]} means {rates[odd[0]]:.1%} "
            "a year. If the curve is in percent, set per = 100.",
            ACCEPT_AS,
        )
    long = terms[terms > 12]
    if terms.max() > 200 or (len(long) > 1 and not np.any(long % 12)):
        findings.ask(
            f"{batch.origin.label}: the longest term is {terms.max():g} years. "
            'If terms are months, set term_unit = "months".',
            ACCEPT_AS,
        )
