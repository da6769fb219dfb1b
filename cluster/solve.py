"""`lifecube solve`: the value of one parameter that makes a book worth its accounts, on common random numbers."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cluster.execution.choice import ClusterChoice
from cluster.execution.client import Connection
from cluster.inputs.checks import Inputs
from cluster.inputs.loading import LoadedRunFile
from cluster.log import muted
from cluster.run import run_job
from cluster.storage.location import Location
from cluster.storage.scratch import scratch_folder
from scenarios.base.faults import InputError, listed, printable, quoted, suggestion
from valuation.stresses.sensitivities import Sensitivities

MOST_RUNS = 20


class Solution(NamedTuple):
    figure: float
    standard_error: float
    valuation: str
    target: float


def _owners(inputs: Inputs, parameter: str, contract: str | None) -> list[str]:
    contracts = inputs.model.products.contracts
    if contract is not None and contract not in contracts:
        raise InputError(f"--contract: {quoted(contract)} is unknown. {suggestion(contract, contracts)}")
    rates = {
        name: [key for key, kind in each.parameters().items() if kind.by_policy_year and not kind.money]
        for name, each in contracts.items()
        if contract in (None, name) and inputs.summary.contracts[name].policies
    }
    owners = [name for name, keys in rates.items() if parameter in keys]
    if not owners:
        known = {key for keys in rates.values() for key in keys}
        raise InputError(
            f"--for: no contract in force has the rate {quoted(parameter)}. {suggestion(parameter, sorted(known))}"
        )
    if parameter in inputs.model.products.figures:
        raise InputError(
            f"--for: the policies of {listed(owners)} bring their own {parameter}. List that column under ignore."
        )
    for name in owners:
        if parameter in contracts[name].tables() or len(set(contracts[name].figures(parameter))) > 1:
            raise InputError(
                f"--for: {printable(name)} takes its {parameter} from a table or a list, and the answer is one figure "
                "for all years. Give it one figure to start from."
            )
    return owners


def _with_value(table: Any, name: str, figure: float) -> Any:
    """A name with points, such as states.sick.to.healthy, leads into the tables within."""
    key, _, rest = name.partition(".")
    if isinstance(table, dict):
        return table | {key: _with_value(table[key], rest, figure) if rest else figure}
    return table.model_copy(update={key: _with_value(getattr(table, key), rest, figure) if rest else figure})


def secant(
    gap: Callable[[float], tuple[float, float]], start: float, low: float, high: float
) -> tuple[float, float] | None:
    """The root of a smooth function that comes with its standard error, and the root's own. None if there is none."""
    x = start
    y, _ = gap(start)
    next_x = min(start + 0.005, high) if start < high else start - 0.005
    for _ in range(MOST_RUNS):
        next_y, error = gap(next_x)
        if next_y == y:
            return None
        slope = (next_y - y) / (next_x - x)
        root = next_x - next_y / slope
        if abs(root - next_x) < max(1e-10, 0.01 * error / abs(slope)) and low <= root <= high:
            return root, error / abs(slope)
        x = next_x
        y = next_y
        next_x = float(np.clip(root, max(low, next_x - 0.05), min(high, next_x + 0.05)))
        if next_x == x:
            return None
    return None


def solve(
    run_file: LoadedRunFile,
    inputs: Inputs,
    parameter: str,
    contract: str | None,
    valuation: str | None,
    target: float | None,
    choice: ClusterChoice,
) -> Solution:
    settings = run_file.settings
    owners = _owners(inputs, parameter, contract)
    valuation = valuation or next(iter(settings.valuations))
    if settings.grid.tolerance:
        raise InputError(f"{run_file.path}, grid.tolerance: every trial needs the same scenarios. Remove it to solve.")
    if valuation not in settings.valuations:
        raise InputError(f"--valuation: {quoted(valuation)} is unknown. {suggestion(valuation, settings.valuations)}")
    if not inputs.formulas[valuation].is_shared_out:
        raise InputError(
            f"--valuation: {quoted(valuation)} gives no values by contract. Choose another, or remove its by_policy."
        )
    if target is None:
        target = sum(inputs.summary.contracts[name].amounts.get("account", 0.0) for name in owners)
    kinds = [settings.contracts[name].parameters()[parameter] for name in owners]
    low = max(-0.5, *(kind.low for kind in kinds))
    high = min(1.0, *(kind.high for kind in kinds))

    def with_figure(figure: float) -> LoadedRunFile:
        changed = {name: _with_value(settings.contracts[name], parameter, figure) for name in owners}
        update = {"contracts": settings.contracts | changed, "stresses": {}, "sensitivities": Sensitivities()}
        return replace(run_file, settings=settings.model_copy(update=update))

    with (
        scratch_folder() as folder,
        choice.threads_for(run_file) or Connection(choice) as cluster,
        muted(),
    ):
        out = Location.of(Path(folder, "trial.zarr"))

        def gap(figure: float) -> tuple[float, float]:
            finished = run_job(with_figure(figure), out, nullcontext(cluster), overwrite=True)
            found = finished.figures.sel(valuation=valuation, contract_name=owners)
            whole = len(owners) == sum(bool(totals.policies) for totals in inputs.summary.contracts.values())
            error = found["standard_error"] if whole else found["contract_standard_error"].sum()
            return float(found["contract_value"].sum()) - target, float(error)

        start = float(settings.contracts[owners[0]].figures(parameter)[0])
        root = secant(gap, start, low, high)
    if root is None:
        raise InputError(
            f"{run_file.path}: no {parameter} was found that gives a value of {target:,.2f}. Check --target and "
            "the contract."
        )
    return Solution(*root, valuation, target)
