"""A result's run-off, reserves, profits and ledgers, as tables. They lie in groups of their own."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import pandas as pd
import xarray as xr

from cluster.storage.book_store import CHUNK
from cluster.storage.groups import RUN_OFF_GROUP
from cluster.storage.results import details_of, open_groups, reserves_of
from cluster.storage.store import Store

Groups = Mapping[str, xr.Dataset]
RUN_OFF = ("lives_in_force", "sum_in_force", "later_best_estimate")
LEDGER = ("coverage_units", "expected_flow", "later_risk_adjustment", "risk_adjustment_release")


def run_off_of(store: Store) -> xr.Dataset | None:
    return open_groups(store, {"": RUN_OFF_GROUP}).get("")


def _columns(group: xr.Dataset, name: str, suffix: str) -> Iterator[tuple[str, xr.Variable]]:
    """A figure that goes by a kind of flow or a source has a column for each."""
    for ending in ("", "_error"):
        figure = group[f"{name}{suffix}{ending}"].variable
        if not (kinds := [each for each in figure.dims if each not in ("segment", "year")]):
            yield name + ending, figure
            continue
        for position, kind in enumerate(group[kinds[0]].values.tolist()):
            yield kind.replace(" ", "_") + ending, figure.isel({kinds[0]: position})


def _frames(groups: Groups, heading: str, names: tuple[str, ...], suffix: str) -> Iterator[pd.DataFrame]:
    dimensions = ["segment", "year"] if suffix else ["year"]
    for label, group in groups.items():
        columns = dict(each for name in names if name + suffix in group for each in _columns(group, name, suffix))
        labels = {name: group[name].values.tolist() for name in dimensions}
        frame = xr.Dataset(columns, labels).to_dataframe(dimensions).reset_index()
        yield frame.assign(**{heading: label})[[heading, *frame.columns]] if heading else frame


def _policy_reserves(reserves: Groups) -> Iterator[pd.DataFrame]:
    for name, group in reserves.items():
        for first in range(0, group.sizes["policy"], CHUNK):
            part = group.isel(policy=slice(first, first + CHUNK))
            policies = part["policy"].values.astype(object)
            yield pd.DataFrame({"basis": name, "policy": policies, "reserve": part["policy_reserve"].values})


def tables_by_year(store: Store, result: xr.Dataset) -> dict[str, Callable[[], Iterator[pd.DataFrame]]]:
    """Those that it has."""
    details = details_of(store, result)
    reserves = reserves_of(store, result)
    wanted = {
        "run_off": (open_groups(store, {"": RUN_OFF_GROUP}), "", RUN_OFF),
        "reserves": (reserves, "basis", ("reserve",)),
        "profit": (details, "valuation", ("profit", "profit_by_source")),
        "ledger": (details, "valuation", LEDGER),
    }
    found: dict[str, Callable[[], Iterator[pd.DataFrame]]] = {}
    for table, (groups, heading, names) in wanted.items():
        for prefix, suffix in (("", ""), ("segment_", "_by_segment")):
            if having := {label: group for label, group in groups.items() if names[0] + suffix in group}:
                found[prefix + table] = partial(_frames, having, heading, names, suffix)
    return found | ({"policy_reserves": partial(_policy_reserves, reserves)} if reserves else {})
