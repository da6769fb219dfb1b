"""Charges on accounts, refunds of premiums and universal life, against slow projections."""

import numpy as np
import pytest
from scipy.stats import norm

from tests.projects import AS_DRAWN, LEE_CARTER
from tests.valuation.levels.slow_fund import survival

RATE = 0.03
CERTAIN = {"rate": RATE, "funds": {"equity": {"volatility": 0}}}
RISKY = {"rate": RATE, "funds": {"equity": {"volatility": 0.2}}}
CHARGED = {"allocation": 0.9, "policy_fee": 30, "risk_charge": 0.02, "lapse": 0.05, "surrender_penalty": 0.04}
SAVINGS = {"type": "unit_linked", "fund": "equity", "fee": 0.01} | CHARGED
SAVER = {"age": 50, "term": 10, "months_in_force": 12, "account": 1000, "premium": 300, "death_guarantee": 8000}
RUNS_OUT = SAVER | {"premium": 100, "death_guarantee": 20000}
CHARGES = ["allocation_charge", "policy_fee", "risk_charge", "fee", "surrender_charge"]


def rows(*policies):
    return [{"policy": number, "contract": "savings"} | policy for number, policy in enumerate(policies)]


def slow_account(terms, lapse_factor=1.0, may_lapse=True, stops_paying=99):
    """In yearly steps. It gives the value, and that of each charge."""
    account, lives, paid_in = terms["account"], 1.0, terms.get("premiums_paid", 0)
    refund = {"death": 0, "surrender": 0, "maturity": 0} | terms.get("refund", {})
    found = dict.fromkeys(["value", *CHARGES], 0.0)
    for year in range(terms["term"]):
        now, then = lives * np.exp(-RATE * year), lives * np.exp(-RATE * (year + 1))
        premium = terms["premium"] * (year < stops_paying)
        paid_in += premium
        account += terms["allocation"] * premium
        cover = max(terms["death_guarantee"], refund["death"] * paid_in)
        policy_fee = min(terms["policy_fee"], account)
        risk_charge = terms["risk_charge"] * max(cover - (account - policy_fee), 0)
        is_empty = terms["policy_fee"] + risk_charge > account
        risk_charge = min(risk_charge, account - policy_fee)
        grown = (account - policy_fee - risk_charge) * np.exp(RATE)
        account = grown * (1 - terms["fee"])

        alive = survival(terms["age"] + year, 1)
        lapse = 1.0 if is_empty and may_lapse else terms["lapse"] * lapse_factor
        leaving = max(account * (1 - terms["surrender_penalty"]), refund["surrender"] * paid_in * (lapse < 1))
        if year + 1 == terms["term"]:
            lapse, leaving = 1.0, max(account, refund["maturity"] * paid_in, terms.get("maturity_guarantee", 0))
        else:
            found["surrender_charge"] += then * alive * lapse * (account - leaving)
        found["value"] += now * (terms.get("expense", 0) - premium)
        found["value"] += then * ((1 - alive) * max(account, cover) + alive * lapse * leaving)
        found["allocation_charge"] += now * premium * (1 - terms["allocation"])
        found["policy_fee"] += now * policy_fee
        found["risk_charge"] += now * risk_charge
        found["fee"] += then * grown * terms["fee"]
        lives *= alive * (1 - lapse)
    return found


def run(project, policies, contract=SAVINGS, **tables):
    usual = {"market": CERTAIN, "grid": {"steps_per_year": 1}, "contracts": {"savings": contract}}
    return project.run(rows(*policies), **usual | tables)


