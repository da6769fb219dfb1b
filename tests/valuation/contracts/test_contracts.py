"""The compiled kernels against a slow projection, scenario by scenario."""

import numpy as np
import pytest

from cluster.inputs import sizing
from tests.projects import ALPHA, ANSWERS, AS_DRAWN, BETA, LEE_CARTER
from tests.slow import makeham_survival, present_value, project_policy

MARKET = {
    "rate": 0.02,
    "hull_white": {"mean_reversion": 0.1, "volatility": 0.01},
    "funds": {"bonds": {"volatility": 0.05}, "equity": {"volatility": 0.25}},
}
DYNAMIC = {"slope": 1.25, "trigger": 1.0, "floor": 0.2, "cap": 1.5}
SAVINGS = {"type": "unit_linked", "fund": "equity", "account": 100, "fee": 0.015}
GUARANTEED = SAVINGS | {"death_guarantee": 120, "maturity_guarantee": 100}
CONTRACTS = {
    "endowment": {
        "type": "traditional",
        "premium": 9,
        "death_benefit": 200,
        "maturity_benefit": 80,
        "surrender_value": 30,
        "lapse": [0.2, 0.1, 0.05],
    },
    "costs": {"type": "traditional", "expense": 5, "expense_inflation": 0.03, "lapse": 0.1},
    "due": {"type": "annuity", "payment": 10, "indexation": 0.02, "lapse": 0.01},
    "deferred": {"type": "annuity", "payment": 10, "indexation": 0.02, "deferral": 2.5, "timing": "arrears"},
    "plain": GUARANTEED | {"death_multiple": 1.1, "expense": 1, "expense_inflation": 0.05},
    "mixed": GUARANTEED | {"fund": {"bonds": 0.4, "equity": 0.6}, "fee": [0.03, 0.02, 0.01]},
    "regular": GUARANTEED | {"premium": 12, "guarantee_premiums": True, "roll_up": [0.05, 0.04, 0.03, 0.0]},
    "ratchet": GUARANTEED | {"ratchet": True, "roll_up": 0.01},
    "death_only": GUARANTEED | {"ratchet": True, "guarantees": "death"},
    "maturity_only": GUARANTEED | {"roll_up": 0.03, "guarantees": "maturity"},
    "reactive": GUARANTEED
    | {"lapse": [0.05, 0.3], "surrender_penalty": [0.07, 0.05, 0.03, 0], "dynamic_lapse": DYNAMIC},
    "income": GUARANTEED | {"withdrawal": 40, "withdrawal_balance": 155, "lapse": 0.1, "dynamic_lapse": DYNAMIC},
}
MEANT = ["portfolio.term", *(f"contracts.{name}" for name in CONTRACTS)]  # they try odd terms on purpose
LIVES = [
    {"age": 60.5, "term": 6.5, "months_in_force": 18, "count": 3},
    {"age": 60.5, "term": 0.5, "months_in_force": 0, "count": 0.5},
    {"age": 115, "months_in_force": 6},
]


def growth_of(paths, weights, scenario):
    levels = paths["fund_level"].isel(financial=scenario)
    weights = {weights: 1} if isinstance(weights, str) else weights
    return sum(
        weight * levels.sel(fund=fund).values[1:] / levels.sel(fund=fund).values[:-1]
        for fund, weight in weights.items()
    )


