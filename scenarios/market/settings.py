"""The market's settings: today's curve, and one source of scenarios."""

import datetime
from collections.abc import Iterator
from typing import Self

from pydantic import Field, model_validator

from scenarios.base.faults import Findings
from scenarios.base.settings import Settings, problem, refusal
from scenarios.curves.curve import Curve
from scenarios.curves.curve_file import CurveFile
from scenarios.market.affine.source import Affine
from scenarios.market.funds import Fund
from scenarios.market.hull_white import ContinuousRate, HullWhite
from scenarios.market.inflation import Inflation
from scenarios.market.lognormal import Lognormal
from scenarios.market.outside import OutsideScenarios
from scenarios.market.quote_files import QuoteFiles
from scenarios.market.source import Conflict, ScenarioSource
from scenarios.sampling.dependence import INFLATION, MORTALITY, RATES, REAL_RATES


class Market(Settings):
    rate: ContinuousRate | None = Field(
        default=None,
        description="This is a flat, continuously compounded rate of interest, in place of a curve.",
        examples=[0.02],
    )
    curve: CurveFile | None = Field(
        default=None, description="This is today's curve of interest rates.", examples=[{"file": "curve.csv"}]
    )
    hull_white: HullWhite | None = Field(
        default=None,
        description="This makes interest rates random, by Hull and White's model. Without it they follow the curve.",
        examples=[{"mean_reversion": 0.05, "volatility": 0.008}],
    )
    funds: dict[str, Fund] = Field(
        default_factory=dict,
        description="Each table here is a fund that policies, pools and assets can hold.",
        examples=[{"equity": {"volatility": 0.18}}],
    )
    # Either of these takes the place of the two above.
    scenarios: OutsideScenarios | None = Field(
        default=None,
        description="This reads risk-neutral scenarios from files, in place of `hull_white`, `funds` and "
        "`[correlation]`.",
        examples=[{"file": "vendor.csv", "deflator": "Deflator"}],
    )
    affine: Affine | None = Field(
        default=None,
        description="This uses Gaspar and Schmidt's affine model of a fund, deaths and surrenders.",
        examples=[{"fund": "equity", "volatility": 0.1}],
    )
    inflation: Inflation | None = Field(
        default=None, description="This describes the price index.", examples=[{"rate": 0.02}]
    )
    quotes: QuoteFiles = Field(
        default=QuoteFiles(),
        description="These quotes are what `lifecube calibrate` fits, and each run prices them again on its own paths.",
        examples=[{"swaptions": "swaptions.csv"}],
    )

    def load_curve(self, valuation_date: datetime.date | None, findings: Findings) -> Curve | None:
        """None if it is faulty too. Its faults go to `findings`."""
        with findings.collecting():
            if self.curve:
                return self.curve.load(valuation_date, findings)
        return None if self.rate is None else Curve.flat(self.rate)

    def _other_sources(self) -> dict[str, ScenarioSource]:
        return {key: value for key, value in self if isinstance(value, ScenarioSource)}

    @property
    def source(self) -> ScenarioSource:
        return next(iter(self._other_sources().values()), Lognormal(self.hull_white, self.funds, self.inflation))

    def _conflicts_of_inflation(self, inflation: Inflation) -> Iterator[Conflict]:
        source = self.source
        if not source.has_price_index:
            yield (), f"there is no price index in {source.title}. Remove this table, or give scenarios that have one."
        elif source.drivers is None:
            for key in sorted(inflation.model_fields_set & {"volatility", "real_rates"}):
                yield (key,), f"the index comes with {source.title}. Remove this key."
        elif not inflation.has_break_even:
            yield (), 'the index needs a break-even. Add rate = 0.02 or curve = { file = "..." }.'

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = []
        if self.rate is not None and self.curve:
            problems.append(problem(("rate",), "there is a curve too. Keep one of the two."))
        if self.rate is None and not self.curve and self.source.needs_curve:
            remedy = 'Add rate = 0.02 or curve = { file = "..." }.'
            problems.append(problem((), f"there is nothing to discount with. {remedy}"))
        if others := self._other_sources():
            *earlier, last = others
            for key in ("hull_white", "funds", *earlier):
                if getattr(self, key):
                    problems.append(
                        problem((key,), f"this cannot go with {others[last].title}. Remove one of the two.")
                    )
        if self.inflation:
            conflicts = self._conflicts_of_inflation(self.inflation)
            problems += [problem(("inflation", *place), text) for place, text in conflicts]
        if (self.quotes.swaptions or self.quotes.options) and self.rate is None and not self.curve:
            problems.append(problem(("quotes",), "their prices need today's curve. Add rate or curve."))
        if self.quotes.swaptions and not self.source.has_later_curves:
            problems.append(problem(("quotes", "swaptions"), "the scenarios have no later curves. Add zero_rates."))
        taken = {RATES, MORTALITY, "deflator"}
        if self.source.has_price_index:
            taken |= {INFLATION, REAL_RATES, "price_index"}
        for name in taken.intersection(self.source.fund_names):
            problems.append(problem(("funds", name), "this name has another meaning. Rename the fund."))
        if problems:
            raise refusal(*problems)
        return self

    def unlikely_figures(self) -> dict[str, float]:
        """Those that are possible but unlikely, by their keys."""
        usual = [("rate", self.rate, 0.25)]
        if self.hull_white:
            usual.append(("hull_white.volatility", self.hull_white.volatility, 0.05))
        if inflation := self.inflation:
            usual += [("inflation.rate", inflation.rate, 0.2), ("inflation.volatility", inflation.volatility, 0.1)]
            if inflation.real_rates:
                usual.append(("inflation.real_rates.volatility", inflation.real_rates.volatility, 0.05))
        for name, fund in self.funds.items():
            usual.append((f"funds.{name}.{'heston' if fund.heston else 'volatility'}", max(fund.volatilities), 0.8))
            usual.append((f"funds.{name}.drift", fund.drift, 0.3))
        return {key: figure for key, figure, most in usual if figure is not None and abs(figure) > most}
