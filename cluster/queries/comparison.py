"""What moved between two results, and whether it is more than simulation noise.

A result keeps each value's noise by group of scenarios. The norm of the difference between two such vectors is the
standard error of the move, whether the runs share their random numbers or not.
"""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cluster.storage.book_store import PARTITION
from cluster.storage.location import Location
from cluster.storage.results import open_result
from scenarios.base.faults import InputError, listed, quoted, suggestion
from scenarios.base.settings import Array, Floats

NOISE = 2.0  # standard errors
ROUNDING = 1e-10


class Move(NamedTuple):
    old: float
    new: float
    error: float
    is_bound: bool = False  # the standard error is at most this

    @property
    def change(self) -> float:
        """0 where only the order of summation differs."""
        return 0.0 if abs(self.new - self.old) <= ROUNDING * abs(self.old) else self.new - self.old

    @property
    def exceeds_noise(self) -> bool | None:
        """None where a bound cannot tell."""
        return abs(self.change) > NOISE * self.error or (None if self.is_bound and self.change else False)

    def fields(self) -> dict[str, Any]:
        error = {"standard_error_at_most" if self.is_bound else "standard_error": self.error}
        return {"old": self.old, "new": self.new, "change": self.change, **error, "exceeds_noise": self.exceeds_noise}


class Movement(NamedTuple):
    contract: str | None  # None for the whole book
    kind: str  # new, ended, continuing or all
    policies: int
    move: Move


class Mover(NamedTuple):
    policy: str
    contract: str
    kind: str
    move: Move


@dataclass(frozen=True)
class Comparison:
    changes: list[str]  # in the inputs
    values: dict[str, Move]
    valuation: str | None  # the one that is split; None if none has policies' shares
    movements: list[Movement]
    movers: list[Mover]


