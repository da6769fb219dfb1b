"""A user's contract is valued by its own defaults, whatever the size of the book, and its faults are told by line."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import create_model

from scenarios.base.faults import InputError
from tests.projects import alike
from valuation import Amount, Contract, FundWeights, Rate, flows
from valuation.contracts import CONTRACTS
from valuation.contracts.parameters import Fee, Period, RollUp
from valuation.engine.routing import Factors, Route, contracts_on
from valuation.kernels.padding import market_paths, pad
from valuation.kernels.projector import NO_WEIGHTS, Projector

PLUGIN = """from valuation import Amount, Contract, FundWeights, Rate, flows

class Mine(Contract):
    type: str = "mine"
    {parameters}

    @staticmethod
    def start(terms):
        return {start}

    @staticmethod
    def step(terms, state, clock, growth):
        {step}
"""
PAYS_BONUS = "return state, flows(maturity=100 * (1 + terms.bonus))"


def own(project, parameters="bonus: Rate = 0.1", start="()", step=PAYS_BONUS, **keys):
    project.write("mine.py", PLUGIN.format(parameters=parameters, start=start, step=step))
    tables = {"plugins": ["mine.py"], "contracts": {"term": {"type": "mine"} | keys}}
    project.set("policy,contract,age,term\n1,term,40,1\n", market={"rate": 0}, mortality={"model": "none"}, **tables)
    return project


class Saver(Contract):
    type: str = "saver"
    fund: FundWeights = None

    @staticmethod
    def start(terms):
        return (terms.account,)

    @staticmethod
    def step(terms, state, clock, growth):
        account = state[0] * growth * (1 - terms.fee) * terms.roll_up + terms.bonus * (clock.step >= terms.wait)
        return (account,), flows(death=account, surrender=account, maturity=account)


def by_year(most):
    rate = st.floats(0, most)
    return rate | st.tuples(rate, rate)


def assert_kernels_agree(contract, uniform, steps_per_year):
    random, steps = np.random.default_rng(0), 3 * steps_per_year
    levels = np.cumprod(random.uniform(0.9, 1.1, (1, steps + 1, 32)), axis=1)
    paths = market_paths(np.ones((steps + 1, 32)), levels, np.eye(1), steps_per_year)
    policies = alike(contract, steps, steps_per_year, durations=(0, 1))
    weights = NO_WEIGHTS._replace(by_scenario=pad(random.uniform(size=(1, steps + 1, 32))))
    general, special = (
        Projector(type(contract), each, has_costs=False)(policies, paths, steps, paid_by="group", weights=weights)
        for each in (None, uniform)
    )
    assert general.values.any()
    for name in ("paid", "amount", "values"):
        np.testing.assert_allclose(getattr(special, name), getattr(general, name), rtol=1e-12)


@settings(max_examples=3, phases=["explicit", "generate"])  # each example compiles a kernel
@given(bonus=by_year(0.2), fee=by_year(0.1), lapse=by_year(0.5), wait=st.floats(0, 2), steps=st.sampled_from([4, 12]))
def test_a_kernel_with_any_defaults_compiled_in_agrees_with_the_general_one(bonus, fee, lapse, wait, steps):
    defaults = {"account": (Amount, 100.0), "bonus": (Rate, bonus), "fee": (Fee, fee), "lapse": (Rate, lapse)}
    kind = create_model("Any", __base__=Saver, **defaults, roll_up=(RollUp, 0.03), wait=(Period, wait))
    assert_kernels_agree(kind(), frozenset(kind.parameters()), steps)


@pytest.mark.parametrize("name", [name for name, kind in CONTRACTS.items() if kind.follows_market()])
def test_so_does_that_of_each_of_our_contracts(name):
    own_keys = {"unit_linked": {"fee": 0.02, "death_guarantee": 105}}.get(name, {})  # its fees then take a short cut
    contract = CONTRACTS[name](account=100, lapse=(0.1, 0.05), **own_keys)
    assert_kernels_agree(contract, frozenset(contract.parameters()) - {"account"}, 12)


def test_a_default_by_policy_year_is_worth_the_same_in_a_large_book(project, monkeypatch):
    step = "return (state[0] * (1 + terms.bonus),), flows(maturity=state[0] * (1 + terms.bonus))"
    own(project, 'fund: FundWeights = "a"\n    bonus: Rate = (0.1, 0.0)', "(100.0,)", step)
    monkeypatch.setattr("cluster.inputs.sizing.WORTH_COMPILING", 0)
    market = {"rate": 0, "funds": {"a": {"volatility": 0}}}
    result = project.run("policy,contract,age,term\n1,term,40,5\n", market=market, grid={"steps_per_year": 1})
    assert result["value"].item() == pytest.approx(110)


def test_stresses_change_a_classs_own_defaults_and_its_lapse_is_yearly(project):
    own(project, "expense: Amount = 50.0\n    lapse: Rate = 0.1", step="return state, flows()")
    result = project.run(stresses={"dear": {"expenses": 0.1}, "loyal": {"lapse": -1}}).squeeze()
    expenses = 50 * np.mean(0.9 ** (np.arange(12) / 12))
    np.testing.assert_allclose([result["value"], *result["stress_value"]], [expenses, 1.1 * expenses, 50])


def test_a_required_parameter_is_asked_for_and_then_used(project):
    assert "contracts.term.bonus: this key is missing" in own(project, "bonus: Rate").refusal()
    assert own(project, "bonus: Rate", bonus=0.05).run()["value"].item() == pytest.approx(105)


def test_closed_forms_refuse_a_subclass_whose_defaults_or_rule_they_would_miss(project):
    source = 'from valuation.contracts import Cliquet\nclass Mine(Cliquet):\n    type: str = "mine"\n    {}\n'
    tables = {
        "plugins": ["mine.py"],
        "contracts": {"term": {"type": "mine", "fund": "a"}},
        "market": {"rate": 0.02, "funds": {"a": {"volatility": 0.2, "drift": 0.05}}},
        "grid": {"financial": 128},
        "valuations": {"closed": {"method": "cliquet_best_estimate", "rate": 0.02}},
    }
    for line in ("expense: float = 5.0", "start = staticmethod(lambda terms: (1.0, 1.0))"):
        project.write("mine.py", source.format(line))
        assert "is not a cliquet with level terms" in project.refusal(
            "policy,contract,age,term\n1,term,40,1\n", **tables
        )


@pytest.mark.parametrize(
    ("parts", "line", "cause"),
    [
        ({"step": "return state, flows(deth=1.0)"}, 13, 'flows has no keyword "deth". Did you mean "death"?'),
        ({"step": "x = 1.0\n        return state, flows(death=terms.bonsu)"}, 14, 'Did you mean "bonus"?'),
        ({"step": "return state, flows(death=clock.year)"}, 13, 'clock has no "year"'),
        ({"parameters": "bonus: float = 0.1"}, 13, "Declare it as an Amount or a Factor"),
        ({"step": "return state, flows(death=bonus)"}, 13, "name 'bonus' is not defined"),
        ({"step": "(account,) = state\n        return state, flows()"}, 13, "state has 0 parts, not 1"),
        ({"step": "return (1.0,), flows()"}, 11, "a state of 1 parts, but start one of 0"),
        ({"step": "return flows()"}, 11, "step must give a tuple of floats, and then flows"),
        ({"start": "1.0"}, 7, "start must give a tuple of floats"),
    ],
)
def test_a_rule_that_does_not_compile_is_told_by_file_line_and_cause(project, parts, line, cause):
    message = own(project, **parts).refusal()
    assert message.startswith(f"mine.py, line {line}: ")
    assert cause in message


TWO_MEANINGS = """from typing import Annotated
from lifecube import Amount, Contract, Rate, flows
from valuation.contracts.parameters import Parameter

