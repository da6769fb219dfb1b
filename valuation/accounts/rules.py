"""Shocks and correlations. Articles are those of Regulation 2015/35, which 2026/269 amends from 2027."""

import datetime
from collections.abc import Mapping
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from scenarios.base.settings import Floats, NonNegative, Settings
from scenarios.curves.eiopa_shocks import LEAST_RISE, NEW_RULES_FROM

AMENDED_FROM = datetime.date.fromisoformat(NEW_RULES_FROM)
Share = Annotated[NonNegative, Field(le=1)]
Pairs = Mapping[str, Mapping[str, float]]  # correlations; those left out are 0


class LifeShocks(Settings):
    mortality: Annotated[NonNegative, Field(le=10)] = Field(
        default=0.15, description="Yearly death rates rise by this share (Article 137).", examples=[0.2]
    )
    longevity: Share = Field(
        default=0.2, description="Yearly death rates fall by this share (Article 138).", examples=[0.25]
    )
    disability_in_first_year: Annotated[NonNegative, Field(le=10)] = Field(
        default=0.35,
        description="Moves into disability rise by this share for twelve months (Article 139).",
        examples=[0.4],
    )
    disability: Annotated[NonNegative, Field(le=10)] = Field(
        default=0.25,
        description="Moves into disability rise by this share after the first twelve months (Article 139).",
        examples=[0.3],
    )
    recovery: Share = Field(default=0.2, description="Recoveries fall by this share (Article 139).", examples=[0.25])
    expense: Annotated[NonNegative, Field(le=10)] = Field(
        default=0.1, description="Expenses and commission rise by this share (Article 140).", examples=[0.15]
    )
    expense_inflation: Annotated[NonNegative, Field(le=0.2)] = Field(
        default=0.01, description="This is added to the inflation of expenses (Article 140).", examples=[0.02]
    )
    lapse_up: Annotated[NonNegative, Field(le=10)] = Field(
        default=0.5, description="Yearly lapse rates rise by this share (Article 142).", examples=[0.6]
    )
    lapse_down: Share = Field(
        default=0.5, description="Yearly lapse rates fall by this share (Article 142).", examples=[0.6]
    )
    lapse_down_limit: Share = Field(
        default=0.2, description="A yearly lapse rate falls by at most this much (Article 142).", examples=[0.1]
    )
    lapse_mass: Share = Field(
        default=0.4, description="This share of policies surrenders at once (Article 142).", examples=[0.7]
    )
    expenses_left_behind: Share = Field(
        default=0.0,
        description="This share of their expenses is still paid when policies leave in a mass lapse.",
        examples=[0.3],
    )
    revision: Share = Field(
        default=0.03, description="Annuities that may be revised rise by this share (Article 141).", examples=[0.05]
    )
    health_revision: Share = Field(
        default=0.04,
        description="Health annuities that may be revised rise by this share (Article 158).",
        examples=[0.05],
    )
    catastrophe: Share = Field(
        default=0.0015,
        description="This is added to yearly death rates for twelve months (Article 143).",
        examples=[0.002],
    )


CORRELATIONS: dict[str, Pairs] = {
    "life": {  # Article 136
        "mortality": {"longevity": -0.25, "disability": 0.25, "expense": 0.25, "catastrophe": 0.25},
        "longevity": {"expense": 0.25, "revision": 0.25, "lapse": 0.25},
        "disability": {"expense": 0.5, "catastrophe": 0.25},
        "expense": {"revision": 0.5, "lapse": 0.5, "catastrophe": 0.25},
        "lapse": {"catastrophe": 0.25},
    },
    "health_like_life": {  # Article 151
        "health_mortality": {"health_longevity": -0.25, "health_disability": 0.25, "health_expense": 0.25},
        "health_longevity": {"health_expense": 0.25, "health_revision": 0.25, "health_lapse": 0.25},
        "health_disability": {"health_expense": 0.5},
        "health_expense": {"health_revision": 0.5, "health_lapse": 0.5},
    },
    "health": {"health_like_life": {"health_catastrophe": 0.25}},  # Article 144
    "equity": {"equity_type_1": {"equity_type_2": 0.75}},  # Article 168(4)
    "market": {  # Article 164(3), where rates fall
        "interest": {"equity": 0.5, "property": 0.5, "spread": 0.5, "currency": 0.25},
        "equity": {"property": 0.75, "spread": 0.75, "currency": 0.25},
        "property": {"spread": 0.5, "currency": 0.25},
        "spread": {"currency": 0.25},
        "concentration": {},
    },
    "basic": {  # Annex IV of Directive 2009/138
        "market": {"counterparty": 0.25, "life": 0.25, "health": 0.25, "non_life": 0.25},
        "counterparty": {"life": 0.25, "health": 0.25, "non_life": 0.5},
        "life": {"health": 0.25},
    },
}
APART_IF_RATES_RISE = ("equity", "property", "spread")  # Article 164(3): their correlation with interest is then 0


