"""Survival that depends on both scenarios and does not factorise: a step's hazard is Σ own × market.

That has a term for each life. A cohort costs time × financial × actuarial, but no exponential while its hazard stays.
"""

import numpy as np
from numba import njit

from scenarios.base.settings import Array, Floats
from valuation.kernel_cache import cached

TILE = 256
NARROW, BLOCK = 128, 8  # financial and actuarial scenarios that take their weights together
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}


@njit(**_INNER)
def _add_multiple(total: Floats, scale: float, row: Floats) -> None:
    for f in range(len(total)):
        total[f] += scale * row[f]


@njit(**_INNER, fastmath={"contract"})
def _step_survival(out: Floats, own: Floats, market: Floats, step: int, a: int, first: int) -> None:
    """exp(−hazard) by a series and four squarings, since a call to exp would not vectorise."""
    out[:] = 0.0
    for term in range(len(own)):
        if own[term, step, a] == np.inf:
            out[:] = 0.0
            return
        _add_multiple(out, own[term, step, a], market[term, step, first : first + len(out)])
    for f in range(len(out)):
        y = -min(out[f], 36.0) / 16
        e = 1 / 3628800
        for coefficient in (1 / 362880, 1 / 40320, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0):
            e = e * y + coefficient
        e *= y  # exp(y) − 1, which keeps its digits through the squarings
        for _ in range(4):
            e *= 2 + e
        out[f] = 1 + e


@njit(**_INNER, fastmath={"contract"})
def _horner(value: Floats, survival: Floats, amount: Floats) -> None:
    for f in range(len(value)):
        value[f] = amount[f] + survival[f] * value[f]


@njit(**_INNER)
def _scale(value: Floats, factor: Floats) -> None:
    for f in range(len(value)):
        value[f] *= factor[f]


@njit(**_INNER, fastmath={"contract"})
def _add_products(total: Floats, left: Floats, right: Floats) -> None:
    """Summed over `BLOCK` rows, which lie end to end."""
    for f in range(len(total)):
        found = total[f]
        for row in range(0, BLOCK * NARROW, NARROW):
            found += left[row + f] * right[row + f]
        total[f] = found


@cached()
def present_value(own: Floats, market: Floats, repeats: Array, amount: Floats) -> Floats:
    """Σ amount × survival over time, as [actuarial, financial]. `repeats` marks steps like the one before."""
    _, steps, width = market.shape
    found = np.empty((own.shape[2], width))
    buffer = np.empty(TILE)
    for first in range(0, width, TILE):
        stop = min(first + TILE, width)
        survival = buffer[: stop - first]
        for a in range(own.shape[2]):
            value = found[a, first:stop]
            value[:] = amount[steps, first:stop]
            for step in range(steps - 1, -1, -1):
                if step == steps - 1 or not repeats[step + 1]:
                    _step_survival(survival, own, market, step, a, first)
                _horner(value, survival, amount[step, first:stop])
    return found


@cached()
def weighted(own: Floats, market: Floats, repeats: Array, weights: Floats, out: Floats) -> None:
    """Add Σ weights[k, a, f] × survival[time, a, f] over a to out[k, time, f]."""
    _, steps, width = market.shape
    alive = np.empty(BLOCK * NARROW)
    survival = np.zeros(BLOCK * NARROW)
    held = np.empty((len(out), BLOCK * NARROW))
    for first in range(0, width, NARROW):
        stop = min(first + NARROW, width)
        for a in range(0, own.shape[2], BLOCK):
            rows = min(BLOCK, own.shape[2] - a)
            markets = stop - first
            alive[:], held[:] = 1.0, 0.0
            held.reshape(-1, BLOCK, NARROW)[:, :rows, :markets] = weights[:, a : a + rows, first:stop]
            for time in range(steps + 1):
                for k in range(len(out)):
                    _add_products(out[k, time, first:stop], alive, held[k])
                if time < steps:
                    for row in range(0 if repeats[time] else rows):
                        at = row * NARROW
                        _step_survival(survival[at : at + markets], own, market, time, a + row, first)
                    _scale(alive, survival)


@njit(**_INNER)
def _product(out: Floats, left: Floats, right: Floats) -> None:
    for f in range(len(out)):
        out[f] = left[f] * right[f]


@njit(**_INNER)
def _differ(left: Floats, right: Floats) -> bool:
    found = False
    for f in range(len(left)):
        found |= left[f] != right[f]
    return found


@cached()
def fill_survivors(alive: Floats, hazard: Floats) -> None:
    """The first rows of `alive`, as `survivors` gives them. Any further columns repeat the first."""
    survival = np.zeros(alive.shape[1])
    columns = hazard.shape[1]
    for f in range(len(survival)):
        alive[0, f] = 1.0
    for step in range(len(hazard)):
        if step == 0 or _differ(hazard[step], hazard[step - 1]):
            for f in range(len(survival)):
                survival[f] = np.exp(-hazard[step, f]) if f < columns else survival[0]
        _product(alive[step + 1], alive[step], survival)


def survivors(hazard: Floats) -> Floats:
    """exp(−Σ hazard) from [step, scenario], for any survival. It too takes no exponential while the hazard stays."""
    alive = np.empty((len(hazard) + 1, hazard.shape[1]))
    fill_survivors(alive, hazard)
    return alive
