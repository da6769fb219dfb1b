"""What a rule can ask of the scenario's curve. Each is NaN in a kernel that was compiled without one."""

import math
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload, register_jitable

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats
from scenarios.market.later_curves import LaterCurves

FOR_LIFE = 999.0  # in place of a term


class CurveView(NamedTuple):
    """Where one policy stands in one scenario."""

    curves: LaterCurves
    time: int  # the step's end
    scenario: int
    central: Floats  # [cohort, time]: survival with no shocks
    cohort: int
    steps_per_year: int


def _view_of(clock: Any) -> CurveView | None:
    return clock.curve if isinstance(clock.curve, CurveView) else None


@overload(_view_of, jit_options={"forceinline": True})
def _compiled_view_of(clock: Any) -> Any:
    def none(clock: Any) -> Any:
        return None

    def its_own(clock: Any) -> Any:
        return clock.curve

    return none if isinstance(clock[clock.fields.index("curve")], types.Float) else its_own


@register_jitable(forceinline=True)
def has_curve(clock: Any) -> bool:
    """This is known when a kernel is compiled, so what it guards costs nothing without one."""
    return _view_of(clock) is not None


@register_jitable(forceinline=True)
def _log_discount(view: CurveView, time: int, months: int) -> float:
    base, loadings, factors = view.curves
    found = base[time, months]
    for factor in range(len(factors)):
        found -= loadings[factor, months] * factors[factor, time, view.scenario]
    return float(found)


@register_jitable(forceinline=True, error_model="numpy")
def _zero_rate(view: CurveView | None, term: float, at_start: bool) -> float:
    if view is None:
        return math.nan
    months = min(max(12 * term, 1.0), 12.0 * LAST_AGE)
    time = view.time - at_start
    before = min(int(months), 12 * LAST_AGE - 1)
    shorter = _log_discount(view, time, before)
    longer = _log_discount(view, time, before + 1)
    return -(shorter + (months - before) * (longer - shorter)) * 12 / months


@register_jitable(forceinline=True)
def zero_rate(clock: Any, term: float, at_start: bool = False) -> float:
    """The continuous rate for so many years, from a month to 120, on the curve at the step's end or at its start."""
    return _zero_rate(_view_of(clock), term, at_start)


@register_jitable(error_model="numpy")
def _annuity_price(view: CurveView | None, years: float) -> float:
    if view is None:
        return math.nan
    price = 0.0
    is_for_life = years > LAST_AGE
    for year in range(min(math.ceil(years), LAST_AGE)):
        paid = min(years - year, 1.0)
        if is_for_life:
            later = view.time + year * view.steps_per_year
            if later >= view.central.shape[1] or not view.central[view.cohort, later]:
                break
            paid = view.central[view.cohort, later] / view.central[view.cohort, view.time]
        price += paid * math.exp(_log_discount(view, view.time, 12 * year))
    return price


@register_jitable(forceinline=True)
def annuity_price(clock: Any, years: float) -> float:
    """At the step's end: that of 1 a year in advance, for so many years certain or `FOR_LIFE`."""
    return _annuity_price(_view_of(clock), years)
