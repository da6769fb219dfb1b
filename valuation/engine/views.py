"""The other views of a run that a valuation may take: net of reinsurance, or on a curve of its own."""

from dataclasses import dataclass, replace

from scenarios.market.source import ByTime
from valuation.model import Model


@dataclass(frozen=True)
class View:
    """Any method can be applied in any view, on the same random numbers and under any stress."""

    is_net: bool = False
    curve: str | None = None  # its key in `Model.files_read`, which holds it and then the market's unstressed one

    def log_discounts(self, model: Model) -> ByTime:
        """What its curve adds to the market's log discount factors."""
        assert self.curve
        own, of_market = model.files_read[self.curve]
        return own.log_ratio_to(of_market)

    def applied(self, model: Model) -> Model:
        """A stress on rates moves its curve as much as the market's."""
        if not (self.curve and model.curve):
            return replace(model, is_net=self.is_net)
        curve, _ = model.files_read[self.curve]
        if "rates" in model.stressed:
            curve = model.curve.shifted(self.log_discounts(model), model.timeline.to_year_end())
        return replace(model, is_net=self.is_net, curve=curve)


OWN = View()
NET = View(is_net=True)
