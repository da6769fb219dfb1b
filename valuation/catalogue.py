"""The valuation methods that a run file can name."""

from valuation.accounts.ifrs17 import Ifrs17
from valuation.accounts.losses import Losses
from valuation.accounts.solvency.standard_formula import StandardFormula
from valuation.accounts.years.profit import Profit
from valuation.accounts.years.steps import Read
from valuation.methods.best_estimate import BestEstimate
from valuation.methods.capital.scr import Scr
from valuation.methods.cliquet import CliquetBestEstimate, CliquetScr
from valuation.methods.difference import Difference
from valuation.methods.hedging.hedge_based import HedgeBased
from valuation.methods.iteration.time_consistent import Eiopa, TimeConsistent
from valuation.methods.method import Method
from valuation.methods.robust import RobustBestEstimate
from valuation.methods.transform import Transform
from valuation.methods.two_step import TwoStepActuarial, TwoStepFinancial

METHODS: dict[str, type[Method]] = {
    "best_estimate": BestEstimate,
    "two_step_financial": TwoStepFinancial,
    "two_step_actuarial": TwoStepActuarial,
    "hedge_based": HedgeBased,
    "time_consistent": TimeConsistent,
    "eiopa": Eiopa,
    "transform": Transform,
    "robust_best_estimate": RobustBestEstimate,
    "scr": Scr,
    "standard_formula": StandardFormula,
    "ifrs17": Ifrs17,
    "profit": Profit,
    "cliquet_best_estimate": CliquetBestEstimate,
    "cliquet_scr": CliquetScr,
    "difference": Difference,
}
SUMS_OF_METHODS = (Losses, Read)  # their own classes that a checkpoint may hold
