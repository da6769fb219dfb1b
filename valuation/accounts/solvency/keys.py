"""The method's keys, and the rules, curves and correlations that they choose."""

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from scenarios.base.settings import Floats, NonNegative, Number, Settings, problem, refusal
from scenarios.curves.curve import Curve
from scenarios.curves.curve_file import CurveFile
from scenarios.market.credit import Currency
from scenarios.mortality.model import Context
from valuation.accounts.aggregation import combined, correlation_matrix
from valuation.accounts.life import OnLifeShocks
from valuation.accounts.rules import AMENDED_FROM, APART_IF_RATES_RISE, RULES, LifeShocks, Rules, Share
from valuation.model import Model

LIFE_CHARGES = ("disability", "revision", "paid_up", "health_catastrophe")
Entered = NonNegative | None


class Shocks(LifeShocks):
    equity_type_1: Share = Field(
        default=0.39,
        description="Equities of type 1 fall by this share, plus the symmetric adjustment (Article 169).",
        examples=[0.22],
    )
    equity_type_2: Share = Field(
        default=0.49,
        description="Equities of type 2 fall by this share, plus the symmetric adjustment (Article 169).",
        examples=[0.3],
    )
    property: Share = Field(default=0.25, description="Property falls by this share (Article 174).", examples=[0.15])
    currency: Share = Field(
        default=0.25, description="Each foreign currency rises or falls by this share (Article 188).", examples=[0.2]
    )
    pegged_currencies: dict[Currency, Share] = Field(
        default_factory=dict,
        description="These currencies take these shocks, in place of the usual one (Article 188).",
        examples=[{"DKK": 0.0039}],
    )


class Charges(Settings):
    """Those that are worked out elsewhere, as amounts."""

    disability: Entered = Field(
        default=None,
        description="This is the charge for disability and morbidity risk (Article 139).",
        examples=[200_000],
    )
    revision: Entered = Field(
        default=None, description="This is the charge for revision risk (Article 141).", examples=[10_000]
    )
    paid_up: Entered = Field(
        default=None,
        description="This is added to the largest of the three lapse charges (Article 142).",
        examples=[50_000],
    )
    spread: Entered = Field(
        default=None, description="This is the charge for spread risk (Article 175).", examples=[1_500_000]
    )
    concentration: Entered = Field(
        default=None, description="This is the charge for market risk concentrations (Article 182).", examples=[300_000]
    )
    currency: Entered = Field(
        default=None, description="This is the charge for currency risk (Article 188).", examples=[500_000]
    )
    counterparty: Entered = Field(
        default=None, description="This is the charge for counterparty default risk (Article 189).", examples=[800_000]
    )
    health: Entered = Field(
        default=None, description="This is the whole health module (Article 144).", examples=[400_000]
    )
    health_catastrophe: Entered = Field(
        default=None,
        description="This is the catastrophe charge of the contracts in the health line (Article 160).",
        examples=[250_000],
    )
    non_life: Entered = Field(
        default=None, description="This is the non-life module (Article 114).", examples=[900_000]
    )
    intangibles: Entered = Field(
        default=None, description="This is the charge for intangible assets (Article 203).", examples=[40_000]
    )
    operational: Entered = Field(
        default=None,
        description="This is the charge for operational risk, outside the basic SCR (Article 204).",
        examples=[300_000],
    )

    def given(self) -> dict[str, float]:
        return {name: amount for name, amount in self if amount is not None}


class EarnedPremiums(Settings):
    last_year: NonNegative = Field(
        description="So much was earned in the last twelve months, before reinsurance.", examples=[9_500_000]
    )
    year_before: NonNegative = Field(
        description="So much was earned in the twelve months before those.", examples=[8_800_000]
    )


class UnitLinkedBusiness(Settings):
    earned_premiums: EarnedPremiums = Field(
        description="This part of all earned premiums is unit-linked.",
        examples=[{"last_year": 5_000_000, "year_before": 4_600_000}],
    )
    expenses: NonNegative = Field(
        description="The unit-linked business had these expenses in the last twelve months.", examples=[60_000]
    )


class DeferredTaxes(Settings):
    rate: Share = Field(description="Profits are taxed at this rate.", examples=[0.25])
    limit: NonNegative = Field(
        description="The adjustment is at most this amount, which your deferred tax liabilities and proven future "
        "profits must support.",
        examples=[2_500_000],
    )


class ShockedCurves(Settings):
    up: CurveFile = Field(description="This is the basic curve after the rise in rates.", examples=[{"file": "up.csv"}])
    down: CurveFile = Field(
        description="This is the basic curve after the fall in rates.", examples=[{"file": "down.csv"}]
    )


