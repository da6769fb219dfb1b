"""Each living benefit, path by path, against a few lines written from the manual."""

import numpy as np
import pytest

from tests.projects import AS_DRAWN, REAL, ROOT, needs_shared, value_run_file

MARKET = {
    "rate": 0.02,
    "hull_white": {"mean_reversion": 0.1, "volatility": 0.01},
    "funds": {"equity": {"volatility": 0.3}},
}
PLAIN = {"type": "variable_annuity", "fund": "equity", "account": 100, "base": 110, "fee": 0.01, "rider_fee": 0.02}


@pytest.fixture
def run(project):
    def run(term=6, age=60, q=0.0, **terms):
        project.write("q.csv", "age,q\n" + "".join(f"{x},{q}\n" for x in range(121)))
        policy = {"policy": 1, "contract": "a", "age": age, "term": term}
        tables = {"market": MARKET, "mortality": {"model": "table", "file": "q.csv"}, "contracts": {"a": PLAIN | terms}}
        result = project.run([policy], grid={"financial": 40, "steps_per_year": 1} | AS_DRAWN, **tables)
        paths = project.group("scenarios/pricing")
        level = paths["fund_level"].values[0]
        return result, level[1:] / level[:-1] * 0.97, paths["deflator"].values[1:]

    return run


def assert_pays(result, values, **items):
    np.testing.assert_allclose(result["present_value"][:, 0], values, rtol=1e-12)
    assert result["flow_value"].sum() == pytest.approx(values.mean())
    for name, paid in items.items():
        assert result["item_value"].sel(item=name) == pytest.approx(paid.mean())


def test_death_and_maturity_guarantees_with_roll_up_and_ratchet_are_itemised(run):
    result, growth, deflator = run(q=0.1, guarantees_death=True, roll_up=0.02, ratchet=True)
    account, base, value, fees, costs = 100, 110, 0, 0, 0
    for t in range(6):
        account = account * growth[t]
        base = np.maximum(base * 1.02, account)
        fees += 0.9**t * deflator[t] * account / 0.97 * 0.02
        paid = 0.9**t * (1 if t == 5 else 0.1) * deflator[t]
        value, costs = value + paid * base, costs + paid * (base - account)
    assert_pays(result, value, rider_fee=-fees, fee=-fees / 2, net_guarantee=costs - fees)


def test_an_income_benefit_pays_what_its_annuity_costs(run):
    result, growth, deflator = run(living="income", income_rate=0.06, annuity_factor=20)
    assert_pays(result, deflator[-1] * np.maximum(100 * growth.prod(axis=0), 132))


def test_a_renewed_accumulation_benefit_tops_up_and_resets(run):
    result, growth, deflator = run(term=3, renewals=2, renewal_term=2)
    account, base, costs = 100, 110, 0
    for start, end in ((0, 3), (3, 5), (5, 7)):
        grown = account * growth[start:end].prod(axis=0)
        account = base = np.maximum(grown, base)
        costs += deflator[end - 1] * (account - grown)
    assert_pays(result, deflator[6] * account, living_guarantee=costs)


@pytest.mark.parametrize("balance", [50, 200])
def test_withdrawals_for_a_term_stop_at_the_balance_and_the_rest_is_paid_at_maturity(run, balance):
    result, growth, deflator = run(
        q=0.1, living="withdrawal", withdrawal_rate=0.2, withdrawal_balance=balance, guarantees_death=True
    )
    account, death_base, value = 100, 110, 0
    for t in range(6):
        account, withdrawal = account * growth[t], min(22, balance)
        value += deflator[t] * 0.9**t * (0.1 * np.maximum(account, death_base) + 0.9 * withdrawal)
        account, balance, death_base = (
            np.maximum(account - withdrawal, 0),
            balance - withdrawal,
            max(death_base - withdrawal, 0),
        )
    assert_pays(result, value + deflator[5] * 0.9**6 * np.maximum(account, balance))


def test_withdrawals_for_life_roll_up_until_they_start(run):
    result, growth, deflator = run(
        term=None, age=108, living="lifetime_withdrawal", withdrawal_rate=0.15, deferral=2, roll_up=0.05
    )
    account, value, costs = 100, 0, 0
    for t in range(11):
        account, withdrawal = account * growth[t], 0.15 * 110 * 1.05**2 * (t >= 2)
        value, costs = value + deflator[t] * withdrawal, costs + deflator[t] * np.maximum(withdrawal - account, 0)
        account = np.maximum(account - withdrawal, 0)
    assert_pays(result, value + deflator[11] * account * growth[11], living_guarantee=costs)


@needs_shared
def test_all_19_public_product_types_run_and_their_items_explain_the_value(tmp_path):
    """With no lapses, a policy is worth its account, less all fees, plus what its guarantees add."""
    (tmp_path / "inforce.csv").symlink_to(REAL / "policies/x2.csv")
    text = (ROOT / "examples/variable_annuities.toml").read_text()
    lines = [
        line.split("=")[0] + "= 0" if ".volatility" in line else line
        for line in text.splitlines()
        if not line.startswith("fund_fee")
    ]
    meant = f"accept = {[f'unused.FundFee{fund}' for fund in range(1, 11)]}"
    (tmp_path / "run.toml").write_text("\n".join([meant, *lines]))
    result = value_run_file(tmp_path / "run.toml", tmp_path / "r.zarr")
    assert np.count_nonzero(result["contract_value"]) == 19
    accounts = sum(totals["account"] for totals in result.attrs["control_totals"].values())
    assert result["value"] == pytest.approx(
        accounts + float(result["item_value"].sel(item=["fee", "net_guarantee"]).sum()), rel=1e-10
    )
