"""The result's small variables, from what the graph gives back, and the checks that they must pass."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cluster.graph import Outcome
from cluster.tasks import Job
from scenarios.faults import RunError, printable
from scenarios.martingale import martingale_tests
from scenarios.mortality.model import ULTIMATE
from scenarios.settings import Array, Floats
from scenarios.variables import FIGURES, dataset
from valuation.allocation import Shares, expected_cash_flows
from valuation.methods.method import combined
from valuation.model import World
from valuation.portfolio.book import cohort_of
from valuation.projection.arrays import KINDS


def _values(job: Job, outcome: Outcome) -> dict[str, Floats]:
    estimates = dict(zip(job.readings, outcome.estimates, strict=True))
    found = {}
    for name, error in FIGURES.items():
        found[name], found[error], bias = np.transpose([combined(r.figures[name], estimates) for r in job.recipes])
        found.setdefault("bias", bias)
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


def summary_variables(job: Job, names: list[str], outcome: Outcome, martingale: Floats) -> xr.Dataset:
    model, contracts = job.model, job.model.products.names
    cash = np.zeros((2, 2, KINDS, model.timeline.steps + 1, 1)) if outcome.cash is None else outcome.cash
    found = dataset(
        valuation=np.array(names, object),
        time=model.timeline.times,
        contract_name=np.array(contracts, object),
        **_values(job, outcome),
        **_cohorts(job),
        **_split(job, "contract_", outcome.by_contract, len(contracts)),
        **_split(job, "cohort_", outcome.by_cohort, len(job.cohorts)),
    )
    found.update(expected_cash_flows(cash, model, World()))
    found.update(
        martingale_tests(martingale, model.financial, ["deflator"] * bool(model.curve) + list(model.products.funds))
    )
    _check(found, outcome.policy_sums)
    return found


def _check(found: xr.Dataset, policy_sums: Floats) -> None:
    if not all(np.isfinite(found[name]).all() for name in ("value", "standard_error", "cash_flow")):
        raise RunError(
            "a figure is not finite, so nothing was stored. Check rates, volatilities and amounts for their size."
        )
    total, size = policy_sums
    gaps, is_split = np.abs(total - found["value"].values), np.isfinite(found["best_estimate"].values)
    if not np.all((gaps <= 1e-8 * size + 1e-6 * found["standard_error"].values + 1e-9)[is_split]):
        raise RunError(
            f"the policies' values add up to {total}, but the book's are {found['value'].values}. "
            "Nothing was stored. Please report this, with the run file."
        )


def bias_warnings(found: xr.Dataset) -> Iterator[str]:
    columns = (found[name].values for name in ("valuation", "value", "bias", "risk_margin_error"))
    for name, value, bias, error in zip(*columns, strict=True):
        if abs(bias) > np.maximum(1.5 * error, 1e-9 * abs(value)):
            yield (
                f"valuation {printable(name)}: too few scenarios bias its risk margin by about {bias:.3g}, "
                f"against a standard error of {error:.3g}. Use more scenarios."
            )
