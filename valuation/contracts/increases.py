"""Yearly increases of a pension that follow prices, fall on a date of their own, or differ in deferral."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from scenarios.base.settings import Array, Floats, Settings, problem, refusal
from scenarios.market.inflation import LONGEST_LAG
from valuation.contracts.contract import Contract
from valuation.contracts.dates import ELAPSED, INSTANT, PAYMENTS_FROM
from valuation.contracts.links import Link, PolicyTerms, PriceIndex
from valuation.contracts.parameters import ABSENT, Flag, Parameter, nearest_step

Bound = Annotated[float | None, Parameter(low=-1, high=1, usual=0.2, if_absent=ABSENT)]
Parameters = Mapping[str, Floats] | PolicyTerms


class IndexLink(Settings):
    share: Annotated[float | None, Parameter(high=10, usual=2, if_absent=ABSENT)] = Field(
        default=None,
        description="The increase is this share of the index's rise over a year. The default is 1 if there is a "
        "floor or a cap, and otherwise there is no link.",
        examples=[1],
    )
    floor: Bound = Field(default=None, description="The increase is at least this rate.", examples=[0])
    cap: Bound = Field(default=None, description="The increase is at most this rate.", examples=[0.05])
    lag: Annotated[float, Parameter(high=LONGEST_LAG)] = Field(
        default=0.0, description="The increase follows the year that ended so many months before it.", examples=[3]
    )


class RevaluationLink(IndexLink):
    cumulative: Flag = Field(
        default=False,
        description="If true, the floor and the cap compound from today, and bound the whole rise in deferral.",
        examples=[True],
    )


IN_PAYMENT, IN_DEFERRAL = "index_link", "revaluation_link"
IncreaseMonth = Annotated[float | None, Parameter(high=12, allowed=tuple(range(1, 13)), if_absent=ABSENT)]


def keys_of(link: str) -> tuple[str, ...]:
    table = RevaluationLink if link == IN_DEFERRAL else IndexLink
    return tuple(f"{link}.{key}" for key in table.model_fields)


LINK_KEYS = (*keys_of(IN_PAYMENT), *keys_of(IN_DEFERRAL))


def refuse_empty_links(contract: Contract) -> None:
    for link in contract.price_links:
        if contract.sets(link) and not getattr(contract, link).model_fields_set:
            raise refusal(problem((link,), "this table is empty. Write share = 1 for the whole rise in prices."))


def has_own_dates(terms: Parameters) -> Array:
    return terms["increase_month"] != ABSENT


def is_linked(terms: Parameters, link: str) -> Array:
    return np.asarray(np.any([terms[f"{link}.{key}"] != ABSENT for key in ("share", "floor", "cap")], axis=0))


def follows_prices(terms: Parameters, link: str) -> Array:
    return is_linked(terms, link) & (terms[f"{link}.share"] != 0)


def is_revalued(terms: Parameters) -> Array:
    """Whether deferral has terms of its own."""
    return (terms["revaluation"] != ABSENT) | is_linked(terms, IN_DEFERRAL)


def _months_to_increase(terms: Parameters, months_into_year: float) -> Floats:
    """One that falls tomorrow is at 0."""
    month = terms["increase_month"]
    return np.where(month == ABSENT, 12, (np.maximum(month, 1) - 1 - months_into_year) % 12)


def first_increase(terms: Parameters, months_into_year: float, steps_per_year: int) -> Array:
    """Its time, to the nearest step."""
    return nearest_step(_months_to_increase(terms, months_into_year) / 12, steps_per_year).astype(int)


def months_looked_back(terms: Parameters, links: Sequence[str], months_into_year: float, steps_per_year: int) -> Floats:
    """From today to the earliest level of the index that each policy may need. NaN if it needs none at all."""
    before_first_year = 12 - 12 * first_increase(terms, months_into_year, steps_per_year) / steps_per_year
    lags = [np.where(follows_prices(terms, link), terms[f"{link}.lag"], np.nan) for link in links]
    return np.asarray(before_first_year + np.fmax.reduce(lags))


class Collar(NamedTuple):
    """An increase of fixed + clip(share × the index's rise over a year, floor, cap)."""

    fixed: tuple[float, ...]  # by increase; the last repeats
    share: float = 0.0
    floor: float = -np.inf
    cap: float = np.inf
    lag: float = 0.0  # months
    is_cumulative: bool = False

    def growth(self, index: PriceIndex, times: Array, earlier: int) -> Floats:
        """[increase, scenario]: what 1 has become after each increase at these times, with so many before them."""
        fixed = 1 + np.take(self.fixed, earlier + np.arange(len(times)), mode="clip")[:, None]
        linked = np.zeros_like(fixed)
        if self.share:
            observed = times / index.steps_per_year - self.lag / 12
            linked = self.share * (index.at(observed) / index.at(observed - 1) - 1)
        if not self.is_cumulative:
            return np.cumprod(fixed + np.clip(linked, self.floor, self.cap), axis=0)
        least, most = (np.cumprod(np.maximum(fixed + bound, 0), axis=0) for bound in (self.floor, self.cap))
        return np.clip(np.cumprod(fixed + linked, axis=0), least, most)


@dataclass(frozen=True, kw_only=True)
class Increases(Link):
    first: int  # the time of the first
    in_payment: Collar
    in_deferral: Collar | None = None
    deferred: int = 0  # how many are on the terms of deferral

    def _levels_in_deferral(self, index: PriceIndex, times: Array) -> list[Floats]:
        """After each of the increases at these times."""
        return list(self.in_deferral.growth(index, times, 0)) if self.in_deferral else []

    def levels(self, index: PriceIndex) -> Floats:
        times = np.arange(self.first, index.times, index.steps_per_year)
        levels = [np.ones(1), *self._levels_in_deferral(index, times[: self.deferred])]
        levels += list(levels[-1] * self.in_payment.growth(index, times[self.deferred :], self.deferred))
        return np.array(np.broadcast_arrays(*levels))[self.changes_by(times, index.times)]


def collar_of(terms: PolicyTerms, policy: int, first: int, fixed: str, link: str) -> Collar:
    def own(key: str, default: float) -> float:
        figure = float(terms[f"{link}.{key}"][policy])
        return default if figure == ABSENT else figure

    rates = tuple(0.0 if rate == ABSENT else rate for rate in terms.yearly(fixed, policy, first))
    if all(terms[f"{link}.{key}"][policy] == ABSENT for key in ("share", "floor", "cap")):
        return Collar(rates)
    is_cumulative = link == IN_DEFERRAL and bool(own("cumulative", 0))
    return Collar(rates, own("share", 1.0), own("floor", -np.inf), own("cap", np.inf), own("lag", 0.0), is_cumulative)


def _first_raised_step(terms: PolicyTerms, in_arrears: Array, months_into_year: float) -> Array:
    """Where a step has at most one dated instalment in advance, its date says whether it has the increase."""
    per_year = terms.steps_per_year
    frequency = terms["payment_frequency"]
    is_dated = (frequency > 0) & (per_year % np.maximum(frequency, 1) == 0) & ~in_arrears
    within_step = (terms.dates[:, PAYMENTS_FROM] * per_year / 12 + INSTANT) % 1
    by_date = np.ceil(_months_to_increase(terms, months_into_year) * per_year / 12 - within_step - INSTANT)
    return np.where(is_dated, by_date, first_increase(terms, months_into_year, per_year)).astype(int)


def _years_missed(terms: PolicyTerms, first: Array) -> Array:
    """The increases that come before new business enters."""
    entry = np.maximum(-terms.duration, 0)
    return np.where(entry > 0, (entry - first) // terms.steps_per_year + 1, 0)


def increases_throughout(terms: PolicyTerms, months_into_year: float) -> Iterator[tuple[Link, Array]]:
    """For benefits that have no deferral. Each link comes with the positions of its policies."""
    first = first_increase(terms, months_into_year, terms.steps_per_year)
    first += terms.steps_per_year * _years_missed(terms, first)
    chosen = terms.may_be_nonzero("indexation") | is_linked(terms, IN_PAYMENT)
    for alike in terms.alike(chosen, ("indexation", *keys_of(IN_PAYMENT)), [first]):
        one = alike[0]
        in_payment = collar_of(terms, one, first[one], "indexation", IN_PAYMENT)
        yield Increases(in_arrears=True, first=int(first[one]), in_payment=in_payment), alike


def increases_of(
    terms: PolicyTerms, in_arrears: Array, months_into_year: float, is_active: Array | bool = False
) -> Iterator[tuple[Increases, Array]]:
    """Each with the positions of its policies. A plain `indexation` is left to the rule, unless a member is active."""
    per_year = terms.steps_per_year
    entry = np.maximum(-terms.duration, 0)
    first = _first_raised_step(terms, in_arrears, months_into_year)
    years_missed = _years_missed(terms, first)
    first += per_year * years_missed

    # An increase at the very end of the deferral is still on its terms. A result with no true dates goes by steps.
    months_beyond = terms.dates[:, PAYMENTS_FROM] - _months_to_increase(terms, months_into_year) - 12 * years_missed
    by_steps = np.where(terms["deferral"] > 0, (entry + terms["deferral"] - first) // per_year + 1, 0)
    is_deferred = terms.dates[:, PAYMENTS_FROM] > np.maximum(-terms.dates[:, ELAPSED], 0) + INSTANT
    by_dates = np.where(is_deferred, np.floor((months_beyond + INSTANT) / 12) + 1, 0)
    has_revaluation = is_revalued(terms)
    deferred = np.where(has_revaluation | is_active, np.where(np.isnan(months_beyond), by_steps, by_dates), 0)
    deferred = np.maximum(deferred, 0).astype(int)
    has_own_terms = deferred > 0

    chosen = has_own_terms | is_linked(terms, IN_PAYMENT) | has_own_dates(terms)
    for alike in terms.alike(chosen, ("indexation", "revaluation", *LINK_KEYS), (first, deferred, in_arrears)):
        one = alike[0]
        in_deferral = ("revaluation", IN_DEFERRAL) if has_revaluation[one] else ("indexation", IN_PAYMENT)
        link = Increases(
            in_arrears=bool(in_arrears[one]),
            first=int(first[one]),
            in_payment=collar_of(terms, one, first[one], "indexation", IN_PAYMENT),
            in_deferral=collar_of(terms, one, first[one], *in_deferral) if deferred[one] else None,
            deferred=int(deferred[one]),
        )
        yield link, alike


def faults_of_links(terms: Mapping[str, Floats], links: Sequence[str]) -> Iterator[tuple[Array, str, str]]:
    for link in links:
        floor, cap = terms[f"{link}.floor"], terms[f"{link}.cap"]
        yield (cap != ABSENT) & (floor > cap), f"its {link} has a floor above its cap", "Correct one of the two."
        has_other_keys = (terms[f"{link}.lag"] > 0) | (terms.get(f"{link}.cumulative", 0.0) > 0)
        yield has_other_keys & ~is_linked(terms, link), f"its {link} has no share", "Give it: 1 is the whole rise."
