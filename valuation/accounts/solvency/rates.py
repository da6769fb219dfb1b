"""The shocks to interest rates: Articles 166 and 167."""

import numpy as np

from scenarios.base.settings import Floats
from scenarios.curves.curve import TERMS, Curve
from scenarios.curves.smoothing_point import LiquidRates
from valuation.accounts.rules import Rules
from valuation.stresses.stress import Stress

DIRECTIONS = ("up", "down")
MONTHS = TERMS[1:]
YEARS = np.arange(1.0, TERMS[-1] + 1)


def _with_yearly_rates(curve: Curve, rates: Floats) -> Curve:
    """With these spot rates at whole years. Between those it keeps its own shape."""
    change = -YEARS * np.log((1 + rates) / (1 + curve.spot_rates(YEARS)))
    return Curve(TERMS, np.log(curve.discount(TERMS)) + np.interp(TERMS, np.append(0, YEARS), np.append(0, change)))


def _extrapolated_again(basic: Curve, liquid: LiquidRates, rules: Rules, direction: str) -> Floats:
    """Spot rates by month. Under a stress, the basic curve need not be that of its liquid rates."""
    assert rules.ultimate_shock
    ultimate = liquid.ultimate_forward_rate + (rules.ultimate_shock if direction == "up" else -rules.ultimate_shock)
    shocked = liquid.at_rates(rules.shocked(liquid.nodes, liquid.spot_rates, direction), ultimate)
    return basic.spot_rates(MONTHS) + shocked.curve().spot_rates(MONTHS) - liquid.curve().spot_rates(MONTHS)


def shocked_curve(basic: Curve, rules: Rules, direction: str, published: Curve | None = None) -> Curve:
    if published:
        return _with_yearly_rates(basic, published.spot_rates(YEARS))
    if rules.ultimate_shock and isinstance(basic.extrapolation, LiquidRates):
        rates = _extrapolated_again(basic, basic.extrapolation, rules, direction)
        return Curve.of_spot_rates(MONTHS, rules.floored(MONTHS, rates, direction))
    rates = rules.shocked(YEARS, basic.spot_rates(YEARS), direction)
    return _with_yearly_rates(basic, rules.floored(YEARS, rates, direction))


def rate_stress(own: Curve, basic: Curve, shocked: Curve) -> Stress:
    """The run's own curve moves by as many points as the basic one, and so keeps any adjustment."""
    moves = shocked.spot_rates(MONTHS) - basic.spot_rates(MONTHS)
    shifts = np.log1p(moves / (1 + own.spot_rates(MONTHS)))
    return Stress.model_construct(rates=dict(zip(MONTHS.tolist(), shifts.tolist(), strict=True)))
