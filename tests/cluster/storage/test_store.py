"""What we write to a store ourselves is what zarr would have written, and reading S3 takes few requests."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

from cluster.storage.location import Location, RemoteLocation
from cluster.storage.s3_file import S3File
from cluster.storage.store import Store
from cluster.storage.workbooks import new_workbook
from scenarios.base.variables import Variable


def test_zarr_reads_back_strings_that_come_in_pieces_and_end_within_a_chunk(tmp_path):
    texts = ["", "007", "Müller & Søn", "保险", "a\nb", "x" * 300, "last"]
    store = Store(Location.of(tmp_path))
    store.create("policy", [len(texts)], [3], str)
    store.write_rows("policy", pa.chunked_array([["dropped", *texts[:2]], texts[2:]])[1:], 3, 0)
    assert zarr.open_array(tmp_path / "policy")[:].tolist() == texts


@pytest.mark.parametrize("columns", [1, 9, 31, 32, 100])
def test_zarr_reads_back_rows_of_any_width(tmp_path, columns):
    figures = np.random.default_rng(columns).normal(size=(1001, columns)).round(1)
    store = Store(Location.of(tmp_path))
    store.create("figures", figures.shape, [400, columns], like=Variable(("position", "figure"), "", ""))
    store.write_rows("figures", figures, 400, 0)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "figures")[:], figures)


def test_a_large_variable_has_several_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("cluster.storage.store.CELLS_IN_CHUNK", 10)
    flows = np.arange(35.0).reshape(7, 5)
    Store(Location.of(tmp_path)).write(xr.Dataset({"flows": (("segment", "time"), flows)}))
    stored = zarr.open_array(tmp_path / "flows")
    assert stored.chunks == (2, 5)
    np.testing.assert_array_equal(stored[:], flows)


def test_text_on_s3_is_read_line_by_line_in_a_few_requests(monkeypatch):
    line, lines, requests = "x" * 99 + "\n", 330_000, []
    content = line.encode() * lines

    def read_range(location, start, stop):
        requests.append(stop - start)
        return content[start:stop]

    monkeypatch.setattr(RemoteLocation, "read_range", read_range)
    with S3File(Location.of("s3://bucket/book.csv"), len(content)).open(encoding="ascii") as file:
        assert sum(each == line for each in file) == lines
    assert sum(requests) == len(content)
    assert len(requests) <= 8


def test_a_table_that_spans_sheets_has_a_filter_on_each(tmp_path, monkeypatch):
    monkeypatch.setattr("cluster.storage.workbooks.EXCEL_ROWS", 6)
    with new_workbook(tmp_path / "book.xlsx") as sheets:
        sheets.table("Values", [pd.DataFrame({"value": [1.0, np.nan, 3.0, 4.0, 5.0]})], "A note")
    found = openpyxl.load_workbook(tmp_path / "book.xlsx").worksheets
    assert [sheet.auto_filter.ref for sheet in found] == ["A3:A6", "A3:A5"]
    assert [cell.value for cell in found[0]["A"][3:]] == [1, None, 3]
