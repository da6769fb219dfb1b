"""What the commands say of a run's inputs and figures."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from cluster.graph.results import Finished
from cluster.inputs.bundles import BUNDLES_HINT, would_gain_from_bundles
from cluster.inputs.checks import Inputs
from cluster.inputs.run_file import Grid
from cluster.log import log, warn
from cluster.report.position import Position
from cluster.report.text import SIGN, part_text, parts_text, table, with_error
from scenarios.base.faults import counted, listed, printable
from valuation.engine.routing import Factors, Route, contracts_on
from valuation.kernels.gpu.availability import is_simulated
from valuation.methods.description import Line, Table, labelled_rows
from valuation.methods.method import Method
from valuation.model import Model

PREMIUMS_SHOWN = 30


def source_lines(inputs: Inputs) -> str:
    lines = ["Read:", *(f"  {source}" for source in inputs.sources)]
    if inputs.accepted:
        lines += ["Accepted as meant:", *(f"  {text}" for text in inputs.accepted)]
    return "\n".join(lines)


def book_lines(inputs: Inputs) -> str:
    summary, model = inputs.summary, inputs.model
    lines = [f"Book: {counted(summary.rows, 'policy', 'policies')} in {counted(len(summary.cohorts), 'cohort')}"]
    if new_business := sum(totals.new_business for totals in summary.contracts.values()):
        lines.append(f"  new business, which enters later: {new_business:,}")
    if with_legs := sum(totals.with_legs for totals in summary.contracts.values()):
        lines.append(f"  with a second life or a guarantee period: {with_legs:,}")
    if +summary.worthless:
        lines.append("  worth 0: " + ", ".join(f"{count:,} {why}" for why, count in (+summary.worthless).items()))
    if +summary.left_out:
        lines.append("  rows left out: " + ", ".join(f"{count:,} {why}" for why, count in (+summary.left_out).items()))
    if summary.unused_columns:
        lines.append(f"  columns not used, but kept in the result: {listed(summary.unused_columns)}")
    financial = model.markets if model.market_is_random else 1
    for_each = f" ({model.bundles.size:,} for each policy)" if model.bundles else ""
    steps = counted(model.timeline.steps, "step")
    lines.append(f"Scenarios: {financial:,} financial{for_each} x {model.actuarial:,} actuarial, {steps}")
    if would_gain_from_bundles(model, summary, inputs.formulas, inputs.stresses):
        lines.append(f"  {BUNDLES_HINT}")
    if model.segments:
        lines.append(f"Segments: {len(model.segments):,}, by {listed(model.segments.columns)}")
    if inputs.stresses:
        lines.append(f"Stresses: {listed(inputs.stresses)}")
    if model.has_gpu:
        lines += _processor_lines(inputs)
    return "\n".join(lines)


def chosen_keys(model: Model, grid: Grid) -> dict[str, Any]:
    """Those that give the same figures with no tolerance. It leaves out what nothing random depends on."""
    found: dict[str, Any] = {}
    if model.market_is_random:
        found["financial"] = grid.financial
        found |= {"scenarios_per_policy": model.bundles.size} if model.bundles else {}
        found["sampling"] = "sobol" if model.is_quasi else "plain"
    return found | ({"actuarial": grid.actuarial} if model.actuarial > 1 else {})


def choice_line(model: Model, grid: Grid) -> str:
    keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in chosen_keys(model, grid).items())
    return f"The tolerance chose: {keys}" if keys else "Nothing is random, so the tolerance has nothing to choose."


def _processor_lines(inputs: Inputs) -> Iterator[str]:
    model = inputs.model
    in_force = {k: name for k, (name, totals) in enumerate(inputs.summary.contracts.items()) if totals.policies}
    on_gpu = [name for contract, name in in_force.items() if contract in contracts_on(model, Route.ON_GPU)]
    yield f"On the GPU{' (simulated)' if is_simulated() else ''}: {listed(on_gpu) if on_gpu else 'nothing'}"
    for contract, name in in_force.items():
        if reason := Factors.of(model, contract).why_not_on_gpu:
            yield f"On the CPU: {printable(name)}, since {reason}"
    own_passes = [name for name, each in inputs.formulas.items() if any(x.has_own_passes for x in each.value)]
    if own_passes and on_gpu:
        yield f"On the CPU: the passes of their own that these valuations make: {listed(own_passes)}"


def size_lines(inputs: Inputs) -> str:
    model, grid = inputs.model, inputs.grid
    cells = sum(
        totals.steps * (model.financial if projector.by_scenario else 1)
        for projector, totals in zip(model.projectors, inputs.summary.contracts.values(), strict=True)
    )
    scenarios = model.markets * (model.timeline.steps + 1) * (1 + len(model.products.funds))
    by_policy = inputs.summary.rows * (len(model.products.figures) + 6 * len(inputs.formulas) + 14)
    stored = 8 * (grid.financial // grid.bundles * grid.actuarial + scenarios + by_policy)
    return f"Size: {cells:,} policy x scenario x step cells a pass, and about {stored / 1e6:,.1f} MB to store"


def control_totals(inputs: Inputs) -> str:
    contracts = inputs.summary.contracts
    amounts = dict.fromkeys(name for totals in contracts.values() for name, total in totals.amounts.items() if total)
    rows = [["policies", *(f"{totals.policies:,}" for totals in contracts.values())]]
    rows.append(["lives", *(f"{totals.lives:,.2f}".removesuffix(".00") for totals in contracts.values())])
    rows += [
        [name, *(f"{t.amounts[name]:,.2f}" if name in t.amounts else "" for t in contracts.values())]
        for name in amounts
    ]
    return table(["with new business" if inputs.model.with_new_business else "in force", *contracts], rows)


def solution_lines(rate: str, figure: float, error: float, valuation: str, target: float, per_year: int) -> str:
    shown = " +- ".join(with_error(figure, error))
    lines = [f"{rate} = {shown} makes the valuation {printable(valuation)} equal {target:,.2f}."]
    if rate in ("fee", "rider_fee", "roll_up") and figure < per_year:
        continuous = math.log1p(figure) if rate == "roll_up" else -per_year * math.log1p(-figure / per_year)
        lines.append(f"As a continuous rate, that is {continuous * 1e4:.1f} basis points.")
    return "\n".join(lines)


def premium_lines(premiums: pd.DataFrame, aim: str) -> str:
    found = premiums.dropna()
    shown = found[:PREMIUMS_SHOWN]
    rows = labelled_rows(
        shown["policy"].tolist(), Line(shown["premium"].to_numpy(), shown["standard_error"].to_numpy())
    )
    lines = [f"Yearly premiums for {aim}:", part_text(Table(["policy", "premium"], rows))]
    if len(found) > PREMIUMS_SHOWN:
        lines.append(f"... and {len(found) - PREMIUMS_SHOWN:,} more. The table under --out has them all.")
    if len(lacking := premiums["policy"][premiums["premium"].isna()]):
        lines.append(f"No premium reaches that for {counted(len(lacking), 'policy', 'policies')}: {listed(lacking)}.")
    return "\n".join(lines)


def records(figures: xr.Dataset, *dimensions: str) -> list[dict[str, Any]]:
    """The variables over just these dimensions, as a row for each point that was computed."""
    names = [name for name, variable in figures.items() if variable.dims == dimensions]
    return list(figures[names].to_dataframe(dimensions).dropna(how="all").reset_index().to_dict("records"))


def say_figures(finished: Finished, methods: Mapping[str, Method]) -> None:
    """In the order of the report's first page."""
    figures = finished.figures
    keys = {
        name: {key: getattr(method, key, None) for key in ("method", "of", "minus")} for name, method in methods.items()
    }
    position = Position(figures, keys, finished.details, finished.reserves)
    values, stresses = parts_text(position.parts()), position.stresses()
    under_stresses = parts_text([stresses] if stresses else [])
    log("values", values, values=records(figures, "valuation"), reserves=finished.reserves)
    if stresses:
        log("stresses", under_stresses, stresses=records(figures, "stress", "valuation"))
    if SIGN in values + under_stresses:
        log("errors", f"Each {SIGN} is one standard error.")
    for text in position.attention():
        log("attention", f"Attention: {printable(text)}")
    warn(finished.warnings)
