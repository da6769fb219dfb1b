"""Opens a text file or a workbook as rows of cells, before any header is known."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import pyarrow as pa

from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, listed, quoted
from scenarios.base.files import Readable
from scenarios.tables.batch import Origin
from scenarios.tables.dialect import Dialect
from scenarios.tables.headers import ENOUGH_NAMES, HEAD, NameCounter, Record
from scenarios.tables.text import TextFile
from scenarios.tables.workbook import counts_from_1904, is_workbook, sheet_names, sheet_records, spread_records


@contextmanager
def opening(path: Readable) -> Iterator[None]:
    """Words the failures to read a file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror or error}). Check the file.") from None
    except pa.ArrowException as error:
        raise InputError(f"{path}: it cannot be read as Parquet ({error}). Write it again.") from None


def is_parquet(path: Readable) -> bool:
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _only_sheet(path: Readable, count_names: NameCounter) -> str:
    """The one sheet that has the names which the reader looks for."""
    sheets = sheet_names(path)
    if len(sheets) > 1:
        names = {
            sheet: max((count_names(cells) for _, cells in islice(sheet_records(path, sheet), HEAD)), default=0)
            for sheet in sheets
        }
        enough = min(ENOUGH_NAMES, max(names.values()))
        sheets = [sheet for sheet in sheets if names[sheet] >= enough]
    if len(sheets) != 1:
        raise InputError(f"{path}: several sheets could hold the table ({listed(sheets)}). Set sheet to one.")
    return sheets[0]


class RecordFile:
    """Its `origin` knows all but the header."""

    def __init__(self, path: Readable, dialect: Dialect, count_names: NameCounter, findings: Findings) -> None:
        self.path = path
        self.origin = Origin(str(path), [], findings, dialect.decimal)
        self.text: TextFile | None = None
        self._sheet_records = spread_records if dialect.spreads_merged_cells else sheet_records
        if is_workbook(path):
            dialect.refuse(path, "a workbook", "separator", "encoding")
            self.sheet = dialect.sheet or _only_sheet(path, count_names)
            self.origin.label += f", sheet {quoted(self.sheet)[1:-1]}"
            self.origin.counts_from_1904 = counts_from_1904(path)
        else:
            dialect.refuse(path, "text", "sheet")
            self.text = TextFile(path, dialect, count_names)
            self.origin.comma_separated = self.text.separator in ", "
            self.origin.encoding = self.text.encoding

    def records(self) -> Iterator[Record]:
        return self.text.records() if self.text else self._sheet_records(self.path, self.sheet)


def all_records(path: Readable, dialect: Dialect, count_names: NameCounter) -> tuple[Origin, list[Record]]:
    """Every row of a small file, and an origin whose header is yet to be set."""
    with opening(path):
        file = RecordFile(path, dialect, count_names, Findings())
        records = list(islice(file.records(), limits.SMALL_FILE_ROWS + 1))
    if len(records) > limits.SMALL_FILE_ROWS:
        raise InputError(f"{path}: it has more than the limit of {limits.SMALL_FILE_ROWS:,} rows. Check the file.")
    return file.origin, records
