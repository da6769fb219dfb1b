"""Martingale tests: the mean deflator should be the curve, and each deflated fund's mean should be 1."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from scenarios.sampling.groups import GROUPS

FALSE_ALARMS = 1e-3  # the share of sound scenario sets that may fail, over all tests together
NEGLIGIBLE = 1e-4  # a vendor's rounding


def martingale_sums(paths: xr.Dataset, times: Floats, curve: Curve | None) -> Floats:
    """Σ (x − 1), Σ (x − 1)², and the first by scrambling, as [sum, test, time]. Blocks of scenarios add up."""
    deflator = paths["deflator"].values
    tested = [deflator / curve.discount(times)[:, None]] if curve else []
    tested += [level * deflator for level in paths["fund_level"].values]
    sums = [[np.sum((ratio - 1) ** power, axis=1) for ratio in tested] for power in (1, 2)]
    sums += [[np.sum(ratio[:, group::GROUPS] - 1, axis=1) for ratio in tested] for group in range(GROUPS)]
    return np.reshape(sums, (len(sums), len(tested), len(times)))


def martingale_tests(sums: Floats, scenarios: int, names: Sequence[str], *, is_quasi: bool = False) -> xr.Dataset:
    mean = sums[0] / scenarios
    variance = np.maximum(sums[1] / scenarios - mean**2, 0) / max(scenarios - 1, 1)
    if is_quasi:
        variance = np.var(sums[2:] * GROUPS / scenarios, axis=0, ddof=1) / GROUPS
    return dataset(martingale=np.array(names, object), martingale_ratio=1 + mean, martingale_error=np.sqrt(variance))


def failures(tests: xr.Dataset, times: Floats, scenarios: int) -> Iterator[str]:
    """A warning for each test that is off by more than chance allows.

    The distance is measured between logarithms, since the mean of a skewed sample is more often low.
    """
    ratios, errors = tests["martingale_ratio"].values, tests["martingale_error"].values
    years = max(int(times[-1]), 1)  # neighbouring steps are almost the same test
    z = NormalDist().inv_cdf(1 - FALSE_ALARMS / 2 / years / max(len(ratios), 1))
    allowed = z * (1 + (z**2 + 1) / 4 / max(scenarios - 1, 1))  # Student's t, to first order
    for name, ratio, error in zip(tests["martingale"].values, ratios, errors, strict=True):
        excess = (np.abs(np.log(ratio)) - NEGLIGIBLE) / (error / ratio + 1e-300)
        if excess[worst := int(np.argmax(excess))] > allowed:
            subject = "the deflator over the curve" if name == "deflator" else f"the deflated fund {name}"
            yield (
                f"martingale test: at {times[worst]:g} years the mean of {subject} is {ratio[worst]:.4f} "
                f"± {error[worst]:.4f}, not 1. Values are then not market-consistent: use risk-neutral "
                "scenarios that fit the curve, or more of them."
            )
