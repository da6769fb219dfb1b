"""Fits Hull and White's rates to swaptions, and a fund to its options, by least squares in the volatilities."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.calibration.prices import heston_volatilities, normal_volatilities
from scenarios.calibration.quotes import Options, Swaptions
from scenarios.curves.curve import Curve
from scenarios.market.heston import Heston
from scenarios.market.hull_white import HullWhite

POOR = 0.05  # a miss of this share of a quote
RATE_BOUNDS = {"mean_reversion": (0.0, 1.0), "volatility": (1e-4, 0.1)}
HESTON_BOUNDS = {
    "variance": (1e-4, 4.0),
    "mean_reversion": (0.01, 20.0),
    "long_variance": (1e-4, 4.0),
    "volatility": (0.01, 3.0),
    "correlation": (-0.99, 0.99),
}


class Fit(NamedTuple):
    settings: dict[str, Any]  # as the run file has them
    volatilities: Floats  # the model's, beside each quote
    at_bounds: list[str]


def _least_squares(
    model: Callable[[dict[str, float]], Floats],
    quotes: Floats,
    bounds: Mapping[str, tuple[float, float]],
    *starts: list[float],
) -> Fit:
    """The best from each start, rounded as it is written. Raises `ValueError` if there are too few quotes."""
    from scipy.optimize import least_squares  # slow to import

    if len(quotes) < len(bounds):
        raise ValueError(f"{len(bounds)} parameters cannot be fitted to fewer quotes. Add some.")
    low, high = np.transpose(list(bounds.values()))

    def misses(figures: Floats) -> Floats:
        return (model(dict(zip(bounds, figures.tolist(), strict=True))) - quotes) / quotes.mean()

    options = {"bounds": (low, high), "x_scale": "jac", "diff_step": 1e-6, "gtol": 1e-12, "max_nfev": 80}
    best = min(
        (least_squares(misses, np.clip(start, low, high), **options) for start in starts), key=lambda fit: fit.cost
    ).x
    settings = {name: float(f"{figure:.6g}") for name, figure in zip(bounds, best.round(9), strict=True)}
    is_at_bound = np.isclose(best, low, rtol=1e-3, atol=1e-6) | np.isclose(best, high, rtol=1e-3)
    return Fit(settings, model(settings), [name for name, is_so in zip(bounds, is_at_bound, strict=True) if is_so])


def fit_rates(curve: Curve, quotes: Swaptions) -> Fit:
    def model(figures: dict[str, float]) -> Floats:
        return normal_volatilities(HullWhite.model_construct(**figures), curve, quotes)  # type: ignore[arg-type]

    return _least_squares(model, quotes.volatility, RATE_BOUNDS, [0.05, quotes.volatility.max()])


def at_the_money_forward(curve: Curve, quotes: Options) -> dict[float, float]:
    """By expiry: linear between the strikes around the forward, or that of the nearest."""
    found = {}
    for expiry in np.unique(quotes.expiry).tolist():
        is_due = quotes.expiry == expiry
        forward = 1 / curve.discount(np.asarray(expiry))
        found[expiry] = float(np.interp(forward, quotes.strike[is_due], quotes.volatility[is_due]))
    return found


def fit_by_expiry(curve: Curve, quotes: Options) -> Fit:
    by_expiry = {expiry: round(volatility, 6) for expiry, volatility in at_the_money_forward(curve, quotes).items()}
    volatilities = np.array([by_expiry[expiry] for expiry in quotes.expiry.tolist()])
    return Fit({f"{expiry:.10g}": volatility for expiry, volatility in by_expiry.items()}, volatilities, [])


def fit_heston(curve: Curve, rates: HullWhite, correlation: float, quotes: Options) -> Fit:
    def model(figures: dict[str, float]) -> Floats:
        return heston_volatilities(Heston.model_construct(**figures), rates, correlation, curve, quotes)  # type: ignore[arg-type]

    by_expiry = list(at_the_money_forward(curve, quotes).values())
    short = by_expiry[0] ** 2
    long = by_expiry[-1] ** 2
    starts = [short, 1.5, long, 0.5, -0.6], [short, 0.3, long, 0.2, -0.2]
    return _least_squares(model, quotes.volatility, HESTON_BOUNDS, *starts)
