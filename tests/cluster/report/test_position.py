"""The report's first page and the terminal's summary, which show the same tables."""

import html
import re

import pytest

import lifecube
from cluster.report.figures import shown, within
from cluster.report.text import part_text
from cluster.storage.dated import result_before
from cluster.storage.location import Location
from tests.commands import command
from valuation.methods.description import Measured, Sentence, Table

NAN = float("nan")
TERM = "policy,contract,age,term,months_in_force,premium,death_benefit\n1,term,60,10,0,300,{}\n"


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Measured(109_881_904, 43_561), "109,882,000 ± 44,000"),
        (Measured(-6.61849, 0.0123), "-6.618 ± 0.012"),
        (Measured(-3, 420), "0 ± 420"),
        (Measured(141_226_010.4, 0), "141,226,010"),
        (Measured(13.549_790, 0), "13.5498"),
        (Measured(15_654.777, 1e-9), "15,654.78"),
        (Measured(12.3, 0, size=1e6), "12"),
        (Measured(0.75, 1e-17).in_percent(), "75%"),
        (Measured(1.0, 0).in_percent(), "100%"),
        (Measured(0.0, 0).in_percent(), "0%"),
        (Measured(2.0590, 0.0068).in_percent(), "205.90% ± 0.68%"),
        (Measured(NAN, NAN), ""),
    ],
)
def test_a_figure_is_rounded_to_what_its_error_supports(figure, text):
    assert shown(figure).joined("±") == text


def test_columns_and_rows_that_say_nothing_are_left_out():
    rows = [["a", Measured(1, 0), Measured(0, 0), Measured(NAN, NAN)], ["b", *[Measured(NAN, NAN)] * 3]]
    assert part_text(Table(["row", "some", "zero", "none"], rows)) == "row     some\na    1.00000"


def test_a_wide_table_comes_in_parts_that_lose_no_column():
    names = [f"valuation {k}" for k in range(9)]
    parts = list(within(Table(["segment", *names], [["term", *[Measured(1e9, 1e4)] * 9]]), 80))
    assert [name for part in parts for name in part.header[1:]] == names
    assert {part.header[0] for part in parts} == {"segment"}
    assert len(parts) == 5  # a column takes 25 characters, so two fit beside the segments
    assert max(len(line) for part in parts for line in part_text(part).splitlines()) <= 80


def test_a_name_in_a_sentence_stays_text():
    assert part_text(Sentence("{} is {}.", ["{0}\x1b[2J", Measured(2e6, 0)])) == "{0}\\x1b[2J is 2,000,000."


def tables_of(page):
    """Each table's rows of texts, by its first heading."""
    found = {}
    for table in re.findall("<table>(.*?)</table>", page, re.S):
        rows = [
            re.findall(r'<t[dh](?: class="(?:figure|short|long)[^"]*")?>(.+?)</t', row)
            for row in table.split("</tr>")[:-1]
        ]
        rows = [[html.unescape(cell.rpartition(">")[2]) for cell in row] for row in rows]
        found[rows[0][0]] = rows
    return found


def test_the_year_end_opens_with_its_position_and_fits_on_a_screen(tmp_path):
    command("init", "--book", "year-end", cwd=tmp_path)
    with (tmp_path / "run.toml").open("a") as file:
        file.write('[valuations.gap]\nmethod = "difference"\nof = "simulated"\nminus = "formula"\n')
    summary = command("run", "run.toml", cwd=tmp_path).stdout.partition("\n\n")[2].splitlines()
    assert len([line for line in summary if not re.match("gap|capital +value", line)]) <= 24
    assert max(map(len, summary)) <= 80

    assert command("report", "result.zarr", cwd=tmp_path).returncode == 0
    first_page, rest = map(tables_of, (tmp_path / "report.html").read_text().split("<nav>"))
    assert list(first_page) == ["balance sheet of formula", "capital of formula", "liabilities", "capital"]
    assert [line.split("  ")[0] for line in summary if line.split("  ")[0] in first_page] == list(first_page)
    assert [row[0] for row in first_page["liabilities"][1:]] == ["best", "ifrs"]
    assert [row[0] for row in first_page["capital"][1:]] == ["gap"]
    assert rest["liabilities by segment"][0][1:] == ["best", "ifrs"]
    assert rest["capital by segment"][0][1:] == ["formula"]
    charts = lifecube.report_charts(tmp_path / "result.zarr")
    assert len(charts) == (tmp_path / "report.html").read_text().count("<figure")
    amounts = {label: float(text.replace(",", "")) for label, text in first_page["balance sheet of formula"][1:]}
    assets, *liabilities, own_funds = amounts.values()
    assert amounts["risk margin"] > 0
    assert assets - sum(liabilities) == pytest.approx(own_funds, abs=1500)  # three are rounded to a thousand


def test_the_first_page_has_the_move_since_the_last_dated_result(project):
    """With no interest or mortality, an endowment is worth its benefit less its premiums."""
    folder = project.folder
    for date, benefit in (("2026-01-02", 1000), ("2026-01-05", 5000), ("2026-01-06", 7000), ("2026-01-07", 9000)):
        policies = f"policy,contract,age,term,maturity_benefit\n1,term,60,10,{benefit}\n"
        project.set(
            policies, market={"rate": 0}, mortality={"model": "none"}, contracts={"term": {"type": "traditional"}}
        )
        lifecube.value_book(project.run_file, folder / f"night {date}.zarr")

    def move(*options):
        done = command("report", "night 2026-01-06.zarr", "--overwrite", *options, cwd=folder)
        assert (done.returncode, done.stderr) == (0, "")
        return list(tables_of((folder / "report.html").read_text().partition("<nav>")[0]).values())[-1]

    assert move() == [["since night 2026-01-05.zarr", "best"], ["then", "5,000.00"], ["change", "2,000.00"]]
    assert move("--since", "night 2026-01-02.zarr")[1:] == [["then", "1,000.00"], ["change", "6,000.00"]]
    assert (
        "there is nothing there"
        in command("report", "night 2026-01-06.zarr", "--since", "x", "--out", "b.html", cwd=folder).stderr
    )
    for name in ("night 2026-01-02.zarr", "day 2026-01-06.zarr", "night 2026-13-06.zarr", "result.zarr"):
        assert result_before(Location.of(folder / name)) is None


def test_own_funds_below_the_scr_need_attention(project):
    project.write("assets.csv", "asset,kind,value,issuer_type\nCentral bank,cash,100,government\n")
    formula = {"method": "standard_formula", "rules": 2015, "charges": {"operational": 0}, "least_mcr": 0}
    project.set(TERM.format(1e6), assets={"file": "assets.csv"}, valuations={"formula": formula})
    done = command("run", project.run_file, "--out", project.out)
    assert "Attention: Own funds do not cover the SCR of formula" in done.stdout, done.stderr
    command("report", project.out, cwd=project.folder)
    assert "Own funds do not cover the SCR" in (project.folder / "report.html").read_text().partition("<nav>")[0]


def test_charts_are_drawn_from_a_name_or_an_opened_result(project):
    project.set(TERM.format(1e5))
    result = lifecube.value_book(project.run_file, project.out)
    for given in (project.out, result):
        (bars,) = (
            x for x in lifecube.report_charts(given)["Cash flow run-off"].axes[0].containers if x.get_label() == "death"
        )
        assert list(bars.datavalues) == pytest.approx(result["yearly_cash_flow"].sel(flow="death").values)
    with pytest.raises(lifecube.InputError, match="the result's name"):
        lifecube.report_charts(result[["value"]].drop_encoding())
