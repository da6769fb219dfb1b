"""Writing a workbook."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from cluster.storage.scratch import scratch_folder


@contextmanager
def new_workbook(path: Path) -> Iterator[Any]:
    """Its rows wait in a temporary folder. A failure to write either place is an `OSError`, as for any other file."""
    with scratch_folder() as folder:
        try:
            with xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": folder}) as workbook:
                yield workbook
        except FileCreateError as error:
            (cause,) = error.args
            with redirect_stderr(StringIO()):  # the half-written archive fails again as it is dropped
                traceback.clear_frames(cause.__traceback__)
            raise cause from None
