"""Prophet's model point files and tables give the figures of a plain file."""

import numpy as np
import pytest

from scenarios.tables import text

HEAD = """Written by the "night job
OUTPUT_FORMAT, TERM
NUMLINES, {rows}
VARIABLE_TYPES,T1,I,T10,I,I,I,N
!,SPCODE,POL_REF,AGE_AT_ENTRY,POL_TERM_Y,DURATIONIF_M,SUM_ASSURED
&,SPCODE,POL_REF,AGE_AT_ENTRY,POL_TERM_Y,DURATIONIF_M,SUM_ASSURED
"""
COLUMNS = {
    "policy": ["SPCODE", "POL_REF"],
    "entry_age": "AGE_AT_ENTRY",
    "policy_term": "POL_TERM_Y",
    "months_in_force": "DURATIONIF_M",
    "maturity_benefit": "SUM_ASSURED",
}
PORTFOLIO = {"file": "TERM.RPT", "columns": COLUMNS, "defaults": {"contract": "term"}}
CERTAIN = {"market": {"rate": 0}, "mortality": {"model": "none"}, "grid": {"steps_per_year": 1}}


def model_points(rows, stated=None):
    data = [f'*,{1 + k % 2},"A{k // 2}",40,10,24,{k + 1}\n' for k in range(rows)]
    data.insert(1, '1,"A9",40,10,24,500 is left out, as it has no mark\n')
    return HEAD.format(rows=rows if stated is None else stated) + "".join(data) + "\n##END##\nEnd of extract\n"


@pytest.mark.parametrize(
    "saved",
    [
        lambda content: content.encode(),
        lambda content: content.replace("\n", "\r\n").replace("!,", "!1,").encode("utf-16"),
        lambda content: content.replace(",", ";").replace("*;", '"*";').encode("utf-8-sig"),
    ],
)
def test_only_marked_rows_are_policies_and_an_identifier_may_be_joined(project, saved):
    project.write("TERM.RPT", saved(model_points(3)))
    result = project.run(portfolio=PORTFOLIO, **CERTAIN)
    assert result.policy_value[0].to_series().to_dict() == {"1_A0": 1, "2_A0": 2, "1_A1": 3}
    assert result.SPCODE.values.tolist() == [1, 2, 1]


def test_a_large_one_is_read_in_pieces(project, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 500)
    project.write("TERM.RPT", model_points(300).replace('"night', "night"))
    np.testing.assert_allclose(project.run(portfolio=PORTFOLIO, **CERTAIN).policy_value[0], np.arange(1, 301))


@pytest.mark.parametrize("rows", [0, 2, 4])
def test_one_that_is_not_as_long_as_it_says_is_refused(project, rows):
    project.write("TERM.RPT", model_points(rows, stated=3))
    assert f"its NUMLINES says 3, but it has {rows} rows" in project.refusal(portfolio=PORTFOLIO)


def test_tables_of_lapses_deaths_and_rates_are_read_by_their_marks(project):
    project.write("lapse.fac", '5\n!3,PRODUCT,SEX,1,2\n*,"term",M,0.5,0.2\n*,"term",F,0.1,0.1\n##END##\n')
    project.write("q.fac", "Deaths, 2 columns\n2\n!2,AGE,QX\n" + "".join(f"*,{age},0.25\n" for age in range(30, 50)))
    project.write("curve.fac", "2\n!2,TERM,RATE\n*,1,0.1\n*,5,0.1\n")
    lapse = {"file": "lapse.fac", "by": {"contract": "PRODUCT", "sex": "SEX"}, "across": "policy_year"}
    result = project.run(
        "policy,contract,sex,age,term,maturity_benefit\n1,term,M,40,3,1\n",
        contracts={"term": {"type": "traditional", "lapse": lapse}},
        mortality={"model": "table", "file": "q.fac"},
        market={"curve": {"file": "curve.fac"}},
        grid={"steps_per_year": 1},
    )
    assert result.value.item() == pytest.approx(0.5 * 0.8 * (0.75 / 1.1) ** 3)
