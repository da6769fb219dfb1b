"""The result's small variables, from what the graph gives back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cluster.graph.policies import Allocation
from cluster.graph.run_graph import Outcome, RunGraph
from cluster.graph.run_off import write_run_off
from cluster.graph.segment_results import segment_figures
from cluster.graph.soundness import bias_warnings, bundle_warnings, refuse_unsound
from cluster.graph.stress_results import stress_figures
from cluster.inputs.checks import Inputs
from cluster.storage.groups import valuation_group
from cluster.storage.pool_store import write_pools
from cluster.storage.store import Store
from scenarios.base.faults import printable
from scenarios.base.settings import Array, Floats
from scenarios.base.variables import FIGURES, dataset
from scenarios.calibration.repricing import misses, repriced
from scenarios.market.martingale import failures, martingale_tests, tested_names
from scenarios.mortality.model import ULTIMATE
from scenarios.sampling.groups import GROUPS
from valuation.engine.market_first import PRICING
from valuation.estimates.allocation import ValueShares, in_groups
from valuation.estimates.combining import Estimates, Figure, combined
from valuation.estimates.estimate import Estimate
from valuation.estimates.expected_flows import expected_cash_flows
from valuation.estimates.formula import Formula
from valuation.estimates.sample import CELLS_AT_ONCE
from valuation.estimates.units import unit_figures
from valuation.model import Model
from valuation.portfolio.book import cohort_of


@dataclass(frozen=True)
class Finished:
    figures: xr.Dataset
    details: dict[str, xr.Dataset]  # by valuation
    warnings: list[str]  # those that only the run itself could show
    values: dict[str, Figure]
    reserves: dict[str, float]  # today's


def _book_figures(formulas: Mapping[str, Formula], estimates: Estimates) -> dict[str, Floats]:
    found = {}
    for name, error in FIGURES.items():
        figures = [combined(formula.figures[name], estimates) for formula in formulas.values()]
        found[name] = np.array([figure.value for figure in figures])
        found[error] = np.array([figure.standard_error for figure in figures])
        if name == "value":
            found["bias"] = np.array([figure.bias for figure in figures])
            found["noise"] = np.array([figure.noise for figure in figures])
    return found


def _figures_by(label: str, size: int, shares: ValueShares | None, allocation: Allocation) -> dict[str, Floats]:
    """A part with no policy in force is worth 0."""
    found = {f"{label}_{name}": np.zeros((len(allocation.formulas), size)) for pair in FIGURES.items() for name in pair}
    if shares:
        for name, values in shares.figures(allocation.formulas, allocation.estimators).items():
            found[f"{label}_{name}"][:, shares.labels] = values
    return found


def _by_contract(model: Model, shares: ValueShares | None, allocation: Allocation) -> dict[str, Array]:
    names = model.products.names
    noise = np.zeros((len(allocation.formulas), len(names), GROUPS))
    if shares:
        for row, formula in zip(noise, allocation.formulas, strict=True):
            row[shares.labels] = in_groups(shares.combined(formula.value, allocation.estimators).noise)
    figures = _figures_by("contract", len(names), shares, allocation)
    return {"contract_name": np.array(names, object), "contract_noise": noise, **figures}


def _by_cohort(model: Model, shares: ValueShares | None, allocation: Allocation) -> dict[str, Array]:
    cohorts = [cohort_of(key) for key in allocation.cohorts.tolist()]
    per_year = model.timeline.steps_per_year
    entry_ages = [np.nan if each.duration == ULTIMATE else each.age - each.duration for each in cohorts]
    return {
        "cohort_number": np.arange(len(cohorts)),
        "cohort_basis": np.array([model.bases[each.basis].label for each in cohorts], object),
        "cohort_age": np.array([each.age for each in cohorts], float) / per_year,
        "cohort_entry_age": np.array(entry_ages, float) / per_year,
        **_figures_by("cohort", len(cohorts), shares, allocation),
    }


def _by_business(shares: ValueShares | None, allocation: Allocation) -> dict[str, Array]:
    found = {}
    for name, values in _figures_by("", 2, shares, allocation).items():
        found[f"in_force{name}"], found[f"new_business{name}"] = values.T
    return found


def _martingale_tests(model: Model, sums: Floats, *, is_quasi: bool) -> xr.Dataset:
    tested = tested_names(model.backdrop, model.products.funds)
    return martingale_tests(sums, model.markets, tested, is_quasi=is_quasi)


def _figures(inputs: Inputs, allocation: Allocation, outcome: Outcome) -> xr.Dataset:
    model, by_label = inputs.model, outcome.policies.by_label
    found = dataset(
        valuation=np.array(list(inputs.formulas), object),
        time=model.timeline.times,
        **_book_figures(inputs.formulas, outcome.estimates),
        **_by_contract(model, by_label.get("contract"), allocation),
        **_by_cohort(model, by_label.get("cohort"), allocation),
    )
    if model.takes_new_business:
        found.update(dataset(**_by_business(by_label.get("business"), allocation)))
    if states := len(model.products.state_names):  # the last label is that of policies with no states
        by_state = _figures_by("state", states + 1, by_label.get("state"), allocation)
        found.update(dataset(**{name: values[:, :states] for name, values in by_state.items()}))
    if outcome.service:
        found.update(outcome.service.figures(model, outcome.totals.cash))
    correction = 0.0 if outcome.totals.correction is None else outcome.totals.correction.sum() / model.financial
    found.update(dataset(present_value_correction=correction))
    found.update(expected_cash_flows(outcome.totals.cash, model, PRICING))
    found.update(_martingale_tests(model, outcome.martingale_sums, is_quasi=model.is_quasi))
    refuse_unsound(found, outcome.policies, [each.is_shared_out for each in inputs.formulas.values()])
    if outcome.outlook is not None:
        found.update(outcome.outlook)
    if outcome.quote_sums is not None and model.curve:
        found.update(repriced(inputs.quotes, outcome.quote_sums, model.markets, model.curve))
    if model.segments:
        found.update(segment_figures(inputs, allocation, outcome, found["flow"].values.tolist()))
    if outcome.units is not None:
        units = unit_figures(outcome.units, found)
        for name in (name for name in units if str(name).startswith("segment_")):
            units[name].attrs["coordinates"] = found["segment_value"].attrs["coordinates"]
        found.update(units)
    if outcome.funds:
        found.update(outcome.funds.figures(model, found["pool"].values.tolist()))
    if inputs.stresses:
        found.update(stress_figures(inputs, outcome))
    return found


def _own_estimates(inputs: Inputs, estimates: Estimates) -> Iterator[tuple[str, Estimate]]:
    """Each with the valuation that reports its details and warnings."""
    for name, formula in inputs.formulas.items():
        if not formula.is_derived:
            yield from ((name, estimates[estimator]) for estimator in formula.value)


def _warnings(inputs: Inputs, outcome: Outcome, figures: xr.Dataset) -> Iterator[str]:
    model = inputs.model
    yield from bias_warnings(figures)
    if model.bundles:
        yield from bundle_warnings(figures, outcome.policies, model.bundles.size)
    if model.market_is_random:
        # By the errors of independent draws: those of a few skewed scramblings would raise false alarms.
        tests = _martingale_tests(model, outcome.martingale_sums, is_quasi=False)
        yield from failures(tests, model.timeline.times, model.markets)
    if inputs.quotes:
        yield from misses(figures)
    for name, estimate in _own_estimates(inputs, outcome.estimates):
        yield from (f"valuation {printable(name)}: {text}" for text in estimate.warnings)
    for name, estimates in outcome.stressed.items():
        for estimator, estimate in estimates.items():
            if not outcome.estimates[estimator].warnings:
                yield from (f"stress {printable(name)}: {text}" for text in estimate.warnings)


def _repeat_present_value(store: Store, computed: str, model: Model, shape: tuple[int, int]) -> None:
    """Where nothing is random along a dimension, one scenario was computed, and it stands for all."""
    source = store.read(computed)
    financial, actuarial = shape
    if source.shape == shape:
        return
    chunk = min(max(CELLS_AT_ONCE // actuarial, 1), financial)
    store.create("present_value", shape, (chunk, actuarial))
    target = store.array("present_value")
    for first in range(0, financial, chunk):
        rows = min(chunk, financial - first)
        values = source[first : first + rows] if model.market_is_random else source[:1]
        target[first : first + rows] = np.broadcast_to(values, (rows, actuarial))


def write_results(graph: RunGraph, outcome: Outcome) -> Finished:
    """Checks the figures, and writes all that workers did not."""
    inputs, grid, store = graph.inputs, graph.inputs.grid, graph.base.job.store
    figures = _figures(inputs, graph.allocation, outcome)
    estimates = _own_estimates(inputs, outcome.estimates)
    details = {name: estimate.details for name, estimate in estimates if estimate.details is not None}

    if not inputs.model.bundles:  # with those, no scenario has a present value of the whole book
        _repeat_present_value(store, graph.base.tree.matrices[PRICING], inputs.model, (grid.financial, grid.actuarial))
    store.write(figures.merge(dataset(financial=np.arange(grid.financial), actuarial=np.arange(grid.actuarial))))
    for name, variables in details.items():
        store.write(variables, valuation_group(name))
    if outcome.pools:
        write_pools(store, outcome.pools, inputs.model.timeline.steps + 1, inputs.model.actuarial)
    values = {name: combined(formula.value, outcome.estimates) for name, formula in inputs.formulas.items()}
    reserves = write_run_off(store, inputs.model, outcome.run_off) if outcome.run_off else {}
    return Finished(figures, details, list(_warnings(inputs, outcome, figures)), values, reserves)
