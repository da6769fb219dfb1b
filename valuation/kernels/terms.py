"""A policy's parameters at a step: its own figure, else its table's, else its contract's for that policy year."""

from typing import Any, NamedTuple

import numpy as np

from scenarios.assumptions.keys import Moment
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats

NEVER = 1 << 40  # a step
OWN_FIGURE = -1  # in place of a policy's start in a table
SPAN_OF_YEARS = LAST_AGE + 2  # no policy year, age or distance from today's year is larger
TIME_VALUES = 2 * SPAN_OF_YEARS


class PremiumPlaces(NamedTuple):
    """The positions of the parameters that go by a premium's own date, and −1 for one that does not."""

    frequency: int = -1
    premium: int = -1
    growth: int = -1
    commission: int = -1
    ceded_commission: int = -1


class Shared(NamedTuple):
    """What the policies of one contract have in common. Figures are as the rule sees them."""

    standard: Floats  # [policy year, parameter]; the last year repeats
    tabled: Array  # the parameter of each table that runs with time
    figures: Floats  # those tables, end to end
    offsets: Array  # [table, time key, value]: from a combination's start to the band of that value
    last_policy_year: int  # that differs from the year before
    by_age: bool
    by_calendar: bool
    today: float  # as a year and its fraction
    steps_per_year: int
    expense_factor: float  # a stress's, on expenses that the rule itself pays
    is_net: bool  # of reinsurance
    premium_places: PremiumPlaces
    for_partner: bool = False  # they are a partner's leg
    counts_start: bool = True  # false leaves out what is paid at a step's start
    counts_end: bool = True
    pays_extra_lapses: bool = False  # it pays only what the surrender of all who stay would cost, at each year's end
    central: Floats = np.zeros((0, 0))  # [cohort, time]: survival with no shocks, if the rule needs it
    reserves: Floats = np.zeros((0, 2))  # [each policy's times, the reserve or its benefits], if the rule needs them
    inflation_shift: float = 0.0  # what a stress adds to expense_inflation
    states: Any = 0  # the `Layout` of a contract that has any


def first_calendar_year(today: float) -> int:
    """That of the first value in `Shared.offsets`."""
    return int(today) - SPAN_OF_YEARS


class Policies(NamedTuple):
    """Policies of one contract. Ages and durations are today's, in steps."""

    shared: Shared
    given: Floats  # [policy, parameter]; NaN where the contract's value or table applies
    table_starts: Array  # [policy, table]: where its combination starts in `Shared.figures`, or OWN_FIGURE
    table_factors: Floats
    lives: Floats
    steps: Array  # to project
    term: Array  # to its end, which is the same unless the projection stops early
    age: Array
    duration: Array  # negative for new business, which waits to enter
    dates: Floats  # [policy, column], as in `contracts.dates`
    is_entering: Array  # today or later, and so pays the initial expense
    first_premium: Floats  # yearly, if a commission goes by it
    first_commission: Floats  # on a whole first year of premiums
    surplus: Floats  # the share of its death benefit above the retention
    mix: Array  # the row of `Paths.growth`, or HELD or REBALANCED
    holdings: Floats  # [policy, fund]: the shares of a mix of the policy's own
    kept: Floats  # [policy, fund]: the part of a holding that its fund's fee leaves each step
    cohort: Array  # its row in `Shared.central`
    reserves_at: Array  # its first row in `Shared.reserves`
    first_market: Array  # where in the `Paths` its scenarios start: 0, unless policies have bundles of their own

    def rows(self, chosen: slice | Array) -> "Policies":
        return Policies(self.shared, *[column[chosen] for column in self[1:]])

    @property
    def first_step(self) -> Array:
        return np.maximum(-self.duration, 0)

    def parameter_at(self, parameter: int, steps: Array) -> Floats:
        """As [policy, step], like `steps`. The kernels do the same in `resolving.resolve`."""
        shared = self.shared
        now = Moment.of(self.age[:, None], self.duration[:, None], steps, shared.steps_per_year, shared.today)
        found = shared.standard[np.minimum(now.policy_year, len(shared.standard)) - 1, parameter]
        for table in np.flatnonzero(shared.tabled == parameter):
            values = now._replace(calendar_year=now.calendar_year - first_calendar_year(shared.today))
            bands = sum(
                offsets.take(value, mode="clip") for offsets, value in zip(shared.offsets[table], values, strict=True)
            )
            starts = np.maximum(self.table_starts[:, [table]], 0)
            found = shared.figures[starts + bands] * self.table_factors[:, [table]]
        given = self.given[:, [parameter]]
        return np.where(np.isnan(given), found, given)

    def opening(self, parameter: int) -> Floats:
        """Each policy's figure in its first step."""
        return self.parameter_at(parameter, self.first_step[:, None])[:, 0]

    def opening_terms(self) -> Floats:
        """The same for all: [policy, parameter]."""
        standard = self.shared.standard.take(self.duration // self.shared.steps_per_year, axis=0, mode="clip")
        found = np.where(np.isnan(self.given), standard, self.given)
        for parameter in self.shared.tabled:
            found[:, parameter] = self.opening(parameter)
        return found
