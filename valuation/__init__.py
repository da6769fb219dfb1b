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
    "AsymmetricQuadraticLoss",
    "CashHedger",
    "CliquetModel",
    "ConvexHedger",
    "CostOfCapital",
    "Expectation",
    "ExpectedShortfall",
    "Exponential",
    "ExponentialLoss",
    "MeanVarianceHedger",
    "Principle",
    "SplittingHedger",
    "StandardDeviation",
    "SwitchingHedger",
    "Variance",
    "Wang",
    "bid_ask",
    "conditional_expectation",
    "hedge_based",
    "maturity_guarantee_value",
    "two_step_actuarial",
    "two_step_financial",
    "value_range",
]