def test_each_charge_is_itemised_for_the_book_and_by_segment(project):
    contract = SAVINGS | {"expense": 20}
    result = run(project, [SAVER, RUNS_OUT], contract, portfolio={"segments": ["policy"]})
    slow = [slow_account(contract | policy) for policy in (SAVER, RUNS_OUT)]
    np.testing.assert_allclose(result["policy_value"][0], [each["value"] for each in slow], rtol=1e-11)
    charges = -np.array([[each[name] for name in CHARGES] for each in slow])
    np.testing.assert_allclose(result["segment_charge_value"].sel(charge=CHARGES), charges, rtol=1e-11)
    np.testing.assert_allclose(result["item_value"].sel(item=CHARGES), charges.sum(axis=0), rtol=1e-11)
    assert result["unit_value"] == 2000
    np.testing.assert_allclose(result["segment_non_unit_value"][0], [each["value"] - 1000 for each in slow])


@pytest.mark.parametrize("deaths", ["expected", "sampled"])
def test_in_a_random_market_the_segments_charges_add_up_and_explain_the_rest(project, deaths):
    """Deflated, an account pays out all that it has taken in. So the rest is its guarantees less its charges."""
    life = {"type": "universal_life", "declared_rate": 0.02} | CHARGED
    universal = {"contract": "life", "age": 50, "term": 10, "account": 900, "death_benefit": 5000}
    tables = {"market": RISKY | {"hull_white": {"mean_reversion": 0.1, "volatility": 0.01}}, "mortality": LEE_CARTER}
    tables |= {"grid": {"financial": 512, "actuarial": 32, "steps_per_year": 4}}
    tables |= {"portfolio": {"segments": ["policy"], "deaths": deaths}}
    both = run(project, [SAVER, RUNS_OUT, universal], contracts={"savings": SAVINGS, "life": life}, **tables)
    items = both["item_value"].sel(item=CHARGES)
    np.testing.assert_allclose(both["segment_charge_value"].sel(charge=CHARGES).sum("segment"), items, rtol=1e-10)
    benefits = both["flow_value"].sel(flow=["death", "surrender", "maturity"]).sum()
    assert both["item_value"].sel(item=["account", "death_guarantee"]).sum() == pytest.approx(benefits.item())

    linked = run(project, [SAVER, RUNS_OUT], **tables | {"portfolio": {"deaths": "expected"}})
    explained = linked["item_value"].sel(item=[*CHARGES, "death_guarantee"]).sum().item()
    assert linked["non_unit_value"].item() == pytest.approx(explained, abs=4 * linked["standard_error"].item())


def test_a_guarantee_at_maturity_keeps_an_empty_account_in_force_unless_it_is_told_otherwise(project):
    guaranteed = RUNS_OUT | {"maturity_guarantee": 500}
    result = run(project, [guaranteed, guaranteed | {"lapses_when_empty": True}])
    slow = [slow_account(SAVINGS | guaranteed, may_lapse=may_lapse)["value"] for may_lapse in (False, True)]
    np.testing.assert_allclose(result["policy_value"][0], slow, rtol=1e-11)
    assert slow[0] > slow[1] + 10


@pytest.mark.parametrize("lapse", [0, 0.05])
def test_an_empty_account_lapses_under_every_shock_of_the_standard_formula(project, lapse):
    contract = SAVINGS | {"lapse": lapse, "expense": 200}
    run(project, [RUNS_OUT], contract, valuations={"formula": {"method": "standard_formula", "rules": 2015}})
    modules = project.group("valuations/formula")["scr_by_module"].to_series()
    base = slow_account(contract | RUNS_OUT)["value"]
    losses = [max(slow_account(contract | RUNS_OUT, factor)["value"] - base, 0) for factor in (1.5, 0.5)]
    np.testing.assert_allclose(modules[["lapse_up", "lapse_down"]], losses, atol=1e-4)
    assert (max(losses) > 1) == (lapse > 0)
    assert 0.1 * 200 * 2 < modules["expense"] < 0.2 * 200 * 4  # it lasts for four years, and not for ten


