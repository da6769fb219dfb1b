"""However a book is saved, it is read the same or refused."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from scenarios.base import limits
from scenarios.tables import text
from tests.projects import MAKEHAM

HEADER = ["policy", "contract", "sex", "age", "term", "death_benefit", "lapse"]
ROWS = [
    ["007", "term", "M", 45.5, 10, 250000.5, 0.045],
    ["07", "term", "F", 52.25, 7.5, 1200000, None],
    ["Mü;l, 3", "term", "F", 38, 20, 80000, 0.1],
]
CLEAN = pd.DataFrame(ROWS, columns=HEADER)
TOP = "policy,contract,age,term\n"


def assert_is_the_book(book):
    assert list(book.index) == ["007", "07", "Mü;l, 3"]
    expected = [[546, 120, 250000.5, 0.045], [627, 90, 1200000, np.nan], [456, 240, 80000, 0.1]]
    np.testing.assert_array_equal(book[["age", "steps", "death_benefit", "lapse"]], expected)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\u00a0"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    spell=st.sampled_from([str, str.upper, lambda name: f" {name.replace('_', ' ').title()} "]),
    above=st.sampled_from([[], [["In force, at year end"], []], [["Policy"], ["Exported", "2024-01-01"]]]),
    below=st.sampled_from(
        [[], [[], [""] * 7], [["Total", "", "", "", "", "1530000", ""]], [["Source: the policy system"]]]
    ),
    order=st.permutations(range(1, 7)),
    block=st.sampled_from([40, 1 << 20]),
)
def test_any_dialect_gives_the_same_book(
    project, monkeypatch, separator, marks, encoding, ending, quoting, spell, above, below, order, block
):
    def cell(value):
        return (
            f"{value:,}".translate({ord("."): marks[0], ord(","): marks[1:]})
            if isinstance(value, int | float)
            else value
        )

    monkeypatch.setattr(text, "BLOCK", block)
    rows = [[cell(row[k]) for k in (0, *order)] for row in [list(map(spell, HEADER)), *ROWS]]
    saved = io.StringIO()
    csv.writer(saved, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(
        [*above, *rows[:2], [], *rows[2:], *below]
    )
    assert_is_the_book(project.read(saved.getvalue().encode(encoding)))


def test_the_separator_and_the_header_must_fit_the_rows_too(project):
    legend = "Columns: none, policy, contract, age, term, sex, lapse, count, premium\n"
    rows = "policy;contract;age;term\n1;term;40,5;7,5\n2;term;41,5;8,5\n"
    assert project.read(legend + rows)["steps"].tolist() == [90, 102]
    rows = "policy,contract,age,term\n1,term,40,7.5\n2,term,41,8.5\n"
    assert project.read(legend + rows)["steps"].tolist() == [90, 102]


def test_parquet_files_and_folders_give_the_same_book(project):
    CLEAN.astype({"lapse": "float32", "contract": "category"}).to_parquet(project.folder / "book.parquet")
    assert_is_the_book(project.read(portfolio={"file": "book.parquet"}))
    folder = project.folder / "parts/contract=term"
    folder.mkdir(parents=True)
    CLEAN[:1].drop(columns="contract").to_parquet(folder / "a.parquet")
    CLEAN[1:2].drop(columns=["contract", "lapse"]).to_parquet(folder / "b.parquet")
    CLEAN[2:].drop(columns="contract").to_parquet(folder / "c.parquet")
    assert_is_the_book(project.read(portfolio={"file": "parts"}))


def test_several_files_make_one_book_each_with_its_own_settings(project):
    project.write("a.csv", CLEAN[:2])
    CLEAN[2:].rename(columns={"age": "Alter"}).to_excel(project.folder / "b.xlsx", index=False)
    assert_is_the_book(project.read(portfolio={"file": ["a.csv", {"file": "b.xlsx", "columns": {"age": "Alter"}}]}))
    project.write("c.csv", CLEAN[1:])
    assert 'c.csv, row 2, column policy: "07" is a duplicate of a.csv, row 3' in project.refusal(
        portfolio={"file": ["a.csv", "c.csv"]}
    )


@pytest.fixture
def workbook(project):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this file"])
    sheet = book.create_sheet("Book")
    for row in (["In force"], [], HEADER, [7, *ROWS[0][1:]], *ROWS[1:]):
        sheet.append(row)
    sheet["A4"].number_format, sheet["G4"].number_format, sheet["F6"] = "000", "0.0%", "80.000,00"
    project.set(portfolio={"file": "book.xlsx"})
    return book


def test_a_workbook_is_read_as_it_is_shown(project, workbook):
    workbook.save(project.folder / "book.xlsx")
    assert_is_the_book(project.read())
    workbook.copy_worksheet(workbook["Book"])
    workbook.save(project.folder / "book.xlsx")
    assert "several sheets could hold the table (Book, Book Copy)" in project.refusal()
    assert_is_the_book(project.read(portfolio={"sheet": "book copy"}))


@pytest.mark.parametrize(("content", "shown"), [("#N/A", "#N/A"), ("=1+1", "#formula with no saved value")])
def test_an_error_or_an_uncalculated_formula_is_not_an_empty_cell(project, workbook, content, shown):
    workbook["Book"]["F5"] = content
    workbook.save(project.folder / "book.xlsx")
    assert f'book.xlsx, sheet Book, row 5, column death_benefit: "{shown}" is not a number' in project.refusal()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("policy,contract,term\n1,term,10\n", "policies.csv: there is no column age or entry_age or birth_date"),
        (TOP + "1,term,40,10\n\n2,term,4S,10\n", 'policies.csv, row 4, column age: "4S" is not a number'),
        (TOP + "1,term,40,10\n1,term,41,10\n", 'row 3, column policy: "1" is a duplicate of row 2'),
        (TOP + "1,term,-4,10\n", 'row 2, column age: "-4" is not possible'),
        (TOP + "1,term,120,10\n", "the age is 120 or more"),
        (TOP + "1,term,,10\n", "row 2, column age: there is no age"),
        (TOP + ",term,40,10\n", "row 2, column policy: the cell is empty"),
        (TOP + "1,trem,40,10\n", 'row 2, column contract: "trem" is not a known contract. Did you mean "term"?'),
        (TOP + "1,term,40,1e9\n", 'column term: "1e9" is not possible. It must be between -100000 and 100000'),
        (TOP + "1,term,40,NA\n", "list the text under missing"),
        (TOP + "1,term,40,5,10\n", "row 2: it has 5 cells, but the header has 4"),
        (TOP + "1,term,40,10\n2,term,4", "row 3: it has 3 cells, but the header has 4"),
        ('policy,contract,age,note\n1,term,40,"open\n2,term,41,\n', "row 2: a quotation mark is not closed"),
        (
            "policy;contract;age;premium\n1;term;40;1.250\n",
            'row 2, column premium: "1.250" could have a decimal mark or a thousands mark',
        ),
        ("policy;contract;age;premium\n1;term;40,5;7,5\n2;term;40.5;1\n", 'row 3, column age: "40.5" is not a number'),
        ("policy,contract,age,premium\n1,term,40,€5\n2,term,40,$5\n", "more than one currency (EUR, USD)"),
        ("policy,contract,age,Age \n1,term,40,41\n", '2 columns are named "age"'),
        ("policy,contract,age,sex\n1,term,40,X\n", 'column sex: "X" is not a known sex'),
        ("policy,contract,age,lapse\n1,term,40,4\n", "Write 4% as 0.04 or 4%"),
        ("policy,contract,birth_date\n1,term,1960-01-01\n", "Add valuation_date"),
        ("policy,contract,age\n1,term,40\n" + TOP + "2,term,40,10\n", "it has 4 cells, but the header has 3"),
        (TOP + '1,term,40,10\n"2, term, 40, 10"\n', "row 3: it has 1 cell"),
        pytest.param(TOP + f"1,term,40,10\n\n2,term,{'4' * 140_000}\n", "row 4: a cell is longer", id="long cell"),
        pytest.param(TOP + '1,term,"40,10\n' + "2,term,4,1\n" * 20_000, "row 2: a quotation mark", id="open quote"),
        (TOP, "there are no policies below the header"),
        ("", "it is empty"),
        pytest.param(
            b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "this is not a text file", id="picture"
        ),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (b"\xd0\xcf\x11\xe0", "an old .xls"),
    ],
)
def test_a_fault_is_refused_with_its_place_and_remedy(project, content, message):
    assert message in project.refusal(content)


def test_faults_are_grouped_and_listed_across_files(project):
    project.write("curve.csv", "term,rate\n1,high\n")
    rows = "".join(f"{k},term,x{k},10\n" for k in range(50)) + "50,pension,40,10\n"
    lines = project.refusal(TOP + rows, market={"curve": {"file": "curve.csv"}}).splitlines()
    assert len(lines) == 6
    assert lines[0].startswith("curve.csv, row 2")
    assert "and 47 more rows like these" in lines[4]
    assert "row 52, column contract" in lines[5]


def test_settings_settle_what_the_file_cannot(project):
    content = "policy;contract;age;premium;term\n1;term;40;1.250;NA\n"
    assert project.read(content, portfolio={"decimal": ",", "missing": ["NA"]})["premium"].item() == 1250
    assert project.read(portfolio={"decimal": "."})["premium"].item() == 1.25
    assert project.read((TOP + "Łódź,term,40,1\n").encode("cp1250"), portfolio={"encoding": "cp1250"}).index == ["Łódź"]


def test_a_policy_called_total_is_a_policy_and_a_totals_row_is_counted(project):
    assert list(project.read(TOP + 'Total,term,40,10\n="007",term,40,10\nTotal,,80,20\n').index) == ["Total", "007"]
    assert +project.inputs.summary.left_out == {"as totals": 1}


def test_limits_are_enforced_before_the_rows_are_parsed(project, monkeypatch):
    assert "longer than the limit" in project.refusal("x" * (limits.LINE_LENGTH + 1))
    assert "limit of 16,384 columns" in project.refusal(TOP.strip() + ",x" * 16_384 + "\n")
    monkeypatch.setattr(limits, "ROWS", 1000)
    assert (
        project.refusal(TOP + "not,even,read\n" * 2000)
        == "policies.csv: it has more than the limit of 1,000 rows. Split the run."
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "policy,contract,age,term,death_benfit\n1,term,40,10,5\n",
            '"death_benfit" is not used, but looks like death_benefit',
        ),
        ("policy,contract,age,term,payment\n1,term,40,10,5\n", "a contract of type traditional has no payment"),
        (
            "policy,contract,age,term,account,fee\n1,savings,40,10,5,1.5\n",
            'row 2, column fee: "1.5" is an unlikely fee',
        ),
        ("policy,contract,age,entry_age,months_in_force\n1,term,40,30,12\n", "disagree on the age"),
        ("policy,contract,age,death_guarantee,ratchet\n1,savings,40,5,yes\n", "one guarantee starts at 0"),
    ],
)
def test_what_is_unlikely_earns_a_warning_and_what_is_in_doubt_a_question(project, content, message):
    contracts = {
        "term": {"type": "traditional"},
        "pension": {"type": "annuity"},
        "savings": {"type": "unit_linked", "fund": "a"},
    }
    said = project.warnings if "unlikely" in message else project.refusal
    assert message in said(content, contracts=contracts, market={"rate": 0.02, "funds": {"a": {"volatility": 0}}})


def test_codes_are_mapped_rows_filtered_and_columns_shared_or_added(project):
    content = "No,Plan,Gender,Age,Status,SA,P1,P2\n1,T10,1,40,IF,100,1,2\n2,T20,2,50,if,200,3,\n"
    content += "3,T10,2,60,Lapsed,x,0,0\n4,UL,1,70,IF,9,0,0\n"
    portfolio = {
        "columns": {
            "policy": "No",
            "contract": "Plan",
            "sex": "Gender",
            "death_benefit": "SA",
            "maturity_benefit": "SA",
            "term": "Plan",
            "premium": ["P1", "P2"],
        },
        "values": {
            "contract": {"T10": "term", "T20": "term"},
            "sex": {"1": "M", "2": "F"},
            "term": {"T10": 10, "T20": 20},
        },
        "filter": {"Status": ["IF", "Paid up"]},
        "exclude": {"Plan": "UL"},
    }
    book = project.read(content, portfolio=portfolio, mortality=MAKEHAM | {"female": {"scale": 0.5}})
    columns = ["basis", "steps", "death_benefit", "maturity_benefit", "premium"]
    np.testing.assert_array_equal(book[columns], [[0, 120, 100, 100, 3], [1, 240, 200, 200, 3]])
    assert project.inputs.summary.left_out["by the filter"] == 2
    assert "no row holds Paid up" in project.inputs.warnings[0]


def test_dates_give_age_duration_and_term(project):
    top = "policy,contract,birthDate,Issue Date,maturity_date\n"
    project.set(valuation_date=datetime.date(2022, 12, 31))
    for dates in (
        "1970-07-01,2020-01-01,2030-03-31",
        "01/07/1970,01/01/2020,31/03/2030",
        "7/1/1970,1/1/2020,3/31/2030",
        "25750,43831,47573",
    ):
        assert project.read(f"{top}1,term,{dates}\n")[["age", "duration", "steps"]].values.tolist() == [[630, 36, 87]]
    doubtful = top + "1,term,01/07/1970,01/01/2020,01/04/2030\n2,term,01/07/1970,01/02/2023,01/04/2030\n"
    assert 'row 2, column birthDate: in "01/07/1970" day and month cannot be told apart' in project.refusal(doubtful)
    assert project.read(portfolio={"date_format": "%d/%m/%Y"})["steps"].tolist() == [87, 0]
    assert project.inputs.summary.worthless["not yet in force"] == 1


@pytest.mark.parametrize(
    "text",
    ["{header}{first}{second}\x1a", "\ufeff{header}{first}\ufeff{header}{second}", "{header}{first}\ufeff{second}"],
    ids=["ended as in DOS", "two files joined", "the second with no header"],
)
def test_the_marks_that_start_and_end_a_file_are_no_part_of_its_cells(project, text):
    rows = {"first": "1,term,40,10,1000\r\n", "second": "2,term,40,10,1000\r\n"}
    book = project.read(text.format(header="policy,contract,age,term,death_benefit\r\n", **rows))
    assert book.index.tolist() == ["1", "2"]
