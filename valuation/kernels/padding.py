"""Arrays as the kernels need them: aligned, with the scenarios filled up to whole vectors."""

import math

import numpy as np

from scenarios.base.settings import Floats
from valuation.kernels.arrays import Paths
from valuation.kernels.registers import WIDTH


def aligned(rows: int, length: int, cleared: bool = True) -> Floats:
    """Starts on a cache line, so that no vector straddles two."""
    buffer = np.zeros(rows * length + 8) if cleared else np.empty(rows * length + 8)
    skip = -(buffer.__array_interface__["data"][0] // 8) % 8
    return buffer[skip : skip + rows * length].reshape(rows, length)


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def zeros(*shape: int) -> Floats:
    return aligned(math.prod(shape[:-1]), shape[-1]).reshape(shape)


def pad(values: Floats, filler: float = 0.0) -> Floats:
    """An aligned copy, with the last axis filled up to whole vectors."""
    found = zeros(*values.shape[:-1], padded(values.shape[-1]))
    found[..., : values.shape[-1]] = values
    found[..., values.shape[-1] :] = filler
    return found


def market_paths(
    deflator: Floats, levels: Floats, mixes: Floats, steps_per_year: int, index: Floats | None = None
) -> Paths:
    """`mixes` is [mix, fund], and starts with each fund alone."""
    level = pad(levels, 1.0)
    growth = zeros(len(mixes), len(deflator) - 1, level.shape[-1])
    funds = np.divide(level[:, 1:], level[:, :-1], out=growth[: len(levels)])
    for mix in range(len(levels), len(mixes)):
        for fund in np.flatnonzero(mixes[mix]):
            growth[mix] += mixes[mix, fund] * funds[fund]
    prices = zeros(0, level.shape[-1]) if index is None else pad(index, 1.0)
    return Paths(pad(deflator), growth, level, prices, deflator.shape[1], steps_per_year)
