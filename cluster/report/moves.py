"""`lifecube compare`: the account of what moved, and whether that passes a threshold."""

import logging
import math
from dataclasses import dataclass

from cluster.log import log
from cluster.queries.comparison import Comparison, Move, compare
from cluster.report.text import table, with_error
from cluster.storage.location import Location
from cluster.storage.results import reading_results
from scenarios.base.faults import InputError, printable, quoted

COLUMNS = ["old", "new", "change", "its error", "beyond noise"]


@dataclass(frozen=True)
class Threshold:
    text: str
    size: float
    is_relative: bool

    @classmethod
    def of(cls, text: str) -> "Threshold":
        try:
            size = float(text.strip().removesuffix("%"))
        except ValueError:
            size = math.nan
        if not 0 <= size < math.inf:
            raise InputError(
                f"--threshold: {quoted(text)} is neither a share nor an amount. Write 2% of the old value, or 1500000."
            )
        return cls(text, size, text.strip().endswith("%"))

    def is_passed(self, move: Move) -> bool:
        return abs(move.change) > self.size * (abs(move.old) / 100 if self.is_relative else 1)


def _cells(move: Move) -> list[str]:
    size = max(abs(move.old), abs(move.new))
    old, new, (change, error) = (with_error(each, move.error, size) for each in (move.old, move.new, move.change))
    verdict = {True: "yes", False: "no", None: ""}[move.exceeds_noise]
    signed = f"+{change}" if move.change > 0 else change
    return [old[0], new[0], signed, f"<= {error}" if move.is_bound else error, verdict]


def _share(move: Move) -> str:
    return f"{move.change / abs(move.old):+.2%}" if move.old else ""


def _say(found: Comparison) -> None:
    rows = [[name, *_cells(move), _share(move)] for name, move in found.values.items()]
    entries = [{"valuation": name, **move.fields()} for name, move in found.values.items()]
    log("moves", "\n" + table(["valuation", *COLUMNS, "share"], rows), moves=entries)
    if found.valuation is None:
        return
    rows = [
        [f"{'book' if each.contract is None else each.contract}: {each.kind}", f"{each.policies:,}", *_cells(each.move)]
        for each in found.movements
        if each.kind == "all" or each.contract is None or each.policies or each.move.old
    ]
    entries = [each._asdict() | {"move": each.move.fields()} for each in found.movements]
    header = [f"movement of {found.valuation}", "policies", *COLUMNS]
    log("movements", "\n" + table(header, rows), valuation=found.valuation, movements=entries)
    if found.movers:
        rows = [[each.policy, each.contract, each.kind, *_cells(each.move)] for each in found.movers]
        entries = [each._asdict() | {"move": each.move.fields()} for each in found.movers]
        header = ["largest movers", "contract", "status", *COLUMNS]
        log("movers", "\n" + table(header, rows), valuation=found.valuation, movers=entries)


def _say_inputs(found: Comparison) -> None:
    lines = [f"  {printable(change)}" for change in found.changes]
    heading = "\nChanges in the inputs:" if lines else "\nChanges in the inputs: none"
    log("inputs", "\n".join([heading, *lines]), changes=found.changes)


def account_for(old: Location, new: Location, threshold: Threshold | None, valuation: str | None, movers: int) -> bool:
    """Says what moved. Gives whether some value moved by more than the threshold."""
    with reading_results(f"{old} or {new}"):
        found = compare(old, new, valuation, movers)
    log("compare", f"From {printable(str(old))} to {printable(str(new))}", old=str(old), new=str(new))
    _say(found)
    _say_inputs(found)
    if threshold is None:
        return False
    passed = {name: move for name, move in found.values.items() if threshold.is_passed(move)}
    for name, move in passed.items():
        text = f"{printable(name)} moved by {_cells(move)[2]}, which is beyond the threshold of {threshold.text}."
        log("threshold", text, logging.ERROR, valuation=name, **move.fields())
    return bool(passed)
