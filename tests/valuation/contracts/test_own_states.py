"""A user's rule with states, its own outputs, and sight of its mortality and term."""

import numpy as np
import pytest
import xarray as xr

from scenarios.base.faults import InputError
from tests.commands import command
from tests.projects import ROOT
from tests.sickness import FORCE, RATE, TABLES

WAIVER = (ROOT / "examples/own_contract/sickness.py").read_text()
CHARGED = """
from typing import Annotated
from lifecube import Amount, Contract, Factor, Flag, FundWeights, choice, flows

class Charged(Contract):
    output_names = ("cost_of_cover", "years")
    type: str = "charged"
    fund: FundWeights = None
    account: Amount = 0.0
    loading: Factor = 0.98
    is_charged: Flag = True
    cover: Annotated[str, choice("none", "double")] = "double"

    @staticmethod
    def start(terms):
        return (terms.account,)

    @staticmethod
    def step(terms, state, clock, growth):
        charge = terms.is_charged * terms.loading * terms.cover * clock.death_rate * state[0]
        return (state[0] * growth,), flows(premium=charge, outputs=(charge, clock.term))
"""
YEARLY = TABLES | {"grid": {"steps_per_year": 1}, "plugins": ["mine.py"]}
CLAIMANT = [{"policy": "a", "contract": "own", "age": 50, "term": 6, "premium": 100, "benefit": 1000}]


def test_a_rule_sees_its_mortality_and_term_and_its_outputs_reach_the_result_the_cube_and_explain(project):
    project.write("mine.py", CHARGED)
    policies = [{"policy": "a", "contract": "own", "age": 50, "term": 3, "months_in_force": 24, "account": 100}]
    market = {"rate": RATE, "funds": {"flat": {"volatility": 0}}}
    contracts = {"own": {"type": "charged", "fund": "flat"}}
    stresses = {"deaths": {"mortality": 0.5}, "loading": {"parameters": {"loading": 0.5}}}
    result = project.run(policies, **YEARLY | {"market": market}, contracts=contracts, stresses=stresses)
    assert not result.attrs["warnings"]

    def charges(force):
        return 98 * -np.expm1(-force) * np.exp(-force * np.arange(3))

    alive = np.exp(-FORCE * np.arange(3))
    assert result["output_value"].sel(output_name="cost_of_cover") == pytest.approx(charges(FORCE).sum())
    np.testing.assert_allclose(result["output_flow"].sel(output_name="years")[:3], 5 * alive)
    np.testing.assert_allclose(-result["stress_value"][:, 0], [charges(1.5 * FORCE).sum(), 1.5 * charges(FORCE).sum()])
    cube = xr.open_dataset(project.out, engine="lifecube", plugins=[project.folder / "mine.py"])
    np.testing.assert_allclose(cube["own_years"].squeeze()[:3], 5 * alive)
    assert (
        "output cost_of_cover"
        in command("explain", str(project.out), "a", "--plugin", str(project.folder / "mine.py")).stdout
    )


def test_the_example_with_states_is_the_same_multi_state_in_its_value_and_its_capital(project):
    project.write("mine.py", WAIVER)
    project.write("rise.csv", [{"months_in_state": 12 * k, "factor": 1.05**k * (k > 0)} for k in range(7)])
    healthy = {"premium": {"times": "premium"}, "lapse": 0.1, "to": {"sick": 0.08}}
    sick = {"payment": {"file": "rise.csv", "by": ["months_in_state"], "times": "benefit"}}
    sick |= {"death_scale": 3, "to": {"healthy": 0.3}}
    own = {"type": "sickness", "inception": 0.08, "recovery": 0.3, "lapse": 0.1, "escalation": 0.05}
    valuations = {"best": {"method": "best_estimate"}, "formula": {"method": "standard_formula", "rules": 2015}}
    found = []
    for each in ({"type": "multi_state", "states": {"healthy": healthy, "sick": sick}, "disabled": ["sick"]}, own):
        result = project.run(CLAIMANT, **YEARLY, contracts={"own": each}, valuations=valuations)
        found.append(result[["value", "state_lives"]].merge(project.group("valuations/formula")))
    xr.testing.assert_allclose(*found, rtol=1e-10)
    assert found[1]["scr_by_module"].sel(module="disability") > 100
    np.testing.assert_allclose(result["output_flow"][0], 100 * result["state_lives"].sel(state_name="sick"))
    with pytest.raises(InputError, match="add up to at most 1"):
        project.run(contracts={"own": own | {"inception_loading": 20}}, valuations={"best": valuations["best"]})


@pytest.mark.parametrize(
    ("source", "old", "new", "words"),
    [
        (CHARGED, '"cost_of_cover", "years"', '"cost_of_cover",', "one float for each of its output_names"),
        (CHARGED, ", outputs=(charge, clock.term)", "", "one float for each of its output_names"),
        (WAIVER, '"sick": 12}', '"sick": 1.5}', "months of select"),
        (WAIVER, "death_scale=3.0", "death_rate=3 * clock.death_rate", "would move it twice"),
        (WAIVER, "level_growth=", "level_grwth=", 'Did you mean "level_growth"'),
    ],
    ids=lambda value: value[:20],
)
def test_a_rule_that_cannot_be_obeyed_is_refused(project, source, old, new, words):
    assert old in source
    project.write("mine.py", source.replace(old, new))
    contract = {"type": "charged", "fund": "flat"} if source is CHARGED else {"type": "sickness"}
    market = {"rate": RATE, "funds": {"flat": {"volatility": 0}}}
    assert words in project.refusal(CLAIMANT, **YEARLY | {"market": market}, contracts={"own": contract})
