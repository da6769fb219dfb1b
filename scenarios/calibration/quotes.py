"""Files of quoted volatilities: a row for each, or a grid with the expiries down and the tenors or strikes across."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import Findings, InputError, listed, printable, suggestion
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.curves.quotes import NO_QUOTE, read_terms
from scenarios.market.quote_files import OptionFile, QuoteFiles, VolatilityFile
from scenarios.tables.batch import Batch, lookup
from scenarios.tables.cells import Cells
from scenarios.tables.table import Table
from scenarios.tables.unused import Bearing, hold_amounts, review_unused

EXPIRY, ACROSS, VOLATILITY, FUND, DIVIDEND_YIELD = range(5)  # the columns of a batch of quotes
EXPIRY_NAMES = ("expiry", "option_expiry", "option_term", "option_maturity", "expiration")
UNITS = {1: "decimals", 100: "percent", 10000: "basis points"}
_BASIS_POINTS = re.compile(r"(?i)(?<![a-z])(bps?|basis points?)\b")


class Swaptions(NamedTuple):
    """At the money, with yearly fixed payments."""

    expiry: Floats
    tenor: Array  # whole years
    volatility: Floats  # normal


class Options(NamedTuple):
    """European, on one fund."""

    expiry: Floats
    strike: Floats  # a share of today's level, on the fund's total return
    volatility: Floats  # Black's


class Quoted(NamedTuple):
    swaptions: Swaptions | None
    options: dict[str, Options]  # by fund


class _Kind(NamedTuple):
    across: tuple[str, ...]  # the names of what a grid has across
    usual_labels: list[str]  # by which a grid's header is known
    volatility: tuple[str, ...]
    plausible: tuple[float, float]  # less than a hundredfold apart, so that the size tells the unit
    bearings: tuple[Bearing, ...] = ()


_SWAPTIONS = _Kind(
    ("tenor", "swap_tenor", "swap_term", "swap_length"),
    [f"{years}{unit}" for years in range(1, 51) for unit in ("", "Y", "Yr")],
    ("normal_volatility", "normal_vol", "volatility", "vol"),
    (0.0005, 0.0499),
    (Bearing("offset|moneyness|relativestrike", hold_amounts, "a distance from the money", "Keep only those at it."),),
)
_OPTIONS = _Kind(
    ("strike", "moneyness"),
    [label for share in range(50, 205, 5) for label in (f"{share}", f"{share / 100:g}", f"{share / 100:.2f}")],
    ("volatility", "implied_volatility", "implied_vol", "black_volatility", "vol"),
    (0.025, 2.49),
)


def _named(table: Table, names: Sequence[str]) -> int | None:
    """The column with one of these names, whatever unit follows it."""
    return table.find(*(name + unit for name in names for unit in ("", "bp", "bps", "inbp", "percent")))


def _in_rows(table: Table, kind: _Kind) -> Batch:
    """With the columns EXPIRY, ACROSS, VOLATILITY, FUND and DIVIDEND_YIELD, from either layout."""
    batch = table.whole()
    fund = table.find("fund")
    across = _named(table, kind.across)
    dividends = table.find("dividend_yield", "div_yield", "dividend")
    funds, yields = (Cells.of_values([""] * len(batch)) if k is None else batch.cells[k] for k in (fund, dividends))
    extra_names = ["fund", "dividend_yield" if dividends is None else table.header[dividends]]
    in_grid = [k for k, name in enumerate(table.header) if name[:1].isdecimal()]
    if not in_grid:
        wanted = [_named(table, EXPIRY_NAMES), across, _named(table, kind.volatility)]
        columns = [
            table.need(names[0], remedy="Add it, or give a grid with expiries down.") if k is None else k
            for k, names in zip(wanted, (EXPIRY_NAMES, kind.across, kind.volatility), strict=True)
        ]
        origin = replace(batch.origin, header=[*(table.header[k] for k in columns), *extra_names])
        review_unused(batch, [*columns, fund, dividends], kind.bearings, batch.origin.findings)
        return Batch(origin, batch.rows, [*(batch.cells[k] for k in columns), funds, yields])

    others = [
        k for k, cells in enumerate(batch.cells) if k not in (*in_grid, fund, dividends) and not cells.empty.all()
    ]
    if len(others) != 1 or others[0] > in_grid[0] or others[0] == across:
        raise InputError(
            f"{table.label}: a grid needs one column of expiries, and then one for each {kind.across[0]}. "
            f"It has: {listed(table.header)}."
        )
    labels = Cells.of_values([table.header[k] for k in in_grid for _ in range(len(batch))])
    repeated = np.tile(np.arange(len(batch)), len(in_grid))
    cells = [batch.cells[others[0]].taken(repeated), labels, Cells.joined([batch.cells[k] for k in in_grid])]
    corner = table.header[others[0]]
    header = ["expiry", kind.across[0], f"{kind.volatility[0]} {corner}".strip(), *extra_names]
    return Batch(
        replace(batch.origin, header=header),
        batch.rows[repeated],
        [*cells, funds.taken(repeated), yields.taken(repeated)],
    )


def _volatilities(batch: Batch, source: VolatilityFile, kind: _Kind) -> tuple[Floats, str]:
    """As decimals, and the unit that they were in."""
    name = batch.origin.header[VOLATILITY]
    low, high = kind.plausible
    texts = [batch.cells[VOLATILITY][row] for row in range(len(batch))]
    cells = list(batch.cells)
    if any(map(_BASIS_POINTS.search, texts)):
        cells[VOLATILITY] = Cells.of_values([_BASIS_POINTS.sub("", text).strip() for text in texts])
    figures = replace(batch, cells=cells).numbers([VOLATILITY])[VOLATILITY]
    batch.origin.findings.refuse_faults()

    is_percent = any("%" in text for text in (name, *texts))  # and so is a decimal already
    stated = 100 if is_percent else 10000 if any(map(_BASIS_POINTS.search, (name, *texts))) else None
    if stated and source.per not in (None, stated):
        raise InputError(
            f"{batch.origin.label}: its quotes are in {UNITS[stated]}, but per is {source.per}. Remove per."
        )
    by_size = next((per for per in UNITS if np.median(figures) / per <= high), 1)
    per = stated or source.per or by_size
    figures = figures if is_percent else figures / per
    remedy = f"The quotes are read as {UNITS[per]} of {kind.volatility[0].replace('_', ' ')}. Correct it, or set per."
    is_wrong = (figures <= (0 if source.per or stated else low)) | (figures > high)
    batch.complain(VOLATILITY, is_wrong, "{} is not a plausible quote", remedy)
    return figures, UNITS[per]


def _read(source: VolatilityFile, kind: _Kind, findings: Findings, label: str) -> tuple[Batch, Floats, Floats]:
    """The quotes that are there, with their expiries and volatilities."""
    names = [*EXPIRY_NAMES, *kind.across, *kind.volatility, *kind.usual_labels, "fund"]
    table = Table(source.file, names, source, findings.apart())
    if kind is _SWAPTIONS and any(re.search("(?i)black|log-?normal", name) for name in table.header):
        raise InputError(f"{table.label}: swaptions need normal volatilities, not Black's. Ask your source for those.")
    batch = _in_rows(table, kind)
    batch = batch.where(~batch.cells[VOLATILITY].without(NO_QUOTE).empty)
    if not len(batch):
        raise InputError(f"{table.label}: it has no quote. Add some.")
    batch.require(EXPIRY, ACROSS)
    volatility, unit = _volatilities(batch, source, kind)
    expiry = read_terms(batch, EXPIRY, 12 if "month" in batch.origin.header[EXPIRY].casefold() else 1)
    remedy = f'Give years up to {LAST_AGE}, or a unit, as in "6M".'
    batch.complain(EXPIRY, (expiry <= 0) | (expiry > LAST_AGE), "{} is not a possible expiry", remedy)
    findings.sources.append(f"{label}: {table.origin.described}, {len(batch):,} quotes in {unit}")
    return batch, expiry, volatility


def _refuse_repeats(batch: Batch, *keys: Array) -> None:
    batch.origin.findings.refuse_faults()
    _, codes = np.unique(np.stack(keys), axis=1, return_inverse=True)
    batch.complain(None, batch.repeats(codes.astype(float)), "this quote is given twice", "Keep one.")
    batch.origin.findings.refuse_faults()


def read_swaptions(source: VolatilityFile, findings: Findings) -> Swaptions:
    batch, expiry, volatility = _read(source, _SWAPTIONS, findings, "swaptions")
    tenor = read_terms(batch, ACROSS)
    is_wrong = (tenor % 1 > 0) | (tenor < 1) | (tenor > LAST_AGE)
    batch.complain(ACROSS, is_wrong, "{} is not a tenor of whole years", "Correct it, or remove the quote.")
    _refuse_repeats(batch, expiry, tenor)
    order = np.lexsort((tenor, expiry))
    return Swaptions(expiry[order], tenor[order].astype(int), volatility[order])


def _dividend_yields(batch: Batch, source: OptionFile) -> Floats:
    yields = batch.numbers([DIVIDEND_YIELD])[DIVIDEND_YIELD]
    is_odd = (yields < 0) | (yields > 0.2)
    batch.complain(DIVIDEND_YIELD, is_odd, "{} is not a plausible dividend yield", "Write 3% as 0.03 or 3%.")
    if source.dividend_yield is None and batch.cells[DIVIDEND_YIELD].empty.any():
        batch.origin.findings.fault(
            f"{batch.origin.label}: nothing says whether its options are on a price index. Give that index's "
            "dividend_yield, or 0 for a total return: in a column, under market.quotes.options, or as --dividend-yield."
        )
    return np.nan_to_num(yields, nan=source.dividend_yield or 0.0)


def read_options(source: OptionFile, funds: Sequence[str], findings: Findings) -> dict[str, Options]:
    """A file for the only fund need not name it."""
    batch, expiry, volatility = _read(source, _OPTIONS, findings, "options")
    strike = batch.numbers([ACROSS])[ACROSS]
    if np.nanmedian(np.append(strike, 1.0)) > 10:
        strike = strike / 100
    remedy = "Write it as a share of today's level, such as 0.9 or 90%."
    batch.complain(ACROSS, (strike < 0.1) | (strike > 10), "{} is not a plausible strike", remedy)
    # An option on the price is some of one on the total return, with the same volatility and a strike that has grown.
    strike = strike * np.exp(_dividend_yields(batch, source) * expiry)

    known = lookup({name: position for position, name in enumerate(funds)})
    which = batch.codes(FUND, known, "{} is not a fund under market.funds", lambda text: suggestion(text, funds))
    if len(funds) != 1:
        remedy = f"Name it in a column fund: {printable(listed(funds))}." if funds else "Add it under market.funds."
        batch.complain(None, which == -1, "the quote names no fund", remedy)
    which = np.maximum(which, 0)
    _refuse_repeats(batch, which, expiry, strike)
    order = np.lexsort((strike, expiry))
    by_fund = {funds[fund]: order[which[order] == fund] for fund in np.unique(which)}
    return {name: Options(expiry[rows], strike[rows], volatility[rows]) for name, rows in by_fund.items()}


def load_quotes(files: QuoteFiles, funds: Sequence[str], findings: Findings) -> Quoted:
    """A faulty file is left out, and its faults go to `findings`."""
    swaptions = None
    options = {}
    with findings.collecting():
        swaptions = read_swaptions(files.swaptions, findings) if files.swaptions else None
    with findings.collecting():
        options = read_options(files.options, funds, findings) if files.options else {}
    return Quoted(swaptions, options)
