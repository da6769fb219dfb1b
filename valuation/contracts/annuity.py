"""Pensions and annuities, immediate or deferred, level or indexed."""

from typing import Annotated, ClassVar

from valuation.contracts.contract import Clock, Contract, Flows, State, Terms, flows
from valuation.contracts.parameters import Amount, Parameter, Period, Rate

ADVANCE, ARREARS = 0, 1


class Annuity(Contract):
    state_names: ClassVar[tuple[str, ...]] = ("yearly payment", "")

    type: str = "annuity"
    payment: Amount = 0.0
    deferral: Period = 0.0
    indexation: Rate = 0.0
    timing: Annotated[str, Parameter(choices=("advance", "arrears"))] = "advance"

    @staticmethod
    def start(terms: Terms) -> State:
        return terms.payment, 1.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        _, index = state
        paid = terms.payment * index * clock.length if clock.step >= terms.deferral else 0.0
        if clock.ends_year:
            index *= 1 + terms.indexation
        return (terms.payment * index, index), flows(
            advance=paid if terms.timing == ADVANCE else 0.0,
            arrears=paid if terms.timing == ARREARS else 0.0,
        )