def flattened(settings: Any, place: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(settings, list) and any(isinstance(entry, dict) for entry in settings):
        settings = settings[0] if len(settings) == 1 else dict(enumerate(settings, 1))
    if isinstance(settings, dict):
        for key, entry in settings.items():
            yield from flattened(entry, f"{place}.{key}".lstrip("."))
    else:
        yield place.replace("portfolio.files", "portfolio").replace("mortality.default", "mortality"), settings


def _changes_of_settings(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    """Files are matched by the key that names them, since a name may carry a date."""
    before, after = (dict(flattened(each["resolved_run_file"])) for each in (old, new))
    written = {key for each in (old, new) for key, _ in flattened(tomllib.loads(each["run_file"]))}
    for key in {**before, **after}:
        is_written = key in written or key.replace(".fund_class", ".class") in written
        is_part_of_written = any(key.startswith(f"{each}.") for each in written) and (before.get(key) or after.get(key))
        if not (key in before and key in after) and not (is_written or is_part_of_written):
            continue  # a default, which one of them has no key for
        was = before.get(key, "not set")
        now = after.get(key, "not set")
        old_hash = old["input_hashes"].get(str(was))
        new_hash = new["input_hashes"].get(str(now))
        if not (old_hash and new_hash) and was != now:
            yield f"{key}: {was} -> {now}"
        elif old_hash != new_hash:
            yield f"{key}: {now} has other contents" + ("" if was == now else f" than {was}")


def _changes_of_totals(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for title, key in (("policies ", "policies"), ("total of ", "control_totals"), ("version of ", "versions")):
        before, after = (dict(flattened(each[key])) for each in (old, new))
        for name in {**before, **after}:
            was, now = (_shown(each.get(name, "none" if key == "versions" else 0)) for each in (before, after))
            if was != now:
                yield f"{title}{name}: {was} -> {now}"


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:,.2f}".removesuffix(".00")


def _in_parts(result: xr.Dataset, name: str) -> Iterator[Array]:
    """As text, a whole book would not fit in memory."""
    for first in range(0, result.sizes["policy"], PARTITION):
        yield result[name][first : first + PARTITION].values.astype(object)


class _Side:
    """One result, and its policies in force under one valuation."""

    def __init__(self, result: xr.Dataset, valuation: str) -> None:
        self.result = result.isel(valuation=_names(result).index(valuation))
        self.contracts = _names(result, "contract_name")
        self.rows = np.flatnonzero(self.result["cohort"].values >= 0)
        self.values, self.errors = (self.result[f"policy_{x}"].values[self.rows] for x in ("value", "standard_error"))
        codes = [pd.Index(self.contracts).get_indexer(part).astype(np.int32) for part in _in_parts(result, "contract")]
        keys = [pd.util.hash_array(names, categorize=False) for names in _in_parts(result, "policy")]
        self.keys = np.concatenate(keys)[self.rows]
        self.codes = np.concatenate(codes)[self.rows]

    def within(self, contract: str | None) -> Array:
        code = self.contracts.index(contract) if contract in self.contracts else -1
        return (self.codes == code) | (contract is None)

    def noise(self, contract: str | None) -> Floats | float:
        if contract is None:
            return self.result["noise"].values
        return (
            self.result["contract_noise"].values[self.contracts.index(contract)] if contract in self.contracts else 0.0
        )

    def describe(self, position: int) -> tuple[str, str]:
        return str(self.result["policy"][self.rows[position]].values), self.contracts[self.codes[position]]


def _names(result: xr.Dataset, dimension: str = "valuation") -> list[str]:
    return list(result[dimension].values.tolist())


def matches(old: Array, new: Array) -> Array:
    """For each new policy, its position among the old, or −1."""
    if not len(old):
        return np.full(len(new), -1)
    order = np.argsort(old)
    nearest = order[np.minimum(np.searchsorted(old[order], new), len(old) - 1)]
    return np.where(old[nearest] == new, nearest, -1)


def _movements(old: _Side, new: _Side, ended: Array, added: Array, contract: str | None) -> Iterator[Movement]:
    """The error of a sum of policies is at most the sum of their errors."""
    before = old.within(contract)
    after = new.within(contract)

    def part(kind: str, was: Array, now: Array, most: float = np.inf) -> Movement:
        error = min(float(old.errors[was].sum() + new.errors[now].sum()), most)
        move = Move(float(old.values[was].sum()), float(new.values[now].sum()), error, kind != "all" and error > 0)
        return Movement(contract, kind, int((was if kind == "ended" else now).sum()), move)

    whole = part("all", before, after, float(np.linalg.norm(new.noise(contract) - old.noise(contract))))
    others = part("new", np.zeros_like(before), after & added), part("ended", before & ended, np.zeros_like(after))
    yield from others
    yield part("continuing", before & ~ended, after & ~added, sum(each.move.error for each in (whole, *others)))
    yield whole


def _movers(old: _Side, new: _Side, match: Array, ended: Array, most: int) -> Iterator[Mover]:
    was, its_error = (np.append(figures, 0.0)[match] for figures in (old.values, old.errors))
    gone = np.flatnonzero(ended)
    sizes = np.abs(np.concatenate([new.values - was, old.values[gone]]))
    largest = np.argpartition(-sizes, most)[:most] if len(sizes) > most else np.arange(len(sizes))
    for k in largest[np.lexsort((largest, -sizes[largest]))].tolist():
        if k < len(match):
            names = new.describe(k)
            kind = "continuing" if match[k] >= 0 else "new"
            before = was[k]
            after = new.values[k]
            error = its_error[k] + new.errors[k]
        else:
            position = gone[k - len(match)]
            names = old.describe(position)
            kind = "ended"
            before = old.values[position]
            after = 0.0
            error = old.errors[position]
        move = Move(float(before), float(after), float(error), is_bound=bool(error))
        if move.change:
            yield Mover(*names, kind, move)


def value_move(old: xr.Dataset, new: xr.Dataset, valuation: str) -> Move:
    before, after = (result.isel(valuation=_names(result).index(valuation)) for result in (old, new))
    error = np.linalg.norm(after["noise"].values - before["noise"].values)
    return Move(float(before["value"]), float(after["value"]), float(error))


def compare(old_place: Location, new_place: Location, valuation: str | None = None, movers: int = 10) -> Comparison:
    """With `valuation`, only that one is compared. Otherwise all are, and the first is split."""
    results = open_result(old_place), open_result(new_place)
    shared = [name for name in _names(results[1]) if name in _names(results[0])]
    if not shared:
        have = "; ".join(listed(_names(result)) for result in results)
        raise InputError(
            f"{old_place} and {new_place} have no valuation of the same name ({have}). Choose two that do."
        )
    if valuation is not None and valuation not in shared:
        raise InputError(f"--valuation: {quoted(valuation)} is not in both results. {suggestion(valuation, shared)}")
    values = {}
    with_shares = []
    for name in shared if valuation is None else [valuation]:
        before, after = (result.isel(valuation=_names(result).index(name)) for result in results)
        values[name] = value_move(*results, name)
        if all(np.isfinite(x["best_estimate"] + x["contract_value"].sum(skipna=False)) for x in (before, after)):
            with_shares.append(name)
    inputs = results[0].attrs, results[1].attrs
    changes = [*_changes_of_settings(*inputs), *_changes_of_totals(*inputs)]
    if not with_shares:
        return Comparison(changes, values, None, [], [])

    old, new = (_Side(result, with_shares[0]) for result in results)
    match = matches(old.keys, new.keys)
    ended = np.ones(len(old.keys), bool)
    ended[match[match >= 0]] = False
    contracts = [
        name
        for name in dict.fromkeys([*new.contracts, *old.contracts])
        if any(x.within(name).any() for x in (old, new))
    ]
    movements = [each for name in (None, *contracts) for each in _movements(old, new, ended, match < 0, name)]
    return Comparison(changes, values, with_shares[0], movements, list(_movers(old, new, match, ended, movers)))
