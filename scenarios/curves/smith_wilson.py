"""Smith and Wilson's extrapolation, as in EIOPA's technical documentation of the risk-free rates.

P(t) = exp(−ωt) (1 + Σ H(t, u) b(u)), with ω = log(1 + ultimate forward rate) and
H(t, u) = α min(t, u) − exp(−α max(t, u)) sinh(α min(t, u)). EIOPA publishes b as "Qb".
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats, Number, Positive, Settings, Whole
from scenarios.curves.curve import TERMS, Curve

LEAST_ALPHA, MOST_ALPHA = 0.05, 1.0
GAP = 1e-4  # between the forward rate at the convergence point and the ultimate one


def _heart(times: Floats, nodes: Floats, alpha: float) -> Floats:
    low = np.minimum.outer(times, nodes)
    high = np.maximum.outer(times, nodes)
    return alpha * low - (np.exp(-alpha * (high - low)) - np.exp(-alpha * (high + low))) / 2


class Calibration(NamedTuple):
    nodes: Floats  # the liquid terms
    vector: Floats
    ultimate_forward_rate: float
    alpha: float

    def moved(self, log_changes: Floats) -> Self:
        heart = _heart(self.nodes, self.nodes, self.alpha)
        change = np.linalg.solve(heart, (1 + heart @ self.vector) * np.expm1(log_changes))
        return self._replace(vector=self.vector + change)

    def curve(self) -> Curve:
        factor = 1 + _heart(TERMS, self.nodes, self.alpha) @ self.vector
        if not np.all(factor > 0):
            raise ValueError("Smith-Wilson gives a negative discount factor. Check the rates, or raise alpha.")
        return Curve(TERMS, np.log(factor) - np.log1p(self.ultimate_forward_rate) * TERMS, self)


class SmithWilson(Settings):
    ultimate_forward_rate: Annotated[Number, Field(gt=-0.1, lt=0.3)] = Field(
        description="Forward rates converge to this annually compounded rate.", examples=[0.0345]
    )
    alpha: Annotated[Positive, Field(le=10)] | None = Field(
        default=None,
        description="This is the speed of convergence. The default is the least from 0.05 that comes within a basis "
        "point at the convergence point.",
        examples=[0.12],
    )
    convergence_point: Positive | None = Field(
        default=None,
        description="Forward rates must have converged at this term. The default is 40 years after the last liquid "
        "term, and at least 60.",
        examples=[60],
    )
    last_liquid_point: Positive | None = Field(
        default=None, description="Rates beyond this term are not used.", examples=[20]
    )
    terms: tuple[Positive, ...] | None = Field(
        default=None,
        description="Only the rates at these terms are liquid. By default all are, up to the last liquid point.",
        examples=[[1, 5, 10, 20]],
    )
    coupons_per_year: Annotated[Whole, Field(ge=0, le=13)] = Field(
        default=0,
        description="With 0, the file holds spot rates. Otherwise it holds par swap rates with so many payments a "
        "year.",
        examples=[1],
    )
    credit_adjustment: Annotated[Number, Field(gt=-0.1, lt=0.1)] = Field(
        default=0.0, description="This is taken off each rate before the fit.", examples=[0.001]
    )

    def fit(self, terms: Floats, rates: Floats) -> Curve:
        liquid = terms <= (self.last_liquid_point or np.inf)
        if self.terms is not None:
            if absent := sorted(set(self.terms) - set(terms[liquid])):
                raise ValueError(f"there is no liquid rate for the term {absent[0]:g}. Remove it from terms.")
            liquid &= np.isin(terms, self.terms)
        if not 0 < liquid.sum() <= 1000:
            raise ValueError("Smith-Wilson needs from 1 to 1,000 liquid rates. Check last_liquid_point and terms.")
        if self.alpha and self.convergence_point:
            raise ValueError("alpha fixes the speed of convergence. Remove it or convergence_point.")
        nodes, payments, prices = self._instruments(terms[liquid], rates[liquid] - self.credit_adjustment)
        discounted = payments * (1 + self.ultimate_forward_rate) ** -nodes

        def vector(alpha: float) -> Floats:
            matrix = discounted @ _heart(nodes, nodes, alpha) @ discounted.T
            return discounted.T @ np.linalg.solve(matrix, prices - discounted.sum(axis=1))

        def gap(alpha: float) -> float:
            point = self.convergence_point or max(nodes[-1] + 40, 60)
            b = vector(alpha)
            decay = (np.exp(-alpha * (point - nodes)) - np.exp(-alpha * (point + nodes))) / 2 @ b
            return float(abs(alpha * decay / (1 + alpha * nodes @ b - decay)))

        alpha = self.alpha or LEAST_ALPHA
        if self.alpha is None and gap(alpha) > GAP:
            if (self.convergence_point or np.inf) <= nodes[-1] or gap(MOST_ALPHA) > GAP:
                raise ValueError("the forward rate cannot converge so soon. Set a later convergence_point.")
            from scipy.optimize import brentq  # slow to import

            alpha = brentq(lambda alpha: gap(alpha) - GAP, LEAST_ALPHA, MOST_ALPHA, xtol=1e-9)
        return Calibration(nodes, vector(alpha), self.ultimate_forward_rate, alpha).curve()

    def _instruments(self, terms: Floats, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """Payment dates, payments [instrument, date] and prices."""
        if not self.coupons_per_year:
            return terms, np.eye(len(terms)), (1 + rates) ** -terms
        coupons = np.round(terms * self.coupons_per_year)
        if not np.allclose(coupons, terms * self.coupons_per_year):
            raise ValueError("a swap's term is not a whole number of coupon periods. Check coupons_per_year.")
        dates = np.arange(1, coupons[-1] + 1)
        interest = np.where(dates <= coupons[:, None], rates[:, None] / self.coupons_per_year, 0.0)
        principal = np.where(dates == coupons[:, None], 1.0, 0.0)
        payments = interest + principal
        return dates / self.coupons_per_year, payments, np.ones(len(terms))
