"""A curve in a file: plain terms and rates, or EIOPA's publications."""

import datetime

import numpy as np

from scenarios.base.faults import Findings, InputError
from scenarios.base.settings import Floats, InputFile
from scenarios.curves.curve import Curve
from scenarios.curves.eiopa import Published, read_eiopa
from scenarios.curves.smith_wilson import SmithWilson, calibrated_curve
from scenarios.tables.batch import Batch
from scenarios.tables.dialect import Dialect
from scenarios.tables.table import Table

TERM_NAMES = ("term", "maturity", "tenor")
RATE_NAMES = ("rate", "spot", "spot_rate")


def _points(batch: Batch, term: int, figure: int) -> tuple[Floats, Floats]:
    batch.require(term, figure)
    numbers = batch.numbers([term, figure])
    terms = numbers[term]
    batch.complain(term, (terms < 0) | (terms > 1000), "{} is not a possible term", "Give years, from 0 to 1,000.")
    batch.complain(term, batch.repeats(terms), "the term {} appears twice", "Keep one row for each term.")
    return terms, numbers[figure]


def _spot_rates(batch: Batch, term: int, rate: int, findings: Findings) -> tuple[Floats, Floats]:
    terms, rates = _points(batch, term, rate)
    batch.complain(rate, rates <= -1, "{} is not a possible rate", "Write 3% as 0.03 or 3%.")
    batch.origin.findings.refuse_faults()
    if not terms.any():
        raise InputError(f"{batch.origin.label}: no term is above 0. Add one.")
    if (odd := np.flatnonzero((rates > 0.25) | (rates < -0.05))).size:
        findings.warn(
            f"{batch.place(odd[0], rate)}: {batch.cells[rate][odd[0]]} means {rates[odd[0]]:.1%} a year. "
            "If the curve is in percent, divide it by 100 or name the column rate (%)."
        )
    if terms.max() > 200:
        findings.warn(
            f"{batch.origin.label}: the longest term is {terms.max():g} years. Check that terms are not months."
        )
    order = np.argsort(terms)[np.sort(terms) > 0]
    return terms[order], rates[order]


class CurveFile(Dialect):
    file: InputFile
    country: str | None = None  # marks the file as EIOPA's
    smith_wilson: SmithWilson | None = None

    def load(self, valuation_date: datetime.date | None, findings: Findings) -> Curve:
        try:
            if self.country is None:
                terms, rates = self._plain(findings)
            else:
                published = read_eiopa(self.file, self.country, self)
                if valuation_date and published.date not in (None, valuation_date.isoformat()):
                    findings.warn(
                        f"{self.file}: the curve is of {published.date}, but valuation_date is {valuation_date}. "
                        "Check that this is the right month's file."
                    )
                if published.is_vector:
                    return self._calibrated(published)
                terms, rates = _spot_rates(published.points, 0, 1, findings)
            return self.smith_wilson.fit(terms, rates) if self.smith_wilson else Curve.of_spot_rates(terms, rates)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.file}: {error}") from None

    def _plain(self, findings: Findings) -> tuple[Floats, Floats]:
        remedy = "A curve needs the columns term and rate. For one of EIOPA's files, set country."
        if self.file.name.upper().startswith("EIOPA_RFR"):
            raise InputError(f'{self.file}: this file has a curve for each country. Set one, as in country = "Euro".')
        table = Table(self.file, TERM_NAMES + RATE_NAMES, self)
        term, rate = table.need(*TERM_NAMES, remedy=remedy), table.need(*RATE_NAMES, remedy=remedy)
        return _spot_rates(table.whole(), term, rate, findings)

    def _calibrated(self, published: Published) -> Curve:
        figures = published.parameters.numbers([1])[1]
        stated = {published.parameters.cells[0][row]: figure for row, figure in enumerate(figures)}
        nodes, vector = _points(published.points, 0, 1)
        published.points.origin.findings.refuse_faults()
        given = self.smith_wilson
        if np.isfinite([stated.get("ufr", np.nan), stated.get("alpha", np.nan)]).all():
            if given:
                raise ValueError("the file holds a finished calibration. Remove smith_wilson.")
            return calibrated_curve(nodes, vector, stated["ufr"] / 100, stated["alpha"])
        if not (given and given.alpha) or given.model_fields_set != {"ultimate_forward_rate", "alpha"}:
            raise ValueError(
                "a calibration vector needs the two parameters that it was made with, and no others. "
                "Set smith_wilson = { ultimate_forward_rate, alpha } from the workbook of curves."
            )
        return calibrated_curve(nodes, vector, given.ultimate_forward_rate, given.alpha)
