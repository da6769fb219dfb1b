"""The loading on a pure endowment of 1, by backward induction on a grid of the mortality index and of survivors.

The force in year k = 1, ..., 30 is exp(−3.6715 + 0.1 (k − 30) + 0.0147 κ_k).
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln
from scipy.stats import norm

KAPPA, DRIFT, VOLATILITY, BETA = -24.5637, -0.8089, 1.4734, 0.0147
ALPHAS = -3.6715 + 0.1 * (np.arange(1, 31) - 30)
INDEX = np.linspace(-35, 35, 9)  # κ less its trend
SHOCKS = np.linspace(-5, 5, 201)
CHANCES = norm.pdf(SHOCKS) / norm.pdf(SHOCKS).sum()


def loading(x, p, principle):
    mean = np.sum(p * x)
    variance = np.sum(p * (x - mean) ** 2)
    if principle["type"] == "cost_of_capital":
        order = np.argsort(x, axis=None)
        weights = p.ravel()[order]
        return principle["rate"] * (
            np.interp(principle["level"], np.cumsum(weights) - weights / 2, x.ravel()[order]) - mean
        )
    return principle["beta"] * np.sqrt(variance) if "beta" in principle else principle["alpha"] * variance / 2


def induce(principle, lives=None, drift=DRIFT):
    """Per life: the survival rate, the time-consistent loading and EIOPA's."""
    alive = np.linspace(0.7, 1, 5)  # as a share of the pool; values are smooth in it
    best = consistent = np.tile(alive, (len(INDEX), 1))
    margin = 0.0
    survival = np.exp(-np.exp(ALPHAS + BETA * (KAPPA + drift * np.arange(1, 31))))
    for year in reversed(range(30)):

        @cache
        def survivors(index, share, year=year):
            """The share that is left, and the chance of that, by shock and number of deaths."""
            q = 1 - survival[year] ** np.exp(BETA * (index + VOLATILITY * SHOCKS))[:, None]
            if lives is None:
                return share * (1 - q), CHANCES[:, None]
            deaths, exposed = np.arange(50), round(share * lives)
            log_chances = gammaln(exposed + 1) - gammaln(deaths + 1) - gammaln(exposed - deaths + 1)
            log_chances = log_chances + deaths * np.log(q) + (exposed - deaths) * np.log1p(-q)
            return share - deaths / lives, CHANCES[:, None] * np.exp(log_chances)

        def outcomes(values, index, shares, survivors=survivors):
            """For each share alive: next year's values, and their chances."""
            by_share = CubicSpline(INDEX, values)(index + VOLATILITY * SHOCKS)
            powers = np.polynomial.polynomial.polyfit(alive, by_share.T, 3)
            for left, p in (survivors(index, share) for share in shares):
                yield sum(powers[k][:, None] * left**k for k in range(4)), p

        def step(values, loaded, outcomes=outcomes):
            pairs = [pair for index in INDEX for pair in outcomes(values, index, alive)]
            return np.reshape(
                [np.sum(x * p) + (loading(x, p, principle) if loaded else 0) for x, p in pairs], values.shape
            )

        margin += loading(*next(outcomes(best, 0.0, [round(survival[:year].prod(), 3)])), principle)
        best, consistent = step(best, False), step(consistent, True)
    return best[4, -1], consistent[4, -1] - best[4, -1], margin
