"""However a life table is laid out, it gives its own rates, or the user is asked."""

import datetime
import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.life_tables import laws, questions, rates, refusal
from tests.projects import LEE_CARTER, REAL, needs_shared

MEN, WOMEN = [0.1, 0.2, 0.3], [0.05, 0.15, 0.25]
ROWS = "60,0.1,0.05\n61,0.2,0.15\n62,0.3,0.25\n"
WIDE = "60,0.9,0.1,1000,0.8,0.05,1000\n61,0.9,0.2,900,0.8,0.15,950\n62,0.9,0.3,720,0.8,0.25,807.5\n"


def stacked(*tables, row="{label}{age},{q}\n"):
    return "".join(
        heading + "".join(row.format(label=label, age=60 + k, q=q) for k, q in enumerate(figures))
        for heading, label, figures in tables
    )


BOTH_SEXES = {
    "qx and qy": ("x,qx,qy\n" + ROWS, {}),
    "qy first": ("Age,q(y),q(x)\n60,0.05,0.1\n61,0.15,0.2\n62,0.25,0.3\n", {}),
    "lx and ly": ("age,lx,ly\n60,1000,1000\n61,900,950\n62,720,807.5\n63,504,605.625\n", {}),
    "sex over function": ("Age,Males,,,Females,,\nx,mx,qx,lx,mx,qx,lx\n" + WIDE, {}),
    "the same, by name": ("Age,Males,,,Females,,\nx,mx,qx,lx,mx,qx,lx\n" + WIDE, {"column": "qx"}),
    "function over sex": (
        "Age,mx,,qx,\n,Men,Women,Men,Women\n60,0.9,0.8,0.1,0.05\n61,0.9,0.8,0.2,0.15\n62,0.9,0.8,0.3,0.25\n",
        {},
    ),
    "units below": (",Male,,,Female,,\nAge,mx,qx,lx,mx,qx,lx\nyears,rate,rate,no.,rate,rate,no.\n" + WIDE, {}),
    "words for q": (
        "Period life table\n\nExact age,Male,,,Female,,\n"
        ",Life expectancy,Death probability a,Number of lives b,Life expectancy,Death probability a,Number of lives b\n"
        + WIDE
        + "a Probability of dying within one year.\n",
        {},
    ),
    "side by side": (
        "Males,,,Females,\nage,qx,,age,qx\n60,0.1,,59,0.01\n61,0.2,,60,0.05\n62,0.3,,61,0.15\n,,,62,0.25\n",
        {},
    ),
    "with a total": ("age,Total,Male,Female\n60,0.7,0.1,0.05\n61,0.7,0.2,0.15\n62,0.7,0.3,0.25\n", {}),
    "per thousand": ("age,male,female\n60,100,50\n61,200,150\n62,300,250\n", {"per": 1000}),
    "named per thousand": ("age;1000 qx male;1000 qx female\n60;100,0;50,0\n61;200;150\n62;300;250\n", {}),
    "in percent": ("age,male (%),female (%)\n60,10,5\n61,20,15\n62,30,25\n", {"per": 100}),
    "ages in words": ("Age,qxMale,qxFemale\n60–61,0.1,0.05\n61 years,0.2,0.15\n62 and over,0.3,0.25\n", {}),
    "sex in rows": (
        "Gender,Age,qx\n" + stacked(("", "Total,", [0.7] * 3), ("", "Female,", WOMEN), ("", "Male,", MEN)),
        {},
    ),
    "merged sex": ("sex,age,q\nM,60,0.1\n,61,0.2\n,62,0.3\nF,60,0.05\n,61,0.15\n,62,0.25\n", {}),
    "mapped": (
        "Ikä,Suku,Tod\n" + stacked(("", "m", MEN), ("", "f", WOMEN), row="{age},{label},{q}\n"),
        {"columns": {"age": "Ikä", "sex": "Suku"}, "column": "Tod"},
    ),
    "sexes under headings": (stacked(("Table 1\nMales\nage,qx\n", "", MEN), ("\nFemales\nage,qx\n", "", WOMEN)), {}),
    "years and sexes in rows": (
        "Year,sex,age,qx\n" + stacked(("", "2020,M,", [0.7] * 3), ("", "2021,M,", MEN), ("", "2021,F,", WOMEN)),
        {"filter": {"year": 2021}},
    ),
    "years and sexes under headings": (
        stacked(("2020 males\nage,qx\n", "", [0.7] * 3), ("2021 males\n", "", MEN), ("2021 females\n", "", WOMEN)),
        {"filter": {"section": 2021}},
    ),
    "a year of each sex": (
        "Age,Males,,Females,\n,2020,2021,2020,2021\n60,0.7,0.1,0.7,0.05\n61,0.7,0.2,0.7,0.15\n62,0.7,0.3,0.7,0.25\n",
        {"column": "2021"},
    ),
}


