"""The states of a claim and their weights."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.principles import Principle

FINANCIAL, ACTUARIAL = STATES = ["financial", "actuarial"]
AnyRule = Principle | Callable[[Floats, Floats], float]


def on_states(claim: xr.DataArray, *others: xr.DataArray | None) -> list[xr.DataArray]:
    """The claim and these arrays, each over both dimensions. None stands for equal weights."""
    given = [claim, *(xr.DataArray(1.0) if other is None else other for other in others)]
    if not all(isinstance(array, xr.DataArray) for array in given):
        raise TypeError("claims, assets and weights must be xarray DataArrays, over financial and actuarial.")
    sizes = {dimension: size for array in xr.align(*given, join="exact") for dimension, size in array.sizes.items()}
    if not sizes.keys() & set(STATES):
        raise ValueError(
            f"the claim is over {claim.dims}. Rename its scenarios' dimensions to financial and actuarial."
        )
    return [
        a.expand_dims({name: sizes.get(name, 1) for name in STATES if name not in a.dims}).astype(float) for a in given
    ]


def along(function: Callable[..., Floats], dimension: str, *arrays: xr.DataArray) -> xr.DataArray:
    """Reduce one dimension with a function of plain arrays, which gets it as their last axis."""
    whole = [array.chunk({dimension: -1}) if array.chunks else array for array in arrays]
    return xr.apply_ufunc(
        lambda *values: function(*np.broadcast_arrays(*values)),
        *whole,
        input_core_dims=[[dimension]] * len(arrays),
        dask="parallelized",
        output_dtypes=[float],
    )


def checked(weights: Floats) -> Floats:
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("a weight is negative or not finite. Give probabilities, or numbers in proportion to them.")
    return weights


def apply_principle(principle: AnyRule, x: Floats, weights: Floats) -> Floats:
    """π along the last axis. What a claim pays in a state of no weight plays no part; with no weight at all, NaN."""
    total = checked(weights).sum(axis=-1, keepdims=True)
    p = np.where(total > 0, weights, 1.0)
    p = p / p.sum(axis=-1, keepdims=True)
    x = np.where(weights > 0, x, 0.0)
    if isinstance(principle, Principle):
        value = principle.value(x, p)
    else:
        value = np.vectorize(lambda x, p: principle(x[p > 0], p[p > 0]), [float], signature="(n),(n)->()")(x, p)
    return np.where(total[..., 0] > 0, value, np.nan)
