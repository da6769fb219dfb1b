"""The basic SCR by Solvency II's standard formula, and the risk margin from its life module in every later year."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.settings import Floats, Number, Settings
from scenarios.curves.curve_file import CurveFile
from scenarios.mortality.model import Context
from valuation.cube.stages import Ref, Stages
from valuation.estimates.estimate import Estimate, Share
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
from valuation.methods.standard_formula import market
from valuation.methods.standard_formula.aggregation import (
    combined,
    correlation_matrix,
    estimate_of,
    largest,
    life_charges,
    replicas,
    with_errors,
)
from valuation.methods.standard_formula.life import OnLifeShocks
from valuation.methods.standard_formula.rules import (
    AMENDED_FROM,
    APART_IF_RATES_RISE,
    FIRST_SMOOTHING_POINT,
    RULES,
    Charges,
    LifeShocks,
    Shocks,
)
from valuation.model import Model

FUND_CLASSES = ("equity_type_1", "equity_type_2", "property")
LEFT_OUT = (
    "Left out unless entered as charges: disability, revision, paid-up policies, spread, concentration, currency, "
    "counterparty and operational risk. There is no adjustment for the loss-absorbing capacity of provisions or taxes."
)


class ShockedCurves(Settings):
    up: CurveFile
    down: CurveFile


class StandardFormula(OnLifeShocks):
    rules: Literal[2015, 2027] = 2015
    shocks: Shocks = Shocks()
    symmetric_adjustment: Annotated[Number, Field(ge=-0.13, le=0.13)] | None = (
        None  # Article 172: added to equities' fall
    )
    shocked_curves: ShockedCurves | None = None  # of the basic curve, in place of Articles 166 and 167
    charges: Charges = Charges()

    @property
    def uses_assets(self) -> bool:
        return True

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        found = dict(super().read_files(model, context))
        for direction, file in self.shocked_curves or ():
            found[repr(file)] = file.load(context.valuation_date, context.findings, f"curve shocked {direction}")
        return found

    def formula(self, model: Model) -> Formula:
        self.check(model)
        if model.assets:
            self._check_market(model)
        elif idle := self._keys_of_market():
            raise ValueError(f"{idle[0]} is for the market's modules, which need [assets]. Add those, or remove it.")
        return Formula(value={self: 1.0}, best_estimate=None, warnings=list(self._warnings(model)))

    def _keys_of_market(self) -> list[str]:
        shocks = (f"shocks.{name}" for name in sorted(self.shocks.model_fields_set - set(LifeShocks.model_fields)))
        return [*sorted(self.model_fields_set & {"symmetric_adjustment", "shocked_curves"}), *shocks]

    def _check_market(self, model: Model) -> None:
        if model.stressed:
            raise ValueError(
                "its market's modules are stresses themselves. Value the stressed book in a run of its own."
            )
        if model.pools:
            raise ValueError("a pool's benefits follow assets of its own. Remove [assets], and enter charges.")
        market.check_classes(model)
        if abs(self.symmetric_adjustment or 0) > (most := RULES[self.rules].largest_adjustment):
            raise ValueError(
                f"under the rules of {self.rules}, symmetric_adjustment lies within ±{most:g}. Correct it."
            )

    def _warnings(self, model: Model) -> Iterator[str]:
        if model.today and model.today >= AMENDED_FROM and "rules" not in self.model_fields_set:
            yield f"new rules apply from {AMENDED_FROM}, but those of 2015 are the default. Set rules = 2027, or 2015."
        if not model.assets:
            return
        if self.symmetric_adjustment is None and any(x.startswith("equity") for x in model.assets.classes.values()):
            yield "there is no symmetric_adjustment, so it counts as 0. Give EIOPA's for the valuation date."
        if self.rules == 2027 and not self.shocked_curves and model.timeline.years > FIRST_SMOOTHING_POINT:
            yield (
                "the rules of 2027 extrapolate the shocked curves beyond the first smoothing point, and here the "
                "tables of shocks apply there instead. Give EIOPA's curves as shocked_curves."
            )

    def _market_shocks(self, model: Model) -> dict[str, market.Shock]:
        if not model.assets:
            return {}
        basic = self.basic_curve(model)
        found = {}
        for direction in market.DIRECTIONS:
            published = model.files_read.get(repr(getattr(self.shocked_curves, direction, None)))
            found[f"interest_{direction}"] = market.rate_shock(model, basic, RULES[self.rules], direction, published)
        for name in FUND_CLASSES:
            adjustment = (self.symmetric_adjustment or 0.0) if name.startswith("equity") else 0.0
            found[name] = market.fund_shock(model, basic, name, min(getattr(self.shocks, name) + adjustment, 1.0))
        return found

    def stages(self, stages: Stages) -> Ref:
        shocked = [
            (stages.under(each.stress) if each.stress else stages).best_estimates()
            for each in self._market_shocks(stages.model).values()
        ]
        return stages.add(
            self.estimate_formula, stages.shared_model, self.losses(stages), stages.best_estimates(), *shocked
        )

    def _combined(self, module: str, charges: Mapping[str, Floats], *, rates_rise: bool = False) -> Floats:
        changes = [RULES[self.rules].correlations, self.correlations]
        if rates_rise:
            changes.append({"interest": dict.fromkeys(APART_IF_RATES_RISE, 0.0)})
        return combined(module, charges, correlation_matrix(module, *changes))

    def _life(self, model: Model, losses: Floats, entered: Mapping[str, Floats]) -> dict[str, Floats]:
        """By year. Entered charges run off as the others together do."""
        charges = life_charges(losses, model)
        capital = self._combined("life", charges).sum(axis=0)
        run_off = np.where(
            capital[0] > 0, capital / np.maximum(capital[0], 1e-300), np.arange(len(capital))[:, None] == 0
        )
        charges |= {
            name: entered[name][:, None] * run_off for name in ("disability", "revision", "paid_up") if name in entered
        }
        charges["lapse"] = charges["lapse"] + charges.get("paid_up", 0.0)
        return charges | {"life": self._combined("life", charges)}

    def _market(
        self, model: Model, best: Share, shocked: tuple[Share, ...], entered: Mapping[str, Floats]
    ) -> dict[str, Floats]:
        charges = {}
        rates_rise = np.False_
        if shocks := self._market_shocks(model):
            losses = market.market_charges(
                model, self.basic_curve(model), shocks, best, dict(zip(shocks, shocked, strict=True))
            )
            up, down, type_1, type_2, on_property = losses.values()
            charges = {"interest_up": up, "interest_down": down, "interest": largest([up, down])}
            charges |= {"equity_type_1": type_1, "equity_type_2": type_2, "equity": self._combined("equity", losses)}
            charges["property"] = on_property
            rates_rise = up.sum(axis=0) >= down.sum(axis=0)
        charges |= {name: entered[name] for name in ("spread", "concentration", "currency") if name in entered}
        if not charges:
            return {}
        if_rising, if_falling = (self._combined("market", charges, rates_rise=rises) for rises in (True, False))
        return charges | {"market": np.where(rates_rise, if_rising, if_falling)}

    def estimate_formula(self, model: Model, losses: Floats, best: Share, *shocked: Share) -> Estimate:
        sizes = replicas(market.by_size(best.value), 0 * best.noise)
        entered = {name: amount * sizes for name, amount in self.charges if amount}
        by_year = self._life(model, losses, entered)
        modules = {name: parts[:, 0] for name, parts in by_year.items()} | self._market(model, best, shocked, entered)
        modules |= {name: parts for name, parts in entered.items() if name not in modules}
        basic_scr = self._combined("basic", modules) + modules.get("intangibles", 0.0)

        rules = RULES[self.rules]
        tapering = self.tapering if "tapering" in self.model_fields_set or not rules.tapers else Tapering()
        margin = self.cost_of_holding(
            by_year["life"], model, rules.cost_of_capital if self.rate is None else self.rate, tapering
        )
        by_module = np.array(list(modules.values()))
        figures = {
            "scr_by_module": by_module.sum(axis=1),
            "life_scr": by_year["life"].sum(axis=0),
            "margin": margin.sum(axis=0),
            "basic_scr": basic_scr.sum(axis=0),
        }
        if "operational" in modules:
            figures["scr_with_operational"] = figures["basic_scr"] + self.charges.operational
        if model.assets:
            basic = self.basic_curve(model)
            assets = market.asset_values(model, basic, market.Shock(None, basic)).sum()
            figures["asset_value"] = np.full_like(figures["margin"], assets)
            figures["own_funds"] = assets - replicas(*best).sum(axis=0) - figures["margin"]
        if model.segments:
            figures |= {"scr_by_segment": basic_scr, "margin_by_segment": margin, "module_by_segment": by_module}
        labels = {"module": np.array(list(modules), object), "year": np.arange(model.timeline.years)}
        return estimate_of(basic_scr, model, **labels, **with_errors(**figures))

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        modules = table_along(details, "module", f"module of {name}", "scr_by_module")
        totals = Sentence(
            "Its basic SCR is {}, and its risk margin {}.", [measured(details, x) for x in ("basic_scr", "margin")]
        )
        run_off = Chart(
            [Panel("Life SCR, in money of its year", "year", details["year"].values, [line(details, "life_scr")], True)]
        )
        segments = (
            [table_along(details, "segment", "segment", "scr_by_segment", "margin_by_segment")]
            if "segment" in details.dims
            else []
        )
        in_report: list[Table | Sentence | Chart] = [
            table_of_scalars(details),
            modules,
            run_off,
            *segments,
            Sentence(LEFT_OUT),
        ]
        return Description("Standard formula", in_report, printed=[modules, totals])
