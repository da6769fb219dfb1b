"""Closed forms for a book of yearly cliquets on one continuously rebalanced mix of assets.

Over a year, the mix grows by a lognormal G, the account by max(exp(g), ρ G), and survival is its trend times
M = exp(σ² / 2 − σ · B), with σ · B mortality's noise. Years are independent, so every moment is a product.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from scenarios.base.settings import Array, Floats
from valuation.closed_forms.distributions import Distribution, standard_quantile
from valuation.closed_forms.pricing_measures import AmbiguousMarket

_ORDER = 5  # powers from 0 to 4
_BERNOULLI = ([1], [1, -1], [1, -3, 2], [1, -7, 12, -6])  # cumulants, as coefficients of p, p², ...


class Moments(NamedTuple):
    mean: float
    deviation: float
    skewness: float
    excess_kurtosis: float
    expected_best_estimate: float

    def capital(self, distribution: Distribution, probability: float) -> float:
        return float(
            -self.deviation * standard_quantile(distribution, probability, self.skewness, self.excess_kurtosis)
        )


@dataclass(frozen=True, eq=False)
class Cliquets:
    """Policies are of a few kinds, which differ in their mortality, term and death multiple."""

    market: AmbiguousMarket
    mix: Floats
    guaranteed_rate: float
    participation: float
    hazards: Floats  # [kind, year], of the trend
    terms: Array
    death_multiples: Floats
    account_powers: Floats  # [power − 1, kind]: Σ lives × account^power
    lives_are_whole: bool = True  # else each policy keeps its expected share of survivors

    @cached_property
    def _risks(self) -> tuple[float, float, float]:
        """The yearly variances of log G and of the noise, and their covariance."""
        assets = self.mix @ self.market.loadings[:-1]
        noise = self.market.loadings[-1]
        return float(assets @ assets), float(noise @ noise), float(assets @ noise)

    def year(self, drift: Any, assets: int, account: int, survival: int) -> Any:
        """E[ G^assets × credit^account × M^survival ]"""
        variance, noise, covariance = self._risks
        mean = drift - variance / 2 - survival * covariance
        spread = np.sqrt(variance)
        edge = (mean + np.log(max(self.participation, 1e-300)) - self.guaranteed_rate) / spread

        def part(power: int, side: int) -> Any:
            return np.exp(power * mean + power**2 * variance / 2) * ndtr(side * (edge + power * spread))

        credited = np.exp(account * self.guaranteed_rate) * part(assets, -1) + self.participation**account * part(
            assets + account, 1
        )
        return np.exp(survival * (survival + 1) * noise / 2) * credited

    def per_unit(self, rate: Any, price: Any, time: int = 0) -> Floats:
        """The best estimate of 1 of account for a life alive at `time`, as [measure, kind]."""
        rate = np.atleast_1d(rate)[:, None]
        price = np.atleast_1d(price)[:, None]
        discount = np.exp(-rate)
        shift = self.market.force_shift(rate, price)
        credit = discount * self.year(rate, 0, 1, 0)
        with_survival = discount * np.exp(-shift) * self.year(rate, 0, 1, 1)
        value = np.ones((len(rate), len(self.terms)))
        for year in reversed(range(time, self.hazards.shape[1])):
            survives = with_survival * np.exp(-self.hazards[:, year])
            value = np.where(year < self.terms, self.death_multiples * (credit - survives) + survives * value, value)
        return value

    def alive(self, time: int) -> Floats:
        """On the real-world trend. A policy counts up to its term, and has left the book after that."""
        hazard = self.hazards[:, :time].sum(axis=1) + self.market.mortality_shift * time
        return np.where(time <= self.terms, np.exp(-hazard), 0.0)

    def extreme(self, bound: float, time: int = 0, sign: float = 1) -> tuple[float, float, float]:
        """The book's largest or least best estimate for today's accounts, with its rate and price."""
        weights = self.account_powers[0] * self.alive(time)
        return self.market.extreme(lambda rate, price: self.per_unit(rate, price, time) @ weights, bound, sign)

    def moments(self, assets: float, horizon: int, measure: tuple[float, float]) -> Moments:
        """Of Σ 1{alive} (the policy's share of the assets − its account × its best estimate) at the horizon.

        Given the paths, lives are independent, so the cumulants are polynomials in (G, credit, M) over the years.
        """
        reserve = self.per_unit(*measure, horizon)[0]
        alive = self.alive(horizon)
        cover = assets / self.account_powers[0].sum()
        cumulants = np.zeros((4, _ORDER, _ORDER, _ORDER))
        for n in range(1, 5 if self.lives_are_whole else 2):
            for k, coefficient in enumerate(_BERNOULLI[n - 1], 1):
                for j in range(n + 1):
                    size = comb(n, j) * cover ** (n - j) * (-reserve) ** j
                    cumulants[n - 1, n - j, j, k] = coefficient * np.sum(self.account_powers[n - 1] * size * alive**k)
        raw = [np.pad([[[1.0]]], (0, _ORDER - 1))]
        for n in range(1, 5):
            raw.append(
                np.sum([comb(n - 1, k - 1) * _product(cumulants[k - 1], raw[n - k]) for k in range(1, n + 1)], axis=0)
            )
        drift = self.mix @ self.market.drifts
        expected = np.vectorize(lambda *powers: self.year(drift, *powers))(*np.indices(raw[0].shape)) ** horizon
        first, second, third, fourth = (float(np.sum(polynomial * expected)) for polynomial in raw[1:])
        variance = max(second - first**2, 1e-100)
        skewness = (third - 3 * first * variance - first**3) / variance**1.5
        kurtosis = (fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4) / variance**2 - 3
        return Moments(first, np.sqrt(variance), skewness, kurtosis, -cumulants[0, 0, 1, 1] * expected[0, 1, 1])

    def robust_moments(self, assets: float, horizon: int, bound: float) -> Moments:
        return self.moments(assets, horizon, self.extreme(bound, horizon)[1:])

    def worst_world(self, assets: float, horizon: int, bound: float, real_bound: float) -> "Cliquets":
        """The real world within `real_bound` that has the largest deviation, of those that admit a pricing measure."""
        from scipy.optimize import minimize  # slow to import

        def world(prices: Floats) -> Cliquets:
            return replace(self, market=self.market.moved(real_bound * prices))

        def loss(prices: Floats) -> float:
            moved = world(prices)
            return -np.log(moved.robust_moments(assets, horizon, max(bound, moved.market.least_bound)).deviation)

        def allowed(prices: Floats) -> Floats:
            return np.array([1 - prices @ prices, bound**2 - world(prices).market.least_bound ** 2])

        self.market.radii(bound)
        axes = np.eye(len(self.market.loadings))
        options = {
            "method": "SLSQP",
            "constraints": {"type": "ineq", "fun": allowed},
            "options": {"ftol": 1e-9, "eps": 1e-6},
        }
        found = [
            minimize(loss, start / 2, bounds=[(-1, 1)] * len(axes), **options).x for start in (*axes[:-1], *-axes[:-1])
        ]
        return world(min([0 * axes[0], *(x for x in found if allowed(x).min() > -1e-6)], key=loss))


def _product(left: Floats, right: Floats) -> Floats:
    found = np.zeros_like(left)
    for i, j, k in np.argwhere(left):
        found[i:, j:, k:] += left[i, j, k] * right[: _ORDER - i, : _ORDER - j, : _ORDER - k]
    return found


def capital_figures(
    book: Cliquets,
    assets: float,
    horizon: int,
    bound: float | tuple[float, float],
    real_bound: float,
    probability: float,
    distribution: Distribution,
) -> dict[str, Any]:
    """`bound` is the entropy bound, or else one measure's rate and price."""
    if isinstance(bound, tuple):
        moments = book.moments(assets, horizon, bound)
    else:
        if real_bound:
            if distribution != "gaussian":
                raise ValueError(
                    'the worst real world is found under the Gaussian approximation. Use distribution = "gaussian".'
                )
            book = book.worst_world(assets, horizon, bound, real_bound)
            bound = max(bound, book.market.least_bound)
        moments = book.robust_moments(assets, horizon, bound)
    return moments._asdict() | {"scr": moments.capital(distribution, probability), "real_drift": book.market.drifts}
