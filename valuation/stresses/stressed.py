"""A stress once it is applied, and what a run must do again for it."""

from dataclasses import dataclass, replace

import numpy as np

from scenarios.base.settings import Floats
from valuation.engine.routing import Route, contracts_on
from valuation.estimates.estimator import without_view
from valuation.estimates.formula import PRICING_MEAN, Formula, estimators_of
from valuation.model import Model
from valuation.portfolio.summary import BookSummary
from valuation.stresses.stress import Stress
from valuation.stresses.touched import moves_rates, touched_contracts

ONLY_FOR_FUNDS = {"rates", "funds", "volatility", "inflation", "bonds and cash", "discretionary benefits"}


@dataclass(frozen=True, eq=False)
class Stressed:
    """A stress, applied."""

    stress: Stress
    model: Model
    formulas: dict[str, Formula]  # of the valuations that it is for
    contracts: frozenset[int]  # that it touches
    discount_factors: Floats | None  # by time: what it multiplies the deflator by, if it moves any rate
    rediscounted: frozenset[int] = frozenset()  # contracts whose payments in the base run are only discounted again

    @classmethod
    def of(cls, stress: Stress, model: Model, summary: BookSummary, formulas: dict[str, Formula]) -> "Stressed":
        """`model` is the one that it is applied to."""
        stressed_model = stress.applied(model)
        factors = None
        if moves_rates(stress, model):
            factors = np.exp(stress.log_discounts(model.curve)(model.timeline.times))
        return cls(stress, stressed_model, formulas, touched_contracts(stress, model, summary), factors)

    def rediscounting(self) -> "Stressed":
        """It need not project contracts whose payments stay the same, if only the book's means are wanted."""
        model = self.model
        wants_means = all(without_view(each)[0] == PRICING_MEAN for each in estimators_of(self.formulas.values()))
        if self.stress.changed != {"rates"} or self.needs_policies or not wants_means:
            return self
        certain = {k for k in contracts_on(model, Route.CERTAIN) if not model.projectors[k].reads_rates}
        return replace(self, rediscounted=self.contracts & certain)

    @property
    def changes_draws(self) -> bool:
        """Whether it does more to the market than move today's curve."""
        return bool(self.stress.changed & {"volatility", "inflation"})

    @property
    def redraws_market(self) -> bool:
        if self.changes_draws:
            return True
        return self.discount_factors is not None and self.contracts != self.rediscounted

    @property
    def leaves_members(self) -> bool:
        """Whether the summed flows of all pools stay as they are. A pension fund's liabilities are on the curve."""
        return self.stress.changed <= ONLY_FOR_FUNDS and not self.model.schemes

    @property
    def only_scales_mortality(self) -> bool:
        return self.stress.changed == {"mortality"} and not self.needs_policies

    @property
    def needs_policies(self) -> bool:
        """Their shares, and not just the book's figures."""
        leaves_some_out = self.model.assets and self.model.with_new_business  # the standard formula does
        return bool(self.model.segments or self.stress.by_policy or self.stress.only_where_adverse or leaves_some_out)
