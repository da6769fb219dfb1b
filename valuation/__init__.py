"""Valuations of claims and of books. Only the names in `__all__` are public."""

from importlib.util import find_spec

if not getattr(find_spec("scenarios"), "submodule_search_locations", None):
    import lifecube  # noqa: F401, which says what file hides that package

from valuation import kernel_cache  # noqa: F401, before any kernel is imported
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
from valuation.closed_forms.cliquet_model import CliquetModel
from valuation.closed_forms.formulas import maturity_guarantee_value
from valuation.contracts.annuity import Annuity
from valuation.contracts.contract import Contract, FundWeights, flows
from valuation.contracts.parameters import Amount, Decrement, Factor, Flag, Rate, choice
from valuation.contracts.rates import zero_rate
from valuation.contracts.states import WithStates, move, state_flows
from valuation.contracts.two_lives import TwoLives
from valuation.contracts.with_profit import WithProfit
from valuation.estimates.lsmc import conditional_expectation
from valuation.levels.fund.sharing import Decision, FundYear, ProfitSharing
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

__all__ = [
    "Amount",
    "Annuity",
    "AsymmetricQuadraticLoss",
    "CashHedger",
    "CliquetModel",
    "Contract",
    "ConvexHedger",
    "CostOfCapital",
    "Decision",
    "Decrement",
    "Expectation",
    "ExpectedShortfall",
    "Exponential",
    "ExponentialLoss",
    "Factor",
    "Flag",
    "FundWeights",
    "FundYear",
    "MeanVarianceHedger",
    "Principle",
    "ProfitSharing",
    "Rate",
    "SplittingHedger",
    "StandardDeviation",
    "SwitchingHedger",
    "TwoLives",
    "Variance",
    "Wang",
    "WithProfit",
    "WithStates",
    "bid_ask",
    "choice",
    "conditional_expectation",
    "flows",
    "hedge_based",
    "maturity_guarantee_value",
    "move",
    "state_flows",
    "two_step_actuarial",
    "two_step_financial",
    "value_range",
    "zero_rate",
]
