"""Policies that stop paying premiums, and keep less cover.

Those who are paid-up die and lapse as the others do. So a rule need only keep their share, and the sum of their levels.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from numba.extending import register_jitable
from pydantic import Field, model_validator

from scenarios.base.settings import Array, Floats, problem, refusal
from valuation.contracts.contract import Clock, Contract, Flows, State, Terms, flows
from valuation.contracts.parameters import ABSENT, ByYear, Decrement, Parameter
from valuation.contracts.traditional import Traditional
from valuation.contracts.unit_linked import UnitLinked, account_step

AT_ONCE = -1.0  # in place of the rate: all are made paid-up today

_inlined = register_jitable(forceinline=True, error_model="numpy")
_traditional_step = _inlined(Traditional.step)
_opening_account = _inlined(UnitLinked.start)
_account_on_anniversary = _inlined(UnitLinked.on_anniversary)


@_inlined
def _share_of_premiums(terms: Terms, clock: Clock, steps_later: int) -> float:
    """The time in force at the step's start or end, over the time for which premiums are payable. It may pass 1."""
    elapsed = clock.months_in_force / 12 / clock.length + steps_later
    payable = min(terms.premium_term, clock.term / clock.length)
    return elapsed / payable if terms.premium > 0 and payable > 0 else 1.0


@_inlined
def made_paid_up(terms: Terms, clock: Clock, steps_later: int) -> tuple[float, float]:
    """At the step's start or end: the share of those who pay that stop, and the factor on their cover."""
    paid = _share_of_premiums(terms, clock, steps_later)
    rate = max(terms.paid_up, 0.0) if steps_later else 1.0 * (terms.paid_up == AT_ONCE and clock.step == 0)
    factor = paid if terms.paid_up_factor == ABSENT else terms.paid_up_factor
    return rate if paid < 1 - 1e-9 else 0.0, factor


