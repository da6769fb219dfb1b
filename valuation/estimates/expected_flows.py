"""The book's expected cash flows and their errors, from sums by group of scenarios."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import add

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from valuation.engine.world import World
from valuation.estimates.combining import error_of_mean
from valuation.kernels import kinds
from valuation.kernels.cash_flows import FOR_ERROR, FOR_VALUE, UNDISCOUNTED, Due
from valuation.kernels.kinds import CEDED_FLOWS, COMMISSION_FLOWS, ENTRY_FLOWS, FLOWS, NAMED_CHARGES, SEGMENT_SUMS
from valuation.model import Model

SEGMENTS_AT_ONCE = 256
Measured = tuple[Floats, Floats]  # figures, and their standard errors
FLOWS_OF_A_STATE = {
    "premiums": [kinds.PREMIUMS_IN],
    "benefits": range(kinds.BENEFITS_IN, kinds.COSTS_IN),
    "costs": range(kinds.COSTS_IN, kinds.OF_A_STATE),
}
GROSS_TO_NET = {
    "gross": dict.fromkeys(kinds.IN_VALUE, 1),
    "ceded": dict.fromkeys(kinds.CEDED, -1),
    "net": dict.fromkeys((*kinds.IN_VALUE, *kinds.CEDED), 1),
}
ITEMS = {
    "fee": {kinds.FEE: -1},
    "rider_fee": {kinds.RIDER_FEE: -1},
    "death_guarantee": {kinds.DEATH_COST: 1},
    "living_guarantee": {kinds.LIVING_COST: 1},
    "net_guarantee": {kinds.DEATH_COST: 1, kinds.LIVING_COST: 1, kinds.RIDER_FEE: -1},
    "account": {kinds.ACCOUNT_ON_DEATH: 1, kinds.ACCOUNT_TO_SURVIVORS: 1},
} | {name: {kind: -1} for name, kind in NAMED_CHARGES.items()}


def _mean_flows(parts: Iterable[Mapping[int, int]], cash: Floats, rows: int) -> tuple[Measured, Measured]:
    """Of these sums of kinds: undiscounted as [part, time], and today's value by part."""
    held = range(cash.shape[2])
    reported = [sum(sign * cash[:, :, kind] for kind, sign in signs.items() if kind in held) for signs in parts]
    undiscounted, deflated = np.stack(reported, axis=2).swapaxes(0, 1)

    def mean(sums: Floats) -> Measured:
        return sums[FOR_VALUE].sum(axis=-1) / rows, error_of_mean(sums[FOR_ERROR], rows)

    return mean(undiscounted), mean(deflated.sum(axis=2))


def _named(**figures: Measured) -> dict[str, Floats]:
    return {name + suffix: x for name, both in figures.items() for suffix, x in zip(("", "_error"), both, strict=True)}


def _means(label: str, by_time: str, table: Mapping[str, Mapping[int, int]], cash: Floats, rows: int) -> xr.Dataset:
    undiscounted, value = _mean_flows(table.values(), cash, rows)
    return dataset(
        **{label: np.array(list(table), object)}, **_named(**{by_time: undiscounted, f"{label}_value": value})
    )


def _outputs(names: Sequence[str], cash: Floats, rows: int) -> xr.Dataset:
    undiscounted, value = _mean_flows(({kind: 1} for kind in kinds.OUTPUTS[: len(names)]), cash, rows)
    return dataset(output_name=np.array(names, object), **_named(output_flow=undiscounted, output_value=value))


def _by_state(names: Sequence[str], cash: Floats, rows: int) -> xr.Dataset:
    firsts = kinds.BY_STATE[: len(names)]
    lives, _ = _mean_flows(({first + kinds.LIVES_IN: 1} for first in firsts), cash, rows)
    parts = ({first + kind: 1 for kind in own} for first in firsts for own in FLOWS_OF_A_STATE.values())
    undiscounted, value = _mean_flows(parts, cash, rows)
    flows = _named(state_cash_flow=undiscounted, state_flow_value=value)
    return dataset(
        state_name=np.array(names, object),
        state_flow=np.array(list(FLOWS_OF_A_STATE), object),
        **_named(state_lives=lives),
        **{name: x.reshape(len(names), len(FLOWS_OF_A_STATE), *x.shape[1:]) for name, x in flows.items()},
    )


