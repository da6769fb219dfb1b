"""Least-squares Monte Carlo: conditional expectations by regression on a scaled polynomial basis."""

from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev, hermite_e, legendre, polynomial

from scenarios.base.settings import Floats

Basis = Literal["hermite", "monomial", "legendre", "chebyshev"]
_FAMILIES = {
    "hermite": hermite_e.hermevander,
    "monomial": polynomial.polyvander,
    "legendre": legendre.legvander,
    "chebyshev": chebyshev.chebvander,
}
_NEGLIGIBLE = 1e-9  # of the normal equations' largest eigenvalue


def terms(states: int, degree: int) -> list[tuple[int, ...]]:
    """Each term's power of each state, up to a total of `degree`, from the constant on."""
    products = (chosen for size in range(degree + 1) for chosen in combinations_with_replacement(range(states), size))
    return [tuple(chosen.count(state) for state in range(states)) for chosen in products]


def term_names(states: list[str], degree: int) -> list[str]:
    found = []
    for powers in terms(len(states), degree):
        present = [(name, power) for name, power in zip(states, powers, strict=True) if power]
        found.append(" ".join(name if power == 1 else f"{name}^{power}" for name, power in present) or "1")
    return found


def design(states: Floats, degree: int, basis: Basis = "hermite") -> Floats:
    """From scaled states in the last axis to the basis's terms."""
    single = np.moveaxis(_FAMILIES[basis](states, degree), (-2, -1), (0, 1))
    powers = terms(states.shape[-1], degree)
    found = np.ones((len(powers), *states.shape[:-1]))
    for row, term in zip(found, powers, strict=True):
        for state in np.flatnonzero(term):
            row *= single[state, term[state]]
    return np.moveaxis(found, 0, -1)


def inverse(gram: Floats) -> tuple[Floats, Floats]:
    """A pseudo-inverse of normal equations that drops collinear directions, and the condition number of the rest."""
    sizes = np.sqrt(np.einsum("...kk->...k", gram))
    scale = np.where(sizes > 1e-12 * sizes.max(axis=-1, keepdims=True), 1 / np.maximum(sizes, 1e-300), 0.0)
    strengths, directions = np.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
    kept = np.where(strengths > _NEGLIGIBLE * strengths[..., -1:], strengths, np.inf)
    directions = directions * scale[..., None]
    return (directions / kept[..., None, :]) @ directions.swapaxes(-1, -2), np.sqrt(
        strengths[..., -1] / kept.min(axis=-1)
    )


def conditional_expectation(
    target: xr.DataArray,
    states: xr.Dataset,
    dim: str = "financial",
    *,
    degree: int = 2,
    basis: Basis = "hermite",
    scale: bool = True,
    folds: int = 8,
) -> xr.Dataset:
    """E[target given the states], by one regression over the paths in `dim` for each point of other dimensions.

    Paths are dealt into `folds`, and each is valued with coefficients fitted on the others. States are centred
    and scaled unless `scale` is false, and may be constant or collinear. On Dask this stays lazy, as sums of
    small matrices. Gives `value`, `coefficients`, the out-of-sample `r_squared` and `condition_number`.
    """
    names = [str(name) for name in states]
    if basis not in _FAMILIES or degree < 0 or not names:
        raise ValueError(f"give at least one state, a degree from 0, and a basis among {', '.join(_FAMILIES)}.")
    labels = term_names(names, degree)
    if not 2 <= folds <= target.sizes[dim] or target.sizes[dim] * (1 - 1 / folds) <= len(labels):
        raise ValueError(
            f"{target.sizes[dim]} paths cannot fit {len(labels)} terms in {folds} folds. Add paths, or lower the "
            "degree."
        )
    target, stacked = xr.align(target.astype(float), states.to_dataarray("state").astype(float), join="exact")
    if scale:
        mean = stacked.mean(dim, skipna=False)
        spread = stacked.std(dim, skipna=False)
        stacked = (stacked - mean) / spread.where(~(spread <= 1e-12 * abs(mean)), np.inf)
    x = xr.apply_ufunc(
        design,
        stacked.chunk(state=-1) if stacked.chunks else stacked,
        input_core_dims=[["state"]],
        output_core_dims=[["term"]],
        kwargs={"degree": degree, "basis": basis},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"term": len(labels)}},
    )

    def solve(gram: Floats, moments: Floats) -> tuple[Floats, Floats]:
        if not (np.isfinite(gram).all() and np.isfinite(moments).all()):
            raise ValueError("a state or target is not finite. Drop those paths, or fill them in.")
        inverted, condition = inverse(gram)
        return (inverted @ moments[..., None])[..., 0], condition

    def fitted(gram: xr.DataArray, moments: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        cores = {"input_core_dims": [["term", "other"], ["term"]], "output_core_dims": [["term"], []]}
        options = {
            "dask": "parallelized",
            "output_dtypes": [float, float],
            "dask_gufunc_kwargs": {"allow_rechunk": True},
        }
        return xr.apply_ufunc(solve, gram.broadcast_like(moments), moments, **cores, **options)  # type: ignore[arg-type]

    parts = [{dim: slice(fold, None, folds)} for fold in range(folds)]
    grams = xr.concat([xr.dot(x[part], x[part].rename(term="other"), dim=dim) for part in parts], "fold")
    moments = xr.concat([xr.dot(x[part], target[part], dim=dim) for part in parts], "fold")
    gram = grams.sum("fold", skipna=False)
    moment = moments.sum("fold", skipna=False)
    others, _ = fitted(gram - grams, moment - moments)
    fold_of = xr.DataArray(np.arange(target.sizes[dim]) % folds, dims=dim)
    value = sum(
        (xr.dot(x, others.isel(fold=fold), dim="term").where(fold_of == fold, 0.0) for fold in range(folds)), 0 * target
    )
    coefficients, condition = fitted(gram, moment)
    variance = target.var(dim, skipna=False)
    unexplained = ((target - value) ** 2).mean(dim, skipna=False) / variance.where(variance > 0, np.inf)
    found = {"value": value, "coefficients": coefficients, "r_squared": 1 - unexplained, "condition_number": condition}
    return xr.Dataset(found).assign_coords(term=labels)
