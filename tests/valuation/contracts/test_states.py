"""`multi_state`, against a slow projection and closed forms."""

import numpy as np
import pytest
import xarray as xr

from scenarios.base.faults import InputError
from tests.commands import command
from tests.projects import LEE_CARTER
from tests.sickness import FORCE, POLICIES, RATE, TABLES, Shock, contract, slowly

EXACT = {"rtol": 1e-10, "atol": 1e-9}
NET = {"best": {"method": "best_estimate"}, "net": {"method": "best_estimate", "net": True}}


def values(per_year=12, **how):
    return np.array([slowly(policy, per_year, **how)[0] for policy in POLICIES])


def simple(project, states, policies, **tables):
    rows = [{"policy": number, "contract": "cover"} | row for number, row in enumerate(policies)]
    return project.set(rows, **TABLES | tables, contracts={"cover": {"type": "multi_state", "states": states}})


@pytest.mark.parametrize("per_year", [1, 4, 12, 24])
def test_values_and_lives_by_state_are_those_of_a_slow_projection(project, per_year):
    result = project.run(POLICIES, **TABLES, grid={"steps_per_year": per_year}, contracts=contract(project))
    np.testing.assert_allclose(result["policy_value"][0], values(per_year), **EXACT)
    np.testing.assert_allclose(result["state_value"][0], values(per_year), **EXACT)  # one policy is in each today
    lives = np.zeros((5 * per_year + 1, 3))
    for _, own in (slowly(policy, per_year) for policy in POLICIES):
        lives[: len(own)] += own
    np.testing.assert_allclose(result["state_lives"].T, lives, **EXACT)
    np.testing.assert_allclose(
        result["state_cash_flow"].sum(["state_name", "state_flow"]), result["cash_flow"].sum("flow"), **EXACT
    )
    assert result["state_flow_value"].sel(state_name="sick", state_flow="premiums") == 0


@pytest.mark.parametrize(
    ("treaty", "net"), [({"share": 0.3}, {"kept": 0.7}), ({"share": 0.3, "risk_premium": 0}, {"recovered": 0.3})]
)
def test_reinsurance_takes_its_share_of_every_benefit_or_of_every_death(project, treaty, net):
    result = project.run(POLICIES, **TABLES, contracts=contract(project, reinsurance=treaty), valuations=NET)
    np.testing.assert_allclose(result["policy_value"], [values(), values(**net)], **EXACT)


def test_the_cube_and_explain_show_the_states(project):
    project.run(POLICIES, **TABLES, contracts=contract(project))
    cube = xr.open_dataset(project.out, engine="lifecube").sel(policy="claiming").isel(financial=0, actuarial=0)
    lives = slowly(POLICIES[1], 12)[1]
    np.testing.assert_allclose(cube["lives_in_severe"][: len(lives)], lives[:, 2], **EXACT)
    explained = command("explain", str(project.out), "claiming").stdout
    assert "share sick" in explained
    assert f"{lives[1, 1]:.6f}" in explained
    assert "That is the best estimate" in explained


def test_a_stress_moves_all_of_a_states_force_any_named_rate_and_only_those_who_can_lapse(project):
    def more(rate, years):
        return 1.25 * rate

    stresses = {
        "deaths": ({"mortality": 0.5}, Shock(deaths=lambda q, years: 1 - (1 - q) ** 1.5)),
        "claims": ({"parameters": {"to": {"sick": 0.25}, "to.severe": 0.25}}, Shock(worsening=more)),
        "recovery": ({"parameters": {"states.sick.to.healthy": 0.25}}, Shock(recovery=more)),
        "lapse": ({"lapse": 0.25}, Shock(lapse=more)),
        "mass": ({"mass_lapse": 0.4}, Shock(mass_lapse=0.4)),
    }
    given = {name: stress for name, (stress, _) in stresses.items()}
    result = project.run(
        POLICIES, **TABLES, contracts=contract(project), stresses=given | {"plague": {"catastrophe": 0.01}}
    )
    expected = [values(shock=shock).sum() for _, shock in stresses.values()]
    added = -np.log1p(-0.01 * np.exp(FORCE)) / 12 * (np.arange(60) < 12)
    np.testing.assert_allclose(result["stress_value"][:, 0], [*expected, values(departures=added).sum()], **EXACT)
    assert 'Did you mean "to.sick"' in project.refusal(stresses={"slip": {"parameters": {"to.sikc": 0.1}}})


