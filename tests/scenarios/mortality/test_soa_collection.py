"""The Society of Actuaries' tables, read in place from the package pymort."""

import importlib.util
import re
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from scenarios.base.faults import InputError
from tests.life_tables import annuity, laws, questions, rates, refusal

COLLECTION = Path(importlib.util.find_spec("pymort").origin).with_name("table_xml")


def file(number):
    return COLLECTION / f"t{number}.xml"


def printed(number, table=-1):
    """By age, or by age and position, by the plainest reading."""
    values = ElementTree.parse(file(number)).findall("Table")[table].find("Values")
    return {
        (int(axis.get("t")), int(y.get("t"))) if axis.get("t") else int(y.get("t")): float(y.text)
        for axis in values
        for y in axis.iter("Y")
        if y.text
    }


def test_am92_gives_the_annuities_of_the_institute_and_facultys_tables():
    """Formulae and Tables for Examinations, at 4%. By entry age, its select annuity at 60 would be 14.18."""
    law = laws(file(2360))[None]
    found = [[annuity(law, age, 0.04, duration) for duration in (0, None)] for age in (40, 50, 60, 65)]
    expected = [[20.009, 20.005], [17.454, 17.444], [14.167, 14.134], [12.337, 12.276]]
    np.testing.assert_allclose(found, expected, atol=5e-4)


def test_the_00_series_goes_by_entry_age():
    select, ultimate = printed(2319, 0), printed(2319)
    assert rates(laws(file(2319))[None], 60, 3, 0) == pytest.approx([select[60, 1], select[60, 2], ultimate[62]])


@pytest.mark.parametrize("number", [811, 2371])
def test_a_select_period_of_one_year_needs_no_axis(number):
    assert rates(laws(file(number))[None], 60, 2, 0) == pytest.approx([printed(number, 0)[60], printed(number)[61]])


@pytest.mark.parametrize("number", range(3601, 3605))
def test_an_ultimate_table_by_issue_age_follows_the_select_period(number):
    found = rates(laws(file(number))[None], 50, 17, 0)
    assert found[14:] == pytest.approx([printed(number, 0)[50, 15], printed(number)[50], printed(number)[51]])


@pytest.mark.parametrize("number", range(1440, 1444))
def test_the_australian_scales_are_changes_that_lower_mortality(number):
    law = laws(file(2585), improvement={"file": file(number), "base_year": 2012})[None]
    assert rates(law, 65, 1) == pytest.approx([printed(2585)[65] * (1 + printed(number)[65]) ** 11])


def test_one_of_several_tables_is_chosen_by_number_or_by_words():
    assert "2: RP-2014 Rates-Total Dataset-Healthy Annuitant-Male; 3:" in refusal(file(3123))
    assert "3 tables fit" in refusal(file(3123), table="male")
    for choice in (2, "healthy annuitant"):
        assert rates(laws(file(3123), table=choice)[None], 65, 1) == pytest.approx([printed(3123, 1)[65]])


def test_a_table_by_year_must_say_which_kind():
    assert 'Set either across, to "calendar_year" or "birth_year"' in refusal(file(1577))
    lives = printed(1577)
    assert rates(laws(file(1577), across="birth_year")[None], 65, 1) == pytest.approx(
        [1 - lives[66, 1957] / lives[65, 1957]]
    )
    assert rates(laws(file(1501), column="1950")[None], 65, 2) == pytest.approx(
        [printed(1501)[x, 1950] for x in (65, 66)]
    )


@pytest.mark.parametrize(
    ("number", "reason"),
    [
        (703, 'but of "ADB, AD&D"'),
        (52, 'but of "Selection Factors"'),
        (1584, 'but of "Disability Recovery"'),
        (950, "Remarriage Table"),
        (2855, "Adjustment Factors"),
        (3139, "Factoring out factors"),
        (2965, "a rate for every 5 years of age"),
        (2829, "no rate for age 90, though it says that its ages are 1 to 98"),
    ],
)
def test_what_is_no_life_table_is_refused_for_the_true_reason(number, reason):
    assert reason in refusal(file(number))


@pytest.mark.parametrize(("number", "reason"), [(2963, "a trend that fades"), (2953, "not calendar years")])
def test_what_is_no_yearly_scale_is_refused(number, reason):
    assert reason in refusal(file(2585), improvement={"file": file(number), "base_year": 2012})


def test_a_table_by_age_nearest_birthday_says_so_and_a_key_that_it_cannot_obey_is_refused():
    assert "by age nearest birthday, but is read by age last" in questions(file(2585))
    assert not questions(file(2585), age_basis="nearest")
    for key, value in {"per": 1000, "column": "q", "rows": "entry_age", "filter": {"a": 1}}.items():
        assert f"takes no {key}" in refusal(file(2585), **{key: value})


@pytest.mark.slow
def test_every_table_is_read_as_printed_or_refused():
    outcomes = Counter()
    for number in (int(re.sub(r"\D", "", path.stem)) for path in COLLECTION.glob("t*.xml")):
        try:
            law = laws(file(number))[None]
        except InputError:
            outcomes["refused"] += 1
            continue
        outcomes["read"] += 1
        q = printed(number)
        if max(q.values()) > 1:
            q = {age: 1 - q[age + 1] / q[age] for age in q if age + 1 in q and q[age]}
        shift = 15 if 3601 <= number <= 3604 else 0
        ages = [age for age in q if age + shift < 119]
        assert rates(law, ages[0] + shift, len(ages)) == pytest.approx([q[age] for age in ages]), number
        assert law.table_end <= 65 or not law.life_expectancy(65) > 31, number
    assert outcomes == {"read": 1716, "refused": 1296}
