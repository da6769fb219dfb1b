"""Small books with every contract and feature that the GPU's loop covers."""

from tests.projects import LEE_CARTER, THREE_VALUATIONS

MARKET = {
    "rate": 0.02,
    "hull_white": {"mean_reversion": 0.1, "volatility": 0.01},
    "funds": {"equity": {"volatility": 0.2}, "bonds": {"volatility": 0.05}},
}
DYNAMIC = {"slope": 1.25, "trigger": 1.0, "floor": 0.2, "cap": 1.5}
SAVINGS = {"type": "unit_linked", "fund": {"equity": 0.7, "bonds": 0.3}, "fee": 0.01, "lapse": [0.1, 0.05]}
BEST = {"best": THREE_VALUATIONS["best"]}
PLUGIN = """
import numpy as np
from numba import njit
from numpy import sqrt

from lifecube import Amount, Contract, FundWeights, flows


@njit
def smoothed(growth):
    return np.exp(0.5 * np.log(growth))


class Smoothed(Contract):
    type: str = "smoothed"
    fund: FundWeights = None
    account: Amount = 0.0

    @staticmethod
    def start(terms):
        return (terms.account,)

    @staticmethod
    def step(terms, state, clock, growth):
        account = state[0] * smoothed(growth) + clock.ends_policy_year + 2 * clock.ends_year
        return (account,), flows(death=account, surrender=sqrt(account * clock.age), maturity=account)
"""


def policies_of(contracts, each):
    """Two cohorts, with terms and anniversaries that differ within them."""
    return [
        {"policy": f"{name}{k}", "contract": name, "sex": "MF"[k % 7 == 1], "age": 70, "term": 2.5 - k % 3 / 2}
        | {"months_in_force": 6 * (k % 4), "count": 1 + k % 2, "account": 90 + 3 * k, "channel": k % 3}
        for name in contracts
        for k in range(each)
    ]


def every_contract(project):
    """With two that the processor keeps. The grid leaves the last vector of scenarios part empty."""
    project.write("mine.py", PLUGIN)
    in_equity = {"fund": "equity", "lapse": 0.03}
    contracts = {
        "savings": SAVINGS | {"maturity_guarantee": 100, "death_guarantee": 150, "dynamic_lapse": DYNAMIC},
        "variable": in_equity | {"type": "variable_annuity", "base": 100, "ratchet": True, "rider_fee": 0.005},
        "profits": in_equity | {"type": "with_profit", "assets": 120, "distribution_ratio": 0.5, "death_multiple": 1},
        "cliquet": in_equity | {"type": "cliquet", "participation": 0.9, "expense": 1, "expense_inflation": 0.02},
        "own": in_equity | {"type": "smoothed"},
    }
    policies = policies_of(contracts, 3)
    contracts |= {"term": {"type": "traditional", "death_benefit": 500}, "pension": {"type": "annuity", "payment": 9}}
    policies += [each | {"account": None} for each in policies_of(["term", "pension"], 1)]
    tables = {"market": MARKET, "mortality": LEE_CARTER, "contracts": contracts, "plugins": ["mine.py"]}
    grid = {"financial": 40, "actuarial": 4, "steps_per_year": 2}
    project.set(policies, grid=grid, valuations=THREE_VALUATIONS, **tables)


def every_feature(project):
    """Costs, reinsurance, prices, tables, funds of their own, true dates, new business, segments and stresses."""
    project.write("lapse.csv", "channel,policy_year,rate\n0,1,0.2\n0,2,0.1\n1,1,0.05\n2,1,0.3\n")
    costs = {"premium": 12, "commission": [0.5, 0.1], "clawback": [1.0, 0.0], "initial_expense": 7, "expense": 2}
    costs |= {"expense_link": True, "claim_expense": 3, "reinsurance": {"share": 0.4}, "death_guarantee": 200}
    costs["lapse"] = {"file": "lapse.csv", "by": ["channel", "policy_year"]}
    policies = policies_of(["savings"], 11)
    policies[0] |= {"account": None, "account.equity": 70, "account.bonds": 50, "fund_fee.equity": 0.01, "premium": 0}
    policies[3] |= {"fund.equity": 0.2, "fund.bonds": 0.8, "fund_fee.bonds": 0.02}
    policies[4] |= {"months_in_force": -12}
    policies[5] |= {
        "months_in_force": 11.5,
        "premium_frequency": 12,
        "ratchet": True,
        "account": 300,
        "maturity_guarantee": 90,
    }
    policies[6] |= {"months_in_force": 8, "premium_frequency": 1}
    project.set(
        policies,
        grid={"financial": 32, "actuarial": 2, "steps_per_year": 2},
        portfolio={"new_business": True, "segments": "channel"},
        accept=["portfolio.account"],
        market=MARKET | {"inflation": {"rate": 0.02, "volatility": 0.02}},
        mortality=LEE_CARTER,
        contracts={"savings": SAVINGS | costs},
        valuations=BEST | {"net": BEST["best"] | {"net": True}},
        stresses={"mass": {"mass_lapse": 0.4, "funds": -0.2}},
    )


def one_long_chunk(project):
    """More policies than are taken together, with control variates and a level of mortality that needs no pass."""
    project.set(
        policies_of(["savings"], 12),
        grid={"financial": 256, "actuarial": 2, "steps_per_year": 1, "control_variates": True},
        portfolio={"deaths": "expected"},
        accept=["portfolio.term", "portfolio.months_in_force"],
        market=MARKET,
        mortality=LEE_CARTER | {"female": {"volatility": 0}},
        contracts={"savings": SAVINGS | {"maturity_guarantee": 100}},
        stresses={"mortality": {"mortality": 0.15}},
    )


BOOKS = [every_contract, every_feature, one_long_chunk]