def test_random_mortality_adds_its_departure_to_every_states_force(project):
    gaussian = {"model": "ornstein_uhlenbeck", "age": 50, "initial": FORCE, "growth": 0.0, "volatility": 0.002}
    tables = TABLES | {"mortality": gaussian, "grid": {"actuarial": 32}}
    result = project.run(POLICIES[:1], **tables, contracts=contract(project))
    survival = xr.open_dataset(project.out, engine="lifecube")["survival"].isel(financial=0, policy=0).values
    expected = [slowly(POLICIES[0], 12, departures=-np.diff(np.log(path)) - FORCE / 12)[0] for path in survival]
    np.testing.assert_allclose(result["present_value"][0], expected, rtol=1e-9)
    assert np.std(expected) > 1e-3 * np.mean(expected)


def test_a_state_whose_force_could_fall_below_0_is_refused(project):
    simple(project, {"spared": {"payment": 1, "death_rate": 0.001}}, [{"age": 80, "term": 20}], mortality=LEE_CARTER)
    with pytest.raises(InputError, match="could make it negative"):
        project.run(grid={"actuarial": 32})


def test_an_income_after_death_goes_by_each_scenarios_deaths(project):
    states = {"insured": {"on_death": "bereaved"}, "bereaved": {"payment": 1200}}
    policies = [{"age": 60, "term": 10}, {"age": 60, "term": 10, "state": "bereaved"}]
    simple(project, states, policies, mortality=LEE_CARTER, grid={"actuarial": 32})
    result = project.run()
    alive = xr.open_dataset(project.out, engine="lifecube")["survival"].isel(financial=0, policy=0).values
    payments = 100 * np.exp(-RATE * np.arange(1, 121) / 12)
    expected = (1 - alive[:, :-1]) @ payments + payments.sum()
    # As the manual says: each payment goes by the deaths up to its own date, which is a step more than earned it.
    np.testing.assert_allclose(result["present_value"][0], expected, rtol=0, atol=0.05 * expected.std())


def test_with_lapses_an_income_after_death_is_exact_on_the_basis(project):
    states = {"insured": {"on_death": "bereaved", "lapse": 0.2, "death_scale": 2}, "bereaved": {"payment": 1200}}
    in_force = (np.exp(-2 * FORCE) * 0.8) ** (np.arange(60) / 12)
    bereaved = np.cumsum(in_force * -np.expm1(-2 * FORCE / 12))[:-1]
    expected = 100 * bereaved @ np.exp(-RATE * np.arange(2, 61) / 12)
    simple(project, states, [{"age": 60, "term": 5}])
    assert project.run()["value"].item() == pytest.approx(expected, rel=1e-11)
    states["insured"] = {"on_death": "bereaved", "lapse": 0.2, "death_rate": -np.expm1(-2 * FORCE)}
    simple(project, states, [{"age": 60, "term": 5}], mortality={"model": "none"})
    assert project.run()["value"].item() == pytest.approx(expected, rel=1e-11)


def test_a_deferred_contract_turns_into_an_annuity_at_its_age(project):
    saving = {"premium": 120, "lapse": 0.05, "until_age": 65, "then": "retired"}
    simple(project, {"saving": saving, "retired": {"payment": 600, "entry_benefit": 900}}, [{"age": 62, "term": 10}])
    worth = np.exp(-(FORCE + RATE) * np.arange(121) / 12)
    staying = 0.95 ** (np.arange(36) / 12)
    expected = -10 * worth[:36] @ staying + staying[-1] * (900 * worth[36] + 50 * worth[37:].sum())
    assert project.run()["value"].item() == pytest.approx(expected, rel=1e-11)


def test_benefits_premiums_and_expenses_follow_prices_as_other_contracts_do(project):
    """In a certain market, a link is the same as growth. It raises a surrender value too, so there is none."""
    market = {"rate": RATE, "inflation": {"rate": np.log(1.04)}}
    linked = {"index_link": {"cap": 0.03}, "links_premium": True, "expense_link": True}
    grown = {"benefit_growth": 0.03, "premium_growth": 0.03, "expense_inflation": 0.04}
    found = []
    for keys in (linked | {"benefit_growth": 0, "expense_inflation": 0}, grown):
        contracts = contract(project, reinsurance={"share": 0.5, "risk_premium": 0.03}, **keys)
        del contracts["cover"]["states"]["healthy"]["surrender_value"]
        valuations = NET | {
            "formula": {"method": "standard_formula", "rules": 2015, "shocks": {"expense_inflation": 0}}
        }
        found.append(project.run(POLICIES, **TABLES | {"market": market}, contracts=contracts, valuations=valuations))
    for name in ("value", "cash_flow", "state_lives", "state_cash_flow"):
        np.testing.assert_allclose(found[0][name], found[1][name], **EXACT, err_msg=name)