@pytest.mark.parametrize("per_year", [2, 12])
def test_every_parameter_does_what_the_manual_says(project, per_year):
    policies = [
        {"policy": f"{name} {k}", "contract": name} | life for name in CONTRACTS for k, life in enumerate(LIVES)
    ]
    project.set(accept=MEANT)
    result = project.run(
        policies, grid={"financial": 35, "steps_per_year": per_year} | AS_DRAWN, market=MARKET, contracts=CONTRACTS
    )
    paths = project.group("scenarios/pricing")
    values, cash = (
        np.zeros((len(policies), 35)),
        0 * result["cash_flow"].to_pandas().set_axis(range(result.sizes["time"]), axis=1),
    )
    totals = {}
    for row, policy in enumerate(policies):
        terms = CONTRACTS[policy["contract"]] | policy
        for f in range(35):
            flows = project_policy(
                terms, per_year, growth_of(paths, terms.get("fund", {}), f), makeham_survival(terms["age"], per_year)
            )
            values[row, f] = present_value(flows, paths["deflator"].values[:, f])
            totals.update({key: totals.get(key, 0) + amount / 35 for key, amount in flows.items()})
    for key, amount in totals.items():
        cash.loc[key] = amount
    np.testing.assert_allclose(result["policy_value"][0], values.mean(axis=1), rtol=1e-10)
    np.testing.assert_allclose(result["present_value"][:, 0], values.sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(result["cash_flow"], cash, rtol=1e-9, atol=1e-10)
    assert result["standard_error"] == pytest.approx(values.sum(axis=0).std(ddof=1) / np.sqrt(35))


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_matrix_is_that_of_each_pair_of_scenarios(project, correlation):
    contracts = {name: CONTRACTS[name] for name in ("reactive", "due")}
    policies = [
        {"policy": f"{name} {k}", "contract": name} | life for name in contracts for k, life in enumerate(LIVES)
    ]
    grid = {"financial": 3, "actuarial": 4, "steps_per_year": 4}
    tie = {"equity": {"mortality": correlation}}
    project.set(accept=MEANT)
    result = project.run(policies, grid=grid, market=MARKET, contracts=contracts, mortality=LEE_CARTER, correlation=tie)
    paths, expected = project.group("scenarios/pricing"), np.zeros((3, 4))
    for f, a in np.ndindex(3, 4):
        shocks = np.sqrt(1 - correlation**2) * paths["mortality_shock"].values[0, :, a]
        shocks += paths["market_shock"].values[0, :, f] if correlation else 0
        kappa = -10 + np.cumsum(-1 + 3 * shocks.reshape(-1, 4).sum(axis=1) / 2)
        for policy in policies:
            terms = contracts[policy["contract"]] | policy
            ages = np.minimum(terms["age"] + np.arange(28) / 4, 120).astype(int)
            survive = np.exp(-np.exp(ALPHA[ages] + BETA[ages] * np.repeat(kappa, 4)) / 4)
            flows = project_policy(terms, 4, growth_of(paths, terms.get("fund", {}), f), survive)
            expected[f, a] += present_value(flows, paths["deflator"].values[:, f])
    np.testing.assert_allclose(result["present_value"], expected, rtol=1e-11)


def test_a_filled_cell_wins_over_the_contract_and_the_contract_over_a_default(project):
    life = {"age": 50, "term": 5, "account": 100}
    contracts = {"set": SAVINGS | {"lapse": [0.3, 0.1]}, "unset": SAVINGS}
    policies = [
        life
        | {
            "policy": "cell",
            "contract": "set",
            "lapse": 0.2,
            "fund": "bonds",
            "dynamic_lapse.slope": 2,
            "maturity_guarantee": 90,
        },
        life | {"policy": "contract", "contract": "set"},
        life | {"policy": "default", "contract": "unset"},
    ]
    found = project.run(
        policies,
        grid={"financial": 64},
        market=MARKET,
        contracts=contracts,
        portfolio={"defaults": ANSWERS | {"lapse": 0.5}},
    )
    spelled_out = {
        "cell": SAVINGS | {"lapse": 0.2, "fund": "bonds", "dynamic_lapse": {"slope": 2}, "maturity_guarantee": 90},
        "contract": contracts["set"],
        "default": SAVINGS | {"lapse": 0.5},
    }
    policies = [life | {"policy": name, "contract": name} for name in spelled_out]
    expected = project.run(policies, contracts=spelled_out, portfolio={"defaults": ANSWERS})
    np.testing.assert_allclose(found["policy_value"], expected["policy_value"], rtol=1e-13)


def test_an_account_spread_over_funds_is_held_and_weights_are_rebalanced(project):
    life = {
        "contract": "savings",
        "age": 50,
        "term": 3,
        "maturity_guarantee": 100,
        "fund_fee.bonds": 0.004,
        "fund_fee.equity": 0.02,
    }
    policies = [
        life | {"policy": "held", "account.bonds": 30, "account.equity": 70},
        life | {"policy": "rebalanced", "account": 100, "fund.bonds": 0.3, "fund.equity": 0.7},
        life | {"policy": "single", "account": 100, "fund": "equity"},
    ]
    contracts = {"savings": {"type": "unit_linked", "fee": 0.01}}
    result = project.run(
        policies, grid={"financial": 300} | AS_DRAWN, market=MARKET, contracts=contracts, mortality={"model": "none"}
    )
    paths = project.group("scenarios/pricing")
    levels, kept, shares = paths["fund_level"].values, 1 - np.array([0.004, 0.02]) / 12, np.array([30, 70])
    accounts = [
        shares * kept**36 @ levels[:, -1],
        100 * np.einsum("k,ktf->tf", shares / 100 * kept, levels[:, 1:] / levels[:, :-1]).prod(axis=0),
        100 * kept[1] ** 36 * levels[1, -1],
    ]
    paid = np.maximum(np.array(accounts) * (1 - 0.01 / 12) ** 36, 100)
    np.testing.assert_allclose(
        result["policy_value"][0], (paid * paths["deflator"].values[-1]).mean(axis=1), rtol=1e-12
    )


def test_a_kernel_compiled_for_the_book_gives_the_same_figures(project, monkeypatch):
    policies = [{"policy": k, "contract": "reactive", "roll_up": 0.02 * (k % 2)} | LIVES[k % 3] for k in range(130)]
    tables = {"market": MARKET, "contracts": {"reactive": CONTRACTS["reactive"]}, "mortality": LEE_CARTER}
    valuations = {"v": {"method": "two_step_financial", "principle": {"type": "wang", "shift": 0.5}}}
    project.set(accept=MEANT)
    general = project.run(policies, grid={"financial": 300, "actuarial": 40}, valuations=valuations, **tables)
    monkeypatch.setattr(sizing, "WORTH_COMPILING", 0)
    assert {"premium", "ratchet"} <= project.check().model.projectors[0].uniform
    special = project.run()
    for name in ("policy_value", "cash_flow", "present_value"):
        np.testing.assert_allclose(special[name], general[name], rtol=1e-14)
