"""IFRS 17's fulfilment cash flows by group: their present value, plus a risk adjustment for non-financial risk.

A year's change in value is taken as normal, with that year's life SCR as its 99.5% quantile.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator
from scipy.special import ndtr, ndtri

from scenarios.base.settings import Floats, Number, problem, refusal
from scenarios.mortality.model import Context
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.accounts.aggregation import (
    LAPSES,
    combined,
    correlation_matrix,
    estimate_of,
    life_charges,
    means,
    noise_of,
    replicas,
    with_errors,
)
from valuation.accounts.life import OnLifeShocks
from valuation.accounts.locked_in import LockedIn, sum_fixed_flows, sum_varying_values
from valuation.accounts.losses import Losses, Request, lay_out_losses
from valuation.accounts.rules import RULES
from valuation.accounts.years.following import lay_out_reader
from valuation.accounts.years.ledger import FLOWS, Ledger
from valuation.accounts.years.steps import Read
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import lay_out_pool_levels
from valuation.engine.stages import Ref, Stages
from valuation.estimates.combining import group_noise
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.formula import BEST_ESTIMATE, Formula
from valuation.kernels.by_segment import FEW_GROUPS
from valuation.kernels.cash_flows import Due
from valuation.kernels.kinds import CEDED_FLOWS, TIMED_FLOWS
from valuation.methods.description import Description, Sentence, measured, table_along, table_of_scalars
from valuation.model import Model

SCR_LEVEL = 0.995


def _scaled_to(whole: Floats, parts: Floats) -> Floats:
    total = parts.sum(axis=0)
    return parts * whole / np.where(total > 0, total, np.inf)


def _still_to_come(by_year: Floats) -> Floats:
    return np.cumsum(by_year[:, ::-1], axis=1)[:, ::-1]


class Groups(NamedTuple):
    """Each figure has replicas."""

    today: dict[str, Floats]  # by segment
    adjustments: Floats  # [segment, year]
    deviation: Floats  # the book's, over the horizon


def _in_few_groups(figures: Floats) -> Floats:
    noise = np.pad(sum_by_group(noise_of(figures), FEW_GROUPS), [(0, 0), (0, GROUPS - FEW_GROUPS)])
    return replicas(figures[:, 0], noise)


class Ifrs17(OnLifeShocks):
    level: Annotated[Number, Field(ge=0.5, lt=1)] | None = Field(
        default=None,
        description="The risk adjustment is the quantile at this confidence level less the mean. Without it, the "
        "adjustment is a cost of capital.",
        examples=[0.75],
    )
    horizon: Literal["run_off", "one_year"] = Field(
        default="one_year",
        description="Confidence is measured over one year, or over the whole run-off.",
        examples=["run_off"],
    )
    locked_in: LockedIn | None = Field(
        default=None,
        description="This file gives each group's rates at initial recognition.",
        examples=[{"file": "locked_in.csv"}],
    )
    ledger: Annotated[bool, Field(strict=True)] = Field(
        default=True,
        description="If false, coverage units, expected flows and the adjustment's release are left out, which "
        "spares a pass over the book.",
        examples=[False],
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.level is not None and (keys := sorted(self.model_fields_set & {"rate", "tapering"})):
            raise refusal(problem((keys[0],), "this is for a cost of capital, and there is a level too. Keep one."))
        return self

    def for_its_value(self) -> Self:
        return self.model_copy(update={"locked_in": None, "ledger": False})

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        found = dict(super().read_files(model, context))
        if self.locked_in and model.segments:
            found[repr(self.locked_in)] = self.locked_in.curves(model, context)
        return found

    def formula(self, model: Model) -> Formula:
        self.check(model)
        if self.locked_in and not model.segments:
            raise ValueError("locked_in rates are by group. Name the groups' columns under portfolio.segments.")
        return Formula(value={**BEST_ESTIMATE, self: 1.0}, best_estimate=None)

    def stages(self, stages: Stages) -> Ref:
        ledger = stages.once(lay_out_reader, Ledger()) if self.ledger and not stages.model.stressed else None
        return stages.add(self.estimate_adjustment, stages.shared_model, self.lay_out_groups(stages), ledger)

    def lay_out_groups(self, stages: Stages) -> Ref:
        flows = varying = None
        if self.locked_in:
            scenarios = stages.scenarios(PRICING)
            flows = stages.total([stages.over_book(sum_fixed_flows, scenarios, x) for x in stages.row_blocks(PRICING)])
            given = repr(self.locked_in), scenarios, stages.once(lay_out_pool_levels)
            varying = stages.over_book(sum_varying_values, *given, keep=True)
        losses = stages.once(lay_out_losses, Request(self.life_shocks), None)
        best = stages.best_estimates(False)
        return stages.add(self.groups, stages.shared_model, losses, best, flows, varying)

    def _years(self, model: Model) -> int:
        """Those of the horizon. Their changes in value are taken as independent."""
        return model.timeline.years if self.horizon == "run_off" else 1

    def _deviations(self, capital: Floats, model: Model) -> Floats:
        """Of the present value at each year's start, from capital. Both are [segment, year, replica]."""
        if self.horizon == "one_year":
            return capital / ndtri(SCR_LEVEL)
        discount = self.basic_curve(model).discount(np.arange(float(capital.shape[1])))[:, None]
        return np.sqrt(_still_to_come((capital * discount) ** 2)) / discount / ndtri(SCR_LEVEL)

    def _costs_of_capital(self, capital: Floats, model: Model) -> Floats:
        """Of all later years, in the same form."""
        years = np.arange(float(capital.shape[1]))
        rate = RULES[2015].cost_of_capital if self.rate is None else self.rate
        costs = self.yearly_costs(len(years), model, rate, self.tapering)
        return _still_to_come(capital * costs[:, None]) / self.basic_curve(model).discount(years)[:, None]

    def _at_locked_in(self, model: Model, flows: Due, varying: Floats, adjustment: Floats) -> dict[str, Floats]:
        """Cash flows keep fewer groups of scenarios, so the noise of the other two is taken by those too."""
        discounts = np.array([curve.discount(model.timeline.times) for curve in model.files_read[repr(self.locked_in)]])
        sums = np.zeros((len(adjustment), 2))
        paid = [totals for flow, totals in flows.by_kind.items() if TIMED_FLOWS[flow][0] not in CEDED_FLOWS]
        if paid:
            sums = np.sum([np.einsum("stc,st->sc", totals, discounts) for totals in paid], axis=0)
        value = replicas(sums[:, 0] / model.financial, group_noise(sums[:, 1:], model.financial))
        value += _in_few_groups(means(varying, model))
        return {"locked_in_present_value": value, "locked_in_fulfilment": value + _in_few_groups(adjustment)}

    def groups(
        self, model: Model, losses: Losses, best: ValueShare, flows: Due | None, varying: Floats | None
    ) -> Groups:
        """A group's part is in proportion to what it would need alone, and so is never negative."""
        assert model.curve
        charges = life_charges(losses.by_segment, model, model.curve)
        correlations = correlation_matrix("life", self.correlations)
        capital = combined("life", charges, correlations).sum(axis=0)
        own = {name: np.maximum(parts, 0) for name, parts in charges.items()}
        own["lapse"] = np.max([own[name] for name in LAPSES], axis=0)
        alone = combined("life", own, correlations, alone=True)

        (deviations,) = self._deviations(capital[None], model)
        if self.level is None:
            adjustments = self._costs_of_capital(_scaled_to(capital, alone), model)
        else:
            adjustments = _scaled_to(ndtri(self.level) * deviations, self._deviations(alone, model))

        adjustment = adjustments[:, 0]
        value = replicas(*best)
        by_group = {"flows_present_value": value, "risk_adjustment": adjustment, "fulfilment": value + adjustment}
        if flows is not None and varying is not None:
            by_group |= self._at_locked_in(model, flows, varying, adjustment)
        return Groups(by_group, adjustments, deviations[0])

    def estimate_adjustment(self, model: Model, groups: Groups, ledger: Read | None) -> Estimate:
        by_group, adjustments, deviation = dict(groups.today), groups.adjustments, groups.deviation
        labels = {}
        if ledger:
            labels = {"year": np.arange(model.timeline.years), "ledger_flow": np.array(FLOWS, object)}
            by_group |= {x: means(ledger.sums[Ledger().key(x)], model) for x in ("expected_flow", "coverage_units")}
            by_group["later_risk_adjustment"] = adjustments
            by_group["risk_adjustment_release"] = -np.diff(adjustments, axis=1, append=0.0)
        figures = {name: parts.sum(axis=0) for name, parts in by_group.items()}
        figures["confidence_level"] = ndtr(figures["risk_adjustment"] / np.where(deviation > 0, deviation, np.nan))
        if model.segments:
            figures |= {f"{name}_by_segment": parts for name, parts in by_group.items()}
        return estimate_of(
            adjustments[:, 0], model, confidence_horizon=self._years(model), **labels, **with_errors(**figures)
        )

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        years = int(details.get("confidence_horizon", 0))  # release 0.1.0 did not store it
        horizon = " over one year" if years == 1 else f" over a run-off of {years} years" if years else ""
        figures = name, measured(details, "risk_adjustment"), measured(details, "confidence_level").in_percent()
        adjustment = Sentence(f"Risk adjustment of {{}}: {{}}, at {{}} confidence{horizon}.", figures)
        names = [
            x for x in ("flows_present_value", "risk_adjustment", "fulfilment", "locked_in_fulfilment") if x in details
        ]
        parts = [table_of_scalars(details, *names, "locked_in_present_value")]
        if "segment" in details.dims:
            parts.append(table_along(details, "segment", "group", *(f"{name}_by_segment" for name in names)))
        return Description("IFRS 17", in_report=parts, headline=[adjustment])
