"""Values that rest on traded assets: hedge-based ones, and the range over all pricing measures."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.claims.hedgers import Hedger, MeanVarianceHedger, refuse_arbitrage
from valuation.claims.states import STATES, AnyRule, apply_principle, checked, on_states

ASSET = "asset"


def _for_each_claim(
    function: Callable[[Floats, Floats, Floats, Floats], Any],
    outputs: list[list[str]],
    claim: xr.DataArray,
    assets: xr.DataArray,
    prices: xr.DataArray,
    p: xr.DataArray | None,
) -> Any:
    """Call `function` on plain arrays, with p normalised and states of no weight cleared."""
    claim, assets, p = on_states(claim, assets, p)
    if ASSET not in assets.dims or ASSET not in getattr(prices, "dims", ()):
        raise ValueError("assets and prices must be DataArrays with a dimension asset.")
    if ASSET in assets.indexes and ASSET in prices.indexes:
        prices = prices.sel({ASSET: assets[ASSET]})

    def cleared(claim: Floats, assets: Floats, prices: Floats, p: Floats) -> Any:
        if not checked(p).any():
            raise ValueError("all weights are 0. Give probabilities, or numbers in proportion to them.")
        claim = np.where(p > 0, claim, 0.0)
        assets = np.where(p[..., None] > 0, assets, 0.0)
        if not all(np.isfinite(figures).all() for figures in (claim, assets, prices)):
            raise ValueError("a claim, payoff or price is not finite. Give one for every possible state.")
        return function(claim, assets, prices, p / p.sum())

    cores = [STATES, [*STATES, ASSET], [ASSET], STATES]
    arrays = [
        a.chunk(dict.fromkeys(core, -1)) if a.chunks else a
        for a, core in zip((claim, assets, prices.astype(float), p), cores, strict=True)
    ]
    return xr.apply_ufunc(
        cleared,
        *arrays,
        input_core_dims=cores,
        output_core_dims=outputs,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * len(outputs),
    )


def hedge_based(
    claim: xr.DataArray,
    assets: xr.DataArray,
    prices: xr.DataArray,
    principle: AnyRule,
    p: xr.DataArray | None = None,
    *,
    hedger: Hedger | None = None,
) -> xr.Dataset:
    """The price of a hedge, plus π of what it leaves: Dhaene et al., Definition 11.

    `claim` and `assets` are discounted payoffs, and the risk-free asset is one of them. The hedger is the
    mean-variance one by default. Gives `value`, `hedge` (units of each asset), `price` and `residual`.
    """

    def value(claim: Floats, assets: Floats, prices: Floats, p: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        refuse_arbitrage(np.einsum("fa,fai,faj->ij", p, assets, assets), prices)
        hedge = (hedger or MeanVarianceHedger())(claim, assets, p)
        residual = claim - assets @ hedge
        return (
            hedge @ prices + apply_principle(principle, residual.ravel(), p.ravel()),
            hedge,
            hedge @ prices,
            np.where(p > 0, residual, np.nan),
        )

    found = _for_each_claim(value, [[], [ASSET], [], STATES], claim, assets, prices, p)
    return xr.Dataset(dict(zip(("value", "hedge", "price", "residual"), found, strict=True)))


def value_range(
    claim: xr.DataArray,
    assets: xr.DataArray,
    prices: xr.DataArray,
    principle: AnyRule | None = None,
    p: xr.DataArray | None = None,
) -> xr.Dataset:
    """The `lower` and `upper` bound of E^Q[claim], over all Q that give the assets their prices.

    With a principle, the bounds are those of the two-step financial value. Q is 0 where `p` is.
    """
    from scipy.optimize import linprog  # slow to import

    def bounds(claim: Floats, assets: Floats, prices: Floats, p: Floats) -> tuple[float, float]:
        if principle is not None:
            claim = np.broadcast_to(apply_principle(principle, claim, p)[:, None], claim.shape)
        payoffs = np.vstack([assets[p > 0].T, np.ones_like(p[p > 0])])
        sizes = np.maximum(np.abs(payoffs).max(axis=1), 1e-300)
        scale = np.abs(claim[p > 0]).max() or 1.0
        limits = {"A_eq": payoffs / sizes[:, None], "b_eq": np.append(prices, 1) / sizes}
        lower, upper = (linprog(sign * claim[p > 0] / scale, **limits) for sign in (1, -1))
        if not (lower.success and upper.success):
            raise ValueError(
                "no pricing measure fits these prices, so they allow arbitrage. Check that payoffs are discounted."
            )
        return lower.fun * scale, -upper.fun * scale

    return xr.Dataset(
        dict(zip(("lower", "upper"), _for_each_claim(bounds, [[], []], claim, assets, prices, p), strict=True))
    )
