"""Capital as the mean less a low quantile, from the first four moments."""

from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

Distribution = Literal["gaussian", "nig"]


def nig_fits(skewness: Any, excess_kurtosis: Any) -> Any:
    return 3 * excess_kurtosis > 5 * skewness**2


def standard_quantile(distribution: Distribution, probability: Any, skewness: Any, excess_kurtosis: Any) -> Any:
    """Of the distribution with mean 0, variance 1 and, for the normal inverse Gaussian, these higher moments.

    That has the skewness 3ρ / √ζ and the excess kurtosis 3 (1 + 4ρ²) / ζ, where ρ = β / α and ζ = δγ.
    """
    if distribution == "gaussian":
        return ndtri(probability) + 0 * skewness
    if distribution != "nig":
        raise ValueError(f'the distribution {distribution!r} is unknown. Use "gaussian" or "nig".')
    if not np.all(fits := nig_fits(skewness, excess_kurtosis)):
        s, k = (np.broadcast_to(x, np.shape(fits))[~np.asarray(fits)].flat[0] for x in (skewness, excess_kurtosis))
        raise ValueError(
            f"no normal inverse Gaussian has a skewness of {s:.3f} and an excess kurtosis of {k:.3f}: "
            "it needs 3 × excess kurtosis > 5 × skewness². Use another distribution."
        )
    zeta = 9 / (3 * excess_kurtosis - 4 * skewness**2)
    return np.vectorize(_nig_quantile)(probability, skewness * np.sqrt(zeta) / 3, zeta)


def _nig_quantile(probability: float, rho: float, zeta: float) -> float:
    """It is normal given an inverse Gaussian variance, so one quadrature gives its distribution function.

    SciPy's norminvgauss.ppf fails to converge or overflows as the distribution nears the normal, from ζ = 20 or so.
    """
    from scipy.optimize import brentq  # slow to import
    from scipy.special import ndtr

    reach = np.arccosh(1 + 40 / zeta)
    mixing = np.exp(np.linspace(-reach, reach, 2001))  # mean 1, variance 1 / ζ
    weights = np.exp(-zeta * (mixing - 1) ** 2 / (2 * mixing)) / np.sqrt(mixing)
    mean = rho * np.sqrt(zeta) * (mixing - 1)
    spread = np.sqrt((1 - rho**2) * mixing)
    reach = 1 / np.sqrt(min(probability, 1 - probability))  # Chebyshev
    return float(brentq(lambda x: np.average(ndtr((x - mean) / spread), weights=weights) - probability, -reach, reach))