def assert_both_sexes(found):
    assert set(found) == {"M", "F"}
    np.testing.assert_allclose([rates(found[sex], 60, 3) for sex in "MF"], [MEN, WOMEN], rtol=1e-12)


@pytest.mark.parametrize("name", BOTH_SEXES)
def test_each_sex_gets_its_own_rates(project, name):
    text, keys = BOTH_SEXES[name]
    assert_both_sexes(laws(project.write("t.csv", text), **keys))


def test_merged_cells_of_a_workbook_and_a_parquet_file_are_read(project):
    book = openpyxl.Workbook()
    book.active.append(["Notes on age and sex"])
    sheet = book.create_sheet("2021")
    for row in (["A life table"], [], ["Age", "Males", None, "Females"], [None, "mx", "qx", "mx", "qx"]):
        sheet.append(row)
    for k in range(3):
        sheet.append([60 + k, 0.9, MEN[k], 0.8, WOMEN[k]])
    for cells in ("A3:A4", "B3:C3", "D3:E3"):
        sheet.merge_cells(cells)
    book.save(project.folder / "t.xlsx")
    assert_both_sexes(laws(project.folder / "t.xlsx"))
    pd.DataFrame({"age": [60, 61, 62], "qx": MEN, "qy": WOMEN}).to_parquet(project.folder / "t.parquet")
    assert_both_sexes(laws(project.folder / "t.parquet"))


@pytest.mark.parametrize("name", ["years and sexes in rows", "years and sexes under headings", "a year of each sex"])
def test_the_remedy_for_several_tables_keeps_both_sexes(project, name):
    file = project.write("t.csv", BOTH_SEXES[name][0])
    message = refusal(file)
    if remedy := re.search(r"filter = \{.*?\}", message):
        assert_both_sexes(laws(file, **tomllib.loads(remedy[0])))
    else:
        assert "Set column to one of: 2020, 2021." in message


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("age,qx,qx_female\n" + ROWS, {}, "several columns could hold the rates (qx, qx_female)"),
        ("age,qx,qx_smoker\n" + ROWS, {}, "several columns could hold the rates"),
        ("age,qx,qx\n" + ROWS, {}, "several columns could hold the rates"),
        ("age,2020,2021\n" + ROWS, {}, 'Set across = "calendar_year" or "birth_year"'),
        ("age,0,1\n" + ROWS, {}, 'set across = "duration"'),
        ("age,0,1\n" + ROWS, {"across": "duration"}, 'Set rows = "attained_age" or "entry_age"'),
        ("age,2,3\n" + ROWS, {"across": "duration", "rows": "entry_age"}, "Start with 0 or 1"),
        ("issue age,0,1\n" + ROWS, {"across": "duration", "rows": "attained_age"}, "Correct rows"),
        ("age,2023,2025\n" + ROWS, {"across": "calendar_year"}, "no rate for calendar year 2024"),
        ("age,2024,2025\n" + ROWS, {"across": "calendar_year"}, "it starts in 2024, but 2023 is needed"),
        ("age,2023,later\n" + ROWS, {"across": "calendar_year"}, 'the column "later" is not a calendar year'),
        ("age,first,1\n" + ROWS, {"across": "duration", "rows": "entry_age"}, 'the column "first" is not a duration'),
        ("age,0,\n" + ROWS, {"across": "duration", "rows": "entry_age"}, 'the column "" is not a duration'),
        ("age,mx,ex\n" + ROWS, {}, "Set column to one of: mx."),
        ("age,qx,ex\n" + ROWS, {"column": "ex"}, "neither q, l nor m"),
        ("age,qx,ex\n" + ROWS, {"rows": "entry_age"}, "only a table by duration has rows"),
        ("age,qx,ex\n" + ROWS, {"table": 1}, "table is for files of the Society of Actuaries"),
        ("age,qx\n60,8.2\n", {}, "For rates per thousand, set per = 1000"),
        ("age,qx per 1000\n60,8.2\n", {"per": 100}, "per 1,000, but per is 100"),
        ("age,qx at 90%\n60,0.1\n", {}, "may or may not be its unit"),
        ("age,qx\n60-64,0.1\n65-69,0.2\n", {}, '"60-64" is a group of ages'),
        ("age,qx\n6O,0.1\n61,0.2\n", {}, 'row 2, column age: "6O" is not a whole age'),
        ("age,qx\n60,0.1\n6l,0.2\n", {}, 'row 3, column age: "6l" is not a whole age'),
        ("age,qx\n60,0.1\n61,\n62,0.3\n", {}, "row 3, column qx: the cell is empty"),
        ("age,qx\n60,0.1\n61,0,2\n", {}, "row 3: it has 3 cells, but the header has 2"),
        ("age,qx\n", {}, "no rows below the header"),
        ("years,qx\n60,0.1\n", {}, 'there is no column "age". It has: years, qx'),
        ("sex,age,q\n1,60,0.1\n2,60,0.2\n", {}, "each a filter on sex"),
        ("sex,age,q\nM,60,0.1\n", {"filter": {"sex": "F"}}, "no row holds F. Set filter to one of: M."),
        (stacked(("age,qx\n", "", MEN), ("Next\nage,lx\n", "", WOMEN)), {}, "row 6: this header differs"),
        ("age,qx\n" + stacked(("", "", MEN), ("", "", WOMEN)), {}, "name each in a column"),
    ],
)
def test_what_could_be_read_in_two_ways_or_none_is_refused(project, text, keys, message):
    assert message in refusal(project.write("t.csv", text), **keys)


