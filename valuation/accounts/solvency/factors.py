"""The factors for credit, operational risk and the MCR. They are the same under the rules of 2015 and of 2027."""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats

# Spread risk.

BAND = 5  # years of modified duration
LEAST_DURATION = 1  # Article 176(2)


class SpreadFactors(NamedTuple):
    """In percent, for each band of durations: the fall at its start, and what each further year adds."""

    at_start: tuple[float, ...]
    for_each_year: tuple[float, ...]

    def fall(self, durations: Floats) -> Floats:
        durations = np.maximum(durations, LEAST_DURATION)
        band = np.minimum(np.ceil(durations / BAND).astype(int), len(self.at_start)) - 1
        percent = np.take(self.at_start, band) + np.take(self.for_each_year, band) * (durations - BAND * band)
        return np.minimum(percent / 100, 1.0)


# Each of these lists is by credit quality step, and ends with the factors for an unrated bond.
_LOWEST_STEPS = SpreadFactors((0, 37.5, 58.5, 61, 63.5), (7.5, 4.2, 0.5, 0.5, 0.5))
_UNRATED = SpreadFactors((0, 15, 23.5, 29.5, 35.5), (3, 1.7, 1.2, 1.2, 0.5))  # Article 176(4)
_EXEMPT = SpreadFactors((0,), (0,))
CORPORATE_SPREADS = (  # Article 176(3)
    SpreadFactors((0, 4.5, 7, 9.5, 12), (0.9, 0.5, 0.5, 0.5, 0.5)),
    SpreadFactors((0, 5.5, 8.5, 11, 13.5), (1.1, 0.6, 0.5, 0.5, 0.5)),
    SpreadFactors((0, 7, 10.5, 13, 15.5), (1.4, 0.7, 0.5, 0.5, 0.5)),
    SpreadFactors((0, 12.5, 20, 25, 30), (2.5, 1.5, 1, 1, 0.5)),
    SpreadFactors((0, 22.5, 35, 44, 46.6), (4.5, 2.5, 1.8, 0.5, 0.5)),
    _LOWEST_STEPS,
    _LOWEST_STEPS,
    _UNRATED,
)
COVERED_SPREADS = (  # Article 180(1)
    SpreadFactors((0, 3.5), (0.7, 0.5)),
    SpreadFactors((0, 4.5), (0.9, 0.5)),
    *CORPORATE_SPREADS[2:],
)
_LOWEST_STATES = SpreadFactors((0, 22.5, 35, 44, 46.5), (4.5, 2.5, 1.8, 0.5, 0.5))
OTHER_GOVERNMENT_SPREADS = (  # Article 180(3)
    _EXEMPT,
    _EXEMPT,
    SpreadFactors((0, 5.5, 8.4, 10.9, 13.4), (1.1, 0.6, 0.5, 0.5, 0.5)),
    SpreadFactors((0, 7, 10.5, 13, 15.5), (1.4, 0.7, 0.5, 0.5, 0.5)),
    SpreadFactors((0, 12.5, 20, 25, 30), (2.5, 1.5, 1, 1, 0.5)),
    _LOWEST_STATES,
    _LOWEST_STATES,
    _UNRATED,
)
SPREADS = {  # by issuer_type; Article 180(2) exempts the rest
    "corporate": CORPORATE_SPREADS,
    "covered": COVERED_SPREADS,
    "other_government": OTHER_GOVERNMENT_SPREADS,
}

# Concentration risk.

STEP_IF_UNRATED = 5  # Article 182(5)
LOWEST_COVERED_STEP = 1  # Article 187(1)


class ConcentrationFactors(NamedTuple):
    """By a single name's average credit quality step."""

    thresholds: tuple[float, ...]  # of the assets
    falls: tuple[float, ...]  # of the excess


_THRESHOLDS = (0.03, 0.03, 0.03, 0.015, 0.015, 0.015, 0.015)  # Article 185
_FALLS = (0.12, 0.12, 0.21, 0.27, 0.73, 0.73, 0.73)  # Article 186(1)
CONCENTRATIONS = {
    "corporate": ConcentrationFactors(_THRESHOLDS, _FALLS),
    "covered": ConcentrationFactors((0.15,) * 7, _FALLS),  # Article 187(1)
    "property": ConcentrationFactors((0.1,) * 7, (0.12,) * 7),  # Article 187(2)
    "other_government": ConcentrationFactors(_THRESHOLDS, (0, 0, 0.12, 0.21, 0.27, 0.73, 0.73)),  # Article 187(4)
}

# Counterparty default risk.

DEFAULT_CHANCES = (0.00002, 0.0001, 0.0005, 0.0024, 0.012, 0.042, 0.042)  # Article 199(2), by credit quality step
UNRATED_BANK = 0.005  # Article 199(7)
UNRATED_REINSURER = 0.042  # Article 199(9)
LOST_WITH_REINSURER = 0.5  # Articles 42(4) and 192(2)
OF_MITIGATION = 0.5  # Article 192(2)
DEVIATIONS_CHARGED = {0.07: 3, 0.2: 5}  # Article 200: up to a deviation of this share of all that could be lost
BETWEEN_CLASSES, WITHIN_CLASS = 1.25, (1.5, 2.5)  # Article 201
OF_RECEIVABLES, OF_OVERDUE = 0.15, 0.9  # Article 202
BETWEEN_TYPES = 0.75  # Article 189(1): their correlation

# Operational risk: Article 204.

OF_PREMIUMS = 0.04
USUAL_GROWTH = 1.2  # of premiums; what is beyond it counts twice
OF_PROVISIONS = 0.0045
MOST_OF_BASIC_SCR = 0.3
OF_UNIT_LINKED_EXPENSES = 0.25

# The minimum capital requirement.

LINEAR_MCR = {  # Article 251
    "guaranteed": 0.037,
    "discretionary": -0.052,
    "unit_linked": 0.007,
    "other": 0.021,
    "capital_at_risk": 0.0007,
}
CORRIDOR = (0.25, 0.45)  # Article 248(2): of the SCR
LEAST_MCR_IN_EUROS = 4e6  # Article 129(1)(d) of Directive 2009/138, as adjusted for inflation from October 2022
