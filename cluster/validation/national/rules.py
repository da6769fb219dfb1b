"""The products' rules, as a user would write them in a plugin. All go by monthly steps.

lifelib takes a month's decrements in an order of its own, so some chances are turned into ours: deaths, then moves
among the survivors, then lapses among those who stay.
"""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar

from numba.extending import register_jitable

from valuation import Amount, Contract, Decrement, Factor, Flag, Rate, WithStates, choice, flows, move, state_flows
from valuation.contracts.contract import Clock, Flows, State, Terms
from valuation.contracts.states import StateFlows

HEALTHY, SICK, RECOVERING = range(3)
PAYING, WAIVED, LAPSED, REINSTATED, BEREAVED = range(5)
ACCELERATED = 0


@register_jitable
def monthly(yearly: float) -> float:
    return float(1 - (1 - yearly) ** (1 / 12))


@register_jitable
def yearly(monthly: float) -> float:
    return 1 - (1 - monthly) ** 12


@register_jitable
def years_in_force(clock: Clock) -> int:
    return round(clock.months_in_force) // 12


class IncomeProtection(WithStates):
    """Lapses come before sickness, and recoveries before deaths. Only those who stay sick are paid."""

    states: ClassVar[Mapping[str, int]] = {"healthy": 0, "sick": 48}

    type: str = "uk_income_protection"
    premium: Amount = 0.0
    benefit: Amount = 0.0
    escalation: Rate = 0.0
    inception: Decrement = 0.0
    recovery: Decrement = 0.0
    deaths_in_claim: Decrement = 0.0
    ends_on_recovery: Flag = False

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, StateFlows]:
        years = years_in_force(clock)
        if clock.in_state == HEALTHY:
            falling_sick = (1 - terms.lapse) * terms.inception
            return state, state_flows(
                premium=terms.premium * (1 + 1.5 * terms.escalation) ** years / 12,
                lapse_factor=1 / (1 - falling_sick),
                moves=(move(SICK, falling_sick),),
            )
        dying = (1 - terms.recovery) * terms.deaths_in_claim
        recovering = terms.recovery / (1 - dying)
        return state, state_flows(
            arrears=(1 - recovering) * terms.benefit * (1 + terms.escalation) ** years / 12,
            expense=300 * 1.03**years / 12,
            death_rate=yearly(dying),
            lapse_factor=terms.ends_on_recovery * recovering / terms.lapse,
            moves=(move(HEALTHY, (1 - terms.ends_on_recovery) * recovering),),
        )


class CriticalIllness(WithStates):
    """It pays once, on illness or, if accelerated, on an earlier death. Smaller claims leave it in force."""

    states: ClassVar[Mapping[str, int]] = {"healthy": 0, "ill": 0}

    type: str = "uk_critical_illness"
    cover: Annotated[str, choice("accelerated", "standalone")] = "accelerated"
    premium: Amount = 0.0
    benefit: Amount = 0.0
    escalation: Rate = 0.0
    illness: Factor = 0.0  # these three are yearly
    deaths: Factor = 0.0
    second_life: Factor = 0.0
    covers_children: Flag = False

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, StateFlows]:
        if clock.in_state == SICK:
            return state, state_flows(lapse_factor=0.0)
        years = years_in_force(clock)
        benefit = terms.benefit * (1 + terms.escalation) ** years
        ending = monthly(1 - (1 - terms.illness - terms.deaths) * (1 - terms.second_life))
        claiming = monthly(0.97 * terms.illness)  # the others do not survive the diagnosis for long enough
        partial_claims = 0.15 * terms.illness * min(benefit / 4, 25_000)
        childrens_claims = terms.covers_children * 0.0004 * min(benefit / 2, 25_000)
        dying = ending - claiming
        return state, state_flows(
            premium=terms.premium * (1 + 1.5 * terms.escalation) ** years / 12,
            advance=(partial_claims + childrens_claims) / 12,
            death=benefit if terms.cover == ACCELERATED else 0.0,
            expense=30 * 1.03**years / 12 + 250 * ending,
            death_rate=yearly(dying),
            moves=(move(SICK, claiming / (1 - dying), benefit),),
        )