class First(Contract):
    type: str = "first"
    plan: Annotated[str, Parameter(choices=("low", "high"))] = "low"
    bonus: Rate = 0.0
    start = staticmethod(lambda terms: ())
    step = staticmethod(lambda terms, state, clock, growth: (state, flows(maturity=terms.plan)))

class Second(First):
    type: str = "second"
    plan: Annotated[str, Parameter(choices=("high", "none", "low"))] = "high"
    bonus: Amount = 0.0

class Third(First):
    type: str = "third"
    plan: Amount = 0.0
"""


def test_a_parameter_means_what_the_policys_own_contract_says(project):
    project.write("mine.py", TWO_MEANINGS)
    contracts = {name: {"type": name} for name in ("first", "second", "third")}
    rows = "policy,contract,age,term,plan\n1,first,40,1,high\n2,second,40,1,high\n3,third,40,1,25\n4,second,40,1,low\n"
    assert project.read(rows, plugins=["mine.py"], contracts=contracts)["plan"].tolist() == [1, 0, 25, 2]
    assert 'row 2, column plan: "none" is not a known plan' in project.refusal(rows.replace("high", "none"))

    del contracts["third"]
    rows = "policy,contract,age,term\n1,first,40,1\n2,second,40,1\n"
    assert project.read(rows, contracts=contracts, portfolio={"defaults": {"plan": "low"}})["plan"].tolist() == [0, 2]
    assert "defaults.bonus: 500 is not allowed" in project.refusal(portfolio={"defaults": {"bonus": 500}})


def test_a_rule_that_pays_its_own_commission_is_not_charged_it_again(project):
    parameters = "commission: Rate = 0.1\n    initial_expense: Amount = 7.0\n    reinsurance: Rate = 0.5"
    costs = "100 * terms.commission + terms.initial_expense + terms.reinsurance"
    step = f"return state, flows(premium=100 * clock.length, advance=({costs}) * clock.length)"
    declaration = "own_costs = ('commission', 'initial_expense', 'reinsurance')"
    assert f"add {declaration} to it" in own(project, parameters, step=step).refusal()
    result = own(project, f"{parameters}\n    {declaration}", step=step).run(stresses={"dearer": {"expenses": 0.1}})
    assert result["value"].item() == pytest.approx(-100 + 17.5)
    assert result["stress_value_change"].item() == 0
    assert "commission" not in result["flow"]


def test_a_rule_can_pay_expenses_and_commission_and_read_tables(project):
    project.write("fees.csv", "attained_age,fee\n0,12\n41,24\n")
    step = "return state, flows(premium=100 * clock.length, expense=terms.fee * clock.length, commission=1.0)"
    own(
        project,
        "fee: Amount = 0.0",
        step=step,
        fee={"file": "fees.csv", "by": "attained_age"},
        commission=0.1,
        premium_frequency=2,
    )
    result = project.run("policy,contract,age,term\n1,term,40.5,1\n", stresses={"dearer": {"expenses": 0.1}})
    flows = result["flow_value"].to_series()
    assert flows[flows != 0].to_dict() == pytest.approx({"premium": -100, "expense": 18, "commission": 22})
    assert np.flatnonzero(result["cash_flow"].sel(flow="premium")).tolist() == [0, 6]
    assert result["stress_value_change"].item() == pytest.approx(1.8)


def test_a_rule_with_a_state_takes_instalments_only_by_the_clock(project):
    step = "return (state[0] + 12 * clock.{0},), flows(premium=12 * clock.{0}, maturity=state[0])"
    assert (
        "by clock.premium_due"
        in own(project, start="(0.0,)", step=step.format("length"), premium_frequency=1).refusal()
    )
    by_clock = {"start": "(0.0,)", "step": step.format("premium_due"), "premium_frequency": 1}
    assert "step reads premium_due. Add times_its_premiums = True" in own(project, **by_clock).refusal()
    result = own(project, "times_its_premiums = True", **by_clock).run()
    assert result["cash_flow"].sel(flow="premium").values[:2].tolist() == [-12, 0]


def test_a_new_default_for_a_shared_key_is_still_applied_by_the_engine(project):
    own(project, "commission: Rate = 0.1\n    own_costs = ()", step="return state, flows(premium=100 * clock.length)")
    assert project.run()["value"].item() == pytest.approx(-90)


def test_an_amount_that_only_start_reads_cannot_run_with_time(project):
    own(project, "pot: Amount = 0.0", "(terms.pot,)", "return state, flows(maturity=state[0])", pot=[1, 2])
    assert "contracts.term.pot: this contract reads it once, today" in project.refusal()


def test_a_surrender_value_need_not_exist_in_the_last_step(project):
    step = "return state, flows(maturity=5.0, surrender=0.0 * terms.bonus / clock.steps_left)"
    assert own(project, step=step).run()["value"].item() == 5


DISCOUNTED = "return state, flows(maturity=100.0, surrender=100 * 0.9 ** (clock.steps_left * clock.length))"
ON_SURRENDER = """
    @staticmethod
    def on_surrender(terms, state, clock):
        return 100 * 0.9 ** ((clock.steps_left + 1) * clock.length)
