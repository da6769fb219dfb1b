"""Hainaut, Devolder and Pelsser's figures for one policy. Any parameter may be a DataArray, and they broadcast."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from scenarios.mortality.makeham import MakehamLaw
from scenarios.mortality.model import ULTIMATE, Cohort
from valuation.closed_forms.cliquets import Cliquets, Moments, capital_figures
from valuation.closed_forms.distributions import Distribution
from valuation.closed_forms.pricing_measures import AmbiguousMarket

_CORES = {"drifts": ["asset"], "volatilities": ["asset"], "mix": ["asset"], "correlation": ["driver", "other_driver"]}


@dataclass(frozen=True, kw_only=True, eq=False)
class CliquetModel:
    """A cliquet policy, its market and its mortality.

    `drifts`, `volatilities` and `mix` are over `asset`. `correlation` is over `driver` and `other_driver`: the
    assets, then mortality's noise. The force of mortality is a + b c^age, plus that noise.
    """

    drifts: Any
    volatilities: Any
    correlation: Any
    mix: Any
    a: Any
    b: Any
    c: Any
    mortality_noise: Any
    age: Any
    term: Any
    guaranteed_rate: Any
    participation: Any
    death_multiple: Any = 1.0
    account: Any = 100.0

    def _apply(self, function: Callable[..., Any], outputs: dict[str, list[str]], *arguments: Any) -> xr.Dataset:
        names = [field.name for field in fields(self)]

        def one(*values: Any) -> Any:
            given = dict(zip(names, values, strict=False))
            if given["term"] % 1 or not 0 < given["term"] < 120 - given["age"] or abs(given["mix"].sum() - 1) > 1e-9:
                raise ValueError("the term must be whole years that end before age 120, and the mix must add up to 1.")
            market = AmbiguousMarket.of(
                given["drifts"], np.append(given["volatilities"], given["mortality_noise"]), given["correlation"]
            )
            law = MakehamLaw(1, given["a"], given["b"], given["c"])
            hazards = law.baseline(Cohort(0, given["age"], ULTIMATE), int(given["term"]))[None]
            policy = (
                np.array([given["term"]]),
                np.array([given["death_multiple"]]),
                given["account"] ** np.arange(1.0, 5)[:, None],
            )
            found = function(
                Cliquets(market, given["mix"], given["guaranteed_rate"], given["participation"], hazards, *policy),
                *values[len(names) :],
            )
            return tuple(found[name] for name in outputs) if len(outputs) > 1 else found[next(iter(outputs))]

        cores = [_CORES.get(name, []) for name in names] + [[]] * len(arguments)
        inputs = [getattr(self, name) for name in names] + list(arguments)
        arrays = [
            x if isinstance(x, xr.DataArray) else xr.DataArray(np.array(x, float), dims=core)
            for x, core in zip(inputs, cores, strict=True)
        ]
        found = xr.apply_ufunc(
            one, *arrays, input_core_dims=cores, output_core_dims=list(outputs.values()), vectorize=True
        )
        return xr.Dataset(dict(zip(outputs, found if len(outputs) > 1 else [found], strict=True)))

    def best_estimate(self, rate: Any, mortality_price: Any = 0.0) -> xr.DataArray:
        """Under the measure in which all assets drift at `rate`, and mortality's own risk has this price."""

        def figures(book: Cliquets, rate: float, price: float) -> dict[str, Any]:
            return {"best_estimate": book.per_unit(rate, price)[0] @ book.account_powers[0]}

        return self._apply(figures, {"best_estimate": []}, rate, mortality_price)["best_estimate"]

    def robust_best_estimate(self, bound: Any) -> xr.Dataset:
        """The `upper` and `lower` best estimate within the entropy bound, their measures, and the set's extent."""
        return self._apply(robust_figures, {name: [] for name in ROBUST_FIGURES}, bound)

    def capital(
        self,
        assets: Any,
        horizon: Any = 1,
        *,
        bound: Any = None,
        rate: Any = None,
        mortality_price: Any = 0.0,
        real_bound: Any = 0.0,
        level: Any = 0.995,
        distribution: Distribution = "gaussian",
    ) -> xr.Dataset:
        """The net asset value's moments at the horizon, and `scr`: its mean less its quantile at 1 − level^horizon.

        The liability is robust within `bound`, or else valued at `rate`. With `real_bound`, the real world is
        the worst within that bound. Give `mix` a dimension of its own to trace the frontier of `mean` against `scr`.
        """
        if (bound is None) == (rate is None) or (bound is None and np.any(real_bound)):
            raise ValueError("give bound or rate, but not both. real_bound needs bound.")

        def figures(
            book: Cliquets, assets: float, time: float, first: float, price: float, real: float, level: float
        ) -> Any:
            if time % 1 or not 0 < time <= book.terms[0]:
                raise ValueError("the horizon must be whole years within the term.")
            return capital_figures(
                book, assets, int(time), (first, price) if bound is None else first, real, 1 - level**time, distribution
            )

        outputs: dict[str, list[str]] = {name: [] for name in ("scr", *Moments._fields)} | {"real_drift": ["asset"]}
        return self._apply(
            figures, outputs, assets, horizon, rate if bound is None else bound, mortality_price, real_bound, level
        )


_EXTREMES = [f"{side}{part}" for side in ("upper", "lower") for part in ("", "_rate", "_mortality_price")]
ROBUST_FIGURES = [*_EXTREMES, "least_rate", "greatest_rate", "greatest_mortality_price", "least_bound"]


def robust_figures(book: Cliquets, bound: float) -> dict[str, float]:
    market = book.market
    rates, prices = book.market.radii(bound)
    extent = market.central_rate - rates, market.central_rate + rates, prices, market.least_bound
    return dict(zip(ROBUST_FIGURES, (*book.extreme(bound), *book.extreme(bound, sign=-1), *extent), strict=True))
