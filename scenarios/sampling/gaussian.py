"""The integral of an Ornstein-Uhlenbeck process, exact at the steps. Rates and mortality both use it."""

import numpy as np

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline

MODES = 2  # normals per step: the Brownian increment, and what else the step's integral needs
WIDE = 128  # figures in a row. From there, NumPy's cumsum down each column is slower than adding rows.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def accumulation(growth: float, time: Floats) -> Floats:
    """h(t) = (exp(growth t) − 1) / growth, the integral of exp(growth s) up to t."""
    return np.expm1(growth * time) / growth if abs(growth) > 1e-100 else time


def integral_moment(growth: float, timeline: Timeline, power: int) -> Floats:
    """∫h^power up to each time: the covariance of ∫x with W for 1, and the variance of ∫x for 2.

    Quadrature avoids the closed forms' cancellation at a small growth.
    """
    nodes = timeline.times[:-1, None] + (_NODES + 1) / 2 * timeline.length
    by_step = accumulation(growth, nodes) ** power @ _WEIGHTS * timeline.length / 2
    return np.concatenate([[0.0], np.cumsum(by_step)])


def step_integrals(growth: float, length: float, shocks: Floats) -> Floats:
    """∫x over each step, where dx = growth x dt + dW from 0. `shocks` is [mode, step, scenario].

    A step adds ∫h(length − s) dW to the integral: h's mean times the increment, plus an independent rest.
    """
    h = accumulation(growth, (_NODES + 1) / 2 * length)
    mean = h @ _WEIGHTS / 2
    spread = np.sqrt((h - mean) ** 2 @ _WEIGHTS / 2)
    integrals = np.sqrt(length) * (mean * shocks[0] + spread * shocks[1])
    carried = accumulation(growth, np.asarray(length))
    x = np.zeros(shocks.shape[2])
    for step in range(len(integrals)):
        integrals[step] += carried * x
        x += growth * integrals[step] + np.sqrt(length) * shocks[0, step]
    return integrals


def running_total(increments: Floats) -> Floats:
    """Sums along the first axis, with a row of zeros before them."""
    total = np.zeros((len(increments) + 1, *increments.shape[1:]))
    if total[0].size < WIDE:
        np.cumsum(increments, axis=0, out=total[1:])
        return total
    for row, increment in enumerate(increments):
        np.add(total[row], increment, out=total[row + 1])
    return total
