"""From forward rates, par yields and other compounding to annually compounded spot rates."""

from typing import Literal

import numpy as np

from scenarios.base.settings import Floats
from scenarios.curves.curve import Curve

Compounding = Literal["annual", "semiannual", "continuous"]


def _continuous(rates: Floats, compounding: Compounding) -> Floats:
    if compounding == "continuous":
        return rates
    periods = 2 if compounding == "semiannual" else 1
    return periods * np.log1p(rates / periods)


def annual_spot_rates(rates: Floats, compounding: Compounding) -> Floats:
    return rates if compounding == "annual" else np.expm1(_continuous(rates, compounding))


def spot_from_forwards(terms: Floats, forwards: Floats, compounding: Compounding) -> Floats:
    """Each forward rate holds from the term before it, or from today, up to its own."""
    growth = np.cumsum(_continuous(forwards, compounding) * np.diff(terms, prepend=0.0))
    return np.expm1(growth / terms)


def spot_from_par_yields(terms: Floats, yields: Floats, coupons_per_year: int) -> Floats:
    """Term by term, the discount factor at which a bond with that coupon is worth 1.

    Coupons fall every period back from the term, and a first period that is short earns simple interest. Between
    terms, the discount factors are those of the finished curve.
    """
    from scipy.optimize import brentq  # slow to import

    nodes = np.append(0.0, terms)
    log_discounts = np.zeros(len(terms) + 1)

    def price_over_par(log_discount: float, last: int) -> float:
        log_discounts[last] = log_discount
        periods = int(np.ceil(nodes[last] * coupons_per_year - 1e-9))
        dates = nodes[last] - np.arange(periods)[::-1] / coupons_per_year
        discounts = Curve(nodes[: last + 1], log_discounts[: last + 1]).discount(dates)
        coupons = yields[last - 1] * np.diff(dates, prepend=0.0)
        return float(coupons @ discounts + discounts[-1] - 1)

    for last, term in enumerate(terms, 1):
        if price_over_par(-100, last) * price_over_par(100, last) > 0:
            raise ValueError(
                f"no discount factor fits the par yield at {term:g} years. If it is in percent, set per = 100."
            )
        log_discounts[last] = brentq(price_over_par, -100, 100, args=(last,), xtol=1e-15)
    return np.expm1(-log_discounts[1:] / terms)
