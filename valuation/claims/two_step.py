"""The two orders of a two-step valuation (Dhaene et al.; Barigou, Linders and Yang), and bid and ask."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.claims.states import ACTUARIAL, FINANCIAL, AnyRule, along, apply_principle, checked, on_states
from valuation.principles import Expectation


def _given(
    rule: AnyRule, dimension: str, claim: xr.DataArray, weights: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """The rule over one dimension in each state of the other, and that state's weight."""
    return along(lambda x, w: apply_principle(rule, x, w), dimension, claim, weights), _marginal(dimension, weights)


def _marginal(dimension: str, weights: xr.DataArray) -> xr.DataArray:
    return along(lambda w: checked(w).sum(axis=-1), dimension, weights)


def _then(
    rule: AnyRule, dimension: str, inner: xr.DataArray, possible: xr.DataArray, weights: xr.DataArray
) -> xr.DataArray:
    def outer(x: Floats, possible: Floats, weights: Floats) -> Floats:
        if np.any((weights > 0) & (possible == 0)) or not weights.sum(axis=-1).all():
            raise ValueError(
                f"p and q disagree on which {dimension} states are possible, or all weights are 0. Check them."
            )
        return apply_principle(rule, x, weights)

    return along(outer, dimension, inner, possible, weights)


def two_step_financial(
    claim: xr.DataArray,
    principle: AnyRule,
    p: xr.DataArray | None = None,
    q: xr.DataArray | None = None,
    *,
    worst_over: str | None = None,
) -> xr.DataArray:
    """E^Q[ π(claim given the financial state) ], which is market-consistent.

    `claim` is discounted. `p` and `q` are joint real-world and pricing weights; one left out is uniform.
    `worst_over` names a dimension of `q` that holds several pricing measures, of which the dearest counts.
    """
    claim, p, q = on_states(claim, p, q)
    value = _then(Expectation(), FINANCIAL, *_given(principle, ACTUARIAL, claim, p), _marginal(ACTUARIAL, q))
    return (value.max(worst_over, skipna=False) if worst_over else value).rename("value")


def two_step_actuarial(
    claim: xr.DataArray,
    principle: AnyRule,
    p: xr.DataArray | None = None,
    q: xr.DataArray | None = None,
    *,
    worst_over: str | None = None,
) -> xr.DataArray:
    """π( E^Q[claim given the actuarial state] ), which is actuarial-consistent.

    The arguments are those of `two_step_financial`. The dearest measure is chosen in each actuarial state.
    """
    claim, p, q = on_states(claim, p, q)
    prices, possible = _given(Expectation(), FINANCIAL, claim, q)
    if worst_over:
        prices = prices.where(possible > 0, -np.inf).max(worst_over, skipna=False)
        possible = possible.max(worst_over)
    return _then(principle, ACTUARIAL, prices, possible, _marginal(FINANCIAL, p)).rename("value")


def bid_ask(valuation: Callable[..., Any], claim: xr.DataArray, *arguments: Any, **options: Any) -> xr.Dataset:
    """`ask` is the claim's value as a liability, and `bid` the value of receiving it: −valuation(−claim)."""
    found = (valuation(sign * claim, *arguments, **options) for sign in (-1, 1))
    negative, ask = (result["value"] if isinstance(result, xr.Dataset) else result for result in found)
    return xr.Dataset({"bid": -negative, "ask": ask})
