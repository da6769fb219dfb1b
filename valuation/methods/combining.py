"""Figures that combine readings, with errors that know which readings share their scenarios."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.methods.method import Estimate, Reading, Terms
from valuation.projection.registers import WIDTH


class Combination(NamedTuple):
    value: float
    standard_error: float
    bias: float
    noise: Floats  # by group of scenarios; the squares add up to about the variance
    variances: tuple[float, ...]  # its parts: from the financial scenarios, the actuarial ones, and any others


def group_noise(sums: Array, count: int) -> Floats:
    """From sums of `count` draws by group (the last axis) to numbers whose squares add up to their mean's variance."""
    groups, found = sums.shape[-1], np.zeros((*sums.shape[:-1], WIDTH))
    if groups > 1:
        shares = np.bincount(np.arange(count) % groups) / count
        found[..., :groups] = (sums - shares * sums.sum(axis=-1, keepdims=True)) / count / np.sqrt(1 - shares @ shares)
    return found


def combined(
    terms: Terms, estimates: Mapping[Reading, Estimate], minus: Mapping[Reading, Estimate] | None = None
) -> Combination:
    """A combination of readings, less the same of other estimates. Those on common random numbers offset."""
    signed = [(key, factor, estimates[key]) for key, factor in terms.items()]
    signed += [(key, -factor, minus[key]) for key, factor in terms.items() if minus]
    variances, noise = [0.0, 0.0, 0.0], np.zeros(WIDTH)
    samples: dict[object, list[tuple[float, Estimate]]] = {}
    for reading, factor, estimate in signed:
        if not reading.world.is_exact:
            sample = type(reading.operator) if reading.world.is_apart else reading.world.actuarial_first
            samples.setdefault(sample, []).append((factor, estimate))
    for drawn, shared in samples.items():
        for source, name in enumerate(("by_financial", "by_actuarial")):
            parts = [factor * getattr(estimate, name) for factor, estimate in shared]
            if (size := min(map(len, parts))) < max(map(len, parts)):
                parts = [np.array([part[group::size].mean() for group in range(size)]) for part in parts]
            influence: Array = np.sum(parts, axis=0)
            variances[source if isinstance(drawn, bool) else 2] += influence.var(ddof=1) / size if size > 1 else 0.0
            noise += group_noise(np.bincount(np.arange(size) % WIDTH, influence), size)
    value, bias = (sum(factor * getattr(each, name) for _, factor, each in signed) for name in ("value", "bias"))
    return Combination(float(value), float(np.sqrt(sum(variances))), float(bias), noise, tuple(variances))
