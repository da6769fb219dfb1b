"""A book that is read in pieces gives what it gives when it is read whole, in figures and in messages."""

import datetime
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.inputs.stamps import Stamp
from cluster.intake import intake, tasks
from cluster.storage import book_store
from scenarios.base.faults import InputError, RunError
from scenarios.tables import parquet, pieces, text
from tests.projects import Counting, mixed_book
from valuation.portfolio.book import ROW, Book, projection_order
from valuation.portfolio.segments import SEGMENT

SIZE = 200
BEST = {"best": {"method": "best_estimate"}}


def cut_small(monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 600)
    monkeypatch.setattr(parquet, "ROWS_AT_ONCE", 16)
    monkeypatch.setattr(parquet, "FEWEST_PIECES", 8)
    monkeypatch.setattr(pieces, "USUAL_PIECES", 8)
    monkeypatch.setattr(intake, "EXTRACTS_IN_BUCKET", 3)
    monkeypatch.setattr("cluster.execution.provenance.LARGE", 1000)
    for name, size in (("PARTITION", 64), ("CHUNK", 16), ("SORTED_CHUNK", 8)):
        monkeypatch.setattr(book_store, name, size)


@pytest.fixture
def small_pieces(monkeypatch):
    cut_small(monkeypatch)


def varied_book():
    """Its own columns show their types only late, and some of its segments start late."""
    policies, tables = mixed_book(SIZE)
    book = pd.DataFrame(policies).assign(
        line=[f"L{(7 * k) % (1 + k // 20)}" for k in range(SIZE)],
        agent=[str(k) for k in range(SIZE - 1)] + ["head office"],
        share=[1.0] * (SIZE - 1) + [0.5],
        status=["lapsed" if k % 9 == 4 else "live" for k in range(SIZE - 1)] + ["claim"],
    )
    book.loc[50, "term"], book.loc[120:190:7, "age"] = 0, 119
    portfolio = {"segments": ["line", "contract"], "exclude": {"status": ["lapsed", "claim", "misspelt"]}}
    book.loc[SIZE - 2, ["agent", "share"]] = "head office", 0.5
    grid = {"financial": 64, "actuarial": 32, "steps_per_year": 4}
    return book, tables | {"valuations": BEST, "portfolio": portfolio, "grid": grid}


def as_folder(book, path):
    path.mkdir()
    for k, first in enumerate(range(0, SIZE, 70)):
        book[first : first + 70].to_parquet(path / f"{k}.parquet", row_group_size=25)


SAVED = {
    "book.csv": lambda book, path: book.to_csv(path, index=False),
    "dutch.csv": lambda book, path: path.write_bytes(
        b"Polissen \xe9\r\n\r\n"
        + book.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n", quoting=1).encode()
    ),
    "book.parquet": lambda book, path: book.to_parquet(path),
    "folder": as_folder,
}


@pytest.mark.parametrize("name", SAVED)
def test_pieces_give_the_figures_labels_and_warnings_of_the_whole(project, monkeypatch, name):
    book, tables = varied_book()
    SAVED[name](book, project.folder / name)
    tables["portfolio"]["file"] = name
    expected, counting = project.run(**tables), Counting()
    cut_small(monkeypatch)
    found = project.run(cluster=counting)

    assert counting.done["check_policies"] >= 6
    assert min(counting.done[task] for task in ("find_duplicates", "sort_policies", "write_labels")) >= 2
    assert counting.done["hash_input"] >= 1
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12 * abs(expected["value"].item()))
    assert [found[column].dtype.kind for column in ("agent", "share")] == [expected["agent"].dtype.kind, "f"]
    assert "misspelt" in str(found.attrs["warnings"])
    for key in ("warnings", "policies", "rows_left_out", "input_hashes", "sources"):
        assert found.attrs[key] == expected.attrs[key]
    for contract, totals in expected.attrs["control_totals"].items():
        assert found.attrs["control_totals"][contract] == pytest.approx(totals, rel=1e-13)