"""


@pytest.mark.parametrize("parameters", ["", "fund: FundWeights = 'flat'"])
def test_a_surrender_value_that_moves_within_a_step_must_be_declared_for_a_mass_lapse(project, parameters):
    own(project, parameters, step=DISCOUNTED)
    tables = {"market": {"rate": 0, "funds": {"flat": {"volatility": 0}}}, "stresses": {"all": {"mass_lapse": 1}}}
    with pytest.raises(InputError, match=r"Mine: .* Add the static method on_surrender\(terms, state, clock\)"):
        project.run(**tables)
    own(project, parameters, step=DISCOUNTED + ON_SURRENDER)
    assert project.run(**tables).stress_value.item() == pytest.approx(90)
    own(project, f"{parameters}\n    may_be_given_up = False", step=DISCOUNTED)
    project.run(market=tables["market"], stresses={}, valuations={"sf": {"method": "standard_formula", "rules": 2015}})
    assert project.group("valuations/sf").scr_by_module.sel(module="lapse_mass") == 0


def test_a_surrender_value_that_only_fees_and_returns_move_needs_no_declaration(project):
    step = (
        "account = state[0] * growth * (1 - terms.fee); return (account,), flows(surrender=account, maturity=account)"
    )
    own(project, "fee: Fee = 0.05", start="(100.0,)", step=step)
    project.write(
        "mine.py", "from valuation.contracts.parameters import Fee\n" + (project.folder / "mine.py").read_text()
    )
    assert project.run(stresses={"all": {"mass_lapse": 1}}).stress_value.item() == pytest.approx(100)


def test_a_rule_meets_an_anniversary_of_the_first_days_once(project):
    step = "count = state[0] + clock.ends_policy_year; return (count,), flows(maturity=count)"
    own(project, "", start="(0.0,)", step=step)
    row = {"policy": 1, "contract": "term", "age": 40, "issue_date": "2020-01-10", "maturity_date": "2030-01-10"}
    assert project.run([row], valuation_date="2026-12-31").value.item() == 4
    assert "give that rule an on_anniversary(terms, state)" in project.refusal(grid={"steps_per_year": 1})
    declared = "\n    @staticmethod\n    def on_anniversary(terms, state):\n        return (state[0] + 1,)"
    own(project, "", start="(0.0,)", step=step + declared)
    assert project.run([row]).value.item() == 4


def test_a_rule_that_may_raise_stays_off_the_gpu(project):
    step = "if growth < 0.5:\n            raise ValueError('too low')\n        return state, flows(maturity=growth)"
    own(project, "fund: FundWeights = 'equity'", step=step)
    inputs = project.check(
        on_gpu=True, market={"rate": 0, "funds": {"equity": {"volatility": 0.2}}}, grid={"financial": 128}
    )
    assert (contracts_on(inputs.model, Route.ON_GPU), Factors.of(inputs.model, 0).why_not_on_gpu) == (
        [],
        "its rule may raise an error, which a GPU would drop",
    )
