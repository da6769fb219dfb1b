"""Formatted sheets of Excel. Text is written as text, so no cell is a formula."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from cluster.queries.export import EXCEL_ROWS, EXCEL_TEXT

MONEY, SMALL = "#,##0;-#,##0;0", "#,##0.0000;-#,##0.0000;0"
WIDEST = 60  # characters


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

    def table(self, name: str, note: str, frame: pd.DataFrame, labels: int) -> None:
        """The first so many columns say what a row is. A long table goes on over further sheets."""
        styles = [self._style_of(title, frame.iloc[:, k], is_label=k < labels) for k, title in enumerate(frame.columns)]
        for part, first in enumerate(range(0, len(frame), EXCEL_ROWS - 3), 1):
            sheet = self.workbook.add_worksheet(name if part == 1 else f"{name} {part}")
            rows = frame.iloc[first : first + EXCEL_ROWS - 3]
            self._write(sheet, 0, 0, note)
            for column, title in enumerate(frame.columns):
                longest = rows.iloc[:, column].astype(str).str.len().max() if column < labels else 0
                sheet.set_column(column, column, min(max(longest + 2, 16), WIDEST))
                self._write(sheet, 2, column, title, self.header if column < labels else self.header_of_figures)
            for row, cells in enumerate(rows.itertuples(index=False, name=None), 3):
                for column, (cell, style) in enumerate(zip(cells, styles, strict=True)):
                    self._write(sheet, row, column, cell, style)
            sheet.freeze_panes(3, min(labels, 3))
            sheet.autofilter(2, 0, 2 + len(rows), len(styles) - 1)
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)
            sheet.repeat_rows(2)
