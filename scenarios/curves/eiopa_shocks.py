"""The shocks to interest rates in EIOPA's workbook: Articles 166 and 167 of Regulation 2015/35.

The workbook's shocked sheets are formulas, and most months are published with no saved values or stale ones. So the
curves are worked out here, as those formulas do.
"""

import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from scenarios.base.faults import InputError
from scenarios.base.settings import Floats
from scenarios.tables.headers import column_key
from scenarios.tables.workbook import typed_records

SHOCKS = "Shocks"
LEAST_RISE = 0.01
DECIMALS = 5
NEW_RULES_FROM = "2027-01-30"


class ShockedSheet(NamedTuple):
    direction: Literal["up", "down"]
    has_adjustment: bool  # the volatility adjustment, which is added after the shock


def shocked_sheet(name: str) -> ShockedSheet | None:
    if not (found := re.fullmatch("spot(no|with)vashock(up|down)", column_key(name))):
        return None
    return ShockedSheet("up" if found[2] == "up" else "down", found[1] == "with")


def relative_shocks(path: Path, direction: str, terms: Floats) -> Floats:
    """Linear between the terms whose shocks are typed in, and level beyond, as the sheet's formulas have them."""
    rows = [cells for _, cells in typed_records(path, SHOCKS)]
    titles = [k for cells in rows for k, cell in enumerate(cells) if column_key(cell).startswith(f"shock{direction}")]
    points = []
    for cells in rows if len(titles) == 1 else ():
        numbers = {k: cell for k, cell in enumerate(cells) if isinstance(cell, int | float)}
        if titles[0] in numbers and min(numbers) < titles[0]:
            points.append((numbers[min(numbers)], numbers[titles[0]]))
    if not points:
        raise InputError(
            f'{path}, sheet {SHOCKS}: it does not have one column "Shock {direction}wards" with a figure by term. '
            "Download the workbook again, or save the shocked curve as a plain file."
        )
    return np.interp(terms, *np.transpose(sorted(points)))


def shocked_rates(rates: Floats, adjustments: Floats | float, shocks: Floats, direction: str) -> Floats:
    """Rates rise by a point at least, and negative rates do not fall."""
    if direction == "up":
        shocked = rates + np.maximum(shocks * np.abs(rates), LEAST_RISE)
    else:
        shocked = rates - shocks * np.maximum(rates, 0)
    # A spreadsheet rounds halves away from 0, whatever floating point makes of them.
    scaled = (shocked + adjustments) * 10**DECIMALS
    return np.sign(scaled) * np.floor(np.abs(scaled) + 0.5 + 1e-9) / 10**DECIMALS
