"""What every valuation method offers, and the pieces that methods are built from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scenarios.settings import Array, Floats, Settings
from valuation.cube import Pair
from valuation.model import Model, World
from valuation.principles import Principle
from valuation.projection.registers import WIDTH

CELLS_AT_ONCE = 1 << 21
FEW_IN_TAIL = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """A world's scenarios, and the book's present values in them. Both are read only where needed."""

    model: Model
    world: World
    scenarios: xr.Dataset
    present_value: Any  # [financial, actuarial], sliced like an array

    @property
    def shape(self) -> tuple[int, int]:
        return self.model.rows(self.world), self.model.actuarial

    @cached_property
    def groups(self) -> int:
        return self.model.groups(self.world)

    def read(self, rows: range) -> Floats:
        return np.asarray(self.present_value[rows.start : rows.stop])

    def blocks(self) -> Iterator[tuple[range, Floats]]:
        size = max(CELLS_AT_ONCE // self.shape[1] // WIDTH, 1) * WIDTH
        for first in range(0, self.shape[0], size):
            rows = range(first, min(first + size, self.shape[0]))
            yield rows, self.read(rows)

    def without_group(self, rows: range) -> tuple[Floats, Floats]:
        """For each row, the probabilities once its actuarial group is left out, and the jackknife's factor."""
        kept = np.arange(self.shape[1]) % self.groups != (np.array(rows) % self.groups)[:, None]
        count = kept.sum(axis=1, keepdims=True)
        return kept / count, count / (self.shape[1] - count)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A figure, and each scenario's influence on it: its error is that of their two means."""

    value: float
    by_financial: Floats
    by_actuarial: Floats
    bias: float = 0.0
    state: Any = None  # whatever the operator needs again for its weights
    details: xr.Dataset | None = None  # stored with the result


class Operator(Settings):
    """A reduction of the matrix of present values to one figure."""

    def estimate(self, sample: Sample) -> Estimate:
        raise NotImplementedError

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        """Weights whose product with present values, averaged over rows, is the figure.

        The second of the pair are jackknife pseudo-weights: with them, each group of rows gives an
        independent estimate that carries its share of every source of error.
        """
        raise NotImplementedError


class Reading(NamedTuple):
    world: World
    operator: Operator


Terms = Mapping[Reading, float]


@dataclass(frozen=True)
class Recipe:
    """A valuation's best estimate and value, as linear combinations of readings."""

    best_estimate: Terms
    value: Terms
    warnings: list[str] = field(default_factory=list)

    @property
    def figures(self) -> dict[str, Terms]:
        margin = {
            key: self.value.get(key, 0) - self.best_estimate.get(key, 0) for key in {**self.value, **self.best_estimate}
        }
        return {
            "value": self.value,
            "best_estimate": self.best_estimate,
            "risk_margin": {k: c for k, c in margin.items() if c},
        }


class Method(Settings):
    method: str

    def recipe(self, model: Model) -> Recipe:
        """Raises `ValueError`, with a remedy, if the method cannot be applied to this model."""
        raise NotImplementedError


def combined(terms: Terms, estimates: Mapping[Reading, Estimate], model: Model) -> tuple[float, float, float]:
    """The value, standard error and bias of a combination. Readings on common random numbers offset."""
    variance = 0.0
    for actuarial_first in {reading.world.actuarial_first for reading in terms}:
        shared = [
            (factor, estimates[key]) for key, factor in terms.items() if key.world.actuarial_first == actuarial_first
        ]
        for name in ("by_financial", "by_actuarial")[not model.market_is_random :]:
            influence: Array = np.sum([factor * getattr(estimate, name) for factor, estimate in shared], axis=0)
            variance += influence.var(ddof=1) / len(influence) if len(influence) > 1 else 0.0
    value, bias = (
        sum(factor * getattr(estimates[key], name) for key, factor in terms.items()) for name in ("value", "bias")
    )
    return float(value), float(np.sqrt(variance)), float(bias)


def tail_warnings(principle: Principle, draws: int, key: str) -> list[str]:
    beyond = 1 - getattr(principle, "level", 0.0)
    if not principle.tail or draws * beyond >= FEW_IN_TAIL - 1e-9:
        return []
    return [
        f"only {draws * beyond:.2g} scenarios lie beyond the level, so the risk margin and its error tend to be "
        "too low. "
        f"Raise {key} to {int(np.ceil(FEW_IN_TAIL / beyond - 1e-6)):,} or more."
    ]
