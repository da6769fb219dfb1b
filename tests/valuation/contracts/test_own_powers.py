"""A user's own rule takes second lives, links and pools, as ours do."""

import numpy as np
import pytest

from tests.projects import ROOT

FORCE, RATE = 0.05, 0.02
SOURCE = (ROOT / "tests/own_rules.py").read_text()
TABLES = {
    "plugins": ["mine.py"],
    "grid": {"steps_per_year": 1},
    "market": {"rate": RATE, "inflation": {"rate": 0.04}, "funds": {"flat": {"volatility": 0}}},
    "mortality": {"model": "makeham", "a": FORCE, "b": 0, "c": 1.1},
}
PENSIONER = [{"policy": 1, "contract": "own", "age": 70, "term": 4, "payment": 100}]
TIMES = np.arange(5)
ALIVE, DISCOUNT = np.exp(-FORCE * TIMES), np.exp(-RATE * TIMES)


def pension(project, source=SOURCE, **keys):
    project.write("mine.py", source)
    project.set(PENSIONER, **TABLES, contracts={"own": {"type": "funeral_pension"} | keys})
    return project


def pension_value(levels, reversion=0.0):
    paid = ALIVE + reversion * ALIVE * (1 - ALIVE)
    return 100 * ((levels * DISCOUNT * paid)[:-1].sum() + 0.2 * (levels[:-1] * DISCOUNT[1:]) @ -np.diff(ALIVE))


@pytest.mark.parametrize(("lives", "in_force"), [("first_death", ALIVE**2), ("second_death", 1 - (1 - ALIVE) ** 2)])
def test_a_bond_on_two_lives_pays_its_floor_at_the_death_that_ends_it(project, lives, in_force):
    project.write("mine.py", SOURCE)
    contract = {"type": "joint_bond", "fund": "flat", "floor": 150, "lives": lives, "partner_age_gap": 0}
    policy = {"policy": 1, "contract": "own", "age": 70, "term": 4, "account": 100}
    result = project.run([policy], **TABLES, contracts={"own": contract})
    assert result["value"].item() == pytest.approx(150 * DISCOUNT[1:] @ -np.diff(in_force) + 100 * in_force[-1])


def test_a_pension_takes_a_partner_and_capped_increases(project):
    result = pension(project, reversion=0.5, partner_age_gap=0, index_link={"cap": 0.03}).run()
    assert result["value"].item() == pytest.approx(pension_value(1.03**TIMES, reversion=0.5))
    by_its_own_rule = pension(project, reversion=0.5, partner_age_gap=0, indexation=0.03).run()
    assert by_its_own_rule["value"].item() == pytest.approx(result["value"].item())


def test_a_pool_owes_its_funerals_too_and_raises_them(project):
    pool = {"assets": 1e6, "fund": "cash", "ladder": {"lower": 1, "upper": 1.2, "ambition": 0.01}}
    result = pension(project, pool="fund").run(pools={"fund": pool})
    assert result["value"].item() == pytest.approx(pension_value(1.01**TIMES))
    assert result["funding_ratio"].sel(year=0).max() == pytest.approx(1e6 / pension_value(np.ones(5)))


@pytest.mark.parametrize(
    ("old", "new", "keys", "words"),
    [
        ("death=funeral", "death=5000.0", {"index_link": {"cap": 0.03}}, "not a fixed multiple of payment"),
        ("death=funeral", "death=min(funeral, 5e3)", {"index_link": {"cap": 0.03}}, "not a fixed multiple of payment"),
        ("clock.for_partner", "False", {"reversion": 0.5, "partner_age_gap": 0}, "if clock.for_partner"),
        (
            "funeral: Rate",
            "reads_series = ('inflation',)\n    funeral: Rate",
            {"index_link": {"cap": 0.03}},
            "reads the market",
        ),
        (
            "funeral: Rate",
            "fund: FundWeights = 'flat'\n    funeral: Rate",
            {"index_link": {"cap": 0.03}},
            "reads the market",
        ),
    ],
)
def test_a_rule_that_a_link_or_a_partner_would_get_wrong_is_refused(project, old, new, keys, words):
    assert words in pension(project, SOURCE.replace(old, new), **keys).refusal()