def test_a_title_names_no_sex_and_a_filter_or_column_chooses_for_everyone(project):
    assert set(laws(project.write("t.csv", "Males\nage,qx\n60,0.1\n"))) == {None}
    coded = project.write("t.csv", "sex,age,q\n1,60,0.1\n2,60,0.2\n")
    assert rates(laws(coded, filter={"sex": 2})[None], 60, 1) == pytest.approx([0.2])
    project.write("t.csv", "age,qx,qy\n" + ROWS)
    said = project.question(
        "mortality.column",
        "policy,contract,age,term,sex\nHe,term,60,1,M\nShe,term,60,1,F\n",
        mortality={"model": "table", "file": "t.csv", "column": "qx"},
    )
    assert 'policy "She" is female, but the basis "default" reads the other sex' in said
    assert '"He"' not in said


SELECT = {
    "entry age": ("Age,1,2,Ultimate,x+2\n60,0.01,0.02,0.03,62\n61,0.11,0.12,0.13,63\n62,,,0.23,64\n", "entry_age"),
    "in symbols": ("[x],q[x],q[x]+1,qx+2\n60,0.01,0.02,0.03\n61,0.11,0.12,0.13\n62,-,-,0.23\n", None),
    "attained age": (
        ",Duration,,\nAge,0,1,2+\n60,0.01,,\n61,0.11,0.02,\n62,,0.12,0.03\n63,,,0.13\n64,,,0.23\n",
        "attained_age",
    ),
}


@pytest.mark.parametrize("name", SELECT)
def test_a_select_grid_runs_into_its_last_duration_by_attained_age(project, name):
    text, rows = SELECT[name]
    law = laws(project.write("t.csv", text), across="duration", **{"rows": rows} if rows else {})[None]
    np.testing.assert_allclose(rates(law, 60, 6, duration=0), [0.01, 0.02, 0.03, 0.13, 0.23, 1])
    np.testing.assert_allclose(rates(law, 62, 2, duration=1), [0.12, 0.13])
    np.testing.assert_allclose(rates(law, 63, 1, duration=0), [0.13])  # too old for select rates


def test_durations_and_years_may_stand_in_rows_and_ages_across(project):
    select = project.write("t.csv", "Issue age,Dur,q\n60,1,0.01\n,2,0.02\n61,1,0.11\n,2,0.12\n")
    law = laws(select, columns={"duration": "Dur"})[None]
    np.testing.assert_allclose(rates(law, 60, 3, duration=0), [0.01, 0.02, 0.12])
    by_year = {"columns": {"calendar_year": "Year"}}
    long = project.write("t.csv", "Year,age,q\n2023,60,0.1\n2023,61,0.7\n2024,60,0.7\n2024,61,0.2\n")
    assert 'columns = { calendar_year = "Year" }' in refusal(long)
    np.testing.assert_allclose(rates(laws(long, **by_year)[None], 60, 2), [0.1, 0.2])
    wide = project.write("t.csv", "Probabilities of death\nYear,60,61\n2023,0.1,0.7\n2024,0.7,0.2\n")
    np.testing.assert_allclose(rates(laws(wide, across="age", **by_year)[None], 60, 2), [0.1, 0.2])
    np.testing.assert_allclose(rates(laws(wide, across="age", filter={"Year": 2024})[None], 60, 2), [0.7, 0.2])


