"""Parquet files and folders as Spark, Delta and pandas leave them."""

import datetime
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from scenarios.tables import parquet

CERTAIN = {"market": {"rate": 0}, "mortality": {"model": "none"}, "valuation_date": "2026-12-31"}


def write(project, name, policy, **columns):
    (file := project.folder / name).parent.mkdir(parents=True, exist_ok=True)
    cells = {"policy": [policy], "contract": ["term"], "age": [40], "term": [1], "maturity_benefit": [10]} | columns
    table = pa.table({name: column for name, column in cells.items() if column is not None})
    pq.write_table(table, file, use_deprecated_int96_timestamps=True)


def values(project, file="book"):
    return project.run(portfolio={"file": file}, **CERTAIN).policy_value[0]


def test_only_folders_inside_the_table_give_columns_and_codes_keep_their_zeros(project):
    write(project, "count=1000/book/product=007/year=2020/a.parquet", "A")
    write(project, "count=1000/book/product=12/year=2021/a.parquet", "B")
    found = values(project, "count=1000/book")
    assert (found.values.tolist(), found["product"].values.tolist()) == ([10, 10], ["007", "12"])
    assert found["column_year"].values.tolist() == [2020, 2021]
    assert values(project, "count=1000/book/product=007/year=2020/a.parquet").values.tolist() == [10]


def test_a_folder_is_all_its_data_whatever_their_names_and_types(project):
    write(project, "book/_2026.parquet", "A", age=pa.array([40], pa.int8()))
    write(
        project, "book/part-1", "B", contract=pa.array(["term"]).dictionary_encode(), age=pa.array([40], pa.float32())
    )
    write(project, "book/part-2.parquet", 3, contract=pa.array(["term"], pa.large_string()), count=[2])
    write(project, "book/_temporary/0/part-3.parquet", "unfinished")
    for litter in ("Thumbs.db", "_SUCCESS", ".part-2.parquet.crc", "desktop.ini"):
        project.write(f"book/{litter}", "x")
    assert values(project).to_series().to_dict() == {"A": 10, "B": 10, "3": 20}
    project.write("book/more.csv", "policy\n4\n")
    assert "book/more.csv: it cannot be read as Parquet" in project.refusal()


def test_sparks_last_day_is_no_date_in_the_past(project):
    for_life = pa.array([datetime.datetime(9999, 12, 31)], pa.timestamp("ms"))
    write(project, "a.parquet", "A", term=None, maturity_benefit=None, death_benefit=[10], maturity_date=for_life)
    assert values(project, "a.parquet").values.tolist() == [10]


@pytest.fixture
def delta(project):
    def commit(number, *actions):
        (project.folder / "book/_delta_log").mkdir(exist_ok=True)
        project.write(f"book/_delta_log/{number:020d}.json", "\n".join(map(json.dumps, actions)))

    write(project, "book/line=a b/old.parquet", "A")
    write(project, "book/line=a b/new.parquet", "A", maturity_benefit=[12])
    write(project, "book/line=c/never_committed.parquet", "C")
    commit(0, {"metaData": {"configuration": {}}}, {"add": {"path": "line=a%20b/old.parquet"}})
    commit(1, {"add": {"path": "line=a%20b/new.parquet"}}, {"remove": {"path": "line=a%20b/old.parquet"}})
    return commit


def test_a_delta_table_is_the_files_that_its_log_has_kept(project, delta):
    assert values(project).to_series().to_dict() == {"A": 12}
    assert "Name that table's own folder" in project.refusal(portfolio={"file": "book/line=a b"})


@pytest.mark.parametrize(
    ("number", "action", "words"),
    [
        (2, {"add": {"path": "line=a%20b/new.parquet", "deletionVector": {"cardinality": 1}}}, "deletion vectors"),
        (2, {"add": {"path": "lost.parquet"}}, '"lost.parquet", which is not there'),
        (3, {"commitInfo": {}}, "does not go back to its start"),
    ],
)
def test_a_delta_table_that_its_files_alone_do_not_give_is_refused(project, delta, number, action, words):
    delta(number, action)
    assert words in project.refusal(portfolio={"file": "book"})


@pytest.mark.parametrize(("in_group", "pieces"), [(1000, 4), (500, 4), (200, 5), (10, 34), (7, 36)])
def test_pieces_hold_every_row_once_and_cut_a_row_group_only_if_there_are_few(tmp_path, monkeypatch, in_group, pieces):
    monkeypatch.setattr(parquet, "ROWS_AT_ONCE", 16)
    pq.write_table(pa.table({"policy": range(1000)}), tmp_path / "book.parquet", row_group_size=in_group)
    files = parquet.ParquetFiles(tmp_path / "book.parquet")
    assert [row for piece in files.pieces() for _, (rows,) in files.body(piece) for row in rows.to_pylist()] == [
        *range(1000)
    ]
    assert len(files.pieces()) == pieces
