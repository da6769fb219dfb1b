"""Pensions and annuities: immediate or deferred, level or rising, guaranteed for a time, and for a partner too."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base import limits
from scenarios.base.settings import Array, Floats, problem, refusal
from valuation.contracts import increases
from valuation.contracts.contract import Clock, Contract, Flows, State, Terms, flows
from valuation.contracts.increases import IN_DEFERRAL, IN_PAYMENT, IncreaseMonth, IndexLink, RevaluationLink
from valuation.contracts.legs import ALIVE, MEMBER, ONLY_SECOND_ALIVE, PARTNER, SECOND_LESS_FIRST, Leg
from valuation.contracts.links import Calendar, InPool, Link, PolicyTerms
from valuation.contracts.parameters import ABSENT, AgeGap, Amount, ByYear, Flag, Parameter, Period, Rate
from valuation.contracts.reach import names_read_by
from valuation.contracts.shared_terms import EACH_STEP, Frequency

ADVANCE, ARREARS = 0, 1
TODAY, RETIREMENT = 0, 1


class Annuity(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("yearly payment", "")
    may_be_given_up: ClassVar[bool] = False
    leg_parameters: ClassVar[tuple[str, ...]] = ("reversion", "guarantee_period")
    link_parameters: ClassVar[tuple[str, ...]] = ("revaluation", "increase_month", *increases.LINK_KEYS)
    linked_benefit: ClassVar[str] = "payment"
    left_to_links: ClassVar[tuple[str, ...]] = ("indexation",)
    price_links: ClassVar[tuple[str, ...]] = (IN_PAYMENT, IN_DEFERRAL)
    option_parameters: ClassVar[tuple[str, ...]] = ("index_link.floor", "revaluation_link.floor")

    type: str = "annuity"
    payment: Amount = Field(
        default=0.0,
        description="This is today's yearly amount, whether it is in payment or deferred.",
        examples=[12_000],
    )
    deferral: Period = Field(
        default=0.0, description="Payments start so many years after the valuation date.", examples=[10]
    )
    indexation: Rate = Field(
        default=0.0,
        description="The payment rises by this rate on each anniversary of the valuation date, in deferral too.",
        examples=[0.01],
    )
    timing: Annotated[str, Parameter(choices=("advance", "arrears"))] = Field(
        default="advance", description="Payments are made in advance or in arrears.", examples=["arrears"]
    )
    retirement_age: Annotated[float | None, Parameter(high=limits.LAST_AGE, if_absent=ABSENT)] = Field(
        default=None,
        description="Payments start at this age. A row's `deferral` counts first, and then its `retirement_date`.",
        examples=[67],
    )
    guarantee_period: Period = Field(
        default=0.0,
        description="Payments are certain for so many more years, from the deferral's end or else from today.",
        examples=[5],
    )
    reversion: Annotated[float, Parameter(high=1)] = Field(
        default=0.0,
        description="A surviving partner gets this share of the payment, after a death in deferral too.",
        examples=[0.6],
    )
    partner_probability: Annotated[float, Parameter(high=1)] = Field(
        default=1.0,
        description="There is a partner with this probability. It also multiplies the pension of a known partner, so "
        "set it to 1 in those rows.",
        examples=[0.8],
    )
    partner_probability_at: Annotated[str, Parameter(choices=("today", "retirement"))] = Field(
        default="today",
        description="The probability of a partner holds today, or at retirement. With the second, the partner cannot "
        "die before the deferral ends.",
        examples=["retirement"],
    )
    partner_age_gap: AgeGap = Field(
        default=None,
        description="This is the partner's age less the member's, where the row gives no age for the partner.",
        examples=[-3],
    )
    increase_month: IncreaseMonth = Field(
        default=None,
        description="Increases fall on the first of this month, to the nearest step. By default they fall on "
        "anniversaries of the valuation date.",
        examples=[4],
    )
    index_link: IndexLink = Field(
        default=IndexLink(),
        description="This adds an increase that follows the price index.",
        examples=[{"floor": 0, "cap": 0.05}],
    )
    revaluation: Annotated[ByYear | None, Parameter(-1, 100, 0.2, by_policy_year=True, if_absent=ABSENT)] = Field(
        default=None,
        description="This rate replaces `indexation` for increases up to and including the deferral's end.",
        examples=[0.02],
    )
    revaluation_link: RevaluationLink = Field(
        default=RevaluationLink(),
        description="This link replaces `index_link` for increases up to and including the deferral's end.",
        examples=[{"cap": 0.025, "cumulative": True}],
    )
    pool: str | None = Field(
        default=None,
        description="The funding ratio of this pool sets the pension's increases and cuts.",
        examples=["scheme"],
    )
    payment_frequency: Frequency = Field(
        default=None,
        description="The annuity is paid in so many instalments a year, on the policy's own dates. By default some "
        "is paid in each step.",
        examples=[12],
    )
    revision_risk: Flag = Field(
        default=False,
        description="If true, the payment may be revised, and takes the standard formula's revision shock.",
        examples=[True],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.payment, 1.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        _, index = state
        paid = terms.payment * index * clock.payment_due
        if clock.for_partner:
            paid *= terms.reversion
        elif (
            clock.step < terms.deferral and terms.payment_frequency == EACH_STEP
        ):  # dated instalments wait by themselves
            paid = 0.0
        if clock.ends_year:
            index *= 1 + terms.indexation
        return (terms.payment * index, index), flows(
            advance=paid if terms.timing == ADVANCE else 0.0,
            arrears=paid if terms.timing == ARREARS else 0.0,
        )

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return 0.0

    @classmethod
    def policy_legs(cls, terms: Mapping[str, Floats] | PolicyTerms, entry: Array) -> Iterator[Leg]:
        yield Leg(np.ones(len(entry), bool), ALIVE)

        # Through the guarantee, the member counts as alive who was so at its start.
        retirement = entry + terms["deferral"]
        is_guaranteed = terms["guarantee_period"] > 0
        as_guaranteed = MEMBER._replace(stop=retirement)
        guarantee_ends = retirement + terms["guarantee_period"]
        yield Leg(is_guaranteed, SECOND_LESS_FIRST, second=as_guaranteed, until=guarantee_ends, is_extra=True)

        has_partner = (terms["reversion"] > 0) & (terms["partner_probability"] > 0)
        known_alive = np.where(terms["partner_probability_at"] == RETIREMENT, retirement, 0.0)
        widowed = Leg(
            has_partner,
            ONLY_SECOND_ALIVE,
            second=PARTNER._replace(start=known_alive),
            probability=terms["partner_probability"],
            is_extra=True,
            for_partner=True,
        )
        yield widowed
        # Until the guarantee ends, only a death before it began makes a partner's pension.
        during = widowed._replace(applies=has_partner & is_guaranteed, until=guarantee_ends)
        taken_back_during_guarantee = during._replace(status=-ONLY_SECOND_ALIVE)
        widowed_before_retirement = during._replace(applies=during.applies & (retirement > 0), first=as_guaranteed)
        yield taken_back_during_guarantee
        yield widowed_before_retirement

    def benefit_links(self, terms: PolicyTerms, calendar: Calendar) -> Iterator[tuple[Link, Array]]:
        in_arrears = terms["timing"] == ARREARS
        if not self.pool:
            yield from increases.increases_of(terms, in_arrears, calendar.months_into_year)
            return
        next_review = -(-terms.entry // terms.steps_per_year) * terms.steps_per_year
        joins = np.where(terms.entry < 0, -1, next_review)
        for alike in terms.alike(np.ones(len(joins), bool), (), [in_arrears, joins]):
            one = alike[0]
            yield InPool(bool(in_arrears[one]), None if joins[one] < 0 else int(joins[one])), alike

    def later(self, years: float, prices: float) -> Self:
        found = super().later(years, prices)._times(self._rise("indexation", years), "payment")
        if self.sets("retirement_age"):  # whose guarantee has begun depends on the policy
            return found
        return found._counted_down(years, "deferral", "guarantee_period")

    @property
    def in_pool(self) -> str | None:
        return self.pool

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sets("deferral") and self.sets("retirement_age"):
            raise refusal(problem(("retirement_age",), "there is a deferral too. Keep one of the two."))
        increases.refuse_empty_links(self)
        return self

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from increases.faults_of_links(terms, self.price_links)
        if "payment_due" not in names_read_by(type(self).step):
            yield (
                terms["payment_frequency"] != EACH_STEP,
                "its rule pays in every step, and so cannot take payment_frequency",
                "In its step, multiply the yearly payment by clock.payment_due, and not by clock.length.",
            )
        if "for_partner" not in names_read_by(type(self).step):
            yield (
                terms["reversion"] > 0,
                "its rule would pay a partner all that it pays the member",
                "In its step, multiply the payment by terms.reversion if clock.for_partner.",
            )
        if self.pool:
            has_own = (terms["indexation"] != 0) | self.runs_with_time("indexation") | increases.is_revalued(terms)
            yield (
                has_own | increases.is_linked(terms, IN_PAYMENT) | increases.has_own_dates(terms),
                "its pool sets its increases, but it has an indexation, revaluation, link or increase_month of its own",
                "Remove that, or give it a contract outside the pool.",
            )

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        for name in ("lapse", "mass_lapse") if self.keeps_shipped_rule() else ():
            lapses_later = self.runs_with_time(name) and self.has_nonzero(name)
            what = f"it has a {name}, by which a pension would be forfeited for nothing, in payment too"
            yield (terms[name] > 0) | lapses_later, what, f"Set {name} = 0 for it."