def test_a_step_takes_the_calendar_year_of_its_middle_and_the_last_year_continues(project):
    file = project.write("t.csv", ",2023,2024\n60,0.1,0.2\n61,0.3,0.4\n62,0.5,0.6\n")
    law = laws(file, 2, today=datetime.date(2023, 6, 30), across="calendar_year")[None]
    np.testing.assert_allclose(rates(law, 60, 6), [0.1, 0.2, 0.4, 0.4, 0.6, 0.6])
    assert "it ends in 2024" in questions(file, today=datetime.date(2030, 1, 1), across="calendar_year")
    assert "Add valuation_date" in refusal(file, today=None, across="calendar_year")


def test_a_life_keeps_the_column_of_its_year_of_birth(project):
    file = project.write("t.csv", "age,1961,1962\n60,1000,1000\n61,900,950\n62,720,855\n63,360,684\n")
    law = laws(file, 2, across="birth_year")[None]
    np.testing.assert_allclose(rates(law, 61, 4), [0.2, 0.2, 0.5, 0.5])  # born on 31 December 1961
    np.testing.assert_allclose(rates(law, 60.5, 3), [0.05, 0.1, 0.1])
    assert np.isnan(rates(law, 62, 1)).all()


def test_age_nearest_birthday_adds_half_a_year_to_ages_and_entry_ages(project):
    file = project.write("t.csv", "Rates by age nearest birthday\n" + SELECT["entry age"][0])
    keys = {"across": "duration", "rows": "entry_age"}
    law = laws(file, 4, age_basis="nearest", **keys)[None]
    np.testing.assert_allclose(rates(law, 62.25, 3), [0.03, 0.13, 0.13])
    np.testing.assert_allclose(rates(law, 61.25, 2, duration=0.75), [0.11, 0.12])
    assert 'Set age_basis = "nearest"' in questions(file, **keys)
    assert not questions(file, age_basis="nearest", **keys)


def test_a_scale_may_be_a_grid_for_each_sex_in_percent(project):
    table = project.write("t.csv", "age,q\n60,0.1\n61,0.2\n")
    scale = project.write("s.csv", "Sex,Age,2022,2023+\nM,≤ 60,1,2\nM,61,3,4\nF,≤ 60,0,0\nF,61,5,0\n")
    found = laws(table, improvement={"file": scale, "base_year": 2021, "per": 100})
    np.testing.assert_allclose(rates(found["M"], 60, 2), [0.1 * 0.99 * 0.98, 0.2 * 0.97 * 0.96**2])
    np.testing.assert_allclose(rates(found["F"], 60, 2), [0.1, 0.2 * 0.95])


def test_a_negative_scale_must_say_what_it_means(project):
    table = project.write("t.csv", "age,q\n60,0.1\n")
    scale = {"file": project.write("s.csv", "age,rate\n60,-0.01\n"), "base_year": 2022}
    assert "most of its rates are negative" in refusal(table, improvement=scale)
    for holds, factor in (("change", 0.99), ("improvement", 1.01)):
        assert rates(laws(table, improvement=scale | {"holds": holds})[None], 60, 1) == pytest.approx([0.1 * factor])


def test_lee_carter_parameters_are_chosen_in_the_same_way(project):
    rows = [
        {"fit": fit, "age": age, "alpha": alpha, "beta": 0} for fit, alpha in (("a", -3), ("b", -4)) for age in (40, 41)
    ]
    project.write("lee_carter.csv", rows)
    policies = "policy,contract,age,term,maturity_benefit\n1,term,40,2,1\n"
    mortality = LEE_CARTER | {"volatility": 0}
    assert 'filter = { fit = "b" }' in project.refusal(policies, mortality=mortality)
    result = project.run(mortality=mortality | {"filter": {"fit": "b"}}, market={"rate": 0})
    assert result["value"].item() == pytest.approx(np.exp(-2 * np.exp(-4)))


@needs_shared
def test_the_databases_death_rates_are_not_taken_for_probabilities():
    file, year = REAL / "hmd/NLD.Mx_1x1.txt", {"filter": {"Year": 2000}}
    assert 'Set holds = "m"' in refusal(file, **year)
    published = pd.read_csv(file, sep=r"\s+", skiprows=2).set_index(["Year", "Age"]).loc[2000, "80"]
    found = laws(file, holds="m", **year)
    for sex, column in (("M", "Male"), ("F", "Female")):
        assert rates(found[sex], 80, 1) == pytest.approx([1 - np.exp(-float(published[column]))])


@needs_shared
def test_lifelibs_select_table_is_read_by_attained_age():
    file = REAL / "lifelib/mort_table.xlsx"
    published = pd.read_excel(file, index_col=0).values
    law = laws(file, across="duration", rows="attained_age")[None]
    np.testing.assert_allclose(rates(law, 40, 7, duration=0), [published[22 + k, min(k, 5)] for k in range(7)])
