"""From the basic SCR to the SCR and the MCR: Articles 204 to 207, and 248 to 251."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from valuation.accounts.solvency import factors
from valuation.accounts.solvency.keys import DeferredTaxes, FormulaKeys

Amount = Floats | float


class Volumes(NamedTuple):
    """What operational risk goes by, before reinsurance. The first three leave unit-linked business out."""

    premiums: Amount  # earned in the last twelve months
    earlier_premiums: Amount
    best_estimate: Amount
    unit_linked_expenses: Amount

    @classmethod
    def today(cls, keys: FormulaKeys, best_estimate: Amount) -> "Volumes":
        assert keys.earned_premiums
        whole, linked = keys.earned_premiums, keys.unit_linked
        if not linked:
            return cls(whole.last_year, whole.year_before, best_estimate, 0.0)
        last_year = whole.last_year - linked.earned_premiums.last_year
        return cls(last_year, whole.year_before - linked.earned_premiums.year_before, best_estimate, linked.expenses)


def operational_charge(volumes: Volumes, basic_scr: Floats) -> Floats:
    fast_growth = np.maximum(volumes.premiums - factors.USUAL_GROWTH * volumes.earlier_premiums, 0)
    on_premiums = factors.OF_PREMIUMS * (volumes.premiums + fast_growth)
    on_provisions = factors.OF_PROVISIONS * np.maximum(volumes.best_estimate, 0)
    capped = np.minimum(np.maximum(on_premiums, on_provisions), factors.MOST_OF_BASIC_SCR * basic_scr)
    return capped + factors.OF_UNIT_LINKED_EXPENSES * volumes.unit_linked_expenses


def adjustment_for_provisions(gross: Floats, net: Floats, discretionary_benefits: Floats) -> Floats:
    return 0.0 - np.maximum(np.minimum(gross - net, discretionary_benefits), 0)


def adjustment_for_taxes(loss: Floats, taxes: DeferredTaxes | None) -> Floats:
    return 0.0 - np.minimum(taxes.rate * loss, taxes.limit) if taxes else np.zeros_like(loss)


class MinimumCapital(NamedTuple):
    volumes: Mapping[str, Floats]  # as in `LINEAR_MCR`, and none below 0
    linear: Floats
    floor: Floats  # these two are the corridor
    cap: Floats
    combined: Floats
    absolute_floor: Floats
    mcr: Floats

    @classmethod
    def of(cls, given: Mapping[str, Floats], scr: Floats, least: float | None) -> "MinimumCapital":
        volumes = {name: np.maximum(given[name], 0) for name in factors.LINEAR_MCR}
        linear = np.sum([factor * volumes[name] for name, factor in factors.LINEAR_MCR.items()], axis=0)
        floor, cap = (share * scr for share in factors.CORRIDOR)
        combined = np.clip(linear, floor, cap)
        absolute_floor = np.full_like(scr, factors.LEAST_MCR_IN_EUROS if least is None else least)
        return cls(volumes, linear, floor, cap, combined, absolute_floor, np.maximum(combined, absolute_floor))
