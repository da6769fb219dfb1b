"""The Human Mortality Database's files by single year and age: deaths, exposures and death rates."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import xarray as xr

from scenarios.base.faults import InputError
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.dialect import RecordDialect
from scenarios.tables.table import Table


def _without_plus(batch: Batch, column: int) -> Batch:
    """Reads the open last age, 110+, as that age."""
    cells = list(batch.cells)
    cells[column] = Cells(pc.utf8_rtrim(cells[column].text, "+"), cells[column].typed)
    return replace(batch, cells=cells)


def read_hmd(path: Path, sex: str) -> xr.DataArray:
    """One sex's column over `age` and `year`, with NaN where the file has none. `sex` may be "total"."""
    table = Table(path, ("year", "age", "female", "male", "total"), RecordDialect(missing=(".",)))
    remedy = "Use one of the database's 1x1 files."
    year, age, column = (table.need(name, remedy=remedy) for name in ("year", "age", sex))
    batch = _without_plus(table.whole(), age)
    batch.require(year, age)
    numbers = batch.numbers([year, age, column])
    for position, most in ((year, 3000), (age, 200)):
        figures = numbers[position]
        batch.complain(position, (figures % 1 > 0) | (figures < 0) | (figures > most), "{} is not a whole year", remedy)
    batch.complain(column, numbers[column] < 0, "{} is negative", "Download the file again.")
    batch.complain(age, batch.repeats(numbers[year] * 1000 + numbers[age]), "age {} appears twice in this year", remedy)
    batch.origin.findings.refuse_faults()
    ages, years = (np.arange(numbers[k].min(), numbers[k].max() + 1, dtype=int) for k in (age, year))
    if len(years) < 3:
        raise InputError(f"{path}: it covers fewer than three years. Use a longer series.")
    values = np.full((len(ages), len(years)), np.nan)
    values[numbers[age].astype(int) - ages[0], numbers[year].astype(int) - years[0]] = numbers[column]
    return xr.DataArray(values, {"age": ages, "year": years}, name=str(path))