class FormulaKeys(OnLifeShocks):
    rules: Literal[2015, 2027] | None = Field(
        default=None,
        description="This chooses the rules of 2015 or of 2027. The default is those of the valuation date.",
        examples=[2027],
    )
    shocks: Shocks = Field(
        default=Shocks(), description="These shocks replace those of the regulation.", examples=[{"longevity": 0.25}]
    )
    symmetric_adjustment: Annotated[Number, Field(ge=-0.13, le=0.13)] | None = Field(
        default=None,
        description="This is added to the fall in equities (Article 172). The run asks for it if there are any "
        "equities.",
        examples=[0.02],
    )
    shocked_curves: ShockedCurves | None = Field(
        default=None,
        description="These shocked basic curves replace those that lifecube works out by Articles 166 and 167.",
        examples=[{"up": {"file": "up.csv"}, "down": {"file": "down.csv"}}],
    )
    charges: Charges = Field(
        default=Charges(),
        description="Each amount here takes the place of a module, which then needs no inputs.",
        examples=[{"spread": 1_500_000}],
    )
    earned_premiums: EarnedPremiums | None = Field(
        default=None,
        description="These are the premiums of all life business, for operational risk (Article 204).",
        examples=[{"last_year": 9_500_000, "year_before": 8_800_000}],
    )
    unit_linked: UnitLinkedBusiness | None = Field(
        default=None,
        description="These are the figures of the unit-linked business, for operational risk. A book with such "
        "policies needs them.",
        examples=[{"earned_premiums": {"last_year": 5_000_000, "year_before": 4_600_000}, "expenses": 60_000}],
    )
    deferred_taxes: DeferredTaxes | None = Field(
        default=None,
        description="This gives the adjustment for deferred taxes (Article 207). Without it there is none.",
        examples=[{"rate": 0.25, "limit": 2_500_000}],
    )
    least_mcr: NonNegative | None = Field(
        default=None,
        description="This is the MCR's absolute floor. The default is 4 million euros, so a run in another currency "
        "must give it.",
        examples=[3_500_000],
    )

    @model_validator(mode="after")
    def _operational_risk_once(self) -> Self:
        volumes = [key for key in ("earned_premiums", "unit_linked") if getattr(self, key)]
        if volumes and self.charges.operational is not None:
            text = "this is for operational risk, which is entered under charges too. Keep one of the two."
            raise refusal(problem((volumes[0],), text))
        if self.earned_premiums and self.unit_linked:
            for year, amount in self.unit_linked.earned_premiums:
                if amount > getattr(self.earned_premiums, year):
                    text = "this is more than the earned_premiums of all business, which include it. Correct one."
                    raise refusal(problem(("unit_linked", "earned_premiums", year), text))
        return self

    def as_of(self, today: datetime.date | None) -> Self:
        return self.model_copy(update={"rules": self._year_of_rules(today)}) if today else self

    def _year_of_rules(self, today: datetime.date | None) -> int:
        if self.rules:
            return self.rules
        if not today:
            raise ValueError(f"its rules change on {AMENDED_FROM}. Add valuation_date, or set rules = 2015 or 2027.")
        return 2027 if today >= AMENDED_FROM else 2015

    def rules_for(self, model: Model) -> Rules:
        return RULES[self._year_of_rules(model.today)]

    def works_out(self, module: str) -> bool:
        """Whether it does, since no amount is entered."""
        return getattr(self.charges, module) is None

    def unstressed_curve(self, model: Model) -> Curve:
        """The basic one, on which bonds have their spreads."""
        assert model.assets and model.assets.curve
        basic: Curve = model.files_read.get(self._curves_key, [model.assets.curve])[0]
        return basic

    def published_curve(self, model: Model, direction: str) -> Curve | None:
        return model.files_read.get(repr(getattr(self.shocked_curves, direction, None)))

    def _other_curve(self, model: Model, context: Context) -> Curve | None:
        """Article 38: the margin takes no volatility adjustment."""
        of_same_file = model.curve.basic if model.curve else None
        return super()._other_curve(model, context) or of_same_file

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        found = dict(super().read_files(model, context))
        for direction, file in self.shocked_curves or ():
            found[repr(file)] = file.load(context.valuation_date, context.findings, f"curve shocked {direction}")
        return found

    def combined(self, model: Model, module: str, charges: Mapping[str, Floats], *, rates_rise: bool = False) -> Floats:
        """A module from its parts, as `aggregation.combined` has them."""
        changes = [self.rules_for(model).correlations, self.correlations]
        if rates_rise:
            changes.append({"interest": dict.fromkeys(APART_IF_RATES_RISE, 0.0)})
        return combined(module, charges, correlation_matrix(module, *changes))
