"""Plain tables by age: probabilities of death, numbers alive, or any other figures."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from scenarios.base.faults import InputError, listed
from scenarios.base.settings import Floats
from scenarios.mortality.soa import Grid
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.table import Table

AGE_NAMES = ("age", "x")
RATE_NAMES = ("q", "qx", "l", "lx")
_SEXES = {"M": ("male", "males", "men", "m"), "F": ("female", "females", "women", "f")}
NAMES_BY_SEX = {
    sex: tuple(name for word in words for rate in ("", *RATE_NAMES) for name in (rate + word, word + rate))
    for sex, words in _SEXES.items()
}
ALL_NAMES = (*AGE_NAMES, *RATE_NAMES, *NAMES_BY_SEX["M"], *NAMES_BY_SEX["F"])


def without_plus(batch: Batch, column: int) -> Batch:
    """Reads an open last age, such as 110+, as that age."""
    cells = list(batch.cells)
    cells[column] = Cells(pc.utf8_rtrim(cells[column].text, "+"), cells[column].typed)
    return replace(batch, cells=cells)


def by_age(table: Table, columns: Sequence[int]) -> tuple[Batch, int, list[Floats]]:
    """The rows in order of age, the first age, and these columns' numbers. Ages must be whole and run on."""
    age = table.need(*AGE_NAMES)
    batch = without_plus(table.whole(), age)
    while len(batch) > 1 and all(batch.cells[column].empty[-1] for column in columns):
        batch = batch.where(np.arange(len(batch)) < len(batch) - 1)  # one sex's column may end sooner
    batch.require(age, *columns)
    numbers = batch.numbers([age, *columns])
    ages = numbers[age]
    batch.complain(age, (ages % 1 > 0) | (ages < 0) | (ages > 200), "{} is not a whole age", "Give one row a year.")
    batch.complain(age, batch.repeats(ages), "age {} appears twice", "Keep one row for each age.")
    batch.origin.findings.refuse_faults()
    order = np.argsort(ages)
    if (gaps := np.flatnonzero(np.diff(ages[order]) > 1)).size:
        raise InputError(f"{table.label}: there is no row for age {ages[order][gaps[0]] + 1:g}. Give one row a year.")
    return batch.taken(order), int(ages.min()), [numbers[column][order] for column in columns]


def has_sexes(table: Table) -> bool:
    return table.find(*RATE_NAMES) is None and any(table.find(*names) is not None for names in NAMES_BY_SEX.values())


def read_life_table(table: Table, name: str | None, sex: str | None) -> Grid:
    """Probabilities of death from the column `name`, else from that of `sex`, else from q or l."""
    if name or not sex:
        column = table.need(*([name] if name else RATE_NAMES), remedy="Name it q or l, or set column.")
    else:
        column = table.need(*NAMES_BY_SEX[sex], remedy=f"Set column to one of: {listed(table.header)}.")
    batch, first_age, (figures,) = by_age(table, [column])
    key = table.keys[column]
    is_falling = figures[0] >= 1 and figures[-1] < figures[0] and np.all(np.diff(figures) <= 0)
    named_alive = bool(re.fullmatch("lx?(male|female|m|f)?s?|(male|female|m|f)s?lx?", key))
    if named_alive or (is_falling and not re.search("^q|qx?$", key)):
        batch.complain(
            column, np.diff(figures, prepend=np.inf) > 0, "{} is more than the age before", "Numbers alive must fall."
        )
        batch.complain(column, figures < 0, "{} is negative", "Give the number alive.")
        figures = 1 - np.append(figures[1:], 0) / np.where(figures > 0, figures, np.inf)
    else:
        remedy = "Give the probability of death, from 0 to 1. Divide rates per thousand by 1,000."
        batch.complain(column, (figures < 0) | (figures > 1), "{} is not a probability", remedy)
    batch.origin.findings.refuse_faults()
    return Grid(first_age, figures[:, None])
