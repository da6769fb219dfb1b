"""Hedgers: rules that choose a static holding of assets for a claim.

Each takes `claim` and `p` as [financial, actuarial], and `assets` with an axis of assets after those two.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.claims.states import STATES, AnyRule, apply_principle

_REDUNDANT = 1e-10  # relative size below which a combination of assets pays nothing


class Hedger(Protocol):
    def __call__(self, claim: Floats, assets: Floats, p: Floats) -> Floats: ...


def least_squares(target: Floats, assets: Floats, weights: Floats) -> Floats:
    """argmin Σ weights (target − assets · θ)². Of several, the smallest in units of each asset's size."""
    root = np.sqrt(weights).reshape(-1, 1)
    design = assets.reshape(len(root), -1) * root
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.lstsq(design / sizes, target.ravel() * root[:, 0], rcond=_REDUNDANT)[0] / sizes


def refuse_arbitrage(second_moments: Floats, prices: Floats) -> None:
    """Assets may be redundant only if their prices are too. Otherwise the hedge's price would be arbitrary."""
    sizes = np.sqrt(np.diag(second_moments))
    sizes[sizes == 0] = 1
    strengths, directions = np.linalg.eigh(second_moments / np.outer(sizes, sizes))
    idle = directions[:, strengths < 1e-13]
    costs = idle @ (idle.T @ (prices / sizes))
    if np.linalg.norm(costs) > 1e-6 * np.linalg.norm(prices / sizes):
        positions = ", ".join(str(k + 1) for k in np.flatnonzero(np.abs(costs) > 1e-3 * np.abs(costs).max()))
        raise ValueError(
            f"a combination of the assets (numbers {positions}) pays nothing in any scenario, yet has a price. "
            "Correct their prices, or remove one of them."
        )


@dataclass(frozen=True)
class MeanVarianceHedger:
    """Minimises E (claim − hedge)²: Dhaene et al., Definition 14."""

    def __call__(self, claim: Floats, assets: Floats, p: Floats) -> Floats:
        return least_squares(claim, assets, p)


@dataclass(frozen=True)
class ExponentialLoss:
    """exp(alpha x) − 1 − alpha x. A claim that no asset helps with is hedged by its exponential premium."""

    alpha: float

    def __call__(self, x: Floats) -> Floats:
        return np.expm1(self.alpha * x) - self.alpha * x


@dataclass(frozen=True)
class AsymmetricQuadraticLoss:
    """x², times `shortfall` where the hedge falls short. A claim that no asset helps with gets an expectile."""

    shortfall: float

    def __call__(self, x: Floats) -> Floats:
        return np.where(x > 0, self.shortfall, 1.0) * x**2


@dataclass(frozen=True)
class ConvexHedger:
    """Minimises E loss(claim − hedge), for a strictly convex loss of arrays: Dhaene et al., Definition 12."""

    loss: Callable[[Floats], Floats]

    def __call__(self, claim: Floats, assets: Floats, p: Floats) -> Floats:
        """Newton's method from the mean-variance hedge, with derivatives by central differences."""
        claim = claim[p > 0]
        assets = assets[p > 0]
        p = p[p > 0]
        holdings = least_squares(claim, assets, p)
        spread = np.sqrt(p @ (claim - assets @ holdings) ** 2)
        if not spread > 1e-12 * np.abs(claim).max():
            return holdings
        for _ in range(2000):
            residual = claim - assets @ holdings
            with np.errstate(over="ignore", invalid="ignore"):
                here = self.loss(residual)
                slope = (self.loss(residual + 1e-6 * spread) - self.loss(residual - 1e-6 * spread)) / (2e-6 * spread)
                bend = self.loss(residual + 1e-3 * spread) - 2 * here + self.loss(residual - 1e-3 * spread)
                if not (np.isfinite(bend).all() and bend.max() > 0 and bend.min() > -1e-6 * bend.max()):
                    break
                bend = np.maximum(bend, 1e-10 * bend.max()) / (1e-3 * spread) ** 2
                move = least_squares(slope / bend, assets, p * bend)
                while not p @ self.loss(residual - assets @ move) <= p @ here * (1 + 1e-14):
                    move /= 2
            holdings = holdings + move
            if np.abs(assets @ move).max() < 1e-8 * spread:
                return holdings
        raise ValueError("the loss has no clear minimum. It must be strictly convex, and finite at the claim's size.")


def _in_cash(amount: float, assets: Floats, p: Floats) -> Floats:
    payoffs = assets[p > 0]
    riskless = np.flatnonzero((np.ptp(payoffs, axis=0) <= 1e-12 * np.abs(payoffs[0])) & (payoffs[0] != 0))
    if not len(riskless):
        raise ValueError("this hedger needs a risk-free asset. Add one that pays 1 in every state.")
    return np.where(np.arange(assets.shape[-1]) == riskless[0], amount / payoffs[0, riskless[0]], 0.0)


def _given_mortality(claim: Floats, p: Floats) -> Floats:
    return (p * claim).sum(axis=0) / np.where(p.any(axis=0), p.sum(axis=0), 1)


@dataclass(frozen=True)
class SplittingHedger:
    """Hedges the claim less its actuarial part, E[claim given mortality] − E claim.

    It is actuarial-consistent: Barigou, Linders and Yang, Lemma 3.1.
    """

    hedger: Hedger = field(default_factory=MeanVarianceHedger)

    def __call__(self, claim: Floats, assets: Floats, p: Floats) -> Floats:
        return self.hedger(claim - _given_mortality(claim, p) + np.sum(p * claim), assets, p)


@dataclass(frozen=True)
class SwitchingHedger:
    """Holds π in cash for a claim on mortality alone, and uses `hedger` for any other: their Example 1.1."""

    principle: AnyRule
    hedger: Hedger = field(default_factory=MeanVarianceHedger)

    def __call__(self, claim: Floats, assets: Floats, p: Floats) -> Floats:
        if np.abs(claim - _given_mortality(claim, p))[p > 0].max() > 1e-12 * np.abs(claim).max():
            return self.hedger(claim, assets, p)
        return _in_cash(float(apply_principle(self.principle, claim.ravel(), p.ravel())), assets, p)


@dataclass(frozen=True)
class CashHedger:
    """Holds the claim's value in cash, for any `valuation` of a claim: their Example 1.2."""

    valuation: Callable[[xr.DataArray], xr.DataArray]

    def __call__(self, claim: Floats, assets: Floats, p: Floats) -> Floats:
        return _in_cash(float(self.valuation(xr.DataArray(claim, dims=STATES))), assets, p)
