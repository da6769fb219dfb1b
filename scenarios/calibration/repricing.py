"""The quotes, priced again on a run's own paths. Only those that expire at one of its times can be."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.faults import printable
from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from scenarios.calibration.fitting import POOR
from scenarios.calibration.prices import Swap, implied_variance, out_of_the_money
from scenarios.calibration.quotes import Quoted
from scenarios.curves.curve import Curve
from scenarios.market.later_curves import LaterCurves
from scenarios.sampling.groups import GROUPS

SWAPTION = ""  # in place of a fund


class Quote(NamedTuple):
    fund: str
    expiry: float
    tenor: float  # NaN for an option
    strike: float  # NaN for a swaption
    volatility: float

    @property
    def label(self) -> str:
        if self.fund == SWAPTION:
            return f"swaption {self.expiry:.4g} into {self.tenor:g}"
        return f"{self.fund} {self.expiry:.4g} at {self.strike:.4g}"

    def time(self, timeline: Timeline) -> int | None:
        steps = self.expiry * timeline.steps_per_year
        return round(steps) if abs(steps - round(steps)) < 0.01 and 0 < round(steps) <= timeline.steps else None


def each_quote(quoted: Quoted) -> list[Quote]:
    swaptions = zip(*quoted.swaptions, strict=True) if quoted.swaptions else ()
    found = [Quote(SWAPTION, expiry, tenor, np.nan, volatility) for expiry, tenor, volatility in swaptions]
    for fund, options in quoted.options.items():
        found += [Quote(fund, expiry, np.nan, *rest) for expiry, *rest in zip(*options, strict=True)]
    return found


def payoff_sums(
    quotes: Sequence[Quote],
    market: xr.Dataset,
    curves: LaterCurves,
    curve: Curve,
    timeline: Timeline,
    funds: Sequence[str],
) -> Floats:
    """Deflated, as [quote, group]. Blocks of scenarios add up."""
    deflator, levels = market["deflator"].values, market["fund_level"].values
    found = np.full((len(quotes), GROUPS), np.nan)
    groups = np.arange(deflator.shape[1]) % GROUPS
    for sums, quote in zip(found, quotes, strict=True):
        if (time := quote.time(timeline)) is None:
            continue
        if quote.fund == SWAPTION:  # at the money, a payer and a receiver cost the same, and their mean is steadier
            coupons = Swap.at_the_money(curve, quote.expiry, int(quote.tenor)).coupons
            payoff = np.abs(1 - coupons @ curves.discounts(time, len(coupons))) / 2
        else:
            is_put = quote.strike * curve.discount(np.asarray(quote.expiry)) < 1
            gain = levels[funds.index(quote.fund), time] - quote.strike
            payoff = np.maximum(-gain if is_put else gain, 0)
        sums[:] = np.bincount(groups, deflator[time] * payoff, GROUPS)
    return found


def _volatilities(quote: Quote, curve: Curve, prices: Floats) -> tuple[float, Floats]:
    """The quote's price, and the volatilities that these others imply."""
    if quote.fund == SWAPTION:
        unit = Swap.at_the_money(curve, quote.expiry, int(quote.tenor)).price_per_volatility(quote.expiry)
        return unit * quote.volatility, prices / unit
    strike = np.full(len(prices), quote.strike * curve.discount(np.asarray(quote.expiry)))
    implied = np.sqrt(implied_variance(strike, prices) / quote.expiry)
    if not prices.max() > 0:  # no path ends in the money, which implies nothing
        implied[:] = np.nan
    return float(out_of_the_money(strike, quote.volatility**2 * quote.expiry)[0]), implied


def repriced(quotes: Sequence[Quote], sums: Floats, scenarios: int, curve: Curve) -> xr.Dataset:
    """Errors are from the spread between groups."""
    counts = np.bincount(np.arange(scenarios) % GROUPS)
    prices = sums.sum(axis=1) / scenarios
    by_group = sums[:, : len(counts)] / counts
    errors = by_group.std(axis=1, ddof=min(len(counts) - 1, 1)) / np.sqrt(len(counts))
    rows = []
    for quote, price, error in zip(quotes, prices, errors, strict=True):
        quoted_price, (lower, implied, upper) = _volatilities(quote, curve, price + error * np.array([-1, 0, 1]))
        rows.append((quoted_price, implied, (upper - lower) / 2))
    quoted_prices, volatilities, volatility_errors = np.transpose(rows)
    funds, *figures = zip(*quotes, strict=True)
    expiries, tenors, strikes, quoted_volatilities = np.array(figures, float)
    return dataset(
        quote=np.array([quote.label for quote in quotes], object),
        quote_fund=np.array(funds, object),
        quote_expiry=expiries,
        quote_tenor=tenors,
        quote_strike=strikes,
        quoted_volatility=quoted_volatilities,
        quoted_price=quoted_prices,
        repriced_volatility=volatilities,
        repriced_volatility_error=volatility_errors,
        repriced_price=prices,
        repriced_price_error=errors,
    )


def misses(result: xr.Dataset) -> Iterator[str]:
    """A warning if some quotes are missed by more than a poor fit and chance allow."""
    quoted, found, error = (
        result[x].values for x in ("quoted_volatility", "repriced_volatility", "repriced_volatility_error")
    )
    excess = np.nan_to_num(np.abs(found - quoted) - POOR * quoted - 4 * error) / quoted
    if (excess > 0).any():
        worst = int(np.argmax(excess))
        yield (
            f"market.quotes: the paths miss {np.sum(excess > 0)} of the quotes by over {POOR:.0%} of their volatility. "
            f"The worst is {printable(str(result['quote'].values[worst]))}, with {found[worst]:.3%} for "
            f"{quoted[worst]:.3%}. Fit the market again with lifecube calibrate, or use more scenarios."
        )
