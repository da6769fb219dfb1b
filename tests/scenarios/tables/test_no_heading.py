"""A column of figures needs no heading where it is the only one."""

import openpyxl
import pytest


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_table_a_curve_and_a_life_table_whose_figures_have_none(project, suffix):
    def write(name, rows):
        if suffix == ".csv":
            return project.write(name + suffix, "".join(f"{key},{figure or ''}\n" for key, figure in rows)).name
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell for cell in row if cell])
        book.save(project.folder / (name + suffix))
        return name + suffix

    lapse = {"file": write("lapse", [("policy_year", None), (1, 0.5), (2, 0.2)]), "by": ["policy_year"]}
    result = project.run(
        "policy,contract,age,term,maturity_benefit\n1,term,40,3,1\n",
        contracts={"term": {"type": "traditional", "lapse": lapse}},
        mortality={"model": "table", "file": write("q", [("age", None), *((age, 0.25) for age in range(30, 50))])},
        market={"curve": {"file": write("curve", [("term", None), (1, 0.1), (5, 0.1)])}},
        grid={"steps_per_year": 1},
    )
    assert result.value.item() == pytest.approx(0.5 * 0.8 * (0.75 / 1.1) ** 3)


def test_a_grid_may_have_an_empty_corner(project):
    project.write("lapse.csv", ",1,2\nterm,0.5,0.2\nother,0,0\n")
    lapse = {"file": "lapse.csv", "by": ["contract"], "across": "policy_year"}
    result = project.run(
        "policy,contract,age,term,maturity_benefit\n1,term,40,3,1\n",
        contracts={"term": {"type": "traditional", "lapse": lapse}},
        mortality={"model": "none"},
        market={"rate": 0},
        grid={"steps_per_year": 1},
    )
    assert result.value.item() == pytest.approx(0.4)
