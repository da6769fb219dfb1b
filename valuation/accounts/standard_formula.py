"""Solvency II's standard formula: the life module, its risk margin and, with assets, the basic SCR."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.settings import Floats, Number, Settings
from scenarios.curves.curve import Curve
from scenarios.curves.curve_file import CurveFile
from scenarios.mortality.model import Context
from valuation.accounts import market
from valuation.accounts.aggregation import (
    combined,
    correlation_matrix,
    estimate_of,
    largest,
    life_charges,
    replicas,
    with_errors,
)
from valuation.accounts.life import OnLifeShocks
from valuation.accounts.losses import lay_out_losses, sum_written_losses
from valuation.accounts.rules import (
    AMENDED_FROM,
    APART_IF_RATES_RISE,
    FIRST_SMOOTHING_POINT,
    RULES,
    Charges,
    LifeShocks,
    Rules,
    Shocks,
)
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.formula import Formula
from valuation.methods.description import (
    Chart,
    Description,
    Panel,
    Sentence,
    Table,
    line,
    measured,
    table_along,
    table_of_scalars,
)
from valuation.methods.iteration.time_consistent import Tapering
from valuation.methods.method import OWN_CURVE_BESIDE_ASSETS, lacking_assets_of_pools
from valuation.model import Model

FUND_CLASSES = ("equity_type_1", "equity_type_2", "property")
LIFE_CHARGES = ("disability", "revision", "paid_up")
LEFT_OUT = (
    "Left out unless entered as charges: disability, revision, paid-up policies, spread, concentration, currency, "
    "counterparty and operational risk. There is no adjustment for the loss-absorbing capacity of provisions or taxes."
)


class ShockedCurves(Settings):
    up: CurveFile
    down: CurveFile


class StandardFormula(OnLifeShocks):
    rules: Literal[2015, 2027] | None = Field(default=None, description="default: those of the valuation date")
    shocks: Shocks = Shocks()
    symmetric_adjustment: Annotated[Number, Field(ge=-0.13, le=0.13)] | None = Field(
        default=None, description="Article 172: added to equities' fall"
    )
    shocked_curves: ShockedCurves | None = Field(
        default=None, description="of the basic curve, in place of Articles 166 and 167"
    )
    charges: Charges = Charges()

    @property
    def uses_assets(self) -> bool:
        return True

    def is_net(self, model: Model) -> bool:
        return model.is_reinsured if self.net is None else self.net

    def as_of(self, today: datetime.date | None) -> Self:
        return self.model_copy(update={"rules": self._year_of_rules(today)}) if today else self

    def _year_of_rules(self, today: datetime.date | None) -> int:
        if self.rules:
            return self.rules
        if not today:
            raise ValueError(f"its rules change on {AMENDED_FROM}. Add valuation_date, or set rules = 2015 or 2027.")
        return 2027 if today >= AMENDED_FROM else 2015

    def _rules(self, model: Model) -> Rules:
        return RULES[self._year_of_rules(model.today)]

    def unstressed_curve(self, model: Model) -> Curve:
        """The basic one, on which bonds have their spreads."""
        assert model.assets and model.assets.curve
        basic: Curve = model.files_read.get(self._curves_key, [model.assets.curve])[0]
        return basic

    def _other_curve(self, model: Model, context: Context) -> Curve | None:
        """Article 38: the margin takes no volatility adjustment."""
        of_same_file = model.curve.basic if model.curve else None
        return super()._other_curve(model, context) or of_same_file

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        found = dict(super().read_files(model, context))
        for direction, file in self.shocked_curves or ():
            found[repr(file)] = file.load(context.valuation_date, context.findings, f"curve shocked {direction}")
        return found

    def formula(self, model: Model) -> Formula:
        self.check(model)
        self._rules(model)
        if self.discount_curve:
            raise ValueError(OWN_CURVE_BESIDE_ASSETS)
        if model.assets:
            self._check_market(model)
        elif idle := self._keys_of_market():
            raise ValueError(f"{idle[0]} is for the basic SCR, which needs [assets]. Add those, or remove it.")
        return Formula(value={self: 1.0}, best_estimate=None, questions=list(self._questions(model)))

    def _keys_of_market(self) -> list[str]:
        shocks = (f"shocks.{name}" for name in sorted(self.shocks.model_fields_set - set(LifeShocks.model_fields)))
        charges = (f"charges.{name}" for name, amount in self.charges if amount and name not in LIFE_CHARGES)
        return [*sorted(self.model_fields_set & {"symmetric_adjustment", "shocked_curves"}), *shocks, *charges]

    def _check_market(self, model: Model) -> None:
        if self.shocked_curves and "rates" in model.stressed:
            raise ValueError("its shocked_curves are those of today's rates, and not of the stressed ones.")
        market.check_classes(model)
        for shock in self._market_shocks(model).values():
            if shock.stress:
                shock.stress.applied(model)  # which refuses one that some contract cannot follow
        if abs(self.symmetric_adjustment or 0) > (most := self._rules(model).largest_adjustment):
            raise ValueError(f"under these rules, symmetric_adjustment lies within ±{most:g}. Correct it.")

    def _questions(self, model: Model) -> Iterator[str]:
        assert model.curve
        if model.curve.has_adjustment and not (self.curve or model.curve.basic):
            yield (
                "the run's curve has the volatility adjustment, which the margin must not take. "
                'Give the basic risk-free curve, as in curve = { file = "..." }.'
            )
        if not model.assets:
            return
        yield from lacking_assets_of_pools(model, self._asset_value(model))
        if self.symmetric_adjustment is None and any(x.startswith("equity") for x in model.assets.classes.values()):
            yield "equities fall by more or less with EIOPA's symmetric_adjustment. Give it for the valuation date."
        is_long = model.timeline.years > FIRST_SMOOTHING_POINT
        if self._year_of_rules(model.today) == 2027 and not self.shocked_curves and is_long:
            yield (
                "the rules of 2027 extrapolate the shocked curves beyond the first smoothing point, and here the "
                "tables of shocks would apply there instead. Give EIOPA's curves as shocked_curves."
            )

    def _asset_value(self, model: Model) -> float:
        unshocked = market.Shock(None, self.basic_curve(model))
        return float(market.asset_values(model, self.unstressed_curve(model), unshocked).sum())

    def _market_shocks(self, model: Model) -> dict[str, market.Shock]:
        if not model.assets:
            return {}
        basic = self.basic_curve(model)
        found = {}
        for direction in market.DIRECTIONS:
            published = model.files_read.get(repr(getattr(self.shocked_curves, direction, None)))
            found[f"interest_{direction}"] = market.rate_shock(model, basic, self._rules(model), direction, published)
        for name in FUND_CLASSES:
            adjustment = (self.symmetric_adjustment or 0.0) if name.startswith("equity") else 0.0
            found[name] = market.fund_shock(model, basic, name, min(getattr(self.shocks, name) + adjustment, 1.0))
        return found

    def stages(self, stages: Stages) -> Ref:
        model = stages.model
        basic = self.basic_curve(model)
        losses, for_margin = (
            stages.once(lay_out_losses, sum_written_losses, self.life_shocks, curve)
            for curve in (None, None if basic is model.curve else basic)
        )
        is_written = bool(model.with_new_business and (model.assets or model.segments))
        branches = [
            stages.under(each.stress) if each.stress else stages for each in self._market_shocks(model).values()
        ]
        best_estimates = [each.best_estimates(is_written) for each in (stages, *branches)]
        return stages.add(self.estimate_formula, stages.shared_model, losses, for_margin, *best_estimates)

    def _combined(
        self, model: Model, module: str, charges: Mapping[str, Floats], *, rates_rise: bool = False
    ) -> Floats:
        changes = [self._rules(model).correlations, self.correlations]
        if rates_rise:
            changes.append({"interest": dict.fromkeys(APART_IF_RATES_RISE, 0.0)})
        return combined(module, charges, correlation_matrix(module, *changes))

    def _life(self, model: Model, losses: Floats, curve: Curve, entered: Mapping[str, Floats]) -> dict[str, Floats]:
        """By year. Entered charges run off as the others together do."""
        charges = life_charges(losses, model, curve)
        capital = self._combined(model, "life", charges).sum(axis=0)
        run_off = np.where(
            capital[0] > 0, capital / np.maximum(capital[0], 1e-300), np.arange(len(capital))[:, None] == 0
        )
        charges |= {name: entered[name][:, None] * run_off for name in LIFE_CHARGES if name in entered}
        charges["lapse"] = charges["lapse"] + charges.get("paid_up", 0.0)
        return charges | {"life": self._combined(model, "life", charges)}

    def _market(
        self, model: Model, best: ValueShare, shocked: tuple[ValueShare, ...], entered: Mapping[str, Floats]
    ) -> dict[str, Floats]:
        charges = {}
        rates_rise = np.False_
        if shocks := self._market_shocks(model):
            curves = self.unstressed_curve(model), self.basic_curve(model)
            losses = market.market_charges(model, *curves, shocks, best, dict(zip(shocks, shocked, strict=True)))
            up, down, type_1, type_2, on_property = losses.values()
            charges = {"interest_up": up, "interest_down": down, "interest": largest([up, down])}
            charges |= {
                "equity_type_1": type_1,
                "equity_type_2": type_2,
                "equity": self._combined(model, "equity", losses),
            }
            charges["property"] = on_property
            rates_rise = up.sum(axis=0) >= down.sum(axis=0)
        charges |= {name: entered[name] for name in ("spread", "concentration", "currency") if name in entered}
        if not charges:
            return {}
        if_rising, if_falling = (self._combined(model, "market", charges, rates_rise=rises) for rises in (True, False))
        return charges | {"market": np.where(rates_rise, if_rising, if_falling)}

    def _margin(self, model: Model, life_scr: Floats) -> Floats:
        rules = self._rules(model)
        tapering = self.tapering if "tapering" in self.model_fields_set or not rules.tapers else Tapering()
        return self.cost_of_holding(
            life_scr, model, rules.cost_of_capital if self.rate is None else self.rate, tapering
        )

    def estimate_formula(
        self, model: Model, losses: Floats, losses_for_margin: Floats, best: ValueShare, *shocked: ValueShare
    ) -> Estimate:
        assert model.curve
        basic = self.basic_curve(model)
        sizes = replicas(market.by_size(best.value), 0 * best.noise)
        entered = {name: amount * sizes for name, amount in self.charges if amount}
        life_scr = self._life(model, losses_for_margin, basic, entered)["life"]
        margin = self._margin(model, life_scr)
        figures = {"life_scr": life_scr.sum(axis=0), "margin": margin.sum(axis=0)}

        modules = {name: parts[:, 0] for name, parts in self._life(model, losses, model.curve, entered).items()}
        capital = modules["life"]
        if model.assets:
            modules |= self._market(model, best, shocked, entered)
            modules |= {name: parts for name, parts in entered.items() if name not in modules}
            capital = self._combined(model, "basic", modules) + modules.get("intangibles", 0.0)
            assets = self._asset_value(model)
            figures["basic_scr"] = capital.sum(axis=0)
            figures["asset_value"] = np.full_like(figures["margin"], assets)
            figures["own_funds"] = assets - replicas(*best).sum(axis=0) - figures["margin"]
        if "operational" in modules:
            figures["scr_with_operational"] = figures["basic_scr"] + self.charges.operational
        by_module = np.array(list(modules.values()))
        figures["scr_by_module"] = by_module.sum(axis=1)
        if model.segments:
            figures |= {"scr_by_segment": capital, "margin_by_segment": margin, "module_by_segment": by_module}
        labels = {"module": np.array(list(modules), object), "year": np.arange(model.timeline.years)}
        return estimate_of(capital, model, **labels, **with_errors(**figures))

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        modules = table_along(details, "module", f"module of {name}", "scr_by_module")
        margin = measured(details, "margin")
        if "asset_value" in details:
            totals = Sentence("Its basic SCR is {}, and its risk margin {}.", [measured(details, "basic_scr"), margin])
        else:
            life = measured(details, "scr_by_module", details["module"].values.tolist().index("life"))
            text = "Its life module is {}, and the risk margin on that alone {}. A basic SCR needs [assets]."
            totals = Sentence(text, [life, margin])
        run_off = Chart(
            [Panel("Life SCR, in money of its year", "year", details["year"].values, [line(details, "life_scr")], True)]
        )
        segments = (
            [table_along(details, "segment", "segment", "scr_by_segment", "margin_by_segment")]
            if "segment" in details.dims
            else []
        )
        in_report: list[Table | Sentence | Chart] = [
            totals,
            table_of_scalars(details),
            modules,
            run_off,
            *segments,
            Sentence(LEFT_OUT),
        ]
        return Description("Standard formula", in_report, printed=[modules, totals])
