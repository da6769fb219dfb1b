import datetime
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests.projects import LEE_CARTER, REAL, needs_shared

SOA = REAL / "soa"
YEARLY = {"grid": {"steps_per_year": 1}, "market": {"rate": 0}}


def survival(project, mortality, lives, **tables):
    """Each life's chance of reaching its term, as the value of a pure endowment at no interest."""
    policies = [{"policy": k, "contract": "term", "maturity_benefit": 1} | life for k, life in enumerate(lives)]
    project.set(accept=["mortality.table_end", "mortality.age_basis"])  # its tables are short, and read by whole ages
    return project.run(policies, mortality={"model": "table"} | mortality, **YEARLY | tables)["policy_value"].values[0]


def xml_rates(name):
    """The last table of a file, by the plainest reading."""
    table = ElementTree.parse(SOA / name).findall("Table")[-1]
    return {
        (int(axis.get("t", 0)), int(y.get("t"))): float(y.text) for axis in table.find("Values") for y in axis.iter("Y")
    }


def test_the_force_is_constant_within_a_year_and_all_die_beyond_the_table(project):
    project.write("q.csv", "Age,qx\n61,0.2\n60,0.1\n")
    lives = [{"age": 60.5, "term": 1}, {"age": 61, "term": 1.25}]
    found = survival(project, {"file": "q.csv", "scale": 2}, lives, grid={"steps_per_year": 4})
    np.testing.assert_allclose(found, [0.9 * 0.8, 0], atol=1e-15)
    assert "runs past age 62" in project.refusal(accept=[])


@pytest.mark.parametrize(
    "text",
    [
        "age,male,female\n60,0.1,0.05\n61,0.2,0.1\n62,1,0.5\n63+,,1\n",
        "Life table 2020\n\nx;lx_male;lx_female\n60;100 000;1.000.000\n61;90 000;950.000\n62;72 000;855.000\n",
        "age\tM\tF\n60\t1\t1\n61\t0.9\t0.95\n62\t0.72\t0.855\n",
    ],
)
def test_a_table_with_a_column_for_each_sex_is_read_by_sex(project, text):
    project.write("t.csv", text)
    lives = [{"age": 60, "term": 2, "sex": sex} for sex in "MF"]
    np.testing.assert_allclose(survival(project, {"file": "t.csv"}, lives), [0.72, 0.855])
    assert "mortality depends on sex" in project.refusal("policy,contract,age,term\n1,term,60,1\n")


def test_the_column_basis_wins_over_sex_and_a_basis_may_change_the_model(project):
    project.write("q.csv", "age,q\n60,0.1\n")
    bases = {"file": "q.csv", "female": {"scale": 0.5}, "smoker": {"scale": 2}, "immortal": {"model": "none"}}
    choices = [("M", ""), ("F", ""), ("F", "smoker"), ("F", "default"), ("", "immortal")]
    lives = [{"age": 60, "term": 1, "sex": sex, "basis": basis} for sex, basis in choices]
    np.testing.assert_allclose(survival(project, bases, lives), [0.9, 0.9**0.5, 0.81, 0.9, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,q\n40,0.1\n42,0.2\n", "there is no rate for age 41"),
        ("age,q\n40,0.1\n40,0.2\n", 'row 3, column age: age "40" appears twice'),
        ("age,q\n40,1.5\n41,1.7\n", 'row 2, column q: "1.5" is not a probability'),
        ("age,l\n40,100\n41,101\n", "Numbers alive must fall"),
        (
            "age,q\n50,0.1\n",
            'policies.csv, row 2, column age: the mortality basis "default" has no rate for this policy at age 40',
        ),
        ("age,mu\n40,0.1\n", 'there is no column "q"'),
    ],
)
def test_a_faulty_table_is_refused(project, text, message):
    project.write("t.csv", text)
    assert message in project.refusal(mortality={"model": "table", "file": "t.csv"})


def test_lee_carter_is_never_read_beyond_its_ages(project):
    project.write("lee_carter.csv", "age,alpha,beta\n" + "".join(f"{age},-5,0.01\n" for age in range(40, 49)))
    assert "no rate for this policy at age 49" in project.refusal(mortality=LEE_CARTER, grid={"actuarial": 100})


@needs_shared
def test_both_forms_of_a_select_table_give_its_printed_rates(project):
    select = pd.read_csv(SOA / "t1152.csv", encoding="cp1252", skiprows=23, nrows=101, index_col=0).values
    ultimate = xml_rates("t1152.xml")
    lives = [
        {"entry_age": 40, "months_in_force": 276, "term": 4},
        {"age": 63, "term": 1},
        {"entry_age": 105, "term": 1},
    ]
    expected = [
        np.prod(1 - np.array([*select[40, 23:], ultimate[0, 65], ultimate[0, 66]])),
        1 - select[63, 0],
        1 - ultimate[0, 105],
    ]
    for name in ("t1152.csv", "t1152.xml"):
        np.testing.assert_allclose(survival(project, {"file": SOA / name}, lives), expected)


@needs_shared
def test_a_two_axis_scale_improves_each_year_from_the_base_year(project):
    table, scale = xml_rates("t2585.xml"), xml_rates("t3610.xml")
    mortality = {"file": SOA / "t2585.xml", "improvement": {"file": SOA / "t3610.xml", "base_year": 2012}}
    found = survival(project, mortality, [{"age": 65, "term": 20}], valuation_date=datetime.date(2022, 12, 31))
    q = [
        table[0, 65 + k] * np.prod([1 - scale[65 + k, min(year, 2036)] for year in range(2013, 2024 + k)])
        for k in range(20)
    ]
    assert found == pytest.approx(np.prod(1 - np.array(q)), rel=1e-12)


def test_a_one_axis_scale_compounds_and_needs_a_date(project):
    project.write("q.csv", "age,q\n60,0.1\n61,0.2\n")
    project.write("s.csv", "age,improvement\n60,1%\n")
    mortality = {"file": "q.csv", "improvement": {"file": "s.csv", "base_year": 2020}}
    assert "Add valuation_date" in project.refusal(mortality={"model": "table"} | mortality)
    found = survival(project, mortality, [{"age": 60, "term": 2}], valuation_date=datetime.date(2023, 1, 1))
    assert found == pytest.approx((1 - 0.1 * 0.99**3) * (1 - 0.2 * 0.99**4))


@needs_shared
@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("t3610.xml", lambda text: text, "this is an improvement scale"),
        ("t17.csv", lambda text: text[: text.index(b"\n90,")], "no rate for age 90"),
        ("t2585.xml", lambda text: text[:-200], "not plain, well-formed XML"),
        ("t2585.xml", lambda text: re.sub(rb'<Y t="50">.*', b"", text), "no rate for age 50"),
        ("t2585.xml", lambda text: text.replace(b"<ScalingFactor>0", b"<ScalingFactor>3"), "its scaling factor"),
    ],
)
def test_a_wrong_or_damaged_published_table_is_refused(project, name, damage, message):
    project.write(name, damage((SOA / name).read_bytes()))
    assert message in project.refusal(mortality={"model": "table", "file": name})
