"""Writing a workbook. Text is written as text, so no cell is a formula."""

import math
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from cluster.storage.scratch import scratch_folder
from scenarios.base.faults import InputError, quoted

EXCEL_ROWS, EXCEL_TEXT = 1_048_576, 32_767
MONEY, SMALL = "#,##0;-#,##0;0", "#,##0.0000;-#,##0.0000;0"
WIDEST = 60  # characters


@contextmanager
def new_workbook(path: Path) -> Iterator["Sheets"]:
    """Its rows wait in a temporary folder. A failure to write either place is an `OSError`, as for any other file."""
    with scratch_folder() as folder:
        try:
            with xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": folder}) as workbook:
                yield Sheets(workbook)
        except FileCreateError as error:
            (cause,) = error.args
            with redirect_stderr(StringIO()):  # the half-written archive fails again as it is dropped
                traceback.clear_frames(cause.__traceback__)
            raise cause from None


class Sheets:
    def __init__(self, workbook: Any) -> None:
        self.workbook, style = workbook, workbook.add_format
        self.title = style({"bold": True, "font_size": 14})
        self.heading = style({"bold": True, "bottom": 1})
        header = {"bold": True, "font_color": "white", "bg_color": "#1f5f99", "text_wrap": True, "valign": "top"}
        self.header = style(header)
        self.header_of_figures = style(header | {"align": "right"})
        self.date = style({"num_format": "yyyy-mm-dd"})
        self.wrapped = style({"text_wrap": True, "valign": "top"})
        self.total = style({"num_format": "#,##0.00", "align": "left"})
        self.figures = {
            (pattern, is_error): style({"num_format": pattern, "font_color": "#707070" if is_error else "black"})
            for pattern in (MONEY, SMALL)
            for is_error in (False, True)
        }

    def _write(self, sheet: Any, row: int, column: int, cell: Any, style: Any = None) -> None:
        if isinstance(cell, str):
            sheet.write_string(row, column, cell[:EXCEL_TEXT], style)
        elif type(cell) is float:  # most are, and this is twice as fast
            if not math.isnan(cell):
                sheet.write_number(row, column, cell, style)
        elif not pd.isna(cell):
            sheet.write(row, column, cell, self.date if isinstance(cell, pd.Timestamp) else style)

    def lists(self, name: str, title: str, blocks: Iterable[tuple[str, Sequence[Sequence[Any]]]]) -> None:
        """Rows of a label and its entry, in blocks with headings."""
        sheet = self.workbook.add_worksheet(name)
        row = 0
        sheet.set_column(0, 0, 44)
        sheet.set_column(1, 1, 100)
        sheet.hide_gridlines(2)
        self._write(sheet, row, 0, title, self.title)
        for heading, entries in blocks:
            row += 2
            for column, text in enumerate((heading, "")):
                self._write(sheet, row, column, text, self.heading)
            for entry in entries:
                row += 1
                for column, cell in enumerate(entry):
                    self._write(sheet, row, column, cell, self.wrapped if isinstance(cell, str) else self.total)

    def _style_of(self, name: str, column: pd.Series, *, is_label: bool) -> Any:
        if is_label or column.dtype.kind != "f":
            return None
        return self.figures[MONEY if column.abs().max() >= 1000 else SMALL, name.endswith("error")]

    def _new_sheet(self, name: str, note: str, first_rows: pd.DataFrame, labels: int) -> Any:
        sheet = self.workbook.add_worksheet(name)
        header = 2 if note else 0
        if note:
            self._write(sheet, 0, 0, note)
        for column, title in enumerate(first_rows.columns):
            longest = first_rows.iloc[:, column].astype(str).str.len().max() if column < labels else 0
            sheet.set_column(column, column, min(max(longest + 2, 16), WIDEST))
            self._write(sheet, header, column, title, self.header if column < labels else self.header_of_figures)
        sheet.freeze_panes(header + 1, min(labels, 3))
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.repeat_rows(header)
        return sheet

    def table(self, name: str, pieces: Iterable[pd.DataFrame], note: str = "", labels: int = 0) -> None:
        """A long one goes on over further sheets. Only one with a note has its figures formatted."""
        header = 2 if note else 0
        rows_written = 0
        for piece in pieces:
            styles = [
                self._style_of(title, piece.iloc[:, k], is_label=k < labels or not note)
                for k, title in enumerate(piece.columns)
            ]
            for cells in piece.itertuples(index=False, name=None):
                part, row = divmod(rows_written, EXCEL_ROWS - header - 1)
                if not row:
                    sheet = self._new_sheet(f"{name} {part + 1}" if part else name, note, piece, labels)
                for column, (cell, style) in enumerate(zip(cells, styles, strict=True)):
                    if isinstance(cell, str) and len(cell) > EXCEL_TEXT:
                        raise InputError(f"{quoted(cell)} is longer than a cell of Excel. Export to Parquet.")
                    self._write(sheet, header + 1 + row, column, cell, style)
                rows_written += 1
                if note and (rows_written == len(piece) or header + 2 + row == EXCEL_ROWS):
                    sheet.autofilter(header, 0, header + 1 + row, len(cells) - 1)
