"""The result's small variables, from what the graph gives back, and the checks that they must pass."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np
import xarray as xr

from cluster.graph import Outcome
from cluster.inputs import Inputs
from cluster.tasks import Job
from scenarios.base.faults import Unsound, printable
from scenarios.base.settings import Array, Floats
from scenarios.base.variables import FIGURES, dataset
from scenarios.market.martingale import failures, martingale_tests
from scenarios.mortality.model import ULTIMATE
from valuation.allocation import Shares, expected_cash_flows
from valuation.methods.combining import Combination, combined
from valuation.methods.method import CELLS_AT_ONCE, Estimate, Reading
from valuation.model import Model, World
from valuation.portfolio.book import cohort_of
from valuation.projection.arrays import KINDS
from valuation.projection.registers import WIDTH

Estimates = Mapping[Reading, Estimate]
NOT_FINITE = "a figure is not finite, so nothing was stored. Check rates, volatilities and amounts for their size."


@dataclass(frozen=True)
class Finished:
    figures: xr.Dataset
    details: dict[str, xr.Dataset]  # by valuation
    warnings: list[str]  # those that only the run itself could show
    values: dict[str, Combination]


def _values(job: Job, estimates: Estimates) -> dict[str, Floats]:
    found = {}
    for name, error in reversed(FIGURES.items()):  # so that the bias and the noise are the value's
        columns = zip(*(combined(recipe.figures[name], estimates) for recipe in job.recipes), strict=True)
        found[name], found[error], found["bias"], found["noise"], _ = map(np.array, columns)
    return found


def _stresses(inputs: Inputs, base: Estimates, stressed: list[Estimates]) -> xr.Dataset:
    found: dict[str, Floats] = {}
    names = list(inputs.recipes)
    for row, (each, estimates) in enumerate(zip(inputs.stresses.values(), stressed, strict=True)):
        for valuation, recipe in each.recipes.items():
            for name, terms in recipe.figures.items():
                level, change = combined(terms, estimates), combined(terms, estimates, base)
                if name == "value" and not np.isfinite(level[:2]).all():
                    raise Unsound(f"under a stress, {NOT_FINITE}")
                keys = name, FIGURES[name], f"{name}_change", f"{name}_change_error"
                for key, figure in zip(keys, (*level[:2], *change[:2]), strict=True):
                    table = found.setdefault(f"stress_{key}", np.full((len(stressed), len(names)), np.nan))
                    table[row, names.index(valuation)] = figure
    return dataset(stress=np.array(list(inputs.stresses), object), **found) if stressed else xr.Dataset()


def _contract_noise(job: Job, shares: Shares | None) -> Floats:
    found = np.zeros((len(job.recipes), len(job.model.products.names), WIDTH))
    for row, recipe in zip(found, job.recipes, strict=True):
        if shares:
            row[shares.keys] = shares.combined(recipe.value, job.readings)[1]
    return found


def _split(job: Job, prefix: str, shares: Shares | None, size: int) -> dict[str, Floats]:
    found = {prefix + name: np.zeros((len(job.recipes), size)) for pair in FIGURES.items() for name in pair}
    if shares:
        for name, values in shares.figures(job.recipes, job.readings).items():
            found[prefix + name][:, shares.keys] = values
    return found


def _cohorts(job: Job) -> dict[str, Array]:
    cohorts, per_year = [cohort_of(key) for key in job.cohorts.tolist()], job.model.timeline.steps_per_year
    return {
        "cohort_number": np.arange(len(cohorts)),
        "cohort_basis": np.array([job.model.bases[c.basis].label for c in cohorts], object),
        "cohort_age": np.array([c.age / per_year for c in cohorts], float),
        "cohort_entry_age": np.array(
            [np.nan if c.duration == ULTIMATE else (c.age - c.duration) / per_year for c in cohorts], float
        ),
    }


def _tested(model: Model) -> list[str]:
    return ["deflator"] * bool(model.curve) + list(model.products.funds)


def _summary(job: Job, names: list[str], outcome: Outcome, estimates: Estimates, martingale: Floats) -> xr.Dataset:
    model, contracts = job.model, job.model.products.names
    cash = np.zeros((2, 2, KINDS, model.timeline.steps + 1, 1)) if outcome.cash is None else outcome.cash
    found = dataset(
        valuation=np.array(names, object),
        time=model.timeline.times,
        contract_name=np.array(contracts, object),
        **_values(job, estimates),
        contract_noise=_contract_noise(job, outcome.policies.by_contract),
        **_cohorts(job),
        **_split(job, "contract_", outcome.policies.by_contract, len(contracts)),
        **_split(job, "cohort_", outcome.policies.by_cohort, len(job.cohorts)),
    )
    found.update(expected_cash_flows(cash, model, World()))
    found.update(martingale_tests(martingale, model.financial, _tested(model), is_quasi=model.is_quasi))
    _check(found, outcome.policies.sums)
    return found


def _check(found: xr.Dataset, policy_sums: Floats) -> None:
    if not all(np.isfinite(found[name]).all() for name in ("value", "standard_error", "cash_flow")):
        raise Unsound(NOT_FINITE)
    total, size = policy_sums
    gaps, is_split = np.abs(total - found["value"].values), np.isfinite(found["best_estimate"].values)
    if not np.all((gaps <= 1e-8 * size + 1e-6 * found["standard_error"].values + 1e-9)[is_split]):
        raise Unsound(
            f"the policies' values add up to {total}, but the book's are {found['value'].values}. "
            "Nothing was stored. Please report this, with the run file."
        )


def _bias_warnings(found: xr.Dataset) -> Iterator[str]:
    columns = (found[name].values for name in ("valuation", "value", "bias", "risk_margin_error"))
    for name, value, bias, error in zip(*columns, strict=True):
        if abs(bias) > np.maximum(1.5 * error, 1e-9 * abs(value)):
            yield (
                f"valuation {printable(name)}: too few scenarios bias its risk margin by about {bias:.3g}, "
                f"against a standard error of {error:.3g}. Use more scenarios."
            )


def _repeat_present_value(job: Job, shape: tuple[int, int]) -> None:
    """Where nothing is random along a dimension, one scenario was computed, and it stands for all."""
    source = job.store.read(job.matrices[World()])
    if source.shape != shape:
        rows = min(max(CELLS_AT_ONCE // shape[1], 1), shape[0])
        job.store.create("present_value", shape, (rows, shape[1]))
        for first in range(0, shape[0], rows):
            size = min(rows, shape[0] - first)
            values = source[first : first + size] if job.model.market_is_random else source[:1]
            job.store.write_chunks("present_value", np.broadcast_to(values, (size, shape[1])), rows, first)


def _details(inputs: Inputs, outcome: Outcome, estimates: Estimates) -> tuple[dict[str, xr.Dataset], list[str]]:
    details, warnings = {}, []
    for name, recipe in inputs.recipes.items():
        if inputs.run_file.settings.valuations[name].builds_on:
            continue
        if outcome.exact_cash is not None and any(reading.world.is_exact for reading in recipe.value):
            legs = expected_cash_flows(outcome.exact_cash, inputs.model, World(is_exact=True))
            details[name] = legs[["flow_value", "flow_value_error"]]
        for estimate in (estimates[reading] for reading in recipe.value):
            warnings += [f"valuation {printable(name)}: {text}" for text in estimate.warnings]
            details |= {} if estimate.details is None else {name: estimate.details}
    return details, warnings


def group_of_valuation(name: str) -> str:
    return "valuations/" + quote(name, safe=" ").replace(".", "%2E")


def write_results(inputs: Inputs, jobs: list[Job], outcome: Outcome, martingale: Floats | None) -> Finished:
    """Checks the figures, and writes all that workers did not."""
    job, model, grid, remaining = jobs[0], inputs.model, inputs.run_file.settings.grid, iter(outcome.estimates)
    estimates, *stressed = ({reading: next(remaining) for reading in each.readings} for each in jobs)
    figures = _summary(job, list(inputs.recipes), outcome, estimates, np.asarray(martingale))
    figures.update(_stresses(inputs, estimates, list(stressed)))
    details, doubts = _details(inputs, outcome, estimates)
    warnings = list(_bias_warnings(figures))
    if model.market_is_random:
        # By the errors of independent draws: those of a few skewed scramblings would raise false alarms.
        warnings += failures(
            martingale_tests(np.asarray(martingale), model.financial, _tested(model)),
            model.timeline.times,
            model.financial,
        )
    for name, found in zip(inputs.stresses, stressed, strict=True):
        new = (text for key, each in found.items() if not estimates[key].warnings for text in each.warnings)
        doubts += [f"stress {printable(name)}: {text}" for text in new]

    _repeat_present_value(job, (grid.financial, grid.actuarial))
    job.store.write(figures.merge(dataset(financial=np.arange(grid.financial), actuarial=np.arange(grid.actuarial))))
    for name, variables in details.items():
        job.store.write(variables, group_of_valuation(name))
    values = {name: combined(recipe.value, estimates) for name, recipe in inputs.recipes.items()}
    return Finished(figures, details, warnings + doubts, values)
