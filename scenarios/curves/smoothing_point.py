"""Solvency II's extrapolation from 30 January 2027: Articles 46 and 46a of Regulation 2015/35.

Beyond the first smoothing point F, the forward rate goes from the last liquid one, f, to the ultimate one, u. With L(t)
for minus the logarithm of the discount factor, L(F + h) = L(F) + u h + (f − u) (1 − exp(−α h)) / α.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from scenarios.base.settings import Floats, Number, Positive, Settings, WrittenAs, problem, refusal
from scenarios.curves.curve import TERMS, Curve
from scenarios.curves.quotes import by_term

USUAL_ALPHA = 0.11  # Article 46(1b)
FIRST_ALPHAS = {USUAL_ALPHA: 0.2, 0.4: 0.7}  # Article 46a: where the phasing in starts; the second is the krona's
PHASING_IN_YEARS = (2027, 2032)


@dataclass(frozen=True, eq=False)
class LiquidRates:
    """All that such a curve is made from."""

    nodes: Floats  # the terms up to the first smoothing point, and the later ones that have a weight
    log_discounts: Floats
    weights: Mapping[float, float]
    ultimate_forward_rate: float
    alpha: float

    @property
    def spot_rates(self) -> Floats:
        """Annually compounded."""
        return np.expm1(-self.log_discounts / self.nodes)

    def moved(self, log_changes: Floats) -> Self:
        return replace(self, log_discounts=self.log_discounts + log_changes)

    def at_rates(self, spot_rates: Floats, ultimate_forward_rate: float) -> Self:
        log_discounts = -self.nodes * np.log1p(spot_rates)
        return replace(self, log_discounts=log_discounts, ultimate_forward_rate=ultimate_forward_rate)

    def _last_liquid_forward(self, liquid: Curve) -> float:
        def forward(start: float, end: float) -> float:
            opening, closing = liquid.discount(np.array([start, end]))
            return float(np.log(opening / closing) / (end - start))

        point = min(self.weights)
        term_before = liquid.terms[liquid.terms < point][-1]
        return sum(
            weight * (forward(term_before, point) if term == point else forward(point, term))
            for term, weight in self.weights.items()
        )

    def curve(self) -> Curve:
        liquid = Curve(np.append(0.0, self.nodes), np.append(0.0, self.log_discounts))
        point = min(self.weights)
        terms = np.union1d(TERMS, self.nodes.round(12))
        beyond = np.maximum(terms - point, 0)
        ultimate = np.log1p(self.ultimate_forward_rate)
        excess = self._last_liquid_forward(liquid) - ultimate
        extrapolated = ultimate * beyond - excess * np.expm1(-self.alpha * beyond) / self.alpha
        return Curve(terms, np.log(liquid.discount(np.minimum(terms, point))) - extrapolated, self)


def _by_term(given: Any) -> Any:
    return by_term(given) if isinstance(given, dict) else given


Weight = Annotated[Number, Field(ge=0, le=1)]


class FromSmoothingPoint(Settings):
    ultimate_forward_rate: Annotated[Number, Field(gt=-0.1, lt=0.3)] = Field(
        description="Forward rates converge to this annually compounded rate.", examples=[0.033]
    )
    weights: Annotated[dict[float, Weight], BeforeValidator(_by_term), WrittenAs(dict[str, Weight])] = Field(
        description="These weights by term add up to 1, and give the last liquid forward rate. The first term is the "
        "first smoothing point.",
        examples=[{"20": 0.5, "30": 0.5}],
    )
    alpha: Annotated[Positive, Field(le=10)] = Field(
        default=USUAL_ALPHA,
        description="This is the speed of convergence. The regulation has 0.4 for the Swedish krona.",
        examples=[0.4],
    )
    phasing_in: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, alpha starts at 0.2 in 2027, or 0.7 for the krona, and falls in equal yearly steps "
        "until 2032. This needs your supervisor's approval.",
        examples=[True],
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if abs((total := sum(self.weights.values())) - 1) > 1e-9:
            raise refusal(problem(("weights",), f"they add up to {total:.10g}. Make them add up to 1."))
        if self.phasing_in and self.alpha not in FIRST_ALPHAS:
            text = "it leads to an alpha of 0.11, or 0.4 for the Swedish krona. Set one of those, or remove this key."
            raise refusal(problem(("phasing_in",), text))
        return self

    def alpha_on(self, today: datetime.date | None) -> float:
        if not self.phasing_in:
            return self.alpha
        if today is None:
            raise ValueError("phasing_in goes by the calendar year. Add valuation_date to the run file.")
        return float(np.interp(today.year, PHASING_IN_YEARS, (FIRST_ALPHAS[self.alpha], self.alpha)))

    def fit(self, terms: Floats, rates: Floats, today: datetime.date | None) -> Curve:
        """From annually compounded spot rates."""
        if absent := sorted(self.weights.keys() - set(terms)):
            raise ValueError(f"it has no rate for the term {absent[0]:g}, which has a weight. Add one.")
        is_used = (terms <= min(self.weights)) | np.isin(terms, list(self.weights))
        log_discounts = -terms[is_used] * np.log1p(rates[is_used])
        given = self.weights, self.ultimate_forward_rate, self.alpha_on(today)
        return LiquidRates(terms[is_used], log_discounts, *given).curve()
