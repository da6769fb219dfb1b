"""A contract and a principle of your own. The run file beside this one lists it under plugins."""

import numpy as np

from lifecube import Amount, Contract, FundWeights, Principle, Rate, flows


class CappedBond(Contract):
    """Each policy year credits the fund's return, but no loss and no more than the cap."""

    type: str = "capped_bond"
    fund: FundWeights = None
    account: Amount = 0.0
    cap: Rate = 0.0
    state_names = ("account", "fund since the last credit")

    @staticmethod
    def start(terms):
        return terms.account, 1.0

    @staticmethod
    def step(terms, state, clock, growth):
        account, index = state
        index *= growth
        if clock.ends_policy_year:
            account, index = account * min(max(index, 1.0), 1 + terms.cap), 1.0
        return (account, index), flows(death=account, surrender=account, maturity=account)


class Semideviation(Principle):
    """E X + beta √E[max(X − E X, 0)²]"""

    type: str = "semideviation"
    beta: float

    def value(self, x, p):
        mean = np.sum(p * x, axis=-1)
        return mean + self.beta * np.sqrt(np.sum(p * np.maximum(x - mean[..., None], 0) ** 2, axis=-1))
