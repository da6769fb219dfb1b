"""Term assurance, whole life and endowments: fixed benefits for a level premium."""

from valuation.contracts.contract import Clock, Contract, Flows, State, Terms, flows
from valuation.contracts.parameters import Amount


class Traditional(Contract):
    type: str = "traditional"
    premium: Amount = 0.0
    death_benefit: Amount = 0.0
    maturity_benefit: Amount = 0.0
    surrender_value: Amount = 0.0

    @staticmethod
    def start(terms: Terms) -> State:
        return ()

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        return state, flows(
            premium=terms.premium * clock.length,
            death=terms.death_benefit,
            surrender=terms.surrender_value,
            maturity=terms.maturity_benefit,
        )
