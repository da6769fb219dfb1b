"""The method: the life module and its risk margin and, with assets, the whole position."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import POSITION
from valuation.accounts.aggregation import Modules, by_size, estimate_of, noise_of, with_errors
from valuation.accounts.losses import Request
from valuation.accounts.solvency import description, needs
from valuation.accounts.solvency.keys import FormulaKeys
from valuation.accounts.solvency.life import LifeLosses, LifeRisk, lay_out_life_losses, only_guaranteed
from valuation.accounts.solvency.margin import ReferenceUndertaking, RiskMargin
from valuation.accounts.solvency.market import UNSHOCKED, BestEstimates, MarketRisk
from valuation.accounts.solvency.position import BalanceSums, Position
from valuation.accounts.solvency.provisions import lay_out_flows_by_contract
from valuation.accounts.solvency.templates import template_cells
from valuation.engine.market_first import PRICING
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.formula import Formula
from valuation.estimates.units import lay_out_units
from valuation.methods.description import Description, Measures
from valuation.methods.method import OWN_CURVE_BESIDE_ASSETS
from valuation.model import Model
from valuation.stresses.stress import Stress


def by_shock(names: tuple[str, ...], *best_estimates: ValueShare) -> BestEstimates:
    return dict(zip(names, best_estimates, strict=True))


def _best_estimates(stages: Stages) -> Ref:
    """By segment, of the written policies."""
    model = stages.model
    return stages.best_estimates(bool(model.with_new_business and (model.assets or model.segments)))


def _under_each(stages: Stages, stresses: dict[str, Stress | None]) -> Ref:
    branches = [stages.under(stress) if stress else stages for stress in stresses.values()]
    return stages.add(by_shock, tuple(stresses), *map(_best_estimates, branches))


def _estimate(
    model: Model, capital: Floats, modules: Modules, margin: RiskMargin, cells: dict[str, Floats], **figures: Floats
) -> Estimate:
    """`capital` is the value, by segment."""
    gross, net = (np.array(list(each.values())) for each in modules)
    figures |= {"life_scr": margin.life_scr, "margin": margin.total}
    figures |= {"scr_by_module": gross.sum(axis=1), "net_scr_by_module": net.sum(axis=1)}
    labels = {"module": np.array(list(modules.gross), object), "year": np.arange(model.timeline.years)}
    if model.segments:
        figures |= {"scr_by_segment": capital, "margin_by_segment": margin.by_segment, "module_by_segment": gross}
    if cells:
        labels["template_cell"] = np.array(list(cells), object)
        figures["template_amount"] = np.array(list(cells.values()))
    position = {name: ValueShare(x[None, 0], noise_of(x)[None]) for name, x in figures.items() if name in POSITION}
    return replace(estimate_of(capital, model, **labels, **with_errors(**figures)), position=position)


class StandardFormula(FormulaKeys):
    measures: ClassVar[Measures] = Measures.CAPITAL

    @property
    def uses_assets(self) -> bool:
        return True

    def is_net(self, model: Model) -> bool:
        return model.is_reinsured if self.net is None else self.net

    def formula(self, model: Model) -> Formula:
        self.check(model)
        self.rules_for(model)
        if self.discount_curve:
            raise ValueError(OWN_CURVE_BESIDE_ASSETS)
        if faults := list(needs.faults(self, model)):
            raise ValueError("\n  ".join(faults))
        for shock in MarketRisk(self, model).shocks.values() if model.assets else ():
            if shock.stress:
                shock.stress.applied(model)  # which refuses one that some contract cannot follow
        return Formula(value={self: 1.0}, best_estimate=None, questions=list(needs.questions(self, model)))

    def _balance_sums(self, stages: Stages) -> Ref:
        model, guaranteed = stages.model, only_guaranteed(stages)
        stresses = {UNSHOCKED: None} | {name: each.stress for name, each in MarketRisk(self, model).shocks.items()}
        shared = model.discretionary_contracts
        return stages.add(
            BalanceSums,
            _under_each(stages, stresses),
            _under_each(guaranteed, stresses),
            stages.once(lay_out_flows_by_contract, frozenset(range(len(model.projectors))) - shared),
            stages.once(lay_out_flows_by_contract, shared) if shared else None,
            guaranteed.once(lay_out_flows_by_contract, shared) if shared else None,
            stages.once(lay_out_units),
        )

    def stages(self, stages: Stages) -> Ref:
        model = stages.model
        basic = self.basic_curve(model)
        request = Request(self.life_shocks, only_written=True, in_scenarios=True, health_apart=True)
        if basic is model.curve:
            losses = for_margin = lay_out_life_losses(stages, request, None)
        else:
            losses = lay_out_life_losses(stages, replace(request, in_scenarios=False), None)
            for_margin = lay_out_life_losses(stages, request, basic)
        given = stages.shared_model, stages.scenarios(PRICING), losses, for_margin
        if model.assets:
            return stages.add(self.estimate_position, *given, self._balance_sums(stages))
        return stages.add(self.estimate_life, *given, _best_estimates(stages))

    def estimate_life(
        self, model: Model, scenarios: xr.Dataset, losses: LifeLosses, for_margin: LifeLosses, best: ValueShare
    ) -> Estimate:
        assert model.curve
        sizes = by_size(best.value)
        margin = ReferenceUndertaking(self, model, for_margin, None).risk_margin(sizes, scenarios)
        risk = LifeRisk(self, model, losses, model.curve)
        modules = risk.today(sizes)
        return _estimate(model, risk.underwriting(modules.gross), modules, margin, {})

    def estimate_position(
        self, model: Model, scenarios: xr.Dataset, losses: LifeLosses, for_margin: LifeLosses, sums: BalanceSums
    ) -> Estimate:
        assert model.curve
        provisions = sums.provisions(model)
        sizes = by_size(sums.whole[UNSHOCKED].value)
        margin = ReferenceUndertaking(self, model, for_margin, provisions).risk_margin(sizes, scenarios)
        position = Position(self, sums, LifeRisk(self, model, losses, model.curve), provisions, margin)
        modules = Modules(*(each | {"operational": position.operational} for each in position.modules))
        figures = position.figures | {"margin_scr": margin.scr}
        return _estimate(model, position.basic_scrs[0], modules, margin, template_cells(position), **figures)

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        return description.describe(name, details)
