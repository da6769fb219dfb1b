"""Fits log m(x, t) = alpha(x) + beta(x) κ(t), with Σ beta = 1 and Σ κ = 0, and closes it at old ages."""

import numpy as np
import xarray as xr

from scenarios.base.faults import InputError
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats

CLOSING_AGES = 15  # the oldest fitted ages, from which the rest are extrapolated


def _refuse(cells: xr.DataArray, wrong: xr.DataArray, what: str, remedy: str) -> None:
    if wrong.any():
        age, year = np.argwhere(wrong.transpose("age", "year").values)[0]
        raise InputError(
            f"{cells.name}, year {int(cells['year'][year])}, age {int(cells['age'][age])}: {what}. {remedy}"
        )


def _fitted(like: xr.DataArray, alpha: Floats, beta: Floats, kappa: Floats) -> xr.Dataset:
    alpha = alpha + beta * kappa.mean()
    kappa = (kappa - kappa.mean()) * beta.sum()
    changes = np.diff(kappa)
    variables = {"alpha": ("age", alpha), "beta": ("age", beta / beta.sum()), "kappa": ("year", kappa)}
    return xr.Dataset(variables | {"drift": ((), changes.mean()), "volatility": ((), changes.std(ddof=1))}, like.coords)


def _first_component(logs: Floats) -> tuple[Floats, Floats, Floats]:
    alpha = logs.mean(axis=1)
    left, strengths, right = np.linalg.svd(logs - alpha[:, None], full_matrices=False)
    return alpha, left[:, 0], strengths[0] * right[0]


def fit_by_svd(rates: xr.DataArray) -> xr.Dataset:
    """Lee and Carter's least squares on the logarithms of death rates over `age` and `year`."""
    remedy = "Its logarithm is needed: choose fewer ages, or fit deaths and exposures by Poisson likelihood."
    _refuse(rates, ~(rates > 0) | np.isinf(rates), "the death rate is 0 or missing", remedy)
    return _fitted(rates, *_first_component(np.log(rates.transpose("age", "year").values)))


def fit_by_poisson(deaths: xr.DataArray, exposures: xr.DataArray) -> xr.Dataset:
    """Maximum likelihood with Poisson deaths, by the alternating Newton steps of Brouhns, Denuit and Vermunt."""
    for cells in (deaths, exposures):
        _refuse(cells, cells.isnull(), "the figure is missing", "Choose other ages or years.")
    few = ((deaths > 0).sum("year") < 3).broadcast_like(deaths)
    _refuse(deaths, few, "this age has deaths in fewer than three years", "Choose fewer ages.")
    e = exposures.transpose("age", "year").values
    d = np.where(e > 0, deaths.transpose("age", "year").values, 0)
    alpha, beta, kappa = _first_component(np.log((d + 0.5) / (e + 1)))

    def expected() -> Floats:
        return e * np.exp(alpha[:, None] + np.outer(beta, kappa))

    for _ in range(10_000):
        before = expected()
        alpha += np.log(d.sum(axis=1) / before.sum(axis=1))
        kappa += beta @ (d - expected()) / (beta**2 @ expected())
        beta += (d - expected()) @ kappa / (expected() @ kappa**2)
        if np.allclose(expected(), before, rtol=1e-11, atol=1e-9):
            return _fitted(deaths, alpha, beta, kappa)
    raise InputError(f"{deaths.name}: the likelihood has no clear maximum. Leave out the ages that have few deaths.")


def closed(fit: xr.Dataset) -> xr.Dataset:
    """Extends the ages to the last. The latest year's force follows Kannisto's logistic curve, fitted to the
    oldest ages, and beta falls in a line to 0, since the very old have shown little improvement."""
    ages = fit["age"].values
    kappa = float(fit["kappa"][-1])
    older = np.arange(ages[-1] + 1, LAST_AGE + 1)
    force = np.minimum(np.exp(fit["alpha"].values + fit["beta"].values * kappa), 0.99)[-CLOSING_AGES:]
    logits = np.polynomial.Polynomial.fit(ages[-CLOSING_AGES:], np.log(force / (1 - force)), 1)
    if logits.deriv()(0) <= 0:
        raise InputError(
            f"mortality does not rise with age up to {ages[-1]}, so the table cannot be closed. Fit up to 90, say."
        )
    beta = max(fit["beta"].values[-5:].mean(), 0) * (LAST_AGE - older) / max(LAST_AGE - ages[-1], 1)
    alpha = -np.log1p(np.exp(-logits(older))) - beta * kappa
    extended = {name: ("age", np.append(fit[name].values, more)) for name, more in (("alpha", alpha), ("beta", beta))}
    return fit.drop_dims("age").assign(extended).assign_coords(age=np.append(ages, older))
