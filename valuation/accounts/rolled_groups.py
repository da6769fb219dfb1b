"""For a bridge: what each IFRS 17 group is expected to pay up to a later date, and to be worth then."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from scenarios.base.settings import Floats
from scenarios.mortality.model import Context
from valuation.accounts.aggregation import estimate_of, means
from valuation.accounts.estimator import OnPricingScenarios
from valuation.accounts.ifrs17 import Groups, Ifrs17
from valuation.accounts.years.following import lay_out_reader
from valuation.accounts.years.ledger import PaidAtFirst
from valuation.accounts.years.steps import Read
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate
from valuation.estimates.formula import Formula
from valuation.methods.method import Method
from valuation.model import Model

GroupFigure = Literal["paid", "adjustment", "present value", "locked-in present value"]  # all but the first are then


def _lay_out_groups(stages: Stages, method: Ifrs17) -> Ref:
    return method.lay_out_groups(stages)


class RolledGroups(Method, OnPricingScenarios):
    """No run file can name this."""

    of: Ifrs17
    steps: int
    figure: GroupFigure

    @classmethod
    def of_method(cls, method: Ifrs17, steps: int, figure: GroupFigure) -> "RolledGroups":
        view = {"net": method.net, "discount_curve": method.discount_curve}
        of = method.model_copy(update={"ledger": False})
        return cls.model_construct(None, method="rolled groups", of=of, steps=steps, figure=figure, **view)

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        return self.of.read_files(model, context)

    def formula(self, model: Model) -> Formula:
        self.of.formula(model)
        return Formula(value={self: 1.0}, best_estimate=None)

    def stages(self, stages: Stages) -> Ref:
        paid = stages.once(lay_out_reader, PaidAtFirst(self.steps)) if self.steps else None
        return stages.add(self.estimate_then, stages.shared_model, stages.once(_lay_out_groups, self.of), paid)

    def _then(self, model: Model, groups: Groups, paid: Floats) -> Floats:
        """`paid` is [segment, time, replica]. Within a year, the adjustment runs off in a straight line."""
        years = self.steps * model.timeline.length
        if self.figure == "paid":
            return np.asarray(paid.sum(axis=1))
        if self.figure == "adjustment":
            weights = np.maximum(1 - np.abs(np.arange(model.timeline.years) - years), 0)
            return np.asarray(weights @ groups.adjustments)
        is_current = self.figure == "present value"
        curves = [model.curve] if is_current else model.files_read[repr(self.of.locked_in)]
        times = np.append(model.timeline.times[: paid.shape[1]], years)
        discounts = np.array([curve.discount(times) for curve in curves if curve])[..., None]
        today = groups.today["flows_present_value" if is_current else "locked_in_present_value"]
        return np.asarray((today - np.sum(paid * discounts[:, :-1], axis=1)) / discounts[:, -1])

    def estimate_then(self, model: Model, groups: Groups, read: Read | None) -> Estimate:
        paid = means(read.sums[PaidAtFirst(self.steps).key("paid")], model) if read else np.zeros((1, 1, 1))
        return replace(estimate_of(self._then(model, groups, paid), model), details=None)
