"""The result's figures by segment."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cluster.graph.policies import Allocation
from cluster.graph.run_graph import Outcome
from cluster.graph.stress_results import durations
from cluster.inputs.checks import Inputs
from cluster.storage.book_store import units_of, variable_name
from scenarios.base.settings import Floats
from scenarios.base.variables import FIGURES, VARIABLES, Variable, dataset
from valuation.engine.market_first import PRICING
from valuation.estimates.allocation import ValueShares, in_groups
from valuation.estimates.combining import Estimates
from valuation.estimates.estimator import Estimator
from valuation.estimates.expected_flows import charges_by_segment, flows_by_segment
from valuation.estimates.formula import estimators_of, multiples_of
from valuation.kernels.cash_flows import Due
from valuation.portfolio.segments import Segments
from valuation.stresses.sensitivities import DURATION


def _completed(
    shares: ValueShares | None, size: int, estimators: Sequence[Estimator], estimates: Estimates
) -> ValueShares:
    """For every segment, and with the shares that some estimates bring themselves."""
    found = (shares or ValueShares.none(len(estimators))).among(size)
    for position, estimator in enumerate(estimators):
        if own := estimates[estimator].by_segment:
            found.values[:, position], found.noise[:, position] = own
        elif not estimator.has_policy_shares:
            found.values[:, position] = found.noise[:, position] = np.nan
    return found


def _under_stresses(
    inputs: Inputs, outcome: Outcome, base: ValueShares, every: Sequence[Estimator]
) -> dict[str, Floats]:
    found: dict[str, list[Floats]] = defaultdict(list)
    for stress, stressed in inputs.stresses.items():
        formulas = [stressed.formulas.get(name) for name in inputs.formulas]
        estimators = estimators_of(filter(None, formulas))
        places = [every.index(each) for each in estimators]
        before = ValueShares(base.labels, base.values[:, places], base.noise[:, places])
        changes = (outcome.changes[stress] or ValueShares.none(len(places))).among(len(base.labels))
        after = _completed(before + changes, len(base.labels), estimators, outcome.stressed[stress])
        changes = changes.where_known(after - before)
        for name, error in FIGURES.items():
            terms = [multiples_of(formula, name) for formula in formulas]
            for shares, key, error_key in ((after, name, error), (changes, f"{name}_change", f"{name}_change_error")):
                by_valuation = [shares.combined(each, estimators) for each in terms]
                found[f"segment_stress_{key}"].append(np.array([each.value for each in by_valuation]))
                found[f"segment_stress_{error_key}"].append(np.array([each.standard_error for each in by_valuation]))
        for formula in formulas if inputs.has_durations and stress == DURATION else ():
            duration = durations(*(each.combined(multiples_of(formula), estimators) for each in (before, changes)))
            found["segment_effective_duration"].append(duration.value)
            found["segment_effective_duration_error"].append(duration.standard_error)
    return {name: np.array(values) for name, values in found.items()}


def _coordinates(segments: Segments) -> dict[str, xr.Variable]:
    found: dict[str, xr.Variable] = {}
    for column, cells in segments.columns.items():
        name = f"segment_{variable_name(column)}"
        while name in VARIABLES or name in found:
            name = name.replace("segment_", "segment_column_", 1)
        described = Variable(("segment",), units_of(segments.kinds[column]), f"the segment's {column}")
        found[name] = xr.Variable("segment", cells, described.attributes)
    return found


def segment_figures(inputs: Inputs, allocation: Allocation, outcome: Outcome, flows: Sequence[str]) -> xr.Dataset:
    model, estimators = inputs.model, allocation.estimators
    shares = _completed(outcome.policies.by_label.get("segment"), len(model.segments), estimators, outcome.estimates)
    found = dataset(
        segment=np.array(model.segments.labels, object),
        segment_noise=np.array(
            [in_groups(shares.combined(each.value, estimators).noise) for each in allocation.formulas]
        ),
        **{f"segment_{name}": values for name, values in shares.figures(allocation.formulas, estimators).items()},
        **_under_stresses(inputs, outcome, shares, estimators),
    )
    found.update(flows_by_segment(outcome.segment_flows or Due({}), flows, model, PRICING))
    if model.products.are_itemised:
        found.update(charges_by_segment(outcome.segment_flows or Due({}), model, PRICING))
    coordinates = _coordinates(model.segments)
    for variable in found.values():
        variable.attrs["coordinates"] = " ".join(coordinates)
    return found.assign(coordinates)
