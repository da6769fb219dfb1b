"""The book's run-off: its lives, its sums assured, its best estimate and each reserve, by year and segment."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from valuation.accounts.aggregation import means, with_errors
from valuation.accounts.years.following import lay_out_blocks, lay_out_years
from valuation.accounts.years.steps import Figures, Read, Reader, Steps, at_each_time
from valuation.engine.stages import Ref, Stages
from valuation.kernels.years import COVER
from valuation.model import Model


def why_not_by_year(model: Model) -> str | None:
    """Why its book cannot be followed through the years."""
    if model.source.decrements:
        return "it follows [mortality] and lapse, which affine factors are not. Use another market."
    if not model.curve:
        return "later years need today's curve. Add market.rate or market.curve."
    return "no policy is in force. Check the terms and dates." if model.is_empty else None


def with_segments(model: Model, **figures: Floats) -> dict[str, object]:
    """From [segment, …, replica] to the variables of the book, and of any segments."""
    found = {name: parts.sum(axis=0) for name, parts in figures.items()}
    if not model.segments:
        return dict(with_errors(**found))
    found |= {f"{name}_by_segment": parts for name, parts in figures.items()}
    return {"segment": np.array(model.segments.labels, object), **with_errors(**found)}


@dataclass(frozen=True)
class RunOff(Reader):
    by_step: bool = False

    def is_wanted(self, model: Model) -> bool:
        return not (model.stressed or model.is_net)

    def reserve_names(self, model: Model) -> tuple[str, ...]:
        return tuple(model.reserves.bases)

    def read(self, steps: Steps) -> Figures:
        found = {
            "lives_in_force": steps.lives,
            "sum_in_force": at_each_time(steps.total(COVER)),
            "later_best_estimate": steps.best_estimate,
            **{f"reserve {name}": steps.reserve(name) for name in steps.held},
        }
        return Figures(found if self.by_step else {name: steps.at_whole_years(x) for name, x in found.items()}, {})

    def lay_out(self, stages: Stages) -> tuple[dict[range, Ref], Ref]:
        """Each block's `Read`, and their sum."""
        return stages.once(lay_out_blocks), stages.once(lay_out_years)

    def reserve(self, read: Read, name: str) -> Floats:
        """One that covers none of the policies is 0."""
        return read.sums.get(self.key(f"reserve {name}"), 0 * read.sums[self.key("lives_in_force")])

    def datasets(self, model: Model, read: Read) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
        """The book's own, and each reserve's."""

        def of(**sums: Floats) -> xr.Dataset:
            figures = {name: means(each, model) for name, each in sums.items()}
            return dataset(year=np.arange(model.timeline.years + 1), **with_segments(model, **figures))

        own = of(
            **{name: read.sums[self.key(name)] for name in ("lives_in_force", "sum_in_force", "later_best_estimate")}
        )
        return own, {name: of(reserve=self.reserve(read, name)) for name in model.reserves.bases}
