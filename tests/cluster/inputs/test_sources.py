"""A run says what it read, and which unlikely figures the user has accepted."""

import numpy as np
import pytest

from cluster.report.page import write_report
from cluster.storage.location import Location
from tests.commands import command


def test_check_the_run_and_the_report_say_what_was_read(project):
    """With a constant force, a life expects 1 / force."""
    project.write(
        "q.csv",
        "Sterbetafel für Männer\nage;qx\n".encode("cp1252") + b"".join(b"%d;0,3\n" % age for age in range(30, 120)),
    )
    project.write("c.csv", "term,rate\n10,0.03\n")
    project.write("policies.csv", "policy,contract,age,term\n1,term,40,1\n")
    tables = {"mortality": {"model": "table", "file": "q.csv", "scale": 2}, "market": {"curve": {"file": "c.csv"}}}
    run_file, years = project.set(**tables, accept=["mortality.file"]), -1 / np.log(0.7)
    expected = [
        'q.csv (cp1252), column "qx", as probabilities of death, ages 30 to 119, by age last birthday; '
        f"life expectancy at 65: {years:.2f}, and {years / 2:.2f} as scaled or improved",
        'c.csv (ascii), columns "term" in years and "rate", as annual spot rates, terms of 10 to 10 years; '
        "spot rate at 10 years: 3.000%",
        "q at age 50 is 0.3",
    ]
    said = [command("check", run_file).stdout, command("run", run_file, "--out", project.out).stdout]
    write_report(Location.of(project.out), page := project.folder / "report.html", overwrite=False)
    said.append(page.read_text("utf-8").replace("&#34;", '"'))
    assert [[line in text for line in expected] for text in said] == [[True] * 3] * 3
    assert "The run gave no warnings." in said[2]


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("market.rate", {"market": {"rate": 0.3}}),
        ("contracts.term.lapse", {"contracts": {"term": {"type": "traditional", "lapse": 0.8}}}),
        ("portfolio.lapse", {"policies": "policy,contract,age,lapse\n1,term,40,0.8\n"}),
    ],
)
def test_an_unlikely_figure_is_accepted_by_the_key_that_its_warning_gives(project, key, tables):
    assert f'list "{key}" under accept' in project.warnings(**tables)
    inputs = project.check(accept=[key])
    assert (len(inputs.accepted), inputs.warnings) == (1, [])


def test_accepting_one_figure_accepts_no_other_and_an_idle_entry_is_pointed_out(project):
    said = project.warnings(market={"rate": 0.3}, accept=["market.rates", "portfolio.lapse"])
    assert "0.3 is possible but unlikely" in said
    assert 'accept: no question or warning has the key "market.rates". Did you mean "market.rate"?' in said
    assert "portfolio.lapse" not in said
