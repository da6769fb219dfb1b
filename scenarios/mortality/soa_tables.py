"""What a file of the Society of Actuaries holds: which of its tables make a life table, and how they are laid out."""

import re
from dataclasses import replace

import numpy as np

from scenarios.base.faults import InputError, printable, quoted
from scenarios.mortality.age_rows import AgeFile
from scenarios.mortality.grid import DeathRates, Grid, deaths_among, falls_like_lives
from scenarios.mortality.labels import age_basis_in, words_of
from scenarios.mortality.life_table import FUNCTION_NAMES, LifeTableFile, ReadTable
from scenarios.mortality.soa import FIRST_YEAR, SoaFile, SoaTable

MORTALITY = r"(?i)mortality|cso|group life|life table|^$"  # the kinds of content that give deaths from all causes
MISFILED = r"(?i)remarriage|(adjustment|selection|factoring out) factors"  # in the names of some that say they do
# The CMI's 92 series for assured lives. Their select rates stand as the CMI printed them, q[x−1]+1 beside q[x], and
# nothing in the files says so. Read thus, AM92 gives the annuities in the Institute and Faculty's tables.
BY_ATTAINED_AGE = {"2360", "2361", "2362", "2363"}


def is_improvement(soa: SoaFile) -> bool:
    return re.search("(?i)projection|improvement", soa.content) is not None


def refuse_keys(source: AgeFile, *names: str) -> None:
    """Those that only a plain table can obey."""
    for name in source.model_fields_set.intersection(("columns", "filter", *names)):
        raise InputError(f"{source.file}: a table from the Society of Actuaries takes no {name}. Remove it.")


def source_of(soa: SoaFile) -> list[str]:
    return [soa.source, *([quoted(soa.name)] if soa.name else [])]


def _refuse_other_content(source: LifeTableFile, soa: SoaFile) -> None:
    if is_improvement(soa):
        raise InputError(f"{source.file}: this is an improvement scale, not a life table. Give it as improvement.file.")
    if not re.search(MORTALITY, soa.content) or re.search(MISFILED, soa.name):
        what = soa.name if re.search(MORTALITY, soa.content) else soa.content
        raise InputError(
            f"{source.file}: this is not a table of deaths from all causes, but of {quoted(what)}. Use a life table."
        )


def _is_select_and_ultimate(tables: list[SoaTable]) -> bool:
    """A select period of one year may be stored with no axis for it."""
    if len(tables) != 2:
        return False
    select, ultimate = tables
    return len(select.axes) == 2 or ("Select Age" in select.description and "Ultimate Age" in ultimate.description)


def _chosen(source: LifeTableFile, soa: SoaFile) -> list[SoaTable]:
    tables = soa.tables
    if source.table is None and (len(tables) == 1 or _is_select_and_ultimate(tables)):
        return tables
    if source.table is None:
        for table in tables:
            table.grid()  # a table that is split by the width of its age groups is not a choice of tables
    wanted = set(words_of(str(source.table)))
    fitting = [
        table
        for number, table in enumerate(tables, 1)
        if number == source.table or (isinstance(source.table, str) and wanted <= set(words_of(table.description)))
    ]
    if len(fitting) != 1:
        fault = (
            "it holds several tables" if source.table is None else f"{len(fitting)} tables fit {quoted(source.table)}"
        )
        choices = "; ".join(f"{number}: {printable(table.description)}" for number, table in enumerate(tables, 1))
        raise InputError(
            f"{source.file}: {fault}. Set table to the number of one, or to words that only it has. {choices}"
        )
    return fitting


def _probabilities(source: LifeTableFile, table: SoaTable, grid: Grid) -> tuple[Grid, str]:
    if grid.axis != "duration" and falls_like_lives(grid.figures):
        return deaths_among(grid), "l"
    if (wrong := np.argwhere((grid.figures < 0) | (grid.figures > 1))).size:
        raise InputError(
            f"{table.place}, age {grid.first_age + wrong[0, 0]}: {grid.figures[tuple(wrong[0])]:g} is not a "
            "probability, and the figures do not fall as numbers alive do. Use a table of probabilities of death."
        )
    return grid, "q"


def _by_attained_age(select: Grid, ultimate: Grid) -> Grid:
    """The ultimate table may go by entry age too, as one more column of the select table.

    Rates grow about tenfold in 25 years, so the last select rates show which of the two it is.
    """
    years = select.figures.shape[1]
    if (ultimate.first_age, ultimate.last_age) != (select.first_age, select.last_age) or years < 10:
        return Grid(ultimate.first_age, ultimate.figures)
    last_select = select.figures[:, -1]
    rates = ultimate.figures[:, 0]

    def distance(one: np.ndarray, other: np.ndarray) -> float:
        return float(np.nanmedian(np.abs(np.log((one + 1e-9) / (other + 1e-9)))))

    goes_by_entry = distance(last_select, rates) < distance(last_select[:-years], rates[years:]) / 2
    return Grid(ultimate.first_age + years * goes_by_entry, ultimate.figures)


def _with_years(source: LifeTableFile, table: SoaTable, grid: Grid) -> Grid:
    """The files call both calendar years and years of birth "Year"."""
    years = f"{grid.first_position} to {grid.last_position}"
    if source.column and not source.across:
        if not (source.column.isdecimal() and grid.first_position <= int(source.column) <= grid.last_position):
            raise InputError(f"{table.place}: it has no year {quoted(source.column)}. Set column to one of {years}.")
        figures = grid.figures[:, [int(source.column) - grid.first_position]]
        return Grid(grid.first_age, figures).with_figures(figures)
    if source.column or source.across not in ("calendar_year", "birth_year") or grid.first_position < FIRST_YEAR:
        raise InputError(
            f"{table.place}: it has rates for the years {years}. "
            'Set either across, to "calendar_year" or "birth_year", '
            "or column, to one year."
        )
    return replace(grid, axis=source.across)


def soa_life_table(source: LifeTableFile, soa: SoaFile) -> ReadTable:
    _refuse_other_content(source, soa)
    refuse_keys(source, "per", "holds")
    tables = _chosen(source, soa)
    grids = [table.grid() for table in tables]
    if grids[-1].axis == "calendar_year":
        grids[-1] = _with_years(source, tables[-1], grids[-1])
    else:
        refuse_keys(source, "column", "across")
    if grids[-1].axis == "duration" and grids[-1].figures.shape[1] > 1:
        raise InputError(f"{tables[-1].place}: it has select rates, but no ultimate ones. Use a table with both.")
    ultimate, function = _probabilities(source, tables[-1], grids[-1])
    if len(tables) == 2:
        select, _ = _probabilities(source, tables[0], grids[0])
        rows = source.rows or ("attained_age" if soa.identity in BY_ATTAINED_AGE else "entry_age")
        rates = DeathRates(_by_attained_age(select, ultimate), select, rows)
    else:
        refuse_keys(source, "rows")
        rates = DeathRates(Grid(ultimate.first_age, ultimate.figures) if ultimate.axis == "duration" else ultimate)

    described = [*source_of(soa), f"as {FUNCTION_NAMES[function]}"]
    if len(tables) < len(soa.tables):
        described.insert(-1, f"table {soa.tables.index(tables[0]) + 1}, {printable(tables[0].description)}")
    doubt = "by its name, its rates include disability. Use one of deaths alone." if "plus Waiver" in soa.name else None
    return ReadTable(rates, described, age_basis_in(f"{soa.name} {tables[0].description}"), doubt)
