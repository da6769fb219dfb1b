"""The largest best estimate of any book, over prices of its untraded risks within an entropy bound."""

from valuation.methods.best_estimate import mean_in
from valuation.methods.method import Method, Recipe
from valuation.model import Model, World
from valuation.robust.shifts import Ambiguity


class RobustBestEstimate(Method, Ambiguity):
    def recipe(self, model: Model) -> Recipe:
        if model.market.affine:
            raise ValueError(
                "the affine market's factors have no prices of risk to shift here. Use two_step_financial."
            )
        if not (model.has_random_trend or self.mortality_volatility or self.lapse_volatility):
            raise ValueError(
                "no untraded risk has a price. Use random mortality, or set mortality_volatility or lapse_volatility."
            )
        if self.bound * max(self.mortality_volatility, self.lapse_volatility) >= 1:
            raise ValueError(
                "bound × a volatility is 1 or more, which would allow a negative force. Lower one of them."
            )
        ambiguity = Ambiguity(**{name: getattr(self, name) for name in Ambiguity.model_fields})
        return Recipe(mean_in(World()), mean_in(World(ambiguity=ambiguity) if self.bound else World()))
