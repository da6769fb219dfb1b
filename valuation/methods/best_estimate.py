"""The best estimate: E^Q[ E^P[PV given the market] ]."""

from valuation.estimates.formula import BEST_ESTIMATE, Formula
from valuation.methods.method import Method
from valuation.model import Model


class BestEstimate(Method):
    def formula(self, model: Model) -> Formula:
        return Formula.without_margin(BEST_ESTIMATE)
