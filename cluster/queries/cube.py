"""The full cube as lazy arrays. Indexing one projects just the policies and scenarios that are selected."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from cluster.queries.stored_run import StoredRun
from cluster.storage.location import Location
from scenarios.base.settings import Array, Floats
from scenarios.base.variables import VARIABLES
from valuation.engine.policy_paths import PolicyPaths
from valuation.kernels.kinds import BY_STATE, CEDED, CLAWBACK, COMMISSION, LIVES_IN, OUTPUTS
from valuation.portfolio.book import STEPS

DIMENSIONS = ("financial", "actuarial", "time", "policy")
SMALL_CHUNK, LARGE_CHUNK = 1 << 22, 1 << 27  # cells
MOST_CHUNKS = 1 << 18
Cells = Callable[[PolicyPaths, Array], Floats]  # as [time, financial, actuarial]


def _deflated(policy: PolicyPaths, columns: Array) -> Floats:
    return policy.net_cash_flow(columns) * policy.markets.paths.deflator[: policy.steps + 1, : policy.size, None]


def _commission(policy: PolicyPaths, columns: Array) -> Floats:
    return policy.net_cash_flow(columns, (COMMISSION, CLAWBACK))


def _ceded(policy: PolicyPaths, columns: Array) -> Floats:
    return -policy.net_cash_flow(columns, CEDED)


def _account(policy: PolicyPaths, columns: Array) -> Floats:
    names = policy.contract.state_names
    if "account" not in names:
        return np.empty((0, 1, 1))
    return policy.history(np.arange(policy.markets.model.actuarial))[:, 1 + names.index("account"), :, None]


# Each with what it holds once a policy has ended.
CELLS: dict[str, tuple[Cells, float]] = {
    "net_cash_flow": (PolicyPaths.net_cash_flow, 0.0),
    "deflated_cash_flow": (_deflated, 0.0),
    "commission_cash_flow": (_commission, 0.0),
    "ceded_cash_flow": (_ceded, 0.0),
    "survival": (PolicyPaths.survival, np.nan),
    "account": (_account, np.nan),
}


def _of_kind(kind: int, policy: PolicyPaths, columns: Array) -> Floats:
    return policy.net_cash_flow(columns, (kind,))


class _CubeArray(xr.backends.BackendArray):
    def __init__(self, run: StoredRun, name: str, kind: int | None = None) -> None:
        """With a `kind` of payment, it holds that alone."""
        self.run, self.name, self.kind, self.dimensions = run, name, kind, VARIABLES[name].dimensions
        self.shape = tuple(run.result.sizes[each] for each in self.dimensions)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._select)

    def _select(self, key: tuple[Any, ...]) -> Floats:
        chosen = [
            np.arange(*k.indices(size)) if isinstance(k, slice) else np.asarray(k)
            for k, size in zip(key, self.shape, strict=True)
        ]
        by_name = dict(zip(self.dimensions, map(np.atleast_1d, chosen), strict=True))
        found = self._compute(*(by_name.get(name, np.zeros(1, int)) for name in DIMENSIONS))
        return found.reshape([len(each) for each in chosen if each.ndim])

    def _compute(self, financial: Array, actuarial: Array, times: Array, rows: Array) -> Floats:
        cells, after_end = CELLS[self.name] if self.kind is None else (partial(_of_kind, self.kind), 0.0)
        run = self.run
        # Each policy is filled in on its own, so here its cells lie together.
        found = np.zeros((len(rows), len(times), len(financial), len(actuarial)))
        if after_end:
            found[...] = after_end
        for markets, places, in_block in run.blocks(financial) if found.size else ():
            for position, policy in enumerate(map(run.policy, rows.tolist())):
                if not policy.codes[0, STEPS]:
                    continue
                values = cells(PolicyPaths(markets, policy), run.columns(actuarial))
                within_term = np.flatnonzero(times < len(values))
                values = values[times[within_term]]
                if values.shape[1] > 1:  # otherwise it is the same in every market
                    values = values[:, in_block]
                found[position][np.ix_(within_term, places)] = values
        return found.transpose(2, 3, 1, 0)


class _Corrections(_CubeArray):
    def _compute(self, financial: Array, actuarial: Array, times: Array, rows: Array) -> Floats:
        found = np.zeros((self.shape[0], len(rows)))
        for position, row in enumerate(rows.tolist()):
            if steps := self.run.policy(row).codes[0, STEPS]:
                found[: steps + 1, position] = self.run.correction(row)
        return found[times]


class _Path(_CubeArray):
    def __init__(self, run: StoredRun, name: str, figure: str) -> None:
        super().__init__(run, name)
        self.figure = figure

    def _compute(self, financial: Array, actuarial: Array, times: Array, rows: Array) -> Floats:
        by_policy = [self.run.paths_through_time(row)[self.figure][times] for row in rows.tolist()]
        return np.reshape(by_policy, (len(rows), len(times))).T


def preferred_chunks(sizes: Mapping[str, int], *, needs_all_mortality: bool = False) -> dict[str, int]:
    """Small, since a list of labels computes whole chunks. But few, since Dask lists them all for each query.

    A policy is projected once for each chunk, so that holds many markets, unless each needs all actuarial scenarios.
    """
    smallest = {"financial": 32, "actuarial": 32, "time": sizes["time"], "policy": 1}
    chunks = {name: min(size, smallest[name]) for name, size in sizes.items()}

    def may_double(name: str) -> bool:
        cells = 2 * math.prod(chunks.values())
        if math.prod(math.ceil(sizes[each] / chunks[each]) for each in sizes) > MOST_CHUNKS:
            return cells <= LARGE_CHUNK
        return name != "policy" and cells <= SMALL_CHUNK

    for name in ("actuarial", "financial", "policy") if needs_all_mortality else ("financial", "actuarial", "policy"):
        while name in sizes and chunks[name] < sizes[name] and may_double(name):
            chunks[name] = min(2 * chunks[name], sizes[name])
    return chunks


def _lazy(array: _CubeArray) -> xr.Variable:
    model = array.run.model
    needs_all_mortality = model.samples_deaths or model.survival_follows_market or bool(model.pools)
    sizes = dict(zip(array.dimensions, array.shape, strict=True))
    encoding = {"preferred_chunks": preferred_chunks(sizes, needs_all_mortality=needs_all_mortality)}
    return xr.Variable(array.dimensions, indexing.LazilyIndexedArray(array), VARIABLES[array.name].attributes, encoding)


def _named_by_contracts(run: StoredRun) -> dict[str, xr.Variable]:
    """One for each state, each output of a rule, and each figure of the run-off."""
    products = run.model.products
    found = {}
    for state, first in zip(products.state_names, BY_STATE, strict=False):
        found[f"lives_in_{state}"] = _lazy(_CubeArray(run, "lives_in_STATE", first + LIVES_IN))
    for output, kind in zip(products.output_names, OUTPUTS, strict=False):
        found[f"own_{output}"] = _lazy(_CubeArray(run, "own_OUTPUT", kind))
    if run.model.reserves.readers:
        found["lives_path"] = _lazy(_Path(run, "lives_path", "lives_in_force"))
        found["best_estimate_path"] = _lazy(_Path(run, "best_estimate_path", "later_best_estimate"))
        for name in run.model.reserves.bases:
            found[f"reserve_path_{name}"] = _lazy(_Path(run, "reserve_path_NAME", f"reserve {name}"))
    return found


def open_cube(name: str, plugins: Iterable[str | os.PathLike[str]]) -> xr.Dataset:
    run = StoredRun(Location.of(name), [Path(each) for each in plugins])
    result = xr.decode_cf(run.result, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    financial = run.rows(np.arange(result.sizes["financial"]))
    deflator = run.scenarios["deflator"].variable
    found = result.assign({name: _lazy(_CubeArray(run, name)) for name in CELLS} | _named_by_contracts(run)).assign(
        correction=_lazy(_Corrections(run, "correction")),
        deflator=deflator if run.model.market_is_random else deflator[:, financial],
        scenario_weight=("financial", run.weights, VARIABLES["scenario_weight"].attributes),
    )
    for coordinate in run.coordinates():  # xarray groups only by what is in memory, and leaves an index there
        found = found.set_xindex(coordinate)
    return found