def test_a_paid_up_account_runs_out_sooner_than_the_others(project):
    """With one year in which policies stop paying, their mean account is each one's own."""
    contract = SAVINGS | {"paid_up": [0, 0.3, 0], "paid_up_factor": 1, "expense": 20}
    policy = SAVER | {"account": 300}
    slow = [slow_account(contract | policy, stops_paying=year)["value"] for year in (1, 99)]
    assert run(project, [policy], contract)["value"].item() == pytest.approx(0.3 * slow[0] + 0.7 * slow[1], rel=1e-9)


def test_benefits_refund_the_premiums_paid(project):
    refund = {"death": 6.0, "surrender": 0.8, "maturity": 1.1}
    policy = SAVER | {"premiums_paid": 1500}
    slow = slow_account(SAVINGS | policy | {"refund": refund})["value"]
    assert run(project, [policy], SAVINGS | {"refund": refund})["value"].item() == pytest.approx(slow, rel=1e-11)

    term = {"age": 50, "term": 10, "premium": 100, "premiums_paid": 100, "months_in_force": 12}
    paid = [100 * year for year in range(1, 12)]
    listed = {"type": "traditional", "death_benefit": paid, "maturity_benefit": 1100}
    as_lists = run(project, [{k: x for k, x in term.items() if k != "premiums_paid"}], listed)["value"].item()
    refunding = {"type": "traditional", "refund": {"death": 1, "maturity": 1}}
    assert run(project, [term], refunding)["value"].item() == pytest.approx(as_lists, rel=1e-12)
    assert "has no premiums_paid" in project.refusal(rows(term | {"premiums_paid": None}))
    assert "Remove paid_up" in project.refusal(contracts={"savings": refunding | {"paid_up": 0.1}})


def test_an_index_credit_is_a_spread_of_calls(project):
    index = {"participation": 0.8, "floor": 0.01, "cap": 0.1, "dividend_yield": 0.02}
    contract = {"type": "universal_life", "fund": "equity", "index": index}
    grid = {"financial": 4096, "steps_per_year": 4}
    policy = {"age": 50, "term": 5, "account": 1000, "months_in_force": 12}
    result = run(project, [policy], contract, market=RISKY, mortality={"model": "none"}, grid=grid)

    def call(strike):
        forward = np.exp(RATE) / 1.02
        above = np.log(forward / strike) / 0.2 + 0.1
        return forward * norm.cdf(above) - strike * norm.cdf(above - 0.2)

    credit = 0.01 + 0.8 * (call(1 + 0.01 / 0.8) - call(1 + 0.1 / 0.8))
    expected = 1000 * ((1 + credit) * np.exp(-RATE)) ** 5
    assert result["value"].item() == pytest.approx(expected, abs=4 * result["standard_error"].item())
    assert result["standard_error"] < 1
    assert "interest follows no index" in project.refusal(
        contracts={"savings": {"type": "universal_life", "fund": "equity"}}
    )


def test_a_market_value_adjustment_makes_a_surrender_worth_what_staying_is(project):
    """The account then pays a bond's price on any surrender, so lapses change nothing, today's mass lapse included."""
    adjustment = {"term": 7, "rate": 0.04}
    contract = {"type": "universal_life", "declared_rate": 0.04, "lapse": 0.2, "market_value_adjustment": adjustment}
    policy = {"age": 50, "term": 5, "account": 1000, "months_in_force": 24}
    market = {"rate": RATE, "hull_white": {"mean_reversion": 0.1, "volatility": 0.02}}
    tables = {"market": market, "mortality": {"model": "none"}, "stresses": {"run": {"mass_lapse": 0.5}}}
    result = run(project, [policy], contract, grid={"financial": 2048, "steps_per_year": 4} | AS_DRAWN, **tables)
    bond = 1000 * 1.04**5 * np.exp(-5 * RATE)
    assert result["value"].item() == pytest.approx(bond, abs=4 * result["standard_error"].item())
    assert result["stress_value"].item() == pytest.approx((bond + result["value"].item()) / 2, rel=1e-12)
    assert result["standard_error"] < 0.5
