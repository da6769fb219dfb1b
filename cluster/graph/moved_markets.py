"""A market on another curve is the same draws, times a factor for each time. So it need not be drawn or stored."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from scenarios.base.settings import Floats
from valuation.engine.market_first import MarketFirst
from valuation.engine.world import World
from valuation.model import Model


class _Scaled(xr.backends.BackendArray):
    """A lazy variable times factors by time, of which only what is indexed is read."""

    def __init__(self, variable: xr.Variable, factors: Floats) -> None:
        self.variable, self.factors = variable, xr.Variable("time", factors)
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._select)

    def _select(self, key: tuple[Any, ...]) -> Floats:
        times = key[self.variable.dims.index("time")]
        return np.asarray(self.variable[key] * self.factors[times])


def can_move(model: Model, world: World) -> bool:
    """With a drift, a fund does not move with the curve in the real world, and nor do mortality's shocks given it."""
    is_priced = isinstance(world, MarketFirst) and world.is_risk_neutral
    return model.is_lognormal and is_priced and not (model.is_correlated and model.source.has_drifts)


def on_own_curve(model: Model, drawn_for: Model, scenarios: xr.Dataset) -> xr.Dataset:
    """Deflated, the funds stay the same."""
    assert model.curve and drawn_for.curve
    factors = np.exp(model.curve.log_ratio_to(drawn_for.curve)(model.timeline.times))

    def scaled(name: str, by: Floats) -> xr.Variable:
        variable = scenarios[name].variable
        return xr.Variable(variable.dims, indexing.LazilyIndexedArray(_Scaled(variable, by)), variable.attrs)

    return scenarios.assign(deflator=scaled("deflator", factors), fund_level=scaled("fund_level", 1 / factors))
