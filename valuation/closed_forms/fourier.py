"""E[w min(S, k)] for all strikes k at once, from the transform φ(z) = E[w S^z], by Lewis's formula:

    E[w min(S, k)] = (√k / π) ∫ Re[ k^(−iu) φ(1/2 + iu) ] / (u² + 1/4) du, over u from 0.

The trapezoid rule on it is one fast Fourier transform, and its own error is about exp(−π / SPACING).
"""

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.market.affine.model import AffineModel
from scenarios.market.affine.transform import Exponent

SPACING = 0.1
TOLERANCE = 1e-10  # of the account, for cutting the integral short
MOST_NODES = 1 << 14
FINENESS = 64  # log strikes for each node: cubic interpolation between them then errs by less than the tolerance
FARTHEST = 20.0  # log strike beyond which the option is worthless or certain


def nodes_for(model: AffineModel) -> Array:
    """The arguments z that the integral needs. The first step's transform decays the slowest."""
    u = SPACING * np.arange(1, MOST_NODES + 1)
    tails = np.abs(Exponent(model).earlier(0.5 + 1j * u).today) / u / np.pi  # bounds the rest, as |φ| falls
    if tails[-1] > TOLERANCE:
        raise ValueError(
            "the fund's return is too nearly certain for the Fourier integral to reach its tolerance. "
            "Raise market.affine.volatility, or use best_estimate."
        )
    return 0.5 + 1j * SPACING * np.arange(np.flatnonzero(tails > TOLERANCE)[-1] + 2)


def expected_minimum(transform: Array, log_strikes: Floats) -> Floats:
    """`transform` is φ at `nodes_for`."""
    u = SPACING * np.arange(len(transform))
    size = 1 << int(np.ceil(np.log2(FINENESS * len(u))))
    integral = np.fft.hfft(transform / (u**2 + 0.25), size) * SPACING / (2 * np.pi)
    position = log_strikes * size * SPACING / (2 * np.pi)
    below = np.floor(position).astype(int)
    d = position - below
    shares = (
        -d * (d - 1) * (d - 2) / 6,
        (d + 1) * (d - 1) * (d - 2) / 2,
        -(d + 1) * d * (d - 2) / 2,
        (d + 1) * d * (d - 1) / 6,
    )
    return np.exp(log_strikes / 2) * sum(share * integral[(below + k) % size] for k, share in enumerate(shares, -1))
