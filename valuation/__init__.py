"""Valuations of claims and of books. Only the names in `__all__` are public."""

from valuation.claims.hedgers import (
    AsymmetricQuadraticLoss,
    CashHedger,
    ConvexHedger,
    ExponentialLoss,
    MeanVarianceHedger,
    SplittingHedger,
    SwitchingHedger,
)
from valuation.claims.hedging import hedge_based, value_range
from valuation.claims.two_step import bid_ask, two_step_actuarial, two_step_financial
from valuation.contracts.contract import Contract, FundWeights, flows
from valuation.contracts.parameters import Amount, Rate
from valuation.formulas import maturity_guarantee_value
from valuation.lsmc import conditional_expectation
from valuation.principles import (
    CostOfCapital,
    Expectation,
    ExpectedShortfall,
    Exponential,
    Principle,
    StandardDeviation,
    Variance,
    Wang,
)
from valuation.robust.functions import CliquetModel

__all__ = [
    "Amount",
    "AsymmetricQuadraticLoss",
    "CashHedger",
    "CliquetModel",
    "Contract",
    "ConvexHedger",
    "CostOfCapital",
    "Expectation",
    "ExpectedShortfall",
    "Exponential",
    "ExponentialLoss",
    "FundWeights",
    "MeanVarianceHedger",
    "Principle",
    "Rate",
    "SplittingHedger",
    "StandardDeviation",
    "SwitchingHedger",
    "Variance",
    "Wang",
    "bid_ask",
    "conditional_expectation",
    "flows",
    "hedge_based",
    "maturity_guarantee_value",
    "two_step_actuarial",
    "two_step_financial",
    "value_range",
]
