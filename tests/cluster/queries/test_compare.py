import datetime
import json
import shutil

import numpy as np
import pytest

from cluster.queries.comparison import compare
from cluster.report.moves import Threshold, account_for
from cluster.storage.dated import DatedName
from cluster.storage.location import Location
from scenarios.base.faults import InputError
from tests.closed_forms import gmmb, guarantee, survival_moments
from tests.commands import command
from tests.projects import AS_DRAWN, run_here

HEADER = "policy,contract,age,term,maturity_benefit\n"
CERTAIN = {
    "market": {"rate": 0.0},
    "mortality": {"model": "none"},
    "contracts": {"a": {"type": "traditional"}, "b": {"type": "traditional"}},
}


def kept(project, name, *policies, **tables):
    run_here(project.set(*policies, **tables), project.folder / name)
    return Location.of(project.folder / name)


@pytest.fixture
def pair(project):
    """Each policy is worth its benefit. One leaves the file, one ends in it, and one changes its contract."""
    old = kept(
        project,
        "old",
        HEADER + "same,a,40,5,100\ngone,a,40,5,20\nends,b,40,1,7\nup,b,40,5,50\nmoves,a,40,5,3\n",
        **CERTAIN,
    )
    new = kept(
        project,
        "new",
        HEADER + "=new,b,40,5,40\nup,b,40,5,55\nends,b,40,0,7\nsame,a,40,5,100\nmoves,b,40,5,3\n",
        seed=2,
    )
    return old, new


def test_the_movement_is_split_by_new_ended_and_continuing_policies(project, pair):
    found = compare(*pair)
    table = {(each.contract, each.kind): (each.policies, each.move.change) for each in found.movements}
    assert {kind: table[None, kind] for kind in ("new", "ended", "continuing", "all")} == {
        "new": (1, 40),
        "ended": (2, -27),
        "continuing": (3, 5),
        "all": (4, 18),
    }
    assert [table[name, kind][1] for name in "ab" for kind in ("new", "ended", "continuing")] == [0, -20, -3, 40, -7, 8]
    assert [(each.policy, each.kind, each.move.change) for each in found.movers] == [
        ("=new", "new", 40),
        ("gone", "ended", -20),
        ("ends", "ended", -7),
        ("up", "continuing", 5),
    ]
    assert [each.policy for each in compare(*pair, movers=2).movers] == ["=new", "gone"]
    assert found.changes[:2] == ["seed: 1 -> 2", f"portfolio.file: {project.folder}/policies.csv has other contents"]
    assert "total of b.maturity_benefit: 57 -> 98" in found.changes


def test_a_result_does_not_differ_from_itself(pair):
    found = compare(pair[0], pair[0])
    assert (found.changes, found.movers, found.values["best"].exceeds_noise) == ([], [], False)


def test_the_threshold_sets_the_exit_code(project, pair):
    assert [account_for(*pair, Threshold.of(text), None, 0) for text in ("10.1%", "9.9%", "18", "17")] == [
        False,
        True,
    ] * 2
    done = command("compare", "old", "new", "--threshold", "5%", cwd=project.folder)
    assert (done.returncode, done.stderr) == (
        3,
        "error: best moved by +18.00000, which is beyond the threshold of 5%.\n",
    )
    assert "book: continuing" in done.stdout


def test_the_error_of_a_move_knows_whether_random_numbers_are_shared(project):
    policies, tables = gmmb()
    project.set(policies, grid={"financial": 256, "actuarial": 128, "steps_per_year": 1} | AS_DRAWN, **tables)
    olds = [kept(project, f"old{seed}", policies, seed=seed) for seed in range(21)]
    news = [kept(project, f"new{seed}", [policies[0] | {"account": 1.01}], seed=seed) for seed in range(20)]
    exact = survival_moments(10)[0] * (guarantee(10, 1.01) - guarantee(10))
    shared, apart = ([compare(*two).values["best"] for two in zip(each, news)] for each in (olds[:-1], olds[1:]))  # noqa: B905
    for moves in (shared, apart):
        assert abs(np.sqrt(np.mean([((move.change - exact) / move.error) ** 2 for move in moves])) - 1) < 3 / np.sqrt(
            40
        )
    assert all(move.exceeds_noise for move in shared)
    assert sum(move.exceeds_noise for move in apart) <= 4


