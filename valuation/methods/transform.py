"""The best estimate in the affine market, by its transform and Fourier inversion."""

from dataclasses import dataclass, replace
from typing import ClassVar

from scenarios.base.faults import quoted
from scenarios.base.settings import Floats
from scenarios.market.affine.model import AffineModel
from scenarios.market.affine.transform import Exponent, fund_moments
from valuation.closed_forms.fourier import nodes_for
from valuation.closed_forms.transform import ByTransform
from valuation.contracts import Contract
from valuation.engine.block import Block, Wanted
from valuation.engine.market_first import PRICING
from valuation.engine.stages import Ref, Stages
from valuation.engine.sums import BlockSums
from valuation.engine.world import Footprint, Shapes, World
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Mean
from valuation.estimates.expected_flows import expected_cash_flows
from valuation.estimates.formula import Formula
from valuation.methods.method import Method
from valuation.model import Model

SIMULATE = "Use best_estimate, which simulates it."


@dataclass(frozen=True)
class Exact(World):
    """It draws nothing, and its one row holds the exact value."""

    random_numbers: ClassVar[str | None] = None

    @property
    def name(self) -> str:
        return "exact"

    def rows(self, model: Model) -> int:
        return 1

    def market_shapes(self, model: Model) -> Shapes:
        return {}

    def value(self, block: Block, wanted: Wanted) -> BlockSums:
        return ByTransform(block.model, block.book).sums(with_policies=bool(wanted.policies))

    def footprint(self, model: Model, sets: int) -> Footprint:
        return PRICING.footprint(model, sets)


@dataclass(frozen=True)
class ExactMean(Mean):
    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.with_legs, super().stages(stages), stages.shared_model, stages.cash(self.world))

    def with_legs(self, mean: Estimate, model: Model, cash: Floats) -> Estimate:
        return replace(mean, details=expected_cash_flows(cash, model, self.world)[["flow_value", "flow_value_error"]])


def _check_contract(name: str, contract: Contract, used: frozenset[str], affine: AffineModel) -> None:
    if not (contract.floors and contract.keeps_shipped_rule()):
        raise ValueError(f"the contract {quoted(name)} has no exact transform, because of its rule. {SIMULATE}")
    if others := used - contract.affine_parameters():
        raise ValueError(
            f"the contract {quoted(name)} has no exact transform, because of its {min(others)}. {SIMULATE}"
        )
    if not used.intersection(contract.floors):
        return
    if "premium" in used:
        raise ValueError(
            f"the contract {quoted(name)} has premiums and a guarantee. Its account is then a sum of lognormals, "
            f"which is not affine, so the guarantee has no exact transform. {SIMULATE}"
        )
    Exponent(affine).earlier(nodes_for(affine))  # refuses a transform that does not exist on the line of integration


class Transform(Method):
    def formula(self, model: Model) -> Formula:
        affine = model.source
        if not isinstance(affine, AffineModel):
            raise ValueError("only the affine market has a transform. Add [market.affine], or use best_estimate.")
        if affine.copula:
            raise ValueError(
                f"with a copula the chance of staying in force is not affine, so no leg is exact. {SIMULATE}"
            )
        if any(name.startswith("fund_fee") for name in model.products.figures):
            raise ValueError(f"columns by fund have no transform here. {SIMULATE}")
        fund_moments(affine, model.timeline.steps)  # refuses infinite ones
        contracts = zip(model.products.contracts.items(), model.projectors, model.used, strict=True)
        for (name, contract), projector, used in contracts:
            if projector.by_scenario:
                if name in model.with_new_business:
                    raise ValueError(
                        f"the new business of the contract {quoted(name)} has no exact transform. {SIMULATE}"
                    )
                _check_contract(name, contract, used, affine)
        return Formula.without_margin({ExactMean(Exact()): 1.0})
