"""The base of the accounts' estimators."""

from valuation.engine.market_first import PRICING
from valuation.estimates.estimator import Estimator


class OnPricingScenarios(Estimator):
    """Its figures come from the best estimate's own scenarios, and are by segment, not by policy."""

    @property
    def random_numbers(self) -> str | None:
        return PRICING.random_numbers

    @property
    def is_on_grid(self) -> bool:
        return True

    @property
    def has_policy_shares(self) -> bool:
        return False