class RateShock(NamedTuple):
    """Each is by term in years. They are linear between terms, and level beyond."""

    relative: Mapping[float, float]
    added: Mapping[float, float]

    def moved(self, terms: Floats, rates: Floats) -> Floats:
        """How far."""
        relative, added = (np.interp(terms, list(each), list(each.values())) for each in self)
        return relative * rates + added


def _by_year(percentages: str, last: Mapping[float, float]) -> dict[float, float]:
    return {float(year): float(figure) / 100 for year, figure in enumerate(percentages.split(), 1)} | dict(last)


class Rules(NamedTuple):
    cost_of_capital: float  # Article 39
    tapers: bool  # Article 37
    largest_adjustment: float  # Article 172(4)
    correlations: Pairs  # that differ from those above
    up: RateShock  # Article 166
    down: RateShock  # Article 167
    floors: Mapping[float, float] | None  # of a fallen rate; None: a negative rate does not fall, and any rises a point
    ultimate_shock: float | None  # of the ultimate forward rate; None: the shocked curve is not extrapolated again

    def shocked(self, terms: Floats, rates: Floats, direction: str) -> Floats:
        """Annually compounded spot rates, before any floor."""
        if self.floors is None and direction == "up":
            return rates + np.maximum(self.up.moved(terms, np.abs(rates)), LEAST_RISE)
        if self.floors is None:
            return rates - self.down.moved(terms, np.maximum(rates, 0))
        return rates + self.up.moved(terms, rates) if direction == "up" else rates - self.down.moved(terms, rates)

    def floored(self, terms: Floats, rates: Floats, direction: str) -> Floats:
        if self.floors is None or direction == "up":
            return rates
        return np.maximum(rates, np.interp(terms, list(self.floors), list(self.floors.values())))


RULES = {
    2015: Rules(
        cost_of_capital=0.06,
        tapers=False,
        largest_adjustment=0.1,
        correlations={},
        up=RateShock(_by_year("70 70 64 59 55 52 49 47 44 42 39 37 35 34 33 31 30 29 27 26", {90: 0.2}), {0: 0}),
        down=RateShock(_by_year("75 65 56 50 46 42 39 36 33 31 30 29 28 28 27 28 28 28 29 29", {90: 0.2}), {0: 0}),
        floors=None,
        ultimate_shock=None,
    ),
    2027: Rules(
        cost_of_capital=0.0475,
        tapers=True,
        largest_adjustment=0.13,
        correlations={"interest": {"spread": 0.25}},
        up=RateShock(
            _by_year(
                "61 53 49 46 45 41 37 34 32 30 30 30 30 29 28 28 27 26 26 25 25 24 24 23 22 "
                "22 21 21 20 20 20 20 20 20 20 20 21 21 21 21 21 21 21 21 21 21 21 21 21 21",
                {90: 0.2},
            ),
            _by_year(
                "2.14 1.86 1.72 1.61 1.58 1.44 1.30 1.19 1.12 1.05 1.05 1.05 1.05 1.02 0.98 0.98 0.95 0.91 0.91 0.88 "
                "0.87 0.85 0.82 0.80 0.78 0.76 0.74 0.72 0.70 0.69 0.70 0.71 0.71 0.71 0.71 0.72 0.72 0.72 0.73 0.73 "
                "0.74 0.74 0.75 0.75 0.75 0.75 0.75 0.74 0.74 0.73",
                {60: 0},
            ),
        ),
        down=RateShock(
            _by_year(
                "58 51 44 40 40 38 37 38 39 40 41 42 43 44 45 47 48 49 49 50 49 50 51 51 52 "
                "52 53 53 53 53 53 53 54 54 54 54 55 55 56 57 57 58 59 61 62 62 63 64 64 65",
                {90: 0.2},
            ),
            _by_year(
                "1.16 0.99 0.83 0.74 0.71 0.67 0.63 0.62 0.61 0.61 0.60 0.60 0.59 0.58 0.57 0.56 0.55 0.54 0.52 0.50 "
                "0.49 0.49 0.48 0.48 0.47 0.46 0.45 0.44 0.42 0.41 0.40 0.39 0.37 0.36 0.35 0.34 0.33 0.32 0.31 0.30 "
                "0.29 0.28 0.27 0.26 0.25 0.23 0.22 0.21 0.19 0.18",
                {60: 0},
            ),
        ),
        floors={7: -0.0125, 20: -0.00893},  # Article 167(1)
        ultimate_shock=0.0015,  # Articles 166(2a) and 167(2a)
    ),
}
SMOOTHING_POINT_OF_EURO = 20  # years: Article 77a(3) of Directive 2009/138
EARLIEST_SMOOTHING_POINT = 10  # that we assume of any other currency
