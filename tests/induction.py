"""The loading on a pure endowment of 1, by backward induction on a grid of the mortality index and of survivors.

The force in year k = 1, ..., 30 is exp(−3.6715 + 0.1 (k − 30) + 0.0147 κ_k).
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import binom, norm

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

        def outcomes(values, index, share, year=year):
            after = index + VOLATILITY * SHOCKS
            q = 1 - survival[year] ** np.exp(BETA * after)[:, None]
            by_share = CubicSpline(INDEX, values)(after)
            if lives is None:
                left, p = share * (1 - q), CHANCES[:, None]
            else:
                deaths = np.arange(50)
                left, p = share - deaths / lives + 0 * q, CHANCES[:, None] * binom.pmf(deaths, round(share * lives), q)
            powers = np.polynomial.polynomial.polyfit(alive, by_share.T, 3)
            return sum(powers[k][:, None] * left**k for k in range(4)), p

        def step(values, loaded, outcomes=outcomes):
            pairs = [outcomes(values, index, share) for index in INDEX for share in alive]
            return np.reshape(
                [np.sum(x * p) + (loading(x, p, principle) if loaded else 0) for x, p in pairs], values.shape
            )

        margin += loading(*outcomes(best, 0.0, round(survival[:year].prod(), 3)), principle)
        best, consistent = step(best, False), step(consistent, True)
    return best[4, -1], consistent[4, -1] - best[4, -1], margin
