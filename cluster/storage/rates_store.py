"""The rates that a run read from its files, as it resolved them. A query takes these, and reads no file again.

They are a list of objects, each as its kind and its fields, beside one array with all their figures. The names of those
kinds and fields are a part of the format.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from cluster.storage.groups import RATES_GROUP
from cluster.storage.store import Store
from scenarios.assumptions.keys import Bands, Words
from scenarios.assumptions.table import AssumptionTable
from scenarios.base.settings import Array
from scenarios.base.variables import dataset
from scenarios.mortality.bases import Basis
from scenarios.mortality.grid import DeathRates, Grid
from scenarios.mortality.lee_carter import LeeCarterLaw
from scenarios.mortality.makeham import MakehamLaw
from scenarios.mortality.ornstein_uhlenbeck import OrnsteinUhlenbeckLaw
from scenarios.mortality.ratings import RatedLaw
from scenarios.mortality.table import TableLaw
from valuation.assets.pooled import FundHoldings

LAWS = (MakehamLaw, LeeCarterLaw, OrnsteinUhlenbeckLaw, TableLaw, RatedLaw)
KINDS = {kind.__name__: kind for kind in (Basis, *LAWS, DeathRates, Grid, AssumptionTable, Words, Bands, FundHoldings)}


class Rates(NamedTuple):
    bases: tuple[Basis, ...]
    tables: Mapping[str, Mapping[str, AssumptionTable]]  # by contract and parameter
    holdings: Mapping[str, FundHoldings]  # by with-profit fund
    reserves: Mapping[str, tuple[Basis, ...]]  # each one's mortality


class _Writer:
    """What several bases share is written once."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.figures: list[Array] = [np.zeros(0)]
        self._places: dict[int, int] = {}

    def written(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return [self.written(each) for each in value]
        if not (is_dataclass(value) or isinstance(value, np.ndarray)):
            return value.item() if isinstance(value, np.generic) else value
        if id(value) not in self._places:
            self.objects.append(self._described(value))
            self._places[id(value)] = len(self.objects) - 1
        return {"object": self._places[id(value)]}

    def _described(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            self.figures.append(value.ravel())
            return {"kind": "array", "shape": value.shape, "dtype": value.dtype.name}
        assert type(value).__name__ in KINDS
        own = {field.name: self.written(getattr(value, field.name)) for field in fields(value)}
        return {"kind": type(value).__name__, "fields": own}


def write_rates(store: Store, rates: Rates) -> None:
    writer = _Writer()
    bases = writer.written(rates.bases)
    tables = {label: {name: writer.written(each) for name, each in own.items()} for label, own in rates.tables.items()}
    holdings = {name: writer.written(each) for name, each in rates.holdings.items()}
    reserves = {name: writer.written(each) for name, each in rates.reserves.items()}
    parts = {"bases": bases, "tables": tables, "holdings": holdings, "reserves": reserves}
    layout = json.dumps({"objects": writer.objects, **parts})
    store.write(
        dataset(rate_layout=np.array([layout], object), rate_figures=np.concatenate(writer.figures)), RATES_GROUP
    )


def read_rates(store: Store) -> Rates:
    stored = store.open(RATES_GROUP)
    layout = json.loads(stored["rate_layout"].values[0])
    figures = stored["rate_figures"].values
    objects: list[Any] = []

    def read(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(read, value))
        return objects[value["object"]] if isinstance(value, dict) else value

    for each in layout["objects"]:
        if each["kind"] == "array":
            own, figures = np.split(figures, [math.prod(each["shape"])])
            objects.append(own.reshape(each["shape"]).astype(each["dtype"]))
        else:
            objects.append(KINDS[each["kind"]](**{name: read(value) for name, value in each["fields"].items()}))
    tables = {label: {name: read(each) for name, each in own.items()} for label, own in layout["tables"].items()}
    holdings, reserves = (
        {name: read(x) for name, x in layout.get(part, {}).items()} for part in ("holdings", "reserves")
    )
    return Rates(read(layout["bases"]), tables, holdings, reserves)
