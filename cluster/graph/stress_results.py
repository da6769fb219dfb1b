"""The book's figures under each stress."""

import numpy as np
import xarray as xr

from cluster.graph.run_graph import Outcome
from cluster.graph.soundness import NOT_FINITE
from cluster.inputs.checks import Inputs
from scenarios.base.faults import Unsound
from scenarios.base.settings import Floats
from scenarios.base.variables import FIGURES, dataset
from valuation.estimates.combining import Estimates, combined, moved
from valuation.estimates.estimate import ValueShare
from valuation.estimates.formula import Formula, estimators_of, multiples_of
from valuation.stresses.sensitivities import BASIS_POINT, DURATION


def durations(value: ValueShare, change: ValueShare) -> ValueShare:
    """From the change for a basis point. That of a value of 0 is NaN."""
    size = np.where(value.value, -value.value * BASIS_POINT, np.nan)
    duration = change.value / size
    return ValueShare(duration, (change.noise + (duration * BASIS_POINT)[:, None] * value.noise) / size[:, None])


def _estimates(inputs: Inputs, outcome: Outcome, name: str) -> Estimates:
    stressed = inputs.stresses[name]
    changes = outcome.changes[name]
    if not (stressed.stress.only_where_adverse and changes):
        return outcome.stressed[name]
    estimators = estimators_of(stressed.formulas[each] for each in inputs.formulas if each in stressed.formulas)
    parts = zip(estimators, changes.values.sum(axis=0), changes.noise.sum(axis=0), strict=True)
    return {estimator: moved(outcome.estimates[estimator], change, noise) for estimator, change, noise in parts}


def _book_durations(inputs: Inputs, outcome: Outcome) -> dict[str, Floats]:
    terms = [multiples_of(inputs.stresses[DURATION].formulas.get(name)) for name in inputs.formulas]
    values = [combined(each, outcome.estimates) for each in terms]
    changes = [combined(each, outcome.stressed[DURATION], minus=outcome.estimates) for each in terms]
    found = durations(
        *(ValueShare(np.array([x.value for x in xs]), np.array([x.noise for x in xs])) for xs in (values, changes))
    )
    return {"effective_duration": found.value, "effective_duration_error": found.standard_error}


def _position(formula: Formula, stressed: Estimates, base: Estimates) -> dict[str, float]:
    """Empty for a valuation that has none."""
    found: dict[str, float] = {}
    for estimator in () if formula.is_derived else formula.value:
        for name, level in stressed[estimator].position.items():
            before = base[estimator].position[name]
            change = ValueShare(level.value - before.value, level.noise - before.noise)
            for key, figure in ((name, level), (f"{name}_change", change)):
                found |= {key: figure.value.item(), f"{key}_error": figure.standard_error.item()}
    return found


def stress_figures(inputs: Inputs, outcome: Outcome) -> xr.Dataset:
    found: dict[str, Floats] = {}
    valuations = list(inputs.formulas)
    shape = (len(inputs.stresses), len(inputs.formulas))
    for row, (stress, stressed) in enumerate(inputs.stresses.items()):
        estimates = _estimates(inputs, outcome, stress)
        for valuation, formula in stressed.formulas.items():
            figures = _position(formula, estimates, outcome.estimates)
            for name, terms in formula.figures.items():
                level = combined(terms, estimates)
                change = combined(terms, estimates, minus=outcome.estimates)
                if name == "value" and not np.isfinite([level.value, level.standard_error]).all():
                    raise Unsound(f"under a stress, {NOT_FINITE}")
                figures |= {
                    name: level.value,
                    FIGURES[name]: level.standard_error,
                    f"{name}_change": change.value,
                    f"{name}_change_error": change.standard_error,
                }
            for key, figure in figures.items():
                found.setdefault(f"stress_{key}", np.full(shape, np.nan))[row, valuations.index(valuation)] = figure
    if inputs.has_durations:
        found |= _book_durations(inputs, outcome)
    return dataset(stress=np.array(list(inputs.stresses), object), **found)