@register_jitable
def _after_a_death(terms: Terms, month: float) -> tuple[float, float]:
    """What a death in this month pays at once, and the share of deaths that start an income."""
    instalments = max(terms.months_of_cover - month, terms.months_guaranteed)
    discount = 1.0065 ** (-1 / 12)
    commuted = terms.income * discount * (1 - discount**instalments) / (1 - discount)
    in_last_illness = min(commuted / 1.0065**0.5 - terms.premium / 2, 30_000_000)
    early = 0.05 * terms.has_living_needs * (month < terms.months_of_cover - 12)
    first_payment = commuted if terms.is_commuted else terms.income
    return early * in_last_illness + (1 - early) * first_payment, (1 - early) * (1 - terms.is_commuted)


class IncomeAfterDeath(WithStates):
    """A monthly income to the end of the cover, and for at least some months. Lapsed policies may come back."""

    states: ClassVar[Mapping[str, int]] = {"paying": 0, "waived": 0, "lapsed": 4, "reinstated": 0, "bereaved": 60}
    after_death: ClassVar[tuple[str, ...]] = ("bereaved",)
    times_its_premiums: ClassVar[bool] = True

    type: str = "jp_income_guarantee"
    premium: Amount = 0.0
    income: Amount = 0.0
    deaths: Factor = 0.0
    months_of_cover: Factor = 0.0
    months_guaranteed: Factor = 0.0
    is_commuted: Flag = False
    has_living_needs: Flag = False
    waiver: Decrement = 0.0
    reinstatement: Factor = 0.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, StateFlows]:
        month = round(clock.months_in_force)
        premium = expense = death = deaths = advance = to_bereaved = to_other = to_lapsed = lapse_factor = 0.0
        other = PAYING
        if clock.in_state == BEREAVED:
            is_due = month < terms.months_of_cover or clock.months_in_state + 1 < terms.months_guaranteed
            advance, expense = is_due * terms.income, is_due * 200.0
        elif clock.in_state == LAPSED:
            other, to_other = REINSTATED, 1.0 * (clock.months_in_state == 4)
        elif month < terms.months_of_cover:
            premium = 0.0 if clock.in_state == WAIVED else terms.premium * clock.premium_due
            expense, deaths = 4000 * 1.01 ** years_in_force(clock) / 12, terms.deaths
            death, to_bereaved = _after_a_death(terms, month)
            if clock.in_state == PAYING:
                other, to_other = WAIVED, terms.waiver
            elif clock.in_state == WAIVED:
                to_other = monthly(0.1)
            else:
                premium += terms.premium / 2 * 1.0065**0.25  # six months' arrears, with interest
                to_other = 1.0
            to_other *= 1 - terms.lapse
            to_lapsed = terms.lapse * terms.reinstatement
            lapse_factor = (1 - terms.reinstatement) / (1 - to_other - to_lapsed)
        moves = move(other, to_other), move(LAPSED, to_lapsed), move(BEREAVED, to_bereaved)
        return state, state_flows(
            premium, advance, death, expense=expense, death_rate=deaths, lapse_factor=lapse_factor, moves=moves
        )