class MayBePaidUp(Contract):
    paid_up: Decrement = Field(
        default=0.0,
        description="Policies stop paying premiums at this yearly rate. The contract must set it before a column can.",
        examples=[0.03],
    )
    paid_up_factor: Annotated[ByYear | None, Parameter(high=1, by_policy_year=True, if_absent=ABSENT)] = Field(
        default=None,
        description="This multiplies the guarantees of a paid-up policy. The default is the share of all premiums "
        "that has been paid, or 1 with `guarantee_premiums`.",
        examples=[0.5],
    )

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        if self.sets("paid_up_factor") and not self.sets("paid_up"):
            raise refusal(problem(("paid_up_factor",), "no policy is made paid-up. Add paid_up, or remove this key."))
        return self

    @classmethod
    def doubts(cls, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from super().doubts(terms)  # type: ignore[arg-type,call-arg]
        yield (
            terms["paid_up"] == 1,
            "its paid_up is 1, which is a yearly rate here, and no mark",
            "Give a policy that is paid-up already a premium of 0, and its reduced cover.",
        )


class PaidUpTraditional(MayBePaidUp, Traditional):
    state_names: ClassVar[tuple[str, ...]] = (*Traditional.state_names, "share paid-up", "")
    has_paid_up_levels: ClassVar[bool] = True
    premium_rises_by: ClassVar[str] = Traditional.premium_rises_by
    times_its_premiums: ClassVar[bool] = True

    type: str = "traditional"

    def leanest(self) -> Contract:
        return self if self.sets("paid_up") else self._as(Traditional)

    @staticmethod
    def start(terms: Terms) -> State:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        paid_up, their_levels = state[4:]
        stopping, factor = made_paid_up(terms, clock, 0)
        paying = (1 - paid_up) * (1 - stopping)
        their_levels += (1 - paid_up) * stopping * factor
        level = paying + their_levels

        rises, in_full = _traditional_step(terms, state[:4], clock, growth)
        paid = flows(
            premium=in_full.premium * paying,
            death=in_full.death * level,
            surrender=in_full.surrender * level,
            maturity=in_full.maturity * level,
            lapse_factor=in_full.lapse_factor,
        )
        stopping, factor = made_paid_up(terms, clock, 1)
        return (*rises, 1 - paying * (1 - stopping), their_levels + paying * stopping * factor), paid

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return terms.benefit_growth, terms.premium_growth, 0.0, 0.0, 0.0, 0.0

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        paid_up, their_levels = state[4:]
        return terms.surrender_value * (1 - paid_up + their_levels)


@_inlined
def _of_all(paid_up: float, if_paying: float, if_stopped: float) -> float:
    return if_paying + paid_up * (if_stopped - if_paying)


@_inlined
def _mean(of_payers: State, of_others: State, share: float) -> tuple[float, float, float]:
    """Of two accounts with their guarantees, where the second has this share."""
    return (
        _of_all(share, of_payers[0], of_others[0]),
        _of_all(share, of_payers[1], of_others[1]),
        _of_all(share, of_payers[2], of_others[2]),
    )


@_inlined
def _after_stopping(terms: Terms, made_paid_up: Any, payers: State, whole: State, paid_up: float) -> Any:
    """Gives the mean of all policies, and the share that is paid-up."""
    stopping, factor = made_paid_up
    if terms.guarantee_premiums and terms.paid_up_factor == ABSENT:  # those hold only what was paid
        factor = 1.0
    moving = (1 - paid_up) * stopping
    lost = moving * (1 - factor)
    return (whole[0], whole[1] - lost * payers[1], whole[2] - lost * payers[2]), paid_up + moving


@_inlined
def _lapse_factor(terms: Terms, paid: Flows) -> float:
    """So that no more than all lapse."""
    return min(paid.lapse_factor, 1 / max(terms.lapse, 1e-300)) * (1 - paid.ending)


class PaidUpUnitLinked(MayBePaidUp, UnitLinked):
    """All who are paid-up share one mean account. That is exact where there is no guarantee.

    Its state is the mean account and guarantees of all policies, the same for those that pay, and the share paid-up.
    """

    state_names: ClassVar[tuple[str, ...]] = (*UnitLinked.state_names, "account if paying", "", "", "share paid-up")
    times_its_premiums: ClassVar[bool] = True
    is_linear_in_returns = staticmethod(UnitLinked.is_linear_in_returns)

    type: str = "unit_linked"

    def leanest(self) -> Contract:
        return self if self.sets("paid_up") else self._as(UnitLinked)

    @classmethod
    def affine_parameters(cls) -> set[str]:
        return UnitLinked.affine_parameters()

    @staticmethod
    def start(terms: Terms) -> State:
        opening = _opening_account(terms)
        return (*opening, *opening, 0.0)

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        payers = state[3:6]
        whole, paid_up = _after_stopping(terms, made_paid_up(terms, clock, 0), payers, state[:3], state[6])
        others = _mean(payers, whole, 1 / max(paid_up, 1e-12))
        payers, paying = account_step(terms, payers, clock, growth, clock.premium_due)
        others, stopped = account_step(terms, others, clock, growth, 0.0)

        # With dynamic lapse, or once an account is empty, the two leave at different rates.
        payers_factor, others_factor = _lapse_factor(terms, paying), _lapse_factor(terms, stopped)
        others_leaving = terms.lapse * others_factor + stopped.ending
        leaving = _of_all(paid_up, terms.lapse * payers_factor + paying.ending, others_leaving)
        among_leavers = paid_up * others_leaving / leaving if leaving > 0 else paid_up
        paid = flows(
            premium=_of_all(paid_up, paying.premium, 0.0),
            death=_of_all(paid_up, paying.death, stopped.death),
            withdrawal=_of_all(paid_up, paying.withdrawal, stopped.withdrawal),
            surrender=_of_all(among_leavers, paying.surrender, stopped.surrender),
            maturity=_of_all(paid_up, paying.maturity, stopped.maturity),
            lapse_factor=_of_all(paid_up, payers_factor, others_factor),
            fee=_of_all(paid_up, paying.fee, stopped.fee),
            death_cost=_of_all(paid_up, paying.death_cost, stopped.death_cost),
            living_cost=_of_all(paid_up, paying.living_cost, stopped.living_cost),
            allocation_charge=_of_all(paid_up, paying.allocation_charge, 0.0),
            policy_fee=_of_all(paid_up, paying.policy_fee, stopped.policy_fee),
            risk_charge=_of_all(paid_up, paying.risk_charge, stopped.risk_charge),
            surrender_charge=_of_all(among_leavers, paying.surrender_charge, stopped.surrender_charge),
            ending=_of_all(paid_up, paying.ending, stopped.ending),
        )
        staying = min(paid_up * (1 - others_leaving) / max(1 - leaving, 1e-12), 1.0)
        whole = _mean(payers, others, staying)
        later, later_paid_up = _after_stopping(terms, made_paid_up(terms, clock, 1), payers, whole, staying)
        return (*later, *payers, later_paid_up), paid

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        opening = _account_on_anniversary(terms, state[:3])
        return (*opening, *opening, 0.0)

    @staticmethod
    def on_surrender(terms: Terms, state: State, clock: Clock) -> float:
        return state[0] * (1 - terms.surrender_penalty)
