"""An estimator lays out the tasks that give one `Estimate`. Equal estimators are computed once."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from valuation.chances.weights import Weights, mean_weights
from valuation.engine.stages import Ref, Stages
from valuation.engine.views import OWN, View
from valuation.engine.world import World
from valuation.estimates.estimate import Estimate
from valuation.estimates.sample import Sample


class Estimator:
    """Subclasses must be hashable. Policies have shares only if the estimate has `policy_values`."""

    @property
    def world_needed(self) -> World | None:
        """The one whose matrix it reads."""
        return None

    @property
    def random_numbers(self) -> str | None:
        """Estimators with the same draw the same scenarios, so their errors offset. None if it is exact."""
        return type(self).__name__

    @property
    def is_on_grid(self) -> bool:
        """Whether its scenarios are those of `[grid]`, and not paths of its own."""
        return False

    @property
    def has_policy_shares(self) -> bool:
        """If it cannot have any, the policies' figures need not wait for it."""
        return True

    @property
    def is_linear_in_market(self) -> bool:
        """Whether it needs only means over the markets, so that policies may meet different ones."""
        return self.random_numbers is None

    @property
    def has_own_passes(self) -> bool:
        """Whether it projects policies other than through a world's blocks."""
        return self.world_needed is None and self.random_numbers is not None

    def stages(self, stages: Stages) -> Ref:
        """Gives the task that ends with its `Estimate`."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Wrapper(Estimator):
    of: Estimator

    @property
    def world_needed(self) -> World | None:
        return self.of.world_needed

    @property
    def random_numbers(self) -> str | None:
        return self.of.random_numbers

    @property
    def is_on_grid(self) -> bool:
        return self.of.is_on_grid

    @property
    def is_linear_in_market(self) -> bool:
        return self.of.is_linear_in_market

    @property
    def has_own_passes(self) -> bool:
        return self.of.has_own_passes


@dataclass(frozen=True)
class InView(_Wrapper):
    """Another, net of reinsurance or on a curve of its own."""

    view: View

    @property
    def has_policy_shares(self) -> bool:
        return self.of.has_policy_shares

    def stages(self, stages: Stages) -> Ref:
        return stages.in_view(self.view).estimate(self.of)


def in_view(estimator: Estimator, view: View) -> Estimator:
    return estimator if view == OWN else InView(estimator, view)


def without_view(estimator: Estimator) -> tuple[Estimator, View]:
    return (estimator.of, estimator.view) if isinstance(estimator, InView) else (estimator, OWN)


@dataclass(frozen=True)
class Unshared(_Wrapper):
    """Another, for the whole book alone. That spares the second pass."""

    @property
    def has_policy_shares(self) -> bool:
        return False

    def stages(self, stages: Stages) -> Ref:
        return stages.estimate(self.of)


@dataclass(frozen=True)
class OnMatrix(Estimator):
    """A reduction of one world's matrix of present values. Policies share it by weights on that matrix."""

    takes_correction: ClassVar[bool] = False  # as its `Weights` must say too

    world: World

    @property
    def world_needed(self) -> World:
        return self.world

    @property
    def random_numbers(self) -> str | None:
        return self.world.random_numbers

    @property
    def is_on_grid(self) -> bool:
        return True

    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.estimate, stages.sample(self.world))

    def estimate(self, sample: Sample) -> Estimate:
        found = self.reduce(sample)
        if self.takes_correction:
            value, by_financial = sample.corrected(found.value, found.by_financial)
            found = replace(found, value=value, by_financial=by_financial)
        found = replace(found, by_financial=sample.independent(found.by_financial))
        if sample.model.shares_columns:
            return found
        return replace(found, by_actuarial=np.zeros_like(found.by_actuarial))  # the rows hold that noise already

    def reduce(self, sample: Sample) -> Estimate:
        """With the influence of each row and of each column."""
        raise NotImplementedError

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Weights:
        """In a block of rows. The default suits weights that are the same in every block."""
        assert estimate.weights
        return estimate.weights


@dataclass(frozen=True)
class Mean(OnMatrix):
    """Its weights are known beforehand, so it needs no second pass over the book."""

    takes_correction: ClassVar[bool] = True

    @property
    def is_linear_in_market(self) -> bool:
        return self.world.takes_bundles

    def reduce(self, sample: Sample) -> Estimate:
        row_means = []
        column_sums = np.zeros(sample.columns)
        for rows, values in sample.blocks():
            row_means.append(values.mean(axis=1))
            column_sums += sample.weighted(rows, values).sum(axis=0)
        by_financial = np.concatenate(row_means)
        return Estimate(float(np.mean(by_financial * sample.row_weights)), by_financial, column_sums / sample.rows)

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Weights:
        return mean_weights(sample.columns, self.world.column_groups(sample.model))


def is_linear(estimator: Estimator) -> bool:
    """Whether a policy's share is what it would be worth alone, outside a pool."""
    return isinstance(without_view(estimator)[0], Mean)