def test_what_cannot_be_compared_is_refused(project, pair):
    other = kept(project, "other", valuations={"mine": {"method": "best_estimate"}})
    for arguments, message in [
        ((pair[0], Location.of(project.folder / "absent")), "there is nothing there"),
        ((pair[0], Location.of(project.folder)), "not a lifecube result"),
        ((pair[0], other), "no valuation of the same name"),
        ((*pair, "bets"), 'Did you mean "best"'),
    ]:
        with pytest.raises(InputError, match=message):
            compare(*arguments)
    (project.folder / "new/policy_value/c/0/0").unlink()
    with pytest.raises(InputError, match="policy_value/c/0/0 is missing"):
        account_for(*pair, None, None, 0)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("{date}.zarr", "2026-01-30.zarr"), ("{date:%Y/%b}/r-{date:%d.%m.%Y}", "2026/Jan/r-30.01.2026")],
)
def test_the_result_before_is_the_latest_with_an_earlier_date(project, pattern, expected):
    project.run()

    def named(*day):
        return DatedName(f"{project.folder}/{pattern}", datetime.datetime(*day), None)

    for day in ((2025, 12, 31), (2026, 1, 30), (2026, 2, 2), (2026, 2, 3)):
        shutil.copytree(project.out, named(*day).location.url)
    (named(2026, 2, 1).location / "notes.txt").write(b"not a result")
    assert named(2026, 2, 2).previous().url == f"{project.folder}/{expected}"
    assert named(2025, 12, 31).previous() is None


def test_braces_hold_only_dates():
    now = datetime.datetime(2026, 2, 2)
    assert DatedName("{valuation_date:%Y%m}", now, datetime.date(2025, 12, 31)).location.name == "202512"
    for pattern, message in (("{today}.zarr", "braces must hold"), ("{valuation_date}", "has no valuation_date")):
        with pytest.raises(InputError, match=message):
            DatedName(pattern, now, None)


def test_a_night_logs_json_and_accounts_for_the_move(project):
    kept(project, "2000-01-01.zarr", HEADER + "1,a,40,5,100\n", **CERTAIN)
    project.set(HEADER + "1,a,40,5,110\n", stresses={"up": {"rates": 0.01}, "none": {"lapse": 0.1}})
    options = "--out", "{date}.zarr", "--compare", "--threshold", "5%", "--performance-report", "{date}.html"
    done = command("run", "run.toml", *options, "--log", "json", cwd=project.folder)
    events = {entry["event"]: entry for entry in map(json.loads, (done.stdout + done.stderr).splitlines())}
    assert done.returncode == 3
    assert events["values"]["values"][0]["value"] == 110
    assert events["stresses"]["stresses"][0]["stress_value"] == pytest.approx(110 * np.exp(-0.05))
    assert (events["threshold"]["level"], events["threshold"]["change"], events["warning"]["level"]) == (
        "error",
        10,
        "warning",
    )
    tonight = project.folder / events["result"]["out"]
    assert abs(datetime.date.fromisoformat(tonight.stem) - datetime.date.today()).days <= 1
    assert "write_present_value" in tonight.with_suffix(".html").read_text()


def test_the_result_comes_first_and_a_new_contract_lists_only_what_was_written(project):
    project.run()
    project.out.rename(project.folder / "old.zarr")
    project.run(contracts={"term": {"type": "traditional"}, "savings": {"type": "annuity", "expense": 3}})
    text = command("compare", project.folder / "old.zarr", project.out).stdout
    assert text.index("beyond noise") < text.index("Changes in the inputs")
    assert text.count("not set ->") == 2
