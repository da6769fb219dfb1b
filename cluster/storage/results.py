"""Opening a finished result, of any format."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import xarray as xr

from cluster.storage import format_1
from cluster.storage.groups import reserve_group, valuation_group
from cluster.storage.location import Location, explaining_failures
from cluster.storage.store import DAYS, FORMAT_KEY, FORMAT_VERSION, METADATA, Store
from scenarios.base.faults import DamagedWork, InputError


def _format_of(location: Location) -> Any:
    try:
        return json.loads((location / METADATA).read() or b"")["attributes"][FORMAT_KEY]
    except (ValueError, KeyError, TypeError):
        return None


def is_result(location: Location) -> bool:
    return _format_of(location) is not None


def open_result(location: Location) -> xr.Dataset:
    """The root of a finished result, lazily."""
    if (version := _format_of(location)) is None:
        what = "this is not a lifecube result" if location.exists() else "there is nothing there"
        raise InputError(f"{location}: {what}. Name the --out of a run that has ended.")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(f"{location}: its format is {version}, which a later lifecube wrote. Upgrade lifecube.")
    result = Store(location).open(consolidated=True)
    if version == 1:
        result = format_1.with_yearly_flows(result)
    dates = xr.coders.CFDatetimeCoder()
    return result.assign(
        {name: dates.decode(x, name) for name, x in result.variables.items() if x.attrs.get("units") == DAYS}
    )


def open_groups(store: Store, places: Mapping[str, str]) -> dict[str, xr.Dataset]:
    """By name, those that a finished result has."""
    return {name: store.open(at, consolidated=True) for name, at in places.items() if (store.location / at).exists()}


def details_of(store: Store, result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Of each valuation that has any."""
    return open_groups(store, {name: valuation_group(name) for name in result["valuation"].values.tolist()})


def reserves_of(store: Store, result: xr.Dataset) -> dict[str, xr.Dataset]:
    names = result.attrs["resolved_run_file"].get("reserves", ())
    return open_groups(store, {name: reserve_group(name) for name in names})


@contextmanager
def reading_results(label: str) -> Iterator[None]:
    """Explains what goes wrong while finished results are read."""
    try:
        with explaining_failures(label, afterwards=""):
            yield
    except DamagedWork as error:
        raise InputError(f"{label}: {error.args[0]} is missing. Restore it from a copy, or run again.") from None
