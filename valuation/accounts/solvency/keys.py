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
    equity_type_1: Share = Field(default=0.39, description="Article 169(1)")
    equity_type_2: Share = Field(default=0.49, description="Article 169(2)")
    property: Share = Field(default=0.25, description="Article 174")
    currency: Share = Field(default=0.25, description="Article 188(3) and (4)")
    pegged_currencies: dict[Currency, Share] = Field(
        default_factory=dict, description="Article 188(5): by currency, in place of the usual shock"
    )


class Charges(Settings):
    """Those that are worked out elsewhere, as amounts."""

    disability: Entered = Field(default=None, description="Article 139")
    revision: Entered = Field(default=None, description="Article 141")
    paid_up: Entered = Field(default=None, description="Article 142: added to the largest of the three lapse charges")
    spread: Entered = Field(default=None, description="Article 175")
    concentration: Entered = Field(default=None, description="Article 182")
    currency: Entered = Field(default=None, description="Article 188")
    counterparty: Entered = Field(default=None, description="Article 189")
    health: Entered = Field(default=None, description="Article 144")
    health_catastrophe: Entered = Field(default=None, description="Article 160: for the contracts in that line")
    non_life: Entered = Field(default=None, description="Article 114")
    intangibles: Entered = Field(default=None, description="Article 203")
    operational: Entered = Field(default=None, description="Article 204: outside the basic SCR")

    def given(self) -> dict[str, float]:
        return {name: amount for name, amount in self if amount is not None}


class EarnedPremiums(Settings):
    last_year: NonNegative = Field(description="in the last twelve months, before reinsurance")
    year_before: NonNegative = Field(description="in the twelve months before those")


class UnitLinkedBusiness(Settings):
    earned_premiums: EarnedPremiums = Field(description="its part of the whole")
    expenses: NonNegative = Field(description="in the last twelve months")


class DeferredTaxes(Settings):
    rate: Share = Field(description="of tax on profits")
    limit: NonNegative = Field(description="the largest adjustment that tax liabilities and future profits support")


class ShockedCurves(Settings):
    up: CurveFile
    down: CurveFile


class FormulaKeys(OnLifeShocks):
    rules: Literal[2015, 2027] | None = Field(default=None, description="default: those of the valuation date")
    shocks: Shocks = Shocks()
    symmetric_adjustment: Annotated[Number, Field(ge=-0.13, le=0.13)] | None = Field(
        default=None, description="Article 172: added to equities' fall"
    )
    shocked_curves: ShockedCurves | None = Field(
        default=None, description="of the basic curve, in place of Articles 166 and 167"
    )
    charges: Charges = Charges()
    earned_premiums: EarnedPremiums | None = Field(default=None, description="Article 204: of all life business")
    unit_linked: UnitLinkedBusiness | None = Field(
        default=None, description="Article 204: the business whose investment risk policyholders bear"
    )
    deferred_taxes: DeferredTaxes | None = Field(default=None, description="Article 207; default: no adjustment")
    least_mcr: NonNegative | None = Field(default=None, description="its absolute floor; default: 4 million euros")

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