class OccupationalDisability(WithStates):
    """A claim is fixed at the pension insured then, and rises on its own anniversaries. It outlasts recovery."""

    states: ClassVar[Mapping[str, int]] = {"active": 0, "disabled": 504, "recovering": 2}
    times_its_premiums: ClassVar[bool] = True

    type: str = "de_disability"
    premium: Amount = 0.0
    share_billed: Factor = 1.0
    pension: Amount = 0.0  # a month
    insured_growth: Rate = 0.0
    claim_growth: Rate = 0.0
    months_waiting: Factor = 0.0
    last_age: Factor = 0.0
    return_to_work: Factor = 0.0  # in months of the pension
    inception: Decrement = 0.0
    recovery: Decrement = 0.0
    deaths: Factor = 0.0  # these two are yearly
    deaths_in_claim: Factor = 0.0
    select_factor: Factor = 1.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, StateFlows]:
        insured = (1 + terms.insured_growth) ** years_in_force(clock)
        is_active, months = clock.in_state == HEALTHY, clock.months_in_state
        is_waiting = clock.in_state == SICK and months < terms.months_waiting
        premium = terms.premium * insured * clock.premium_due * (is_active or is_waiting)
        is_paid = not (is_active or is_waiting) and clock.age < terms.last_age - 1e-9
        expense = 1.5 + 0.09 * premium + 12 * is_paid
        deaths, lapse_factor, level_growth = terms.deaths, 0.0, 1.0
        if is_active:
            claiming = (1 - terms.lapse) * terms.inception
            expense += 800 * (1 - monthly(deaths)) * claiming
            lapse_factor, leaving = 1 / (1 - claiming), move(SICK, claiming, level=insured)
        elif clock.in_state == SICK:
            deaths = terms.deaths_in_claim * terms.select_factor
            level_growth = 1 + terms.claim_growth * (months % 12 == 11)
            leaving = move(RECOVERING, terms.recovery)
        else:
            leaving = move(HEALTHY, 1.0 * (months == 2), terms.return_to_work * terms.pension)
        return state, state_flows(
            premium=terms.share_billed * premium,
            advance=terms.pension * is_paid,
            expense=expense,
            death_rate=deaths,
            lapse_factor=lapse_factor,
            level_growth=level_growth,
            moves=(leaving,),
        )


class DeathOrInvalidity(WithStates):
    """Its yearly rates of the two add up. While it waits, a death only refunds the premiums."""

    states: ClassVar[Mapping[str, int]] = {"insured": 0, "invalid": 0}
    times_its_premiums: ClassVar[bool] = True

    type: str = "fr_term"
    premium: Amount = 0.0
    instalment_fee: Amount = 0.0
    benefit: Amount = 0.0
    share_covered: Factor = 1.0  # suicide is not, at first
    years_waiting: Factor = 0.0
    invalidity_until: Factor = 0.0

    @staticmethod
    def start(terms: Terms) -> State:
        return (0.0,)

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, StateFlows]:
        if clock.in_state == SICK:
            return state, state_flows(lapse_factor=0.0)
        premium = (terms.premium + terms.instalment_fee) * clock.premium_due
        premiums_paid = state[0] + premium
        is_waiting = years_in_force(clock) < terms.years_waiting
        invalidity = 0.2 * (clock.age < terms.invalidity_until - 1e-9)  # for each death
        claiming = monthly(clock.death_rate * (1 + invalidity))
        dying = claiming / (1 + invalidity)
        return (premiums_paid,), state_flows(
            premium=premium,
            death=terms.share_covered * (premiums_paid if is_waiting else terms.benefit),
            expense=25 * 1.02 ** years_in_force(clock) / 12 + 150 * claiming,
            death_scale=12 * math.log1p(-dying) / math.log1p(-clock.death_rate),
            lapse_factor=1.0 * (clock.steps_left >= 12),
            moves=(move(SICK, (claiming - dying) / (1 - dying), 0.0 if is_waiting else terms.benefit),),
        )


class LevelTerm(Contract):
    """When the level premium ends, that whole year's lapses fall in its last month."""

    output_names: ClassVar[tuple[str, ...]] = ("premium_tax",)
    times_its_premiums: ClassVar[bool] = True

    type: str = "us_term"
    premium: Amount = 0.0
    death_benefit: Amount = 0.0
    level_years: Factor = 0.0

    @staticmethod
    def start(terms: Terms) -> State:
        return ()

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        premium = terms.premium * clock.premium_due
        tax = 0.02 * premium
        lapse_factor = 1.0
        if years_in_force(clock) + 1 == terms.level_years:
            lapse_factor = yearly(terms.lapse) / terms.lapse if clock.ends_policy_year else 0.0
        return state, flows(
            premium=premium,
            death=terms.death_benefit,
            expense=tax + 30 * 1.02 ** (clock.months_in_force / 12) / 12,
            lapse_factor=lapse_factor,
            outputs=(tax,),
        )
