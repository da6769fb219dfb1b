"""The prices of swaptions and options in our models, and the volatilities that prices imply."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

from scenarios.base.settings import Floats
from scenarios.calibration.quotes import Options, Swaptions
from scenarios.curves.curve import Curve
from scenarios.market.heston import Heston
from scenarios.market.hull_white import HullWhite

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
PANELS = 32


class Swap(NamedTuple):
    """One that starts at an expiry, at today's forward rate."""

    discounts: Floats  # today's, to the expiry and then to each payment
    coupons: Floats  # with the principal at the end

    @classmethod
    def at_the_money(cls, curve: Curve, expiry: float, tenor: int) -> "Swap":
        discounts = curve.discount(expiry + np.arange(tenor + 1, dtype=float))
        rate = (discounts[0] - discounts[-1]) / discounts[1:].sum()
        return cls(discounts, rate + (np.arange(1, tenor + 1) == tenor))

    def price_per_volatility(self, expiry: float) -> float:
        """Bachelier's."""
        return float(self.discounts[1:].sum() * np.sqrt(expiry / (2 * np.pi)))


def _swaption_price(rates: HullWhite, swap: Swap, expiry: float) -> float:
    """Jamshidian's: every bond falls as one normal rises, so the swap is worth 0 at one level of that."""
    spreads = rates.duration(np.arange(1.0, len(swap.discounts))) * rates.spread(np.asarray(expiry))
    values = swap.coupons * swap.discounts[1:]
    edge = 0.0
    for _ in range(30):
        bonds = values * np.exp(-spreads * edge - spreads**2 / 2)
        edge += (bonds.sum() - swap.discounts[0]) / (bonds @ spreads)
    return float(swap.discounts[0] * ndtr(-edge) - values @ ndtr(-edge - spreads))


def normal_volatilities(rates: HullWhite, curve: Curve, quotes: Swaptions) -> Floats:
    found = []
    for expiry, tenor in zip(quotes.expiry.tolist(), quotes.tenor.tolist(), strict=True):
        swap = Swap.at_the_money(curve, expiry, tenor)
        found.append(_swaption_price(rates, swap, expiry) / swap.price_per_volatility(expiry))
    return np.array(found)


def out_of_the_money(strike: Floats, variance: Floats | float) -> Floats:
    """Black's price of the call or the put that is so. The strike is discounted, and the fund is 1 today."""
    side = np.where(strike < 1, -1, 1)
    spread = np.sqrt(variance)
    d = -np.log(strike) / spread + spread / 2
    return np.asarray(side * (ndtr(side * d) - strike * ndtr(side * (d - spread))))


def implied_variance(strike: Floats, price: Floats) -> Floats:
    """The inverse of `out_of_the_money`, by bisection."""
    low = np.full(len(strike), 1e-4)
    high = np.full(len(strike), 10.0)
    for _ in range(52):
        middle = (low + high) / 2
        is_dear = out_of_the_money(strike, middle**2) > price
        low = np.where(is_dear, low, middle)
        high = np.where(is_dear, middle, high)
    return high**2


def _integration(end: float) -> tuple[Floats, Floats]:
    """Nodes and weights from 0, closer together near it."""
    edges = end * np.linspace(0, 1, PANELS + 1)[:, None] ** 3
    widths = np.diff(edges, axis=0)
    return (edges[:-1] + widths * (_NODES + 1) / 2).ravel(), (widths * _WEIGHTS / 2).ravel()


def _heston_prices(heston: Heston, expiry: float, strike: Floats, of_rates: float) -> Floats:
    """Lewis's integral, less the same for Black's model. `of_rates` is the variance that independent rates add."""
    times, weights = _integration(expiry)
    variance = float(weights @ heston.moments(heston.variance, times)[0]) + of_rates
    decay = heston.variance + heston.mean_reversion * heston.long_variance * expiry
    decay *= np.sqrt(1.01 - heston.correlation**2) / heston.volatility
    frequency, weights = _integration(min(10 / np.sqrt(variance) + 20 / decay, 3000))
    size = frequency**2 + 0.25
    gap = np.exp(-variance * size / 2) - np.exp(heston.log_transform(frequency, expiry) - of_rates * size / 2)
    waves = np.exp(-1j * np.outer(np.log(strike), frequency))
    return out_of_the_money(strike, variance) + np.sqrt(strike) / np.pi * (waves @ (gap * weights / size)).real


def heston_volatilities(heston: Heston, rates: HullWhite, correlation: float, curve: Curve, quotes: Options) -> Floats:
    """Black's. They are exact for rates that are independent of the fund.

    A correlation adds its covariance to each implied variance, with √v at its mean, after Grzelak and Oosterlee.
    """
    strike = quotes.strike * curve.discount(quotes.expiry)
    prices, covariances = np.empty((2, len(strike)))
    for expiry in np.unique(quotes.expiry).tolist():
        is_due = quotes.expiry == expiry
        times, weights = _integration(expiry)
        of_bond = rates.volatility * rates.duration(expiry - times)
        prices[is_due] = _heston_prices(heston, expiry, strike[is_due], float(weights @ of_bond**2))
        mean, spread = heston.moments(heston.variance, times)
        shape = mean**2 / spread  # of the gamma distribution with these moments
        mean_root = np.sqrt(mean / shape) * np.exp(gammaln(shape + 0.5) - gammaln(shape))
        covariances[is_due] = correlation * weights @ (of_bond * mean_root)
    return np.sqrt(np.maximum(implied_variance(strike, prices) + 2 * covariances, 1e-12) / quotes.expiry)
