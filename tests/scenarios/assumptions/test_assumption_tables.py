"""Tables of assumptions: how their rows are matched, the forms that they come in, and their faults."""

import datetime
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios.assumptions.keys import Bands, Moment, Words
from scenarios.assumptions.table import AssumptionTable
from tests.commands import command
from tests.projects import MAKEHAM
from valuation.portfolio.book import BASIS, Book

POLICIES = "policy,contract,age,term,months_in_force,channel\nA,term,40,4,0,broker\nB,term,40,4,12,direct\n"
LONG = "channel,policy_year,cost\nbroker,1,70\nbroker,2,5\nbroker,4,2\ndirect,1,10\ndirect,2,0.5\n"
BY_YEAR = [[70, 5, 5, 2], [0.5, 0.5, 0.5, 0.5]]
KEYS = {"by": ["channel", "policy_year"]}
ACROSS = {"by": ["channel"], "across": "policy_year"}


def with_table(project, content, keys, name="expense", policies=POLICIES, **more):
    if content is not None:
        project.write("t.csv", content)
    contract = {"type": "traditional", "maturity_benefit": 0, name: {"file": "t.csv"} | keys}
    project.set(policies, **{"grid": {"steps_per_year": 1}, "contracts": {"term": contract}} | more)
    return project


def as_the_kernel_sees(project, name="expense", steps=4):
    """[policy, step]"""
    frame = project.read()
    model = project.inputs.model
    codes = frame.iloc[:, :8].assign(key=0)[
        ["basis", "age", "select", "contract", "steps", "key", "duration", "mix", "row"]
    ]
    policies = model.policies(Book(codes.to_numpy(), frame.iloc[:, 8:].to_numpy()))
    parameter = list(model.products.contracts["term"].parameters()).index(name)
    return policies.parameter_at(parameter, np.tile(np.arange(steps), (len(frame), 1))).tolist()


@given(st.lists(st.tuples(st.integers(1, 4), st.sampled_from("ab"), st.integers(0, 3)), min_size=1, unique=True))
def test_words_are_matched_first_and_then_each_number_among_the_rows_that_are_left(rows):
    years, words, sizes = (np.array(column) for column in zip(*rows, strict=True))
    keys = [Bands("policy_year", np.unique(years)), Words("kind", ("a", "b")), Bands("size", np.unique(sizes))]
    positions = [keys[0].positions(years), (words == "b") + 1, keys[2].positions(sizes)]
    table = AssumptionTable.of_rows("", keys, positions, np.arange(len(rows), dtype=float), None, 0.0)
    for year, word, size in itertools.product(range(1, 6), "ab", range(-1, 5)):
        left = [row for row in rows if row[1] == word]
        for place, value in ((0, year), (2, size)):
            bound = max((row[place] for row in left if row[place] <= value), default=None)
            left = [row for row in left if row[place] == bound]
        combination = table.combinations([[1 + (word == "b")], keys[2].positions(np.array([size]))], 1)
        found = table.at(combination, Moment(np.array([year]), 0, 0))
        np.testing.assert_equal(found, [rows.index(left[0]) if left else np.nan])


