"""The mean-variance hedge of a book on a set of scenarios, by least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.principles import Principle, equal_weights


@dataclass(frozen=True)
class Fit:
    """Arrays are [financial, actuarial], or broadcast to it."""

    claim: Floats
    payoffs: list[Floats]  # Y, by instrument
    prices: Floats

    def part(self, rows: Array, columns: Array) -> "Fit":
        def chosen(values: Floats) -> Floats:
            return values[rows][:, columns] if values.shape[1] > 1 else values[rows]

        return Fit(chosen(self.claim), [chosen(payoff) for payoff in self.payoffs], self.prices)

    def moments(self, values: Floats) -> Floats:
        """E[Y × values]"""
        by_row = values.mean(axis=1, keepdims=True)
        return np.array([np.mean(payoff * (values if payoff.shape[1] > 1 else by_row)) for payoff in self.payoffs])

    @cached_property
    def second_moments(self) -> Floats:
        """M = E[Y Yᵀ]"""
        return np.array([self.moments(payoff) for payoff in self.payoffs])

    def solve(self, moments: Floats) -> Floats:
        """M⁻¹ × moments. Instruments that repeat others share their holding."""
        sizes = np.sqrt(np.diag(self.second_moments)) + 1e-150
        inverse = np.linalg.pinv(self.second_moments / np.outer(sizes, sizes), 1e-13, hermitian=True)
        return inverse @ (moments / sizes) / sizes

    def pays(self, holdings: Floats) -> Floats:
        return sum((units * payoff for units, payoff in zip(holdings, self.payoffs, strict=True)), np.zeros((1, 1)))

    @cached_property
    def hedge(self) -> Floats:
        first = self.solve(self.moments(self.claim))
        return first + self.solve(self.moments(self.claim - self.pays(first)))  # wins back the digits that M loses

    @cached_property
    def residual(self) -> Floats:
        return self.claim - self.pays(self.hedge)

    def value(self, principle: Principle) -> float:
        outcomes = self.residual.ravel()
        return float(self.hedge @ self.prices + principle.value(outcomes, equal_weights(outcomes)))

    def repricing(self, weights: Floats) -> Floats:
        """What must be added to these weights, for them to price every instrument."""
        return self.pays(self.solve(self.prices - self.moments(weights)))

    def figures(self) -> dict[str, Floats]:
        variance = self.claim.var()
        is_random = variance > (1e-13 * self.claim.mean()) ** 2
        removed = 1 - self.residual.var() / variance if is_random else np.array(0.0)
        return {"hedge": self.hedge, "hedge_price": self.hedge @ self.prices, "variance_removed": removed}
