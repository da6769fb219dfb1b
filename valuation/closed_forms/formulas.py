"""Closed forms. Arguments may be numbers, arrays or DataArrays, and broadcast against each other."""

from typing import Any

import numpy as np
from scipy.special import ndtr


def black_call(spot: Any, discounted_strike: Any, variance: Any) -> Any:
    """A call's value, where `variance` is that of the logarithm of the forward price at expiry."""
    spread = np.sqrt(np.maximum(variance, 1e-300))
    d = np.log(spot / discounted_strike) / spread + spread / 2
    return spot * ndtr(d) - discounted_strike * ndtr(d - spread)


def maturity_guarantee_value(
    *,
    term: Any,
    rate: Any,
    volatility: Any,
    initial_force: Any,
    force_growth: Any,
    force_volatility: Any,
    correlation: Any = 0.0,
    account: Any = 1.0,
    guarantee: Any = 1.0,
) -> Any:
    """The best estimate of max(fund, guarantee) for a survivor: Barigou, Linders and Yang, section 4.

    The force follows dλ = force_growth λ dt + force_volatility dW. Its integral Λ is normal, so the value is
    E exp(−Λ) times Black and Scholes's, from a spot that the covariance of Λ with the fund has moved.
    """
    # Quadrature of h(t) = ∫exp(force_growth s) ds is exact to rounding, and holds at a growth of 0 too.
    nodes, weights = np.polynomial.legendre.leggauss(32)
    growth = force_growth + 1e-100

    def integral(power: int) -> Any:
        heights = (np.expm1(growth * term * (node + 1) / 2) / growth for node in nodes)
        return term / 2 * sum(weight * h**power for weight, h in zip(weights, heights, strict=True))

    survival = np.exp(-initial_force * np.expm1(growth * term) / growth + force_volatility**2 * integral(2) / 2)
    spot = account * np.exp(-correlation * volatility * force_volatility * integral(1))
    floor = guarantee * np.exp(-rate * term)
    return survival * (floor + black_call(spot, floor, volatility**2 * term))
