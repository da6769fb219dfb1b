"""Columns that a reader does not use, but that plainly bear on the figures. Both name and cells must suggest it."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import Findings, listed, printable, quoted
from scenarios.tables.batch import Batch
from scenarios.tables.cells import Cells
from scenarios.tables.dates import DAY_FIRST, MONTH_FIRST, parse_date
from scenarios.tables.headers import column_key
from scenarios.tables.numbers import CURRENCIES, SYMBOLS, is_number, parse_number

ACCEPT_AS = "unused."  # and then the column's name
SAMPLE = 200  # of a column's different texts
ANY_NAME = ""
Texts = Sequence[str]  # the different ones in a column's filled cells


def _hold_other_than(number: float) -> Callable[[Texts], bool]:
    def holds(texts: Texts) -> bool:
        figures = [parse_number(text.replace(",", "."), ".")[0] for text in texts if is_number(text)]
        return 2 * len(figures) > len(texts) and any(figure != number for figure in figures)

    return holds


hold_amounts = _hold_other_than(0)
hold_factors = _hold_other_than(1)


def hold_dates(texts: Texts) -> bool:
    """Or years."""
    return 2 * sum(
        bool(re.fullmatch(r"(19|20)\d\d", text))
        or any(np.isfinite(parse_date(text, order)) for order in (DAY_FIRST, MONTH_FIRST))
        for text in texts
    ) > len(texts)


def all_among(pattern: str) -> Callable[[Texts], bool]:
    return lambda texts: all(re.fullmatch(pattern, column_key(text)) for text in texts)


def some_among(pattern: str) -> Callable[[Texts], bool]:
    return lambda texts: any(re.fullmatch(pattern, column_key(text)) for text in texts)


def distinct_texts(cells: Cells) -> list[str]:
    return [text for text in cells.text.unique()[: SAMPLE + 1].to_pylist() if text]


class Bearing(NamedTuple):
    """One way in which a column may bear on the figures."""

    names: str  # a pattern that is looked for in the column's key
    holds: Callable[[Texts], bool]
    meaning: str
    remedy: str  # {} stands for the column's name

    def fits(self, name: str, texts: Texts) -> bool:
        return bool(texts and re.search(self.names, column_key(name)) and self.holds(texts))

    def remedy_for(self, name: str) -> str:
        return self.remedy.replace("{}", quoted(name))


def mapped_as(ours: str, names: str, holds: Callable[[Texts], bool]) -> Bearing:
    key = quoted(ours) if "." in ours else ours
    return Bearing(names, holds, ours, f"Set columns = {{ {key} = {{}} }}, or list it under ignore.")


EXCHANGE_RATE = Bearing(
    "^fx(rate)?$|exchangerate", hold_factors, "a rate of exchange", "Convert all amounts to one currency."
)


def ask_if_it_bears(findings: Findings, label: str, name: str, texts: Texts, bearings: Iterable[Bearing]) -> None:
    if bearing := next((each for each in bearings if each.fits(name, texts)), None):
        text = f"the column {quoted(name)} is not used, but looks like {bearing.meaning}. {bearing.remedy_for(name)}"
        findings.ask(f"{label}: {text}", ACCEPT_AS + name)


def currencies_in(name: str, texts: Texts) -> set[str]:
    """None unless it is a column of currencies."""
    codes = {SYMBOLS.get(text, text.upper()) for text in texts}
    is_named = re.search("currenc|^cc?y$|ccy|^curr?$|^curr?code|w(ä|ae)hrung|devise|valuta|moneda", column_key(name))
    return codes if is_named or codes <= CURRENCIES else set()


def ask_if_several_currencies(findings: Findings, label: str, name: str, currencies: Iterable[str]) -> None:
    if len(codes := sorted(currencies)) > 1:
        findings.ask(
            f"{label}, column {printable(name)}: it has more than one currency ({listed(codes)}), and amounts in "
            "those cannot be added. Convert them to one, or choose one with filter.",
            ACCEPT_AS + name,
        )


def review_unused(
    batch: Batch, used: Iterable[int | None], bearings: Sequence[Bearing], findings: Findings
) -> list[str]:
    """For a small file. Gives the names of the columns that are not used."""
    label, header = batch.origin.label, batch.origin.header
    unused = sorted({column for column, name in enumerate(header) if name}.difference(used))
    for column in unused:
        texts = distinct_texts(batch.cells[column])
        ask_if_it_bears(findings, label, header[column], texts, bearings)
        ask_if_several_currencies(findings, label, header[column], currencies_in(header[column], texts))
    return [header[column] for column in unused]