def by_year(by_time: Floats, at_start: bool, timeline: Timeline) -> Floats:
    """From [..., time, column] to [..., year, column]. A payment belongs to the year of its step."""
    by_step = by_time[..., :-1, :] if at_start else by_time[..., 1:, :]
    return np.add.reduceat(by_step, np.arange(0, timeline.steps, timeline.steps_per_year), axis=-2)


def _yearly(flows: Mapping[str, Mapping[int, int]], cash: Floats, model: Model, rows: int) -> xr.Dataset:
    def of_flow(signs: Mapping[int, int]) -> Floats:
        held = (kind for kind in signs if kind < cash.shape[2])
        return np.sum(
            [by_year(cash[:, UNDISCOUNTED, kind], kind in kinds.DUE_AT_START, model.timeline) for kind in held], axis=0
        )

    for_value, for_error = np.stack([of_flow(signs) for signs in flows.values()], axis=1)
    return dataset(
        projection_year=np.arange(1, model.timeline.years + 1),
        yearly_cash_flow=for_value.sum(axis=-1) / rows,
        yearly_cash_flow_error=error_of_mean(for_error, rows),
    )


def expected_cash_flows(cash: Floats, model: Model, world: World) -> xr.Dataset:
    """From a world's `BookSums.cash`: the flows, and any items and reinsurance."""
    flows = dict(FLOWS)
    is_paid_by_a_rule = model.kinds > kinds.COMMISSION and cash[:, :, kinds.COMMISSION].any()
    if model.uses("commission") or model.uses("initial_commission") or is_paid_by_a_rule:
        flows |= COMMISSION_FLOWS
    if model.is_reinsured:
        flows |= CEDED_FLOWS
    if model.products.state_names:
        flows |= ENTRY_FLOWS
    found = _means("flow", "cash_flow", flows, cash, world.rows(model))
    found.update(_yearly(flows, cash, model, world.rows(model)))
    if model.is_reinsured:
        found.update(_means("gross_to_net", "gross_to_net_flow", GROSS_TO_NET, cash, world.rows(model)))
    if model.products.are_itemised:
        found.update(_means("item", "item_flow", ITEMS, cash, world.rows(model)))
    if names := model.products.output_names:
        found.update(_outputs(names, cash, world.rows(model)))
    if names := model.products.state_names:
        found.update(_by_state(names, cash, world.rows(model)))
    return found


def flows_by_segment(sums: Due, flows: Sequence[str], model: Model, world: World) -> xr.Dataset:
    """From `SegmentFlows.sums`, for the flows that the book has."""
    rows = world.rows(model)
    timeline = model.timeline
    found = {}
    for name, times in (("segment_cash_flow", timeline.steps + 1), ("segment_yearly_cash_flow", timeline.years)):
        found[name], found[f"{name}_error"] = np.zeros((2, len(model.segments), len(flows), times))
    for position, flow in enumerate(flows):
        parts = {SEGMENT_SUMS[k][1]: each for k, each in sums.by_kind.items() if SEGMENT_SUMS[k][0] == flow}
        if not parts:
            continue
        yearly = [by_year(totals, at_start, timeline) for at_start, totals in parts.items()]
        for name, terms in (("segment_cash_flow", parts.values()), ("segment_yearly_cash_flow", yearly)):
            totals = reduce(add, terms)
            found[name][:, position] = totals[..., 0] / rows
            for first in range(0, len(totals), SEGMENTS_AT_ONCE):
                some = slice(first, first + SEGMENTS_AT_ONCE)
                found[f"{name}_error"][some, position] = error_of_mean(totals[some, :, 1:], rows)
    return dataset(**found)


def charges_by_segment(sums: Due, model: Model, world: World) -> xr.Dataset:
    """Today's values, from `SegmentFlows.sums`. They are negative, as the book's items are."""
    rows = world.rows(model)
    values, errors = np.zeros((2, len(model.segments), len(NAMED_CHARGES)))
    for position, place in enumerate(kinds.CHARGES_BY_SEGMENT):
        if place in sums.by_kind:
            totals = sums.by_kind[place].sum(axis=1)
            values[:, position], errors[:, position] = -totals[:, 0] / rows, error_of_mean(totals[:, 1:], rows)
    return dataset(
        charge=np.array(list(NAMED_CHARGES), object), segment_charge_value=values, segment_charge_value_error=errors
    )
