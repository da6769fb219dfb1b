"""Barigou, Linders and Yang's contract: a survivor gets max(fund, 1) after `term` years."""

import numpy as np
from scipy.stats import norm

from tests.projects import GAUSSIAN

RATE, VOLATILITY = 0.02, 0.2


def guarantee(term, spot=1.0):
    """Black and Scholes's value of max(fund, 1)."""
    spread = VOLATILITY * np.sqrt(term)
    d = (np.log(spot) + RATE * term) / spread + spread / 2
    return spot * norm.cdf(d) + np.exp(-RATE * term) * norm.cdf(spread - d)


def survival_moments(term):
    """The mean and the second moment of the lognormal survival rate."""
    c, noise = GAUSSIAN["growth"], GAUSSIAN["volatility"]
    e = np.expm1(c * term) / c
    mean, variance = GAUSSIAN["initial"] * e, (noise / c) ** 2 * (np.expm1(2 * c * term) / (2 * c) - 2 * e + term)
    return np.exp(-mean + variance / 2), np.exp(-2 * mean + 2 * variance)


def survival_spread(term, lives=np.inf):
    first, second = survival_moments(term)
    return np.sqrt(second - first**2 + (first - second) / lives)


def gmmb(term=10, lives=1, correlation=0.0, drift=None):
    """The policies and tables of a run."""
    policy = {
        "policy": 1,
        "contract": "gmmb",
        "age": 55,
        "term": term,
        "count": lives,
        "account": 1,
        "maturity_guarantee": 1,
    }
    fund = {"volatility": VOLATILITY} | ({} if drift is None else {"drift": drift})
    return [policy], {
        "market": {"rate": RATE, "funds": {"equity": fund}},
        "correlation": {"equity": {"mortality": correlation}},
        "mortality": GAUSSIAN,
        "contracts": {"gmmb": {"type": "unit_linked", "fund": "equity", "death_multiple": 0}},
    }