def test_new_business_enters_its_first_state_and_pays_commission_up_front(project):
    states = {"healthy": {"premium": 120, "lapse": 0.1, "to": {"waived": 0.2}}, "waived": {}}
    policies = [{"age": 50, "term": 4, "months_in_force": 0}, {"age": 49, "term": 5, "months_in_force": -12}]
    simple(project, states, policies, portfolio={"new_business": True})
    plain = project.run()["policy_value"][0].values
    assert plain[1] == pytest.approx(np.exp(-RATE) * plain[0], rel=1e-12)
    project.settings["contracts"]["cover"]["initial_commission"] = 0.5
    np.testing.assert_allclose(project.run()["policy_value"][0] - plain, [60, 60 * np.exp(-RATE)], rtol=1e-12)


@pytest.mark.parametrize(
    ("states", "words"),
    [
        ({"well": {"to": {"sikc": 0.1}}, "sick": {}}, 'states.well.to: "sikc" is not a state. Did you mean "sick"'),
        ({"well": {"to": {"well": 0.1}}}, "a move leads to another state"),
        ({"well": {"to": {"sick": 4}}, "sick": {}}, "Write 4% as 0.04"),
        ({"well": {"death_rate": 0.1, "death_scale": 2}}, "Keep one"),
        ({"well": {"until_age": 65}}, "states.well.then: this key is missing"),
        ({"well": {"on_death": "gone"}, "gone": {"premium": 1}}, "states.gone.premium: this state follows a death"),
        ({"well": {"on_death": "gone", "to": {"gone": 0.1}}, "gone": {}}, "only on_death can lead to it"),
        ({"a.b": {}}, "no name for a state"),
        ({"well": {"payment": {"file": "late.csv", "by": ["months_in_state"]}}}, "from 0"),
        ({"well": {"entry_benefit": {"file": "late.csv", "by": ["months_in_state"]}}}, "cannot go by months_in_state"),
    ],
)
def test_states_that_cannot_be_are_refused(project, states, words):
    project.write("late.csv", "months_in_state,rate\n1,0.5\n7,0.2\n")
    simple(project, states, [{"age": 50, "term": 4}])
    assert words in project.refusal()


def test_the_run_asks_where_a_policy_is_if_its_row_leaves_that_in_doubt(project):
    project.set(**TABLES, contracts=contract(project))
    claim = {key: value for key, value in POLICIES[1].items() if key not in ("state", "months_in_state")}
    assert "it has no months_in_state" in project.refusal([claim | {"state": "sick"}])
    assert "months_in_state but no state" in project.refusal([claim | {"months_in_state": 7}])
    assert 'Did you mean "sick"' in project.refusal([claim | {"state": "sikc", "months_in_state": 7}])
    assert 'state = "Claim status"' in project.refusal([claim | {"Claim status": "In claim"}])
    assert "each state has its own" in project.refusal(contracts=contract(project, lapse=0.1))


def test_a_rate_of_a_state_is_solved_for_and_the_states_are_exported(project, tmp_path):
    states = {"healthy": {"premium": 100, "to": {"sick": 0.02}}, "sick": {"payment": 1000}}
    simple(project, states, [{"age": 40, "term": 10}])
    target = project.run()["value"].item()
    assert command("export", str(project.out), "--out", str(tmp_path / "tables.csv")).returncode == 0
    (lives,) = tmp_path.glob("*state_lives.csv")
    assert lives.read_text("utf-8-sig").splitlines()[:2] == ["time,state_name,lives,lives_error", "0.0,healthy,1.0,0.0"]

    states["healthy"]["to"]["sick"] = 0.01
    simple(project, states, [{"age": 40, "term": 10}])
    solved = command("solve", str(project.run_file), "--for", "states.healthy.to.sick", "--target", str(target))
    assert "0.02000" in solved.stdout
