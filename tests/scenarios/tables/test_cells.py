"""Numbers and dates as people write them."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios.tables.cells import Cells
from scenarios.tables.dates import EPOCH, months_between, order_of, parse_date
from scenarios.tables.numbers import decimal_mark, parse_numbers


def number(text, mark):
    return parse_numbers(Cells.of_values([text]), mark)[0][0]


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\u00a0234,5", ",", 1234.5),
        ("1'234'567.25", ".", 1234567.25),
        ("12,34,567", ".", 1234567),
        ("4,5%", ",", 0.045),
        ("4.5 %", ".", 0.045),
        ("€ 1.200", ",", 1200),
        ("1 200,50 EUR", ",", 1200.5),
        ("-$1,200", ".", -1200),
        ("($1,200.00)", ".", -1200),
        ("−3", ".", -3),
        ("12-", ".", -12),
        (".98", ".", 0.98),
        ("1,5E-03", ",", 0.0015),
    ],
)
def test_a_dressed_number_is_read(text, mark, value):
    assert number(text, mark) == value


@pytest.mark.parametrize(
    "text", ["4S", "1,23", "1,2345.6", "1.2.3", "nan", "inf", "1e999", "0x10", "1_000", "--1", "(1", "5 5", "%", "٣"]
)
def test_anything_else_is_no_number(text):
    assert np.isnan(number(text, "."))


@given(st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from([".,", ",.", ", ", ".'", ".", ","]))
def test_any_amounts_survive_any_locale(cents, marks):
    texts = [f"{amount / 100:,.2f}".translate({ord("."): marks[0], ord(","): marks[1:]}) for amount in cents]
    cells = Cells.of_values(texts)
    assert decimal_mark([cells]) == (marks[0], [])
    np.testing.assert_array_equal(parse_numbers(cells, marks[0])[0], np.array(cents) / 100)


def test_a_lone_mark_before_three_digits_tells_nothing():
    assert decimal_mark([Cells.of_values(["1.250", "17"])]) == (None, [(0, "1.250")])
    assert decimal_mark([Cells.of_values(["1.250"] * 2000 + ["0,125"])])[0] == ","


PATTERNS = {
    "%Y-%m-%d": None,
    "%Y%m%d": None,
    "%Y/%m/%d 00:00:00": None,
    "%d %B %Y": None,
    "%d-%b-%Y": None,
    "%b %d, %Y": None,
}
PATTERNS |= {
    "%d/%m/%Y": "day-first",
    "%d.%m.%Y": "day-first",
    "%m/%d/%Y": "month-first",
    "%m/%d/%Y 12:00 AM": "month-first",
}


@given(st.dates(datetime.date(1907, 1, 1), datetime.date(2150, 1, 1)), st.sampled_from(list(PATTERNS)))
def test_any_date_survives_any_form(date, pattern):
    assert parse_date(date.strftime(pattern), PATTERNS[pattern]) == (date - EPOCH).days
    assert parse_date(str((date - datetime.date(1899, 12, 30)).days), None) == (date - EPOCH).days


@pytest.mark.parametrize("text", ["01/02/2003", "31/02/2003", "01/02/03", "1967", "2003-13-01", "soon", "0"])
def test_a_date_that_is_doubtful_or_impossible_is_not_read(text):
    assert np.isnan(parse_date(text, None))


def test_the_order_comes_only_from_dates_that_read_one_way():
    assert order_of(["1/2/2003", "13/2/2003"]) == ("day-first", None)
    assert order_of(["1/2/2003", "2/13/2003"]) == ("month-first", None)
    assert order_of(["1/1/2003", "1/2/2003"]) == (None, "1/2/2003")


def test_months_follow_the_calendar():
    assert months_between(parse_date("2005-09-01", None), parse_date("2014-06-01", None)) == 105