@pytest.mark.parametrize("threads", [1, 8, 64])
def test_workers_that_share_a_partition_store_it_whole_and_in_order(project, small_pieces, threads):
    book, tables = varied_book()
    counting = Counting(threads=threads)
    result = project.run(book, counting, **tables)
    stored = xr.open_zarr(project.out, group="book", chunks=None).load()
    found, read = Book(stored["policy_codes"].values, stored["policy_figures"].values), project.read()

    assert counting.done["sort_policies"] == {1: 3, 8: 6, 64: 12}[threads]
    in_users_order = found[stored["policy_position"].values]
    np.testing.assert_array_equal(in_users_order.codes[:, ROW], np.arange(result.sizes["policy"]))
    figures = pd.DataFrame(in_users_order.figures, read.index, stored["policy_figures"].attrs["columns"])
    segments, _ = pd.factorize(pd.Index(zip(result["line"].values, result["contract"].values, strict=True)))
    np.testing.assert_array_equal(pd.factorize(figures.pop(SEGMENT))[0], segments)
    pd.testing.assert_frame_equal(figures, read[figures.columns])
    for first in range(0, len(found), 64):
        cohorts, terms, keys = found[first : first + 64].sort_keys()
        np.testing.assert_array_equal(np.lexsort([keys, terms, cohorts]), np.arange(len(keys)))


@pytest.mark.parametrize("cohorts", [1, 200, 100_000])
def test_the_order_of_projection_is_a_lexsort_even_if_hashes_are_equal(cohorts):
    random = np.random.default_rng(1)
    cells = random.integers(0, [[cohorts], [3]], (2, 150_000))
    for keys in (random.integers(-(2**63), 2**63 - 1, 150_000), random.integers(0, 5, 150_000)):
        np.testing.assert_array_equal(projection_order(*cells, keys), np.lexsort([keys, *cells[::-1]]))


def plain_book(**cells):
    """With some cells changed, as column={position: text}. Position k is row k + 2."""
    book = pd.DataFrame({"policy": [f"P{k}" for k in range(SIZE)], "contract": "term", "age": "40", "term": "10"})
    book = book.assign(death_benefit="1000", note="")
    for column, changed in cells.items():
        for position, cell in changed.items():
            book.loc[position, column] = cell
    return book


def refusal_in_pieces(project, policies, **tables):
    """It is that of `lifecube check`, which reads the file whole."""
    counting = Counting()
    with pytest.raises(InputError) as caught:
        project.run(policies, counting, **tables)
    found = str(caught.value).replace(f"{project.folder}/", "")
    assert found == project.refusal()
    assert not list(project.folder.glob(".*"))
    return found, counting.done["check_policies"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            {"age": dict.fromkeys([60, 110, 150, 151, 199], "4S")},
            r'row 152, column age: "4S" is not a number\n.*2 more',
        ),
        ({"policy": {150: "P3", 199: "P100"}}, r'row 152, column policy: "P3" is a duplicate of row 5\n.*row 201'),
        ({"death_benefit": {70: "€5", 170: "£5"}}, "more than one currency"),
        ({"death_benefit": {70: "1,5", 170: "2.5"}}, r'row 172, column death_benefit: "2.5" is not a number'),
        ({"death_benefit": {170: "1,500"}, "age": {3: "x", 199: "y"}}, r'row 172.*"1,500" could have a decimal mark'),
    ],
)
def test_faults_name_their_true_rows(project, small_pieces, cells, message):
    found, extracts = refusal_in_pieces(project, plain_book(**cells).to_csv(index=False, sep=";"))
    assert extracts >= 6
    assert pd.Series([found]).str.contains(message).all(), found


def test_rows_are_numbered_across_blank_lines_notes_and_any_line_ends(project, small_pieces):
    lines = plain_book(age={180: "4S"}).to_csv(index=False).splitlines()
    ends = ["\n"] * 60 + ["\r\n", "\r", "\n"] * SIZE
    lines[40:40] = ["", "# a note", ""]
    found, extracts = refusal_in_pieces(project, "".join(map(str.__add__, lines, ends)))
    assert (extracts >= 6, "row 185," in found) == (True, True), found