FORMS = {
    "long": (LONG, KEYS),
    "in any order": ("cost,Policy Year,CHANNEL\n2,4,broker\n.5,2,direct\n70,1,broker\n10,1,direct\n5,2,broker\n", KEYS),
    "with remarks": (LONG.replace("\n", ",new\n").replace("cost,new", "cost,Remarks"), KEYS),
    "their names": (LONG.replace("policy_year", "Jahr"), {"by": {"channel": "channel", "policy_year": "Jahr"}}),
    "as Excel saves it": ("\ufeffCosts 2024;;\r\n\r\n" + LONG.replace(",", ";").replace(".", ","), KEYS),
    "merged keys": ("channel,policy_year,cost\nbroker,1,70\n,2,5\n,4+,2\ndirect,1,10\n,2,0.5\n", KEYS),
    "across": ("channel,1,2,4\nbroker,70,5,2\ndirect,10,0.5,0.5\n", ACROSS),
    "across, in words": ("channel,Year 1,Year 2,Year 4+,Note\nbroker,70,5,2,new\ndirect,10,0.5,0.5,\n", ACROSS),
    "words across": (
        "policy_year,broker,direct\n1,70,10\n2,5,0.5\n4,2,0.5\n",
        {"by": "policy_year", "across": "channel"},
    ),
    "scaled": ("channel,1,2,4\nbroker,140,10,4\ndirect,20,1,1\n", ACROSS | {"scale": 0.5}),
    "filtered": (
        "plan,channel,1,2,4\nX,broker,70,5,2\n,direct,10,.5,.5\nY,broker,1,1,1\n",
        ACROSS | {"filter": {"plan": "X"}},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_figures(project, form):
    assert as_the_kernel_sees(with_table(project, *FORMS[form])) == BY_YEAR
    assert project.inputs.warnings == []


def test_so_do_parquet_and_a_workbook_with_merged_figures(project):
    pd.read_csv(project.write("long.csv", LONG)).to_parquet(project.folder / "t.parquet")
    assert as_the_kernel_sees(with_table(project, None, KEYS | {"file": "t.parquet"})) == BY_YEAR
    book = openpyxl.Workbook()
    for row in (["Costs"], ["channel", "Policy year"], [None, 1, 2, 4], ["broker", 70, 5, 2], ["direct", 10, 0.5]):
        book.active.append(row)
    for cells in ("A1:D1", "A2:A3", "B2:D2", "C5:D5"):
        book.active.merge_cells(cells)
    book.save(project.folder / "t.xlsx")
    assert as_the_kernel_sees(with_table(project, None, ACROSS | {"file": "t.xlsx"})) == BY_YEAR


def test_a_key_may_be_mapped_translated_and_defaulted_and_stays_in_the_result(project):
    policies = "policy,contract,age,term,months_in_force,Sold by\nA,term,40,4,0,B\nB,term,40,4,12,\n"
    keys = {
        "columns": {"channel": "Sold by"},
        "values": {"channel": {"B": "broker"}},
        "defaults": {"channel": "direct"},
    }
    assert as_the_kernel_sees(with_table(project, LONG, KEYS, policies=policies, portfolio=keys)) == BY_YEAR
    assert (project.inputs.summary.extra_columns, project.inputs.summary.unused_columns) == (["Sold by"], [])


def test_entry_age_and_term_follow_from_dates_without_rounding_to_a_step(project):
    policies = (
        "policy,contract,birth_date,issue_date,maturity_date\n"
        "eve,term,1980-06-15,2020-06-14,2040-06-13\nbirthday,term,1980-06-15,2020-06-15,2039-06-15\n"
    )
    table = "entry_age,policy_term,cost\n18,10,1\n18,20,2\n40,10,3\n40,20,4\n"
    with_table(
        project,
        table,
        {"by": ["entry_age", "policy_term"]},
        policies=policies,
        valuation_date=datetime.date(2024, 1, 31),
    )
    assert as_the_kernel_sees(project, steps=1) == [[2], [3]]


def test_dates_are_bands_but_codes_and_sexes_are_words(project):
    policies = "policy,contract,age,sex,issue_date,plan\n1,term,40,male,2012-12-21,007\n2,term,40,F,2012-12-20,008\n"
    table = "issue_date,sex,plan,cost\n2000-01-01,M,007,1\n2012-12-21,M,007,2\n2000-01-01,female,008,3\n"
    with_table(
        project,
        table,
        {"by": ["issue_date", "sex", "plan"]},
        policies=policies,
        valuation_date=datetime.date(2024, 1, 31),
    )
    assert as_the_kernel_sees(project, steps=1) == [[2], [3]]
    assert 'sex "F", plan "009", which t.csv does not cover' in project.refusal(policies.replace("008", "009"))


def test_a_choice_may_come_from_a_table(project):
    with_table(project, "channel,cover\nbroker,Repayment\ndirect,level\n", {"by": "channel"}, "cover")
    assert as_the_kernel_sees(project, "cover", steps=1) == [[1], [0]]


FAULTS = {
    't.csv, row 7: channel "direct", policy_year "2" appears twice': (LONG + "direct,2,1\n", KEYS),
    't.csv, row 3, column cost: "5x" is not a number': (LONG.replace(",5\n", ",5x\n"), KEYS),
    "t.csv, row 3, column cost: the cell is empty": (LONG.replace(",5\n", ",\n"), KEYS),
    't.csv, row 3, column cost: "-5" is not possible': (LONG.replace(",5\n", ",-5\n"), KEYS),
    '"2-3" is not a number. Write the lower bound': (LONG.replace("broker,2", "broker,2-3"), KEYS),
    'the first policy year is 1, not "0"': (LONG + "direct,0,1\n", KEYS),
    '"Ultimate" is not a number': ("channel,1,Ultimate\nbroker,1,2\ndirect,1,2\n", ACROSS),
    'column headings (policy_year): "1" appears twice': ("channel,1,Year 1\nbroker,1,2\ndirect,1,2\n", ACROSS),
    "say which column holds the figures, as column. It has: low, high": (
        "channel,low,high\nbroker,1,2\n",
        {"by": "channel"},
    ),
    'row 3: policy "B" has channel "direct", policy_year 2, which t.csv does not': (
        LONG.replace("direct", "Direct"),
        KEYS,
    ),
    'row 3: policy "B" has channel "direct", policy_year 4, which': ("channel,1,4\nbroker,1,2\ndirect,1,\n", ACROSS),
    'policy "A" has attained_age 40, which': ("attained_age,cost\n41,1\n", {"by": "attained_age"}),
    'policies.csv: there is no column "region", which t.csv needs': ("region,cost\nnorth,1\n", {"by": "region"}),
    "a table by calendar_year needs today's date": ("calendar_year,cost\n2020,1\n", {"by": "calendar_year"}),
    "it has no number for channel, which multiplies expense": (LONG, KEYS | {"times": "channel"}),
    "expense: a table needs keys": (LONG, {}),
    'expense.colum: this key is unknown. Did you mean "column"': (LONG, KEYS | {"colum": "cost"}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_told_with_its_place(project, message):
    assert message in with_table(project, *FAULTS[message]).refusal()


def test_a_product_must_be_possible_and_a_level_parameter_cannot_run_with_time(project):
    with_table(project, "channel,rate\nbroker,0.1\ndirect,0.01\n", {"by": "channel", "times": "age"}, "lapse")
    assert project.refusal().startswith(
        "policies.csv, row 2: its age times the figure in t.csv gives an impossible lapse"
    )
    assert "cannot run with policy_year" in with_table(project, LONG, KEYS, "premium_term").refusal()


def test_a_policy_needs_no_row_for_a_time_that_it_does_not_reach_or_for_a_filled_cell(project):
    policies = "policy,contract,age,term,channel,expense\nA,term,40,3,direct,\nB,term,40,9,web,7\n"
    with_table(project, "channel,1,4\ndirect,1,\n", ACROSS, policies=policies)
    assert as_the_kernel_sees(project, steps=3) == [[1, 1, 1], [7, 7, 7]]


def test_check_names_every_policy_that_is_not_covered(project):
    policies = [{"policy": f"P{k}", "contract": "term", "age": 40, "channel": "web"} for k in range(40)]
    with_table(project, LONG, KEYS, policies=policies)
    assert "37 more rows like these" in project.refusal()
    done = command("check", project.run_file)
    assert done.returncode == 2
    assert all(f'policy "P{k}" has channel "web"' in done.stderr for k in range(40))


def test_a_basis_is_joined_from_columns_that_still_serve_as_themselves(project):
    bases = {"M_N": {"scale": 1}, "m-y": {"scale": 2}, "women": {"scale": 3}}
    book = project.read(
        "policy,contract,age,sex,smoker\n1,term,40,M,N\n2,term,40,M,Y\n3,term,40,F,Y\n4,term,40,,\n",
        portfolio={"columns": {"basis": ["sex", "smoker"]}, "values": {"basis": {"F Y": "women"}}},
        mortality=MAKEHAM | bases,
    )
    assert [project.inputs.model.bases[code].name for code in book.iloc[:, BASIS]] == [*bases, "default"]
    assert project.inputs.summary.extra_columns == ["smoker"]


def test_mortality_s_scale_is_covered_too_and_takes_no_factor_by_policy(project):
    project.write("s.csv", "channel,factor\nbroker,85%\n")
    scale = {"file": "s.csv", "by": "channel"}
    assert 'policy "B" has channel "direct"' in project.refusal(POLICIES, mortality=MAKEHAM | {"scale": scale})
    assert "List that column under by" in project.refusal(mortality=MAKEHAM | {"scale": scale | {"times": "age"}})
    assert "scale: -1 is not allowed" in project.refusal(mortality=MAKEHAM | {"scale": -1})


def test_one_table_may_multiply_another_s_figure(project):
    project.write("tariff.csv", "channel,premium\nbroker,100\ndirect,80\n")
    with_table(project, "channel,share\nbroker,0.1\ndirect,0.5\n", {"by": "channel", "times": "premium"})
    project.settings["contracts"]["term"]["premium"] = {"file": "tariff.csv", "by": "channel"}
    assert as_the_kernel_sees(project, steps=1) == [[10], [40]]


def test_a_mistyped_word_is_asked_about_since_the_band_below_would_stand_in(project):
    asked = with_table(project, LONG.replace("broker,2", "brokr,2"), KEYS).question("tables.spelling")
    assert asked.startswith('t.csv, row 3, column channel: "brokr" stands in one row alone, and looks like "broker"')