def test_rows_of_parquet_are_numbered_across_files(project, small_pieces):
    as_folder(plain_book(age={180: "4S"}, policy={150: "P3"}), project.folder / "book")
    found, _ = refusal_in_pieces(project, None, portfolio={"file": "book"})
    assert "row 181, column age" in found
    assert '"P3" is a duplicate of row 4' in found


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_that_cannot_be_cut_is_read_whole(project, small_pieces, encoding):
    notes = dict.fromkeys(range(0, SIZE, 2), "two\nlines") if encoding == "utf-8" else {}
    found, extracts = refusal_in_pieces(
        project, plain_book(note=notes, age={180: "4S"}).to_csv(index=False).encode(encoding)
    )
    assert (extracts, "row 182," in found) == (1, True)


def test_a_convention_that_a_late_row_settles_holds_for_the_rows_below(project, small_pieces):
    """Read apart, the last piece could not tell the day from the month, or a thousand from one."""
    born = dict.fromkeys(range(SIZE), "1986-01-01") | {60: "25/03/1986", 190: "01/07/1986"}
    book = plain_book(birth_date=born, death_benefit={110: "12,5", 190: "1.500"}).drop(columns="age")
    result = project.run(book.to_csv(index=False, sep=";"), valuation_date=datetime.date(2026, 7, 1))
    assert result["age"][190] == 40
    assert result.attrs["control_totals"]["term"]["death_benefit"] == 198_000 + 12.5 + 1500


def test_the_client_reads_what_workers_cannot_see(project, small_pieces, monkeypatch):
    book, tables = varied_book()
    expected, read, seen = project.run(book, **tables), [], Stamp.is_seen
    check_here = tasks.check_here

    class Distant(Counting):
        def compute(self, graph):
            with monkeypatch.context() as on_workers:
                on_workers.setattr(Stamp, "is_seen", lambda stamp: False)
                on_workers.setattr(tasks, "check_here", lambda *given: read.append(given) or check_here(*given))
                return super().compute(graph)

    found = project.run(cluster=Distant())
    assert (read, Stamp.is_seen) == ([], seen)
    xr.testing.assert_equal(found, expected)
    assert found.attrs["input_hashes"] == expected.attrs["input_hashes"]


def test_another_copy_at_the_same_path_is_not_seen(project):
    file = project.folder / "policies.csv"
    stamp = Stamp.of(file)
    assert stamp.if_seen(len, "read") == 4
    assert stamp.if_seen(lambda: os.utime(file, (0, 0)) or "read meanwhile") is None
    file.unlink()
    assert stamp.if_seen(pytest.fail) is None


def test_a_run_that_is_stopped_at_any_stage_of_reading_starts_again_or_resumes(project, small_pieces):
    book, tables = varied_book()
    whole = Counting()
    expected = project.run(book, whole, **tables)
    before = np.cumsum([whole.done[task] + 1 for task in ("count_rows", "check_policies", "find_duplicates")])
    for limit in (*(before - 2), before[-1] + 4, whole.done.total() - 5):
        with pytest.raises(KeyboardInterrupt):
            project.run(cluster=Counting(limit))
    last = Counting()
    xr.testing.assert_equal(project.run(cluster=last), expected)
    assert (last.done["sort_policies"], last.done["project"] < whole.done["project"]) == (0, True)
    assert not list(project.folder.glob(".*"))


def test_a_batch_that_is_damaged_on_the_shelf_is_an_error(project, small_pieces, monkeypatch):
    store = intake.Intake.store

    def damaging(self):
        batch = next(project.folder.glob(".result.zarr.work/*/staging/*.book"))
        batch.write_bytes(batch.read_bytes()[:-9])
        return store(self)

    monkeypatch.setattr(intake.Intake, "store", damaging)
    with pytest.raises(RunError, match="missing or corrupt"):
        project.run(plain_book())


def test_pieces_of_a_partitioned_folder_have_its_keys_and_every_files_columns(project, small_pieces):
    book = plain_book().astype({"death_benefit": int}).drop(columns="note")
    for line, part in (("a", book[:100]), ("b", book[100:].assign(death_benefit=0.5, count=2))):
        (project.folder / f"book/line={line}").mkdir(parents=True)
        part.to_parquet(project.folder / f"book/line={line}/0.parquet", index=False)
    result = project.run(portfolio={"file": "book"})
    assert "".join(result["line"].values) == 100 * "a" + 100 * "b"
    assert result.attrs["control_totals"]["term"]["death_benefit"] == 100_000 + 100
